"""Posteriors: calibration and free energy.

Simulation-based calibration (Talts et al. 2018): 150 tables are drawn from each model's prior by
separate NumPy code. A right sampler ranks the truth uniformly among its draws. The p-value tests
for a shift and a wrong width, corrected for the number of parameters. The second table compares
sampled free energies with closed forms.
"""

import importlib

import calibration
from harness import QUICK, table

REPLICATES = 5 if QUICK else 150


def calibrations() -> str:
    rows = []
    for method in calibration.METHODS:
        result = calibration.check(method, REPLICATES, seed=1)
        shares = f"{result.coverage:.1%}", f"{result.divergent:.2%}"
        rows.append([method, result.p_value, *shares])
    return table(["Model", "p-value", "90% cover", "Divergent"], rows)


def closed_forms() -> str:
    rows = []
    for method in ("subset", "graphical"):
        chapter = importlib.import_module(f"chapters.{method}")
        X, y = chapter.load()
        model = chapter.estimator().fit(X, y)
        exact = model.free_energy(X, y).value
        sampled = model.free_energy(X, y, method="bridge")
        bound = model.free_energy(X, y, method="variational").value
        differences = sampled.value - exact, sampled.standard_error, bound - exact
        rows.append([method, f"{exact:.3f}", *(f"{d:.4f}" for d in differences)])
    header = ["Model", "Closed form", "Difference", "Its error", "Variational gap"]
    return table(header, rows)


def main() -> None:
    for section in (calibrations, closed_forms):
        print(section(), flush=True)


if __name__ == "__main__":
    main()
