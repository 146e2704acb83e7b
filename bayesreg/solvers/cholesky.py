"""Log-determinants and inverses of positive definite matrices."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

__all__ = ["invert", "log_determinant"]

# Above this size, halving moves most of the work into matrix products and skips the zero
# blocks of the triangular factor.
_HALVE_ABOVE = 96


def log_determinant(matrix: Float[Array, "p p"]) -> Float[Array, ""]:
    """Return the log-determinant, or minus infinity if the matrix is not positive definite."""
    return _log_determinant(jnp.diag(lax.linalg.cholesky(matrix, symmetrize_input=False)))


def invert(matrix: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """Return the inverse and `log_determinant`."""
    if len(matrix) <= _HALVE_ABOVE:
        root, pivots = _inverse_factor(matrix)
        return root.T @ root, _log_determinant(pivots)
    half = len(matrix) // 2
    top, top_pivots = _inverse_factor(matrix[:half, :half])
    below = matrix[half:, :half] @ top.T
    bottom, bottom_pivots = _inverse_factor(matrix[half:, half:] - below @ below.T)
    corner = -bottom @ (below @ top)
    side = bottom.T @ corner
    inverse = jnp.block([[top.T @ top + corner.T @ corner, side.T], [side, bottom.T @ bottom]])
    return inverse, _log_determinant(jnp.concatenate([top_pivots, bottom_pivots]))


def _inverse_factor(matrix: Array) -> tuple[Array, Array]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True), jnp.diag(factor)


def _log_determinant(pivots: Array) -> Array:
    value = 2 * jnp.log(pivots).sum()
    return jnp.where(jnp.isnan(value), -jnp.inf, value)
