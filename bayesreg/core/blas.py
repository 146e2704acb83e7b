"""Hold the BLAS libraries to one thread, for work on small matrices."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

__all__ = ["one_blas_thread"]

_controller = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator.

    BLAS threads spin as they wait for each other, and NumPy and SciPy each bring their own. On
    small matrices they gain nothing, and on a busy machine they cost many times the work itself.
    The limit is process-wide, so only the main thread sets it.
    """
    main = threading.current_thread() is threading.main_thread()
    with _controller().limit(limits=1, user_api="blas") if main else contextlib.nullcontext():
        yield
