"""The compiled kernels of the exhaustive search. Each scores one tile of subsets.

A tile is the product of some *prefixes*, which lie along the last axis so that every loop is a
vector operation, and some *completions*. A prefix's columns are eliminated once. What is left, the
Schur complement, then gives each completion for a few operations:

- `sweep_pairs` completes the prefixes by pairs of columns: for few variables out of many;
- `sweep_cube` completes them by every subset of a few columns: for most sizes of a narrow table;
- `score_each` shares nothing, and takes whatever the two cannot.

Prefixes are padded with the zero column, so that one program serves every size.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayesreg.core import quick_jit
from bayesreg.subset.scoring.criteria import (
    antilog_from_fit,
    energy_from_fit,
    score_columns,
    sum_over_folds,
    system_for,
)
from bayesreg.subset.scoring.elimination import (
    Fit,
    System,
    eliminate,
    eliminate_many,
    finish,
    gather,
    log,
    system,
    total,
)
from bayesreg.subset.scoring.problem import GramProblem

__all__ = [
    "UNDERFLOW",
    "Complement",
    "condition",
    "score_each",
    "sum_weights",
    "sweep_cube",
    "sweep_pairs",
]

UNDERFLOW = -690.0  # exp is slow below this

score_each = quick_jit(score_columns, static_argnames="criterion")


class Complement(NamedTuple):
    """Schur complements ``matrix - factor' factor``, one for each prefix.

    The held-out matrix becomes ``test - factor' partner - partner' factor``. The diagonals and the
    response's rows are kept worked out, since every pair needs them.
    """

    factor: Float[Array, "depth border prefixes"]
    diagonal: Float[Array, "border prefixes"]
    inverse: Float[Array, "border prefixes"]  # of the diagonal; 0 for a redundant column
    response: Float[Array, "border prefixes"]
    log_det: Float[Array, " prefixes"]
    full_rank: Bool[Array, " prefixes"]
    partner: Any = None
    test_diagonal: Any = None
    test_response: Any = None


def _take(array: Array, index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _put(array: Array, index: Array, values: Array) -> Array:
    # `.at[index].set` is a scatter, which takes longer than the arithmetic that it stores.
    return jax.lax.dynamic_update_index_in_dim(array, values, index, 0)


def _complement(source: System, prefixes: Int[Array, "depth prefixes"]) -> Complement:
    """Eliminate the prefixes' columns from the whole matrix: a left-looking Cholesky step each."""
    border, lanes = len(source.matrix), jnp.arange(prefixes.shape[1])

    def step(depth: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        factor, partner, log_det, full_rank = state
        column = prefixes[depth]
        own = factor[:, column, lanes][:, None]
        row = _take(source.matrix, column).T - total(own * factor)
        pivot = row[column, lanes] + source.ridge
        padding = column == border - 1
        usable = (pivot > source.floor[column]) & ~padding
        pivot = jnp.where(usable, pivot, 1)
        scale = jnp.where(usable, jax.lax.rsqrt(pivot), 0)
        if source.test is not None:
            mixed = own * partner + partner[:, column, lanes][:, None] * factor
            test_row = _take(source.test, column).T - total(mixed)
            half = test_row - 0.5 * test_row[column, lanes] * scale**2 * row
            partner = _put(partner, depth, half * scale)
        factor = _put(factor, depth, row * scale)
        return factor, partner, log_det + log(pivot), full_rank & (usable | padding)

    zeros = jnp.zeros((len(prefixes), border, len(lanes)), source.matrix.dtype)
    start = (zeros, None if source.test is None else zeros, zeros[0, 0], lanes >= 0)
    factor, partner, log_det, full_rank = jax.lax.fori_loop(0, len(prefixes), step, start)
    diagonal = jnp.diagonal(source.matrix)[:, None] + source.ridge - total(factor**2)
    usable = diagonal > source.floor[:, None]
    left = Complement(
        factor=factor,
        diagonal=diagonal,
        inverse=jnp.where(usable, 1 / jnp.where(usable, diagonal, 1), 0),
        response=source.matrix[-2, :, None] - total(factor * factor[:, -2:-1]),
        log_det=log_det,
        full_rank=full_rank,
    )
    if source.test is None:
        return left
    mixed = factor * partner[:, -2:-1] + partner * factor[:, -2:-1]
    return left._replace(
        partner=partner,
        test_diagonal=jnp.diagonal(source.test)[:, None] - 2 * total(factor * partner),
        test_response=source.test[-2, :, None] - total(mixed),
    )


@partial(quick_jit, one_thread=True, wide=True, static_argnames="criterion")
def condition(
    problem: GramProblem, prefixes: Int[Array, "depth prefixes"], criterion: str
) -> Complement:
    """Return what `sweep_pairs` needs of the prefixes; under "cv" with a leading axis of folds."""
    if criterion != "cv":
        return _complement(system_for(problem, criterion), prefixes)
    folds = (problem.train, problem.test)
    return jax.lax.map(lambda fold: _complement(system(*fold), prefixes), folds)


def _fit_pairs(source: System, left: Complement, i: Array, j: Array) -> Fit:
    """Eliminate column ``i`` and then ``j``, for every ``i``, ``j`` and prefix."""

    def at_i(array: Array) -> Array:
        return _take(array, i)[:, None]

    def at_j(array: Array) -> Array:
        return _take(array, j)[None]

    def inner(first: Array, second: Array) -> Array:
        first, second = _take(first, (slice(None), i)), _take(second, (slice(None), j))
        return total(first[:, :, None] * second[:, None])

    between = source.matrix[i[:, None], j, None] - inner(left.factor, left.factor)
    inverse, first = at_i(left.inverse), at_i(left.response)
    slope = between * inverse
    pivot = at_j(left.diagonal) - slope * between
    second = at_j(left.response) - slope * first
    full_rank = left.full_rank & (inverse > 0) & (pivot > at_j(source.floor)[..., None])
    coef_j = second / pivot
    if source.test is None:
        residual = left.response[-2] - first * first * inverse - second * coef_j
    else:
        coef_i = first * inverse - slope * coef_j
        mixed = inner(left.factor, left.partner) + inner(left.partner, left.factor)
        between = source.test[i[:, None], j, None] - mixed
        along_i = coef_i * at_i(left.test_diagonal) - 2 * at_i(left.test_response)
        along_j = coef_j * at_j(left.test_diagonal) - 2 * at_j(left.test_response)
        residual = left.test_response[-2] + coef_i * along_i
        residual += coef_j * (along_j + 2 * coef_i * between)
    log_det = left.log_det + log(at_i(left.diagonal) * pivot)
    return Fit(jnp.maximum(residual, 0), log_det, full_rank)


def _score_block(
    problem: GramProblem,
    left: Complement,
    block: Array,
    lanes: Array,
    criterion: str,
    antilog: bool,
) -> Float[Array, "side side prefixes"]:
    (i, j, first, second), (third, n_columns) = block, lanes
    if criterion == "cv":
        folds = (jax.vmap(system)(problem.train, problem.test), left)
        energy = sum_over_folds(lambda fold: _fit_pairs(fold[0], fold[1], i, j), folds)
    else:
        fit = _fit_pairs(system_for(problem, criterion), left, i, j)
        from_fit = antilog_from_fit if antilog else energy_from_fit
        energy = from_fit(problem, criterion, fit, n_columns)
    ascending = (first[:, None, None] < second[:, None]) & (second[:, None] < third)
    return jnp.where(ascending, energy, jnp.inf)


@partial(quick_jit, one_thread=True, wide=True, static_argnums=(6, 7), donate_argnums=0)
def sweep_pairs(
    energies: Float[Array, "blocks side side prefixes"],
    problem: GramProblem,
    left: Complement,
    blocks: Int[Array, "blocks 4 side"],
    n_blocks: int,
    lanes: Int[Array, "2 prefixes"],
    criterion: str,
    antilog: bool,
) -> Float[Array, "blocks side side prefixes"]:
    """Score every prefix with every pair of the first ``n_blocks`` square blocks.

    A block holds the pairs' first columns, their second columns, and the positions of both in the
    search's order. ``lanes`` holds each prefix's first position, and the columns in its subsets.
    Where the three positions do not ascend there is no subset, and the score is ``inf``.
    Blocks are scored in turn, so that each one's intermediate arrays stay in the core's cache.
    The result takes over the memory of ``energies``, whose other blocks stay as they are. With
    ``antilog`` it holds what `antilog_from_fit` gives.
    """

    def step(k: Array, energies: Array) -> Array:
        return _put(energies, k, _score_block(problem, left, blocks[k], lanes, criterion, antilog))

    return jax.lax.fori_loop(0, n_blocks, step, energies)


def _half_power(base: Array, twice: Any, n_bits: int) -> Array:
    """Return ``base ** (twice / 2)`` by repeated squaring, for an integer of ``n_bits`` bits."""
    result = jnp.where(twice & 1, jnp.sqrt(base), 1)
    for bit in range(1, n_bits):
        result, base = result * jnp.where(twice >> bit & 1, base, 1), base * base
    return result


@partial(quick_jit, one_thread=True, wide=True, static_argnames="n_bits")
def sum_weights(
    energies: Float[Array, "blocks side side prefixes"],
    n_blocks: int,
    origin: float,
    dof: int = 0,
    n_bits: int = 0,
) -> tuple[Float[Array, "blocks side side"], Float[Array, " prefixes"]]:
    """Sum ``exp(origin - energy)`` over the prefixes, and over the pairs of the first blocks.

    NumPy's float64 ``exp`` is vectorised only for AVX-512. Elsewhere it is four times as slow.
    With ``n_bits``, the arguments are antilogs, and a weight is their ratio to the power
    ``dof / 2``.
    """

    def step(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        if n_bits:
            weights = _half_power(origin / energies[k], dof, n_bits)
        else:
            weights = jnp.exp(jnp.maximum(origin - energies[k], UNDERFLOW))
        # Products with ones are faster than sums here, and stay on the task's thread.
        by_pair = weights @ jnp.ones(weights.shape[-1])
        by_prefix = jnp.ones(by_pair.size) @ weights.reshape(by_pair.size, -1)
        return _put(sums[0], k, by_pair), sums[1] + by_prefix

    start = jnp.zeros_like(energies[..., 0]), jnp.zeros_like(energies[0, 0, 0])
    return jax.lax.fori_loop(0, n_blocks, step, start)


def _fit_cube(source: System, prefixes: Array, window: Array) -> Fit:
    """Double the subsets once for each column of the window: first without it, then with it."""
    shared = jnp.broadcast_to(window[:, None], (len(window), prefixes.shape[1]))
    columns = jnp.concatenate([prefixes, shared])[:, None]
    block = eliminate_many(gather(source, columns), prefixes, len(source.matrix) - 1)
    taken = jnp.array([False, True])[:, None, None]
    for _ in window:
        doubled = eliminate(jax.tree.map(lambda array: array[..., None, :, :], block), taken)
        block = jax.tree.map(lambda a: a.reshape(*a.shape[:-3], -1, a.shape[-1]), doubled)
    return finish(block)


@partial(quick_jit, one_thread=True, wide=True, static_argnames="criterion")
def sweep_cube(
    problem: GramProblem,
    prefixes: Int[Array, "depth prefixes"],
    window: Int[Array, " window"],
    criterion: str,
) -> Float[Array, "completions prefixes"]:
    """Score every prefix with every subset of ``window``; a row's bits say which columns it has."""
    if criterion == "cv":
        folds = jax.vmap(system)(problem.train, problem.test)
        return sum_over_folds(lambda fold: _fit_cube(fold, prefixes, window), folds)
    fit = _fit_cube(system_for(problem, criterion), prefixes, window)
    added = jnp.bitwise_count(jnp.arange(2 ** len(window)))[:, None]
    n_columns = (prefixes != len(problem.gram) - 1).sum(axis=0) + added
    return energy_from_fit(problem, criterion, fit, n_columns)
