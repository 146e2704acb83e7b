"""The density Σ_k c_k N(x | m_k, V_k) N(y | a_k + b_kᵀx, σ²_k), with the gaps integrated out.

Write a row as u = (1, x, y). Each term of the sum is then c_k exp(constant_k − ½ uᵀQ_k u), and the
block of Q_k at a row's gaps is their precision given its other cells. So a row with m gaps needs an
m × m inverse, whatever its pattern. The model's other parts keep that form:

- The log probability of a category's level is linear in its dummies, so it is part of Q_k.
- With outliers each regime is two such Gaussian terms, its core and its wider tail, plus a
  background whose density is a fixed number for each row.
- The rows of a group multiply their densities under each regime, before the sum over regimes.

The helpers compute with NumPy or JAX, whichever they are given: predictions need no compilation.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from bayesreg.solvers.sweep import namespace, sweep

__all__ = [
    "TAIL_INFLATION",
    "Categories",
    "Conditional",
    "Mixing",
    "Modelled",
    "Outliers",
    "Params",
    "Quadratic",
    "Terms",
    "as_rows",
    "background",
    "by_group",
    "check_cells",
    "condition",
    "forecast_terms",
    "level_indicators",
    "level_variables",
    "log_cauchy",
    "log_likelihood",
    "log_marginal",
    "mixing",
    "modelled_columns",
    "quadratic_form",
    "regime_densities",
    "rescale",
    "standard_units",
    "terms_of",
    "with_parts",
]

_LOG_2PI = math.log(2 * math.pi)
_LOG_ZERO = -1e30
# The noise variance of a regime's tail, over that of its core.
TAIL_INFLATION = 9.0
# The share of the background's predictors that are Cauchy. It takes over at about 6 deviations.
_WILD_SHARE = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Categories:
    """The categorical predictors that inform the regime, independently of each other.

    A row's density under a regime is multiplied by its level's `probability` / `frequency`.

    Parameters
    ----------
    columns : tuple of tuple of int
        The positions of each variable's dummies. Its levels are those, then its reference.
    probability : (components, levels)
        Each level's share of a regime's rows, one variable after another.
    frequency : (levels,)
        Its share of all rows.
    codes : (2, predictors)
        The values by which a dummy says no and yes: 0 and 1 in the data's units.
    """

    columns: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    probability: Any
    frequency: Any
    codes: Any


class Outliers(NamedTuple):
    """The rows that a regime's Gaussian noise does not describe.

    Attributes
    ----------
    background_share : float
        The share of rows that follow no regime, but the fixed and broad background.
    tail_share : float
        The share of the others whose noise has three times their regime's deviation.
    center, scale : (modelled + 1,)
        Of the background's numeric predictors and its y, which is Cauchy and ignores them.
    correlation : (modelled, modelled)
        Of its predictors, which are Gaussian but for a trace of Cauchy.
    """

    background_share: Any
    tail_share: Any
    center: Any
    scale: Any
    correlation: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Modelled:
    """What has a distribution, besides y given x.

    Parameters
    ----------
    columns : tuple of int
        The positions of the Gaussian predictors. JAX treats them as a constant.
    categories : Categories or None
        The categorical predictors that gate.
    outliers : Outliers or None
        None is Gaussian noise.
    """

    columns: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    categories: Categories | None = None
    outliers: Outliers | None = None


class Params(NamedTuple):
    """The parameters of a mixture of regressions.

    Attributes
    ----------
    weights : (components,)
        The components' shares c, which sum to 1.
    intercept : (components,)
        The regressions' intercepts, a.
    coef : (components, predictors)
        Their slopes, b.
    noise_variance : (components,)
        Their residual variances, σ².
    predictor_mean : (components, modelled)
        The predictors' means, m.
    predictor_covariance : (components, modelled, modelled)
        Their covariances, V. Constant gating repeats one m and V for all components.
    modelled : Modelled or None
        Which predictors those two describe; None for all. The others (dummies and constant
        columns) have no gaps to integrate out: one counts as 0. It also holds the gating
        categories and the outliers, if the model has any.
    """

    weights: Any
    intercept: Any
    coef: Any
    noise_variance: Any
    predictor_mean: Any
    predictor_covariance: Any
    modelled: Modelled | None = None

    @property
    def categories(self) -> Categories | None:
        """The categorical predictors that gate, if any do."""
        return None if self.modelled is None else self.modelled.categories

    @property
    def outliers(self) -> Outliers | None:
        """The model of the outliers, if there is one."""
        return None if self.modelled is None else self.modelled.outliers


class Terms(NamedTuple):
    """Whose each Gaussian term is. The regimes' cores come first, then their tails if any."""

    regime: Any  # (terms,)
    is_tail: Any  # (terms,)
    tail: Any  # (components,): the term of a regime's tail, or of its core if it has none


class Mixing(NamedTuple):
    """How the Gaussian terms and the background add up."""

    log_weight: Float[Array, "components"]
    log_background_share: Any  # None without outliers
    terms: Terms


class Quadratic(NamedTuple):
    """Each term's log density given its regime, as constant − ½ uᵀ matrix u."""

    constant: Float[Array, "terms"]
    matrix: Float[Array, "terms cells cells"]
    mixing: Mixing


class Conditional(NamedTuple):
    """What a row's observed cells say, under each term."""

    log_density: Float[Array, "terms rows"]
    mean: Float[Array, "terms gaps rows"]
    covariance: Float[Array, "terms gaps gaps rows"]


def log_likelihood(
    params: Params,
    X: Float[ArrayLike, "rows predictors"],
    y: Float[ArrayLike, "rows"],
    *,
    conditional: bool = False,
    groups: Any = None,
) -> Float[Array, "rows"]:
    """The log density of each row's observed cells. Works under `jit`, `vmap` and `grad`.

    Parameters
    ----------
    params : Params
        Such as a fitted model's `params_`.
    X : array of shape (rows, predictors)
        Numbers, with categories dummy-coded. NaN is missing.
    y : array of shape (rows,)
        NaN is missing.
    conditional : bool
        Give log p(y | observed x), which is 0 where y is missing, instead of the joint density
        that the fit maximises.
    groups : array of shape (rows,), optional
        Labels: the rows of a group share one regime, and share its log density equally (if
        `conditional`, those with a response). Traced labels are integers below the number of rows.

    Returns
    -------
    array of shape (rows,)
    """
    X, y, width, groups = check_cells(params, X, y, groups)
    counted = ~jnp.isnan(y) | (not conditional)
    joint = _log_joint(params, X, y, groups, counted, width)
    if not conditional:
        return joint
    return joint - _log_joint(params, X, np.full(y.shape, np.nan), groups, counted, width)


def check_cells(params: Params, X: Any, y: Any, groups: Any) -> tuple[Any, Any, int, Any]:
    """X and y as arrays that suit `params`, a bound on the gaps in a row, and groups from 0."""
    X, y = (v if isinstance(v, jax.Array) else np.asarray(v, dtype=float) for v in (X, y))
    n_predictors = np.shape(params.coef)[-1]
    if X.ndim != 2 or X.shape[1] != n_predictors or y.shape != X.shape[:1]:
        raise ValueError(
            f"X must have shape (rows, {n_predictors}) and y (rows,); got {X.shape} and {y.shape}."
        )
    width = len(modelled_columns(params)) + 1
    if not isinstance(X, jax.core.Tracer):
        width = min(width, int(np.isnan(np.asarray(X)).sum(axis=1).max(initial=0)) + 1)
    if groups is not None and np.shape(groups) != y.shape:
        raise ValueError(f"groups must have one label a row, {y.shape}; got {np.shape(groups)}.")
    if groups is not None and not isinstance(groups, jax.core.Tracer):
        labels = np.asarray(groups)
        if (labels != labels).any():
            raise ValueError("groups has missing labels (NaN).")
        groups = np.unique(labels, return_inverse=True)[1]
    return X, y, width, groups


@jax.jit(static_argnames="width")
def _log_joint(
    params: Params, X: Array, y: Array, groups: Array | None, counted: Array, width: int
) -> Array:
    center, scale = jax.lax.stop_gradient(standard_units(params))
    cells = (jnp.column_stack([X, y]) - center) / scale
    random = np.append(modelled_columns(params), X.shape[1])
    params = rescale(params, -center / scale, 1 / scale)
    quadratic = quadratic_form(params)
    density = condition(quadratic, *as_rows(cells, random, width)).log_density
    jacobian = jnp.where(jnp.isnan(cells[:, random]), 0, jnp.log(scale[random])).sum(axis=1)
    stray = background(params.modelled, cells, width).sum(axis=0)
    density = regime_densities(quadratic.mixing, density, stray) - jacobian
    return log_marginal(quadratic.mixing, density, groups, counted)


def regime_densities(mixing: Mixing, density: Any, stray: Any) -> Any:
    """log p(row | regime), from the log densities of the terms and of the background."""
    if mixing.log_background_share is None:
        return density
    xp, terms = namespace(mixing, density), mixing.terms
    tail = xp.where(terms.is_tail[terms.tail, None], density[terms.tail], _LOG_ZERO)
    inlier = xp.logaddexp(density[: len(terms.tail)], tail)
    return xp.logaddexp(inlier, mixing.log_background_share + stray)


def by_group(values: Any, groups: Any, weight: Any = 1) -> Any:
    """For each row, the weighted sum of `values` (components, rows) over its group."""
    if groups is None:
        return values
    values = values * weight
    if namespace(values, groups) is np:
        return np.array([np.bincount(groups, line)[groups] for line in values])
    return jnp.zeros_like(values).at[:, groups].add(values)[:, groups]


def log_marginal(
    mixing: Mixing, density: Any, groups: Any = None, counted: Any = None, weight: Any = 1
) -> Any:
    """Sum `regime_densities` over the regimes. A group's is shared among its `counted` rows."""
    xp = namespace(mixing, density)
    joint = mixing.log_weight[:, None] + by_group(density, groups, weight)
    top = joint.max(axis=0)
    total = top + xp.log(xp.exp(joint - top).sum(axis=0))
    if groups is None:
        return total
    counted = counted.astype(total.dtype)
    size = by_group(counted[None], groups, weight)[0]
    return total * counted / xp.where(size > 0, size, 1)


def background(modelled: Modelled | None, cells: Any, width: int) -> Float[Array, "2 rows"]:
    """The background's log density of the observed x, and of y. `width` bounds a row's gaps.

    Its x is about as the regimes' own, so that a row is judged by its y unless x is far out. A
    broader one would also take the tail of every skewed predictor.
    """
    xp = namespace(modelled, cells)
    if modelled is None or (outliers := modelled.outliers) is None:
        return xp.zeros((2, len(cells)), cells.dtype)
    p = len(modelled.columns)
    cells = cells[:, np.array([*modelled.columns, -1])]
    seen = ~xp.isnan(cells)
    z = xp.where(seen, xp.where(seen, cells, 0) - outliers.center, 0) / outliers.scale
    cauchy = seen * log_cauchy(z)
    one, zero = xp.ones(1, z.dtype), xp.zeros((1, p), z.dtype)
    gaussian = quadratic_form(Params(one, 0 * one, zero, one, zero, outliers.correlation[None]))
    hidden = xp.where(seen & (np.arange(p + 1) < p), z, np.nan)
    of_x = xp.logaddexp(
        condition(gaussian, *as_rows(hidden, np.arange(p + 1), width)).log_density[0]
        + math.log1p(-_WILD_SHARE),
        cauchy[:, :p].sum(axis=1) + math.log(_WILD_SHARE),
    )
    jacobian = seen * xp.log(outliers.scale)
    return xp.stack([of_x - jacobian[:, :p].sum(axis=1), cauchy[:, p] - jacobian[:, p]])


def log_cauchy(z: Any) -> Any:
    """The standard Cauchy log density, which no finite z overflows."""
    xp = namespace(z)
    return -math.log(math.pi) - 2 * xp.log(xp.hypot(1, z))


def forecast_terms(
    mixing: Mixing, of_x: Any, mean: Any, variance: Any, y: Any, stray: Any
) -> tuple[Any, Any, Any]:
    """`regime_densities` of x and of (x, y), both less one number a row, and each term's of y.

    The arguments are each term's log density of the observed x, its law of y given that, and the
    `background`. y may have gaps.
    """
    xp = namespace(mixing, of_x)
    of_y = -(_bounded(y - mean) ** 2 / variance + xp.log(2 * np.pi * variance)) / 2
    # Far out in x, the density of y would be lost in the rounding of that of x.
    top = of_x.max(axis=0)
    if mixing.log_background_share is not None:
        top = xp.maximum(top, stray[0])
    joint = of_x - top + xp.where(xp.isnan(y), 0, of_y)
    return (
        regime_densities(mixing, of_x - top, stray[0] - top),
        regime_densities(mixing, joint, stray[0] - top + stray[1]),
        of_y,
    )


def _bounded(values: Any) -> Any:
    """Clip a wild value so that its square is finite, and vanishes under a weight of 0."""
    limit = float(np.finfo(values.dtype).max) ** 0.25
    return namespace(values).clip(values, -limit, limit)


def with_parts(params: Params, **parts: Any) -> Params:
    """The same parameters with other `categories` or `outliers`."""
    modelled = params.modelled or Modelled(tuple(modelled_columns(params).tolist()))
    return params._replace(modelled=dataclasses.replace(modelled, **parts))


def modelled_columns(params: Params) -> np.ndarray:
    """The positions of the predictors that `predictor_mean` describes."""
    if params.modelled is None:
        return np.arange(np.shape(params.coef)[-1])
    return np.array(params.modelled.columns, dtype=int)


def standard_units(params: Params) -> tuple[Any, Any]:
    """A centre and a scale for each of (x, y), in which the quadratic forms keep their digits."""
    xp = namespace(params)
    place = np.eye(params.coef.shape[1])[modelled_columns(params)].astype(bool)
    mean = params.predictor_mean @ place
    variance = params.weights @ xp.diagonal(params.predictor_covariance, axis1=1, axis2=2)
    center = params.weights @ xp.column_stack(
        [mean, params.intercept + (mean * params.coef).sum(1)]
    )
    variance = xp.append(variance @ place + ~place.any(0), params.weights @ params.noise_variance)
    return center, xp.sqrt(variance)


def rescale(params: Params, center: Any, scale: Any) -> Params:
    """The same model for the cells center + scale · (x, y)."""
    columns = modelled_columns(params)
    if (categories := params.categories) is not None:
        codes = center[:-1] + scale[:-1] * categories.codes
        params = with_parts(params, categories=dataclasses.replace(categories, codes=codes))
    if (outliers := params.outliers) is not None:
        shift, unit = center[np.append(columns, -1)], scale[np.append(columns, -1)]
        moved = outliers._replace(
            center=shift + unit * outliers.center, scale=unit * outliers.scale
        )
        params = with_parts(params, outliers=moved)
    coef = params.coef * scale[-1] / scale[:-1]
    return params._replace(
        intercept=center[-1] + scale[-1] * params.intercept - coef @ center[:-1],
        coef=coef,
        noise_variance=params.noise_variance * scale[-1] ** 2,
        predictor_mean=center[columns] + scale[columns] * params.predictor_mean,
        predictor_covariance=params.predictor_covariance * scale[columns] * scale[columns, None],
    )


def terms_of(n_components: int, tails: bool, capacity: int | None = None) -> Terms:
    """The terms of a model. `capacity` pads them, and its regimes, with regimes of weight 0."""
    used = n_components * (1 + tails)
    term, regime = np.arange(capacity or used), np.arange(capacity or n_components)
    return Terms(
        np.where(term < used, term % n_components, term),
        (n_components <= term) & (term < used),
        regime + tails * n_components * (regime < n_components),
    )


def level_variables(categories: Categories) -> np.ndarray:
    """For each level, the position of its variable in `categories.columns`."""
    return np.repeat(np.arange(len(categories.columns)), [len(c) + 1 for c in categories.columns])


def level_indicators(categories: Categories) -> Float[Array, "levels cells"]:
    """The matrix that takes u = (1, x, y) to 1 for each level of the row, and 0 for the others."""
    xp, (no, yes) = namespace(categories), categories.codes
    select = np.eye(len(no) + 2, dtype=bool)
    dummies = (select[1:-1] - no[:, None] * select[0]) / (yes - no)[:, None]
    own = [dummies[np.array(columns)] for columns in categories.columns]
    return xp.vstack([xp.vstack([lines, select[0] - lines.sum(axis=0)]) for lines in own])


def _log(share: Any) -> Any:
    xp, absent = namespace(share), share == 0
    return xp.where(absent, _LOG_ZERO, xp.log(xp.where(absent, 1, share)))


def mixing(params: Params, terms: Terms | None = None) -> Mixing:
    """The log shares of the regimes and of the background. One of weight 0 never matters."""
    outliers = params.outliers
    return Mixing(
        _log(params.weights),
        None if outliers is None else _log(outliers.background_share),
        terms or terms_of(len(params.weights), outliers is not None),
    )


def quadratic_form(params: Params, terms: Terms | None = None) -> Quadratic:
    """The Gaussian terms as quadratic forms in u = (1, x, y)."""
    xp, shares = namespace(params), mixing(params, terms)
    columns = modelled_columns(params)
    covariance = (params.predictor_covariance + params.predictor_covariance.swapaxes(1, 2)) / 2
    swept, log_determinant = sweep(covariance[..., None], len(columns))
    select = np.eye(params.coef.shape[1] + 2, dtype=bool)
    deviation = select[columns + 1] - params.predictor_mean[..., None] * select[0]
    matrix = -deviation.swapaxes(1, 2) @ swept[..., 0] @ deviation
    constant = -(log_determinant[:, 0] + (len(columns) + 1) * _LOG_2PI) / 2
    if (categories := params.categories) is not None:
        slope = xp.log(categories.probability / categories.frequency) @ level_indicators(categories)
        matrix -= slope[:, None] * select[0, :, None] + slope[..., None] * select[0]
    residual = xp.column_stack([-params.intercept, -params.coef, xp.ones_like(params.intercept)])
    variance = params.noise_variance
    if (outliers := params.outliers) is not None:
        regime, is_tail, _ = shares.terms
        matrix, residual, variance = matrix[regime], residual[regime], variance[regime]
        variance = xp.where(is_tail, TAIL_INFLATION * variance, variance)
        share = xp.where(is_tail, outliers.tail_share, 1 - outliers.tail_share)
        constant = constant[regime] + _log(share * (1 - outliers.background_share))
    matrix += residual[:, :, None] * residual[:, None] / variance[:, None, None]
    return Quadratic(constant - xp.log(variance) / 2, matrix, shares)


def as_rows(cells: Any, random: np.ndarray, width: int) -> tuple[Any, Any]:
    """Turn (x, y) with NaN into u with zeros, one row a column, and the positions of its gaps.

    Only the columns `random` can have gaps. A row with fewer than `width` has 0 for the rest.
    """
    xp = namespace(cells)
    missing = xp.isnan(cells).T
    values = xp.vstack([xp.ones(len(cells), cells.dtype), _bounded(xp.where(missing, 0, cells.T))])
    rank = xp.cumsum(missing[random], axis=0) * missing[random]
    gaps = ((rank == np.arange(1, width + 1)[:, None, None]) * (random[:, None] + 1)).sum(axis=1)
    return values, gaps.astype(np.int32)


def condition(
    quadratic: Quadratic, values: Float[Array, "cells rows"], gaps: Int[Array, "gaps rows"]
) -> Conditional:
    """Integrate the gaps out of each term, and give their mean and covariance."""
    xp = namespace(quadratic, values)
    real = gaps > 0
    both = real[:, None] & real
    slope = quadratic.matrix @ values
    pull = xp.where(real, slope[:, gaps, np.arange(values.shape[1])], 0)
    unit = np.eye(len(gaps), dtype=bool)[..., None]
    precision = xp.where(both, quadratic.matrix[:, gaps[:, None], gaps], unit)
    swept, log_determinant = sweep(precision, len(gaps))
    mean = (swept * pull[:, None]).sum(axis=2)
    square = (slope * values).sum(axis=1) + (mean * pull).sum(axis=1)
    volume = real.sum(axis=0).astype(square.dtype) * _LOG_2PI - log_determinant
    log_density = quadratic.constant[:, None] + (volume - square) / 2
    return Conditional(log_density, mean, xp.where(both, -swept, 0))
