"""Decide which sizes are searched and by which method, and run the searches."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import joblib
import numpy as np

from bayesreg.subset import branch_and_bound, exhaustive, gibbs, replica_exchange
from bayesreg.subset.checkpoint import fingerprint, predates, recall
from bayesreg.subset.exhaustive.plan import make_plan, seconds_for
from bayesreg.subset.replica_exchange.chains import ReplicaExchange
from bayesreg.subset.scoring.problem import SubsetData, count_subsets, largest_size
from bayesreg.subset.search import Findings, Job, Search, SizeResult, criteria_needed, distinct
from bayesreg.subset.summary import MUCH, size_probabilities

__all__ = ["SEARCHES", "Request", "is_quick", "run_search"]

SEARCHES: dict[str, Search] = {
    "exhaustive": exhaustive.search,
    "gibbs": gibbs.search,
    "branch_and_bound": branch_and_bound.search,
    "replica_exchange": replica_exchange.search,
}

# Estimated seconds on one core. They are constants so that a fit is the same on every machine.
_AUTO_SIZE_SECONDS = 3.0
_AUTO_SEARCH_SECONDS = 30.0
_AUTO_PROOF_COLUMNS, _AUTO_PROOF_NODES = 64, 3e6  # the nodes take about 8 seconds
_DAY = 86_400.0
_MOST_GROWN = 20  # by replica exchange
_MOST_GRAM_BYTES = 2**28  # beyond this "auto" does not enumerate
_LUCK = math.log(20) / 2  # see _automatic_limit
_EXTRA = 8  # kept beyond n_best, in case the accurate refit changes the order at the end


class Request(NamedTuple):
    """The estimator's arguments that shape a search. A checkpoint's fingerprint covers them."""

    min_size: int
    max_size: Any
    search: str
    model_prior: str
    n_best: int
    probabilities: bool
    sampler: ReplicaExchange | gibbs.Gibbs | None
    seed: int


def run_search(
    data: SubsetData, request: Request, *, source: Any, path: Any, n_jobs: int | None, progress: Any
) -> Findings:
    """Return the result of each size, and the chains of those that were sampled.

    ``source`` is what the scaled rows of ``data`` were made from. A checkpoint is tied to that,
    since the scaling rounds differently from one machine to another.
    """
    settings = data.noise, data.folds, data.forced, data.prior, data.prior_scale, data.criterion
    counts = () if data.counts is None else (data.counts,)
    stated = request._replace(sampler=request.sampler or ReplicaExchange())
    digest = "" if path is None else fingerprint(source, settings, stated, *counts)
    if predates(path, digest, "sizes"):  # replica exchange was then the only sampler
        request = stated
    request = request._replace(sampler=_sampler(request))
    sizes = _first_sizes(data, request)
    if request.search == "exhaustive":
        _refuse_beyond_reach(data, request, sizes, n_jobs, path is not None)
    job = Job(
        data=data,
        model_prior=request.model_prior,
        n_best=request.n_best + _EXTRA,
        probabilities=request.probabilities,
        sampler=request.sampler,
        seed=request.seed,
        path=path,
        fingerprint=digest,
        n_jobs=n_jobs,
        progress=progress,
        open_ended=request.max_size == "auto",
    )
    # A sampler goes first if it is to find the sizes, or their probabilities.
    proof_first = not (job.probabilities or job.open_ended)
    proofs = _prove(job, request, sizes) if proof_first else {}
    if proofs and all(proof.search == "branch_and_bound" for proof in proofs.values()):
        return Findings(proofs, {})
    if request.search == "branch_and_bound" and not proof_first:
        branch_and_bound.bounded_problem(data)  # refuses before a sampler has run
    shares = recall(path, digest, "sizes", _share_out(data, request, sizes))
    if "replica_exchange" in shares:
        request = request._replace(sampler=stated.sampler)
        job = job._replace(sampler=stated.sampler)
    results, chains = _run_shares(job, request, shares)
    if not proof_first and "gibbs" in shares:
        proofs = _prove(job, request, list(results))
    results |= {size: _with_proof(results[size], proof) for size, proof in proofs.items()}
    return Findings(results, chains)


def _prove(job: Job, request: Request, sizes: list[int]) -> dict[int, SizeResult]:
    """Run branch and bound if it was asked for. Under "auto", try it for some seconds."""
    job = job._replace(n_best=request.n_best)  # it keeps its own near ties
    if request.search == "branch_and_bound":
        return branch_and_bound.search(job, sizes).results
    automatic = request.search == "auto" and isinstance(request.sampler, gibbs.Gibbs)
    if automatic and job.data.X.shape[1] <= _AUTO_PROOF_COLUMNS:
        with contextlib.suppress(branch_and_bound.NoBound):
            if job.probabilities or not is_quick(job.data, sizes, False, _AUTO_SIZE_SECONDS):
                return branch_and_bound.search(job, sizes, _AUTO_PROOF_NODES).results
    return {}


def _with_proof(result: SizeResult, proof: SizeResult) -> SizeResult:
    """Take a proof's ranking, or pool an unfinished one's subsets with another search's."""
    if result.search == "exhaustive":
        return result
    if proof.search == "branch_and_bound":
        taken = ("best", "best_energy", "n_evaluated", "n_spared", "search")
        return result._replace(**{name: getattr(proof, name) for name in taken})
    best = np.concatenate([result.best, proof.best])
    best = best[distinct(best)[0]]
    return result._replace(best=best, best_energy=np.zeros(len(best)))


def _run_shares(job: Job, request: Request, shares: dict[str, list[int]]) -> Findings:
    data = job.data
    results: dict[int, SizeResult] = {}
    chains: dict[int, Any] = {}
    while any(shares.values()):
        for name, own in shares.items():
            if own:
                found = SEARCHES[name](job, own)
                results, chains = results | found.results, chains | found.chains
        more = [] if "gibbs" in shares else _more_sizes(data, request, results)
        shares = _share_out(data, request, more) if more else {}
        job = job._replace(path=None)  # added sizes take only seconds, and are not saved
    return Findings(dict(sorted(results.items())), chains)


def _sampler(request: Request) -> ReplicaExchange | gibbs.Gibbs:
    """Return the settings of the sampler that takes whatever is not enumerated."""
    default = ReplicaExchange() if request.search == "replica_exchange" else gibbs.Gibbs()
    return request.sampler or default


def _share_out(data: SubsetData, request: Request, sizes: list[int]) -> dict[str, list[int]]:
    """Choose the search of each size."""
    if request.search == "exhaustive":
        return {"exhaustive": sizes}
    budget = _AUTO_SIZE_SECONDS if request.max_size == "auto" else _AUTO_SEARCH_SECONDS
    if isinstance(request.sampler, gibbs.Gibbs):
        budget *= 1 if request.max_size == "auto" else 2
        quick = request.search != "gibbs" and is_quick(data, sizes, request.probabilities, budget)
        return {"exhaustive" if quick else "gibbs": sizes}
    if request.search == "replica_exchange":
        enumerated = [size for size in sizes if count_subsets(data, size) == 1]
    elif _seconds(data, request.probabilities, sizes) <= 2 * budget:
        enumerated = sizes
    else:
        enumerated = [
            size for size in sizes if _seconds(data, request.probabilities, [size]) <= budget
        ]
    others = [size for size in sizes if size not in enumerated]
    return {"exhaustive": enumerated, "replica_exchange": others}


def is_quick(
    data: SubsetData,
    sizes: list[int],
    probabilities: bool = True,
    budget: float = _AUTO_SEARCH_SECONDS,
) -> bool:
    """Return whether all the sizes can be enumerated in so many seconds, and in little memory."""
    n_matrices = 1 + 2 * len(data.folds) * (data.criterion == "cv")
    if 8 * n_matrices * data.X.shape[1] ** 2 > _MOST_GRAM_BYTES:
        return False
    few = all(count_subsets(data, size) < 1e12 for size in sizes)
    return few and _seconds(data, probabilities, sizes) <= budget


def _seconds(
    data: SubsetData, probabilities: bool, sizes: Sequence[int], *, hopeful: bool = False
) -> float:
    """Unless ``hopeful``, assume that probabilities leave a bound nothing to spare."""
    criteria = criteria_needed(data, probabilities)
    bounds = hopeful or not probabilities
    return seconds_for(make_plan(data, sizes, criteria, bounds=bounds))


def _automatic_limit(data: SubsetData, request: Request) -> int:
    """Leave rows to estimate the noise from; half of them under BIC, which rewards exact fits.

    The best of C subsets of size k leaves about ``C**(-2 / (dof - k))`` of pure noise unexplained.
    Sizes stop before that is a twentieth: from there on any response can be fitted.
    """
    dof = int(data.dof)
    limit = min(largest_size(data), max(1, dof // 2 if data.criterion == "bic" else dof - 2))
    if isinstance(request.sampler, ReplicaExchange):  # as the paper's method has always run
        return limit
    for size in range(len(data.forced) + 2, limit + 1):
        if math.log(count_subsets(data, size)) > _LUCK * (dof - size):
            return size - 1
    return limit


def _first_sizes(data: SubsetData, request: Request) -> list[int]:
    low, limit = max(request.min_size, len(data.forced)), largest_size(data)
    if low > limit:
        source = f"min_size={low}" if low == request.min_size else f"always_include ({low} columns)"
        raise ValueError(
            f"{source} is more than the {limit} variables that a subset can have, with "
            f"{len(data.columns)} columns and {len(data.y)} rows."
        )
    if request.max_size != "auto":
        if request.max_size < low:
            raise ValueError(
                f"max_size={request.max_size} is less than the {low} columns of always_include, "
                "which count toward a subset's size."
            )
        return list(range(low, min(request.max_size, limit) + 1))
    high = low if request.min_size else min(low + 1, limit)
    limit = _automatic_limit(data, request)
    across = isinstance(request.sampler, gibbs.Gibbs) and data.prior != "flat"
    if across and request.search != "exhaustive":
        return list(range(low, max(high, limit) + 1))
    while high < limit:
        if request.search in ("replica_exchange", "gibbs"):
            affordable = high < low + 4
        else:
            affordable = (
                _seconds(data, request.probabilities, range(low, high + 2)) <= _AUTO_SIZE_SECONDS
            )
        if not affordable:
            break
        high += 1
    return list(range(low, high + 1))


def _more_sizes(data: SubsetData, request: Request, results: dict[int, SizeResult]) -> list[int]:
    """With automatic sizes, go on by two while the largest size holds much of the probability."""
    if request.max_size != "auto" or request.search == "exhaustive" or data.prior == "flat":
        return []
    high = max(results)
    if not np.isfinite(results[high].log_evidence):
        return []
    if size_probabilities(data, results, request.model_prior)[high] <= MUCH:
        return []
    limit = min(_automatic_limit(data, request), len(data.forced) + _MOST_GROWN, len(data.y) // 2)
    return list(range(high + 1, min(high + 2, limit) + 1))


def _refuse_beyond_reach(
    data: SubsetData, request: Request, sizes: list[int], n_jobs: int | None, resumable: bool
) -> None:
    """Refuse more than a day's work, or a month's if it can be resumed."""
    seconds = _seconds(data, request.probabilities, sizes, hopeful=True)
    if seconds <= _DAY:
        return
    cores = joblib.effective_n_jobs(n_jobs or joblib.parallel.get_active_backend()[1] or -1)
    days, count = seconds / cores / _DAY, sum(count_subsets(data, size) for size in sizes)
    if days <= (30 if resumable else 1) and count < 2**62:
        return
    time = f"about {days / 365.25:.3g} years" if days > 730 else f"about {days:.3g} days"
    time = time if days < 1e30 else "more than 1e27 years"
    exponent = int(math.log10(count))
    raise ValueError(
        f"Sizes {sizes[0]} to {sizes[-1]} of {len(data.columns)} variables hold "
        f"{count / 10**exponent:.2f}e+{exponent} subsets. An exhaustive search would take "
        f"{time} on {cores} core(s). Use search='auto', 'gibbs' or 'replica_exchange', which "
        "sample, or lower max_size. With a checkpoint, up to 30 days are accepted."
    )
