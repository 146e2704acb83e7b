"""The estimator's face: tables out, arguments, plots, and scikit-learn's checks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from bayesreg import mixture
from bayesreg.mixture import MixtureRegression, simulate

DATA = simulate(300, design="random", separation=2.0, missing=0.15)
X = pd.DataFrame(DATA.X, columns=["cost $", "_rate"], index=np.arange(300) + 7)
Y = pd.Series(DATA.y, index=X.index, name="yield")


@pytest.fixture(scope="module")
def model():
    return MixtureRegression(2).fit(X, Y)


def test_predictions_are_the_components_weighed_by_their_probability(model):
    shares, each = model.responsibilities(X), model.predict_components(X)
    np.testing.assert_allclose((shares * each).sum(axis=1), model.predict(X))
    whole = X.notna().all(axis=1).to_numpy()
    np.testing.assert_allclose(each[whole], model.intercept_ + DATA.X[whole] @ model.coef_.T)
    empty = X.isna().all(axis=1).to_numpy()
    assert empty.any() and np.allclose(shares[empty], model.weights_)
    found = np.argsort(model.intercept_)[DATA.component] == model.responsibilities(X, Y).argmax(1)
    assert found.mean() > 0.9
    assert (model.score_samples(X, Y)[Y.isna()] == 0).all()


def test_impute_fills_the_gaps_and_nothing_else(model):
    filled, response = model.impute(X, Y)
    pd.testing.assert_frame_equal(filled.where(X.notna()), X)
    pd.testing.assert_series_equal(response.where(Y.notna()), Y)
    assert filled.notna().all(axis=None)
    np.testing.assert_allclose(response[Y.isna()], model.predict(X[Y.isna()]))


def test_multiple_imputations_are_calibrated_and_repeatable(model):
    pairs = model.sample_imputations(X, Y, 39)
    drawn = np.array([np.column_stack(pair) for pair in pairs])
    cells, truth = np.column_stack(DATA[:2]), np.column_stack(DATA[2:4])
    gaps = np.isnan(cells)
    assert (drawn[:, ~gaps] == cells[~gaps]).all()
    rank = (drawn < truth).sum(axis=0)[gaps]
    assert 0.7 < np.mean((rank >= 4) & (rank < 36)) < 0.9  # 80% in expectation
    serial = clone(model).set_params(n_jobs=1).fit(X, Y).sample_imputations(X, Y, 2)
    pd.testing.assert_frame_equal(serial[1][0], pairs[1][0], check_exact=True)


def test_imputations_carry_the_uncertainty_of_the_parameters(model):
    # The noise averages out over many copies of one row. What is left is the parameters' doubt.
    rows = pd.DataFrame(np.full((4000, 2), 6.0), columns=X.columns)
    means = [y.mean() for _, y in model.sample_imputations(rows, n=20)]
    assert np.std(means) > 5 * model.predict(rows[:1], return_std=True)[1][0] / np.sqrt(4000)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_components": 0},
        {"n_components": "aic"},
        {"n_components": 2.5},
        {"n_components": 300},
        {"gating": "logistic"},
        {"algorithm": "em"},
        {"algorithm": "rem", "gating": "covariates"},
        {"n_init": 0},
        {"max_components": 0},
        {"prior_strength": -1},
        {"max_iter": 0},
        {"tol": np.nan},
        {"outliers": "trim"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        MixtureRegression(**arguments).fit(X, Y)


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("BAYESREG_MEMORY_GB", "1")
    wide = np.random.default_rng(0).normal(size=(20, 3000))
    with pytest.raises(MemoryError, match="3,000 columns"):
        MixtureRegression(2).fit(wide, wide[:, 0])


def test_plots_show_the_fit(model):
    ax = mixture.plot_components(model, predictor="cost $")
    assert ax.get_xlabel() == r"cost \$" and ax.get_ylabel() == "yield"
    assert len(ax.collections[0].get_offsets()) == (X["cost $"].notna() & Y.notna()).sum()
    ends, heights = ax.lines[1].get_data()
    alone = pd.DataFrame({"cost $": ends, "_rate": np.nan})
    np.testing.assert_allclose(heights, model.predict_components(alone)[:, 0])
    ring = mixture.plot_selection(model).lines[-1].get_xydata()
    np.testing.assert_allclose(ring, [[2, model.selection_["bic"].min()]])
    assert len(mixture.plot_convergence(model).lines[0].get_xdata()) == model.n_iter_
    points = mixture.plot_coefficients(model).collections[-1].get_offsets()
    np.testing.assert_allclose(points[:, 0], model.coef_.T.ravel())
    with pytest.raises(ValueError, match="none of the columns: 'cost"):
        mixture.plot_components(model, predictor="price")
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([MixtureRegression(2, "constant", n_init=2, max_iter=60)])
def test_scikit_learn(estimator, check):
    check(estimator)


def test_summary_tells_a_predictor_named_weight_from_the_components_weight():
    model = MixtureRegression(2).fit(X.set_axis(["weight", "intercept"], axis=1), Y)
    coef = model.summary()["coef"].unstack("predictor")
    np.testing.assert_array_equal(coef[["weight", "intercept"]], model.coef_)
    np.testing.assert_array_equal(coef["(weight)"], model.weights_)
    np.testing.assert_array_equal(coef["(intercept)"], model.intercept_)


@pytest.mark.parametrize("argument", ["n_predictors", "n_components", "separation"])
def test_the_tent_refuses_sizes_that_it_cannot_have(argument):
    with pytest.raises(ValueError, match="design='random'"):
        simulate(**{argument: 3})
