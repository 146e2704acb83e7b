"""`sample_weight` against repeated rows, and labels that are a known one misspelt."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayesreg
from bayesreg import DataWarning, mixture
from bayesreg.mixture import MixtureRegression

pytestmark = pytest.mark.filterwarnings("ignore::bayesreg.DataWarning")

# The shapes are those of test_whole_model.py, with and without the repeats, to share its programs.
RNG = np.random.default_rng(0)
GROUPS = RNG.integers(64, size=160)
REGIME = (RNG.random(64) < 0.4)[GROUPS]
KIND = np.where((RNG.random(160) < 0.9) == REGIME, "b", "a")
x = RNG.normal(2.0 * REGIME, 1)
Y = np.where(REGIME, 4 - x, x) + (KIND == "b") + 0.3 * RNG.normal(size=160)
Y[0], x[10:30], Y[26:40] = 999, np.nan, np.nan
X = pd.DataFrame({"x": x, "kind": KIND})
LABELS = np.array([f"{group:02}" for group in GROUPS])
WEIGHTS = np.r_[2, 0, RNG.choice([0, 1, 1, 1, 1, 1, 1, 2, 2, 3], 158)]


def estimator():
    return MixtureRegression(2, "covariates", n_init=2, outliers=True)


@pytest.fixture(scope="module")
def model():
    return estimator().fit(X, Y, groups=LABELS, sample_weight=WEIGHTS)


def assert_same(model, other, rtol=1e-4):
    pd.testing.assert_frame_equal(model.selection_, other.selection_, rtol=rtol)
    np.testing.assert_allclose(model.predict(X, True), other.predict(X, True), rtol, 1e-5)
    assert model.objective_trace_[-1] == pytest.approx(other.objective_trace_[-1])
    assert set(model.outlier_rows_) == set(other.outlier_rows_)


@settings(max_examples=3)
@given(st.integers(0, 1000))
@example(0)
def test_whole_weights_are_repeated_rows(seed):
    weights = WEIGHTS.copy()
    for part in weights[2:10], weights[10:26], weights[30:40], weights[40:]:
        np.random.default_rng(seed).shuffle(part)
    rows = X.index.repeat(weights)
    weighted = estimator().fit(X, Y, groups=LABELS, sample_weight=weights)
    repeated = estimator().fit(X.loc[rows], Y[rows], groups=LABELS[rows])
    assert_same(weighted, repeated)
    np.testing.assert_allclose(
        weighted.group_responsibilities_, repeated.group_responsibilities_, atol=1e-5
    )
    for method in ("responsibilities", "outlier_probability", "score_samples"):
        ours, theirs = (
            getattr(weighted, method)(X, Y),
            getattr(repeated, method)(X.loc[rows], Y[rows]),
        )
        np.testing.assert_allclose(ours[rows], theirs, atol=1e-4)
    filled = repeated.impute(X.loc[rows], Y[rows])[1]
    np.testing.assert_allclose(weighted.impute(X, Y)[1][rows], filled, atol=1e-4)
    if not seed:
        pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-3)


def test_bic_counts_the_total_weight_of_a_frequency_table():
    rng = np.random.default_rng(0)
    x = rng.integers(6, size=250)
    cells = np.c_[x, np.round(np.where(rng.random(250) < 0.5, x, 8 - x) + rng.normal(size=250))]
    table, counts = np.unique(cells, axis=0, return_counts=True)
    cells = table.repeat(counts, axis=0)
    arguments = {"gating": "constant", "max_components": 3, "outliers": False}
    weighted = MixtureRegression(**arguments).fit(table[:, :1], table[:, 1], sample_weight=counts)
    repeated = MixtureRegression(**arguments).fit(cells[:, :1], cells[:, 1])
    pd.testing.assert_frame_equal(weighted.selection_, repeated.selection_, rtol=1e-4)
    best = weighted.selection_.query("selected").iloc[0]
    total = counts @ weighted.score_samples(table[:, :1], table[:, 1])
    assert best["n_components"] == 2
    assert best["bic"] == pytest.approx(best["n_parameters"] * np.log(250) - 2 * total)


def test_weights_that_only_copy_rows_invent_no_regime():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, (40, 1))
    model = MixtureRegression(gating="constant", max_components=3, outliers=False)
    with pytest.warns(DataWarning, match="BIC counts each distinct row at most once"):
        model.fit(x, x[:, 0] + rng.normal(size=40), sample_weight=5)
    assert model.n_components_ == 1
    with pytest.warns(DataWarning, match="may make regimes of them"):
        model.fit(x, x[:, 0] + rng.normal(size=40), sample_weight=np.where(x[:, 0] < 2, 30, 1))


def test_one_regime_is_weighted_least_squares_and_its_imputations_know_the_total():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(60, 1)), rng.uniform(0.2, 8, 60)
    y, design = x[:, 0] + rng.normal(size=60), np.c_[np.ones(60), x]
    model = MixtureRegression(1, outliers=False, prior_strength=0).fit(x, y, sample_weight=weights)
    inverse = np.linalg.inv(design.T * weights @ design)
    coef = inverse @ (design.T * weights @ y)
    errors = np.sqrt(np.diag(inverse) * np.average((y - design @ coef) ** 2, weights=weights))
    np.testing.assert_allclose(model.summary().iloc[:2, :2], np.c_[coef, errors], rtol=1e-6)
    slopes = [y[0] / 1e4 for _, y in model.sample_imputations([[1e4]], n=60)]
    assert 0.7 < np.std(slopes) / errors[1] < 1.4  # of unweighted rows it would be 2


def test_a_weighted_fit_is_saved_and_drawn(model, tmp_path):
    bayesreg.save(model, tmp_path / "model")
    loaded = bayesreg.load(tmp_path / "model")
    assert_same(loaded, model, rtol=0)
    np.testing.assert_array_equal(loaded.responsibilities(X, Y), model.responsibilities(X, Y))
    sizes = mixture.plot_components(loaded).collections[0].get_sizes()
    assert sizes.max() == pytest.approx(3 * sizes.min())


def test_what_cannot_take_weights_says_so(model):
    with pytest.raises(ValueError, match="'rem' takes no sample_weight"):
        MixtureRegression(algorithm="rem").fit(X, Y, sample_weight=WEIGHTS)
    with pytest.raises(ValueError, match="posterior takes no sample_weight"):
        model.free_energy(X, Y, sample_weight=WEIGHTS)
    with pytest.raises(ValueError, match="posterior takes no sample_weight"):
        model.numpyro_model(X, Y)


def test_weights_in_third_place_are_not_taken_for_groups():
    with pytest.raises(TypeError, match="positional"):
        MixtureRegression().fit(X, Y, WEIGHTS)


def test_a_known_group_or_level_misspelt_is_named(model):
    with pytest.raises(ValueError, match=r"groups has the label (\d), but the fit saw '0\1'"):
        model.predict(X, groups=GROUPS % 10)
    with pytest.warns(DataWarning, match="No label in groups is known"):
        model.predict(X, groups=GROUPS + 100)
    known = model.predict(X, groups=LABELS)
    np.testing.assert_array_equal(model.predict(X, groups=np.char.add(LABELS, " ")), known)
    with pytest.raises(ValueError, match="'A' is another spelling of 'a'"):
        model.predict(X.assign(kind="A"))


def test_numbered_columns_follow_the_one_rule():
    table = pd.DataFrame(RNG.normal(size=(60, 3))).set_axis([1, 2, 0], axis=1)
    table, y = table[[1, 2]], table[0]
    model = MixtureRegression(1, outliers=False).fit(table, y)
    for call in model.predict, model.predict_components:
        with pytest.raises(ValueError, match="same order"):
            call(table[[2, 1]])
    names = "responsibilities outlier_probability score_samples impute sample_imputations score"
    for name in [*names.split(), "numpyro_model"]:
        with pytest.raises(ValueError, match="same order"):
            getattr(model, name)(table[[2, 1]], y)
    assert mixture.plot_components(model, predictor=2).get_xlabel() == "2"
    with pytest.raises(ValueError, match="both the name of a column and the position"):
        mixture.plot_components(model, predictor=1)


def test_predictions_outside_every_regime_are_named(model):
    rows = pd.DataFrame({"x": [1.0, 40.0], "kind": "a"}, index=["near", "far"])
    with pytest.warns(DataWarning, match="1 of 2 rows lie outside every regime: 'far'"):
        model.predict(rows)
