"""Branch and bound against brute force, enumeration and published optima."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import hadamard

import bayesreg
from bayesreg import SubsetRegression
from bayesreg.subset import branch_and_bound, fitting

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning"),
    pytest.mark.filterwarnings("ignore:Under prior='flat'"),
]

CRITERIA = {
    "bic": {"criterion": "bic", "prior": "g"},
    "g": {"prior": "g"},
    "bic, known noise": {"criterion": "bic"},
    "flat": {"prior": "flat"},
    "gaussian": {"prior_scale": 0.5},
}
FLAWS = ("none", "copies", "sum", "constant", "near copies", "categories", "nested categories")


def table(seed, n_columns, flaw="none", n_rows=64):
    """Columns with a common factor and unequal scales, four effects, and unequal noise."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n_rows, n_columns)) + rng.normal(size=(n_rows, 1))
    noise = rng.uniform(0.5, 1.5, n_rows)
    y = values[:, [1, 2, 4, 6]] @ rng.normal(size=4) + noise * rng.normal(size=n_rows)
    X = pd.DataFrame(values * 10 ** rng.uniform(-2, 2, n_columns)).add_prefix("x")
    if flaw == "copies":
        X["x0"], X["x5"], X["x7"] = X.x1, 3 - X.x1, 2 * X.x4
    elif flaw == "sum":
        X["x3"] = values[:, 1] - values[:, 2] + values[:, 6]
    elif flaw == "constant":
        X["x3"] = 7.0
    elif flaw == "near copies":
        X["x3"] = values[:, 1] + 1e-4 * rng.normal(size=n_rows)
        X["x5"] = values[:, 2] + values[:, 4] + 1e-3 * rng.normal(size=n_rows)
    elif "categories" in flaw:
        X["x0"], X["x5"] = rng.choice(list("abcd"), n_rows), rng.choice(list("uvw"), n_rows)
        y = y + 1.5 * (X.x0 == "b").to_numpy()
        if flaw == "nested categories":
            X["x3"] = X.x0.isin(["a", "b"])
    return X, y, noise


def search(X, y, noise=None, **arguments):
    defaults = {"max_size": X.shape[1], "search": "branch_and_bound", "probabilities": False}
    return SubsetRegression(**defaults | {"cv": 2} | arguments).fit(X, y, noise)


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_it_ranks_as_brute_force(criterion, flaw):
    X, y, noise = table(1, 9, flaw)
    model = search(X, y, noise, n_best=4, **CRITERIA[criterion])
    every = model.score_subsets(s for k in range(10) for s in itertools.combinations(X, k))
    column = "bic" if "bic" in criterion else "free_energy"
    every = every[np.isfinite(every[column])].round({column: 7})
    best = every.sort_values(["size", column], kind="stable").groupby("size").head(4)
    assert list(model.ranking_.variables) == list(best.variables)
    assert set(model.best_.search) == {"branch_and_bound"}


@settings(max_examples=14)
@given(
    seed=st.integers(0, 10**6),
    n_columns=st.sampled_from([14, 20]),
    flaw=st.sampled_from(FLAWS[:5]),
    n_best=st.integers(1, 30),
    forced=st.sampled_from([(), ("x2",)]),
    criterion=st.sampled_from(["bic", "g"]),
)
def test_it_ranks_as_enumeration(seed, n_columns, flaw, n_best, forced, criterion):
    X, y, noise = table(seed, n_columns, flaw)
    arguments = {"n_best": n_best, "always_include": forced, **CRITERIA[criterion]}
    found = search(X, y, noise, **arguments)
    every = search(X, y, noise, search="exhaustive", **arguments)
    assert list(found.ranking_.variables) == list(every.ranking_.variables)
    assert found.n_evaluated_ == every.n_evaluated_


def test_exact_ties_go_to_the_earlier_columns():
    design = hadamard(32)
    X, y = design[:, 1:13], design[:, 1:13] @ np.repeat([2, 1], 6) + design[:, 20]
    model = search(X, y, n_best=3, criterion="bic")
    for size in (3, 8):
        first = tuple(f"x{j}" for j in range(size - 1))
        expected = [(*first, f"x{j}") for j in range(size - 1, size + 2)]
        assert list(model.ranking_.query(f"size == {size}").variables) == expected


def test_a_range_of_sizes_with_a_forced_category_and_no_intercept():
    X, y, noise = table(2, 11, "categories")
    arguments = {"always_include": ["x5"], "fit_intercept": False, "prior": "g", "n_best": 5}
    model = search(X, y, noise, min_size=3, max_size=6, **arguments)
    subsets = [s for k in range(3, 7) for s in itertools.combinations(X, k) if "x5" in s]
    best = model.score_subsets(subsets).sort_values(["size", "free_energy"]).groupby("size").head(5)
    assert list(model.ranking_.variables) == list(best.variables)


@pytest.mark.parametrize(("width", "rss"), [(30, 0.7589371), (40, 0.7393416), (50, 0.699398)])
def test_the_least_rss_of_lmsubsets(reference_data, width, rss):
    X = reference_data("eyedata")
    y = X.pop("trim32")
    model = search(X.iloc[:, :width], y, criterion="bic", n_best=1, min_size=10, max_size=10)
    assert model.best_.rss[10] == pytest.approx(rss, abs=6e-8 if width < 50 else 6e-7)


@pytest.fixture
def short_tasks(monkeypatch):
    """Thirty columns, in many rounds."""
    monkeypatch.setattr(branch_and_bound, "_FIRST_STEPS", 1)
    monkeypatch.setattr(branch_and_bound, "_TASK_STEPS", 1)
    monkeypatch.setattr(branch_and_bound, "_FEWEST_STEPS", 4)
    return table(3, 30)[:2]


def test_the_result_depends_on_neither_cores_nor_interruptions(short_tasks, tmp_path, monkeypatch):
    whole = search(*short_tasks, n_best=5, n_jobs=1)
    pd.testing.assert_frame_equal(search(*short_tasks, n_best=5, n_jobs=2).ranking_, whole.ranking_)
    remember, rounds = branch_and_bound.remember, []

    def interrupt(*arguments):
        remember(*arguments)
        rounds.append(len(arguments[-1][0]))
        if len(rounds) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(branch_and_bound, "remember", interrupt)
    with pytest.raises(KeyboardInterrupt):
        search(*short_tasks, n_best=5, checkpoint=tmp_path / "proof")
    assert rounds[-1] > 0  # nodes were open
    monkeypatch.delattr(branch_and_bound, "_start")
    resumed = search(*short_tasks, n_best=5, checkpoint=tmp_path / "proof")
    pd.testing.assert_frame_equal(resumed.ranking_, whole.ranking_)


def test_auto_proves_the_samplers_sizes_and_keeps_its_probabilities(tmp_path):
    X, y, _ = table(3, 30)
    model, sampled = (SubsetRegression(search=name, cv=2).fit(X, y) for name in ("auto", "gibbs"))
    assert set(model.best_.search) == {"branch_and_bound"}
    np.testing.assert_array_equal(model.inclusion_probability_, sampled.inclusion_probability_)
    np.testing.assert_array_equal(*(fit.predict(X, average=True) for fit in (model, sampled)))
    every = search(X, y, max_size=4, search="exhaustive")
    assert list(model.ranking_.query("size <= 4").variables) == list(every.ranking_.variables)
    bayesreg.save(model, tmp_path / "model")
    pd.testing.assert_frame_equal(bayesreg.load(tmp_path / "model").best_, model.best_)


def test_auto_does_not_call_an_unfinished_search_proven(short_tasks, monkeypatch):
    proven = search(*short_tasks, search="auto", n_best=5)
    assert set(proven.best_.search) == {"branch_and_bound"}
    monkeypatch.setattr(fitting, "_AUTO_PROOF_NODES", 1)
    monkeypatch.setattr(fitting, "_AUTO_SEARCH_SECONDS", 1)  # or enumeration would finish the job
    model = search(*short_tasks, search="auto", n_best=5)
    assert model.best_.search[10] == "gibbs"
    assert not model.ranking_.variables.duplicated().any()
    assert (model.best_.rss >= proven.best_.rss * (1 - 1e-12)).all()


def test_a_proven_size_has_a_density_of_states():
    model = search(*table(1, 9)[:2])
    assert model.density_of_states(3)["count"].sum() == 84


@pytest.mark.parametrize(
    ("arguments", "shape", "message"),
    [
        ({"criterion": "cv"}, (64, 9), "no useful bound on the CV error"),
        ({"prior": "gaussian"}, (64, 9), "Give prior_scale a value"),
        ({"prior": "g"}, (12, 14), "12 rows for 14 columns"),
        ({"prior": "g"}, (300, 260), "up to 250 columns"),
    ],
)
def test_what_has_no_bound_is_refused(arguments, shape, message):
    X, y, noise = table(0, shape[1], n_rows=shape[0])
    with pytest.raises(ValueError, match=message):
        search(X, y, noise, max_size=3, **arguments)
