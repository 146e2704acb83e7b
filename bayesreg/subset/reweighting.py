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

__all__ = ["Draws", "Weighted", "histogram", "inclusion", "split_at_gap", "weigh"]

_MOST_STRADDLING = 3


class Draws(NamedTuple):
    """The draws of one ladder, all chains pooled."""

    landscape: Landscape
    inverse_temperatures: np.ndarray  # (rungs,)
    subsets: np.ndarray  # (draws, rungs, size)
    energies: np.ndarray  # (draws, rungs)
    window: tuple[float, float] = (-np.inf, np.inf)  # the energies that these rungs could reach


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
        drawn_numbers = np.split(number[len(known) :], np.cumsum([len(part) for part in drawn]))
        rates = [
            _log_rate(ladder, energies[ladder.landscape.criterion], numbers, ~unknown)[unknown]
            for ladder, numbers in zip(ladders, drawn_numbers, strict=False)
        ]
        shares = np.log(np.bincount(number)[unknown]) - np.logaddexp.reduce(rates)
        log_total = ladders[0].landscape.log_count
        log_rest = log_total + np.log1p(-np.sum(~unknown) * np.exp(-log_total))
        log_counts[unknown] = shares - logsumexp(shares) + log_rest
    return Weighted(subsets, log_counts, energies)


def split_at_gap(ladder: Draws) -> list[Draws]:
    """Part a ladder at a gap in energy that replicas do not cross, if it has one.

    A few strong columns make such a gap: subsets hold all of them or next to none. How long a rung
    stayed on each side then says nothing about their counts, so each side is weighed alone.
    """
    medians = np.median(ladder.energies, axis=0)
    widest = np.argmax(medians[:-1] - medians[1:])
    middle = float(medians[widest : widest + 2].mean())
    hot, cold = (ladder.energies > middle).all(axis=0), (ladder.energies <= middle).all(axis=0)
    if not (hot.any() and cold.any()) or np.sum(~(hot | cold)) > _MOST_STRADDLING:
        return [ladder]
    return [
        Draws(
            ladder.landscape,
            ladder.inverse_temperatures[side],
            ladder.subsets[:, side],
            ladder.energies[:, side],
            window,
        )
        for side, window in ((hot, (middle, np.inf)), (cold, (-np.inf, middle)))
    ]


def _log_rate(
    ladder: Draws, energies: np.ndarray, drawn: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Return the ladder's log rate at each distinct subset; ``drawn`` numbers its draws."""
    low, high = ladder.window
    inside = (energies > low) & (energies <= high)
    rate = log_rate(solve(ladder.inverse_temperatures, ladder.energies), energies)
    recaptured = drawn[known[drawn]]
    if np.isfinite(high) and len(recaptured):
        # Cut off from the bulk, cold rungs take their scale from the known subsets: the draws
        # among those must stand for just as much weight as they have.
        log_weight = -ladder.inverse_temperatures[-1] * (energies - energies.min())
        estimated = logsumexp((log_weight - rate)[recaptured]) + ladder.landscape.log_count
        rate += estimated - logsumexp(log_weight[known & inside])
    return np.where(inside, rate, -np.inf)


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
