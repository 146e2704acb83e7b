"""Branch and bound: the proven best subsets of each size, without a look at most of the others.

`problem` prepares the trees, `kernel` walks them, and `incumbents` keeps the best subsets so far.
The work goes in rounds: the open nodes are dealt out to tasks, which return those that they leave
open. The dealing depends on the nodes alone, so the result is the same on any number of cores.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from bayesreg.core import Progress, cancellation, inline_device, parallel_map
from bayesreg.subset.branch_and_bound.incumbents import (
    Incumbents,
    Wanted,
    beam_search,
    from_hits,
    limits_of,
    merge,
)
from bayesreg.subset.branch_and_bound.kernel import ABSENT, FREE, KEPT, LANES, PENDING, Tree, walk
from bayesreg.subset.branch_and_bound.problem import (
    BoundedProblem,
    NoBound,
    bounded_problem,
    make_tree,
)
from bayesreg.subset.checkpoint import recall, remember
from bayesreg.subset.scoring.problem import count_subsets
from bayesreg.subset.search import Findings, Job, SizeResult, empty_result

__all__ = ["NoBound", "bounded_problem", "search"]

_QUEUE = 1024  # open nodes in one call of the kernel
_TASK_STEPS = 4096  # about half a second
_FIRST_STEPS = 768  # before the work is shared out, which costs each node its way from the root
_FEWEST_STEPS = 32  # of branching, once a start has been reached from the root
_NODES_A_TASK, _MOST_TASKS = 2 * LANES, 256


class Frontier(NamedTuple):
    """The state of a search, or of one task's share."""

    nodes: Int[np.ndarray, "nodes slots"]  # the open ones, as the kernel's starts
    incumbents: Incumbents
    n_steps: int = 0


def search(job: Job, sizes: Sequence[int], most_nodes: float = math.inf) -> Findings:
    """Rank the subsets of ``sizes``. If ``most_nodes`` end it early, some sizes are not proven."""
    problem, wanted = bounded_problem(job.data), Wanted(list(sizes), job.n_best)
    if saved := recall(job.path, job.fingerprint, "branch and bound", None):
        frontier, n_tasks = Frontier(saved[0], Incumbents(*saved[1]), saved[2]), saved[3]
    else:
        frontier, n_tasks = _start(problem, wanted), 1
    with Progress(None, "Branch and bound, nodes", job.progress) as bar:
        while len(frontier.nodes) and (left := most_nodes / LANES - frontier.n_steps) > 0:
            limit = min(2 * n_tasks, _MOST_TASKS, len(frontier.nodes) / _NODES_A_TASK)
            n_tasks = 2 ** max(int(math.log2(min(limit, left / _TASK_STEPS))), 1)
            shares = [
                Frontier(frontier.nodes[task::n_tasks], frontier.incumbents)
                for task in range(n_tasks)
            ]
            task = partial(_advance, problem, wanted, bar=bar)
            nodes, found, steps = zip(*parallel_map(task, shares, n_jobs=job.n_jobs), strict=True)
            frontier = Frontier(
                np.concatenate(nodes), merge(found, wanted), frontier.n_steps + sum(steps)
            )
            saved = frontier.nodes, tuple(frontier.incumbents), frontier.n_steps, n_tasks
            remember(job.path, job.fingerprint, "branch and bound", saved)
    return Findings(_results(job, problem, wanted, frontier), {})


def _start(problem: BoundedProblem, wanted: Wanted) -> Frontier:
    """Find good subsets to cut against, and walk alone for a while."""
    found = [Incumbents(np.zeros((0, (problem.extra >= 0).sum()), bool), np.zeros(0))]
    for root in problem.roots[:2]:
        found.append(beam_search(problem, make_tree(problem, root == ABSENT), root, wanted))
    frontier = Frontier(problem.roots, merge(found, wanted))
    return _advance(problem, wanted, frontier, _FIRST_STEPS)


def _advance(
    problem: BoundedProblem,
    wanted: Wanted,
    frontier: Frontier,
    most_steps: int | None = None,
    bar: Progress | None = None,
) -> Frontier:
    """Walk on for so many steps: by default, those of a task."""
    (nodes, incumbents, n_steps), most_steps = frontier, most_steps or _TASK_STEPS

    @lru_cache(1)
    def tree_without(absent: tuple[bool, ...]) -> Tree:
        return jax.device_put(make_tree(problem, np.array(absent)), inline_device())

    while len(nodes) and n_steps < most_steps:
        if (stop := cancellation.get()) is not None and stop.is_set():
            raise KeyboardInterrupt
        absent = nodes[0] == ABSENT
        same_tree = np.flatnonzero(((nodes == ABSENT) == absent).all(axis=1))[:_QUEUE]
        limits = limits_of(problem, incumbents, wanted)
        starts = np.resize(nodes[same_tree], (_QUEUE, len(absent)))
        fewest = _FEWEST_STEPS + int((starts[0] > PENDING).sum())
        most = max(most_steps - n_steps, fewest)
        state = walk(tree_without(tuple(absent)), limits, starts, len(same_tree), fewest, most)
        state = jax.tree.map(np.asarray, state)
        opened = state.stacks[np.arange(len(absent)) < state.height[:, None]]
        opened[(opened != FREE) & (opened < ABSENT)] += PENDING
        nodes = np.concatenate([opened, np.delete(nodes, same_tree[: state.n_started], axis=0)])
        hits = state.hits[np.arange(state.hits.shape[1]) < state.n_hits[:, None]]
        incumbents = merge([incumbents, from_hits(problem, hits, limits)], wanted)
        n_steps += int(state.n_steps)
        if bar is not None:
            bar.update(LANES * int(state.n_steps))
    return Frontier(nodes, incumbents, n_steps)


def _results(
    job: Job, problem: BoundedProblem, wanted: Wanted, frontier: Frontier
) -> dict[int, SizeResult]:
    """A size is proven once no open node holds a subset of it."""
    open_variables = frontier.nodes[:, problem.extra >= 0]
    least = (open_variables == KEPT + PENDING).sum(axis=1)
    most = least + (open_variables == FREE).sum(axis=1)
    members, key = frontier.incumbents
    results, found = {}, members.sum(axis=1)
    for size in wanted.sizes:
        own = np.flatnonzero(found == size)
        last = key[own[: wanted.n_best]].max(initial=-np.inf)
        own = own[key[own] <= last + 2 * problem.slack * problem.order.factor ** len(problem.gram)]
        proven = not ((least <= size) & (size <= most)).any()
        covered = count_subsets(job.data, size) if proven else len(own)
        results[size] = empty_result(size, members.shape[1])._replace(
            best=members[own].nonzero()[1].reshape(len(own), size).astype(np.int32),
            best_energy=key[own],
            n_evaluated=covered,
            n_spared=covered - len(own),
            search="branch_and_bound" if proven else "unfinished",
        )
    return results
