"""Monotone accelerated proximal gradient for a convex quadratic with an L1 penalty.

Minimises ``f(x) + sum(penalty * |x|)``, where ``f`` is known through its gradient and the
diagonal of its Hessian. The method is FISTA (Beck and Teboulle 2009) in the metric of that
diagonal. A step costs one gradient; a step that would raise the objective is dropped and the
momentum restarted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

__all__ = ["ProximalState", "Quadratic", "init", "soft_threshold", "step", "violation"]


class Quadratic(NamedTuple):
    """The problem. Build it inside traced code: it holds a function."""

    gradient: Callable[[Array], Array]
    curvature: Float[Array, "*shape"]
    penalty: Float[Array, "*shape"]


class ProximalState(NamedTuple):
    """The iterate, and the point ahead of it from which the next step starts."""

    coef: Float[Array, "*shape"]
    gradient: Float[Array, "*shape"]
    ahead: Float[Array, "*shape"]
    gradient_ahead: Float[Array, "*shape"]
    momentum: Float[Array, ""]
    step_size: Float[Array, ""]
    n_iter: Int[Array, ""]


def soft_threshold(values: Array, threshold: Array) -> Array:
    """Move values towards zero by ``threshold``, stopping at exactly zero."""
    return values - jnp.clip(values, -threshold, threshold)


def violation(coef: Array, gradient: Array, penalty: Array) -> Array:
    """Return the smallest subgradient of the objective, which is zero only at a minimum."""
    on_support = gradient + jnp.where(coef > 0, penalty, -penalty)
    return jnp.where(coef == 0, soft_threshold(gradient, penalty), on_support)


def init(problem: Quadratic, start: Array) -> ProximalState:
    """Start at ``start``, with the entries that ``f`` ignores set to zero."""
    coef = jnp.where(problem.curvature > 0, start, 0)
    gradient = problem.gradient(coef)
    one = jnp.ones((), coef.dtype)
    return ProximalState(coef, gradient, coef, gradient, one, one / 4, jnp.zeros((), jnp.int32))


def step(state: ProximalState, problem: Quadratic) -> ProximalState:
    """Try one step, and adapt the step size to the curvature it met."""
    curvature, penalty = problem.curvature, problem.penalty
    rate = jnp.where(curvature > 0, state.step_size / curvature, 0)
    threshold = jnp.where(curvature > 0, rate * penalty, 0)
    coef = soft_threshold(state.ahead - rate * state.gradient_ahead, threshold)
    gradient = problem.gradient(coef)

    move, change = coef - state.ahead, coef - state.coef
    # The trapezoid rule is exact for a quadratic, and unlike a difference of two objective
    # values it stays accurate for the smallest steps.
    rise = (gradient + state.gradient) * change / 2 + jnp.where(
        change == 0, 0, penalty * (jnp.abs(coef) - jnp.abs(state.coef))
    )
    terms = jnp.stack([rise, move * (gradient - state.gradient_ahead), move**2 * curvature])
    rise, bend, length = terms.reshape(3, -1).sum(axis=1)

    safe = jnp.where(bend > 0, length / bend, jnp.inf)
    # Step sizes lie on a ladder. One that followed the curvature exactly would feed rounding
    # errors back into the iterates, and magnify them until they showed in a loose solution.
    rung = jnp.exp2(jnp.round(8 * jnp.log2(0.8 * safe)) / 8)
    step_size = jnp.where(
        state.step_size > safe,
        jnp.maximum(rung, state.step_size / 16),
        jnp.minimum(1.1 * state.step_size, 1),
    )
    accept = rise <= 0
    momentum = jnp.where(accept, (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2, 1)
    weight = jnp.where(accept, (state.momentum - 1) / momentum, 0)
    coef = jnp.where(accept, coef, state.coef)
    gradient = jnp.where(accept, gradient, state.gradient)
    return ProximalState(
        coef,
        gradient,
        coef + weight * (coef - state.coef),
        gradient + weight * (gradient - state.gradient),
        momentum,
        step_size,
        state.n_iter + 1,
    )
