"""One small table and one cheap setting for each estimator."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

import bayesreg

ROWS = 60
ESTIMATORS = {
    "multivariate": bayesreg.SparseMultivariateRegression(cv=3),
    "subset": bayesreg.SubsetRegression(),
    "mixture": bayesreg.MixtureRegression(n_components=2, gating="constant", n_init=4),
    "rating": bayesreg.RatingRegression(),
    "graphical": bayesreg.GraphicalRegression(),
}


class Case(NamedTuple):
    name: str
    X: pd.DataFrame
    y: pd.DataFrame | pd.Series
    model: object  # fitted to X and y
    expected: np.ndarray  # its predictions

    def fit(self, X=None, y=None):
        return clone(self.model).fit(self.X if X is None else X, self.y if y is None else y)

    def assert_same(self, predicted, atol=1e-6):
        np.testing.assert_allclose(
            predicted, self.expected, atol=atol * self.expected.std(), rtol=0
        )


def tables(name):
    """All numbers are multiples of 1/64, which float32 and decimal text hold exactly."""
    rng = np.random.default_rng(0)
    if name == "rating":
        who, what = np.repeat(np.arange(15), 4), rng.permutation(np.arange(ROWS) % 6)
        X = pd.DataFrame({"judge": [f"j{i}" for i in who], "wine": [f"w{i}" for i in what]})
        signal = rng.normal(size=(15, 2))[who] + rng.normal(size=(6, 2))[what]
    else:
        X = pd.DataFrame(
            {
                "dose": np.round(64 * rng.normal(size=ROWS)) / 64,
                "mass": 3000 + np.round(64 * rng.normal(size=ROWS) * 500) / 64,
                "flag": rng.integers(2, size=ROWS).astype(float),
                "kind": rng.permutation(np.repeat(["cast", "forged", "rolled"], [26, 20, 14])),
            }
        )
        line = 2 * X["dose"] + X["mass"] / 400 + 3 * (X["kind"] == "forged")
        signal = np.column_stack([line, X["dose"] - X["flag"]])
        if name == "mixture":
            signal[::3] += 15
    values = np.round(64 * (signal + 0.5 * rng.normal(size=(ROWS, 2)))) / 64
    y = pd.DataFrame(values, columns=["taste", "cost $_1$"])
    return X, y if name in ("multivariate", "rating") else y["taste"]


@functools.cache
def make_case(name):
    X, y = tables(name)
    model = clone(ESTIMATORS[name]).fit(X, y)
    return Case(name, X, y, model, model.predict(X))
