"""Fit the ladder, and the variables that each rung offers, to an estimated density of states."""

import numpy as np

from bayesreg.subset.landscape import Landscape
from bayesreg.subset.replica_exchange import FORBIDDEN, Ladder
from bayesreg.subset.reweighting import Weighted, inclusion
from bayesreg.subset.sampler import ReplicaExchange

__all__ = ["fit_ladder", "space_rungs"]

# The coldest rung spends this share of its time among this many of the lowest subsets.
_FROZEN_SHARE, _FROZEN_SUBSETS = 0.8, 10
_LONGEST_STRIDE = 0.5
_MOST_STRIDES = 1000


def fit_ladder(landscape: Landscape, weighted: Weighted, options: ReplicaExchange) -> Ladder:
    """Return the ladder for the next stretch of a run."""
    energies = weighted.energies[landscape.criterion]
    if isinstance(options.inverse_temperatures, str):
        betas = space_rungs(energies, weighted.log_counts, options.n_temperatures)
    else:
        betas = np.array(options.inverse_temperatures)

    n_free = landscape.n_free
    offers = np.tile(np.arange(n_free, dtype=np.int32), (len(betas), 2))
    if options.proposal == "adaptive":
        # Half of the offers stay uniform, so that every subset remains within reach.
        for row, beta in zip(offers, betas, strict=True):
            weights = _boltzmann(energies - energies.min(), weighted.log_counts, beta)
            held = inclusion(weighted.subsets, weights, n_free)
            useful = np.cumsum(held * (1 - 0.9 * held))  # offering what is already in is a waste
            row[n_free:] = np.searchsorted(useful, (np.arange(n_free) + 0.5) / n_free * useful[-1])
    log_offered = np.log([np.bincount(row) for row in offers])
    return Ladder(betas, offers, log_offered, np.int32(landscape.size))  # type: ignore[arg-type]


def space_rungs(energies: np.ndarray, log_counts: np.ndarray, n_rungs: int) -> np.ndarray:
    """Return inverse temperatures from 0 to frozen, whose neighbours overlap equally.

    The rungs are evenly spaced in the Fisher-Rao length of the path of tempered distributions. That
    does not depend on the energy's units, and crowds them where the distribution changes fast.
    """
    finite = energies < FORBIDDEN
    above, log_counts = energies[finite] - energies.min(), log_counts[finite]
    if not above.any():
        return np.linspace(0, 1, n_rungs)
    typical = np.median(above[above > 0])
    # Subsets that tie but for rounding freeze together.
    lowest = above <= np.sort(above)[:_FROZEN_SUBSETS][-1] + 1e-9 * typical

    betas, lengths, stride = [0.0], [0.0], 0.1 / typical
    weights = _boltzmann(above, log_counts, 0.0)
    for _ in range(_MOST_STRIDES):
        ahead = _boltzmann(above, log_counts, betas[-1] + stride)
        distance = 2 * np.arccos(min(np.sqrt(weights * ahead).sum(), 1.0))
        if distance > _LONGEST_STRIDE:
            stride /= 2
            continue
        betas.append(betas[-1] + stride)
        lengths.append(lengths[-1] + max(distance, 1e-6))
        weights = ahead
        if weights[lowest].sum() >= _FROZEN_SHARE:
            break
        if distance < _LONGEST_STRIDE / 2:
            stride *= 2
    return np.interp(np.linspace(0, lengths[-1], n_rungs), lengths, betas)


def _boltzmann(above: np.ndarray, log_counts: np.ndarray, beta: float) -> np.ndarray:
    log_weights = log_counts - beta * above
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
