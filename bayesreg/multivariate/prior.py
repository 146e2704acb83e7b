"""The prior of the Bayesian model."""

from typing import NamedTuple

__all__ = ["Prior"]


class Prior(NamedTuple):
    """Sparsity priors, for standardised predictors and responses.

    Each scale below is log-normal: the ``*_scale`` is its median, and the ``*_spread`` the
    standard deviation of its logarithm. A spread of 0 fixes the scale.

    Attributes
    ----------
    coef_scale, coef_spread : float
        Coefficients are Laplace, as in the Bayesian lasso, with one scale for each response.
    link_scale, link_spread : float
        The errors' correlation matrix is ``expm(A)`` scaled to unit diagonal, where ``A`` is
        symmetric with a zero diagonal. To first order ``A`` holds the partial correlations. Its
        entries are Laplace, with one scale for all.
    noise_scale, noise_spread : float
        The standard deviation of each response's errors.
    intercept_sd : float
        Intercepts are normal about 0, that is, about the responses' means.
    """

    coef_scale: float = 0.1
    coef_spread: float = 1.0
    link_scale: float = 0.15
    link_spread: float = 0.5
    noise_scale: float = 0.5
    noise_spread: float = 1.0
    intercept_sd: float = 2.0
