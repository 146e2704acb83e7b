"""The settings of the replica-exchange search."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesreg.core import check_choice, check_number

__all__ = ["ReplicaExchange", "check_sampler"]


class ReplicaExchange(NamedTuple):
    """Settings of the replica-exchange search, for ``SubsetRegression(sampler=...)``.

    Attributes
    ----------
    n_steps : int or "auto"
        Steps of each replica: at least 1,000, and rounded up to a multiple of 500. The first half
        tunes the sampler and is discarded. "auto" takes 20,000, and goes on to at most 90,000
        while the chains have not mixed well.
    n_chains : int
        Independent runs of the whole ladder, which R-hat compares.
    n_temperatures : int
        Rungs of a fitted ladder.
    inverse_temperatures : "auto" or sequence of float
        "auto" fits the ladder to the criterion's scale. Otherwise the ladder itself, increasing,
        in units of one over the criterion.
    proposal : {"adaptive", "uniform"}
        Which variable is offered to a subset. "adaptive" offers more often those that were useful
        in the discarded half; "uniform" is the paper's. Both sample the same distribution.
    """

    n_steps: int | str = "auto"
    n_chains: int = 4
    n_temperatures: int = 16
    inverse_temperatures: str | Sequence[float] = "auto"
    proposal: str = "adaptive"


def check_sampler(sampler: Any) -> ReplicaExchange:
    """Return valid settings, with a stated ladder as a tuple and its length as the rung count."""
    if sampler is None:
        return ReplicaExchange()
    if not isinstance(sampler, ReplicaExchange):
        raise ValueError(
            f"sampler must be None or a bayesreg.subset.ReplicaExchange; got {sampler!r}."
        )
    check_number("n_steps", sampler.n_steps, minimum=1000, integer=True, words=("auto",))
    check_number("n_chains", sampler.n_chains, minimum=1, integer=True)
    check_number("n_temperatures", sampler.n_temperatures, minimum=2, integer=True)
    check_choice("proposal", sampler.proposal, ("adaptive", "uniform"))
    stated = sampler.inverse_temperatures
    if isinstance(stated, str) and stated == "auto":
        return sampler
    try:
        ladder = np.asarray(stated, dtype=float)
    except (TypeError, ValueError):
        ladder = np.empty(0)
    usable = ladder.ndim == 1 and ladder.size >= 2 and np.isfinite(ladder).all()
    if not (usable and ladder[0] >= 0 and (np.diff(ladder) > 0).all()):
        raise ValueError(
            "inverse_temperatures must be 'auto', or two or more increasing finite numbers, none "
            f"negative; got {stated!r}."
        )
    return sampler._replace(inverse_temperatures=tuple(ladder.tolist()), n_temperatures=ladder.size)
