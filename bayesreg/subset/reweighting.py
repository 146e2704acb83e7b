"""From the draws of all rungs to a weighted sample that stands for every subset of a size.

The lowest subsets are known one by one, so each counts exactly once. The multiple-histogram method
shares the remaining count, C(p, k) less the known ones, among the other draws.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesreg.core import float64
from bayesreg.subset.landscape import Landscape, distinct, on_device
from bayesreg.subset.multiple_histogram import log_rate, solve
from bayesreg.subset.problem import Problem
from bayesreg.subset.replica_exchange import FORBIDDEN

__all__ = ["Draws", "Weighted", "histogram", "inclusion", "weigh"]


class Draws(NamedTuple):
    """The draws of one ladder, all chains pooled."""

    landscape: Landscape
    inverse_temperatures: np.ndarray  # (rungs,)
    subsets: np.ndarray  # (draws, rungs, size)
    energies: np.ndarray  # (draws, rungs)


class Weighted(NamedTuple):
    """Distinct subsets, the log of how many each stands for, and their energies by criterion."""

    subsets: np.ndarray
    log_counts: np.ndarray
    energies: dict[str, np.ndarray]


def weigh(ladders: Sequence[Draws], known: np.ndarray) -> Weighted:
    """Pool the draws of ladders, which may temper different criteria, with the known subsets."""
    drawn = [ladder.subsets.reshape(-1, known.shape[1]) for ladder in ladders]
    everything = np.sort(np.concatenate([known, *drawn]), axis=1)
    first, number = distinct(everything)
    subsets = everything[first]
    landscapes = {ladder.landscape.criterion: ladder.landscape for ladder in ladders}
    energies = {name: landscape.score(subsets) for name, landscape in landscapes.items()}

    unknown = np.ones(len(subsets), bool)
    unknown[number[: len(known)]] = False
    log_counts = np.zeros(len(subsets))
    if unknown.any():
        rates = [
            log_rate(
                solve(ladder.inverse_temperatures, ladder.energies),
                energies[ladder.landscape.criterion][unknown],
            )
            for ladder in ladders
        ]
        shares = np.log(np.bincount(number)[unknown]) - np.logaddexp.reduce(rates)
        log_total = ladders[0].landscape.log_count
        log_rest = log_total + np.log1p(-np.sum(~unknown) * np.exp(-log_total))
        log_counts[unknown] = shares - logsumexp(shares) + log_rest
    return Weighted(subsets, log_counts, energies)


def inclusion(subsets: np.ndarray, weights: np.ndarray, n_variables: int) -> np.ndarray:
    """Return, for each variable, the total weight of the subsets that hold it."""
    return np.bincount(subsets.ravel(), np.repeat(weights, subsets.shape[1]), n_variables)


@float64
def histogram(
    problem: Problem,
    chains: Any,
    criteria: Sequence[str],
    edges: Sequence[np.ndarray] | None,
    bins: int,
) -> tuple[tuple[np.ndarray, ...], np.ndarray, float]:
    """Return the edges and estimated counts of a density of states, and the unscorable count.

    Values beyond stated ``edges`` are counted in the outermost bins.
    """
    size = chains.subsets.shape[1] + len(problem.forced)
    problem = on_device(problem, size)
    values = np.column_stack(
        [Landscape(problem, size, name).score(chains.subsets) for name in criteria]
    )
    finite, counts = (values < FORBIDDEN).all(axis=1), np.exp(chains.log_counts)
    values = values[finite]
    if edges is not None:
        values = np.clip(values, [edge[0] for edge in edges], [edge[-1] for edge in edges])
    cells, found = np.histogramdd(values, bins if edges is None else edges, weights=counts[finite])
    return tuple(found), cells, float(counts[~finite].sum())
