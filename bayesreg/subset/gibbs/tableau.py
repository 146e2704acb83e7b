"""A subset's regression of every column on its own, from which all its neighbours are scored.

The tableau has a row for each column of the subset, so nothing here is p by p.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from bayesreg.solvers.sweep import namespace, sweep
from bayesreg.subset.gibbs.candidates import Candidates, aligned_matrix
from bayesreg.subset.scoring.criteria import marginal_energy
from bayesreg.subset.scoring.elimination import Fit, log
from bayesreg.subset.scoring.problem import RANK_TOLERANCE

__all__ = [
    "Residuals",
    "Tableau",
    "energies_with_one_less",
    "energies_with_one_more",
    "leave_out",
    "make_tableau",
    "reduced",
    "ridge_and_floor",
    "rough_energies",
    "stored",
    "take_off",
]

_NEVER = 1e300  # the floor of a column that is no candidate
_ROOT_HALF_BITS = 0x3F3504F3  # in single precision


class Residuals(NamedTuple):
    """Cross-products of what a subset leaves of the columns."""

    squares: Any  # (border,): 0 for the subset's own
    products: Any  # (border,)
    blocks: Any  # (width, width, groups)
    log_det: Any
    n_columns: Any


class Tableau(NamedTuple):
    """A subset. Unused rows are zero, and have the padding as their column and owner."""

    coef: Float[Any, "rows border"]
    inverse: Float[Any, "rows rows"]  # of the subset's Gram matrix
    column: Int[Any, " rows"]
    owner: Int[Any, " rows"]  # the candidate
    left: Residuals
    inflation: Any  # the largest variance inflation factor since it was worked out afresh


def ridge_and_floor(candidates: Candidates, scale: Any) -> tuple[Any, Any]:
    """Return what the prior adds to a column's sum of squares, and where it becomes redundant."""
    if candidates.prior != "gaussian":
        return 0.0, RANK_TOLERANCE * candidates.squares
    return scale**-2, 0.5 * scale**-2 + 0 * candidates.squares


def make_tableau(
    candidates: Candidates, members: Sequence[int], scale: float, n_rows: int = 0
) -> Tableau:
    """Work out a subset's tableau afresh, in NumPy, without any member that is redundant."""
    vectors, padding = candidates.vectors, candidates.padding
    ridge, floor = ridge_and_floor(candidates, scale)
    own = candidates.columns[np.asarray(members, int)]
    column, owner = own[own != padding], np.repeat(members, (own != padding).sum(axis=1))
    eye = np.eye(len(column))
    triangle = np.linalg.qr(np.vstack([vectors[column].T, ridge**0.5 * eye]), mode="r")
    pivots = np.diag(triangle) ** 2
    if (redundant := pivots <= floor[column]).any():
        kept = [member for member in members if member != owner[redundant][0]]
        return make_tableau(candidates, kept, scale, n_rows)
    root = np.linalg.inv(triangle)
    gram = candidates.gram_rows(column)
    gram[:, column] += ridge * eye
    along = root.T @ gram
    squares = candidates.squares - np.einsum("ij,ij->j", along, along)
    squares[:-2] += ridge
    products = candidates.products - along[:, -2] @ along
    squares[column] = products[column] = 0
    grouped = along[:, candidates.groups]
    blocks = candidates.blocks - np.einsum("kig,kjg->ijg", grouped, grouped)
    blocks += ridge * np.eye(len(blocks))[..., None]

    size, n_rows = len(column), max(len(column) + 1, n_rows)
    coef, inverse = aligned_matrix(n_rows, len(vectors)), np.zeros((n_rows, n_rows))
    np.matmul(root, along, out=coef[:size])
    coef[:size, column], inverse[:size, :size] = eye, root @ root.T
    unused = np.full(n_rows - size, padding)
    left = Residuals(squares, products, blocks, np.log(pivots).sum(), np.int64(size))
    owner = np.append(owner, unused).astype(int)
    inflation = np.max(inverse.diagonal()[:size] * candidates.squares[column], initial=1.0)
    return Tableau(coef, inverse, np.append(column, unused), owner, left, inflation)


def stored(*arrays: Any) -> tuple[Any, ...]:
    """Return the arrays, computed once. Only a branch keeps XLA from repeating their arithmetic."""
    never = arrays[0][0] < arrays[0][0]
    return jax.lax.cond(never, partial(jax.tree.map, jnp.zeros_like), lambda same: same, arrays)


def reduced(operation: Any, values: Any) -> Any:
    """Reduce a vector by a ufunc. XLA does not vectorise a short reduction, so slices go first."""
    while 16 < len(values) < 4096 and len(values) % 8 == 0:
        values = reduce(operation, jnp.split(values, 8))
    return operation.reduce(values)


def take_off(candidates: Candidates, left: Residuals, row: Any, weight: Any) -> Residuals:
    """Subtract ``weight`` times the outer product of ``row``, as a column enters or leaves."""
    xp, grouped, factor = namespace(row), row[..., candidates.groups], weight[..., None]
    outer = grouped[..., :, None, :] * grouped[..., None, :, :]
    return Residuals(
        squares=left.squares - factor * row * row,
        products=left.products - factor * row[..., -2:-1] * row,
        blocks=left.blocks - factor[..., None, None] * outer,
        log_det=left.log_det - xp.log(xp.abs(weight) + (weight == 0)),
        n_columns=left.n_columns + xp.sign(weight).astype(int),
    )


def leave_out(candidates: Candidates, tableau: Tableau, place: Any) -> Residuals:
    """Return the residuals without the column of one row, or of each of several in turn."""
    variance = tableau.inverse[place, place]  # 0 in an unused row, which leaves them as they are
    weight = (variance > 0) / namespace(variance).where(variance > 0, -variance, 1)
    return take_off(candidates, tableau.left, tableau.coef[place], weight)


def energies_with_one_less(candidates: Candidates, tableau: Tableau, scale: Any) -> Any:
    """Return the free energy, less a constant, without the column of each row."""
    left, variance = tableau.left, jnp.diagonal(tableau.inverse)
    variance = jnp.where(variance > 0, variance, 1)
    residual = jnp.maximum(left.squares[-2], 0) + tableau.coef[:, -2] ** 2 / variance
    fit = Fit(residual, left.log_det + jnp.log(variance), variance > 0)
    settings = candidates.dof, candidates.squares[-2], scale
    return marginal_energy(candidates.prior, fit, left.n_columns - 1, *settings)


def _additions(candidates: Candidates, left: Residuals, floor: Any) -> tuple[Any, ...]:
    """Return what each candidate would explain, its pivot's log, whether it fits, and its width."""
    xp = namespace(left.squares)
    least = xp.where((candidates.variable[: len(floor)] >= 0) & (floor > 0), floor, _NEVER)
    pivot = xp.maximum(left.squares, least)  # to choose instead would stop the loop's vectorising
    log_pivot = 0.0 if candidates.prior == "g" else (log if xp is jnp else np.log)(pivot)
    parts = left.products**2 / pivot, log_pivot, left.squares > least, 1
    n_several = len(candidates.columns) - len(floor)
    if not n_several:
        return parts
    several = _add_groups(candidates, left, floor) if left.blocks.size else (0.0, 0.0, False, 1)
    n_free = left.blocks.shape[-1] if left.blocks.size else 0
    shape = pivot.shape[:-1]
    return tuple(
        xp.concatenate(
            [
                xp.broadcast_to(single, pivot.shape),
                xp.broadcast_to(group, (*shape, n_free)),
                xp.zeros((*shape, n_several - n_free), xp.result_type(single)),  # the forced
            ],
            axis=-1,
        )
        for single, group in zip(parts, several, strict=True)
    )


def _energy(candidates: Candidates, left: Residuals, scale: Any, *addition: Any) -> Any:
    explained, log_det, full_rank, width = addition
    residual = namespace(left.squares).maximum(left.squares[..., -2:-1] - explained, 0)
    fit = Fit(residual, left.log_det[..., None] + log_det, full_rank)
    settings = candidates.dof, candidates.squares[-2], scale
    return marginal_energy(candidates.prior, fit, left.n_columns[..., None] + width, *settings)


def energies_with_one_more(candidates: Candidates, left: Residuals, scale: Any) -> tuple[Any, Any]:
    """Return a subset's free energy, and that with each candidate added; both less a constant."""
    energy = partial(_energy, candidates, left, scale)
    additions = _additions(candidates, left, ridge_and_floor(candidates, scale)[1])
    return energy(0.0, 0.0, True, 0)[..., 0], energy(*additions)


def _log1p(x: Any) -> Any:
    """As `elimination.log` does it, in single precision; XLA's own takes three times as long."""
    bits = jax.lax.bitcast_convert_type(1 + x, jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    rest = jnp.where(exponent == 0, x, mantissa - 1)
    ratio = rest / (2 + rest)
    series = 2 + ratio**2 * (2 / 3 + ratio**2 * (2 / 5 + ratio**2 * (2 / 7)))
    return jnp.where(x < jnp.inf, ratio * series + exponent.astype(x.dtype) * math.log(2), x)


def rough_energies(candidates: Candidates, left: Residuals, scale: Any) -> tuple[Any, Any, Any]:
    """As `energies_with_one_more`, but the latter as a base and single-precision excesses over it.

    The base is that of the best fit. So the excesses that matter are small, and good to a millionth
    of a nat however strong the signal is. Their logarithms take a third of the time.
    """
    energy = partial(_energy, candidates, left, scale)
    floor, residual = ridge_and_floor(candidates, scale)[1], left.squares[-2]
    explained, log_det, usable, width = _additions(candidates, left, floor)
    if candidates.prior != "gaussian" and np.ndim(width):  # otherwise the base says so
        usable &= left.n_columns + width <= candidates.dof
    explained = explained - jnp.where(usable, 0, jnp.inf)
    most = jnp.maximum(jnp.minimum(reduced(jnp.maximum, explained), residual), 0)
    short, single = jnp.maximum(most - explained, 0), partial(jnp.asarray, dtype=jnp.float32)
    if candidates.prior == "g":
        line = candidates.squares[-2] / scale + jnp.maximum(residual - most, 0)
        twice = single(candidates.dof) * _log1p(single(short * (1 / line)))
        twice += single((width - 1) * jnp.log1p(scale))
    else:
        price = 2 * jnp.log(scale) if candidates.prior == "gaussian" else 0.0
        twice = single(short + log_det + (width - 1) * price)
    return energy(0.0, 0.0, True, 0)[0], energy(most, 0.0, True, 1)[0], 0.5 * twice


def _add_groups(candidates: Candidates, left: Residuals, floor: Any) -> tuple[Any, ...]:
    """Return what each variable of several columns explains, its log det, its rank and width."""
    xp, groups = namespace(left.squares), candidates.groups
    real, (width, n_groups) = groups != candidates.padding, groups.shape
    products = xp.where(real, left.products[..., groups], 0).reshape(-1, 1, width, n_groups)
    blocks = xp.where(real[:, None] & real, left.blocks, np.eye(width)[..., None])
    matrix = xp.concatenate([blocks.reshape(-1, width, width, n_groups), products], axis=1)
    edge = xp.pad(products, [(0, 0), (0, 0), (0, 1), (0, 0)]).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        swept, log_det = sweep(xp.concatenate([matrix, edge], axis=2), width)
        alone = -1 / swept[:, np.arange(width), np.arange(width)]  # given the other levels
    fine = (left.squares[..., groups] > floor[groups]) & (alone > floor[groups])
    full_rank = (fine | ~real).all(axis=1) & xp.isfinite(log_det)
    parts = xp.where(full_rank, -swept[:, -1, -1], 0), xp.where(full_rank, log_det, 0), full_rank
    return *(part.reshape(*left.log_det.shape, -1) for part in parts), real.sum(axis=0)
