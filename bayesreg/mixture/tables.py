"""From the user's tables to the rows that a fitted mixture is asked about, and back."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesreg.core import (
    fill_like,
    find_labels,
    listed,
    read_predictors,
    read_responses,
    read_row_values,
    rows_of,
    warn,
)
from bayesreg.mixture.arguments import NO_GROUPS
from bayesreg.mixture.conditional import Rows

if TYPE_CHECKING:
    from bayesreg.mixture.estimator import MixtureRegression

__all__ = ["filled_like", "find_groups", "number_groups", "read_cells", "read_labels", "read_rows"]


def read_cells(model: "MixtureRegression", X: Any, y: Any = None) -> np.ndarray:
    """(x, y) as numbers. A gap in a column that has no distribution takes the column's mean."""
    matrix = read_predictors(model, X, missing_predictors=True)
    response = np.full(len(matrix), np.nan) if y is None else read_responses(model, y, X)
    cells = np.column_stack([matrix, response])
    gaps = np.isnan(cells)
    gaps[:, model._sample_.random] = False
    if model.params_.categories is not None:
        gaps[:, np.concatenate(model.params_.categories.columns)] = False
    return np.where(gaps, model._sample_.scaling.center, cells)


def read_rows(model: "MixtureRegression", X: Any, y: Any, groups: Any) -> Rows:
    """The cells and their groups. The table of a fit with groups keeps those, and its weights."""
    cells = read_cells(model, X, y)
    labels = None if groups is None else read_labels(model, X, groups)
    if not _is_grouped_training_table(model, cells):
        return Rows(cells, None if labels is None else number_groups(labels))
    used, weight = model._groups_ >= 0, np.ones(len(cells))
    weight[used] = model._sample_.counts
    if labels is None:
        return Rows(cells, _apart(model._groups_), weight)
    weight[~used] = 0
    return Rows(cells, number_groups(labels), weight)


def read_labels(model: "MixtureRegression", X: Any, groups: Any) -> np.ndarray:
    """One label or None for each row of X."""
    if model._solution_.inverse is not None:
        raise ValueError(NO_GROUPS)
    table = rows_of(X)
    if (blank := np.ravel(pd.isna(np.asarray(groups, dtype=object)))).size == table.n_input:
        table = table._replace(rows=table.rows[~blank], index=table.index[~blank])
    labels = np.full(table.n_input, None)
    labels[table.rows] = read_row_values(groups, "groups", table, numeric=False)
    return labels


def number_groups(labels: np.ndarray) -> np.ndarray:
    """Each row's group from 0. A row without a label is a group of its own."""
    return _apart(pd.factorize(labels)[0])


def find_groups(labels: np.ndarray, known: pd.Index) -> np.ndarray:
    """Where each row's group is among those of the fit, or -1."""
    given = pd.Index(labels, dtype=object)
    found = find_labels(given, known.astype(object), "groups")
    if (found < 0).all() and len(new := given.dropna().unique()):
        warn(
            "No label in groups is known from the fit, so only the predictors tell of the regimes. "
            f"It has {listed(new, most=3)}, and the fit saw {listed(known, most=3)}."
        )
    return found


def filled_like(model: "MixtureRegression", X: Any, y: Any, filled: np.ndarray) -> tuple[Any, Any]:
    """X and y in their own types, with their gaps taken from the cells `filled`."""
    numeric = np.flatnonzero(~model.design_.is_dummy)
    X = fill_like(X, filled[:, numeric], model.design_.variable_of[numeric])
    return X, filled[:, -1] if y is None else fill_like(y, filled[:, -1])


def _apart(codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)


def _is_grouped_training_table(model: "MixtureRegression", cells: np.ndarray) -> bool:
    if not hasattr(model, "_groups_") or len(cells) != len(model._groups_):
        return False
    random, sample = model._sample_.random, model._sample_
    standard = sample.scaling.apply(cells[model._groups_ >= 0])
    return np.array_equal(standard[:, random], sample.cells[:, random], equal_nan=True)
