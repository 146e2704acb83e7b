"""The NumPyro model of (x, y), with the components' labels and the gaps summed out."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from bayesreg.mixture.em import Block, expect, expected_log_likelihood
from bayesreg.mixture.likelihood import (
    Modelled,
    Params,
    Quadratic,
    by_group,
    condition,
    forecast_terms,
    quadratic_form,
    regime_densities,
    rescale,
)
from bayesreg.mixture.prior import Prior
from bayesreg.solvers.sweep import namespace

__all__ = ["Layout", "Responses", "model", "pointwise_log_likelihood", "predictive", "to_params"]

# Each kind of outlier has a Beta prior with the mean 0.1.
_OUTLIER_PRIOR = (1.0, 9.0)
# In standard units. Below it the quadratic forms' rounding makes false peaks, which trap a chain.
_LEAST_SD = 1e-4


class Layout(NamedTuple):
    """The model's structure, and the units of its latent sites."""

    n_components: int
    shared: bool
    modelled: Modelled
    center: Any
    scale: Any
    varies: Any  # (predictors,): a constant column's coefficient is 0
    outlier_shares: tuple[str, ...] = ()  # the fields of `Outliers` that are not 0


class Responses(NamedTuple):
    """The rows that have a response, standardised, with y hidden as one more gap.

    With groups the other rows are here too, since their x tells of their group's regime.
    """

    values: Any
    gaps: Any
    y: Any
    background: Any  # (2, rows)
    groups: Any
    answered: Any  # the positions of the rows with a response


def model(
    layout: Layout, blocks: tuple[Block, ...], group_weight: Any, log_jacobian: float, prior: Prior
) -> None:
    """The joint density of the observed cells, in the data's units."""
    size, p = layout.n_components, len(layout.modelled.columns)
    spreads = 1 if layout.shared else size
    noise = dist.LogNormal(jnp.log(prior.noise_scale), prior.noise_spread)
    priors = {
        "standard_intercept": dist.Normal(0, prior.intercept_scale).expand([size]),
        "standard_coef": dist.Normal(0, prior.coef_scale).expand([size, len(layout.varies)]),
        "standard_noise_sd": noise.expand([size]),
    }
    if size > 1:
        priors["weights"] = dist.Dirichlet(jnp.full(size, prior.weight_concentration))
    if p:
        sd = dist.LogNormal(jnp.log(prior.predictor_sd_scale), prior.predictor_sd_spread)
        mean = dist.Normal(0, prior.predictor_mean_scale)
        priors["standard_predictor_mean"] = mean.expand([spreads, p])
        priors["standard_predictor_sd"] = sd.expand([spreads, p])
    if p > 1:
        correlation = dist.LKJCholesky(p, prior.correlation_concentration)
        priors["correlation_root"] = correlation.expand([spreads])
    if (categories := layout.modelled.categories) is not None:
        for j, columns in enumerate(categories.columns):
            priors[f"level_shares_{j}"] = dist.Dirichlet(jnp.ones(len(columns) + 1)).expand([size])
    priors |= dict.fromkeys(layout.outlier_shares, dist.Beta(*_OUTLIER_PRIOR))
    sites = {name: numpyro.sample(name, law.to_event()) for name, law in priors.items()}

    params = to_params(layout, sites)
    total = _total_log_likelihood(quadratic_form(params), blocks, group_weight)
    numpyro.factor("likelihood", total - log_jacobian)
    params = rescale(params, layout.center, layout.scale)
    numpyro.deterministic("intercept", params.intercept)
    numpyro.deterministic("coef", params.coef)
    numpyro.deterministic("noise_sd", jnp.sqrt(params.noise_variance))
    if p:
        variance = jnp.diagonal(params.predictor_covariance, axis1=1, axis2=2)
        numpyro.deterministic("predictor_mean", params.predictor_mean)
        numpyro.deterministic("predictor_sd", jnp.sqrt(variance))


def to_params(layout: Layout, sites: Mapping[str, Any]) -> Params:
    """The latent sites as parameters in standard units."""
    xp = namespace(sites)
    size, p = len(sites["standard_intercept"]), len(layout.modelled.columns)
    mean, sd = (sites.get(f"standard_predictor_{name}", xp.zeros(p)) for name in ("mean", "sd"))
    root = xp.broadcast_to(
        xp.maximum(sd, _LEAST_SD)[..., None] * sites.get("correlation_root", 1), (size, p, p)
    )
    categories, outliers = layout.modelled.categories, layout.modelled.outliers
    if categories is not None:
        levels = xp.hstack([sites[f"level_shares_{j}"] for j in range(len(categories.columns))])
        categories = dataclasses.replace(categories, probability=levels)
    if outliers is not None:
        outliers = outliers._replace(**{name: sites[name] for name in layout.outlier_shares})
    return Params(
        sites.get("weights", xp.ones(size)),
        sites["standard_intercept"],
        sites["standard_coef"] * layout.varies,
        xp.maximum(sites["standard_noise_sd"], _LEAST_SD) ** 2,
        xp.broadcast_to(mean, (size, p)),
        root @ root.swapaxes(1, 2),
        Modelled(layout.modelled.columns, categories, outliers),
    )


@jax.custom_jvp
def _total_log_likelihood(
    quadratic: Quadratic, blocks: tuple[Block, ...], group_weight: Any
) -> Array:
    return expect(quadratic, blocks, group_weight).log_likelihood


@_total_log_likelihood.defjvp
def _by_fishers_identity(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The E-step's moments are the gradient, so no backward pass over the rows is needed."""
    value, moments, _ = expect(*primals)
    change, n_rows = tangents[0], sum(block.weight.sum() for block in primals[1])
    change = change._replace(mixing=change.mixing._replace(terms=primals[0].mixing.terms))
    return value, expected_log_likelihood(change, moments, n_rows)


def _forecast(layout: Layout, rows: Responses, sites: Mapping[str, Any]) -> tuple[Any, ...]:
    """The mixing, and each term's log density of the observed x and its law of y given that."""
    quadratic = quadratic_form(to_params(layout, sites))
    law = condition(quadratic, rows.values, rows.gaps)
    is_y = rows.gaps == len(rows.values) - 1
    variance = (law.covariance * (is_y & is_y[:, None])).sum(axis=(1, 2))
    return quadratic.mixing, law.log_density, (law.mean * is_y).sum(axis=1), variance


def pointwise_log_likelihood(
    layout: Layout, rows: Responses, sites: Mapping[str, Any]
) -> Float[Array, "rows"]:
    """log p(y | observed x and the rest of its group) under one draw, in the data's units."""
    mixing, of_x, mean, variance = _forecast(layout, rows, sites)
    of_x, joint, _ = forecast_terms(mixing, of_x, mean, variance, rows.y, rows.background)
    others = mixing.log_weight[:, None] + (by_group(joint, rows.groups) - joint)
    total = jax.nn.logsumexp(others + joint, axis=0) - jax.nn.logsumexp(others + of_x, axis=0)
    return total[rows.answered] - jnp.log(layout.scale[-1])


def predictive(
    layout: Layout, rows: Responses, key: Array, sites: Mapping[str, Any]
) -> Float[Array, "rows"]:
    """A replicate of y given the observed x, under one draw. It has no row of the background."""
    mixing, of_x, mean, variance = _forecast(layout, rows, sites)
    label_key, noise_key = jax.random.split(key)
    joint = by_group(regime_densities(mixing, of_x, -jnp.inf), rows.groups)
    term = jax.random.categorical(label_key, mixing.log_weight[:, None] + joint, axis=0)
    each = np.arange(len(rows.y))
    if rows.groups is not None:
        term = term[jnp.zeros_like(term).at[rows.groups].max(each)[rows.groups]]
    if "tail_share" in sites:
        is_tail = jax.random.bernoulli(jax.random.fold_in(key, 2), sites["tail_share"], term.shape)
        term += layout.n_components * is_tail
    noise = jax.random.normal(noise_key, rows.y.shape, mean.dtype)
    y = mean[term, each] + jnp.sqrt(variance[term, each]) * noise
    return layout.center[-1] + layout.scale[-1] * y[rows.answered]
