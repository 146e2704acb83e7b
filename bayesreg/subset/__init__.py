"""Best-subset regression: which few of many candidates matter, and how sure that is."""

from bayesreg.subset.estimator import SubsetRegression
from bayesreg.subset.likelihood import Params, log_likelihood
from bayesreg.subset.sampler import ReplicaExchange
from bayesreg.subset.simulate import Simulation, simulate

__all__ = [
    "Params",
    "ReplicaExchange",
    "Simulation",
    "SubsetRegression",
    "log_likelihood",
    "simulate",
]
