"""Centring and scaling, and finding the columns that carry nothing of their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayesreg.core.checks import listed, warn

__all__ = ["Scaling", "fit_scaling", "warn_degenerate"]

_EPSILON = np.finfo(float).eps
# Fractions that sum to 1 are usually stored to six digits or so.
_COLLINEAR = 1e-5
_SAME = 1e-13  # by which the correlation of copies may fall short of 1


class Scaling(NamedTuple):
    """Each column's centre and scale. A constant column has scale 1, and scales to zeros."""

    center: np.ndarray
    scale: np.ndarray
    constant: np.ndarray

    def apply(self, values: np.ndarray) -> np.ndarray:
        """From the data's units to standard ones. NaN stays NaN."""
        return (values - self.center) / self.scale * ~self.constant

    def invert(self, values: np.ndarray) -> np.ndarray:
        """From standard units to the data's."""
        return values * self.scale + self.center


def fit_scaling(
    values: np.ndarray, weights: np.ndarray | None = None, *, scale: bool = True
) -> Scaling:
    """The weighted mean and standard deviation of each column (or of a vector), skipping NaN."""
    if values.ndim == 2 and values.size > 2**20 and values.shape[1] > 1:  # to bound the temporaries
        halves = [fit_scaling(half, weights, scale=scale) for half in np.array_split(values, 2, 1)]
        return Scaling(*map(np.concatenate, zip(*halves, strict=True)))
    present = ~np.isnan(values)
    share = present * (1.0 if weights is None else weights.reshape(-1, *[1] * (values.ndim - 1)))
    share = share / np.maximum(share.sum(axis=0), np.finfo(float).tiny)
    center = (share * np.where(present, values, 0)).sum(axis=0)
    # The second pass recovers the digits that a large offset costs the first.
    center = center + (share * np.where(present, values - center, 0)).sum(axis=0)
    deviation = np.where(present, values - center, 0)
    largest = np.abs(deviation).max(axis=0, initial=0)
    constant = largest <= 4 * _EPSILON * np.abs(center)
    unit = np.where(constant, 1, largest)
    spread = unit * np.sqrt((share * (deviation / unit) ** 2).sum(axis=0))
    constant = constant | (spread == 0)
    spread = np.where(constant | (not scale), 1.0, spread)
    return Scaling(np.asarray(center), spread, np.asarray(constant))


def warn_degenerate(X: np.ndarray, names: Sequence[str], consequence: str) -> None:
    """Give one warning that names the constant, duplicated and exactly collinear columns."""
    labels = np.array(list(names), dtype=object)
    scaling = fit_scaling(X)
    findings = []
    if scaling.constant.any():
        findings.append(f"constant: {listed(labels[scaling.constant])}")
    gaps = np.isnan(X).any(axis=1)
    complete = X[~gaps] if gaps.any() else X
    if len(complete) > 2:
        scaling = fit_scaling(complete) if gaps.any() else scaling
        unit = complete[:, ~scaling.constant].astype(float, copy=False)  # the one copy of X
        unit -= scaling.center[~scaling.constant]
        unit /= scaling.scale[~scaling.constant] * np.sqrt(len(complete))
        labels = labels[~scaling.constant]
        copies = _copies(unit)
        if copies:
            findings.append(f"duplicated: {_groups(labels, copies)}")
        distinct = np.setdiff1d(np.arange(len(labels)), [j for group in copies for j in group[1:]])
        # With no more rows than columns, every column is a combination of the others.
        if 1 < len(distinct) < len(complete) - 1 and (tied := _collinear(unit[:, distinct])).any():
            findings.append(f"exactly collinear: {listed(labels[distinct][tied], most=40)}")
    if findings:
        warn(f"Some predictors are {'; '.join(findings)}. {consequence}")


def _groups(labels: np.ndarray, groups: list[list[int]], most: int = 10) -> str:
    shown = [" = ".join(repr(str(name)) for name in labels[group]) for group in groups[:most]]
    return ", ".join(shown) + (f" and {len(groups) - most} more" if len(groups) > most else "")


def _copies(unit: np.ndarray) -> list[list[int]]:
    """Groups of unit columns that are equal up to sign: neighbours along a random projection."""
    direction = np.random.default_rng(0).standard_normal(len(unit))
    keys = np.abs(np.einsum("i,ij->j", direction / np.linalg.norm(direction), unit))
    order = np.argsort(keys, kind="stable")
    # The squared distance of copies is under 2 * _SAME. Twice that leaves room for rounding.
    close = np.flatnonzero(np.diff(keys[order]) ** 2 < 4 * _SAME)
    groups: list[list[int]] = []
    for j in order[np.union1d(close, close + 1)]:
        first = groups[-1][0] if groups else j
        if groups and 1 - abs(unit[:, first] @ unit[:, j]) < _SAME:
            groups[-1].append(int(j))
        else:
            groups.append([int(j)])
    return sorted(sorted(group) for group in groups if len(group) > 1)


def _collinear(unit: np.ndarray) -> np.ndarray:
    """Which unit columns take part in a linear combination that vanishes."""
    _, null_space = scipy.linalg.eigh(unit.T @ unit, subset_by_value=(-np.inf, _COLLINEAR**2))
    return np.linalg.norm(null_space, axis=1) > 100 * _COLLINEAR
