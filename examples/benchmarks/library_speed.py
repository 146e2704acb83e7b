"""The library: time to import, and to a first fit.

Each default fit of its module's `simulate()` runs in a new process, and is mostly compilation.
The second row is from the environment whose Python `BAYESREG_OTHER_PYTHON` names.
"""

import os
import subprocess
import sys

from harness import table

JOBS = {
    "multivariate": "SparseMultivariateRegression().fit(*bayesreg.multivariate.simulate()[:2])",
    "subset": "SubsetRegression().fit(*bayesreg.subset.simulate()[:2])",
    "mixture": "MixtureRegression().fit(*bayesreg.mixture.simulate()[:2])",
    "rating": "RatingRegression().fit(*bayesreg.rating.simulate()[:2])",
    "graphical": "GraphicalRegression().fit(*bayesreg.graphical.simulate()[:2])",
}
CODE = """
import time
start = time.perf_counter()
import bayesreg, jax
imported = time.perf_counter()
bayesreg.%s
print(jax.__version__, imported - start, time.perf_counter() - imported)
"""


def first_fits(python: str) -> list[str | float]:
    runs = [subprocess.check_output([python, "-c", CODE % job], text=True) for job in JOBS.values()]
    versions, imports, fits = zip(*map(str.split, runs), strict=True)
    return [versions[0], min(map(float, imports)), *map(float, fits)]


def main() -> None:
    pythons = filter(None, [sys.executable, os.environ.get("BAYESREG_OTHER_PYTHON")])
    print(table(["JAX", "Import, s", *JOBS], map(first_fits, pythons)))


if __name__ == "__main__":
    main()
