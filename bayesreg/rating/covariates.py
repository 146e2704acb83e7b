"""Covariates: what the data can say of each, and the table of their coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from bayesreg.core import fit_scaling, listed, warn, warn_degenerate
from bayesreg.rating.ratings import Ratings, repeated, sum_by

__all__ = ["coef_table", "describe_covariates", "whiten_covariates"]

# The share of a variance below which a column counts as a combination of others.
_NEGLIGIBLE = 1e-10
_NULL_LOADING = 1e-6


def whiten_covariates(ratings: Ratings) -> tuple[Ratings, np.ndarray]:
    """Uncorrelated covariates of variance 1, and the matrix from their coefficients to the user's.

    Directions in which the covariates do not vary are left out, so collinear ones share an effect.
    """
    given = np.zeros((len(ratings.values), 0)) if ratings.covariates is None else ratings.covariates
    scaling = fit_scaling(given, ratings.repeats)
    standard = scaling.apply(given)
    variances, axes = _principal_axes(standard, ratings.repeats)
    basis = axes / np.sqrt(variances) * ~scaling.constant[:, None]
    return ratings._replace(covariates=standard @ basis), basis / scaling.scale[:, None]


def describe_covariates(
    covariates: np.ndarray, names: Sequence[str], groups: dict[str, np.ndarray]
) -> pd.DataFrame:
    """For each covariate, what absorbs it and the degrees of freedom of its error, with warnings.

    A covariate is absorbed by the objects if, alone or with others, it is the same in all the rows
    of each object. Its coefficient then rests on differences between objects. `groups` numbers the
    rows by object, and by evaluator if they have effects.
    """
    warn_degenerate(covariates, names, "Their coefficients have no standard error.")
    standard = fit_scaling(covariates).apply(covariates)
    identified, rank = _identified(standard)
    table = pd.DataFrame({"absorbed_by": "", "degrees": np.inf}, pd.Index(names, name="covariate"))
    for role, group in groups.items():
        counts = np.bincount(group)
        means = sum_by(standard, group, len(counts)) / counts[:, None]
        varies_within, rank_within = _identified(standard - means[group])
        if (absorbed := identified & ~varies_within).any():
            degrees = len(counts) - 1 - (rank - rank_within)
            table.loc[absorbed] = role, float(degrees)
            warn(_absorbed(listed(table.index[absorbed]), role, len(counts), degrees))
    table.loc[~identified] = "other covariates", 0.0
    table.loc[~standard.any(axis=0), "absorbed_by"] = "the mean"
    return table


def coef_table(
    coef: np.ndarray, errors: np.ndarray, covariates: pd.DataFrame, items: pd.Index, level: float
) -> pd.DataFrame:
    """Coefficients of shape (covariates, items) with intervals, one row for each."""
    index = pd.MultiIndex.from_product([covariates.index, items.rename("item")])
    degrees = covariates["degrees"].to_numpy().repeat(len(items))
    coef, errors = coef.ravel(), np.where(degrees > 0, errors.ravel(), np.nan)
    student = scipy.stats.t(np.maximum(degrees, 1))
    reach = student.ppf((1 + level) / 2) * errors
    table = pd.DataFrame({"coef": coef, "std_error": errors}, index)
    table["lower"], table["upper"] = coef - reach, coef + reach
    table["p_value"] = 2 * student.sf(np.abs(coef) / np.where(errors == 0, np.nan, errors))
    return table.assign(absorbed_by=covariates["absorbed_by"].to_numpy().repeat(len(items)))


def _absorbed(names: str, role: str, count: int, degrees: int) -> str:
    start = f"The {role} absorb {names}: nothing is left of it within any one of them. "
    if degrees < 1:
        return f"{start}With only {count} {role}, it cannot be told from their effects. Drop it."
    net = "the scores are" if role == "objects" else "their effects are"
    return (
        f"{start}Its coefficient comes from comparing the {count} {role}, so it takes in whatever "
        f"else differs between them, and {net} net of it."
    )


def _principal_axes(
    standard: np.ndarray, repeats: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    n_rows = len(standard) if repeats is None else repeats.sum()
    variances, axes = np.linalg.eigh(standard.T @ repeated(standard, repeats) / n_rows)
    return variances[variances > _NEGLIGIBLE], axes[:, variances > _NEGLIGIBLE]


def _identified(standard: np.ndarray) -> tuple[np.ndarray, int]:
    """Which columns take part in no combination that vanishes, and the rank."""
    _, axes = _principal_axes(standard)
    return (axes**2).sum(axis=1) > 1 - _NULL_LOADING, axes.shape[1]
