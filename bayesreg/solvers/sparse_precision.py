"""The graphical lasso, by projected gradient steps on its dual."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

__all__ = ["Problem", "State", "init", "loop", "minimize", "penalty_matrix", "step"]


class Problem(NamedTuple):
    """A covariance and a symmetric penalty on each entry of the precision."""

    covariance: Float[Array, "p p"]
    penalty: Float[Array, "p p"]


class State(NamedTuple):
    """The best precision so far, and the dual iterate."""

    precision: Array
    objective: Array
    gap: Array
    dual: Array
    inverse: Array
    log_det: Array
    reference: Array
    step_size: Array
    n_iter: Int[Array, ""]


def penalty_matrix(
    size: int, off_diagonal: ArrayLike, diagonal: ArrayLike = 0.0
) -> Array:
    """Return the penalty with one value off the diagonal and another on it."""
    return jnp.where(jnp.eye(size, dtype=bool), diagonal, off_diagonal)


def _factor(matrix: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    log_det = 2 * jnp.log(jnp.diag(factor)).sum()
    return factor, jnp.where(jnp.isnan(log_det), -jnp.inf, log_det)


def _invert(factor: Array) -> Array:
    eye = jnp.eye(len(factor), dtype=factor.dtype)
    root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
    inverse = root.T @ root
    return (inverse + inverse.T) / 2


def _linear(precision: Array, problem: Problem) -> Array:
    return jnp.sum(
        problem.covariance * precision + problem.penalty * jnp.abs(precision)
    )


def init(problem: Problem, start: Array) -> State:
    """Start at the positive definite precision ``start``."""
    covariance, penalty = problem
    eye = jnp.eye(len(start), dtype=bool)
    factor, log_det = _factor(start)
    objective = _linear(start, problem) - log_det
    warm = jnp.where(
        start == 0,
        jnp.clip(_invert(factor) - covariance, -penalty, penalty),
        penalty * jnp.sign(start),
    )
    shrink = jnp.min(
        jnp.where(eye | (covariance == 0), 1, penalty / jnp.abs(covariance))
    )
    cold = jnp.where(eye, penalty, -shrink * covariance)
    dual = jnp.where(
        _factor(covariance + warm)[1] > _factor(covariance + cold)[1], warm, cold
    )
    factor, log_det = _factor(covariance + dual)
    gap = objective - log_det - len(start)
    half = jnp.asarray(0.5, start.dtype)
    zero = jnp.zeros((), jnp.int32)
    return State(
        start, objective, gap, dual, _invert(factor), log_det, log_det, half, zero
    )


def step(state: State, problem: Problem) -> State:
    """Try one step."""
    covariance, penalty = problem
    diagonal = jnp.diag(state.inverse)
    metric = jnp.outer(diagonal, diagonal)
    moved = state.dual + state.step_size * state.inverse / metric
    dual = jnp.clip(moved, -penalty, penalty)
    precision = (moved - dual) * metric / state.step_size
    objective = _linear(precision, problem) - _factor(precision)[1]
    factor, log_det = _factor(covariance + dual)
    inverse = _invert(factor)
    slack = 10 * len(dual) * jnp.finfo(dual.dtype).eps
    accept = log_det >= state.reference - slack
    move, change = dual - state.dual, state.inverse - inverse
    spectral = jnp.sum(move * move * metric) / jnp.sum(move * change)
    spectral = jnp.where(spectral > 0, jnp.minimum(spectral, 1e6), 1)
    better = objective <= state.objective + slack
    objective = jnp.where(better, objective, state.objective)
    log_det = jnp.where(accept, log_det, state.log_det)
    return State(
        jnp.where(better, precision, state.precision),
        objective,
        objective - log_det - len(dual),
        jnp.where(accept, dual, state.dual),
        jnp.where(accept, inverse, state.inverse),
        log_det,
        0.85 * state.reference + 0.15 * log_det,
        jnp.where(accept, spectral, state.step_size / 4),
        state.n_iter + 1,
    )


def loop(state: State, problem: Problem, tol: ArrayLike, max_steps: ArrayLike) -> State:
    """Step until the duality gap is at most ``tol``, or ``max_steps`` more times."""
    limit = state.n_iter + max_steps
    return lax.while_loop(
        lambda state: (state.n_iter < limit) & (state.gap > tol),
        lambda state: step(state, problem),
        state,
    )


def minimize(
    problem: Problem, start: Array, tol: ArrayLike, max_steps: ArrayLike
) -> State:
    """Run `init` and `loop`."""
    return loop(init(problem, start), problem, tol, max_steps)
