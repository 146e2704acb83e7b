"""The one parallel map: threads by default, and any joblib backend that the user selects."""

import contextlib
import functools
import inspect
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax
import joblib
from joblib.parallel import MultiprocessingBackend, ThreadingBackend, get_active_backend
from threadpoolctl import ThreadpoolController

from bayesreg.core.progress import Progress, cancellation

__all__ = ["one_blas_thread", "parallel_imap", "parallel_map"]

T = TypeVar("T")
R = TypeVar("R")

_AHEAD = 16  # tasks a thread that may run, or be done, before their turn
# Tasks carry a key, since an event cannot be pickled. In another process they find no event.
_stop_events: dict[str, threading.Event] = {}
_blas_controller = functools.cache(ThreadpoolController)


def parallel_imap(
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    n_jobs: int | None = None,
    progress: Progress | None = None,
    local: bool = False,
) -> Generator[R, None, None]:
    """Yield `function(item)` for each item, in order, each computed in float64.

    `n_jobs=None` takes the number from `joblib.parallel_config`, or else all cores. A map inside
    a task of another map runs serially. A `local` one, too brief to send away, takes threads.
    """
    nested = cancellation.get() is not None
    results = (
        (function(item) for item in items) if nested else _in_pool(function, items, n_jobs, local)
    )
    with contextlib.closing(results):
        for result in results:
            if progress is not None:
                progress.update()
            yield result


def _in_pool(
    function: Callable[[T], R], items: Iterable[T], n_jobs: int | None, local: bool
) -> Generator[R, None, None]:
    backend, _ = get_active_backend(prefer="threads")
    n_jobs = n_jobs or get_active_backend()[1] or -1
    key = uuid.uuid4().hex
    stop = _stop_events[key] = threading.Event()
    tasks = (functools.partial(_run_task, function, item, key) for item in items)
    if local or isinstance(backend, ThreadingBackend):
        results = _on_threads(tasks, ThreadingBackend().effective_n_jobs(n_jobs))
    else:
        # That backend returns nothing until all is done, and forks, after which JAX may hang.
        instead = "loky" if isinstance(backend, MultiprocessingBackend) else None
        pool = joblib.Parallel(n_jobs, instead, return_as="generator", batch_size=1)
        results = pool(joblib.delayed(task)() for task in tasks)
    try:
        for result in results:  # noqa: UP028  # `yield from` would close it before the filter below
            yield result
    finally:
        stop.set()
        del _stop_events[key]
        if inspect.getgeneratorstate(results) != inspect.GEN_CLOSED:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="joblib")  # "tasks have been cancelled"
                results.close()


def _on_threads(tasks: Iterable[Callable[[], R]], n_threads: int) -> Generator[R, None, None]:
    """joblib's threads look for results every 10 ms, which is much of a quick fit."""
    if n_threads == 1:
        yield from (task() for task in tasks)
        return
    pool = ThreadPoolExecutor(n_threads)
    waiting: deque[Future[R]] = deque()
    try:
        for task in tasks:
            waiting.append(pool.submit(task))
            if len(waiting) >= _AHEAD * n_threads:
                yield _result(waiting.popleft())
        while waiting:
            yield _result(waiting.popleft())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _result(future: Future[R]) -> R:
    while not wait([future], timeout=0.2).done:  # Windows cannot interrupt an endless wait
        pass
    return future.result()


def parallel_map(
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    n_jobs: int | None = None,
    progress: Progress | None = None,
) -> list[R]:
    """`parallel_imap`, as a list."""
    items = list(items)
    if len(items) == 1 and n_jobs is None:
        n_jobs = 1
    return list(parallel_imap(function, items, n_jobs=n_jobs, progress=progress))


def _run_task(function: Callable[[T], R], item: T, key: str) -> R:
    token = cancellation.set(_stop_events.get(key) or threading.Event())
    try:
        with jax.enable_x64(True):
            return jax.block_until_ready(function(item))
    finally:
        cancellation.reset(token)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator.

    BLAS threads spin as they wait for each other, and NumPy and SciPy each bring their own. On
    small matrices they gain nothing, and on a busy machine they cost many times the work itself.
    The limit is process-wide, so only the main thread sets it.
    """
    main = threading.current_thread() is threading.main_thread()
    with _blas_controller().limit(limits=1, user_api="blas") if main else contextlib.nullcontext():
        yield
