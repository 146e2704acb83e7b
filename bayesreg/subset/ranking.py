"""From the results of each size to the ranking, the probabilities and the chosen subset."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesreg.subset.enumeration import resolution
from bayesreg.subset.problem import Data
from bayesreg.subset.refit import SCORES, score_subsets
from bayesreg.subset.results import SizeResult

__all__ = ["MUCH", "Ranking", "rank", "score_table", "size_probabilities"]

MUCH = 0.1  # of the probability, in the largest size: the search may have stopped too soon


class Ranking(NamedTuple):
    """The reported subsets, the chosen one, and the probabilities if they were asked for."""

    table: pd.DataFrame
    chosen: tuple[int, ...]
    size_probability: pd.Series | None
    inclusion_probability: np.ndarray | None


def score_table(data: Data, subsets: Sequence[Any], names: Sequence[str]) -> pd.DataFrame:
    """Return a row for each subset: its size, its variables' names and its accurate scores."""
    variables = pd.Series([tuple(names[j] for j in subset) for subset in subsets], dtype=object)
    sizes = np.array([len(subset) for subset in subsets], dtype=int)
    return pd.DataFrame({"size": sizes, "variables": variables, **score_subsets(data, subsets)})


def _log_prior(data: Data, size: int, model_prior: str) -> float:
    """Log prior of one subset, up to a constant. Forced variables are no part of the choice."""
    if model_prior == "uniform":
        return 0.0
    return -math.log(math.comb(len(data.columns) - len(data.forced), size - len(data.forced)))


def size_probabilities(
    data: Data, results: dict[int, SizeResult], model_prior: str
) -> dict[int, float]:
    """Return each searched size's posterior probability, given that the size is one of them."""
    mass = np.array([r.log_evidence + _log_prior(data, k, model_prior) for k, r in results.items()])
    return dict(zip(results, np.exp(mass - logsumexp(mass)).tolist(), strict=True))


def _order(values: np.ndarray, subsets: np.ndarray, tie: float) -> np.ndarray:
    """Sort the finite values, and those that tie by their variables."""
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    cluster = np.cumsum(np.diff(values[order], prepend=-np.inf) > tie)
    return order[np.lexsort((*subsets[order].T[::-1], cluster))]


def rank(
    data: Data,
    results: dict[int, SizeResult],
    names: Sequence[str],
    *,
    model_prior: str,
    n_best: int,
    probabilities: bool,
) -> Ranking:
    """Refit the subsets that the search kept, order them, and choose one."""
    subsets = [tuple(subset) for result in results.values() for subset in result.best.tolist()]
    table, tie = score_table(data, subsets, names), resolution(data)
    if data.criterion != "cv":
        tie = min(tie, 1e-6)  # the refit resolves more than the search does
    column = {"cv": "cv_error"}.get(data.criterion, data.criterion)
    sizes, values = table["size"].to_numpy(), table[column].to_numpy()
    rows = {}
    for size, result in results.items():
        own = np.flatnonzero(sizes == size)
        if len(kept := own[_order(values[own], result.best, tie)[:n_best]]):
            rows[size] = kept
    if not rows:
        raise ValueError(
            f"No subset of the sizes {min(results)} to {max(results)} can be scored: each has "
            "constant or collinear columns, or more columns than there are rows to fit them. "
            "Lower min_size, or look at always_include."
        )
    if data.prior == "flat" and data.criterion == "free_energy":
        values = table["bic"].to_numpy()
    elif data.criterion == "free_energy":
        values = values - np.array([_log_prior(data, size, model_prior) for size in sizes.tolist()])
    leaders = np.array([own[0] for own in rows.values()])
    chosen = subsets[leaders[np.argmax(values[leaders] <= values[leaders].min() + tie)]]
    table["search"] = [results[size].search for size in sizes]
    table = table.iloc[np.concatenate(list(rows.values()))].reset_index(drop=True)
    table = table[["size", "variables", *SCORES, "search"]]
    if not probabilities:
        return Ranking(table, chosen, None, None)
    return _with_probabilities(data, results, table, chosen, model_prior)


def _with_probabilities(
    data: Data,
    results: dict[int, SizeResult],
    table: pd.DataFrame,
    chosen: tuple[int, ...],
    model_prior: str,
) -> Ranking:
    flat = data.prior == "flat"  # its free energies say nothing about the size
    of_size = size_probabilities(data, results, model_prior)
    if flat:
        of_size = {size: float(size == len(chosen)) for size in results}
    sizes, energy = table["size"].to_numpy(), table["free_energy"].to_numpy()
    probability, inclusion = np.zeros(len(table)), np.zeros(len(data.columns))
    for size, result in results.items():
        if not np.isfinite(result.log_evidence):
            continue
        own = sizes == size
        # A sampled or rounded sum can fall short of its own accurately refitted terms.
        log_evidence = max(result.log_evidence, np.logaddexp.reduce(-energy[own], initial=-np.inf))
        probability[own] = np.exp(-energy[own] - log_evidence) * (1 if flat else of_size[size])
        inclusion += of_size[size] * np.exp(result.log_inclusion - result.log_evidence)
    inclusion[data.forced] = 1
    by_size = pd.Series(of_size, name="probability").rename_axis("size")
    return Ranking(table.assign(probability=probability), chosen, by_size, inclusion.clip(0, 1))
