"""The training rows as EM reads them: standardised, and with a weak prior to scale."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from bayesreg.core import Design, Scaling, fit_scaling, padded_size
from bayesreg.mixture.conditional import Rows, log_background
from bayesreg.mixture.em import MOST_TAIL, RIDGE, Block, EMProblem, VariancePrior
from bayesreg.mixture.likelihood import (
    Categories,
    Modelled,
    Outliers,
    level_indicators,
    level_variables,
    log_cauchy,
)
from bayesreg.mixture.packing import pack

__all__ = [
    "LEAST_NOISE",
    "Structure",
    "TrainingSample",
    "merge_few_rows",
    "prepare",
    "repeats_beyond_chance",
]

# In standard units: as small as the rounding in a quadratic form allows.
LEAST_NOISE = 1e-10
_LEAST_SPREAD = 1e-7
# A floor never exceeds this share of the variance that the whole sample leaves unexplained.
_HIGHEST_FLOOR = 2 / np.pi
# A cell this many robust deviations from its column's median sets no unit, prior or robust start.
_WILD = 10
# The background may hold this share of the responses, besides the wild ones.
_MOST_STRAY = 0.2
# Weighted rows are written out as repeats up to this many, and beyond that in proportion.
_MOST_UNROLLED = 50_000


class Structure(NamedTuple):
    """Which model a candidate is."""

    n_components: int
    shared: bool  # one distribution of the numeric predictors for all regimes
    gates: tuple[int, ...] = ()  # the categorical variables that gate, counted from 0
    robust: bool = False  # it has outliers
    tails: bool = True  # they may be in heavy tails, as well as in the background
    breadth: float = 1.0  # the scale of the background's y, in deviations

    @property
    def n_terms(self) -> int:
        """The number of Gaussian terms."""
        return self.n_components * (1 + self.robust)


class TrainingSample(NamedTuple):
    """What every candidate is fitted to."""

    cells: np.ndarray  # (x, y), standardised, with NaN
    scaling: Scaling
    modelled: Modelled  # with every part that a candidate may have
    copies: np.ndarray  # how often each row occurs, with the weights, and at least once
    rank: int  # of the regression, with its intercept
    prior: VariancePrior
    background: Any = None  # (rows,): its log density of x, if outliers are allowed
    distance: Any = None  # (rows,): of the farthest cell from its median, in robust deviations
    groups: Any = None  # (rows,): integers from 0
    copied: bool = False  # rows are repeated far more often than chance would have it
    weight: Any = None  # (rows,): how many times each counts, or None for once

    @property
    def counts(self) -> np.ndarray:
        """How many times each row counts."""
        return _counts(self.weight, len(self.cells))

    @property
    def rows(self) -> Rows:
        """The rows, as `conditional` takes them."""
        return Rows(self.cells, self.groups, self.counts)

    @property
    def n_rows(self) -> float:
        """The rows' total weight."""
        return float(self.counts.sum())

    @property
    def answered(self) -> np.ndarray:
        """Which rows have a response."""
        return ~np.isnan(self.cells[:, -1])

    @property
    def wild(self) -> np.ndarray:
        """Which rows have a cell that is far from all the usual ones."""
        return np.zeros(len(self.cells), bool) if self.distance is None else self.distance > _WILD

    @property
    def n_groups(self) -> int:
        """The number of groups, or of rows if there are none."""
        return len(self.cells) if self.groups is None else int(self.groups.max()) + 1

    @property
    def columns(self) -> np.ndarray:
        """The positions of the modelled predictors."""
        return np.array(self.modelled.columns, dtype=int)

    @property
    def random(self) -> np.ndarray:
        """The positions of the cells that have a distribution: those, and y."""
        return np.append(self.columns, self.cells.shape[1] - 1)

    @property
    def n_responses(self) -> float:
        """The total weight of the rows with a response."""
        return float(self.counts @ self.answered)

    @property
    def n_distinct(self) -> float:
        """The same, with the repeats of a row counted once."""
        return round(float(np.sum(self.answered * self.counts / self.copies)), 6)

    @property
    def fewest_rows(self) -> float:
        """The distinct responses that a component needs for its variance to mean something."""
        return 1.5 * self.rank + 2.0

    @property
    def log_jacobian(self) -> float:
        """What a joint log density in standard units exceeds one in the data's units by."""
        observed = self.counts @ ~np.isnan(self.cells[:, self.random])
        return float(observed @ np.log(self.scaling.scale[self.random]))

    def take(self, rows: np.ndarray) -> "TrainingSample":
        """Some of the rows, in the same units and under the same prior."""
        names = ("cells", "copies", "background", "distance", "groups", "weight")
        own = {name: getattr(self, name)[rows] for name in names if getattr(self, name) is not None}
        if self.groups is not None:
            own["groups"] = np.unique(own["groups"], return_inverse=True)[1]
        return self._replace(**own)

    def unrolled(self) -> "TrainingSample":
        """Rows of weight 1 that stand for these, for starts to be drawn from."""
        if self.weight is None:
            return self
        return self.take(_unroll(self.weight))._replace(weight=None)

    def blocks(
        self, problem: EMProblem, batch: int, weight: np.ndarray | None = None
    ) -> tuple[Block, ...]:
        """The rows as the E-step reads them, under their own weights or else these."""
        weight, stray = self.weight if weight is None else weight, None
        if (outliers := problem.modelled.outliers) is not None:
            of_y = log_cauchy(self.cells[:, -1] / outliers.scale[-1]) - np.log(outliers.scale[-1])
            stray = self.background + np.nan_to_num(of_y)
        return pack(self.cells, self.random, batch, weight, self.copies, stray, self.groups)

    def problem(
        self,
        n_components: int,
        shared: bool,
        gates: tuple[int, ...] = (),
        robust: bool = False,
        tails: bool = True,
        breadth: float = 1.0,
    ) -> EMProblem:
        """The EM problem of one `Structure`."""
        prior, n_rows, categories = self.prior, self.n_rows, self.modelled.categories
        if shared and prior.predictor_floor is not None:
            prior = prior._replace(predictor_floor=np.full(len(self.columns), _LEAST_SPREAD))
        if categories is not None:
            frequency = categories.frequency[np.isin(level_variables(categories), gates)]
            columns = tuple(categories.columns[j] for j in gates)
            categories = Categories(columns, frequency[None], frequency, categories.codes)
        outliers = self.modelled.outliers if robust else None
        if outliers is not None:
            outliers = outliers._replace(scale=np.append(outliers.scale[:-1], breadth))
        groups = 1.0 * (np.arange(padded_size(self.n_groups)) < self.n_groups)
        return EMProblem(
            Modelled(self.modelled.columns, categories if gates else None, outliers),
            np.ones(n_components, bool),
            np.bool_(shared),
            prior,
            RIDGE * n_rows,
            self.fewest_rows,
            (1 - _MOST_STRAY) * self.n_responses - float(self.counts @ self.wild),
            n_rows,
            None if self.groups is None else groups,
            MOST_TAIL * tails,
        )


def prepare(
    cells: np.ndarray,
    design: Design,
    prior_strength: float,
    outliers: bool = False,
    groups: np.ndarray | None = None,
    weight: np.ndarray | None = None,
) -> TrainingSample:
    """Standardise (x, y), and scale the prior to a single regression through them."""
    distance = _distances(cells, np.append(~design.is_dummy, True), weight) if outliers else None
    usual = cells if distance is None else np.where(distance > _WILD, np.nan, cells)
    scaling = fit_scaling(usual, weight)
    columns = np.flatnonzero(~design.is_dummy & ~scaling.constant[:-1])
    cells, usual = scaling.apply(cells), scaling.apply(usual)
    constant, counts = np.flatnonzero(scaling.constant[:-1]), _counts(weight, len(cells))
    cells[:, constant] = usual[:, constant] = 0
    prior, rank = _scale_prior(usual, columns, prior_strength, counts)
    del usual
    modelled = Modelled(tuple(columns.tolist()), _categories(cells, design, scaling, weight))
    copies = _repeats(cells, counts)
    sample = TrainingSample(
        cells, scaling, modelled, copies, rank, prior, groups=groups, weight=weight
    )
    # A few points that many rows share are a feature of the data, not copies.
    distinct = sample.answered * counts / copies
    widespread = distinct @ (copies > 1) >= 0.25 * distinct.sum()
    sample = sample._replace(copied=bool(widespread and repeats_beyond_chance(sample)))
    if distance is None:
        return sample
    size = len(columns)
    covariance = prior.predictor_covariance + _LEAST_SPREAD * np.eye(size)
    sd = np.sqrt(np.diag(covariance))
    broad = Outliers(0.0, 0.0, np.zeros(size + 1), np.ones(size + 1), covariance / sd / sd[:, None])
    modelled = dataclasses.replace(modelled, outliers=broad)
    stray = log_background(modelled, cells)[0]
    return sample._replace(modelled=modelled, background=stray, distance=distance.max(axis=1))


def merge_few_rows(cells: np.ndarray, weight: np.ndarray | None) -> tuple[Any, Any, Any]:
    """The distinct rows, their weights and each row's place among them, if a plane fits them all.

    Rounding decides what so few rows leave undetermined, so only one list of them gives one answer
    however they were ordered, repeated or weighted. Other tables come back as they are, with None.
    """
    most = cells.shape[1]
    if any(len(_distinct(rows)[0]) > most for rows in (cells[: 10 * most], cells)):
        return cells, weight, None
    first, which = _distinct(cells)
    return cells[first], np.bincount(which, _counts(weight, len(cells))), which


def _counts(weight: np.ndarray | None, n_rows: int) -> np.ndarray:
    return np.ones(n_rows) if weight is None else weight


def _unroll(weight: np.ndarray) -> np.ndarray:
    """Each row's position as many times as it counts, or else in proportion to that."""
    ends = np.cumsum(weight)
    size = int(np.clip(np.round(ends[-1]), len(weight), max(2 * len(weight), _MOST_UNROLLED)))
    return np.searchsorted(ends, (np.arange(size) + 0.5) * (ends[-1] / size))


def _distances(cells: np.ndarray, numeric: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    """Each numeric cell's distance from its column's median, in a spread that few cannot set."""
    distance = np.zeros_like(cells)
    for j in np.flatnonzero(numeric):
        seen = ~np.isnan(cells[:, j])
        values = cells[seen, j] if weight is None else cells[seen, j][_unroll(weight[seen])]
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9])
        # The distinct values give a spread to a column that is nearly all one value.
        distinct = np.unique(cells[seen, j])
        spread = max((high - low) / 2.56, np.median(np.abs(distinct - np.median(distinct))))
        distance[seen, j] = np.abs(cells[seen, j] - middle) / (spread or 1)
    return distance


def _categories(
    cells: np.ndarray, design: Design, scaling: Scaling, weight: np.ndarray | None
) -> Categories | None:
    """The variables that could gate: the categorical ones with two levels or more."""
    variable = np.where(design.is_dummy & ~scaling.constant[:-1], design.variable_of, -1)
    columns = tuple(
        tuple(np.flatnonzero(variable == j).tolist()) for j in np.unique(variable[variable >= 0])
    )
    if not columns:
        return None
    codes = np.where(
        variable >= 0, (np.array([[0], [1]]) - scaling.center[:-1]) / scaling.scale[:-1], [[0], [1]]
    )
    indicators = level_indicators(Categories(columns, None, None, codes))
    frequency = indicators @ np.append(1, np.average(np.nan_to_num(cells), 0, weight))
    return Categories(columns, frequency[None], frequency, codes)


def _scale_prior(
    cells: np.ndarray, columns: np.ndarray, prior_strength: float, counts: np.ndarray
) -> tuple[VariancePrior, int]:
    """The prior, and the rank of the single regression that it is scaled to."""
    used = ~np.isnan(cells).any(axis=1)
    if counts @ used < 2 * cells.shape[1] + 3:
        used = ~np.isnan(cells[:, -1])
    pilot, n_rows = np.nan_to_num(cells[used], copy=False), counts @ used
    pilot -= counts[used] @ pilot / n_rows
    pilot *= np.sqrt(counts[used, None])
    moments = pilot.T @ pilot / n_rows
    coef, _, rank, _ = np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1], rcond=RIDGE)
    squares = np.sum((pilot[:, -1] - pilot[:, :-1] @ coef) ** 2)
    noise = squares / n_rows if n_rows > rank + 1 else 1.0
    covariance = moments[np.ix_(columns, columns)]

    prior = VariancePrior(float(prior_strength), max(float(noise), LEAST_NOISE), covariance)
    noise_floor, floor = 0.0, np.zeros(len(columns))
    partial = 1 / np.diag(np.linalg.inv(covariance + RIDGE * np.eye(len(columns))))
    if prior_strength:
        noise_floor = min(_grain(cells[:, -1], counts), _HIGHEST_FLOOR * float(noise))
        floor = np.minimum([_grain(cells[:, j], counts) for j in columns], _HIGHEST_FLOOR * partial)
    # The predictors' floor costs an eigendecomposition a step: skip it where it cannot bind.
    needed = (floor > 1e-4).any() or (partial < 10 * _LEAST_SPREAD).any()
    prior = prior._replace(
        noise_floor=max(noise_floor, LEAST_NOISE),
        predictor_floor=np.maximum(floor, _LEAST_SPREAD) if needed else None,
    )
    return prior, int(rank) + 1


def _grain(values: np.ndarray, counts: np.ndarray) -> float:
    """For values on a grid of step h, the variance h²/2π below which one has probability over 1."""
    seen = ~np.isnan(values)
    steps = np.diff(np.sort(values[seen]))
    steps = steps[steps > 1e-9]
    if not 0 < len(steps) < counts @ seen / 2:
        return 0.0
    return float(np.quantile(steps, 0.5, method="lower") ** 2 / (2 * np.pi))


def _repeats(cells: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each row, the total weight of the rows that are equal to it, or 1 if that is more."""
    if np.diff(np.sort(cells[:, -1])).all():
        return np.maximum(counts, 1)
    which = _distinct(cells)[1]
    return np.maximum(np.bincount(which, counts)[which], 1)


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row, in an order that their values fix, and each row's kind."""
    keys = np.ascontiguousarray(np.nan_to_num(cells, nan=np.inf))
    keys = keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def repeats_beyond_chance(sample: TrainingSample) -> bool:
    """Whether neither y's rounding nor its commonest values explain the repeats that it has."""
    rows, counts, copies = (
        part[sample.answered] for part in (sample.cells, sample.counts, sample.copies)
    )
    values, which = np.unique(rows[:, -1], return_inverse=True)
    if len(values) < 2:
        return False
    # Of the pairs of rows with one x, the share that also have one y, against its chance.
    same_x = _repeats(np.column_stack([rows[:, :-1], 0 * copies]), counts)
    tied, shares = counts @ (copies - 1) / (counts @ (same_x - 1)), np.bincount(which, counts)
    rounding = np.diff(values).min() / np.sqrt(4 * np.pi * sample.prior.noise_variance)
    return bool(tied > 5 * max(rounding, shares @ shares / shares.sum() ** 2))
