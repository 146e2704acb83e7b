"""What a search learns about one size, in a form that merges exactly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

__all__ = [
    "SAMPLE_SIZE",
    "SizeResult",
    "empty_result",
    "merge",
    "merge_best",
    "merge_sizes",
    "sample_weights",
]

SAMPLE_SIZE = 2048


class SizeResult(NamedTuple):
    """The best subsets of one size, and sums over all of them. F is the free energy.

    ``sample`` stands for the whole posterior in model averaging. It is a priority sample: the
    subsets with the least ``F + log u`` for uniform ``u``. A sampler that has weights of its own
    gives their negative logs as ``sample_energy`` and ``-inf`` as keys.
    """

    best: Int[np.ndarray, "kept size"]  # ascending variables, the forced ones included
    best_energy: Float[np.ndarray, " kept"]  # the search criterion, finite and ascending
    log_evidence: float  # log of the sum of exp(-F)
    log_inclusion: Float[np.ndarray, " variables"]  # the same over the subsets with each variable
    sample: Int[np.ndarray, "sampled size"]
    sample_energy: Float[np.ndarray, " sampled"]
    sample_key: Float[np.ndarray, " sampled"]
    n_evaluated: int  # subsets scored or ruled out by a bound
    n_spared: int = 0  # of these, the ones ruled out by a bound
    search: str = "exhaustive"


def empty_result(size: int, n_variables: int) -> SizeResult:
    """Return the result of looking at no subset."""
    subsets, values = np.zeros((0, size), np.int32), np.zeros(0)
    nothing = np.full(n_variables, -np.inf)
    return SizeResult(subsets, values, -np.inf, nothing, subsets, values, values, 0)


def merge_best(
    subsets: np.ndarray, energy: np.ndarray, more: np.ndarray, more_energy: np.ndarray, n_best: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``n_best`` of two lists of subsets. Ties go to the earlier columns."""
    subsets, energy = np.concatenate([subsets, more]), np.concatenate([energy, more_energy])
    order = np.lexsort((*subsets.T[::-1], energy))[:n_best]
    return subsets[order], energy[order]


def merge(first: SizeResult, second: SizeResult, n_best: int) -> SizeResult:
    """Combine results on disjoint sets of subsets."""
    best, energy = merge_best(
        first.best, first.best_energy, second.best, second.best_energy, n_best
    )
    key = np.concatenate([first.sample_key, second.sample_key])
    drawn = np.argsort(key, kind="stable")[: SAMPLE_SIZE + 1]
    return SizeResult(
        best=best,
        best_energy=energy,
        log_evidence=float(np.logaddexp(first.log_evidence, second.log_evidence)),
        log_inclusion=np.logaddexp(first.log_inclusion, second.log_inclusion),
        sample=np.concatenate([first.sample, second.sample])[drawn],
        sample_energy=np.concatenate([first.sample_energy, second.sample_energy])[drawn],
        sample_key=key[drawn],
        n_evaluated=first.n_evaluated + second.n_evaluated,
        n_spared=first.n_spared + second.n_spared,
    )


def merge_sizes(
    total: dict[int, SizeResult], part: dict[int, SizeResult], n_best: int
) -> dict[int, SizeResult]:
    """Combine results size by size."""
    merged = {k: merge(total[k], new, n_best) if k in total else new for k, new in part.items()}
    return total | merged


def sample_weights(result: SizeResult) -> Float[np.ndarray, " sampled"]:
    """Return weights, summing to 1, under which the sample stands for all subsets of its size."""
    energy = result.sample_energy
    if len(energy) > SAMPLE_SIZE and np.isfinite(result.sample_key[-1]):
        energy = np.append(np.minimum(energy[:-1], result.sample_key[-1]), np.inf)
    weights = np.exp(energy.min(initial=np.inf) - energy)
    return weights / weights.sum()
