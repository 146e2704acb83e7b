"""From the estimator's arguments and tables to what the fits take."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayesreg.core import (
    LabelTable,
    check_choice,
    check_number,
    check_seed,
    fit_scaling,
    make_folds,
    warn,
)
from bayesreg.core.cells import label_text
from bayesreg.core.checks import listed
from bayesreg.rating.ratings import Ratings
from bayesreg.rating.solution import Settings

__all__ = [
    "check_arguments",
    "number_labels",
    "positions",
    "read_penalty",
    "remark",
    "settings_for_posterior",
    "settings_of",
]


def check_arguments(estimator: Any) -> None:
    """Raise unless the constructor's arguments make sense together."""
    check_choice("shrinkage", estimator.shrinkage, ("exchangeable", "gmanova"))
    check_choice("evaluator_effects", estimator.evaluator_effects, ("auto", True, False))
    if isinstance(estimator.penalty, str):
        check_choice("penalty", estimator.penalty, ("cp", "cv"))
    else:
        read_penalty(estimator.penalty)
    correlation = estimator.evaluator_correlation
    check_number("evaluator_correlation", correlation, minimum=0, maximum=0.999, words=("auto",))
    if estimator.shrinkage == "exchangeable" and not isinstance(correlation, str):
        raise ValueError(
            "evaluator_correlation can be given only with shrinkage='gmanova'; 'exchangeable' "
            "estimates a covariance for the evaluators, or none with evaluator_effects=False."
        )
    if not (hasattr(estimator.cv, "split") or np.iterable(estimator.cv)) or isinstance(
        estimator.cv, str
    ):
        check_number("cv", estimator.cv, minimum=2, integer=True)
    check_number("max_iter", estimator.max_iter, minimum=1, integer=True)
    check_number("tol", estimator.tol, minimum=0)
    check_seed(estimator.random_state)


def read_penalty(penalty: Any) -> tuple[float, float]:
    """A pair of penalties, from a pair or from one number for both."""
    pair = list(penalty) if np.iterable(penalty) else [penalty] * 2
    if len(pair) != 2:
        raise ValueError(f"penalty must be one number or a pair of numbers; got {penalty!r}.")
    for value in pair:
        check_number("penalty", value, minimum=0, maximum=1e12)
    return float(pair[0]), float(pair[1])


def number_labels(table: LabelTable) -> tuple[Ratings, pd.Index, pd.Index]:
    """The ratings, and the sorted labels of the evaluators and of the objects."""
    if len(table.labels) != 2:
        raise ValueError(
            "X must have two columns of labels, the evaluator and then the object; it has "
            f"{len(table.labels)} feature(s). For one rating a row, see bayesreg.rating.from_long."
        )
    codes, levels = [], []
    for column, role in zip(table.labels, ("evaluator", "object"), strict=True):
        code, level = column.factorize(sort=True)
        codes.append(code)
        name = role if column.name in ("x0", "x1") else column.name
        levels.append(pd.Index(level.to_numpy(), name=name))
    return Ratings(codes[0], codes[1], table.y, *map(len, levels)), levels[0], levels[1]


def positions(labels: pd.Index, known: pd.Index) -> np.ndarray:
    """Where each label is among the known ones, or -1, with a warning if that looks like a slip."""
    found = known.get_indexer(labels)
    unseen = labels[found < 0].dropna().unique()
    if len(unseen):
        spellings = {label_text(label).casefold(): label for label in known.tolist()}
        for label in unseen.tolist():
            if (twin := spellings.get(label_text(label).casefold())) is not None:
                warn(
                    f"The label {label!r} in column {known.name!r} counts as new, but the fit saw "
                    f"{twin!r}. Give labels the same type and letter case as in the fit."
                )
                break
    return found


def settings_of(estimator: Any, ratings: Ratings) -> Settings:
    """The arguments, with every "auto" resolved for these ratings."""
    effects, penalty = estimator.evaluator_effects, estimator.penalty
    if isinstance(effects, str):
        effects = estimator.shrinkage == "exchangeable" and _effects_are_identified(ratings)
    penalty = penalty if isinstance(penalty, str) else read_penalty(penalty)
    correlation = estimator.evaluator_correlation
    return Settings(
        penalty=penalty,
        evaluator_effects=bool(effects),
        correlation=None if isinstance(correlation, str) else float(correlation),
        folds=_folds(estimator, ratings) if penalty == "cv" else None,
        max_iter=estimator.max_iter,
        tol=estimator.tol,
        n_jobs=estimator.n_jobs,
        progress=estimator.progress,
    )


def settings_for_posterior(estimator: Any, ratings: Ratings) -> Settings:
    """The same for the hierarchical model, in which the paper's ρ becomes evaluator effects."""
    effects = estimator.evaluator_effects
    if isinstance(effects, str):
        effects = estimator.evaluator_correlation != 0 and _effects_are_identified(ratings)
    return Settings("cp", bool(effects), None, None, 100, 1e-3, None, estimator.progress)


def remark(ratings: Ratings, items: pd.Index, varies: np.ndarray, shrinkage: str) -> None:
    """Refuse ratings that the shrinkage cannot take, and warn of those that say little."""
    gaps = np.isnan(ratings.values).sum(axis=0)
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


def _effects_are_identified(ratings: Ratings) -> bool:
    """With one row each, or one evaluator, their effects are noise or the mean by another name."""
    return 1 < ratings.n_evaluators < len(ratings.values)


def _folds(estimator: Any, ratings: Ratings) -> np.ndarray:
    """Which evaluators each fold holds out."""
    if ratings.n_evaluators < 2:
        raise ValueError("penalty='cv' holds evaluators out, so it needs at least 2; got 1.")
    seed = check_seed(estimator.random_state)
    if isinstance(estimator.cv, numbers.Integral):
        place = np.argsort(np.argsort(_fingerprints(ratings), kind="stable"))
        return make_folds(estimator.cv, ratings.n_evaluators, None, seed)[:, place]
    rows = make_folds(estimator.cv, len(ratings.values), ratings.evaluator, seed)
    folds = np.zeros((len(rows), ratings.n_evaluators), bool)
    folds[:, ratings.evaluator] = rows
    if (folds[:, ratings.evaluator] != rows).any():
        raise ValueError(
            "cv must keep each evaluator's rows in one fold: pass a number of folds, or a "
            "splitter that takes groups, such as GroupKFold."
        )
    return folds


def _fingerprints(ratings: Ratings) -> np.ndarray:
    """A number for each evaluator that no name, unit, or order of rows or items changes."""
    standard = np.nan_to_num(fit_scaling(ratings.values).apply(ratings.values))
    of_objects = np.bincount(ratings.object, np.sin(standard + 1).sum(axis=1))
    rows = np.cos(standard + 1 + of_objects[ratings.object, None]).sum(axis=1)
    return np.bincount(ratings.evaluator, rows)
