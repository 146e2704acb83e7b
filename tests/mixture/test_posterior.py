"""The NumPyro model, relabelling, and the free energy."""

import arviz as az
import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats
from scipy.special import logsumexp

from bayesreg.mixture import MixtureRegression, Prior, log_likelihood, simulate

DATA = simulate(128, design="random", n_predictors=1, noise_sd=0.2)
SHORT = {"draws": 400, "chains": 2}


@pytest.fixture(scope="module")
def model():
    return MixtureRegression(2, "constant").fit(DATA.X, DATA.y)


def test_the_model_is_the_likelihood_in_the_data_units(x64):
    data = simulate(300, design="random", separation=2.0, missing=0.15)
    fitted = MixtureRegression(2).fit(data.X, data.y)
    model = fitted.numpyro_model(data.X, data.y)

    @jax.jit
    def at(sites):
        trace = handlers.trace(handlers.substitute(model, sites)).get_trace()
        return trace["likelihood"]["fn"].log_factor, trace["coef"]["value"]

    total, coef = at(model.start)
    assert float(total) == pytest.approx(
        float(log_likelihood(fitted.params_, data.X, data.y).sum())
    )
    np.testing.assert_allclose(coef, fitted.coef_)
    # Integrating out a gap cancels terms of 1 / sd², whose rounding must not make a false peak.
    for sd in np.geomspace(1e-14, 1e-6, 9):
        assert at(model.start | {"standard_noise_sd": np.array([1.0, sd])})[0] < total


def test_the_posterior_agrees_with_the_point_estimate(model):
    data = model.sample_posterior(DATA.X, DATA.y, **SHORT)
    summary, coef = (
        model.summary().xs("x0", level="predictor"),
        data.posterior["coef"].values[..., 0],
    )
    assert np.abs((coef.mean(axis=(0, 1)) - summary["coef"]) / summary["std_error"]).max() < 0.3
    np.testing.assert_allclose(coef.std(axis=(0, 1)), summary["std_error"], rtol=0.2)
    assert float(az.rhat(data)["coef"].max()) < 1.02
    pointwise = data.log_likelihood["y"].values.mean(axis=(0, 1))
    assert np.median(np.abs(pointwise - model.score_samples(DATA.X, DATA.y))) < 0.05
    replicates = data.posterior_predictive["y"].values
    mean, sd = model.predict(DATA.X, return_std=True)
    np.testing.assert_allclose(replicates.mean(axis=(0, 1)), mean, atol=0.2)
    np.testing.assert_allclose(replicates.std(axis=(0, 1)), sd, rtol=0.1)


def test_relabelling_undoes_any_permutation():
    data = simulate(128, design="random", n_predictors=1, n_components=3, noise_sd=0.2)
    target = MixtureRegression(3, "constant").fit(data.X, data.y)._target(data.X, data.y, None)
    rng = np.random.default_rng(0)
    draws = {k: v * rng.uniform(0.97, 1.03, (300, *v.shape)) for k, v in target.start.items()}
    order = rng.permuted(np.tile([0, 1, 2], (300, 1)), axis=1)
    shuffled = {
        name: draws[name][np.arange(300)[:, None], order] for name in target.component_sites
    }
    for name, values in target.relabel(draws | shuffled).items():
        np.testing.assert_array_equal(values, draws[name])


def regression_evidence(design, values, scale, median, spread):
    """log p(values): the coefficients integrate out exactly, and the noise on a grid."""
    log_sd = np.linspace(-4, 2, 3001)
    spectrum, vectors = np.linalg.eigh(scale**2 * design @ design.T)
    sd = np.sqrt(np.abs(spectrum) + np.exp(2 * log_sd)[:, None])
    terms = stats.norm.logpdf(values @ vectors, 0, sd).sum(axis=1)
    return logsumexp(terms + stats.norm.logpdf(log_sd, np.log(median), spread)) + np.log(0.002)


@pytest.mark.filterwarnings("ignore::bayesreg.inference.SamplingWarning")  # three do not mix
def test_free_energy_matches_quadrature_and_picks_the_true_number_of_components():
    energies = [
        MixtureRegression(size, "constant").free_energy(DATA.X, DATA.y, **SHORT)
        for size in (1, 2, 3)
    ]
    assert np.argmin([energy.value for energy in energies]) == 1

    prior, x, y = Prior(), stats.zscore(DATA.X[:, 0]), stats.zscore(DATA.y)
    design = np.column_stack([np.ones(128), x])
    spread = prior.predictor_mean_scale, prior.predictor_sd_scale, prior.predictor_sd_spread
    of_x = regression_evidence(design[:, :1], x, *spread) - 128 * np.log(
        DATA.X.std() * DATA.y.std()
    )
    noise = prior.coef_scale, prior.noise_scale, prior.noise_spread
    assert energies[0].value == pytest.approx(
        -of_x - regression_evidence(design, y, *noise), abs=0.1
    )

    # The lines lie so far apart that only the true labels, and their mirror image, count.
    groups = [DATA.component == k for k in range(2)]
    labels = stats.betabinom.logpmf(groups[0].sum(), 128, *[prior.weight_concentration] * 2)
    labels -= stats.binom.logpmf(groups[0].sum(), 128, 0.5) + 128 * np.log(2)
    lines = sum(regression_evidence(design[rows], y[rows], *noise) for rows in groups)
    assert energies[1].value == pytest.approx(-(of_x + labels + lines + np.log(2)), abs=0.1)


def test_a_bad_prior_is_named(model):
    with pytest.raises(ValueError, match="prior.coef_scale"):
        model.numpyro_model(DATA.X, DATA.y, prior=Prior(coef_scale=0))
    with pytest.raises(TypeError, match="mixture.Prior"):
        model.numpyro_model(DATA.X, DATA.y, prior={})
