"""The lasso for one response: proximal steps, with Newton steps on the support now and then.

Minimises ``sum(w (y - X b)^2) / 2 + sum(penalty * |b|)``, where ``y`` and the columns of ``X``
have weighted length one or zero. Proximal steps find the support. Newton steps then reach the
minimum on it however strongly its columns are correlated.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float

from bayesreg.solvers import proximal
from bayesreg.solvers.proximal import State

__all__ = ["Problem", "State", "duality_gap", "finished", "gradient", "init", "loop"]

_LARGEST_BLOCK = 1200
_NEWTON_STEPS = 20


class Problem(NamedTuple):
    """``X``, ``w``, ``X'wX`` if it is smaller than ``X``, ``X'wy``, ``y'wy`` and the penalty."""

    design: Float[Array, "rows predictors"]
    weights: Float[Array, " rows"]
    gram: Float[Array, "predictors predictors"] | None
    cross: Float[Array, " predictors"]
    total: Float[Array, ""]
    penalty: Float[Array, " predictors"]


def gradient(coef: Float[Array, " predictors"], problem: Problem) -> Float[Array, " predictors"]:
    """Return the gradient of the squared error."""
    if problem.gram is None:
        return (problem.design @ coef * problem.weights) @ problem.design - problem.cross
    return problem.gram @ coef - problem.cross


def init(problem: Problem, start: Float[Array, " predictors"]) -> State:
    """Start at the coefficients ``start``."""
    return proximal.init(_quadratic(problem), jnp.where(jnp.isinf(problem.penalty), 0, start))


def duality_gap(state: State, problem: Problem) -> Float[Array, ""]:
    """Return the gap, as a fraction of the objective at zero.

    The dual point is the residual, shrunk until it is feasible. That is judged up to the rounding
    of the gradient, so a penalty may be zero.
    """
    coef, slope = state.coef, state.gradient
    shrink = jnp.minimum(1, jnp.min((problem.penalty + _rounding(coef)) / jnp.abs(slope)))
    squared_error = problem.total + coef @ (slope - problem.cross)
    slack = jnp.where(coef == 0, 0, problem.penalty * jnp.abs(coef) + shrink * slope * coef)
    return (1 - shrink) ** 2 * jnp.maximum(squared_error, 0) + 2 * jnp.abs(slack).sum()


def finished(state: State, problem: Problem, tol: ArrayLike) -> Bool[Array, ""]:
    """Say whether the gap is at most ``tol``, or rounding hides any further progress."""
    violation = proximal.violation(state.coef, state.gradient, problem.penalty)
    improvable = jnp.abs(violation).max() > _rounding(state.coef) / 4
    return (duality_gap(state, problem) <= tol) | ~improvable


def loop(state: State, problem: Problem, tol: ArrayLike, max_steps: ArrayLike) -> State:
    """Step until `finished`, or ``max_steps`` more times."""
    limit = state.n_iter + jnp.asarray(max_steps, jnp.int32)
    quadratic = _quadratic(problem)
    rows, predictors = problem.design.shape
    block = min(predictors, 2 * rows, _LARGEST_BLOCK)
    # A factorisation costs in proportion to this many proximal steps.
    period = max(50, block // 2)

    def advance(state: State) -> State:
        end = jnp.minimum(limit, (state.n_iter // period + 1) * period)
        state = lax.while_loop(
            lambda state: (state.n_iter < end) & ~finished(state, problem, tol),
            lambda state: proximal.step(state, quadratic),
            state,
        )

        def polish() -> State:
            fresh = proximal.init(quadratic, _newton(state, problem, block))
            return fresh._replace(step_size=state.step_size, n_iter=state.n_iter)

        return lax.cond(state.n_iter % period == 0, polish, lambda: state)

    return lax.while_loop(
        lambda state: (state.n_iter < limit) & ~finished(state, problem, tol), advance, state
    )


def _quadratic(problem: Problem) -> proximal.Quadratic:
    curvature = jnp.ones_like(problem.cross)
    return proximal.Quadratic(lambda coef: gradient(coef, problem), curvature, problem.penalty)


def _rounding(coef: Array) -> Array:
    return 16 * jnp.finfo(coef.dtype).eps * (1 + jnp.abs(coef).sum())


def _newton(state: State, problem: Problem, size: int) -> Float[Array, " predictors"]:
    """Minimise over the ``size`` largest coefficients, dropping each one that reaches zero."""
    chosen = jnp.argsort(-jnp.abs(state.coef))[:size]
    if problem.gram is None:
        columns = problem.design[:, chosen]
        gram = columns.T @ (problem.weights[:, None] * columns)
    else:
        gram = problem.gram[chosen][:, chosen]
    penalty = problem.penalty[chosen]
    # The ridge keeps the step finite when the support's columns are dependent.
    ridge = 4 * size * jnp.finfo(gram.dtype).eps

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        coef, slope, n_steps, n_whole = carry
        active = coef != 0
        hessian = jnp.where(jnp.outer(active, active), gram, 0)
        hessian += jnp.diag(jnp.where(active, ridge, 1).astype(gram.dtype))
        factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
        target = jnp.where(active, slope + penalty * jnp.sign(coef), 0)
        direction = jnp.nan_to_num(-cho_solve((factor, True), target))
        reach = jnp.where((coef * direction < 0) & (penalty > 0), -coef / direction, jnp.inf)
        length = jnp.minimum(1, reach.min())
        moved = jnp.where(reach <= length, 0, coef + length * direction)
        return moved, slope + gram @ (moved - coef), n_steps + 1, n_whole + (length == 1)

    # A second whole step removes the error that the ridge left in the first.
    zero = jnp.zeros((), jnp.int32)
    coef, *_ = lax.while_loop(
        lambda carry: (carry[2] < _NEWTON_STEPS) & (carry[3] < 2),
        step,
        (state.coef[chosen], state.gradient[chosen], zero, zero),
    )
    return state.coef.at[chosen].set(coef)
