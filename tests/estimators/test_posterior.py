"""The posterior of every estimator works with ArviZ unchanged, and is calibrated."""

import arviz as az
import calibration
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import bayesreg

pytestmark = pytest.mark.filterwarnings("ignore::bayesreg.SamplingWarning")
DRAWS, CHAINS = 200, 2
SAMPLED = {}


@pytest.fixture
def posterior(case):
    """Responses in units far from 1, with a gap."""
    if case.name not in SAMPLED:
        y = 1000 * case.y + 50_000
        y.iloc[(3, 0) if y.ndim == 2 else 3] = np.nan
        model = case.fit(y=y)
        SAMPLED[case.name] = model, y, model.sample_posterior(case.X, y, DRAWS, CHAINS)
    return SAMPLED[case.name]


def test_groups_have_the_users_names_and_units(case, posterior):
    model, y, data = posterior
    y = y.dropna(how="all")
    np.testing.assert_array_equal(data.observed_data["y"], y)
    assert data.observed_data["row"].values.tolist() == y.index.tolist()
    assert data.log_likelihood["y"].shape == (CHAINS, DRAWS, len(y))
    assert data.sample_stats["diverging"].mean() < 0.02
    labels = {str(v) for coordinate in data.posterior.coords.values() for v in coordinate.values}
    assert ("w0" if case.name == "rating" else "dose") in labels

    replicates = data.posterior_predictive["y"].values.reshape(-1, *y.shape)
    mean, std = model.predict(case.X.loc[y.index], return_std=True)
    measured = y.notna().to_numpy()
    assert np.mean(np.abs(replicates.mean(axis=0) - mean)[measured] / std[measured]) < 0.5
    assert 0.7 < np.mean((replicates.std(axis=0) / std)[measured]) < 1.7
    # A density in the data's units is about 1 / (4 sd) a cell; in standard units it is near 1.
    per_cell = data.log_likelihood["y"].mean(("chain", "draw")).sum() / measured.sum()
    assert -np.log(4000) - 1 < per_cell < -np.log(1000)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_arviz_takes_it_unchanged(case, posterior):
    data = posterior[2]
    assert np.isfinite(az.summary(data)["mean"].astype(float)).all()
    loo = az.loo(data)
    total = data.log_likelihood["y"].mean(("chain", "draw")).sum().item()
    assert total - 30 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < total
    assert len(az.compare({"a": data, "b": data})) == 2
    az.plot_trace(data, var_names=list(data.posterior.data_vars)[:1])
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(data)
    assert any(np.isfinite(line.get_ydata()).any() for ax in plt.gcf().axes for line in ax.lines)


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_the_numpyro_model_runs_in_the_callers_precision(case):
    model = case.model.numpyro_model(case.X, case.y)
    value, _ = log_density(handlers.seed(model, 0), (), {}, model.start)
    assert value.dtype == np.float32
    assert np.isfinite(value)


def test_a_prior_of_another_kind_is_refused(case):
    other = bayesreg.rating.Prior() if case.name != "rating" else bayesreg.mixture.Prior()
    with pytest.raises(TypeError, match=f"bayesreg.{case.name}.Prior"):
        case.model.numpyro_model(case.X, case.y, prior=other)


@pytest.mark.parametrize("method", calibration.METHODS)
def test_simulation_based_calibration(method):
    result = calibration.check(method, replicates=40, draws=198)
    assert result.p_value > 0.001
    assert 0.8 < result.coverage < 0.98
