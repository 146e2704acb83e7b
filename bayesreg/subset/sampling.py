"""The replica-exchange search of several sizes, with the results of an exhaustive one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayesreg.core import Progress, float64, require_memory
from bayesreg.subset.checkpoint import run_chunks
from bayesreg.subset.diagnostics import Chains
from bayesreg.subset.landscape import Landscape, on_device
from bayesreg.subset.problem import Problem
from bayesreg.subset.replica_exchange import FORBIDDEN
from bayesreg.subset.results import SAMPLE_SIZE, SizeResult, empty_result
from bayesreg.subset.reweighting import Weighted, inclusion, weigh
from bayesreg.subset.sampler import ReplicaExchange
from bayesreg.subset.tempering import KEPT_DRAWS, temper

__all__ = ["sample_size", "sample_sizes"]

_LONG_RUN = 50_000  # steps that repay compiling a program of the size's own width

Sampled = dict[int, tuple[SizeResult, Chains]]


def sample_sizes(
    problem: Problem,
    sizes: Sequence[int],
    *,
    options: ReplicaExchange,
    n_best: int,
    probabilities: bool,
    seed: int,
    fingerprint: str = "",
    path: Any = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Sampled:
    """Sample each size as a task of its own, saving finished sizes at ``path``."""
    if not len(sizes):
        return {}
    draws = KEPT_DRAWS * options.n_chains * options.n_temperatures
    matrices = sum(part.nbytes for part in problem[:3] if part is not None)
    require_memory(
        3 * matrices
        + draws * sum(4 * size + 24 for size in sizes)
        + draws * (80 * max(sizes) + 200),
        f"sampling {len(sizes)} size(s) with {options.n_chains * options.n_temperatures} replicas",
        "lower n_chains, n_temperatures or max_size",
    )
    settings: dict[str, Any] = {
        "options": options,
        "n_best": n_best,
        "probabilities": probabilities,
        "seed": seed,
    }
    with Progress(len(sizes), "Replica exchange", progress) as bar:

        def merge(total: Sampled, part: Sampled) -> Sampled:
            bar.update(1 - shown.pop(min(part), 0))  # what another process could not show
            return total | part

        shown: dict[int, float] = {}
        sampled: Sampled = run_chunks(
            partial(_task, problem, bar, shown, **settings),
            sorted(map(int, sizes), reverse=True),  # the longest first, to end together
            merge,
            {},
            fingerprint=fingerprint,
            path=path,
            n_jobs=n_jobs,
            stage="replica_exchange",
        )
    return dict(sorted(sampled.items()))


@float64
def sample_size(
    problem: Problem,
    size: int,
    *,
    options: ReplicaExchange,
    n_best: int,
    probabilities: bool,
    seed: int,
    report: Callable[[float], None] = lambda share: None,
) -> tuple[SizeResult, Chains]:
    """Search one size, which must have more than one subset.

    Probabilities come from the free energy, so under another criterion they take a second ladder.
    """
    problem = on_device(problem, size)
    criteria = [problem.settings.criterion]
    if probabilities and criteria != ["free_energy"]:
        criteria.append("free_energy")
    rng = np.random.default_rng([seed, size])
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
    if probabilities:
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

    keys = -rng.standard_exponential(len(log_mass)) - log_mass
    order = np.argsort(keys)
    kept = order[:SAMPLE_SIZE]
    threshold = keys[order[SAMPLE_SIZE]] if len(order) > SAMPLE_SIZE else np.inf
    with np.errstate(divide="ignore"):
        return result._replace(
            log_evidence=log_evidence,
            log_inclusion=log_evidence + np.log(np.minimum(held, 1)),
            sample=variables[kept],
            sample_energy=np.minimum(-log_mass[kept], threshold),
            sample_key=np.full(len(kept), -np.inf),
        )


def _task(
    problem: Problem, bar: Progress, shown: dict[int, float], size: int, **settings: Any
) -> Sampled:
    def report(share: float) -> None:
        bar.update(share - shown.get(size, 0))
        shown[size] = share

    return {size: sample_size(problem, size, report=report, **settings)}
