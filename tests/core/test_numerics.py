import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import KFold, TimeSeriesSplit

from bayesreg.core import (
    DataWarning,
    fit_scaling,
    make_folds,
    nan_mean_squared_error,
    nan_r2_score,
    padded_size,
    require_memory,
    warn_degenerate,
)

X = np.random.default_rng(0).standard_normal((30, 4))


@given(st.integers(-9, 9), st.floats(-1e6, 1e6))
def test_scaling_removes_units_and_offsets(power, offset):
    moved = (X + offset) * 10.0**power
    expected = (X - X.mean(axis=0)) / X.std(axis=0)
    np.testing.assert_allclose(fit_scaling(moved).apply(moved), expected, atol=1e-8)


def test_a_constant_column_scales_to_zeros():
    column = np.array([0.1 + 0.2, 0.3, np.nan, 0.3])
    np.testing.assert_array_equal(fit_scaling(column).apply(column), [0, 0, np.nan, 0])


def test_one_warning_names_each_kind_of_degenerate_column():
    fractions = np.random.default_rng(1).dirichlet(np.ones(3), 30).round(6)
    values = np.column_stack([X, np.ones(30), 1 - 2 * X[:, 0], fractions])
    with pytest.warns(DataWarning) as caught:
        warn_degenerate(values, "abcdekfgh", "So.")
    assert [str(w.message) for w in caught] == [
        "Some predictors are constant: 'e'; duplicated: 'a' = 'k'; "
        "exactly collinear: 'f', 'g', 'h'. So."
    ]
    assert caught[0].filename == __file__


def test_correlated_columns_and_wide_tables_do_not_warn():
    with warnings.catch_warnings(action="error"):
        warn_degenerate(np.column_stack([X[:, 0], X[:, 0] + 1e-3 * X[:, 1]]), "ab", "")
        warn_degenerate(X.T, [str(j) for j in range(30)], "")


def test_rounded_and_mirrored_copies_are_found_in_a_wide_table():
    X = np.random.default_rng(0).normal(size=(8, 5000))
    X[:, 4000], X[:, 9], X[:, 4999] = -3 * X[:, 7], X[:, 7].round(7), X[:, 20] + 1
    with pytest.warns(DataWarning, match=r"duplicated: '7' = '9' = '4000', '20' = '4999'\. So"):
        warn_degenerate(X, list(map(str, range(5000))), "So.")


def test_metrics_skip_unmeasured_cells():
    true = [[1, np.nan], [3, 2], [np.nan, 6]]
    predicted = [[2, 100], [3, 2], [100, 4]]
    assert nan_mean_squared_error(true, predicted) == (1 / 2 + 4 / 2) / 2
    assert nan_r2_score(true, predicted, multioutput="raw_values").tolist() == [0.5, 0.5]
    assert nan_mean_squared_error(true, predicted, sample_weight=[3, 1, 1]) == (3 / 4 + 4 / 2) / 2
    for weights in ([1, 1], [1, np.nan, 1]):
        with pytest.raises(ValueError, match="sample_weight .* each of the 3 rows"):
            nan_r2_score(true, predicted, sample_weight=weights)


@given(st.lists(st.integers(0, 9), min_size=10, max_size=40).filter(lambda g: len(set(g)) > 1))
def test_folds_split_the_rows_and_keep_groups_whole(groups):
    groups = np.array(groups)
    folds = make_folds(3, len(groups), groups)
    assert (folds.sum(axis=0) == 1).all()
    assert all(fold.any() and not set(groups[fold]) & set(groups[~fold]) for fold in folds)
    np.testing.assert_array_equal(folds, make_folds(3, len(groups), 100 - groups))


def test_a_splitter_is_followed_or_refused():
    assert make_folds(KFold(2), 4).tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]
    with pytest.raises(ValueError, match="train on all the others"):
        make_folds(TimeSeriesSplit(2), 9)


def test_padding_is_small_and_takes_few_sizes():
    sizes = np.arange(8, 5000)
    padded = np.array([padded_size(n) for n in sizes])
    assert ((sizes <= padded) & (padded <= 1.25 * sizes)).all()
    assert len(set(padded)) < 40


def test_the_memory_limit_can_be_stated(monkeypatch):
    monkeypatch.setenv("BAYESREG_MEMORY_GB", "1")
    require_memory(0.9e9, "this", "no")
    with pytest.raises(MemoryError, match="This needs about 2 GB.*1 GB are available. Shrink it."):
        require_memory(2e9, "this", "shrink it")


def test_a_large_table_is_scaled_in_parts_to_the_same_result():
    values = np.random.default_rng(0).normal(5, 2, size=(300, 4001))
    scaling = fit_scaling(values)
    np.testing.assert_allclose(scaling.center, values.mean(axis=0))
    np.testing.assert_allclose(scaling.scale, values.std(axis=0))
