"""Wide subset search: speed beside its peers

The default `fit`, on all cores. AR columns have correlation 0.7 and coefficients of ±0.5 against
unit noise. Real designs have planted effects: genotypes (`susieR`'s `N3finemapping`), and gene
expression in tissues (`dslabs`) and tumours (`ISLR`'s NCI60). A first call includes compilation;
warm times average nine seeds (three on the largest table), in turns with `susieR`. Our time varies
with the response, so "five more" compares the total over five other data sets.

`susieR` has its defaults, but 40 effects where there are 40. `abess` gives no probabilities.
`millipede` takes 500 steps under its isotropic prior, after 150 that its rate leaves out. Effective
samples are Σq(1 − q) over the summed variances of the probabilities q between runs, of which
`millipede` has three: an order of magnitude only.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import wide_tables
from harness import QUICK, table, timed

from bayesreg import SubsetRegression

ABSENT, N_STEPS = "not installed", 500


def effective_rate(inclusions: Sequence[np.ndarray], seconds: float) -> float:
    mean = np.mean(inclusions, axis=0)
    return mean @ (1 - mean) / np.var(inclusions, axis=0, ddof=1).sum() / seconds


def in_turns(cases: Sequence[tuple[Any, int]]) -> tuple[list[np.ndarray], float, float]:
    """Return our probabilities for each data set and seed, and our and `susieR`'s mean times."""
    inclusions, ours, theirs = [], [], []
    for data, seed in cases:
        model, seconds = timed(SubsetRegression(random_state=seed).fit, data.X, data.y)
        susie = wide_tables.susie(data)
        inclusions.append(model.inclusion_probability_)
        ours.append(seconds)
        theirs.append(susie.seconds if susie else np.nan)
    return inclusions, float(np.mean(ours)), float(np.mean(theirs))


def times_faster(ours: float, theirs: float) -> str:
    return ABSENT if np.isnan(theirs) else f"{theirs / ours:.1f}×"


def main() -> None:
    warnings.simplefilter("ignore")
    shapes = [(50, 100, 3)] if QUICK else [(200, 1000, 8), (1000, 2000, 40)]
    cases: list[Any] = [("AR", partial(wide_tables.simulated, *shape)) for shape in shapes]
    cases += [
        (name, partial(wide_tables.real, name)) for name in ("genotypes", "tissues", "tumours")
    ]
    rows = []
    for name, make in cases[: 2 if QUICK else None]:
        if (data := make()) is None:
            continue
        jax.clear_caches()
        first, large = timed(SubsetRegression().fit, data.X, data.y)[1], len(data.y) >= 1000
        inclusions, warm, susie = in_turns([(data, k) for k in range(3 if large or QUICK else 9)])
        others = "not run"  # minutes of `susieR`
        if not large:
            more = [(make(seed=100 + k), 0) for k in range(1 if QUICK else 5)]
            others = times_faster(*in_turns(more)[1:])
        runs: list[Any] = [wide_tables.millipede(data, seed, N_STEPS) for seed in range(3)]
        times = [ABSENT if np.isnan(susie) else susie]
        times += [peer.seconds if peer else ABSENT for peer in (wide_tables.abess(data), runs[0])]
        rate = ABSENT
        if runs[0]:
            kept = np.mean([r.seconds for r in runs]) * N_STEPS / (N_STEPS + wide_tables.BURN_IN)
            theirs = effective_rate([r.inclusion for r in runs], kept)
            rate = f"{effective_rate(inclusions, warm) / theirs:,.0f}×"
        ratio = times_faster(warm, susie)
        rows.append([wide_tables.label(name, data), first, warm, *times, ratio, others, rate])
    header = ["Seconds", "First", "Warm", "`susieR`", "`abess`", "`millipede`"]
    header += ["Faster than `susieR`", "Five more", "Effective samples/s over `millipede`'s"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
