"""The virtual measurement of Igarashi et al. (2018): 200 columns, 2 true, and 700, 50 or 30 rows.

    python examples/virtual_measurement.py [folder for the figures] [--repeats 20]

The first part redraws the paper's Figure 3 from one data set of each sample size. The second asks
how typical that one is, under the paper's rule (least free energy) and under the default.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.base import clone

from bayesreg.core import DataWarning
from bayesreg.subset import (
    ReplicaExchange,
    SubsetRegression,
    compare_lasso,
    plot_recovery,
    plot_sizes,
    simulate,
    virtual_measurement,
)

ROWS = (700, 50, 30)
# The paper draws two standard normal coefficients and does not report them. These are of that size.
COEF = (1.0, -0.5)
# Known noise and a Gaussian prior with s fitted per subset. Every subset is as likely as any other,
# so the one with the least free energy is chosen.
PAPER = {"prior": "gaussian", "model_prior": "uniform", "probabilities": False}


def least_scores_by_size(output: Path) -> None:
    figure, panels = plt.subplots(1, len(ROWS), figsize=(13, 3.8), layout="constrained")
    rows = []
    for n_rows, ax in zip(ROWS, panels, strict=True):
        data = simulate(n_rows, coef=COEF)
        sampler = ReplicaExchange(n_steps=10_000, n_chains=2)
        search = SubsetRegression(7, 2, search="replica_exchange", sampler=sampler, **PAPER)
        by_energy, by_cv = (
            clone(search).set_params(criterion=criterion).fit(data.X, data.y, noise=data.noise)
            for criterion in ("free_energy", "cv")
        )
        lasso = compare_lasso(by_energy)
        plot_sizes(by_energy, ax, lasso=lasso, other=by_cv).set_title(f"{n_rows} rows")
        rows.append(
            {
                "best pair": by_energy.best_.loc[2, "variables"],
                "size by free energy": by_energy.support_.sum(),
                "by CV error": by_cv.support_.sum(),
                "by the lasso scan's free energy": lasso.choices.loc["scan_free_energy", "size"],
            }
        )
    figure.savefig(output / "virtual_measurement_sizes.png", dpi=80)
    print(pd.DataFrame(rows, index=pd.Index(ROWS, name="n_rows")).to_string())


def recovery(output: Path, n_repeats: int) -> None:
    truth = simulate(coef=COEF)
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
    rules = {
        "The paper's rule": "uniform",
        "The default: each size equally likely": "beta-binomial",
    }
    for (title, model_prior), ax in zip(rules.items(), panels, strict=True):
        # One size beyond the truth is enough to see whether the search overshoots.
        search = SubsetRegression(3, **PAPER | {"model_prior": model_prior})
        table = virtual_measurement(
            search, ROWS, coef=truth.coef, noise=truth.noise, n_repeats=n_repeats
        )
        plot_recovery(table, ax).set_title(title)
        print(f"\n{title}\n{table.drop(columns='unmixed').round(2).to_string()}")
    figure.savefig(output / "virtual_measurement_recovery.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description="The virtual measurement of Igarashi et al.")
    parser.add_argument("output", nargs="?", type=Path, default=Path())
    parser.add_argument("--repeats", type=int, default=20)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", DataWarning)
    print(f"The true columns are the first two, with coefficients {COEF}.\n")
    least_scores_by_size(arguments.output)
    recovery(arguments.output, arguments.repeats)


if __name__ == "__main__":
    main()
