"""Metrics and scikit-learn scorers that skip unmeasured responses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import make_scorer, mean_squared_error, r2_score

from bayesreg.core.checks import check_choice
from bayesreg.core.frames import as_frame, numeric_matrix

__all__ = ["nan_mean_squared_error", "nan_mse_scorer", "nan_r2_score", "nan_r2_scorer"]


def nan_mean_squared_error(
    y_true: Any, y_pred: Any, *, sample_weight: Any = None, multioutput: str = "uniform_average"
) -> Any:
    """Mean squared error over the measured cells of `y_true`, averaged over the responses.

    Parameters
    ----------
    y_true
        The responses, of shape (rows,) or (rows, responses), with NaN where unmeasured.
    y_pred
        The predictions, of the same shape.
    sample_weight
        One weight a row.
    multioutput
        "uniform_average", or "raw_values" for one value a response.

    Returns
    -------
    float or ndarray
        Among raw values, a response with no measured cell is NaN.
    """
    return _by_response(mean_squared_error, 1, y_true, y_pred, sample_weight, multioutput)


def nan_r2_score(
    y_true: Any, y_pred: Any, *, sample_weight: Any = None, multioutput: str = "uniform_average"
) -> Any:
    """R² over the measured cells of `y_true`, averaged over the responses that have two or more.

    Parameters
    ----------
    y_true
        The responses, of shape (rows,) or (rows, responses), with NaN where unmeasured.
    y_pred
        The predictions, of the same shape.
    sample_weight
        One weight a row.
    multioutput
        "uniform_average", or "raw_values" for one value a response.

    Returns
    -------
    float or ndarray
        Among raw values, a response with fewer than two measured cells is NaN.
    """
    return _by_response(r2_score, 2, y_true, y_pred, sample_weight, multioutput)


def _by_response(
    metric: Callable[..., float],
    fewest: int,
    y_true: Any,
    y_pred: Any,
    sample_weight: Any,
    multioutput: str,
) -> Any:
    check_choice("multioutput", multioutput, ("uniform_average", "raw_values"))
    true = numeric_matrix(as_frame(y_true, "y_true", vector=True))
    predicted = numeric_matrix(as_frame(y_pred, "y_pred", vector=True))
    if true.shape != predicted.shape:
        raise ValueError(f"y_true has shape {true.shape}, but y_pred has {predicted.shape}.")
    measured = ~np.isnan(true)
    if unpredicted := np.isnan(predicted[measured]).sum():
        raise ValueError(f"The prediction is missing for {unpredicted} measured cells.")
    weights = np.ones(len(true)) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (len(true),) or np.isnan(weights[measured.any(axis=1)]).any():
        raise ValueError(f"sample_weight must hold a number for each of the {len(true)} rows.")
    values = np.full(true.shape[1], np.nan)
    for j, rows in enumerate(measured.T):
        if rows.sum() >= fewest:
            values[j] = metric(true[rows, j], predicted[rows, j], sample_weight=weights[rows])
    if multioutput == "raw_values":
        return values
    if np.isnan(values).all():
        raise ValueError(f"This metric needs a response with at least {fewest} measured values.")
    return float(np.nanmean(values))


nan_r2_scorer = make_scorer(nan_r2_score)
nan_mse_scorer = make_scorer(nan_mean_squared_error, greater_is_better=False)
