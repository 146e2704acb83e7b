import networkx as nx
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from bayesreg.graphical import GraphicalRegression, Prior, simulate

DATA = simulate(15, 20)
X, y = (DATA.X + 2) * np.geomspace(0.1, 10, 20), 3 * DATA.y + 5
CENTRED = X - X.mean(axis=0)
PRIOR = Prior(g=8.0, noise_scale=2.0, noise_df=4.0, intercept_mean=1.0, intercept_scale=3.0)


@pytest.fixture(scope="module")
def model():
    return GraphicalRegression(DATA.graph).fit(X, y)


@pytest.fixture(scope="module")
def K(dense):
    return dense.inverse_gram(X, nx.from_numpy_array(DATA.graph))


def test_free_energy_is_that_of_a_multivariate_t(model, K):
    shape = 2.0**2 * (np.eye(15) + 3.0**2 + 8.0 * CENTRED @ K @ CENTRED.T)
    expected = -stats.multivariate_t(np.ones(15), shape, df=4).logpdf(y)
    found = model.free_energy(X, y, prior=PRIOR)
    assert found.value == pytest.approx(expected, abs=1e-9)
    assert found.standard_error == 0


def test_complete_graph_gives_zellners_bayes_factor():
    data = simulate(40, 8)
    model = GraphicalRegression(np.ones((8, 8))).fit(data.X, data.y)
    vague = Prior(noise_df=1e-9)
    full, null = (model.free_energy(data.X, data.y, prior=vague._replace(g=g)) for g in (40, 1e-14))
    # The intercept's prior is proper, so all 40 rows count.
    log_factor = -8 / 2 * np.log(41) - 40 / 2 * np.log(1 - 40 / 41 * model.score(data.X, data.y))
    assert null.value - full.value == pytest.approx(log_factor, abs=1e-6)


def test_default_g_has_the_least_free_energy(model):
    others = [model.free_energy(X, y, prior=Prior(g=g)).value for g in np.geomspace(0.01, 1e6, 40)]
    assert min(others) - 0.05 < model.free_energy(X, y).value <= min(others)


@pytest.mark.parametrize("prior", [None, PRIOR])
def test_sampled_free_energy_matches_the_closed_form(model, prior):
    sampled = model.free_energy(X, y, method="bridge", prior=prior)
    error = abs(sampled.value - model.free_energy(X, y, prior=prior).value)
    assert error < min(0.1, 3 * sampled.standard_error)


def test_model_density_is_the_documented_prior_times_the_likelihood(x64, model, K):
    rng, gaps = np.random.default_rng(0), []
    for ratio in (0.3, 1.0, 4.0):
        values = {"relative_variance": ratio, "white": rng.normal(size=21)}
        found, trace = log_density(model.numpyro_model(X, y, prior=PRIOR), (), {}, values)
        coef, intercept, sd = (
            np.array(trace[k]["value"]) for k in ("coef", "intercept", "noise_sd")
        )
        expected = (
            stats.invgamma(2, scale=8).logpdf(sd**2)
            + stats.multivariate_normal(cov=8 * sd**2 * K).logpdf(coef)
            + stats.norm(1, 3 * sd).logpdf(intercept + X.mean(axis=0) @ coef)
            + stats.norm(intercept + X @ coef, sd).logpdf(y).sum()
        )
        gaps.append(found - expected - 21 * np.log(sd))  # what is left of the Jacobian is constant
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_draws_have_the_conjugate_moments(model, K, method):
    import arviz as az

    result = model.sample_posterior(X, y, prior=PRIOR, method=method)
    covariance = np.linalg.inv(CENTRED.T @ CENTRED + np.linalg.inv(8 * K))
    mean = covariance @ CENTRED.T @ y
    squares = (y - 1) @ np.linalg.solve(np.eye(15) + 9 + 8 * CENTRED @ K @ CENTRED.T, y - 1)
    variance = (16 + squares) / (4 + 15 - 2)
    sd = np.sqrt(variance * np.diag(covariance))
    draws = result.posterior["coef"].to_numpy().reshape(-1, 20)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.07)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.07)
    assert float((result.posterior["noise_sd"] ** 2).mean()) == pytest.approx(variance, rel=0.03)
    table = az.summary(result, round_to="none")
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400
    assert not result.sample_stats["diverging"].any()

    first = result.posterior.isel(chain=0, draw=0)
    fitted = float(first["intercept"]) + X @ first["coef"].to_numpy()
    expected = stats.norm.logpdf(y, fitted, float(first["noise_sd"]))
    np.testing.assert_allclose(result.log_likelihood["y"][0, 0], expected)
    replicates = result.posterior_predictive["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        replicates, (15 * y.mean() + 1 / 9) / (15 + 1 / 9) + CENTRED @ mean, atol=0.5
    )


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
def test_copies_constants_and_units(model):
    base = GraphicalRegression().free_energy(X, y).value
    padded = np.column_stack([X * 1e-9, X[:, 0], np.ones(15)])
    found = GraphicalRegression().free_energy(padded, 1e6 * y).value
    assert found == pytest.approx(base + 15 * np.log(1e6), abs=1e-6)


@pytest.mark.parametrize("field", ["g", "noise_scale", "noise_df", "intercept_scale"])
def test_a_bad_prior_is_named(model, field):
    with pytest.raises(ValueError, match=f"prior.{field}"):
        model.free_energy(X, y, prior=Prior(**{field: 0}))


def test_too_few_new_rows_for_the_graph(model):
    with pytest.raises(ValueError, match="too large for 2 rows"):
        model.free_energy(X[:2], y[:2])
