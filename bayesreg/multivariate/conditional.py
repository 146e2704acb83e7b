"""Predictions of a row's responses from its other measurements, in NumPy: nothing compiles."""

from collections.abc import Iterator

import numpy as np

__all__ = ["condition", "leave_one_out"]

_CELLS_PER_CHUNK = 2**21


def _chunks(
    residuals: np.ndarray, correlation: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield rows, the padded inverses of their observed blocks, and those times the residuals."""
    size = max(_CELLS_PER_CHUNK // correlation.size, 1)
    for start in range(0, len(residuals), size):
        rows = slice(start, start + size)
        observed = ~np.isnan(residuals[rows])
        both = observed[:, :, None] & observed[:, None]
        inverse = np.linalg.inv(np.where(both, correlation, np.eye(len(correlation)))) * both
        yield (
            rows,
            inverse,
            np.einsum("ilm,im->il", inverse, np.where(observed, residuals[rows], 0)),
        )


def condition(residuals: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of every residual given those of its row that are not NaN."""
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    mean, variance = np.empty_like(residuals), np.empty_like(residuals)
    for rows, inverse, scores in _chunks(residuals / sd, correlation):
        mean[rows] = scores @ correlation
        variance[rows] = 1 - np.sum((inverse @ correlation) * correlation, axis=1)
    missing = np.isnan(residuals)
    return np.where(missing, mean * sd, residuals), missing * np.maximum(variance, 0) * sd**2


def leave_one_out(residuals: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each measured residual given the rest of its row."""
    sd = np.sqrt(np.diag(covariance))
    error, variance = np.empty_like(residuals), np.empty_like(residuals)
    for rows, inverse, scores in _chunks(residuals / sd, covariance / np.outer(sd, sd)):
        diagonal = np.diagonal(inverse, axis1=1, axis2=2)
        variance[rows] = 1 / np.where(diagonal > 0, diagonal, np.nan)
        error[rows] = scores * variance[rows]
    return residuals - error * sd, variance * sd**2
