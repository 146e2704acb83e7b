"""Accelerated EM for the penalised likelihood of a multivariate regression with missing responses.

With ``r`` the residuals, ``K`` the precision, ``S`` its inverse and ``o`` a row's observed
responses, it minimises

    F = mean(r_o' inv(S_oo) r_o + log|S_oo|) + sum(penalty.precision * |K|)
        + 2 sum(penalty.coef * |B|).

An iteration has two halves, and neither raises ``F``. Given ``K``, ``F`` is a lasso in ``B``
that needs no imputation, so we descend on it directly (the ECME of Liu and Rubin 1994). Given
``B``, the E-step yields the expected scatter of the residuals and the M-step is a graphical lasso.
The next iteration starts ahead of the result, by Nesterov's rule, unless ``F`` is higher there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from bayesreg.multivariate import blocks
from bayesreg.multivariate.likelihood import Params, row_log_densities
from bayesreg.solvers import proximal, sparse_precision

__all__ = [
    "TRACE_LENGTH",
    "Penalty",
    "Problem",
    "State",
    "init",
    "is_done",
    "loop",
    "make_problem",
    "step",
]

TRACE_LENGTH = 128
_LASSO_STEPS = 30
_PRECISION_STEPS = 100


class Penalty(NamedTuple):
    """The penalty on each coefficient and on each entry of the precision, diagonal included."""

    coef: Float[ArrayLike, "responses predictors"]
    precision: Float[ArrayLike, "responses responses"]


class Problem(NamedTuple):
    """The data, rows last. Weights sum to 1; held-out and padding rows have weight 0."""

    X: Float[Array, "predictors rows"]
    Y: Float[Array, "responses rows"]
    pattern: blocks.Pattern
    weights: Float[Array, " rows"]
    center: Float[Array, "responses predictors"]
    spread: Float[Array, "responses 1+predictors"]


class _Point(NamedTuple):
    """Column 0 of ``coef`` is each response's mean at the centre of its own rows."""

    coef: Float[Array, "responses 1+predictors"]
    precision: Float[Array, "responses responses"]


class State(NamedTuple):
    """The best point so far, the EM update of it, and the point to try next.

    ``residual`` is the largest violation of the optimality conditions at ``params``, free of
    units. Entry ``i % TRACE_LENGTH`` of ``trace`` is the objective after iteration ``i``.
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
    included: Bool[Array, " rows"],
    width: int | None = None,
) -> Problem:
    """Prepare the included rows that have a response. ``X`` should be roughly centred."""
    pattern = blocks.find_pattern(~jnp.isnan(Y.T), width)
    used = included & pattern.observed.any(axis=0)
    weights = used.astype(X.dtype) / jnp.maximum(used.sum(), 1)
    X = jnp.where(used[:, None], X, 0)
    cells = pattern.observed * weights
    share = cells.sum(axis=1, keepdims=True)
    cells = cells / jnp.where(share > 0, share, 1)
    center, square = cells @ X, cells @ X**2
    variance = square - center**2
    variance = jnp.where(variance > 1e3 * jnp.finfo(X.dtype).eps * square, variance, 0)
    spread = jnp.concatenate([(share > 0).astype(X.dtype), variance], axis=1)
    return Problem(X.T, jnp.where(pattern.observed, Y.T, 0), pattern, weights, center, spread)


def _params(point: _Point, problem: Problem) -> Params:
    coef = point.coef[:, 1:]
    return Params(point.coef[:, 0] - jnp.sum(problem.center * coef, axis=1), coef, point.precision)


def _residuals(point: _Point, problem: Problem) -> Array:
    intercept, coef, _ = _params(point, problem)
    mean = jnp.asarray(intercept)[:, None] + coef @ problem.X
    return jnp.where(problem.pattern.observed, problem.Y - mean, 0)


def _coef_gradient(scores: Array, problem: Problem) -> Array:
    """Return the gradient of half the smooth part of ``F``."""
    scores = scores * problem.weights
    level = scores.sum(axis=1, keepdims=True)
    return jnp.concatenate([-level, level * problem.center - scores @ problem.X.T], axis=1)


def init(problem: Problem, start: Params) -> State:
    """Start at ``start``, whose precision must be positive definite."""
    start = Params(*(jnp.asarray(part, problem.X.dtype) for part in start))
    level = start.intercept + jnp.sum(problem.center * start.coef, axis=1)
    coef = jnp.concatenate([level[:, None], start.coef], axis=1)
    point = _Point(coef, jnp.asarray(start.precision))
    infinity, zero = jnp.asarray(jnp.inf, coef.dtype), jnp.zeros((), jnp.int32)
    step_size, trace = jnp.asarray(0.25, coef.dtype), jnp.zeros(TRACE_LENGTH, coef.dtype)
    return State(start, infinity, infinity, point, point, zero, step_size, zero, zero, trace)


def _update_coef(
    start: proximal.State, lasso: proximal.Quadratic, tol: Array, max_steps: Array
) -> proximal.State:
    return lax.while_loop(
        lambda state: (state.n_iter < max_steps) & (_coef_residual(state, lasso) > tol),
        lambda state: proximal.step(state, lasso),
        start,
    )


def _coef_residual(state: proximal.State, lasso: proximal.Quadratic) -> Array:
    violation = jnp.abs(proximal.violation(state.coef, state.gradient, lasso.penalty))
    return jnp.max(jnp.where(lasso.curvature > 0, violation * lax.rsqrt(lasso.curvature), 0))


def step(state: State, problem: Problem, penalty: Penalty, fit_mean: ArrayLike = True) -> State:
    """Judge the trial point and, if it is no worse than the best, take an EM step from it.

    With ``fit_mean`` false the intercepts and coefficients stay as they are.
    """
    pattern, weights, point = problem.pattern, problem.weights, state.trial
    coef_penalty = jnp.pad(jnp.asarray(penalty.coef), ((0, 0), (1, 0)))
    precision_penalty = jnp.asarray(penalty.precision)
    covariance, log_det = blocks.invert(point.precision)
    factored = blocks.factor(pattern, covariance, point.precision, -log_det)
    information = blocks.total(pattern, factored, weights)

    def scores_at(coef: Array) -> Array:
        return blocks.multiply(pattern, factored, _residuals(point._replace(coef=coef), problem))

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
        sparse_precision.Problem((scatter + scatter.T) / 2, precision_penalty),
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
    accepted = State(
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
    trace = state.trace.at[state.n_iter % TRACE_LENGTH].set(state.objective)
    return state._replace(n_iter=state.n_iter + 1, trace=trace)


def is_done(state: State, tol: ArrayLike) -> Bool[Array, ""]:
    """Say whether the state is optimal, or stuck: even a plain EM step failed to descend."""
    return (state.residual <= tol) | (state.failures > 1)


def loop(
    state: State,
    problem: Problem,
    penalty: Penalty,
    tol: ArrayLike,
    max_steps: ArrayLike,
    fit_mean: ArrayLike = True,
) -> State:
    """Step until `is_done`, or ``max_steps`` more times."""
    limit = state.n_iter + max_steps
    return lax.while_loop(
        lambda state: (state.n_iter < limit) & ~is_done(state, tol),
        lambda state: step(state, problem, penalty, fit_mean),
        state,
    )
