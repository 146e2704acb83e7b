"""The posterior covariance of the exchangeable scores, in memory that grows only with the data.

Given the item means, the scores have precision A = Q + I ⊗ Λ, which is too large to invert. With D
its diagonal blocks and U the indicators of a bounded number of groups of objects,

    A⁻¹ ≈ D⁻¹ + U [(UᵀAU)⁻¹ - (UᵀDU)⁻¹] Uᵀ.

The second term carries the errors that objects share because the same panel rated them. Sets of
objects that no evaluator links are independent, and are taken a batch at a time. A set with few
enough objects has a group for each, and then the formula is exact.
"""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from bayesreg.rating.ratings import count_pairs, distinct_pairs, sum_by
from bayesreg.rating.solution import Uncertainty, variance_along
from bayesreg.rating.system import System, block_rows

__all__ = ["most_groups", "score_uncertainty"]

# The side of the largest matrix that is inverted, whatever the number of objects.
_MOST_UNKNOWNS = 512
_SMOOTHING_STEPS = 20


def most_groups(n_items: int) -> int:
    """How many groups a batch may have."""
    return max(_MOST_UNKNOWNS // n_items, 8)


def score_uncertainty(
    system: System, prior: np.ndarray, scores: np.ndarray, directions: np.ndarray
) -> Uncertainty:
    """The errors of the scores, and of the evaluator effects, along `directions`."""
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
    effects = system.evaluator_covariance
    return Uncertainty(
        own=np.maximum(variance_along(directions, local - pooled[group]), 0),
        group=group,
        shared=tuple(shared),
        common=variance_along(directions, loading @ of_mean @ loading.mT),
        relative=variance_along(directions, local),
        evaluator=variance_along(directions, effects + effects @ system.spread(local) @ effects),
        new_object=variance_along(directions, np.linalg.inv(prior) + of_mean),
    )


def _groups(system: System, scores: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each object's group, and the groups at which batches begin. Names play no part."""
    (n_objects, n_items), layout = scores.shape, system.layout
    limit = most_groups(n_items)
    if n_objects <= limit:
        return np.arange(n_objects), [0, n_objects]
    links = count_pairs(layout.evaluator, layout.object, (layout.n_evaluators, n_objects))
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
    blocks = count_pairs(link, layout.pattern, (len(member), len(precision)))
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
