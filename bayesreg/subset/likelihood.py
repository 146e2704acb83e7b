"""The likelihood is the linear model's, with coefficients of zero outside the subset."""

from bayesreg.solvers.linear_model import Params, log_likelihood

__all__ = ["Params", "log_likelihood"]
