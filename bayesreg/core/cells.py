"""Read one column as numbers or as labels, and refuse whatever could be misread."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from bayesreg.core.checks import warn

__all__ = [
    "check_not_id",
    "clean_labels",
    "find_labels",
    "holds_labels",
    "is_blank",
    "label_text",
    "misspelt",
    "read_numbers",
    "spelling",
]

_DIGITS = r"[-+−–]?\s*(\d[\d\s.,'’]*|[.,]\d+)([eE][-+]?\d+)?"
_BARE_NUMBER = re.compile(_DIGITS)
_NUMBERED_LABEL = re.compile(r"'?([-+]?\d+)(?:[.,](\d*?)0*)?")
# "1,5", "1 200", "<0.1", "(3.5)", "12 %", "$4", "5±1", and decimals with a unit: "1.5 mg".
_DRESSED_NUMBER = re.compile(
    rf"['(<>≤≥~≈=$€£¥\s]*[-+]?[$€£¥]?{_DIGITS}(\s*(±|\+/-){_DIGITS})?[-)%‰*$€£¥\s]*"
    r"|[-+−]?\d+[.,]\d+\s*[^\d\s.,]\S{0,7}"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2})([T ]\d\d?:.*)?|\d\d?:\d\d(:\d\d)?"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}",
    re.IGNORECASE,
)
_NO_VALUE = re.compile(
    r"n\.?\s?[adm]\.?|n/[ad]|#[a-z/0]+[!?]?|nan|null|none|missing|bdl|<?\s*lo[dq]|[-–—.?*]+",
    re.IGNORECASE,
)
# NUL, the soft hyphen, zero-width spaces, marks of direction, and the byte-order mark.
_INVISIBLE = re.compile("[\x00\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
# What pasting leaves around a label: a terminal's colours, HTML, or Markdown. "A*" is a grade.
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|</?(b|i|u|em|strong|span|br) ?/?>|&nbsp;"
    r"|^(?P<mark>\*\*?|`)(?P<emphasised>.+)(?P=mark)$"
)
_TYPOGRAPHY = str.maketrans("‘’“”‐–—−", "''\"\"----")
_NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
_BY_NUMBER = "how a number is written"
_FEWEST_ID_ROWS = 10
_MANY_LEVELS = 50


def is_blank(column: pd.Series) -> np.ndarray:
    """Which cells are missing, or hold nothing but spaces."""
    blank = column.isna().to_numpy()
    if column.dtype.kind in "biufcmM":
        return blank
    return blank | np.array([isinstance(v, str) and not v.strip() for v in column.to_numpy(object)])


def read_numbers(column: pd.Series, title: str) -> np.ndarray:
    """The column as float64 with NaN for missing cells, or an error that shows a cell."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        cells = _distinct(column, title)
        if any(isinstance(cell, str) for cell in cells):
            _refuse_text(column, title, cells)
        values = np.where(is_blank(column), np.nan, column.to_numpy(object)).astype(float)
    if (infinite := np.isinf(values)).any():
        row = column.index[infinite].tolist()[0]
        raise ValueError(
            f"{title} has {infinite.sum()} infinite value(s), first {values[infinite][0]} in row "
            f"{row!r}. Correct each infinity, or set it to NaN if the value is unknown."
        )
    return values


def holds_labels(column: pd.Series, title: str) -> bool:
    """Whether a predictor is categorical. Text that looks like numbers or dates is an error."""
    if column.dtype.kind in "biuf":
        return False
    cells = _distinct(column, title)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    texts = [cell for cell in cells if isinstance(cell, str)]
    if not texts:
        return False
    words = [text for text in texts if not _DRESSED_NUMBER.fullmatch(spelling(text))]
    markers = [word for word in words if _NO_VALUE.fullmatch(spelling(word))]
    n_numbers = (~is_blank(column)).sum() - column.isin(words).sum()
    if n_numbers and n_numbers >= column.isin(words).sum() - column.isin(markers).sum():
        _refuse_text(
            column, title, cells, "If they are labels, convert it with .astype('category')"
        )
    return True


def clean_labels(column: pd.Series, title: str) -> pd.Series:
    """Labels without differences that cannot be seen, and NaN for blanks.

    Labels that differ only in letter case, typography or the marks around them may be one or two,
    and are an error. Two spellings of a number, such as "01" and 1, get a warning.
    """
    if column.dtype.kind in "biuf":
        return column
    cells = _distinct(column, title, dates=True)
    tidy: dict[str, Any] = {cell: _tidy(cell) for cell in cells if isinstance(cell, str)}
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_twins(column, title, tidy)
        # A spreadsheet may hold the same id as a number in one cell and as text in another.
        numbered = {label_text(cell): cell for cell in cells if isinstance(cell, _NUMBER_TYPES)}
        tidy = {text: numbered.get(label, label) for text, label in tidy.items()}
        _warn_of_numbers([*numbered.values(), *tidy.values()], title)
    if all(text and text == label for text, label in tidy.items()) and not _has_spaces(column):
        return column
    clean = {text: label for text, label in tidy.items() if label != ""}
    return column.astype(object).map(lambda v: clean.get(v, np.nan) if isinstance(v, str) else v)


def find_labels(labels: pd.Index, known: pd.Index, title: str) -> np.ndarray:
    """Where each label is among those that a fit saw, or -1. A known one misspelt is an error.

    Two texts for one number, such as "1.1" and "1.10", may be two labels, and get a warning.
    """
    found = known.get_indexer(labels)
    twins = misspelt(labels[found < 0].dropna().unique().tolist(), known)
    refused = [(a, b) for a, b in twins if _difference(a, b) != _BY_NUMBER]
    for label, twin in (refused or twins)[:1]:
        message = (
            f"{title} has the label {label!r}, but the fit saw {twin!r}, which differs only in "
            f"{_difference(label, twin)}. Give labels the same type and spelling as in the fit: "
            "read_csv(..., dtype=str) keeps leading zeros."
        )
        if refused:
            raise ValueError(message)
        warn(f"{message} It is taken for a new label.")
    return found


def misspelt(unseen: list[Any], known: Iterable[Any]) -> list[tuple[Any, Any]]:
    """The `unseen` labels that are a known one but for their type or spelling, each with it."""
    twins = {_gist(label): label for label in known} if unseen else {}
    return [(label, twins[gist]) for label in unseen if (gist := _gist(label)) in twins]


def _gist(label: Any) -> str:
    """What is left of a label without its type, `spelling`, marks, and the zeros of a number."""
    text = _without_marks(label_text(label))
    if number := _NUMBERED_LABEL.fullmatch(text):
        return f"{decimal.Decimal(number[1])}.{number[2] or ''}"
    return text


def _difference(label: Any, twin: Any) -> str:
    if not (isinstance(label, str) and isinstance(twin, str)):
        return "type" if label_text(label) == label_text(twin) else f"type and {_BY_NUMBER}"
    if label.casefold() == twin.casefold():
        return "letter case"
    if spelling(label) == spelling(twin):
        return "typography"
    return "punctuation or markup" if _without_marks(label) == _without_marks(twin) else _BY_NUMBER


def _warn_of_numbers(labels: list[Any], title: str) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        numeric = _NUMBERED_LABEL.fullmatch(label_text(label))
        if numeric and (first := seen.setdefault(_gist(label), label)) != label:
            warn(
                f"{title} has labels that differ only in {_BY_NUMBER}: {first!r} and {label!r}. "
                "They are taken for two. Unify them with .replace(), or, if they are distinct, "
                "convert the column with .astype('category')."
            )
            return


def spelling(text: str) -> str:
    """What is left of a text without its letter case, typography and stray spaces."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    return _tidy(plain).casefold()


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def _without_marks(label: str) -> str:
    plain = _MARKUP.sub(lambda found: found["emphasised"] or "", spelling(label))
    return plain.rstrip(".,;: ") or label


def _has_spaces(column: pd.Series) -> bool:
    return any(isinstance(cell, str) and not cell.strip() for cell in column.unique().tolist())


def _refuse_twins(column: pd.Series, title: str, tidy: dict[str, Any]) -> None:
    seen: dict[str, str] = {}
    for text, label in tidy.items():
        if (first := seen.setdefault(_without_marks(label), label)) != label:
            by_case = first.casefold() == label.casefold()
            raise ValueError(
                f"{title} has labels that differ only in {_difference(first, label)}: {first!r} "
                f"and, in row {_row_of(column, text)!r}, {label!r}. Unify them with "
                f"{'.str.lower()' if by_case else '.replace()'}, or, if they are distinct, convert "
                "the column with .astype('category')."
            )


def label_text(label: Any) -> str:
    """A label as text. 2.0 reads as "2", since a gap turns a column of integers into floats."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if whole else str(label)


def check_not_id(labels: pd.Series, title: str) -> None:
    """Raise if most rows have a level of their own, and warn of many levels with few rows each."""
    present = labels.dropna()
    n_levels = present.nunique()
    if (
        n_levels > len(present) / 2
        and len(present) >= _FEWEST_ID_ROWS
        and n_levels > 0.1 * len(labels)
    ):
        raise ValueError(
            f"{title} looks like an id: it has {n_levels} levels in {len(present)} rows, such as "
            f"{str(present.iloc[0])!r} in row {present.index.tolist()[0]!r}. Drop it, or make it "
            "the index."
        )
    explicit = isinstance(labels.dtype, pd.CategoricalDtype)
    if n_levels >= max(_MANY_LEVELS, len(labels) / 10) and not explicit:
        warn(
            f"{title} may be an id: it has {n_levels} levels in {len(present)} rows, such as "
            f"{str(present.iloc[0])!r}. Each level becomes a column, which makes the fit slow, and "
            "a new one cannot be predicted. Drop it, or convert it with .astype('category')."
        )


def _distinct(column: pd.Series, title: str, dates: bool = False) -> list[Any]:
    """The distinct cells that are not blank: numbers and text, since other types are refused."""
    try:
        cells = column[~is_blank(column)].unique().tolist()
    except TypeError:
        cells = column.dropna().tolist()
    if column.dtype.kind in "mM":
        cells = column.dropna().iloc[:1].tolist()
    explicit = isinstance(column.dtype, pd.CategoricalDtype)
    for cell in cells:
        is_date = isinstance(cell, _TIME_TYPES) or (
            isinstance(cell, str) and _DATE.fullmatch(cell.strip()) is not None
        )
        if is_date and not (dates or (explicit and isinstance(cell, str))):
            raise ValueError(
                f"{title} holds dates or times, such as {str(cell)!r} in row "
                f"{_row_of(column, cell)!r}. Convert them to numbers, such as days since a start."
            )
        if isinstance(cell, complex):
            raise ValueError(f"Complex data not supported: {title} holds {cell!r}.")
        if not (is_date or explicit or isinstance(cell, (str, *_NUMBER_TYPES))):
            raise TypeError(
                f"{title} holds {cell!r} in row {_row_of(column, cell)!r}: each cell of the "
                f"argument must be a string or a real number, not {type(cell).__name__!r}."
            )
    return cells


def _row_of(column: pd.Series, cell: Any) -> Any:
    return next(row for row, v in column.items() if type(v) is type(cell) and str(v) == str(cell))


def _refuse_text(column: pd.Series, title: str, cells: list[Any], other: str = "") -> NoReturn:
    texts = [cell for cell in cells if isinstance(cell, str)]
    unreadable = [text for text in texts if not _parses(text)]
    # A word is likelier than a decimal comma to be what made the whole column text.
    words = [text for text in unreadable if not _DRESSED_NUMBER.fullmatch(spelling(text))]
    spaces = [
        cell for cell in column.dropna().unique() if isinstance(cell, str) and not cell.strip()
    ]
    culprit = (words or unreadable or spaces or texts)[0]
    if not culprit.strip():
        advice = f"That made text of the whole column: read the file with na_values=[{culprit!r}]"
    elif not culprit.isascii() and _parses(spelling(culprit)):
        advice = (
            f"It has typographic characters, {culprit!a}, such as a minus sign or a no-break "
            "space: replace them by plain ones, and convert the column with pandas.to_numeric"
        )
    elif not unreadable:
        advice = "Its numbers are stored as text: convert it with pandas.to_numeric"
    elif _BARE_NUMBER.fullmatch(culprit.strip()):
        advice = (
            "For decimal commas or thousands separators, read the file with decimal= and thousands="
        )
    elif _NO_VALUE.fullmatch(culprit.strip()):
        advice = f"If that marks a missing value, read the file with na_values=[{culprit!r}]"
    elif len(words) == len(cells):
        advice = (
            "No cell of it is a number. If its words are the steps of a scale, map them to "
            f"numbers, as in .map({{{culprit!r}: 1, ...}}); if not, check the choice of columns, "
            "and the order of X and y"
        )
    else:
        advice = "Replace each such cell by a number, or by NaN if it was not measured"
    if words and len(words) < len(cells) and str(column.iloc[0]) == culprit:
        advice += ". If it is a header or a units row, read the file with header= or skiprows="
    raise ValueError(
        f"{title} should hold numbers, but row {_row_of(column, culprit)!r} has the text "
        f"{str(culprit)!r}. {advice}.{f' {other}.' if other else ''}"
    )


def _parses(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
