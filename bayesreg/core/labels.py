"""Tables whose X holds two columns of labels, such as who rated what, and then any covariates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesreg.core.cells import clean_labels, read_numbers
from bayesreg.core.design import encode, learn_design
from bayesreg.core.frames import Frame
from bayesreg.core.sheets import warn_of_thousands
from bayesreg.core.tables import (
    empty_rows,
    predictor_frame,
    read_weights,
    refuse_gaps,
    require_rows,
    training_responses,
)

__all__ = ["LabelTable", "read_label_table", "read_labels"]

_N_LABELS = 2


class LabelTable(NamedTuple):
    """The rows that have a response, as `Table`, with one index for each column of labels."""

    labels: tuple[pd.Index, ...]
    y: np.ndarray
    rows: np.ndarray
    n_input: int
    index: pd.Index  # type: ignore[assignment]
    input_index: pd.Index | None
    covariates: np.ndarray | None  # coded by the estimator's `design_`, or None if X has none
    weights: np.ndarray | None = None
    weighed: np.ndarray | None = None


def read_label_table(
    estimator: Any, X: Any, Y: Any, *, reset: bool = True, sample_weight: Any = None
) -> LabelTable:
    """Check the data of a fit. A row with a response and a weight must have all its labels."""
    frame = predictor_frame(estimator, X, reset=reset)
    values, input_index = training_responses(estimator, Y, frame, reset, multi_output=True)
    answered = ~np.isnan(values).all(axis=1)
    rows, weighed = np.flatnonzero(answered), None
    index = frame.data.index if input_index is None else input_index
    if (weights := read_weights(sample_weight, answered, index, input_index)) is not None:
        weighed = weights[rows] > 0
        rows, weights = rows[weighed], weights[weights > 0]
    require_rows(len(rows), 2 if reset else 0)
    index = index[rows]
    labels = tuple(_plain(column[rows]) for column in _label_columns(frame))
    for column in labels:
        if (missing := column.isna()).any():
            raise ValueError(
                f"Column {column.name!r} of X has a missing label (NaN) in {missing.sum()} row(s) "
                f"with a response, first in row {index[missing].tolist()[0]!r}. Fill them in, or "
                "drop those rows."
            )
    rated = frame._replace(data=frame.data.iloc[rows].set_axis(index))
    covariates = _covariates(estimator, rated, np.zeros(len(rows), bool), reset, weights)
    return LabelTable(
        labels, values[rows], rows, len(values), index, input_index, covariates, weights, weighed
    )


def read_labels(estimator: Any, X: Any) -> tuple[tuple[pd.Index, ...], np.ndarray | None]:
    """The labels and covariates of every row of X after a fit. A missing label is NaN."""
    frame = predictor_frame(estimator, X, reset=False)
    labels = tuple(map(_plain, _label_columns(frame)))
    return labels, _covariates(estimator, frame, empty_rows(frame), reset=False)


def _covariates(
    estimator: Any, frame: Frame, empty: np.ndarray, reset: bool, weights: Any = None
) -> np.ndarray | None:
    """The columns after the labels, coded as predictors are. Only `empty` rows may have gaps."""
    if len(frame.names) <= _N_LABELS:
        return None
    frame = frame._replace(data=frame.data.iloc[:, _N_LABELS:])
    if reset:
        estimator.design_ = learn_design(
            frame, ~empty, ~empty, coding="reference", mark_gaps=False, weights=weights
        )
    matrix = encode(estimator.design_, frame, empty)
    refuse_gaps(estimator, matrix[~empty], "")
    if reset and frame.named:
        warn_of_thousands(matrix, estimator.design_.columns, frame.data.index, "X")
    return matrix


def _label_columns(frame: Frame) -> list[pd.Index]:
    columns = []
    for name in frame.names[:_N_LABELS]:
        column, title = frame.column(name)
        if column.dtype.kind == "f":
            read_numbers(column, title)  # refuses infinities
        columns.append(pd.Index(clean_labels(column, title), name=name))
    return columns


def _plain(labels: pd.Index) -> pd.Index:
    """Undo what a blank row does to a column of integers, which is to make floats of them."""
    if labels.dtype == object:
        labels = labels.infer_objects()
    if labels.dtype.kind == "f" and not labels.hasnans and (labels % 1 == 0).all():
        return labels.astype("int64") if (np.abs(labels) < 2**63).all() else labels
    return labels
