"""The cross-validation error of a few scattered subsets, with all folds side by side.

A sampler's subsets share no prefix, so its time goes into fetching their entries of the folds'
matrices. Here the folds of one entry are neighbours in memory, only one triangle is fetched, and a
Cholesky solve for the coefficients replaces elimination on both matrices.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from bayesreg.subset.problem import RANK_TOLERANCE

__all__ = ["MOST_COLUMNS", "cv_error", "interleave"]

MOST_COLUMNS = 14  # the solve is written out, so wider ones take too long to compile


def interleave(
    matrices: Float[np.ndarray, "folds border border"],
) -> Float[np.ndarray, "entry folds"]:
    """Put the folds on the last axis."""
    return np.ascontiguousarray(matrices.reshape(len(matrices), -1).T)


def cv_error(
    train: Float[Array, "entry folds"],
    test: Float[Array, "entry folds"],
    border: int,
    columns: Int[Array, "width batch"],
) -> Float[Array, " batch"]:
    """Score subsets as ``criteria.score_columns`` does, from interleaved matrices."""
    (width, batch), n_folds = columns.shape, train.shape[1]
    index = jnp.concatenate([columns, jnp.full((1, batch), border - 2, columns.dtype)])
    upper, right = np.triu_indices(width + 1)
    entries = index[upper] * border + index[right]

    def triangle(matrices: Array) -> list[Array]:
        """Return each row from its diagonal on, with subsets and folds along one axis."""
        cells = matrices.at[entries].get(mode="promise_in_bounds", wrap_negative_indices=False)
        cells = cells.reshape(len(upper), -1)
        return [
            cells[at : at + width + 1 - j] for j, at in enumerate(np.flatnonzero(upper == right))
        ]

    padding = jnp.repeat(columns == border - 1, n_folds, axis=1)
    factor: list[Array] = []  # the rows of the Cholesky factor, right of its diagonal
    roots, full_rank = [], jnp.ones(batch * n_folds, bool)
    for j, row in enumerate(triangle(train)[:-1]):
        pivot = row[0] - sum(above[j - i - 1] ** 2 for i, above in enumerate(factor))
        rest = row[1:] - sum(above[j - i - 1] * above[j - i :] for i, above in enumerate(factor))
        usable = pivot > RANK_TOLERANCE * row[0]
        full_rank &= usable | padding[j]
        roots.append(jnp.sqrt(jnp.where(usable, pivot, 1)))
        factor.append(rest / roots[-1])

    weights: list[Any] = [-1.0]  # the coefficients, and then the response's -1
    for row, root in zip(factor[::-1], roots[::-1], strict=True):
        weights.insert(0, -sum(row[m] * weight for m, weight in enumerate(weights)) / root)
    error = sum(
        weights[j] * sum((2 if m else 1) * row[m] * weights[j + m] for m in range(len(row)))
        for j, row in enumerate(triangle(test))
    )
    return jnp.where(full_rank, jnp.maximum(error, 0), jnp.inf).reshape(batch, n_folds).sum(axis=1)
