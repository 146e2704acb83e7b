"""Invert a stack of small matrices elementwise, which is far faster than one LAPACK call each."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

__all__ = ["invert"]


def invert(matrix: Float[Array, "... k k"]) -> tuple[Float[Array, "... k k"], Float[Array, "..."]]:
    """The inverses and log determinants of positive definite matrices, by the sweep operator."""
    width = matrix.shape[-1]
    positions = jnp.arange(width)

    def sweep(swept: Array, k: Array) -> tuple[Array, Array]:
        here, pivot = (positions == k)[:, None], swept[k, k]
        row = jnp.where(here, -1, swept[k])
        return jnp.where(here[:, None] | here, 0, swept) - row[:, None] * (row / pivot), pivot

    # With the stack as the last axis, every operation is a long vector one.
    stack = jnp.moveaxis(matrix.reshape(-1, width, width), 0, -1)
    swept, pivots = jax.lax.scan(sweep, stack, positions)
    inverse = -jnp.moveaxis(swept, -1, 0).reshape(matrix.shape)
    return inverse, jnp.log(pivots).sum(axis=0).reshape(matrix.shape[:-2])
