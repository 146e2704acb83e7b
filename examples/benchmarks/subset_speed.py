"""Subset search: speed

Whole calls of `fit` on the eye data (120 rows, 200 probes). `leaps::regsubsets` finds the best
subset of each size, on one core; `SubsetRegression` keeps the best 100 and, unless "ranking only",
sums the probabilities of all. The rates are for sizes up to 4, warm, with `noise=0.07` and 10
folds. Subsets that a bound spares count as searched.
"""

import warnings
from functools import partial
from typing import Any

import pandas as pd
from harness import QUICK, first_and_warm, in_fresh_process, reference_data, run_r, table, timed

from bayesreg import SubsetRegression
from bayesreg.subset import simulate

LEAPS = """
X <- as.matrix(X)
report("seconds", seconds(regsubsets(X, y[[1]], nvmax = %d, really.big = TRUE)))
"""
BAS = """
X$y <- y[[1]]
report("seconds", seconds(bas.lm(y ~ ., X, n.models = 2^(ncol(X) - 1), prior = "g-prior",
  alpha = nrow(X), modelprior = uniform(), method = "deterministic")))
"""
PRIORS: dict[str, dict[str, Any]] = {
    "g": {"prior": "g"},
    "flat": {"prior": "flat"},
    "gaussian, s given": {"prior": "gaussian", "prior_scale": 0.05},
    "gaussian, s fitted": {"prior": "gaussian"},
}


def against_peers(X: pd.DataFrame, y: pd.Series) -> None:
    rows = []
    for width, size in ((200, 4), (100, 5)):
        part = X.iloc[:, : 30 if QUICK else width]
        ours = first_and_warm(partial(SubsetRegression(max_size=size).fit, part, y))
        peer = run_r("leaps", LEAPS % size, X=part, y=y)
        job = f"Sizes ≤ {size} of {part.shape[1]}"
        rows.append([job, *compared(ours, "`leaps`", peer)])
        ranking = first_and_warm(partial(SubsetRegression(size, probabilities=False).fit, part, y))
        rows.append([f"{job}, ranking only", *compared(ranking, "`leaps`", peer)])
    part = X.iloc[:, : 12 if QUICK else 20]
    ours = first_and_warm(partial(SubsetRegression(model_prior="uniform").fit, part, y))
    peer = run_r("BAS", BAS, X=part, y=y)
    rows.append([f"All sizes of {part.shape[1]}", *compared(ours, "`BAS`", peer)])
    print(table(["Job", "Subsets", "First, s", "Warm, s", "Peer", "Faster by"], rows))


def compared(ours: Any, name: str, peer: Any) -> list[Any]:
    own = [f"{ours.result.n_evaluated_:,}", ours.first, ours.warm]
    if peer is None:
        return [*own, f"{name} is not installed", ""]
    seconds = peer["seconds"][0]
    ratios = f"{seconds / ours.first:.1f}× first, {seconds / ours.warm:.1f}× warm"
    return [*own, f"{name}: {seconds:.1f} s", ratios]


def rate(X: pd.DataFrame, y: pd.Series, **arguments: Any) -> str:
    model = SubsetRegression(max_size=4, search="exhaustive", **arguments)
    first = timed(model.fit, X, y, noise=0.07)[1]
    seconds = min(first, timed(model.fit, X, y, noise=0.07)[1])
    spared = f" ({model.n_spared_ / model.n_evaluated_:.2%} spared)" if model.n_spared_ else ""
    return f"{model.n_evaluated_ / seconds / 1e6:.3g}{spared}"


def rates(X: pd.DataFrame, y: pd.Series) -> None:
    rows = []
    for criterion in ("free_energy", "bic", "cv"):
        for label, prior in PRIORS.items():
            if criterion != "free_energy" and label != "g":
                continue
            row: list[Any] = [f"`{criterion}`", label]
            for probabilities in (True, False):
                dense = probabilities and label == "gaussian, s fitted"
                width = 12 if QUICK else 80 if dense else 150 if criterion == "cv" else 200
                settings = {"criterion": criterion, "probabilities": probabilities, **prior}
                row += [width, rate(X.iloc[:, :width], y, **settings)]
            rows.append(row)
    header = ["Criterion", "Prior", "Columns", "Million subsets a second"]
    print(table([*header, "Columns", "The same, ranking only"], rows))


def search(n_rows: int, n_columns: int, max_size: int) -> int:
    warnings.simplefilter("ignore")
    data = simulate(n_rows, n_columns, coef=[1, 1], noise=1)
    return SubsetRegression(max_size, search="exhaustive").fit(data.X, data.y).n_evaluated_


def growth() -> None:
    shapes = [(1200, 200, 4), (120, 356, 4), (120, 2000, 3)]
    rows = []
    for shape in [(30, 10, 2)] if QUICK else shapes:
        run = in_fresh_process(search, *shape)
        rows.append([*shape, f"{run.result:,}", run.seconds, run.peak_gb])
    print("Ten times the rows, the subsets and the columns, first call:\n")
    print(table(["Rows", "Columns", "Largest size", "Subsets", "Seconds", "Peak GB"], rows))


def main() -> None:
    warnings.simplefilter("ignore")
    if (X := reference_data("eyedata")) is None:
        print("The comparison and the rates were not measured: BAYESREG_DATA has no eyedata.csv.\n")
    else:
        y = X.pop("trim32")
        against_peers(X, y)
        rates(X, y)
    growth()


if __name__ == "__main__":
    main()
