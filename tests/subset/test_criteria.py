"""Scoring one subset, the pieces under it, and the likelihood."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special, stats

from bayesreg.core import make_folds
from bayesreg.core.compiling import quick_jit
from bayesreg.solvers.sweep import sweep
from bayesreg.subset import Params, log_likelihood
from bayesreg.subset.exhaustive.plan import make_chunks, make_plan
from bayesreg.subset.exhaustive.tiles import Scorer, Tally, Tile, unrank
from bayesreg.subset.scoring import elimination
from bayesreg.subset.scoring.criteria import score
from bayesreg.subset.scoring.problem import make_data, make_problem
from bayesreg.subset.scoring.refit import score_subsets
from bayesreg.subset.search import SAMPLE_SIZE, merge, sample_weights

pytestmark = pytest.mark.usefixtures("x64")
score = quick_jit(score, static_argnames="criterion")


def test_vectorised_log_is_exact_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 5001), [1 + 1e-12]])
    np.testing.assert_allclose(jax.jit(elimination.log)(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize("width", [3, 11])
def test_elimination_agrees_with_the_sweep_operator(width):
    X = np.random.default_rng(0).normal(size=(30, width + 1))
    gram = make_problem(make_data(X[:, 1:], X[:, 0])).gram
    columns, kept = jnp.arange(width), np.r_[:width, -2]
    block = elimination.gather(elimination.system(gram), columns)
    fit = elimination.finish(elimination.eliminate_many(block, columns, len(gram) - 1))
    swept, log_det = sweep(gram[np.ix_(kept, kept)][None, :, :, None], width)
    np.testing.assert_allclose(fit[:2], [swept[0, -1, -1, 0], log_det[0, 0]], rtol=1e-12)


def test_unrank_lists_every_subset_once_and_counts_in_64_bits():
    listed = {tuple(row[::-1]) for row in unrank(np.arange(126), 9, 4)}
    assert listed == set(itertools.combinations(range(9), 4))
    last = unrank(np.array([math.comb(276, 6) - 1]), 276, 6)
    assert last.tolist() == [[275, 274, 273, 272, 271, 270]]


@pytest.mark.parametrize("size", [4, 10, 16])
def test_fitted_scale_finds_the_lowest_of_several_minima(size):
    """Columns of very different scales make the free energy multimodal in the prior's scale."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 24))
    y = X @ (rng.normal(size=24) * (rng.random(24) < 0.5)) * 0.7 + rng.normal(size=40)
    X *= np.geomspace(0.01, 100, 24)
    data = make_data(X, y, np.ones(40), prior="fitted", standardize=False)
    subsets = np.argsort(rng.random((400, 24)), axis=1)[:, :size]
    left, values, _ = np.linalg.svd(data.X.T[subsets].mT, full_matrices=False)
    spread = np.geomspace(1e-9, 1e6, 3001)[:, None, None] * values**2
    saved = (data.y @ left) ** 2 * spread / (1 + spread) - np.log1p(spread)
    curves = -stats.norm.logpdf(data.y).sum() - 0.5 * saved.sum(axis=2)
    dips = (curves[1:-1] < curves[:-2]) & (curves[1:-1] < curves[2:])
    assert (dips.sum(axis=0) > 1).sum() > 20

    refitted = score_subsets(data, subsets)["free_energy"]
    np.testing.assert_allclose(refitted, curves.min(axis=0), atol=1e-4, rtol=0)
    # A search works on Gram matrices, whose rounding grows with their condition number.
    rounding = np.finfo(float).eps * (values[:, 0] / values[:, -1]) ** 2
    error = np.abs(score(make_problem(data), subsets.T) / refitted - 1)
    np.testing.assert_array_less(error, 1e-12 + rounding)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_score_of_padded_subsets_with_groups_equals_the_refit(fit_intercept):
    rng = np.random.default_rng(0)
    X, y, noise = rng.normal(size=(900, 14)), rng.normal(size=900), rng.uniform(1, 2, 900)
    data = make_data(
        X + 1,
        y + X[:, 0],
        noise,
        folds=make_folds(3, 900),
        variable_of=np.array([0, 1, 1, 1, 1, 2, 3, 3, 3, 4, 5, 6, 7, 8]),
        fit_intercept=fit_intercept,
    )
    subsets = [[], [3, 0], [8, 1, 3, 0], [5, 4, 3, 2, 1]]
    padded = np.array([[*subset, *[9] * (5 - len(subset))] for subset in subsets])
    expected, problem = score_subsets(data, subsets), make_problem(data, with_folds=True)
    for criterion, name in [("free_energy", "free_energy"), ("cv", "cv_error")]:
        found = score(problem, padded.T, criterion=criterion)
        np.testing.assert_allclose(found, expected[name], rtol=1e-10)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_subsets_of_many_widths_score_together_as_each_does_alone(fit_intercept):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 22))
    X[:, 12] = X[:, 0] - X[:, 1]
    data = make_data(X[:, :-1], X[:, -1], folds=make_folds(4, 50), fit_intercept=fit_intercept)
    subsets = [np.sort(rng.permutation(21)[:size]) for size in rng.permutation(22)]
    together, alone = score_subsets(data, subsets), [score_subsets(data, [s]) for s in subsets]
    assert 0 < np.isinf(together["bic"]).sum() < 15
    for name, values in together.items():
        np.testing.assert_allclose(values, [scores[name][0] for scores in alone], rtol=1e-10)


@pytest.mark.parametrize(
    ("widths", "sizes", "forced"),
    [
        ([1] * 276, [5], []),
        ([1] * 3000, [3], [7]),
        ([1] * 30, range(31), []),
        ([1, 3] * 30, [5], []),
    ],
)
def test_chunks_are_short_and_their_ranks_do_not_overlap(widths, sizes, forced):
    variable_of = np.repeat(np.arange(len(widths)), widths)
    X = np.random.default_rng(0).normal(size=(4, len(variable_of)))
    data = make_data(X, X[:, 0], variable_of=variable_of, forced=forced)
    chunks = make_chunks(make_plan(data, sizes, ["free_energy"]))
    assert len(chunks) >= 12
    assert max(chunk.seconds for chunk in chunks) < 1.5
    for one, other in itertools.pairwise(chunks):
        if (one.route, one.size, one.first) == (other.route, other.size, other.first):
            assert one.stop == other.start


def test_split_batches_of_the_pair_sweep_cover_every_subset(monkeypatch):
    monkeypatch.setattr("bayesreg.subset.exhaustive.plan._NANOSECOND", 1e-5)
    X = np.random.default_rng(0).normal(size=(20, 60))
    data = make_data(X[:, 1:], X[:, 0])
    plan = make_plan(data, [3], ["free_energy"])
    chunks, scorer = make_chunks(plan), Scorer(make_problem(data), plan)
    assert any(chunk.route == "pairs" and chunk.first > 0 for chunk in chunks)
    tiles = [tile for chunk in chunks for tile in scorer.tiles(chunk)]
    found = np.vstack(
        [tile.subsets(np.flatnonzero(np.isfinite(tile.energies["free_energy"]))) for tile in tiles]
    )
    assert len(found) == len(np.unique(found, axis=0)) == math.comb(59, 3)
    assert sum(tile.n_subsets for tile in tiles) == len(found)


@pytest.mark.parametrize("stack", [1, 4, 7, 50])
def test_any_number_of_blocks_a_call_scores_as_the_direct_kernel(stack):
    X = np.random.default_rng(0).normal(size=(40, 39))
    variable_of = np.r_[0:33, 33, 33, 34, 34, 34]
    data = make_data(X[:, 1:], X[:, 0], variable_of=variable_of, forced=[5])
    plan = make_plan(data, [5], ["free_energy"])._replace(stack=stack)
    scorer, seen = Scorer(make_problem(data), plan), []
    assert plan.routes == ("pairs",)
    for chunk in make_chunks(plan):
        for tile in scorer.tiles(chunk):
            finite = np.flatnonzero(np.isfinite(tile.energies["free_energy"]))
            assert tile.n_subsets == len(finite)
            seen.append(np.column_stack([tile.subsets(finite), tile.at(finite, "free_energy")]))
    subsets, energy = np.vstack(seen)[:, :-1].astype(int), np.vstack(seen)[:, -1]
    assert len(subsets) == len(np.unique(subsets, axis=0)) == math.comb(34, 4)
    direct = scorer.score(subsets, ["free_energy"]).energies["free_energy"][0]
    np.testing.assert_allclose(energy, direct, rtol=1e-11)


def test_the_usual_device_gives_the_same_bits(monkeypatch):
    X = np.random.default_rng(0).normal(size=(20, 60))
    data = make_data(X[:, 1:], X[:, 0])
    problem, plan = make_problem(data), make_plan(data, [3], ["free_energy"])
    inline = Scorer(problem, plan)
    assert inline.problem.gram.devices() != {jax.devices()[0]}
    monkeypatch.setattr("bayesreg.subset.exhaustive.tiles.inline_device", lambda: None)
    scores = [next(s.tiles(make_chunks(plan)[0])).energies for s in (inline, Scorer(problem, plan))]
    np.testing.assert_equal(*scores)


def test_merged_samples_stand_for_the_whole_posterior():
    rng = np.random.default_rng(0)
    energy = rng.normal(size=(8, 50, 1000)) * 2 + np.linspace(0, 3, 1000)
    results = []
    for half in (range(4), range(4, 8)):
        tally = Tally(2, 1400, 5, 1e-9, rng)
        for k in half:
            rows = 1000 + 50 * k + np.arange(50)[:, None]
            tally.weigh(Tile(rows, np.arange(1000)[:, None], {"free_energy": energy[k]}, 50_000))
        results.append(tally.finish())
    result = merge(*results, 5)
    assert result.log_evidence == pytest.approx(special.logsumexp(-energy), rel=1e-12)
    assert len(result.sample) == SAMPLE_SIZE + 1
    # Neither statistic could be had from the most probable subsets alone.
    weights, probability = sample_weights(result), special.softmax(-energy)
    assert weights @ result.sample_energy == pytest.approx((probability * energy).sum(), abs=0.15)
    assert weights @ result.sample[:, 0] == pytest.approx((probability * range(1000)).sum(), abs=20)


def test_log_likelihood_and_its_gradients_with_gaps():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(6, 2)), rng.normal(size=6)
    params = Params(jnp.array([1.0, -2.0]), jnp.array(0.5), jnp.linspace(1, 2, 6) ** 2)
    expected = stats.norm.logpdf(y, 0.5 + X @ [1, -2], np.linspace(1, 2, 6))
    X[1, 0], y[4], expected[[1, 4]] = np.nan, np.nan, 0
    np.testing.assert_allclose(jax.jit(log_likelihood)(params, X, y), expected)
    both = jax.vmap(log_likelihood, (None, None, 0))(params, X, np.stack([y, y]))
    np.testing.assert_allclose(both[1], expected)
    check_grads(jax.jit(lambda p: log_likelihood(p, X, y).sum()), (params,), order=1)
