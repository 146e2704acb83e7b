"""The errors of the scores and the intervals of their ranks, in memory that grows with the data.

Given the item means, exchangeable scores have precision A = Q + I ⊗ Λ, too large to invert. With D
its diagonal blocks and U the indicators of a bounded number of groups of objects,

    A⁻¹ ≈ D⁻¹ + U [(UᵀAU)⁻¹ - (UᵀDU)⁻¹] Uᵀ.

The second term carries the errors that objects share because the same panel rated them. Sets of
objects that no evaluator links are independent, and are taken a batch at a time. A set with few
enough objects has a group for each, and then the formula is exact.
"""

import itertools

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse
import scipy.stats
from scipy.sparse.csgraph import connected_components

from bayesreg.rating.ratings import Uncertainty, count_pairs, sum_by, variance_along
from bayesreg.rating.system import System, block_rows, distinct_pairs

__all__ = ["interval_table", "most_groups", "ranking_table", "score_uncertainty"]

# The side of the largest matrix that is inverted, whatever the number of objects.
_MOST_UNKNOWNS = 512
_SMOOTHING_STEPS = 20
_DRAWS = 2000
_CELLS_AT_ONCE = 2_000_000


def most_groups(n_items: int) -> int:
    """How many groups a batch may have."""
    return max(_MOST_UNKNOWNS // n_items, 8)


def score_uncertainty(
    system: System,
    of_effects: System,
    prior: np.ndarray,
    scores: np.ndarray,
    directions: np.ndarray,
) -> Uncertainty:
    """The errors of the scores and of the evaluator effects, each from its own equations."""
    n_items = len(prior)
    group, edges = _groups(system, scores)
    sizes = np.bincount(group)
    coarse = _coarse_matrix(system, group)
    blocks = system.diagonal + prior
    local = np.linalg.inv(blocks)
    pooled = np.linalg.inv(sum_by(blocks, group, len(sizes)))

    shared, loadings, information = [], [], np.zeros_like(prior)
    for start, stop in itertools.pairwise(edges):
        span, n_groups = slice(start * n_items, stop * n_items), stop - start
        data = coarse[span, span].toarray()
        covariance = _inverse(data + np.kron(np.diag(sizes[start:stop]), prior))
        loading = covariance @ np.kron(sizes[start:stop, None], prior)
        information += data.reshape(n_groups, n_items, -1).sum(axis=0) @ loading
        loadings.append(loading.reshape(n_groups, n_items, n_items))
        pairs = covariance.reshape(n_groups, n_items, n_groups, n_items).transpose(0, 2, 1, 3)
        shared.append(np.moveaxis(variance_along(directions, pairs), -1, 0))

    # How each object's score follows the item means, and how well those are known.
    loading = np.concatenate(loadings)[group] + (local - (sizes * pooled.T).T[group]) @ prior
    of_mean = np.linalg.inv((information + information.T) / 2)
    effects = of_effects.evaluator_covariance
    return Uncertainty(
        own=np.maximum(variance_along(directions, local - pooled[group]), 0),
        group=group,
        shared=tuple(shared),
        common=variance_along(directions, loading @ of_mean @ loading.mT),
        relative=variance_along(directions, local),
        evaluator=variance_along(
            directions, effects + effects @ of_effects.spread(local) @ effects
        ),
        new_object=variance_along(directions, np.linalg.inv(prior) + of_mean),
    )


def _groups(system: System, scores: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each object's group, and the groups at which batches begin. Names play no part."""
    (n_objects, n_items), layout = scores.shape, system.layout
    limit = most_groups(n_items)
    if n_objects <= limit:
        return np.arange(n_objects), [0, n_objects]
    shape = layout.n_evaluators, n_objects
    links = count_pairs(layout.evaluator, layout.object, shape, layout.repeats)
    graph = scipy.sparse.block_array([[None, links.T], [links, None]])
    component = connected_components(graph, directed=False)[1][:n_objects]

    # Averaging over fellow objects brings those that one panel rated close together on a line.
    overall = position = scores.mean(axis=1)
    by_evaluator, by_object = links.sum(axis=1), links.sum(axis=0)
    for _ in range(_SMOOTHING_STEPS):
        position = links.T @ (links @ position / by_evaluator) / by_object
    order = np.lexsort((position + 1e-5 * overall, component))

    group, edges, used = np.empty(n_objects, int), [0], 0
    for members in np.split(order, np.flatnonzero(np.diff(component[order])) + 1):
        n_groups = min(len(members), limit)
        if used + n_groups - edges[-1] > limit:
            edges.append(used)
        group[members] = used + np.arange(len(members)) * n_groups // len(members)
        used += n_groups
    return group, [*edges, used]


def _coarse_matrix(system: System, group: np.ndarray) -> scipy.sparse.csr_array:
    """UᵀQU, which is block diagonal by batch."""
    layout, n_groups, precision = system.layout, int(group.max()) + 1, system.precision
    evaluator, member, link = distinct_pairs(layout.evaluator, group[layout.object])
    blocks = count_pairs(link, layout.pattern, (len(member), len(precision)), layout.weight)
    blocks = (blocks @ precision.reshape(len(precision), -1)).reshape(-1, *precision.shape[1:])
    own = block_rows(sum_by(blocks, member, n_groups), np.arange(n_groups + 1))
    starts = np.searchsorted(evaluator, np.arange(layout.n_evaluators + 1))
    shape = layout.n_evaluators * precision.shape[1], own.shape[1]
    links = scipy.sparse.bsr_array((blocks, member, starts), shape=shape)
    effects = block_rows(system.evaluator_covariance, np.arange(layout.n_evaluators + 1))
    return (own - links.T @ (effects @ links)).tocsr()


def _inverse(matrix: np.ndarray) -> np.ndarray:
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed:  # rounding, with next to no penalty on groups that share no evaluator
        return scipy.linalg.pinvh(matrix)
    lower, _ = scipy.linalg.lapack.dpotri(factor, lower=True)
    return lower + np.tril(lower, -1).T


def interval_table(
    scores: np.ndarray, errors: np.ndarray, index: pd.Index, level: float
) -> pd.DataFrame:
    """Scores with their standard errors and normal intervals."""
    reach = scipy.stats.norm.ppf((1 + level) / 2) * errors
    values = np.column_stack([scores, errors, scores - reach, scores + reach])
    return pd.DataFrame(values, index, ["score", "std_error", "lower", "upper"])


def ranking_table(
    scores: np.ndarray,
    uncertainty: Uncertainty,
    direction: int,
    objects: pd.Index,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """The objects from the highest score down, along one of `uncertainty`'s directions."""
    errors = uncertainty.errors()[:, direction]
    # Objects with the same data differ by rounding alone, and must share a rank.
    order = np.argsort(-scores, kind="stable")
    is_new = np.r_[True, -np.diff(scores[order]) > 1e-9 * errors[order][1:]]
    rank = np.maximum.accumulate(np.arange(len(order)) * is_new)
    table = interval_table(scores[order], errors[order], objects[order], level)

    ranks = _sample_ranks(scores, uncertainty, direction, order, np.random.default_rng(seed))
    tail = int((1 - level) / 2 * _DRAWS)
    ranks.sort(axis=0)
    first, tie = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    table["rank"] = rank + 1
    table["rank_lower"] = np.minimum(np.minimum.reduceat(ranks[tail], first)[tie], rank) + 1
    table["rank_upper"] = np.maximum(np.maximum.reduceat(ranks[-1 - tail], first)[tie], rank) + 1
    best = np.bincount(tie, (ranks == 0).mean(axis=0)) / np.bincount(tie)
    table["probability_best"] = best[tie]
    return table


def _sample_ranks(
    scores: np.ndarray,
    uncertainty: Uncertainty,
    direction: int,
    order: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Ranks from 0 in draws of the scores, for the objects in `order`.

    Random numbers go to objects in the order of their scores, so that names change nothing. The
    error that is common to all objects moves no rank.
    """
    own = np.sqrt(uncertainty.own[order, direction])
    roots = [_square_root(matrix[direction]) for matrix in uncertainty.shared]
    if roots:
        group = uncertainty.group[order]
        _, best_member = np.unique(group, return_index=True)
        sources = np.split(best_member, np.cumsum([len(root) for root in roots])[:-1])
    if uncertainty.adjustment is not None:
        factors = np.linalg.svd(uncertainty.adjustment.scores[order, direction], False)
    ranks = np.empty((_DRAWS, len(order)), dtype=np.int32)
    for chunk in np.array_split(ranks, min(-(-ranks.size // _CELLS_AT_ONCE), _DRAWS)):
        draws = scores[order] - scores.mean() + own * rng.standard_normal(chunk.shape)
        if roots:
            noise = rng.standard_normal(chunk.shape)
            shared = [noise[:, source] @ root for source, root in zip(sources, roots, strict=True)]
            draws += np.concatenate(shared, axis=1)[:, group]
        if uncertainty.adjustment is not None:
            # The factors have no natural order or sign, so the draws take a symmetric root.
            axes, sizes, _ = factors
            draws += (rng.standard_normal(chunk.shape) @ axes * sizes) @ axes.T
        np.put_along_axis(chunk, np.argsort(-draws, axis=1), np.arange(len(order)), axis=1)
    return ranks


def _square_root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
