"""The free energy with a fitted prior scale, for a few subsets in few array operations.

`prior_scale` is tuned for thousands of subsets at a time. A sampler has a few dozen, and pays for
each operation rather than for its arithmetic. In the notation there, twice the free energy is
``log D(t) - N(t) / D(t)`` for two polynomials with no negative coefficient. Once those are known, a
whole grid of ``t``, or a Newton step, is one pass of Horner's rule.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayesreg.subset.arithmetic import log
from bayesreg.subset.problem import Problem

__all__ = ["fitted_free_energy"]

_FIRST, _FAR, _LAST = 0.25, 1e12, 1e18  # the grid's start, no shrinkage, and short of overflow
_GRID = 16
_NEWTON_STEPS = 5


def fitted_free_energy(
    problem: Problem, columns: Int[Array, "width batch"]
) -> Float[Array, " batch"]:
    """Score subsets of at most 14 columns as ``criteria.score_columns`` does."""
    border = len(problem.gram)
    index = jnp.concatenate([jnp.full_like(columns[:1], border - 2), columns])
    matrix = jnp.ravel(problem.gram)[index[:, None] * border + index]
    return problem.constant + 0.5 * (problem.gram[-2, -2] + _minimum(_polynomials(matrix)))


def _tridiagonal(matrix: Float[Array, "n n batch"]) -> Float[Array, "n-1 2 batch"]:
    """Return the diagonal and the squared off-diagonal, by Householder reflections."""
    entries = []
    while len(matrix) > 1:
        row, matrix = matrix[0, 1:], matrix[1:, 1:]
        square = (row * row).sum(axis=0)
        if len(row) > 1:
            shift = jnp.where(row[0] < 0, -1, 1) * jnp.sqrt(square)
            half_norm = square + shift * row[0]
            normal = row + jnp.where(np.arange(len(row))[:, None] == 0, shift, 0)
            normal /= jnp.sqrt(jnp.where(half_norm > 0, half_norm, 1))
            image = (matrix * normal[:, None]).sum(axis=0)
            image -= 0.5 * (image * normal).sum(axis=0) * normal
            matrix -= normal[:, None] * image[None] + image[:, None] * normal[None]
        entries.append(jnp.stack([matrix[0, 0], square]))
    return jnp.stack(entries)


def _polynomials(matrix: Float[Array, "n n batch"]) -> Float[Array, "n 2 batch"]:
    """Return the coefficients of D and N, lowest power first, for t in units of 1 / trace."""
    entries = _tridiagonal(matrix)
    trace = entries[:, 0].sum(axis=0)
    powers = np.ones((len(entries), 2, 1), bool)
    powers[0] = powers[:, 0] = False
    unit = jnp.where(trace > 0, trace, 1)
    entries /= jnp.where(powers, unit**2, unit)

    def extend(state: Array, entry: Array) -> tuple[Array, None]:
        minor, tail = state[:, 0], state[:, 1]
        raised = jnp.stack([entry[0] * minor - tail, entry[1] * minor], axis=1)
        raised = jnp.pad(raised[:-1], [(1, 0), (0, 0), (0, 0)])
        return jnp.maximum(raised + state * np.array([[1.0], [0.0]]), 0), None

    one = jnp.zeros((len(matrix), *entries.shape[1:]), matrix.dtype).at[0, 0].set(1)
    return jax.lax.scan(extend, one, entries, reverse=True)[0]


def _horner(coefficients: Float[Array, "n m batch"], t: Float[Array, "points batch"]) -> Array:
    value = coefficients[-1][:, None]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * t + coefficients[power][:, None]
    return value


def _minimum(polynomials: Float[Array, "n 2 batch"]) -> Float[Array, " batch"]:
    """Bracket the two lowest dips on a grid, and refine both by safeguarded Newton steps."""
    power = np.arange(len(polynomials))[:, None, None]
    first = jnp.roll(polynomials * power, -1, axis=0)
    second = jnp.roll(polynomials * (power * (power - 1)), -2, axis=0)
    derivatives = jnp.concatenate([polynomials, first, second], axis=1)

    def energy(t: Array) -> Array:
        determinant, numerator = _horner(polynomials, t)
        return log(determinant) - numerator / determinant

    def ratios(t: Array) -> Array:
        """Return N, D', N', D'' and N'', each over D."""
        return _horner(derivatives[:, 1:], t) / _horner(derivatives[:, :1], t)

    def newton(_: int, bracket: Array) -> Array:
        t, below, above = bracket
        n, cost, n1, d2, n2 = ratios(t)
        gain = n1 - n * cost
        cost_slope, gain_slope = d2 - cost**2, n2 - 2 * gain * cost - n * d2
        # The root of cost / gain - 1, which is linear in t when the eigenvalues are equal.
        slope = cost_slope * gain - cost * gain_slope
        below, above = jnp.where(cost < gain, t, below), jnp.where(cost < gain, above, t)
        target = jnp.maximum(t - (cost - gain) * gain / slope, 0)
        inside = (slope > 0) & (target >= below) & (target <= above)
        return jnp.stack([jnp.where(inside, target, 0.5 * (below + above)), below, above])

    # No minimum lies beyond the squared length of the least-squares coefficients.
    n, cost, n1, _, _ = ratios(jnp.full_like(polynomials[:1, 0], _FAR))[:, 0]
    last = jnp.clip((n1 - n * cost) * _FAR**2, 4.0, _LAST)
    spacing = log(last / _FIRST) / (_GRID - 1)
    grid = _FIRST * jnp.exp(spacing * np.arange(_GRID)[:, None])
    values = energy(grid)
    walled = jnp.pad(values, [(1, 1), (0, 0)], constant_values=jnp.inf)
    dips = jnp.where((values <= walled[:-2]) & (values <= walled[2:]), values, jnp.inf)
    lowest = dips.argmin(axis=0)
    runner_up = jnp.where(np.arange(_GRID)[:, None] == lowest, jnp.inf, dips).argmin(axis=0)
    starts = jnp.stack([lowest, runner_up])
    t, below, above = _FIRST * jnp.exp(spacing * (starts + np.array([0, -1, 1])[:, None, None]))
    bracket = jnp.stack([t, jnp.where(starts == 0, 0, below), above])
    ends = energy(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, bracket)[0])
    return jnp.minimum(ends.min(axis=0), 0)
