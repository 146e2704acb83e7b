"""The likelihood and the conditional laws, against dense Gaussian algebra."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from bayesreg.mixture import Modelled, Params, conditional, em, log_likelihood
from bayesreg.mixture.likelihood import quadratic_form, rescale
from bayesreg.mixture.packing import pack

pytestmark = pytest.mark.usefixtures("x64")

RANDOM = np.array([0, 2, 3, 4])  # column 1 is a dummy, and 4 is y


def example(seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2, 3, 3))
    params = Params(
        np.array([0.6, 0.4]),
        rng.normal(size=2),
        rng.normal(size=(2, 4)),
        np.array([0.5, 1.5]),
        rng.normal(size=(2, 3)),
        root @ root.swapaxes(1, 2) + np.eye(3),
        Modelled((0, 2, 3)),
    )
    cells = rng.normal(size=(32, 5))
    cells[:, 1] = rng.integers(2, size=32)
    every_pattern = np.arange(32)[:, None] >> np.arange(4) & 1
    cells[:, RANDOM] = np.where(every_pattern, np.nan, cells[:, RANDOM])
    return params, cells


def dense(params, row):
    """For each component: log p(component, observed), and the row's mean and covariance."""
    seen = ~np.isnan(row[RANDOM])
    logs, means, covariances = [], [], []
    for weight, intercept, coef, noise, mean, covariance in zip(*params[:6], strict=True):
        lift = np.vstack([np.eye(3), coef[RANDOM[:-1]]])
        mean = lift @ mean + [0, 0, 0, intercept + coef[1] * row[1]]
        covariance = lift @ covariance @ lift.T + np.diag([0, 0, 0, noise])
        block, values = covariance[np.ix_(seen, seen)], row[RANDOM][seen]
        density = multivariate_normal.logpdf(values, mean[seen], block) if seen.any() else 0
        gain = covariance[:, seen] @ np.linalg.inv(block)
        logs.append(np.log(weight) + density)
        means.append(np.insert(mean + gain @ (values - mean[seen]), 1, row[1]))
        covariances.append(np.zeros((5, 5)))
        covariances[-1][np.ix_(RANDOM, RANDOM)] = covariance - gain @ covariance[seen]
    return np.array(logs), np.array(means), np.array(covariances)


def test_likelihood_with_every_pattern_of_gaps_equals_scipy():
    params, cells = example()
    X, y = cells[:, :-1], cells[:, -1]
    joint = np.array([logsumexp(dense(params, row)[0]) for row in cells])
    of_x = np.array([logsumexp(dense(params, np.append(row, np.nan))[0]) for row in X])
    np.testing.assert_allclose(log_likelihood(params, X, y), joint, atol=1e-11)
    given_x = log_likelihood(params, X, y, conditional=True)
    np.testing.assert_allclose(given_x, joint - of_x, atol=1e-11)
    on_host = conditional.predictive_terms(params, cells)[0]
    np.testing.assert_allclose(np.nan_to_num(on_host), joint - of_x, atol=1e-11)


def test_e_step_gives_the_dense_moments():
    params, cells = example()
    weight = np.random.default_rng(1).uniform(0.5, 2, len(cells))
    total, moments = 0, np.zeros((2, 6, 6))
    for row, w in zip(cells, weight, strict=True):
        logs, means, covariances = dense(params, row)
        u = np.column_stack([np.ones(2), means])
        second = u[:, :, None] * u[:, None] + np.pad(covariances, [(0, 0), (1, 0), (1, 0)])
        total += w * logsumexp(logs)
        moments += w * softmax(logs)[:, None, None] * second
    result = jax.jit(em.expect)(quadratic_form(params), pack(cells, RANDOM, 2, weight))
    assert float(result.log_likelihood) == pytest.approx(total, abs=1e-10)
    np.testing.assert_allclose(result.moments, moments, atol=1e-10)


def test_forecasts_and_filled_cells_equal_dense_conditioning():
    params, cells = example()
    forecast = conditional.forecast(params, cells[:, :-1])
    filled = conditional.expected_cells(params, cells)
    for i, row in enumerate(cells):
        logs, means, _ = dense(params, row)
        np.testing.assert_allclose(filled[i], softmax(logs) @ means, atol=1e-11)
        logs, means, covariances = dense(params, np.append(row[:-1], np.nan))
        expected = softmax(logs), means[:, -1], covariances[:, -1, -1]
        np.testing.assert_allclose(np.array(forecast)[..., i], expected, atol=1e-11)


def test_drawn_gaps_have_the_conditional_mean_and_covariance():
    params, cells = example()
    row = cells[0b1101]
    drawn = conditional.draw_gaps(params, np.tile(row, (40_000, 1)), np.random.default_rng(0))
    logs, means, covariances = dense(params, row)
    share = softmax(logs)
    spread = means - share @ means
    covariance = np.tensordot(share, covariances, 1) + (spread.T * share) @ spread
    sd = np.sqrt(np.diag(covariance)) + 1e-6
    assert np.abs((drawn.mean(axis=0) - share @ means) / sd).max() < 0.02
    assert np.abs((np.cov(drawn.T) - covariance) / np.outer(sd, sd)).max() < 0.04


def test_likelihood_passes_jit_vmap_and_check_grads_with_gaps():
    params, cells = example()
    X, y = cells[:, :-1], cells[:, -1]
    total = jax.jit(lambda params, X, y: log_likelihood(params, X, y).sum())
    check_grads(total, (params, X, y), order=1, modes=["rev"], eps=1e-5)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), params, example(1)[0])
    batched = jax.vmap(log_likelihood, (0, None, None))(both, X, y)
    np.testing.assert_allclose(batched[1], log_likelihood(example(1)[0], X, y), atol=1e-11)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-9, 9), min_size=5, max_size=5), st.floats(-1e6, 1e6))
def test_a_change_of_units_adds_only_its_jacobian(powers, offset):
    params, cells = example()
    scale = 10 ** np.array(powers)
    center = offset * scale
    center[1], scale[1] = 0, 1
    moved = center + scale * cells
    after = log_likelihood(rescale(params, center, scale), moved[:, :-1], moved[:, -1])
    before = log_likelihood(params, cells[:, :-1], cells[:, -1])
    np.testing.assert_allclose(after + ~np.isnan(cells) @ np.log(scale), before, atol=1e-6)


def test_wrong_shapes_are_named():
    params, cells = example()
    with pytest.raises(ValueError, match=r"\(rows, 4\)"):
        log_likelihood(params, cells, cells[:, -1])
