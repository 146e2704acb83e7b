"""Accelerated EM for the penalised likelihood of a multivariate regression with missing responses.

With ``r`` the residuals, ``K`` the precision, ``S`` its inverse and ``o`` a row's observed
responses, it minimises

    F = mean(r_o' inv(S_oo) r_o + log|S_oo|) + sum(penalty.precision * |K|)
        + 2 sum(penalty.coef * |B|).

An iteration has two halves, and neither raises ``F``. Given ``K``, ``F`` is a lasso in ``B``
that needs no imputation, so we descend on it directly (the ECME of Liu and Rubin 1994). Given
``B``, the E-step yields the expected scatter of the residuals and the M-step is a graphical lasso.
The next iteration starts ahead of the result, by Nesterov's rule, unless ``F`` is higher there.

`prepare` and `run_em` drive the compiled loop from NumPy, on padded tables and in slices.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from bayesreg.core import Progress, padded_size, quick_jit, run_in_slices
from bayesreg.multivariate import likelihood
from bayesreg.multivariate.likelihood import Params, row_log_densities
from bayesreg.solvers import proximal, sparse_precision
from bayesreg.solvers.sweep import invert

__all__ = [
    "EMFit",
    "EMProblem",
    "Penalty",
    "StandardData",
    "block_width",
    "first_slice",
    "init",
    "loop",
    "make_problem",
    "memory_needed",
    "prepare",
    "residuals",
    "run_em",
    "widen",
]

_TRACE_LENGTH = 128
_LASSO_STEPS = 30
_PRECISION_STEPS = 100


class Penalty(NamedTuple):
    """The penalty on each coefficient and on each entry of the precision, diagonal included."""

    coef: Float[ArrayLike, "responses predictors"]
    precision: Float[ArrayLike, "responses responses"]


class StandardData(NamedTuple):
    """Standardised predictors and responses, NaN where missing, and how often each row counts."""

    X: np.ndarray
    Y: np.ndarray
    weights: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """How many values each response has."""
        return self.weights @ ~np.isnan(self.Y)

    def take(self, rows: np.ndarray) -> "StandardData":
        """Return some of the rows."""
        return StandardData(*(part[rows] for part in self))

    def total(self, cells: np.ndarray) -> np.ndarray:
        """Sum each column over the rows, skipping NaN."""
        return np.nansum(self.weights[:, None] * cells, axis=0)


class EMFit(NamedTuple):
    """Where EM stopped, and the objective after each iteration."""

    params: Params
    trace: np.ndarray
    residual: float


class EMProblem(NamedTuple):
    """The data, rows last. Weights sum to 1; held-out and padding rows have weight 0."""

    X: Float[Array, "predictors rows"]
    Y: Float[Array, "responses rows"]
    pattern: likelihood.Pattern
    weights: Float[Array, " rows"]
    center: Float[Array, "responses predictors"]
    spread: Float[Array, "responses 1+predictors"]


class _Point(NamedTuple):
    """Column 0 of ``coef`` is each response's mean at the centre of its own rows."""

    coef: Float[Array, "responses 1+predictors"]
    precision: Float[Array, "responses responses"]


class EMState(NamedTuple):
    """The best point so far, the EM update of it, and the point to try next.

    ``residual`` is the largest violation of the optimality conditions at ``params``, free of
    units. Entry ``i % _TRACE_LENGTH`` of ``trace`` is the objective after iteration ``i``.
    """

    params: Params
    objective: Float[Array, ""]
    residual: Float[Array, ""]
    update: _Point
    trial: _Point
    run: Int[Array, ""]
    step_size: Float[Array, ""]
    failures: Int[Array, ""]
    n_iter: Int[Array, ""]
    trace: Float[Array, " trace"]


def make_problem(
    X: Float[Array, "rows predictors"],
    Y: Float[Array, "rows responses"],
    counts: Shaped[Array, " rows"],
    width: int | None = None,
) -> EMProblem:
    """Prepare the rows that count and have a response. ``X`` should be roughly centred."""
    pattern = likelihood.find_pattern(~jnp.isnan(Y.T), width)
    counts = jnp.where(pattern.observed.any(axis=0), counts.astype(X.dtype), 0)
    weights = counts / jnp.where(counts.any(), counts.sum(), 1)
    X = jnp.where(counts[:, None] > 0, X, 0)
    cells = pattern.observed * weights
    share = cells.sum(axis=1, keepdims=True)
    cells = cells / jnp.where(share > 0, share, 1)
    center, square = cells @ X, cells @ X**2
    variance = square - center**2
    variance = jnp.where(variance > 1e3 * jnp.finfo(X.dtype).eps * square, variance, 0)
    spread = jnp.concatenate([(share > 0).astype(X.dtype), variance], axis=1)
    return EMProblem(X.T, jnp.where(pattern.observed, Y.T, 0), pattern, weights, center, spread)


def _params(point: _Point, problem: EMProblem) -> Params:
    coef = point.coef[:, 1:]
    return Params(point.coef[:, 0] - jnp.sum(problem.center * coef, axis=1), coef, point.precision)


def _residuals(point: _Point, problem: EMProblem) -> Array:
    intercept, coef, _ = _params(point, problem)
    mean = jnp.asarray(intercept)[:, None] + coef @ problem.X
    return jnp.where(problem.pattern.observed, problem.Y - mean, 0)


def _coef_gradient(scores: Array, problem: EMProblem) -> Array:
    """Return the gradient of half the smooth part of ``F``."""
    scores = scores * problem.weights
    level = scores.sum(axis=1, keepdims=True)
    return jnp.concatenate([-level, level * problem.center - scores @ problem.X.T], axis=1)


def init(problem: EMProblem, start: Params) -> EMState:
    """Start at ``start``, whose precision must be positive definite."""
    start = Params(*(jnp.asarray(part, problem.X.dtype) for part in start))
    level = start.intercept + jnp.sum(problem.center * start.coef, axis=1)
    coef = jnp.concatenate([level[:, None], start.coef], axis=1)
    point = _Point(coef, jnp.asarray(start.precision))
    infinity, zero = jnp.asarray(jnp.inf, coef.dtype), jnp.zeros((), jnp.int32)
    step_size, trace = jnp.asarray(0.25, coef.dtype), jnp.zeros(_TRACE_LENGTH, coef.dtype)
    return EMState(start, infinity, infinity, point, point, zero, step_size, zero, zero, trace)


def _update_coef(
    start: proximal.ProximalState, lasso: proximal.Quadratic, tol: Array, max_steps: Array
) -> proximal.ProximalState:
    return lax.while_loop(
        lambda state: (state.n_iter < max_steps) & (_coef_residual(state, lasso) > tol),
        lambda state: proximal.step(state, lasso),
        start,
    )


def _coef_residual(state: proximal.ProximalState, lasso: proximal.Quadratic) -> Array:
    violation = jnp.abs(proximal.violation(state.coef, state.gradient, lasso.penalty))
    return jnp.max(jnp.where(lasso.curvature > 0, violation * lax.rsqrt(lasso.curvature), 0))


def step(
    state: EMState, problem: EMProblem, penalty: Penalty, fit_mean: ArrayLike = True
) -> EMState:
    """Judge the trial point and, if it is no worse than the best, take an EM step from it.

    With ``fit_mean`` false the intercepts and coefficients stay as they are.
    """
    pattern, weights, point = problem.pattern, problem.weights, state.trial
    coef_penalty = jnp.pad(jnp.asarray(penalty.coef), ((0, 0), (1, 0)))
    precision_penalty = jnp.asarray(penalty.precision)
    covariance, log_det = invert(point.precision)
    factored = likelihood.factor_blocks(pattern, covariance, point.precision, -log_det)
    information = likelihood.sum_inverses(pattern, factored, weights)

    def scores_at(coef: Array) -> Array:
        return likelihood.apply_inverses(
            pattern, factored, _residuals(point._replace(coef=coef), problem)
        )

    def precision_gradient(scores: Array) -> Array:
        # Fisher's identity: this is also the expected scatter less the covariance.
        return covariance @ ((scores * weights) @ scores.T - information) @ covariance

    densities, scores = row_log_densities(pattern, factored, _residuals(point, problem))
    constant = pattern.observed.sum(axis=0) * jnp.log(2 * jnp.pi).astype(densities.dtype)
    objective = (
        -weights @ (2 * densities + constant)
        + jnp.sum(precision_penalty * jnp.abs(point.precision))
        + 2 * jnp.sum(coef_penalty * jnp.abs(point.coef))
    )
    slack = 200 * jnp.finfo(objective.dtype).eps * (len(covariance) + jnp.abs(state.objective))
    accept = jnp.isfinite(objective) & (objective <= state.objective + slack)

    lasso = proximal.Quadratic(
        gradient=lambda coef: _coef_gradient(scores_at(coef), problem),
        curvature=jnp.diag(information)[:, None] * problem.spread,
        penalty=coef_penalty,
    )
    start = proximal.init(
        lasso._replace(gradient=lambda _: _coef_gradient(scores, problem)), point.coef
    )
    coef_residual = jnp.where(fit_mean, _coef_residual(start, lasso), 0)
    violation = proximal.violation(point.precision, precision_gradient(scores), precision_penalty)
    scale = lax.rsqrt(jnp.diag(covariance))
    residual = jnp.maximum(coef_residual, jnp.max(jnp.abs(violation) * jnp.outer(scale, scale)))

    descent = _update_coef(
        start._replace(step_size=state.step_size),
        lasso,
        0.2 * coef_residual,
        jnp.where(accept & fit_mean, _LASSO_STEPS, 0),
    )
    scatter = covariance + precision_gradient(scores_at(descent.coef))
    # The duality gap is quadratic in the error, so this is a tenth of what EM has left to do.
    precision = sparse_precision.minimize(
        sparse_precision.GraphicalProblem((scatter + scatter.T) / 2, precision_penalty),
        point.precision,
        jnp.minimum(0.1 * residual, 0.1) ** 2,
        jnp.where(accept, _PRECISION_STEPS, 0),
    ).precision
    update = _Point(descent.coef, precision)

    # An update that points back along the last move shows that the momentum has overshot.
    metric = _Point(2 * lasso.curvature, jnp.outer(scale, scale) ** -2)
    alignment = sum(
        jnp.sum(weight * (new - tried) * (new - old))
        for weight, new, tried, old in zip(metric, update, point, state.update, strict=True)
    )
    run = jnp.where(alignment >= 0, state.run, 0)
    momentum = (run / (run + 2.0)).astype(objective.dtype)
    # Zeros stay zeros, so every point that can be returned is exactly sparse.
    trial = jax.tree.map(
        lambda new, old: jnp.where(new == 0, 0, new + momentum * (new - old)), update, state.update
    )
    accepted = EMState(
        _params(point, problem),
        objective,
        residual,
        update,
        trial,
        run + 1,
        descent.step_size,
        jnp.zeros_like(state.failures),
        state.n_iter,
        state.trace,
    )
    rejected = state._replace(
        trial=state.update, run=jnp.zeros_like(run), failures=state.failures + 1
    )
    state = jax.tree.map(lambda yes, no: jnp.where(accept, yes, no), accepted, rejected)
    trace = state.trace.at[state.n_iter % _TRACE_LENGTH].set(state.objective)
    return state._replace(n_iter=state.n_iter + 1, trace=trace)


def is_done(state: EMState, tol: ArrayLike) -> Bool[Array, ""]:
    """Say whether the state is optimal, or stuck: even a plain EM step failed to descend."""
    return (state.residual <= tol) | (state.failures > 1)


def loop(
    state: EMState,
    problem: EMProblem,
    penalty: Penalty,
    tol: ArrayLike,
    max_steps: ArrayLike,
    fit_mean: ArrayLike = True,
) -> EMState:
    """Step until `is_done`, or ``max_steps`` more times."""
    limit = state.n_iter + max_steps
    return lax.while_loop(
        lambda state: (state.n_iter < limit) & ~is_done(state, tol),
        lambda state: step(state, problem, penalty, fit_mean),
        state,
    )


def residuals(params: Params, data: StandardData) -> np.ndarray:
    """Return the responses less their fitted means."""
    return data.Y - np.asarray(params.intercept) - data.X @ np.asarray(params.coef).T


def block_width(Y: np.ndarray) -> int:
    """Return a size that holds the smaller of each row's observed and missing blocks."""
    missing = np.isnan(Y).sum(axis=1)
    needed = np.minimum(missing, Y.shape[1] - missing).max(initial=0)
    return min(max(Y.shape[1] // 2, 1), padded_size(needed, smallest=4))


def _padded_shape(data: StandardData) -> tuple[int, int]:
    """Rows and predictors. Small tables all get one shape, since compiling is their whole cost."""
    (n, p), q = data.X.shape, data.Y.shape[1]
    n = padded_size(n, smallest=256 if p <= 16 and q <= 8 else 64)
    # Long rows whose length is a multiple of a large power of two would share the same cache sets.
    return n + 8 * (n > 256), padded_size(p, smallest=16)


def memory_needed(data: StandardData, n_folds: int, n_at_once: int, n_candidates: int) -> float:
    """Estimate the peak bytes of a cross-validated fit."""
    (n, p), q = _padded_shape(data), data.Y.shape[1]
    gram = 2 * q * p * p if 2 * p <= n else 0
    one_fit = n * (5 * block_width(data.Y) ** 2 + 4 * p + 16 * q) + gram + 40 * q * (p + q)
    kept = (n_folds + 1) * q * (60 * p + n_candidates * (p + q))
    return 8.0 * (min(n_at_once, n_folds + 1) * one_fit + kept + 3 * n * (p + q))


_make_problem = quick_jit(make_problem, static_argnames="width")
_init = quick_jit(init)
_loop = quick_jit(loop)


def prepare(data: StandardData, included: np.ndarray) -> EMProblem:
    """Pad the table, and weigh the included rows."""
    n, p = np.subtract(_padded_shape(data), data.X.shape)
    return _make_problem(
        np.pad(data.X, ((0, n), (0, p))),
        np.pad(data.Y, ((0, n), (0, 0)), constant_values=np.nan),
        np.pad(included * data.weights, (0, n)),
        width=block_width(data.Y),
    )


def widen(matrix: Any, problem: EMProblem, fill: float = 0.0) -> np.ndarray:
    wide = np.full(problem.center.shape, fill)
    wide[:, : matrix.shape[1]] = matrix
    return wide


def run_em(
    problem: EMProblem,
    start: Params,
    penalty: Penalty,
    *,
    tol: float,
    max_iter: int,
    fit_mean: bool = True,
    progress: Progress | None = None,
) -> EMFit:
    """Minimise the penalised objective from ``start``."""
    # A fold may hold no value of a response, whose variance a penalty would inflate for ever.
    unseen = np.asarray(problem.spread)[:, 0] == 0
    precision_penalty = np.where(np.diag(unseen), 0, penalty.precision)
    penalty = Penalty(widen(penalty.coef, problem), precision_penalty)
    pieces = []

    def advance(state: EMState, n_steps: int) -> EMState:
        for taken in range(0, n_steps, _TRACE_LENGTH):
            before, n = int(state.n_iter), min(n_steps - taken, _TRACE_LENGTH)
            state = _loop(state, problem, penalty, float(tol), int(n), fit_mean)
            written = np.arange(before, int(state.n_iter)) % _TRACE_LENGTH
            pieces.append(np.asarray(state.trace)[written])
        return state

    state = run_in_slices(
        advance,
        _init(problem, start._replace(coef=widen(start.coef, problem))),
        lambda state: is_done(jax.device_get(state), tol),
        max_steps=max_iter,
        progress=progress,
        first_slice=first_slice(problem),
    )
    intercept, coef, precision = map(np.array, state.params)
    params = Params(intercept, coef[:, : np.shape(start.coef)[1]].copy(), precision)
    return EMFit(params, np.concatenate(pieces), float(state.residual))


def first_slice(problem: EMProblem) -> int:
    """As many iterations as surely take well under a second."""
    (p, n), q = problem.X.shape, len(problem.Y)
    work = n * (len(problem.pattern.members) ** 3 + 60 * q * (p + q)) + 60 * q**3
    return int(np.clip(1e9 / work, 1, _TRACE_LENGTH))
