"""The estimator's arguments, and their checks."""

from typing import Any, NamedTuple

from bayesreg.core import check_choice, check_number

__all__ = ["Settings", "check_settings"]


class Settings(NamedTuple):
    """The arguments of `GraphicalRegression`."""

    graph: Any
    edge_penalty: float
    max_clique: Any
    start_graph: Any
    min_residual: Any
    max_iter: int
    covariance: str
    n_bootstrap: int
    bootstrap: str
    progress: bool | str
    n_jobs: int | None
    random_state: Any


def check_settings(settings: Settings) -> None:
    """Raise for an argument that is wrong whatever the data."""
    searching = isinstance(settings.graph, str)
    if searching and settings.graph not in ("bic", "sse"):
        raise ValueError(
            "graph must be 'bic', 'sse', a networkx graph or an adjacency matrix; got "
            f"{settings.graph!r}."
        )
    if isinstance(settings.start_graph, str):
        check_choice("start_graph, unless it is a graph,", settings.start_graph, ("hubs", None))
    check_number("edge_penalty", settings.edge_penalty, minimum=0)
    check_number("max_clique", settings.max_clique, minimum=1, integer=True, words=("auto",))
    check_number("min_residual", settings.min_residual, minimum=0, maximum=1, words=("auto",))
    check_number("max_iter", settings.max_iter, minimum=1, integer=True)
    check_choice("covariance", settings.covariance, ("auto", "formula", "jackknife", "bootstrap"))
    check_number("n_bootstrap", settings.n_bootstrap, minimum=0, integer=True)
    check_choice("bootstrap", settings.bootstrap, ("fixed", "search"))
    if settings.n_bootstrap < 2 and (settings.n_bootstrap or settings.covariance == "bootstrap"):
        raise ValueError("A bootstrap needs n_bootstrap of at least 2; 1000 is usual.")
    if not searching and (settings.bootstrap == "search" or settings.start_graph is not None):
        raise ValueError(
            "start_graph and bootstrap='search' belong to a search: they need graph='bic' or "
            "graph='sse', and a graph was given."
        )
