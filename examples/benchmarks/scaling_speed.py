"""Scaling: threads and Dask

Every subset of size 6, on 78 rows, with probabilities. The single thread and each local Dask worker
are held to one core. The three take turns for five warm rounds; the figures are medians, with the
shares' range. The last table is an **estimate**: it assumes that 64 cores and the scheduler keep up
the two workers' rate.
"""

import contextlib
import importlib.util
import math
import multiprocessing
import os
import statistics
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import joblib
from harness import QUICK, peak_gb, table, timed

from bayesreg.subset import SubsetRegression, simulate

SIZE, WIDTHS, ROUNDS = (2, [12], 1) if QUICK else (6, [80], 5)


class Run(NamedTuple):
    seconds: float
    bits: bytes
    peak_gb: float


def search(n_columns: int, n_jobs: int | None) -> Run:
    warnings.simplefilter("ignore")
    data = simulate(78, n_columns, coef=[1, 0.6], correlation=0.8)
    model = SubsetRegression(SIZE, SIZE, search="exhaustive", n_jobs=n_jobs)
    seconds = timed(model.fit, data.X, data.y)[1]
    scores = model.ranking_["free_energy"].to_numpy()
    return Run(seconds, scores.tobytes() + model.inclusion_probability_.tobytes(), peak_gb())


def hold_to(cores: list[int]) -> None:
    """Hold this process's threads to some cores. Later threads inherit that."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


@contextlib.contextmanager
def on_threads(cores: list[int]) -> Iterator[Callable[[int], Run]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), hold_to, (cores,)) as process:
        yield lambda n_columns: process.submit(search, n_columns, len(cores)).result()


@contextlib.contextmanager
def on_dask(cores: list[int]) -> Iterator[Callable[[int], Run]]:
    from distributed import Client, LocalCluster

    def run(n_columns: int) -> Run:
        with joblib.parallel_config(backend="dask"):
            return search(n_columns, None)._replace(peak_gb=max(client.run(peak_gb).values()))

    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(2**26), MALLOC_MMAP_THRESHOLD_=str(2**25))
    cluster = LocalCluster(
        n_workers=len(cores),
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        client.wait_for_workers(len(cores))
        for worker, core in zip(client.nthreads(), cores, strict=True):
            client.run(hold_to, [core], workers=[worker])
        yield run


def rows_for(n_columns: int, runs: dict[str, list[Run]]) -> Iterator[list[Any]]:
    """Compare each way with the first. The first run of each includes compilation."""
    one = next(iter(runs.values()))
    for name, own in runs.items():
        shares = [run.seconds / base.seconds for run, base in zip(own[1:], one[1:], strict=True)]
        share = f"{statistics.median(shares):.2f} ({min(shares):.2f}–{max(shares):.2f})"
        yield [
            f"{math.comb(n_columns, SIZE):,} of {n_columns} columns",
            name,
            own[0].seconds,
            statistics.median(run.seconds for run in own[1:]),
            "" if own is one else share,
            own[-1].peak_gb,
            "yes" if all(run.bits == one[0].bits for run in own) else "no",
        ]


def main() -> None:
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        print("Not run: this needs Linux and two cores.")
        return
    ways = {"one thread": on_threads(cores[:1]), "two threads": on_threads(cores)}
    if has_dask := importlib.util.find_spec("distributed"):
        ways["two Dask workers"] = on_dask(cores)
    rows: list[list[Any]] = []
    with contextlib.ExitStack() as stack:
        searches = {name: stack.enter_context(way) for name, way in ways.items()}
        for n_columns in WIDTHS:
            rounds = [[run(n_columns) for run in searches.values()] for _ in range(1 + ROUNDS)]
            rows += rows_for(
                n_columns, dict(zip(ways, map(list, zip(*rounds, strict=True)), strict=True))
            )
    header = ["Subsets", "On", "First call, s", "Warm, s", "Of one thread's time"]
    print(table([*header, "Peak GB a process", "Same bits"], rows))
    if not has_dask:
        print("Dask is not installed, so there is no estimate for a cluster.")
        return
    rate = math.comb(WIDTHS[-1], SIZE) / rows[-1][3] / 2
    goal = math.comb(276, 6)
    header = ["Subsets of size 6 of 276", "Million a second a core", "Core-hours"]
    row = [f"{goal:,}", rate / 1e6, goal / rate / 3600, goal / rate / 64 / 60]
    print(table([*header, "Estimated minutes on 64 cores"], [row]))


if __name__ == "__main__":
    main()
