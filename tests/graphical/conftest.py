"""Dense, slow and independent versions of what the package computes locally."""

from itertools import combinations
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest


def inverse_gram(X, graph):
    """K from networkx's cliques and a junction tree of them. Nodes are column positions."""
    X = X - X.mean(axis=0)
    cliques = [frozenset(clique) for clique in nx.find_cliques(graph)]
    overlaps = nx.Graph()
    overlaps.add_weighted_edges_from((a, b, len(a & b)) for a, b in combinations(cliques, 2))
    separators = [a & b for a, b in nx.maximum_spanning_tree(overlaps).edges]
    K = np.zeros((X.shape[1],) * 2)
    for sign, sets in ((1, cliques), (-1, separators)):
        for members in map(sorted, filter(None, sets)):
            K[np.ix_(members, members)] += sign * np.linalg.inv(X[:, members].T @ X[:, members])
    return K


def coef(X, y, graph):
    return inverse_gram(X, graph) @ (X - X.mean(axis=0)).T @ y


def sse(X, y, graph):
    return np.sum((y - y.mean() - (X - X.mean(axis=0)) @ coef(X, y, graph)) ** 2)


def deviance(X, graph):
    """Minus twice the Gaussian log-likelihood of X, less that of the empty graph."""
    unit = (X - X.mean(axis=0)) / X.std(axis=0) / np.sqrt(len(X))
    K = inverse_gram(unit, graph)
    return len(X) * (np.trace(K @ unit.T @ unit) - len(K) - np.linalg.slogdet(K)[1])


def toggled(graph, a, b):
    other = graph.copy()
    (other.remove_edge if other.has_edge(a, b) else other.add_edge)(a, b)
    return other


def legal_pairs(graph, max_clique):
    neighbours = {pair: toggled(graph, *pair) for pair in combinations(sorted(graph), 2)}
    return {
        pair: other
        for pair, other in neighbours.items()
        if nx.is_chordal(other) and max(map(len, nx.find_cliques(other))) <= max_clique
    }


def random_chordal(size, seed, density=0.25):
    return nx.complete_to_chordal_graph(nx.gnp_random_graph(size, density, seed=seed))[0]


@pytest.fixture(scope="session")
def dense():
    return SimpleNamespace(
        inverse_gram=inverse_gram,
        coef=coef,
        sse=sse,
        deviance=deviance,
        toggled=toggled,
        legal_pairs=legal_pairs,
        random_chordal=random_chordal,
    )
