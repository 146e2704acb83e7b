import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
from jax.tree_util import Partial

from bayesreg.inference import Target, free_energy
from bayesreg.inference.bridge import bennett

RNG = np.random.default_rng(0)
X = RNG.standard_normal((30, 3)) @ np.triu(np.ones((3, 3)))
Y = X @ [1.0, -0.5, 0.0] + RNG.standard_normal(30)


def regression(X, y):
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    coef = numpyro.sample("coef", dist.Normal(jnp.zeros(3), 2 * jnp.sqrt(variance)).to_event(1))
    numpyro.sample("y", dist.Normal(X @ coef, jnp.sqrt(variance)), obs=y)


REGRESSION = -scipy.stats.multivariate_t.logpdf(Y, None, 2 / 3 * (np.eye(30) + 4 * X @ X.T), 6)


def test_bridge_sampling_matches_the_conjugate_regression():
    result = free_energy(functools.partial(regression, X, Y))
    assert result.method == "bridge"
    assert abs(result.value - REGRESSION) < min(0.1, 3 * result.standard_error)
    assert REGRESSION < result.variational_bound < REGRESSION + 0.5
    assert not jax.config.jax_enable_x64


def test_the_variational_bound_lies_just_above():
    result = free_energy(functools.partial(regression, X, Y), method="variational")
    assert result.value == result.variational_bound
    assert REGRESSION < result.value < REGRESSION + 0.25


def rates(counts):
    rate = numpyro.sample("rate", dist.Gamma(jnp.ones(len(counts)), 1.0).to_event(1))
    numpyro.sample("y", dist.Poisson(rate), obs=counts)


def test_tempering_takes_over_in_many_skewed_dimensions():
    counts = np.random.default_rng(1).poisson(0.3, 250)

    def exact(key, n):
        return {"rate": np.random.default_rng(2).gamma(1 + counts, 1 / 2, (n, len(counts)))}

    result = free_energy(Target(Partial(rates, counts), exact=exact))
    assert result.method == "tempered bridge"
    assert result.standard_error < 0.15
    assert abs(result.value + scipy.stats.nbinom.logpmf(counts, 1, 0.5).sum()) < (
        3 * result.standard_error
    )


def mixture(y):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(3, 2.0)))
    means = numpyro.sample("means", dist.Normal(jnp.zeros(3), 4.0).to_event(1))
    terms = jnp.log(weights) + dist.Normal(means, 1.0).log_prob(y[:, None])
    numpyro.factor("y", jax.nn.logsumexp(terms, axis=1).sum())


def enumerated_free_energy(y):
    def group(rows):
        covariance = np.eye(len(rows)) + 16
        return (
            scipy.stats.multivariate_normal.logpdf(y[list(rows)], None, covariance) if rows else 0
        )

    group = functools.cache(group)
    terms = []
    for labels in itertools.product(range(3), repeat=len(y)):
        members = [tuple(i for i, label in enumerate(labels) if label == k) for k in range(3)]
        counts = np.array([len(rows) for rows in members])
        prior = scipy.special.gammaln([*(2 + counts), 6]).sum() - scipy.special.gammaln(6 + len(y))
        terms.append(prior + sum(map(group, members)))
    return -scipy.special.logsumexp(terms)


@pytest.mark.filterwarnings("ignore::bayesreg.inference.SamplingWarning")
@pytest.mark.parametrize("spread", [12.0, 0.5], ids=["separated", "overlapping"])
def test_relabellings_are_counted_whether_or_not_chains_switch(spread):
    centers = spread * np.array([-1.0, 0.0, 1.0])
    y = np.repeat(centers, 3) + np.random.default_rng(3).standard_normal(9)
    target = Target(
        Partial(mixture, y),
        {"means": centers, "weights": np.full(3, 1 / 3)},
        component_sites=("weights", "means"),
    )
    result = free_energy(target)
    assert abs(result.value - enumerated_free_energy(y)) < min(0.1, 3 * result.standard_error)


def test_the_standard_error_is_the_spread_of_repeats():
    rng = np.random.default_rng(4)
    # Gaussian work with variance v and means ∓v/2 satisfies Crooks' identity for log evidence 0.
    runs = np.array(
        [bennett(rng.normal(-2, 2, 300), rng.normal(2, 2, 100), 100) for _ in range(400)]
    )
    assert abs(runs[:, 0].mean()) < 0.02
    assert runs[:, 1].mean() == pytest.approx(runs[:, 0].std(), rel=0.15)


def test_ends_that_do_not_overlap_have_a_large_error():
    rng = np.random.default_rng(5)
    assert bennett(rng.normal(-200, 20, 500), rng.normal(200, 20, 500), 500)[1] > 20


def test_a_discrete_parameter_is_refused_by_name():
    def model():
        numpyro.sample("switch", dist.Bernoulli(0.5))

    with pytest.raises(ValueError, match="'switch' is discrete"):
        free_energy(model)
