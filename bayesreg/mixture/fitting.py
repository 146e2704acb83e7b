"""Fit one candidate: by EM, whose starts are screened together before the best goes on, or by REM.

Compiling costs more than most runs. So where it is cheap, the Gaussian terms are padded to a common
number and a single start is repeated to fill the batch, and one program serves the whole fit.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesreg.core import Progress, padded_size, parallel_map, quick_jit, run_in_slices
from bayesreg.mixture import em, rem
from bayesreg.mixture.conditional import predictive_terms, shares
from bayesreg.mixture.likelihood import Params, level_variables, terms_of
from bayesreg.mixture.packing import count_gaps, row_cost
from bayesreg.mixture.starts import draw_starts
from bayesreg.mixture.training import LEAST_NOISE, Structure, TrainingSample

__all__ = [
    "SCREENING_STEPS",
    "Fit",
    "Options",
    "fit_rem",
    "memory_needed",
    "refine",
    "refit",
    "resume",
    "screen",
    "thin_out",
]

_SCREENING_TOL = 1e-5
SCREENING_STEPS = 150
_SCREENING_ROWS = 5000
# Starts with outliers leave out the other rows: the farthest out, and the farthest from the lines.
_KEPT = 0.85
# Idle work of this many nanoseconds a step adds up, over a run, to about one compilation.
_IDLE_BUDGET = 2e7
# Up to this many cells, padding the components costs less than compiling for each number of them.
_SMALL_TABLE = 10_000

_loop = quick_jit(em.loop)
_rem_loop = quick_jit(rem.loop)


class Options(NamedTuple):
    """How hard to try. `capacities` are the numbers that Gaussian terms may be padded to."""

    n_init: int
    max_iter: int
    tol: float
    seed: int
    capacities: tuple[int, ...] = ()

    def capacity(self, n_terms: int) -> int:
        """The least of `capacities` that holds so many terms, or else that number."""
        return min((size for size in self.capacities if size >= n_terms), default=n_terms)


class Fit(NamedTuple):
    """One fitted candidate, in standard units, with its components by falling weight."""

    params: Params
    moments: np.ndarray
    problem: em.EMProblem
    trace: np.ndarray
    converged: bool
    collapsed: np.ndarray
    inverse: Any = None  # REM's inverse regressions
    crowded: bool = False  # the background holds too many rows


def memory_needed(n_rows: int, n_columns: int, most_gaps: int, batch: int) -> float:
    """Bytes for copies of the table, the batch's moments, and two threads' smallest chunks."""
    square = (n_columns + 1) ** 2
    chunk = 16 * (square + batch * (3 * n_columns + 4 * most_gaps**2))
    return 8.0 * (10 * n_rows * n_columns + 2 * (16 * batch * square + chunk))


def thin_out(
    sample: TrainingSample, options: Options, n_terms: int
) -> tuple[TrainingSample, TrainingSample]:
    """The rows that candidates are compared on, and those that their starts are screened on.

    Both are all rows, unless the table is large. Starts only have to find the right hill, and
    complete rows, if there are enough, show it at a fraction of the cost.
    """
    n_kept = max(_SCREENING_ROWS, 200 * sample.cells.shape[1])
    cheap = _cost(sample) * options.n_init * n_terms < _IDLE_BUDGET / 4
    if cheap or len(sample.cells) <= 2 * n_kept:
        return sample, sample
    rng = np.random.default_rng(options.seed)
    turn = rng.permutation(sample.n_groups)
    order = np.argsort(turn if sample.groups is None else turn[sample.groups], kind="stable")
    part, whole = sample.take(order[:n_kept]), count_gaps(sample.cells) == 0
    if part.n_responses < 20 * sample.fewest_rows or part.n_groups < min(sample.n_groups, 100):
        # Groups too large to take whole give some rows each.
        part = sample.take(rng.choice(len(order), n_kept, replace=False))
    if part.n_responses < 20 * sample.fewest_rows:
        return sample, sample
    plenty = (
        50 * sample.fewest_rows < sample.counts @ whole
        and not whole.all()
        and sample.groups is None
    )
    return part, sample.take(order[whole[order]][:n_kept]) if plenty else part


def screen(
    sample: TrainingSample,
    pilot: TrainingSample,
    options: Options,
    structure: Structure,
    progress: Any,
) -> Fit:
    """The best start on the `pilot` rows, near enough to its maximum on `sample` to compare."""
    starts = _starts(pilot, options, structure)
    steps, tol = min(options.max_iter, SCREENING_STEPS), max(options.tol, _SCREENING_TOL)
    fit = _run(pilot, pilot.problem(*structure), starts, options, steps, tol, progress)
    return fit if pilot is sample else resume(sample, options, structure, fit, SCREENING_STEPS // 5)


def resume(
    sample: TrainingSample,
    options: Options,
    structure: Structure,
    fit: Fit,
    steps: int = SCREENING_STEPS,
) -> Fit:
    """Screen one start: a fit of as many components, to other rows or with other parts."""
    start = fit.moments[None] * sample.n_rows / fit.problem.n_rows
    if start.shape[1] < structure.n_terms:
        start = _with_tails(start)
    steps, tol = min(options.max_iter, steps), max(options.tol, _SCREENING_TOL)
    return _run(sample, sample.problem(*structure), start, options, steps, tol)


def _starts(sample: TrainingSample, options: Options, structure: Structure) -> np.ndarray:
    size, shared, gates, robust = structure[:4]
    rng = np.random.default_rng([options.seed, size, shared, *[1] * robust])
    columns = sample.columns
    if gates and sample.modelled.categories is not None:
        columns = np.concatenate(sample.modelled.categories.columns)
    rows = sample.unrolled()
    draw = functools.partial(
        draw_starts, columns=columns, n_components=size, shared=shared and not gates, rng=rng
    )
    if robust:
        tame = ~rows.wild
        central = tame & (rows.distance <= np.quantile(rows.distance, _KEPT) + 1e-9)
        halves = (central, (options.n_init + 1) // 2), (tame, options.n_init // 2)
        starts = np.concatenate(
            [draw(rows.cells[own], n_starts=n, kept=_KEPT) / own.mean() for own, n in halves if n]
        )
    else:
        starts = draw(rows.cells, n_starts=options.n_init if size > 1 else 1)
    starts *= sample.n_rows / len(rows.cells)
    if sample.groups is not None:
        starts = np.pad(starts, [(0, 0), (0, 0), (0, 1), (0, 1)])
        starts[..., -1, -1] = starts[..., 0, 0] * sample.n_groups / sample.n_rows
    return _with_tails(starts) if robust else starts


def _with_tails(starts: np.ndarray) -> np.ndarray:
    """Give a twentieth of the rows to the tails, and as many to the background."""
    return np.concatenate([0.9 * starts, 0.05 * starts], axis=1)


def refine(
    sample: TrainingSample, options: Options, fit: Fit, progress: Progress | None = None
) -> Fit:
    """Run a screened fit to convergence, first mending its prior if that proved unsuitable."""
    trace = fit.trace[:-1]
    for _ in range(4):
        adaptable = fit.problem.prior.strength and not fit.collapsed.all()
        if not adaptable or not (prior := _narrow_prior(fit) or _raise_noise_floor(sample, fit)):
            break
        problem = fit.problem._replace(prior=prior)
        steps = min(options.max_iter, SCREENING_STEPS)
        fit = _run(sample, problem, fit.moments[None], options, steps, _SCREENING_TOL)
        trace = fit.trace[:-1]
    steps = options.max_iter - len(trace)
    fit = _run(sample, fit.problem, fit.moments[None], options, steps, options.tol, progress)
    # The first step of a run revisits the last point of the one before.
    return fit._replace(trace=np.append(trace, fit.trace))


def refit(sample: TrainingSample, options: Options, fit: Fit, weight: np.ndarray) -> Params:
    """The solution next to `fit` when the groups, or else the rows, have other weights."""
    problem, own = fit.problem, None
    if sample.groups is None:
        own = weight
    else:
        padded = np.pad(weight, (0, len(problem.group_weight) - len(weight)))
        n_rows = float((sample.counts * weight[sample.groups]).sum())
        problem = problem._replace(group_weight=padded, n_rows=n_rows)
    start, steps = fit.moments[None], options.max_iter
    return _run(sample, problem, start, options, steps, options.tol, weight=own).params


def _narrow_prior(fit: Fit) -> em.VariancePrior | None:
    """A narrower prior, if it swamps the noise: the regimes lie far apart, or an outlier does."""
    prior, typical = fit.problem.prior, _typical_noise(fit)
    swamps = prior.noise_variance > 200 * typical and len(fit.collapsed) > 1
    return prior._replace(noise_variance=100 * typical) if swamps else None


def _raise_noise_floor(sample: TrainingSample, fit: Fit) -> em.VariancePrior | None:
    """A prior with a higher floor, if a far narrower component than the rest is no regime.

    It has collapsed, or it is a chance alignment: its own rows more probably belong to others.
    """
    typical = _typical_noise(fit)
    spike = fit.params.noise_variance < typical / 20
    if (spike & ~fit.collapsed).any():
        held = shares(fit.params, *sample.rows).regime
        complete = sample.counts * (count_gaps(sample.cells) == 0)
        spike &= fit.collapsed | (held**2 @ complete < held @ complete / 2)
    return fit.problem.prior._replace(noise_floor=typical / 10) if spike.any() else None


def _typical_noise(fit: Fit) -> float:
    """The noise variance of the largest sound component, without the prior."""
    bare = fit.problem._replace(prior=fit.problem.prior._replace(strength=0.0))
    return max(float(em.maximize(fit.moments, bare).noise_variance[~fit.collapsed][0]), LEAST_NOISE)


def _best_start(objective: np.ndarray, faults: np.ndarray) -> int:
    """The likeliest of the starts that have the fewest faults, such as collapsed components."""
    return int(np.lexsort([-objective, np.where(np.isfinite(objective), faults, np.inf)])[0])


def _cost(sample: TrainingSample) -> float:
    return float(row_cost(count_gaps(sample.cells), sample.cells.shape[1]).sum())


def _pad(sample: TrainingSample, problem: em.EMProblem, capacity: int) -> em.EMProblem:
    """The same problem, in the form that all candidates share."""
    size, own, every = len(problem.active), problem.modelled.categories, sample.modelled.categories
    gates: Any = True
    if every is not None:
        gating = [own is not None and columns in own.columns for columns in every.columns]
        gates = np.array(gating)[level_variables(every)]
    outliers = problem.modelled.outliers or sample.modelled.outliers
    return problem._replace(
        modelled=dataclasses.replace(sample.modelled, outliers=outliers),
        active=np.arange(capacity) < size,
        terms=terms_of(size, problem.modelled.outliers is not None, capacity),
        gates=gates,
    )


def _run(
    sample: TrainingSample,
    problem: em.EMProblem,
    starts: np.ndarray,
    options: Options,
    max_steps: int,
    tol: float,
    progress: Progress | None = None,
    weight: np.ndarray | None = None,
) -> Fit:
    """EM from each start; the best result, preferring those without a collapsed component."""
    (n_starts, n_terms), n_components = starts.shape[:2], len(problem.active)
    capacity, cost = options.capacity(n_terms), _cost(sample)
    batch = n_starts, n_terms
    for padded in ((n_starts, capacity), (options.n_init, capacity)):
        if (padded[0] * padded[1] - n_starts * n_terms) * cost < _IDLE_BUDGET:
            batch = padded
    moments = np.zeros((*batch, *starts.shape[2:]))
    moments[:, :n_terms] = starts[np.arange(batch[0]) % n_starts]
    padded_problem = _pad(sample, problem, batch[1])
    blocks = sample.blocks(padded_problem, batch[0] * batch[1], weight)
    blocks, threshold = jax.device_put(blocks), tol * sample.n_rows

    state = run_in_slices(
        lambda state, n_steps: _loop(state, padded_problem, blocks, threshold, n_steps),
        em.init(moments, options.max_iter),
        lambda state: not np.any(np.asarray(state.running)),
        max_steps=max_steps,
        progress=progress,
        first_slice=int(np.clip(2e8 / (cost * batch[0] * batch[1]), 1, 100)),
    )
    state = jax.device_get(state)
    if not np.isfinite(state.objective).any():
        raise FloatingPointError("EM found no finite likelihood. Raise prior_strength.")
    collapsed = em.is_collapsed(state.support, padded_problem)[:, :n_components]
    crowded = em.is_crowded(state.support, padded_problem)
    best = _best_start(state.objective, collapsed.sum(axis=1) + crowded)
    moments = state.best[best, :n_terms]
    order = np.argsort(-em.maximize(moments, problem).weights, kind="stable")
    moments = moments[np.arange(n_terms).reshape(-1, n_components)[:, order].ravel()]
    return Fit(
        em.maximize(moments, problem),
        moments,
        problem,
        state.trace[best, : state.n_iter[best]],
        bool(state.converged[best]),
        collapsed[best, order],
        crowded=bool(crowded[best]),
    )


def fit_rem(
    sample: TrainingSample,
    options: Options,
    n_components: int,
    smaller: Fit | None,
    n_jobs: int | None,
    progress: Any,
) -> Fit:
    """The start that best predicts the observed responses.

    The completed table is no judge: it favours a component that collapses onto filled rows. In a
    search the first start is the authors': the `smaller` fit, and one line through complete rows.
    """
    cells = sample.cells
    rng = np.random.default_rng([options.seed, n_components])
    n_starts = options.n_init if n_components > 1 else 1
    starts = draw_starts(cells, sample.columns, n_components, n_starts, True, rng)
    complete = cells[~np.isnan(cells).any(axis=1)]
    if len(complete) > sample.rank and (n_components == 1 or smaller):
        rows = np.column_stack([np.ones(len(complete)), complete])
        moments = [*(smaller.moments if smaller else []), rows.T @ rows]
        starts[0] = [part * len(complete) / part[0, 0] for part in moments]

    capacity = options.capacity(n_components) if cells.size <= _SMALL_TABLE else n_components
    starts = np.pad(starts, [(0, 0), (0, capacity - n_components), (0, 0), (0, 0)])
    problem = sample.problem(n_components, shared=True)
    padded_problem = problem._replace(active=np.arange(capacity) < n_components)
    run = functools.partial(_run_rem, cells, padded_problem, options)
    results = parallel_map(run, starts, n_jobs=n_jobs, progress=progress)
    best = max(results, key=functools.partial(_rank_rem, sample, n_components))

    order = np.argsort(-best.params.weights[:n_components], kind="stable")
    params, inverse, moments = jax.tree.map(lambda leaf: leaf[order], best[:3])
    trace, collapsed = best.trace[: best.n_iter], _starved(sample, params.weights)
    return Fit(params, moments, problem, trace, bool(best.converged), collapsed, inverse)


def _starved(sample: TrainingSample, weights: np.ndarray) -> np.ndarray:
    """Which of several components hold no more rows than their line can pass through."""
    return (weights * len(sample.cells) < sample.rank + 0.5) & (len(weights) > 1)


def _rank_rem(sample: TrainingSample, size: int, state: rem.REMState) -> tuple[bool, bool, float]:
    sound = not _starved(sample, state.params.weights[:size]).any()
    return not state.diverged, sound, np.nansum(predictive_terms(state.params, sample.cells)[0])


def _run_rem(
    cells: np.ndarray, problem: em.EMProblem, options: Options, start: np.ndarray
) -> rem.REMState:
    extra = padded_size(len(cells)) - len(cells)
    padded = np.pad(cells, [(0, extra), (0, 0)]), np.pad(np.ones(len(cells)), (0, extra))
    table, weight = jax.device_put(padded)
    state = run_in_slices(
        lambda state, n_steps: _rem_loop(state, problem, table, weight, options.tol, n_steps),
        rem.init(start, problem, options.max_iter),
        lambda state: bool(state.converged) or bool(state.diverged),
        max_steps=options.max_iter,
    )
    return jax.device_get(state)
