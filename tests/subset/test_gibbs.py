"""The Gibbs search against enumeration and known truths, and what every search reports from it."""

import itertools
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayesreg
from bayesreg.core import DataWarning, archive
from bayesreg.inference import SamplingWarning
from bayesreg.subset import (
    Gibbs,
    ReplicaExchange,
    SubsetRegression,
    fitting,
    gibbs,
    plot_convergence,
    plot_credible_sets,
    plot_sizes,
    simulate,
)
from bayesreg.subset.gibbs.candidates import make_candidates
from bayesreg.subset.gibbs.inclusion import given_the_rest
from bayesreg.subset.gibbs.landmarks import Landmarks, jump
from bayesreg.subset.gibbs.tableau import (
    energies_with_one_more,
    leave_out,
    make_tableau,
    reduced,
    rough_energies,
)
from bayesreg.subset.scoring.problem import make_data, null_constant
from bayesreg.subset.scoring.refit import score_subsets

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning"),
    pytest.mark.filterwarnings("ignore:Under prior='flat'"),
    pytest.mark.filterwarnings("error::bayesreg.inference.SamplingWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

WIDE = simulate(60, 300, coef=[1, 0, 0, -1, 0, 0, 0.8], noise=0.5, correlation=0.5)


def narrow(categorical=False):
    """Ten columns, of which x1 and x7 are near copies, x8 is a copy and x9 is constant."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(simulate(40, 10, correlation=0.6).X).add_prefix("x")
    X = X.assign(x7=X.x1 + 0.05 * rng.normal(size=40), x8=X.x4, x9=1.0)
    noise = rng.uniform(0.6, 1.4, 40)
    y = X.x1 - 0.5 * X.x4 + noise * rng.normal(size=40)
    if categorical:
        X["x2"], X["x5"] = rng.choice(list("abc"), 40), rng.choice(list("uvwz"), 40)
        y += 1.2 * (X.x2 == "b")
    return X, y, noise


@pytest.fixture(scope="module")
def wide():
    return SubsetRegression().fit(WIDE.X, WIDE.y)


@pytest.mark.parametrize("prior", ["g", "flat", "gaussian"])
def test_the_tableau_scores_neighbours_as_refits_do(prior):
    X = np.random.default_rng(0).normal(size=(30, 12))
    X[:, 11] = X[:, 0]
    data = make_data(
        X,
        X[:, 0] + X[:, 3] ** 2,
        np.linspace(1, 2, 30),
        variable_of=np.array([0, 1, 1, 1, 2, 3, 3, 4, 5, 6, 7, 8]),
        prior=prior,
        prior_scale=0.7,
    )
    candidates = make_candidates(data)
    tableau = make_tableau(candidates, candidates.numbers([2, 0, 3]), 0.7)
    for left, subset in [(tableau.left, [2, 0, 3]), (leave_out(candidates, tableau, 0), [0, 3])]:
        others = [j for j in range(9) if j not in subset]
        alone, more = energies_with_one_more(candidates, left, 0.7)
        expected = score_subsets(data, [subset, *([*subset, j] for j in others)])["free_energy"]
        found = np.append(alone, more[candidates.numbers(others)]) + null_constant(data)
        np.testing.assert_allclose(found, expected, rtol=1e-10)
        assert np.isfinite(more).sum() == np.isfinite(expected[1:]).sum()


def test_the_kept_gram_rows_are_bounded_and_the_others_are_worked_out():
    X = np.random.default_rng(0).normal(size=(5, 2000))
    candidates = make_candidates(make_data(X, X[:, 0])).keeping(range(1999, -1, -1))
    assert candidates.kept.shape == (512, 2048)
    assert np.flatnonzero(candidates.kept_at >= 0).tolist() == list(range(2000 - 512, 2000))
    columns, vectors = np.array([1999, 3, 1500]), candidates.vectors
    expected = vectors[columns] @ vectors.T
    np.testing.assert_allclose(candidates.gram_rows(columns), expected, atol=1e-12)


def test_single_precision_tells_near_copies_apart_under_a_strong_signal():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 1)) + 1e-7 * rng.normal(size=(30, 6))
    X[:, 5] += rng.normal(size=30)
    data = make_data(X, X[:, 0] + rng.normal(size=30), counts=np.full(30, 1e6))
    candidates = make_candidates(data)
    with jax.enable_x64(True):
        left = make_tableau(candidates, [], data.prior_scale).left
        excess = jax.jit(rough_energies)(candidates, left, data.prior_scale)[2]
    expected = score_subsets(data, [[], *([j] for j in range(6))])["free_energy"]
    assert expected[0] - expected[1] > 1e6 and 0.1 < np.ptp(expected[1:6]) < 10
    np.testing.assert_allclose(excess[:6], expected[1:] - expected[1:].min(), 1e-5, 1e-5)


@pytest.mark.parametrize("length", [7, 64, 80, 1027, 1280])
def test_reducing_by_slices_misses_no_entry(length):
    values = np.random.default_rng(length).permutation(length).astype(np.int32)
    operations = jax.numpy.minimum, jax.numpy.maximum, jax.numpy.add
    found = [reduced(operation, values) for operation in operations]
    assert found == [0, length - 1, length * (length - 1) // 2]


def test_candidates_from_another_process_are_aligned_once():
    X = np.random.default_rng(0).normal(size=(10, 20))
    candidates = make_candidates(make_data(X, X[:, 0]))
    assert candidates.aligned() is candidates
    shifted = candidates.vectors.ravel()[1:-31].reshape(-1, 32)
    mended = replace(candidates, vectors=shifted).aligned().vectors
    assert mended.ctypes.data % 64 == 0 and np.array_equal(mended, shifted)


def test_a_jump_across_scales_follows_the_summed_mass():
    landmarks = Landmarks(np.array([[0, 9], [1, 2]]), np.log([[1, 1e-9], [1, 2]]))
    rng = np.random.default_rng(0)
    drawn = [jump(landmarks, np.array([0]), 9, rng)[0] for _ in range(2000)]
    assert np.mean(drawn) == pytest.approx(0.75, abs=0.03)
    assert jump(landmarks, np.array([1]), 9, rng).tolist() == [1]


def test_chains_jump_between_subsets_that_no_step_connects():
    normal = np.random.default_rng(0).normal(size=(40, 12))
    basis = np.linalg.qr(normal - normal.mean(axis=0))[0]
    X, y, miss = basis[:, :10], basis[:, 10], basis[:, 11]
    X[:, 1], X[:, 3] = X[:, 0] + y + 0.1 * miss, X[:, 2] + y + 0.11 * miss
    sampled, exact = (
        SubsetRegression(2, search=search, n_best=1, sampler=Gibbs(n_chains=8)).fit(X, y)
        for search in ("gibbs", "exhaustive")
    )
    assert exact.inclusion_probability_[:4].min() > 0.1
    np.testing.assert_allclose(
        sampled.inclusion_probability_, exact.inclusion_probability_, atol=0.01
    )


@pytest.mark.parametrize("prior", ["g", "gaussian"])
def test_a_block_is_enumerated_given_the_rest(prior):
    X, y, noise = narrow()
    data = make_data(X.to_numpy(), y.to_numpy(), noise, forced=[3], prior=prior, prior_scale=0.7)
    candidates, block, log_prior = make_candidates(data), [1, 7, 4, 8], -np.arange(4.0)
    posterior = gibbs.Posterior(candidates, [3], log_prior, 1, np.array([0.7]))
    draws = np.array([[0, 1, 5], [4, candidates.padding, candidates.padding]])
    found = given_the_rest(posterior, draws, np.array(block))
    for rest, row in zip([[0, 5], []], found, strict=True):
        sizes = [size for size in range(4) if 1 <= size + len(rest) <= 3]
        parts = [part for size in sizes for part in itertools.combinations(block, size)]
        energies = score_subsets(data, [[3, *rest, *part] for part in parts])["free_energy"]
        mass = special.softmax(-energies - list(map(len, parts)))
        np.testing.assert_allclose(row, mass @ [np.isin(block, part) for part in parts], atol=1e-9)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_subsets_score_together_as_they_do_alone(fit_intercept):
    X, y, noise = narrow()
    X = X.assign(x2=np.eye(40)[0], x6=X.x5 + 1e-4 * X.x6).to_numpy()  # a rare level, a near copy
    folds = np.array([np.arange(40) % 3 == 0, np.arange(40) < 20, np.arange(40) > 36])
    data = make_data(X, y.to_numpy(), noise, folds=folds, fit_intercept=fit_intercept)
    subsets = list(itertools.combinations(range(10), 3))
    together = pd.DataFrame(score_subsets(data, subsets))
    alone = pd.concat([pd.DataFrame(score_subsets(data, [subset])) for subset in subsets])
    np.testing.assert_allclose(together, alone, rtol=1e-11)


@pytest.mark.parametrize(
    ("categorical", "arguments"),
    [
        (False, {"prior": "g"}),
        (False, {"prior": "g", "model_prior": "uniform", "min_size": 2, "max_size": 4}),
        (False, {"prior": "g", "criterion": "cv", "max_size": 4}),
        (False, {"prior": "flat", "max_size": 3}),
        (False, {"prior_scale": 0.7, "always_include": ["x3"]}),
        (False, {"max_size": 4, "sampler": Gibbs(0.004)}),
        (True, {"prior": "g", "always_include": ["x5"]}),
        (True, {"prior_scale": 0.7, "model_prior": "uniform"}),
    ],
)
def test_sampling_agrees_with_enumeration(categorical, arguments):
    X, y, noise = narrow(categorical)
    arguments = {"max_size": 10, "n_best": 3} | arguments
    sampled, exact = (
        SubsetRegression(search=search, **arguments).fit(X, y, noise)
        for search in ("gibbs", "exhaustive")
    )
    np.testing.assert_allclose(
        sampled.inclusion_probability_, exact.inclusion_probability_, atol=0.01
    )
    assert sampled.inclusion_error_.max() <= (0.004 if "sampler" in arguments else 0.0025)
    np.testing.assert_allclose(sampled.size_probability_, exact.size_probability_, atol=0.02)
    score = "cv_error" if exact.criterion == "cv" else "free_energy"
    np.testing.assert_allclose(sampled.ranking_[score], exact.ranking_[score], rtol=1e-9)
    np.testing.assert_allclose(sampled.ranking_.probability, exact.ranking_.probability, atol=0.01)
    np.testing.assert_allclose(
        *(fit.predict(X, average=True) for fit in (sampled, exact)), atol=0.05
    )
    assert set(sampled.best_["search"]) == {"gibbs"}


def test_the_default_samples_a_wide_table_without_a_gram_matrix(wide, monkeypatch):
    np.testing.assert_array_equal(wide.support_, WIDE.support)
    assert set(wide.best_["search"]) == {"gibbs"} and not wide.chains_
    assert list(wide.best_.index) == list(range(len(wide.best_)))
    assert 0 < wide.inclusion_error_.max() <= 0.015
    assert wide.ranking_.probability.sum() <= 1 + 1e-9
    assert wide.chain_summary()["mixed"].all()
    monkeypatch.setenv("BAYESREG_MEMORY_GB", "0.003")  # less than the exhaustive search needs
    again = SubsetRegression(n_jobs=1).fit(WIDE.X, WIDE.y)
    pd.testing.assert_frame_equal(again.ranking_, wide.ranking_, check_exact=True)
    np.testing.assert_array_equal(again.inclusion_probability_, wide.inclusion_probability_)


def test_a_large_table_is_held_once(wide, monkeypatch, tmp_path):
    monkeypatch.setattr("bayesreg.subset.gibbs.candidates._WORTH_SHARING", 0)
    model = SubsetRegression().fit(WIDE.X, WIDE.y)
    assert np.shares_memory(make_candidates(model._data_).vectors, model._data_.X)
    bayesreg.save(model, tmp_path / "model")
    for own in (model, bayesreg.load(tmp_path / "model")):
        pd.testing.assert_frame_equal(own.summary(average=True), wide.summary(average=True))


def test_a_subset_may_outgrow_the_first_tableau():
    data = simulate(250, 100, coef=np.ones(70), noise=0.2)
    model = SubsetRegression(n_best=1, sampler=Gibbs(0.05, n_chains=2)).fit(data.X, data.y)
    np.testing.assert_array_equal(model.support_, data.support)


def test_a_run_that_gives_up_says_so():
    with pytest.warns(SamplingWarning, match=r"gave up after 64 sweeps.*max_sweeps=256"):
        model = SubsetRegression(sampler=Gibbs(1e-5, max_sweeps=64)).fit(WIDE.X, WIDE.y)
    assert not model.chain_summary()["mixed"].any()


def test_an_interrupted_search_resumes_and_a_saved_one_opens(tmp_path, monkeypatch):
    model = SubsetRegression(sampler=Gibbs(0.001, max_sweeps=128), n_best=2, n_jobs=1)
    calls, extend = [], gibbs.extend

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return extend(*arguments)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SamplingWarning)
        whole = model.fit(WIDE.X, WIDE.y).inclusion_probability_
        monkeypatch.setattr(gibbs, "extend", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.set_params(checkpoint=str(tmp_path / "run")).fit(WIDE.X, WIDE.y)
        monkeypatch.setattr(gibbs, "warm_up", None)
        model.fit(WIDE.X, WIDE.y)
    assert len(calls) == 10
    np.testing.assert_array_equal(model.inclusion_probability_, whole)
    bayesreg.save(model, tmp_path / "model")
    loaded = bayesreg.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.credible_sets(), model.credible_sets())
    pd.testing.assert_frame_equal(loaded.chain_summary(), model.chain_summary())


def test_an_automatic_search_of_format_1_goes_on_as_it_began(tmp_path, monkeypatch):
    X, y, _ = narrow()
    monkeypatch.setattr(fitting, "_AUTO_SEARCH_SECONDS", 0)
    path, sampled = tmp_path / "run", []
    monkeypatch.setitem(fitting.SEARCHES, "gibbs", None)
    monkeypatch.setitem(
        fitting.SEARCHES,
        "replica_exchange",
        lambda job, sizes: sampled.append(sizes) or fitting.exhaustive.search(job, sizes),
    )
    SubsetRegression(3, checkpoint=path, sampler=ReplicaExchange()).fit(X, y)
    content = archive.read_archive(path, "checkpoint")
    del content["decisions"]
    archive.write_archive(path, "checkpoint", content)
    for _ in range(2):
        SubsetRegression(3, checkpoint=path).fit(X, y)
    assert sampled == [[0, 1, 2, 3]] * 3


@pytest.mark.filterwarnings("ignore::bayesreg.inference.SamplingWarning")
def test_replica_exchange_runs_when_its_results_are_asked_for():
    model = SubsetRegression(6).fit(WIDE.X, WIDE.y)
    assert model.density_of_states(1)["count"].sum() == 300 and not model.chains_
    assert model.density_of_states(6)["count"].sum() == pytest.approx(special.comb(300, 6))
    assert list(model.chains_) == [6]
    assert model.chain_data(6).posterior["free_energy"].sizes["rung"] == 16
    assert "Size 6" in plot_convergence(model, size=6).get_title()


def test_plots_of_a_gibbs_search(wide):
    assert len(plot_convergence(wide).lines) == 8
    assert "sampled" in plot_sizes(wide).get_xlabel()
    widths = [bar.get_width() for bar in plot_credible_sets(wide).patches]
    np.testing.assert_allclose(widths, wide.credible_sets()["probability"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampler": Gibbs(tolerance=0)}, "tolerance"),
        ({"sampler": Gibbs(n_chains=0)}, "n_chains"),
        ({"sampler": Gibbs(max_sweeps=10)}, "max_sweeps"),
        ({"sampler": Gibbs(), "search": "replica_exchange"}, "cannot use sampler=Gibbs"),
        ({"sampler": ReplicaExchange(), "search": "gibbs"}, "cannot use sampler=ReplicaExchange"),
        ({"search": "gibbs", "always_include": ["x4", "x8"]}, "look at always_include"),
        ({"search": "gibbs", "min_size": 9}, "No subset of the sizes"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        SubsetRegression(**arguments).fit(*narrow()[:2])


def every_subset(model, X):
    subsets = [s for size in range(X.shape[1] + 1) for s in itertools.combinations(X, size)]
    sizes = np.array([len(subset) for subset in subsets])
    log_mass = -model.score_subsets(subsets).free_energy - np.log(special.comb(X.shape[1], sizes))
    return subsets, special.softmax(log_mass.to_numpy())


@pytest.mark.parametrize("search", ["exhaustive", "gibbs", "replica_exchange"])
def test_credible_sets_gather_the_copies(search):
    X, _, _ = narrow()
    y = X.x1 - X.x4 + 0.4 * np.random.default_rng(1).normal(size=40)
    sampler = ReplicaExchange(4000) if search == "replica_exchange" else None
    sizes = (2, 2) if sampler else (10, 0)
    model = SubsetRegression(*sizes, search=search, sampler=sampler).fit(X, y)
    sets = model.credible_sets()
    assert {frozenset(group) for group in sets.variables} == {
        frozenset(["x1", "x7"]),
        frozenset(["x4", "x8"]),
    }
    subsets, probability = every_subset(model, X)
    for group, stated, correlation in sets.itertuples(index=False):
        held = probability @ [bool(set(group) & set(subset)) for subset in subsets]
        assert stated == pytest.approx(held, abs=1e-8 if search == "exhaustive" else 0.01)
        assert correlation == pytest.approx(abs(X[group[0]].corr(X[group[1]])))
    assert len(model.credible_sets(min_correlation=0.9999)) == 1


def test_credible_sets_of_categories_and_of_nothing():
    X, _, _ = narrow(categorical=True)
    noise = np.random.default_rng(1).normal(size=40)
    X["x9"] = X.x2.map({"a": "p", "b": "q", "c": "r"})
    sets = SubsetRegression(3).fit(X, 4.0 * (X.x2 == "b") + noise).credible_sets()
    assert sets.values.tolist() == [[("x2", "x9"), pytest.approx(1), pytest.approx(1)]]
    nothing = SubsetRegression(3).fit(X, noise)
    assert nothing.credible_sets().empty
    with pytest.raises(ValueError, match="No group"):
        plot_credible_sets(nothing)
    with pytest.raises(ValueError, match="credible_sets needs a fit with probabilities"):
        SubsetRegression(3, probabilities=False).fit(X, noise).credible_sets()


def test_the_averaged_summary_has_the_mixtures_moments_and_quantiles():
    X, y, _ = narrow()
    X = X[["x0", "x1", "x4", "x7"]]
    model = SubsetRegression().fit(X, y)
    table, (subsets, probability) = model.summary(0.9, average=True), every_subset(model, X)
    assert len(table) == 4
    A, z, shrink = X - X.mean(), y - y.mean(), 40 / 41
    for name, row in table.iterrows():
        parts = []
        for subset, weight in zip(subsets, probability, strict=True):
            if name in subset:
                B, j = A[list(subset)].to_numpy(), subset.index(name)
                inverse = shrink * np.linalg.inv(B.T @ B)
                coef = inverse @ B.T @ z
                scale = np.sqrt((z @ z - coef @ B.T @ z) / 39 * inverse[j, j])
                parts.append((weight, stats.t(39, coef[j], scale)))
        spike = 1 - sum(weight for weight, _ in parts)
        assert row.coef == pytest.approx(sum(weight * t.mean() for weight, t in parts), abs=1e-7)
        second = sum(weight * (t.var() + t.mean() ** 2) for weight, t in parts)
        assert row.std_error == pytest.approx(np.sqrt(second - row.coef**2), rel=1e-6)
        # Each limit is the farther of two: the whole mixture's, and that without its spike.
        for limit, side in ((row.lower, 1), (row.upper, -1)):
            beyond = sum(w * (t.cdf(limit) if side > 0 else t.sf(limit)) for w, t in parts)
            tail = max(beyond / (1 - spike), beyond + spike * (side * limit > 0))
            assert tail == pytest.approx(0.05, abs=1e-6) if limit else tail < 0.05 < beyond + spike


def test_the_averaged_summary_covers_an_effect_that_many_copies_share():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 1)) + 1e-4 * rng.normal(size=(40, 30))
    model = SubsetRegression(1).fit(X, X[:, 7] + 0.3 * rng.normal(size=40))
    table = model.summary(average=True)
    assert model.inclusion_probability_.max() < 0.05 and len(table) == 29
    assert (table.lower == 0).all() and (table.upper > 1).all()


@settings(max_examples=5)
@given(powers=st.lists(st.integers(-9, 9), min_size=11, max_size=11))
def test_shift_and_scale_change_nothing(powers):
    X, y, _ = narrow()
    X["x8"] = X.x8**2  # rounding would decide between exact copies
    *scales, unit = 10.0 ** np.array(powers)
    model = SubsetRegression(search="gibbs", sampler=Gibbs(0.05), n_best=1)
    plain = model.fit(X, y).inclusion_probability_, model.summary(average=True)
    model.fit((X + 1e3) * scales, (y + 1e3) * unit)
    np.testing.assert_allclose(model.inclusion_probability_, plain[0], atol=1e-4)
    back = model.summary(average=True).upper * pd.Series(scales, X.columns)[plain[1].index] / unit
    np.testing.assert_allclose(back, plain[1].upper, atol=1e-4)


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_a_tiny_table_gives_no_false_certainty(criterion):
    covered, warned = [], 0
    for seed in range(30):
        data = simulate(212, 14, coef=[2.0], noise=1, random_state=seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            model = SubsetRegression(criterion=criterion, n_best=1).fit(data.X[:12], data.y[:12])
        assert model.best_.index.max() == 5
        mean, std = model.predict(data.X[12:], return_std=True)
        covered.append(np.mean(np.abs(data.y[12:] - mean) < 1.96 * std))
        warned += any("by luck" in str(warning.message) for warning in caught)
    assert np.mean(covered) > 0.88 and warned > 15
