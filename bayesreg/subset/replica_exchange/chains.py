"""The settings of the replica-exchange chains, what they did, and whether they can be trusted."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayesreg.core import check_choice, check_number, warn
from bayesreg.inference import SamplingWarning
from bayesreg.inference.datasets import to_arviz
from bayesreg.inference.diagnostics import ess, rhat

if TYPE_CHECKING:
    from bayesreg.subset.gibbs import GibbsRun

__all__ = [
    "Chains",
    "ReplicaExchange",
    "Trace",
    "chain_data",
    "chain_summary",
    "chains_of",
    "check_replica_exchange",
    "has_mixed_well",
    "warn_unmixed",
]

# An automatic run goes on until it reaches the first pair; any run warns if it misses the second.
_GOOD_RHAT, _GOOD_ESS = 1.01, 1000
_HIGHEST_RHAT, _LOWEST_ESS = 1.05, 100
_NAMES = {"free_energy": "free_energy", "cv": "cv_error", "bic": "bic"}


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


def check_replica_exchange(sampler: ReplicaExchange) -> ReplicaExchange:
    """Return valid settings, with a stated ladder as a tuple and its length as the rung count."""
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


class Trace(NamedTuple):
    """One ladder's run. All but ``n_steps`` describe the steps after the discarded ones."""

    criterion: str
    inverse_temperatures: np.ndarray  # (rungs,), hottest first
    energies: np.ndarray  # (chains, draws, rungs), thinned
    move_rate: np.ndarray  # (chains, rungs)
    exchange_rate: np.ndarray  # (chains, rungs - 1), with the next colder rung
    round_trips: np.ndarray  # (chains,): hottest to coldest and back
    n_steps: int


class Chains(NamedTuple):
    """The run of one size: a weighted sample of all its subsets, and each ladder's trace."""

    subsets: np.ndarray  # (sampled, free size): positions among the variables that are not forced
    log_counts: np.ndarray  # how many subsets each stands for
    traces: tuple[Trace, ...]  # the search criterion's first


def has_mixed_well(trace: Trace) -> bool:
    """Return whether more steps would add little."""
    highest, lowest = _worst(trace)
    return highest <= _GOOD_RHAT and lowest >= _GOOD_ESS and trace.round_trips.min() > 0


def chains_of(chains: Mapping[int, Chains], size: int) -> Chains:
    """Return the chains of one size, or say which sizes have any."""
    if size not in chains:
        sampled = f"the sampled sizes are {sorted(chains)}" if chains else "no size was sampled"
        raise ValueError(
            f"Size {size} has no chains: {sampled}. Fit with search='replica_exchange' to sample "
            "sizes that could be enumerated."
        )
    return chains[size]


def chain_summary(chains: Mapping[int, Chains], gibbs: Mapping[int, "GibbsRun"]) -> pd.DataFrame:
    """Return the worst diagnostics of each sampled size and ladder, and those of a Gibbs search."""
    rows, seen = [], {}
    for size, record in gibbs.items():
        if (key := record.energies.tobytes()) not in seen:
            traces = np.stack([record.sizes, record.energies.round(6)], axis=-1)
            seen[key] = rhat(traces).max(), ess(traces).min()
        error, n_sweeps = record.error.max(), record.sizes.shape[1]
        no_ladder, mixed = (np.nan, np.nan), error <= record.tolerance
        rows.append((size, "free_energy", n_sweeps, *seen[key], *no_ladder, mixed, error))
    for size, run in sorted(chains.items()):
        for trace in run.traces:
            highest, lowest = _worst(trace)
            trips, exchange = int(trace.round_trips.min()), trace.exchange_rate.mean(axis=0).min()
            mixed = highest <= _HIGHEST_RHAT and lowest >= _LOWEST_ESS and trips > 0
            rows.append(
                (
                    size,
                    trace.criterion,
                    trace.n_steps,
                    highest,
                    lowest,
                    exchange,
                    trips,
                    mixed,
                    np.nan,
                )
            )
    names = ["size", "criterion", "n_steps", "r_hat", "ess", "exchange_rate", "round_trips"]
    table = pd.DataFrame(rows, columns=[*names, "mixed", "error"]).set_index("size")
    return table if gibbs else table.drop(columns="error")


def chain_data(chains: Mapping[int, Chains], size: int) -> Any:
    """Return one size's chains as ArviZ data.

    The posterior group holds the tempered criterion along ``rung``. The rates and round trips are
    totals of a whole chain, so they stand in ``constant_data``, beside the inverse temperatures.
    """
    posterior: dict[str, Any] = {}
    constants: dict[str, Any] = {}
    dims: dict[str, tuple[str, ...]] = {}
    for position, trace in enumerate(chains_of(chains, size).traces):
        name = _NAMES[trace.criterion]
        posterior[name], dims[name] = trace.energies, ("rung",)
        for field, values, axes in [
            ("inverse_temperature", trace.inverse_temperatures, ("rung",)),
            ("move_rate", trace.move_rate, ("chain", "rung")),
            ("exchange_rate", trace.exchange_rate, ("chain", "pair")),
            ("round_trips", trace.round_trips, ("chain",)),
        ]:
            key = f"{name}_{field}" if position else field
            constants[key], dims[key] = values, axes
    return to_arviz({"posterior": posterior, "constant_data": constants}, dims, {})


def warn_unmixed(chains: Mapping[int, Chains]) -> None:
    """Give one warning for all the sizes whose chains have not mixed."""
    if not chains:
        return
    table = chain_summary(chains, {})
    failed = table[~table["mixed"].astype(bool)]
    if failed.empty:
        return
    remedy = f"n_steps={4 * failed['n_steps'].max()}"
    if failed["exchange_rate"].min() < 0.1:
        rungs = max(len(run.traces[0].inverse_temperatures) for run in chains.values())
        remedy += f", n_temperatures={2 * rungs}, inverse_temperatures='auto'"
    gap = ""
    if failed["round_trips"].min() == 0:
        gap = " If a few very strong columns stop the round trips, put them in always_include."
    warn(
        f"The replica-exchange chains have not mixed at size "
        f"{', '.join(map(str, failed.index.unique()))}: R-hat up to {failed['r_hat'].max():.2f} "
        f"(should be at most {_HIGHEST_RHAT}), effective sample size down to "
        f"{failed['ess'].min():.0f} (at least {_LOWEST_ESS}), round trips down to "
        f"{failed['round_trips'].min()} (at least 1). Better subsets may have been missed, and "
        f"probabilities are rough. See chain_summary(), and try sampler=ReplicaExchange({remedy})."
        f"{gap}",
        SamplingWarning,
    )


def _worst(trace: Trace) -> tuple[float, float]:
    """Return the highest R-hat and the lowest effective sample size among the rungs."""
    finite = np.isfinite(trace.energies)
    values = trace.energies[finite] if finite.any() else np.zeros(1)
    spread = np.median(np.abs(values - values.min())) or np.ptp(values) or 1.0
    # Both statistics use ranks, so one subset's energy must tie with itself despite rounding.
    levels = np.round((np.where(finite, trace.energies, values.max()) - values.min()) / spread, 6)
    highest = np.nan_to_num(rhat(levels), nan=np.inf, posinf=np.inf).max()
    return float(highest), float(np.nan_to_num(ess(levels)).min())
