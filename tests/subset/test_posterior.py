import calibration
import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from bayesreg.subset import SubsetRegression, simulate
from bayesreg.subset.prior import Prior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = simulate(30, 6, coef=[1, -0.7], correlation=0.5)
X, Y, NOISE = DATA.X * [1, 50, 1, 1, 1, 1] + 3, DATA.y + 10, np.linspace(0.2, 0.5, 30)
SETTINGS = [
    {"prior": "g"},
    {"prior": "g", "fit_intercept": False},
    {"prior": "gaussian"},
    {"prior": "gaussian", "prior_scale": 0.2, "standardize": False},
    {"prior": "flat"},
]


def fit(size=2, **settings):
    # Forcing the subset spares these tests a search.
    return SubsetRegression(size, always_include=range(size), **settings).fit(X, Y, noise=NOISE)


@pytest.mark.parametrize("size", [0, 2])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_the_closed_form_is_the_free_energy_of_the_search(settings, size):
    model = fit(size, **settings)
    energy = model.free_energy(X, Y)
    assert energy.value == pytest.approx(model.best_.loc[size, "free_energy"], rel=1e-9)
    assert energy.standard_error == 0


@pytest.mark.parametrize("settings", SETTINGS[2:], ids=str)
def test_the_density_integrates_to_the_closed_form(x64, settings):
    # With known noise the density is Gaussian, so its peak and its exact draws give the integral.
    target = fit(**settings)._target(X, Y, None)

    def energy(weights):
        return -log_density(target.model, (), {}, {"weights": weights})[0]

    peak = target.start["weights"]
    curvature = np.asarray(jax.jit(jax.hessian(energy))(peak))
    integral = energy(peak) + 0.5 * np.linalg.slogdet(curvature / (2 * np.pi))[1]
    assert integral == pytest.approx(target.free_energy(), rel=1e-9)
    draws = target.exact(jax.random.key(0), 40_000)["weights"]
    np.testing.assert_allclose(np.cov(draws.T) @ curvature, np.eye(3), atol=0.03)


def test_a_proper_prior_gives_a_multivariate_t_evidence():
    prior = Prior(scale=7, response_mean=9, response_mean_rows=2, noise_sd=1.3, noise_rows=5)
    weights = NOISE**-2
    centred = X[:, :2] - weights @ X[:, :2] / weights.sum()
    slopes = centred @ np.linalg.solve(centred.T * weights @ centred, centred.T)
    shape = 1.3**2 * (np.diag(NOISE**2) + 7 * slopes + 1 / (2 * weights.mean()))
    expected = -stats.multivariate_t(np.full(30, 9.0), shape, df=5).logpdf(Y)
    assert fit(prior="g").free_energy(X, Y, prior=prior).value == pytest.approx(expected, rel=1e-9)


def test_bridge_sampling_meets_the_closed_form():
    model = fit(prior="g")
    sampled, exact = model.free_energy(X, Y, method="bridge"), model.free_energy(X, Y).value
    assert abs(sampled.value - exact) < min(0.1, 3 * sampled.standard_error)


def test_flat_prior_draws_are_the_least_squares_fit():
    model = fit(prior="flat")
    data, table = model.sample_posterior(X, Y, draws=2500), model.summary()
    coef = data.posterior["coef"]
    assert coef["predictor"].values.tolist() == table.index.tolist()
    assert (
        abs(coef.mean(("chain", "draw")) - table["coef"].values) < 0.04 * table["std_error"].values
    ).all()
    np.testing.assert_allclose(coef.std(("chain", "draw")), table["std_error"], rtol=0.03)
    mean = data.posterior["intercept"].values[0, 0] + X[:, :2] @ coef.values[0, 0]
    np.testing.assert_allclose(data.log_likelihood["y"][0, 0], stats.norm.logpdf(Y, mean, NOISE))
    replicates = data.posterior_predictive["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(replicates, model.predict(X), atol=0.03)


@pytest.mark.parametrize("settings", [{"prior": "g"}, {"prior": "flat", "fit_intercept": False}])
def test_the_empty_subset_has_a_posterior(settings):
    data = fit(0, **settings).sample_posterior(X, Y, draws=200)
    assert "coef" not in data.posterior
    assert np.isfinite(data.log_likelihood["y"]).all()


def test_exact_draws_are_calibrated():
    assert calibration.check("subset", 200).p_value > 0.01


@pytest.mark.parametrize(
    ("family", "prior", "message"),
    [
        ("g", {"scale": 1}, "bayesreg.subset.Prior"),
        ("g", Prior(scale=-1), "prior.scale"),
        ("g", Prior(noise_sd=1), "together"),
        ("g", Prior(response_mean=1), "no effect"),
        ("flat", Prior(scale=1), "no scale"),
        ("gaussian", Prior(noise_sd=1, noise_rows=2), "as known"),
    ],
)
def test_bad_priors_are_named(family, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(prior=family).free_energy(X, Y, prior=prior)


def test_other_rows_need_their_own_noise_and_full_rank():
    with pytest.raises(ValueError, match="pass noise="):
        fit(prior="gaussian").free_energy(X[:20], Y[:20])
    with pytest.raises(ValueError, match="collinear"):
        fit(prior="g").free_energy(X[:, [0, 0, 2, 3, 4, 5]], Y)
