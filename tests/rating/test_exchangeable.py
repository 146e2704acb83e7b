"""The exchangeable fit against a dense mixed model, and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GroupKFold

from bayesreg.rating import RatingRegression, simulate, uncertainty


class Dense:
    """Generalised least squares over every rating at once, at a fit's covariances."""

    def __init__(self, model, X, Y):
        (J, K), (evaluator, rated) = model.scores_.shape, model.encode(X).T
        self.seen = ~np.isnan(np.ravel(Y))
        self.y, self.shape = np.ravel(Y)[self.seen], (J, K)
        self.design = np.kron(np.eye(J)[rated], np.eye(K))[self.seen]
        self.same = evaluator[:, None] == evaluator
        self.noise = (model.item_covariance_ - model.evaluator_covariance_).to_numpy()
        self.weight = np.linalg.inv(self.covariance(self.noise, model.evaluator_covariance_))
        self.sd = np.nanstd(Y, axis=0)

    def covariance(self, noise, between):
        full = np.kron(np.eye(len(self.same)), noise) + np.kron(self.same, np.asarray(between))
        return full[np.ix_(self.seen, self.seen)]

    def prior(self, penalty):
        (J, K), units = self.shape, np.outer(self.sd, self.sd)
        parts = np.ones((K, K)) / K, np.eye(K) - 1 / K
        levels = [np.trace(part @ (self.noise / units)) / np.trace(part) for part in parts]
        each = sum(p * part / level for p, part, level in zip(penalty, parts, levels, strict=True))
        return np.kron(np.eye(J) - 1 / J, each / units)

    def fit(self, penalty, weight=None):
        """The scores, their covariance, and the degrees of freedom."""
        pulled = self.design.T @ (self.weight if weight is None else weight)
        covariance = np.linalg.inv(pulled @ self.design + self.prior(penalty))
        return covariance @ pulled @ self.y, covariance, np.trace(covariance @ pulled @ self.design)

    def cp(self, penalty):
        scores, _, degrees = self.fit(penalty)
        residual = self.y - self.design @ scores
        return residual @ self.weight @ residual - len(self.y) + 2 * degrees


@pytest.fixture(scope="module")
def ragged():
    """Unequal counts, missing items, repeated pairs, and items on different scales."""
    data = simulate(40, 12, 5, 3, missing=0.15, effect_sd=0.4)
    rows = np.r_[np.flatnonzero(np.random.default_rng(0).random(200) < 0.8), 3, 3, 50]
    X, Y = (table.iloc[rows].reset_index(drop=True) for table in (data.X, data.y * [1, 10, 0.1]))
    return X[Y.notna().any(axis=1)], Y.dropna(how="all")


def panels(n_panels, linked):
    """Panels of four evaluators who each rate six objects, and perhaps one of the next panel's."""
    parts = [simulate(4, 6, 6, 2, effect_sd=0.6, random_state=seed) for seed in range(n_panels)]
    X = pd.concat(
        [part.X + np.array([4, 6]) * n for n, part in enumerate(parts)], ignore_index=True
    )
    if linked:
        X.loc[23::24, "object"] = (X.loc[23::24, "object"] + 1) % (6 * n_panels)
    return X, pd.concat([part.y for part in parts], ignore_index=True)


@pytest.mark.parametrize("effects", [True, False])
def test_scores_errors_and_effects_equal_the_dense_mixed_model(ragged, effects):
    X, Y = ragged
    model = RatingRegression(penalty=(3, 7), evaluator_effects=effects).fit(X, Y)
    dense = Dense(model, X, Y)
    scores, covariance, _ = dense.fit((3, 7))
    np.testing.assert_allclose(np.ravel(model.scores_), scores, rtol=1e-6)
    np.testing.assert_allclose(
        np.ravel(model.score_errors_) ** 2, np.diagonal(covariance), rtol=1e-8
    )
    mean = np.kron(np.eye(12), np.ones(3) / 3)
    overall = model.ranking().sort_index()["std_error"]
    np.testing.assert_allclose(overall**2, np.diagonal(mean @ covariance @ mean.T), rtol=1e-8)

    pulled = np.zeros(Y.size)
    pulled[dense.seen] = dense.weight @ (dense.y - dense.design @ scores)
    totals = pd.DataFrame(pulled.reshape(Y.shape)).groupby(X["evaluator"].to_numpy()).sum()
    expected = totals.to_numpy() @ model.evaluator_covariance_.to_numpy()
    np.testing.assert_allclose(model.evaluator_effects_ / dense.sd, expected / dense.sd, atol=1e-5)
    assert model.evaluator_effects_.to_numpy().any() == effects


def test_cp_is_close_to_the_dense_one_and_minimised(ragged):
    X, Y = ragged
    model = RatingRegression().fit(X, Y)
    dense = Dense(model, X, Y)
    penalties = np.array([model.penalty_, (0.1, 30), (50, 0.5)])
    # The degrees of freedom, about 30, are approximate.
    np.testing.assert_allclose(model.cp(penalties), list(map(dense.cp, penalties)), atol=0.6)
    best = scipy.optimize.minimize(lambda x: dense.cp(np.exp(x)), [1.0, 1.0])
    assert dense.cp(model.penalty_) < best.fun + 0.02
    assert model.cp_ == pytest.approx(model.cp(model.penalty_))


def test_cp_is_exact_when_everyone_rates_everything():
    data = simulate(8, 4, 4, 3)
    model = RatingRegression(penalty=(2, 5)).fit(data.X, data.y)
    assert model.cp_ == pytest.approx(Dense(model, data.X, data.y).cp((2, 5)), abs=1e-7)


def test_cross_validation_minimises_the_error_on_held_out_evaluators(ragged):
    X, Y = ragged
    model = RatingRegression(penalty="cv", cv=GroupKFold(3)).fit(X, Y)
    dense = Dense(model, X, Y)
    splits = GroupKFold(3).split(X, groups=X["evaluator"])
    tests = [np.isin(np.arange(len(X)), test).repeat(3)[dense.seen] for _, test in splits]

    def error(log_penalty):
        total = 0
        for test in tests:
            scores = dense.fit(np.exp(log_penalty), dense.weight * ~test)[0]
            residual = (dense.y - dense.design @ scores) * test
            total += residual @ dense.weight @ residual
        return total

    assert error(np.log(model.penalty_)) < scipy.optimize.minimize(error, [1.0, 1.0]).fun + 1e-3


def test_the_covariances_are_recovered_with_a_third_of_the_ratings_missing():
    data = simulate(3000, 200, 5, 3, evaluator_correlation=0.4, missing=0.33)
    model = RatingRegression().fit(data.X, data.y)
    np.testing.assert_allclose(model.item_covariance_, data.item_covariance, atol=0.06)
    np.testing.assert_allclose(model.evaluator_covariance_, 0.4 * data.item_covariance, atol=0.06)
    assert model.evaluator_correlation_ == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("design", "tolerance"), [("apart", 1e-8), ("chained", 0.1), ("mixed", 0.02)]
)
def test_errors_stay_right_beyond_the_largest_matrix(monkeypatch, design, tolerance):
    monkeypatch.setattr(uncertainty, "_MOST_UNKNOWNS", 40)
    X, Y = simulate(80, 60, 5, 2)[:2] if design == "mixed" else panels(10, design == "chained")
    model = RatingRegression(penalty=(1, 2)).fit(X, Y)
    exact = np.sqrt(np.diagonal(Dense(model, X, Y).fit((1, 2))[1]))
    ratio = np.ravel(model.score_errors_) / exact
    assert max(matrix.shape[-1] for matrix in model._uncertainty_.shared) <= 20
    assert np.abs(ratio - 1).mean() < tolerance


def test_rank_intervals_follow_the_joint_posterior():
    X, Y = panels(3, linked=False)
    model = RatingRegression(penalty=(0.5, 2)).fit(X, Y)
    scores, covariance, _ = Dense(model, X, Y).fit((0.5, 2))
    draws = np.random.default_rng(0).multivariate_normal(scores, covariance, 20_000)[:, 1::2]
    ranks = np.argsort(np.argsort(-draws), axis=1) + 1
    ranking = model.ranking("item1", level=0.8).sort_index()
    expected = np.quantile(ranks, [0.1, 0.9], axis=0).T
    assert np.abs(ranking[["rank_lower", "rank_upper"]] - expected).to_numpy().mean() < 0.2
    np.testing.assert_allclose(ranking["probability_best"], (ranks == 1).mean(axis=0), atol=0.03)


@pytest.mark.parametrize(
    "setting", [(500, 30, 5, 4, 0.045), (500, 60, 5, 4, 0.15), (100, 40, 5, 6, 0.3)]
)
def test_the_default_beats_cell_means_and_the_ridge_and_its_intervals_cover(setting):
    *sizes, effect_sd = setting
    errors, covered = [], []
    for seed in range(20):
        data = simulate(*sizes, effect_sd=effect_sd, evaluator_correlation=0, random_state=seed)
        default = RatingRegression().fit(data.X, data.y)
        ridge = RatingRegression("gmanova", evaluator_correlation=0).fit(data.X, data.y)
        estimates = default.scores_, ridge.scores_, data.y.groupby(data.X["object"]).mean()
        errors.append([np.mean((scores.to_numpy() - data.scores) ** 2) for scores in estimates])
        covered.append(np.abs(default.scores_ - data.scores) < 1.96 * default.score_errors_)
    assert np.argmin(np.mean(errors, axis=0)) == 0
    assert 0.92 < np.mean(covered) < 0.98


def test_held_out_error_on_the_topic_ratings(reference_data):
    data = reference_data("topic_ratings").dropna()
    X, Y, fold = data.iloc[:, :2], data.iloc[:, 2:], np.arange(len(data)) % 5
    errors = [
        RatingRegression().fit(X[fold != k], Y[fold != k]).predict(X[fold == k]) - Y[fold == k]
        for k in range(5)
    ]
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) <= 1.14


@pytest.mark.parametrize(("penalty", "n_objects"), [("cp", 12), ("cv", 12), ("cp", 200)])
@given(seed=st.integers(0, 10**6))
def test_names_order_and_units_change_nothing(penalty, n_objects, seed):
    rng = np.random.default_rng(seed)
    X, Y = simulate(3 * n_objects, n_objects, 4, 3, missing=0.1, rounded=True, random_state=seed)[
        :2
    ]
    rows, items = rng.permutation(len(X)), Y.columns[rng.permutation(3)]
    names = np.array([f"n{number}" for number in rng.permutation(3 * n_objects)])
    scale = 10.0 ** rng.integers(-9, 10, 3)
    shift = scale * rng.uniform(-1e3, 1e3, 3)
    before = RatingRegression(penalty=penalty, n_jobs=1).fit(X, Y)
    after = RatingRegression(penalty=penalty, n_jobs=1)
    after.fit(names[X.to_numpy()[rows]], (Y * scale + shift).iloc[rows][items])
    place = names[before.scores_.index], Y.columns
    np.testing.assert_allclose(
        (after.scores_.loc[place] - shift) / scale, before.scores_, atol=1e-6
    )
    np.testing.assert_allclose(
        after.score_errors_.loc[place] / scale, before.score_errors_, rtol=1e-5
    )
    ranks = ["rank", "rank_lower", "rank_upper"]
    np.testing.assert_array_equal(after.ranking("item0")[ranks], before.ranking("item0")[ranks])


def test_groups_that_share_no_object_are_compared_with_due_doubt():
    X, Y = panels(2, linked=False)
    Y[24:] += 1.0  # better objects, or a kinder panel: the data cannot say
    model = RatingRegression().fit(X, Y)
    overall = model.scores_.mean(axis=1)
    gap = overall[6:].mean() - overall[:6].mean()
    assert 0 < gap < Y[24:].to_numpy().mean() - Y[:24].to_numpy().mean()
    # Whatever the prior says, the gap is less certain than one between objects of the same panel.
    shared = model._uncertainty_.shared[0][-1]
    across, within = (shared[0, 0] + shared[j, j] - 2 * shared[0, j] for j in (6, 1))
    assert across > within
