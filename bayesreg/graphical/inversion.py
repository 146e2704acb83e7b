"""Inverses of many small positive definite matrices."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

__all__ = ["invert"]

_WIDEST_SWEEP = 16


@jax.custom_jvp
def invert(matrices: Float[Array, "batch width width"]) -> Float[Array, "batch width width"]:
    """Invert each matrix. A singular one gives huge or non-finite values.

    LAPACK is never called on a batch. Its batched calls hold one of XLA's threads while they wait
    for the others, so that as many at once as there are cores wait for ever.
    """
    width = matrices.shape[-1]
    if width > _WIDEST_SWEEP:
        identity = jnp.eye(width, dtype=matrices.dtype)
        return jax.lax.map(lambda m: cho_solve((jnp.linalg.cholesky(m), True), identity), matrices)

    def sweep(k: Array, swept: Array) -> Array:
        """Apply the symmetric sweep operator, with the batch as the last axis."""
        here = (jnp.arange(width) == k)[:, None]
        row = jnp.where(here, -1, swept[k])
        return jnp.where(here[:, None] | here, 0, swept) - row[:, None] * (row / swept[k, k])

    return -jnp.moveaxis(jax.lax.fori_loop(0, width, sweep, jnp.moveaxis(matrices, 0, -1)), -1, 0)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
