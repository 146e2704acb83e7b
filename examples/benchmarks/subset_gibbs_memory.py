"""Wide subset search: growth with the columns

The default `fit` on 1,000 rows of AR columns, as a first call in a new process. Memory is the whole
process's; the widest table is itself 0.4 GB.
"""

import numpy as np
from harness import QUICK, in_fresh_process, table, timed
from wide_tables import simulated

from bayesreg import SubsetRegression


def search(n_columns: int, n_true: int) -> list[object]:
    data = simulated(1000, n_columns, n_true)
    model, seconds = timed(SubsetRegression().fit, data.X, data.y)
    found = model.inclusion_probability_ > 0.5
    true, false = (np.sum(found & own) for own in (data.coef != 0, data.coef == 0))
    return [true, false, model.inclusion_error_.max(), seconds]


def main() -> None:
    rows = []
    for n_columns, n_true in [(100, 3)] if QUICK else [(2000, 40), (5000, 20), (50_000, 20)]:
        run = in_fresh_process(search, n_columns, n_true)
        rows.append([f"{n_columns:,}", n_true, *run.result, run.peak_gb])
    header = ["Columns", "True", "True found", "False found", "Largest Monte Carlo error"]
    print(table([*header, "Seconds", "Peak GB"], rows))


if __name__ == "__main__":
    main()
