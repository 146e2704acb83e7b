"""Run an exhaustive search: chunks in parallel, each reduced to results that merge exactly."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesreg.subset.checkpoint import run_chunks
from bayesreg.subset.plan import Chunk, Plan, make_chunks, make_plan
from bayesreg.subset.problem import Data, Problem, count_subsets
from bayesreg.subset.results import SizeResult, merge_sizes
from bayesreg.subset.tally import Tally
from bayesreg.subset.tiles import Scorer, Tile

__all__ = ["NEGLIGIBLE", "criteria_needed", "enumerate_sizes", "resolution"]

# The subsets that a bound spares hold, together, less than this share of their size's evidence.
NEGLIGIBLE = 1e-10
_BEAM = 8
_RESCORED_TOGETHER = 8192


class _Job(NamedTuple):
    problem: Problem
    plan: Plan
    n_best: int
    probabilities: bool
    seed: int
    resolution: float
    known: dict[int, tuple[float, float]]  # by size: an n_best-th free energy, and a log evidence


def criteria_needed(criterion: str, probabilities: bool) -> tuple[str, ...]:
    """Return the scores that every subset needs: probabilities come from the free energy."""
    return tuple(dict.fromkeys([criterion, "free_energy"] if probabilities else [criterion]))


def resolution(data: Data) -> float:
    """Return the difference in the criterion below which two subsets tie."""
    total = float(np.sum((data.y / data.noise) ** 2))
    if data.criterion == "cv":
        return 2.0**-46 * (total / float(np.sum(data.noise**-2.0)) or 1.0)
    return 2.0**-46 * (1024 * len(data.y) + (0 if data.prior == "g" else total))


def enumerate_sizes(
    data: Data,
    problem: Problem,
    sizes: Sequence[int],
    *,
    n_best: int,
    probabilities: bool,
    seed: int,
    **running: Any,
) -> dict[int, SizeResult]:
    """Search every subset of ``sizes``. ``running`` goes to `run_chunks`."""
    plan = make_plan(data, sizes, criteria_needed(data.criterion, probabilities))
    job = _Job(problem, plan, n_best, probabilities, seed, resolution(data), {})
    if _gives_bounds(job) and set(plan.routes) != {"direct"}:
        job = job._replace(known=_scout(job))
    chunks = make_chunks(plan)
    function, merge = partial(_search_chunk, job), partial(merge_sizes, n_best=n_best)
    return run_chunks(function, chunks, merge, {}, **running)


def _gives_bounds(job: _Job) -> bool:
    return job.problem.settings.prior == "fitted" and "free_energy" in job.plan.criteria


def _search_chunk(job: _Job, chunk: Chunk) -> dict[int, SizeResult]:
    problem, scorer = job.problem, Scorer(job.problem, job.plan)
    criterion, n_variables = problem.settings.criterion, len(problem.columns) - 1
    bounded = _gives_bounds(job) and chunk.route != "direct"
    rng = np.random.default_rng([job.seed, *chunk[1:6]])
    tallies: dict[int, Tally] = {}
    waiting: dict[int, list[np.ndarray]] = {}

    def add_free_energies(tile: Tile) -> None:
        if criterion == "free_energy":
            tallies[tile.size].rank(tile, criterion)
        if job.probabilities:
            tallies[tile.size].weigh(tile)

    def rescore(size: int) -> None:
        add_free_energies(scorer.score(np.concatenate(waiting.pop(size)), ["free_energy"]))

    for tile in scorer.tiles(chunk):
        if tile.size not in tallies:
            tallies[tile.size] = Tally(tile.size, n_variables, job.n_best, job.resolution, rng)
        tally = tallies[tile.size]
        tally.n_evaluated += tile.n_subsets
        if criterion != "free_energy":
            tally.rank(tile, criterion)
        if not bounded:
            add_free_energies(tile)
            continue
        hits = np.flatnonzero(tile.energies["free_energy"] <= _cutoff(job, tile.size, tally))
        tally.n_spared += tile.n_subsets - len(hits)
        if len(hits):
            waiting.setdefault(tile.size, []).append(tile.subsets(hits))
            if sum(map(len, waiting[tile.size])) >= _RESCORED_TOGETHER:
                rescore(tile.size)
    for size in list(waiting):
        rescore(size)
    return {size: tally.finish() for size, tally in tallies.items()}


def _cutoff(job: _Job, size: int, tally: Tally) -> float:
    """Return the least-squares bound above which a subset can change nothing that was asked for.

    Let least squares explain ``q`` of the chi-square, and let ``x`` be ``s**2`` times the largest
    eigenvalue. Twice the free energy falls from the empty model's by at most
    ``q x / (1 + x) - log(1 + x)``, and so, whatever ``s`` is, by at most ``q - 1 - log q``.
    """
    to_beat, log_evidence = job.known[size]
    cutoff = -math.inf
    if job.problem.settings.criterion == "free_energy":
        cutoff = min(to_beat, tally.to_beat)
    if job.probabilities:
        margin = math.log(count_subsets(job.problem, size) / NEGLIGIBLE)
        cutoff = max(cutoff, margin - max(log_evidence, tally.log_evidence))
    total = job.problem.gram[-2, -2]
    empty = job.problem.constant + 0.5 * total
    needed = 2 * (empty - min(cutoff, empty)) - (
        1e-6 + 1e-9 * total
    )  # less an allowance for rounding
    if needed <= 0:
        return np.finfo(float).max
    explained = 1.0
    for _ in range(4):  # rises to the root, so stopping early is safe
        explained = needed + 1 + math.log(explained)
    return empty - 0.5 * explained


def _scout(job: _Job) -> dict[int, tuple[float, float]]:
    """Find good subsets by a beam search with swaps. They only set how much the bounds spare."""
    scorer, free, forced = Scorer(job.problem, job.plan), job.problem.free, job.problem.forced

    def extended(subsets: np.ndarray) -> np.ndarray:
        grown = np.column_stack([subsets.repeat(len(free), axis=0), np.tile(free, len(subsets))])
        grown.sort(axis=1)
        return grown[(np.diff(grown, axis=1) > 0).all(axis=1)]

    def ranked(subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        subsets = np.unique(subsets, axis=0)
        whole = np.hstack([np.tile(forced, (len(subsets), 1)), subsets])
        energy = scorer.score(whole, ["free_energy"]).energies["free_energy"][0]
        order = np.argsort(energy, kind="stable")
        return subsets[order], energy[order]

    known = {len(forced): (math.inf, -math.inf)}
    subsets = np.zeros((1, 0), np.int32)
    for size in range(1, max(job.plan.sizes) + 1):
        subsets, energy = ranked(extended(subsets[:_BEAM]))
        for _ in range(2 * (size > 1)):
            shortened = np.vstack([np.delete(subsets[:2], place, axis=1) for place in range(size)])
            subsets, energy = ranked(np.vstack([subsets[: 10 * job.n_best], extended(shortened)]))
        to_beat = energy[job.n_best - 1] if len(energy) >= job.n_best else math.inf
        known[size + len(forced)] = (float(to_beat), float(logsumexp(-energy)))
    return known
