"""The estimator's arguments: checked, and with every "auto" resolved."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesreg.core import check_choice, check_number, check_seed, fit_scaling, make_folds
from bayesreg.rating.ratings import Ratings, Settings, repeated

if TYPE_CHECKING:
    from bayesreg.rating.estimator import RatingRegression

__all__ = ["check_arguments", "read_penalty", "settings_for_posterior", "settings_of"]


def check_arguments(estimator: "RatingRegression") -> None:
    """Raise unless the constructor's arguments make sense together."""
    check_choice("shrinkage", estimator.shrinkage, ("exchangeable", "gmanova"))
    check_choice("evaluator_effects", estimator.evaluator_effects, ("auto", True, False))
    check_choice("evaluator_noise", estimator.evaluator_noise, ("auto", True, False))
    if estimator.shrinkage == "gmanova" and estimator.evaluator_noise not in ("auto", False):
        raise ValueError(
            "evaluator_noise=True needs shrinkage='exchangeable'; 'gmanova' has one noise level."
        )
    if isinstance(estimator.penalty, str):
        own = ("likelihood",) if estimator.shrinkage == "exchangeable" else ()
        check_choice("penalty", estimator.penalty, ("cp", "cv", *own))
    else:
        read_penalty(estimator.penalty)
    correlation = estimator.evaluator_correlation
    check_number("evaluator_correlation", correlation, minimum=0, maximum=0.999, words=("auto",))
    if estimator.shrinkage == "exchangeable" and not isinstance(correlation, str):
        raise ValueError(
            "evaluator_correlation can be given only with shrinkage='gmanova'; 'exchangeable' "
            "estimates a covariance for the evaluators, or none with evaluator_effects=False."
        )
    cv = estimator.cv
    if isinstance(cv, str) or not (hasattr(cv, "split") or np.iterable(cv)):
        check_number("cv", cv, minimum=2, integer=True)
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


def settings_of(
    estimator: "RatingRegression", ratings: Ratings, weighed: np.ndarray | None
) -> Settings:
    """The arguments, with every "auto" resolved for these ratings. `weighed` is the table's."""
    effects, penalty = estimator.evaluator_effects, estimator.penalty
    if isinstance(effects, str):
        effects = estimator.shrinkage == "exchangeable" and _effects_are_identified(ratings)
    penalty = penalty if isinstance(penalty, str) else read_penalty(penalty)
    correlation = estimator.evaluator_correlation
    noise: bool | str | None = estimator.evaluator_noise
    if isinstance(noise, str):
        noise = None if _effects_are_identified(ratings) else False
    return Settings(
        penalty=penalty,
        evaluator_effects=bool(effects),
        correlation=None if isinstance(correlation, str) else float(correlation),
        folds=_folds(estimator, ratings, weighed) if penalty == "cv" else None,
        max_iter=estimator.max_iter,
        tol=estimator.tol,
        n_jobs=estimator.n_jobs,
        progress=estimator.progress,
        evaluator_noise=None if noise is None else bool(noise),
    )


def settings_for_posterior(estimator: "RatingRegression", ratings: Ratings) -> Settings:
    """The same for the hierarchical model, in which the paper's ρ becomes evaluator effects."""
    effects = estimator.evaluator_effects
    if isinstance(effects, str):
        effects = estimator.evaluator_correlation != 0 and _effects_are_identified(ratings)
    noise = estimator.evaluator_noise_
    return Settings("cp", bool(effects), None, None, 100, 1e-3, None, estimator.progress, noise)


def _effects_are_identified(ratings: Ratings) -> bool:
    """With one row each, or one evaluator, their effects are noise or the mean by another name."""
    twice = ratings.repeats is not None and bool(ratings.repeats.max() >= 2)
    return ratings.n_evaluators > 1 and (twice or ratings.n_evaluators < len(ratings.values))


def _folds(
    estimator: "RatingRegression", ratings: Ratings, weighed: np.ndarray | None
) -> np.ndarray:
    """Which evaluators each fold holds out."""
    if ratings.n_evaluators < 2:
        raise ValueError("penalty='cv' holds evaluators out, so it needs at least 2; got 1.")
    seed = check_seed(estimator.random_state)
    if isinstance(estimator.cv, numbers.Integral):
        place = np.argsort(np.argsort(_fingerprints(ratings), kind="stable"))
        return make_folds(estimator.cv, ratings.n_evaluators, None, seed)[:, place]
    rows = make_folds(estimator.cv, len(ratings.values), ratings.evaluator, seed, weighed)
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
    repeats = ratings.repeats
    standard = np.nan_to_num(fit_scaling(ratings.values, repeats).apply(ratings.values))
    of_objects = np.bincount(ratings.object, repeated(np.sin(standard + 1).sum(axis=1), repeats))
    rows = np.cos(standard + 1 + of_objects[ratings.object, None]).sum(axis=1)
    return np.bincount(ratings.evaluator, repeated(rows, repeats))
