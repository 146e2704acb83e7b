"""The cross-validated lasso of each response, and the joint penalties that follow from it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayesreg.core import Progress, parallel_map
from bayesreg.multivariate import fitting
from bayesreg.multivariate.fitting import Data
from bayesreg.multivariate.likelihood import Params

__all__ = [
    "SMALLEST_VARIANCE",
    "Pilot",
    "diagonal_penalty",
    "fit_pilot",
    "matched_penalty",
    "paper_penalty",
    "starts",
]

SMALLEST_VARIANCE = 1e-10
_PATH = np.geomspace(1, 1e-3, 25)
_POOLING = 5.0


class Pilot(NamedTuple):
    """One lasso a response. Fits come fold by fold, and the last is that of all rows."""

    alpha: np.ndarray  # (responses, predictors)
    intercept: np.ndarray  # (fits, responses)
    coef: np.ndarray  # (fits, responses, predictors)
    training_error: np.ndarray
    cv_error: np.ndarray
    share: np.ndarray  # of the rows, in which each response is observed


def _fit_path(
    data: Data, alphas: np.ndarray, held_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    intercepts, coefs = fitting.lasso_path(fitting.prepare(data, ~held_out), alphas)
    X, Y = data.X[held_out], data.Y[held_out]
    squares = [
        np.nansum((Y - a - X @ b.T) ** 2, axis=0) for a, b in zip(intercepts, coefs, strict=True)
    ]
    return intercepts, coefs, np.array(squares)


def _pooled_choice(errors: np.ndarray, alphas: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Choose each response's penalty by its own errors, drawn towards what suits them all.

    With a few dozen values, a response's own minimum is mostly noise. In units of the noise level
    over the root of the count, good penalties are much alike from one response to the next.
    """
    least = errors.min(axis=0)
    level = np.log(alphas * np.sqrt(counts / least))
    loss = counts / 2 * np.log(errors / least)
    grid = np.linspace(-3, 2, 51)
    # The cap keeps any one response from deciding for the rest.
    curves = zip(level[::-1].T, np.minimum(loss, 10)[::-1].T, strict=True)
    total = np.sum([np.interp(grid, *curve) for curve in curves], axis=0)
    common = grid[np.argmin(total + 1e-6 * (grid - 0.1) ** 2)]
    return np.argmin(loss + _POOLING * (level - common) ** 2 / 2, axis=0)


def fit_pilot(
    data: Data,
    folds: np.ndarray,
    weights: np.ndarray,
    *,
    pooled: bool,
    n_jobs: int | None,
    progress: Progress,
) -> Pilot:
    """Cross-validate a lasso for each response, with relative ``weights`` on the predictors."""
    observed = ~np.isnan(data.Y)
    counts, responses = observed.sum(axis=0), np.arange(data.Y.shape[1])
    cross = np.abs(np.where(observed, data.Y, 0).T @ data.X) / counts[:, None]
    weights = weights / weights.min()
    largest = np.maximum(np.max(cross / weights, axis=1), 1e-8)
    path = _PATH[:, None] * largest
    masks = [*folds, np.zeros(len(data.X), bool)]
    task = partial(_fit_path, data, path[:, :, None] * weights)
    intercepts, coefs, squares = zip(
        *parallel_map(task, masks, n_jobs=n_jobs, progress=progress), strict=True
    )
    tested = folds.sum(axis=0) @ observed
    errors = np.where(tested > 0, np.sum(squares, axis=0) / np.maximum(tested, 1), 1)
    errors = np.maximum(errors, SMALLEST_VARIANCE)
    if pooled and len(responses) > 1:
        chosen = _pooled_choice(errors, path, counts)
    else:
        chosen = np.argmin(errors * (1 + 1e-10 * np.arange(len(path))[:, None]), axis=0)
    intercept = np.array([values[chosen, responses] for values in intercepts])
    coef = np.array([values[chosen, responses] for values in coefs])
    cv_error = errors[chosen, responses]
    training_error = np.nanmean((data.Y - intercept[-1] - data.X @ coef[-1].T) ** 2, axis=0)
    return Pilot(
        path[chosen, responses, None] * weights,
        intercept,
        coef,
        np.maximum(training_error, 1e-3 * cv_error),
        cv_error,
        counts / len(data.X),
    )


def diagonal_penalty(pilot: Pilot) -> np.ndarray:
    """Return the penalty that adds a third of the lasso's optimism to each response's variance.

    A lasso's training error understates its error on new rows, and most of all where a response
    has few values: just where the objective would otherwise be unbounded.
    """
    optimism = np.maximum(pilot.cv_error - pilot.training_error, 0.05 * pilot.cv_error)
    return pilot.share * optimism / 3


def _variance(pilot: Pilot, diagonal: np.ndarray) -> np.ndarray:
    return pilot.training_error + diagonal / pilot.share


def starts(pilot: Pilot, diagonal: np.ndarray) -> list[Params]:
    """Return the lassos of each fold, and then of all rows, as joint models with no correlation."""
    precision = np.diag(1 / _variance(pilot, diagonal))
    return [Params(*fit, precision) for fit in zip(pilot.intercept, pilot.coef, strict=True)]


def paper_penalty(pilot: Pilot) -> np.ndarray:
    """Return equation (4.6) of Teramoto and Hirose (2021), the same for every fit."""
    return np.broadcast_to(pilot.alpha / pilot.training_error[:, None], pilot.coef.shape)


def matched_penalty(pilot: Pilot, diagonal: np.ndarray) -> np.ndarray:
    """Return, for every fit, the penalty at which uncorrelated responses give back the lassos.

    It is then eased on the predictors that the other responses use, and raised on the rest. Each
    fold judges that from its own lassos, so held-out rows have no say in it.
    """
    size = np.abs(pilot.coef)
    size = size / np.maximum(size.mean(axis=2, keepdims=True), 1e-8)
    used_by_others = (size.sum(axis=1, keepdims=True) - size) / max(size.shape[1] - 1, 1)
    weights = (1 + used_by_others) ** -0.5
    matched = pilot.alpha * (pilot.share / _variance(pilot, diagonal))[:, None]
    return matched * weights / weights.mean(axis=2, keepdims=True)
