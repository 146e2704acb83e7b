"""The multiple-histogram method (Ferrenberg and Swendsen 1989), solved in logs.

Draws from rungs ``t`` with ``n_t`` draws each fall on a subset of energy ``E`` at the rate

    rate(E) = sum_t n_t exp(f_t - beta_t E),    exp(-f_t) = mean over subsets of exp(-beta_t E),

relative to a uniform draw. So a draw stands for a share of all subsets in proportion to
``1 / rate``, and the ``f_t`` must agree with the density of states that those shares make. These
are equations (16) and (17) of Igarashi et al. (2018). Each draw keeps its own energy, so the shares
also weight anything else about the subsets: another criterion, or whether they hold a variable.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

__all__ = ["Mixture", "log_rate", "solve"]

_BINS = 4096
_MAX_ITER = 500
_TOLERANCE = 1e-9


class Mixture(NamedTuple):
    """The distribution of a ladder's pooled draws. Energies are measured from ``origin``."""

    inverse_temperatures: np.ndarray
    log_coefficients: np.ndarray
    origin: float


def solve(inverse_temperatures: np.ndarray, energies: np.ndarray) -> Mixture:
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
    return Mixture(inverse_temperatures, f + np.log(n_draws), origin)


def log_rate(mixture: Mixture, energies: np.ndarray) -> np.ndarray:
    """Return minus the log of the share of all subsets that one draw of each energy stands for."""
    above = energies - mixture.origin
    total = np.full(above.shape, -np.inf)
    for beta, log_coefficient in zip(*mixture[:2], strict=True):
        total = np.logaddexp(total, log_coefficient - beta * above)
    return total
