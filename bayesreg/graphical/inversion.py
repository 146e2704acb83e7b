"""Inverses of many small positive definite matrices."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from bayesreg.solvers import sweep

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

    return sweep.invert(matrices)[0]


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse
