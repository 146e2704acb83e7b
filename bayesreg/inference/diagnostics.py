"""Rank-normalised R-hat and effective sample size (Vehtari et al. 2021), and their warning."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.special
import scipy.stats
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import warn

__all__ = ["SamplingWarning", "ess", "rhat", "warn_unless_mixed"]

_HIGHEST_RHAT = 1.01
_LOWEST_ESS = 400


class SamplingWarning(ConvergenceWarning):
    """Draws, or an estimate from them, should not be trusted yet."""


def rhat(draws: np.ndarray) -> np.ndarray:
    """The larger of the split R-hats of bulk and tails, for draws shaped (chains, draws, ...)."""
    from numpyro.diagnostics import gelman_rubin

    def both(halves: np.ndarray) -> np.ndarray:
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        return np.fmax(gelman_rubin(_normal_scores(halves)), gelman_rubin(_normal_scores(folded)))

    return _where_varying(both, draws, constant=1.0)


def ess(draws: np.ndarray) -> np.ndarray:
    """The bulk effective sample size, for draws of shape (chains, draws, ...)."""
    from numpyro.diagnostics import effective_sample_size

    total = draws.shape[0] * draws.shape[1]

    def bulk(halves: np.ndarray) -> np.ndarray:
        # Antithetic chains can give an autocorrelation time of zero or less.
        time = total / effective_sample_size(_normal_scores(halves))
        return total / np.maximum(time, 1 / np.log10(total))

    return _where_varying(bulk, draws, constant=total)


def _where_varying(
    statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, constant: float
) -> np.ndarray:
    flat = np.asarray(draws, dtype=float).reshape(*draws.shape[:2], -1)
    half = flat.shape[1] // 2
    values = np.full(flat.shape[2], float(constant))
    varying = np.flatnonzero(~(np.ptp(flat, axis=(0, 1)) <= 1e-13 * np.abs(flat[0, 0])))
    for first in range(0, len(varying), 500):
        some = varying[first : first + 500]
        with np.errstate(all="ignore"):
            values[some] = statistic(np.concatenate([flat[:, :half, some], flat[:, -half:, some]]))
    return values.reshape(draws.shape[2:])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def warn_unless_mixed(
    sites: Mapping[str, np.ndarray], diverging: np.ndarray, target_accept: float
) -> None:
    """Give one warning that says what is wrong with the chains, and what to change."""
    problems = []
    if diverging.any():
        problems.append(
            f"{diverging.sum()} of {diverging.size} draws diverged, which can bias the posterior: "
            f"raise target_accept to {1 - (1 - target_accept) / 4:.3g}, or use a tighter prior"
        )
    sites = {name: draws for name, draws in sites.items() if draws.size}
    high, name = max((np.nan_to_num(rhat(d), nan=np.inf).max(), k) for k, d in sites.items())
    if high > _HIGHEST_RHAT:
        problems.append(
            f"R-hat of {name!r} is {high:.3f}, above {_HIGHEST_RHAT}, so the chains disagree: "
            "raise draws and warmup"
        )
    low, name = min((np.nan_to_num(ess(d)).min(), k) for k, d in sites.items())
    if low < _LOWEST_ESS:
        needed = int(np.ceil(1.5 * diverging.shape[1] * _LOWEST_ESS / max(low, 1) / 100)) * 100
        problems.append(
            f"The effective sample size of {name!r} is {low:.0f}, below {_LOWEST_ESS}: "
            f"raise draws to about {needed}"
        )
    if problems:
        warn(". ".join(problems) + ".", SamplingWarning)
