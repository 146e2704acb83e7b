"""Scaling: threads and Dask

Every subset of size 6 of 70 columns, on 78 rows, with the g-prior and probabilities. The single
thread and each Dask worker are held to one core. The cluster is made of processes on this machine.
A warm time is the least of three.

The last table is an **estimate**, not a measurement. It takes the rate of each of the two Dask
workers, and assumes that 64 keep it up and that the scheduler keeps up with them.
"""

import contextlib
import importlib.util
import math
import os
import warnings
from typing import Any

import joblib
from harness import QUICK, in_fresh_process, peak_gb, table, timed

from bayesreg.subset import SubsetRegression, simulate

SIZE, COLUMNS = (2, 12) if QUICK else (6, 70)


def search(n_jobs: int | None) -> tuple[float, float, bytes]:
    """Return the first and warm seconds, and the bits of the result."""
    warnings.simplefilter("ignore")
    data = simulate(78, COLUMNS, coef=[1, 0.6], correlation=0.8)
    model = SubsetRegression(SIZE, SIZE, search="exhaustive", n_jobs=n_jobs)
    first, *later = (timed(model.fit, data.X, data.y)[1] for _ in range(4))
    scores = model.ranking_["free_energy"].to_numpy()
    return first, min(later), scores.tobytes() + model.inclusion_probability_.tobytes()


def hold_to_core(core: int) -> None:
    """Hold this process's threads to one core. Later threads inherit that."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), {core})


def on_threads(n_threads: int, cores: list[int]) -> tuple[float, float, bytes]:
    if n_threads == 1:
        hold_to_core(cores[0])
    return search(n_threads)


def on_dask(n_workers: int, cores: list[int]) -> tuple[Any, ...]:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        client.wait_for_workers(n_workers)
        for worker, core in zip(client.nthreads(), cores, strict=False):
            client.run(hold_to_core, core, workers=[worker])
        with joblib.parallel_config(backend="dask"):
            return *search(None), max(client.run(peak_gb).values())


def main() -> None:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        print("Not run: this needs Linux and two cores.")
        return
    runs = {}
    for n in (1, 2):
        result, _, peak = in_fresh_process(on_threads, n, cores)
        runs["threads", n] = (*result, peak)
    has_dask = importlib.util.find_spec("distributed") is not None
    for n in (1, 2) if has_dask else ():
        runs["Dask", n] = on_dask(n, cores)

    count, rows = math.comb(COLUMNS, SIZE), []
    for (kind, n), (first, warm, bits, peak) in runs.items():
        share = warm / runs[kind, 1][1] if n > 1 else ""
        same = "yes" if bits == runs["threads", 1][2] else "no"
        rows.append([kind, n, first, warm, share, count / warm / 1e6, peak, same])
    header = ["Backend", "Workers", "First call, s", "Warm, s", "Of one's time (target 0.65)"]
    print(table([*header, "Million subsets a second", "Peak GB a process", "Same bits"], rows))
    if not has_dask:
        print("Dask is not installed, so there is no estimate for a cluster.")
        return
    rate, goal = count / runs["Dask", 2][1] / 2, math.comb(276, 6)
    header = ["Subsets of size 6 of 276", "Million a second a core", "Core-hours"]
    row = [f"{goal:,}", rate / 1e6, goal / rate / 3600, goal / rate / 64 / 60]
    print(table([*header, "Estimated minutes on 64 cores"], [row]))


if __name__ == "__main__":
    main()
