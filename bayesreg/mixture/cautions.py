"""What a fit and its predictions warn of."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import listed, rows_of, warn
from bayesreg.mixture import conditional, uncertainty
from bayesreg.mixture.fitting import Fit, Options
from bayesreg.mixture.likelihood import Params
from bayesreg.mixture.selection import Search
from bayesreg.mixture.training import TrainingSample, repeats_beyond_chance

if TYPE_CHECKING:
    from bayesreg.mixture.estimator import MixtureRegression

__all__ = ["warn_about_arguments", "warn_about_means", "warn_about_rows", "warn_about_strays"]

# A root mean squared error this many times the Gaussian fit's is more than chance or its optimism.
_MUCH_WORSE = 1.5
_MOST_COMPARED = 5000


def warn_about_arguments(
    sample: TrainingSample, fit: Fit, search: Search, options: Options
) -> None:
    """Say which arguments to change, if the fit is not what they asked for."""
    if not fit.converged:
        diverged = len(fit.trace) < options.max_iter
        warn(
            "REM's filled values grew without bound. Use algorithm='exact'."
            if diverged
            else f"EM did not converge in {options.max_iter:,} iterations. Raise max_iter or tol, "
            "or use fewer components.",
            ConvergenceWarning,
        )
    if fit.collapsed.any():
        warn(
            f"Components {np.flatnonzero(fit.collapsed).tolist()} rest on a handful of distinct "
            "rows, such as outliers or repeated points, in every start. They are not regimes: "
            "lower n_components, or leave it at 'bic'."
        )
    if sample.n_distinct <= sample.rank:
        warn(
            f"The {sample.n_distinct:,.0f} distinct rows with a response can be fitted exactly, so "
            "neither the coefficients nor the noise are determined. Use fewer predictors, or "
            "GraphicalRegression."
        )
    elif search.n_components == "bic" and len(fit.collapsed) == search.max_components > 1:
        warn(
            f"BIC chose the most components allowed, {search.max_components}: the relation may be "
            "a curve rather than a few regimes. Raise max_components to look further."
        )


def warn_about_rows(model: "MixtureRegression") -> None:
    """Say what in the table the fit has set aside, or cannot be sure of."""
    sample, fit = model._sample_, model._solution_
    if n_outliers := len(model.outlier_rows_):
        warn(
            f"{n_outliers:,} of {len(sample.cells):,} rows were set aside as outliers: "
            f"{listed(model.outlier_rows_)}. Check them for mistakes. outlier_rows_ lists them, "
            "and outliers=False fits them like the rest."
        )
    _warn_about_repeats(sample, model.n_components == "bic" and model.n_components_ > 1)
    if fit.inverse is None and (unseen := uncertainty.unseen_predictors(sample, fit)).any():
        names = np.array(model.design_.columns, dtype=object)[unseen.any(axis=0)]
        warn(
            f"The gaps in {listed(names)} follow the regime: most of its values are missing in "
            f"components {np.flatnonzero(unseen.any(axis=1)).tolist()}. All coefficients there "
            "may be wrong. Drop the column, or replace it by a "
            "category that says whether it is missing."
        )


def _warn_about_repeats(sample: TrainingSample, chose_several: bool) -> None:
    if sample.weight is None:
        if sample.copied:
            warn(
                f"The {len(sample.cells):,} rows are repeats of {np.sum(1 / sample.copies):,.0f} "
                "distinct ones. BIC counts each once, but the standard errors count every repeat: "
                "drop the duplicates unless they are independent measurements."
            )
    elif sample.copied:
        warn(
            "sample_weight counts rows, and repeats these more than chance would. BIC counts each "
            "distinct row at most once, but the standard errors take every repeat for a new "
            "measurement: with survey weights they are too small."
        )
    elif (
        chose_several
        and sample.n_responses > 1.5 * sample.n_distinct
        and repeats_beyond_chance(sample)
    ):
        warn(
            "sample_weight counts rows, and repeats a few of these far more than chance would. BIC "
            "takes every repeat for a new measurement, and may make regimes of them. With survey "
            "weights, choose n_components from a fit without them."
        )


def warn_about_means(sample: TrainingSample, fit: Fit, gaussian: Fit | None) -> None:
    """Say if heavy tails have cost the predictions of the rows that were not set aside."""
    if fit.params.outliers is None or gaussian is None:
        return
    rows = np.flatnonzero(sample.answered)
    part = sample.take(rows[:: -(-len(rows) // _MOST_COMPARED)])
    kept = part.counts * (conditional.shares(fit.params, *part.rows).outlier <= 0.5)

    def error(params: Params) -> float:
        probability, means, _ = conditional.forecast(params, part.cells[:, :-1])
        residual = part.cells[:, -1] - (probability * means).sum(axis=0)
        return float(np.linalg.norm((np.sqrt(kept) * residual)[kept > 0]))

    if (own := error(fit.params)) > _MUCH_WORSE * (other := error(gaussian.params)) > 0:
        warn(
            f"This fit discounts rows in heavy tails, and its predictions miss the rows it kept by "
            f"{own / other:.1f} times as much as with Gaussian noise (root mean square). y may be "
            "skewed or curved: to predict its mean, take logs or pass outliers=False."
        )


def warn_about_strays(params: Params, cells: np.ndarray, X: Any) -> None:
    """Say which rows to be predicted are outliers by their predictors alone."""
    if params.outliers is None:
        return
    if (stray := conditional.shares(params, cells).outlier > 0.5).any():
        warn(
            f"The predictors of {stray.sum():,} of {len(stray):,} rows lie outside every regime: "
            f"{listed(rows_of(X).index[stray])}. The fit sets such rows aside, so their "
            "predictions extend the nearest line and may be far off. If they are genuine, fit "
            "with outliers=False."
        )
