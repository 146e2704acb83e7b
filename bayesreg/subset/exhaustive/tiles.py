"""Walk through a chunk of the exhaustive search, one tile of scores at a time, and tally them."""

import functools
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from bayesreg.core import cancellation, inline_device
from bayesreg.subset.exhaustive.kernels import (
    UNDERFLOW,
    condition,
    score_each,
    sum_weights,
    sweep_cube,
    sweep_pairs,
)
from bayesreg.subset.exhaustive.plan import CUBE_LANES, Chunk, Plan, direct_lanes
from bayesreg.subset.scoring.criteria import LogScale, log_scale
from bayesreg.subset.scoring.problem import GramProblem, ScoreSettings
from bayesreg.subset.search import SAMPLE_SIZE, SizeResult, empty_result, merge_best, with_sample

__all__ = ["Scorer", "Tally", "Tile", "unrank"]

_STRIDE = 67  # odd, so that it runs across the lanes
_LUCKIEST = 53 * np.log(2)  # no uniform float64 is further below 1, in nats
_NO_WEIGHT = 70.0  # nats below the evidence so far: 1e-30, beyond the rounding of any sum


# Each thread's latest results of the pair sweep. Fresh megabytes cost more in page faults than in
# arithmetic where the allocator hands freed blocks back to the system, as in Dask's workers.
_latest = threading.local()


@dataclass
class Tile:
    """The scores of every union of a completion and a prefix; ``inf`` where that is no subset."""

    completions: Int[np.ndarray, "completions _"]
    prefixes: Int[np.ndarray, "prefixes _"]  # with the forced variables
    energies: dict[str, Float[np.ndarray, "completions prefixes"]]
    n_subsets: int
    swept: jax.Array | None = None  # the free energies as `sweep_pairs` left them on the device
    antilogs: Mapping[str, LogScale] = field(default_factory=dict)  # of such `energies`
    _least: dict[str, float] = field(default_factory=dict)
    _scans: dict[str, tuple[float, np.ndarray]] = field(default_factory=dict)

    def least(self, criterion: str) -> float:
        """Return the least entry of `energies`."""
        if criterion not in self._least:
            self._least[criterion] = self.energies[criterion].min(initial=np.inf)
        return self._least[criterion]

    def up_to(self, stored: float, criterion: str) -> Int[np.ndarray, " hits"]:
        """Return where the flattened `energies` are at most ``stored``. A wider scan is reused."""
        energy = self.energies[criterion]
        bound, hits = self._scans.get(criterion, (self.least(criterion), np.zeros(0, int)))
        if stored < bound:
            return hits[energy[np.divmod(hits, energy.shape[1])] <= stored]
        self._scans[criterion] = stored, np.flatnonzero(energy <= stored)
        return self._scans[criterion][1]

    def score(self, stored: Any, criterion: str) -> Any:
        """Turn entries of `energies` into scores."""
        scale = self.antilogs.get(criterion)
        return stored if scale is None else scale.offset + scale.power * np.log(stored)

    def stored(self, score: float, criterion: str) -> float:
        """The inverse of `score`. It stays finite, so that no ``inf`` is at or below it."""
        scale = self.antilogs.get(criterion)
        return score if scale is None else math.exp(min((score - scale.offset) / scale.power, 700))

    @property
    def size(self) -> int:
        return self.completions.shape[1] + self.prefixes.shape[1]

    def at(self, flat: np.ndarray, criterion: str) -> Float[np.ndarray, " subsets"]:
        """Return the scores at some positions of the flattened tile."""
        return self.score(self.energies[criterion][np.divmod(flat, len(self.prefixes))], criterion)

    def weights(self, origin: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums of ``exp(origin - free energy)`` for each completion and each prefix."""
        energy = self.energies["free_energy"]
        if self.swept is None:
            weights = np.exp(np.maximum(origin - energy, UNDERFLOW))
            sums = weights.sum(axis=1), weights.sum(axis=0)
        else:
            n_blocks, scale = (
                len(energy) // self.swept.shape[1] ** 2,
                self.antilogs.get("free_energy"),
            )
            dof = 0 if scale is None else round(2 * scale.power)
            origin = self.stored(float(origin), "free_energy")
            sums = sum_weights(self.swept, n_blocks, origin, dof, dof.bit_length())
        by_completion, by_prefix = (
            np.asarray(part).ravel()[:length]
            for part, length in zip(sums, energy.shape, strict=True)
        )
        floor = np.exp(UNDERFLOW + 20)
        return by_completion * (by_completion > floor), by_prefix * (by_prefix > floor)

    def subsets(self, flat: np.ndarray) -> Int[np.ndarray, "subsets size"]:
        """Return the subsets at some positions of the flattened tile, variables ascending."""
        row, lane = np.divmod(flat, len(self.prefixes))
        return np.sort(np.hstack([self.completions[row], self.prefixes[lane]]), axis=1)


@functools.lru_cache(maxsize=256)
def _binomials(n: int, k: int) -> np.ndarray:
    return np.array([min(math.comb(top, k), 2**63 - 1) for top in range(n)], dtype=np.int64)


def unrank(ranks: np.ndarray, n: int, k: int) -> Int[np.ndarray, "ranks k"]:
    """Return the k-subsets of ``range(n)`` with these colexicographic ranks, each descending."""
    subsets = np.empty((k, len(ranks)), dtype=np.intp)
    for place in range(k):
        table = _binomials(n, k - place)
        subsets[place] = np.searchsorted(table, ranks, side="right") - 1
        ranks = ranks - table[subsets[place]]
    return subsets.T


def _stop_if_asked() -> None:
    if (stop := cancellation.get()) is not None and stop.is_set():
        raise KeyboardInterrupt


class Scorer:
    """A problem on the device, and the plan by which its subsets go through the kernels.

    With ``antilogs`` the pair sweep leaves out the logarithm of the criteria that have one. That
    takes whole degrees of freedom, since `sum_weights` raises to their power by squaring.
    """

    def __init__(self, problem: GramProblem, plan: Plan, antilogs: bool = False) -> None:
        antilogs = antilogs and float(problem.dof).is_integer()
        scales = {name: log_scale(problem, name) for name in plan.criteria if antilogs}
        self.antilogs = {name: scale for name, scale in scales.items() if scale}
        self.plan, self.table, self.forced = plan, problem.columns, problem.forced
        self.padding = len(problem.gram) - 1
        # The kernels are handed columns, so the grouping into variables must not recompile them.
        settings = ScoreSettings(problem.settings.prior, "")
        self.problem = jax.device_put(
            problem._replace(columns=None, forced=None, free=None, settings=settings),
            inline_device(),
        )

    def tiles(self, chunk: Chunk) -> Iterator[Tile]:
        """Yield tiles that hold each subset of the chunk once."""
        walk = {"direct": self._direct, "pairs": self._pairs, "cube": self._cube}[chunk.route]
        for tile in walk(chunk):
            _stop_if_asked()
            yield tile

    def score(self, subsets: np.ndarray, criteria: Sequence[str]) -> Tile:
        """Score listed subsets of one size exactly."""
        width = self.plan.width(subsets.shape[1] - len(self.forced))
        lanes = direct_lanes(width)
        if "cv" in criteria and self.problem.train.ndim == 2:  # its folds are lanes too
            lanes //= 8
        energies = {name: np.empty((1, len(subsets))) for name in criteria}
        for start in range(0, len(subsets), lanes):
            _stop_if_asked()
            batch = subsets[start : start + lanes]
            columns = self._columns(batch, width, lanes)
            for name, values in energies.items():
                scores = np.asarray(score_each(self.problem, columns, name))
                values[0, start : start + lanes] = scores[: len(batch)]
        return Tile(np.zeros((1, 0), np.int32), subsets, energies, len(subsets))

    def _with_forced(self, *parts: np.ndarray) -> np.ndarray:
        return np.concatenate([self.forced[None].repeat(len(parts[0]), axis=0), *parts], axis=1)

    def _columns(self, subsets: np.ndarray, width: int, lanes: int) -> np.ndarray:
        columns = self.table[subsets].reshape(len(subsets), -1)
        if self.table.shape[1] > 1:
            columns = np.sort(columns, axis=1)[:, :width]
        padded = np.full((width, lanes), self.padding, np.int32)
        padded[: columns.shape[1], : len(subsets)] = columns.T
        return padded

    def _direct(self, chunk: Chunk) -> Iterator[Tile]:
        singles, others = np.split(self.plan.order, [self.plan.n_single])
        step = 4 * direct_lanes(self.plan.width(chunk.size))
        for start in range(chunk.start, chunk.stop, step):
            ranks = np.arange(start, min(start + step, chunk.stop))
            high, low = np.divmod(ranks, math.comb(len(singles), chunk.first))
            subsets = self._with_forced(
                singles[unrank(low, len(singles), chunk.first)],
                others[unrank(high, len(others), chunk.size - chunk.first)],
            )
            yield self.score(subsets, self.plan.criteria)

    def _pairs(self, chunk: Chunk) -> Iterator[Tile]:
        plan, n_free = self.plan, len(self.plan.order)
        stack_at = functools.lru_cache(maxsize=64)(self._stack)
        for start in range(chunk.start, chunk.stop, plan.n_lanes):
            ranks = np.arange(start, min(start + plan.n_lanes, chunk.stop))
            positions = n_free - 1 - unrank(ranks, n_free - 2, chunk.size - 2)
            prefixes = self._with_forced(plan.order[positions])
            columns = self._columns(prefixes, plan.depth, plan.n_lanes)
            limit = np.minimum(positions[:, 0], plan.n_single)
            lanes = np.zeros((2, plan.n_lanes), np.int32)
            lanes[0, : len(limit)], lanes[1] = limit, 2 + (columns != self.padding).sum(axis=0)
            left = {name: condition(self.problem, columns, name) for name in plan.criteria}
            last = min(chunk.last, plan.n_blocks(int(limit[0])))
            for first in range(chunk.first, last, plan.stack):
                completions, blocks = stack_at(first)
                count, swept, energies = min(plan.stack, last - first), {}, {}
                for name, state in left.items():
                    swept[name] = self._sweep(
                        state, blocks, count, lanes, name, name in self.antilogs
                    )
                    scores = np.asarray(swept[name])[:count].reshape(-1, plan.n_lanes)
                    energies[name] = scores[:, : len(ranks)]
                first_place, second_place = blocks[:count, 2, :1], blocks[:count, 3]
                n_pairs = (second_place - first_place).clip(0, plan.side)
                n_prefixes = np.searchsorted(-limit, -second_place)  # with a greater limit
                n_subsets = int((n_pairs * n_prefixes).sum())
                pairs = completions[: count * plan.side**2]
                yield Tile(
                    pairs, prefixes, energies, n_subsets, swept.get("free_energy"), self.antilogs
                )

    def _sweep(self, *arguments: Any) -> jax.Array:
        """Call `sweep_pairs` on an earlier tile's memory. JAX copies it if it is still read."""
        plan, device = self.plan, self.problem.gram.device
        shape = plan.stack, plan.side, plan.side, plan.n_lanes
        earlier = getattr(_latest, "results", [])
        earlier = [array for array in earlier if (array.shape, array.device) == (shape, device)]
        if len(earlier) < 2 * len(plan.criteria):  # the caller still holds the last tile
            earlier.insert(0, jax.device_put(np.zeros(shape), device))
        _latest.results = earlier[1:]
        _latest.results.append(sweep_pairs(earlier[0], self.problem, *arguments))
        return _latest.results[-1]

    def _stack(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a run of blocks, and the blocks as the kernel takes them.

        Blocks cover the triangle of pairs row by row, so any prefix needs a leading run of them.
        """
        plan = self.plan
        corners = unrank(first + np.arange(plan.stack), plan.n_single + plan.stack, 2)[:, ::-1]
        positions = plan.side * (corners - [0, 1])[..., None] + np.arange(plan.side)
        variables = plan.order[np.minimum(positions, plan.n_single - 1)]
        pairs = np.broadcast_arrays(variables[:, 0, :, None], variables[:, 1, None])
        blocks = np.concatenate([self.table[variables, 0], positions], axis=1).astype(np.int32)
        return np.stack(pairs, axis=-1).reshape(-1, 2), blocks

    def _cube(self, chunk: Chunk) -> Iterator[Tile]:
        plan = self.plan
        window, others = np.split(plan.order, [plan.window])
        bits = (np.arange(2**plan.window)[:, None] >> np.arange(plan.window)) & 1
        groups = []
        for added in range(plan.window + 1):
            if chunk.size + added in plan.sizes:
                rows = np.flatnonzero(bits.sum(axis=1) == added)
                groups.append((rows, window[bits[rows].nonzero()[1]].reshape(len(rows), added)))
        for start in range(chunk.start, chunk.stop, CUBE_LANES):
            ranks = np.arange(start, min(start + CUBE_LANES, chunk.stop))
            prefixes = self._with_forced(others[unrank(ranks, len(others), chunk.size)])
            columns = self._columns(prefixes, plan.depth, CUBE_LANES)
            cube = {
                name: np.asarray(sweep_cube(self.problem, columns, self.table[window, 0], name))
                for name in plan.criteria
            }
            for rows, completions in groups:
                energies = {name: values[rows, : len(ranks)] for name, values in cube.items()}
                yield Tile(completions, prefixes, energies, len(rows) * len(ranks))


class Tally:
    """Running totals for the subsets of one size.

    Ranked energies are rounded to ``resolution``, so that subsets which differ only by rounding
    error tie, and the order of the columns decides.
    """

    def __init__(
        self, size: int, n_variables: int, n_best: int, resolution: float, rng: np.random.Generator
    ) -> None:
        self.n_best, self.resolution, self.rng = n_best, resolution, rng
        self.result = empty_result(size, n_variables)
        self.n_evaluated = self.n_spared = 0
        self.to_beat = np.finfo(float).max  # by a subset that is to be ranked
        self.log_evidence = -np.inf
        self._key_to_beat = np.inf
        self._origin = np.inf  # the sums below are of exp(origin - F)
        self._evidence, self._inclusion = 0.0, np.zeros(n_variables)
        self._drawn: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._n_drawn = self._n_weighed = 0

    def rank(self, tile: Tile, criterion: str) -> None:
        """Keep those subsets of the tile that are among the best so far."""
        energy = tile.energies[criterion]
        if len(self.result.best) < self.n_best <= energy.shape[1]:
            leaders = np.partition(energy.min(axis=0), self.n_best - 1)
            last = tile.score(leaders[self.n_best - 1], criterion)
            self.to_beat = min(self.to_beat, last + self.resolution)
        if not len(hits := tile.up_to(tile.stored(self.to_beat, criterion), criterion)):
            return
        values = np.rint(tile.at(hits, criterion) / self.resolution) * self.resolution
        if len(hits) > self.n_best:
            near = values <= np.partition(values, self.n_best - 1)[self.n_best - 1]
            hits, values = hits[near], values[near]
        best, values = merge_best(*self.result[:2], tile.subsets(hits), values, self.n_best)
        self.result = self.result._replace(best=best, best_energy=values)
        if len(self.result.best) == self.n_best:
            self.to_beat = self.result.best_energy[-1] + self.resolution

    def weigh(self, tile: Tile) -> None:
        """Add the tile to the evidence, to each variable's share of it, and to the sample."""
        energy = tile.energies["free_energy"]
        least = tile.score(tile.least("free_energy"), "free_energy")
        if not least < _NO_WEIGHT - self.log_evidence:
            return
        if least < self._origin:
            shrink = np.exp(least - self._origin)
            self._origin, self._evidence = least, self._evidence * shrink
            self._inclusion *= shrink
        sums = tile.weights(self._origin)
        for variables, own in zip((tile.completions, tile.prefixes), sums, strict=True):
            shares = own.repeat(variables.shape[1])
            self._inclusion += np.bincount(variables.ravel(), shares, len(self._inclusion))
        self._evidence += sums[0].sum()
        self.log_evidence = np.log(self._evidence) - self._origin
        # Early subsets are drawn a few at a time, since each draw raises the bar for the next.
        flat, start = energy.ravel(), 0
        while start < len(flat):
            part = flat[start : start + 3 * self._n_weighed + 2 * SAMPLE_SIZE]
            self._draw(tile, part, start)
            start, self._n_weighed = start + len(part), self._n_weighed + len(part)

    def _draw(self, tile: Tile, energy: np.ndarray, start: int) -> None:
        """Draw the subsets' uniform numbers, but only where they can matter.

        A light subset needs one below ``1 / _STRIDE``, and only every ``_STRIDE``-th is given that.
        """
        level = self._key_to_beat + np.log(_STRIDE)
        light, hopeless = (tile.stored(at, "free_energy") for at in (level, level + _LUCKIEST))
        light = min(light, np.finfo(float).max)
        whole = len(energy) == tile.energies["free_energy"].size
        heavy = tile.up_to(light, "free_energy") if whole else np.flatnonzero(energy <= light)
        lucky = np.arange(self.rng.integers(_STRIDE), len(energy), _STRIDE)
        own = energy[lucky]
        lucky = lucky[(own > light) & (own < hopeless)]
        hits = np.concatenate([heavy, lucky])
        uniform = 1 - self.rng.random(len(hits))
        uniform[len(heavy) :] /= _STRIDE
        hits, values = start + hits, tile.score(energy[hits], "free_energy")
        keys = values + np.log(uniform)
        kept = np.flatnonzero(keys < self._key_to_beat)
        if len(kept) > SAMPLE_SIZE + 1:
            kept = kept[np.argpartition(keys[kept], SAMPLE_SIZE)[: SAMPLE_SIZE + 1]]
        if len(kept):
            self._drawn.append((tile.subsets(hits[kept]), values[kept], keys[kept]))
            self._n_drawn += len(kept)
        if self._n_drawn > SAMPLE_SIZE:
            self._compact()

    def _compact(self) -> None:
        if not self._drawn:
            return
        self.result = with_sample(self.result, *map(np.concatenate, zip(*self._drawn, strict=True)))
        self._drawn, self._n_drawn = [], 0
        if len(self.result.sample) > SAMPLE_SIZE:
            self._key_to_beat = self.result.sample_key[-1]

    def finish(self) -> SizeResult:
        """Return the totals."""
        self._compact()
        with np.errstate(divide="ignore"):
            log_inclusion = np.log(self._inclusion) - self._origin
        return self.result._replace(
            log_evidence=float(self.log_evidence),
            log_inclusion=log_inclusion,
            n_evaluated=self.n_evaluated,
            n_spared=self.n_spared,
        )
