"""Take variables out of a tableau and bring others in, in place, inside the compiled sampler.

A column that enters costs its row of the Gram matrix, unless that was kept, and a rank-one update.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from bayesreg.subset.gibbs.candidates import Candidates
from bayesreg.subset.gibbs.tableau import Tableau, reduced, ridge_and_floor, stored, take_off

__all__ = ["drop", "exchange", "n_rows_of"]

_BLOCK = 4  # the tableau's rows are updated so many at a time
# Variance inflation factors: where rounding starts to build up, and where no correction holds it.
_HARMLESS, _HOPELESS = 100.0, 1e12
_DISTINCT = 1e-3  # the share of a column's squares that must be left for a kept Gram row to serve


def n_rows_of(candidates: Candidates, tableau: Tableau, candidate: Array) -> Array:
    """Return how many of a candidate's columns are in the tableau."""
    return jnp.sum((tableau.owner == candidate) & (candidate != candidates.padding))


def _width(candidates: Candidates, candidate: Array) -> Array:
    return jnp.sum(candidates.columns[candidate] != candidates.padding)


def _block(rows: Array, k: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, k * _BLOCK, _BLOCK, allow_negative_indices=False)


def _n_blocks(along: Array) -> Array:
    """Return how many blocks of rows it takes to reach the last that is not zero."""
    return reduced(jnp.maximum, (along != 0) * (jnp.arange(len(along)) // _BLOCK + 1))


def _combination(matrix: Array, rows: Array, along: Array) -> Array:
    """Return ``along @ matrix[rows]``, without reading the unused rows at the end."""

    def add_block(k: Array, total: Array) -> Array:
        weights, own = _block(along, k), _block(rows, k)
        return total + sum(weights[j] * matrix[own[j]] for j in range(_BLOCK))

    return jax.lax.fori_loop(0, _n_blocks(along), add_block, jnp.zeros_like(matrix[0]))


def _refined(
    candidates: Candidates, tableau: Tableau, ridge: Any, along: Array, goal: Any = 0
) -> Array:
    """Correct ``along``, from the rows, so that the subset's Gram matrix takes it to ``goal``.

    Otherwise each near copy that comes and goes magnifies the rounding that earlier ones left.
    """
    vectors, column = candidates.vectors, tableau.column

    def refine() -> Array:
        reached = vectors[column] @ _combination(vectors, column, along) + ridge * along
        return along + tableau.inverse @ (goal - reached)

    return jax.lax.cond(tableau.inflation > _HARMLESS, refine, lambda: along)


def _update(
    candidates: Candidates, tableau: Tableau, along: Array, row: Array, weight: Array
) -> Tableau:
    """Make the rank-one change by which a column enters (``weight`` > 0) or leaves."""
    along, row = stored(along, row)  # to read them from the tableau later would have it copied

    def update_block(k: Array, coef: Array) -> Array:
        part = _block(coef, k) - _block(along * jnp.abs(weight), k)[:, None] * row
        return jax.lax.dynamic_update_slice_in_dim(coef, part, k * _BLOCK, 0)

    return tableau._replace(
        coef=jax.lax.fori_loop(0, _n_blocks(along), update_block, tableau.coef),
        left=take_off(candidates, tableau.left, row, weight),
    )


def drop(candidates: Candidates, tableau: Tableau, candidate: Array, scale: Array) -> Tableau:
    """Take out a candidate's columns. The padding has none."""
    padding, ridge = candidates.padding, ridge_and_floor(candidates, scale)[0]

    def drop_column(_: Array, tableau: Tableau) -> Tableau:
        place = jnp.argmax(tableau.owner == candidate)
        own, here = tableau.inverse[place], jnp.arange(len(tableau.owner)) == place
        along = _refined(candidates, tableau, ridge, own, 1.0 * here)
        tableau = _update(candidates, tableau, along, tableau.coef[place], -1 / along[place])
        inverse = tableau.inverse - own[:, None] * own * (1 / own[place])  # only its own cancels
        return tableau._replace(
            inverse=jnp.where(here | here[:, None], 0, inverse),
            column=jnp.where(here, padding, tableau.column),
            owner=jnp.where(here, padding, tableau.owner),
        )

    return jax.lax.fori_loop(0, n_rows_of(candidates, tableau, candidate), drop_column, tableau)


def _gram_row(
    candidates: Candidates, tableau: Tableau, new: Array, residual: Array, pivot: Array
) -> Array:
    """Return the products of all columns with ``residual``, which is what is left of ``new``.

    A kept row saves the pass over the table. For a near copy of the subset, too much would cancel.
    """
    kept, place = candidates.kept, candidates.kept_at[new]

    def from_kept() -> Array:
        rows = jnp.arange(len(tableau.coef))
        return kept[place] - _combination(tableau.coef, rows, kept[place, tableau.column])

    serves = (place >= 0) & (pivot > _DISTINCT * candidates.squares[new])
    return jax.lax.cond(serves, from_kept, lambda: candidates.vectors @ residual)


def _add(candidates: Candidates, tableau: Tableau, candidate: Array, scale: Array) -> Tableau:
    """Bring in a candidate's columns, each in the first unused row, unless it proves redundant."""
    ridge, floor = ridge_and_floor(candidates, scale)

    def add_column(k: Array, tableau: Tableau) -> Tableau:
        new, unused = candidates.columns[candidate, k], tableau.column == candidates.padding
        here = jnp.arange(len(unused)) == jnp.argmax(unused)
        column = jnp.where(here, new, tableau.column)

        def inflation(along: Array, pivot: Array) -> Array:
            variances = jnp.diagonal(tableau.inverse) + along**2 / jnp.maximum(pivot, floor[new])
            return reduced(jnp.maximum, variances * candidates.squares[column])

        along = jnp.where(unused, -1.0 * here, tableau.coef[:, new])
        worst = jnp.maximum(tableau.inflation, inflation(along, tableau.left.squares[new]))
        wider = tableau._replace(column=column, inflation=worst)
        along = _refined(candidates, wider, ridge, along)
        residual = _combination(candidates.vectors, column, -along)
        pivot = residual @ residual + ridge * (along @ along)
        fits = (pivot > floor[new]) & (inflation(along, pivot) < _HOPELESS)
        weight, here = jnp.where(fits, 1 / pivot, 0), here & fits
        row = _gram_row(candidates, tableau, new, residual, pivot).at[column].set(here * pivot)
        wider = _update(candidates, wider, along, row, weight)
        own = jnp.where(fits | unused, 1.0 * here, along)
        return wider._replace(
            coef=jax.lax.dynamic_update_index_in_dim(wider.coef, own, new, 1),
            inverse=tableau.inverse + weight * along[:, None] * along,
            column=jnp.where(here, new, tableau.column),
            owner=jnp.where(here, candidate, tableau.owner),
            left=wider.left._replace(squares=wider.left.squares.at[new].set(~fits * pivot)),
        )

    return jax.lax.fori_loop(0, _width(candidates, candidate), add_column, tableau)


def exchange(
    candidates: Candidates, tableau: Tableau, leaving: Array, entering: Array, scale: Array
) -> tuple[Tableau, Array]:
    """Return the tableau after the exchange, and whether all the columns of ``entering`` are in.

    Rounding can make a redundant column look usable. Only its entry shows that, from the rows.
    """
    tableau = _add(candidates, drop(candidates, tableau, leaving, scale), entering, scale)
    return tableau, n_rows_of(candidates, tableau, entering) == _width(candidates, entering)
