"""The nonlinear mean: which responses get a Gaussian process, on what inputs, and what they give.

There are two kinds. A response's *surface* is its mean given X. Its *link* also takes the row's
other responses as inputs, and so holds a dependence that is curved, which no correlation can.
Everything here is in standard units.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesreg.core import Progress, one_blas_thread, parallel_map
from bayesreg.multivariate import gaussian_process as gp
from bayesreg.multivariate.em import StandardData
from bayesreg.multivariate.residuals import CURVED, condition, curvature_p_value

__all__ = ["Curve", "NonlinearMean", "fit_links", "fit_surfaces", "memory_needed"]

_SURFACE_SHAPES = gp.MATERN_3_2, gp.RATIONAL_QUADRATIC, gp.MATERN_1_2
_FEWEST_VALUES = 20
_LEAST_EVIDENCE = 3.0  # a log Bayes factor
_CLEAR_GAIN = 0.2  # of the held-out error, asked of a response without that evidence
# A link's held-out errors flatter it, as its length-scales saw them: its weight is not fitted.
_LINK_WEIGHT = 0.6
_RANGE = 12**0.5  # of a uniform variable with unit variance


class Curve(NamedTuple):
    """A process, and by how much its variances must be scaled to match the held-out errors.

    The held-out moments are those of the training table's rows; NaN where nothing was measured.
    """

    process: gp.Process
    scale: float
    held_out_mean: np.ndarray
    held_out_variance: np.ndarray


class NonlinearMean(NamedTuple):
    """The training table, the linear fit's support, and each response's curves or None."""

    X: np.ndarray
    Y: np.ndarray
    selected: np.ndarray
    surfaces: tuple[Curve | None, ...]
    links: tuple[Curve | None, ...]
    share: np.ndarray  # of each response's variance, that its surface explains beyond the plane

    def views(self, X: np.ndarray) -> np.ndarray:
        """Return the columns halfway to their ranks, by range, by sd, and by range again.

        Ranks spread out values that crowd together, such as traces of an element. Scaling by the
        range, unlike the sd, does not magnify a column that is rarely anything but 0.
        """
        ranks = np.column_stack([_rank(*pair) for pair in zip(X.T, self.X.T, strict=True)])
        ranged = self._by_range(X)
        return np.stack([(ranks + ranged) / 2, ranged, X, ranged])

    def _by_range(self, X: np.ndarray) -> np.ndarray:
        return X * _RANGE / np.maximum(np.ptp(self.X, axis=0), 1)

    def link_views(
        self, response: int, X: np.ndarray, Y: np.ndarray, mean: np.ndarray, shift: np.ndarray
    ) -> np.ndarray:
        """Return X, the other responses with their gaps filled and marked, and this one's shift."""
        others = np.delete(np.stack([mean + shift, np.isnan(Y)]), response, axis=2)
        own = shift[:, response]
        linear = self._by_range(X) * self.selected[response]
        # The shift's slope should be near 1, far above the others', so it gets a wider prior.
        return np.stack([np.c_[X, *others, 0 * own], np.c_[linear, *others, 5 * own]])

    def from_predictors(
        self, X: np.ndarray, Y: np.ndarray | None, mean: np.ndarray, variance: np.ndarray | None
    ) -> None:
        """Overwrite the linear moments of the responses that have a surface.

        A process has partly fitted the noise of its own training values. Where ``Y`` repeats one,
        the held-out moments stand in, so that its residual means what a new row's does.
        """
        views = self.views(X)
        for response, curve in enumerate(self.surfaces):
            if curve is None:
                continue
            if variance is None:
                mean[:, response] = curve.process.mean(views)
            else:
                mean[:, response], spread = self._moments(curve, views, response, X, Y)
                variance[:, response] = curve.scale * spread

    def through_links(
        self,
        table: tuple[np.ndarray, np.ndarray],
        prior_mean: np.ndarray,
        covariance: np.ndarray,
        wanted: np.ndarray,
        moments: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Blend the links into the Gaussian conditional ``moments`` of the ``wanted`` cells."""
        observed = ~np.isnan(table[1])
        for response, curve in enumerate(self.links):
            rows = wanted[:, response] & (observed.sum(axis=1) > observed[:, response])
            if curve is None or not rows.any():
                continue
            X, Y, mean = (part[rows] for part in (*table, prior_mean))
            shift = _given_the_others(response, Y - mean, covariance)[0]
            views = self.link_views(response, X, Y, mean, shift)
            found = self._moments(curve, views, response, X, Y)
            for gaussian, linked in zip(moments, found, strict=True):
                gaussian[rows, response] = _blend(gaussian[rows, response], linked)
            moments[1][rows, response] *= curve.scale

    def _moments(
        self, curve: Curve, views: np.ndarray, response: int, X: np.ndarray, Y: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = curve.process.moments(views)
        if Y is not None:
            row = _find_rows(np.c_[X, Y[:, response]], np.c_[self.X, self.Y[:, response]])
            seen = (row >= 0) & ~np.isnan(Y[:, response])
            mean[seen] = curve.held_out_mean[row[seen]]
            variance[seen] = curve.held_out_variance[row[seen]]
        return mean, variance


def _rank(values: np.ndarray, training: np.ndarray) -> np.ndarray:
    levels, counts = np.unique(training, return_counts=True)
    middle = np.cumsum(counts) - counts / 2
    return np.interp(values, levels, (middle - len(training) / 2) * _RANGE / max(np.ptp(middle), 1))


def _find_rows(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return where each row first occurs in ``table``, or -1."""
    wanted, held = (pd.util.hash_pandas_object(pd.DataFrame(a), index=False) for a in (rows, table))
    distinct, first = np.unique(held, return_index=True)
    return np.append(first, -1)[pd.Index(distinct).get_indexer(wanted)]


def _blend(gaussian: np.ndarray, linked: np.ndarray) -> np.ndarray:
    return gaussian + _LINK_WEIGHT * (linked - gaussian)


def _given_the_others(
    response: int, residuals: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    hidden = np.arange(len(covariance)) == response
    return condition(np.where(hidden, np.nan, residuals), covariance)


def _sample(views: np.ndarray, y: np.ndarray, groups: np.ndarray | None) -> gp.Sample:
    rows = ~np.isnan(y)
    return gp.Sample(views[:, rows], y[rows], None if groups is None else groups[rows])


def _fit_curve(sample: gp.Sample, shapes: tuple[int, ...], y: np.ndarray, seed: int) -> Curve:
    process, errors, variance = gp.condition(gp.fit_kernel(sample, shapes, seed), sample, seed)
    held_out = np.full((2, len(y)), np.nan)
    held_out[:, ~np.isnan(y)] = sample.y - errors, variance
    return Curve(process, float(np.mean(errors**2 / variance)), *held_out)


def _surface_sample(
    fitted: NonlinearMean, views: np.ndarray, groups: np.ndarray | None, response: int
) -> gp.Sample | None:
    sample = _sample(views, fitted.Y[:, response], groups)
    sample.views[-1] *= fitted.selected[response]
    return sample if len(sample.y) >= _FEWEST_VALUES and sample.y.any() else None


def _is_curved(sample_of: Callable[[int], gp.Sample | None], seed: int, response: int) -> bool:
    sample = sample_of(response)
    return sample is not None and gp.evidence_of_curvature(sample, seed) > _LEAST_EVIDENCE


def _fit_surface(
    sample_of: Callable[[int], gp.Sample | None], Y: np.ndarray, seed: int, response: int
) -> Curve | None:
    sample = sample_of(response)
    return None if sample is None else _fit_curve(sample, _SURFACE_SHAPES, Y[:, response], seed)


@one_blas_thread()
def fit_surfaces(
    data: StandardData,
    groups: np.ndarray | None,
    selected: np.ndarray,
    errors: np.ndarray,
    curvature: np.ndarray,
    *,
    seed: int,
    n_jobs: int | None,
    progress: Progress,
) -> tuple[NonlinearMean, np.ndarray]:
    """Give a surface to each response that gains on the linear fit's held-out ``errors``.

    Returns the mean, without links so far, and the held-out errors under it.
    """
    q = len(selected)
    mean = NonlinearMean(data.X, data.Y, selected, (None,) * q, (None,) * q, np.zeros(q))
    sample_of = partial(_surface_sample, mean, mean.views(data.X), groups)
    # One length-scale for all columns misses a bend in one of many, which the score test finds.
    curved = curvature < CURVED
    task = partial(_is_curved, sample_of, seed)
    curved[~curved] = parallel_map(task, np.flatnonzero(~curved), n_jobs=n_jobs)
    # Where most responses are curved, the rest probably are too, with too few values to show it.
    tried = np.flatnonzero(curved | (2 * curved.sum() > q))
    fit = partial(_fit_surface, sample_of, data.Y, seed)
    found = parallel_map(fit, tried, n_jobs=n_jobs, progress=progress)
    surfaces: list[Curve | None] = [None] * q
    remaining = errors.copy()
    for response, curve in zip(tried, found, strict=True):
        if curve is not None:
            own = data.Y[:, response] - curve.held_out_mean
            gain = 1 - np.nansum(own**2) / np.nansum(errors[:, response] ** 2)
            if gain > (0 if curved[response] else _CLEAR_GAIN):
                surfaces[response], remaining[:, response] = curve, own
    share = np.minimum(np.nanmean(errors**2 - remaining**2, axis=0), 1)
    return mean._replace(surfaces=tuple(surfaces), share=share), remaining


def _fit_link(
    fitted: NonlinearMean,
    groups: np.ndarray | None,
    seed: int,
    gaussian: tuple[np.ndarray, np.ndarray, np.ndarray],
    response: int,
) -> tuple[Curve | None, float]:
    mean, widening, covariance = gaussian
    X, Y, y = fitted.X, fitted.Y, fitted.Y[:, response]
    used = ~np.isnan(y) & (np.sum(~np.isnan(Y), axis=1) > 1)
    if used.sum() < _FEWEST_VALUES:
        return None, np.nan
    shift, variance = _given_the_others(response, Y - mean, covariance)
    errors = y - (mean + shift)[:, response]
    if fitted.surfaces[response] is None:
        others = StandardData(np.delete(mean + shift, response, axis=1), errors, np.ones(len(y)))
        labels = None if groups is None else groups[used]
        if curvature_p_value(others.take(used), np.zeros(len(covariance) - 1), labels) >= CURVED:
            return None, np.nan
    sample = _sample(fitted.link_views(response, X, Y, mean, shift), y, groups)
    curve = _fit_curve(sample, (gp.MATERN_1_2,), y, seed)
    blended = np.where(used, _blend(errors, y - curve.held_out_mean), errors)
    if np.nanmean(blended**2) >= np.nanmean(errors**2):
        return None, np.nan
    variance = _blend((variance * widening)[:, response], curve.held_out_variance)
    scale = float(np.mean(blended[used] ** 2 / variance[used]))
    return curve._replace(scale=scale), float(np.nanmean(blended**2))


@one_blas_thread()
def fit_links(
    fitted: NonlinearMean,
    groups: np.ndarray | None,
    gaussian: tuple[np.ndarray, np.ndarray, np.ndarray],
    *,
    seed: int,
    n_jobs: int | None,
    progress: Progress,
) -> tuple[NonlinearMean, np.ndarray]:
    """Give a link to each response that gains by one; also return their held-out squared errors.

    ``gaussian`` holds each training cell's held-out mean from X, the widening of its variance,
    and the errors' covariance.
    """
    task = partial(_fit_link, fitted, groups, seed, gaussian)
    found = parallel_map(task, range(len(fitted.links)), n_jobs=n_jobs, progress=progress)
    links, errors = zip(*found, strict=True)
    return fitted._replace(links=links), np.array(errors)


def memory_needed(data: StandardData, n_at_once: int) -> float:
    """Estimate the peak bytes of fitting surfaces and links to every response."""
    (n, p), q = data.X.shape, data.Y.shape[1]
    counts = np.sum(~np.isnan(data.Y), axis=0)
    working, kept = np.array([gp.memory_needed(count) for count in counts]).T
    views = 64 * (p + 2 * q)
    return min(n_at_once, q) * (working.max() + n * views) + 2 * kept.sum() + 3000 * q * views
