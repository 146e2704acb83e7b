"""Decomposable (chordal) graphs on the host: their cliques, and the moves that keep them so.

With S the common neighbours of a and b:

- the edge (a, b) can be deleted when S is complete;
- it can be added when S separates a from b. In a chordal graph a shortest path that avoids S stays
  among the nodes adjacent to all of S, so only those are searched.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from bayesreg.core import padded_size

__all__ = [
    "ChordalGraph",
    "Decomposition",
    "Move",
    "Pair",
    "pad",
    "perfect_sequence",
    "sequence_of",
]

Pair = tuple[int, int]
# The ends a and b, their common neighbours, and 1 to add the edge or -1 to delete it.
Move = tuple[int, int, list[int], int]


class Decomposition(NamedTuple):
    """Maximal cliques in a perfect order, and what each shares with those before it."""

    cliques: list[list[int]]
    separators: list[list[int]]


def perfect_sequence(adjacency: NDArray[np.bool_]) -> Decomposition | None:
    """Decompose a graph by maximum cardinality search; return None if it is not chordal."""
    size, neighbours = len(adjacency), _neighbours(adjacency)
    visited: set[int] = set()
    count, sequence = np.zeros(size, dtype=int), Decomposition([], [])
    for _ in range(size):
        node = int(count.argmax())
        parents = sorted(earlier := neighbours[node] & visited)
        if sequence.cliques and parents == sequence.cliques[-1]:
            sequence.cliques[-1] = sorted([*parents, node])
        elif _is_complete(earlier, neighbours):
            sequence.cliques.append(sorted([*parents, node]))
            sequence.separators.append(parents)
        else:
            return None
        count += adjacency[node]
        count[node] = -size
        visited.add(node)
    return sequence


def sequence_of(adjacency: NDArray[np.bool_], positions: NDArray[np.intp]) -> Decomposition:
    """Decompose a chordal graph whose nodes are the columns at `positions`."""
    sequence = perfect_sequence(adjacency)
    if sequence is None:
        raise ValueError("The graph is not decomposable.")
    return Decomposition(*([positions[nodes].tolist() for nodes in sets] for sets in sequence))


def pad(sequence: Decomposition) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Return cliques and separators padded with -1, to coarse sizes that share compiled code."""

    def round_up(size: int) -> int:
        return padded_size(-(-size // 4) * 4, smallest=4)

    width = round_up(max(map(len, sequence.cliques), default=0))
    count = len(sequence.cliques)
    padded = np.full((2, round_up(count) if count > 1 else 1, width), -1, dtype=np.int32)
    for table, sets in zip(padded, sequence, strict=True):
        for row, members in zip(table, sets, strict=False):
            row[: len(members)] = members
    return padded[0], padded[1]


def _neighbours(adjacency: NDArray[np.bool_]) -> list[set[int]]:
    nodes = np.arange(len(adjacency)).astype(object)  # the sets share these integers
    return [set(nodes[row]) for row in adjacency]


def _is_complete(nodes: set[int], neighbours: list[set[int]]) -> bool:
    for node in nodes:  # noqa: SIM110 (a generator would take as long to start as this to end)
        if len(nodes - neighbours[node]) > 1:
            return False
    return True


class ChordalGraph:
    """A chordal graph that changes one edge at a time, with no clique above `max_clique`."""

    def __init__(self, adjacency: NDArray[np.bool_], max_clique: int) -> None:
        self.adjacency, self.max_clique = adjacency.copy(), max_clique
        self._neighbours = _neighbours(adjacency)
        self.component = connected_components(csr_array(adjacency))[1]

    def side(self, start: int, separator: list[int]) -> Iterator[int]:
        """Yield the component of `start` among the nodes adjacent to all of `separator`."""
        neighbours, queue, seen = self._neighbours, [start], {start, *separator}
        yield start
        for node in queue:
            if ahead := neighbours[node] - seen:
                seen |= ahead
                for member in separator:
                    ahead &= neighbours[member]
                queue += ahead
                yield from ahead

    def near_pairs(self) -> Iterator[Pair]:
        """Yield every pair that is adjacent or has a common neighbour."""
        for a, near in enumerate(self._neighbours):
            near = near.union(*(self._neighbours[node] for node in near))
            yield from ((a, b) for b in sorted(near, reverse=True) if b < a)

    def candidates(self, pairs: Iterable[Pair]) -> Iterator[Move]:
        """Yield the moves on these pairs that are legal, if S separates an added edge's ends."""
        neighbours, component, widest = self._neighbours, self.component, self.max_clique - 2
        for a, b in pairs:
            shared = neighbours[a] & neighbours[b]
            if b in neighbours[a]:
                if _is_complete(shared, neighbours):
                    yield a, b, sorted(shared, reverse=True), -1
            elif len(shared) <= widest and (shared or component[a] != component[b]):
                yield a, b, sorted(shared, reverse=True), 1

    def is_legal(self, move: Move) -> bool:
        """Say whether a candidate keeps the graph chordal."""
        (a, b, separator, sign), neighbours = move, self._neighbours
        if sign < 0 or not separator:
            return True
        # Looking two steps ahead ends most walks before they fan out from a hub.
        goal = neighbours[b].intersection(*[neighbours[member] for member in separator])
        return not goal or all(
            goal.isdisjoint(neighbours[node]) for node in self.side(a, separator)
        )

    def toggle(self, move: Move) -> list[Pair]:
        """Make a legal move, and return the pairs whose common neighbours or legality may change.

        One other kind does: given S, the edge is a bridge between the `side` of a and that of b.
        Adding it forbids all other edges between the two, and deleting it allows them.
        """
        (a, b, separator, sign), neighbours, component = move, self._neighbours, self.component
        self.adjacency[a, b] = self.adjacency[b, a] = sign > 0
        touched = [(a, b), *combinations(separator, 2)]
        for end, other in (a, b), (b, a):
            touched += [(end, node) for node in sorted(neighbours[other] - {end}, reverse=True)]
        neighbours[a] ^= {b}
        neighbours[b] ^= {a}
        if not separator and sign < 0:
            component[list(self.side(b, []))] = component.max() + 1
        elif not separator:
            component[component == component[b]] = component[a]
        return touched
