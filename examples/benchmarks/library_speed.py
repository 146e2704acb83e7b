"""The library: importing it, and fitting many shapes.

Import times are the least of five new interpreters each. For memory, one process fits 300 tables
of different shapes, with 30 to 330 rows and 2 to 7 predictors, taking the five estimators in turn.
"""

import subprocess
import sys
import warnings

import numpy as np
from harness import QUICK, in_fresh_process, peak_gb, table, timed

import bayesreg

TABLES = 10 if QUICK else 300


def import_seconds(modules: str) -> float:
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def fit_shape(number: int) -> None:
    rng = np.random.default_rng(number)
    rows, columns = 30 + number, rng.integers(2, 8)
    X = rng.standard_normal((rows, columns))
    Y = X[:, :2] + rng.standard_normal((rows, 2))
    match number % 5:
        case 0:
            bayesreg.SparseMultivariateRegression(0.05, 0.05).fit(X, Y)
        case 1:
            bayesreg.SubsetRegression().fit(X, Y[:, 0])
        case 2:
            bayesreg.MixtureRegression(2, "constant", n_init=2).fit(X, Y[:, 0])
        case 3:
            bayesreg.RatingRegression().fit(rng.integers(columns + 5, size=(rows, 2)), Y)
        case 4:
            bayesreg.GraphicalRegression().fit(X, Y[:, 0])


def fit_many() -> list[list[float]]:
    warnings.simplefilter("ignore")
    rows = []
    for block in np.split(np.arange(TABLES), 5):
        seconds = sum(timed(fit_shape, int(number))[1] for number in block)
        rows.append([int(block[-1]) + 1, peak_gb(), seconds])
    return rows


def main() -> None:
    imports = ["jax, sklearn.linear_model", "bayesreg"]
    print(table(["Import", "Seconds"], [[f"`{name}`", import_seconds(name)] for name in imports]))
    header = ["Tables fitted", "Peak GB so far", "Seconds for these"]
    print(table(header, in_fresh_process(fit_many).result))


if __name__ == "__main__":
    main()
