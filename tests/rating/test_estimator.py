"""The estimator as a user meets it: awkward tables, outputs, messages and plots."""

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import KFold

from bayesreg import rating
from bayesreg.core import DataWarning
from bayesreg.rating import RatingRegression, from_long, simulate


@pytest.fixture(scope="module")
def data():
    return simulate(120, 15, 4, 3, rounded=True, effect_sd=0.4)


@pytest.fixture(scope="module")
def model(data):
    return RatingRegression().fit(data.X, data.y)


def with_rows(data, pairs, value):
    X = pd.concat([data.X, pd.DataFrame(pairs, columns=data.X.columns)], ignore_index=True)
    return X, data.y.reindex(X.index, fill_value=value)


def test_the_effects_sum_to_zero_and_add_up_to_the_scores(model):
    total = model.interactions_.add(model.object_effects_, axis=0) + model.item_effects_
    np.testing.assert_allclose(total + model.grand_mean_, model.scores_)
    sums = model.object_effects_.sum(), model.item_effects_.sum(), *model.interactions_.sum()
    np.testing.assert_allclose([*sums, *model.interactions_.sum(axis=1)], 0, atol=1e-12)


def test_ranking_and_summary_agree_with_the_scores(model):
    overall, one = model.ranking(), model.ranking("item1", level=0.5)
    assert list(overall.index) == list(model.object_effects_.sort_values().index[::-1])
    assert list(overall["rank"]) == list(range(1, 16))
    assert overall["rank"].between(overall["rank_lower"], overall["rank_upper"]).all()
    assert overall["probability_best"].sum() == pytest.approx(1)
    assert overall["n_ratings"].sum() == 480
    same = model.summary(level=0.5).xs("item1", level="item").loc[one.index]
    pd.testing.assert_frame_equal(one[same.columns], same)
    np.testing.assert_allclose(one["upper"] - one["score"], 0.67449 * one["std_error"], rtol=1e-5)


def test_objects_with_the_same_ratings_share_a_rank(data):
    X, Y = with_rows(data, [(500, 90), (501, 91)], 4)
    twins = RatingRegression().fit(X, Y).ranking().loc[[90, 91]]
    np.testing.assert_allclose(twins.iloc[0], twins.iloc[1], rtol=1e-6)


@pytest.mark.parametrize("penalty", ["cp", "cv", "likelihood"])
def test_an_object_rated_once_is_pulled_in_and_stays_uncertain(data, penalty):
    ranking = RatingRegression(penalty=penalty).fit(*with_rows(data, [(0, 99)], 5)).ranking()
    assert ranking["score"].mean() < ranking.loc[99, "score"] < 4
    assert ranking["std_error"].idxmax() == 99
    assert ranking.loc[99, "rank_upper"] - ranking.loc[99, "rank_lower"] > 8


def test_an_evaluator_who_gives_only_fives_lifts_no_object(data, model):
    X, Y = with_rows(data, [(999, j) for j in range(8)], 5)
    fitted = RatingRegression().fit(X, Y)
    assert fitted.evaluator_effects_.mean(axis=1).idxmax() == 999
    lifts = [
        (after - before).mean(axis=1)
        for after, before in (
            (fitted.scores_, model.scores_),
            (Y.groupby(X["object"]).mean(), data.y.groupby(data.X["object"]).mean()),
        )
    ]
    ours, plain = (lift[:8].mean() - lift[8:].mean() for lift in lifts)
    assert abs(ours) < plain / 3


def test_one_item_may_be_a_vector(data):
    model = RatingRegression().fit(data.X, data.y["item0"])
    mean, sd = model.predict(data.X, return_std=True)
    assert mean.shape == sd.shape == (480,)
    assert list(model.scores_) == ["item0"]
    assert np.corrcoef(model.scores_["item0"], data.scores[:, 0])[0, 1] > 0.9
    assert len(rating.plot_cp(model).lines) == 1
    again = RatingRegression(penalty=model.penalty_).fit(data.X, data.y["item0"])
    np.testing.assert_allclose(again.scores_, model.scores_, atol=1e-6)


def test_an_item_nobody_varied_on_changes_no_other(data, model):
    with pytest.warns(DataWarning, match="'same'"):
        fitted = RatingRegression().fit(data.X, data.y.assign(same=5))
    pd.testing.assert_frame_equal(fitted.scores_, model.scores_.assign(same=5.0))
    pd.testing.assert_frame_equal(fitted.score_errors_, model.score_errors_.assign(same=0.0))
    assert (fitted.ranking("same")["rank"] == 1).all()
    with pytest.warns(DataWarning):
        flat = RatingRegression().fit(data.X, np.full(480, 3))
    assert (flat.predict(data.X) == 3).all()


AWKWARD = {
    "duplicated item": lambda X, Y: (X, Y.assign(twin=Y["item0"])),
    "mirrored item": lambda X, Y: (X, Y[["item0"]].assign(mirror=6 - Y["item0"])),
    "one object": lambda X, Y: (X.assign(object=0), Y),
    "one evaluator": lambda X, Y: (X.assign(evaluator=0), Y),
    "one row each": lambda X, Y: (X.assign(evaluator=X.index), Y),
    "each object has its own evaluator": lambda X, Y: (X.assign(evaluator=X["object"]), Y),
    "items never seen together": lambda X, Y: (X, Y.where(np.eye(3, dtype=bool)[X.index % 3])),
    "an object lacks an item": lambda X, Y: (X, Y.assign(item0=Y["item0"].where(X["object"] > 0))),
    "more items than rows": lambda X, Y: (X[:12], np.random.default_rng(0).uniform(1, 5, (12, 20))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_awkward_designs_give_scores_on_the_scale_with_finite_errors(data, change):
    X, Y = change(data.X, data.y)
    model = RatingRegression().fit(X, Y)
    assert model.summary()["score"].between(1, 5).all()
    assert model.summary()["std_error"].between(1e-3, 2).all()
    assert np.isfinite(model.ranking()).all(axis=None)
    assert np.isfinite(model.predict(X, return_std=True)).all()


@pytest.mark.filterwarnings("error")
def test_a_fold_may_hold_out_every_answer_to_an_item(data, model):
    Y = data.y.assign(item2=data.y["item2"].where(data.X["evaluator"] == 3))
    scores = RatingRegression(penalty="cv").fit(data.X, Y).scores_
    np.testing.assert_allclose(scores["item0"], model.scores_["item0"], atol=0.15)


def test_without_replicates_the_scores_stay_uncertain(data):
    with pytest.warns(DataWarning, match="No object is rated twice"):
        model = RatingRegression().fit(np.c_[range(40), range(40)], data.y["item0"][:40])
    assert model.converged_
    assert (model.score_errors_ > 0.3 * data.y["item0"][:40].std()).all(axis=None)


def test_ratings_without_noise_are_recovered(data):
    Y = data.scores[data.X["object"]] + data.evaluator_effects[data.X["evaluator"]]
    model = RatingRegression().fit(data.X, Y)
    np.testing.assert_allclose(model.predict(data.X), Y, atol=1e-4)
    assert np.ptp(model.scores_ - data.scores, axis=0).max() < 1e-4


def test_predictions_for_seen_and_new_labels(model):
    X = pd.DataFrame({"evaluator": [3, 777, 3, 777, None, None], "object": [2, 2, 88, 88, 2, None]})
    mean, sd = model.predict(X, return_std=True)
    seen, new, effect = model.scores_.loc[2], model.scores_.mean(), model.evaluator_effects_.loc[3]
    np.testing.assert_allclose(mean[:5], [seen + effect, seen, new + effect, new, seen])
    assert (sd[0] < sd[1]).all() and (sd[0] < sd[2]).all() and (sd[1:3] < sd[3]).all()
    assert np.isnan(mean[5]).all() and np.isnan(sd[5]).all()
    with pytest.raises(ValueError, match="'object'.*'2'.*saw 2"):
        model.predict(pd.DataFrame({"evaluator": [3], "object": ["2"]}))


def test_predictive_spread_is_calibrated_for_seen_and_new_labels():
    X, Y = simulate(1500, 400, 5, 2, effect_sd=0.6)[:2]
    new_evaluator, new_object = X["evaluator"] < 300, X["object"] < 100
    train = ~new_evaluator & ~new_object & (np.random.default_rng(0).random(len(X)) < 0.7)
    mean, sd = RatingRegression().fit(X[train], Y[train]).predict(X[~train], return_std=True)
    squares = (((Y[~train] - mean) / sd) ** 2).mean(axis=1)
    by_kind = squares.groupby([new_evaluator[~train], new_object[~train]]).mean()
    assert len(by_kind) == 4
    np.testing.assert_allclose(np.sqrt(by_kind), 1, atol=0.08)


@pytest.mark.parametrize("kind", ["str", "category", "float32", "Int64"])
def test_labels_of_any_type(data, model, kind):
    X = data.X.astype(kind)
    np.testing.assert_allclose(RatingRegression().fit(X, data.y).predict(X), model.predict(data.X))


@pytest.mark.parametrize("polars", [False, True])
def test_a_long_table_keeps_repeats_and_gaps(data, polars):
    X, Y = with_rows(data, [tuple(data.X.iloc[0])], 1)
    Y.iloc[7, 1] = np.nan
    long = X.join(Y).melt(list(X), var_name="item", value_name="rating")
    if polars:
        long = pytest.importorskip("polars").DataFrame(long.to_dict("list"))
    wide = from_long(long, "evaluator", "object", "item", "rating")
    pd.testing.assert_frame_equal(wide[0], X)
    pd.testing.assert_frame_equal(wide[1], Y)
    with pytest.raises(ValueError, match="rating names 'stars', which is none of the columns"):
        from_long(long, "evaluator", "object", "item", "stars")


def test_folds_do_not_depend_on_the_workers(data):
    serial = RatingRegression(penalty="cv", n_jobs=1).fit(data.X, data.y)
    with joblib.parallel_config(n_jobs=2):
        assert RatingRegression(penalty="cv").fit(data.X, data.y).penalty_ == serial.penalty_


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shrinkage": "ridge"}, "shrinkage must be"),
        ({"penalty": "aic"}, "penalty must be"),
        ({"penalty": (1, -1)}, "penalty must be"),
        ({"penalty": (1, 2, 3)}, "pair"),
        ({"penalty": None}, "penalty must be"),
        ({"evaluator_effects": "yes"}, "evaluator_effects must be"),
        ({"evaluator_correlation": 0.3}, "only with shrinkage='gmanova'"),
        ({"shrinkage": "gmanova", "evaluator_correlation": 1}, "evaluator_correlation must be"),
        ({"cv": 1}, "cv must be"),
        ({"penalty": "cv", "cv": list(KFold(7).split(range(480)))}, "each evaluator's rows"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"tol": -1}, "tol must be"),
    ],
)
def test_bad_arguments_are_named(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        RatingRegression(**arguments).fit(data.X, data.y)


def test_misuse_is_named(data, model):
    with pytest.raises(ValueError, match="two columns"):
        RatingRegression().fit(data.X[["object"]], data.y)
    with pytest.raises(ValueError, match="'taste', which is none of.*'item0', 'item1', 'item2'"):
        model.ranking("taste")
    with pytest.raises(ValueError, match="level"):
        model.summary(level=95)
    with pytest.raises(NotFittedError):
        RatingRegression().ranking()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not RatingRegression(max_iter=2).fit(data.X, data.y).converged_


@pytest.mark.parametrize("shrinkage", ["exchangeable", "gmanova"])
def test_a_job_too_large_is_refused(data, monkeypatch, shrinkage):
    monkeypatch.setenv("BAYESREG_MEMORY_GB", "0.0001")
    with pytest.raises(MemoryError, match="480 rows of 3 items"):
        RatingRegression(shrinkage).fit(data.X, data.y)


def test_plots_show_the_fit(data):
    X = data.X.assign(object="$" + data.X["object"].astype(str) + "$")
    model = RatingRegression().fit(X, data.y)
    ranking = model.ranking("item2")

    ax = rating.plot_ranking(model, item="item2", top=5)
    assert [label.get_text().replace("\\$", "$") for label in ax.get_yticklabels()] == list(
        ranking.index[:5]
    )
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], ranking["score"][:5])
    image = rating.plot_interactions(model).images[0].get_array()
    np.testing.assert_allclose(image, model.interactions_.loc[model.ranking().index])
    ax = rating.plot_cp(model, points=5)
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[0], model.penalty_)
    ax.figure.canvas.draw()
    np.testing.assert_allclose(
        rating.plot_convergence(model).lines[0].get_ydata(), model.change_trace_
    )


def test_the_simulation_has_the_papers_design():
    data = simulate(2000, 6, 3, 2, effects="paper", effect_sd=0.3)
    assert (data.X.groupby("evaluator")["object"].nunique() == 3).all()
    np.testing.assert_allclose(np.bincount(data.X["object"]), 1000, atol=80)
    assert data.scores.mean() == pytest.approx(3)
    residual = data.y.to_numpy() - data.scores[data.X["object"]]
    expected = np.kron(0.5 * np.eye(3) + 0.5, data.item_covariance)
    np.testing.assert_allclose(np.cov(residual.reshape(2000, -1).T), expected, atol=0.1)


def test_the_simulation_keeps_the_ratings_that_it_removes():
    data = simulate(missing=0.3)
    assert data.y.isna().to_numpy().mean() == pytest.approx(0.3, abs=0.02)
    assert data.y_complete.notna().all(axis=None)
    assert data.y.fillna(data.y_complete).equals(data.y_complete)
