"""Cp against cross-validation for the two-sided ridge: the simulation of Umezu et al. (2016).

Ratings follow the paper's generator, rounded to 1, ..., 5, and ρ is known. Each criterion chooses
(λ, μ), and is judged by the prediction squared error (16) on 1,000 new evaluators. The paper does
not say how many folds it used; here one evaluator is left out at a time. The sizes (J, M, K) are
those of its real questionnaires.

    python examples/cp_against_cv.py [--replicates 50]
"""

import argparse
import time

import numpy as np
import pandas as pd

from bayesreg.rating import RatingRegression, simulate

SIZES = (21, 5, 4), (44, 5, 4), (60, 5, 4)
N_TEST = 1000


def replicate(n_evaluators: int, sizes: tuple[int, ...], rho: float, seed: int) -> dict[str, float]:
    """The error and the seconds of a whole fit, for both criteria on one simulated table."""
    data = simulate(
        n_evaluators + N_TEST,
        *sizes,
        effect_sd=0.002**0.5,
        evaluator_correlation=rho,
        effects="paper",
        rounded=True,
        random_state=seed,
    )
    train = data.X["evaluator"] < n_evaluators
    result = {}
    for penalty in ("cp", "cv"):
        model = RatingRegression("gmanova", penalty, evaluator_correlation=rho, cv=n_evaluators)
        start = time.perf_counter()
        model.fit(data.X[train], data.y[train])
        result[f"{penalty} seconds"] = time.perf_counter() - start
        result[penalty] = model.prediction_squared_error(data.X[~train], data.y[~train])
    return result


def compare(
    n_evaluators: int, sizes: tuple[int, ...], rho: float, replicates: int
) -> dict[str, object]:
    """One row of the table. Times are medians, which leave compilation out."""
    runs = pd.DataFrame([replicate(n_evaluators, sizes, rho, seed) for seed in range(replicates)])
    difference = runs["cp"] - runs["cv"]
    return {
        "N": n_evaluators,
        "J, M, K": ", ".join(map(str, sizes)),
        "ρ": rho,
        "error, Cp": f"{runs['cp'].mean():.3f}",
        "error, CV": f"{runs['cv'].mean():.3f}",
        "Cp - CV": f"{difference.mean():+.4f} ± {difference.std() / np.sqrt(replicates):.4f}",
        "seconds, Cp": f"{runs['cp seconds'].median():.3f}",
        "seconds, CV": f"{runs['cv seconds'].median():.3f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=5, help="tables a row (the paper: 50)")
    replicates = parser.parse_args().replicates
    if replicates < 2:
        parser.error("--replicates must be at least 2")
    rows = [
        compare(n, sizes, rho, replicates)
        for rho in (0, 0.5)
        for n in (500, 1000)
        for sizes in SIZES
    ]
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()
