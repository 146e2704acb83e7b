"""The observed information: the Hessian of the objective, by automatic differentiation.

By Fisher's identity the gradient is that of the expected complete-data objective, which needs only
the E-step's moments. One forward derivative of it gives the Hessian, in memory that does not grow
with the rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from bayesreg.mixture.em import Block, Problem, expect, log_prior
from bayesreg.mixture.likelihood import Params, quadratic_form

__all__ = ["Shift", "hessian_products", "no_shift"]


class Shift(NamedTuple):
    """Free coordinates around a solution. In precisions the objective is concave, floor or not."""

    log_odds: Any  # (components − 1,), against the first
    regression: Any  # (components, 1 + predictors)
    noise_precision: Any  # (components,), relative
    predictor_mean: Any  # (distributions, modelled)
    predictor_precision: Any  # (distributions, pairs), whitened


def no_shift(params: Params, n_distributions: int) -> Shift:
    """The origin. The predictors have one distribution, one a component, or none that matters."""
    size, p = params.predictor_mean.shape
    shapes = [size - 1, (size, 1 + params.coef.shape[1]), size]
    shapes += [(n_distributions, p), (n_distributions, p * (p + 1) // 2)]
    return Shift(*map(np.zeros, shapes))


def _shifted(params: Params, root: Array, shift: Shift) -> Params:
    weights = params.weights * jnp.exp(jnp.append(0, shift.log_odds))
    params = params._replace(
        weights=weights / weights.sum(),
        intercept=params.intercept + shift.regression[:, 0],
        coef=params.coef + shift.regression[:, 1:],
        noise_variance=params.noise_variance / (1 + shift.noise_precision),
    )
    if not shift.predictor_mean.size:
        return params
    p = root.shape[1]
    position, upper = np.zeros((p, p), int), np.triu_indices(p)
    position[upper] = position.T[upper] = np.arange(len(upper[0]))
    change = shift.predictor_precision[:, position]
    # (I + E)⁻¹ to the second order, which is all that a Hessian sees.
    inverse = jnp.eye(p) - change + change @ change
    return params._replace(
        predictor_mean=params.predictor_mean + (root @ shift.predictor_mean[..., None])[..., 0],
        predictor_covariance=root @ inverse @ root.mT,
    )


def hessian_products(
    directions: Float[Array, "batch free"],
    origin: Shift,
    params: Params,
    root: Float[Array, "components modelled modelled"],
    problem: Problem,
    blocks: tuple[Block, ...],
) -> Float[Array, "batch free"]:
    """The Hessian at `params` times each direction. `root` is the predictors' Cholesky factor."""
    zero, unravel = ravel_pytree(origin)

    def expected_objective(point: Array, moments: Array) -> Array:
        moved = _shifted(params, root, unravel(point))
        quadratic = quadratic_form(moved)
        data = quadratic.constant @ moments[:, 0, 0] - (quadratic.matrix * moments).sum() / 2
        return data + log_prior(moved, quadratic, problem)

    def gradient(point: Array) -> Array:
        quadratic = quadratic_form(_shifted(params, root, unravel(point)))
        return jax.grad(expected_objective)(point, expect(quadratic, blocks).moments)

    return jax.vmap(lambda direction: jax.jvp(gradient, (zero,), (direction,))[1])(directions)
