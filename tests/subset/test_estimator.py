"""SubsetRegression as a user meets it."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import bayesreg
from bayesreg.core import DataWarning
from bayesreg.subset import SubsetRegression, fitting, log_likelihood, simulate, virtual_measurement

pytestmark = pytest.mark.filterwarnings("ignore:The largest size searched")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    X = pd.DataFrame(rng.normal(size=(40, 6)), columns=list("abcdef"))
    noise = rng.uniform(0.5, 1.5, 40)
    return X, (3 + X.a - 0.8 * X.d + 0.3 * X.e + noise * rng.normal(size=40)).to_numpy(), noise


@pytest.fixture(scope="module")
def model(table):
    return SubsetRegression().fit(*table[:2])


@parametrize_with_checks([SubsetRegression(max_size=2, n_best=2, cv=2, n_jobs=1)])
@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_tables_hold_every_size(model):
    assert list(model.best_.index) == list(range(7))
    assert model.best_.variables[2] == ("a", "d")
    assert model.n_evaluated_ == len(model.ranking_) == 64
    assert model.ranking_.probability.sum() == pytest.approx(1)
    by_size = model.ranking_.groupby("size").probability.sum()
    np.testing.assert_allclose(model.size_probability_, by_size)
    scored = model.score_subsets(iter([("d", "a"), [0, 3]]))
    np.testing.assert_allclose(scored.free_energy, [model.best_.free_energy[2]] * 2)


@pytest.mark.parametrize("prior", ["g", "gaussian"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_chosen_subset_has_weighted_least_squares_errors(table, prior, fit_intercept):
    X, y, noise = table
    y = y - 3 * (not fit_intercept)
    model = SubsetRegression(prior=prior, fit_intercept=fit_intercept).fit(X, y, noise)
    A = np.column_stack([X.loc[:, model.support_], np.ones((40, int(fit_intercept)))])
    k, dof = model.support_.sum(), 40 - A.shape[1]
    coef, rss = np.linalg.lstsq(A / noise[:, None], y / noise)[:2]
    factor = rss[0] / dof if prior == "g" else 1
    covariance = factor * np.linalg.inv(A.T @ (A / noise[:, None] ** 2))
    summary, error = model.summary(0.9), np.sqrt(np.diag(covariance))[:k]
    assert list(summary.index) == list(X.columns[model.support_])
    np.testing.assert_allclose(summary.coef, coef[:k])
    quantile = stats.t.ppf(0.95, dof) if prior == "g" else stats.norm.ppf(0.95)
    np.testing.assert_allclose(summary.upper, coef[:k] + quantile * error)
    mean, std = model.predict(X, return_std=True, noise=noise)
    np.testing.assert_allclose(mean, A @ coef)
    np.testing.assert_allclose(mean, X @ model.coef_ + model.intercept_)
    np.testing.assert_allclose(std**2, factor * noise**2 + np.diag(A @ covariance @ A.T))
    expected = stats.norm.logpdf(y, mean, model.noise_variance_**0.5)
    np.testing.assert_allclose(log_likelihood(model.params_, X.to_numpy(), y), expected, 1e-4)


@pytest.mark.parametrize("prior", ["g", "gaussian"])
def test_model_average_covers_subsets_beyond_the_ranking(table, prior):
    X, y, noise = table
    scale = 40 if prior == "g" else 0.8
    settings = {"prior": prior, "prior_scale": scale, "model_prior": "uniform", "n_best": 1}
    model = SubsetRegression(standardize=False, **settings).fit(X, y, noise)
    subsets = [list(s) for k in range(7) for s in itertools.combinations(range(6), k)]
    weights, centre = noise**-2, np.average(y, weights=noise**-2)
    A, means, variances = (X - np.average(X, 0, weights)).to_numpy(), [], []
    for subset in subsets:
        B = A[:, subset]
        gram, cross = B.T @ (B * weights[:, None]), B.T @ (weights * (y - centre))
        precision = gram + (gram / scale if prior == "g" else np.eye(len(subset)) / scale**2)
        coef = np.linalg.solve(precision, cross)
        factor = (weights @ (y - centre) ** 2 - coef @ cross) / 37 if prior == "g" else 1
        means.append(centre + B @ coef)
        spread = np.diag(B @ np.linalg.solve(precision, B.T))
        variances.append(factor * (4 + 1 / weights.sum() + spread))
    probability = special.softmax(-model.score_subsets(subsets).free_energy)
    mean, std = model.predict(X, return_std=True, average=True, noise=2)
    np.testing.assert_allclose(mean, probability @ means, rtol=1e-7)
    np.testing.assert_allclose(std**2, probability @ (variances + (means - mean) ** 2), rtol=1e-7)


@given(
    order=st.permutations(range(6)),
    powers=st.lists(st.integers(-9, 9), min_size=7, max_size=7),
    known=st.booleans(),
)
def test_order_shift_and_scale_change_nothing(table, order, powers, known):
    X, y, noise = table
    *scales, unit = 10.0 ** np.array(powers)
    moved = ((X + 2.45e6) * scales).iloc[:, order]
    plain = SubsetRegression().fit(X, y, noise if known else None)
    other = SubsetRegression().fit(moved, (y + 1e4) * unit, noise * unit if known else None)
    np.testing.assert_allclose(
        other.inclusion_probability_, plain.inclusion_probability_[order], rtol=1e-6
    )
    np.testing.assert_allclose(other.coef_, (plain.coef_ * unit / scales)[order], rtol=1e-6)
    np.testing.assert_allclose(other.best_.cv_error, plain.best_.cv_error * unit**2, rtol=1e-6)


def test_result_does_not_depend_on_the_workers():
    data = simulate(30, 59)
    one, two = (SubsetRegression(4, n_jobs=n).fit(data.X, data.y) for n in (1, 2))
    pd.testing.assert_frame_equal(one.ranking_, two.ranking_, check_exact=True)
    np.testing.assert_array_equal(one.inclusion_probability_, two.inclusion_probability_)
    np.testing.assert_array_equal(*(fit.predict(data.X, average=True) for fit in (one, two)))


def test_automatic_sizes_grow_while_the_largest_holds_much(monkeypatch):
    monkeypatch.setattr(fitting, "_first_sizes", lambda data, request: [0, 1])
    data = simulate(60, 6, coef=[1, 1, 1], noise=0.01)
    model = SubsetRegression(model_prior="uniform", prior_scale=1e6).fit(data.X, data.y)
    assert list(model.best_.index) == [0, 1, 2, 3, 4, 5]
    np.testing.assert_array_equal(model.support_, data.support)


def test_a_search_beyond_reach_is_refused():
    data = simulate(30, 1000)
    with pytest.raises(ValueError, match=r"2\.63e\+23 subsets.*years.*replica_exchange"):
        SubsetRegression(10, 10, search="exhaustive").fit(data.X, data.y)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("BAYESREG_MEMORY_GB", "0.1")
    data = simulate(30, 1000)
    with pytest.raises(MemoryError, match="1,000 columns in 10 folds"):
        SubsetRegression(criterion="cv", search="exhaustive").fit(data.X, data.y)


def test_warnings(table):
    X, y, noise = table
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SubsetRegression().fit(X, y, noise)
    with pytest.warns(DataWarning, match="noise is too small.*prior='g'"):
        SubsetRegression().fit(X, y, noise / 3)
    with pytest.warns(DataWarning, match="largest size searched, 2"):
        SubsetRegression(2).fit(X, y)
    with pytest.warns(DataWarning, match="rounds free energies"):
        SubsetRegression().fit(X, 3 * X.a, 1e-7)
    with pytest.warns(DataWarning, match="may well be luck"):
        SubsetRegression().fit(X, y, 4 * noise)
    with pytest.warns(UserWarning, match="within one size"):
        SubsetRegression(2, prior="flat").fit(X, y, noise)
    with pytest.warns(DataWarning, match="constant: 'f'; duplicated: 'a' = 'b'"):
        model = SubsetRegression().fit(X.assign(b=X.a, f=0.1), y)
    assert model.inclusion_probability_[5] == 0
    assert model.inclusion_probability_[0] == pytest.approx(model.inclusion_probability_[1])
    assert list(model.support_[:2]) == [True, False]


@pytest.mark.parametrize(
    ("arguments", "noise", "message"),
    [
        ({"max_size": -1}, None, "max_size"),
        ({"max_size": 1, "min_size": 2}, None, "min_size=2 is above"),
        ({"min_size": 7}, None, "more than the 6 variables"),
        ({"max_size": 1, "always_include": ["a", "b"]}, None, "count toward"),
        ({"always_include": ["z"]}, None, "names 'z'"),
        ({"always_include": [6]}, None, "position in always_include"),
        ({"criterion": "aic"}, None, "criterion"),
        ({"prior": "gaussian"}, None, "needs the noise"),
        ({"prior": "flat", "prior_scale": 2}, 1.0, "no scale"),
        ({"prior_scale": 0}, None, "prior_scale"),
        ({"n_best": 0}, None, "n_best"),
        ({}, 0.0, "must be positive"),
        ({}, [1.0, 2.0], "noise"),
    ],
)
def test_bad_arguments_name_the_cause(table, arguments, noise, message):
    with pytest.raises(ValueError, match=message):
        SubsetRegression(**arguments).fit(*table[:2], noise)


def test_requests_that_have_no_answer(table, model):
    X, y, _ = table
    with pytest.raises(ValueError, match="y is constant"):
        SubsetRegression().fit(X, np.full(40, 0.3))
    with pytest.warns(DataWarning), pytest.raises(ValueError, match="look at always_include"):
        SubsetRegression(always_include=["a", "b"]).fit(X.assign(b=X.a), y)
    with pytest.raises(ValueError, match="probabilities=True"):
        SubsetRegression(probabilities=False).fit(X, y).predict(X, average=True)
    with pytest.raises(ValueError, match="size must be one of"):
        model.density_of_states(9)
    with pytest.raises(ValueError, match="increasing"):
        model.density_of_states(2, bins=[2, 1])
    assert model.density_of_states(0)["count"].sum() == 1


def test_supernovae_depend_on_stretch_and_colour(reference_data):
    data = reference_data("supernovae")
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 4))).add_prefix("noise")
    X = pd.concat([data[["x1", "color"]], X], axis=1)
    y, error = data.absolute_magnitude, data.magnitude_error
    with pytest.warns(DataWarning, match="noise is too small"):
        stated = SubsetRegression().fit(X, y, error)
    assert stated.best_.variables[2] == ("x1", "color")
    honest = SubsetRegression(prior="g").fit(X, y, error)
    assert list(X.columns[honest.support_]) == ["x1", "color"]
    assert honest.inclusion_probability_[2:].max() < 0.5


def test_numbers_as_column_names_are_never_taken_for_positions():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(30, 3)), columns=[1, 2, 3]), rng.normal(size=30)
    with pytest.raises(ValueError, match="both the name of a column and the position"):
        SubsetRegression(always_include=[2]).fit(X, y)
    assert SubsetRegression(1, always_include=[3]).fit(X, y).support_.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"criterion": "bic", "search": "branch_and_bound"},
        {"criterion": "cv"},
        {"prior": "gaussian"},
    ],
)
@given(seed=st.integers(0, 2**16))
@hypothesis_settings(max_examples=3)
@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
def test_a_weight_counts_rows(table, settings, seed):
    X, y, noise = table
    counts, fold = np.random.default_rng(seed).integers(0, 4, len(y)), np.arange(len(y)) % 4

    def fit(rows, **weights):
        cv = list(PredefinedSplit(fold[rows]).split())
        model = SubsetRegression(cv=cv, **settings)
        return model.fit(X.iloc[rows], y[rows], noise[rows], **weights)

    rows = np.arange(len(y))
    weighted, repeated = fit(rows, sample_weight=counts), fit(rows.repeat(counts))
    pd.testing.assert_frame_equal(weighted.ranking_, repeated.ranking_, rtol=1e-6)
    assert weighted.noise_variance_ == pytest.approx(repeated.noise_variance_)
    for average in (False, True):
        summaries = [model.summary(average=average) for model in (weighted, repeated)]
        pd.testing.assert_frame_equal(*summaries, rtol=1e-6)
        predictions = [model.predict(X, True, average) for model in (weighted, repeated)]
        np.testing.assert_allclose(*predictions, rtol=1e-6)


def test_what_cannot_count_rows_says_so(table):
    X, y, _ = table
    model = SubsetRegression().fit(X, y, sample_weight=2)
    with pytest.raises(ValueError, match="takes no sample_weight"):
        model.free_energy(X, y)
    with pytest.raises(ValueError, match="state both X and noise"):
        virtual_measurement(model, n_rows=[20])
    with pytest.raises(ValueError, match="divide them by their mean"):
        model.fit(X, y, sample_weight=np.full(len(y), 1 / len(y)))


def test_it_selects_for_a_pipeline(table, tmp_path):
    X, y, _ = table
    pipeline = make_pipeline(SubsetRegression(), LinearRegression()).set_output(transform="pandas")
    selector = pipeline.fit(X, y)[0]
    chosen = list(X.columns[selector.support_])
    assert list(selector.get_feature_names_out()) == list(pipeline[1].feature_names_in_) == chosen
    np.testing.assert_allclose(pipeline.predict(X), selector.predict(X))
    bayesreg.save(selector, tmp_path / "model")
    pd.testing.assert_frame_equal(bayesreg.load(tmp_path / "model").transform(X), X[chosen])
    spaced = X.reindex([0, -1, 1])  # a spreadsheet's blank row
    plain = selector.set_output(transform="default")
    np.testing.assert_array_equal(plain.transform(spaced), spaced[chosen])
    years = X.set_axis(range(2000, 2006), axis=1)
    with pytest.raises(ValueError, match="in the same order"):
        selector.fit(years, y).transform(years.iloc[:, ::-1])


def test_weights_need_not_be_whole():
    """The pair sweep's sums against those of the refit from the rows."""
    X, y = simulate(30, 60, coef=[0.4])[:2]
    weights = np.random.default_rng(0).uniform(1, 1.5, 30)
    model = SubsetRegression(3, 3, n_best=34_220, cv=2).fit(X, y, sample_weight=weights)
    exact = special.logsumexp(-model.ranking_["free_energy"])
    assert model._results_[3].log_evidence == pytest.approx(exact, abs=1e-8)
