"""Compile programs that are made of many small array operations."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

__all__ = ["jit_small"]

# XLA's plain loop emitter compiles such programs faster than its default, and they run faster too.
# No operation is worth splitting among threads: the cores go to separate tasks.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_multi_thread_eigen": False}


@cache
def _known_options() -> dict[str, Any]:
    """Return the options, or none if this version of XLA no longer has them."""
    try:
        jax.jit(lambda x: x, compiler_options=_OPTIONS).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS


def jit_small(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    """As ``jax.jit``, for a function that is called from the host and not from another program."""

    @cache
    def compiled() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_known_options(), **arguments)

    return wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))
