"""Virtual measurement and analysis (Igarashi et al. 2018): how many rows does the search need?"""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import (
    DataWarning,
    Design,
    Progress,
    as_frame,
    check_choice,
    check_number,
    check_seed,
    listed,
    parallel_map,
    read_predictors,
    read_table,
)
from bayesreg.subset.arguments import check_arguments, variable_positions

if TYPE_CHECKING:
    from bayesreg.subset.estimator import SubsetRegression

__all__ = ["virtual_measurement"]


class _World(NamedTuple):
    """What virtual data are drawn from."""

    design: Design
    rows: np.ndarray  # coded, in the data's units
    fresh: bool
    coef: np.ndarray
    noise: np.ndarray  # one for each of the rows, or a pool to draw from
    support: np.ndarray  # for each variable


def virtual_measurement(
    model: "SubsetRegression",
    n_rows: Any,
    *,
    coef: Any = None,
    noise: float | None = None,
    X: Any = None,
    design: str = "auto",
    n_repeats: int = 20,
    level: float = 0.95,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Simulate data from a known truth, repeat the search, and count how often it finds the truth.

    Parameters
    ----------
    model : SubsetRegression
        Its settings are those of every search. If it is fitted, its chosen subset, noise and rows
        are the default truth. The searches are told the noise if its prior is "gaussian" or "flat".
    n_rows : int or sequence of int
        The sample sizes to try.
    coef : array-like, mapping or None
        The true coefficients: one for each coded column, or some of them by name.
    noise : float or None
        The true standard deviation of the noise.
    X : table or None
        Candidate columns to use in place of those of the fit. Without either, there are as many
        standard normal columns as ``coef`` has entries.
    design : {"auto", "own", "fresh"}
        "own" draws from the rows at hand, which keeps the columns' correlations, and repeats a row
        only when all are used. "fresh" draws independent columns with the same means and variances,
        or frequencies of levels. "auto" is "own" if there are rows.
    n_repeats : int
        Data sets of each sample size.
    level : float
        Of the Wilson interval for ``subset_recovered``.
    random_state : int, Generator or None
        The seed of the data.

    Returns
    -------
    DataFrame
        Indexed by ``n_rows``. Shares of the repeats: ``subset_recovered`` (exactly the true
        variables were chosen) with ``lower`` and ``upper``; ``size_recovered``;
        ``best_of_its_size`` (the truth would be chosen were its size known); ``unmixed`` (some
        sampled size had not mixed). Means: ``size``, and the variables ``missed`` and ``spurious``.
    """
    check_arguments(model)
    check_choice("design", design, ("auto", "own", "fresh"))
    check_number("n_repeats", n_repeats, minimum=1, integer=True)
    check_number("level", level, minimum=0, maximum=1, strict=True)
    check_number("noise", noise, minimum=0, strict=True, words=(None,))
    world = _make_world(model, coef, noise, X, design)
    sizes = list(n_rows) if np.ndim(n_rows) else [n_rows]
    for size in sizes or [None]:
        check_number("n_rows", size, minimum=int(np.count_nonzero(world.coef)) + 3, integer=True)
    true_size = int(world.support.sum())
    if true_size < model.min_size or (model.max_size != "auto" and true_size > int(model.max_size)):
        raise ValueError(
            f"The truth has {true_size} variables, so a search from min_size={model.min_size} to "
            f"max_size={model.max_size!r} can never find it."
        )

    search = clone(model).set_params(checkpoint=None, progress=False, n_best=1, n_jobs=1)
    search.set_params(prior=getattr(model, "prior_", "g" if model.prior == "auto" else model.prior))
    if not isinstance(model.cv, int | np.integer):  # stated folds belong to the real rows
        search.set_params(cv=len(model._data_.folds) if hasattr(model, "support_") else 10)
    seed = check_seed(random_state)
    cases = [(int(size), repeat) for size in sorted(set(sizes)) for repeat in range(n_repeats)]
    with warnings.catch_warnings(), Progress(len(cases), "Virtual data", model.progress) as bar:
        # Too few rows are the point here, and the table reports what comes of them.
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        task = partial(_measure, search, world, seed)
        outcomes = parallel_map(task, cases, n_jobs=model.n_jobs, progress=bar)

    table = pd.DataFrame(outcomes).groupby("n_rows").mean()
    hits = np.rint(table["subset_recovered"] * n_repeats).astype(int)
    bounds = [stats.binomtest(k, n_repeats).proportion_ci(level, "wilson") for k in hits]
    table.insert(1, "lower", [bound.low for bound in bounds])
    table.insert(2, "upper", [bound.high for bound in bounds])
    return table


def _make_world(
    model: "SubsetRegression", coef: Any, noise: float | None, X: Any, design: str
) -> _World:
    fitted, fresh = hasattr(model, "support_"), design == "fresh"
    if not fitted and (coef is None or noise is None):
        raise ValueError("The model is not fitted: fit it, or state the truth with coef and noise.")
    if fitted and model._data_.counts is not None and (X is None or noise is None):
        raise ValueError("After a fit with sample_weight, state both X and noise.")
    if X is None and not fitted:
        if design == "own" or _is_named(coef) or np.ndim(coef) != 1:
            raise ValueError(
                "Without X or a fit, give coef as a list, and do not ask for 'own' rows."
            )
        X, fresh = np.outer([-1, 1], np.ones(len(coef))), True  # mean 0, variance 1

    if X is None:
        coding, rows = model.design_, model._data_.X * model._data_.x_scale + model._data_.x_center
    elif coef is None:
        coding, rows = model.design_, read_predictors(model, X)
        rows = rows[~np.isnan(rows).any(axis=1)]
    else:
        reader = clone(model)
        rows = read_table(reader, X, np.zeros(len(as_frame(X, "X").data))).X
        coding = reader.design_

    if noise is None:
        noises = model._data_.noise * (model.noise_factor_ if model.prior_ == "g" else 1)
        if not (noises > 0).all():
            raise ValueError(
                "The chosen subset fits exactly, so its noise is unknown: state noise."
            )
    else:
        noises = np.array([float(noise)])
    truth = np.asarray(model.coef_) if coef is None else _read_coef(coef, coding.columns)
    support = np.bincount(coding.variable_of, truth != 0) > 0
    support[variable_positions(model.always_include, coding.variables, "always_include")] = True
    return _World(coding, rows, fresh, truth, noises, support)


def _is_named(coef: Any) -> bool:
    return isinstance(coef, Mapping | pd.Series)


def _read_coef(coef: Any, names: tuple[str, ...]) -> np.ndarray:
    if _is_named(coef):
        given = dict(coef)
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"coef names {listed(unknown)}, but the columns are {listed(names)}.")
        coef = [given.get(name, 0) for name in names]
    values = np.asarray(coef, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ValueError(
            f"coef must hold a finite number for each of the {len(names)} columns, or map some of "
            "their names to numbers."
        )
    return values


def _draw(world: _World, n_rows: int, rng: np.random.Generator) -> tuple[Any, ...]:
    """Return a table as a user would have it, a response, and each row's noise."""
    n_own, variable_of = len(world.rows), world.design.variable_of
    order = np.resize(rng.permutation(n_own), n_rows)
    noise = world.noise[order] if len(world.noise) == n_own else rng.choice(world.noise, n_rows)
    center = world.rows.mean(axis=0)
    coded = world.rows[order]
    if world.fresh:
        coded = center + world.rows.std(axis=0) * rng.standard_normal(coded.shape)

    table: dict[str, Any] = {}
    for j, name in enumerate(world.design.variables):
        own = np.flatnonzero(variable_of == j)
        if world.design.levels[j] is None:
            table[name] = coded[:, own[0]]
            continue
        if world.fresh:
            coded[:, own] = world.rows[np.ix_(rng.integers(n_own, size=n_rows), own)]
        level = np.rint(coded[:, own] @ np.arange(1, len(own) + 1)).astype(int)
        table[name] = pd.Categorical([f"level {number}" for number in level])
    signal = coded @ world.coef
    return pd.DataFrame(table), signal + noise * rng.standard_normal(n_rows), noise


def _measure(
    search: "SubsetRegression", world: _World, seed: int, case: tuple[int, int]
) -> dict[str, float]:
    X, y, noise = _draw(world, case[0], np.random.default_rng([seed, *case]))
    informative = search.prior != "g" or np.ptp(noise) > 0
    fit = clone(search).fit(X, y, noise=noise if informative else None)
    chosen, truth = fit.support_, world.support
    best = fit.best_["variables"].get(int(truth.sum()))
    return {
        "n_rows": case[0],
        "subset_recovered": float((chosen == truth).all()),
        "size_recovered": float(chosen.sum() == truth.sum()),
        "best_of_its_size": float(best == tuple(X.columns[truth])),
        "size": float(chosen.sum()),
        "missed": float((truth & ~chosen).sum()),
        "spurious": float((chosen & ~truth).sum()),
        "unmixed": float(not fit.chain_summary()["mixed"].all()),
    }
