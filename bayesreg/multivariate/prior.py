"""The prior of the Bayesian model."""

from typing import Any, NamedTuple

from bayesreg.core import read_prior

__all__ = ["Prior", "check_prior"]


class Prior(NamedTuple):
    """Sparsity priors, for standardised predictors and responses.

    A scale with a spread is log-normal: ``*_scale`` is its median, and ``*_spread`` the standard
    deviation of its logarithm. A spread of 0 fixes it.

    Attributes
    ----------
    coef_scale : float
        Coefficients are Student-t about 0, with one scale for each response. This is its median.
    coef_spread : float
        The spread of those scales.
    link_scale : float
        The errors' correlation matrix is ``expm(2 A) + I`` scaled to unit diagonal, where ``A`` is
        symmetric with a zero diagonal. Its entries are the links: to first order the partial
        correlations, and for two responses Fisher's z. ``sinh(link)`` is Cauchy, so most links are
        near 0 and a few may be strong. Its scale is ``2 link_scale / responses``, so that a
        response has about as many strong links among many responses as among few.
    noise_scale : float
        The median of the standard deviation of each response's errors.
    noise_spread : float
        The spread of those standard deviations.
    intercept_scale : float
        Intercepts are normal about 0, that is, about the responses' means.
    coef_df : float
        The degrees of freedom of the coefficients' prior. Fewer make it sparser, with a narrower
        peak against longer tails, and harder to sample.
    """

    coef_scale: float = 0.1
    coef_spread: float = 1.0
    link_scale: float = 1.0
    noise_scale: float = 0.5
    noise_spread: float = 1.0
    intercept_scale: float = 2.0
    coef_df: float = 3.0


def check_prior(prior: Any) -> Prior:
    """Return a valid prior, the default for None."""
    return read_prior(prior, Prior, may_be_zero=("coef_spread", "noise_spread"))
