"""Any table as a pandas frame, and back again."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from bayesreg.core.cells import read_numbers
from bayesreg.core.checks import listed, shown

__all__ = ["Frame", "as_frame", "check_aligned", "fill_like", "numeric_matrix"]


class Frame(NamedTuple):
    """A user's table, with what its own type said about it."""

    data: pd.DataFrame
    role: str  # what messages call it: "X", "y", ...
    named: bool  # the columns have text names of the user's
    indexed: bool  # the rows have a pandas index of the user's
    is_vector: bool
    labelled: bool = False  # the columns have names of the user's, text or not

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, which are x0, x1, ... or y0, y1, ... for an array."""
        return tuple(self.data.columns)

    def column(self, name: str) -> tuple[pd.Series, str]:
        """A column, and what messages call it."""
        anonymous = self.is_vector and not self.named
        return self.data[name], self.role if anonymous else f"Column {name!r} of {self.role}"


def as_frame(table: Any, role: str, *, vector: bool = False) -> Frame:
    """Read an array, a list, or a pandas or Polars frame. `vector` also allows one dimension."""
    if scipy.sparse.issparse(table):
        raise TypeError(f"{role} is sparse, and dense data are required: use {role}.toarray().")
    indexed = isinstance(table, pd.DataFrame | pd.Series)
    data = _to_pandas(table, role)
    is_vector = data.ndim == 1
    if is_vector:
        if not vector:
            raise ValueError(
                f"Expected a 2D table as {role}, got one dimension. Reshape your data: a single "
                "predictor is frame[['name']] or array.reshape(-1, 1), and a single row is "
                "frame.iloc[[i]] or array.reshape(1, -1)."
            )
        data = data.to_frame(data.name if isinstance(data.name, str) and data.name else 0)
    if isinstance(data.columns, pd.MultiIndex):
        raise ValueError(
            f"{role} has {data.columns.nlevels} header rows, starting {data.columns[0]!r}. Keep "
            "the one with the names: frame.columns = frame.columns.get_level_values(0)."
        )
    named = any(isinstance(name, str) for name in data.columns)
    if labelled := named or not data.columns.equals(pd.RangeIndex(data.shape[1])):
        names = pd.Index([str(name) for name in data.columns], dtype=object)
    else:
        prefix = "x" if role == "X" else "y"
        names = pd.Index([prefix if is_vector else f"{prefix}{j}" for j in data.columns], object)
    if names.has_duplicates:
        repeated = listed(names[names.duplicated()].unique())
        raise ValueError(f"{role} has repeated column names: {repeated}. Rename or drop them.")
    for axis, unit in enumerate(("sample(s)", "feature(s)")):
        if not data.shape[axis]:
            hint = " If a file was read as one column, give its separator as sep=." if axis else ""
            raise ValueError(
                f"{role} has 0 {unit} (shape={data.shape}) while a minimum of 1 is required.{hint}"
            )
    return Frame(data.set_axis(names, axis=1), role, named, indexed, is_vector, labelled)


def _is_polars(table: Any) -> bool:
    return type(table).__module__.partition(".")[0] == "polars"


def _to_pandas(table: Any, role: str) -> Any:
    if isinstance(table, pd.DataFrame | pd.Series):
        return table
    if _is_polars(table):
        if hasattr(table, "collect"):
            raise TypeError(f"{role} is a lazy Polars frame: call {role}.collect() first.")
        if hasattr(table, "get_columns"):
            return pd.DataFrame({column.name: _from_polars(column, role) for column in table})
        return _from_polars(table, role)
    if isinstance(table, str | os.PathLike):
        raise ValueError(
            f"{role} must hold the data, not the name of a file or a column; got {table!r}. Read "
            "a file with pandas.read_csv or read_excel, and pass its columns, as in table['name']."
        )
    if isinstance(table, dict):
        return _from_dict(table, role)
    if isinstance(table, list) and table and all(isinstance(row, dict) for row in table):
        return pd.DataFrame(table)
    if isinstance(table, pd.Categorical):
        return pd.Series(table)
    values = _to_numpy(table, role)
    if values.dtype.names:
        return pd.DataFrame(values)
    if values.ndim not in (1, 2):
        raise ValueError(f"{role} must be a table of rows and columns; got {shown(table)}.")
    return pd.Series(values) if values.ndim == 1 else pd.DataFrame(values, copy=False)


def _from_dict(table: dict[Any, Any], role: str) -> pd.DataFrame:
    if sheets := [name for name, part in table.items() if isinstance(part, pd.DataFrame)]:
        raise ValueError(f"{role} holds several tables: {listed(sheets)}. Pass one of them.")
    try:
        return pd.DataFrame(table)
    except ValueError as error:
        raise ValueError(
            f"As a dict, {role} must hold one list for each column, all of one length. A single "
            "row goes in a list: [{'name': value, ...}]."
        ) from error


def _from_polars(column: Any, role: str) -> pd.Series:
    """Going through NumPy needs no pyarrow."""
    kind = type(column.dtype).__name__
    if column.dtype.is_nested():
        raise TypeError(
            f"Column {column.name!r} of {role} is a Polars {kind}, with several values in a cell. "
            "Spread them over columns, as with unnest, or drop it."
        )
    if kind in ("Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object, name=column.name)
    if column.dtype.is_integer() and column.has_nulls():  # as floats, long ids would merge
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values, name=column.name)
    series = pd.Series(column.to_numpy(), name=column.name)
    if kind == "Enum":
        return series.astype(pd.CategoricalDtype(column.dtype.categories.to_list(), ordered=True))
    return series.astype("category") if kind == "Categorical" else series


def _to_numpy(table: Any, role: str) -> np.ndarray:
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(float if table.dtype.kind in "biuf" else object), np.nan)
    try:
        values = np.asarray(table)
    except ValueError as error:
        raise ValueError(f"The rows of {role} differ in length.") from error
    if values.dtype.kind in "US":  # NumPy turns the numbers in a mixed list into text
        return np.asarray(table, dtype=object)
    return values.astype(float) if values.dtype.kind in "fV" and not values.dtype.names else values


def numeric_matrix(frame: Frame) -> np.ndarray:
    """All columns as float64, with NaN where a cell is missing."""
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(frame.data.dtypes)):
        values = np.array(frame.data.to_numpy(dtype=float), order="C")
        if not np.isinf(values).any():
            return values
    return np.column_stack([read_numbers(*frame.column(name)) for name in frame.names])


def check_aligned(first: Frame, second: Frame) -> None:
    """Raise unless the two tables have the same rows, in the same order."""
    a, b = first.data.index, second.data.index
    if len(a) != len(b):
        raise ValueError(
            f"{first.role} and {second.role} have inconsistent numbers of samples: their lengths "
            f"are {len(a)} and {len(b)} rows."
        )
    if first.indexed and second.indexed and not a.equals(b):
        at = next((i for i, (u, v) in enumerate(zip(a, b, strict=True)) if str(u) != str(v)), 0)
        raise ValueError(
            f"The pandas indexes of {first.role} and {second.role} disagree: position {at} is "
            f"{a.tolist()[at]!r} in one and {b.tolist()[at]!r} in the other. Align them, as in "
            f"{second.role}.loc[{first.role}.index], or pass arrays to pair the rows by position."
        )


def fill_like(original: Any, values: np.ndarray, columns: Any = None) -> Any:
    """A copy of `original`, of its type and labels, with missing cells taken from `values`.

    `values` has one column for each of `columns` (positions in `original`; all by default).
    Measured cells are untouched; a column with gaps becomes floating point if it was not.
    """
    frame = as_frame(original, "y", vector=True)
    values = np.asarray(values, dtype=float).reshape(len(frame.data), -1)
    filled = {}
    for j, new in zip(
        range(values.shape[1]) if columns is None else columns, values.T, strict=True
    ):
        old = read_numbers(*frame.column(frame.names[j]))
        if np.isnan(old).any():
            filled[int(j)] = np.where(np.isnan(old), new, old)
    if _is_polars(original):
        import polars

        if frame.is_vector:
            return polars.Series(original.name, filled[0]) if filled else original.clone()
        return original.with_columns(polars.Series(frame.names[j], v) for j, v in filled.items())
    result = frame.data.copy()
    for j, column in filled.items():
        kind = result.dtypes.iloc[j]
        nullable = not isinstance(kind, np.dtype) and kind.kind in "biuf"
        result.isetitem(j, pd.array(column, dtype="Float64") if nullable else column)
    if isinstance(original, pd.DataFrame):
        return result.set_axis(original.columns, axis=1)
    if isinstance(original, pd.Series):
        return result.iloc[:, 0].rename(original.name)
    array = result.infer_objects().to_numpy(copy=True)
    array = array[:, 0] if frame.is_vector else array
    return array.tolist() if isinstance(original, list) else array
