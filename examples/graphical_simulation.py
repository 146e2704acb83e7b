"""The simulation of Aldahmani and Dai (2015): 15 rows, 20 predictors, 500 replicates.

    python examples/graphical_simulation.py [replicates]

It compares the bias, variance and interval coverage of graphical least squares (with the true
graph, and with each search), ridge and the lasso. It takes a few minutes, mostly for the bootstrap.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoCV, Ridge, RidgeCV
from tqdm.auto import tqdm

from bayesreg.core import DataWarning
from bayesreg.graphical import GraphicalRegression, Simulation, simulate

RESAMPLES = 200


def graphical(graph: object, data: Simulation, new: Simulation) -> tuple[np.ndarray, dict, dict]:
    """The slopes, their 95% intervals of each kind, and how well new rows are predicted."""
    model = GraphicalRegression(graph).fit(data.X, data.y)
    fits = {
        "jackknife": model,
        "formula": GraphicalRegression(model.graph_, covariance="formula"),
        "bootstrap": GraphicalRegression(model.graph_, n_bootstrap=RESAMPLES, n_jobs=1),
    }
    intervals = {
        kind: (fit if fit is model else fit.fit(data.X, data.y)).summary()[["lower", "upper"]].T
        for kind, fit in fits.items()
    }
    mean, std = model.predict(new.X, return_std=True)
    prediction = {
        "prediction MSE": np.mean((new.y - mean) ** 2),
        "prediction coverage": np.mean(np.abs(new.y - mean) < 1.96 * std),
    }
    return model.coef_, intervals, prediction


def penalised(name: str, data: Simulation, new: Simulation) -> tuple[np.ndarray, dict, dict]:
    """The same for ridge or the lasso: cross-validated, then jackknifed at that penalty."""
    X, y, n_rows = data.X, data.y, len(data.y)
    if name == "ridge":
        model = RidgeCV(np.logspace(-3, 3, 25)).fit(X, y)
        fixed = Ridge(model.alpha_)
    else:
        top = np.abs((y - y.mean()) @ X).max() / n_rows
        model = LassoCV(alphas=top * np.logspace(0, -3, 30), cv=5).fit(X, y)
        fixed = Lasso(model.alpha_)
    refits = [fixed.fit(np.delete(X, i, 0), np.delete(y, i)).coef_ for i in range(n_rows)]
    half = stats.t.ppf(0.975, n_rows - 1) * np.sqrt((n_rows - 1) * np.var(refits, axis=0))
    intervals = {"jackknife": (model.coef_ - half, model.coef_ + half)}
    return model.coef_, intervals, {"prediction MSE": np.mean((new.y - model.predict(new.X)) ** 2)}


def study(replicates: int = 500, n_rows: int = 15) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two tables: the estimates by method, and the intervals by method and kind."""
    truth = simulate(n_rows)
    graphs = {
        "known graph": truth.graph,
        "BIC search (default)": "bic",
        "SSE search (paper)": "sse",
    }
    results: dict[str, list] = {name: [] for name in [*graphs, "ridge", "lasso"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the search on SSE warns every time
        warnings.simplefilter("ignore", ConvergenceWarning)  # the lasso, at its least penalties
        for seed in tqdm(range(replicates), "Replicates", leave=False, disable=None):
            data = simulate(n_rows, random_state=seed)
            new = simulate(50, random_state=replicates + seed)
            for name, found in results.items():
                fit = graphical if name in graphs else penalised
                found.append(fit(graphs.get(name, name), data, new))

    estimates, intervals = {}, {}
    for name, found in results.items():
        coefs, bounds, predictions = zip(*found, strict=True)
        estimates[name] = describe(np.array(coefs), truth.coef)
        estimates[name] |= pd.DataFrame(predictions).mean().to_dict()
        for kind in bounds[0]:
            lower, upper = np.stack([np.asarray(each[kind]) for each in bounds], axis=1)
            intervals[name, kind] = {
                "coverage": np.mean((lower <= truth.coef) & (truth.coef <= upper)),
                "mean width": np.mean(upper - lower),
            }
    return pd.DataFrame(estimates).T, pd.DataFrame(intervals).T


def describe(coefs: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Bias and spread, averaged over the coefficients."""
    mean, sd = coefs.mean(axis=0), coefs.std(axis=0, ddof=1)
    return {
        "mean absolute bias": np.abs(mean - truth).mean(),
        # What the same number of replicates would show of an estimator with no bias at all.
        "by chance alone": np.sqrt(2 / np.pi / len(coefs)) * sd.mean(),
        "slope on the truth": mean @ truth / (truth @ truth),
        "variance": np.mean(sd**2),
        "RMSE": np.sqrt(np.mean((coefs - truth) ** 2)),
    }


if __name__ == "__main__":
    for result in study(*map(int, sys.argv[1:2])):
        print(result.to_string(float_format="{:.3f}".format, na_rep=""), end="\n\n")
