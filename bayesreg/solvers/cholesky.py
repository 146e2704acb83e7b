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
    return _log_determinant(jnp.diag(_factor(matrix)))


def invert(matrix: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, ""]]:
    """Return the inverse and `log_determinant`."""
    if len(matrix) <= _HALVE_ABOVE:
        root, pivots = _inverse_root(matrix)
        return root @ root.T, _log_determinant(pivots)
    half = len(matrix) // 2
    top, top_pivots = _inverse_root(matrix[:half, :half])
    below = matrix[half:, :half] @ top
    bottom, bottom_pivots = _inverse_root(matrix[half:, half:] - below @ below.T)
    corner = -(top @ below.T) @ bottom
    side = corner @ bottom.T
    inverse = jnp.block([[top @ top.T + corner @ corner.T, side], [side.T, bottom @ bottom.T]])
    return inverse, _log_determinant(jnp.concatenate([top_pivots, bottom_pivots]))


def _inverse_root(matrix: Array) -> tuple[Array, Array]:
    """Return the upper triangular ``R`` with ``R R' = matrix^-1``, and the Cholesky pivots."""
    factor = _factor(matrix)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True).T
    # Without the barrier XLA folds this transpose into the products, which then run slower.
    return lax.optimization_barrier(root), jnp.diag(factor)


def _factor(matrix: Array) -> Array:
    # LAPACK stores by columns, so handing it the transpose of a symmetric matrix saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _log_determinant(pivots: Array) -> Array:
    value = 2 * jnp.log(pivots).sum()
    return jnp.where(jnp.isnan(value), -jnp.inf, value)
