"""The cross-validated lasso of each response, and the joint penalties that follow from it.

Each lasso minimises ``mean(r**2) / 2 + sum(alpha * |b|)`` on its response's own rows, as
scikit-learn's does, and all are solved together. They set the scale of the joint model's penalties,
give it a start, and are the baseline it is judged against.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from bayesreg.core import Progress, parallel_map, quick_jit, run_in_slices
from bayesreg.multivariate import em
from bayesreg.multivariate.em import StandardData
from bayesreg.multivariate.likelihood import Params
from bayesreg.solvers import proximal

__all__ = [
    "SMALLEST_VARIANCE",
    "Pilot",
    "fit_pilot",
    "matched_penalty",
    "optimism_penalty",
    "paper_penalty",
    "shared_predictor_weights",
    "starts",
]

_LASSO_TOL = 0.03
_LASSO_STEPS = 100
SMALLEST_VARIANCE = 1e-10
_PATH = np.geomspace(1, 1e-3, 25)
_POOLING = 5.0


class Pilot(NamedTuple):
    """One lasso a response. Fits come fold by fold, and the last is that of all rows."""

    alpha: np.ndarray  # (responses, predictors)
    intercept: np.ndarray  # (fits, responses)
    coef: np.ndarray  # (fits, responses, predictors)
    training_error: np.ndarray
    cv_error: np.ndarray
    share: np.ndarray  # of the rows, in which each response is observed


class LassoMoments(NamedTuple):
    """The moments of each response's rows. ``gram`` is kept only where it is the cheaper way."""

    weights: Float[Array, "responses rows"]
    center: Float[Array, "responses predictors"]
    mean: Float[Array, " responses"]
    variance: Float[Array, "responses predictors"]
    cross: Float[Array, "responses predictors"]
    gram: Float[Array, "responses predictors predictors"] | None


@quick_jit
def _start_lassos(joint: em.EMProblem) -> tuple[LassoMoments, proximal.ProximalState]:
    """Compute the moments of the rows that ``joint`` includes, and start at zero."""
    X, center = joint.X, joint.center
    weights = joint.pattern.observed * joint.weights
    share = weights.sum(axis=1, keepdims=True)
    weights = weights / jnp.where(share > 0, share, 1)
    mean = jnp.sum(weights * joint.Y, axis=1)
    variance = joint.spread[:, 1:]
    cross = jnp.where(variance > 0, (weights * (joint.Y - mean[:, None])) @ X.T, 0)
    gram = None
    if 2 * len(X) <= X.shape[1]:
        gram = lax.map(lambda row: (X * row) @ X.T, weights) - center[:, None] * center[:, :, None]

    def start(variance: Array, cross: Array) -> proximal.ProximalState:
        lasso = proximal.Quadratic(lambda _: -cross, variance, jnp.zeros_like(cross))
        return proximal.init(lasso, jnp.zeros_like(cross))

    moments = LassoMoments(weights, center, mean, variance, cross, gram)
    return moments, jax.vmap(start)(variance, cross)


def _quadratic(one: LassoMoments, X: Array, alpha: Array) -> proximal.Quadratic:
    def gradient(coef: Array) -> Array:
        if one.gram is not None:
            return one.gram @ coef - one.cross
        return X @ (one.weights * (coef @ X - coef @ one.center)) - one.cross

    return proximal.Quadratic(gradient, one.variance, alpha)


@quick_jit
def _lasso_loop(
    state: proximal.ProximalState,
    problem: LassoMoments,
    X: Float[Array, "predictors rows"],
    alpha: Float[Array, "responses predictors"],
    tol: ArrayLike,
    max_steps: ArrayLike,
) -> tuple[proximal.ProximalState, Array]:
    """Step until no violation exceeds ``tol * alpha``, and say whether that was reached."""

    def solved(state: proximal.ProximalState) -> Array:
        violation = proximal.violation(state.coef, state.gradient, alpha)
        return jnp.all((jnp.abs(violation) <= tol * alpha) | (problem.variance == 0))

    step = jax.vmap(lambda state, one, alpha: proximal.step(state, _quadratic(one, X, alpha)))
    limit = state.n_iter[0] + max_steps
    state = lax.while_loop(
        lambda state: (state.n_iter[0] < limit) & ~solved(state),
        lambda state: step(state, problem, alpha),
        state,
    )
    return state, solved(state)


def _position(state: Any) -> dict[str, Any]:
    """Where the lassos stand, without their momentum and step sizes.

    Those of a lasso that has converged follow rounding errors, and carrying them to the next
    penalty would make the loosely solved path depend on the order of the columns.
    """
    coef, gradient = state.coef, state.gradient
    return {"coef": coef, "ahead": coef, "gradient": gradient, "gradient_ahead": gradient}


def _lasso_path(joint: em.EMProblem, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit every response's lasso at decreasing ``alphas`` of shape (path, responses, predictors).

    Returns the intercepts and coefficients along the path.
    """
    problem, first = _start_lassos(joint)
    state = first
    coefs = np.empty_like(alphas)

    def advance(alpha: np.ndarray, carry: tuple[Any, Any], n_steps: int) -> tuple[Any, Any]:
        return _lasso_loop(carry[0], problem, joint.X, alpha, _LASSO_TOL, int(n_steps))

    for coef, alpha in zip(coefs, alphas, strict=True):
        state, _ = run_in_slices(
            partial(advance, em.widen(alpha, joint, fill=1.0)),
            (first._replace(**_position(state)), False),
            lambda carry: carry[1],
            max_steps=_LASSO_STEPS,
            first_slice=10 * em.first_slice(joint),
        )
        coef[:] = np.asarray(state.coef)[:, : alphas.shape[2]]
    center = np.asarray(problem.center)[:, : alphas.shape[2]]
    return np.asarray(problem.mean) - np.sum(center * coefs, axis=2), coefs


def _fit_path(
    data: StandardData, alphas: np.ndarray, held_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    intercepts, coefs = _lasso_path(em.prepare(data, ~held_out), alphas)
    test = data.take(held_out)
    squares = [
        test.total((test.Y - a - test.X @ b.T) ** 2) for a, b in zip(intercepts, coefs, strict=True)
    ]
    return intercepts, coefs, np.array(squares)


def own_choice(errors: np.ndarray) -> np.ndarray:
    """Choose each response's penalty by its own errors; among equals, the largest."""
    return np.argmin(errors * (1 + 1e-10 * np.arange(len(errors))[:, None]), axis=0)


def pooled_choice(errors: np.ndarray, alphas: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Choose each response's penalty by its own errors, drawn towards what suits them all.

    With a few dozen values, a response's own minimum is mostly noise. In units of the noise level
    over the root of the count, good penalties are much alike from one response to the next.
    """
    least = errors.min(axis=0)
    level = np.log(alphas * np.sqrt(counts / least))
    loss = counts / 2 * np.log(errors / least)
    grid = np.linspace(-3, 2, 51)
    # The cap keeps any one response from deciding for the rest.
    curves = zip(level[::-1].T, np.minimum(loss, 10)[::-1].T, strict=True)
    total = np.sum([np.interp(grid, *curve) for curve in curves], axis=0)
    common = grid[np.argmin(total + 1e-6 * (grid - 0.1) ** 2)]
    return np.argmin(loss + _POOLING * (level - common) ** 2 / 2, axis=0)


def fit_pilot(
    data: StandardData,
    folds: np.ndarray,
    weights: np.ndarray,
    *,
    pooled: bool,
    n_jobs: int | None,
    progress: Progress,
) -> Pilot:
    """Cross-validate a lasso for each response, with relative ``weights`` on the predictors."""
    counts, responses = data.counts, np.arange(data.Y.shape[1])
    cross = np.abs(np.nan_to_num(data.weights[:, None] * data.Y).T @ data.X) / counts[:, None]
    weights = weights / weights.min()
    largest = np.maximum(np.max(cross / weights, axis=1), 1e-8)
    path = _PATH[:, None] * largest
    masks = [*folds, np.zeros(len(data.X), bool)]
    task = partial(_fit_path, data, path[:, :, None] * weights)
    intercepts, coefs, squares = zip(
        *parallel_map(task, masks, n_jobs=n_jobs, progress=progress), strict=True
    )
    tested = sum(data.take(held_out).counts for held_out in folds)
    errors = np.divide(sum(squares), tested, out=np.ones_like(path), where=tested > 0)
    errors = np.maximum(errors, SMALLEST_VARIANCE)
    if pooled and len(responses) > 1:
        chosen = pooled_choice(errors, path, counts)
    else:
        chosen = own_choice(errors)
    intercept = np.array([values[chosen, responses] for values in intercepts])
    coef = np.array([values[chosen, responses] for values in coefs])
    cv_error = errors[chosen, responses]
    training_error = data.total((data.Y - intercept[-1] - data.X @ coef[-1].T) ** 2) / counts
    return Pilot(
        path[chosen, responses, None] * weights,
        intercept,
        coef,
        np.maximum(training_error, 1e-3 * cv_error),
        cv_error,
        counts / data.weights.sum(),
    )


def optimism_penalty(pilot: Pilot) -> np.ndarray:
    """Return the penalty that adds a third of the lasso's optimism to each response's variance.

    A lasso's training error understates its error on new rows, and most of all where a response
    has few values: just where the objective would otherwise be unbounded. One constant for all
    would instead put a floor under the variance of a response that X nearly determines.
    """
    optimism = np.maximum(pilot.cv_error - pilot.training_error, 0.05 * pilot.cv_error)
    return pilot.share * optimism / 3


def _variance(pilot: Pilot, diagonal: np.ndarray) -> np.ndarray:
    return pilot.training_error + diagonal / pilot.share


def starts(pilot: Pilot, diagonal: np.ndarray) -> list[Params]:
    """Return the lassos of each fold, and then of all rows, as joint models with no correlation."""
    precision = np.diag(1 / _variance(pilot, diagonal))
    return [Params(*fit, precision) for fit in zip(pilot.intercept, pilot.coef, strict=True)]


def paper_penalty(pilot: Pilot) -> np.ndarray:
    """Return equation (4.6) of Teramoto and Hirose (2021), the same for every fit."""
    return np.broadcast_to(pilot.alpha / pilot.training_error[:, None], pilot.coef.shape)


def matched_penalty(pilot: Pilot, diagonal: np.ndarray) -> np.ndarray:
    """Return the penalty at which uncorrelated responses give back the lassos."""
    return pilot.alpha * (pilot.share / _variance(pilot, diagonal))[:, None]


def shared_predictor_weights(pilot: Pilot) -> np.ndarray:
    """Return, for every fit, weights that ease the penalty on predictors that other responses use.

    Each fold judges that from its own lassos, so held-out rows have no say in it.
    """
    size = np.abs(pilot.coef)
    size = size / np.maximum(size.mean(axis=2, keepdims=True), 1e-8)
    used_by_others = (size.sum(axis=1, keepdims=True) - size) / max(size.shape[1] - 1, 1)
    weights = (1 + used_by_others) ** -0.5
    return weights / weights.mean(axis=2, keepdims=True)
