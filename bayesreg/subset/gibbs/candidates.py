"""The table as the sampler holds it: its columns as rows, and a few rows of its Gram matrix.

A *candidate* is a variable as the sampler numbers them: first every column, and then the variables
that have several.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from bayesreg.core import padded_size
from bayesreg.subset.scoring.problem import SubsetData

__all__ = ["Candidates", "aligned_matrix", "held_once", "make_candidates"]

_WORTH_SHARING = 2**23  # cells of a table
_MOST_KEPT, _KEPT_CELLS = 512, 2**23  # of the Gram matrix: rows, and cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Candidates:
    """The weighted columns. The last but one is the response, and the last is zero, for padding."""

    vectors: Any  # (border, rows)
    squares: Any  # (border,): their sums of squares
    products: Any  # (border,): with the response
    columns: Any  # (candidates, width): each candidate's columns, padded
    variable: Any  # (candidates,): which variable it is; -1 for none
    blocks: Any  # (width, width, groups): cross-products within each of `groups`
    kept: Any  # (some, border): rows of the Gram matrix
    kept_at: Any  # (border,): each column's row in `kept`; -1 for none
    dof: Any
    prior: str = field(metadata={"static": True})  # "g", "flat" or "gaussian"

    @property
    def padding(self) -> int:
        """The zero column, which also stands for no candidate."""
        return len(self.squares) - 1

    @property
    def groups(self) -> Any:
        """The columns of the free variables that have several, of shape (width, groups)."""
        return self.columns[len(self.squares) :][: self.blocks.shape[-1]].T

    def numbers(self, variables: Any) -> np.ndarray:
        """Return the candidates that these variables are."""
        order = np.argsort(self.variable)
        return order[np.searchsorted(self.variable, variables, sorter=order)]

    def aligned(self) -> "Candidates":
        """Restore what pickling loses: matrices that JAX does not copy for every call."""
        mended: dict[str, Any] = {}
        for name in ("vectors", "kept"):
            if (matrix := getattr(self, name)).ctypes.data % 64:
                mended[name] = aligned_matrix(*matrix.shape)
                mended[name][:] = matrix
        return replace(self, **mended) if mended else self

    def keeping(self, candidates: Sequence[int]) -> "Candidates":
        """Work out the Gram rows of as many of these as there is room for, from the first on.

        Together they cost a fraction of the passes over the table that each would need alone.
        """
        columns = self.columns[np.array(candidates, int)].ravel()
        columns = columns[columns != self.padding][: len(self.kept)]
        kept, kept_at = aligned_matrix(*self.kept.shape), np.full_like(self.kept_at, -1)
        np.matmul(self.vectors[columns], self.vectors.T, out=kept[: len(columns)])
        kept_at[columns] = np.arange(len(columns))
        return replace(self, kept=kept, kept_at=kept_at)

    def gram_rows(self, columns: np.ndarray) -> np.ndarray:
        """Return these columns' products with all."""
        rows, missing = self.kept[self.kept_at[columns]], self.kept_at[columns] < 0
        rows[missing] = self.vectors[columns[missing]] @ self.vectors.T
        return rows


def make_candidates(data: SubsetData) -> Candidates:
    """Number the variables for the sampler, and lay their columns out."""
    X, y, root = data.X, data.y, 1 / data.noise
    if len(X) > 2 * (X.shape[1] + 1):  # only the cross-products matter
        triangle = np.asarray(np.linalg.qr(np.column_stack([X, y]) * root[:, None], mode="r"))
        X, y, root = triangle[:, :-1], triangle[:, -1], np.ones(len(triangle))
    vectors = _lay_out(X, y, root)
    border = len(vectors)
    several = (data.columns >= 0).sum(axis=1) > 1
    wide = np.flatnonzero(several)
    wide = wide[np.argsort(np.isin(wide, data.forced), kind="stable")]  # forced ones need no score
    columns = np.full((border + several.sum(), data.columns.shape[1]), border - 1)
    columns[:border, 0] = np.arange(border)
    columns[border:] = np.where(data.columns < 0, border - 1, data.columns)[wide]
    variable = np.append(np.full(border, -1), wide)
    variable[data.columns[~several, 0]] = np.flatnonzero(~several)
    grouped = vectors[columns[border:][~np.isin(wide, data.forced)]]
    return Candidates(
        vectors=vectors,
        squares=np.einsum("ij,ij->i", vectors, vectors),
        products=vectors @ vectors[-2],
        columns=columns,
        variable=variable,
        blocks=np.moveaxis(grouped @ grouped.mT, 0, -1),
        kept=aligned_matrix(max(1, min(border, _MOST_KEPT, _KEPT_CELLS // border)), border),
        kept_at=np.full(border, -1),
        dof=np.float64(data.dof),
        prior="gaussian" if data.prior == "fitted" else data.prior,
    )


def held_once(data: SubsetData) -> SubsetData:
    """Make a large wide table a view of the sampler's own layout, which then needs no copy."""
    n_rows, n_columns = data.X.shape
    if data.X.size < _WORTH_SHARING or n_rows > n_columns or (data.noise != 1).any():
        return data
    return data._replace(X=_lay_out(data.X, data.y, data.noise)[:n_columns, :n_rows].T)


def _lay_out(X: np.ndarray, y: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the weighted columns as rows, padded so that similar tables share a program."""
    n_rows, n_columns = X.shape
    border = min(padded_size(n_columns + 2, 64), -(-(n_columns + 2) // 512) * 512)
    length = -(-n_rows // 32) * 32
    held = getattr(X.base, "shape", None) == (border * length + 8,)  # by `held_once`
    if held and X.strides == (8, 8 * length):
        vectors = aligned_matrix(border, length, X.base)
        if (root == 1).all() and np.array_equal(vectors[-2, :n_rows], y):
            return vectors
    vectors = aligned_matrix(border, length)
    np.multiply(X.T, root, out=vectors[:n_columns, :n_rows])
    vectors[-2, :n_rows] = y * root
    return vectors


def aligned_matrix(n_rows: int, n_columns: int, memory: Any = None) -> np.ndarray:
    """Return a matrix, of zeros by default, at a multiple of 64 bytes: JAX does not copy that."""
    memory = np.zeros(n_rows * n_columns + 8) if memory is None else memory
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + n_rows * n_columns].reshape(n_rows, n_columns)
