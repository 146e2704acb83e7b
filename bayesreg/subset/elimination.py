"""Gaussian elimination on bordered Gram matrices, with the batch on the last axes.

Eliminating a subset's columns leaves its residual sum of squares in the response's corner. The same
row operations, applied on both sides of a held-out Gram matrix, leave the held-out error there.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayesreg.subset.arithmetic import log
from bayesreg.subset.problem import RANK_TOLERANCE

__all__ = ["Block", "Fit", "System", "eliminate", "eliminate_many", "finish", "gather", "system"]

_UNROLL = 8


class System(NamedTuple):
    """A least-squares problem over all columns."""

    matrix: Float[Array, "border border"]
    test: Float[Array, "border border"] | None
    ridge: Any  # added to the diagonal of the predictors
    floor: Float[Array, " border"]  # a pivot at or below this marks a redundant column


class Block(NamedTuple):
    """What is left of some subsets' matrices; the first column is the next to go."""

    matrix: Float[Array, "left left ..."]
    test: Float[Array, "left left ..."] | None
    floor: Float[Array, "left ..."]
    log_det: Float[Array, "..."]
    full_rank: Bool[Array, "..."]


class Fit(NamedTuple):
    """The result of least squares on each of some subsets."""

    residual: Float[Array, "..."]  # on the held-out rows if the system has any
    log_det: Float[Array, "..."]
    full_rank: Bool[Array, "..."]


def system(matrix: Array, test: Array | None = None, ridge: Any = None) -> System:
    """Describe plain least squares, or ridge regression, in which no column is redundant."""
    if ridge is None:
        return System(matrix, test, 0.0, RANK_TOLERANCE * jnp.diagonal(matrix))
    return System(matrix, test, ridge, jnp.full(len(matrix), 0.5 * ridge))


def gather(source: System, columns: Int[Array, "width ..."]) -> Block:
    """Cut out the rows of ``columns`` and of the response; padding becomes an identity block."""
    border, batch = len(source.matrix), columns.shape[1:]
    index = jnp.concatenate([columns, jnp.full((1, *batch), border - 2, columns.dtype)])
    padding = index == border - 1
    diagonal = jnp.where(padding, 1.0, jnp.where(index == border - 2, 0.0, source.ridge))
    eye = jnp.eye(len(index), dtype=bool).reshape(len(index), len(index), *(1,) * len(batch))
    flat = index[:, None] * border + index[None]

    def cut(matrix: Array) -> Array:
        return jnp.ravel(matrix).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return Block(
        matrix=cut(source.matrix) + jnp.where(eye, diagonal, 0),
        test=None if source.test is None else cut(source.test),
        floor=jnp.where(padding, 0, source.floor[index]),
        log_det=jnp.zeros(batch, source.matrix.dtype),
        full_rank=jnp.ones(batch, bool),
    )


def eliminate(block: Block) -> Block:
    """Regress every other column on the first, and drop it."""
    pivot, row = block.matrix[0, 0], block.matrix[0, 1:]
    usable = pivot > block.floor[0]
    pivot = jnp.where(usable, pivot, 1)
    slope = row * jnp.where(usable, 1 / pivot, 0)
    test = block.test
    if test is not None:
        half = test[0, 1:] - 0.5 * test[0, 0] * slope
        test = test[1:, 1:] - slope[:, None] * half[None] - half[:, None] * slope[None]
    return Block(
        matrix=block.matrix[1:, 1:] - slope[:, None] * row[None],
        test=test,
        floor=block.floor[1:],
        log_det=block.log_det + log(pivot),
        full_rank=block.full_rank & usable,
    )


def _resize(block: Block, left: int) -> Block:
    """Cut a block, or pad it with zeros, to ``left`` rows."""

    def resize(array: Array, axes: int) -> Array:
        edges = [(0, left - len(array), 0)] * axes + [(0, 0, 0)] * (array.ndim - axes)
        return jax.lax.pad(array, jnp.zeros((), array.dtype), edges)

    return block._replace(
        matrix=resize(block.matrix, 2),
        test=None if block.test is None else resize(block.test, 2),
        floor=resize(block.floor, 1),
    )


def eliminate_many(block: Block, count: int) -> Block:
    """Eliminate the first ``count`` columns: unrolled when few, so that the matrices shrink."""
    left = len(block.matrix)
    if count <= _UNROLL:
        for _ in range(count):
            block = eliminate(block)
        return block
    block = jax.lax.fori_loop(0, count, lambda _, b: _resize(eliminate(b), left), block)
    return _resize(block, left - count)


def finish(block: Block) -> Fit:
    """Read the fit from a block in which only the response is left."""
    corner = block.matrix if block.test is None else block.test
    return Fit(jnp.maximum(corner[0, 0], 0), block.log_det, block.full_rank)
