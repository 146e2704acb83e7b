"""From any NumPyro model to ArviZ data and a free energy. NumPyro and ArviZ load on first use."""

from bayesreg.inference.api import free_energy, sample_posterior
from bayesreg.inference.datasets import to_arviz
from bayesreg.inference.diagnostics import SamplingWarning
from bayesreg.inference.mixin import PosteriorMixin
from bayesreg.inference.target import FreeEnergy, Target

__all__ = [
    "FreeEnergy",
    "PosteriorMixin",
    "SamplingWarning",
    "Target",
    "free_energy",
    "sample_posterior",
    "to_arviz",
]
