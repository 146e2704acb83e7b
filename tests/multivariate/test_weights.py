"""A weight counts rows: a weighted fit is that of the repeated rows, in the same folds."""

import numpy as np
import pandas as pd
import pytest

import bayesreg
from bayesreg.multivariate import SparseMultivariateRegression, simulate

DATA = simulate(120, 6, 5, missing=0.4, density=0.5, random_state=2)
X = pd.DataFrame(DATA.X, columns=list("abcdef"))
X = X.assign(e=X["e"].where(X.index % 9 > 0), f=np.where(X["f"] > 0, "hot", "cold"))
Y = pd.DataFrame(DATA.y, columns=list("vwxyz"))
Y = Y.assign(v=Y["v"] + X["a"] ** 2, w=np.exp(Y["w"]))
Y.iloc[:3] = np.nan
WEIGHTS = np.r_[3, 0, 2, np.random.default_rng(0).integers(4, size=117)]
BATCH = np.arange(120) % 20
SETTINGS = {"response_transform": {"w": "log"}, "missing_predictors": "indicator"}


def fit(rows, grouped=False, sample_weight=None, **settings):
    fold = BATCH[rows][Y.iloc[rows].notna().any(axis=1)] % 3
    cv = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]
    model = SparseMultivariateRegression(cv=cv, **SETTINGS, **settings)
    return model.fit(X.iloc[rows], Y.iloc[rows], BATCH[rows] if grouped else None, sample_weight)


@pytest.mark.parametrize(
    "settings",
    [{}, {"grouped": True}, {"coef_penalty": 0.05, "precision_penalty": 0.1, "standardize": False}],
)
def test_weights_are_repeated_rows(settings, tmp_path):
    repeated = fit(np.repeat(np.arange(120), WEIGHTS), **settings)
    bayesreg.save(fit(np.arange(120), sample_weight=WEIGHTS, **settings), tmp_path / "model")
    weighted = bayesreg.load(tmp_path / "model")
    for name in "summary", "response_summary", "dependency_summary":
        found, expected = (getattr(model, name)().sort_index() for model in (weighted, repeated))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-9)
    for known in None, Y:
        found, expected = (model.predict_interval(X, known) for model in (weighted, repeated))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
    assert weighted.objective_trace_[-1] == pytest.approx(repeated.objective_trace_[-1])


def test_a_weight_of_zero_drops_the_row_from_the_default_folds_too():
    kept = WEIGHTS > 0
    spoiled = Y.assign(w=Y["w"].where(kept, -1))
    found = SparseMultivariateRegression(**SETTINGS).fit(X, spoiled, BATCH, kept)
    expected = SparseMultivariateRegression(**SETTINGS).fit(X[kept], Y[kept], BATCH[kept])
    pd.testing.assert_frame_equal(found.response_summary(), expected.response_summary())


def test_halves_of_a_row_add_up_to_it():
    whole = fit(np.arange(120))
    halves = fit(np.repeat(np.arange(120), 2), sample_weight=np.full(240, 0.5))
    np.testing.assert_allclose(halves.predict(X, Y, True), whole.predict(X, Y, True), atol=1e-5)
    pd.testing.assert_frame_equal(halves.response_summary(), whole.response_summary(), rtol=1e-4)


def test_what_takes_no_weights_says_so():
    with pytest.raises(ValueError, match="nonlinear=True takes no sample_weight"):
        fit(np.arange(120), sample_weight=WEIGHTS, nonlinear=True)
    with pytest.raises(ValueError, match="posterior takes no sample_weight"):
        SparseMultivariateRegression(**SETTINGS).sample_posterior(X, Y, sample_weight=WEIGHTS)
