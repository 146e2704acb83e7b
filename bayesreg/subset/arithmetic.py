"""Operations in the form that XLA's CPU backend turns into short vectorised loops."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

__all__ = ["log", "stored", "total"]

_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LARGE = 128
_WRITTEN_OUT = 32


@jax.custom_jvp
def log(x: Array) -> Array:
    """Natural logarithm of positive, finite, normal numbers, to rounding error.

    ``jnp.log`` calls the C library for each float64, which also stops the loop around it from
    being vectorised. Here ``x = m 2**e`` with ``m`` near 1, and ``log m = 2 atanh((m-1)/(m+1))``.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    # XLA ends a fused loop at a division, so Newton's method finds the reciprocal.
    divisor = mantissa + 1
    reciprocal = 0.9856 - 0.2391 * divisor
    for _ in range(4):
        reciprocal += reciprocal * (1 - divisor * reciprocal)
    ratio = (mantissa - 1) * reciprocal
    square, series = ratio * ratio, jnp.asarray(2 / 19)
    for power in range(17, 0, -2):
        series = series * square + 2 / power
    return ratio * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)


log.defjvps(lambda tangent, _, x: tangent / x)


def stored(array: Array) -> Array:
    """Return a large array as it is, but computed once and kept in memory.

    XLA otherwise repeats its arithmetic in each loop that reads it, once for each element that it
    is broadcast to, and it drops optimization barriers before it fuses. A branch does stop it.
    """
    if array.ndim == 0 or array.shape[-1] < _LARGE:
        return array
    corner = array[(0,) * array.ndim]
    return jax.lax.cond(corner < corner, jnp.zeros_like, lambda same: same, array)


def total(array: Array) -> Array:
    """Sum over the first axis; written out when short, which fuses where a reduction does not."""
    return sum(array[1:], array[0]) if 0 < len(array) <= _WRITTEN_OUT else array.sum(axis=0)
