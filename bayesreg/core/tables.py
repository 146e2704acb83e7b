"""The one way in for X and y: checked float64 arrays, with their names kept on the estimator."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from bayesreg.core.cells import clean_labels, is_blank, read_numbers, spelling
from bayesreg.core.checks import listed, warn
from bayesreg.core.design import encode, learn_design
from bayesreg.core.frames import Frame, as_frame, check_aligned, numeric_matrix
from bayesreg.core.sheets import (
    check_header,
    refuse_shared_column,
    warn_of_thousands,
    warn_of_totals,
)

__all__ = [
    "Responses",
    "Table",
    "empty_rows",
    "predictor_frame",
    "read_predictors",
    "read_responses",
    "read_row_values",
    "read_table",
    "read_weights",
    "refuse_gaps",
    "require_rows",
    "rows_of",
    "training_responses",
]


class Responses(NamedTuple):
    """The names of y's columns, whether they are the user's, and whether y was one-dimensional."""

    names: tuple[str, ...]
    named: bool
    is_vector: bool


class Table(NamedTuple):
    """The rows that a fit uses."""

    X: np.ndarray
    y: np.ndarray
    rows: np.ndarray  # their positions in the input
    n_input: int
    index: pd.Index  # type: ignore[assignment]  # their labels
    input_index: pd.Index | None  # the labels of all rows, if the user gave any
    weights: np.ndarray | None = None  # how many times each row counts: positive, or None for once
    weighed: np.ndarray | None = None  # of the rows otherwise used, those whose weight is not 0


def read_table(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    reset: bool = True,
    missing_predictors: bool | str = False,
    multi_output: bool = False,
    keep: str = "response",
    coding: str = "reference",
    min_rows: int = 2,
    advice: str = "",
    sample_weight: Any = None,
) -> Table:
    """Check and code the data of a fit.

    Parameters
    ----------
    reset
        Learn the names and the coding, and keep them on `estimator`. Otherwise hold the data to
        those of its fit.
    missing_predictors
        True passes gaps in X on as NaN, "indicator" fills them with the mean beside a column that
        marks them, and False or "error" refuses them, adding `advice` to the message.
    multi_output
        Give y as a matrix, with any number of columns. Otherwise it is one vector.
    keep
        The rows to use: those with a "response", those with "any" value, or "all".
    coding
        "reference" drops the commonest level of a categorical variable; "full" keeps all.
    sample_weight
        The user's. A row of weight 0 is left out, as a wholly empty one is.
    """
    frame = predictor_frame(estimator, X, reset=reset)
    values, input_index = training_responses(estimator, y, frame, reset, multi_output)
    answered, empty = ~np.isnan(values).all(axis=1), empty_rows(frame)
    used = {"response": answered, "any": answered | ~empty, "all": np.ones_like(empty)}[keep]
    index = frame.data.index if input_index is None else input_index
    weights = read_weights(sample_weight, used & (answered | ~empty), index, input_index)
    weighed = None if weights is None else weights[used] > 0
    if weights is not None:
        used, answered, empty = (
            used & (weights > 0),
            answered & (weights > 0),
            empty | (weights == 0),
        )
    require_rows(int(answered.sum()), min_rows if reset else 0)
    if reset:
        mark_gaps = missing_predictors == "indicator"
        estimator.design_ = learn_design(
            frame, answered | ~empty, used, coding=coding, mark_gaps=mark_gaps, weights=weights
        )
    matrix = encode(estimator.design_, frame, empty)
    matrix = matrix if used.all() else matrix[used]
    if reset and (void := np.isnan(matrix).all(axis=0)).any():
        names = np.array(estimator.design_.columns, dtype=object)[void]
        raise ValueError(f"X has no values (only NaN) in column {listed(names)}. Drop it.")
    if missing_predictors is not True:
        refuse_gaps(estimator, matrix, advice)
    rows = np.flatnonzero(used)
    if reset and frame.named:
        warn_of_thousands(matrix, estimator.design_.columns, index[rows], "X")
    values = values[rows] if multi_output else values[rows, 0]
    weights = None if weights is None else weights[rows]
    return Table(matrix, values, rows, len(used), index[rows], input_index, weights, weighed)


def read_weights(
    sample_weight: Any, needed: np.ndarray, index: pd.Index, input_index: pd.Index | None
) -> np.ndarray | None:
    """A weight for each row of the input: 0 where none is `needed`. None if all are 1."""
    rows, nothing = np.flatnonzero(needed), np.empty(0)
    table = Table(nothing, nothing, rows, len(needed), index[rows], input_index)
    if (given := read_row_values(sample_weight, "sample_weight", table)) is None:
        return None
    if (negative := given < 0).any():
        raise ValueError(
            f"sample_weight must not be negative; it is {given[negative][0]:g} in row "
            f"{table.index[negative].tolist()[0]!r} ({negative.sum()} such rows)."
        )
    if not given.any():
        raise ValueError("sample_weight is zero in every row that the fit could use.")
    if 3 * given.sum() < (n_rows := np.count_nonzero(given)) or given.sum() < 2 <= n_rows:
        message = (
            f"sample_weight counts rows, and these weights make {n_rows} rows count as only "
            f"{given.sum():.3g}. For relative weights, divide them by their mean."
        )
        if given.sum() < 2:
            raise ValueError(message)
        warn(message)
    weights = np.zeros(len(needed))
    weights[rows] = given
    return None if (given == 1).all() else weights


def read_predictors(
    estimator: Any, X: Any, *, missing_predictors: bool | str = False
) -> np.ndarray:
    """Code every row of X as the fit did. A wholly empty row is NaN, and never an error."""
    frame = predictor_frame(estimator, X, reset=False)
    empty = empty_rows(frame)
    matrix = encode(estimator.design_, frame, empty)
    if missing_predictors is not True:
        refuse_gaps(estimator, matrix[~empty], "")
    return matrix


def read_responses(estimator: Any, y: Any, X: Any = None, role: str = "y") -> np.ndarray:
    """Read responses after a fit, as a matrix of shape (rows, responses) that may be all NaN."""
    frame = as_frame(y, role, vector=True)
    if X is not None:
        check_aligned(as_frame(X, "X"), frame)
    _check_response_names(estimator.responses_, frame)
    return numeric_matrix(frame)


def rows_of(X: Any) -> Table:
    """All rows of X and none of its columns, for `read_row_values` after a fit."""
    frame = as_frame(X, "X")
    index, nothing = frame.data.index, np.empty((len(frame.data), 0))
    rows = np.arange(len(index))
    return Table(nothing, nothing, rows, len(index), index, index if frame.indexed else None)


def read_row_values(values: Any, name: str, table: Any, *, numeric: bool = True) -> Any:
    """One value for each row of `table`, from one number or one value for each row of the input."""
    if values is None:
        return None
    if isinstance(values, str):
        raise ValueError(
            f"{name} takes the values themselves, such as table[{values!r}]; got {values!r}."
        )
    if np.isscalar(values) or getattr(values, "shape", None) == ():
        values = np.full(table.n_input, values)
    frame = as_frame(values, name, vector=True)
    if len(frame.names) != 1:
        raise ValueError(f"{name} must have one value a row; it has {len(frame.names)} columns.")
    indexed = table.input_index is not None
    rows = pd.DataFrame(index=table.input_index if indexed else pd.RangeIndex(table.n_input))
    check_aligned(Frame(rows, "X", False, indexed, False), frame)
    column = frame.data.iloc[table.rows, 0]
    result = read_numbers(column, name) if numeric else clean_labels(column, name).to_numpy()
    if (missing := pd.isna(result)).any():
        raise ValueError(
            f"{name} is missing in {missing.sum()} row(s) that the fit uses, first in row "
            f"{table.index[missing].tolist()[0]!r}. Fill it in, or drop those rows."
        )
    return result


def predictor_frame(estimator: Any, X: Any, *, reset: bool) -> Frame:
    """X as a frame, with its width and names recorded or checked as scikit-learn does."""
    if not reset:
        check_is_fitted(estimator)
    frame = as_frame(X, "X")
    check_header(frame)
    if frame.named and not reset and hasattr(estimator, "feature_names_in_"):
        _check_predictor_names(list(estimator.feature_names_in_), frame.names)
    elif reset and frame.labelled and not frame.named:
        estimator._column_labels_ = frame.names
    elif not (reset or hasattr(estimator, "feature_names_in_")):
        _check_labels(getattr(estimator, "_column_labels_", None), frame)
    header = frame.data.iloc[:0] if frame.named else np.empty((0, len(frame.names)))
    validate_data(estimator, header, reset=reset, skip_check_array=True)
    return frame


def training_responses(
    estimator: Any, y: Any, predictors: Frame, reset: bool, multi_output: bool
) -> tuple[np.ndarray, pd.Index | None]:
    """The matrix of responses for all rows of the input, and the user's row labels if any."""
    kind = type(estimator).__name__
    if y is None:
        raise ValueError(f"{kind} requires y to be passed, but the target y is None.")
    frame = as_frame(y, "y", vector=True)
    check_header(frame)
    check_aligned(predictors, frame)
    if not (multi_output or frame.is_vector):
        if len(frame.names) > 1:
            raise ValueError(f"{kind} takes one response, but y has {len(frame.names)} columns.")
        if not frame.named:
            warn(
                "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
                DataConversionWarning,
            )
    values = numeric_matrix(frame)
    if not reset:
        _check_response_names(estimator.responses_, frame)
    elif (void := np.isnan(values).all(axis=0)).any():
        names = listed(np.array(frame.names, dtype=object)[void])
        raise ValueError(f"The response {names} has no values: every cell is missing (NaN).")
    else:
        estimator.responses_ = Responses(frame.names, frame.named, frame.is_vector)
    labelled = [table.data.index for table in (predictors, frame) if table.indexed]
    if reset and predictors.named:
        index = labelled[0] if labelled else frame.data.index
        refuse_shared_column(predictors, frame)
        warn_of_totals(predictors, values, index)
        warn_of_thousands(values, frame.names, index, "y")
    return values, labelled[0] if labelled else None


def empty_rows(frame: Frame) -> np.ndarray:
    """Which rows have no value at all."""
    empty = np.ones(len(frame.data), dtype=bool)
    for name in frame.names:
        empty[empty] = is_blank(frame.data[name][empty])
        if not empty.any():
            break
    return empty


def require_rows(n_rows: int, fewest: int) -> None:
    """Raise if fewer than `fewest` rows have a response."""
    if n_rows < fewest:
        raise ValueError(
            f"Found {n_rows} sample(s) with a response (n_samples={n_rows}), while a minimum of "
            f"{fewest} rows is required."
        )


def _check_predictor_names(fitted: list[str], names: tuple[str, ...]) -> None:
    """Name the differences that scikit-learn's own message leaves out, or does not show."""
    start = "The feature names should match those that were passed during fit.\n"
    if list(names) == fitted:
        return
    if sorted(names) == sorted(fitted):
        moved = [name for name, was in zip(names, fitted, strict=True) if name != was]
        raise ValueError(
            f"{start}Feature names must be in the same order as they were in fit.\nOut of place: "
            f"{listed(moved)}. Use X[model.feature_names_in_]."
        )
    absent = {spelling(name): name for name in set(fitted) - set(names)}
    for name in sorted(set(names) - set(fitted)):
        if (twin := absent.get(spelling(name))) is not None:
            raise ValueError(f"{start}X has {name!a} where the fit had {twin!a}. Rename it.")


def _check_labels(fitted: tuple[str, ...] | None, frame: Frame) -> None:
    """Check names that are not text, such as years, which scikit-learn passes over.

    The labels 0, 1, ... that pandas makes up stand for positions, unless they are the other side's
    labels in another order. `fitted` is None for those, and for an array.
    """
    positions = tuple(map(str, range(len(frame.names))))
    before, now = fitted or positions, frame.names if frame.labelled else positions
    if not frame.indexed or before == now:
        return
    if sorted(before) == sorted(now) or (fitted and frame.labelled):
        raise ValueError(
            f"{frame.role} must have the columns of the fit, in the same order: "
            f"{listed(before, most=30)}. It has {listed(now, most=30)}."
        )


def _check_response_names(fitted: Responses, frame: Frame) -> None:
    if not fitted.named and len(frame.names) == len(fitted.names) > 1:
        _check_labels(None if fitted.names[0] == "y0" else fitted.names, frame)
    by_name = fitted.named and frame.named and len(fitted.names) > 1
    if len(frame.names) != len(fitted.names) or (by_name and frame.names != fitted.names):
        raise ValueError(
            f"{frame.role} must have the fitted responses as its columns, in the same order: "
            f"{listed(fitted.names, most=30)}. It has {listed(frame.names, most=30)}."
        )


def refuse_gaps(estimator: Any, matrix: np.ndarray, advice: str) -> None:
    """Raise if the coded matrix has gaps, naming their variables."""
    counts = np.isnan(matrix).sum(axis=0)
    if not counts.any():
        return
    design = estimator.design_
    gaps = {design.variables[j]: n for j, n in zip(design.variable_of, counts, strict=True) if n}
    shown = ", ".join(f"{name!r} ({n})" for name, n in list(gaps.items())[:20])
    rest = f" and {len(gaps) - 20} more columns" if len(gaps) > 20 else ""
    raise ValueError(
        f"X has missing values (NaN) in {shown}{rest}, which {type(estimator).__name__} does not "
        "model. Drop those rows or columns, impute them (sklearn.impute), or use "
        f"MixtureRegression{', ' + advice if advice else ''}."
    )
