"""Coefficients with their uncertainty, for one subset or averaged over all, and predictions."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bayesreg.subset.scoring.factors import Factors, factorize
from bayesreg.subset.scoring.problem import SubsetData
from bayesreg.subset.scoring.refit import Refit, spectrum
from bayesreg.subset.search import SizeResult, sample_weights

__all__ = [
    "Moments",
    "Sample",
    "averaged_intervals",
    "averaged_moments",
    "in_data_units",
    "least_squares_moments",
    "predictive",
    "weighted_subsets",
]

_LEFT_OUT = 1e-9  # the probability that averaging may skip, lightest subsets first

Sample = tuple[list[np.ndarray], np.ndarray]


class Moments(NamedTuple):
    """Mean and covariance of the coefficients of some columns, in the search's scaled units."""

    columns: Int[np.ndarray, " width"]
    mean: Float[np.ndarray, " width"]
    covariance: Float[np.ndarray, "width width"]
    variance_factor: float  # a row's noise variance is this times its noise**2


def least_squares_moments(
    data: SubsetData, fit: Refit, widening: float = 1.0
) -> tuple[Moments, float]:
    """Return the classical moments, and the chi-square per degree of freedom.

    A fit that leaves no degree of freedom is given the empty model's. ``widening`` multiplies an
    estimated noise variance.
    """
    dof, total = data.dof, data.total
    reduced = fit.rss / (dof - fit.rank) if dof > fit.rank else total / dof
    factor = widening * max(reduced, 1e-32 * total) if data.prior == "g" else 1.0
    return Moments(fit.columns, fit.coef, factor * fit.covariance, factor), reduced


def _posterior(data: SubsetData, factors: Factors) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each subset's posterior mean, covariance, and mean of the variance factor."""
    factor = np.ones(len(factors.positions))
    if data.prior in ("gaussian", "fitted"):
        values, along, axes, variance = spectrum(data, factors)
        spread = variance[:, None] / (1 + variance[:, None] * values**2)
        mean = (axes.mT @ (spread * values * along)[..., None])[..., 0]
        return mean, (axes.mT * spread[:, None]) @ axes, factor
    eye = np.eye(factors.columns.shape[1])
    inverse = np.linalg.inv(np.where(factors.full_rank[:, None, None], factors.triangle, eye))
    shrink = 1.0
    if data.prior == "g":
        shrink = data.prior_scale / (1 + data.prior_scale)
        squares = factors.remainder + (1 - shrink) * (factors.projection**2).sum(axis=1)
        factor = squares / max(data.dof - 2, 1)
    mean = shrink * (inverse @ factors.projection[..., None])[..., 0]
    return mean, (shrink * factor)[:, None, None] * (inverse @ inverse.mT), factor


def weighted_subsets(
    results: Mapping[int, SizeResult], size_probability: Mapping[int, float]
) -> Sample:
    """Return subsets that stand for the posterior over all sizes, and weights that sum to 1."""
    sizes = [size for size, result in results.items() if len(result.sample)]
    subsets = [subset for size in sizes for subset in results[size].sample]
    weights = np.concatenate([size_probability[k] * sample_weights(results[k]) for k in sizes])
    order = np.argsort(weights, kind="stable")
    order = order[np.cumsum(weights[order]) > _LEFT_OUT]
    return [subsets[index] for index in order], weights[order] / weights[order].sum()


def _components(data: SubsetData, sample: Sample) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield batches of subsets: their columns and weights, and what `_posterior` returns."""
    for factors in factorize(data, sample[0]):
        weight = sample[1][factors.positions]
        if data.prior in ("g", "flat"):
            weight = weight * factors.full_rank
        yield factors.columns, weight, *_posterior(data, factors)


def averaged_intervals(
    data: SubsetData, sample: Sample, columns: np.ndarray, level: float
) -> Float[np.ndarray, "4 columns"]:
    """Return some coefficients' means, deviations and limits, in the data's units.

    Each has a mixture for its posterior: a normal or t for every subset that holds its column, and
    a spike at zero for all the others. Under a tall spike the equal-tailed interval would leave out
    most of what the coefficient is if its column matters. So the limits also take in the
    equal-tailed interval of that case.
    """
    parts, total = [], 0.0
    for own, weight, mean, covariance, _ in _components(data, sample):
        row, place = np.isin(own, columns).nonzero()
        at = np.searchsorted(columns, own[row, place])
        parts.append((at, weight[row], mean[row, place], covariance[row, place, place]))
        total += weight.sum()
    at, weight, mean, variance = map(np.concatenate, zip(*parts, strict=True))
    dof = max(data.dof, 3)
    spread = np.sqrt(variance * (dof - 2) / dof if data.prior == "g" else variance)

    def average(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(at, weight * values / total, len(columns))

    def lower_limit(mean: np.ndarray) -> np.ndarray:
        def below(x: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                z = (x[at] - mean) / np.maximum(spread, np.finfo(float).tiny)
            return average(special.stdtr(dof, z) if data.prior == "g" else special.ndtr(z))

        tail, negative = 0.5 - level / 2, below(np.zeros(len(columns)))
        reaches_below = negative > tail * held
        share = np.where(reaches_below, tail * held, tail - (1 - held))
        squares = average(variance + mean**2) / np.maximum(held, np.finfo(float).tiny)
        high = np.sqrt(squares / tail)  # Chebyshev's bound
        low = -high
        for _ in range(50):
            middle = 0.5 * (low + high)
            short = below(middle) < share
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where(reaches_below | (share > negative), high, 0)

    first, held = average(mean), np.minimum(average(1.0), 1)
    between = average((mean - first[at]) ** 2) + (1 - held) * first**2
    deviation = np.sqrt(average(variance) + between)
    limits = lower_limit(mean), 0 - lower_limit(-mean)
    return np.array([first, deviation, *limits]) / data.x_scale[columns]


def averaged_moments(data: SubsetData, sample: Sample) -> Moments:
    """Average the posterior over a weighted sample of subsets."""
    batches = list(_components(data, sample))
    used = np.unique(np.concatenate([batch[0].ravel() for batch in batches]))
    first, second = np.zeros(len(used)), np.zeros((len(used), len(used)))
    total = variance_factor = 0.0
    for columns, weight, mean, covariance, factor in batches:
        index = np.searchsorted(used, columns)
        np.add.at(first, index, weight[:, None] * mean)
        squares = weight[:, None, None] * (covariance + mean[:, :, None] * mean[:, None])
        np.add.at(second, (index[:, :, None], index[:, None]), squares)
        total, variance_factor = total + weight.sum(), variance_factor + weight @ factor
    first /= total
    return Moments(used, first, second / total - np.outer(first, first), variance_factor / total)


def in_data_units(data: SubsetData, moments: Moments) -> tuple[np.ndarray, float, np.ndarray]:
    """Return every column's coefficient, the intercept, and the covariance of those in use."""
    coef, scale = np.zeros(len(data.x_scale)), data.x_scale[moments.columns]
    coef[moments.columns] = moments.mean / scale
    intercept = float(data.y_center - data.x_center @ coef)
    return coef, intercept, moments.covariance / np.outer(scale, scale)


def predictive(
    data: SubsetData, moments: Moments, X: np.ndarray, noise: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard deviation of new responses; NaN for a row of NaN."""
    columns = moments.columns
    scaled = (X[:, columns] - data.x_center[columns]) / data.x_scale[columns]
    of_row = data.mean_variance if noise is None else noise**2
    of_intercept = data.fit_intercept / np.sum(data.noise**-2.0)
    of_coef = np.maximum(((scaled @ moments.covariance) * scaled).sum(axis=1), 0)
    variance = of_coef + moments.variance_factor * (of_row + of_intercept)
    empty = np.where(np.isnan(X).any(axis=1), np.nan, 0)
    return data.y_center + scaled @ moments.mean + empty, np.sqrt(variance) + empty
