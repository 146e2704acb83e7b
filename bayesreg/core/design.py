"""How the columns of X become the numeric columns that a kernel sees."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesreg.core.cells import (
    check_not_id,
    clean_labels,
    holds_labels,
    label_text,
    misspelt,
    read_numbers,
)
from bayesreg.core.checks import listed
from bayesreg.core.frames import Frame, numeric_matrix
from bayesreg.core.memory import require_memory

__all__ = ["Design", "encode", "learn_design"]

MISSING = "(missing)"


class Design(NamedTuple):
    """The coding of X: one entry for each of its columns, which are called variables."""

    variables: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...]  # None for a numeric variable
    references: tuple[str | None, ...]  # the level that has no column of its own
    fills: tuple[float | None, ...]  # stands in for a gap, beside a column that marks the gaps

    def columns_of(self, variable: int) -> list[tuple[str, str | None]]:
        """The name and the level (None for a number) of each column that codes one variable."""
        name, levels = self.variables[variable], self.levels[variable]
        if levels is None:
            marker = [] if self.fills[variable] is None else [(f"{name}[{MISSING}]", MISSING)]
            return [(name, None), *marker]
        # A variable with a single level keeps it, so that every variable has a column.
        kept = [level for level in levels if level != self.references[variable]] or list(levels)
        return [(f"{name}[{level}]", level) for level in kept]

    def _coded(self) -> tuple[tuple[Any, ...], ...]:
        """Each coded column's variable, name and level."""
        count = len(self.variables)
        if self.levels == self.fills == (None,) * count:  # wide tables mostly are plain numbers
            return tuple(range(count)), self.variables, self.levels
        coded = [(j, *column) for j in range(count) for column in self.columns_of(j)]
        return tuple(zip(*coded, strict=True))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the coded columns, such as "x1" and "processing[CAST]"."""
        return self._coded()[1]

    @property
    def variable_of(self) -> np.ndarray:
        """For each coded column, the position of its variable."""
        return np.array(self._coded()[0])

    @property
    def is_dummy(self) -> np.ndarray:
        """For each coded column, whether it marks a level."""
        return np.array([level is not None for level in self._coded()[2]])


def learn_design(
    frame: Frame,
    known: np.ndarray,
    used: np.ndarray,
    *,
    coding: str,
    mark_gaps: bool,
    weights: np.ndarray | None = None,
) -> Design:
    """Take the levels from the `known` rows, and references and fills from the `used` ones."""
    weights = np.ones(len(used)) if weights is None else weights
    levels: list[tuple[str, ...] | None] = []
    references: list[str | None] = []
    fills: list[float | None] = []
    for name, kind in zip(frame.names, frame.data.dtypes, strict=True):
        found, reference, fill = None, None, None
        if kind.kind not in "biuf" and holds_labels(*frame.column(name)):
            column, title = frame.column(name)
            labels = clean_labels(column, title)
            check_not_id(labels, title)
            text = _level_text(labels)
            found = _ordered_levels(labels, set(text[known]))
            if coding == "reference":
                # The commonest level, and among equals the first seen: names play no part.
                codes, seen = pd.factorize(text[used])
                reference = str(seen[np.bincount(codes, weights[used]).argmax()])
        elif mark_gaps:
            values = read_numbers(*frame.column(name))
            if np.isnan(values[known]).any() and (present := used & ~np.isnan(values)).any():
                fill = float(np.average(values[present], weights=weights[present]))
        levels.append(found)
        references.append(reference)
        fills.append(fill)
    return Design(frame.names, tuple(levels), tuple(references), tuple(fills))


def _level_text(labels: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(labels)
    return np.array([*map(label_text, distinct), MISSING], dtype=object)[codes]


def _ordered_levels(labels: pd.Series, present: set[str]) -> tuple[str, ...]:
    if isinstance(labels.dtype, pd.CategoricalDtype):
        order = [label_text(level) for level in labels.cat.categories]
    else:
        order = sorted(present - {MISSING})
    return tuple(level for level in dict.fromkeys([*order, MISSING]) if level in present)


def encode(design: Design, frame: Frame, empty: np.ndarray) -> np.ndarray:
    """The coded matrix. An `empty` row is NaN wherever the design has no code for a gap."""
    if not design.is_dummy.any():
        return numeric_matrix(frame)
    shape = (len(frame.data), len(design.columns))
    require_memory(
        16 * shape[0] * shape[1],
        f"dummy-coding X into {shape[1]:,} columns",
        "merge rare levels, or drop the variables that have very many",
    )
    blocks = [_encode_variable(design, j, frame, empty) for j in range(len(design.variables))]
    return np.column_stack(blocks)


def _encode_variable(design: Design, j: int, frame: Frame, empty: np.ndarray) -> np.ndarray:
    column, title = frame.column(frame.names[j])
    levels, fill = design.levels[j], design.fills[j]
    if levels is None:
        values = read_numbers(column, title)
        gaps = np.isnan(values)
        return values if fill is None else np.column_stack([np.where(gaps, fill, values), gaps])
    text = _level_text(clean_labels(column, title))
    codes = pd.Index(levels, dtype=object).get_indexer(text)
    if (unseen := (codes < 0) & ~empty).any():
        new = pd.unique(text[unseen]).tolist()
        hints = [f" {a!r} is another spelling of {b!r}." for a, b in misspelt(new, levels)]
        raise ValueError(
            f"{title} has levels that the fit did not see: {listed(new)}, first in row "
            f"{column.index[unseen].tolist()[0]!r}. It knows {listed(levels)}.{''.join(hints[:1])}"
        )
    kept = [levels.index(level) for _, level in design.columns_of(j)]
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == kept)
