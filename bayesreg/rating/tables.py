"""From the user's tables to ratings: long tables made wide, and labels made positions."""

from typing import Any

import numpy as np
import pandas as pd

from bayesreg.core import LabelTable, clean_labels, find_labels, listed, position_of, warn
from bayesreg.rating.ratings import Ratings

__all__ = ["check_ratings", "from_long", "number_labels", "positions", "warn_of_lone_rows"]


def from_long(
    table: Any, evaluator: Any, object: Any, item: Any, rating: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Turn a table with one rating a row into the X and Y that `RatingRegression.fit` takes.

    An evaluator's first rating of an object on each item makes one row, the second ratings the
    next, and so on: repeats are kept, not averaged.

    Parameters
    ----------
    table : pandas or Polars DataFrame
        One rating a row.
    evaluator, object, item, rating
        The names or positions of its columns that hold these four.

    Returns
    -------
    X : DataFrame
        The evaluator and the object.
    Y : DataFrame
        One column an item, in order of first appearance, with NaN where there is no rating.
    """
    if not hasattr(table, "columns"):
        raise ValueError(f"table must be a DataFrame; got {type(table).__name__}.")
    columns = list(table.columns)
    given = {"evaluator": evaluator, "object": object, "item": item, "rating": rating}
    names = [columns[position_of(name, columns, role)] for role, name in given.items()]
    if several := [name for name in names if columns.count(name) > 1]:
        raise ValueError(f"The table has more than one column named {listed(several)}.")
    if len(set(names)) < 4:
        raise ValueError(f"evaluator, object, item and rating must differ; got {listed(names)}.")
    is_pandas = isinstance(table, pd.DataFrame)
    long = table[names] if is_pandas else pd.DataFrame({n: table[n].to_list() for n in names})
    long = long[long[names[3]].notna()]
    labels = [clean_labels(long[name], f"Column {name!r}") for name in names[:3]]
    for name, column in zip(names, labels, strict=False):
        if (missing := column.isna()).any():
            raise ValueError(
                f"Column {name!r} has a missing label in {missing.sum()} row(s) with a rating, "
                f"first in row {long.index[missing].tolist()[0]!r}. Fill it in, or drop the rows."
            )
    keys = pd.DataFrame({level: pd.factorize(column)[0] for level, column in enumerate(labels)})
    keys["repeat"] = keys.groupby([0, 1, 2]).cumcount()
    row = keys.groupby([0, 1, "repeat"], sort=False).ngroup().to_numpy()
    _, first = np.unique(row, return_index=True)
    X = pd.concat([column.iloc[first].reset_index(drop=True) for column in labels[:2]], axis=1)
    Y = long[names[3]].set_axis(pd.MultiIndex.from_arrays([row, keys[2]])).unstack()
    return X, Y.set_axis(list(labels[2].unique()), axis=1).reset_index(drop=True)


def number_labels(table: LabelTable) -> tuple[Ratings, pd.Index, pd.Index]:
    """The ratings, and the sorted labels of the evaluators and of the objects."""
    if len(table.labels) < 2:
        raise ValueError(
            "X must start with two columns of labels, the evaluator and then the object; it has "
            f"{len(table.labels)} feature(s). For one rating a row, see bayesreg.rating.from_long."
        )
    codes, levels = [], []
    for column, role in zip(table.labels, ("evaluator", "object"), strict=True):
        code, level = column.factorize(sort=True)
        codes.append(code)
        name = role if column.name in ("x0", "x1") else column.name
        levels.append(pd.Index(level.to_numpy(), name=name))
    sizes = len(levels[0]), len(levels[1])
    repeats = None if table.weights is None or (table.weights == 1).all() else table.weights
    ratings = Ratings(codes[0], codes[1], table.y, *sizes, table.covariates, repeats=repeats)
    return ratings, levels[0], levels[1]


def positions(labels: tuple[pd.Index, ...], known: tuple[pd.Index, ...]) -> np.ndarray:
    """Where each row's evaluator and object are among the known ones, or -1.

    New evaluators, or one new object for known ones, are usual things to ask about. Any other table
    without a known object gets a warning.
    """
    pairs = zip(labels, known, strict=True)
    found = np.column_stack([find_labels(new, old, f"Column {old.name!r}") for new, old in pairs])
    evaluators, objects = (column.dropna().unique() for column in labels)
    knows_evaluator, knows_object = found.max(axis=0, initial=-1) >= 0
    any_label = len(evaluators) + len(objects) > 0
    if not knows_object and (len(objects) > 1 if knows_evaluator else any_label):
        what = "object" if knows_evaluator or not len(evaluators) else "label"
        new, old = (objects, known[1]) if len(objects) else (evaluators, known[0])
        swapped = known[1].isin(evaluators).any() and known[0].isin(objects).any()
        advice = " X's columns must be the evaluator, then the object." if swapped else ""
        warn(
            f"No {what} in X is known from the fit, so all objects get the same, average score. "
            f"Column {old.name!r} has {listed(new, most=3)}, and the fit saw "
            f"{listed(old, most=3)}.{advice}"
        )
    return found


def check_ratings(ratings: Ratings, items: pd.Index, varies: np.ndarray, shrinkage: str) -> None:
    """Refuse ratings that the shrinkage cannot take, and warn of those that say little."""
    gaps = np.isnan(ratings.values).sum(axis=0)
    if shrinkage == "gmanova" and ratings.covariates is not None:
        raise ValueError(
            "shrinkage='gmanova' takes no covariates, so X must have two columns, the evaluator "
            "and the object. Drop the others, or use shrinkage='exchangeable'."
        )
    if shrinkage == "gmanova" and ratings.repeats is not None:
        raise ValueError(
            "shrinkage='gmanova' takes no sample_weight but 0 and 1. Repeat the rows, or use "
            "shrinkage='exchangeable'."
        )
    if shrinkage == "gmanova" and gaps.any():
        shown = ", ".join(f"{name!r} ({n})" for name, n in zip(items, gaps, strict=True) if n)
        raise ValueError(
            f"shrinkage='gmanova' needs complete rows, but Y has missing values (NaN) in {shown}. "
            "Drop those rows, or use shrinkage='exchangeable'."
        )
    if not varies.all():
        warn(
            f"Every rating of {listed(items[~varies])} is the same. All objects get that score, "
            "with no error, and the other items are fitted without it."
        )
    if shrinkage == "exchangeable" and ratings.n_objects == len(ratings.values):
        warn(
            "No object is rated twice, so noise cannot be told from differences between objects, "
            "and the scores rest on the prior. X's columns must be the evaluator, then the object."
        )


def warn_of_lone_rows(ratings: Ratings) -> None:
    """Say so if the evaluators' effects rest on nothing but the copies that weights stand for."""
    if ratings.repeats is not None and ratings.n_evaluators == len(ratings.values):
        warn(
            "Each evaluator has one row, so a weight says that they gave the very same rating "
            "again, and their own effect takes it up. If the weights count evaluators, pass "
            "evaluator_effects=False and evaluator_noise=False."
        )
