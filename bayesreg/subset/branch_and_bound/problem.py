"""A subset problem as trees of full rank, and its criterion as a limit on the RSS."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from bayesreg.subset.branch_and_bound.kernel import ABSENT, FREE, KEPT, MOST_SLOTS, PENDING, Tree
from bayesreg.subset.scoring.criteria import EXACT_FIT
from bayesreg.subset.scoring.problem import RANK_TOLERANCE, SubsetData

__all__ = ["BoundedProblem", "NoBound", "Order", "bounded_problem", "make_tree"]

_FEWEST_SLOTS = 24  # narrower tables take no time, and share one compiled program
_MOST_ROOTS = 256
_WORST_CONDITION = 1e13
_EPSILON = np.finfo(float).eps


class NoBound(ValueError):
    """Branch and bound cannot serve this table or criterion."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"search='branch_and_bound' {reason}, or use search='auto'.")


class Order(NamedTuple):
    """Within a size, the criterion rises with ``(rss + offset) * factor**extra + step * extra``.

    ``extra`` counts a subset's columns beyond one a variable. No RSS counts as below ``floor``.
    """

    offset: float = 0.0
    factor: float = 1.0
    step: float = 0.0
    floor: float = 0.0

    def key(self, rss: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """Rounded, so that subsets which differ by rounding error alone tie."""
        key = (np.maximum(rss, self.floor) + self.offset) * self.factor**extra + self.step * extra
        mantissa, exponent = np.frexp(key)
        return np.ldexp(np.rint(mantissa * 2.0**36), exponent - 36)

    def rss(self, key: np.ndarray, extra: np.ndarray) -> np.ndarray:
        """The greatest RSS that can have this key."""
        key = key + 2.0**-35 * np.abs(np.nan_to_num(key))
        return (key - self.step * extra) / self.factor**extra - self.offset


class BoundedProblem(NamedTuple):
    """All that a task needs. The slots are the response, the intercept, the columns and padding."""

    gram: Float[np.ndarray, "slots slots"]  # bordered by the response; columns have unit norm
    scale: Float[np.ndarray, " slots"]  # their norms before, where the criterion depends on them
    variable: Int[np.ndarray, " slots"]  # -1 where there is none
    extra: Int[np.ndarray, " slots"]  # as in `Tree`
    roots: Int[np.ndarray, "roots slots"]  # statuses; each subset of full rank is below one of them
    least_pivot: float
    log_det: bool
    order: Order
    slack: float  # how wrong rounding can make an RSS


def bounded_problem(data: SubsetData) -> BoundedProblem:
    """Prepare the search, or raise `NoBound`."""
    used = data.columns >= 0
    columns, n_rows = data.columns[used], data.n_rows
    n_slots = max(-(-(len(columns) + 2) // 4) * 4, _FEWEST_SLOTS)
    _check_bounded(data, len(columns), n_slots)
    own = slice(2, 2 + len(columns))
    variable, extra = np.full((2, n_slots), -1)
    variable[own] = used.nonzero()[0]
    extra[own] = np.where(used.nonzero()[1] == 0, used.sum(axis=1)[variable[own]] - 1, -1)
    rows = np.zeros((len(data.y), n_slots))
    rows[:, 0], rows[:, own] = data.y, data.X[:, columns]
    rows /= data.noise[:, None]
    gram = rows.T @ rows
    total, log_det = gram[0, 0], data.criterion == "free_energy" and data.prior != "g"
    ridge = data.prior_scale**-2 if log_det and data.prior == "gaussian" else 0.0
    gram += np.diag(np.append(0, np.where(variable >= 0, ridge, 1)[1:]))
    scale = np.sqrt(np.append(1, np.diag(gram)[1:]))
    scale[scale == 0] = 1
    gram /= np.outer(scale, scale)

    roots = _roots(gram, variable, data.forced, 0 if ridge else RANK_TOLERANCE)
    condition, least_pivot = 1.0, math.inf
    for present in (roots != ABSENT) & (variable >= 0):
        values, vectors = np.linalg.eigh(gram[np.ix_(present, present)])
        if values.min(initial=1) * _WORST_CONDITION < values.max(initial=1):
            raise NoBound(
                "has no reliable bound, since the columns are so nearly collinear. Drop some"
            )
        condition = max(condition, values.max(initial=1) / values.min(initial=1))
        pivots = scale[present] ** 2 / (vectors**2 / values).sum(axis=1)
        least_pivot = min(least_pivot, pivots.min(initial=math.inf))
    least_pivot = least_pivot if log_det and math.isfinite(least_pivot) else 1.0

    if log_det:
        order = Order(step=math.log(least_pivot / (ridge or 1)))
    elif data.prior != "g":
        order = Order(step=math.log(n_rows))
    elif data.criterion == "bic":
        order = Order(factor=n_rows ** (1 / n_rows), floor=EXACT_FIT * total)
    else:
        order = Order(total / data.prior_scale, (1 + data.prior_scale) ** (1 / data.dof))
    slack = _EPSILON * (4 * condition + 1000) * (total + log_det * n_slots)
    scale = scale if log_det else np.ones(n_slots)
    return BoundedProblem(gram, scale, variable, extra, roots, least_pivot, log_det, order, slack)


def _check_bounded(data: SubsetData, n_columns: int, n_slots: int) -> None:
    if data.criterion == "cv":
        raise NoBound("has no useful bound on the CV error. Take criterion='bic' or 'free_energy'")
    if data.criterion == "free_energy" and data.prior == "fitted":
        raise NoBound(
            "has no useful bound when the prior's scale is fitted to each subset. Give prior_scale "
            "a value, take prior='g' or criterion='bic'"
        )
    if n_columns >= len(data.y) - data.fit_intercept:
        raise NoBound(
            f"needs more rows than columns, and there are {len(data.y):,} rows for {n_columns:,} "
            "columns (a categorical one counts by its levels). Drop columns"
        )
    if n_slots > MOST_SLOTS:
        raise NoBound(f"takes up to {MOST_SLOTS - 5} columns, not {n_columns:,}. Drop columns")


def _roots(
    gram: np.ndarray, variable: np.ndarray, forced: np.ndarray, tolerance: float
) -> np.ndarray:
    """Branch on collinear variables first, by which of them is the first that a subset lacks."""
    first = np.where(
        np.isin(variable, forced), KEPT + PENDING, np.where(variable < 0, ABSENT, FREE)
    )
    first[1] = KEPT + PENDING  # keeping the intercept has every start's own subset scored
    roots, waiting = [], [first]
    while waiting:
        status = waiting.pop()
        collinear = _collinear(gram, variable, (status != ABSENT) & (variable >= 0), tolerance)
        if not collinear:
            roots.append(status)
        for own in (variable == each for each in collinear):
            if (status[own] == FREE).all():
                waiting.append(np.where(own, ABSENT, status))
                status = np.where(own, KEPT + PENDING, status)
        if len(roots) + len(waiting) > _MOST_ROOTS:
            raise NoBound("finds too many exactly collinear columns. Drop the redundant ones")
    return np.array(roots, np.int8).reshape(-1, len(variable))


def _collinear(
    gram: np.ndarray, variable: np.ndarray, present: Bool[np.ndarray, " slots"], tolerance: float
) -> list[int]:
    """Some variables that no subset of full rank holds together, none of them needless; or none."""

    def is_deficient(slots: np.ndarray) -> bool:
        try:
            return bool(
                (np.diag(np.linalg.cholesky(gram[slots][:, slots])) ** 2 <= tolerance).any()
            )
        except np.linalg.LinAlgError:
            return True

    if not is_deficient(present):
        return []
    for each in np.unique(variable[present])[::-1]:
        if is_deficient(fewer := present & (variable != each)):
            present = fewer
    return np.unique(variable[present]).tolist()


def make_tree(problem: BoundedProblem, absent: Bool[np.ndarray, " slots"]) -> Tree:
    """The tree of the columns that are not ``absent``."""
    present = np.flatnonzero(~absent)
    block = np.ix_(present, present)
    inverse = np.eye(len(absent))
    inverse[block] = scipy.linalg.cho_solve(
        scipy.linalg.cho_factor(problem.gram[block]), np.eye(len(present))
    )
    cross = np.where(absent, 0, problem.gram[0])
    inverse[0] = inverse[:, 0] = coef = inverse @ cross
    inverse[0, 0] = coef @ cross - problem.gram[0, 0]
    matrices = np.array([problem.gram * np.outer(problem.scale, problem.scale), inverse])
    return Tree(matrices, problem.variable, problem.extra, problem.least_pivot, problem.log_det)
