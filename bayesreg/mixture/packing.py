"""Rows in the blocks that the E-step reads: by their number of gaps, and in chunks."""

import itertools
from typing import Any

import numpy as np

from bayesreg.core import padded_size
from bayesreg.mixture.em import Block
from bayesreg.mixture.likelihood import as_rows

__all__ = ["count_gaps", "pack", "row_cost"]

_CHUNK_NUMBERS = 2**18
# A further width is compiled only if it saves about this many nanoseconds of an E-step.
_WORTH_A_BLOCK = 1e7


def count_gaps(cells: np.ndarray) -> np.ndarray:
    """The number of gaps in each row."""
    return np.isnan(cells).sum(axis=1)


def row_cost(width: np.ndarray | int, n_columns: int) -> np.ndarray:
    """Rough nanoseconds that one component's E-step spends on a row with up to `width` gaps."""
    complete = 4 + (n_columns + 1) ** 2 / 16
    return np.where(width, 8 * complete + width * (2 * n_columns + 10 * width + width**2), complete)


def pack(
    cells: np.ndarray,
    random: np.ndarray,
    batch: int,
    weight: np.ndarray | None = None,
    copies: np.ndarray | float = 1.0,
    background: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> tuple[Block, ...]:
    """Blocks of the rows of (x, y), chunked for `batch` components at once.

    `random` are the columns that may have gaps, and `copies` how often each row occurs.
    """
    counts, size = count_gaps(cells), cells.shape[1] + 1
    weight = np.ones(len(cells)) if weight is None else weight
    answered = ~np.isnan(cells[:, -1])
    tallies = np.array([answered, answered / copies])
    blocks = []
    for low, width in itertools.pairwise([-1, *_widths(counts, cells.shape[1], batch)]):
        rows = np.flatnonzero((counts > low) & (counts <= width))
        if not len(rows):
            continue
        numbers = size**2 / 2 + batch * (2 + (width > 0) * size + width**2)
        length = min(2 ** int(np.log2(max(_CHUNK_NUMBERS / numbers, 16))), 2048)
        length = min(length, padded_size(len(rows), smallest=64))
        chunks = -(-len(rows) // length)
        arrays = [*as_rows(cells[rows], random, width), weight[rows], tallies[:, rows]]
        arrays += [None if values is None else values[rows] for values in (background, groups)]
        blocks.append(Block(*(_chunked(array, chunks, length) for array in arrays)))
    return tuple(blocks)


def _widths(counts: np.ndarray, n_columns: int, batch: int) -> list[int]:
    """The widths of the blocks: 0, the most gaps in a row, and those between that pay their way."""
    rows = np.bincount(counts)
    cost = batch * row_cost(np.arange(len(rows)), n_columns)

    def total(widths: list[int]) -> float:
        return rows @ cost[np.array(widths)[np.searchsorted(widths, np.arange(len(rows)))]]

    widths = sorted({0, len(rows) - 1})
    while len(widths) < 5:
        best = min((sorted({*widths, width}) for width in range(len(rows))), key=total)
        if total(widths) - total(best) < max(_WORTH_A_BLOCK, total(widths) / 6):
            break
        widths = best
    return widths


def _chunked(array: np.ndarray | None, chunks: int, length: int) -> Any:
    if array is None:
        return None
    padded = np.zeros((*array.shape[:-1], chunks * length), array.dtype)
    padded[..., : array.shape[-1]] = array
    return np.ascontiguousarray(
        np.moveaxis(padded.reshape(*array.shape[:-1], chunks, length), -2, 0)
    )
