"""The prior of the Bayesian mixture."""

from typing import Any, NamedTuple

from bayesreg.core import read_prior

__all__ = ["Prior", "check_prior"]


class Prior(NamedTuple):
    """The prior of `sample_posterior` and `free_energy`, the same for every component.

    It applies to X and y standardised to mean 0 and variance 1. Every field is a positive number.
    A gating category's shares are Dirichlet(1), and the outliers' two shares Beta(1, 9).

    Attributes
    ----------
    weight_concentration : float
        Of the weights' symmetric Dirichlet distribution. Above 1 it keeps components from emptying.
    intercept_scale, coef_scale : float
        Standard deviations of normal distributions about 0.
    noise_scale, noise_spread : float
        The noise's standard deviation is log-normal: its median, and the deviation of its log.
    predictor_mean_scale : float
        The standard deviation of the predictors' means about 0.
    predictor_sd_scale, predictor_sd_spread : float
        The predictors' standard deviations are log-normal too.
    correlation_concentration : float
        Of the LKJ distribution of the predictors' correlations. 1 is uniform.
    """

    weight_concentration: float = 4.0
    intercept_scale: float = 3.0
    coef_scale: float = 3.0
    noise_scale: float = 0.3
    noise_spread: float = 1.5
    predictor_mean_scale: float = 2.0
    predictor_sd_scale: float = 0.7
    predictor_sd_spread: float = 1.0
    correlation_concentration: float = 1.0


def check_prior(prior: Any) -> Prior:
    """Return a valid prior, the default for None."""
    return read_prior(prior, Prior)
