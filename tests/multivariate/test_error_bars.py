"""Error bars far from the data and from few values, and the test for curvature."""

import numpy as np
import pandas as pd
import pytest

from bayesreg.core import DataWarning
from bayesreg.multivariate import SparseMultivariateRegression, plot_effects, simulate
from bayesreg.multivariate.em import StandardData
from bayesreg.multivariate.residuals import CURVED, curvature_p_value

DATA = simulate(120, 6, 5, missing=0.3, density=0.5, random_state=2)


@pytest.mark.parametrize("n_values", [4, 60])
def test_widening_is_the_predictive_variance_of_a_bayesian_linear_model(n_values):
    Y = DATA.y_complete.copy()
    Y[n_values:, 0] = np.nan
    model = SparseMultivariateRegression(0.05, 0.05, 0.05).fit(DATA.X, Y)
    X = DATA.X / DATA.X.std(axis=0)
    X = X - X[:n_values].mean(axis=0)
    ridge = 6 * model.covariance_[0, 0] / np.nanvar(Y[:, 0])
    slopes = np.linalg.inv(X[:n_values].T @ X[:n_values] + ridge * np.eye(6))
    expected = 1 + 1 / n_values + np.sum(X @ slopes * X, axis=1)
    ratio = model.predict(DATA.X, return_std=True)[1][:, 0] ** 2 / expected
    np.testing.assert_allclose(ratio, ratio[0])
    assert ratio[0] > model.covariance_[0, 0]


def test_a_column_that_hardly_varied_widens_the_bars_and_is_named():
    X = pd.DataFrame(DATA.X, columns=list("abcdef")).assign(f=0.0)
    X.loc[:2, "f"] = 0.02
    model = SparseMultivariateRegression().fit(X, DATA.y)
    far = X.iloc[[5]].assign(f=0.3)
    for known in (None, [[np.nan, 0, 0, 0, 0]]):
        usual, wide = (model.predict(row, known, True)[1][0, 0] for row in (X.iloc[[5]], far))
        assert wide > 4 * usual
    with pytest.warns(DataWarning, match="1 of these rows lie far.*position 0, in 'f'"):
        model.predict(far)


@pytest.mark.parametrize("n_values", [3, 8])
def test_intervals_from_few_values_cover(n_values):
    covered = []
    for seed in range(16):
        data = simulate(300, 4, 3, missing=0, correlation=0.5, density=0.5, random_state=100 + seed)
        Y, truth = data.y.copy(), data.y[100:, 2]
        Y[n_values:, 2] = np.nan
        model = SparseMultivariateRegression(cv=3, n_jobs=1).fit(data.X[:100], Y[:100])
        limits = np.array([model.predict_interval(data.X[100:], k) for k in (None, Y[100:])])
        covered.append((limits[:, 0, :, 2] < truth) & (truth < limits[:, 1, :, 2]))
    assert np.mean(covered, axis=(0, 2)).min() > 0.88


def test_the_summary_names_the_curved_responses():
    X, Y = DATA.X, DATA.y.copy()
    Y[:, 0] += 2 * X[:, 0] ** 2
    Y[:, 1] += 3 * X[:, 1] * X[:, 2]
    table = SparseMultivariateRegression().fit(X, Y).response_summary()
    assert table["curved"].tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("grouped", [False, True])
def test_uneven_noise_and_group_offsets_are_not_taken_for_curvature(grouped):
    rng, groups, found = np.random.default_rng(0), np.arange(200) // 10, []
    for _ in range(200):
        X = rng.normal(size=(200, 3)) + grouped * rng.normal(size=(20, 3))[groups]
        noise = np.exp(X[:, 0] / 2) * rng.normal(size=200)
        y = X[:, 1] + noise + grouped * 2 * rng.normal(size=20)[groups]
        labels = groups if grouped else None
        found.append(
            curvature_p_value(StandardData(X, y, np.ones(len(y))), np.array([0, 1, 0]), labels)
        )
    assert np.mean(np.array(found) < CURVED) <= 0.03


def test_a_linear_effect_is_its_coefficient():
    model = SparseMultivariateRegression().fit(DATA.X, DATA.y)
    column = np.abs(model.coef_[1]).argmax()
    x, y = plot_effects(model, predictor=f"x{column}", responses="y1").lines[1].get_data()
    np.testing.assert_allclose(np.diff(y) / np.diff(x), model.coef_[1, column])
    with pytest.raises(ValueError, match="no predictor 'z'"):
        plot_effects(model, predictor="z")
    with pytest.raises(ValueError, match="nonlinear=False"):
        model.importance_summary()
