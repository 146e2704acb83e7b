"""The replica-exchange search: a ladder of temperatures for each size (Igarashi et al. 2018).

`tempering` drives the `kernel` over a size's `landscape`, and `reweighting` turns the draws into
the sums that an exhaustive search would give. `chains` holds the settings and the diagnostics.
Probabilities come from the free energy, so another criterion takes a second ladder for them.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import logsumexp

from bayesreg.core import Progress, require_memory
from bayesreg.subset.checkpoint import run_chunks
from bayesreg.subset.replica_exchange.chains import Chains
from bayesreg.subset.replica_exchange.kernel import FORBIDDEN
from bayesreg.subset.replica_exchange.landscape import Landscape, on_device
from bayesreg.subset.replica_exchange.reweighting import Weighted, inclusion, weigh
from bayesreg.subset.replica_exchange.tempering import KEPT_DRAWS, temper
from bayesreg.subset.scoring.problem import GramProblem, make_problem
from bayesreg.subset.search import (
    Findings,
    Job,
    SizeResult,
    criteria_needed,
    empty_result,
    with_sample,
)

__all__ = ["sample_size", "search"]

_LONG_RUN = 50_000  # steps that repay compiling a program of the size's own width

Sampled = dict[int, tuple[SizeResult, Chains]]


def search(job: Job, sizes: Sequence[int]) -> Findings:
    """Sample each size as a task of its own. A checkpoint holds the finished ones."""
    problem, options = make_problem(job.data), job.sampler
    draws = KEPT_DRAWS * options.n_chains * options.n_temperatures
    matrices = sum(part.nbytes for part in problem[:3] if part is not None)
    require_memory(
        3 * matrices
        + draws * sum(4 * size + 24 for size in sizes)
        + draws * (80 * max(sizes) + 200),
        f"sampling {len(sizes)} size(s) with {options.n_chains * options.n_temperatures} replicas",
        "lower n_chains, n_temperatures or max_size",
    )
    with Progress(len(sizes), "Replica exchange", job.progress) as bar:

        def merge(total: Sampled, part: Sampled) -> Sampled:
            bar.update(1 - shown.pop(min(part), 0))  # what another process could not show
            return total | part

        shown: dict[int, float] = {}
        sampled: Sampled = run_chunks(
            partial(_task, problem, job, bar, shown),
            sorted(map(int, sizes), reverse=True),  # the longest first, to end together
            merge,
            {},
            fingerprint=job.fingerprint,
            path=job.path,
            n_jobs=job.n_jobs,
            stage="replica_exchange",
        )
    results = {size: result for size, (result, _) in sampled.items()}
    return Findings(results, {size: sampled[size][1] for size in sorted(sampled)})


def sample_size(
    problem: GramProblem, job: Job, size: int, report: Callable[[float], None]
) -> tuple[SizeResult, Chains]:
    """Search one size, which must have more than one subset.

    Probabilities come from the free energy, so under another criterion they take a second ladder.
    """
    problem = on_device(problem, size)
    options, n_best = job.sampler, job.n_best
    criteria = criteria_needed(job.data, job.probabilities)
    rng = np.random.default_rng([job.seed, size])
    pad = isinstance(options.n_steps, str) or options.n_steps < _LONG_RUN
    landscapes = [Landscape(problem, size, criterion, n_best, pad=pad) for criterion in criteria]

    def report_of(position: int, share: float) -> None:
        report((position + share) / len(criteria))

    runs = []
    for position, landscape in enumerate(landscapes):
        runs.append(temper(landscape, options, n_best, rng, partial(report_of, position)))
        options = options._replace(inverse_temperatures="auto")  # a stated one has other units
    weighted = weigh(
        [ladder for run in runs for ladder in run.ladders],
        np.concatenate([run.known for run in runs]),
    )
    searched = landscapes[0]
    searched.register(weighted.subsets, weighted.energies[searched.criterion])
    result = empty_result(size, len(problem.columns) - 1)._replace(
        best=searched.variables(searched.best[:n_best]),
        best_energy=searched.best_energy[:n_best],
        n_evaluated=sum(landscape.n_evaluated for landscape in landscapes),
        search="replica_exchange",
    )
    if job.probabilities:
        result = _with_posterior(result, searched, weighted, rng)
    return result, Chains(weighted.subsets, weighted.log_counts, tuple(run.trace for run in runs))


def _with_posterior(
    result: SizeResult, landscape: Landscape, weighted: Weighted, rng: np.random.Generator
) -> SizeResult:
    """Add the sums over all subsets, and a priority sample for model averaging."""
    possible = weighted.energies["free_energy"] < FORBIDDEN
    if not possible.any():
        return result
    variables = landscape.variables(weighted.subsets[possible])
    log_mass = (weighted.log_counts - weighted.energies["free_energy"])[possible]
    log_evidence = float(logsumexp(log_mass))
    held = inclusion(variables, np.exp(log_mass - log_evidence), len(result.log_inclusion))

    result = with_sample(
        result, variables, -log_mass, -rng.standard_exponential(len(log_mass)) - log_mass
    )
    with np.errstate(divide="ignore"):
        log_inclusion = log_evidence + np.log(np.minimum(held, 1))
    return result._replace(log_evidence=log_evidence, log_inclusion=log_inclusion)


def _task(
    problem: GramProblem, job: Job, bar: Progress, shown: dict[int, float], size: int
) -> Sampled:
    def report(share: float) -> None:
        bar.update(share - shown.get(size, 0))
        shown[size] = share

    return {size: sample_size(problem, job, size, report)}
