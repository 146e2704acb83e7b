"""The likelihood is the linear model's. The graph identifies its coefficients."""

from bayesreg.solvers.linear_model import Params, log_likelihood

__all__ = ["Params", "log_likelihood"]
