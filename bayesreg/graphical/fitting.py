"""One fit on the host: choose the graph, estimate on it, and say what limits the result."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from bayesreg.core import (
    Design,
    Progress,
    Table,
    check_seed,
    listed,
    require_memory,
    warn,
    warn_degenerate,
)
from bayesreg.graphical.bootstrap import Resampling, bootstrap, wild_bootstrap
from bayesreg.graphical.chordal import Decomposition, pad, sequence_of
from bayesreg.graphical.columns import Columns, count_distinct, find_columns, unit_scaling
from bayesreg.graphical.correction import CorrectedEstimate, Corrector, graph_holds
from bayesreg.graphical.graphs import check_cliques, level_graph, read_graph
from bayesreg.graphical.least_squares import Estimate, estimate, inverse_gram
from bayesreg.graphical.search import SearchPlan, SearchResult, hub_graph, search_graph

if TYPE_CHECKING:
    from bayesreg.graphical.estimator import GraphicalRegression

__all__ = ["GraphicalFit", "fit_table"]

Floats = NDArray[np.float64]

_LEAST_RESIDUAL = 0.01
# The share of a corrected slope's variance that effects outside the pilot may make up unremarked.
_MOST_MISSED = 1 / 3


class GraphicalFit(NamedTuple):
    """The results, in the data's units. The search's losses are in its own."""

    columns: Columns
    sequence: Decomposition
    found: SearchResult | None
    coef: Floats
    intercept: float
    noise_variance: float
    scatter: float  # the variance of a new response that is not due to the slopes' covariance
    total_squares: float
    covariance: Floats
    covariance_method: str
    degrees_of_freedom: float
    resamples: Floats
    precision: Floats  # K, for unit columns
    support: NDArray[np.intp] | None  # the pilot's, if the estimate is corrected


class _UnitTable(NamedTuple):
    """The table in centred columns of unit length, each row times the root of its weight."""

    X: Floats
    y: Floats
    gram: Floats
    y_length: float
    columns: Columns
    design: Design
    n_distinct: int
    weights: Floats
    n_rows: float  # their sum


class _UnitSlopes(NamedTuple):
    """An estimate for the unit table, whose covariance is ``root.T @ root``."""

    coef: Floats
    root: Floats
    covariance_method: str
    degrees_of_freedom: float
    noise_variance: float
    scatter: float
    resamples: Floats
    support: NDArray[np.intp] | None


def fit_table(table: Table, settings: "GraphicalRegression") -> GraphicalFit:
    """Fit a table without gaps, as the estimator's arguments say."""
    seed, design = check_seed(settings.random_state), settings.design_
    X, y, weights = table.X, table.y, _counts(table)
    n_rows, rooted = float(weights.sum()), np.sqrt(weights)
    _require_memory(len(X), X.shape[1], settings)
    searching = isinstance(settings.graph, str)
    scaling, response = unit_scaling(X, weights), unit_scaling(y, weights)
    unit, y = rooted[:, None] * scaling.apply(X), rooted * response.apply(y)
    gram, n_distinct = unit.T @ unit, count_distinct(X)
    columns = find_columns(scaling, gram, n_distinct, alias=searching)
    length = float(response.scale)
    data = _UnitTable(unit, y, gram, length, columns, design, n_distinct, weights, n_rows)
    kept, names = columns.kept, design.columns

    search = _plan_search(data, settings) if searching else None
    adjacency = search.start if search else _given_graph(data, settings.graph, "graph")
    sharing = "share their effect" if searching else "may each be credited with all their effect"
    warn_degenerate(X, names, f"A constant gets the coefficient 0; dependent columns {sharing}.")
    found = None
    if search:
        with Progress(None, "Graph search", settings.progress) as bar:
            moments = (data.y @ unit)[kept]
            found = search_graph(gram[np.ix_(kept, kept)], moments, n_rows, search, bar)
        adjacency = found.adjacency
        _remark_on_search(data, search, found)

    sequence = sequence_of(adjacency, kept)
    cliques, separators = pad(sequence)
    require_memory(
        64 * cliques.size * cliques.shape[1],
        f"inverting {len(cliques):,} cliques of up to {cliques.shape[1]:,} columns",
        "use smaller cliques",
    )
    precision = np.asarray(inverse_gram(unit, cliques, separators))
    correct = settings.correction
    if correct == "auto":
        by_bic = search is not None and search.criterion == "bic"
        correct = by_bic and not graph_holds(unit, precision, kept, n_rows)
    if correct:
        slopes = _corrected_slopes(data, sequence, settings, seed)
    else:
        slopes = _plain_slopes(data, sequence, search, settings, seed)

    coef, root = columns.slopes(slopes.coef, length), columns.slopes(slopes.root, length)
    return GraphicalFit(
        columns=columns,
        sequence=sequence,
        found=found,
        coef=coef,
        intercept=float(response.center - scaling.center @ coef),
        # Never quite zero, so that an exact fit has a finite likelihood.
        noise_variance=length**2 * max(slopes.noise_variance, np.finfo(float).eps ** 2),
        scatter=length**2 * slopes.scatter,
        total_squares=0.0 if response.constant else length**2,
        covariance=root.T @ root,
        covariance_method=slopes.covariance_method,
        degrees_of_freedom=slopes.degrees_of_freedom,
        resamples=columns.slopes(slopes.resamples, length),
        precision=precision,
        support=slopes.support,
    )


def _counts(table: Table) -> Floats:
    """Return how many times each row counts."""
    if table.weights is None:
        return np.ones(len(table.y))
    if table.weights.mean() < 1 - 1e-9:
        raise ValueError(
            f"sample_weight counts rows, and these weights make {len(table.y)} rows count as only "
            f"{table.weights.sum():.3g}. For relative weights, divide them by their mean."
        )
    return table.weights


def _plain_slopes(
    data: _UnitTable,
    sequence: Decomposition,
    search: SearchPlan | None,
    settings: "GraphicalRegression",
    seed: int,
) -> _UnitSlopes:
    """Estimate by the paper's formula."""
    kept, names = data.columns.kept, data.design.columns
    result = jax.tree.map(np.asarray, estimate(data.X, data.y, *pad(sequence), data.weights))
    complete = len(sequence.cliques) <= 1  # least squares, for which the formula is exact
    least_rss = None if complete else _least_rss(data)
    _remark_on_fit(data, result, least_rss if search and data.y.any() else None)

    resamples = np.zeros((0, len(names)))
    if settings.n_bootstrap:
        repeated = search if settings.bootstrap == "search" else None
        base = pad(sequence_of(repeated.start, kept) if repeated else sequence)
        rooted = np.sqrt(data.weights)
        X, y = data.X / rooted[:, None], data.y / rooted
        task = Resampling(X, y, data.weights, kept, names, *base, repeated, seed)
        resamples = bootstrap(task, settings.n_bootstrap, settings.n_jobs, settings.progress)

    method = _covariance_method(settings, "formula" if complete else "jackknife")
    freedom = data.n_rows - 1.0
    if method == "formula":
        root, freedom = result.formula_root, float(np.clip(result.residual_df, 1, freedom))
    else:
        root = _bootstrap_root(resamples) if method == "bootstrap" else result.jackknife_root
    noise, scatter = _noise_and_scatter(data, result, root, least_rss)
    return _UnitSlopes(result.coef, root, method, freedom, noise, scatter, resamples, None)


def _corrected_slopes(
    data: _UnitTable, sequence: Decomposition, settings: "GraphicalRegression", seed: int
) -> _UnitSlopes:
    """Estimate with the correction."""
    kept, n_rows = data.columns.kept, data.n_rows
    corrector = Corrector(data.X, kept, pad(sequence), data.weights, data.n_distinct)
    result = corrector.estimate(data.y)
    _remark_on_pilot(data, corrector, result)

    resamples = np.zeros((0, len(result.coef)))
    if count := settings.n_bootstrap:
        again, n_jobs = settings.bootstrap == "search", settings.n_jobs
        resamples = wild_bootstrap(corrector, result, again, seed, count, n_jobs, settings.progress)

    method = _covariance_method(settings, "formula" if corrector.is_least_squares else "jackknife")
    noise = result.noise_variance
    if method == "bootstrap":
        root = _bootstrap_root(resamples)
    else:
        root = result.root * (noise**0.5 if method == "formula" else result.errors[:, None])
    freedom, scatter = result.degrees_of_freedom, noise * (1 + 1 / n_rows)
    return _UnitSlopes(
        result.coef, root, method, freedom, noise, scatter, resamples, result.support
    )


def _covariance_method(settings: "GraphicalRegression", usual: str) -> str:
    if settings.covariance != "auto":
        return settings.covariance
    return "bootstrap" if settings.n_bootstrap else usual


def _bootstrap_root(resamples: Floats) -> Floats:
    return (resamples - resamples.mean(axis=0)) / np.sqrt(len(resamples) - 1)


def _require_memory(n_rows: int, size: int, settings: "GraphicalRegression") -> None:
    # A dense start graph makes every pair a cached move of the search on SSE.
    dense = isinstance(settings.graph, str) and settings.graph == "sse"
    squares = 8 + 30 * (dense and settings.start_graph is not None)
    searches = 5 * (settings.n_bootstrap > 0 and settings.bootstrap == "search")
    require_memory(
        8.0 * size * ((squares + 2 * searches) * size + 12 * n_rows + 5 * settings.n_bootstrap),
        f"graphical regression on {n_rows:,} rows and {size:,} predictors",
        "screen the predictors first, or lower n_bootstrap",
    )


def _given_graph(data: _UnitTable, graph: Any, argument: str) -> NDArray[np.bool_]:
    kept = data.columns.kept
    adjacency = read_graph(graph, data.design, argument)[np.ix_(kept, kept)]
    cliques = sequence_of(adjacency, kept).cliques
    check_cliques(cliques, data.gram, len(data.X), data.design.columns, argument)
    return adjacency


def _plan_search(data: _UnitTable, settings: "GraphicalRegression") -> SearchPlan:
    kept, n_rows, rank = data.columns.kept, data.n_rows, data.n_distinct - 1
    automatic = settings.max_clique == "auto"
    # A quarter of the rows keeps every clique well determined, in a resample too.
    max_clique = min(max(2, (rank + 1) // 4), rank - 1) if automatic else settings.max_clique
    max_clique = max(1, min(int(max_clique), rank))
    criterion, bic = settings.graph, settings.graph == "bic"
    penalty = float(settings.edge_penalty) / (1 if bic else data.y_length**2)

    if settings.start_graph is None:
        start = level_graph(data.design, kept, max_clique)
        cliques = sequence_of(start, kept).cliques if start.any() else []
        if any(np.linalg.eigvalsh(data.gram[np.ix_(c, c)])[0] < 1e-9 for c in cliques):
            start[:] = False
    elif isinstance(settings.start_graph, str):
        gram = data.gram[np.ix_(kept, kept)]
        start = hub_graph(gram, n_rows, penalty if bic else 0.0, max_clique - 1)
    else:
        start = _given_graph(data, settings.start_graph, "start_graph")
        largest = max(sequence_of(start, kept).cliques, key=len, default=[])
        if len(largest) > max_clique and not automatic:
            raise ValueError(
                f"start_graph has a clique of {len(largest)} columns, above max_clique="
                f"{max_clique}: {listed((data.design.columns[j] for j in largest), 40)}."
            )
        max_clique = max(max_clique, len(largest))

    floor = settings.min_residual
    if floor == "auto":
        floor = _LEAST_RESIDUAL if len(kept) >= n_rows - 1 else 0
    least_loss = -np.inf if bic or not floor else float(floor)
    return SearchPlan(criterion, start, penalty, max_clique, least_loss, int(settings.max_iter))


def _remark_on_search(data: _UnitTable, search: SearchPlan, found: SearchResult) -> None:
    kept, n_rows = data.columns.kept, data.n_rows
    if found.stop == "max_iter":
        warn(
            f"The graph search stopped at max_iter={search.max_iter}, and more moves may improve "
            "it. Raise max_iter, or edge_penalty.",
            ConvergenceWarning,
        )
    if search.criterion == "sse" and (found.stop == "floor" or len(kept) >= n_rows - 1):
        bound = f", and was stopped by min_residual={search.least_loss:g}" * (found.stop == "floor")
        warn(
            f"The search on SSE left a residual of {found.steps[-1].loss:.1%} of the total sum of "
            f"squares{bound}. With {len(kept)} predictors and {n_rows:g} rows it can overfit y, "
            "so that residual says little about the noise, and the coefficients are biased. "
            "graph='bic' does not look at y; edge_penalty also holds the search back."
        )
    if found.singular:
        tied = kept[min(found.singular, key=len)]
        warn(
            f"The search could not join {listed((data.design.columns[j] for j in tied), 40)}, "
            "which are collinear, so their coefficients may be biased. Drop one of those columns."
        )


def _remark_on_pilot(data: _UnitTable, corrector: Corrector, result: CorrectedEstimate) -> None:
    """Warn of a signal that is not sparse, and of columns that the pilot's explain exactly."""
    size, names = len(result.support), np.array(data.design.columns, dtype=object)
    crowded = not corrector.is_least_squares and size > data.n_distinct / 4
    if crowded or result.missed_share > _MOST_MISSED:
        sign = (
            f"the pilot needs {size} predictors for {data.n_distinct} rows"
            if crowded
            else f"the pilot holds {size} predictors, and the effects beyond it make up about "
            f"{result.missed_share:.0%} of a typical coefficient's variance"
        )
        warn(
            f"The signal is not sparse enough for the correction: {sign}. Intervals may cover "
            "less than they claim, and a discovery may stand in for other predictors. Use more "
            "rows, or fewer predictors chosen without looking at y."
        )
    kept = data.columns.kept
    if len(tied := kept[~result.root[:, kept].any(axis=0)]):
        warn(
            f"{listed(names[tied], 40)} cannot be told from a combination of the pilot's columns, "
            f"{listed(names[result.support], 40)}. They get the coefficient 0, and those columns "
            "the credit for their effects. Drop collinear columns."
        )


def _remark_on_fit(data: _UnitTable, result: Estimate, least_rss: float | None) -> None:
    """Warn of a graph that misses correlation, also by comparison with `least_rss` if given."""
    size, rank = len(data.columns.kept), data.n_rows - 1
    if result.residual_df <= 1e-3:
        warn(
            f"{size} predictors fit {rank + 1:g} rows exactly, so the noise cannot be estimated. "
            "The variance of y stands in for it."
        )
    # y'Hy / y'y sums the squared correlations of y with each column's residual on its earlier
    # neighbours. Under the true graph those residuals are independent, so `rank` times the sum is
    # at most about noncentral chi-squared, with `size` degrees of freedom and noncentrality `rank`.
    overshoot = float(data.y @ data.X @ result.coef)
    if rank * overshoot > size + rank + 4 * np.sqrt(2 * size + 4 * rank):
        warn(
            f"The fitted values overshoot y by a factor of {overshoot:.1f}, where chance explains "
            f"up to about {1 + size / rank:.1f}: the graph leaves out correlation among the "
            "predictors, so the coefficients are biased and their intervals too sure. Set "
            "correction=True, or use a denser graph: if the predictors share a common factor, "
            "search from start_graph='hubs'."
        )
    elif least_rss is not None:
        # Under the true graph, `rank` times the R² given up is of the order of chi-squared.
        best, reached = 1 - least_rss, 2 * overshoot - np.sum((data.X @ result.coef) ** 2)
        if rank * (best - reached) > 2 * (1 + size / rank) * (size + 4 * np.sqrt(2 * size)):
            warn(
                f"The graph reaches an R² of {reached:.3f} and least squares {best:.3f}, a wider "
                "gap than chance explains: the graph leaves out correlation among the predictors, "
                "so the coefficients are biased. With this many rows, use a denser graph: the "
                "complete one gives least squares."
            )


def _least_rss(data: _UnitTable) -> float | None:
    """Return the residual sum of squares of least squares, if the rows leave it any freedom."""
    kept = data.columns.kept
    if len(kept) >= data.n_distinct - 1:
        return None
    gram = data.gram[np.ix_(kept, kept)] + 1e-10 * np.eye(len(kept))
    coef = np.zeros(len(data.gram))
    coef[kept] = np.linalg.solve(gram, (data.y @ data.X)[kept])
    return float(np.sum((data.y - data.X @ coef) ** 2))


def _noise_and_scatter(
    data: _UnitTable, result: Estimate, root: Floats, least_rss: float | None
) -> tuple[float, float]:
    """Return the noise's variance, and that of a new response apart from the slopes' error.

    The graph's residual holds the noise, the slopes' sampling error and their bias. Least squares,
    where it exists, isolates the first, so that a prediction need not count the second twice.
    """
    n_rows = data.n_rows
    if least_rss is None:
        return float(result.noise_variance), float(result.noise_variance) * (1 + 1 / n_rows)
    noise = least_rss / (n_rows - 1 - len(data.columns.kept))
    rss = np.sum((data.y - data.X @ result.coef) ** 2)
    from_slopes = np.sum(root @ data.gram * root)
    return noise, max(noise * (1 + 1 / n_rows), float(rss - from_slopes) / n_rows)
