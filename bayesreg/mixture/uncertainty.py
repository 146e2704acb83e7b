"""How well the parameters are known: standard errors, and draws for multiple imputation.

The errors come from the Hessian of the objective. By Fisher's identity the gradient is that of the
expected complete-data objective, which needs only the E-step's moments. One forward derivative of
it gives the Hessian, in memory that does not grow with the rows.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.special import expit, logit, ndtri

from bayesreg.core import Progress, parallel_imap, parallel_map, quick_jit, require_memory, warn
from bayesreg.mixture.conditional import Rows, draw_gaps, shares
from bayesreg.mixture.em import (
    MOST_TAIL,
    Block,
    EMProblem,
    expect,
    expected_log_likelihood,
    log_prior,
    symmetric,
)
from bayesreg.mixture.fitting import Fit, Options, refit
from bayesreg.mixture.likelihood import (
    TAIL_INFLATION,
    Params,
    level_indicators,
    level_variables,
    quadratic_form,
    rescale,
    with_parts,
)
from bayesreg.mixture.training import TrainingSample

__all__ = ["draw_imputations", "estimates", "unseen_predictors", "with_intervals"]

_DIRECTIONS = 8
# A bootstrap refit need only be accurate beside its sampling error.
_REFIT_GAIN = 1e-4
# Any regime can take one odd row and fit it exactly, or two by luck. Three are evidence.
_FEWEST_ROWS = 2.5


def estimates(params: Params, names: Sequence[str]) -> pd.DataFrame:
    """One line for each component and term."""
    # The brackets keep these apart from a predictor named "weight".
    terms = ["(intercept)", *names, "(noise_sd)", "(weight)"]
    index = pd.MultiIndex.from_product(
        [range(len(params.weights)), terms], names=["component", "predictor"]
    )
    values = [params.intercept, params.coef, np.sqrt(params.noise_variance), params.weights]
    return pd.DataFrame({"coef": np.column_stack(values).ravel()}, index=index)


def with_intervals(
    table: pd.DataFrame,
    sample: TrainingSample,
    fit: Fit,
    level: float,
    n_jobs: int | None,
    mode: Any,
) -> pd.DataFrame:
    """Add Wald intervals to `estimates`: on the log scale for noise, the logit for weights."""
    weights, size = fit.params.weights, len(fit.params.weights)
    center, scale, _ = sample.scaling
    covariance = _covariance(sample, fit, n_jobs, mode)
    n_terms = len(center)
    ends = np.cumsum([size - 1, size * n_terms, size])
    odds, regression, noise = np.split(np.arange(ends[-1]), ends[:-1])

    to_data = np.diag(np.append(1, 1 / scale[:-1])) * scale[-1]
    to_data[0, 1:] = -center[:-1] / scale[:-1] * scale[-1]
    error = np.empty((size, n_terms + 2))
    for k, own in enumerate(regression.reshape(size, n_terms)):
        error[k, :-2] = _delta_method(to_data, covariance[np.ix_(own, own)])
    value = table["coef"].to_numpy().reshape(error.shape)
    log_error = np.sqrt(covariance[noise, noise]) / 2
    error[:, -2] = value[:, -2] * log_error
    to_weights = (np.diag(weights) - np.outer(weights, weights))[:, 1:]
    error[:, -1] = _delta_method(to_weights, covariance[np.ix_(odds, odds)])

    error[:, :-2][_undetermined(sample, fit, to_data)] = np.inf
    # A predictor that a regime never shows can stand in there for the noise, and with a
    # distribution of the regime's own for any other predictor.
    blind = unseen_predictors(sample, fit).any(axis=1)
    error[blind, -2] = log_error[blind] = np.inf
    if not fit.problem.shared:
        error[np.ix_(blind, np.append(0, sample.columns + 1))] = np.inf
    bounds = {}
    for name, z in (("lower", ndtri((1 - level) / 2)), ("upper", ndtri((1 + level) / 2))):
        bound = value + z * error
        bound[:, -2] = value[:, -2] * np.exp(np.minimum(z * log_error, 100))
        if size > 1:
            bound[:, -1] = expit(logit(weights) + z * error[:, -1] / (weights * (1 - weights)))
        bounds[name] = bound.ravel()
    return table.assign(std_error=error.ravel(), **bounds)


def unseen_predictors(sample: TrainingSample, fit: Fit) -> np.ndarray:
    """Which predictors each regime (almost) never shows, although the others do."""
    seen = ~np.isnan(sample.cells[:, :-1])
    size = len(fit.params.weights)
    if size == 1 or seen.all():
        return np.zeros((size, seen.shape[1]), bool)
    # A few thousand rows show so plain a pattern.
    step = max(len(seen) // 20_000, 1)
    part, seen = sample.take(np.arange(0, len(seen), step)), seen[::step]
    held = shares(fit.params, *part.rows).core ** 2 * part.counts
    own = held @ seen / (held.sum(axis=1, keepdims=True) + 1e-12)
    return (own < 0.2 * own.max(axis=0)) & (held.sum(axis=1, keepdims=True) >= sample.fewest_rows)


def _undetermined(sample: TrainingSample, fit: Fit, to_data: np.ndarray) -> np.ndarray:
    """Which intercepts and coefficients rest on rows that may well be another regime's.

    The Hessian cannot tell: a regime that never saw a level fits its effect to a row of another,
    and is then sure of both. So a regime loses the rows of any level, or of any departure from a
    predictor's usual value, of which it surely holds too few. What the rest leave free is marked.
    """
    answered, counts = sample.answered, sample.counts
    core, tail, _ = shares(fit.params, *sample.rows)
    held = (core + tail / TAIL_INFLATION)[:, answered] ** 2 * counts[answered]
    # One row is enough if its regime is known: it is the only one, or its group tells.
    known = len(held) == 1
    if sample.groups is not None:
        known = known | (np.bincount(sample.groups, counts)[sample.groups] > 1)[answered]
    cells = sample.cells[answered]
    X, seen = cells[:, :-1], ~np.isnan(cells[:, :-1])
    levels = np.empty((len(X), 0), bool)
    if (categories := sample.modelled.categories) is not None:
        indicators = level_indicators(categories)
        levels = indicators[:, 0] + np.nan_to_num(X) @ indicators[:, 1:-1].T > 0.5

    result = np.zeros((len(held), len(to_data)), bool)
    for k, weight in enumerate(held * np.where(known, 2 * _FEWEST_ROWS, 1)):
        usual = [
            np.quantile(x[own], 0.5, weights=weight[own] + 1e-12, method="inverted_cdf")
            if own.any()
            else 0
            for x, own in zip(X.T, seen.T, strict=True)
        ]
        sets = np.column_stack([seen & (np.array(usual) != X), levels])
        kept = ~sets[:, weight @ sets < _FEWEST_ROWS].any(axis=1)
        rows = np.column_stack([np.ones(len(X)), np.where(seen, X, usual)])
        own, everyone = rows[kept & (weight > 1e-6)], rows[~sample.wild[answered]]
        # What no row at all determines has its own warning, and keeps its finite error.
        shared = _null_space(everyone.T @ everyone)
        free = _null_space(own.T @ own + len(X) * shared @ shared.T)
        result[k] = np.linalg.norm(to_data @ free, axis=1) > 1e-6 * np.abs(to_data).max(axis=1)
    return result


def _null_space(gram: np.ndarray) -> np.ndarray:
    spectrum, vectors = np.linalg.eigh(gram)
    return vectors[:, spectrum <= 1e-11 * spectrum[-1]]


def _delta_method(jacobian: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(((jacobian @ covariance) * jacobian).sum(axis=1)))


def _covariance(sample: TrainingSample, fit: Fit, n_jobs: int | None, mode: Any) -> np.ndarray:
    """The inverse of the observed information, in the coordinates of `Shift`."""
    size = len(fit.params.weights)
    # A shared distribution of complete predictors is independent of the rest.
    n_shared = int(np.isnan(sample.cells[:, :-1]).any())
    origin = _no_shift(fit.params, n_shared if fit.problem.shared else size)
    n_free = sum(part.size for part in origin)
    require_memory(
        40 * n_free**2,
        f"the Hessian of {n_free:,} parameters",
        "use fewer predictors or components, or gating='constant'",
    )
    blocks = sample.blocks(fit.problem, len(fit.moments) * _DIRECTIONS)
    root = np.linalg.cholesky(fit.params.predictor_covariance)
    task = functools.partial(_hessian_rows, n_free, (origin, fit.params, root, fit.problem, blocks))
    firsts = range(0, n_free, _DIRECTIONS)
    with Progress(len(firsts), "Standard errors", mode) as progress:
        information = -np.vstack(parallel_map(task, firsts, n_jobs=n_jobs, progress=progress))
    information = (information[:n_free] + information[:n_free].T) / 2

    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), fit.problem.ridge))
    spectrum, vectors = np.linalg.eigh(information / unit / unit[:, None])
    if spectrum[0] < -1e-6:
        warn(
            "The likelihood is not at a regular maximum, so these standard errors are unreliable. "
            "Use fewer components, or raise max_iter if the fit did not converge."
        )
    root = vectors / np.sqrt(np.maximum(np.abs(spectrum), 1e-14)) / unit[:, None]
    return root @ root.T


def _hessian_rows(n_free: int, arguments: tuple[Any, ...], first: int) -> np.ndarray:
    directions = np.eye(_DIRECTIONS, n_free, first)
    return jax.device_get(_hessian_products(directions, *arguments))


def draw_imputations(
    sample: TrainingSample,
    fit: Fit,
    options: Options,
    rows: Rows,
    n: int,
    n_jobs: int | None,
    mode: Any,
) -> Iterator[np.ndarray]:
    """Yield `n` completions of `rows`, each under the parameters of a Bayesian bootstrap refit."""
    options = options._replace(n_init=1, tol=max(options.tol, _REFIT_GAIN / sample.n_rows))
    task = functools.partial(_imputation, sample, fit, options, rows)
    with Progress(n, "Imputing", mode) as progress:
        yield from parallel_imap(task, range(n), n_jobs=n_jobs, progress=progress)


def _imputation(
    sample: TrainingSample, fit: Fit, options: Options, rows: Rows, number: int
) -> np.ndarray:
    rng = np.random.default_rng([options.seed, number])
    # Each group, or else each repeat of a row, gets an exponential weight.
    counts = sample.counts if sample.groups is None else np.ones(sample.n_groups)
    weight = rng.standard_gamma(counts)
    params = refit(sample, options, fit, weight / (weight.sum() / counts.sum()))
    return draw_gaps(rescale(params, *sample.scaling[:2]), rows.cells, rng, *rows[1:])


class Shift(NamedTuple):
    """Free coordinates around a solution. In precisions the objective is concave, floor or not."""

    log_odds: Any  # (components − 1,), against the first
    regression: Any  # (components, 1 + predictors)
    noise_precision: Any  # (components,), relative
    predictor_mean: Any  # (distributions, modelled)
    predictor_precision: Any  # (distributions, pairs), whitened
    level_odds: Any  # (components, levels but each variable's reference), logarithmic
    outlier_odds: Any  # (2,) or (0,): of the background and of the tail, logarithmic


def _no_shift(params: Params, n_distributions: int) -> Shift:
    """The origin. The predictors have one distribution, one a component, or none that matters."""
    size, p = params.predictor_mean.shape
    shapes = [size - 1, (size, 1 + params.coef.shape[1]), size]
    shapes += [(n_distributions, p), (n_distributions, p * (p + 1) // 2)]
    n_dummies = 0 if params.categories is None else sum(map(len, params.categories.columns))
    shapes += [(size, n_dummies), 2 * (params.outliers is not None)]
    return Shift(*map(np.zeros, shapes))


def _shifted(params: Params, root: Array, shift: Shift) -> Params:
    weights = params.weights * jnp.exp(jnp.append(0, shift.log_odds))
    params = params._replace(
        weights=weights / weights.sum(),
        intercept=params.intercept + shift.regression[:, 0],
        coef=params.coef + shift.regression[:, 1:],
        noise_variance=params.noise_variance / (1 + shift.noise_precision),
    )
    if (categories := params.categories) is not None:
        variable = level_variables(categories)
        dummies = np.eye(len(variable))[np.flatnonzero(np.diff(variable) == 0)]
        odds = categories.probability * jnp.exp(shift.level_odds @ dummies)
        probability = odds / (odds @ (variable == variable[:, None]))
        params = with_parts(
            params, categories=dataclasses.replace(categories, probability=probability)
        )
    if (outliers := params.outliers) is not None:
        share = jnp.array(outliers[:2])
        # A tail at its bound, or at 0, stays there.
        free = jnp.array([True, outliers.tail_share < MOST_TAIL])
        stray, tail = jax.nn.sigmoid(jax.scipy.special.logit(share) + free * shift.outlier_odds)
        params = with_parts(
            params, outliers=outliers._replace(background_share=stray, tail_share=tail)
        )
    if not shift.predictor_mean.size:
        return params
    p = root.shape[1]
    change = symmetric(shift.predictor_precision, p)
    # (I + E)⁻¹ to the second order, which is all that a Hessian sees.
    inverse = jnp.eye(p) - change + change @ change
    return params._replace(
        predictor_mean=params.predictor_mean + (root @ shift.predictor_mean[..., None])[..., 0],
        predictor_covariance=root @ inverse @ root.mT,
    )


@quick_jit
def _hessian_products(
    directions: Float[Array, "batch free"],
    origin: Shift,
    params: Params,
    root: Float[Array, "components modelled modelled"],
    problem: EMProblem,
    blocks: tuple[Block, ...],
) -> Float[Array, "batch free"]:
    """The Hessian at `params` times each direction. `root` is the predictors' Cholesky factor."""
    zero, unravel = ravel_pytree(origin)

    def expected_objective(point: Array, moments: Array) -> Array:
        moved = _shifted(params, root, unravel(point))
        quadratic = quadratic_form(moved)
        data = expected_log_likelihood(quadratic, moments, problem.n_rows)
        return data + log_prior(moved, quadratic, problem)

    def gradient(point: Array) -> Array:
        quadratic = quadratic_form(_shifted(params, root, unravel(point)))
        moments = expect(quadratic, blocks, problem.group_weight).moments
        return jax.grad(expected_objective)(point, moments)

    return jax.vmap(lambda direction: jax.jvp(gradient, (zero,), (direction,))[1])(directions)
