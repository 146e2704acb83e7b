"""Drive the replica-exchange kernel on one criterion: fit a ladder, then draw until chains mix.

During the discarded half the density of states is estimated six times. Each time the rungs are
spaced for equal overlap, from 0 to where the ten best subsets hold 80% of the weight, and half of
each rung's proposals go to variables that are useful at its temperature. The chains share this
tuning, and it is fixed before the first kept draw.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bayesreg.core import quick_jit
from bayesreg.subset.replica_exchange import kernel
from bayesreg.subset.replica_exchange.chains import ReplicaExchange, Trace, has_mixed_well
from bayesreg.subset.replica_exchange.kernel import (
    FORBIDDEN,
    UNIFORMS_PER_STEP,
    Ladder,
    Record,
    ReplicaState,
)
from bayesreg.subset.replica_exchange.landscape import Landscape, energy, repeat
from bayesreg.subset.replica_exchange.reweighting import (
    Draws,
    Weighted,
    inclusion,
    split_at_gap,
    weigh,
)
from bayesreg.subset.scoring.problem import GramProblem

__all__ = ["KEPT_DRAWS", "Tempered", "space_rungs", "temper"]

KEPT_DRAWS = 2000  # of each replica, however long the run
_SEGMENT = 250  # steps in one call of the compiled program
_AUTO_STEPS = 20_000
_AUTO_DOUBLINGS = 3
_UNIFORM_DRAWS = 4096
_TUNING_DRAWS = 150
_RETUNE_AT = (0.05, 0.125, 0.25, 0.5, 0.75)  # of the discarded half
# The coldest rung spends this share of its time among this many of the lowest subsets.
_FROZEN_SHARE, _FROZEN_SUBSETS = 0.8, 10
_LONGEST_STRIDE = 0.5
_MOST_STRIDES = 1000


class Tempered(NamedTuple):
    """A finished run: its draws, the subsets known before them, and its record."""

    ladders: list[Draws]
    known: np.ndarray
    trace: Trace


@partial(quick_jit, one_thread=True, static_argnames="criterion")
def _segment(
    problem: GramProblem, criterion: str, ladder: Ladder, state: ReplicaState, uniforms: jax.Array
) -> tuple[ReplicaState, Record]:
    return kernel.run(partial(energy, problem, criterion), ladder, state, uniforms)


def temper(
    landscape: Landscape,
    options: ReplicaExchange,
    n_best: int,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> Tempered:
    """Run the chains, which fills the landscape's register. ``report`` hears the share done."""
    automatic = isinstance(options.n_steps, str)
    half = -(-(_AUTO_STEPS if automatic else int(options.n_steps)) // (2 * _SEGMENT))
    replicas = _Replicas(landscape, options, rng, lambda done: report(min(done / half / 2, 1)))

    # Independent uniform draws are a rung at beta = 0. They tie the density of states to C(p, k)
    # even when a stated ladder does not reach that far.
    subsets = landscape.draw(rng, _UNIFORM_DRAWS)
    energies = landscape.score(subsets)
    landscape.register(subsets, energies)
    uniform = Draws(landscape, np.zeros(1), subsets[:, None], energies[:, None])

    ladders = [uniform]
    for end in sorted({max(1, int(share * half)) for share in _RETUNE_AT} | {half}):
        landscape.descend(1, 0)
        ladder = _fit_ladder(landscape, weigh(ladders, landscape.best), options)
        stretch = replicas.advance(ladder, end - replicas.n_segments, 2 * _TUNING_DRAWS)
        ladders = [uniform, _pool(landscape, ladder, stretch, len(stretch.energies) // 2)]

    # Subsets count exactly only if they were known before the draws that stand for the others.
    budget = half * _SEGMENT * options.n_chains * options.n_temperatures // 4
    landscape.descend(n_best, budget)
    known = landscape.best

    stretch = replicas.advance(ladder, half, KEPT_DRAWS)
    for _ in range(_AUTO_DOUBLINGS if automatic else 0):
        trace = _trace(landscape, ladder, stretch, replicas.n_segments)
        # A gap that no replica has crossed yet does not yield to a few times as many steps.
        stuck = not stretch.round_trips.any()
        if has_mixed_well(trace) or (
            stuck and len(split_at_gap(_pool(landscape, ladder, stretch))) > 1
        ):
            break
        more = replicas.advance(ladder, stretch.n_steps // _SEGMENT, KEPT_DRAWS)
        stretch = _join(stretch, more)
    landscape.descend(n_best, budget)
    draws = _pool(landscape, ladder, stretch)
    return Tempered(
        [uniform, *([draws] if stretch.round_trips.all() else split_at_gap(draws))],
        np.concatenate([known, landscape.best[:n_best]]),
        _trace(landscape, ladder, stretch, replicas.n_segments),
    )


class _Stretch(NamedTuple):
    """Thinned draws, and counts over all the steps between them."""

    subsets: np.ndarray  # (draws, chains, rungs, size)
    energies: np.ndarray  # (draws, chains, rungs)
    moves: np.ndarray  # (chains, rungs)
    exchanges: np.ndarray  # (chains, rungs - 1)
    round_trips: np.ndarray  # (chains,)
    n_steps: int


class _Replicas:
    """All chains' replicas, each started at a uniformly drawn subset."""

    def __init__(
        self,
        landscape: Landscape,
        options: ReplicaExchange,
        rng: np.random.Generator,
        report: Callable[[int], None],
    ) -> None:
        self.landscape, self.rng, self.report = landscape, rng, report
        self.shape = (options.n_chains, options.n_temperatures)
        self.n_segments = 0
        subsets = landscape.draw(rng, options.n_chains * options.n_temperatures)
        self.state = kernel.init(
            jax.device_put(landscape.padded(subsets).reshape(*self.shape, -1)),
            jax.device_put(landscape.score(subsets).reshape(self.shape)),
        )

    def advance(self, ladder: Ladder, n_segments: int, most_draws: int) -> _Stretch:
        """Run so many segments, and keep at most ``most_draws`` evenly spaced steps."""
        landscape, n_steps = self.landscape, n_segments * _SEGMENT
        on_device, thinning = jax.device_put(ladder), -(-n_steps // most_draws)
        subsets: list[np.ndarray] = []
        energies: list[np.ndarray] = []
        moves, exchanges = np.zeros((2, *self.shape), int)
        round_trips = np.zeros(self.shape[0], int)
        # Rung t meets rung t + 1 in the steps of its own parity.
        upward = (np.arange(_SEGMENT)[:, None, None] + np.arange(self.shape[1])) % 2 == 0

        def one_segment() -> None:
            uniforms = self.rng.random((_SEGMENT, UNIFORMS_PER_STEP, *self.shape))
            self.state, record = _segment(
                landscape.problem, landscape.criterion, on_device, self.state, uniforms
            )
            record = jax.device_get(record)
            visited = record.subsets[..., : landscape.size]
            new = record.moved & (record.energies <= landscape.ceiling)
            landscape.register(visited[new], record.energies[new])
            landscape.n_evaluated += record.moved.size

            kept = np.arange(-len(subsets) * _SEGMENT % thinning, _SEGMENT, thinning)
            subsets.append(visited[kept])
            energies.append(record.energies[kept])
            moves[:] += record.moved.sum(axis=0)
            exchanges[:] += (record.exchanged & upward).sum(axis=0)
            round_trips[:] += record.round_trip.sum(axis=0)
            self.n_segments += 1
            self.report(self.n_segments)

        repeat(one_segment, n_segments)
        draws = np.concatenate(subsets), np.concatenate(energies)
        return _Stretch(*draws, moves, exchanges[:, :-1], round_trips, n_steps)


def _join(first: _Stretch, second: _Stretch) -> _Stretch:
    """Join stretches of equal length, and keep every other draw."""
    return _Stretch(
        np.concatenate([first.subsets, second.subsets])[::2],
        np.concatenate([first.energies, second.energies])[::2],
        first.moves + second.moves,
        first.exchanges + second.exchanges,
        first.round_trips + second.round_trips,
        first.n_steps + second.n_steps,
    )


def _pool(landscape: Landscape, ladder: Ladder, stretch: _Stretch, skip: int = 0) -> Draws:
    return Draws(
        landscape,
        np.asarray(ladder.inverse_temperatures),
        np.concatenate(list(stretch.subsets[skip:])),
        np.concatenate(list(stretch.energies[skip:])),
    )


def _trace(landscape: Landscape, ladder: Ladder, stretch: _Stretch, n_segments: int) -> Trace:
    energies = np.where(stretch.energies < FORBIDDEN, stretch.energies, np.inf)
    return Trace(
        criterion=landscape.criterion,
        inverse_temperatures=np.asarray(ladder.inverse_temperatures),
        energies=np.ascontiguousarray(energies.swapaxes(0, 1)),
        move_rate=stretch.moves / stretch.n_steps,
        exchange_rate=stretch.exchanges / (stretch.n_steps / 2),
        round_trips=stretch.round_trips,
        n_steps=n_segments * _SEGMENT,
    )


def _fit_ladder(landscape: Landscape, weighted: Weighted, options: ReplicaExchange) -> Ladder:
    """Return the ladder for the next stretch of a run."""
    energies = weighted.energies[landscape.criterion]
    if isinstance(options.inverse_temperatures, str):
        betas = space_rungs(energies, weighted.log_counts, options.n_temperatures)
    else:
        betas = np.array(options.inverse_temperatures)

    n_free = landscape.n_free
    offers = np.tile(np.arange(n_free, dtype=np.int32), (len(betas), 2))
    if options.proposal == "adaptive":
        # Half of the offers stay uniform, so that every subset remains within reach.
        for row, beta in zip(offers, betas, strict=True):
            weights = _boltzmann(energies - energies.min(), weighted.log_counts, beta)
            held = inclusion(weighted.subsets, weights, n_free)
            useful = np.cumsum(held * (1 - 0.9 * held))  # offering what is already in is a waste
            row[n_free:] = np.searchsorted(useful, (np.arange(n_free) + 0.5) / n_free * useful[-1])
    log_offered = np.log([np.bincount(row) for row in offers])
    return Ladder(betas, offers, log_offered, np.int32(landscape.size))  # type: ignore[arg-type]


def space_rungs(energies: np.ndarray, log_counts: np.ndarray, n_rungs: int) -> np.ndarray:
    """Return inverse temperatures from 0 to frozen, whose neighbours overlap equally.

    The rungs are evenly spaced in the Fisher-Rao length of the path of tempered distributions. That
    does not depend on the energy's units, and crowds them where the distribution changes fast.
    """
    finite = energies < FORBIDDEN
    above, log_counts = energies[finite] - energies.min(), log_counts[finite]
    if not above.any():
        return np.linspace(0, 1, n_rungs)
    typical = np.median(above[above > 0])
    # Subsets that tie but for rounding freeze together.
    lowest = above <= np.sort(above)[:_FROZEN_SUBSETS][-1] + 1e-9 * typical

    betas, lengths, stride = [0.0], [0.0], 0.1 / typical
    weights = _boltzmann(above, log_counts, 0.0)
    for _ in range(_MOST_STRIDES):
        ahead = _boltzmann(above, log_counts, betas[-1] + stride)
        distance = 2 * np.arccos(min(np.sqrt(weights * ahead).sum(), 1.0))
        if distance > _LONGEST_STRIDE:
            stride /= 2
            continue
        betas.append(betas[-1] + stride)
        lengths.append(lengths[-1] + max(distance, 1e-6))
        weights = ahead
        if weights[lowest].sum() >= _FROZEN_SHARE:
            break
        if distance < _LONGEST_STRIDE / 2:
            stride *= 2
    return np.interp(np.linspace(0, lengths[-1], n_rungs), lengths, betas)


def _boltzmann(above: np.ndarray, log_counts: np.ndarray, beta: float) -> np.ndarray:
    log_weights = log_counts - beta * above
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
