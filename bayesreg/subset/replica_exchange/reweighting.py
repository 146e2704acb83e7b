"""From the draws of all rungs to a weighted sample that stands for every subset of a size.

The lowest subsets are known one by one, so each counts exactly once. The multiple-histogram method
shares the remaining count, C(p, k) less the known ones, among the other draws.

In that method (Ferrenberg and Swendsen 1989), draws from rungs ``t`` with ``n_t`` draws each fall
on a subset of energy ``E`` at the rate

    rate(E) = sum_t n_t exp(f_t - beta_t E),    exp(-f_t) = mean over subsets of exp(-beta_t E),

relative to a uniform draw. So a draw stands for a share of all subsets in proportion to
``1 / rate``, and the ``f_t`` must agree with the density of states that those shares make. These
are equations (16) and (17) of Igarashi et al. (2018). Each draw keeps its own energy, so the shares
also weight anything else about the subsets: another criterion, or whether they hold a variable.

If the rungs part cleanly at a gap in the energy, the cold side is weighed alone, by how often it
revisits known subsets.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from bayesreg.core import float64
from bayesreg.subset.replica_exchange.kernel import FORBIDDEN
from bayesreg.subset.replica_exchange.landscape import Landscape, on_device
from bayesreg.subset.scoring.problem import GramProblem
from bayesreg.subset.search import distinct

__all__ = [
    "Draws",
    "Weighted",
    "histogram",
    "inclusion",
    "log_rate",
    "solve",
    "split_at_gap",
    "weigh",
]

_MOST_STRADDLING = 3
_BINS, _MAX_ITER, _TOLERANCE = 4096, 500, 1e-9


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


class _RungMixture(NamedTuple):
    """The distribution of a ladder's pooled draws. Energies are measured from ``origin``."""

    inverse_temperatures: np.ndarray
    log_coefficients: np.ndarray
    origin: float


def solve(inverse_temperatures: np.ndarray, energies: np.ndarray) -> _RungMixture:
    """Return the mixture that drew ``energies``, of shape (draws, rungs), all finite."""
    n_draws, n_rungs = energies.shape
    origin = float(energies.min())
    # Bins of equal count are narrow wherever a rung has much of its weight.
    ordered = np.sort(energies, axis=None) - origin
    starts = np.unique(np.linspace(0, ordered.size, _BINS, endpoint=False).astype(int))
    counts = np.diff(starts, append=ordered.size)
    potentials = np.outer(inverse_temperatures, np.add.reduceat(ordered, starts) / counts)
    share = counts / n_draws

    def objective(f: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the convex function whose minimum solves the equations, and log(rate / n)."""
        log_sum = logsumexp(f[:, None] - potentials, axis=0)
        return share @ log_sum - f.sum(), log_sum

    f = np.zeros(n_rungs)
    _, log_sum = objective(f)
    for _ in range(_MAX_ITER):
        responsibility = np.exp(f[:, None] - potentials - log_sum)
        expected = responsibility @ share
        if np.abs(expected - 1).max() < _TOLERANCE:
            break
        # Substituting one equation into the other always descends, slowly; Newton's step is fast
        # near the solution. Take whichever is lower.
        substituted = -logsumexp(np.log(share) - potentials - log_sum, axis=1)
        hessian = np.diag(expected) - (responsibility * share) @ responsibility.T
        newton = np.linalg.lstsq(hessian, 1 - expected, rcond=1e-10)[0]
        newton /= max(1.0, np.abs(newton).max() / 5)
        trials = [(*objective(trial), trial) for trial in (f + newton, substituted)]
        _, log_sum, f = min(trials, key=lambda trial: trial[0])

    # The equations fix f up to a constant: choose it so that the shares add up to one.
    f = f + logsumexp(np.log(share) - log_sum)
    return _RungMixture(inverse_temperatures, f + np.log(n_draws), origin)


def log_rate(mixture: _RungMixture, energies: np.ndarray) -> np.ndarray:
    """Return minus the log of the share of all subsets that one draw of each energy stands for."""
    above = energies - mixture.origin
    total = np.full(above.shape, -np.inf)
    for beta, log_coefficient in zip(*mixture[:2], strict=True):
        total = np.logaddexp(total, log_coefficient - beta * above)
    return total


@float64
def histogram(
    problem: GramProblem,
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
