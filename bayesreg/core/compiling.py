"""`jax.jit` for programs that are made of many small array operations."""

import functools
from collections.abc import Callable
from typing import Any

import jax

__all__ = ["quick_jit"]

# XLA's plain loop emitter compiles such programs in about half the time, and they run no slower.
_PLAIN_LOOPS = ("xla_cpu_use_fusion_emitters", False)
_ONE_THREAD = ("xla_cpu_multi_thread_eigen", False)
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # an XLA that no longer has it
        return False
    return True


def quick_jit(
    function: Callable[..., Any], *, one_thread: bool = False, wide: bool = False, **arguments: Any
) -> Callable[..., Any]:
    """As `jax.jit`, for a function that is called from the host and never from another program.

    `one_thread` keeps matrix products on the calling thread, for when tasks fill the cores. `wide`
    uses 512-bit vectors where the processor has them, which pays in long arithmetic sweeps.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        wanted = {_PLAIN_LOOPS: True, _ONE_THREAD: one_thread, _WIDE_VECTORS: wide}
        options = dict(option for option, on in wanted.items() if on and _is_known(*option))
        return jax.jit(function, compiler_options=options, **arguments)

    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))
