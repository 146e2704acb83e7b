"""Multivariate regression: accuracy.

Mean squared test error of the default fit over that of one `LassoCV` a response: means over six
splits, ± one standard error. "Given the rest" also sees the row's other measured cells. "Overall"
pools the standardised responses; "by response" averages their own ratios, as the paper does. A
pair a/b is from X, then given the rest.

- Simulation: `simulate()`, 114 × 26 × 22 with 60% missing.
- Yeast: 400 training and 142 test rows, 60% masked.
- Alloys: log responses; 80% of the rows train, or of the publications, which are then `groups`.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import QUICK, reference_data, table
from scipy.stats import t
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, KFold
from sklearn.preprocessing import StandardScaler

from bayesreg.core import DataWarning
from bayesreg.multivariate import SparseMultivariateRegression, simulate

SEEDS = range(20, 22 if QUICK else 26)
HALF_WIDTH = 1.6449  # of a 90% interval, in standard deviations


class Split(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    train: np.ndarray
    groups: np.ndarray | None = None


def simulated() -> Iterator[Split]:
    for seed in SEEDS:
        data = simulate(114 + 2000, random_state=seed)
        yield Split(data.X, data.y, np.arange(len(data.X)) < 114)


def yeast(data: pd.DataFrame) -> Iterator[Split]:
    X, Y = data.filter(regex="^tf_").to_numpy(), data.filter(regex="^alpha").to_numpy()
    for rng in map(np.random.default_rng, SEEDS):
        masked = np.where(rng.random(Y.shape) < 0.6, np.nan, Y)
        yield Split(X, masked, rng.permutation(len(X)) < 400)


def alloys(data: pd.DataFrame, by_publication: bool) -> Iterator[Split]:
    # Five elongations of zero have no logarithm, and count as missing.
    # Both methods get the columns that missing_predictors="indicator" would make.
    X, temperature = data.loc[:, "Ag":"test"], data["temperature_c"]
    X = X.assign(temperature=temperature.fillna(temperature.mean()), unknown=temperature.isna())
    X = pd.get_dummies(X, dummy_na=True).drop(columns=["processing_CAST", "test_C"])
    Y = np.log(data.loc[:, "hardness_hv":].replace(0, np.nan)).to_numpy()
    unit = pd.factorize(data["source"])[0] if by_publication else np.arange(len(data))
    for rng in map(np.random.default_rng, SEEDS):
        train = (rng.permutation(unit.max() + 1) < 0.8 * (unit.max() + 1))[unit]
        yield Split(X.to_numpy(float), Y, train, unit if by_publication else None)


def lasso_predictions(split: Split) -> np.ndarray:
    X, Y, train, groups = split
    X = StandardScaler().fit(X[train]).transform(X)
    columns = []
    for y in Y.T:
        rows = train & ~np.isnan(y)
        if groups is None:
            folds = list(KFold(5, shuffle=True, random_state=0).split(X[rows]))
        else:
            folds = list(GroupKFold(5).split(X[rows], groups=groups[rows]))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            lasso = LassoCV(alphas=40, cv=folds, max_iter=300).fit(X[rows], y[rows])
        columns.append(lasso.predict(X[~train]))
    return np.column_stack(columns)


def measure(split: Split) -> list[float]:
    """From X, then given the rest: the overall ratio, that by response, and the coverage."""
    X, Y, train, groups = split
    model = SparseMultivariateRegression(progress=False)
    model.fit(X[train], Y[train], groups=None if groups is None else groups[train])
    truth, variance = pd.DataFrame(Y[~train]), np.nanvar(Y[train], axis=0)
    baseline = ((truth - lasso_predictions(split)) ** 2).mean() / variance
    figures = []
    for mean, sd in (
        model.predict(X[~train], return_std=True),
        model.predict_left_out(X[~train], Y[~train], return_std=True),
    ):
        error = ((truth - mean) ** 2).mean() / variance
        covered = ((truth - mean).abs() < HALF_WIDTH * sd).sum().sum() / truth.count().sum()
        figures += [error.mean() / baseline.mean(), (error / baseline).mean(), covered]
    return figures


def few_values(count: int) -> list[str | float]:
    """Coverage of 95% intervals by each mean and by a t interval, and the ratio of widths."""
    covered, widths = [], []
    for seed in range(2 if QUICK else 60):
        data = simulate(400, 4, 3, missing=0, correlation=0.5, density=0.5, random_state=seed)
        X, Y, truth, limits = data.X, data.y.copy(), data.y[100:, 2], []
        Y[count:, 2] = np.nan
        for nonlinear in (False, True):
            Y[:, 0] += nonlinear * X[:, 0] ** 2
            model = SparseMultivariateRegression(nonlinear=nonlinear, progress=False, n_jobs=1)
            model.fit(X[:100], Y[:100])
            limits += [
                np.array(model.predict_interval(X[100:], k))[..., 2] for k in (None, Y[100:])
            ]
        spread = Y[:count, 2].std(ddof=1) * np.sqrt(1 + 1 / count)
        limits.append(t.interval(0.95, count - 1, Y[:count, 2].mean(), spread))
        covered.append([np.mean((lower < truth) & (truth < upper)) for lower, upper in limits])
        widths.append(np.mean(np.diff(limits[0], axis=0) / np.diff(limits[-1])))
    shares = np.mean(covered, axis=0)
    return [pair(shares[:2]), pair(shares[2:4]), shares[4], np.median(widths)]


def pair(figures: Iterable[float]) -> str:
    return "/".join(f"{figure:.3f}" for figure in figures)


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)  # the element fractions sum to 1
    cases = {"Simulation": simulated()}
    if (data := reference_data("yeast")) is not None:
        cases["Yeast"] = yeast(data)
    if (data := reference_data("alloys")) is not None:
        cases |= {"Alloys": alloys(data, False), "Alloys by publication": alloys(data, True)}
    rows = []
    for name, splits in cases.items():
        figures = pd.DataFrame(map(measure, splits))
        cells = [f"{m:.3f}±{s:.3f}" for m, s in zip(figures.mean(), figures.sem(), strict=True)]
        rows.append([name, *cells[:2], *cells[3:5], pair(figures.mean()[[2, 5]])])
    header = ["From X, overall", "by response", "Given the rest, overall", "by response"]
    print(table(["Data", *header, "90% coverage"], rows))
    print(
        "Coverage of 95% intervals when the third of three responses has few values, over 60 "
        "simulated\ntables of 100 rows. For the nonlinear fit, the first response is curved.\n"
    )
    header = ["Values", "Linear", "Nonlinear", "Plain t", "Width over t's"]
    print(table(header, [[count, *few_values(count)] for count in (3, 5, 8, 15)]))
    if len(cases) < 4:
        print("Yeast or alloys were skipped: set BAYESREG_DATA to the folder that holds them.")


if __name__ == "__main__":
    main()
