"""The local model, in which each object's scores are measured on their own, with precision q_j.

It gives Cp its degrees of freedom, and the standard errors the likelihood of the two penalties, at
the cost of one small inverse an object. It is exact without evaluator effects, and when everyone
rates every object once on every item.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from bayesreg.rating.system import System, matvec, prior_precision

__all__ = ["Marginal", "degrees_of_freedom", "local_precisions", "over_unknown_variances"]

_GRID = np.linspace(-1, 1, 21)
_TAILS = 0.16, 0.84
_ENTRIES_AT_ONCE = 1_000_000


class Marginal(NamedTuple):
    """The posterior of the two variances, and of the fitted scores along some directions."""

    variances: np.ndarray  # their means
    interval: np.ndarray  # their 16% and 84% points, as rows: one standard error either way
    score_mean: np.ndarray
    score_variance: np.ndarray


def local_precisions(system: System) -> np.ndarray:
    """q_j: Q_jj, plus object j's share of what evaluator effects hide, the mean of all objects."""
    diagonal = system.diagonal
    summed = diagonal.sum(axis=0)
    hidden, axes = scipy.linalg.eigh(summed - system.total, summed)
    share = (axes * np.maximum(hidden, 0)) @ axes.T * len(diagonal) / max(len(diagonal) - 1, 1)
    return diagonal + diagonal @ share @ diagonal


def degrees_of_freedom(precisions: np.ndarray, local: np.ndarray) -> tuple[float, np.ndarray]:
    """The trace of the hat matrix, and its slope in the log precisions, by a complex step."""
    prior = prior_precision(precisions * (1 + 1e-20j * np.eye(2)), local.shape[-1])[:, None]
    covariance = np.linalg.inv(local + prior)
    shrunk = covariance @ prior
    information = local @ shrunk
    through_mean = np.linalg.solve(information.sum(axis=1), (shrunk.mT @ information).sum(axis=1))
    trace = (covariance * local).sum(axis=(1, 2, 3)) + np.trace(through_mean, axis1=1, axis2=2)
    return trace[0].real, trace.imag * 1e20


def over_unknown_variances(
    mode: np.ndarray, local: np.ndarray, natural: np.ndarray, directions: np.ndarray
) -> Marginal:
    """Integrate over the variances of the object effects and of the interactions.

    `natural` is q_j times what was measured. Each variance runs over a grid that is finest at its
    `mode`, with the other at its own.
    """
    n_objects, n_items = natural.shape
    width = np.sqrt(2 / (n_objects * np.array([[1], [max(n_items - 1, 1)]])))
    steps = np.arcsinh(8 / width) * _GRID
    variances = mode[:, None] * np.exp(width * np.sinh(steps))
    grid = np.tile(mode, (2, len(_GRID), 1))
    grid[0, :, 0], grid[1, :, 1] = variances
    n_chunks = min(-(-variances.size * local.size // _ENTRIES_AT_ONCE), variances.size)
    fits = [
        _fit(1 / chunk, local, natural) for chunk in np.array_split(grid.reshape(-1, 2), n_chunks)
    ]
    log_likelihood = np.concatenate([fit[0] for fit in fits]).reshape(variances.shape)
    fitted = np.concatenate([fit[1] @ directions.T for fit in fits]).reshape(
        *variances.shape, n_objects, -1
    )
    log_prior = (np.log(variances) - variances / [[n_items], [1]]) / 2
    weights = scipy.special.softmax(log_likelihood + log_prior + np.log(np.cosh(steps)), axis=1)
    means = np.einsum("ag,agjk->ajk", weights, fitted)
    spread = np.einsum("ag,agjk->jk", weights, (fitted - means[:, None]) ** 2)
    below = np.cumsum(weights, axis=1) - weights / 2
    interval = [np.interp(_TAILS, *pair) for pair in zip(below, np.log(variances), strict=True)]
    mean = means.sum(axis=0) - fitted[0, len(_GRID) // 2]
    return Marginal((weights * variances).sum(axis=1), np.exp(interval).T, mean, spread)


def _fit(precisions: np.ndarray, local: np.ndarray, natural: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log marginal likelihood, up to a constant, and the scores, at each pair of precisions."""
    n_objects, n_items = natural.shape
    prior = prior_precision(precisions, n_items)
    covariance = np.linalg.inv(local + prior[:, None])
    own = matvec(covariance, natural)
    information = np.einsum("jab,gjbc->gac", local, covariance, optimize=True) @ prior
    pull = matvec(prior, own.sum(axis=1))
    mean = matvec(np.linalg.inv(information), pull)
    explained = (own * natural).sum(axis=(1, 2)) + (pull * mean).sum(axis=1)
    kept = np.linalg.slogdet(covariance)[1].sum(axis=1) + n_objects * np.log(precisions) @ [
        1,
        n_items - 1,
    ]
    log_likelihood = (explained + kept - np.linalg.slogdet(information)[1]) / 2
    return log_likelihood, own + matvec(covariance, matvec(prior, mean)[:, None])
