"""The result tables: coefficients with their uncertainty, and the steps of the search."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from bayesreg.graphical.search import Step

__all__ = ["coefficient_table", "trace_table"]

Floats = NDArray[np.float64]

# The three levels of the paper's Table 2.
_MARKS = {"**": 0.05, "*": 0.10, ".": 0.20}


def coefficient_table(
    names: Sequence[str],
    coef: Floats,
    covariance: Floats,
    degrees_of_freedom: float,
    resamples: Floats | None,
    level: float,
) -> pd.DataFrame:
    """Tabulate t intervals, or percentile intervals if there are `resamples`."""
    std_error = np.sqrt(np.diag(covariance))
    tails = np.array([1 - level, 1 + level]) / 2
    if resamples is None:
        lower, upper = coef + np.outer(stats.t.ppf(tails, degrees_of_freedom), std_error)
        certain = np.where(coef == 0, 0, np.inf)
        ratio = np.divide(np.abs(coef), std_error, out=certain, where=std_error > 0)
        p_value = 2 * stats.t.sf(ratio, degrees_of_freedom)
    else:
        lower, upper = np.quantile(resamples, tails, axis=0)
        beyond = np.minimum((resamples <= 0).sum(axis=0), (resamples >= 0).sum(axis=0))
        p_value = np.minimum(2 * (beyond + 1) / (len(resamples) + 1), 1)
    marks = np.select([p_value < limit for limit in _MARKS.values()], list(_MARKS), "")
    return pd.DataFrame(
        {
            "coef": coef,
            "std_error": std_error,
            "lower": lower,
            "upper": upper,
            "p_value": p_value,
            "significance": marks,
        },
        index=pd.Index(names, name="predictor"),
    )


def trace_table(steps: Sequence[Step], names: Sequence[str], unit: float) -> pd.DataFrame:
    """Tabulate the search, with its objective multiplied by `unit`."""
    moves = {0: "start", 1: "add", -1: "delete"}
    return pd.DataFrame(
        {
            "move": np.array([moves[step.sign] for step in steps], dtype=str),
            "first": np.array([names[step.a] if step.sign else "" for step in steps], dtype=str),
            "second": np.array([names[step.b] if step.sign else "" for step in steps], dtype=str),
            "n_edges": np.array([step.n_edges for step in steps], dtype=int),
            "objective": unit * np.array([step.objective for step in steps], dtype=float),
        }
    ).rename_axis("step")
