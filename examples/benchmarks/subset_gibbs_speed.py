"""Wide subset search: speed beside its peers

The default `fit`, on all cores. AR columns have correlation 0.7 and coefficients of ±0.5 against
unit noise. Real designs have planted effects: genotypes (`susieR`'s `N3finemapping`), and gene
expression in tissues (`dslabs`) and tumours (`ISLR`'s NCI60). A first call includes compilation;
warm times average three seeds. Our time varies with the response, so "five more" compares the total
over five other data sets.

`susieR` has its defaults, but 40 effects where there are 40. `abess` gives no probabilities.
`millipede` takes 500 steps under its isotropic prior, after 150 that its rate leaves out. Effective
samples are Σq(1 − q) over the summed variances of the probabilities q between three runs: an order
of magnitude only.
"""

import warnings
from collections.abc import Callable, Sequence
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


def on_other_data(make: Callable[..., Any]) -> str:
    ours = theirs = 0.0
    for seed in range(100, 101 if QUICK else 105):
        data = make(seed=seed)
        if (susie := wide_tables.susie(data)) is None:
            return ABSENT
        ours += timed(SubsetRegression().fit, data.X, data.y)[1]
        theirs += susie.seconds
    return f"{theirs / ours:.1f}×"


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
        fits = [partial(SubsetRegression(random_state=k).fit, data.X, data.y) for k in range(3)]
        jax.clear_caches()
        first = timed(fits[0])[1]
        models, seconds = zip(*map(timed, fits), strict=True)
        warm, susie, abess = np.mean(seconds), wide_tables.susie(data), wide_tables.abess(data)
        runs: list[Any] = [wide_tables.millipede(data, seed, N_STEPS) for seed in range(3)]
        times = [peer.seconds if peer else ABSENT for peer in (susie, abess, runs[0])]
        ratio = ABSENT if susie is None else f"{susie.seconds / warm:.1f}×"
        others = on_other_data(make) if len(data.y) < 1000 else "not run"  # minutes of `susieR`
        rate = ABSENT
        if runs[0]:
            kept = np.mean([r.seconds for r in runs]) * N_STEPS / (N_STEPS + wide_tables.BURN_IN)
            ours = effective_rate([model.inclusion_probability_ for model in models], warm)
            rate = f"{ours / effective_rate([r.inclusion for r in runs], kept):,.0f}×"
        rows.append([wide_tables.label(name, data), first, warm, *times, ratio, others, rate])
    header = ["Seconds", "First", "Warm", "`susieR`", "`abess`", "`millipede`"]
    header += ["Faster than `susieR`", "Five more", "Effective samples/s over `millipede`'s"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
