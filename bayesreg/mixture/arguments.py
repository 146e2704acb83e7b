"""The estimator's arguments: checked, and with every "auto" that needs no fit resolved."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesreg.core import (
    Table,
    check_choice,
    check_number,
    check_seed,
    read_row_values,
    require_memory,
)
from bayesreg.mixture.fitting import Options, memory_needed
from bayesreg.mixture.packing import count_gaps
from bayesreg.mixture.selection import Search

if TYPE_CHECKING:
    from bayesreg.mixture.estimator import MixtureRegression

__all__ = ["NO_GROUPS", "check_options", "check_search", "check_size", "read_groups", "weights_of"]

NO_GROUPS = "algorithm='rem' gives each row its own regime: groups need 'exact'."
_STOPPING = {"exact": (5000, 1e-10), "rem": (10_000, 1e-3)}


def check_search(model: "MixtureRegression") -> Search:
    """The arguments that say which candidates to try."""
    words = ("bic", "fitness")
    check_number("n_components", model.n_components, minimum=1, integer=True, words=words)
    check_number("max_components", model.max_components, minimum=1, integer=True)
    check_number("prior_strength", model.prior_strength, minimum=0)
    check_choice("gating", model.gating, ("auto", "covariates", "constant"))
    check_choice("algorithm", model.algorithm, tuple(_STOPPING))
    if model.algorithm == "rem" and model.gating == "covariates":
        raise ValueError("algorithm='rem' has constant gating: 'covariates' needs 'exact'.")
    check_choice("outliers", model.outliers, ("auto", True, False))
    outliers = model.outliers if isinstance(model.outliers, str) else bool(model.outliers)
    if model.algorithm == "rem":
        if outliers is True:
            raise ValueError("algorithm='rem' has Gaussian noise: outliers=True needs 'exact'.")
        outliers = False
    size = model.n_components if isinstance(model.n_components, str) else int(model.n_components)
    return Search(size, int(model.max_components), model.gating, model.algorithm, outliers)


def check_options(model: "MixtureRegression", random_state: Any) -> Options:
    """The arguments that say how hard to try."""
    check_choice("algorithm", model.algorithm, tuple(_STOPPING))
    check_number("n_init", model.n_init, minimum=1, integer=True)
    check_number("max_iter", model.max_iter, minimum=1, integer=True, words=("auto",))
    check_number("tol", model.tol, minimum=0, words=("auto",))
    max_iter, tol = _STOPPING[model.algorithm]
    return Options(
        int(model.n_init),
        max_iter if model.max_iter == "auto" else int(model.max_iter),
        tol if model.tol == "auto" else float(model.tol),
        check_seed(random_state),
    )


def read_groups(groups: Any, table: Table, search: Search) -> tuple[Any, Any]:
    """Each row's group from 0, and the groups' labels. Both are None without groups."""
    if groups is None:
        return None, None
    if search.algorithm == "rem":
        raise ValueError(NO_GROUPS)
    codes, labels = pd.factorize(read_row_values(groups, "groups", table, numeric=False))
    n_answered = len(np.unique(codes[~np.isnan(table.y)]))
    if not isinstance(search.n_components, str) and search.n_components > n_answered:
        raise ValueError(
            f"n_components={search.n_components} is more than the {n_answered} groups that have a "
            "response, and each group follows one regime."
        )
    return codes, pd.Index(labels, name=getattr(groups, "name", None))


def check_size(cells: np.ndarray, search: Search, n_init: int) -> None:
    """Refuse more components than responses, and a fit that memory cannot hold."""
    size, n_responses = search.n_components, int((~np.isnan(cells[:, -1])).sum())
    if isinstance(size, str):
        size = min(search.max_components, max(n_responses // cells.shape[1], 1))
    elif size > n_responses:
        raise ValueError(
            f"n_components={size} is more than the {n_responses} rows that have a response."
        )
    terms = size * (1 + bool(search.outliers))
    needed = memory_needed(len(cells), cells.shape[1], int(count_gaps(cells).max()), terms * n_init)
    needed += 8.0 * size * (6 * cells.size if search.algorithm == "rem" else 16 * len(cells))
    require_memory(
        needed,
        f"fitting {size} components to {len(cells):,} rows × {cells.shape[1] - 1:,} columns",
        "use fewer predictors, components (max_components) or starts (n_init)",
    )


def weights_of(table: Table, search: Search) -> np.ndarray | None:
    """How many times each row counts, or None if all count once."""
    if table.weights is None or (table.weights == 1).all():
        return None
    if search.algorithm == "rem":
        raise ValueError(
            "algorithm='rem' takes no sample_weight but 0 and 1. Repeat the rows, or use 'exact'."
        )
    return table.weights
