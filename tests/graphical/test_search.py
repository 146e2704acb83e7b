from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import DataWarning
from bayesreg.graphical import GraphicalRegression, search, simulate
from bayesreg.graphical.chordal import ChordalGraph
from bayesreg.graphical.search import coef_updates, log_det_update

WIDE = simulate(15, 20)


def correlated(seed, n_rows=40, size=8):
    rng = np.random.default_rng(seed)
    mixing = np.eye(size) + rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.25)
    X = rng.normal(size=(n_rows, size)) @ mixing
    return X, X @ rng.normal(size=size) + rng.normal(size=n_rows)


@pytest.mark.parametrize("seed", range(3))
def test_legal_moves_agree_with_networkx_along_a_random_walk(dense, seed):
    rng, reference = np.random.default_rng(seed), nx.empty_graph(8)
    graph, before = ChordalGraph(np.zeros((8, 8), dtype=bool), 4), None
    for _ in range(40):
        candidates = graph.candidates(combinations(range(8), 2))
        moves = {move[:2]: move for move in filter(graph.is_legal, candidates)}
        legal = dense.legal_pairs(reference, 4)
        assert set(moves) == set(legal)
        if before:
            earlier, expected = before
            changed = {frozenset(p) for p in {*moves, *earlier} if moves.get(p) != earlier.get(p)}
            assert changed <= set(map(frozenset, expected))
        a, b, separator, sign = move = moves[list(legal)[rng.integers(len(legal))]]
        expected = graph.toggle(move) if sign < 0 else []
        expected += product(graph.side(a, separator), graph.side(b, separator))
        expected += graph.toggle(move) if sign > 0 else []
        reference, before = legal[a, b], (moves, expected)


@pytest.mark.parametrize("seed", range(3))
def test_every_local_update_equals_a_refit(x64, dense, seed):
    X, y = correlated(seed)
    X = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(40)
    graph = dense.random_chordal(8, seed, density=0.4)
    for (a, b), other in dense.legal_pairs(graph, 8).items():
        members = [*nx.common_neighbors(graph, a, b), a, b]
        used, sign = slice(-len(members), None), 1 if other.has_edge(a, b) else -1
        block, moments = np.eye(8), np.zeros(8)
        block[used, used], moments[used] = X[:, members].T @ X[:, members], y @ X[:, members]
        (shift,), (length,) = coef_updates(block[None], moments[None])
        change = dense.coef(X, y, other) - dense.coef(X, y, graph)
        np.testing.assert_allclose(sign * shift[used], change[members], atol=1e-9)
        np.testing.assert_allclose(np.delete(change, members), 0, atol=1e-9)
        assert length == pytest.approx(np.sum((X @ change) ** 2))
        deviance = dense.deviance(X, other) - dense.deviance(X, graph)
        log_det = log_det_update(X.T @ X, a, b, members[:-2])
        assert sign * 40 * log_det == pytest.approx(deviance, abs=1e-9)


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
@pytest.mark.parametrize("criterion", ["bic", "sse"])
@pytest.mark.parametrize(
    ("seed", "n_rows", "start", "penalty", "max_clique"),
    [
        (0, 40, nx.empty_graph(8), 0, 8),
        (1, 40, nx.empty_graph(8), 0, 3),
        (2, 40, nx.complete_graph(8), 30, 8),
        (3, 40, nx.path_graph(8), 2, 4),
        (4, 40, nx.star_graph(7), 6, 5),
        (5, 7, nx.empty_graph(8), 0, 3),
    ],
)
def test_each_step_is_the_best_legal_move(
    dense, criterion, seed, n_rows, start, penalty, max_clique
):
    X, y = correlated(seed, n_rows)
    settings = {"edge_penalty": penalty, "max_clique": max_clique, "start_graph": start}
    model = GraphicalRegression(criterion, **settings, min_residual=0, correction=False).fit(X, y)

    def objective(graph):
        if criterion == "sse":
            return dense.sse(X, y, graph) + penalty * graph.size()
        return dense.deviance(X, graph) + (np.log(n_rows) + penalty) * graph.size()

    graph = start
    for step in model.search_trace_.itertuples():
        if step.move != "start":
            best = min(map(objective, dense.legal_pairs(graph, max_clique).values()))
            assert step.objective == pytest.approx(best, abs=1e-7)
            pair = int(step.first[1:]), int(step.second[1:])
            assert step.move == ("delete" if graph.has_edge(*pair) else "add")
            graph = dense.toggled(graph, *pair)
        assert nx.is_chordal(graph)
        assert step.n_edges == graph.size()
        assert step.objective == pytest.approx(objective(graph), abs=1e-7)
    assert (
        min(map(objective, dense.legal_pairs(graph, max_clique).values())) > step.objective - 1e-6
    )
    assert model.converged_ and model.n_iter_ > 2
    assert start.size() == 0 or "delete" in set(model.search_trace_["move"])
    np.testing.assert_allclose(model.coef_, dense.coef(X, y, graph), atol=1e-9)


def test_bic_does_not_look_at_y_and_finds_the_true_edges():
    data = simulate(400, 20)
    graph = GraphicalRegression(edge_penalty=6).fit(data.X, data.y).graph_
    np.testing.assert_array_equal(nx.to_numpy_array(graph), data.graph)
    other = GraphicalRegression(edge_penalty=6).fit(data.X, data.y[::-1]).graph_
    assert set(other.edges) == set(graph.edges)


def test_search_on_sse_is_bounded_and_warns():
    X, y = WIDE.X[:10], np.random.default_rng(0).normal(size=10)  # nothing to explain
    total = np.sum((y - y.mean()) ** 2)
    with pytest.warns(DataWarning, match="can overfit y"):
        free = GraphicalRegression("sse", max_clique=8, min_residual=0).fit(X, y)
    with pytest.warns(DataWarning, match="stopped by min_residual=0.01"):
        bounded = GraphicalRegression("sse", max_clique=8).fit(X, y)
    assert free.score(X, y) > 0.99 >= bounded.score(X, y)
    residual = np.sum((y - bounded.predict(X)) ** 2)
    assert bounded.search_trace_["objective"].iloc[-1] == pytest.approx(residual)
    assert residual >= 0.01 * total


def test_max_iter_warns():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = GraphicalRegression(max_iter=3).fit(WIDE.X, WIDE.y)
    assert (model.converged_, model.n_iter_, model.graph_.size()) == (False, 3, 3)


@pytest.mark.parametrize("limit", [1, 2])
def test_max_clique_holds(limit):
    model = GraphicalRegression(max_clique=limit).fit(WIDE.X, WIDE.y)
    assert max(map(len, model.cliques_)) == limit


@pytest.mark.filterwarnings("ignore:The graph reaches")
def test_a_missed_common_factor_warns_and_hubs_lessen_the_bias():
    rng = np.random.default_rng(0)
    X = 0.5 * rng.normal(size=(400, 1)) + rng.normal(size=(400, 20))
    y = X.sum(axis=1) + rng.normal(size=400)
    with pytest.warns(DataWarning, match="overshoot y.*start_graph='hubs'"):
        tree = GraphicalRegression(max_clique=2, correction=False).fit(X, y)
    hubs = GraphicalRegression(start_graph="hubs", correction=False).fit(X, y)
    assert hubs.search_trace_["objective"].iloc[-1] < tree.search_trace_["objective"].iloc[-1]
    assert abs(hubs.coef_.mean() - 1) < abs(tree.coef_.mean() - 1) / 2


def test_a_graph_far_worse_than_least_squares_warns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 20))
    X[:, 0] = X[:, 1:4].sum(axis=1) + 0.1 * X[:, 0]
    with pytest.warns(DataWarning, match="and least squares 1.000"):
        GraphicalRegression(max_clique=2, correction=False).fit(
            X, X[:, 0] - X[:, 1] - X[:, 2] - X[:, 3]
        )


@pytest.mark.filterwarnings("error::bayesreg.core.DataWarning")
@pytest.mark.parametrize("n_rows", [15, 400])
def test_sparse_predictors_raise_no_alarm(n_rows):
    for seed in range(10):
        assert GraphicalRegression().fit(*simulate(n_rows, random_state=seed)[:2]).converged_


def test_hubs_are_chosen_by_bic(dense):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 8)) + 0.5 * rng.normal(size=(40, 8))
    start = GraphicalRegression(start_graph="hubs").fit(X, X[:, 0]).search_trace_.iloc[0]

    def bic(graph):
        return dense.deviance(X, graph) + np.log(40) * graph.size()

    graph = nx.empty_graph(8)
    while True:
        stars = [nx.star_graph([hub, *(j for j in range(8) if j != hub)]) for hub in range(8)]
        best = min((nx.compose(graph, star) for star in stars), key=bic)
        if bic(best) > bic(graph) - 1e-9:
            break
        graph = best
    assert start["n_edges"] == graph.size() > 7
    assert start["objective"] == pytest.approx(bic(graph))


def test_screening_in_bulk_drops_no_move_that_gains(monkeypatch):
    rng = np.random.default_rng(0)
    X = simulate(60, 80).X + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 80))
    gram = np.corrcoef(X.T)
    plan = search.SearchPlan("bic", search.hub_graph(gram, 60, 0, 5), 0, 15, -np.inf, 1000)
    screened = search.search_graph(gram, gram[0], 60, plan).steps
    monkeypatch.setattr(search, "_MANY_MOVES", 4096)
    assert screened == search.search_graph(gram, gram[0], 60, plan).steps
    assert {step.sign for step in screened} == {-1, 0, 1}


@pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")
@pytest.mark.parametrize("criterion", ["bic", "sse"])
def test_a_long_search_on_the_eye_data_does_not_drift(reference_data, dense, criterion):
    table = reference_data("eyedata")
    y, X = table.pop("trim32").to_numpy(), table.to_numpy()
    model = GraphicalRegression(criterion).fit(X, y)
    graph = nx.convert_node_labels_to_integers(model.graph_)
    assert nx.is_chordal(graph)
    bic = dense.deviance(X, graph) + np.log(120) * graph.size()
    expected = bic if criterion == "bic" else dense.sse(X, y, graph)
    assert model.search_trace_["objective"].iloc[-1] == pytest.approx(expected, rel=1e-8)
