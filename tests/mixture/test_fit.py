"""The exact algorithm: its optimum, its choices, its standard errors and its guards."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import DataWarning
from bayesreg.mixture import MixtureRegression, em, log_likelihood, simulate
from bayesreg.mixture.likelihood import quadratic_form
from bayesreg.mixture.packing import pack
from bayesreg.mixture.starts import draw_starts

GAPPED = simulate(300, design="random", separation=2.0, missing=0.15)


@pytest.fixture(scope="module")
def gapped():
    return MixtureRegression(2).fit(GAPPED.X, GAPPED.y)


def test_no_plain_em_step_lowers_the_objective(gapped, x64):
    sample = gapped._sample_
    blocks = pack(sample.cells, sample.random, 3)

    @jax.jit
    def plain_step(moments, problem):
        params = em.maximize(moments, problem)
        quadratic = quadratic_form(params)
        value, moments, _ = em.expect(quadratic, blocks)
        return moments, value + em.log_prior(params, quadratic, problem)

    for shared in (True, False):
        # A strong prior and floors that bind, so that an M-step that ignored them would show.
        prior = sample.prior._replace(
            strength=5.0, noise_floor=0.2, predictor_floor=np.full(2, 0.6)
        )
        problem = sample.problem(3, shared)._replace(prior=prior)
        rng = np.random.default_rng(0)
        for moments in draw_starts(sample.cells, sample.columns, 3, 3, shared, rng):
            trace = []
            for _ in range(150):
                moments, value = plain_step(moments, problem)
                trace.append(float(value))
            assert np.diff(trace).min() > -1e-9
            assert trace[-1] > trace[0] + 1


def test_the_trace_rises_to_the_likelihood_in_the_data_units(gapped, x64):
    assert gapped.converged_ and len(gapped.objective_trace_) == gapped.n_iter_
    assert np.diff(gapped.objective_trace_).min() >= -1e-9
    total = float(log_likelihood(gapped.params_, GAPPED.X, GAPPED.y).sum())
    assert (
        gapped.score_samples(GAPPED.X) + gapped.score_samples(GAPPED.X, GAPPED.y)
    ).sum() == pytest.approx(total)
    assert gapped.objective_trace_[-1] == pytest.approx(total, abs=0.2)  # less the weak prior
    chosen = gapped.selection_.query("selected").iloc[0]
    assert chosen.log_likelihood == pytest.approx(gapped.score_samples(GAPPED.X, GAPPED.y).sum())
    assert chosen.gating == gapped.gating_ == "covariates"


def test_one_component_without_a_prior_is_full_information_maximum_likelihood():
    # With nested gaps the likelihood factors, and has a closed form (Anderson 1957).
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = 1 + 2 * x + rng.normal(size=300)
    seen = rng.random(300) > expit(y - 1)
    slope, intercept = np.polyfit(y[seen], x[seen], 1)
    var_x = np.var(x[seen] - slope * y[seen]) + slope**2 * y.var()
    coef = slope * y.var() / var_x
    model = MixtureRegression(1, prior_strength=0).fit(np.where(seen, x, np.nan)[:, None], y)
    mean_x = intercept + slope * y.mean()
    expected = [y.mean() - coef * mean_x, coef, y.var() - coef**2 * var_x]
    found = [model.intercept_[0], model.coef_[0, 0], model.noise_variance_[0]]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_tone_data_reach_the_likelihood_of_mixtools(reference_data):
    tone = reference_data("tone")
    X, y = tone[["stretchratio"]], tone["tuned"]
    assert MixtureRegression(2, "constant").fit(X, y).score_samples(X, y).sum() >= 141.1


@pytest.mark.parametrize(("missing", "bound"), [(0.0, 1.15), (0.3, 1.3)])
def test_defaults_predict_the_tent(missing, bound):
    data, test = simulate(missing=missing), simulate(5000, random_state=1)
    mean, sd = MixtureRegression().fit(data.X, data.y).predict(test.X, return_std=True)
    assert np.sqrt(np.mean((mean - test.y) ** 2)) < bound * test.noise_sd
    assert 0.92 < np.mean(np.abs(mean - test.y) < 1.96 * sd) < 0.98


def test_standard_errors_equal_those_of_a_numerical_hessian(gapped, x64):
    params, upper = gapped.params_, np.triu_indices(2)
    parts = [*params[1:3], np.sqrt(params.noise_variance), params.weights[:1]]
    parts += [params.predictor_mean, params.predictor_covariance[:, *upper]]
    flat = np.concatenate([part.ravel() for part in parts])

    def total(v):
        weights, covariance = np.array([v[8], 1 - v[8]]), v[13:].reshape(2, 3)[:, [[0, 1], [1, 2]]]
        parts = weights, v[:2], v[2:6].reshape(2, 2), v[6:8] ** 2, v[9:13].reshape(2, 2), covariance
        moved = type(params)(*parts, params.modelled)
        return np.asarray(log_likelihood(moved, GAPPED.X, GAPPED.y)).sum()

    steps = 1e-3 * np.eye(len(flat))
    ahead = np.array([[total(flat + a + b) + total(flat - a - b) for a in steps] for b in steps])
    across = np.array([[total(flat + a - b) for a in steps] for b in steps])
    expected = np.sqrt(np.diag(np.linalg.inv(-(ahead - across - across.T) / 4e-6)))
    summary = gapped.summary()
    found = summary["std_error"].to_numpy()
    np.testing.assert_allclose(found[[0, 5, 1, 2, 6, 7, 3, 8, 4]], expected[:9], rtol=2e-3)
    assert (summary["lower"] < summary["coef"]).all() and (summary["coef"] < summary["upper"]).all()
    narrow = gapped.summary(level=0.5).loc[(0, "x0")]
    assert narrow.upper - narrow.coef == pytest.approx(0.67449 * narrow.std_error, rel=1e-4)


def test_gaps_that_depend_on_y_leave_no_bias_and_intervals_cover():
    model, estimates, dropped, covered = MixtureRegression(1), [], [], []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=300)
        y = x + rng.normal(size=300)
        lost = np.argsort(np.argsort(y + rng.normal(size=300))) >= 150
        line = model.fit(np.where(lost, np.nan, x)[:, None], y).summary().loc[(0, "x0")]
        estimates.append(line.coef)
        covered.append(line.lower < 1 < line.upper)
        dropped.append(np.polyfit(x[~lost], y[~lost], 1)[0])
    assert abs(np.mean(estimates) - 1) < 3 * np.std(estimates) / np.sqrt(300)
    assert 0.92 <= np.mean(covered) <= 0.98
    assert np.mean(dropped) < 0.8


def one_line(draw=lambda rng: rng.normal(size=1000)):
    rng = np.random.default_rng(0)
    x = draw(rng).astype(float)
    return x[:, None], 2 * x + rng.normal(size=1000)


@pytest.mark.parametrize("shape", ["standard_normal", "random", "standard_exponential", "discrete"])
def test_one_regression_selects_one_component(shape):
    X, y = one_line(
        lambda rng: rng.integers(3, size=1000) if shape == "discrete" else getattr(rng, shape)(1000)
    )
    assert MixtureRegression().fit(X, y).n_components_ == 1


def test_the_shape_of_a_missing_predictor_is_not_taken_for_regimes():
    X, y = one_line(lambda rng: 3 * rng.standard_exponential(1000))
    X[::3] = np.nan
    model = MixtureRegression().fit(X, y)
    assert model.n_components_ == 1
    assert model.selection_["bic"].idxmin() > 0


def awkward(kind):
    X, y = one_line()
    if kind == "repeated points":
        X[:300], y[:300] = 1, 3
    elif kind == "outlier":
        y[0] = 1000
    elif kind == "discrete predictor":
        y += 2 * ((X > 0) - X)[:, 0]
        X = (X > 0).astype(float)
    return X, y.round() if kind == "rounded response" else y


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
@pytest.mark.parametrize(
    "kind", ["repeated points", "outlier", "discrete predictor", "rounded response"]
)
@pytest.mark.parametrize("n_components", ["bic", 3])
def test_no_component_collapses(kind, n_components):
    X, y = awkward(kind)
    model = MixtureRegression(n_components).fit(X, y)
    assert model.noise_variance_.min() > 0.01  # the noise has variance 1
    assert model.params_.predictor_covariance.min() > 1e-3
    assert np.isfinite(model.predict(X, return_std=True)).all()
    assert n_components == 3 or model.n_components_ == 1


def test_a_component_of_one_outlier_is_reported():
    with pytest.warns(DataWarning, match=r"Components \[2\] rest on a handful"):
        MixtureRegression(3, outliers=False).fit(*awkward("outlier"))


@pytest.mark.parametrize("n_components", ["bic", 3])
def test_an_exact_line_is_found(n_components):
    X, _ = one_line()
    model = MixtureRegression(n_components).fit(X, 1 + 2 * X[:, 0])
    np.testing.assert_allclose(model.coef_, 2, rtol=1e-6)
    assert (model.noise_variance_ > 0).all() and np.isfinite(model.objective_trace_).all()


def test_the_prior_does_not_swamp_regimes_that_lie_far_apart():
    X, y = one_line()
    model = MixtureRegression().fit(X, y + 1e4 * (np.arange(1000) % 2))
    np.testing.assert_allclose(model.noise_variance_, [1, 1], rtol=0.15)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.floats(-1e5, 1e5), st.booleans())
def test_the_fit_ignores_units_and_column_order(gapped, powers, offset, flip):
    scale = 10 ** np.array(powers) * (-1 if flip else 1)
    X, y = ((GAPPED.X + offset) * scale[:2])[:, ::-1], (GAPPED.y - offset) * scale[2]
    model = MixtureRegression(2, n_jobs=1).fit(X, y)
    np.testing.assert_allclose(model.coef_[:, ::-1] * scale[:2] / scale[2], gapped.coef_, atol=1e-6)
    np.testing.assert_allclose(
        model.predict(X) / scale[2] + offset, gapped.predict(GAPPED.X), atol=1e-6
    )


def test_dummies_and_degenerate_columns_enter_the_regressions_only():
    data = simulate(300, design="random", n_predictors=1, noise_sd=0.2, separation=3.0)
    group = np.arange(300) % 3 == 0
    X = pd.DataFrame({"g": np.where(group, "b", "a"), "x": data.X[:, 0], "c": 7.0})
    X["copy"] = X["x"]
    with pytest.warns(DataWarning, match="constant: 'c'; duplicated"):
        model = MixtureRegression(2).fit(X, data.y + 5 * group)
    assert model.params_.modelled.columns == (1, 3) and model.gating_ == "covariates"
    expected = np.column_stack([[5, 5], data.coef / 2, [0, 0], data.coef / 2])
    np.testing.assert_allclose(model.coef_[np.argsort(model.intercept_)], expected, atol=0.08)


def test_categories_alone_are_enough():
    rng = np.random.default_rng(0)
    group, regime = rng.integers(2, size=(2, 300))
    y = np.where(regime, 4 * group, 8 - 2 * group) + rng.normal(0, 0.3, 300)
    X = pd.DataFrame({"g": np.array(["a", "b"])[group]})
    model = MixtureRegression(2).fit(X, y)
    means = np.sort(model.predict_components(pd.DataFrame({"g": ["a", "b"]})))
    np.testing.assert_allclose(means, [[0, 8], [4, 6]], atol=0.12)
    assert model.gating_ == "constant" and (model.summary()["std_error"] < 0.1).all()


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = MixtureRegression(1, max_iter=2).fit(*one_line())
    assert not model.converged_ and model.n_iter_ == 2


def test_starts_screened_on_part_of_a_large_table_reach_the_same_fit(monkeypatch):
    data = simulate(2400, design="random", n_predictors=1)
    model = MixtureRegression(2, "constant")
    expected = model.fit(data.X, data.y).coef_
    monkeypatch.setattr("bayesreg.mixture.fitting._SCREENING_ROWS", 500)
    monkeypatch.setattr("bayesreg.mixture.fitting._IDLE_BUDGET", 1)
    np.testing.assert_allclose(model.fit(data.X, data.y).coef_, expected, atol=1e-4)
