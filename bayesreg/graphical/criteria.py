"""The two criteria of the search, each a cache of what every legal move would change."""

from collections.abc import Iterator
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from bayesreg.graphical.chordal import ChordalGraph, Move, Sequence
from bayesreg.graphical.updates import (
    best_bridge,
    coef_updates,
    log_det_updates,
    marginal_log_det_updates,
)

__all__ = ["BicCriterion", "Criterion", "SseCriterion"]

Floats = NDArray[np.float64]
Index = NDArray[np.intp]


class Criterion(Protocol):
    """An objective, ``loss + penalty * edges``, and its change under each legal move."""

    loss: float
    penalty: float
    singular: list[list[int]]

    def score(self, moves: list[Move]) -> None:
        """Score these moves and keep them. A move to a singular clique is noted and dropped."""

    def forget(self, first: Index, second: Index) -> None:
        """Drop the moves on the pairs that these indices broadcast to."""

    def allow_bridges(self, first: Index, second: Index) -> None:
        """Allow the edges between two components, given as indices that broadcast."""

    def best(self) -> tuple[int, int, float]:
        """Return the pair whose move lowers the objective most, and the change."""

    def accept(self, a: int, b: int) -> None:
        """Update the loss for the move on this pair, before the graph changes."""


def _batches(gram: Floats, moves: list[Move]) -> Iterator[tuple[Index, Floats, Floats]]:
    """Yield the members, blocks and signs of the moves, in a few shapes that no table changes."""
    size = 32 if len(moves) <= 256 else 512
    for start in range(0, len(moves), size):
        batch = moves[start : start + size]
        width = max(4, 1 << (max(len(move.separator) for move in batch) + 1).bit_length())
        members = np.array(
            [[*s, *[-1] * (width - 2 - len(s)), a, b] for a, b, s, _ in batch], dtype=np.intp
        )
        rows, columns = members[:, :, None], members[:, None, :]
        blocks = np.empty((size, width, width))
        blocks[:] = np.eye(width)
        np.copyto(blocks[: len(batch)], gram[rows, columns], where=(rows >= 0) & (columns >= 0))
        yield members, blocks, np.array([move.sign for move in batch], dtype=float)


def _signed_sets(sequence: Sequence) -> Iterator[tuple[int, list[int]]]:
    yield from ((1, clique) for clique in sequence.cliques)
    yield from ((-1, separator) for separator in sequence.separators if separator)


def _drop_singular(values: Floats, members: Index, found: list[list[int]]) -> Floats:
    singular = np.isnan(values)
    found.extend(sorted(row[row >= 0].tolist()) for row in members[singular])
    return np.where(singular, np.inf, values)


class BicCriterion:
    """BIC of the Gaussian graphical model of X, less that of the empty graph.

    A move's score stands until its common neighbours change. Each row of the table of scores keeps
    a lower bound on its minimum, tightened only when the row looks best.
    """

    def __init__(
        self, gram: Floats, n_rows: int, graph: ChordalGraph, start: Sequence, edge_penalty: float
    ) -> None:
        self._gram, self._n_rows, self._graph = gram, n_rows, graph
        self.penalty = float(np.log(n_rows)) + edge_penalty
        self.singular: list[list[int]] = []
        self.loss = n_rows * sum(
            sign * float(np.linalg.slogdet(gram[np.ix_(members, members)])[1])
            for sign, members in _signed_sets(start)
            if len(members) > 1
        )
        self._marginal = np.asarray(marginal_log_det_updates(gram))
        self._change = n_rows * self._marginal + self.penalty
        self._change[graph.component[:, None] == graph.component] = np.inf
        self._bound = self._change.min(axis=1)

    def _store(self, first: Index, second: Index, change: Floats) -> None:
        self._change[first, second] = self._change[second, first] = change
        np.minimum.at(self._bound, np.broadcast_to(first, change.shape), change)

    def score(self, moves: list[Move]) -> None:
        """Score these moves and keep them."""
        for members, blocks, sign in _batches(self._gram, moves):
            log_det = np.asarray(log_det_updates(blocks))[: len(sign)]
            change = sign * (self._n_rows * log_det + self.penalty)
            change = _drop_singular(change, members, self.singular)
            self._store(members[:, -2], members[:, -1], change)

    def forget(self, first: Index, second: Index) -> None:
        """Drop the moves on these pairs."""
        self._change[first, second] = self._change[second, first] = np.inf

    def allow_bridges(self, first: Index, second: Index) -> None:
        """Allow the edges between two components."""
        self._store(first, second, self._n_rows * self._marginal[first, second] + self.penalty)

    def best(self) -> tuple[int, int, float]:
        """Return the best pair and its change."""
        while True:
            a = int(self._bound.argmin())
            b = int(self._change[a].argmin())
            if (change := self._change[a, b]) <= self._bound[a]:
                return a, b, float(change)
            self._bound[a] = change

    def accept(self, a: int, b: int) -> None:
        """Update the deviance."""
        sign = -1 if self._graph.adjacency[a, b] else 1
        self.loss += float(self._change[a, b]) - sign * self.penalty


class SseCriterion:
    """The residual sum of squares, as a share of the total.

    A move changes a few coefficients by some d, which stands until its common neighbours change.
    It changes SSE by |X d|^2 - 2 d . X'r, so only that short product is redone as the residual r
    moves. Edges between components are not cached: `best_bridge` scores them all in one pass.
    """

    def __init__(
        self, gram: Floats, moments: Floats, graph: ChordalGraph, start: Sequence, penalty: float
    ) -> None:
        self._gram, self._moments, self._graph = gram, moments, graph
        self._on_device = jnp.asarray(gram), jnp.asarray(moments)
        self.penalty = penalty
        self.singular: list[list[int]] = []
        coef = np.zeros(len(gram))
        for sign, members in _signed_sets(start):
            block = gram[np.ix_(members, members)]
            coef[members] += sign * np.linalg.solve(block, moments[members])
        self._gradient = moments - gram @ coef
        self.loss = float(1 - coef @ (moments + self._gradient))

        # Moves live in reusable slots. Slot 0 means "no move" and is never filled.
        self._slot = np.zeros(gram.shape, dtype=np.int32)
        self._free: list[int] = []
        self._members = np.zeros((1, 4), dtype=np.intp)
        self._shift = np.zeros((1, 4))
        self._constant = np.full(1, np.inf)

    def _take_slots(self, count: int, width: int) -> list[int]:
        capacity, present = self._shift.shape
        extra = count + capacity // 2 if count > len(self._free) else 0
        if extra or width > present:
            growth = (0, extra), (max(width - present, 0), 0)
            self._members, self._shift = np.pad(self._members, growth), np.pad(self._shift, growth)
            self._constant = np.append(self._constant, np.full(extra, np.inf))
            self._free.extend(range(capacity, capacity + extra))
        slots = self._free[-count:]
        del self._free[-count:]
        return slots

    def score(self, moves: list[Move]) -> None:
        """Score these moves and keep them."""
        for members, blocks, sign in _batches(self._gram, moves):
            count, width = members.shape
            moments = np.zeros(blocks.shape[:2])
            moments[:count] = np.where(members >= 0, self._moments[members], 0)
            shift, length = (np.asarray(part)[:count] for part in coef_updates(blocks, moments))
            slots = np.array(self._take_slots(count, width))
            first, second = members[:, -2], members[:, -1]
            self._slot[first, second] = self._slot[second, first] = slots
            self._members[slots, -width:] = members
            self._shift[slots] = 0
            self._shift[slots, -width:] = np.where(np.isnan(length), 0, sign * shift.T).T
            constant = length + sign * self.penalty
            self._constant[slots] = _drop_singular(constant, members, self.singular)

    def forget(self, first: Index, second: Index) -> None:
        """Drop the moves on these pairs."""
        slots = self._slot[first, second]
        slots = slots[slots > 0]
        self._slot[first, second] = self._slot[second, first] = 0
        self._constant[slots] = np.inf
        self._free.extend(slots.tolist())

    def allow_bridges(self, first: Index, second: Index) -> None:
        """Do nothing: bridges are read from the graph's components."""

    def best(self) -> tuple[int, int, float]:
        """Return the best pair and its change."""
        slope = np.einsum("mk,mk->m", self._shift, self._gradient[self._members])
        change = self._constant - 2 * slope
        slot = change.argmin()
        component = self._graph.component
        if (component != component[0]).any():
            a, b, bridge = np.asarray(best_bridge(*self._on_device, self._gradient, component))
            if bridge + self.penalty < change[slot]:
                return int(a), int(b), float(bridge + self.penalty)
        return int(self._members[slot, -2]), int(self._members[slot, -1]), float(change[slot])

    def accept(self, a: int, b: int) -> None:
        """Update the residual."""
        if not self._slot[a, b]:
            self.score([Move(a, b, [], 1)])
        members, shift = self._members[self._slot[a, b]], self._shift[self._slot[a, b]]
        gradient = self._gradient - shift @ self._gram[members]
        self.loss -= float(shift @ (self._gradient + gradient)[members])
        self._gradient = gradient
