"""The greedy search over decomposable graphs: at each step the best edge to add or delete.

An edge (a, b) whose ends have the common neighbours S matters only through the regressions of a
and b on S. So a move is scored from a small block of the correlation matrix: S, then a and b.
Each criterion caches these scores, and a step renews only those it touched.
Columns and the response have unit length, so the Gram matrix is the correlation matrix.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from itertools import compress, islice, product
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from bayesreg.core import Progress, quick_jit, run_in_slices
from bayesreg.graphical.chordal import ChordalGraph, Move, Pair, sequence_of
from bayesreg.graphical.least_squares import SINGULAR

__all__ = ["SearchPlan", "SearchResult", "SearchStep", "hub_graph", "search_graph"]

Floats = NDArray[np.float64]
Index = NDArray[np.intp]

# A smaller gain is rounding error. BIC is in deviance units, SSE a share of the total.
_LEAST_GAIN = 1e-10
# Stricter than the test of a finished clique, so that a search does not end on the borderline.
_FLOOR = 100 * SINGULAR
# From this many moves on, arrays are quicker than scoring them one by one.
_MANY_MOVES = 24


class SearchPlan(NamedTuple):
    """The settings of a search. `penalty` and `least_loss` are in the criterion's units."""

    criterion: str
    start: NDArray[np.bool_]
    penalty: float
    max_clique: int
    least_loss: float
    max_iter: int


class SearchStep(NamedTuple):
    """A move (`sign` 1 adds, -1 deletes, 0 is the start) and the state that it left."""

    sign: int
    a: int
    b: int
    n_edges: int
    loss: float
    objective: float


class SearchResult(NamedTuple):
    """The last graph, the way there, and why the search stopped: "optimum", "floor" or "max_iter".

    `singular` lists the cliques that were out of bounds because their columns are collinear.
    """

    adjacency: NDArray[np.bool_]
    steps: list[SearchStep]
    stop: str
    singular: list[list[int]]


def search_graph(
    gram: Floats, moments: Floats, n_rows: float, plan: SearchPlan, progress: Progress | None = None
) -> SearchResult:
    """Search from the correlations among the predictors and with the response."""
    if not len(gram):
        loss = float(plan.criterion == "sse")
        return SearchResult(plan.start, [SearchStep(0, -1, -1, 0, loss, loss)], "optimum", [])
    search = (_BicSearch if plan.criterion == "bic" else _SseSearch)(gram, moments, n_rows, plan)
    run_in_slices(
        _Search.advance, search, lambda s: s.stop, max_steps=plan.max_iter, progress=progress
    )
    stop = search.stop or "max_iter"
    return SearchResult(search.graph.adjacency, search.steps, stop, search.singular)


def hub_graph(gram: Floats, n_rows: float, edge_penalty: float, most: int) -> NDArray[np.bool_]:
    """Join one column to all others, then a second, and so on while that lowers BIC.

    Hubs stand in for factors that all columns share. Single edges rarely get there, because every
    early edge between two other columns forbids later ones.
    """
    adjacency = np.zeros(gram.shape, dtype=bool)
    partial = gram.copy()
    for n_hubs in range(min(most, len(gram) - 1)):
        log_det = marginal_log_det_updates(partial)
        np.fill_diagonal(log_det, 0)
        cost = (np.log(n_rows) + edge_penalty) * (len(gram) - 1 - n_hubs)
        change = n_rows * log_det.sum(axis=1) + cost
        hub = change.argmin()
        if change[hub] >= 0:
            break
        adjacency[hub] = adjacency[:, hub] = True
        # Correlations given the hubs. A hub's own are set to zero, so it is not chosen again.
        partial[hub, hub] = 0
        link = partial[hub].copy()
        spread = np.sqrt(1 - link**2)
        partial = (partial - np.outer(link, link)) / np.outer(spread, spread)
        partial[hub] = partial[:, hub] = 0
    np.fill_diagonal(adjacency, False)
    return adjacency


class _Search(ABC):
    """A search under way on the objective ``loss + penalty * edges``, until `stop` is set.

    A move that would make a clique singular is noted and dropped.
    """

    def __init__(self, graph: ChordalGraph, loss: float, penalty: float, plan: SearchPlan) -> None:
        self.graph, self.loss, self.penalty, self.least_loss = graph, loss, penalty, plan.least_loss
        self.singular: list[list[int]] = []
        n_edges = int(plan.start.sum()) // 2
        self.steps = [SearchStep(0, -1, -1, n_edges, loss, loss + penalty * n_edges)]
        self.stop = "optimum" if plan.max_clique < 2 else ""
        self._score(graph.candidates(graph.near_pairs()))

    def advance(self, n_steps: int) -> Self:
        """Take the best move, up to `n_steps` times."""
        for _ in range(0 if self.stop else n_steps):
            change, move = self._best()
            if move is None or change > -_LEAST_GAIN:
                self.stop = "optimum"
                break
            a, b, _, sign = move
            if (loss := self.loss + change - sign * self.penalty) < self.least_loss:
                self.stop = "floor"
                break
            self._take(move, loss)
            n_edges = self.steps[-1].n_edges + sign
            objective = self.loss + self.penalty * n_edges
            self.steps.append(SearchStep(sign, min(a, b), max(a, b), n_edges, self.loss, objective))
        return self

    def _sides(self, move: Move) -> tuple[list[int], list[int]]:
        """Return the nodes on each side of a move's edge, which must be absent."""
        first, second = (sorted(self.graph.side(end, move[2]), reverse=True) for end in move[:2])
        return first, second

    @abstractmethod
    def _score(self, candidates: Iterator[Move]) -> None:
        """Score these moves and keep them."""

    @abstractmethod
    def _best(self) -> tuple[float, Move | None]:
        """Return the objective's least change, and the legal move that makes it."""

    @abstractmethod
    def _take(self, move: Move, loss: float) -> None:
        """Make the move, which was scored to leave this loss, and renew the scores."""


class _BicSearch(_Search):
    """BIC of the Gaussian graphical model of X, less that of the empty graph.

    Moves that gain wait in a heap, and are checked only when they reach its top. The best edge
    between two components always belongs to the best spanning forest, so no other is considered.
    """

    def __init__(self, gram: Floats, moments: Floats, n_rows: float, plan: SearchPlan) -> None:
        self._gram, self._n_rows = gram, n_rows
        self._heap: list[tuple[float, Move]] = []
        penalty = float(np.log(n_rows)) + plan.penalty
        loss = n_rows * sum(
            sign * float(np.linalg.slogdet(gram[np.ix_(members, members)])[1])
            for sign, members in (_signed_sets(plan.start) if plan.start.any() else ())
            if len(members) > 1
        )
        super().__init__(ChordalGraph(plan.start, plan.max_clique), loss, penalty, plan)
        changes = np.triu(np.minimum(n_rows * marginal_log_det_updates(gram) + penalty, 0))
        forest = minimum_spanning_tree(csr_array(changes), overwrite=True).tocoo()
        ends = zip(forest.row.tolist(), forest.col.tolist(), strict=True)
        self._bridges = dict(zip(ends, forest.data.tolist(), strict=True))
        self._offer_bridges(self._bridges)

    def _offer_bridges(self, pairs: Iterable[Pair]) -> None:
        for a, b in pairs:
            heappush(self._heap, (self._bridges[a, b], (a, b, [], 1)))

    def _screen(self, candidates: Iterator[Move]) -> Iterator[Move]:
        """Drop in bulk the additions that cannot gain, where many share a separator, as hubs do."""
        while len(batch := list(islice(candidates, 4096))) >= _MANY_MOVES:
            groups = defaultdict(list)
            for move in batch:
                groups[move[3], *move[2]].append(move)
            for (sign, *separator), moves in groups.items():
                if sign < 0 or not separator or len(moves) < _MANY_MOVES:
                    yield from moves
                    continue
                a, b = np.array([move[:2] for move in moves]).T
                shares = _shares_left(self._gram, a, b, separator)
                yield from compress(moves, shares < math.exp(-self.penalty / self._n_rows) + 1e-6)
        yield from batch

    def _score(self, candidates: Iterator[Move]) -> None:
        for move in self._screen(candidates):
            a, b, separator, sign = move
            if (log_det := log_det_update(self._gram, a, b, separator)) is None:
                if self.graph.is_legal(move):
                    self.singular.append(sorted([*separator, a, b]))
            elif (change := sign * (self._n_rows * log_det + self.penalty)) < 0:
                heappush(self._heap, (change, move))

    def _best(self) -> tuple[float, Move | None]:
        while self._heap:
            change, move = heappop(self._heap)
            if move in self.graph.candidates([move[:2]]) and self.graph.is_legal(move):
                return change, move
        return 0.0, None

    def _take(self, move: Move, loss: float) -> None:
        self.loss, touched = loss, self.graph.toggle(move)
        if move[3] < 0 and move[2]:
            touched += product(*self._sides(move))
        elif move[3] < 0:
            side = set(self.graph.side(move[0], []))
            self._offer_bridges((a, b) for a, b in self._bridges if (a in side) != (b in side))
        self._score(self.graph.candidates(touched))


class _SseSearch(_Search):
    """The residual sum of squares, as a share of the total.

    A move changes a few coefficients by some d, which stands until its common neighbours change.
    It changes SSE by |X d|^2 - 2 d . X'r, so only that short product is redone as the residual r
    moves. Edges between components are not cached: `best_bridge` scores them all in one pass.
    """

    def __init__(self, gram: Floats, moments: Floats, n_rows: float, plan: SearchPlan) -> None:
        self._gram, self._moments = gram, moments
        self._on_device = jnp.asarray(gram), jnp.asarray(moments)
        coef = np.zeros(len(gram))
        for sign, members in _signed_sets(plan.start):
            block = gram[np.ix_(members, members)]
            coef[members] += sign * np.linalg.solve(block, moments[members])
        self._gradient = moments - gram @ coef
        loss = float(1 - coef @ (moments + self._gradient))

        # Moves live in reusable slots. Slot 0 means "no move" and is never filled.
        self._slot = np.zeros(gram.shape, dtype=np.int32)
        self._free: list[int] = []
        self._members = np.zeros((1, 4), dtype=np.intp)
        self._shift = np.zeros((1, 4))
        self._constant = np.full(1, np.inf)
        super().__init__(ChordalGraph(plan.start, plan.max_clique), loss, plan.penalty, plan)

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

    def _score(self, candidates: Iterator[Move]) -> None:
        for members, blocks, sign in _batches(self._gram, filter(self.graph.is_legal, candidates)):
            count, width = members.shape
            shift, length = coef_updates(blocks, np.where(members >= 0, self._moments[members], 0))
            slots, singular = np.array(self._take_slots(count, width)), np.isnan(length)
            first, second = members[:, -2], members[:, -1]
            self._slot[first, second] = self._slot[second, first] = slots
            self._members[slots, -width:] = members
            self._shift[slots] = 0
            self._shift[slots, -width:] = np.where(singular, 0, sign * shift.T).T
            self._constant[slots] = np.where(singular, np.inf, length + sign * self.penalty)
            self.singular += [sorted(row[row >= 0].tolist()) for row in members[singular]]

    def _forget(self, first: Index, second: Index) -> None:
        """Drop the moves on the pairs that these indices broadcast to."""
        slots = self._slot[first, second]
        slots = slots[slots > 0]
        self._slot[first, second] = self._slot[second, first] = 0
        self._constant[slots] = np.inf
        self._free.extend(slots.tolist())

    def _best(self) -> tuple[float, Move | None]:
        slope = np.einsum("mk,mk->m", self._shift, self._gradient[self._members])
        change = self._constant - 2 * slope
        slot = change.argmin()
        change, pair = change[slot], self._members[slot, -2:]
        if ((component := self.graph.component) != component[0]).any():
            bridge = np.asarray(best_bridge(*self._on_device, self._gradient, component))
            if bridge[2] + self.penalty < change:
                change, pair = bridge[2] + self.penalty, bridge[:2]
        return float(change), next(self.graph.candidates([(int(pair[0]), int(pair[1]))]), None)

    def _take(self, move: Move, loss: float) -> None:
        a, b, separator, sign = move
        if not self._slot[a, b]:
            self._score(iter([move]))
        members, shift = self._members[self._slot[a, b]], self._shift[self._slot[a, b]]
        gradient = self._gradient - shift @ self._gram[members]
        self.loss -= float(shift @ (self._gradient + gradient)[members])
        self._gradient = gradient

        if sign > 0:
            self._forget(*np.ix_(*self._sides(move)))
        touched = self.graph.toggle(move)
        self._forget(*np.array(touched).T)
        if separator and sign < 0:
            seen = set(map(frozenset, touched))
            touched += [pair for pair in product(*self._sides(move)) if set(pair) not in seen]
        self._score(self.graph.candidates(touched))


def _batches(gram: Floats, moves: Iterator[Move]) -> Iterator[tuple[Index, Floats, Floats]]:
    """Yield the moves' members, blocks and signs in batches, each S padded with the identity."""
    while batch := list(islice(moves, 512)):
        width = max(len(separator) for _, _, separator, _ in batch)
        members = np.array([[*s, *[-1] * (width - len(s)), a, b] for a, b, s, _ in batch])
        rows, columns = members[:, :, None], members[:, None, :]
        blocks = np.where((rows | columns) >= 0, gram[rows, columns], np.eye(width + 2))
        yield members, blocks, np.array([sign for *_, sign in batch], dtype=float)


def _signed_sets(adjacency: NDArray[np.bool_]) -> Iterator[tuple[int, list[int]]]:
    sequence = sequence_of(adjacency, np.arange(len(adjacency)))
    yield from ((1, clique) for clique in sequence.cliques)
    yield from ((-1, separator) for separator in sequence.separators if separator)


def log_det_update(gram: Floats, a: int, b: int, separator: list[int]) -> float | None:
    """Return log(1 - r^2) for the partial correlation r of a and b given S, or None if singular.

    Adding the edge changes the Gaussian deviance of X by n times this.
    """
    if len(separator) == 1:  # most moves, for which this is done before an array has been made
        with_a, with_b = gram.item(a, separator[0]), gram.item(b, separator[0])
        of_a = 1 - with_a**2
        explained = (gram.item(a, b) - with_a * with_b) ** 2 / max(of_a, _FLOOR)
        left, failed = 1 - with_b**2 - explained, False
    else:
        members = np.array([*separator, a, b])
        root, failed = dpotrf(gram[members[:, None], members].T, 1, 0, 1)  # lower, and in place
        of_a, explained, left = (
            root.item(-2, -2) ** 2,
            root.item(-1, -2) ** 2,
            root.item(-1, -1) ** 2,
        )
    if failed or left <= _FLOOR or of_a * left <= _FLOOR * (explained + left):
        return None
    return -math.log1p(explained / left)


def _shares_left(gram: Floats, a: Index, b: Index, separator: list[int]) -> Floats:
    """Return 1 - r^2 for many pairs with the same S, or 0 for those that are nearly singular."""
    rows = np.array(separator)[:, None]
    links = np.stack([gram[rows, a], gram[rows, b]])
    slopes = np.linalg.solve(gram[rows, separator], links)
    of_a, of_b = 1 - (links * slopes).sum(axis=1)
    determinant = of_a * of_b - (gram[a, b] - (links[0] * slopes[1]).sum(axis=0)) ** 2
    return np.divide(determinant, of_a * of_b, out=np.zeros(len(a)), where=determinant > _FLOOR)


def marginal_log_det_updates(gram: Floats) -> Floats:
    """Return `log_det_update` for all pairs with no common neighbour, infinite if singular."""
    change = -np.square(gram)
    singular = change <= _FLOOR - 1
    np.log1p(change, out=change, where=~singular)
    change[singular] = np.inf
    return change


def coef_updates(blocks: Floats, moments: Floats) -> tuple[Floats, Floats]:
    """Return the edge's change to the coefficients of S, a and b, given X'y on those columns.

    The fitted values change by (P_Sab + P_S - P_Sa - P_Sb) y. The second value is the squared
    length of that change, or NaN if the clique is singular.
    """
    # The residuals of a and b on S, as contrasts of the columns.
    contrasts = np.zeros((*blocks.shape[:2], 2))
    contrasts[:, :-2] = -np.linalg.solve(blocks[:, :-2, :-2], blocks[:, :-2, -2:])
    contrasts[:, -2, 0] = contrasts[:, -1, 1] = 1
    # As a quadratic form it feels the slopes' rounding errors only to second order.
    schur = contrasts.swapaxes(1, 2) @ blocks @ contrasts
    variance, covariance = schur.diagonal(axis1=1, axis2=2), schur[:, 0, 1:]
    determinant = variance.prod(axis=1, keepdims=True) - covariance**2
    regular = ((variance > _FLOOR) & (determinant > _FLOOR * variance)).all(axis=1, keepdims=True)
    variance, determinant = (np.where(regular, part, np.nan) for part in (variance, determinant))
    products = (moments[:, :, None] * contrasts).sum(axis=1)
    # The slopes of y on both residuals, less its slopes on each alone.
    shift = covariance * (covariance * products / variance - products[:, ::-1]) / determinant
    length = (shift * (variance * shift + covariance * shift[:, ::-1])).sum(axis=1)
    return (contrasts * shift[:, None]).sum(axis=2), length


@quick_jit
def best_bridge(
    gram: Float[Array, "nodes nodes"],
    moments: Float[Array, " nodes"],
    gradient: Float[Array, " nodes"],
    component: Int[Array, " nodes"],
) -> Float[Array, " 3"]:
    """Find the edge between two components that lowers SSE most: its ends and the change.

    This is `coef_updates` with S empty. Nearly every pair starts out so, and the formula is cheaper
    than a cache. `gradient` is X' times the residual.
    """

    def changes(r: Array, a: Array) -> Array:
        factor = r / (1 - r**2)
        first = factor * (r * moments[a] - moments)
        second = factor * (r * moments - moments[a])
        change = first * (first + 2 * r * second - 2 * gradient[a])
        change += second * (second - 2 * gradient)
        return jnp.where((component[a] != component) & (1 - r**2 > _FLOOR), change, jnp.inf)

    a = jnp.argmin(jax.vmap(changes)(gram, jnp.arange(len(gram))).min(axis=1))
    row = changes(gram[a], a)
    return jnp.stack([a, jnp.argmin(row), row.min()])
