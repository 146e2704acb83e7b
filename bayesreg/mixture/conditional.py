"""What a fitted mixture says about each row, given the cells that it has. NumPy only.

`groups` are integers from 0, or None if each row is alone. A row's `weight` is how many times it
counts toward its group's regime.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bayesreg.mixture.likelihood import (
    TAIL_INFLATION,
    Categories,
    Conditional,
    Modelled,
    Params,
    as_rows,
    background,
    by_group,
    condition,
    forecast_terms,
    log_marginal,
    mixing,
    modelled_columns,
    quadratic_form,
    regime_densities,
    rescale,
    standard_units,
    with_parts,
)

__all__ = [
    "Forecast",
    "Rows",
    "Shares",
    "draw_gaps",
    "expected_cells",
    "forecast",
    "log_background",
    "log_density",
    "predictive_terms",
    "shares",
]

_CHUNK_NUMBERS = 2**17


class Rows(NamedTuple):
    """The arguments that the functions here take after the parameters."""

    cells: np.ndarray  # (x, y)
    groups: np.ndarray | None = None
    weight: Any = 1


class Forecast(NamedTuple):
    """The regimes' mixture p(y | observed x). Each field has shape (components, rows)."""

    probability: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Shares(NamedTuple):
    """A row's probability of each regime, split three ways. Each is (components, rows)."""

    core: np.ndarray
    tail: np.ndarray
    stray: np.ndarray  # the row follows the background instead

    @property
    def regime(self) -> np.ndarray:
        """The responsibilities."""
        return self.core + self.tail + self.stray

    @property
    def outlier(self) -> np.ndarray:
        """For each row, the probability that it follows the background."""
        return np.minimum(self.stray.sum(axis=0), 1)


def _chunks(counts: np.ndarray, n_terms: int, n_cells: int) -> Iterator[tuple[np.ndarray, int]]:
    """Rows with equally many gaps, few enough for the processor's cache, and that number."""
    for width in np.unique(counts[counts >= 0]).tolist():
        alike = np.flatnonzero(counts == width)
        length = max(_CHUNK_NUMBERS // (n_terms * (n_cells + width**2)), 16)
        for rows in np.split(alike, range(length, len(alike), length)):
            yield rows, width


def _conditionals(
    params: Params, cells: np.ndarray, wanted: np.ndarray | bool = True
) -> Iterator[tuple[np.ndarray, np.ndarray, Conditional]]:
    """For chunks of the `wanted` rows: the rows, their gaps' columns, and their law."""
    if params.categories is not None:
        blank = np.isnan(cells[:, np.concatenate(params.categories.columns)]).any(axis=1)
        if (blank & wanted).any():
            yield from _conditionals(
                _average_levels(params, params.categories), cells, blank & wanted
            )
        wanted = wanted & ~blank
    center, scale = standard_units(params)
    quadratic = quadratic_form(rescale(params, -center / scale, 1 / scale))
    random = np.append(modelled_columns(params), cells.shape[1] - 1)
    counts = np.where(wanted, np.isnan(cells[:, random]).sum(axis=1), -1)
    for rows, width in _chunks(counts, len(quadratic.constant), cells.shape[1]):
        values, gaps = as_rows((cells[rows] - center) / scale, random, width)
        density, mean, covariance = condition(quadratic, values, gaps)
        unit = scale[gaps - 1]
        density += np.log(unit).sum(axis=0) - np.log(scale[random]).sum()
        mean = center[gaps - 1] + unit * mean
        yield rows, gaps - 1, Conditional(density, mean, covariance * unit * unit[:, None])


def _average_levels(params: Params, categories: Categories) -> Params:
    """The model for a wholly empty row, whose gating dummies take each regime's own means."""
    columns, (no, yes) = np.concatenate(categories.columns), categories.codes
    references = np.cumsum([len(own) + 1 for own in categories.columns]) - 1
    mean = no[columns] + (yes - no)[columns] * np.delete(categories.probability, references, axis=1)
    intercept = params.intercept + (params.coef[:, columns] * mean).sum(axis=1)
    return with_parts(params, categories=None)._replace(intercept=intercept)


def log_background(modelled: Modelled | None, cells: np.ndarray) -> np.ndarray:
    """`background`, in chunks."""
    result = np.zeros((2, len(cells)))
    if modelled is not None and modelled.outliers is not None:
        counts = np.isnan(cells[:, list(modelled.columns)]).sum(axis=1) + 1
        for rows, width in _chunks(counts, 1, cells.shape[1]):
            result[:, rows] = background(modelled, cells[rows], width)
    return result


def _term_densities(params: Params, cells: np.ndarray) -> np.ndarray:
    result = np.empty((len(mixing(params).terms.regime), len(cells)))
    for rows, _, law in _conditionals(params, cells):
        result[:, rows] = law.log_density
    return result


def _law_of_y(params: Params, X: np.ndarray) -> np.ndarray:
    """Each term's log density of the observed x, and its mean and variance of y given that."""
    result = np.empty((3, len(mixing(params).terms.regime), len(X)))
    for rows, _, law in _conditionals(params, np.column_stack([X, np.full(len(X), np.nan)])):
        result[:, :, rows] = law.log_density, law.mean[:, -1], law.covariance[:, -1, -1]
    return result


def log_density(
    params: Params, cells: np.ndarray, groups: Any = None, weight: Any = 1
) -> np.ndarray:
    """log p(observed cells) for rows of (x, y)."""
    parts, stray = mixing(params), log_background(params.modelled, cells).sum(axis=0)
    density = regime_densities(parts, _term_densities(params, cells), stray)
    return log_marginal(parts, density, groups, np.ones(len(cells)), weight)


def shares(
    params: Params, cells: np.ndarray, groups: Any = None, weight: Any = 1, *, trust_x: bool = False
) -> Shares:
    """What each row is, given the observed cells of its group.

    With `trust_x` a lone row without y is no outlier however far out it lies, as in `forecast`.
    """
    parts, size = mixing(params), len(params.weights)
    terms, stray = _term_densities(params, cells), log_background(params.modelled, cells).sum(0)
    if trust_x and groups is None:
        stray[np.isnan(cells[:, -1])] = -np.inf
    density = regime_densities(parts, terms, stray)
    regime = softmax(parts.log_weight[:, None] + by_group(density, groups, weight), axis=0)
    if params.outliers is None:
        return Shares(regime, 0 * regime, 0 * regime)
    split = terms[:size], terms[size:], parts.log_background_share + stray
    return Shares(*(regime * np.exp(part - density) for part in split))


def forecast(params: Params, X: np.ndarray, groups: np.ndarray | None = None) -> Forecast:
    """Each regime's probability, and its mean and variance of y, given the observed x."""
    density, mean, variance = _law_of_y(with_parts(params, outliers=None), X)
    if params.outliers is not None:
        tail = params.outliers.tail_share * (TAIL_INFLATION - 1)
        variance += tail * params.noise_variance[:, None]
    joint = mixing(params).log_weight[:, None] + by_group(density, groups)
    return Forecast(softmax(joint, axis=0), mean, variance)


def predictive_terms(
    params: Params, cells: np.ndarray, groups: Any = None, weight: Any = 1
) -> tuple[np.ndarray, np.ndarray]:
    """log p(y | observed x), and the same under each regime's core. NaN where y is missing."""
    parts, y, answered = mixing(params), cells[:, -1], ~np.isnan(cells[:, -1])
    of_x, mean, variance = _law_of_y(params, cells[:, :-1])
    stray = log_background(params.modelled, cells)
    of_x, joint, alone = forecast_terms(parts, of_x, mean, variance, y, stray)
    of_x, joint = (log_marginal(parts, part, groups, answered, weight) for part in (of_x, joint))
    return np.where(answered, joint - of_x, np.nan), alone[: len(params.weights)]


def _sources(
    params: Params, cells: np.ndarray, groups: Any, weight: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells that a row's gaps may be filled from, each with its terms' probabilities.

    A row of the background has no cell to be trusted.
    """
    core, tail, stray = shares(params, cells, groups, weight, trust_x=True)
    if params.outliers is None:
        return [(cells, core)]
    hidden = cells.copy()
    hidden[:, np.append(modelled_columns(params), -1)] = np.nan
    return [(cells, np.vstack([core, tail])), (hidden, np.vstack([stray, 0 * stray]))]


def expected_cells(
    params: Params, cells: np.ndarray, groups: Any = None, weight: Any = 1
) -> np.ndarray:
    """(x, y) with each gap filled by its mean given the other cells of its row and group."""
    filled, missing = np.zeros_like(cells), np.isnan(cells)
    for known, share in _sources(params, cells, groups, weight):
        wanted = missing.any(axis=1) & (share.sum(axis=0) > 1e-12)
        for rows, gaps, law in _conditionals(params, known, wanted):
            filled[rows, gaps] += (share[:, None, rows] * law.mean).sum(axis=0)
    return np.where(missing, filled, cells)


def draw_gaps(
    params: Params, cells: np.ndarray, rng: np.random.Generator, groups: Any = None, weight: Any = 1
) -> np.ndarray:
    """(x, y) with all gaps filled by one joint draw given the observed cells."""
    filled, missing = np.zeros_like(cells), np.isnan(cells)
    sources = _sources(params, cells, groups, weight)
    size, everyone = len(params.weights), np.arange(len(cells))
    share = np.array([share for _, share in sources]).reshape(-1, size, len(cells))
    luck = rng.random((2, len(cells)))
    regime = _pick(share.sum(axis=0), luck[0] if groups is None else luck[0, groups])
    source, is_tail = np.divmod(_pick(share[:, regime, everyone], luck[1]), 2)
    for number, (known, _) in enumerate(sources):
        for rows, gaps, law in _conditionals(params, known, missing.any(1) & (source == number)):
            chosen, each = (regime + size * is_tail)[rows], np.arange(len(rows))
            covariance = law.covariance[chosen, :, :, each]
            sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
            # An exact relation among the gaps leaves no Cholesky factor, but this square root.
            spectrum, vectors = np.linalg.eigh(covariance / sd[:, None] / sd[..., None])
            noise = np.sqrt(np.maximum(spectrum, 0)) * rng.standard_normal(spectrum.shape)
            drawn = law.mean[chosen, :, each] + sd * (vectors @ noise[..., None])[..., 0]
            filled[rows, gaps] = drawn.T
    return np.where(missing, filled, cells)


def _pick(odds: np.ndarray, luck: np.ndarray) -> np.ndarray:
    """For each column, the line that a uniform number falls in."""
    edges = odds.cumsum(axis=0)
    return (edges[:-1] < luck * edges[-1]).sum(axis=0)
