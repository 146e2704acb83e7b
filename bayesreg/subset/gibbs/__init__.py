"""The Gibbs search: one informed sampler across all sizes, in memory that is linear in the columns.

The `kernel` sweeps over a subset's `tableau`, and `chain` runs it. Here the chains go on in rounds
until the `inclusion` probabilities are accurate enough. `descent` then lists each size's best.
`candidates` lays the table out for all of them, and `exchange` updates a tableau in the kernel.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from bayesreg.core import Progress, check_number, one_blas_thread, parallel_map, require_memory
from bayesreg.subset.checkpoint import recall, remember
from bayesreg.subset.gibbs.candidates import make_candidates
from bayesreg.subset.gibbs.chain import (
    FIRST_BATCH,
    GibbsChain,
    Posterior,
    extend,
    join,
    landmarks_of,
    log_posterior,
    warm_up,
)
from bayesreg.subset.gibbs.descent import Descent
from bayesreg.subset.gibbs.inclusion import estimate
from bayesreg.subset.gibbs.tableau import make_tableau
from bayesreg.subset.scoring.problem import count_subsets, log_model_prior, null_constant
from bayesreg.subset.search import Findings, Job, SizeResult, distinct, empty_result, with_sample

__all__ = ["Gibbs", "GibbsRun", "check_gibbs", "search"]

_TOLERANCE, _FINE_TOLERANCE, _ENUMERABLE = 0.015, 0.0025, 1e9
_BATCHES = 8  # of each chain at first. At twice as many, neighbours are merged
_PATIENCE = 30.0  # estimated seconds on one core; a constant, so that every machine stops alike
_LOST = 20.0  # nats by which a chain's best subset trails another's after the warm-up
_IMPROBABLE, _FEW = 0.01, 10  # an automatic size below this probability lists only so many


class Gibbs(NamedTuple):
    """Settings of the Gibbs search, for ``SubsetRegression(sampler=...)``.

    Attributes
    ----------
    tolerance : float or "auto"
        The chains go on until no inclusion probability has a larger Monte Carlo standard error.
        "auto" is 0.015, and 0.0025 where the sizes hold at most a billion subsets.
    n_chains : int
        Independent runs, which start from subsets of different sizes.
    max_sweeps : int or "auto"
        Sweeps of each chain after which the search gives up, with a warning; at least 64. "auto"
        is what takes about 30 seconds on one core.
    """

    tolerance: float | str = "auto"
    n_chains: int = 4
    max_sweeps: int | str = "auto"


class GibbsRun(NamedTuple):
    """The record of the chains after their warm-up."""

    error: np.ndarray  # (variables,): the standard error of each inclusion probability
    tolerance: float
    sizes: np.ndarray  # (chains, sweeps)
    energies: np.ndarray  # (chains, sweeps)


def check_gibbs(sampler: Gibbs) -> Gibbs:
    """Return the settings if they are valid."""
    check_number("tolerance", sampler.tolerance, minimum=0, maximum=1, strict=True, words=("auto",))
    check_number("n_chains", sampler.n_chains, minimum=1, integer=True)
    least = _BATCHES * FIRST_BATCH
    check_number("max_sweeps", sampler.max_sweeps, minimum=least, integer=True, words=("auto",))
    return sampler


@one_blas_thread()
def search(job: Job, sizes: Sequence[int]) -> Findings:
    """Sample consecutive sizes together; under the flat prior, which cannot compare them, apart."""
    data = job.data
    n_rows, n_columns = data.X.shape
    require_memory(
        8 * (n_columns + 2) * (3 * n_rows + 200 * job.sampler.n_chains),
        f"sampling from {n_columns:,} columns",
        "screen the columns first",
    )
    candidates, scales = make_candidates(data), np.array([data.prior_scale])
    if data.prior == "fitted":  # from where no coefficient moves to where none is shrunk
        squares = candidates.squares[:-2][candidates.squares[:-2] > 0]
        low = 0.05 / squares.max(initial=0) if len(squares) else 1.0
        # Near copies can have huge coefficients, so it runs on until rounding hides the prior.
        high = max(2e12 * low, 100 * (candidates.squares[-2] / squares.min(initial=np.inf)))
        scales = np.exp(0.5 * np.arange(np.log(low), np.log(high), 0.3))
    forced = candidates.numbers(data.forced).tolist()
    found = Findings({}, {})
    if not set(make_tableau(candidates, forced, scales[0]).owner) >= set(forced):
        return Findings({size: empty_result(size, len(data.columns)) for size in sizes}, {})
    for own in [[size] for size in sizes] if data.prior == "flat" else [sizes]:
        every = range(len(forced), own[-1] + 1)
        log_prior = np.array([log_model_prior(data, size, job.model_prior) for size in every])
        posterior = Posterior(candidates, forced, log_prior, own[0] - len(forced), scales)
        tolerance = job.sampler.tolerance
        if tolerance == "auto":
            few = all(count_subsets(data, size) <= _ENUMERABLE for size in own)
            few = few and sum(count_subsets(data, size) for size in own) <= _ENUMERABLE
            tolerance = (_FINE_TOLERANCE if few else _TOLERANCE) if job.probabilities else 0.5
        results, run = _results(job, posterior, *_sample(job, posterior, tolerance), tolerance)
        found.results.update(results)
        found.chains.update(dict.fromkeys(results, run))
    return found


def _sample(
    job: Job, posterior: Posterior, tolerance: float
) -> tuple[list[GibbsChain], np.ndarray]:
    """Return the chains, and the candidates' inclusion probabilities above their errors.

    The chains run in rounds, which do not depend on the clock or on the workers.
    """
    name, padding = f"gibbs from {posterior.smallest}", posterior.candidates.padding
    n_chains = job.sampler.n_chains
    in_parallel = partial(parallel_map, n_jobs=job.n_jobs)

    def seeds(done: int) -> list[list[int]]:
        return [[job.seed, posterior.smallest, chain, done] for chain in range(n_chains)]

    chains: Any = recall(job.path, job.fingerprint, name, None)
    if chains is None:
        with Progress(n_chains, "Warming up", job.progress) as bar:
            starts = zip((np.linspace(0, 1, n_chains)[::-1] ** 2).tolist(), seeds(1), strict=True)
            chains = in_parallel(partial(warm_up, posterior), starts, progress=bar)
        peaks = np.array([log_posterior(posterior, chain).max() for chain in chains])
        chains = [
            chains[k if peak >= peaks.max() - _LOST else peaks.argmax()]
            for k, peak in enumerate(peaks)
        ]
    most = n_chains * _most_sweeps(job, posterior, chains)
    with Progress(most, "Sampling, at most", job.progress) as bar:
        while True:
            limit = _most_sweeps(job, posterior, chains)  # from the saved state alone, to resume
            n_batches, n_sweeps = len(chains[0].inclusion), len(chains[0].energies)
            warm = n_batches > 1  # the warm-up leaves one batch, which is not kept
            inclusion, error = estimate(posterior, chains, tolerance if warm else np.inf)
            if warm and (error.max() <= tolerance or n_sweeps + n_sweeps // n_batches > limit):
                return chains, np.stack([inclusion, error])
            length, more = n_sweeps // n_batches, _BATCHES
            if warm:
                needed = min(1.1 * n_sweeps * (error.max() / tolerance) ** 2, limit)
                more = int(np.clip(needed // length - n_batches, 1, 2 * _BATCHES - n_batches))
            # Empty slots are how doubtful variables come in, so they go with the number of those.
            vacancy = min(2 + 0.5 * inclusion @ (1 - inclusion), 24)
            starts = zip(
                [chain.subsets[-1] for chain in chains], seeds(warm * n_sweeps), strict=True
            )
            landmarks = landmarks_of(posterior, join(chains, padding))
            ready = posterior.expecting(inclusion * n_chains * more * length)
            go_on = partial(extend, ready, (more, length), vacancy, landmarks, bar)
            added = in_parallel(go_on, starts)
            chains = [
                join([old, new], padding) if warm else new
                for old, new in zip(chains, added, strict=True)
            ]
            if len(chains[0].inclusion) == 2 * _BATCHES:
                chains = [
                    c._replace(inclusion=(c.inclusion[::2] + c.inclusion[1::2]) / 2) for c in chains
                ]
            remember(job.path, job.fingerprint, name, chains)


def _most_sweeps(job: Job, posterior: Posterior, chains: list[GibbsChain]) -> int:
    if job.sampler.max_sweeps != "auto":
        return int(job.sampler.max_sweeps)
    border, n_rows = posterior.candidates.vectors.shape
    size = chains[0].subsets.shape[1]
    steps = (size + 4) * (3e-6 + 4e-9 * border)
    seconds = steps + 3 * (1e-5 + 1.2e-10 * border * (n_rows + 4 * size))  # about three entries
    seconds *= (1 + (len(posterior.scales) > 1)) * (1 + (posterior.candidates.blocks.size > 0))
    return max(int(_PATIENCE / seconds / len(chains)), 2 * _BATCHES * FIRST_BATCH)


def _results(
    job: Job,
    posterior: Posterior,
    chains: list[GibbsChain],
    estimates: np.ndarray,
    tolerance: float,
) -> tuple[dict[int, SizeResult], GibbsRun]:
    """Turn the draws into what an enumeration of each size would give."""
    data, candidates, n_forced = job.data, posterior.candidates, len(posterior.forced)
    draws = join(chains, candidates.padding)
    sizes, constant = (draws.subsets != candidates.padding).sum(axis=1), null_constant(data)
    weights, largest = softmax(draws.log_weights), len(posterior.log_prior) - 1
    shares = np.bincount(sizes, weights, largest + 1)
    if job.open_ended:
        largest = min(largest, sizes.max() + 1)
    every = range(posterior.smallest, max(largest, posterior.smallest) + 1)
    minor = {size: job.open_ended and shares[size] < _IMPROBABLE for size in every}
    wanted = {size: min(job.n_best, _FEW) if minor[size] else job.n_best for size in every}

    visited = {}
    descent = Descent(data, posterior.expecting(2 * len(every) * estimates[0]), wanted)
    for size in every:
        own = np.flatnonzero(sizes == size)
        first, number = distinct(draws.subsets[own, :size].reshape(len(own), size))
        subsets = draws.subsets[own[first], :size].reshape(len(first), size).astype(int)
        visited[size] = (
            subsets,
            draws.energies[own[first]],
            np.bincount(number, weights[own], len(first)),
        )
        if len(own):
            lowest = visited[size][1].argmin(keepdims=True)
            descent.offer(subsets[lowest], visited[size][1][lowest])
    descent.run(sizes[log_posterior(posterior, draws).argmax()], 1 if job.open_ended else 4)
    log_masses = _log_masses(posterior, descent, visited)

    inclusion, error = np.zeros((2, len(data.columns) + 1))
    inclusion[candidates.variable], error[candidates.variable] = estimates
    inclusion[data.forced], error[data.forced] = 1, 0
    results, rng = {}, np.random.default_rng(job.seed)
    for size, (subsets, energies, drawn) in visited.items():
        lowest = np.argsort(energies, kind="stable")[: wanted[size]]
        descent.offer(subsets[lowest], energies[lowest])
        result = empty_result(size + n_forced, len(data.columns))._replace(
            best=descent.variables(descent.best[size]),
            best_energy=descent.scores[size][:, 0] + constant * (data.criterion == "free_energy"),
            n_evaluated=descent.n_evaluated[size]
            + round(shares[size] * draws.n_steps) * (len(data.columns) - n_forced),
            search="gibbs",
        )
        if job.probabilities:
            log_evidence = log_masses[size] - posterior.log_prior[size] - constant
            keys = -np.log(drawn) - rng.standard_exponential(len(drawn))
            result = with_sample(result, descent.variables(subsets), -np.log(drawn), keys)
            with np.errstate(divide="ignore"):
                log_inclusion = log_evidence + np.log(inclusion[:-1])
            result = result._replace(log_evidence=float(log_evidence), log_inclusion=log_inclusion)
        results[size + n_forced] = result
    traces = (sizes + n_forced, draws.energies + constant)
    return results, GibbsRun(error[:-1], tolerance, *(t.reshape(len(chains), -1) for t in traces))


def _log_masses(
    posterior: Posterior, descent: Descent, visited: dict[int, Any]
) -> dict[int, float]:
    """Return the log of each size's summed prior times evidence, by capture and recapture.

    The listed subsets count exactly. The share of the draws that fell on the most probable of them
    gives the scale of the draws that fell elsewhere.
    """
    listed = {size: posterior.log_prior[size] - own[:, 1] for size, own in descent.scores.items()}
    # An improbable subset may be listed only because it was drawn, which would be no recapture.
    least = np.sort(np.concatenate(list(listed.values())))[-200:].min(initial=np.inf)
    marked, elsewhere = {}, {}
    for size, (subsets, _, drawn) in visited.items():
        own = listed[size] >= least
        number = distinct(np.vstack([subsets, descent.best[size][own]]))[1]
        recaptured = np.isin(number[: len(subsets)], number[len(subsets) :])
        marked[size] = np.logaddexp.reduce(listed[size][own], initial=-np.inf)
        elsewhere[size] = drawn[~recaptured].sum()
    rarest = min(drawn.min(initial=1) for _, _, drawn in visited.values())
    log_total = logsumexp(list(marked.values())) - np.log(
        max(1 - sum(elsewhere.values()), rarest / 2)
    )
    with np.errstate(divide="ignore"):
        return {
            size: max(
                np.logaddexp(marked[size], log_total + np.log(elsewhere[size])),
                np.logaddexp.reduce(listed[size], initial=-np.inf),
            )
            for size in visited
        }
