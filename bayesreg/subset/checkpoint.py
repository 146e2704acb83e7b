"""Run the chunks of a search in parallel, and save its progress so that it can resume.

Results are merged in the order of their chunks, wherever and whenever they were computed. So the
progress of a stage is two things only, the number of chunks done and their merged state, and a
resumed search ends with the very numbers of one that never stopped.

The file also holds the search's decisions, such as how it was cut into chunks (see `recall`), so a
release that would decide otherwise can still resume it.
"""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np

from bayesreg.core import Progress, parallel_imap, read_archive, warn, write_archive

__all__ = ["fingerprint", "predates", "recall", "remember", "run_chunks"]

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")
Merged = TypeVar("Merged")
PathLike = str | os.PathLike[str]

_KIND = "checkpoint"
_SECONDS_BETWEEN_SAVES = 2.0
_TASKS_PER_WORKER, _LONGEST_BUNDLE = 16, 32
_ADVICE = "It was left as it is. Give checkpoint= another path, or delete the file to start afresh."


def fingerprint(*parts: Any) -> str:
    """Return a digest of nested arrays, numbers and strings that is equal in every process."""
    digest = hashlib.sha256()
    for piece in _pieces(parts):
        digest.update(piece)
    return digest.hexdigest()


def recall(path: PathLike | None, fingerprint: str, name: str, decision: Result) -> Result:
    """Return what an earlier run of this search decided, or else save and return ``decision``."""
    if path is None:
        return decision
    content = _read(path, fingerprint)
    if name not in content["decisions"]:
        content["decisions"][name] = decision
        write_archive(path, _KIND, content)
    return content["decisions"][name]


def predates(path: PathLike | None, fingerprint: str, name: str) -> bool:
    """Return whether the file holds progress made without that decision, as format 1 does."""
    content = {"stages": {}} if path is None else _read(path, fingerprint)
    return bool(content["stages"]) and name not in content["decisions"]


def remember(path: PathLike | None, fingerprint: str, name: str, state: Any) -> None:
    """Replace what `recall` returns: for a search that goes in rounds and needs only the latest."""
    if path is not None:
        content = _read(path, fingerprint)
        content["decisions"][name] = state
        _save_or_warn(path, content)


def run_chunks(
    function: Callable[[Chunk], Result],
    chunks: Sequence[Chunk],
    merge: Callable[[Merged, Result], Merged],
    initial: Merged,
    *,
    fingerprint: str,
    path: PathLike | None = None,
    n_jobs: int | None = None,
    progress: Progress | bool | str | None = None,
    stage: str = "search",
) -> Merged:
    """Fold ``function(chunk)`` over the chunks, in order, resuming from ``path`` if it exists.

    Parameters
    ----------
    function, chunks
        The work. Both must pickle.
    merge, initial
        ``merge(state, result)`` returns the next state and leaves its arguments unchanged.
    fingerprint : str
        The digest of the data and of every setting that affects the result.
    path : path or None
        Where progress is saved: every few seconds, at the end, and on an error or Ctrl-C.
    n_jobs : int or None
        As in joblib.
    progress : Progress, bool, "auto" or None
        An open bar, or the mode of a new one. A chunk advances it by its ``seconds``, or by 1.
    stage : str
        Tells apart the calls that share one file.
    """
    content = {"stages": {}} if path is None else _read(path, fingerprint)
    stages = content["stages"]
    cut = None if path is None else _digest_of_cut(chunks)
    saved = stages.get(stage, {"cut": cut, "total": len(chunks), "done": 0, "state": initial})
    if saved["cut"] != cut:
        raise ValueError(
            f"The checkpoint {os.fspath(path or '')!r} cuts this search into other chunks: another "
            f"version of bayesreg wrote it. {_ADVICE}"
        )
    if saved["done"] == len(chunks):
        return saved["state"]
    remaining = chunks[saved["done"] :]
    costs = [getattr(chunk, "seconds", 1) for chunk in remaining]

    def save(entry: dict[str, Any]) -> None:
        if path is not None:
            _save_or_warn(path, {**content, "stages": {**stages, stage: entry}})

    if path is not None:  # a disk that refuses is found out before hours of work depend on it
        write_archive(path, _KIND, content)
    # One assignment moves the count and the state together, so Ctrl-C cannot part them.
    current, due = saved, time.monotonic() + _SECONDS_BETWEEN_SAVES
    with ExitStack() as stack:
        if not isinstance(progress, Progress):
            progress = stack.enter_context(Progress(sum(costs), "Searching", progress or False))
        task, bundles = partial(_run_bundle, function), _bundles(remaining, n_jobs)
        returned = stack.enter_context(closing(parallel_imap(task, bundles, n_jobs=n_jobs)))
        try:
            for result, cost in zip(chain.from_iterable(returned), costs, strict=True):
                state = merge(current["state"], result)
                current = {**current, "done": current["done"] + 1, "state": state}
                progress.update(cost)
                if time.monotonic() >= due:
                    save(current)
                    saved, due = current, time.monotonic() + _SECONDS_BETWEEN_SAVES
        finally:
            if current is not saved:
                save(current)
    return current["state"]


def _save_or_warn(path: PathLike, content: dict[str, Any]) -> None:
    """A running search is worth more than one of its saves."""
    try:
        write_archive(path, _KIND, content)
    except OSError as error:
        warn(
            f"The checkpoint {os.fspath(path)!r} could not be written ({error.strerror or error}). "
            "The search goes on, and the file holds its last save.",
            UserWarning,
        )


def _digest_of_cut(chunks: Sequence[Any]) -> str:
    """Identify the work of each chunk. Estimated seconds are left out: they may round otherwise."""
    work = [chunk[:-1] if hasattr(chunk, "seconds") else chunk for chunk in chunks]
    return hashlib.sha256(json.dumps(work).encode()).hexdigest()


def _bundles(chunks: Sequence[Chunk], n_jobs: int | None) -> list[Sequence[Chunk]]:
    """Group the chunks into tasks. Every task that leaves the process carries the data with it."""
    backend, configured = joblib.parallel.get_active_backend(prefer="threads")
    length = 1
    if not getattr(backend, "uses_threads", False):
        n_workers = max(1, joblib.effective_n_jobs(n_jobs or configured or -1))
        length = min(max(len(chunks) // (_TASKS_PER_WORKER * n_workers), 1), _LONGEST_BUNDLE)
    return [chunks[start : start + length] for start in range(0, len(chunks), length)]


def _run_bundle(function: Callable[[Chunk], Result], bundle: Sequence[Chunk]) -> list[Result]:
    return [function(chunk) for chunk in bundle]


def _read(path: PathLike, fingerprint: str) -> dict[str, Any]:
    """Refuse a path that this search can neither resume from nor write to."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file or None, got {path!r}.")
    file, name = Path(path).expanduser(), repr(os.fspath(path))
    if file.is_dir():
        raise ValueError(f"checkpoint must be the path of a file, and {name} is a directory.")
    if not file.parent.is_dir():
        raise ValueError(f"The directory of the checkpoint {name} does not exist.")
    if not file.exists():
        return {"fingerprint": fingerprint, "decisions": {}, "stages": {}}
    try:
        tree = read_archive(file, _KIND)
    except ValueError as error:
        raise ValueError(f"Cannot resume from the checkpoint. {error} {_ADVICE}") from error
    if not _is_well_formed(tree):
        raise ValueError(f"The checkpoint {name} is damaged. {_ADVICE}")
    if tree["fingerprint"] != fingerprint:
        raise ValueError(
            f"The checkpoint {name} belongs to a search with other data or settings. {_ADVICE}"
        )
    # Format 1 holds no decisions. They are made again, and each stage's digest of its chunks checks
    # that they came out as they did then. From there on the file holds them.
    return {"decisions": {}} | tree


def _is_well_formed(tree: Any) -> bool:
    try:
        return isinstance(tree["fingerprint"], str) and all(
            0 <= entry["done"] <= entry["total"] and {"cut", "state"} <= set(entry)
            for entry in tree["stages"].values()
        )
    except (AttributeError, IndexError, KeyError, TypeError):
        return False


def _pieces(value: Any) -> Iterator[bytes]:
    if value is None or isinstance(value, str):
        yield repr(None if value is None else str(value)).encode()
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, tuple | list | range):
        yield f"({len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    else:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            yield f"[{array.shape}".encode() + array.astype("<f8").tobytes()
        elif array.ndim:
            yield from _pieces(array.tolist())
        elif isinstance(value, int):
            yield repr(value).encode()
        else:
            raise TypeError(f"A {type(value).__name__} has no fingerprint.")
