"""`jax.jit` with the settings under which XLA compiles these programs soonest."""

import functools
from collections.abc import Callable
from typing import Any

import jax

__all__ = ["quick_jit"]

# The programs are a hundred or so small kernels, which XLA's older emitters compile in half the
# time and run as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any]:
    try:
        jax.jit(lambda: 0, compiler_options=_OPTIONS).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # an XLA that no longer has the option
        return {}
    return _OPTIONS


@functools.cache
def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """The compiled `function`, for calls from outside any JAX transformation."""
    return jax.jit(function, compiler_options=_options())
