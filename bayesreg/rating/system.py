"""The normal equations of the scores, with the evaluators integrated out, never formed.

With P_r row r's weighted noise precision, zero at its missing items, and Ω the covariance of the
evaluator effects, evaluator i's effect has covariance V_i = (Ω⁻¹ + Σ_r P_r)⁻¹ given the scores s,
and -2 log likelihood is sᵀQs - 2 bᵀs + c with

    Q_jl = [j = l] Σ_i P_ij - Σ_i P_ij V_i P_il,    P_ij = Σ P_r over i's rows for object j.

The covariates' coefficients follow the scores as further rows of s, which is then called the
location, and border Q with dense blocks.

A product with Q is four sparse products. They run in SciPy: compiled, a fit is no faster, and each
new shape of table would first wait a hundred times as long as the fit takes.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bayesreg.rating.likelihood import matvec
from bayesreg.rating.ratings import Ratings, count_pairs, repeated, sum_by

__all__ = [
    "COEF_PRECISION",
    "Layout",
    "Links",
    "System",
    "block_rows",
    "distinct_pairs",
    "layout_of",
    "prior_precision",
]

# The squared error that a solve leaves, in posterior standard deviations.
_SQUARED_TOLERANCE = 1e-14
_MOST_ITERATIONS = 2000
# The prior precision of a standardised coefficient. It matters only where the data say nothing.
COEF_PRECISION = 1e-6


class Layout(NamedTuple):
    """Who rated what on which items, without the ratings.

    Rows that share a pattern of observed items share a noise precision, which can then be applied
    to their sum. A *sheet* is such a set of rows within an evaluator, a *cell* within an object.
    """

    evaluator: Any  # (rows,)
    object: Any
    pattern: Any
    sheet: Any
    cell: Any
    sheet_evaluator: Any  # (sheets,), ascending
    sheet_pattern: Any
    cell_object: Any  # (cells,), ascending
    cell_pattern: Any
    observed: Any  # (patterns, items)
    n_evaluators: int
    n_objects: int
    covariates: Any  # (rows, covariates)
    weight: Any  # (rows,): a factor on the precision, with the repeats
    repeats: Any = None  # (rows,): how many times each counts, or None for once

    @property
    def n_rows(self) -> float:
        """The number of rows, with their repeats."""
        return len(self.object) if self.repeats is None else self.repeats.sum()

    def under(self, weights: np.ndarray) -> "Layout":
        """The same rows, each with its evaluator's weight."""
        return self._replace(weight=repeated(weights[self.evaluator], self.repeats))

    def count_rows(self, group: np.ndarray) -> np.ndarray:
        """The rows in each group, with their repeats."""
        return np.bincount(group, self.repeats)


def layout_of(ratings: Ratings) -> Layout:
    """Group the rows by pattern, sheet and cell."""
    observed = ~np.isnan(ratings.values)
    pattern, first = np.zeros(len(observed), dtype=np.int64), np.zeros(1, int)
    if not observed.all():
        for byte in np.packbits(observed, axis=1).T:
            _, first, pattern = np.unique(
                pattern * 256 + byte, return_index=True, return_inverse=True
            )
    *sheets, sheet = distinct_pairs(ratings.evaluator, pattern)
    *cells, cell = distinct_pairs(ratings.object, pattern)
    columns = ratings.evaluator, ratings.object, pattern, sheet, cell, *sheets, *cells
    positions: Any = [column.astype(np.int32) for column in columns]
    covariates = np.zeros((len(pattern), 0)) if ratings.covariates is None else ratings.covariates
    once = repeated(np.ones(len(pattern)), ratings.repeats)
    weight = once if ratings.weight is None else ratings.weight
    sizes = ratings.n_evaluators, ratings.n_objects
    return Layout._make([*positions, observed[first], *sizes, covariates, weight, ratings.repeats])


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct pairs' first and second members, in order, and which pair each row has."""
    width = int(second.max()) + 1
    keys = first.astype(np.int64) * width + second
    if keys.max() < 8 * len(keys):  # few enough to count, which beats sorting
        present = np.bincount(keys) > 0
        pairs, which = np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
    else:
        pairs, which = np.unique(keys, return_inverse=True)
    return pairs // width, pairs % width, which


class Links:
    """A layout as sparse matrices of weighted counts."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        n_sheets, n_cells = len(layout.sheet_pattern), len(layout.cell_pattern)
        self.sheet_objects = count_pairs(
            layout.sheet, layout.object, (n_sheets, layout.n_objects), layout.weight
        )
        self.cell_evaluators = count_pairs(
            layout.cell, layout.evaluator, (n_cells, layout.n_evaluators), layout.weight
        )
        self.squares = self.sheet_objects.power(2), self.cell_evaluators.power(2)
        self.sheet_count = np.bincount(layout.sheet, layout.weight)
        self.cell_count = np.bincount(layout.cell, layout.weight)
        self.sheet_starts = np.searchsorted(
            layout.sheet_evaluator, np.arange(layout.n_evaluators + 1)
        )
        self.cell_starts = np.searchsorted(layout.cell_object, np.arange(layout.n_objects + 1))
        self.usual_pattern = np.bincount(layout.pattern).argmax()
        self.unusual_rows = np.flatnonzero(layout.pattern != self.usual_pattern)


class System:
    """Q as an operator, at given covariances. `evaluators=None` stands for no evaluator effects."""

    def __init__(self, links: Links, noise: np.ndarray, evaluators: np.ndarray | None) -> None:
        self.links, self.layout, self.has_effects = links, links.layout, evaluators is not None
        layout, both = self.layout, self.layout.observed[:, None] & self.layout.observed[:, :, None]
        self.precision = np.linalg.inv(np.where(both, noise, np.eye(len(noise)))) * both
        self.sheet_precision = self.precision[layout.sheet_pattern]
        self.cell_precision = self.precision[layout.cell_pattern]
        summed = links.sheet_count[:, None, None] * self.sheet_precision
        summed = sum_by(summed, layout.sheet_evaluator, layout.n_evaluators)
        self.evaluator_precision = summed
        self.evaluator_covariance = covariance = (
            np.zeros_like(summed)
            if evaluators is None
            else np.linalg.inv(np.linalg.inv(evaluators) + summed)
        )
        # The share of an evaluator's mean residual that is not taken for the evaluator's effect.
        self.kept = np.eye(len(noise)) - summed @ covariance
        self.total = (self.kept @ summed).sum(axis=0)  # Σ_jl Q_jl
        self.cell_overlap = _sandwiched_sums(self.cell_precision, links.squares[1], covariance)
        own = links.cell_count[:, None, None] * self.cell_precision - self.cell_overlap
        self.diagonal = sum_by(own, layout.cell_object, layout.n_objects)  # Q_jj
        gains = covariance[layout.sheet_evaluator] @ self.sheet_precision
        self._to_evaluators = block_rows(gains, links.sheet_starts)
        self._to_objects = block_rows(self.cell_precision, links.cell_starts)
        self._border, self._corner = self._covariate_blocks()

    def _covariate_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Q's blocks between the scores and the coefficients, and among the coefficients."""
        layout, n_items = self.layout, self.precision.shape[-1]
        n_covariates, identity = layout.covariates.shape[1], np.eye(n_items)
        border = np.empty((layout.n_objects, n_items, n_covariates, n_items))
        corner = np.empty((n_covariates, n_items, n_covariates, n_items))
        totals = np.empty((layout.n_evaluators, n_items, n_covariates, n_items))
        for c, column in enumerate(layout.covariates.T):
            column = column * layout.weight
            sheets = np.bincount(layout.sheet, column)[:, None, None] * self.sheet_precision
            totals[:, :, c] = sum_by(sheets, layout.sheet_evaluator, layout.n_evaluators)
            taken = (self.evaluator_covariance @ totals[:, :, c]).reshape(layout.n_evaluators, -1)
            cells = np.bincount(layout.cell, column)[:, None, None] * identity
            cells -= (self.links.cell_evaluators @ taken).reshape(cells.shape)
            border[:, :, c] = sum_by(self.cell_precision @ cells, layout.cell_object, len(border))
            products = sum_by(
                column[:, None] * layout.covariates, layout.pattern, len(self.precision)
            )
            corner[:, :, c] = np.tensordot(products, self.precision, (0, 0))
        size = n_covariates * n_items
        totals = totals.reshape(layout.n_evaluators, n_items, size)
        shared = np.tensordot(totals, self.evaluator_covariance @ totals, ((0, 1), (0, 1)))
        return border.reshape(len(border) * n_items, size), corner.reshape(size, size) - shared

    def locate(self, unknowns: np.ndarray) -> np.ndarray:
        """The location, from the item means, the objects' deviations and the coefficients."""
        location = unknowns[1:].copy()
        location[: self.layout.n_objects] += unknowns[0]
        return location

    def deviations(self, unknowns: np.ndarray) -> np.ndarray:
        """The unknowns that the penalties shrink."""
        return unknowns[1 : self.layout.n_objects + 1]

    def fitted(self, location: np.ndarray) -> np.ndarray:
        """What the average evaluator would give in each row."""
        scores, coef = np.split(location, [self.layout.n_objects])
        rows = scores.take(self.layout.object, axis=0)
        return rows + self.layout.covariates @ coef if len(coef) else rows

    def whiten(self, residual: np.ndarray) -> np.ndarray:
        """P_r residual_r for each row, unweighted. Missing items may hold any finite number."""
        result, rows = residual @ self.precision[self.links.usual_pattern], self.links.unusual_rows
        result[rows] = matvec(self.precision[self.layout.pattern[rows]], residual[rows])
        return result

    def evaluator_means(self, residual: np.ndarray) -> np.ndarray:
        """The evaluator effects that best explain the rows' residuals: V_i Σ_r P_r residual_r."""
        sheets = sum_by(residual, self.layout.sheet, len(self.sheet_precision), self.layout.weight)
        return (self._to_evaluators @ sheets.ravel()).reshape(-1, residual.shape[1])

    def less_evaluators(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The evaluator effects, and what is left of each row's residual, times P_r."""
        effects = self.evaluator_means(residual)
        left = self.whiten(residual - effects.take(self.layout.evaluator, axis=0))
        return effects, left * self.layout.weight[:, None]

    def data_terms(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """b and c."""
        _, pulled = self.less_evaluators(values)
        linear = sum_by(pulled, self.layout.object, self.layout.n_objects)
        return np.vstack([linear, self.layout.covariates.T @ pulled]), float(
            np.vdot(pulled, values)
        )

    def multiply(self, location: np.ndarray) -> np.ndarray:
        """Q s."""
        links, n_items = self.links, location.shape[1]
        scores, coef = location[: self.layout.n_objects], location[self.layout.n_objects :].ravel()
        effects = self._to_evaluators @ (links.sheet_objects @ scores).ravel()
        cells = links.cell_count[:, None] * scores[self.layout.cell_object]
        cells -= links.cell_evaluators @ effects.reshape(-1, n_items)
        of_scores = self._to_objects @ cells.ravel() + self._border @ coef
        of_coef = scores.ravel() @ self._border + self._corner @ coef
        return np.concatenate([of_scores, of_coef]).reshape(-1, n_items)

    def spread(self, object_covariance: np.ndarray) -> np.ndarray:
        """The covariance of Σ_r P_r s_r for each evaluator, were the scores independent."""
        sheets = _sandwiched_sums(self.sheet_precision, self.links.squares[0], object_covariance)
        return sum_by(sheets, self.layout.sheet_evaluator, self.layout.n_evaluators)

    def solve(
        self, prior: np.ndarray, right: np.ndarray, start: np.ndarray, reduction: float = 0.0
    ) -> tuple[np.ndarray, bool]:
        """Minimise sᵀQs - 2 rightᵀs + Σ_j d_jᵀ prior d_j over s_j = m + d_j.

        Returns the unknowns (m, the d_j, the coefficients) and whether conjugate gradients
        converged. A positive `reduction` stops once the squared residual has fallen by that factor.
        """
        # In a training fold nobody may have answered an item. Its mean is then held near zero.
        unanswered = np.diag(~self.layout.observed.any(axis=0)).astype(float)
        total = self.total + unanswered
        blocks = np.linalg.inv(np.concatenate([total[None], self.diagonal + prior]))
        corner = np.linalg.inv(self._corner + COEF_PRECISION * np.eye(len(self._corner)))
        n_objects = self.layout.n_objects

        def precondition(residual: np.ndarray) -> np.ndarray:
            of_coef = (corner @ residual[len(blocks) :].ravel()).reshape(-1, len(prior))
            return np.concatenate([matvec(blocks, residual[: len(blocks)]), of_coef])

        def apply(unknowns: np.ndarray) -> np.ndarray:
            image = self.multiply(self.locate(unknowns))
            of_means = image[:n_objects].sum(axis=0, keepdims=True) + unknowns[:1] @ unanswered
            image[:n_objects] += self.deviations(unknowns) @ prior
            image[n_objects:] += COEF_PRECISION * unknowns[len(blocks) :]
            return np.concatenate([of_means, image])

        right = np.concatenate([right[:n_objects].sum(axis=0, keepdims=True), right])
        unknowns, residual = start, right - apply(start)
        direction = precondition(residual)
        size = np.vdot(residual, direction)
        rounding = 1e-26 * np.vdot(right, precondition(right))
        goal = _SQUARED_TOLERANCE + rounding + reduction * size
        for _ in range(_MOST_ITERATIONS):
            if size <= goal:
                break
            image = apply(direction)
            length = size / np.vdot(direction, image)
            unknowns, residual = unknowns + length * direction, residual - length * image
            scaled = precondition(residual)
            size, previous = np.vdot(residual, scaled), size
            direction = scaled + size / previous * direction
        return unknowns, bool(size <= goal)

    def coef_factors(self, prior: np.ndarray) -> np.ndarray:
        """Independent factors of the coefficients' errors, each with how all unknowns follow it.

        They are the coefficients' columns of the inverse of the equations, made orthonormal.
        """
        n_objects, n_items, size = self.layout.n_objects, len(prior), len(self._corner)
        start = np.zeros((1 + n_objects + size // n_items, n_items))
        scale = np.sqrt(np.abs(np.diagonal(self._corner)) + COEF_PRECISION)
        columns = np.empty((size, *start.shape))
        for column, unit in zip(columns, np.diag(scale), strict=True):
            right = np.vstack([start[:n_objects], unit.reshape(-1, n_items)])
            column[:] = self.solve(prior, right, start)[0]
        covariance = columns[:, 1 + n_objects :].reshape(size, size) * scale
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        return np.tensordot(vectors / np.sqrt(values), columns, (0, 0))


def prior_precision(precisions: Any, n_items: int) -> Any:
    """Λ: one precision for the object effect, common to all items, and one for the rest."""
    common = np.full((n_items, n_items), 1 / n_items)
    pair = precisions[..., None, None]
    return pair[..., 0, :, :] * common + pair[..., 1, :, :] * (np.eye(n_items) - common)


def block_rows(blocks: np.ndarray, starts: np.ndarray) -> Any:
    """The sparse matrix with each block in its own column, and a new row at each of `starts`."""
    shape = (len(starts) - 1) * blocks.shape[1], len(blocks) * blocks.shape[1]
    return scipy.sparse.bsr_array((blocks, np.arange(len(blocks)), starts), shape=shape)


def _sandwiched_sums(outer: np.ndarray, weights: Any, inner: np.ndarray) -> np.ndarray:
    """outer_a (Σ_b weights_ab inner_b) outer_a."""
    return outer @ (weights @ inner.reshape(len(inner), -1)).reshape(outer.shape) @ outer
