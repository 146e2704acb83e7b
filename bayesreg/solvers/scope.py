"""The settings under which ordinary, untraced input is solved."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import jax
from threadpoolctl import ThreadpoolController

from bayesreg.core.memory import bounded_compilations

__all__ = ["host_scope"]

_SMALL_MATRIX = 600
_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def host_scope(matrix_size: int) -> Iterator[None]:
    """Compute in float64, and at once even if the caller is being traced.

    JAX hands factorisations to the BLAS library, whose threads spin as they wait for each other.
    On small matrices they gain nothing, and on a busy machine they cost many times the work
    itself, so one is used. That limit is process-wide: only the main thread may set it.
    """
    with contextlib.ExitStack() as stack:
        if matrix_size <= _SMALL_MATRIX and threading.current_thread() is threading.main_thread():
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        with jax.core.eval_context(), jax.enable_x64(True), bounded_compilations():
            yield
