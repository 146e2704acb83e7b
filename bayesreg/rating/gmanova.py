"""The two-sided ridge of Umezu et al. (2016) and its Cp, with no inverse over the objects.

The paper's B̂ = (XᵀX + λI)⁻¹ XᵀY Aᵀ(AAᵀ + μI)⁻¹ is computed here as the scores that it implies,

    Θ̂ = (Δ + λR)⁻¹ Δ Ȳ H,    H = Aᵀ(AAᵀ + μI)⁻¹A,

with Δ the objects' counts and Ȳ their mean ratings. θᵀRθ is the squared norm of θ's sum-to-zero
coefficients, and R is the identity plus a term of rank two. Numbers in brackets are the paper's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayesreg.rating.blocks import total_by
from bayesreg.solvers.sweep import invert

__all__ = ["Cells", "Residuals", "Statistics", "cp", "degrees_of_freedom", "residual_sum", "ridge"]


class Cells(NamedTuple):
    """How often each object was rated, and its mean ratings: the least-squares scores."""

    counts: Float[Array, "objects"]
    means: Float[Array, "objects items"]


class Residuals(NamedTuple):
    """Σ_i tr(R_iᵀ Ξ⁻¹ R_i Σ⁻¹) as a quadratic in the gap G between the cell means and the scores.

    It is `constant` + 2 tr(linearᵀ G) + tr(Gᵀ (diag(`diagonal`) - FᵀF) G Σ⁻¹), where F, a sparse
    matrix that is empty when ρ = 0, couples objects that one evaluator rated.
    """

    constant: Float[Array, ""]
    linear: Float[Array, "objects items"]
    diagonal: Float[Array, "objects"]
    coupling: Float[Array, "entries"]
    coupling_row: Int[Array, "entries"]
    coupling_column: Int[Array, "entries"]
    coupling_shape: Float[Array, "factors 0"]


class Statistics(NamedTuple):
    """What Cp needs of the data. `whitener` is any W with W Wᵀ = Σ⁻¹."""

    cells: Cells
    residuals: Residuals
    whitener: Float[Array, "items items"]


def ridge(penalty: Float[Array, "2"], cells: Cells) -> Float[Array, "objects items"]:
    """The scores of estimator (3) at `penalty` = (λ, μ)."""
    on_objects, on_items = penalty
    n_objects, n_items = cells.means.shape
    basis = jnp.stack([jnp.full(n_objects, 1 / n_objects), jnp.arange(n_objects) == n_objects - 1])
    middle = on_objects * jnp.array([[-n_objects, 1.0], [1.0, -1.0]])
    diagonal = cells.counts + on_objects
    plain = (cells.counts / diagonal)[:, None] * cells.means
    (a, b), (c, d) = jnp.eye(2) + middle @ (basis / diagonal) @ basis.T
    inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    scores = plain - (basis / diagonal).T @ inverse @ (middle @ basis @ plain)

    contrasts = jnp.eye(n_items)[:-1] - jnp.eye(n_items)[-1]
    coding = jnp.concatenate([jnp.ones((1, n_items)), contrasts])
    gram = coding.T @ coding
    return scores @ (invert(gram + on_items * jnp.eye(n_items))[0] @ gram)


def degrees_of_freedom(penalty: Float[Array, "2"], cells: Cells) -> Float[Array, ""]:
    """tr(G_λ XᵀX) tr(H_μ), by (12) to (14)."""
    on_objects, on_items = penalty
    n_objects, n_items = cells.means.shape
    kept = cells.counts[:-1] / (cells.counts[:-1] + on_objects)
    last = n_objects * cells.counts[-1]
    objects = kept.sum() + (kept - kept**2).sum() / (1 + kept.sum()) + last / (on_objects + last)
    items = (n_items**2 + (3 * n_items - 2) * on_items) / ((1 + on_items) * (n_items + on_items))
    return objects * items


def residual_sum(
    gap: Float[Array, "objects items"], residuals: Residuals, whitener: Float[Array, "items items"]
) -> Float[Array, ""]:
    """The standardised residual sum of squares of the scores `gap` below the cell means."""
    white = gap @ whitener
    terms = residuals.coupling[:, None] * white[residuals.coupling_column]
    coupled = total_by(terms, residuals.coupling_row, len(residuals.coupling_shape))
    quadratic = (residuals.diagonal[:, None] * white**2).sum() - (coupled**2).sum()
    return residuals.constant + 2 * jnp.vdot(residuals.linear, gap) + quadratic


def cp(penalty: Float[Array, "2"], statistics: Statistics) -> Float[Array, ""]:
    """Cp (15) at `penalty` = (λ, μ). `jax.grad`, `jax.jit` and `jax.vmap` apply."""
    cells, residuals, whitener = statistics
    penalty = jnp.asarray(penalty)
    fit = residual_sum(cells.means - ridge(penalty, cells), residuals, whitener)
    return fit - cells.counts.sum() * len(whitener) + 2 * degrees_of_freedom(penalty, cells)
