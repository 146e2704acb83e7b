"""The lasso for several correlated responses, from second moments.

Minimises ``tr(K B G B') - 2 tr(K B C) + 2 sum(penalty * |B|)`` over ``B``, with ``G = X'X / n``,
``C = X'Y / n`` and ``K`` the precision of the errors. No step raises the objective, so any
number of steps is a valid M-step of an EM algorithm.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from bayesreg.solvers import proximal
from bayesreg.solvers.proximal import State

__all__ = ["Problem", "State", "init", "loop", "minimize", "residual", "step"]


class Problem(NamedTuple):
    """``G``, ``C``, ``K`` and a penalty that broadcasts against ``B``."""

    gram: Float[Array, "predictors predictors"]
    cross: Float[Array, "predictors responses"]
    precision: Float[Array, "responses responses"]
    penalty: Float[Array, "#responses #predictors"]


def _quadratic(problem: Problem) -> proximal.Quadratic:
    gram, cross, precision, penalty = problem
    return proximal.Quadratic(
        gradient=lambda coef: precision @ (coef @ gram - cross.T),
        curvature=jnp.outer(jnp.diag(precision), jnp.diag(gram)),
        penalty=penalty,
    )


def init(problem: Problem, start: Float[Array, "responses predictors"]) -> State:
    """Start at the coefficients ``start``."""
    return proximal.init(_quadratic(problem), start)


def step(state: State, problem: Problem) -> State:
    """Take one accelerated proximal step."""
    return proximal.step(state, _quadratic(problem))


def residual(state: State, problem: Problem) -> Float[Array, ""]:
    """Return the largest violation of the optimality conditions, in the penalty's units."""
    violation = proximal.violation(state.coef, state.gradient, problem.penalty)
    return jnp.max(jnp.abs(violation), initial=0)


def loop(state: State, problem: Problem, tol: ArrayLike, max_steps: ArrayLike) -> State:
    """Step until the residual is at most ``tol``, or ``max_steps`` more times."""
    limit = state.n_iter + max_steps
    return lax.while_loop(
        lambda state: (state.n_iter < limit) & (residual(state, problem) > tol),
        lambda state: step(state, problem),
        state,
    )


def minimize(
    problem: Problem,
    start: Float[Array, "responses predictors"],
    tol: ArrayLike,
    max_steps: ArrayLike,
) -> State:
    """Run `init` and `loop`."""
    return loop(init(problem, start), problem, tol, max_steps)
