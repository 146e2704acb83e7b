"""Mixture of regressions: speed and memory

Simulated regimes. Beside `flexmix::stepFlexmix`, both fit three components with constant gating
from ten starts; `outliers=False` is the same model. The second table's fits each run in a fresh
process, with compilation. In the third, every row has three gaps.
"""

import functools
import itertools
import warnings

import numpy as np
from harness import QUICK, first_and_warm, in_fresh_process, run_r, table
from sklearn.exceptions import ConvergenceWarning

from bayesreg.mixture import MixtureRegression, simulate

FLEXMIX = """
set.seed(1)
time <- seconds(fit <- stepFlexmix(y ~ ., data = data, k = 3, nrep = 10, verbose = FALSE))
report("seconds", time)
report("log_likelihood", logLik(fit))
"""


def regimes(n_rows: int, n_predictors: int, missing: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    data = simulate(
        n_rows, design="random", n_predictors=n_predictors, n_components=3, missing=missing
    )
    return data.X, data.y


def against_flexmix() -> str:
    X, y = regimes(1000 if QUICK else 20_000, 5)
    peer = run_r("flexmix", FLEXMIX, data={"y": y} | {f"x{j}": x for j, x in enumerate(X.T)})
    rows = []
    for outliers in (False, "auto"):
        model = MixtureRegression(3, "constant", n_init=10, outliers=outliers)
        _, first, warm = first_and_warm(functools.partial(model.fit, X, y), repeats=5)
        rows.append(
            [f"outliers={outliers!r}", first, warm, f"{model.score_samples(X, y).sum():,.3f}"]
        )
    if peer is None:
        rows.append(["stepFlexmix", "not installed", "", ""])
    else:
        seconds = peer["seconds"][0]
        rows.append(["stepFlexmix", seconds, seconds, f"{peer['log_likelihood'][0]:,.3f}"])
    return table(
        [f"{len(y):,} × 5, complete", "First call (s)", "Warm (s)", "Log-likelihood"], rows
    )


def fit_tent(n_rows: int) -> int:
    data = simulate(n_rows, missing=0.3)
    return MixtureRegression().fit(data.X, data.y).n_components_


def fit_regimes(n_rows: int) -> int:
    return MixtureRegression().fit(*regimes(n_rows, 10, missing=0.2)).n_components_


def sizes() -> str:
    small, large = (200, 2000) if QUICK else (1000, 200_000)
    tent, wide = "tent, 30% missing", "10 predictors, 20% missing"
    cases = [
        (tent, fit_tent, small),
        (tent, fit_tent, 10 * small),
        (wide, fit_regimes, large),
        (wide, fit_regimes, 2 * large),
    ]
    rows = []
    for name, function, n_rows in cases[:: 2 if QUICK else 1]:
        run = in_fresh_process(function, n_rows)
        rows.append([name, f"{n_rows:,}", run.result, run.seconds, run.peak_gb])
    return table(["Defaults", "Rows", "Components", "Seconds", "Peak GB"], rows)


def patterns() -> str:
    triples = np.array(list(itertools.combinations(range(16), 3)))
    model = MixtureRegression(3, "constant", n_init=1, max_iter=30, tol=0, outliers=False)
    n, rows = 500 if QUICK else 4000, []
    for n_rows, n_patterns in [(n, 8), (n, len(triples)), (4 * n, len(triples))]:
        rng = np.random.default_rng(0)
        X, y = regimes(n_rows, 16)
        gaps = rng.choice(rng.permutation(triples)[:n_patterns], n_rows)
        np.put_along_axis(X, gaps, np.nan, axis=1)
        with warnings.catch_warnings(category=ConvergenceWarning, action="ignore"):
            warm = first_and_warm(lambda X=X, y=y: model.fit(X, y), repeats=1).warm
        each = 1e6 * warm / model.n_iter_ / n_rows
        rows.append([f"{n_rows:,}", len(np.unique(gaps, axis=0)), each])
    return table(["Rows", "Patterns of gaps", "µs a row and iteration"], rows)


def main() -> None:
    print(against_flexmix())
    print(sizes())
    print(patterns())


if __name__ == "__main__":
    main()
