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


class _OneBlasThread:
    """Keeps LAPACK on one thread.

    JAX hands factorisations to the BLAS library, whose threads spin as they wait for each other.
    On small matrices they gain nothing, and on a busy machine they cost many times the work
    itself. The limit is process-wide, so the first caller sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit = contextlib.ExitStack()

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


_one_blas_thread = _OneBlasThread()


@contextlib.contextmanager
def host_scope(matrix_size: int) -> Iterator[None]:
    """Compute in float64, and at once even if the caller is being traced."""
    threads = _one_blas_thread if matrix_size <= _SMALL_MATRIX else contextlib.nullcontext()
    with jax.core.eval_context(), jax.enable_x64(True), bounded_compilations(), threads:
        yield
