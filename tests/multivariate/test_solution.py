import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesreg.multivariate import SparseMultivariateRegression, simulate, solve

pytestmark = pytest.mark.usefixtures("x64")

DATA = simulate(60, 4, 5, missing=0.4, density=0.5)
ARGUMENTS = DATA.X + 3, DATA.y, np.linspace(0.03, 0.07, 5), np.array(0.05), np.array(0.01)


def mixture_of_parameters(*arguments):
    leaves = jax.tree.leaves(solve(*arguments, tol=1e-12))
    rng = np.random.default_rng(0)
    return sum(jnp.sum(rng.normal(size=leaf.shape) * leaf) for leaf in leaves)


def test_it_is_the_estimators_fit():
    model = SparseMultivariateRegression(*ARGUMENTS[2:], standardize=False).fit(*ARGUMENTS[:2])
    for found, expected in zip(solve(*ARGUMENTS), model.params_, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)
        np.testing.assert_array_equal(found == 0, expected == 0)
    assert (model.coef_ == 0).any() and (model.precision_ == 0).any()


def test_gradients_match_finite_differences():
    gradients = jax.grad(mixture_of_parameters, range(5))(*ARGUMENTS)
    assert not gradients[1][np.isnan(DATA.y)].any()
    for i, gradient in enumerate(gradients):
        step = 1e-6 * np.random.default_rng(i).normal(size=gradient.shape)
        above, below = (
            mixture_of_parameters(*ARGUMENTS[:i], ARGUMENTS[i] + sign * step, *ARGUMENTS[i + 1 :])
            for sign in (1, -1)
        )
        assert np.sum(np.asarray(gradient) * step) / (float(above - below) / 2) == pytest.approx(
            1, rel=1e-4
        )


def test_stopping_far_from_the_minimum_gives_nan():
    assert np.isnan(solve(*ARGUMENTS, max_iter=2).coef).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="same rows"):
        solve(DATA.X[1:], DATA.y, 0.1, 0.1)
    with pytest.raises(ValueError, match=r"coef_penalty must be a number or have shape \(5,\)"):
        solve(DATA.X, DATA.y, np.ones(4), 0.1)
    with pytest.raises(ValueError, match="precision_penalty must be finite and not negative"):
        solve(DATA.X, DATA.y, 0.1, -0.1)
