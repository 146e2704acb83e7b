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
    # XLA ends a fused loop at a division, so the reciprocal is a guess and a geometric series.
    # Both series are grouped (Estrin's scheme) so that few operations wait on each other.
    guess = 0.9856 - 0.2391 * (mantissa + 1)
    miss = 1 - (mantissa + 1) * guess
    ratio = (mantissa - 1) * guess * (1 + miss) * (1 + miss**2) * (1 + miss**4 + miss**8)
    z = ratio**2
    a, b, c, d, e = (2 / power + 2 / (power + 2) * z for power in range(1, 20, 4))
    series = (a + b * z**2) + z**4 * ((c + d * z**2) + z**4 * e)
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
