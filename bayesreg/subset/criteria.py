"""The score of a subset under every prior and criterion. Lower is better; never NaN.

A subset that a criterion cannot score (redundant columns) has the score ``inf``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bayesreg.subset.arithmetic import log
from bayesreg.subset.elimination import (
    Fit,
    System,
    eliminate_many,
    finish,
    gather,
    system,
    width_in_use,
)
from bayesreg.subset.prior_scale import fit_prior_variance
from bayesreg.subset.problem import Problem

__all__ = [
    "EXACT_FIT",
    "energy_from_fit",
    "score",
    "score_columns",
    "subset_columns",
    "sum_over_folds",
    "system_for",
]

# BIC treats a smaller share of unexplained variation as this much: Gram matrices resolve no less.
EXACT_FIT = 1e-13


def system_for(problem: Problem, criterion: str) -> System:
    """Return the least-squares problem behind the free energy or BIC."""
    if criterion == "free_energy" and problem.settings.prior == "gaussian":
        return system(problem.gram, ridge=problem.prior_scale**-2)
    return system(problem.gram)


def energy_from_fit(problem: Problem, criterion: str, fit: Fit, n_columns: Any) -> Array:
    """Turn fits of ``system_for(problem, criterion)`` into the free energy or BIC.

    Where the prior's scale is fitted per subset the result is only a lower bound on the free
    energy: that of the least-squares fit, with no price for its coefficients.
    """
    prior, total, scale = problem.settings.prior, problem.gram[-2, -2], problem.prior_scale
    usable = fit.full_rank & (n_columns <= problem.dof)
    if criterion == "bic":
        misfit = fit.residual
        if prior == "g":
            floored = jnp.maximum(misfit, EXACT_FIT * total)
            misfit = problem.n_rows * log(floored / problem.n_rows)
        return jnp.where(usable, misfit + n_columns * jnp.log(problem.n_rows), jnp.inf)
    if prior == "fitted":
        return problem.constant + 0.5 * jnp.where(usable, fit.residual, 0)
    if prior == "g":
        twice = problem.dof * log(1 + fit.residual * (scale / total))
        twice -= (problem.dof - n_columns) * jnp.log1p(scale)
    elif prior == "flat":
        twice = fit.residual + fit.log_det
    else:
        twice, usable = fit.residual + fit.log_det + 2 * n_columns * jnp.log(scale), fit.full_rank
    return jnp.where(usable, problem.constant + 0.5 * twice, jnp.inf)


def sum_over_folds(fit_fold: Callable[[Any], Fit], folds: Any) -> Array:
    """Add up the held-out errors, one fold at a time so that memory does not grow with them."""

    def add(total: Array, fold: Any) -> tuple[Array, None]:
        fit = fit_fold(fold)
        return total + jnp.where(fit.full_rank, fit.residual, jnp.inf), None

    like = jax.eval_shape(fit_fold, jax.tree.map(lambda leaf: leaf[0], folds)).residual
    return jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), folds)[0]


def subset_columns(problem: Problem, variables: Int[Array, "size ..."]) -> Int[Array, "width ..."]:
    """Return the columns of subsets, padded with the zero column."""
    columns = jnp.asarray(problem.columns)[variables]
    if not problem.settings.widths:
        return columns[..., 0]
    columns = jnp.moveaxis(columns, -1, 0).reshape(-1, *variables.shape[1:])
    return jnp.sort(columns, axis=0)[: problem.settings.max_columns(len(variables))]


def score_columns(
    problem: Problem, columns: Int[Array, "width ..."], criterion: str
) -> Float[Array, "..."]:
    """Score subsets given by their columns; see `score`."""
    border = len(problem.gram)
    n_columns = (columns != border - 1).sum(axis=0)

    def solve(source: System) -> Fit:
        return finish(eliminate_many(gather(source, columns), columns, border - 1))

    if criterion == "cv":
        folds = jax.vmap(system)(problem.train, problem.test)
        if columns[:1].size > 256:
            return sum_over_folds(solve, folds)
        fits = jax.vmap(solve)(folds)  # few subsets, as in a sampler: all folds side by side
        return jnp.where(fits.full_rank, fits.residual, jnp.inf).sum(axis=0)
    if criterion == "free_energy" and problem.settings.prior == "fitted":
        response = jnp.full((1, *columns.shape[1:]), border - 2, columns.dtype)
        index = jnp.concatenate([response, columns])
        matrix = jnp.ravel(problem.gram)[index[:, None] * border + index]
        _, saved = fit_prior_variance(matrix, width_in_use(columns, border - 1))
        return problem.constant + 0.5 * (problem.gram[-2, -2] - saved)
    return energy_from_fit(problem, criterion, solve(system_for(problem, criterion)), n_columns)


def score(
    problem: Problem, variables: Int[Array, "size ..."], criterion: str | None = None
) -> Float[Array, "..."]:
    """Score one subset, or many at once along trailing axes (faster than ``vmap``).

    Parameters
    ----------
    problem : Problem
        The data in Gram form.
    variables : integer array of shape (size, ...)
        Distinct variables in any order, the forced ones included. The number of variables is itself
        a valid index that stands for no variable, so one program can serve several sizes.
    criterion : {"free_energy", "cv", "bic"}, optional
        Static. By default the problem's own.
    """
    columns = subset_columns(problem, jnp.asarray(variables))
    return score_columns(problem, columns, criterion or problem.settings.criterion)
