"""Choose the number of components, the gating and the outliers, by how well they predict y from x.

The joint likelihood would also spend components on the shape of x's distribution.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesreg.core import Progress, parallel_map
from bayesreg.mixture import rem
from bayesreg.mixture.conditional import predictive_terms
from bayesreg.mixture.fitting import (
    SCREENING_STEPS,
    Fit,
    Options,
    fit_rem,
    refine,
    resume,
    screen,
    thin_out,
)
from bayesreg.mixture.likelihood import log_cauchy
from bayesreg.mixture.training import Structure, TrainingSample

__all__ = ["Search", "select"]

# BIC's search of a gating ends after this many sizes in a row that are no better.
_PATIENCE = 2
# The fitness must rise by this share, as in the authors' program.
_LEAST_RISE = 1e-3
# Gaussian moments cannot hold a cell this many robust deviations out, beside the others' digits.
_BEYOND_GAUSSIAN = 1e3
# Only a component under this weight can be taken for a collection of outliers.
_SMALL = 0.15
# In nats: the most that a parameter is taken to gain by chance, after many starts.
_OPTIMISM = 2.0


class Search(NamedTuple):
    """The estimator's arguments that say which candidates to try."""

    n_components: int | str
    max_components: int
    gating: str
    algorithm: str
    outliers: bool | str


class _Score(NamedTuple):
    """One line of the table of candidates, in the data's units."""

    log_likelihood: float
    n_parameters: int
    bic: float
    fitness: float
    complete_part: float  # of the log-likelihood, from rows with every predictor
    stray_gain: float  # roughly, from setting aside the rows that the background suits better


class _Candidate(NamedTuple):
    structure: Structure
    fit: Fit
    score: _Score
    fault: str  # what rules it out in itself
    remark: str = ""  # what rules it out beside the others
    estimated: bool = False  # it was fitted to part of the rows only
    refined: bool = False


class _Job(NamedTuple):
    """What the candidates of one stage share."""

    sample: TrainingSample
    pilot: TrainingSample  # the rows that starts are screened on
    search: Search
    options: Options
    n_jobs: int | None
    scale: float = 1.0  # how many times as many rows the whole table has


class _Portion:
    """One unit of a progress bar, in up to `total` steps."""

    def __init__(self, progress: Progress, total: int) -> None:
        self.progress, self.total, self.left = progress, total, total

    def update(self, n: int = 1) -> None:
        n = min(n, self.left)
        self.left -= n
        self.progress.update(n / self.total)


def select(
    sample: TrainingSample, search: Search, options: Options, n_jobs: int | None, mode: bool | str
) -> tuple[Fit, pd.DataFrame, Fit | None]:
    """The chosen fit, run to convergence, the table of candidates, and the best Gaussian one."""
    exact = search.algorithm == "exact"
    sizes, lines = _sizes(sample, search), _lines(sample, search)
    most = sizes[-1] * (1 + bool(search.outliers))
    steps = (6, 10, most) if search.outliers else (5, most)
    options = options._replace(
        n_init=options.n_init if most > 1 else 1,
        capacities=tuple(min(step, most) for step in steps) if len(sizes) > 1 else (most,),
    )
    part, pilot = thin_out(sample, options, most) if exact else (sample, sample)
    scale = sample.n_rows / part.n_rows
    job = _Job(part, pilot, search, options, n_jobs, scale)

    candidates: list[_Candidate] = []
    with Progress(len(sizes) * len(lines), "Trying mixtures", mode) as progress:
        for robust in (False, True):
            own = [line for line in lines if line.robust == robust]
            _grow(job, candidates, sizes, own, progress)
        _vary_best(job, candidates)
    if part is not sample:
        job = _Job(sample, sample, search, options._replace(n_init=1, capacities=()), n_jobs)
        candidates = _promote(job, candidates, scale, mode)

    while not candidates[best := _best(candidates)].refined and exact:
        candidates[best] = _refine(job, candidates[best], mode)
    plain = [c for c in candidates if not (c.structure.robust or c.fit.collapsed.any())]
    gaussian = min(plain, key=lambda c: c.score.bic).fit if plain else None
    return candidates[best].fit, _table(search, candidates, best), gaussian


def _refine(job: _Job, candidate: _Candidate, mode: bool | str) -> _Candidate:
    with Progress(job.options.max_iter, "Refining the best", mode) as progress:
        fit = refine(job.sample, job.options, candidate.fit, progress)
    return _judge(job, candidate.structure, fit)._replace(remark=candidate.remark, refined=True)


def _sizes(sample: TrainingSample, search: Search) -> Sequence[int]:
    if not isinstance(search.n_components, str):
        return [search.n_components]
    most = int(sample.n_distinct / sample.fewest_rows)
    return range(1, max(min(search.max_components, most, sample.n_groups), 1) + 1)


def _lines(sample: TrainingSample, search: Search) -> list[Structure]:
    """The kinds of model whose size is searched. `_vary_best` finds those that lie between."""
    categories = sample.modelled.categories
    kinds = [Structure(1, shared=False)] if len(sample.columns) else []
    if categories is not None and (search.gating == "auto" or not kinds):
        kinds.append(Structure(1, shared=True, gates=tuple(range(len(categories.columns)))))
    if search.gating == "constant" or search.algorithm == "rem" or not kinds:
        kinds = [Structure(1, shared=True)]
    elif search.gating == "auto":
        kinds.insert(0, Structure(1, shared=True))
    noises = [bool(search.outliers)]
    if search.outliers == "auto" and sample.distance.max() < _BEYOND_GAUSSIAN:
        noises = [False, True]
    return [kind._replace(robust=robust) for robust in noises for kind in kinds]


def _grow(
    job: _Job,
    candidates: list[_Candidate],
    sizes: Sequence[int],
    lines: list[Structure],
    progress: Progress,
) -> None:
    """Add components along each line for as long as the criterion rewards it."""
    by_fitness = job.search.n_components == "fitness"
    for size in sizes:
        if not lines:
            break
        tasks = [line._replace(n_components=size) for line in lines]
        if size == 1:
            tasks = [tasks[0]._replace(shared=True, gates=())]
        smaller = candidates[-1].fit if by_fitness and candidates else None
        attempt = functools.partial(_attempt, job, smaller, progress)
        for new in parallel_map(attempt, tasks, n_jobs=job.n_jobs if len(tasks) > 1 else 1):
            if by_fitness and size > 1 and not new.fault:
                new = _compare_fitness(new, candidates)
            elif not by_fitness and _gains_only_in_gaps(job, new, candidates):
                new = new._replace(remark="no better on complete rows")
            candidates.append(new)
        lines = [line for line in lines if _promising(candidates, line, by_fitness)]


def _along(candidates: list[_Candidate], line: Structure) -> list[_Candidate]:
    alike = [c for c in candidates if c.structure.robust == line.robust]
    return [c for c in alike if c.structure[1:] == line[1:] or c.structure.n_components == 1]


def _compare_fitness(new: _Candidate, candidates: list[_Candidate]) -> _Candidate:
    """The paper's increasing search: a fitter mixture replaces the one before it."""
    last = _along(candidates, new.structure)[-1]
    if new.score.fitness <= last.score.fitness * (1 + _LEAST_RISE):
        return new._replace(remark="no fitter")
    position = next(i for i, candidate in enumerate(candidates) if candidate is last)
    candidates[position] = last._replace(remark="less fit than the next")
    return new


def _promising(candidates: list[_Candidate], line: Structure, by_fitness: bool) -> bool:
    own = _along(candidates, line)
    size = own[-1].structure.n_components
    if by_fitness:
        return size == 1 or not (own[-1].fault or own[-1].remark)
    if len(own) - 1 - _best(own) >= _PATIENCE:
        return False
    gaussian = [c for c in candidates if not c.structure.robust]
    if not (line.robust and gaussian):
        return True
    # Outliers add to a Gaussian mixture's components. Look for more only if they are winning.
    richest = min(gaussian, key=lambda c: c.score.bic).structure.n_components
    return size < richest or min(c.score.bic for c in own) < gaussian[_best(gaussian)].score.bic


def _vary_best(job: _Job, candidates: list[_Candidate]) -> None:
    """Switch each part of the best candidate in turn: its gates, its tails and its background."""
    categories, search = job.sample.modelled.categories, job.search

    def best() -> Structure:
        return candidates[_best(candidates)].structure

    def vary(**change: Any) -> None:
        source = candidates[_best(candidates)]
        structure = source.structure._replace(**change)
        fit = resume(job.sample, job.options, structure, source.fit)
        candidates.append(_judge(job, structure, fit)._replace(remark=source.remark))

    if search.algorithm == "rem":
        return
    if categories is not None and search.gating != "constant" and best().n_components > 1:
        for variable in range(len(categories.columns)):
            vary(gates=tuple(sorted({*best().gates} ^ {variable})))
        if search.gating == "auto" and len(job.sample.columns):
            vary(shared=not best().shared)
    if best().robust:
        vary(tails=False)
        # A background that fits a few wild values leaves the regimes their own farthest rows.
        vary(breadth=10.0)


def _promote(
    job: _Job, candidates: list[_Candidate], scale: float, mode: bool | str
) -> list[_Candidate]:
    """Fit to all rows the candidates that could win there, of those compared on part of them."""
    n_responses, first = job.sample.n_responses, _best(candidates)
    # The best by the part's own BIC, which is slower to believe in a further component.
    extra = (scale - 1) * (np.log(n_responses / scale) - 2 * _OPTIMISM)
    wary = [
        c._replace(score=c.score._replace(bic=c.score.bic + extra * c.score.n_parameters))
        for c in candidates
    ]
    finalists = {first, _best(wary)}

    def finish(structure: Structure, source: _Candidate) -> _Candidate:
        fit = resume(job.sample, job.options, structure, source.fit, steps=1)
        return _refine(job, source._replace(structure=structure, fit=fit), mode)

    finished = {i: finish(candidates[i].structure, candidates[i]) for i in sorted(finalists)}
    leader, estimate = finished[first], candidates[first].score
    missed = leader.score.stray_gain > np.log(n_responses) or job.sample.wild.any()
    if job.search.outliers and not leader.structure.robust and missed:
        # The part may have held none of a few outliers.
        finished[-1] = finish(
            leader.structure._replace(robust=True, tails=False), candidates[first]
        )
    # The others' figures are estimates, from how far they lay behind the leader.
    gap = leader.score.log_likelihood - estimate.log_likelihood
    for i, candidate in enumerate(candidates):
        score = candidate.score
        score = score._replace(log_likelihood=score.log_likelihood + gap, bic=score.bic - 2 * gap)
        finished.setdefault(i, candidate._replace(score=score, estimated=True))
    return [finished[i] for i in sorted(finished)]


def _rank(candidate: _Candidate) -> tuple[bool, bool, float]:
    return candidate.estimated, bool(candidate.fault or candidate.remark), candidate.score.bic


def _best(candidates: list[_Candidate]) -> int:
    return min(range(len(candidates)), key=lambda i: _rank(candidates[i]))


def _gains_only_in_gaps(job: _Job, new: _Candidate, candidates: list[_Candidate]) -> bool:
    """Whether a candidate beats one regression only in rows that lack predictors.

    There the shape of the missing x shows through in y. True regimes are plainest in complete rows.
    """
    sample = job.sample
    complete = ~np.isnan(sample.cells).any(axis=1)
    n_complete, n_gapped = sample.counts @ complete, sample.counts @ (sample.answered & ~complete)
    if not n_gapped or n_complete < 10 * sample.fewest_rows:
        return False
    for single in (c for c in candidates if c.structure.n_components == 1):
        if single.structure.robust != new.structure.robust and sample.wild.any():
            continue
        extra = new.score.n_parameters - single.score.n_parameters
        gain = new.score.complete_part - single.score.complete_part
        in_gaps = (new.score.log_likelihood - single.score.log_likelihood) / job.scale - gain
        if gain < 2 * extra and gain / n_complete < in_gaps / n_gapped:
            return True
    return False


def _attempt(
    job: _Job, smaller: Fit | None, progress: Progress, structure: Structure
) -> _Candidate:
    exact = job.search.algorithm == "exact"
    portion = _Portion(progress, SCREENING_STEPS if exact else job.options.n_init)
    if exact:
        fit = screen(job.sample, job.pilot, job.options, structure, portion)
    else:
        fit = fit_rem(job.sample, job.options, structure.n_components, smaller, job.n_jobs, portion)
    portion.update(portion.left)
    return _judge(job, structure, fit)


def _judge(job: _Job, structure: Structure, fit: Fit) -> _Candidate:
    """Score a fit. On part of a table, the score is an estimate of that on the whole."""
    sample = job.sample
    unit, answered = sample.scaling.scale[-1], sample.answered
    used = answered | (sample.groups is not None)
    terms = predictive_terms(fit.params, sample.cells[used], sample.groups, sample.counts[used])
    log_density, alone = (part[..., answered[used]] for part in terms)
    cells, weight = sample.cells[answered], sample.counts[answered]
    if fit.inverse is not None:
        completed = rem.completed_table(fit.params, fit.inverse, sample.cells)
        # A starved component is a spike of any height, so such a fit has no fitness.
        alone = np.where(fit.collapsed.any(), -np.inf, rem.log_densities(fit.params, completed))
    counts = weight / sample.copies[answered] if sample.copied else weight
    stray = log_cauchy(cells[:, -1]) - np.log(weight.sum()) - log_density
    log_density = counts * (log_density - np.log(unit))
    # REM has no weights, and its completed table has the rows without a response too.
    fitness = np.exp(alone.max(axis=0)) * (weight if fit.inverse is None else 1)
    n_parameters = _count_parameters(sample, structure, fit)
    total = job.scale * log_density.sum() - (job.scale - 1) * _OPTIMISM * n_parameters
    score = _Score(
        total,
        n_parameters,
        n_parameters * np.log(job.scale * counts.sum()) - 2 * total,
        job.scale * fitness.sum() / unit,
        log_density[~np.isnan(cells).any(axis=1)].sum(),
        weight @ np.maximum(stray, 0),
    )
    return _Candidate(structure, fit, score, _fault(job, fit))


def _count_parameters(sample: TrainingSample, structure: Structure, fit: Fit) -> int:
    # Only the components' odds given x bear on y: quadratic in the numbers, linear in the dummies.
    p, categories = len(sample.columns), fit.params.categories
    odds = 1 + (not structure.shared) * (p + p * (p + 1) // 2)
    odds += 0 if categories is None else sum(map(len, categories.columns))
    size = structure.n_components
    return size * (sample.rank + 1) + (size - 1) * odds + structure.robust * (1 + structure.tails)


def _fault(job: _Job, fit: Fit) -> str:
    if fit.collapsed.any():
        return "collapsed"
    if fit.crowded:
        return "too many outliers"
    if job.search.outliers and _gathers_outliers(job.sample, fit):
        return "a component of outliers"
    return ""


def _gathers_outliers(sample: TrainingSample, fit: Fit) -> bool:
    """Whether a small component is a collection of outliers rather than a regime.

    Outliers that have a scale or a place in common suit a Gaussian better than any fixed
    background, so BIC alone would make a regime of them.
    """
    weights, noise = fit.params.weights, fit.params.noise_variance
    small = weights < min(_SMALL, weights[0])
    ratio = noise / noise[~small].max()
    cores = fit.moments[: len(weights)]
    moments = cores / (cores[:, :1, :1] + fit.problem.ridge)
    squares, y = np.diagonal(moments, axis1=1, axis2=2), sample.cells.shape[1]
    # Its line explains under half of its y.
    flat = (ratio > 4) & (2 * noise > squares[:, y] - moments[:, 0, y] ** 2)
    # Far out in x, much noise and few rows are the usual fan of a skewed table.
    ordinary = (squares[:, sample.columns + 1] < 3).all(axis=1)
    # Some line passes through a few of any outliers.
    few = weights * sample.n_responses < 2 * sample.fewest_rows
    lucky = few & (ordinary | (fit.params.outliers is not None))
    return bool((small & (flat | lucky | (ordinary & (ratio > 25)))).any())


def _table(search: Search, candidates: list[_Candidate], best: int) -> pd.DataFrame:
    """The best candidate of each size and gating."""
    lines: dict[tuple[int, str], tuple[object, ...]] = {}
    for i in sorted(range(len(candidates)), key=lambda i: _rank(candidates[i])):
        (size, shared, gates, robust, *_), _, score, fault, remark, estimated, _ = candidates[i]
        gating = "constant" if shared and not gates else "covariates"
        key = size, gating if search.gating == "auto" else search.gating
        lines.setdefault(key, (*key, *score[:4], fault or remark, i == best, robust, estimated))
    names = ["n_components", "gating", *_Score._fields[:4], "remark", "selected"]
    return pd.DataFrame(
        [lines[key] for key in sorted(lines)], columns=[*names, "outliers", "estimated"]
    )
