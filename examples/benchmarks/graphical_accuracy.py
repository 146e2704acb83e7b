"""Graphical least squares: bias, variance and coverage.

The paper's simulation: 15 rows, 20 predictors and 500 replicates, with four chains of five
(correlation 0.6) for its graph. Ridge and the lasso are cross-validated. "Bias" is mean absolute,
with what chance alone would show in brackets. Intervals (95%) are by jackknife/formula/bootstrap.
"""

import warnings

import numpy as np
import pandas as pd
from harness import QUICK, reference_data, table
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, cross_val_predict

from bayesreg.core import DataWarning
from bayesreg.graphical import GraphicalRegression, simulate

# isort: split
from graphical_simulation import describe, study  # harness has put it on the path

# The probes of the paper's Table 2, counted from 1.
PAPER_PROBES = {48, 54, 62, 64, 65, 87, 102, 146, 149, 155, 170, 180}
SEARCHES = {
    "default": {},
    "uncorrected": {"correction": False},
    "uncorrected, hubs": {"start_graph": "hubs", "correction": False},
    "SSE search": {"graph": "sse"},
}


def bias(row: dict | pd.Series) -> str:
    return f"{row['mean absolute bias']:.3f} ({row['by chance alone']:.3f})"


def fit(settings: dict, X: np.ndarray, y: np.ndarray) -> tuple[GraphicalRegression, bool]:
    """The model, and whether it warned of its graph's misfit or of a signal that is not sparse."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = GraphicalRegression(**settings).fit(X, y)
    said = " ".join(str(warning.message) for warning in caught)
    return model, "overshoot" in said or "not sparse" in said


def coverage(model: GraphicalRegression, truth: np.ndarray) -> float:
    summary = model.summary()
    return float(np.mean((summary["lower"] <= truth) & (truth <= summary["upper"])))


def paper() -> None:
    replicates = 4 if QUICK else 500
    estimates, intervals = study(replicates)
    rows = []
    for name, row in estimates.iterrows():
        coverages = "/".join(f"{value:.3f}" for value in intervals.loc[name, "coverage"])
        widths = "/".join(f"{value:.1f}" for value in intervals.loc[name, "mean width"])
        rows.append([name, bias(row), row["RMSE"], row["prediction MSE"], coverages, widths])
    print(table(["method", "bias", "RMSE", "prediction MSE", "coverage", "width"], rows))
    fits = [fit({}, *simulate(random_state=seed)[:2])[0] for seed in range(replicates)]
    default, ridge = estimates.loc["BIC search (default)"], estimates.loc["ridge"]
    print(
        f"The default has {default['mean absolute bias'] / ridge['mean absolute bias']:.2f} of "
        f"ridge's bias, corrects {sum(m.corrected_ for m in fits)} fits, and its prediction "
        f"intervals cover {default['prediction coverage']:.3f}."
    )


def repeated_search() -> None:
    replicates, resamples = (1, 4) if QUICK else (20, 100)
    tables = [simulate(random_state=seed) for seed in range(replicates)]
    settings = {"n_bootstrap": resamples, "bootstrap": "search", "n_jobs": 1}
    bic, sse = (
        np.mean([coverage(fit(settings | {"graph": graph}, *d[:2])[0], d.coef) for d in tables])
        for graph in ("bic", "sse")
    )
    print(
        f"Searching again in {resamples} resamples covers {bic:.3f} for BIC and {sse:.3f} for SSE "
        f"({replicates} replicates).\n"
    )


def common_factor() -> None:
    replicates = 3 if QUICK else 200
    print(
        "With no sparse graph: 40 rows, 60 predictors of correlation 0.5, ten slopes of 1, noise "
        f"sd 0.5, {replicates} replicates.\n"
    )
    truth, rng = 1.0 * (np.arange(60) < 10), np.random.default_rng(0)
    shapes = (replicates, 40, 1), (replicates, 40, 60)
    tables = np.sqrt(0.5) * sum(rng.standard_normal(shape) for shape in shapes)
    data = [(X, X @ truth + 0.5 * rng.standard_normal(40)) for X in tables]
    rows = []
    for name in list(SEARCHES)[:3]:
        models, warned = zip(*(fit(SEARCHES[name], X, y) for X, y in data), strict=True)
        row = describe(np.array([model.coef_ for model in models]), truth)
        covered = np.mean([coverage(model, truth) for model in models])
        rows.append([name, bias(row), row["RMSE"], covered, np.mean(warned)])
    row = describe(np.array([RidgeCV(np.logspace(-3, 3, 25)).fit(*d).coef_ for d in data]), truth)
    rows.append(["ridge", bias(row), row["RMSE"], "", ""])
    print(table(["method", "bias", "RMSE", "coverage", "warned"], rows))


def eye_data() -> None:
    data = reference_data("eyedata")
    if data is None:
        print("The eye data were not found: set BAYESREG_DATA.")
        return
    y = data.pop("trim32").to_numpy()
    X = data.to_numpy()[:, : 20 if QUICK else None]
    print(
        "The eye data, with 1,000 resamples. The paper finds 3/7/12 probes at 5/10/20%. R² is "
        "cross-validated.\n"
    )

    def held_out_r2(model: object) -> float:
        predicted = cross_val_predict(model, X, y, cv=KFold(5, shuffle=True, random_state=0))
        return 1 - np.mean((y - predicted) ** 2) / y.var()

    rows = []
    for name, settings in SEARCHES.items():
        model, warned = fit({**settings, "n_bootstrap": 1000}, X, y)
        p_value = model.summary()["p_value"].to_numpy()
        counts = "/".join(str((p_value < level).sum()) for level in (0.05, 0.1, 0.2))
        shared = len(PAPER_PROBES & set(np.argsort(p_value, kind="stable")[:12] + 1))
        r2 = held_out_r2(GraphicalRegression(**settings))
        rows.append([name, counts, shared, "yes" if warned else "no", r2])
    rows.append(["ridge", "", "", "", held_out_r2(RidgeCV(np.logspace(-3, 3, 25)))])
    print(table(["method", "significant", "top 12 shared", "warned", "R²"], rows))


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    paper()
    repeated_search()
    common_factor()
    eye_data()


if __name__ == "__main__":
    main()
