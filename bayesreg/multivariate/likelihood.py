"""The model: ``y = intercept + coef @ x + error``, with Gaussian errors and any responses missing.

A row contributes the density of its observed responses ``o`` alone:

    log p(y_o | x) = -(r_o' inv(S_oo) r_o + log|S_oo| + |o| log(2 pi)) / 2,

where ``r`` is the residual and ``S`` the inverse of the precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bayesreg.multivariate import blocks

__all__ = [
    "Params",
    "log_likelihood",
    "residual_log_likelihood",
    "row_log_densities",
    "total_log_likelihood",
]


class Params(NamedTuple):
    """The parameters of a multivariate regression.

    Attributes
    ----------
    intercept : array of shape (responses,)
    coef : array of shape (responses, predictors)
        ``B`` of Teramoto and Hirose (2021), transposed.
    precision : array of shape (responses, responses)
        ``K``, the inverse of the errors' covariance.
    """

    intercept: Float[ArrayLike, " responses"]
    coef: Float[ArrayLike, "responses predictors"]
    precision: Float[ArrayLike, "responses responses"]


def row_log_densities(
    pattern: blocks.Pattern,
    factored: blocks.Blocks,
    residuals: Float[Array, "responses rows"],
) -> tuple[Float[Array, " rows"], Float[Array, "responses rows"]]:
    """Return each row's log density, and its score ``inv(S_oo) r_o`` padded with zeros."""
    scores = blocks.multiply(pattern, factored, residuals)
    terms = residuals * scores + pattern.observed * jnp.log(2 * jnp.pi).astype(scores.dtype)
    return -(terms.sum(axis=0) + factored.log_det) / 2, scores


def residual_log_likelihood(
    residuals: Float[ArrayLike, "rows responses"],
    precision: Float[ArrayLike, "responses responses"],
) -> Float[Array, " rows"]:
    """Return each row's log-likelihood from its residuals, whatever model gave the mean.

    Parameters
    ----------
    residuals : array of shape (rows, responses)
        ``Y - mean``, NaN where a response is missing. The gradient there is zero.
    precision : array of shape (responses, responses)
        The inverse of the errors' covariance: symmetric and positive definite.

    Returns
    -------
    array of shape (rows,)
        The log density of each row's observed responses; 0 for a row with none.
    """
    residuals, precision = jnp.asarray(residuals), jnp.asarray(precision)
    if residuals.ndim != 2 or precision.shape != (residuals.shape[1],) * 2:
        raise ValueError(
            "The responses must have shape (rows, responses) and the precision (responses, "
            f"responses); got {residuals.shape} and {precision.shape}."
        )
    dtype = jnp.result_type(residuals, precision, float)
    precision = (precision + precision.T).astype(dtype) / 2
    pattern = blocks.find_pattern(~jnp.isnan(residuals.T))
    covariance, log_det = blocks.invert(precision)
    factored = blocks.factor(pattern, covariance, precision, -log_det)
    residuals = jnp.where(pattern.observed, residuals.T, 0).astype(dtype)
    return row_log_densities(pattern, factored, residuals)[0]


def log_likelihood(
    params: Params,
    X: Float[ArrayLike, "rows predictors"],
    y: Float[ArrayLike, "rows responses"],
) -> Float[Array, " rows"]:
    """Return the log-likelihood of each row's observed responses.

    It works under ``jit``, ``vmap`` and ``grad``, with finite gradients where the data hold NaN.

    Parameters
    ----------
    params : Params
        For instance a fitted estimator's ``params_``.
    X : array of shape (rows, predictors)
        Numeric predictors. They may be NaN only in rows that have no response.
    y : array of shape (rows, responses), or (rows,) for one response
        NaN where missing. Pass the logarithm of a response that was fitted on the log scale.

    Returns
    -------
    array of shape (rows,)
        0 for a row with no response.
    """
    X, y = jnp.asarray(X), jnp.asarray(y)
    y = y[:, None] if y.ndim == 1 else y
    coef = jnp.asarray(params.coef)
    if X.ndim != 2 or X.shape[1] != coef.shape[1] or y.shape != (len(X), len(coef)):
        raise ValueError(
            f"These parameters need X of shape (rows, {coef.shape[1]}) and y of shape "
            f"(rows, {len(coef)}); got {X.shape} and {y.shape}."
        )
    missing = jnp.isnan(y)
    mean = params.intercept + jnp.where(missing.all(axis=1, keepdims=True), 0, X) @ coef.T
    # An unknown mean must spoil its row, not pass for a missing response.
    spoiled = jnp.where(jnp.isnan(mean).any(axis=1), jnp.nan, 0)
    return residual_log_likelihood(y - mean, params.precision) + spoiled


@jax.custom_vjp
def total_log_likelihood(
    residuals: Float[Array, "responses rows"],
    covariance: Float[Array, "responses responses"],
    pattern: blocks.Pattern,
) -> Float[Array, ""]:
    """Return the sum of `residual_log_likelihood`, whose gradient reuses the factorisation."""
    return _total_forward(residuals, covariance, pattern)[0]


def _total_forward(
    residuals: Array, covariance: Array, pattern: blocks.Pattern
) -> tuple[Array, tuple[Array, Array]]:
    precision, log_det = blocks.invert(covariance)
    factored = blocks.factor(pattern, covariance, precision, log_det)
    values, scores = row_log_densities(pattern, factored, jnp.where(pattern.observed, residuals, 0))
    information = blocks.total(pattern, factored, jnp.ones_like(values))
    return values.sum(), (-scores, (scores @ scores.T - information) / 2)


def _total_backward(gradients: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array, None]:
    return cotangent * gradients[0], cotangent * gradients[1], None


total_log_likelihood.defvjp(_total_forward, _total_backward)
