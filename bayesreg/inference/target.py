"""What inference is given, a model and the settings of a run, and what it says of the evidence."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

__all__ = ["FreeEnergy", "NumPyroModel", "Options", "Sites", "Target"]

Sites = dict[str, Any]


class Target(NamedTuple):
    """A NumPyro model with its data, and how to sample and report it.

    Give `model`, `log_likelihood` and `predictive` as `jax.tree_util.Partial`s of module-level
    functions. Their arrays and floats are then traced and the rest is static, so that data of the
    same shape reuse the compiled sampler.

    Attributes
    ----------
    model
        Takes no arguments. Its latent sites are continuous.
    start
        Values of latent sites that the chains start near. Others start at their prior's median.
    dims, coords
        The sites to report with the names of their axes, and the labels along those axes.
    observed, observed_dims
        The responses, reported as "y", and the names of their axes, rows first. A mapping from
        names to arrays stands for several observed variables.
    log_likelihood
        From one draw's latent and deterministic sites to one value a row.
    predictive
        From a key and one draw's sites to a replicate of `observed`.
    exact
        From a key and a count to independent draws of the latent sites, if the model allows.
    free_energy
        Computes the closed form, if there is one.
    component_sites
        Latent sites whose first axis runs over exchangeable components.
    relabel
        Puts the components of every draw in one order, from and to {site: (draws, ...)}.
    dense_mass, target_accept
        Settings of the No-U-Turn sampler.
    standardised
        The latent sites are close to independent normals, so "auto" first tries `hmc`.
    rough
        They are so only roughly, and NUTS would be slow. `hmc` then compiles for speed, takes
        longer trajectories, and gives way only if its chains mix badly.
    """

    model: Callable[[], Any]
    start: Mapping[str, Any] = {}
    dims: Mapping[str, Sequence[str]] | None = None
    coords: Mapping[str, Any] = {}
    observed: Any = None
    observed_dims: Sequence[str] = ()
    log_likelihood: Callable[[Sites], Any] | None = None
    predictive: Callable[[jax.Array, Sites], Any] | None = None
    exact: Callable[[jax.Array, int], Sites] | None = None
    free_energy: Callable[[], float] | None = None
    component_sites: Sequence[str] = ()
    relabel: Callable[[Sites], Sites] | None = None
    dense_mass: bool = False
    target_accept: float = 0.8
    standardised: bool = False
    rough: bool = False


class Options(NamedTuple):
    """See `bayesreg.inference.sample_posterior`."""

    draws: int = 1000
    chains: int = 4
    warmup: int | None = None
    target_accept: float | None = None
    max_tree_depth: int = 10
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | str = "auto"


class FreeEnergy(NamedTuple):
    """The free energy, −log p(data), in nats. Lower is better.

    Attributes
    ----------
    value, standard_error
        The estimate and its Monte Carlo error, which is 0 for a closed form.
    variational_bound
        An upper bound: minus the evidence lower bound of a Gaussian approximation.
    method
        "closed form", "bridge", "tempered bridge", or "variational", whose value is the bound.
    """

    value: float
    standard_error: float
    variational_bound: float
    method: str

    def __float__(self) -> float:
        return self.value


class NumPyroModel:
    """A NumPyro model that takes no arguments, and runs in the caller's precision."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._model = jax.tree.map(_convert(np.asarray), target.model)

    @property
    def start(self) -> Sites:
        """The point estimate, for `numpyro.infer.init_to_value`."""
        return {name: np.asarray(value) for name, value in self._target.start.items()}

    def __call__(self) -> Any:
        return jax.tree.map(_convert(jnp.asarray), self._model)()


def _convert(to: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda leaf: to(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf
