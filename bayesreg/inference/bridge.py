"""Work along a path from a Gaussian to the posterior, and Bennett's estimate from it.

With r = log posterior − log Gaussian (the posterior unnormalised), particles move through the
densities Gaussian · exp(β r) as β goes from 0 to 1, or back, and collect the work Σ Δβ · r. Crooks'
identity ties the two directions to the evidence. With no steps between the ends this is the bridge
sampler of Meng and Wong (1996).

A model with K exchangeable components has K! copies of each mode. Its density is multiplied by
the share that the Gaussian holds among its K! relabelled copies at each point. The shares add up
to 1, so the integral is exactly the evidence over K!, whether or not the copies overlap.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Array, Float

from bayesreg.inference.density import Density

__all__ = ["LEAPFROG_STEPS", "Particles", "Path", "advance", "bennett", "move"]

LEAPFROG_STEPS = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Path:
    """The two ends of the path. `gaussian` is a NumPyro distribution."""

    density: Density
    gaussian: Any
    component_sites: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def copies(self, position: Float[Array, " dim"]) -> tuple[Array, Array]:
        """Every relabelling of a position, itself first, and the log of each one's share."""
        free, sites = self.density.split(position), self.density.sites(position)
        transforms = self.density.transforms(sites)

        def relabel(order: Array) -> tuple[Array, Array]:
            moved, log_jacobian = dict(free), jnp.zeros(())
            for name in self.component_sites:
                value = sites[name][order]
                moved[name] = transforms[name].inv(value)
                log_jacobian += transforms[name].log_abs_det_jacobian(moved[name], value).sum()
            return self.density.join(moved), log_jacobian

        n_components = len(sites[self.component_sites[0]])
        orders = jnp.array(list(itertools.permutations(range(n_components))))
        copies, log_jacobians = jax.vmap(relabel)(orders)
        return copies, jax.nn.log_softmax(self.gaussian.log_prob(copies) - log_jacobians)

    def log_ratio(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """The r of the module's docstring."""
        ratio = -self.density.potential(position) - self.gaussian.log_prob(position)
        if self.component_sites:
            log_shares = self.copies(position)[1]
            ratio += log_shares[0] + math.log(len(log_shares))
        return jnp.where(jnp.isnan(ratio), -jnp.inf, ratio)

    def choose_copy(self, one: tuple[Array, Array]) -> Float[Array, " dim"]:
        """Turn a draw from the posterior into one from the Gaussian's share of it."""
        key, position = one
        copies, log_shares = self.copies(position)
        return copies[jax.random.categorical(key, jnp.nan_to_num(log_shares, nan=-jnp.inf))]

    def color(self, white: Float[Array, " dim"]) -> Float[Array, " dim"]:
        """From standard normal coordinates to a position."""
        if hasattr(self.gaussian, "scale_tril"):
            return self.gaussian.mean + self.gaussian.scale_tril @ white
        return self.gaussian.mean + self.gaussian.base_dist.scale * white


class Particles(NamedTuple):
    """Particles in the Gaussian's standard coordinates, with r and its gradient."""

    white: Float[Array, "particles dim"]
    ratio: Float[Array, " particles"]
    gradient: Float[Array, "particles dim"]

    @staticmethod
    @jax.jit
    def at(path: Path, white: Float[Array, "particles dim"]) -> "Particles":
        value_and_grad = jax.value_and_grad(lambda w: path.log_ratio(path.color(w)))
        return Particles(white, *jax.lax.map(value_and_grad, white))


@jax.jit
def move(
    path: Path, particles: Particles, beta: Array, step_size: Array, key: Array
) -> tuple[Particles, Array]:
    """One Hamiltonian move that keeps the density at `beta`, and each particle's acceptance."""
    momentum_key, size_key, accept_key = jax.random.split(key, 3)
    momentum = jax.random.normal(momentum_key, particles.white.shape)
    # Mixed step sizes avoid periodic orbits, and let particles out of narrow places.
    size = step_size * jax.random.uniform(size_key, (len(momentum), 1), minval=0.2, maxval=1.4)

    def force(p: Particles) -> Array:
        return beta[:, None] * p.gradient - p.white

    def energy(p: Particles, momentum: Array) -> Array:
        return (p.white**2 + momentum**2).sum(axis=1) / 2 - beta * p.ratio

    def leapfrog(_: Array, carry: tuple[Particles, Array]) -> tuple[Particles, Array]:
        half = carry[1] + size / 2 * force(carry[0])
        moved = Particles.at(path, carry[0].white + size * half)
        return moved, half + size / 2 * force(moved)

    proposal = jax.lax.fori_loop(0, LEAPFROG_STEPS, leapfrog, (particles, momentum))
    chance = jnp.nan_to_num(
        jnp.minimum(1, jnp.exp(energy(particles, momentum) - energy(*proposal)))
    )
    accept = jax.random.uniform(accept_key, chance.shape) < chance
    return jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, proposal[0], particles), chance


def advance(
    path: Path,
    forward: np.ndarray,
    levels: np.ndarray,
    step_size: float,
    keys: np.ndarray,
    state: tuple[Particles, np.ndarray, int],
    n_steps: int,
) -> tuple[Particles, np.ndarray, int]:
    """Collect the work of `n_steps` more `levels` of β: upward where `forward`, else downward."""
    particles, work, done = state
    for t in range(done + 1, done + n_steps + 1):
        before, after = (np.where(forward, levels[i], levels[-1 - i]) for i in (t - 1, t))
        work = work + np.abs(after - before) * np.asarray(particles.ratio)
        if t < len(levels) - 1:
            particles, _ = move(path, particles, after, step_size, keys[t])
    return particles, work, done + n_steps


def bennett(forward: np.ndarray, backward: np.ndarray, n_effective: float) -> tuple[float, float]:
    """The log evidence and its standard error, from the work in both directions.

    `n_effective` is the number of independent values that `backward` is worth.
    """
    n_forward, weight = len(forward), n_effective / len(backward)
    odds = math.log(n_effective / n_forward)

    def crossing(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance that each value came from the other direction."""
        shift = odds - log_evidence
        return scipy.special.expit(forward + shift), scipy.special.expit(-backward - shift)

    def imbalance(log_evidence: float) -> float:
        up, down = crossing(log_evidence)
        return up.sum() - weight * down.sum()

    both = np.concatenate([forward, backward])
    both = both[np.isfinite(both)]
    estimate = scipy.optimize.brentq(imbalance, both.min() - 50, both.max() + 50, maxiter=2000)
    up, down = crossing(estimate)
    with np.errstate(all="ignore"):
        sampled = up.var() / (n_forward * up.mean() ** 2) + down.var() / (
            n_effective * down.mean() ** 2
        )
        # The sample variances level off when the two directions do not overlap. This does not.
        overlap = (up * (1 - up)).sum() + weight * (down * (1 - down)).sum()
        asymptotic = 1 / overlap - 1 / n_forward - 1 / n_effective
    # The two mean works bracket the answer.
    bracket = abs(backward.mean() - forward.mean())
    return estimate, float(np.fmin(np.sqrt(np.fmax(sampled, asymptotic)), max(bracket, 1.0)))
