"""The graphical lasso for any symmetric matrix, whether or not a feasible start is known.

The dual needs a positive definite matrix within the penalty of the covariance. None is at hand
when a singular covariance has unpenalised entries, or when the covariance is indefinite. A shift
is then added to the diagonal and withdrawn in stages, each as far as the smallest eigenvalue
allows. If that eigenvalue vanishes first, the objective is unbounded.

The diagonal of the covariance should be about one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from bayesreg.solvers import dual_ascent, sparse_precision
from bayesreg.solvers.cholesky import invert, log_determinant
from bayesreg.solvers.dual_ascent import Problem

__all__ = ["Solution", "State", "climb", "finish", "init", "loop", "stage_over", "withdraw"]

_STAGE_GAP = 0.1


class State(NamedTuple):
    """The state of the shifted problem, the shift, and whether it can go no lower."""

    inner: sparse_precision.State
    shift: Float[Array, ""]
    singular: Bool[Array, ""]


class Solution(NamedTuple):
    """A precision and its inverse, how they were reached, and whether no minimum exists."""

    precision: Any
    covariance: Any
    gap: Any
    n_iter: Any
    unbounded: Any


def init(problem: Problem, start: Float[Array, "p p"]) -> State:
    """Start at the positive definite precision ``start``."""
    inner = sparse_precision.init(problem, start)
    matrix = problem.covariance + inner.ascent.dual
    margin = jnp.sqrt(jnp.finfo(matrix.dtype).eps) * jnp.eye(len(matrix), dtype=matrix.dtype)
    shift = lax.cond(
        jnp.isfinite(log_determinant(matrix - margin)),
        lambda: jnp.zeros((), matrix.dtype),
        lambda: 0.1 - jnp.linalg.eigvalsh(matrix)[0],
    )
    return State(inner, shift, jnp.isnan(shift))


def climb(state: State, problem: Problem, tol: ArrayLike, limit: ArrayLike) -> State:
    """Step at the present shift, until its problem is solved or step number ``limit``."""
    ascent = dual_ascent.loop(
        state.inner.ascent,
        _shifted(problem, state.shift),
        jnp.where(state.shift > 0, _STAGE_GAP, tol),
        limit - state.inner.n_iter,
    )
    return state._replace(inner=state.inner._replace(ascent=ascent))


def stage_over(state: State, tol: ArrayLike) -> Bool[Array, ""]:
    """Say whether `climb` has done all it can at the present shift."""
    ascent = state.inner.ascent
    return (ascent.gap <= jnp.where(state.shift > 0, _STAGE_GAP, tol)) | dual_ascent.stalled(ascent)


def withdraw(state: State, problem: Problem) -> State:
    """Keep the stage's precision if it is the best so far, and lower the shift."""
    inner = sparse_precision.settle(state.inner, problem)
    ascent = inner.ascent
    values = jnp.linalg.eigvalsh(_shifted(problem, state.shift).covariance + ascent.dual)
    usable = values[0] > jnp.finfo(values.dtype).eps ** 0.8 * values[-1]
    # If all but the log-determinant sums below zero, scaling the precision up gains for ever.
    runaway = inner.objective + log_determinant(inner.precision) < 0
    return State(
        inner._replace(ascent=dual_ascent.restart(ascent.dual, ascent.loadings, ascent.n_iter)),
        jnp.where(usable, jnp.maximum(state.shift - 0.8 * values[0], 0), state.shift),
        runaway | ~usable,
    )


def loop(state: State, problem: Problem, tol: ArrayLike, max_steps: ArrayLike) -> State:
    """Go through the stages until the problem is solved, or for ``max_steps`` more steps."""
    limit = state.inner.n_iter + jnp.asarray(max_steps, jnp.int32)

    def stage(state: State) -> State:
        state = climb(state, problem, tol, limit)
        ready = (state.shift > 0) & stage_over(state, tol)
        return lax.cond(ready, lambda: withdraw(state, problem), lambda: state)

    return lax.while_loop(
        lambda state: (state.inner.n_iter < limit) & ~state.singular & ~stage_over(state, tol),
        stage,
        state,
    )


def finish(state: State, problem: Problem) -> Solution:
    """Return the best precision. Its gap is infinite while a shift remains."""
    inner, shifted = state.inner, state.shift != 0
    ascent = inner.ascent._replace(gap=jnp.where(shifted, jnp.inf, inner.ascent.gap))
    best = sparse_precision.settle(inner._replace(ascent=ascent), problem)
    covariance = invert(best.precision)[0]
    # Positive penalties bound a semidefinite problem, even if its solution is beyond rounding.
    eye = jnp.eye(len(covariance), dtype=covariance.dtype)
    semidefinite = jnp.isfinite(log_determinant(problem.covariance + 1e-5 * eye))
    bounded = semidefinite & (problem.penalty + eye > 0).all()
    return Solution(
        best.precision,
        (covariance + covariance.T) / 2,
        jnp.where(shifted, jnp.inf, jnp.maximum(best.gap, 0)),
        best.n_iter,
        state.singular & ~bounded,
    )


def _shifted(problem: Problem, shift: Array) -> Problem:
    eye = jnp.eye(len(problem.covariance), dtype=shift.dtype)
    return problem._replace(covariance=problem.covariance + shift * eye)
