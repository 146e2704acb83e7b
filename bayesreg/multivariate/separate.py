"""One lasso for each response, on that response's own rows, all solved together.

Each minimises ``mean(r**2) / 2 + sum(alpha * |b|)``, as scikit-learn's does. They set the scale of
the joint model's penalties, give it a start, and are the baseline it is judged against.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from bayesreg.multivariate import em
from bayesreg.solvers import proximal

__all__ = ["Problem", "init", "loop", "make_problem"]


class Problem(NamedTuple):
    """The moments of each response's rows. ``gram`` is kept only where it is the cheaper way."""

    weights: Float[Array, "responses rows"]
    center: Float[Array, "responses predictors"]
    mean: Float[Array, " responses"]
    variance: Float[Array, "responses predictors"]
    cross: Float[Array, "responses predictors"]
    gram: Float[Array, "responses predictors predictors"] | None


def make_problem(joint: em.Problem) -> Problem:
    """Compute the moments of the rows that ``joint`` includes."""
    X, center = joint.X, joint.center
    weights = joint.pattern.observed * joint.weights
    share = weights.sum(axis=1, keepdims=True)
    weights = weights / jnp.where(share > 0, share, 1)
    mean = jnp.sum(weights * joint.Y, axis=1)
    variance = joint.spread[:, 1:]
    cross = jnp.where(variance > 0, (weights * (joint.Y - mean[:, None])) @ X.T, 0)
    gram = None
    if 2 * len(X) <= X.shape[1]:
        gram = lax.map(lambda row: (X * row) @ X.T, weights) - center[:, None] * center[:, :, None]
    return Problem(weights, center, mean, variance, cross, gram)


def _quadratic(one: Problem, X: Array, alpha: Array) -> proximal.Quadratic:
    def gradient(coef: Array) -> Array:
        if one.gram is not None:
            return one.gram @ coef - one.cross
        return X @ (one.weights * (coef @ X - coef @ one.center)) - one.cross

    return proximal.Quadratic(gradient, one.variance, alpha)


def init(problem: Problem) -> proximal.State:
    """Start every lasso at zero."""

    def one(variance: Array, cross: Array) -> proximal.State:
        lasso = proximal.Quadratic(lambda _: -cross, variance, jnp.zeros_like(cross))
        return proximal.init(lasso, jnp.zeros_like(cross))

    return jax.vmap(one)(problem.variance, problem.cross)


def loop(
    state: proximal.State,
    problem: Problem,
    X: Float[Array, "predictors rows"],
    alpha: Float[Array, "responses predictors"],
    tol: ArrayLike,
    max_steps: ArrayLike,
) -> tuple[proximal.State, Array]:
    """Step until no violation exceeds ``tol * alpha``, and say whether that was reached."""

    def solved(state: proximal.State) -> Array:
        violation = proximal.violation(state.coef, state.gradient, alpha)
        return jnp.all((jnp.abs(violation) <= tol * alpha) | (problem.variance == 0))

    step = jax.vmap(lambda state, one, alpha: proximal.step(state, _quadratic(one, X, alpha)))
    limit = state.n_iter[0] + max_steps
    state = lax.while_loop(
        lambda state: (state.n_iter[0] < limit) & ~solved(state),
        lambda state: step(state, problem, alpha),
        state,
    )
    return state, solved(state)
