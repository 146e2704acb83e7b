"""Check the estimator's arguments, and turn them and a table into a search problem."""

import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesreg.core import (
    Table,
    check_choice,
    check_number,
    make_folds,
    position_of,
    read_row_values,
)
from bayesreg.subset.fitting import SEARCHES
from bayesreg.subset.gibbs import Gibbs, check_gibbs
from bayesreg.subset.replica_exchange.chains import ReplicaExchange, check_replica_exchange
from bayesreg.subset.scoring.problem import SubsetData, make_data

if TYPE_CHECKING:
    from bayesreg.subset.estimator import SubsetRegression

__all__ = ["check_arguments", "check_sampler", "prepare", "read_noise", "variable_positions"]


def check_arguments(model: "SubsetRegression") -> None:
    """Raise for any argument that is wrong whatever the data."""
    check_number("max_size", model.max_size, minimum=0, integer=True, words=("auto",))
    check_number("min_size", model.min_size, minimum=0, integer=True)
    check_choice("criterion", model.criterion, ("free_energy", "cv", "bic"))
    check_choice("prior", model.prior, ("auto", "gaussian", "g", "flat"))
    check_number("prior_scale", model.prior_scale, minimum=0, strict=True, words=("auto",))
    check_choice("model_prior", model.model_prior, ("beta-binomial", "uniform"))
    check_choice("search", model.search, ("auto", *SEARCHES))
    check_number("n_best", model.n_best, minimum=1, integer=True)
    for name in ("standardize", "fit_intercept", "probabilities"):
        check_choice(name, getattr(model, name), (True, False))
    if model.max_size != "auto" and model.min_size > int(model.max_size):
        raise ValueError(f"min_size={model.min_size} is above max_size={model.max_size}.")
    if model.prior == "flat" and model.prior_scale != "auto":
        raise ValueError("prior='flat' has no scale: leave prior_scale='auto'.")


def check_sampler(sampler: Any, search: str) -> Gibbs | ReplicaExchange | None:
    """Return valid settings, which must be those of the sampler that ``search`` names, if any."""
    if sampler is None:
        return None
    if not isinstance(sampler, Gibbs | ReplicaExchange):
        raise ValueError(
            f"sampler must be None, or bayesreg.subset's Gibbs or ReplicaExchange; got {sampler!r}."
        )
    if search in (
        ("replica_exchange",) if isinstance(sampler, Gibbs) else ("gibbs", "branch_and_bound")
    ):
        raise ValueError(f"search={search!r} cannot use sampler={type(sampler).__name__}(...).")
    return check_gibbs(sampler) if isinstance(sampler, Gibbs) else check_replica_exchange(sampler)


def variable_positions(wanted: Any, names: Sequence[str], role: str) -> list[int]:
    """Return the sorted positions of columns of X that are given by name or by position."""
    if isinstance(wanted, str | numbers.Real):
        wanted = [wanted]
    if not isinstance(wanted, Iterable):
        raise ValueError(f"{role} must hold names or positions of columns of X; got {wanted!r}.")
    return sorted({position_of(item, names, role) for item in wanted})


def read_noise(noise: Any, table: Any) -> np.ndarray | None:
    """Return a positive standard deviation for each row of the table, or None."""
    values = read_row_values(noise, "noise", table)
    if values is not None and (wrong := ~((values > 0) & np.isfinite(values))).any():
        raise ValueError(
            f"noise is a standard deviation and must be positive; it is {values[wrong][0]:g} in "
            f"row {table.index[wrong].tolist()[0]!r} ({wrong.sum()} such rows)."
        )
    return values


def prepare(
    model: "SubsetRegression", table: Table, noise: Any, groups: Any, seed: int
) -> SubsetData:
    """Return the centred and scaled rows, with everything else that defines a subset's score."""
    noise, prior = read_noise(noise, table), model.prior_
    if prior != "g" and noise is None:
        raise ValueError(
            f"prior={prior!r} needs the noise's standard deviation: pass fit(X, y, noise=...), or "
            "use prior='g', which estimates it."
        )
    groups = read_row_values(groups, "groups", table, numeric=False)
    folds = make_folds(model.cv, len(table.y), groups, seed, table.weighed)
    automatic = model.prior_scale == "auto"
    data = make_data(
        table.X,
        table.y,
        noise,
        counts=table.weights,
        folds=folds,
        variable_of=np.asarray(model.design_.variable_of),
        forced=variable_positions(model.always_include, model.design_.variables, "always_include"),
        prior="fitted" if prior == "gaussian" and automatic else prior,
        prior_scale=None if automatic else float(model.prior_scale),
        criterion=model.criterion,
        standardize=bool(model.standardize),
        fit_intercept=bool(model.fit_intercept),
    )
    if prior == "g" and not data.y.any():
        raise ValueError("y is constant, so no column can explain it and its noise has no scale.")
    return data
