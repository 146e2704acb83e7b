"""What one edge changes, computed from a small block of the correlation matrix.

An edge (a, b) whose ends have the common neighbours S matters only through the regressions of a
and b on S. A block holds S, padded with the identity, then a and b. Columns and the response have
unit length, so the Gram matrix is the correlation matrix.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from bayesreg.graphical.least_squares import SINGULAR

__all__ = ["best_bridge", "coef_updates", "log_det_updates", "marginal_log_det_updates"]

# Stricter than the test of a finished clique, so that a search does not end on the borderline.
_FLOOR = 100 * SINGULAR


def _regress_ends(
    block: Float[Array, "width width"],
) -> tuple[Float[Array, "width 2"], Float[Array, "2 2"], Array]:
    """Return the contrasts that give the residuals of a and b on S, and the residuals' Gram matrix.

    The last value says whether S, a and b together are nonsingular.
    """
    slopes = cho_solve((jnp.linalg.cholesky(block[:-2, :-2]), True), block[:-2, -2:])
    contrasts = jnp.vstack([-slopes, jnp.eye(2, dtype=block.dtype)])
    schur = block[-2:] @ contrasts
    determinant = schur[0, 0] * schur[1, 1] - schur[0, 1] ** 2
    regular = (determinant > _FLOOR * jnp.diag(schur).max()) & (jnp.diag(schur).min() > _FLOOR)
    return contrasts, schur, regular


@jax.jit
@jax.vmap
def log_det_updates(block: Float[Array, "width width"]) -> Float[Array, ""]:
    """Return log(1 - r^2) for the partial correlation r of a and b given S, or NaN if singular.

    Adding the edge changes the Gaussian deviance of X by n times this.
    """
    _, schur, regular = _regress_ends(block)
    return jnp.where(regular, jnp.log1p(-(schur[0, 1] ** 2) / (schur[0, 0] * schur[1, 1])), jnp.nan)


@jax.jit
def marginal_log_det_updates(gram: Float[Array, "nodes nodes"]) -> Float[Array, "nodes nodes"]:
    """Return `log_det_updates` for all pairs with no common neighbour, infinite if singular."""
    return jnp.where(1 - gram**2 > _FLOOR, jnp.log1p(-(gram**2)), jnp.inf)


@jax.jit
@jax.vmap
def coef_updates(
    block: Float[Array, "width width"], moments: Float[Array, " width"]
) -> tuple[Float[Array, " width"], Float[Array, ""]]:
    """Return the edge's change to the coefficients of S, a and b, given X'y on those columns.

    The fitted values change by (P_Sab + P_S - P_Sa - P_Sb) y. The second value is the squared
    length of that change, or NaN if the clique is singular.
    """
    contrasts, schur, regular = _regress_ends(block)
    variance, covariance = jnp.diag(schur), schur[0, 1]
    alone = moments @ contrasts / variance
    # The slopes of y on both residuals, less its slopes on each alone.
    shift = covariance * (covariance * alone - (variance * alone)[::-1])
    shift /= variance.prod() - covariance**2
    return contrasts @ shift, jnp.where(regular, shift @ schur @ shift, jnp.nan)


@jax.jit
def best_bridge(
    gram: Float[Array, "nodes nodes"],
    moments: Float[Array, " nodes"],
    gradient: Float[Array, " nodes"],
    component: Int[Array, " nodes"],
) -> Float[Array, " 3"]:
    """Find the edge between two components that lowers SSE most: its ends and the change.

    This is `coef_updates` with S empty. Nearly every pair starts out so, and the formula is cheaper
    than a cache. `gradient` is X' times the residual.
    """

    def changes(r: Array, a: Array) -> Array:
        factor = r / (1 - r**2)
        first = factor * (r * moments[a] - moments)
        second = factor * (r * moments - moments[a])
        change = first * (first + 2 * r * second - 2 * gradient[a]) + second * (
            second - 2 * gradient
        )
        return jnp.where((component[a] != component) & (1 - r**2 > _FLOOR), change, jnp.inf)

    a = jnp.argmin(jax.vmap(changes)(gram, jnp.arange(len(gram))).min(axis=1))
    row = changes(gram[a], a)
    return jnp.stack([a, jnp.argmin(row), row.min()])
