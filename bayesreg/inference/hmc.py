"""Hamiltonian Monte Carlo with trajectories of a set length, for a posterior that is nearly normal.

Along a standard normal, a trajectory of length π / 2 ends at an independent point, and a longer one
on the other side of the mean. One of each makes a draw, which is then as good as an independent one
for means and spreads alike. NUTS takes more gradients to find its lengths, and for a small model
most of its wait is compilation. Here tuning and random numbers stay in NumPy.

A posterior that is only roughly normal has a few coordinates much wider than their curvature says.
They set the pace, so it gets longer trajectories, and scales that follow the widths more closely.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayesreg.core import Progress, parallel_map, quick_jit, run_in_slices
from bayesreg.inference.density import Density
from bayesreg.inference.target import Options

__all__ = ["has_mixed", "run_chains"]

_WARMUP = 200
_BLOCK = 16  # draws to a call of the compiled program
# The shares of warm-up at which each coordinate's scale is estimated again.
_WINDOWS = np.array([0.03, 0.08, 0.2, 0.7])
_DIVERGENCE = 1000.0
_FEWEST_FOR_WIDTHS = 50  # draws


class _Style(NamedTuple):
    lengths: tuple[tuple[float, float], ...]  # the ranges of the two trajectories
    most_steps: int
    width_power: float  # a scale is a geometric mean of the width and of the curvature's radius
    most_diverging: float  # beyond this share of draws, or this autocorrelation, NUTS takes over
    most_autocorrelation: float


_NORMAL = _Style(((2.0, 2.9), (1.0, 1.5)), 24, 0.5, 0.0, 0.5)
_ROUGH = _Style(((3.6, 5.2), (1.8, 2.7)), 96, 0.75, 0.01, 0.9)


class _Point(NamedTuple):
    position: Any
    potential: Any
    gradient: Any


class _Plan(NamedTuple):
    """The randomness of a block of trajectories. Those of no steps fill it up."""

    momentum: Any
    n_steps: Any
    allowed_rise: Any  # in energy


_Follow = Callable[[_Point, _Plan, np.ndarray], tuple[_Point, Any]]


def run_chains(
    density: Density,
    start: Float[Array, " dim"],
    options: Options,
    rough: bool,
    meanwhile: Callable[[], Any],
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Positions of shape (chains, draws, dim), and the sampler's statistics.

    Another core does the work `meanwhile` as the sampler compiles.
    """
    # NumPyro's handlers are global, so two threads must not trace the model at once.
    jax.eval_shape(Density.potential, density, start)
    follow = functools.partial(_compiled(rough), density)
    first = functools.partial(_point_at, follow, np.asarray(start))
    tasks: list[Callable[[], Any]] = [first, meanwhile]
    point, _ = parallel_map(lambda task: task(), tasks, n_jobs=options.n_jobs)
    if not np.isfinite([point.potential, *point.gradient]).all():
        raise ValueError("The model's log density or its gradient is not finite at the start.")
    options = options._replace(warmup=options.warmup or _WARMUP)
    total = options.chains * ((options.warmup or 0) + options.draws)
    with Progress(total, "Sampling", options.progress) as bar:
        task = functools.partial(
            _run_chain, follow, point, options, _ROUGH if rough else _NORMAL, bar
        )
        chains = parallel_map(task, range(options.chains), n_jobs=options.n_jobs)
    kept = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
    return kept.pop("position"), kept


def has_mixed(positions: np.ndarray, statistics: dict[str, np.ndarray], rough: bool) -> bool:
    """Whether few enough draws diverged, and no coordinate stays as it was from draw to draw."""
    style = _ROUGH if rough else _NORMAL
    centered = positions - positions.mean(axis=(0, 1))
    products = (centered[:, 1:] * centered[:, :-1]).sum(axis=(0, 1))
    limit = style.most_autocorrelation + 2 / np.sqrt(statistics["lp"].size)
    return bool(
        statistics["diverging"].mean() <= style.most_diverging
        and (products < limit * (centered**2).sum(axis=(0, 1))).all()
    )


def _run_chain(
    follow: _Follow, point: _Point, options: Any, style: _Style, bar: Progress, chain: int
) -> Any:
    rng, dim = np.random.default_rng([options.seed, 2, chain]), len(point.position)
    # Scatter the chains about as widely as the posterior, without leaving the start's mode.
    jitter = rng.standard_normal(dim)
    trials = (_point_at(follow, point.position + jitter / 2**k) for k in range(1, 16))
    point = next((p for p in trials if p.potential <= point.potential + dim + 2), point)
    scale, step, n_tuned = np.ones(dim), 0.03, 0
    style = style._replace(most_steps=min(style.most_steps, 2**options.max_tree_depth))
    ends = _WINDOWS * options.warmup
    window: list[_Point] = []
    blocks = []

    def tune(point: _Point, n_draws: int) -> _Point:
        nonlocal scale, step, window, n_tuned
        for _ in range(n_draws):
            point, block = _draws(follow, point, 1, step, scale, style, rng)
            window.append(point)
            step *= np.exp(
                (block["acceptance_rate"][0] - options.target_accept) / len(window) ** 0.7
            )
            n_tuned += 1
            if n_tuned in ends.astype(int):
                scale, window = _scales(window, scale, style.width_power), []
        return point

    def sample(point: _Point, n_draws: int) -> _Point:
        for size in np.diff([*range(0, n_draws, _BLOCK), n_draws]):
            point, block = _draws(follow, point, size, step, scale, style, rng)
            blocks.append(block)
        return point

    for advance, total in (tune, options.warmup), (sample, options.draws):
        point = run_in_slices(advance, point, lambda _: False, max_steps=total, progress=bar)
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _draws(
    follow: _Follow,
    point: _Point,
    size: int,
    step: float,
    scale: np.ndarray,
    style: _Style,
    rng: np.random.Generator,
) -> tuple[_Point, dict[str, np.ndarray]]:
    """The last of `size` draws, and the statistics of all. Their randomness is drawn in turn."""
    plan = _empty_plan(len(scale))
    for pair in (slice(2 * i, 2 * i + 2) for i in range(size)):
        lengths = rng.uniform(*np.transpose(style.lengths))
        plan.n_steps[pair] = np.clip(np.rint(lengths / step), 1, style.most_steps)
        plan.momentum[pair] = rng.standard_normal((2, len(scale)))
        plan.allowed_rise[pair] = rng.exponential(size=2)
    point, trace = jax.device_get(follow(point, plan, step * scale))
    position, potential, energy, rise, n_steps = (
        part[: 2 * size].reshape(size, 2, *part.shape[1:]) for part in (*trace, plan.n_steps)
    )
    return point, {
        "position": position[:, 1].copy(),
        "lp": -potential[:, 1],
        "energy": energy[:, 1],
        "diverging": rise.max(axis=1) > _DIVERGENCE,
        "acceptance_rate": np.exp(-np.maximum(rise, 0)).mean(axis=1),
        "n_steps": n_steps.sum(axis=1),
        "step_size": np.full(size, step),
    }


def _scales(window: list[_Point], earlier: np.ndarray, width_power: float) -> np.ndarray:
    """Along a normal, the variance is the positions' spread over the gradients', in any sample."""
    if len({float(point.potential) for point in window}) < 3:
        return earlier
    positions, _, gradients = (np.std(part, axis=0) for part in zip(*window, strict=True))
    power = width_power if len(window) >= _FEWEST_FOR_WIDTHS else 0.5
    return positions**power / gradients ** (1 - power) if gradients.all() else earlier


def _empty_plan(dim: int) -> _Plan:
    return _Plan(np.zeros((2 * _BLOCK, dim)), np.zeros(2 * _BLOCK, int), np.zeros(2 * _BLOCK))


def _point_at(follow: _Follow, position: np.ndarray) -> _Point:
    """The potential and its gradient, by a step of no length from an impossible point."""
    plan, still = _empty_plan(len(position)), np.zeros_like(position)
    plan.n_steps[0] = 1
    start = _Point(position, np.full((), np.inf), still)
    return jax.device_get(follow(start, plan, still)[0])


@functools.cache
def _compiled(for_speed: bool) -> Callable[..., Any]:
    """The program that runs fastest, or the one that compiles fastest."""
    program = functools.partial(_trajectories, for_speed)
    return quick_jit(program, one_thread=True, scatters=for_speed)


def _trajectories(
    for_speed: bool, density: Density, point: _Point, plan: _Plan, steps: Array
) -> tuple[_Point, Any]:
    """Follow the `plan`, with a step size for each coordinate, under Metropolis's rule."""

    def leapfrog(_: Array, state: tuple[_Point, Array]) -> tuple[_Point, Array]:
        point, momentum = state
        momentum = momentum - steps * point.gradient / 2
        position = point.position + steps * momentum
        potential, gradient = jax.value_and_grad(density.potential)(position)
        return _Point(position, potential, gradient), momentum - steps * gradient / 2

    def trajectory(point: _Point, plan: _Plan) -> tuple[_Point, Any]:
        end, momentum = jax.lax.fori_loop(0, plan.n_steps, leapfrog, (point, plan.momentum))
        if for_speed:  # with the potential compiled a second time, the steps skip its logarithms
            value = jax.lax.cond(
                plan.n_steps > 0, density.potential, lambda _: point.potential, end.position
            )
            end = end._replace(potential=value)
        before = point.potential + (plan.momentum**2).sum() / 2
        after = end.potential + (momentum**2).sum() / 2
        rise = jnp.where(jnp.isfinite(after), after - before, jnp.inf)
        accept = functools.partial(jnp.where, rise < plan.allowed_rise)
        point, energy = jax.tree.map(accept, (end, after), (point, before))
        return point, (point.position, point.potential, energy, rise)

    return jax.lax.scan(trajectory, point, plan)
