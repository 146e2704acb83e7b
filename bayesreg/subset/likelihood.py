"""The linear model with Gaussian noise that every subset is an instance of."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

__all__ = ["Params", "log_likelihood"]


class Params(NamedTuple):
    """Parameters of ``y ~ N(intercept + X coef, noise_sd**2)``.

    Attributes
    ----------
    coef : array of shape (columns,)
        One coefficient for each column after dummy coding; zero outside the subset.
    intercept : scalar
        The constant term.
    noise_sd : scalar or array of shape (rows,)
        The standard deviation of the noise.
    """

    coef: Float[ArrayLike, " columns"]
    intercept: Float[ArrayLike, ""]
    noise_sd: Float[ArrayLike, "..."]


def log_likelihood(
    params: Params, X: Float[ArrayLike, "rows columns"], y: Float[ArrayLike, " rows"]
) -> Float[Array, " rows"]:
    """Log density of each row's response.

    Parameters
    ----------
    params : Params
        The parameters, for instance a fitted estimator's ``params_``.
    X : array of shape (rows, columns)
        Numeric predictors.
    y : array of shape (rows,)
        The response.

    Returns
    -------
    array of shape (rows,)
        Zero, with zero gradient, for a row that holds a NaN.
    """
    X, y = jnp.asarray(X), jnp.asarray(y)
    complete = ~(jnp.isnan(y) | jnp.isnan(X).any(axis=-1))
    mean = params.intercept + jnp.where(complete[:, None], X, 0) @ jnp.asarray(params.coef)
    noise_sd = jnp.where(complete, params.noise_sd, 1)
    z = (jnp.where(complete, y, 0) - mean) / noise_sd
    return jnp.where(complete, -0.5 * (z**2 + jnp.log(2 * jnp.pi)) - jnp.log(noise_sd), 0)
