"""The exhaustive search: chunks in parallel, each reduced to results that merge exactly.

`plan` cuts the subsets into chunks, `tiles` walks through one, and `kernels` scores its tiles.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesreg.subset.checkpoint import predates, recall, run_chunks
from bayesreg.subset.exhaustive.plan import (
    Chunk,
    Plan,
    load_cut,
    make_chunks,
    make_plan,
    save_cut,
    tuned,
)
from bayesreg.subset.exhaustive.tiles import Scorer, Tally, Tile
from bayesreg.subset.scoring.criteria import interleave
from bayesreg.subset.scoring.problem import GramProblem, make_problem, resolution
from bayesreg.subset.search import Findings, Job, SizeResult, criteria_needed, merge_sizes

__all__ = ["search"]

# The subsets that a bound spares hold, together, less than this share of their size's evidence.
_NEGLIGIBLE = 1e-10
_BEAM = 8
_MOST_COPIED = 2**22
_RESCORED_TOGETHER = 8192
_WORTH_SCREENING = 0.25  # if more subsets pass the CV error's bound, sweeping the folds is faster


class _Sweep(NamedTuple):
    """What the task of a chunk carries with it."""

    problem: GramProblem
    scattered: GramProblem  # the same, laid out for subsets that share no prefix
    plan: Plan
    n_best: int
    probabilities: bool
    seed: int
    resolution: float
    known: dict[int, tuple[float, float]]  # by size: an n_best-th free energy, and a log evidence
    known_cv: dict[int, float]  # by size: an n_best-th CV error


def search(job: Job, sizes: Sequence[int]) -> Findings:
    """Score every subset of ``sizes``, or rule it out by a bound."""
    problem = make_problem(job.data)
    plan = make_plan(job.data, sizes, criteria_needed(job.data, job.probabilities))
    if not predates(job.path, job.fingerprint, "cut"):
        plan = tuned(plan)
    chunks = make_chunks(plan)
    if job.path is not None:
        cut = recall(job.path, job.fingerprint, "cut", save_cut(plan, chunks))
        plan, chunks = load_cut(plan, cut)
    scattered = problem
    if "cv" in plan.criteria and max(plan.widths) <= 8 and problem.train.size <= _MOST_COPIED:
        scattered = problem._replace(train=interleave(problem.train), test=interleave(problem.test))
    sweep = _Sweep(
        problem,
        scattered,
        plan,
        job.n_best,
        job.probabilities,
        job.seed,
        resolution(job.data),
        {},
        {},
    )
    if set(plan.routes) != {"direct"}:
        if _gives_bounds(sweep):
            sweep = sweep._replace(known=_scout(sweep, "free_energy"))
        if "cv" in plan.criteria:
            sweep = sweep._replace(known_cv={k: cv for k, (cv, _) in _scout(sweep, "cv").items()})
    results: dict[int, SizeResult] = run_chunks(
        partial(_search_chunk, sweep),
        chunks,
        partial(merge_sizes, n_best=job.n_best),
        {},
        fingerprint=job.fingerprint,
        path=job.path,
        n_jobs=job.n_jobs,
        progress=job.progress,
    )
    return Findings(results, {})


def _gives_bounds(sweep: _Sweep) -> bool:
    return sweep.problem.settings.prior == "fitted" and "free_energy" in sweep.plan.criteria


def _search_chunk(sweep: _Sweep, chunk: Chunk) -> dict[int, SizeResult]:
    """Tally each criterion that the tiles hold exactly. Score the others where a bound allows."""
    problem, scorer = sweep.problem, cache(partial(Scorer, sweep.scattered, sweep.plan))
    criterion, n_variables = problem.settings.criterion, len(problem.columns) - 1
    bounded = _gives_bounds(sweep) and chunk.route != "direct"
    rng = np.random.default_rng([sweep.seed, *chunk[1:6]])
    tallies: dict[int, Tally] = {}
    waiting: dict[tuple[int, str], list[np.ndarray]] = {}

    def add(tile: Tile, name: str) -> None:
        if name == "free_energy" and sweep.probabilities:
            tallies[tile.size].weigh(tile)  # first, since `rank` can reuse its wider scan
        if name == criterion:
            tallies[tile.size].rank(tile, name)

    def rescore(size: int, name: str) -> None:
        add(scorer().score(np.concatenate(waiting.pop((size, name))), [name]), name)

    for tile in _tiles(sweep, chunk):
        if tile.size not in tallies:
            tallies[tile.size] = Tally(tile.size, n_variables, sweep.n_best, sweep.resolution, rng)
        tally, n_scored = tallies[tile.size], 0
        for name, values in tile.energies.items():
            if name == "cv_bound":
                name, hits = "cv", np.flatnonzero(values <= _cv_cutoff(sweep, tile, tally.to_beat))
            elif name == "free_energy" and bounded:
                hits = np.flatnonzero(values <= _cutoff(sweep, tile.size, tally))
            else:
                add(tile, name)
                n_scored = tile.n_subsets
                continue
            n_scored = len(hits)
            if len(hits):
                waiting.setdefault((tile.size, name), []).append(tile.subsets(hits))
                if sum(map(len, waiting[tile.size, name])) >= _RESCORED_TOGETHER:
                    rescore(tile.size, name)
        tally.n_evaluated += tile.n_subsets
        tally.n_spared += tile.n_subsets - n_scored  # by the last criterion
    for size, name in list(waiting):
        rescore(size, name)
    return {size: tally.finish() for size, tally in tallies.items()}


def _tiles(sweep: _Sweep, chunk: Chunk) -> Iterator[Tile]:
    """Yield the chunk's tiles, with the CV error's bound in its place if the first shows a gain."""
    plan = sweep.plan
    if chunk.route == "direct":
        return Scorer(sweep.scattered, plan).tiles(chunk)
    if sweep.known_cv:
        criteria = tuple("cv_bound" if name == "cv" else name for name in plan.criteria)
        tiles = Scorer(sweep.problem, plan._replace(criteria=criteria), antilogs=True).tiles(chunk)
        for first in tiles:
            passing = np.count_nonzero(first.energies["cv_bound"] <= _cv_cutoff(sweep, first))
            if passing <= _WORTH_SCREENING * max(first.n_subsets, _RESCORED_TOGETHER):
                return itertools.chain([first], tiles)
            break
    return Scorer(sweep.problem, plan, antilogs=True).tiles(chunk)


def _cv_cutoff(sweep: _Sweep, tile: Tile, to_beat: float = math.inf) -> float:
    """Return the bound above which a subset's CV error cannot be among the best."""
    rounding = 1e-9 * sweep.problem.cv_bound[-2, -2] + sweep.resolution
    return min(min(to_beat, sweep.known_cv[tile.size]) + rounding, np.finfo(float).max / 2)


def _cutoff(sweep: _Sweep, size: int, tally: Tally) -> float:
    """Return the least-squares bound above which a subset can change nothing that was asked for.

    Let least squares explain ``q`` of the chi-square, and let ``x`` be ``s**2`` times the largest
    eigenvalue. Twice the free energy falls from the empty model's by at most
    ``q x / (1 + x) - log(1 + x)``, and so, whatever ``s`` is, by at most ``q - 1 - log q``.
    """
    to_beat, log_evidence = sweep.known[size]
    cutoff = -math.inf
    if sweep.problem.settings.criterion == "free_energy":
        cutoff = min(to_beat, tally.to_beat)
    if sweep.probabilities:
        count = math.comb(len(sweep.plan.order), size - sweep.plan.n_forced)
        margin = math.log(count / _NEGLIGIBLE)
        cutoff = max(cutoff, margin - max(log_evidence, tally.log_evidence))
    total = sweep.problem.gram[-2, -2]
    empty = sweep.problem.constant + 0.5 * total
    rounding = 1e-6 + 1e-9 * total
    needed = 2 * (empty - min(cutoff, empty)) - rounding
    if needed <= 0:
        return np.finfo(float).max
    explained = 1.0
    for _ in range(4):  # rises to the root, so stopping early is safe
        explained = needed + 1 + math.log(explained)
    return empty - 0.5 * explained


def _scout(sweep: _Sweep, criterion: str) -> dict[int, tuple[float, float]]:
    """Find good subsets by a beam search with swaps. They only set how much the bounds spare."""
    scorer, free, forced = (
        Scorer(sweep.scattered, sweep.plan),
        sweep.problem.free,
        sweep.problem.forced,
    )

    def extended(subsets: np.ndarray) -> np.ndarray:
        grown = np.column_stack([subsets.repeat(len(free), axis=0), np.tile(free, len(subsets))])
        grown.sort(axis=1)
        return grown[(np.diff(grown, axis=1) > 0).all(axis=1)]

    def ranked(subsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        subsets = np.unique(subsets, axis=0)
        whole = np.hstack([np.tile(forced, (len(subsets), 1)), subsets])
        energy = scorer.score(whole, [criterion]).energies[criterion][0]
        order = np.argsort(energy, kind="stable")
        return subsets[order], energy[order]

    known = {len(forced): (math.inf, -math.inf)}
    subsets = np.zeros((1, 0), np.int32)
    for size in range(1, max(sweep.plan.sizes) + 1):
        subsets, energy = ranked(extended(subsets[:_BEAM]))
        for _ in range(2 * (size > 1)):
            shortened = np.vstack([np.delete(subsets[:2], place, axis=1) for place in range(size)])
            subsets, energy = ranked(np.vstack([subsets[: 10 * sweep.n_best], extended(shortened)]))
        to_beat = energy[sweep.n_best - 1] if len(energy) >= sweep.n_best else math.inf
        known[size + len(forced)] = (float(to_beat), float(logsumexp(-energy)))
    return known
