"""Multivariate regression: speed.

The default fit of `simulate()`: 26 predictors, 22 responses, 60% missing. The fit of 11,400 rows
has fixed penalties. An iteration is one of EM, warm.
"""

import numpy as np
from harness import QUICK, first_and_warm, in_fresh_process, run_r, table, timed

from bayesreg.core import fit_scaling, float64
from bayesreg.multivariate import Params, SparseMultivariateRegression, em, simulate

ROWS = (114, 128) if QUICK else (114, 1140, 11400)
ITERATIONS = 20

# cglasso has no cross-validation, so it is timed on a path for each of five folds and for all rows.
CGLASSO = """
fold <- sample(rep(1:5, length.out = nrow(X)))
path <- function(rows) cglasso(. ~ ., data = datacggm(Y = as.matrix(Y[rows, ]), X = X[rows, ]),
                               nlambda = 10, nrho = 10)
report("seconds", seconds(for (k in 0:5) path(fold != k)))
"""


def default_fit(n_rows: int) -> tuple[float, float]:
    """Seconds for the first call and for the faster of two later ones."""
    data = simulate(n_rows)
    penalties = (0.05, 0.02) if n_rows > 2000 else ()
    model = SparseMultivariateRegression(*penalties, progress=False)
    first = timed(model.fit, data.X, data.y)[1]
    repeats = 1 if QUICK or n_rows > 2000 else 2
    return first, min(timed(model.fit, data.X, data.y)[1] for _ in range(repeats))


@float64
def iteration(n_rows: int) -> float:
    """Seconds for one iteration."""
    X, Y = simulate(n_rows)[:2]
    (_, p), q = X.shape, Y.shape[1]
    data = em.StandardData(X, fit_scaling(Y).apply(Y), np.ones(n_rows))
    problem = em.prepare(data, np.ones(n_rows, bool))
    start = Params(np.zeros(q), np.zeros((q, p)), np.eye(q))
    penalty = em.Penalty(np.full((q, p), 0.05), np.full((q, q), 0.02))
    timing = first_and_warm(
        lambda: em.run_em(problem, start, penalty, tol=1e-14, max_iter=ITERATIONS), repeats=3
    )
    return timing.warm / len(timing.result.trace)


def peer() -> str:
    data = simulate()
    try:
        found = run_r("cglasso", CGLASSO, X=data.X, Y=data.y)
    except RuntimeError:
        return "R's `cglasso` stopped with an error on this table."
    if found is None:
        return "R's `cglasso` is not installed here, so it was not timed."
    return f"R's `cglasso` takes {found['seconds'][0]:.1f} s on the 114 rows."


def main() -> None:
    rows, before = [], None
    for n_rows in ROWS:
        run, seconds = in_fresh_process(default_fit, n_rows), iteration(n_rows)
        growth = "" if before is None else seconds / before
        rows.append([f"{n_rows:,}", *run.result, run.peak_gb, 1e3 * seconds, growth])
        before = seconds
    header = ["Rows", "First call, s", "Warm, s", "Peak GB", "Iteration, ms", "× the row above"]
    print(table(header, rows))
    print(peer())


if __name__ == "__main__":
    main()
