"""Graphical least squares: time beside the desparsified lasso.

Seconds for a fit and its p-values, on the tables of the error rates with five weak effects and one
BLAS thread. "Warm" is the median of nine calls. `hidimstat` gets the better of two.
"""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
from graphical_inference_accuracy import PEERS, designs, draw
from harness import first_and_warm, table, timed
from threadpoolctl import threadpool_limits

from bayesreg.graphical import GraphicalRegression


def ours(X: np.ndarray, y: np.ndarray, **settings: object) -> None:
    GraphicalRegression(**settings).fit(X, y).summary()


def peer_seconds(X: np.ndarray, y: np.ndarray, settings: dict) -> float:
    from hidimstat import DesparsifiedLasso

    return min(timed(DesparsifiedLasso(**settings).fit_importance, X, y)[1] for _ in range(2))


def main() -> None:
    warnings.simplefilter("ignore")
    peers = PEERS if find_spec("hidimstat") else {}
    if not peers:
        print("hidimstat is not installed.\n")
    rows = []
    for name, X in designs().items():
        y = draw(X, "5 weak", "normal", 0)[1]
        _, first, warm = first_and_warm(partial(ours, X, y), 9)
        plain = first_and_warm(partial(ours, X, y, correction=False), 9).warm
        rows.append([name, first, warm, plain])
        for settings in peers.values():
            seconds = peer_seconds(X, y, settings)
            rows[-1].append(f"{seconds:.2f} ({seconds / warm:.1f}×)")
    print(table(["table", "first", "warm", "uncorrected", *peers], rows))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
