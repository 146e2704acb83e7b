"""What residuals say, in NumPy: of the rest of their row, of the error bars, and of curvature."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, stdtr

from bayesreg.multivariate.em import StandardData
from bayesreg.multivariate.likelihood import Params

__all__ = [
    "CURVED",
    "ErrorBars",
    "Leverage",
    "condition",
    "curvature_p_value",
    "fit_error_bars",
    "group_sums",
    "leave_one_out",
]

CURVED = 0.01  # the p-value below which curvature is clear
_MOST_INTERACTING = 8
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


class Leverage(NamedTuple):
    """How one response's error variance grows with a row's distance from that response's rows.

    It is the predictive variance of a Bayesian linear model of all the columns, selected or not:
    the data cannot rule out an effect of a column that hardly varied among them.
    """

    center: np.ndarray
    basis: np.ndarray  # (directions, predictors), orthonormal: those in which the rows vary
    variances: np.ndarray  # of the slope along each, over the noise variance
    prior_variance: float  # and along every other direction
    n_rows: float
    scale: float = 1.0

    def of_slopes(self, moves: np.ndarray) -> np.ndarray:
        """Return the variance of the mean's change under each move, over the noise variance."""
        along = (moves @ self.basis.T) ** 2
        beyond = np.maximum(np.sum(moves**2, axis=1) - along.sum(axis=1), 0)
        return along @ self.variances + beyond * self.prior_variance

    def widening(self, X: np.ndarray) -> np.ndarray:
        """Return each row's error variance, as a multiple of the response's ``covariance_``."""
        return self.scale * (1 + 1 / self.n_rows + self.of_slopes(X - self.center))


class ErrorBars(NamedTuple):
    """Each response's leverage, the degrees of freedom of its errors, and the range of X."""

    leverages: tuple[Leverage, ...]
    degrees_of_freedom: np.ndarray
    limits: np.ndarray  # (2, predictors)

    def widening(self, X: np.ndarray) -> np.ndarray:
        """Return `Leverage.widening` for every row and response."""
        return np.column_stack([leverage.widening(X) for leverage in self.leverages])


def _leverage(data: StandardData, prior_variance: float) -> Leverage:
    count = float(data.weights.sum()) or 1.0
    center = data.weights @ data.X / count
    X = (data.X - center) * np.sqrt(data.weights)[:, None]
    if len(X) > X.shape[1]:
        squares, vectors = np.linalg.eigh(X.T @ X)
        basis = vectors.T
    else:
        _, lengths, basis = np.linalg.svd(X, full_matrices=False)
        squares = lengths**2
    variances = 1 / (np.maximum(squares, 0) + 1 / prior_variance)
    return Leverage(center, basis, variances, prior_variance, count)


def _fit_leverage(data: StandardData, variance: float, folds: np.ndarray | None) -> Leverage:
    """Return the leverage of one response, from its own rows and its errors in them.

    With ``folds``, the errors are held-out ones and already hold the slopes' average error, so
    the leverage is scaled to match them. The prior lets the columns explain the whole response.
    """
    X, errors, weights = data
    prior_variance = 1 / (X.shape[1] * variance)
    leverage = _leverage(data, prior_variance)
    if folds is None:
        return leverage
    widening = leverage.widening(X)
    for held_out in folds:
        widening[held_out] = _leverage(data.take(~held_out), prior_variance).widening(X[held_out])
    scale = np.average(errors**2 / widening, weights=weights) / variance
    # The same errors chose the penalty, and flatter it: Akaike's allowance for one parameter.
    return leverage._replace(scale=float(scale * (1 + 2 / leverage.n_rows)) or 1.0)


def fit_error_bars(errors: StandardData, params: Params, folds: np.ndarray | None) -> ErrorBars:
    """Fit the error bars of a table whose responses are errors, held out in ``folds`` or not."""
    variances, observed = np.diag(np.linalg.inv(params.precision)), ~np.isnan(errors.Y)
    leverages = tuple(
        _fit_leverage(
            errors._replace(Y=own).take(rows), variance, None if folds is None else folds[:, rows]
        )
        for rows, own, variance in zip(observed.T, errors.Y.T, variances, strict=True)
    )
    # Shrunken coefficients use up at most half of the degrees of freedom.
    free = errors.counts - 1
    freedom = np.maximum(free - np.minimum(np.count_nonzero(params.coef, axis=1), free / 2), 1)
    return ErrorBars(leverages, freedom, np.array([errors.X.min(axis=0), errors.X.max(axis=0)]))


def group_sums(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Sum the rows of each group. Groups are numbered from 0."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ values


def curvature_p_value(data: StandardData, coef: np.ndarray, groups: np.ndarray | None) -> float:
    """Test whether one response's residuals follow a square, a cube or a product of the columns.

    Each term's score is divided by its own spread over rows or groups, so uneven noise is not
    taken for curvature. The least p-value is corrected for the number of terms (Bonferroni).
    """
    X, y, weights = data
    n, shares = weights.sum(), weights / weights.sum()
    linear = np.column_stack([np.ones(len(y)), X if 2 * X.shape[1] < n else X[:, coef != 0]])
    columns = np.column_stack([X, X @ coef])
    columns -= shares @ columns
    sd = np.sqrt(shares @ columns**2)
    columns = np.clip(columns[:, sd > 1e-8] / sd[sd > 1e-8], -3, 3)
    # Products are taken among the columns whose own terms go most with the response or its size.
    centred = y - shares @ y
    size = centred**2 - shares @ centred**2
    strength = (shares * centred @ columns) ** 2 + (shares * size @ columns**2) ** 2
    leading = columns[:, np.argsort(-strength)[:_MOST_INTERACTING]]
    first, second = np.triu_indices(leading.shape[1], k=1)
    terms = np.column_stack([y, columns**2, columns**3, leading[:, first] * leading[:, second]])
    overall = _score_test(terms, linear, weights, groups)
    if groups is None:
        return overall
    # Groups as wholes are few, so the test is also made within them, where their offsets cancel.
    in_group = (weights / np.bincount(groups, weights)[groups])[:, None]
    terms, linear = (part - group_sums(in_group * part, groups)[groups] for part in (terms, linear))
    return min(1.0, 2 * min(overall, _score_test(terms, linear, weights, None)))


def _score_test(
    terms: np.ndarray, linear: np.ndarray, weights: np.ndarray, groups: np.ndarray | None
) -> float:
    """Test the first column of ``terms`` against the others, given the ``linear`` columns."""
    root = np.sqrt(weights)[:, None]
    terms = terms - linear @ np.linalg.lstsq(root * linear, root * terms, rcond=1e-8)[0]
    kept = weights @ terms**2 > 1e-12 * weights.sum()
    if not kept[0] or kept.sum() == 1:
        return 1.0
    residual, terms = terms[:, :1], terms[:, kept][:, 1:]
    scores, sizes = residual * terms, terms**2
    if groups is not None:
        scores, sizes = (group_sums(weights[:, None] * part, groups) for part in (scores, sizes))
        weights = np.ones(len(scores))
    total, share = weights @ scores, sizes / (weights @ sizes)
    plain = ndtr(-np.abs(total) / np.sqrt(weights @ scores**2))
    # A strong bend inflates that spread. The jackknife's does not, but rests on the few rows that
    # carry the term, which set its degrees of freedom.
    jackknife = (scores - share * total) / np.maximum(1 - share, 1e-6)
    spread = np.maximum(np.sqrt(weights @ jackknife**2), 1e-12)
    strong = stdtr(np.maximum(1 / (weights @ share**2) - 1, 1e-3), -np.abs(total) / spread)
    return min(1.0, 4 * len(total) * float(np.minimum(plain, strong).min()))
