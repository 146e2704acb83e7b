"""Multivariate regression: time and memory of the nonlinear mean.

Each fit runs in a new process. The simulated responses are sines and products of the predictors,
30% missing, with noise of variance 0.25. The error is the mean squared distance of new predictions
from the true mean. The trees are those above, from X alone.
"""

import warnings

import numpy as np
from harness import QUICK, in_fresh_process, reference_data, table, timed
from multivariate_accuracy import alloys
from sklearn.ensemble import ExtraTreesRegressor

from bayesreg import SparseMultivariateRegression
from bayesreg.multivariate import simulate


def curved(n_rows: int) -> tuple[np.ndarray, ...]:
    """Training predictors and responses; new predictors and their true mean."""
    X, noise = simulate(n_rows + 2000, 10, 8, missing=0.3, density=0)[:2]
    mean = np.sin(2 * X[:, :8]) + X[:, 1:9] * X[:, 2:] / 2
    return X[:n_rows], (mean + noise / 2)[:n_rows], X[n_rows:], mean[n_rows:]


def ours(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> tuple[float, np.ndarray]:
    warnings.simplefilter("ignore")  # the alloys' fractions sum to 1
    model, seconds = timed(SparseMultivariateRegression(nonlinear=True, progress=False).fit, X, Y)
    return seconds, model.predict(new)


def trees(X: np.ndarray, Y: np.ndarray, new: np.ndarray) -> tuple[float, np.ndarray]:
    seconds, columns = 0.0, []
    for y in Y.T:
        forest = ExtraTreesRegressor(100, min_samples_leaf=2, n_jobs=-1, random_state=0)
        seconds += timed(forest.fit, X[~np.isnan(y)], y[~np.isnan(y)])[1]
        columns.append(forest.predict(new))
    return seconds, np.column_stack(columns)


def main() -> None:
    cases = {f"{n:,} × 10 × 8": curved(n) for n in ((200,) if QUICK else (5000, 20_000))}
    if not QUICK and (data := reference_data("alloys")) is not None:
        X, Y, *_ = next(alloys(data, False))
        cases = {"Alloys, all rows": (X, Y, X[:1], None)} | cases
    rows = []
    for name, (X, Y, new, truth) in cases.items():
        run = in_fresh_process(ours, X, Y, new)
        (seconds, mean), (peer_seconds, peer_mean) = run.result, trees(X, Y, new)
        errors = ["" if truth is None else np.mean((m - truth) ** 2) for m in (mean, peer_mean)]
        rows.append([name, seconds, run.peak_gb, errors[0], peer_seconds, errors[1]])
    print(table(["Table", "First call, s", "Peak GB", "Error", "Trees, s", "Their error"], rows))


if __name__ == "__main__":
    main()
