"""Refit listed subsets from their `factors`: the accurate scores of the few that are reported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayesreg.core import one_blas_thread
from bayesreg.subset.scoring.criteria import EXACT_FIT
from bayesreg.subset.scoring.factors import Factors, factorize
from bayesreg.subset.scoring.prior_scale import best_variance
from bayesreg.subset.scoring.problem import RANK_TOLERANCE, SubsetData, null_constant

__all__ = ["SCORES", "Refit", "refit", "score_subsets", "spectrum"]

SCORES = ("rss", "free_energy", "cv_error", "bic")


class Refit(NamedTuple):
    """Weighted least squares on one subset, in the scaled units of `SubsetData`, and its scores."""

    columns: Int[np.ndarray, " width"]
    coef: Float[np.ndarray, " width"]
    covariance: Float[np.ndarray, "width width"]  # if the noise is as `SubsetData` has it
    rss: float
    rank: int
    free_energy: float
    cv_error: float
    bic: float
    prior_scale: float


def spectrum(data: SubsetData, factors: Factors) -> tuple[np.ndarray, ...]:
    """Return the singular values, the response along them, the axes, and the Gaussian ``s**2``."""
    left, values, axes = np.linalg.svd(factors.triangle)
    values = values * (values > 1e-15 * values[:, :1])
    along = (left.mT @ factors.projection[..., None])[..., 0]
    if data.prior == "fitted":
        return values, along, axes, best_variance(values**2, along**2)
    return values, along, axes, np.full(len(values), data.prior_scale**2)


def _least_squares(factors: Factors, subset: int) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Return coefficients (the shortest, if columns are redundant), covariance, RSS and rank."""
    triangle, projection = factors.triangle[subset], factors.projection[subset]
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = 1
    left, values, axes = np.linalg.svd(triangle / norms)
    kept = factors.full_rank[subset] | (values**2 > RANK_TOLERANCE)
    along, root = left.T @ projection, axes[kept].T / values[kept] / norms[:, None]
    rss = factors.remainder[subset] + np.sum(along[~kept] ** 2)
    return root @ along[kept], root @ root.T, float(rss), int(kept.sum())


def _scores(data: SubsetData, factors: Factors) -> dict[str, np.ndarray]:
    """The free energy lacks `null_constant`."""
    n_rows, dof, total, width = data.n_rows, data.dof, data.total, factors.columns.shape[1]
    usable, rss = factors.full_rank & (width <= dof), factors.remainder.copy()
    for subset in np.flatnonzero(~factors.full_rank):
        rss[subset] = _least_squares(factors, int(subset))[2]
    misfit, scale = rss, np.full(len(rss), data.prior_scale)
    if data.prior == "g":
        misfit = n_rows * np.log(np.maximum(rss, EXACT_FIT * total) / n_rows)
        twice = dof * np.log1p(scale * rss / total) - (dof - width) * np.log1p(scale)
        twice = np.where(usable, twice, np.inf)
    elif data.prior == "flat":
        pivots = np.where(usable[:, None], np.diagonal(factors.triangle, axis1=1, axis2=2), 1)
        twice, scale = np.where(usable, rss + np.log(pivots**2).sum(axis=1), np.inf), scale * np.inf
    else:
        values, along, _, variance = spectrum(data, factors)
        scaled, scale = variance[:, None] * values**2, np.sqrt(variance)
        twice = factors.remainder + (np.log1p(scaled) + along**2 / (1 + scaled)).sum(axis=1)
    return {
        "rss": rss,
        "free_energy": 0.5 * twice,
        "cv_error": factors.cv_error,
        "bic": np.where(usable, misfit + width * np.log(n_rows), np.inf),
        "prior_scale": scale,
    }


@one_blas_thread()
def score_subsets(
    data: SubsetData, subsets: Sequence[Any], n_jobs: int | None = 1
) -> dict[str, np.ndarray]:
    """Return each of `SCORES` for subsets of any sizes."""
    scores = {name: np.empty(len(subsets)) for name in SCORES}
    for factors in factorize(data, subsets, with_cv=True, n_jobs=n_jobs):
        batch = _scores(data, factors)
        for name, values in scores.items():
            values[factors.positions] = batch[name]
    scores["free_energy"] += null_constant(data)
    return scores


def refit(data: SubsetData, variables: Any) -> Refit:
    """Fit one subset."""
    (factors,) = factorize(data, [variables], with_cv=True)
    coef, covariance, _, rank = _least_squares(factors, 0)
    scores = {name: float(values[0]) for name, values in _scores(data, factors).items()}
    scores["free_energy"] += null_constant(data)
    return Refit(factors.columns[0], coef, covariance, rank=rank, **scores)
