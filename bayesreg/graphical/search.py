"""The greedy search over decomposable graphs: at each step the best edge to add or delete."""

from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesreg.core import Progress, run_in_slices
from bayesreg.graphical.chordal import ChordalGraph, Move, perfect_sequence
from bayesreg.graphical.criteria import BicCriterion, Criterion, SseCriterion
from bayesreg.graphical.updates import marginal_log_det_updates

__all__ = ["Found", "Search", "Step", "hub_graph", "search_graph"]

# A smaller gain is rounding error. BIC is in deviance units, SSE a share of the total.
_LEAST_GAIN = 1e-10


class Search(NamedTuple):
    """The settings of a search. `penalty` and `least_loss` are in the criterion's units."""

    criterion: str
    start: NDArray[np.bool_]
    penalty: float
    max_clique: int
    least_loss: float
    max_iter: int


class Step(NamedTuple):
    """A move (`sign` 1 adds, -1 deletes, 0 is the start) and the state that it left."""

    sign: int
    a: int
    b: int
    n_edges: int
    loss: float
    objective: float


class Found(NamedTuple):
    """The last graph, the way there, and why the search stopped: "optimum", "floor" or "max_iter".

    `singular` lists the cliques that were out of bounds because their columns are collinear.
    """

    adjacency: NDArray[np.bool_]
    steps: list[Step]
    stop: str
    singular: list[list[int]]


@dataclass
class _State:
    graph: ChordalGraph
    criterion: Criterion
    least_loss: float
    steps: list[Step]
    stop: str = ""


def search_graph(
    gram: NDArray[np.float64],
    moments: NDArray[np.float64],
    n_rows: int,
    search: Search,
    progress: Progress | None = None,
) -> Found:
    """Search from the correlations among the predictors and with the response."""
    if not len(gram):
        loss = float(search.criterion == "sse")
        return Found(search.start, [Step(0, -1, -1, 0, loss, loss)], "optimum", [])
    state = _init(gram, moments, n_rows, search)
    if search.max_clique < 2:
        state.stop = "optimum"
    run_in_slices(_advance, state, lambda s: s.stop, max_steps=search.max_iter, progress=progress)
    stop = state.stop or "max_iter"
    return Found(state.graph.adjacency, state.steps, stop, state.criterion.singular)


def hub_graph(
    gram: NDArray[np.float64], n_rows: int, edge_penalty: float, most: int
) -> NDArray[np.bool_]:
    """Join one column to all others, then a second, and so on while that lowers BIC.

    Hubs stand in for factors that all columns share. Single edges rarely get there, because every
    early edge between two other columns forbids later ones.
    """
    adjacency = np.zeros(gram.shape, dtype=bool)
    partial = gram.copy()
    for n_hubs in range(min(most, len(gram) - 1)):
        log_det = np.array(marginal_log_det_updates(partial))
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


def _init(
    gram: NDArray[np.float64], moments: NDArray[np.float64], n_rows: int, search: Search
) -> _State:
    graph = ChordalGraph(search.start, search.max_clique)
    sequence = perfect_sequence(search.start)
    if sequence is None:
        raise ValueError("The start graph is not decomposable.")
    criterion: Criterion
    if search.criterion == "bic":
        criterion = BicCriterion(gram, n_rows, graph, sequence, search.penalty)
    else:
        criterion = SseCriterion(gram, moments, graph, sequence, search.penalty)
    pairs = graph.near_pairs()
    while some := list(islice(pairs, 2**15)):
        criterion.score(graph.legal_moves(some))
    n_edges = int(search.start.sum()) // 2
    start = Step(0, -1, -1, n_edges, criterion.loss, criterion.loss + criterion.penalty * n_edges)
    return _State(graph, criterion, search.least_loss, [start])


def _advance(state: _State, n_steps: int) -> _State:
    for _ in range(n_steps):
        if not state.stop:
            _step(state)
    return state


def _step(state: _State) -> None:
    graph, criterion = state.graph, state.criterion
    a, b, change = criterion.best()
    sign = -1 if graph.adjacency[a, b] else 1
    if change > -_LEAST_GAIN:
        state.stop = "optimum"
        return
    if criterion.loss + change - sign * criterion.penalty < state.least_loss:
        state.stop = "floor"
        return
    criterion.accept(a, b)
    n_edges = state.steps[-1].n_edges + sign
    objective = criterion.loss + criterion.penalty * n_edges
    state.steps.append(Step(sign, min(a, b), max(a, b), n_edges, criterion.loss, objective))

    separator, sides, touched = graph.toggle(a, b)
    criterion.forget(*np.array(touched).T)
    moves = graph.legal_moves(touched)
    across = np.array(sides[0])[:, None], np.array(sides[1])
    if sign > 0:
        criterion.forget(*across)
    elif not separator:
        criterion.allow_bridges(*across)
    else:
        seen = {frozenset(pair) for pair in touched}
        moves += [Move(*pair, separator, 1) for pair in product(*sides) if set(pair) not in seen]
    criterion.score(moves)
