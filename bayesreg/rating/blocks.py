"""Algebra on stacks of small matrices, one for each row, evaluator or pattern of items.

Each operation is elementwise across the stack, which is many times faster than one LAPACK call a
matrix when the matrices are as small as a questionnaire's items are few. It also avoids batched
LAPACK calls, two of which at once can deadlock XLA's thread pool.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

__all__ = ["cholesky", "invert", "matvec", "total_by"]


def matvec(matrix: Float[Array, "... k k"], vector: Float[Array, "... k"]) -> Float[Array, "... k"]:
    """A v for each matrix and vector."""
    return sum(matrix[..., k] * vector[..., k, None] for k in range(vector.shape[-1]))  # type: ignore[return-value]


def invert(matrix: Float[Array, "... k k"]) -> tuple[Float[Array, "... k k"], Float[Array, "..."]]:
    """The inverses and log determinants of positive definite matrices, by the sweep operator."""
    positions = jnp.arange(matrix.shape[-1])

    def sweep(current: Array, k: Array) -> tuple[Array, Array]:
        here = positions == k
        column = jax.lax.dynamic_index_in_dim(current, k, -1, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(column, k, -1, keepdims=False)
        column = jnp.where(here, -1, column)
        update = column[..., :, None] * column[..., None, :] / pivot[..., None, None]
        return jnp.where(here[:, None] | here, 0, current) - update, jnp.log(pivot)

    swept, log_pivots = jax.lax.scan(sweep, matrix, positions)
    return -swept, log_pivots.sum(axis=0)


def cholesky(matrix: Float[Array, "... k k"]) -> Float[Array, "... k k"]:
    """The lower Cholesky factors of positive definite matrices."""
    positions = jnp.arange(matrix.shape[-1])

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        column = jax.lax.dynamic_index_in_dim(rest, k, -1, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(column, k, -1)
        column = jnp.where(positions >= k, column * jax.lax.rsqrt(pivot), 0)
        return rest - column[..., :, None] * column[..., None, :], column

    return jnp.moveaxis(jax.lax.scan(eliminate, matrix, positions)[1], 0, -1)


def total_by(values: Float[Array, "n ..."], group: Array, n_groups: int) -> Float[Array, "g ..."]:
    """The sum of `values` within each group."""
    return jax.ops.segment_sum(values, group, n_groups, mode="promise_in_bounds")
