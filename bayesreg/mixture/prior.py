"""The prior of the Bayesian mixture."""

from typing import NamedTuple

__all__ = ["Prior"]


class Prior(NamedTuple):
    """The prior of `sample_posterior` and `free_energy`, the same for every component.

    It applies to X and y standardised to mean 0 and variance 1. Every field is a positive number.

    Attributes
    ----------
    concentration : float
        Of the weights' symmetric Dirichlet distribution. Above 1 it keeps components from emptying.
    intercept_scale, coef_scale : float
        Standard deviations of normal distributions about 0.
    noise_median, noise_spread : float
        The noise's standard deviation is log-normal: its median, and the deviation of its log.
    predictor_mean_scale : float
        The standard deviation of the predictors' means about 0.
    predictor_sd_median, predictor_sd_spread : float
        The predictors' standard deviations are log-normal too.
    correlation_concentration : float
        Of the LKJ distribution of the predictors' correlations. 1 is uniform.
    """

    concentration: float = 4.0
    intercept_scale: float = 3.0
    coef_scale: float = 3.0
    noise_median: float = 0.3
    noise_spread: float = 1.5
    predictor_mean_scale: float = 2.0
    predictor_sd_median: float = 0.7
    predictor_sd_spread: float = 1.0
    correlation_concentration: float = 1.0
