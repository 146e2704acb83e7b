import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from bayesreg.solvers import lasso


def simulate(rows, predictors, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, predictors)) + rng.normal(size=(rows, 1)) + 3
    return X, X[:, :3] @ [2.0, -1, 0.5] + rng.normal(size=rows)


TALL, WIDE = simulate(50, 10), simulate(20, 60)
X, Y = TALL


def objective(result, X, y, penalty):
    residual = y - X @ result.coef - result.intercept
    return np.mean(residual**2) / 2 + np.sum(penalty * np.abs(result.coef))


@pytest.mark.parametrize("data", [TALL, WIDE], ids=["tall", "wide"])
@pytest.mark.parametrize("penalty", [0.01, 0.3, 100])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_matches_scikit_learn(data, penalty, fit_intercept):
    weights = np.random.default_rng(0).uniform(size=len(data[1]))
    peer = Lasso(penalty, fit_intercept=fit_intercept, tol=1e-13, max_iter=10**6)
    peer.fit(*data, sample_weight=weights)
    result = lasso(*data, penalty, sample_weight=weights, fit_intercept=fit_intercept)
    assert result.converged
    np.testing.assert_allclose(result.coef, peer.coef_, atol=1e-7)
    assert result.intercept == pytest.approx(peer.intercept_, abs=1e-6)
    assert np.array_equal(result.coef == 0, peer.coef_ == 0)


def test_no_penalty_is_least_squares_even_on_a_polynomial():
    design = np.vander(np.linspace(-1, 1, 50), 10, increasing=True)
    result = lasso(design, Y, 0)
    expected = np.linalg.lstsq(design, Y)[0]
    assert result.coef[0] == 0
    np.testing.assert_allclose([result.intercept, *result.coef[1:]], expected, rtol=1e-7)


@pytest.mark.parametrize("smallest", [1e-2, 1e-6])
def test_optimality_with_free_and_excluded_predictors(smallest):
    X, y = WIDE
    penalty = np.r_[0, 0, np.inf, np.linspace(smallest, 10 * smallest, 57)]
    result = lasso(X, y, penalty, start=np.ones(60))
    slope, support = X.T @ (y - X @ result.coef - result.intercept) / 20, result.coef != 0
    assert result.converged
    assert support[:3].tolist() == [True, True, False]
    wanted = penalty[support] * np.sign(result.coef[support])
    np.testing.assert_allclose(slope[support], wanted, atol=1e-10)
    assert (np.abs(slope[~support]) <= penalty[~support] + 1e-10).all()


@pytest.mark.parametrize("penalty", [0, 0.05])
def test_constant_and_repeated_columns(penalty):
    degenerate = np.column_stack([X[:, :8], X[:, 0], np.full(50, 0.1)])
    result = lasso(degenerate, Y, penalty, start=np.ones(10))
    expected = lasso(X, Y, np.r_[np.full(8, penalty), np.inf, np.inf])
    assert result.coef[9] == 0
    assert result.coef[0] + result.coef[8] == pytest.approx(expected.coef[0])


def test_constant_response():
    result = lasso(X, np.full(50, 0.3), 0.1)
    assert (result.converged, result.intercept, result.coef.any()) == (True, 0.3, False)


def test_responses_are_separate_problems():
    result = lasso(pd.DataFrame(X), pd.DataFrame({"a": Y, "b": Y**2}), [[0.1], [2.0]])
    for index, alone in enumerate([lasso(X, Y, 0.1), lasso(X, Y**2, 2.0)]):
        np.testing.assert_allclose(result.coef[index], alone.coef, atol=1e-8)
        assert result.intercept[index] == pytest.approx(alone.intercept)


@pytest.mark.parametrize("max_iter", [2, 20, 70])
def test_stopping_short_warns_and_the_gap_is_a_bound(max_iter):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = lasso(*WIDE, 0.001, max_iter=max_iter)
    excess = objective(result, *WIDE, 0.001) - objective(lasso(*WIDE, 0.001), *WIDE, 0.001)
    assert (result.converged, result.n_iter) == (False, max_iter)
    assert 0 < excess <= result.gap * WIDE[1].var() / 2


def test_warm_start_saves_steps():
    cold = lasso(*WIDE, 0.01)
    assert lasso(*WIDE, 0.01, start=cold.coef).n_iter < cold.n_iter / 10


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10_000), penalty=st.floats(0.001, 1), power=st.integers(-9, 9))
def test_order_units_and_offsets_do_not_matter(seed, penalty, power):
    rng = np.random.default_rng(seed)
    X, y = simulate(20, 60, seed)
    order, scale, unit = rng.permutation(60), 10 ** rng.uniform(-9, 9, 60), 10.0**power
    other = lasso(((X + 2e6) * scale)[:, order], y * unit, penalty * unit * scale[order])
    expected = lasso(X, y, penalty).coef[order]
    np.testing.assert_allclose(other.coef * scale[order] / unit, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X[:, 0]}, "X must have shape"),
        ({"y": Y[1:]}, r"\(50, 10\) and \(49,\)"),
        ({"y": np.r_[np.nan, Y[1:]]}, "y has 1 missing"),
        ({"X": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, "indexes"),
        ({"penalty": -0.1}, "zero or positive"),
        ({"penalty": np.ones(3)}, r"of shape \(10,\)"),
        ({"sample_weight": np.zeros(50)}, "not all zero"),
        ({"start": np.zeros(3)}, "start must have shape"),
        ({"fit_intercept": "no"}, "fit_intercept"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        lasso(**{"X": X, "y": Y, "penalty": 0.1, **arguments})


def test_jit_and_vmap_in_float32():
    result = jax.jit(jax.vmap(lambda penalty: lasso(X, Y, penalty)))(jnp.array([0.01, 0.3, -1.0]))
    assert result.coef.dtype == jnp.float32
    assert result.converged.tolist() == [True, True, False]
    for found, penalty in zip(result.coef, (0.01, 0.3), strict=False):
        np.testing.assert_allclose(found, lasso(X, Y, penalty).coef, atol=1e-3)
    assert np.isnan(result.coef[2]).all()


@pytest.mark.parametrize("data", [TALL, WIDE], ids=["tall", "wide"])
def test_gradients_match_finite_differences(x64, data):
    rng = np.random.default_rng(0)
    rows, predictors = data[0].shape
    new = rng.normal(size=predictors)

    def prediction(X, y, penalty, weights):
        result = lasso(X, y, penalty, sample_weight=weights, tol=1e-13)
        return new @ result.coef + result.intercept

    point = [*data, rng.uniform(0.05, 0.2, predictors), rng.uniform(0.5, 2, rows)]
    gradients = jax.jit(jax.grad(prediction, argnums=(0, 1, 2, 3)))(*point)
    for index, gradient in enumerate(gradients):
        direction = rng.normal(size=gradient.shape)
        moves = [direction if i == index else 0 for i in range(4)]
        up, down = (
            prediction(*[value + step * move for value, move in zip(point, moves, strict=True)])
            for step in (1e-6, -1e-6)
        )
        assert np.sum(gradient * direction) == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_gradient_through_vmap_matches_the_closed_form(x64):
    def total(penalties):
        return jax.vmap(lambda penalty: lasso(X, Y, penalty).coef.sum())(penalties).sum()

    penalties = np.array([0.05, 0.3])
    for penalty, found in zip(penalties, jax.jit(jax.grad(total))(penalties), strict=True):
        coef = lasso(X, Y, penalty).coef
        gram = np.cov(X[:, coef != 0].T, ddof=0)
        assert found == pytest.approx(-np.linalg.solve(gram, np.sign(coef[coef != 0])).sum())
