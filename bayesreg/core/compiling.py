"""How our programs are compiled and run: their precision, options and device."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

__all__ = ["float64", "inline_device", "quick_jit"]

P = ParamSpec("P")
R = TypeVar("R")

# XLA's plain loop emitter compiles such programs in about half the time, and they run no slower.
_PLAIN_LOOPS = ("xla_cpu_use_fusion_emitters", False)
_ONE_THREAD = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)


def _once(make: Callable[[], R]) -> Callable[[], R]:
    """Cache a result. Threads that ask together must share it, or each would compile anew."""
    cached, lock = functools.cache(make), threading.Lock()

    @functools.wraps(make)
    def get() -> R:
        with lock:
            return cached()

    return get


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # an XLA that no longer has it
        return False
    return True


def quick_jit(
    function: Callable[..., Any],
    *,
    one_thread: bool = False,
    wide: bool = False,
    scatters: bool = False,
    **arguments: Any,
) -> Callable[..., Any]:
    """As `jax.jit`, for a function that is called from the host and never from another program.

    `one_thread` does not split loops between threads, for when tasks fill the cores. `wide` uses
    512-bit vectors where the processor has them, which pays in long arithmetic sweeps. `scatters`
    keeps XLA's usual emitters, since the plain one makes a slow loop of each scatter.
    """

    @_once
    def compiled() -> Callable[..., Any]:
        wanted = {_PLAIN_LOOPS: not scatters, _ONE_THREAD: one_thread, _WIDE_VECTORS: wide}
        options = dict(option for option, on in wanted.items() if on and _is_known(*option))
        return jax.jit(function, compiler_options=options, **arguments)

    return functools.wraps(function)(lambda *args, **kwargs: compiled()(*args, **kwargs))


@_once
def inline_device() -> Any:
    """Return a CPU device that runs each program on the thread that calls it, or else None.

    JAX's own device passes a program to a pool thread, and its result back. Where tasks fill the
    cores and wait for every result, that leaves cores idle and moves the data between their caches.
    JAX's switch for this is global, so it is left alone, and this device has a client of its own.
    """
    if jax.default_backend() != "cpu":
        return None
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False)
        device = client.local_devices()[0]
        jax.jit(lambda x: x + 1)(jax.device_put(0, device)).block_until_ready()
    except Exception:  # jaxlib does not promise this interface; the usual device is only slower
        return None
    return device


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with 64-bit JAX types.

    The scope is thread-local and must be entered outside `jit`.
    """

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return scoped
