"""A search problem in two forms: by rows, and as Gram matrices whose size is free of the rows.

A *variable* is what enters or leaves a subset: one numeric column, or all the dummy columns of one
categorical predictor. A subset is an integer array of variables, forced ones included.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bayesreg.core import require_memory

__all__ = [
    "RANK_TOLERANCE",
    "GramProblem",
    "ScoreSettings",
    "SubsetData",
    "columns_of",
    "count_subsets",
    "largest_size",
    "log_model_prior",
    "make_data",
    "make_problem",
    "null_constant",
    "resolution",
    "settings_of",
]

# A column is redundant when the others leave less than this share of its sum of squares.
RANK_TOLERANCE = 1e-10


@jax.tree_util.register_static
@dataclass(frozen=True)
class ScoreSettings:
    """What a compiled program is specialised on."""

    prior: str  # "g", "flat", "gaussian" (s given) or "fitted" (s fitted per subset)
    criterion: str  # "free_energy", "cv" or "bic"
    widths: tuple[int, ...] = ()  # columns of each variable that has several, widest first

    def max_columns(self, size: int) -> int:
        """Return the most columns that ``size`` variables can have."""
        return size + sum(width - 1 for width in self.widths[:size])


class SubsetData(NamedTuple):
    """The rows of a problem: ``X = (original - x_center) / x_scale``, ``y`` less ``y_center``.

    A row that counts c times is their mean, so its ``noise`` is the stated one over the root of c.
    """

    X: Float[np.ndarray, "rows columns"]
    y: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"]  # ones when none was given
    folds: Bool[np.ndarray, "folds rows"]  # True where a row is held out
    columns: Int[np.ndarray, "variables width"]  # each variable's columns, padded with -1
    forced: Int[np.ndarray, " forced"]
    x_center: Float[np.ndarray, " columns"]
    x_scale: Float[np.ndarray, " columns"]
    y_center: float
    fit_intercept: bool
    prior: str  # as in ScoreSettings
    prior_scale: float  # g or s; unused by "flat" and "fitted"
    criterion: str
    counts: Float[np.ndarray, " rows"] | None = None  # None for once each

    @property
    def n_rows(self) -> float:
        """The rows, each as often as it counts."""
        return len(self.y) if self.counts is None else float(self.counts.sum())

    @property
    def dof(self) -> float:
        """The empty subset's degrees of freedom."""
        return self.n_rows - self.fit_intercept

    @property
    def total(self) -> float:
        """The empty subset's RSS."""
        return float(np.sum((self.y / self.noise) ** 2))

    @property
    def stated_noise(self) -> Float[np.ndarray, " rows"]:
        """The noise of each row, were it to count once."""
        return self.noise if self.counts is None else self.noise * np.sqrt(self.counts)

    @property
    def mean_variance(self) -> float:
        """The mean square of the stated noise."""
        return float(np.average(self.stated_noise**2, weights=self.counts))


class GramProblem(NamedTuple):
    """A problem in Gram form: a pytree to pass to compiled functions.

    The matrices are bordered: the last row but one is the response, and the last is a zero column
    that pads subsets. ``columns`` has one extra variable, with no columns, for the same purpose.
    """

    gram: Any  # (border, border): cross-products weighted by 1 / noise**2
    train: Any  # (folds, border, border), or None: the same on each fold's training rows
    test: Any  # held-out rows about the training means, scaled to sum to the CV error
    columns: Any  # (variables + 1, width), padded with the zero column
    forced: Any  # variables in every subset
    free: Any  # all other variables
    n_rows: Any
    dof: Any  # rows, less one for an intercept
    prior_scale: Any
    constant: Any  # the part of the free energy that no subset changes
    settings: ScoreSettings
    cv_bound: Any = None  # (border, border): its least RSS is never above the CV error


def make_data(
    X: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray | None = None,
    *,
    counts: np.ndarray | None = None,
    folds: np.ndarray | None = None,
    variable_of: np.ndarray | None = None,
    forced: Any = (),
    prior: str = "g",
    prior_scale: float | None = None,
    criterion: str = "free_energy",
    standardize: bool = True,
    fit_intercept: bool = True,
) -> SubsetData:
    """Centre and scale the rows, with weights ``1 / noise**2``, and group columns in variables."""
    n_rows, n_columns = X.shape
    noise = np.ones(n_rows) if noise is None else noise
    noise = noise if counts is None else noise / np.sqrt(counts)
    weights = (noise.min() / noise) ** 2
    weights /= weights.sum()
    values, center = np.column_stack([X, y]), np.zeros(n_columns + 1)
    if fit_intercept:
        # Taking a row off first keeps large offsets exact and makes constant columns exactly zero.
        magnitude, origin = _largest(values), values[weights.argmax()].copy()
        values -= origin
        values[:, _largest(values) <= 4 * np.finfo(float).eps * magnitude] = 0
        shift = weights @ values
        values -= shift
        center = origin + shift
    spread = np.sqrt(np.einsum("i,ij,ij->j", weights, values, values)[:-1])
    scale = np.where(spread > 0, spread, 1.0) if standardize else np.ones(n_columns)
    values[:, :-1] /= scale  # a wide table has no room for temporary copies
    return SubsetData(
        X=values[:, :-1],
        y=values[:, -1].copy(),
        noise=noise,
        folds=np.zeros((0, n_rows), bool) if folds is None else folds,
        columns=_group(np.arange(n_columns) if variable_of is None else variable_of, spread > 0),
        forced=np.sort(np.asarray(forced, dtype=np.int32)),
        x_center=center[:-1],
        x_scale=scale,
        y_center=float(center[-1]),
        fit_intercept=fit_intercept,
        prior=prior,
        prior_scale=float(prior_scale or (n_rows if counts is None else counts.sum())),
        criterion=criterion,
        counts=counts,
    )


def _largest(values: np.ndarray) -> np.ndarray:
    return np.maximum(values.max(axis=0), -values.min(axis=0))


def _group(variable_of: np.ndarray, varies: np.ndarray) -> np.ndarray:
    """Tabulate each variable's columns, leaving out levels that no row has."""
    first = np.unique(variable_of, return_index=True)[1]
    kept = varies.copy()
    kept[first[np.bincount(variable_of, varies) == 0]] = True
    columns = np.flatnonzero(kept)[np.argsort(variable_of[kept], kind="stable")]
    widths = np.bincount(variable_of[kept])
    table = np.full((len(widths), widths.max()), -1, dtype=np.int32)
    table[np.arange(widths.max()) < widths[:, None]] = columns
    return table


def columns_of(data: SubsetData, variables: Any) -> Int[np.ndarray, " columns"]:
    """Return the columns of one subset."""
    columns = data.columns[np.asarray(variables, dtype=int)].ravel()
    return columns[columns >= 0]


def count_subsets(data: SubsetData, size: int) -> int:
    """Count the subsets of ``size`` variables that hold the forced ones."""
    return math.comb(len(data.columns) - len(data.forced), size - len(data.forced))


def largest_size(data: SubsetData) -> int:
    """Return the largest size of which a subset can have a score."""
    if data.prior in ("gaussian", "fitted") and data.criterion == "free_energy":
        return len(data.columns)
    return min(len(data.columns), len(data.y) - data.fit_intercept)


def log_model_prior(data: SubsetData, size: int, model_prior: str) -> float:
    """Log prior of one subset, up to a constant. Forced variables are no part of the choice."""
    if model_prior == "uniform":
        return 0.0
    return -math.log(count_subsets(data, size))


def settings_of(data: SubsetData) -> ScoreSettings:
    """Return the static part of the problem."""
    widths = (data.columns >= 0).sum(axis=1)
    several = sorted(widths[widths > 1].tolist(), reverse=True)
    return ScoreSettings(data.prior, data.criterion, tuple(several))


def null_constant(data: SubsetData) -> float:
    """Return the part of the free energy that is the same for every subset.

    Under the g-prior it is the empty model's free energy, with a flat prior on the intercept and
    the density ``1 / v`` on the noise variance ``v``.
    """
    log_noise = data.n_rows * np.average(np.log(data.stated_noise), weights=data.counts)
    if data.prior != "g":
        return float(0.5 * data.n_rows * math.log(2 * math.pi) + log_noise)
    half = 0.5 * data.dof
    intercept = 0.5 * math.log(np.sum(data.noise**-2.0)) if data.fit_intercept else 0.0
    return float(half * math.log(math.pi * data.total) - math.lgamma(half) + intercept + log_noise)


def resolution(data: SubsetData) -> float:
    """Return the difference in the criterion below which two subsets tie."""
    if data.criterion == "cv":
        return 2.0**-46 * (data.total / float(np.sum(data.noise**-2.0)) or 1.0)
    return 2.0**-46 * (1024 * data.n_rows + (0 if data.prior == "g" else data.total))


def make_problem(data: SubsetData, *, with_folds: bool = False) -> GramProblem:
    """Build the Gram form; the folds' matrices only on request or when the criterion needs them."""
    n_rows, n_columns = data.X.shape
    n_folds = len(data.folds) if with_folds or data.criterion == "cv" else 0
    require_memory(  # the host's matrices, and a copy for each of two workers
        8 * (3 * (1 + 2 * n_folds) * (n_columns + 9) ** 2 + 5 * n_rows * (n_columns + 9)),
        f"searching {n_columns:,} columns" + (f" in {n_folds} folds" if n_folds else ""),
        "use fewer folds, or the free energy" if n_folds else "screen the columns first",
    )
    border = -(-(n_columns + 2) // 8) * 8  # tables of similar width share compiled programs
    rows = np.zeros((n_rows, border))
    rows[:, :n_columns], rows[:, -2] = data.X, data.y
    rows /= data.noise[:, None]
    gram = rows.T @ rows
    train, test = _fold_matrices(data, rows, gram) if n_folds else (None, None)
    columns = np.vstack([data.columns, np.full_like(data.columns[:1], -1)])
    return GramProblem(
        gram=gram,
        train=train,
        test=test,
        columns=np.where(columns < 0, border - 1, columns).astype(np.int32),
        forced=data.forced,
        free=np.setdiff1d(np.arange(len(data.columns)), data.forced).astype(np.int32),
        n_rows=np.float64(data.n_rows),
        dof=np.float64(data.dof),
        prior_scale=np.float64(data.prior_scale),
        constant=np.float64(null_constant(data)),
        settings=settings_of(data),
        cv_bound=_cv_bound(data, rows) if n_folds else None,
    )


def _cv_bound(data: SubsetData, rows: np.ndarray) -> np.ndarray:
    """Return the cross-products with each row weighted as the CV error weighs its residual.

    No fold is fitted better without its rows than with them. So the CV error is at least this
    weighted RSS of the fit to all rows, and that is at least the least such RSS.
    """
    root = 1 / data.noise
    weights = 1 / (data.folds @ root**2 * len(data.folds)) @ data.folds
    if data.fit_intercept:
        rows = rows - np.outer(root, (weights * root) @ rows / (weights @ root**2))
    return rows.T @ (weights[:, None] * rows)


def _fold_matrices(
    data: SubsetData, rows: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each fold's training and held-out cross-products, the intercept refitted in each."""
    train, test = np.empty((2, len(data.folds), *gram.shape))
    root = 1 / data.noise
    for fold, held_out in enumerate(data.folds):
        kept = ~held_out
        mean = np.zeros(len(gram))
        if data.fit_intercept:
            mean = (root * kept) @ rows / np.sum(root[kept] ** 2)
        centred = rows - np.outer(root, mean)
        fitted, scored = centred[kept], centred[held_out]
        train[fold] = fitted.T @ fitted
        test[fold] = scored.T @ scored / (np.sum(root[held_out] ** 2) * len(data.folds))
        # A column that varies only in the held-out rows, such as a rare level, gets coefficient 0.
        varies = np.diag(gram)[:-2] > 0
        idle = np.flatnonzero(varies & (np.diag(train[fold]) <= 1e-24 * np.diag(gram))[:-2])
        train[fold, idle, :] = train[fold, :, idle] = 0
        train[fold, idle, idle] = 1
    return train, test
