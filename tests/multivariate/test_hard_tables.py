"""Tables that break other methods, and accuracy where the truth is known."""

import numpy as np
import pytest
from sklearn.linear_model import LassoCV

from bayesreg.core import DataWarning
from bayesreg.multivariate import SparseMultivariateRegression, simulate

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def fit(X, Y, **arguments):
    model = SparseMultivariateRegression(**arguments).fit(X, Y)
    assert np.linalg.eigvalsh(model.covariance_).min() > 0
    assert np.isfinite(model.predict(X, known=Y, return_std=True)).all()
    return model


@pytest.mark.parametrize("n_values", [2, 6])
def test_a_response_with_fewer_values_than_predictors(n_values):
    data = simulate(100, 12, 5, missing=0.3)
    Y = data.y.copy()
    Y[:, 0] = np.where(np.arange(100) < n_values, data.y_complete[:, 0], np.nan)
    assert fit(data.X, Y).covariance_[0, 0] > 0.2 * np.nanvar(Y[:, 0])


def test_responses_never_measured_together_are_linked_through_others():
    data = simulate(200, 4, 5, missing=0)
    Y = data.y.copy()
    Y[:100, 0] = Y[100:, 2] = np.nan
    pair = fit(data.X, Y).dependency_summary().loc[("y0", "y2")]
    assert pair["measured_together"] == 0
    assert pair["correlation"] == pytest.approx(data.covariance[0, 2], abs=0.2)


def test_one_response_alone():
    data = simulate(200, 8, 1, missing=0.2, density=0.5, coef_sd=1)
    model = fit(data.X, data.y[:, 0])
    assert model.predict(data.X).shape == (200,)
    np.testing.assert_allclose(model.coef_, data.coef, atol=0.3)
    assert model.covariance_.item() == pytest.approx(1, abs=0.3)


def test_responses_that_the_predictors_or_each_other_determine():
    data = simulate(100, 6, 5, missing=0.3, density=0.5)
    Y = data.y.copy()
    Y[:, 0] = np.where(np.isnan(Y[:, 0]), np.nan, data.X[:, :2] @ [2, -1])
    Y[:, 1] = np.where(np.isnan(Y[:, 1]), np.nan, 24 - data.y_complete[:, 2])
    model = fit(data.X, Y)
    np.testing.assert_allclose(model.coef_[0], [2, -1, 0, 0, 0, 0], atol=0.02)
    gaps = np.isnan(Y[:, 1]) & ~np.isnan(Y[:, 2])
    np.testing.assert_allclose(model.impute(data.X, Y)[gaps, 1], 24 - Y[gaps, 2], atol=0.3)


def test_more_predictors_than_rows():
    data = simulate(60, 150, 3, missing=0.2, density=0.02, coef_sd=3)
    strong = np.abs(data.coef) > 1
    model = fit(data.X, data.y)
    np.testing.assert_array_equal(np.sign(model.coef_[strong]), np.sign(data.coef[strong]))
    assert np.mean(model.coef_ == 0) > 0.75


def test_the_alloys_as_they_are(reference_data):
    alloys = reference_data("alloys")
    X, Y = alloys.loc[:, "Ag":"temperature_c"], alloys.loc[:, "hardness_hv":]
    with pytest.raises(
        ValueError, match=r"'temperature_c' \(136\).*missing_predictors='indicator'"
    ):
        SparseMultivariateRegression().fit(X, Y)
    model = SparseMultivariateRegression(missing_predictors="indicator")
    with pytest.warns(DataWarning, match="collinear"):
        model.fit(X, Y, groups=alloys["source"])
    assert model.impute(X, Y).notna().all(axis=None)
    assert model.dependency_summary().index[0] == ("yield_mpa", "ultimate_mpa")


def test_it_beats_the_lasso_on_new_rows_with_honest_intervals():
    data = simulate(114 + 2000, random_state=7)
    X, Y, new_X, new_Y = data.X[:114], data.y[:114], data.X[114:], data.y[114:]
    model = fit(X, Y)
    lassos = [LassoCV(eps=0.01).fit(X[y == y], y[y == y]) for y in Y.T]
    baseline = np.nanmean((np.array([m.predict(new_X) for m in lassos]).T - new_Y) ** 2, axis=0)
    for (mean, sd), most in [
        (model.predict(new_X, return_std=True), 1.0),
        (model.predict_left_out(new_X, new_Y, return_std=True), 0.7),
    ]:
        assert np.mean(np.nanmean((mean - new_Y) ** 2, axis=0) / baseline) <= most
        assert 0.85 <= np.mean((np.abs(mean - new_Y) < 1.645 * sd)[~np.isnan(new_Y)]) <= 0.95
