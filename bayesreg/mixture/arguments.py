"""Check the estimator's arguments, before a fit and against its outcome."""

from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import check_choice, check_number, check_seed, require_memory, warn
from bayesreg.mixture.blocks import count_gaps
from bayesreg.mixture.fitting import Fit, Options, memory_needed
from bayesreg.mixture.sample import Sample
from bayesreg.mixture.selection import Search

__all__ = ["check_options", "check_search", "check_size", "warn_about"]

_STOPPING = {"exact": (5000, 1e-10), "rem": (10_000, 1e-3)}


def check_search(model: Any) -> Search:
    """The arguments that say which candidates to try."""
    words = ("bic", "fitness")
    check_number("n_components", model.n_components, minimum=1, integer=True, words=words)
    check_number("max_components", model.max_components, minimum=1, integer=True)
    check_number("prior_strength", model.prior_strength, minimum=0)
    check_choice("gating", model.gating, ("auto", "covariates", "constant"))
    check_choice("algorithm", model.algorithm, tuple(_STOPPING))
    if model.algorithm == "rem" and model.gating == "covariates":
        raise ValueError("algorithm='rem' has constant gating: 'covariates' needs 'exact'.")
    size = model.n_components if isinstance(model.n_components, str) else int(model.n_components)
    return Search(size, int(model.max_components), model.gating, model.algorithm)


def check_options(model: Any, random_state: Any) -> Options:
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


def check_size(cells: np.ndarray, search: Search, n_init: int) -> None:
    """Refuse more components than responses, and a fit that memory cannot hold."""
    size, n_responses = search.n_components, int((~np.isnan(cells[:, -1])).sum())
    if isinstance(size, str):
        size = min(search.max_components, max(n_responses // cells.shape[1], 1))
    elif size > n_responses:
        raise ValueError(
            f"n_components={size} is more than the {n_responses} rows that have a response."
        )
    needed = memory_needed(len(cells), cells.shape[1], int(count_gaps(cells).max()), size * n_init)
    needed += 8.0 * size * (6 * cells.size if search.algorithm == "rem" else 16 * len(cells))
    require_memory(
        needed,
        f"fitting {size} components to {len(cells):,} rows × {cells.shape[1] - 1:,} columns",
        "use fewer predictors, components (max_components) or starts (n_init)",
    )


def warn_about(sample: Sample, fit: Fit, search: Search, options: Options) -> None:
    """Say which arguments to change, if the fit is not what they asked for."""
    if not fit.converged:
        diverged = len(fit.trace) < options.max_iter
        warn(
            "REM's filled values grew without bound. Use algorithm='exact'."
            if diverged
            else f"EM did not converge in {options.max_iter:,} iterations. Raise max_iter or tol, "
            "or use fewer components.",
            ConvergenceWarning,
        )
    if fit.collapsed.any():
        warn(
            f"Components {np.flatnonzero(fit.collapsed).tolist()} rest on a handful of distinct "
            "rows, such as outliers or repeated points, in every start. They are not regimes: "
            "lower n_components, or leave it at 'bic'."
        )
    if sample.n_responses <= sample.rank:
        warn(
            f"The {sample.n_responses} rows with a response can be fitted exactly, so neither the "
            "coefficients nor the noise are determined. Use fewer predictors, or "
            "GraphicalRegression."
        )
    elif search.n_components == "bic" and len(fit.collapsed) == search.max_components > 1:
        warn(
            f"BIC chose the most components allowed, {search.max_components}: the relation may be "
            "a curve rather than a few regimes. Raise max_components to look further."
        )
