"""The linear model y = intercept + x . coef + noise, whose coefficients the graph identifies."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

__all__ = ["Params", "log_likelihood"]


class Params(NamedTuple):
    """Parameters of the linear model.

    Attributes
    ----------
    coef : array of shape (predictors,)
        The slopes.
    intercept : scalar
        The mean response where every predictor is zero.
    noise_variance : scalar
        The variance of the response about its mean.
    """

    coef: Float[ArrayLike, " predictors"]
    intercept: Float[ArrayLike, ""]
    noise_variance: Float[ArrayLike, ""]


def log_likelihood(
    params: Params, X: Float[ArrayLike, "rows predictors"], y: Float[ArrayLike, " rows"]
) -> Float[Array, " rows"]:
    """Return log N(y; intercept + x . coef, noise_variance) for every row.

    Parameters
    ----------
    params : Params
        For instance a fitted model's ``params_``.
    X : array of shape (rows, predictors)
        The predictors.
    y : array of shape (rows,)
        The response.

    Returns
    -------
    array of shape (rows,)
        A row with NaN in `X` or `y` has the value 0 and adds nothing to a gradient.
    """
    X, y = jnp.asarray(X), jnp.asarray(y)
    complete = ~(jnp.isnan(y) | jnp.isnan(X).any(axis=-1))
    mean = params.intercept + jnp.where(complete[..., None], X, 0) @ jnp.asarray(params.coef)
    residual = jnp.where(complete, y - mean, 0)
    return jnp.where(complete, norm.logpdf(residual, scale=jnp.sqrt(params.noise_variance)), 0)
