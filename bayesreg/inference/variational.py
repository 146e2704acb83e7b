"""A Gaussian approximation in the unconstrained space, by NumPyro's SVI and optax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jaxtyping import Array, Float
from numpyro.infer import SVI, Trace_ELBO

from bayesreg.core import Progress, run_in_slices, warn
from bayesreg.inference.density import Density
from bayesreg.inference.diagnostics import SamplingWarning

__all__ = ["fit_gaussian"]

_FULL_RANK_UP_TO = 120
_RANK = 10
_ROUND_STEPS = 1000
_MOST_ROUNDS = 20


class Gaussian(NamedTuple):
    """The correlations are a unit triangle if `mixing` is square, and else of low rank."""

    mean: Float[Array, " dim"]
    scale: Float[Array, " dim"]
    mixing: Float[Array, "dim rank"]

    def distribution(self) -> dist.Distribution:
        dim, rank = self.mixing.shape
        if rank == dim:
            triangle = jnp.tril(self.mixing, -1) + jnp.eye(dim)
            return dist.MultivariateNormal(self.mean, scale_tril=self.scale[:, None] * triangle)
        factor = self.scale[:, None] * self.mixing
        return dist.LowRankMultivariateNormal(self.mean, factor, self.scale**2)

    def moved(self, steps: dict[str, Array]) -> "Gaussian":
        """The mean moves in units of the scale, so that one learning rate suits any posterior."""
        return Gaussian(
            self.mean + self.scale * steps["mean"],
            self.scale * jnp.exp(steps["scale"]),
            self.mixing + steps["mixing"] / np.sqrt(len(self.mean)),
        )


def fit_gaussian(
    density: Density, start: Float[Array, " dim"], seed: int, progress: bool | str
) -> dist.Distribution:
    """Maximise the evidence lower bound in rounds, until a round gains no more than its noise."""
    dim = len(start)
    rng = np.random.default_rng(seed)
    mixing = 0.01 * rng.standard_normal((dim, dim if dim <= _FULL_RANK_UP_TO else _RANK))
    gaussian = Gaussian(start, jnp.asarray(np.full(dim, 0.05)), jnp.asarray(mixing))
    previous = np.inf
    with Progress(_MOST_ROUNDS * _ROUND_STEPS, "Variational fit", progress) as bar:
        for key in rng.integers(2**32, size=(_MOST_ROUNDS, 2), dtype=np.uint32):
            advance = functools.partial(_advance, density, gaussian)
            carry = _init(density, gaussian, key)
            carry = run_in_slices(
                advance, carry, lambda _: False, max_steps=_ROUND_STEPS, progress=bar
            )
            gaussian = _result(density, gaussian, carry[0])
            losses = np.asarray(carry[1])[-_ROUND_STEPS // 4 :]
            if not np.isfinite(losses).any():
                raise ValueError("The model's log density is not finite near the start.")
            losses = losses[np.isfinite(losses)]
            if previous - losses.mean() < 0.02 + 2 * losses.std() / np.sqrt(len(losses)):
                break
            previous = losses.mean()
        else:
            warn(
                "The variational fit was still improving when it stopped. Use method='nuts', or a "
                "start nearer to the posterior.",
                SamplingWarning,
            )
    return gaussian.distribution()


def _svi(density: Density, gaussian: Gaussian) -> SVI:
    def model() -> None:
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), gaussian.mean.shape)
        position = numpyro.sample("position", flat)
        with numpyro.handlers.block():
            potential = density.potential(position)
        numpyro.factor("density", -potential)

    def guide() -> None:
        steps = {k: numpyro.param(k, jnp.zeros_like(v)) for k, v in gaussian._asdict().items()}
        numpyro.sample("position", gaussian.moved(steps).distribution())

    rate = optax.cosine_decay_schedule(0.05, _ROUND_STEPS, alpha=0.01)
    return SVI(
        model,
        guide,
        optax.adam(rate, b2=0.99),
        Trace_ELBO(num_particles=4, vectorize_particles=False),
    )


@jax.jit
def _init(density: Density, gaussian: Gaussian, key: Array) -> tuple[Any, Array, Array]:
    return _svi(density, gaussian).init(key), jnp.zeros(_ROUND_STEPS), jnp.zeros((), int)


def _ready(density: Density, gaussian: Gaussian) -> SVI:
    """NumPyro's updates work only after `init` has been traced."""
    svi = _svi(density, gaussian)
    svi.init(jax.random.PRNGKey(0))
    return svi


@jax.jit
def _advance(density: Density, gaussian: Gaussian, carry: Any, n_steps: int) -> Any:
    svi = _ready(density, gaussian)

    def step(_: Array, carry: Any) -> Any:
        state, losses, i = carry
        state, loss = svi.stable_update(state)
        return state, losses.at[i].set(loss), i + 1

    return jax.lax.fori_loop(0, n_steps, step, carry)


@jax.jit
def _result(density: Density, gaussian: Gaussian, state: Any) -> Gaussian:
    return gaussian.moved(_ready(density, gaussian).get_params(state))
