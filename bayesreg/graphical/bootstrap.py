"""The bootstrap of the slopes: of rows for the plain estimate, of signs for the corrected one."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from bayesreg.core import Progress, listed, parallel_map
from bayesreg.graphical.chordal import pad, sequence_of
from bayesreg.graphical.columns import count_distinct, unit_scaling
from bayesreg.graphical.correction import CorrectedEstimate, Corrector
from bayesreg.graphical.least_squares import SINGULAR, graphical_least_squares
from bayesreg.graphical.search import SearchPlan, search_graph

__all__ = ["Resampling", "bootstrap", "wild_bootstrap"]

Floats = NDArray[np.float64]

_MOST_DRAWS = 500  # for one usable resample
_CELLS_A_TASK = 2**20


class Resampling(NamedTuple):
    """Data in unit columns, and the graph that every resample must be able to carry.

    With a `search`, that graph is its start.
    """

    X: Floats
    y: Floats
    weights: Floats
    kept: NDArray[np.intp]
    names: Sequence[str]
    cliques: NDArray[np.int32]
    separators: NDArray[np.int32]
    search: SearchPlan | None
    seed: int


def bootstrap(task: Resampling, count: int, n_jobs: int | None, progress: bool | str) -> Floats:
    """Return the slopes of `count` resamples of the rows. Each has a seed of its own."""
    size = 1 if task.search else int(np.clip(_CELLS_A_TASK // task.X.size, 1, 100))
    return _in_chunks(partial(_refit, task), task.seed, count, size, n_jobs, progress)


def wild_bootstrap(
    corrector: Corrector,
    fit: CorrectedEstimate,
    choose_again: bool,
    seed: int,
    count: int,
    n_jobs: int | None,
    progress: bool | str,
) -> Floats:
    """Return the corrected slopes of `count` resamples, in which the errors take random signs.

    X stays as it is. Resampled rows would leave too few distinct ones for the same scores.
    """
    flip = partial(_flip_signs, corrector, fit, choose_again)
    return _in_chunks(flip, seed, count, 4 if choose_again else 250, n_jobs, progress)


def _in_chunks(
    refit: Callable[[list[np.random.Generator]], Floats],
    seed: int,
    count: int,
    size: int,
    n_jobs: int | None,
    progress: bool | str,
) -> Floats:
    rngs = [np.random.default_rng([seed, number]) for number in range(count)]
    chunks = [rngs[first : first + size] for first in range(0, count, size)]
    with Progress(len(chunks), "Bootstrap", progress) as bar:
        return np.vstack(parallel_map(refit, chunks, n_jobs=n_jobs, progress=bar))


def _flip_signs(
    corrector: Corrector, fit: CorrectedEstimate, again: bool, rngs: list[np.random.Generator]
) -> Floats:
    errors = fit.errors * np.array([rng.choice([-1.0, 1.0], len(fit.errors)) for rng in rngs])
    if again:
        return fit.coef + np.array([corrector.refit(fit, some) for some in errors])
    return fit.coef + errors @ fit.root


def _refit(task: Resampling, rngs: list[np.random.Generator]) -> Floats:
    data = jnp.asarray(task.X), jnp.asarray(task.y)
    return np.array([_refit_one(task, data, rng) for rng in rngs])


def _refit_one(task: Resampling, data: tuple[Array, Array], rng: np.random.Generator) -> Floats:
    """Draw rows until every clique can be inverted, as the paper prescribes."""
    failures: Counter[tuple[int, ...]] = Counter()
    for _ in range(_MOST_DRAWS):
        counts = _draw_counts(task.weights, rng).astype(float)
        culprit = task.kept[np.ptp(task.X[counts > 0], axis=0)[task.kept] == 0][:1]
        if not len(culprit):
            coef, culprit = _solve(data, task.cliques, task.separators, counts)
        if not len(culprit) and task.search:
            coef, culprit = _solve(data, *_search_again(task, task.search, counts), counts)
        if not len(culprit):
            return coef
        failures[tuple(culprit)] += 1
    commonest = failures.most_common(1)[0][0]
    raise ValueError(
        f"None of {_MOST_DRAWS} bootstrap resamples could be fitted, most often because of "
        f"{listed((task.names[j] for j in commonest), 40)}. A resample has about 63% of the rows; "
        "it needs more of them than the largest clique has columns, and every column must vary in "
        "it. Use smaller cliques, merge rare levels, or set n_bootstrap=0."
    )


def _draw_counts(weights: Floats, rng: np.random.Generator) -> NDArray[np.int64]:
    if (weights == 1).all():
        return np.bincount(rng.integers(len(weights), size=len(weights)), minlength=len(weights))
    return rng.multinomial(round(weights.sum()), weights / weights.sum())


def _solve(
    data: tuple[Array, Array], cliques: NDArray, separators: NDArray, counts: Floats
) -> tuple[Floats, NDArray]:
    """Return the slopes, and the columns of a clique that cannot be inverted, if there is one."""
    solution = graphical_least_squares(*data, cliques, separators, counts)
    too_large = (cliques >= 0).sum(axis=1) >= np.count_nonzero(counts)
    bad = cliques[too_large | ~(np.asarray(solution.unexplained) > SINGULAR)][:1]
    return np.asarray(solution.coef), bad[bad >= 0]


def _search_again(task: Resampling, search: SearchPlan, counts: Floats) -> tuple[NDArray, NDArray]:
    X, y, counts = task.X[np.ix_(counts > 0, task.kept)], task.y[counts > 0], counts[counts > 0]
    response = unit_scaling(y, counts)
    X, y = unit_scaling(X, counts).apply(X), response.apply(y)
    search = search._replace(max_clique=min(search.max_clique, count_distinct(X) - 1))
    if search.criterion == "sse":  # its penalty is a share of the total sum of squares
        search = search._replace(penalty=search.penalty / float(response.scale) ** 2)
    rooted = np.sqrt(counts)[:, None] * X
    found = search_graph(rooted.T @ rooted, (counts * y) @ X, counts.sum(), search)
    return pad(sequence_of(found.adjacency, task.kept))
