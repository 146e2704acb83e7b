"""Ratings as arrays of positions, grouped by their patterns of observed items."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

__all__ = ["Layout", "Ratings", "count_pairs", "distinct_pairs", "layout_of", "sum_by"]


class Ratings(NamedTuple):
    """One row a rating."""

    evaluator: np.ndarray
    object: np.ndarray
    values: np.ndarray  # (rows, items), NaN where missing
    n_evaluators: int
    n_objects: int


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
    return Layout._make([*positions, observed[first], ratings.n_evaluators, ratings.n_objects])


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


def count_pairs(first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> Any:
    """The sparse matrix of how often each pair occurs."""
    return scipy.sparse.csr_array((np.ones(len(first)), (first, second)), shape=shape)


def sum_by(values: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """The sum of `values` along its first axis, within each group."""
    steps = np.arange(len(group) + 1, dtype=group.dtype)
    members = scipy.sparse.csc_array((np.ones(len(group)), group, steps), (n_groups, len(group)))
    return (members @ values.reshape(len(group), -1)).reshape(n_groups, *values.shape[1:])
