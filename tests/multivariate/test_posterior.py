import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy.linalg import expm
from scipy.optimize import fsolve
from scipy.spatial.distance import squareform
from scipy.stats import cauchy, multivariate_normal, norm, t

from bayesreg.multivariate import Prior, SparseMultivariateRegression, simulate
from bayesreg.multivariate.summary import correlation

DATA = simulate(120, 3, 5, missing=0.3, density=0.6)
X = pd.DataFrame(DATA.X * [1, 10, 0.1] + 5, columns=list("abc"))
LOGS = DATA.y * [1, 0.5, 20, 1, 1] + 2
Y = pd.DataFrame(LOGS, columns=list("vwxyz")).assign(w=np.exp(LOGS[:, 1]))
KEPT = Y.notna().any(axis=1).to_numpy()


@pytest.fixture(scope="module")
def model():
    return SparseMultivariateRegression(response_transform={"w": "log"}).fit(X, Y)


def dense_log_likelihood(intercept, coef, covariance):
    rows = zip((LOGS - intercept - X.to_numpy() @ coef.T)[KEPT], LOGS[KEPT], strict=True)
    return [
        multivariate_normal.logpdf(r[r == r], cov=covariance[np.ix_(r == r, r == r)])
        - np.nan_to_num(logs[1])
        for r, logs in rows
    ]


def links_of(covariance):
    def mismatch(links):
        found = correlation(expm(2 * squareform(links)) + np.eye(5))
        return squareform(found - correlation(covariance), checks=False)

    return fsolve(mismatch, np.zeros(10), xtol=1e-12)


def test_the_density_is_the_documented_prior_times_the_likelihood(model, x64):
    """Undo the reparametrisation by its Jacobian, and compare with SciPy's densities."""
    prior = Prior(0.2, 0.7, 0.3, 0.6, 0.8, 1.5, 4)
    joint = model.numpyro_model(X, Y, prior=prior)
    rng = np.random.default_rng(0)
    latent = {k: v + 0.3 * rng.normal(size=v.shape) for k, v in joint.start.items()}

    @jax.jit
    def evaluate(latent):
        value, trace = log_density(joint, (), {}, latent)
        return value, {k: trace[k]["value"] for k in ("intercept", "coef", "covariance")}

    found, sites = jax.device_get(evaluate(latent))
    x, y_mean, y_sd = X[KEPT].to_numpy(), np.nanmean(LOGS, axis=0), np.nanstd(LOGS, axis=0)

    def standard(latent):
        sites = jax.device_get(evaluate(latent)[1])
        intercept = (sites["intercept"] + sites["coef"] @ x.mean(axis=0) - y_mean) / y_sd
        coef = sites["coef"] * x.std(axis=0) / y_sd[:, None]
        return np.r_[intercept, coef.ravel(), links_of(sites["covariance"])]

    point = standard(latent)
    jacobian = [
        (standard({**latent, name: latent[name] + 1e-5 * e.reshape(latent[name].shape)}) - point)
        / 1e-5
        for name in ("intercept_raw", "coef_raw", "links_raw")
        for e in np.eye(latent[name].size)
    ]
    expected = (
        sum(dense_log_likelihood(**sites))
        + sum(norm.logpdf(latent[f"{k}_raw"]).sum() for k in ("noise_sd", "coef_scale"))
        + norm.logpdf(point[:5], scale=1.5).sum()
        + t.logpdf(
            point[5:20], 4, scale=0.2 * np.exp(0.7 * latent["coef_scale_raw"]).repeat(3)
        ).sum()
        + np.sum(
            cauchy.logpdf(np.sinh(point[20:]), scale=2 * 0.3 / 5) + np.log(np.cosh(point[20:]))
        )
        + np.linalg.slogdet(jacobian)[1]
    )
    assert found == pytest.approx(expected, abs=1e-3)
    noise_sd = np.sqrt(np.diag(sites["covariance"])) / y_sd
    np.testing.assert_allclose(noise_sd, 0.6 * np.exp(0.8 * latent["noise_sd_raw"]))


@pytest.mark.filterwarnings("ignore::bayesreg.inference.SamplingWarning")
def test_draws_surround_the_truth_in_the_datas_units(model):
    draws = model.sample_posterior(X, Y, draws=200, chains=1, warmup=200)
    posterior = draws.posterior
    assert not draws.sample_stats["diverging"].any()
    assert posterior["coef"].coords["predictor"].values.tolist() == list("abc")
    truth = DATA.coef * np.array([1, 0.5, 20, 1, 1])[:, None] / [1, 10, 0.1]
    coef = posterior["coef"].values[0]
    assert np.abs((coef.mean(axis=0) - truth) / coef.std(axis=0)).max() < 4
    assert float(posterior["correlation"].sel(response_pair="v ~ w").mean()) == pytest.approx(
        0.8, abs=0.15
    )

    first = {name: posterior[name].values[0, 0] for name in ("intercept", "coef", "covariance")}
    np.testing.assert_allclose(draws.log_likelihood["y"][0, 0], dense_log_likelihood(**first))
    lower, upper = np.quantile(draws.posterior_predictive["y"].values[0], [0.05, 0.95], axis=0)
    observed = Y[KEPT].to_numpy()
    assert 0.85 < ((lower < observed) & (observed < upper))[~np.isnan(observed)].mean() < 0.97


@pytest.mark.filterwarnings("ignore::bayesreg.inference.SamplingWarning")
def test_very_strong_and_absent_links_both_come_through():
    """The table's gaps and shape are kept, so nothing compiles again."""
    rng = np.random.default_rng(0)
    errors = rng.normal(size=Y.shape)
    errors[:, 1] = 0.99 * errors[:, 0] + (1 - 0.99**2) ** 0.5 * errors[:, 1]
    y = (Y * 0 + errors).assign(w=lambda table: np.exp(table["w"]))[KEPT]
    model = SparseMultivariateRegression(response_transform={"w": "log"})
    draws = model.sample_posterior(X[KEPT], y, draws=200, chains=1, warmup=200).posterior
    assert draws.attrs["sampling_method"] == "hmc"
    z = np.arctanh(draws["correlation"].values[0])
    both = y[["v", "w"]].notna().all(axis=1)
    sample = np.corrcoef(errors[KEPT][both, :2].T)[0, 1]
    assert z[:, 0].mean() == pytest.approx(np.arctanh(sample), abs=0.15)
    assert z[:, 0].std() == pytest.approx(both.sum() ** -0.5, rel=0.35)
    assert np.abs(z[:, 1:].mean(axis=0)).max() < 0.25


def test_a_bad_prior_is_named(model):
    with pytest.raises(ValueError, match=r"prior\.coef_scale must be"):
        model.numpyro_model(X, Y, prior=Prior(coef_scale=0))
    with pytest.raises(TypeError, match=r"multivariate\.Prior"):
        model.numpyro_model(X, Y, prior={"coef_scale": 1})
