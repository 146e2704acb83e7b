"""A fitted model's predictive distribution, from X and from the rest of a row, in NumPy."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm, t

from bayesreg.core import listed, read_predictors, read_responses, warn
from bayesreg.multivariate.residuals import condition, leave_one_out
from bayesreg.multivariate.units import Units, from_log, to_log

if TYPE_CHECKING:
    from bayesreg.multivariate.estimator import SparseMultivariateRegression

__all__ = ["Moments", "moments", "predict_mean"]


_FAR = 16.0  # times the usual variance


class Moments(NamedTuple):
    """Each cell's t distribution on the model's scale, and the measurements it must repeat."""

    mean: np.ndarray
    variance: np.ndarray  # the square of its scale
    degrees_of_freedom: np.ndarray | float
    logged: np.ndarray
    is_vector: bool
    measured: np.ndarray | float = np.nan

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self.is_vector else values

    def _in_data_units(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.measured), from_log(values, self.logged), self.measured)

    def _half_width(self, level: float) -> np.ndarray:
        return t.ppf((1 + level) / 2, self.degrees_of_freedom) * np.sqrt(self.variance)

    def report(self, return_std: bool) -> Any:
        """Return the medians in the data's units, and the standard deviations if asked.

        A t distribution's own may be infinite. These are of the normal with its 95% interval.
        """
        median = self._in_data_units(self.mean)
        if not return_std:
            return self._shaped(median)
        sd = self._half_width(0.95) / norm.ppf(0.975)
        spread = sd[:, self.logged] ** 2
        sd[:, self.logged] = median[:, self.logged] * np.sqrt(np.expm1(spread) * np.exp(spread))
        return self._shaped(median), self._shaped(sd)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of the central interval in the data's units."""
        half = self._half_width(level)
        lower, upper = self._in_data_units(self.mean - half), self._in_data_units(self.mean + half)
        return self._shaped(lower), self._shaped(upper)


def _read(
    model: "SparseMultivariateRegression", X: Any, y: Any, role: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses in the data's units and on the model's scale."""
    measured = read_responses(model, y, X, role)
    index = y.index if isinstance(y, pd.DataFrame | pd.Series) else None
    return measured, to_log(measured, model.log_responses_, model.responses_.names, index)


def _departing(units: Units, plane: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """Return a standardised mean on the model's scale: exactly ``plane`` where it is that."""
    return plane + units.y.scale * (standard - units.y.apply(plane))


def predict_mean(model: "SparseMultivariateRegression", X: Any) -> np.ndarray:
    """Predict from X alone, without the error bars that a Gaussian process is slow to give."""
    X, units = read_predictors(model, X), model._units_
    mean, standard = X @ model.coef_.T + model.intercept_, units.x.apply(X)
    if model._nonlinear_ is not None:
        curved = units.y.apply(mean)
        model._nonlinear_.from_predictors(standard, None, curved, None)
        mean = _departing(units, mean, curved)
    _warn_if_far(model, standard)
    mean = from_log(mean, model.log_responses_)
    return mean[:, 0] if model.responses_.is_vector else mean


def _warn_if_far(model: "SparseMultivariateRegression", X: np.ndarray) -> None:
    """Tell a caller who sees no error bars of rows where a plane is extrapolated far."""
    if model._error_bars_ is None:
        return
    widening = np.nan_to_num(model._error_bars_.widening(X))
    if (far := widening.max(axis=1, initial=0) > _FAR).any():
        row, response = np.unravel_index(widening.argmax(), widening.shape)
        leverage = model._error_bars_.leverages[response]
        move = X[row] - leverage.center
        column = np.argmax(leverage.of_slopes(np.diag(move)))
        warn(
            f"{far.sum():,} of these rows lie far from the rows that a response was measured in, "
            f"and their predictions are extrapolations. The farthest is at position {row}, in "
            f"{listed([model.design_.columns[column]])} for "
            f"{listed([model.responses_.names[response]])}. Pass return_std=True, or use "
            "predict_interval, to see how unsure they are."
        )


def moments(
    model: "SparseMultivariateRegression",
    X: Any,
    known: Any,
    role: str = "known",
    *,
    left_out: bool = False,
) -> Moments:
    """Predict from X and, unless it is None, the responses in ``known``.

    With ``left_out`` the measured cells are predicted, each from the rest of its row.
    """
    rows, units = read_predictors(model, X), model._units_
    bars, curves = model._error_bars_, model._nonlinear_
    measured: Any = np.nan
    Y = None
    if known is not None or left_out:
        measured, values = _read(model, X, known, role)
        Y = (values - units.y.center) / units.y.scale
    plane = rows @ model.coef_.T + model.intercept_
    standard, mean = units.x.apply(rows), units.y.apply(plane)
    covariance = model.covariance_ * units.precision
    # A file from before error bars widened has the same normal error in every row.
    variance = np.diag(covariance) * (1 + 0 * mean if bars is None else bars.widening(standard))
    freedom = np.inf if bars is None else bars.degrees_of_freedom
    if curves is not None:
        curves.from_predictors(standard, Y, mean, variance)
    if Y is not None:
        prior_mean, wanted = mean, np.isnan(Y) != left_out
        shift, remaining = (leave_one_out if left_out else condition)(Y - mean, covariance)
        # The gain from the other responses is itself estimated: Akaike's allowance for one slope.
        allowance = 1 + 2 / np.maximum(freedom - 1, 1e-3)
        mean = mean + shift
        variance = variance * np.minimum(allowance * remaining / np.diag(covariance), 1)
        if curves is not None:
            curves.through_links((standard, Y), prior_mean, covariance, wanted, (mean, variance))
        if not left_out:
            variance = np.where(wanted, variance, 0)
    return Moments(
        _departing(units, plane, mean),
        variance * units.y.scale**2,
        freedom,
        model.log_responses_,
        model.responses_.is_vector,
        np.nan if left_out else measured,
    )
