"""The best subsets found so far, the limits that they set, and a beam search for the first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayesreg.core import padded_size
from bayesreg.subset.branch_and_bound.kernel import ABSENT, FREE, Limits, Tree
from bayesreg.subset.branch_and_bound.problem import BoundedProblem
from bayesreg.subset.search import distinct

__all__ = ["Incumbents", "Wanted", "beam_search", "from_hits", "limits_of", "merge"]

_NEAR_TIES = 8  # kept beyond n_best, in case the accurate refit changes the order
_NARROWEST_BEAM, _WIDEST_BEAM = 24, 128


class Wanted(NamedTuple):
    """What is searched for."""

    sizes: Sequence[int]
    n_best: int


class Incumbents(NamedTuple):
    """Subsets with their `Order.key`. Once merged, by size and then best first."""

    members: Bool[np.ndarray, "subsets variables"]
    key: Float[np.ndarray, " subsets"]


def _found(problem: BoundedProblem, slots: np.ndarray, rss: np.ndarray) -> Incumbents:
    first = problem.extra >= 0
    members = slots[:, first]
    return Incumbents(members, problem.order.key(rss, members @ problem.extra[first]))


def from_hits(problem: BoundedProblem, records: np.ndarray, limits: Limits) -> Incumbents:
    """The subsets in the kernel's records: each one's own, and those with a column more."""
    kept = records == -np.inf
    counted = kept & (problem.extra >= 0)
    to_beat = limits.subset[counted @ problem.extra, counted.sum(axis=1) + 1]
    record, slot = np.nonzero(~kept & (records < to_beat[:, None]) | (np.arange(len(kept.T)) == 0))
    slots = kept[record]
    slots[np.arange(len(slot)), slot] = True
    return _found(problem, slots, records[record, slot])


def merge(parts: Sequence[Incumbents], wanted: Wanted) -> Incumbents:
    """The best of each wanted size, each once. Ties go to the earlier columns."""
    members, key = (np.concatenate(part) for part in zip(*parts, strict=True))
    first = _distinct(members)
    sizes = members.sum(axis=1)[first]
    order = np.lexsort((key[first], sizes))
    sizes = sizes[order]
    place = np.arange(len(sizes)) - np.searchsorted(sizes, sizes)
    best = first[order[(place < wanted.n_best + _NEAR_TIES) & np.isin(sizes, wanted.sizes)]]
    return Incumbents(members[best], key[best])


def _distinct(members: np.ndarray) -> np.ndarray:
    """The position of each distinct row, in the order of their earliest differing member."""
    return distinct(np.packbits(~members, axis=1))[0]


def limits_of(problem: BoundedProblem, incumbents: Incumbents, wanted: Wanted) -> Limits:
    """The RSS above which a subset is not among the best, with room for rounding."""
    sizes, found = np.arange(len(problem.gram)), incumbents.members.sum(axis=1)
    last = np.searchsorted(found, sizes) + wanted.n_best - 1
    full = last < np.searchsorted(found, sizes, side="right")
    key = np.append(incumbents.key, np.inf)[np.where(full, last, -1)]
    extras = np.sort(problem.extra[problem.extra >= 0])
    least, most = (np.append(0, np.cumsum(each)) for each in (extras, extras[::-1]))
    extra, within = np.arange(padded_size(most[-1] + 1))[:, None], np.minimum(sizes, len(extras))
    possible = np.isin(sizes, wanted.sizes) & (extra >= least[within]) & (extra <= most[within])
    rss = np.where(possible, problem.order.rss(key, extra) + 2 * problem.slack, -np.inf)
    return Limits(rss, np.maximum.accumulate(rss[::-1])[::-1])


def beam_search(
    problem: BoundedProblem, tree: Tree, root: np.ndarray, wanted: Wanted
) -> Incumbents:
    """Good subsets of every size: a beam of them grows a variable at a time."""
    width = int(np.clip(wanted.n_best, _NARROWEST_BEAM, _WIDEST_BEAM))
    first = np.flatnonzero((problem.extra >= 0) & (root == FREE))
    owns = problem.variable == problem.variable[first, None]
    gram = np.asarray(tree.matrices[0])
    # Each subset's Cholesky rows, and the border and diagonal that they leave.
    factors, border = np.zeros((1, 0, len(gram))), gram[:1]
    diagonal, slots = np.diag(gram)[None], np.zeros((1, len(gram)), bool)
    adding, found = ((root != FREE) & (root != ABSENT))[None], []
    while True:
        slots = slots | adding
        while (active := adding.any(axis=1)).any():
            beam, column = np.arange(len(adding)), adding.argmax(axis=1)
            pivot = np.where(active, diagonal[beam, column], np.inf)
            row = gram[column] - (factors[beam, :, column][:, None] @ factors)[:, 0]
            row /= np.sqrt(pivot)[:, None]
            factors = np.concatenate([factors, row[:, None]], axis=1)
            border, diagonal = border - row * row[:, :1], diagonal - row**2
            if problem.log_det:
                priced = active & (column > 1)
                diagonal[priced, 0] += np.log(pivot[priced] / problem.least_pivot)
            adding[beam, column] = False
        found.append(_found(problem, slots, diagonal[:, 0]))
        parent, added = np.nonzero(~slots[:, first])
        if not len(parent) or found[-1].members[0].sum() >= max(wanted.sizes):
            return merge(found, wanted)
        # A variable of several columns is taken to gain the sum of what each would gain alone.
        gain = np.divide(border**2, diagonal, where=~slots & (diagonal > 0), out=0 * border)
        order = np.argsort((diagonal[:, :1] - gain @ owns.T)[parent, added])[: 4 * width]
        order = order[np.sort(_distinct(slots[parent[order]] | owns[added[order]]))[:width]]
        parent, adding = parent[order], owns[added[order]]
        factors, border, diagonal, slots = (a[parent] for a in (factors, border, diagonal, slots))
