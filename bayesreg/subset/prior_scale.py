"""The Gaussian prior's scale, fitted for each subset by least free energy.

With ``t = s**2``, ``A`` the subset's Gram matrix and ``b`` its products with the response, twice
the free energy is, up to a constant, ``log det(I + tA) - t b'(I + tA)^-1 b``. One reduction of
``A`` to tridiagonal form, with ``b`` along the first axis, makes each evaluation linear in the
subset's size. There can be several minima, so a grid brackets the two lowest for Newton's method.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bayesreg.subset.arithmetic import log, total

__all__ = ["fit_prior_variance"]

_GRID = 16
_NEWTON_STEPS = 5
_UNROLL = 8


def _reflect(matrix: Array) -> tuple[Array, Array]:
    """Rotate the first row onto one axis (Householder); return the rest and its squared length."""
    row, rest = matrix[0, 1:], matrix[1:, 1:]
    square = total(row * row)
    shift = jnp.where(row[0] < 0, -1, 1) * jnp.sqrt(square)
    first = (jnp.arange(len(row)) == 0).reshape(-1, *(1,) * square.ndim)
    half_norm = square + shift * row[0]
    scale = jnp.where(half_norm > 0, jax.lax.rsqrt(jnp.where(half_norm > 0, half_norm, 1)), 0)
    normal = (row + jnp.where(first, shift, 0)) * scale
    image = total(rest * normal[:, None])
    image -= 0.5 * total(image * normal) * normal
    return rest - normal[:, None] * image[None] - image[:, None] * normal[None], square


def _tridiagonal(matrix: Array) -> tuple[Array, Array]:
    """Return the diagonal and squared off-diagonal; the latter starts with ``|b|**2``."""
    width = len(matrix) - 1
    if width <= _UNROLL:
        entries = []
        for _ in range(width):
            matrix, square = _reflect(matrix)
            entries.append((matrix[0, 0], square))
        return jnp.stack([a for a, _ in entries]), jnp.stack([b for _, b in entries])

    def step(matrix: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        rest, square = _reflect(matrix)
        return jnp.pad(rest, [(0, 1)] * 2 + [(0, 0)] * square.ndim), (rest[0, 0], square)

    return jax.lax.scan(step, matrix, length=width)[1]


def _terms(diagonal: Array, squares: Array, t: Array) -> tuple[Array, Array]:
    """Return ``log det(I + tA)`` and ``t b'(I + tA)^-1 b``, by a continued fraction."""

    def step(tail: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = jnp.maximum(1 + t * (entry[0] - tail), 0.5)  # at least 1 but for rounding
        return t * entry[1] / pivot, pivot

    tail = jnp.zeros_like(t)
    if len(diagonal) > _UNROLL:
        tail, pivots = jax.lax.scan(step, tail, (diagonal, squares), reverse=True)
        return total(log(pivots)), tail
    determinant = jnp.ones_like(t)
    for entry in zip(diagonal[::-1], squares[::-1], strict=True):
        tail, pivot = step(tail, entry)
        determinant *= pivot
    return log(determinant), tail


def fit_prior_variance(
    matrix: Float[Array, "border border ..."],
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Return the best ``s**2`` and twice the free energy it saves on the empty model.

    ``matrix`` holds the subsets' Gram matrices with the response *first*, and zeros as padding.
    """
    if len(matrix) == 1:
        return jnp.zeros_like(matrix[0, 0]), jnp.zeros_like(matrix[0, 0])
    diagonal, squares = _tridiagonal(matrix)
    trace = total(diagonal)
    trace = jnp.where(trace > 0, trace, 1)
    diagonal = diagonal / trace
    squares = jnp.concatenate([squares[:1] / trace, squares[1:] / trace**2])

    def energy(t: Array) -> Array:
        log_det, explained = _terms(diagonal, squares, t)
        return log_det - explained

    def slopes(t: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t: _terms(diagonal, squares, t), (t,), (jnp.ones_like(t),))[1]

    def balance(t: Array) -> Array:
        # Zero at a stationary point, and linear in t when the eigenvalues are equal.
        cost, gain = slopes(t)
        return cost / jnp.maximum(gain, 1e-100) - 1

    # No minimum lies beyond the squared length of the least-squares coefficients.
    far = jnp.full_like(trace, 1e12)
    length = jnp.nan_to_num(slopes(far)[1] * far**2)
    low = jnp.log(0.25)
    spacing = (log(jnp.clip(length, 4.0, 4.0 + far * squares[0])) - low) / (_GRID - 1)
    points = jnp.arange(_GRID).reshape(-1, *(1,) * trace.ndim)
    values = energy(jnp.exp(low + spacing * points))
    wall = jnp.full_like(values[:1], jnp.inf)
    walled = jnp.concatenate([wall, values, wall])
    dips = jnp.where((values <= walled[:-2]) & (values <= walled[2:]), values, jnp.inf)
    best = dips.argmin(axis=0)
    starts = jnp.stack([best, jnp.where(points == best, jnp.inf, dips).argmin(axis=0)])

    def newton(_: int, state: Array) -> Array:
        t, below, above = state
        value, slope = jax.jvp(balance, (t,), (jnp.ones_like(t),))
        below, above = jnp.where(value < 0, t, below), jnp.where(value < 0, above, t)
        target = jnp.maximum(t - value / slope, 0)
        inside = (slope > 0) & (target >= below) & (target <= above)
        return jnp.stack([jnp.where(inside, target, 0.5 * (below + above)), below, above])

    t, ratio = jnp.exp(low + spacing * starts), jnp.exp(spacing)
    bracket = jnp.stack([t, jnp.where(starts == 0, 0, t / ratio), t * ratio])
    t = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, bracket)[0]
    ends = energy(t)
    least = jnp.minimum(ends[0], ends[1])
    variance = jnp.where(ends[0] <= ends[1], t[0], t[1]) / trace
    return jnp.where(least < 0, variance, 0), -jnp.minimum(least, 0)
