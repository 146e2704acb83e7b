"""One likelihood with outliers, a gating category, groups and gaps, against brute force."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy.special import logsumexp
from scipy.stats import cauchy, multivariate_normal, norm

from bayesreg.mixture import MixtureRegression, Params, log_likelihood, solve

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::bayesreg.DataWarning"),
]

RNG = np.random.default_rng(0)
GROUPS = RNG.integers(64, size=192)
REGIME = (RNG.random(64) < 0.4)[GROUPS]
DUMMY = (RNG.random(192) < 0.9) == REGIME
x = RNG.normal(2.0 * REGIME, 1)
Y = np.where(REGIME, 4 - x, x) + DUMMY + 0.3 * RNG.normal(size=192) * RNG.choice([1, 1, 1, 4], 192)
Y[0], x[1], x[10:30], Y[26:40] = 999, -50, np.nan, np.nan
TABLE = pd.DataFrame({"x": x, "kind": np.where(DUMMY, "b", "a")})
X = np.column_stack([x, DUMMY])


@pytest.fixture(scope="module")
def model():
    model = MixtureRegression(2, "covariates", n_init=2, outliers=True).fit(TABLE, Y, groups=GROUPS)
    assert model.design_.columns == ("x", "kind[b]") and model.gated_by_ == ("x", "kind")
    assert min(model.params_.outliers[:2]) > 0
    return model


def by_hand(params, y=Y):
    """log p(row | regime), from the bivariate normal laws of (x, y)."""
    stray, tail, center, scale, _ = params.outliers
    of_x = (1 - 1e-6) * norm.pdf(x, center[0], scale[0]) + 1e-6 * cauchy.pdf(x, center[0], scale[0])
    broad = np.nan_to_num(of_x, nan=1) * np.nan_to_num(cauchy.pdf(y, center[1], scale[1]), nan=1)
    result = np.zeros((2, len(y)))
    for k, (_, a, (b, effect), noise, (m,), ((v,),)) in enumerate(zip(*params[:6], strict=True)):
        level = (params.categories.probability[k] / params.categories.frequency)[1 - DUMMY]
        cells = np.column_stack([x - m, y - a - b * m - effect * DUMMY])
        for share, variance in ((1 - tail, noise), (tail, 9 * noise)):
            covariance = np.array([[v, b * v], [b * v, b * b * v + variance]])
            each = np.nan_to_num(norm.pdf(cells, 0, np.sqrt(np.diag(covariance))), nan=1).prod(
                axis=1
            )
            both = multivariate_normal.pdf(cells, [0, 0], covariance)
            result[k] += (1 - stray) * share * level * np.where(np.isnan(both), each, both)
    return np.log(result + stray * broad), np.log(stray * broad)


def total(params, y=Y, groups=GROUPS):
    sums = [np.bincount(groups, line) for line in by_hand(params, y)[0]]
    return logsumexp(np.log(params.weights)[:, None] + sums, axis=0).sum()


def moved(params, step):
    """The parameters after a step in each free one. The regressions' six lead."""
    weights = params.weights + step[6] * np.array([1, -1])
    probability = params.categories.probability + np.outer(step[7:9], [1, -1])
    stray, tail = params.outliers[:2] + step[9:11] * (0.1, params.outliers.tail_share < 0.3)
    modelled = dataclasses.replace(
        params.modelled,
        categories=dataclasses.replace(params.categories, probability=probability),
        outliers=params.outliers._replace(background_share=stray, tail_share=tail),
    )
    regression = np.column_stack(params[1:3]) + step[:6].reshape(2, 3)
    spreads = [
        part + step[11 + 2 * i :][:2].reshape(part.shape) for i, part in enumerate(params[3:6])
    ]
    return Params(weights, regression[:, 0], regression[:, 1:], *spreads, modelled)


@pytest.mark.parametrize("groups", [GROUPS, None], ids=["groups", "rows"])
def test_the_likelihood_is_that_of_brute_force(model, groups):
    params, codes = model.params_, np.arange(192) if groups is None else groups
    joint, of_x = total(params, Y, codes), total(params, Y * np.nan, codes)
    assert float(log_likelihood(params, X, Y, groups=groups).sum()) == pytest.approx(joint)
    given_x = log_likelihood(params, X, Y, groups=groups, conditional=True)
    assert float(given_x.sum()) == pytest.approx(joint - of_x)
    np.testing.assert_allclose(model.score_samples(TABLE, Y, groups=codes), given_x, atol=1e-9)


def test_the_outlier_probability_is_that_of_brute_force(model):
    density, stray = by_hand(model.params_)
    expected = np.exp(stray - logsumexp(density, axis=0, b=model.weights_[:, None]))
    found = model.outlier_probability(TABLE, Y, groups=np.arange(192))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_em_reaches_a_maximum_whose_curvature_gives_the_standard_errors(model):
    assert np.diff(model.objective_trace_).min() > -1e-9

    def objective(step):
        params = moved(model.params_, step)
        return total(params) + np.log(params.outliers[:2]).sum()  # the two imaginary rows

    steps = (
        2e-4 * np.eye(17)[[i != 10 or model.params_.outliers.tail_share < 0.3 for i in range(17)]]
    )
    gradient = np.array([objective(a) - objective(-a) for a in steps]) / 4e-4
    hessian = np.zeros((len(steps), len(steps)))
    for i, j in zip(*np.triu_indices(len(steps)), strict=True):
        a, b = steps[i], steps[j]
        corners = objective(a + b) + objective(-a - b) - objective(a - b) - objective(b - a)
        hessian[i, j] = hessian[j, i] = corners / 4e-4**2
    covariance = np.linalg.inv(-hessian)
    assert gradient @ covariance @ gradient < 0.01  # twice what a Newton step could still gain
    found = model.summary()["std_error"].to_numpy()[[0, 1, 2, 5, 6, 7, 4]]
    np.testing.assert_allclose(found, np.sqrt(np.diag(covariance))[:7], rtol=0.02)


def test_solve_reproduces_the_fit_and_an_outlier_has_no_influence(model):
    def slope(y):
        params = solve(X, y, model.params_, variance_prior=model.variance_prior_, groups=GROUPS)
        return params.coef[0, 0]

    both = jax.jit(jax.value_and_grad(slope))
    value, gradient = both(Y)
    assert float(value) == pytest.approx(model.coef_[0, 0], abs=1e-5)
    step = 1e-5 * np.random.default_rng(1).normal(size=192)
    change = float(both(Y + step)[0] - both(Y - step)[0]) / 2
    assert float(gradient @ step) == pytest.approx(change, rel=1e-3)
    assert abs(gradient[0]) < 1e-9 < np.median(np.abs(gradient))


def test_the_numpyro_model_has_this_likelihood_and_its_gradient(model):
    target = model._target(TABLE, Y, None)

    def factor(sites):
        trace = handlers.trace(handlers.substitute(target.model, sites)).get_trace()
        return trace["likelihood"]["fn"].log_factor

    both = jax.jit(jax.value_and_grad(factor))
    assert float(both(target.start)[0]) == pytest.approx(total(model.params_))
    rng = np.random.default_rng(0)
    point = jax.tree.map(lambda v: v * rng.uniform(0.9, 1.1, v.shape), target.start)
    step = jax.tree.map(lambda v: 1e-6 * rng.normal(size=v.shape), point)
    ahead, behind = (both(jax.tree.map(op, point, step))[0] for op in (np.add, np.subtract))
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, both(point)[1], step)))
    assert slope == pytest.approx(float(ahead - behind) / 2, rel=1e-4)

    without = Y.copy()
    without[2] = np.nan
    pointwise = jax.jit(target.log_likelihood)(target.start)
    assert float(pointwise[2]) == pytest.approx(
        total(model.params_) - total(model.params_, without)
    )


def test_params_are_still_seven_fields_that_hold_the_whole_model(model):
    weights, intercept, coef, noise, mean, covariance, modelled = model.params_
    rebuilt = Params(weights, intercept, coef, noise, mean, covariance, modelled)
    assert total(rebuilt) == total(model.params_) and modelled.columns == (0,)
