"""The Gaussian prior's scale, fitted for each subset by least free energy.

With ``t = s**2``, ``A`` the subset's Gram matrix and ``b`` its products with the response, twice
the free energy is, up to a constant, ``log det(I + tA) - t b'(I + tA)^-1 b``. One reduction of
``A`` to tridiagonal form, with ``b`` along the first axis, makes each evaluation linear in the
subset's size. There can be several minima, so a grid brackets the two lowest for Newton's method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesreg.subset.arithmetic import log, stored, total

__all__ = ["fit_prior_variance"]

_FIRST, _FAR = 0.25, 1e12  # where the grid starts, and where the prior no longer shrinks
_GRID = 16
_NEWTON_STEPS = 5
_UNROLL = 8


def _reflect(row: Array, rest: Array, first: Any) -> tuple[Array, Array]:
    """Rotate ``row`` onto the axis ``first`` (Householder). Return ``rest`` and ``|row|**2``."""
    square = stored(total(row * row))
    shift = jnp.where(row[first] < 0, -1, 1) * jnp.sqrt(square)
    on_axis = (jnp.arange(len(row)) == first).reshape(-1, *(1,) * square.ndim)
    half_norm = square + shift * row[first]
    scale = jnp.where(half_norm > 0, jax.lax.rsqrt(half_norm), 0)
    normal = stored((row + jnp.where(on_axis, shift, 0)) * scale)
    image = stored(total(rest * normal[:, None]))
    image = stored(image - stored(0.5 * total(image * normal)) * normal)
    return stored(rest - normal[:, None] * image[None] - image[:, None] * normal[None]), square


def _tridiagonal(matrix: Array, used: Any) -> tuple[Any, Any]:
    """Return the diagonal and squared off-diagonal; the latter starts with ``|b|**2``.

    Both are lists when short. XLA does not vectorise a loop into which it has fused a stack.
    """
    width = len(matrix) - 1
    if width <= _UNROLL:
        diagonal, squares = [], []
        for _ in range(width):
            matrix, square = _reflect(matrix[0, 1:], matrix[1:, 1:], 0)
            diagonal.append(matrix[0, 0])
            squares.append(square)
        return diagonal, squares
    places = jnp.arange(width).reshape(-1, *(1,) * (matrix.ndim - 2))

    def step(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        row, rest, diagonal, squares = state
        rest, square = _reflect(row, rest, k)
        row = jnp.where(places > k, rest[k], 0)
        return row, rest, diagonal.at[k].set(rest[k, k]), squares.at[k].set(square)

    zeros = jnp.zeros_like(matrix[0, 1:])
    return jax.lax.fori_loop(0, used, step, (matrix[0, 1:], matrix[1:, 1:], zeros, zeros))[2:]


def _terms(diagonal: Any, squares: Any, used: Any, t: Array) -> tuple[Array, Array]:
    """Return ``log det(I + tA)`` and ``t b'(I + tA)^-1 b``, from the trailing minors.

    Each minor is at least the last but for rounding. Many are normalised, against overflow.
    """

    def step(k: Any, minor: Any, tail: Array) -> tuple[Array, Array]:
        larger = jnp.maximum(minor + t * (diagonal[k] * minor - tail), 0.5 * minor)
        return larger, t * squares[k] * minor

    def normalised(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        minor, tail = step(used - 1 - done, 1.0, state[1])
        return state[0] + log(minor), tail / minor

    minor, tail = jnp.ones_like(t), jnp.zeros_like(t)
    if len(diagonal) > _UNROLL:
        return jax.lax.fori_loop(0, used, normalised, (tail, tail))
    for k in reversed(range(len(diagonal))):
        minor, tail = step(k, minor, tail)
    return log(minor), tail / minor


def _two_dips(energy: Callable[[Array], Array], spacing: Array) -> tuple[Array, ...]:
    """Return where the two lowest local minima lie on a geometric grid."""
    ratio = jnp.exp(spacing)

    def visit(state: tuple[Array, ...], value: Array) -> tuple[tuple[Array, ...], None]:
        t, earlier, last, lowest, second, at_lowest, at_second = state
        dip = jnp.where((last <= earlier) & (last <= value), last, jnp.inf)
        at_second = jnp.where(dip < lowest, at_lowest, jnp.where(dip < second, t, at_second))
        at_lowest = jnp.where(dip < lowest, t, at_lowest)
        second, lowest = jnp.minimum(second, jnp.maximum(dip, lowest)), jnp.minimum(dip, lowest)
        return (t * ratio, last, value, lowest, second, at_lowest, at_second), None

    points = jnp.arange(_GRID, dtype=ratio.dtype).reshape(-1, *(1,) * ratio.ndim)
    values = energy(_FIRST * jnp.exp(points * spacing))
    none, first = jnp.full_like(ratio, jnp.inf), jnp.full_like(ratio, _FIRST)
    start: tuple[Array, ...] = (first / ratio, none, none, none, none, first, first)
    state = jax.lax.scan(visit, start, values)[0]
    return visit(state, none)[0][-2:]


def fit_prior_variance(
    matrix: Float[Array, "border border ..."], used: Any
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the best ``s**2`` and twice the free energy it saves on the empty model.

    ``matrix`` holds the subsets' Gram matrices with the response *first*, and zeros as padding.
    Only the next ``used`` rows hold anything else.
    """
    if len(matrix) == 1:
        return jnp.zeros_like(matrix[0, 0]), jnp.zeros_like(matrix[0, 0])
    trace = sum(matrix[k, k] for k in range(1, len(matrix)))
    unit = 1 / jnp.where(trace > 0, trace, 1)  # t is in these units from here on
    root = jnp.sqrt(unit)
    scale = jnp.where((jnp.arange(len(matrix)) == 0).reshape(-1, *(1,) * unit.ndim), 1, root)
    diagonal, squares = _tridiagonal(stored(matrix * scale[:, None] * scale[None]), used)

    def energy(t: Array) -> Array:
        log_det, explained = _terms(diagonal, squares, used, t)
        return log_det - explained

    def slopes(t: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t: _terms(diagonal, squares, used, t), (t,), (jnp.ones_like(t),))[1]

    def balance(t: Array) -> Array:
        # Zero at a stationary point, and linear in t when the eigenvalues are equal.
        cost, gain = slopes(t)
        return cost / jnp.maximum(gain, 1e-100) - 1

    def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, below, above = state
        value, slope = map(stored, jax.jvp(balance, (t,), (jnp.ones_like(t),)))
        below, above = jnp.where(value < 0, t, below), jnp.where(value < 0, above, t)
        target = jnp.maximum(t - value / slope, 0)
        inside = (slope > 0) & (target >= below) & (target <= above)
        return jnp.where(inside, target, 0.5 * (below + above)), below, above

    # No minimum lies beyond the squared length of the least-squares coefficients.
    length = jnp.nan_to_num(slopes(jnp.full_like(unit, _FAR))[1] * _FAR**2)
    last = jnp.clip(length, 4.0, jnp.minimum(4.0 + _FAR * squares[0], 1e30))
    spacing = log(last / _FIRST) / (_GRID - 1)
    t, ratio = jnp.stack(_two_dips(energy, spacing)), jnp.exp(spacing)
    bracket = (t, jnp.where(t < 1.01 * _FIRST, 0, t / ratio), t * ratio)
    t = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, bracket)[0]
    ends = energy(t)
    least = jnp.minimum(ends[0], ends[1])
    variance = jnp.where(ends[0] <= ends[1], t[0], t[1]) * unit
    return jnp.where(least < 0, variance, 0), -jnp.minimum(least, 0)
