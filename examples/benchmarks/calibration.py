"""Simulation-based calibration (Talts et al. 2018) of a model in `calibration_cases/`.

A case draws parameters from the prior and data from them. If the sampler is right, the rank of the
true value among the posterior draws is uniform.
"""

import importlib
from typing import NamedTuple

import numpy as np
import scipy.stats

from bayesreg.core import float64
from bayesreg.inference.sampling import draw, reported_sites
from bayesreg.inference.target import Options

METHODS = ("multivariate", "subset", "mixture", "rating", "graphical")
KEPT = 99


class Calibration(NamedTuple):
    quantiles: np.ndarray  # of the truth in the posterior: (replicates, parameters)
    p_value: float  # of uniformity: the least over parameters and tests, times their number
    coverage: float  # of the central 90% intervals
    divergent: float  # the share of all draws


@float64
def check(method: str, replicates: int, seed: int = 0, draws: int = 4 * KEPT) -> Calibration:
    case = importlib.import_module(f"calibration_cases.{method}")
    rng = np.random.default_rng(seed)
    quantiles, divergent, varies = [], [], {}
    for i in range(replicates):
        truth, target = case.replicate(rng)
        result = draw(target, Options(draws=draws, chains=1, seed=seed + i, progress=False))
        sites = reported_sites(target, result)
        thinned = np.linspace(0, draws - 1, KEPT, dtype=int)
        ranks = []
        for name, value in truth.items():
            kept = sites[name][0, thinned].reshape(KEPT, -1)
            # Constants are found once, so that a chain that sticks later counts as a miss.
            varies.setdefault(name, np.ptp(kept, axis=0) > 1e-12 * np.abs(kept[0]))
            ranks.append((kept < np.ravel(value)).sum(axis=0)[varies[name]])
        ranks = np.concatenate(ranks)
        quantiles.append((ranks + rng.random(len(ranks))) / (KEPT + 1))
        divergent.append(result.statistics.get("diverging", np.zeros(1)).mean())
    return summarise(np.array(quantiles), float(np.mean(divergent)))


def summarise(quantiles: np.ndarray, divergent: float = 0.0) -> Calibration:
    """Kolmogorov-Smirnov tests for a shift (the quantiles) and for a wrong width (their fold)."""
    both = np.hstack([quantiles, np.abs(2 * quantiles - 1)])
    p_values = scipy.stats.kstest(both, "uniform", axis=0).pvalue
    covered = np.abs(quantiles - 0.5) < 0.45
    return Calibration(
        quantiles, min(1.0, p_values.min() * len(p_values)), covered.mean(), divergent
    )
