"""The mixture as a target for inference: its start, its names, and the relabelling of draws."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.tree_util import Partial
from scipy.optimize import linear_sum_assignment

from bayesreg.core import read_table
from bayesreg.inference import Target
from bayesreg.mixture import conditional, model
from bayesreg.mixture.likelihood import (
    Outliers,
    Params,
    as_rows,
    level_variables,
    modelled_columns,
    quadratic_form,
)
from bayesreg.mixture.packing import count_gaps, pack
from bayesreg.mixture.prior import Prior, check_prior

if TYPE_CHECKING:
    from bayesreg.mixture.estimator import MixtureRegression

__all__ = ["make_target", "target_of_cells"]

# A dense mass matrix cannot be learnt in one warm-up beyond about this many parameters.
_MOST_DENSE = 100
_CHAINS = 4
_PREDICTOR_SITES = ("standard_predictor_mean", "standard_predictor_sd", "correlation_root")


def make_target(
    estimator: "MixtureRegression",
    X: Any,
    y: Any,
    prior: Prior | None,
    groups: np.ndarray | None = None,
) -> Target:
    """The target with the components, gating, outliers and units of a fit."""
    prior = check_prior(prior)
    table = read_table(estimator, X, y, reset=False, missing_predictors=True, keep="any")
    sample, fit = estimator._sample_, estimator._solution_
    center, scale, constant = sample.scaling
    layout = model.Layout(
        estimator.n_components_,
        bool(fit.problem.shared),
        fit.problem.modelled,
        center,
        scale,
        ~constant[:-1],
        tuple(name for name in Outliers._fields[:2] if getattr(fit.params.outliers, name, 0)),
    )
    cells = np.column_stack([table.X, table.y])
    if groups is not None:
        groups = np.unique(groups[table.rows], return_inverse=True)[1]
    names = estimator.design_.columns
    return target_of_cells(layout, cells, fit.params, prior, names, table.index, groups)


def target_of_cells(
    layout: model.Layout,
    cells: np.ndarray,
    start: Params,
    prior: Prior,
    names: Sequence[str],
    index: Any,
    groups: np.ndarray | None = None,
) -> Target:
    """The target for rows of (x, y) in the data's units, and a `start` in standard ones."""
    columns = modelled_columns(start)
    random = np.append(columns, cells.shape[1] - 1)
    standard = (cells - layout.center) / layout.scale
    fixed = np.setdiff1d(np.arange(cells.shape[1]), random)
    standard[:, fixed] = np.nan_to_num(standard[:, fixed])
    jacobian = (~np.isnan(cells[:, random])).sum(axis=0) @ np.log(layout.scale[random])
    stray = conditional.log_background(layout.modelled, standard)
    blocks = pack(
        standard, random, _CHAINS * layout.n_components, None, 1, stray.sum(axis=0), groups
    )
    group_weight = None if groups is None else np.ones(groups.max() + 1)

    answered = ~np.isnan(cells[:, -1])
    used = answered | (groups is not None)
    hidden = standard[used]
    hidden[:, -1] = np.nan
    width = int(count_gaps(hidden).max(initial=1))
    rows = model.Responses(
        *as_rows(hidden, random, width),
        standard[used, -1],
        stray[:, used],
        groups,
        np.flatnonzero(answered[used]),
    )

    sites = _sites(layout, start)
    common = (*layout.outlier_shares, *_PREDICTOR_SITES * layout.shared)
    exchangeable = tuple(name for name in sites if name not in common)
    dims = {"intercept": ("component",), "coef": ("component", "predictor")}
    dims["noise_sd"] = ("component",)
    dims |= dict.fromkeys(layout.outlier_shares, ())
    relabel = None
    if layout.n_components > 1:
        dims["weights"] = ("component",)
        relabel = functools.partial(
            _relabel, layout, exchangeable, _moments(start, standard, groups)
        )
    if not layout.shared and len(columns):
        dims["predictor_mean"] = dims["predictor_sd"] = ("component", "numeric_predictor")
    return Target(
        model=Partial(model.model, layout, blocks, group_weight, float(jacobian), prior),
        start=sites,
        dims=dims,
        coords={
            "component": np.arange(layout.n_components),
            "predictor": list(names),
            "numeric_predictor": [names[j] for j in columns],
            "row": index[answered],
        },
        observed=cells[answered, -1],
        observed_dims=("row",),
        log_likelihood=Partial(model.pointwise_log_likelihood, layout, rows),
        predictive=Partial(model.predictive, layout, rows),
        component_sites=exchangeable if relabel else (),
        relabel=relabel,
        dense_mass=sum(value.size for value in sites.values()) <= _MOST_DENSE,
        target_accept=0.9,
    )


def _sites(layout: model.Layout, params: Params) -> dict[str, np.ndarray]:
    sites = {
        "standard_intercept": params.intercept,
        "standard_coef": params.coef,
        "standard_noise_sd": np.sqrt(params.noise_variance),
    }
    if layout.n_components > 1:
        sites["weights"] = params.weights
    own = slice(1 if layout.shared else None)
    covariance = params.predictor_covariance[own]
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    if sd.shape[1]:
        sites["standard_predictor_mean"] = params.predictor_mean[own]
        sites["standard_predictor_sd"] = sd
    if sd.shape[1] > 1:
        sites["correlation_root"] = np.linalg.cholesky(covariance) / sd[..., None]
    if (categories := params.categories) is not None:
        for j in range(len(categories.columns)):
            sites[f"level_shares_{j}"] = categories.probability[:, level_variables(categories) == j]
    sites |= {name: np.asarray(getattr(params.outliers, name)) for name in layout.outlier_shares}
    return sites


def _moments(params: Params, cells: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Σᵢ rᵢₖ uᵢuᵢᵀ under the point estimate, with the gaps at their means."""
    rows = np.column_stack([np.ones(len(cells)), conditional.expected_cells(params, cells, groups)])
    shares = conditional.shares(params, cells, groups).core
    return np.array([(rows.T * share) @ rows for share in shares])


def _relabel(
    layout: model.Layout, names: Sequence[str], moments: np.ndarray, draws: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Order each draw's components to best explain the point estimate's groups of rows."""
    relabelled = {name: np.array(draws[name]) for name in names}
    n_draws, size = draws["weights"].shape
    layout = layout._replace(modelled=dataclasses.replace(layout.modelled, outliers=None))
    for first in range(0, n_draws, 256):
        # Draws are laid end to end, as one mixture of many components.
        batch = {name: np.asarray(value[first : first + 256]) for name, value in draws.items()}
        stacked = {
            name: np.concatenate(value if name in names else value.repeat(size, axis=1))
            for name, value in batch.items()
            if value.ndim > 1
        }
        constant, matrix, mixing = quadratic_form(model.to_params(layout, stacked))
        constant += mixing.log_weight
        fit = constant[:, None] * moments[:, 0, 0] - np.einsum("cij,kij->ck", matrix, moments) / 2
        for i, table in enumerate(fit.reshape(-1, size, size)):
            order = linear_sum_assignment(table.T, maximize=True)[1]
            for name in names:
                relabelled[name][first + i] = batch[name][i, order]
    return relabelled
