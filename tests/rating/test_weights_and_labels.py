"""`sample_weight` against repeated rows, and labels that are a known one misspelt."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold

import bayesreg
from bayesreg import DataWarning, rating
from bayesreg.rating import RatingRegression, simulate

DATA = simulate(40, 12, 6, 2, effect_sd=0.7, missing=0.1)
RNG = np.random.default_rng(0)
X = DATA.X.assign(order=RNG.normal(size=240), day=RNG.choice(["Mon", "Tue", "Wed"], 240))
Y = DATA.y.mask(X["evaluator"] < 5, 6 - DATA.y, axis=0)
WEIGHTS = RNG.integers(4, size=240)


def assert_same(model, other, rtol=1e-5):
    for table in ("summary", "ranking", "evaluator_summary", "coef_summary"):
        ours, theirs = (getattr(fit, table)() for fit in (model, other))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=rtol, atol=1e-7)
    np.testing.assert_allclose(model.predict(X, True), other.predict(X, True), rtol)
    np.testing.assert_allclose(model.item_covariance_, other.item_covariance_, rtol)
    np.testing.assert_allclose([*model.penalty_, model.cp_], [*other.penalty_, other.cp_], rtol)


@settings(max_examples=8)
@given(
    st.integers(0, 1000),
    st.sampled_from(["cp", "cv", "likelihood", 2.0]),
    st.sampled_from(["auto", False]),
    st.sampled_from(["auto", True, False]),
)
def test_whole_weights_are_repeated_rows(seed, penalty, effects, noise):
    rng = np.random.default_rng(seed)
    weights = rng.integers(4, size=240)
    rows = rng.permutation(X.index.repeat(weights))
    models = [RatingRegression("exchangeable", penalty, effects, n_jobs=1) for _ in range(2)]
    weighted, repeated = (model.set_params(evaluator_noise=noise) for model in models)
    assert_same(weighted.fit(X, Y, weights), repeated.fit(X.loc[rows], Y.loc[rows]))


def test_halves_of_a_row_make_it_whole():
    twice = X.index.repeat(2)
    model = RatingRegression(evaluator_noise=False)
    halves = model.fit(X.loc[twice], Y.loc[twice], np.full(480, 0.5))
    assert_same(halves, RatingRegression(evaluator_noise=False).fit(X, Y))


def test_weights_next_to_one_give_the_fit_without_weights():
    weights = 1 + 1e-9 * RNG.normal(size=240)
    assert_same(RatingRegression().fit(X, Y, weights), RatingRegression().fit(X, Y))


def test_fractional_weights_agree_with_solve_and_are_saved(x64, tmp_path):
    weights = np.random.default_rng(1).uniform(0.3, 1.7, 240)
    model = RatingRegression().fit(X, Y, weights)
    assert model.evaluator_noise_
    solved = rating.solve(model.encode(X), Y.to_numpy(), model.penalty_, model.variances_, weights)
    np.testing.assert_allclose(solved.scores, model.scores_, atol=1e-6)
    bayesreg.save(model, tmp_path / "model")
    loaded = bayesreg.load(tmp_path / "model")
    assert_same(loaded, model, rtol=0)
    assert loaded.cp(model.penalty_) == pytest.approx(model.cp_)


def test_a_row_of_weight_zero_may_hold_anything_and_keeps_its_place_in_the_folds():
    kept = WEIGHTS > 0
    spoilt = X.assign(object=X["object"].where(kept), day=X["day"].where(kept, "Sun"))
    complete = DATA.y_complete

    def model(rows):
        folds = GroupKFold(3).split(X, groups=X["evaluator"])
        folds = [np.isin(np.flatnonzero(rows), test) for _, test in folds]
        return RatingRegression(penalty="cv", cv=[(~test, test) for test in folds], n_jobs=1)

    weighted = model(np.ones(240)).fit(spoilt, complete, kept)
    assert_same(weighted, model(kept).fit(X[kept], complete[kept]))
    ridge = RatingRegression("gmanova", penalty=0).fit(DATA.X, complete, kept)
    np.testing.assert_allclose(ridge.scores_, complete[kept].groupby(X["object"]).mean())


def test_what_cannot_take_weights_says_so():
    with pytest.raises(ValueError, match="'gmanova' takes no sample_weight"):
        RatingRegression("gmanova").fit(DATA.X, DATA.y_complete, WEIGHTS)
    model = RatingRegression().fit(X, Y, WEIGHTS)
    with pytest.raises(ValueError, match="posterior takes no sample_weight"):
        model.sample_posterior(X, Y, sample_weight=WEIGHTS)
    with pytest.raises(ValueError, match="posterior takes no sample_weight"):
        model.numpyro_model(X, Y)


def test_weights_that_count_evaluators_are_told_from_repeats():
    lone, y = DATA.X.assign(evaluator=X.index), DATA.y_complete["item0"]
    with pytest.warns(DataWarning, match="Each evaluator has one row"):
        RatingRegression().fit(lone, y, WEIGHTS)
    model = RatingRegression(penalty=0, evaluator_effects=False, evaluator_noise=False)
    means = np.bincount(X["object"], WEIGHTS * y) / np.bincount(X["object"], WEIGHTS)
    np.testing.assert_allclose(model.fit(lone, y, WEIGHTS).scores_["item0"], means)


@pytest.fixture(scope="module")
def padded():
    return RatingRegression().fit(DATA.X.map("{:02}".format), Y)


@pytest.mark.parametrize("column", ["evaluator", "object"])
@pytest.mark.parametrize("label", [1, 1.0])
def test_a_number_for_a_text_id_is_refused(padded, column, label):
    rows = pd.DataFrame([{"evaluator": "02", "object": "02", column: label}])
    calls = [padded.predict, padded.encode]
    calls += [lambda X: padded.prediction_squared_error(X, Y[:1])] * (column == "object")
    for call in calls:
        with pytest.raises(ValueError, match=f"'{column}' has the label 1, but the fit saw '01'"):
            call(rows)


@pytest.mark.parametrize("label", ["01", "1", "1.0", " 1"])
def test_a_text_for_a_numbered_id_is_refused(label):
    model = RatingRegression().fit(DATA.X, Y)
    with pytest.raises(ValueError, match="the fit saw 1, which differs only in type"):
        model.predict(pd.DataFrame({"evaluator": [2], "object": label}))


def test_texts_for_one_number_may_be_two_labels_and_get_a_warning(padded):
    with pytest.warns(DataWarning, match="'1', but the fit saw '01'.*how a number is written"):
        found = padded.encode(pd.DataFrame({"evaluator": "02", "object": ["1", " 03 "]}))
    assert found.tolist() == [[2, -1], [2, 3]]
    mixed = DATA.X.astype(str).assign(object=lambda X: X["object"].mask(X.index == 0, "01"))
    with pytest.warns(DataWarning, match="'01' and '1'. They are taken for two"):
        RatingRegression().fit(mixed, Y)


@pytest.mark.filterwarnings("error")
def test_a_table_without_a_known_object_says_so(padded):
    for evaluator, what in ("new", "label"), ("02", "object"):
        with pytest.warns(DataWarning, match=f"No {what} in X is known.*'a', 'b'.*saw '00'"):
            padded.predict(pd.DataFrame({"evaluator": evaluator, "object": ["a", "b"]}))
    with pytest.warns(DataWarning, match="No label in X is known.*'evaluator' has 'new'"):
        padded.predict(pd.DataFrame({"evaluator": ["new"], "object": None}))
    for usual in ("new", "02"), ("02", "new"):
        padded.predict(pd.DataFrame([usual], columns=["evaluator", "object"]))


def test_numbered_columns_follow_the_one_rule():
    labels, items = DATA.X.set_axis([7, 8], axis=1), Y.set_axis([1, 2], axis=1)
    model = RatingRegression().fit(labels, items)
    first, second = model.ranking("1"), model.ranking("2")
    assert model.ranking(0).equals(first) and model.ranking(2).equals(second)
    assert rating.plot_ranking(model, item=0).get_xlabel().startswith("Score on 1,")
    with pytest.raises(ValueError, match="both the name of a column and the position"):
        model.ranking(1)
    for call in model.predict, model.encode:
        with pytest.raises(ValueError, match="same order"):
            call(labels[[8, 7]])
    for call in model.score, model.prediction_squared_error, model.numpyro_model:
        for tables in (labels[[8, 7]], items), (labels, items[[2, 1]]):
            with pytest.raises(ValueError, match="same order"):
                call(*tables)


def test_a_long_table_with_numbered_columns_follows_it_too():
    long = DATA.X.assign(item="q", stars=Y["item0"]).set_axis([7, 8, 9, 0], axis=1)
    _, wide = rating.from_long(long, 7, 1, 9, "0")
    np.testing.assert_array_equal(wide["q"], Y["item0"].dropna())
    with pytest.raises(ValueError, match="rating has 0, which is both the name"):
        rating.from_long(long, 7, 8, 9, 0)


def test_likert_words_are_to_be_mapped_to_numbers():
    words = pd.Series(np.where(DATA.y_complete["item0"] > 3, "agree", "disagree"), name="item")
    long = rating.from_long(DATA.X.assign(item="q", word=words), *DATA.X, "item", "word")
    for tables in (DATA.X, words), long:
        with pytest.raises(ValueError, match="map them to numbers"):
            RatingRegression().fit(*tables)
