"""Predictors as centred columns of unit length, less those that add nothing of their own.

A search cannot join two copies of a column, since their clique is singular, and apart they would
each claim the whole effect. So it sees one copy, and the effect is shared out afterwards.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from bayesreg.core import Scaling, fit_scaling

__all__ = ["Columns", "count_distinct", "find_columns", "unit_scaling"]

Floats = NDArray[np.float64]

# The share of its variance below which a column counts as a combination of others.
_COLLINEAR = 1e-10


class Columns(NamedTuple):
    """The scaling, the columns that the graph holds, and an orthonormal basis of dependencies."""

    scaling: Scaling
    kept: NDArray[np.intp]
    null_space: Floats

    def slopes(self, unit_slopes: Floats, y_length: float = 1.0) -> Floats:
        """Convert slopes (last axis) to X's units, as the shortest that give the same fit."""
        shared = unit_slopes @ self.null_space @ -self.null_space.T
        shared += unit_slopes  # in place, since there may be as many rows as columns
        shared *= y_length / self.scaling.scale * ~self.scaling.constant
        return shared


def unit_scaling(values: Floats, weights: Floats) -> Scaling:
    """Return the scaling that centres each column and gives it length 1, under row weights."""
    scaling = fit_scaling(values, weights)
    return scaling._replace(scale=scaling.scale * np.sqrt(weights.sum()))


def count_distinct(X: Floats) -> int:
    """Count the distinct rows."""
    return len(set(map(bytes, X + 0.0)))  # adding zero turns -0.0 into 0.0


def find_columns(scaling: Scaling, gram: Floats, n_distinct: int, *, alias: bool) -> Columns:
    """Set aside constant columns and, with `alias`, one for each dependency that can be seen.

    With more columns than distinct rows every column depends on the others, so only copies count.
    """
    kept = np.flatnonzero(~scaling.constant)
    if not alias or n_distinct < 3:
        return Columns(scaling, kept, np.zeros((len(gram), 0)))
    original = (gram**2 > 1 - _COLLINEAR).argmax(axis=1)
    copies = kept[original[kept] != kept]
    kept = np.setdiff1d(kept, copies)
    null_space = np.zeros((len(gram), len(copies)))
    null_space[copies, np.arange(len(copies))] = 1
    null_space[original[copies], np.arange(len(copies))] = -gram[copies, original[copies]]

    if 2 < len(kept) < n_distinct:
        block = gram[np.ix_(kept, kept)]
        _, vectors = scipy.linalg.eigh(block, subset_by_value=(-np.inf, _COLLINEAR))
        if count := vectors.shape[1]:
            null_space = np.pad(null_space, ((0, 0), (0, count)))
            null_space[kept, -count:] = vectors
            # Pivoting picks by weight in the dependency, not by position.
            kept = np.delete(kept, scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][:count])
    return Columns(scaling, kept, np.linalg.qr(null_space)[0])
