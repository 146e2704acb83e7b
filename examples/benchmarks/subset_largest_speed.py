"""Subset search: the paper's largest exhaustive run

Size 5 of 276 columns on 78 rows, with known noise and a fitted prior scale, as in Igarashi et al.
(2018); a first call. The data are simulated: neighbours correlate at 0.9, and two columns have
coefficient 1 against a noise variance of 0.1. With no strong signal the bound spares fewer subsets,
and only `probabilities=False` is this fast.
"""

import warnings

from harness import QUICK, in_fresh_process, table

from bayesreg import SubsetRegression
from bayesreg.subset import simulate


def search(n_columns: int) -> tuple[int, int, tuple[str, ...], tuple[str, ...]]:
    warnings.simplefilter("ignore")
    data = simulate(78, n_columns, coef=[1, *[0] * 19, 1], correlation=0.9)
    model = SubsetRegression(5, 5, search="exhaustive").fit(data.X, data.y, noise=data.noise)
    true = tuple(f"x{column}" for column in data.support.nonzero()[0])
    return model.n_evaluated_, model.n_spared_, model.best_["variables"][5], true


def main() -> None:
    run = in_fresh_process(search, 50 if QUICK else 276)
    searched, spared, best, true = run.result
    rows = [
        ["Subsets", f"{searched:,}"],
        ["Of them scored exactly", f"{searched - spared:,}"],
        ["Seconds", run.seconds],
        ["Million subsets a second", searched / run.seconds / 1e6],
        ["Peak GB", run.peak_gb],
        ["Best subset", ", ".join(best)],
        ["True columns", ", ".join(true)],
    ]
    print(table(["", "Measured"], rows))


if __name__ == "__main__":
    main()
