"""The fit is the minimum of the stated objective, by computations that share no code with it."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from bayesreg.multivariate import SparseMultivariateRegression, simulate

# With fewer complete rows than predictors and responses, the likelihood would have no maximum.
DATA = simulate(200, 6, 5, missing=0.3, density=0.5)
X = DATA.X * [1, 2, 0.5, 1, 3, 1] + 1
Y = DATA.y * [1, 0.5, 2, 1, 1.5] - 2
X, Y = (table[~np.isnan(Y).all(axis=1)] for table in (X, Y))


def deviance(intercept, coef, covariance):
    """The smooth part of the objective, and its gradients in all three arguments."""
    value, d_mean, d_covariance = 0.0, np.zeros_like(Y), np.zeros_like(covariance)
    for i, residual in enumerate(Y - intercept - X @ coef.T):
        seen = ~np.isnan(residual)
        inverse = np.linalg.inv(covariance[np.ix_(seen, seen)])
        score = inverse @ residual[seen]
        value += residual[seen] @ score - np.linalg.slogdet(inverse)[1]
        d_mean[i, seen] = -2 * score
        d_covariance[np.ix_(seen, seen)] += inverse - np.outer(score, score)
    return [part / len(Y) for part in (value, d_mean.sum(axis=0), d_mean.T @ X, d_covariance)]


def test_unpenalised_fit_is_the_maximum_likelihood_estimate():
    lower = np.tril_indices(5)

    def unpack(vector):
        root = np.zeros((5, 5))
        root[lower] = vector[35:]
        return vector[:5], vector[5:35].reshape(5, 6), root

    def objective(vector):
        intercept, coef, root = unpack(vector)
        value, d_intercept, d_coef, d_covariance = deviance(intercept, coef, root @ root.T)
        return value, np.r_[d_intercept, d_coef.ravel(), (2 * d_covariance @ root)[lower]]

    start = np.r_[np.nanmean(Y, axis=0), np.zeros(30), np.diag(np.nanstd(Y, axis=0))[lower]]
    best = minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-8})
    intercept, coef, root = unpack(best.x)
    model = SparseMultivariateRegression(0, 0, 0).fit(X, Y)
    np.testing.assert_allclose(model.intercept_, intercept, rtol=0, atol=1e-5)
    np.testing.assert_allclose(model.coef_, coef, rtol=0, atol=1e-5)
    np.testing.assert_allclose(model.covariance_, root @ root.T, rtol=0, atol=1e-5)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    "arguments",
    [
        {"coef_penalty": 0.05, "precision_penalty": 0.05, "diagonal_penalty": 0},
        {"coef_penalty": [0.02, 0.1, 0.05, 0.2, 0], "precision_penalty": 0.02},
        {"refit_covariance": False},
    ],
)
def test_objective_falls_to_a_point_where_the_optimality_conditions_hold(arguments, standardize):
    model = SparseMultivariateRegression(standardize=standardize, **arguments).fit(X, Y)
    x_sd, y_sd = (X.std(axis=0), np.nanstd(Y, axis=0)) if standardize else (np.ones(6), np.ones(5))
    on_coef = 2 * model.coef_penalty_ * x_sd / y_sd[:, None]
    on_precision = model.precision_penalty_ + np.diag(model.diagonal_penalty_)
    on_precision = on_precision * np.outer(y_sd, y_sd)
    value, d_intercept, d_coef, d_covariance = deviance(
        model.intercept_, model.coef_, model.covariance_
    )
    d_precision = -model.covariance_ @ d_covariance @ model.covariance_

    assert model.converged_ and (model.coef_ == 0).any()
    np.testing.assert_allclose(d_intercept, 0, atol=1e-5)
    for point, gradient, penalty in [
        (model.coef_, d_coef, on_coef),
        (model.precision_, d_precision, on_precision),
    ]:
        np.testing.assert_allclose((gradient + penalty * np.sign(point))[point != 0], 0, atol=1e-5)
        assert (np.abs(gradient) <= penalty + 1e-5).all()
        value += np.sum(penalty * np.abs(point))
    value -= (~np.isnan(Y)).mean(axis=0) @ np.log(y_sd**2)
    assert model.objective_trace_[-1] == pytest.approx(value, abs=1e-10)
    assert len(model.objective_trace_) == model.n_iter_ > 5
    assert np.diff(model.objective_trace_).max() < 1e-11


def test_without_predictors_or_gaps_it_is_the_graphical_lasso():
    model = SparseMultivariateRegression(1e3, 0.2, 0).fit(DATA.X, DATA.y_complete)
    sd = DATA.y_complete.std(axis=0)
    _, expected = graphical_lasso(np.corrcoef(DATA.y_complete.T), 0.2, tol=1e-10, enet_tol=1e-12)
    assert not model.coef_.any()
    np.testing.assert_allclose(model.precision_ * np.outer(sd, sd), expected, atol=1e-6)
    np.testing.assert_array_equal(model.precision_ == 0, expected == 0)


def test_without_correlations_it_is_a_lasso_for_each_response():
    model = SparseMultivariateRegression(0.05, 1e3, standardize=False).fit(X, Y)
    for coef, y, variance in zip(model.coef_, Y.T, np.diag(model.covariance_), strict=True):
        seen = ~np.isnan(y)
        lasso = Lasso(0.05 * variance / seen.mean(), tol=1e-12).fit(X[seen], y[seen])
        np.testing.assert_allclose(coef, lasso.coef_, atol=1e-6)


def test_a_tight_tolerance_is_reached():
    assert SparseMultivariateRegression(0.05, 0.01, tol=1e-11).fit(X, Y).converged_


def test_stopping_short_says_what_to_change():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = SparseMultivariateRegression(0.05, 0.01, max_iter=3).fit(X, Y)
    assert not model.converged_ and model.n_iter_ == 3


def test_an_unbounded_objective_names_its_cause_and_stays_finite():
    sparse = Y.copy()
    sparse[np.flatnonzero(~np.isnan(Y[:, 2]))[4:], 2] = np.nan
    with pytest.warns(ConvergenceWarning, match="'y2'.*positive diagonal_penalty"):
        model = SparseMultivariateRegression(0, 0.01, 0, max_iter=300).fit(X, sparse)
    assert np.isfinite(model.predict(X, known=sparse, return_std=True)).all()
    assert np.diff(model.objective_trace_).max() < 1e-10
