"""Credible sets: small groups of correlated variables that hold a true one (Wang et al. 2020)."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesreg.subset.analysis.averaging import Sample
from bayesreg.subset.scoring.problem import SubsetData, columns_of

__all__ = ["credible_sets"]

_LEAST_LEAD, _LEAST_MEMBER = 0.005, 1e-4  # inclusion probabilities


def credible_sets(
    data: SubsetData,
    sample: Sample,
    inclusion: np.ndarray,
    names: Sequence[str],
    level: float,
    min_correlation: float,
) -> pd.DataFrame:
    """Grow a set from each probable variable in turn, and keep those that reach ``level``.

    The chance that a set holds a true variable is the sum of its inclusion probabilities, less
    what is counted twice. That overlap comes from the weighted ``sample``. If subsets without
    any of the set are rarer still, their share is the steadier estimate.
    """
    subsets, weights = sample
    rows = np.repeat(np.arange(len(subsets)), [len(subset) for subset in subsets])
    order = np.setdiff1d(np.flatnonzero(inclusion >= _LEAST_MEMBER), data.forced)
    order = order[np.argsort(-inclusion[order].round(9), kind="stable")]
    shape = len(subsets), len(inclusion)
    holds = sparse.csc_array((np.ones(len(rows)), (rows, np.concatenate(subsets))), shape)[:, order]
    chance, free = inclusion[order], np.ones(len(order), bool)
    correlations = cache(_Correlations(data, order).with_one)

    def probability(members: list[int]) -> float:
        count = holds[:, members].sum(axis=1)
        twice, never = weights @ np.maximum(count - 1, 0), weights @ (count == 0)
        held = 1 - never if never < twice else chance[members].sum() - twice
        return float(np.clip(held, chance[members].max(), 1))

    def grow(lead: int) -> list[int]:
        members, near = [lead], free.copy()
        while (reached := probability(members)) < level:
            near &= correlations(members[-1]) >= min_correlation
            near[members] = False
            if reached + chance[near].sum() < level:
                return []
            # A stand-in is there when the members are not. A separate effect is there regardless.
            covered = weights * (holds[:, members].sum(axis=1) > 0)
            standing_in = reached * chance - covered @ holds
            members.append(int(np.where(near, standing_in, -np.inf).argmax()))
            if standing_in[members[-1]] <= 0:
                return []
        for member in members[::-1]:
            others = [other for other in members if other != member]
            members = others if others and probability(others) >= level else members
        return sorted(members)

    found = []
    for lead in np.flatnonzero(chance >= _LEAST_LEAD).tolist():
        if free[lead] and (members := grow(lead)):
            free[members] = False
            least = min(correlations(member)[members].min() for member in members)
            found.append((tuple(names[j] for j in order[members]), probability(members), least))
    table = pd.DataFrame(found, columns=["variables", "probability", "min_correlation"])
    return table.astype({"probability": float, "min_correlation": float}).rename_axis("set")


class _Correlations:
    """Absolute correlations among some variables; the largest canonical one for a categorical."""

    def __init__(self, data: SubsetData, variables: np.ndarray) -> None:
        widths = (data.columns[variables] >= 0).sum(axis=1)
        self.starts = np.cumsum([0, *widths])
        self.wide = np.flatnonzero(widths > 1).tolist()
        self.basis = data.X[:, columns_of(data, variables)] / data.noise[:, None]
        self.basis /= np.maximum(np.linalg.norm(self.basis, axis=0), np.finfo(float).tiny)
        for own in map(self._columns, self.wide):
            span = linalg.orth(self.basis[:, own])
            self.basis[:, own] = np.pad(span, [(0, 0), (0, own.stop - own.start - span.shape[1])])

    def _columns(self, variable: int) -> slice:
        return slice(self.starts[variable], self.starts[variable + 1])

    def with_one(self, variable: int) -> np.ndarray:
        products = self.basis[:, self._columns(variable)].T @ self.basis
        values = np.linalg.norm(products[:, self.starts[:-1]], axis=0)
        values[self.wide] = [np.linalg.norm(products[:, self._columns(j)], 2) for j in self.wide]
        values[variable] = 1
        return np.minimum(values, 1)
