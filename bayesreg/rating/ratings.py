"""What either kind of shrinkage is given and hands back, and sums over the rows of ratings."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

__all__ = [
    "Adjustment",
    "Ratings",
    "Settings",
    "Solution",
    "Uncertainty",
    "count_pairs",
    "repeated",
    "sum_by",
    "variance_along",
]


class Ratings(NamedTuple):
    """One row a rating."""

    evaluator: np.ndarray
    object: np.ndarray
    values: np.ndarray  # (rows, items), NaN where missing
    n_evaluators: int
    n_objects: int
    covariates: np.ndarray | None = None  # (rows, covariates)
    weight: np.ndarray | None = None  # (rows,): a factor on the row's precision, with its repeats
    repeats: np.ndarray | None = None  # (rows,): how many times the row counts, or None for once

    def of(self, chosen: np.ndarray) -> "Ratings":
        """The rows of the `chosen` evaluators, who are numbered anew."""
        rows = chosen[self.evaluator]
        some = Ratings(*(part[rows] if np.ndim(part) else part for part in self))  # type: ignore[arg-type, index]
        evaluator = (np.cumsum(chosen) - 1)[some.evaluator]
        return some._replace(evaluator=evaluator, n_evaluators=int(chosen.sum()))


class Settings(NamedTuple):
    """The estimator's arguments, checked."""

    penalty: str | tuple[float, float]
    evaluator_effects: bool
    correlation: float | None  # None: estimate it
    folds: np.ndarray | None  # (folds, evaluators), true where held out
    max_iter: int
    tol: float
    n_jobs: int | None
    progress: bool | str
    evaluator_noise: bool | None = False  # None: if the data support it


class Adjustment(NamedTuple):
    """The errors that doubt about the covariates' coefficients brings, as independent factors.

    Each factor, along the last axis, is a standard normal number that moves all three at once.
    """

    scores: np.ndarray  # (objects, items + 1, factors)
    effects: np.ndarray  # (evaluators, items + 1, factors)
    coef: np.ndarray  # (covariates, items + 1, factors)

    def variance(
        self, evaluator: np.ndarray, rated: np.ndarray, covariates: np.ndarray
    ) -> np.ndarray:
        """What they add to the variance of each row's prediction. A position of -1 is new."""
        variance = np.zeros((len(rated), self.scores.shape[1]))
        for scores, effects, coef in zip(*(np.moveaxis(part, -1, 0) for part in self), strict=True):
            moved = np.vstack([scores, scores.mean(axis=0)])[rated] + covariates @ coef
            variance += (moved + effects[evaluator] * (evaluator[:, None] >= 0)) ** 2
        return variance


class Uncertainty(NamedTuple):
    """Variances in the data's units, for each item and, last, for the mean of the items.

    An object's error is the sum of its `own`, one that it shares with its `group`, and one that is
    `common` to all objects. Groups are numbered through the matrices of `shared` in turn; errors in
    different matrices are independent. All those take the covariates' coefficients as known, and
    the `adjustment` adds the rest.
    """

    own: np.ndarray  # (objects, items + 1)
    group: np.ndarray  # (objects,), or empty if nothing is shared
    shared: tuple[np.ndarray, ...]  # each (items + 1, groups, groups)
    common: np.ndarray  # (objects, items + 1)
    relative: np.ndarray  # (objects, items + 1): the variance given the other objects' scores
    evaluator: np.ndarray  # (evaluators, items + 1)
    new_object: np.ndarray  # (items + 1,)
    adjustment: Adjustment | None = None

    def total(self) -> np.ndarray:
        """The variance of each object's error, given the covariates' coefficients."""
        if not self.shared:
            return self.own + self.common
        groups = np.concatenate([np.einsum("kgg->gk", matrix) for matrix in self.shared])
        return self.own + groups[self.group] + self.common

    def errors(self) -> np.ndarray:
        """The scores' standard errors."""
        adjustment = 0 if self.adjustment is None else (self.adjustment.scores**2).sum(axis=-1)
        return np.sqrt(self.total() + adjustment)


class Solution(NamedTuple):
    """A fit in the data's units, on the items that vary."""

    scores: np.ndarray
    evaluator_effects: np.ndarray
    noise_covariance: np.ndarray
    evaluator_covariance: np.ndarray
    uncertainty: Uncertainty
    penalty: tuple[float, float]
    cp: float
    criterion: Any  # what Cp needs of the data, with a method `cp(penalties)`
    changes: np.ndarray  # at each iteration
    converged: bool
    coef: np.ndarray | None = None  # (covariates, items)
    noise_levels: np.ndarray | None = None  # (evaluators,), or None for one level
    weights: np.ndarray | None = None  # (evaluators,)


def repeated(values: np.ndarray, repeats: np.ndarray | None) -> np.ndarray:
    """Each row of `values` times its `repeats`, for a sum over the rows."""
    return values if repeats is None else (values.T * repeats).T


def count_pairs(
    first: np.ndarray, second: np.ndarray, shape: Any, weight: np.ndarray | None = None
) -> Any:
    """The sparse matrix of how often each pair occurs, or of its total weight."""
    weight = np.ones(len(first)) if weight is None else weight
    return scipy.sparse.csr_array((weight, (first, second)), shape=shape)


def sum_by(
    values: np.ndarray, group: np.ndarray, n_groups: int, weight: np.ndarray | None = None
) -> np.ndarray:
    """The weighted sum of `values` along its first axis, within each group."""
    steps = np.arange(len(group) + 1, dtype=group.dtype)
    weight = np.ones(len(group)) if weight is None else weight
    members = scipy.sparse.csc_array((weight, group, steps), (n_groups, len(group)))
    return (members @ values.reshape(len(group), -1)).reshape(n_groups, *values.shape[1:])


def variance_along(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """wᵀCw for each row w of `directions`, and each matrix C of a stack."""
    outer = directions[:, :, None] * directions[:, None, :]
    flat = covariance.reshape(*covariance.shape[:-2], -1)
    return flat @ outer.reshape(len(directions), -1).T
