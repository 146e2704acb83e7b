import warnings

import jax
import joblib
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import stats

import bayesreg
from bayesreg.core import DataWarning
from bayesreg.graphical import GraphicalRegression, corrected_least_squares, decompose, simulate

ROWS, SIZE = 60, 80


def with_factors(n_rows, size, seed=0):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(3, size)) + np.array([[1], [0], [0]])
    return stats.zscore(rng.normal(size=(n_rows, 3)) @ loadings + rng.normal(size=(n_rows, size)))


X = with_factors(ROWS, SIZE)
TRUTH = np.r_[3.0, -3, 3, np.zeros(SIZE - 3)]
y = X @ TRUTH + np.random.default_rng(1).normal(size=ROWS)


@pytest.fixture(scope="module")
def model():
    return GraphicalRegression().fit(X, y)


def on_its_graph(model, **arguments):
    return GraphicalRegression(model.graph_, correction=True, **arguments)


def dense_scores(dense, graph, support):
    """Whiten by a matrix root, and project each score on its own."""
    values, vectors = np.linalg.eigh(X @ X.T)
    root = vectors / np.sqrt(values + 3 * np.median(values[1:])) @ vectors.T
    white = root @ X
    scores = white @ dense.inverse_gram(white, nx.convert_node_labels_to_integers(graph))
    for j in range(SIZE):
        others = white[:, [k for k in support if k != j]]
        scores[:, j] -= others @ np.linalg.lstsq(others, scores[:, j])[0]
    return root @ scores / (scores * white).sum(axis=0)


def test_estimate_and_errors_equal_the_dense_formulas(model, dense):
    assert model.corrected_ and model.pilot_support_.tolist() == [0, 1, 2]
    scores = dense_scores(dense, model.graph_, [0, 1, 2])
    np.testing.assert_allclose(model.coef_, y @ scores, atol=1e-9)
    pilot = np.column_stack([np.ones(ROWS), X[:, :3]])
    hat = pilot @ np.linalg.pinv(pilot)
    residual = y - hat @ y
    assert model.noise_variance_ == pytest.approx(residual @ residual / (ROWS - 4))
    root = scores * (residual / (1 - np.diag(hat)))[:, None]
    np.testing.assert_allclose(model.coef_covariance_, root.T @ root, atol=1e-9)
    robust = on_its_graph(model, covariance="robust").fit(X, y)
    np.testing.assert_allclose(robust.coef_covariance_, root.T @ root, atol=1e-9)
    formula = on_its_graph(model, covariance="formula").fit(X, y)
    expected = model.noise_variance_ * scores.T @ scores
    np.testing.assert_allclose(formula.coef_covariance_, expected, atol=1e-9)
    mean, std = formula.predict(X, return_std=True)
    np.testing.assert_allclose(mean, y.mean() + X @ (y @ scores), atol=1e-8)
    variance = model.noise_variance_ * (1 + 1 / ROWS) + np.diag(X @ expected @ X.T)
    np.testing.assert_allclose(std**2, variance)


def test_missed_effects_are_fitted_by_restricted_likelihood(model, dense):
    rng = np.random.default_rng(0)
    response = y + X @ rng.normal(scale=0.15, size=SIZE)
    fit = on_its_graph(model, covariance="formula").fit(X, response)
    pilot = np.column_stack([np.ones(ROWS), X[:, fit.pilot_support_]])
    contrasts = np.linalg.qr(pilot, mode="complete")[0][:, pilot.shape[1] :]

    def likelihood(ratio):
        shape, values = (
            contrasts.T @ (np.eye(ROWS) + ratio * X @ X.T) @ contrasts,
            response @ contrasts,
        )
        noise = values @ np.linalg.solve(shape, values) / len(values)
        return stats.multivariate_normal(cov=noise * shape).logpdf(values), noise, ratio

    _, noise, ratio = max(map(likelihood, np.geomspace(1e-4, 1, 100)))
    scores = dense_scores(dense, model.graph_, fit.pilot_support_)
    leaks = X.T @ scores - np.eye(SIZE)  # the bias from a unit effect of each column
    expected = noise * (scores.T @ scores + ratio * leaks.T @ leaks)
    assert ratio > 0.005
    assert fit.noise_variance_ == pytest.approx(noise, rel=0.06)
    np.testing.assert_allclose(np.diag(fit.coef_covariance_), np.diag(expected), rtol=0.06)
    for kind, tolerance in ("fixed", 0.05), ("search", 0.2):
        resampled = GraphicalRegression(n_bootstrap=60, bootstrap=kind).fit(X, response)
        variances = np.diag(resampled.coef_covariance_) / np.diag(expected)
        assert np.sqrt(variances).mean() == pytest.approx(1, abs=tolerance)


def test_the_compiled_function_is_the_fit_counts_weights_and_differentiates(x64, model):
    sets, support = decompose(model.graph_), np.append(model.pilot_support_, -1)

    def solve(X, y, weights):
        return corrected_least_squares(X, y, *sets, support, weights)[:2]

    coef, intercept = solve(X + 1, y, np.ones(ROWS))
    np.testing.assert_allclose(coef, model.coef_, atol=1e-9)
    assert intercept == pytest.approx(model.intercept_ - model.coef_.sum())
    np.testing.assert_allclose(solve(X, X @ TRUTH, np.ones(ROWS))[0], TRUTH, atol=1e-9)
    rows = np.r_[0, 0, 1, 1, 1, 5:ROWS]
    counts = np.bincount(rows).astype(float)
    np.testing.assert_allclose(
        solve(X, y, counts)[0], solve(X[rows], y[rows], np.ones(ROWS))[0], atol=1e-9
    )
    check_grads(jax.jit(solve), (X, y, counts + 1), order=1, modes=["rev"], eps=1e-6)


def test_auto_looks_at_x_alone_and_only_after_a_search_on_bic(model, dense):
    assert GraphicalRegression().fit(X, np.ones(ROWS)).corrected_
    assert not GraphicalRegression().fit(simulate(ROWS, SIZE).X, y).corrected_
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        for arguments in ({"correction": False}, {"graph": model.graph_}, {"graph": "sse"}):
            plain = GraphicalRegression(**arguments).fit(X, y)
            assert not plain.corrected_ and plain.pilot_support_ is None
            graph = nx.convert_node_labels_to_integers(plain.graph_)
            np.testing.assert_allclose(plain.coef_, dense.coef(X, y, graph), atol=1e-9)


def test_a_factor_that_the_graph_absorbs_pair_by_pair_is_seen():
    rng = np.random.default_rng(0)
    assert (
        GraphicalRegression()
        .fit(rng.normal(size=(ROWS, 1)) + rng.normal(size=X.shape), y)
        .corrected_
    )


def error_rates(estimator, X, truth, noise_sd, runs):
    rng, rates = np.random.default_rng(0), []
    for _ in range(runs):
        table = estimator.fit(X, X @ truth + noise_sd * rng.normal(size=len(X))).summary()
        nulls, covered = table[truth == 0], (table["lower"] < truth) & (truth < table["upper"])
        false = (nulls["p_value"] < 0.05).mean(), (nulls["p_holm"] < 0.05).any()
        rates.append([*false, covered[truth != 0].mean()])
    return np.mean(rates, axis=0)


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
def test_error_rates_hold_on_the_eye_data(reference_data):
    probes = stats.zscore(reference_data("eyedata").drop(columns="trim32").to_numpy())
    truth = np.where(np.arange(200) % 40 == 7, 0.7, 0) * (-1) ** (np.arange(200) // 40)
    fit = GraphicalRegression().fit(probes, probes @ truth)
    assert fit.corrected_
    np.testing.assert_allclose(fit.coef_, truth, atol=1e-9)
    nulls, any_false, coverage = error_rates(on_its_graph(fit), probes, truth, 1, 60)
    assert 0.02 < nulls < 0.07 and any_false <= 0.1 and coverage >= 0.9
    assert error_rates(GraphicalRegression(fit.graph_), probes, truth, 1, 10)[0] > 0.07


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
def test_the_default_errors_allow_for_unequal_noise(model, dense):
    truth = np.where(np.arange(SIZE) == 0, 6.0, 0)
    noise_sd = np.abs(dense_scores(dense, model.graph_, [0])[:, 0])
    noise_sd /= noise_sd.mean()
    robust = error_rates(on_its_graph(model), X, truth, noise_sd, 80)[2]
    formula = error_rates(on_its_graph(model, covariance="formula"), X, truth, noise_sd, 80)[2]
    assert formula < 0.85 < robust


def test_a_signal_that_is_not_sparse_warns(model):
    dense_signal = X @ np.random.default_rng(0).normal(size=SIZE)
    with pytest.warns(DataWarning, match="not sparse enough.*effects beyond"):
        on_its_graph(model).fit(X, y + dense_signal)
    with pytest.warns(DataWarning, match="not sparse enough.*needs 1[6-9] predictors for 60 rows"):
        on_its_graph(model).fit(X, X[:, :17] @ 1.5 ** np.arange(17))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        on_its_graph(model).fit(X, y)


def test_with_two_rows_a_column_the_correction_is_least_squares():
    tall = with_factors(200, 30)
    response = tall.sum(axis=1) + np.random.default_rng(1).normal(size=200)
    model = GraphicalRegression().fit(tall, response)
    exact = GraphicalRegression(nx.complete_graph(30)).fit(tall, response)
    assert model.corrected_ and model.covariance_method_ == "formula"
    numbers = ["coef", "std_error", "lower", "p_value"]
    np.testing.assert_allclose(model.summary()[numbers], exact.summary()[numbers], rtol=1e-7)
    np.testing.assert_allclose(model.predict(tall, True), exact.predict(tall, True), rtol=1e-7)


@pytest.mark.parametrize("kind", ["fixed", "search"])
def test_the_bootstrap_is_of_the_corrected_estimate(model, kind):
    fit = GraphicalRegression(n_bootstrap=150, bootstrap=kind, n_jobs=2).fit(X, y)
    std_error = model.summary()["std_error"]
    np.testing.assert_array_equal(fit.coef_, model.coef_)
    np.testing.assert_allclose(fit.coef_covariance_, np.cov(fit.bootstrap_coef_.T), atol=1e-12)
    np.testing.assert_allclose(fit.summary()["std_error"], std_error, rtol=0.25)
    assert (np.abs(fit.bootstrap_coef_.mean(axis=0) - fit.coef_) < 0.35 * std_error).all()
    # 150 resamples cannot count their way past Holm among 80 predictors.
    assert np.flatnonzero(fit.summary()["p_holm"] < 0.05).tolist() == [0, 1, 2]
    with joblib.parallel_config(backend="sequential"):
        serial = GraphicalRegression(n_bootstrap=6, bootstrap=kind).fit(X, y)
    np.testing.assert_array_equal(serial.bootstrap_coef_, fit.bootstrap_coef_[:6])


def test_adjusted_p_values_follow_their_definitions(model):
    table = model.summary().sort_values("p_value")
    p_value = table["p_value"].to_numpy()
    holm = [min(1, max(p_value[k] * (SIZE - k) for k in range(i + 1))) for i in range(SIZE)]
    q_value = [min(p_value[k] * SIZE / (k + 1) for k in range(i, SIZE)) for i in range(SIZE)]
    np.testing.assert_allclose(table["p_holm"], holm)
    np.testing.assert_allclose(table["q_value"], q_value)


@settings(max_examples=6)
@given(order=st.permutations(range(SIZE)), seed=st.integers(0, 99))
def test_order_shift_and_scale_change_nothing(model, order, seed):
    y_scale, *scale = 10.0 ** np.random.default_rng(seed).integers(-9, 10, SIZE + 1)
    other = GraphicalRegression().fit((X[:, order] + 1e3) * scale, (y - 1e3) * y_scale)
    for column in ("coef", "std_error"):
        found = other.summary()[column] * scale / y_scale
        np.testing.assert_allclose(found, model.summary()[column].iloc[order], atol=1e-7)


def test_copies_share_their_effect_and_constants_have_none(model):
    with pytest.warns(DataWarning, match="constant.*duplicated") as caught:
        fit = GraphicalRegression().fit(np.column_stack([X, -2 * X[:, 0], np.ones(ROWS)]), y)
    half = model.coef_[0] / 2
    assert len(caught) == 1
    np.testing.assert_allclose(fit.coef_, [half, *model.coef_[1:], -half / 2, 0], atol=1e-9)


def test_a_combination_of_the_pilots_columns_is_named(model):
    tied = X.copy()
    tied[:, 40] = X[:, 0] + 2 * X[:, 1] - X[:, 2]
    with pytest.warns(DataWarning, match="'x(0|1|2|40)' cannot be told from a combination"):
        fit = GraphicalRegression(nx.Graph(), correction=True).fit(tied, y)
    assert np.isfinite(fit.coef_covariance_).all() and (fit.coef_ == 0).sum() == 1


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
@pytest.mark.parametrize(
    ("table", "response"),
    [(X, np.ones(ROWS)), (np.ones((9, 4)), y[:9]), (X[:2, :4], y[:2]), (X[:3, :4], y[:3])],
    ids=["constant y", "constant X", "two rows", "three rows"],
)
def test_degenerate_tables_discover_nothing(table, response):
    summary = GraphicalRegression(correction=True).fit(table, response).summary()
    assert not summary.isna().any(axis=None) and (summary["p_holm"] > 0.05).all()


def test_a_corrected_fit_is_saved(model, tmp_path):
    bayesreg.save(model, tmp_path / "model")
    loaded = bayesreg.load(tmp_path / "model")
    assert loaded.corrected_ and loaded.summary().equals(model.summary())
    np.testing.assert_array_equal(loaded.pilot_support_, model.pilot_support_)


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
def test_repeated_rows_do_not_let_the_pilot_fit_y_exactly():
    fit = GraphicalRegression(correction=True).fit(X[:12], y[:12], np.full(12, 10))
    assert len(fit.pilot_support_) <= 4 and fit.noise_variance_ > 1e-6
