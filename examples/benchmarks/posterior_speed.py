"""Posteriors: mixing and speed.

`sample_posterior` with its defaults, 4 chains of 1,000 draws, on the tour's tables and on
`multivariate.simulate()`. Times include compilation. R-hat and the bulk effective sample size (ESS)
are the worst over the reported parameters.
"""

import importlib
from typing import Any

import arviz as az
import numpy as np
from calibration import METHODS
from harness import QUICK, table, timed

from bayesreg import SparseMultivariateRegression, multivariate


def measure(name: str, model: Any, X: Any, y: Any) -> tuple[list[Any], Any]:
    """A row of the table, and the draws."""
    data, seconds = timed(model.fit(X, y).sample_posterior, X, y, 20 if QUICK else 1000)
    rhat, ess = (
        np.concatenate([np.ravel(values) for values in statistic(data).data_vars.values()])
        for statistic in (az.rhat, az.ess)
    )
    # Entries that are constant by definition, such as a correlation's diagonal, have no R-hat.
    varies = np.concatenate(
        [
            np.ravel(v.std(("chain", "draw")) > 1e-12 * abs(v).max(("chain", "draw")))
            for v in data.posterior.data_vars.values()
        ]
    )
    row = [name, data.posterior.attrs["sampling_method"], f"{rhat[varies].max():.4f}"]
    row += [ess[varies].min(), int(data.sample_stats["diverging"].sum()), seconds]
    return row, data.posterior


def recovery(posterior: Any, truth: np.ndarray) -> str:
    first, second = np.triu_indices(len(truth), k=1)
    draws, strong = posterior["correlation"].values, second - first == 1
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    covered = (lower < truth[first, second]) & (truth[first, second] < upper)
    return (
        f"The simulation's error correlations of 0.8 have a posterior mean of "
        f"{draws[..., strong].mean():.2f}. 90% intervals cover\n{covered[strong].mean():.0%} of "
        f"them, and {covered.mean():.0%} of all its correlations."
    )


def main() -> None:
    rows = []
    for method in METHODS:
        chapter = importlib.import_module(f"chapters.{method}")
        rows.append(measure(method, chapter.estimator(), *chapter.load())[0])
    data = multivariate.simulate()
    row, posterior = measure("114 × 26 × 22", SparseMultivariateRegression(), data.X, data.y)
    print(table(["Table", "Draws", "R-hat", "ESS", "Divergent", "Seconds"], [*rows, row]))
    print(recovery(posterior, data.covariance))


if __name__ == "__main__":
    main()
