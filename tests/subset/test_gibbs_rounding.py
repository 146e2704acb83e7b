"""The Gibbs search on nearly collinear columns, where rounding can mislead it."""

import jax
import numpy as np
import pytest

from bayesreg.subset import SubsetRegression
from bayesreg.subset.gibbs.candidates import make_candidates
from bayesreg.subset.gibbs.chain import Posterior, extend
from bayesreg.subset.gibbs.exchange import exchange
from bayesreg.subset.gibbs.landmarks import Landmarks
from bayesreg.subset.gibbs.tableau import make_tableau
from bayesreg.subset.scoring.problem import make_data, null_constant
from bayesreg.subset.scoring.refit import score_subsets

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning"),
    pytest.mark.filterwarnings("error::bayesreg.inference.SamplingWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def spectra(n_columns):
    """Smooth curves, of which a few neighbours leave a hundred-millionth of another."""
    rng, place = np.random.default_rng(0), np.linspace(1, 3, 64)
    X = np.exp(-2 * (place[:, None] - np.linspace(1, 3, n_columns)) ** 2)
    return X + 1e-4 * rng.normal(size=X.shape), np.sin(8 * place) + 0.05 * rng.normal(size=64)


def copies(n_columns):
    """Of each four columns, two are equal, and the others differ from them by 1e-4 and 0.05."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(64, n_columns // 4)).repeat(4, axis=1)
    X += np.resize([0, 0, 1e-4, 0.05], n_columns) * rng.normal(size=X.shape)
    return X, X[:, ::7].sum(axis=1) + 0.3 * rng.normal(size=64)


def conversions(n_columns):
    """Columns, and the same in other units, rounded so that they are all but redundant."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(64, n_columns // 4)) * np.resize([11, 14, 13, 12], n_columns // 4)
    X = np.hstack([X, (1.8 * X + 32).round(3), X + np.roll(X, 1, axis=1), -X])
    return X, X[:, 0] - X[:, 1] + 20 * rng.normal(size=64)


def draws(posterior):
    """As many sweeps as one tableau has to last."""
    nothing = Landmarks(np.zeros((0, 0), int), np.zeros((0, 1)))
    with jax.enable_x64(True):
        return extend(posterior, (8, 16), 8.0, nothing, None, (np.zeros(0, int), [0]))


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("make", [spectra, copies])
@pytest.mark.parametrize(("prior", "scale"), [("g", 64.0), ("gaussian", 100.0)])
def test_rounding_does_not_build_up_as_near_copies_come_and_go(prior, scale, make, kept):
    variable_of = np.append(np.arange(37), [36, 37, 37])
    settings = {"variable_of": variable_of, "prior": prior, "prior_scale": scale}
    data = make_data(*make(40), np.full(64, 0.1), **settings)
    candidates = make_candidates(data)
    posterior = Posterior(candidates, [], np.arange(20.0), 0, np.array([scale]))
    posterior = posterior.expecting(np.full(len(candidates.variable), kept))
    assert (posterior.candidates.kept_at[:40] >= 0).mean() == kept
    chain = draws(posterior)
    drawn = [candidates.variable[own[own != candidates.padding]] for own in chain.subsets]
    expected = score_subsets(data, drawn)["free_energy"] - null_constant(data)
    assert len(set(map(tuple, drawn))) > 100
    np.testing.assert_allclose(chain.energies, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("categorical", [False, True])
def test_a_column_that_only_looks_usable_is_refused(categorical):
    X, y = copies(8)
    variable_of = np.arange(8)
    if categorical:  # its second column is the copy
        X, variable_of = X[:, [0, 4, 1, 7, 3, 2, 6]], np.array([0, 1, 1, 2, 3, 4, 5])
    data = make_data(X, y, variable_of=variable_of)
    candidates = make_candidates(data)
    first, copy, other = candidates.numbers([0, 1, 2 if categorical else 4])
    tableau = make_tableau(candidates, [first, other], 64.0, 32)
    with jax.enable_x64(True):
        after, done = jax.jit(exchange)(candidates, tableau, other, copy, 64.0)
        assert not done and after.left.n_columns == 1 + categorical
        back, done = jax.jit(exchange)(candidates, after, copy, other, 64.0)
    assert done
    np.testing.assert_allclose(back.left.squares, tableau.left.squares, atol=1e-11)
    np.testing.assert_allclose(back.inverse, tableau.inverse, atol=1e-11)


def test_columns_on_the_edge_of_redundancy_leave_every_energy_right():
    data = make_data(*conversions(16))
    candidates = make_candidates(data)
    chain = draws(Posterior(candidates, [], np.zeros(9), 0, np.array([64.0])))
    least = []
    for subset, energy in zip(chain.subsets, chain.energies, strict=True):
        columns = data.X[:, subset[subset != candidates.padding]]
        coef, _, _, singular = np.linalg.lstsq(columns, data.y)
        unexplained = np.sum((data.y - columns @ coef) ** 2) / data.total
        twice = 63 * np.log1p(64 * unexplained) - (63 - len(coef)) * np.log(65)
        assert energy == pytest.approx(twice / 2, abs=1e-4)
        least.append(singular.min(initial=1) ** 2 / 64)
    assert 1e-13 < min(least) < 1e-10


def test_a_fitted_scale_reaches_the_large_coefficients_of_near_copies():
    X = np.random.default_rng(0).normal(size=(64, 8))
    y, X[:, 1] = X[:, 1] + 0.5 * X[:, 7], X[:, 0] + 1e-3 * X[:, 1]
    sampled, exact = (
        SubsetRegression(3, search=search, n_best=1).fit(X[:, :3], y, 0.5)
        for search in ("gibbs", "exhaustive")
    )
    assert exact.prior_scale_ > 500
    np.testing.assert_allclose(
        sampled.inclusion_probability_, exact.inclusion_probability_, atol=0.01
    )


@pytest.mark.parametrize("make", [spectra, copies])
def test_nearly_collinear_columns_get_the_probabilities_of_enumeration(make):
    sampled, exact = (
        SubsetRegression(16, search=search, n_best=1).fit(*make(16))
        for search in ("gibbs", "exhaustive")
    )
    np.testing.assert_allclose(
        sampled.inclusion_probability_, exact.inclusion_probability_, atol=0.01
    )
    np.testing.assert_allclose(sampled.size_probability_, exact.size_probability_, atol=0.03)
