"""The fitted model as tables under the user's own names."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesreg.multivariate.effects import importance
from bayesreg.multivariate.em import StandardData
from bayesreg.multivariate.fitting import Outcome
from bayesreg.multivariate.residuals import CURVED

if TYPE_CHECKING:
    from bayesreg.multivariate.estimator import SparseMultivariateRegression

__all__ = [
    "coefficient_table",
    "correlation",
    "count_rows",
    "cv_tables",
    "dependency_table",
    "importance_table",
    "partial_correlation",
    "response_table",
]


def correlation(covariance: np.ndarray) -> np.ndarray:
    """Scale a covariance to unit diagonal."""
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def partial_correlation(precision: np.ndarray) -> np.ndarray:
    """Return the correlation of each pair of errors given all the others."""
    return 2 * np.eye(len(precision)) - correlation(precision)


def count_rows(data: StandardData, n_input: int, sample_weight: Any) -> tuple[np.ndarray, float]:
    """Count the rows that have each pair of responses, and all rows, even those with none."""
    observed = ~np.isnan(data.Y)
    n_rows: float = n_input
    if sample_weight is not None:
        # The weight of a row with no response is not checked, since the fit does not need it.
        given = np.array(pd.to_numeric(np.asarray(sample_weight).ravel(), errors="coerce"), float)
        total = np.broadcast_to(given, n_input).sum(where=np.isfinite(given) & (given > 0))
        n_rows = float(max(total, data.weights.sum()))
    pairs = (observed.T * data.weights) @ observed
    return pairs if (pairs % 1).any() else pairs.astype(int), n_rows


def cv_tables(outcome: Outcome, names: tuple[str, ...]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return one row for each candidate tried: its mean error, and its error by response."""
    rows, errors = [], []
    for stage, tried in outcome.errors.items():
        for candidate, by_response in tried.items():
            scale = candidate.coef_scale if stage == "coef" else outcome.chosen["coef"].coef_scale
            chosen = candidate == outcome.chosen[stage]
            rows.append((stage, scale, candidate.precision_scale, by_response.mean(), chosen))
            errors.append(by_response)
    columns = ["stage", "coef_scale", "precision_scale", "relative_error", "selected"]
    return (
        pd.DataFrame(rows, columns=columns).astype({"selected": bool}),
        pd.DataFrame(np.reshape(errors, (-1, len(names))), columns=list(names)),
    )


def coefficient_table(model: "SparseMultivariateRegression") -> pd.DataFrame:
    """Return one row for each response and term."""
    index = pd.MultiIndex.from_product(
        [model.responses_.names, ["(intercept)", *model.design_.columns]],
        names=["response", "predictor"],
    )
    blank = np.full(len(model.intercept_), np.nan)
    columns = {
        "coef": np.column_stack([model.intercept_, model.coef_]),
        "standardized_coef": np.column_stack([blank, model.coef_ / model._units_.coef]),
        "selected": np.column_stack([np.isnan(blank), model.coef_ != 0]),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)


def response_table(model: "SparseMultivariateRegression") -> pd.DataFrame:
    """Return one row for each response."""
    measured = np.diag(model._pair_counts_)
    table = pd.DataFrame(
        {
            "measured": measured,
            "missing_ratio": 1 - measured / model._n_rows_,
            "scale": np.where(model.log_responses_, "log", "linear"),
            "predictors": np.count_nonzero(model.coef_, axis=1),
            "noise_sd": np.sqrt(np.diag(model.covariance_)),
            "lasso_cv_rmse": np.sqrt(model.lasso_cv_error_),
        },
        index=pd.Index(model.responses_.names, name="response"),
    )
    chosen = model.cv_results_[model.cv_results_["selected"]]
    for stage, name in (("coef", "cv_rmse"), ("covariance", "cv_rmse_given_others")):
        for row in chosen.index[chosen["stage"] == stage]:
            relative = model.cv_response_errors_.loc[row].to_numpy()
            table[name] = np.sqrt(relative * model.lasso_cv_error_)
    if model._curvature_ is not None:
        table["curvature_p"], table["curved"] = model._curvature_, model._curvature_ < CURVED
    if model._nonlinear_ is not None:
        names = "cv_rmse", "cv_rmse_given_others"
        for name, rmse in zip(names, model._nonlinear_rmse_, strict=True):
            table[name] = np.where(np.isnan(rmse), table[name], rmse)
        table["nonlinear_share"] = model._nonlinear_.share
        table["nonlinear_link"] = [link is not None for link in model._nonlinear_.links]
    return table


def importance_table(model: "SparseMultivariateRegression") -> pd.DataFrame:
    """Return one row for each column of X, and one column for each response."""
    if model._nonlinear_ is None:
        raise ValueError(
            "This model was fitted with nonlinear=False: what each column does is in summary(), "
            "as standardized_coef."
        )
    return pd.DataFrame(
        importance(model).T,
        index=pd.Index(model.design_.variables, name="predictor"),
        columns=pd.Index(model.responses_.names, name="response"),
    )


def dependency_table(model: "SparseMultivariateRegression") -> pd.DataFrame:
    """Return one row for each pair of responses, the strongest direct link first."""
    pairs = np.triu_indices(len(model.precision_), k=1)
    names = np.array(model.responses_.names, dtype=object)
    table = pd.DataFrame(
        {
            "partial_correlation": partial_correlation(model.precision_)[pairs],
            "correlation": correlation(model.covariance_)[pairs],
            "measured_together": model._pair_counts_[pairs],
        },
        index=pd.MultiIndex.from_arrays(
            [names[side] for side in pairs], names=["response", "other"]
        ),
    )
    return table.sort_values("partial_correlation", key=np.abs, ascending=False, kind="stable")
