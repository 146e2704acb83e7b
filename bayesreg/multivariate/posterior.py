"""From a table and a point estimate to the target that the samplers take."""

from itertools import combinations
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from bayesreg.core import Table, require_memory
from bayesreg.inference import Target
from bayesreg.multivariate import em, likelihood, model
from bayesreg.multivariate.likelihood import Params
from bayesreg.multivariate.prior import Prior, check_prior
from bayesreg.multivariate.summary import correlation
from bayesreg.multivariate.units import Units, to_log

if TYPE_CHECKING:
    from bayesreg.multivariate.estimator import SparseMultivariateRegression

__all__ = ["make_target", "target_from_arrays"]

_find_pattern = jax.jit(likelihood.find_pattern, static_argnums=1)


def make_target(
    estimator: "SparseMultivariateRegression", table: Table, prior: Prior | None
) -> Target:
    """Return the posterior of a fitted estimator's model given ``table``."""
    names, logged = estimator.responses_.names, estimator.log_responses_
    Y = to_log(table.y, logged, names, table.index)
    coords = {
        "row": table.index,
        "response": list(names),
        "other_response": list(names),
        "predictor": list(estimator.design_.columns),
        "response_pair": [f"{first} ~ {second}" for first, second in combinations(names, 2)],
    }
    found = target_from_arrays(
        table.X, Y, logged, estimator._units_, estimator.params_, check_prior(prior)
    )
    return found._replace(coords=coords, observed=table.y)


def target_from_arrays(
    X: np.ndarray, Y: np.ndarray, logged: np.ndarray, units: Units, start: Params, prior: Prior
) -> Target:
    """Return the posterior of ``Y``, whose ``logged`` columns are logarithms of the responses."""
    (n, p), q = X.shape, Y.shape[1]
    width = em.block_width(Y)
    require_memory(
        8 * (6 * q * p * p + n * (8 * width**2 + 4 * p + 20 * q)),
        f"the Bayesian model of {q:,} responses and {p:,} predictors",
        "keep only the predictors that the point estimate selects",
    )
    observed = ~np.isnan(Y)
    log_jacobian = -np.nansum(Y[:, logged], axis=1) - observed @ np.log(units.y.scale)
    X, Y = units.x.apply(X), np.where(observed, units.y.apply(Y), 0)
    pattern = jax.device_get(_find_pattern(observed.T, width))
    scalings: Any = units.x.center, units.x.scale, units.y.center, units.y.scale, log_jacobian
    data = model.ModelData(X.T, Y.T, pattern, *scalings)  # type: ignore[arg-type]
    start = units.to_standard(start)
    covariance = np.linalg.inv(start.precision)
    guess = _guess(X, Y, observed, covariance)
    latent = _latent(guess, prior, start.intercept, start.coef, np.sqrt(np.diag(covariance)))
    dims: dict[str, tuple[str, ...]] = {
        "coef": ("response", "predictor"),
        "intercept": ("response",),
        "noise_sd": ("response",),
        "covariance": ("response", "other_response"),
    }
    if q > 1:
        dims |= {"correlation": ("response_pair",), "partial_correlation": ("response_pair",)}
    return Target(
        model=Partial(model.model, data, guess, prior),
        start=jax.device_get(latent),
        dims=dims,
        observed_dims=("row", "response"),
        log_likelihood=Partial(model.pointwise_log_likelihood, data),
        predictive=Partial(model.predictive, data, logged),
        target_accept=0.85,
        standardised=True,
        rough=True,
    )


def _links(covariance: np.ndarray) -> np.ndarray:
    """Find the links that give a covariance's correlations, by matching the logarithms of both."""

    def apply(function: Any, matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * function(values)) @ vectors.T

    def logarithm(matrix: np.ndarray) -> np.ndarray:
        return apply(lambda values: np.log(np.maximum(values, 1e-12)), correlation(matrix))

    wanted, links = logarithm(covariance), np.zeros_like(covariance)
    for _ in range(30):
        links += (wanted - logarithm(apply(lambda values: np.exp(2 * values) + 1, links))) / 2
        np.fill_diagonal(links, 0)
    return links[np.triu_indices(len(links), k=1)]


def _guess(X: np.ndarray, Y: np.ndarray, observed: np.ndarray, covariance: np.ndarray) -> Any:
    cells = observed.astype(float)
    counts = cells.sum(axis=0)
    x_mean = cells.T @ X / np.maximum(counts, 1)[:, None]
    y_mean = Y.sum(axis=0) / np.maximum(counts, 1)
    centred = (X[rows] - mean for rows, mean in zip(observed.T, x_mean, strict=True))
    eigenvalues, basis = np.linalg.eigh(np.array([part.T @ part for part in centred]))
    rotated_cross = np.einsum("lj,ljk->lk", (cells * (Y - y_mean)).T @ X, basis)
    pair_counts = (cells.T @ cells)[np.triu_indices(len(counts), k=1)]
    moments: Any = counts, x_mean, y_mean, basis, np.maximum(eigenvalues, 0), rotated_cross
    return model.Guess._make([*moments, pair_counts, _links(covariance)])


@jax.jit
def _latent(
    guess: model.Guess, prior: Prior, intercept: Array, coef: Array, noise_sd: Array
) -> dict[str, Array]:
    """Return the latent sites at a point estimate, with scales that suit it."""

    def scale_near(value: Array, median: float, spread: float) -> tuple[Array, Array]:
        raw = jnp.where(spread > 0, jnp.log(value / median) / spread, 0)
        return raw, median * jnp.exp(spread * raw)

    noise_raw, noise_sd = scale_near(noise_sd, prior.noise_scale, prior.noise_spread)
    size = jnp.abs(coef).mean(axis=1) + prior.coef_scale / 4
    scale_raw, coef_scale = scale_near(size, prior.coef_scale, prior.coef_spread)
    shift, scale = model.intercept_whitening(guess, prior, coef, noise_sd)
    sites = {
        "noise_sd_raw": noise_raw,
        "coef_scale_raw": scale_raw,
        "coef_raw": jnp.asarray(model.coef_whitening(guess, coef_scale, noise_sd)(coef)),
        "intercept_raw": (intercept - shift) / scale,
    }
    if len(guess.links):
        sites["links_raw"] = model.RawLinks(guess, prior).from_links(guess.links)
    return sites
