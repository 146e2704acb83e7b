"""Cut an exhaustive search into chunks, choose the kernel for each, and estimate its time.

The plan depends on the problem's shape alone, never on the machine, so the chunks and the result
are the same wherever they run. A checkpoint holds its cut, so the cut may change between releases.
Only those of format 1 hold none: they resume as long as their search is cut as it was.

Free variables are put in one order, those with a single column first. A subset's first two
variables in that order are its pair, and the others its prefix.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesreg.subset.scoring.problem import ScoreSettings, SubsetData, settings_of

__all__ = [
    "CUBE_LANES",
    "Chunk",
    "Plan",
    "direct_lanes",
    "load_cut",
    "make_chunks",
    "make_plan",
    "save_cut",
    "seconds_for",
    "tuned",
]

CUBE_LANES = 64
_BLOCK = 2**17  # subsets that a kernel scores at once: about the size of a core's cache
# Subsets in one call of the pair sweep. Threads pass the GIL back and forth around each call, and
# they only gain when a call takes milliseconds.
_CALL = 2**19
_FEW = 20_000  # fewer subsets than this do not repay another compilation
_COMPILATION_SECONDS = 0.7
_MOST_CHUNKS = 200_000
_NANOSECOND = 1e-9
_SAVED = ("routes", "depth", "side", "n_lanes", "stack", "window", "widths")
_ROUTES = ("direct", "pairs", "cube")


class Chunk(NamedTuple):
    """Ranks ``start`` to ``stop`` of the prefixes (for "direct": subsets) of one size."""

    route: str  # "pairs", "cube" or "direct"
    size: int  # free variables of a subset; for "cube", of a prefix
    start: int
    stop: int
    first: int  # for "direct": how many of the variables have one column
    last: int  # for "pairs": first to last are the blocks of pairs
    seconds: float  # an estimate, for the progress bar


class Plan(NamedTuple):
    """How the subsets of some sizes are enumerated. Sizes here count free variables only."""

    sizes: tuple[int, ...]
    criteria: tuple[str, ...]
    routes: tuple[str, ...]  # one for each size
    order: np.ndarray  # the free variables
    n_single: int
    n_forced: int
    n_folds: int
    border: int
    settings: ScoreSettings
    depth: int = 1  # columns of a padded prefix
    side: int = 1  # a block of the pair sweep is side by side pairs, by n_lanes prefixes
    n_lanes: int = 1
    stack: int = 1  # blocks in a tile
    window: int = 10  # variables that the cube kernel takes in every combination
    widths: tuple[int, ...] = ()  # the padded widths for which the direct kernel is compiled
    shares: int = 24  # the chunks of a short search

    def columns(self, size: int) -> int:
        """Return the most columns that ``size`` free variables and the forced ones can have."""
        return max(1, self.settings.max_columns(size + self.n_forced))

    def n_blocks(self, position: int) -> int:
        """Count the blocks that hold the pairs before a position."""
        return math.comb(-(-min(position, self.n_single) // self.side) + 1, 2)

    def width(self, size: int) -> int:
        """Return the width to which the direct kernel pads subsets of ``size``."""
        return min(width for width in self.widths if width >= self.columns(size))


def direct_lanes(width: int) -> int:
    """Return the number of subsets in one call of the direct kernel."""
    return 2 ** int(np.clip(math.log2(_BLOCK / (width + 1) ** 2), 3, 12))


def _count(n: int, k: int) -> float:
    return float(min(math.comb(n, k), 10**300)) if 0 <= k <= n else 0.0


def _passes(plan: Plan) -> float:
    """Work for one subset, in units of one least-squares fit."""
    return sum(1.2 * plan.n_folds if name == "cv" else 1 for name in plan.criteria)


def _direct_seconds(plan: Plan, width: int) -> float:
    """Time for one subset on one core. Like those below, a rough fit to measurements."""
    fitted = plan.settings.prior == "fitted" and "free_energy" in plan.criteria
    fitting = 120 * width + 2 * width**3 if fitted else 0
    elimination = _passes(plan) * (2 * width**2 + 0.3 * width**3)
    return (40 + 20 * width + elimination + fitting) * _NANOSECOND


def _pair_seconds(plan: Plan) -> tuple[float, float]:
    """Time for one prefix, and for each pair of it."""
    prefix = 30 * plan.depth + _passes(plan) * plan.border * (6 + plan.depth * (3 + plan.depth / 3))
    pair = 5 + _passes(plan) * (3 + 0.3 * plan.depth)
    wasted = plan.side * (plan.side + plan.border / 2) / 2
    return (prefix + wasted * pair) * _NANOSECOND, pair * _NANOSECOND


def _cube_seconds(plan: Plan) -> float:
    """Time for one prefix with all its completions."""
    elimination = 0.4 * plan.depth * (plan.depth + plan.window) ** 2
    return (15 * 2**plan.window + _passes(plan) * (15 * 2**plan.window + elimination)) * _NANOSECOND


def _cube_sizes(plan: Plan) -> list[int]:
    """Sizes of the prefixes that some completion brings to a wanted size."""
    sizes = range(len(plan.order) - plan.window + 1)
    return [size for size in sizes if any(0 <= k - size <= plan.window for k in plan.sizes)]


def _families(plan: Plan, size: int, route: str) -> Iterator[tuple[int, float]]:
    """Yield the direct kernel's share of a size: numbers of one-column variables, with counts."""
    for singles in range(size + 1 if route == "direct" else 2):
        others = _count(len(plan.order) - plan.n_single, size - singles)
        if count := others and _count(plan.n_single, singles) * others:
            yield singles, count


def seconds_for(plan: Plan) -> float:
    """Estimate the time on one core, less compilation and what a bound sends back for scoring."""
    n_free = len(plan.order)
    if "cube" in plan.routes:
        return _cube_seconds(plan) * sum(_count(n_free - plan.window, k) for k in _cube_sizes(plan))
    seconds, (prefix, pair) = 0.0, _pair_seconds(plan)
    for size, route in zip(plan.sizes, plan.routes, strict=True):
        direct = sum(count for _, count in _families(plan, size, route))
        seconds += direct * _direct_seconds(plan, plan.width(size))
        if route == "pairs":
            seconds += _count(n_free - 2, size - 2) * prefix
            seconds += (_count(n_free, size) - direct) * pair
    return seconds


def make_plan(
    data: SubsetData, sizes: Sequence[int], criteria: Sequence[str], *, bounds: bool = True
) -> Plan:
    """Choose the cheapest way through all subsets of ``sizes`` (which count forced variables).

    The sweeps give only a bound on the free energy with a fitted prior scale. Without ``bounds``
    such a search is left to the direct kernel.
    """
    free = np.setdiff1d(np.arange(len(data.columns)), data.forced).astype(np.int32)
    several = (data.columns[free] >= 0).sum(axis=1) > 1
    plan = Plan(
        sizes=tuple(size - len(data.forced) for size in sizes),
        criteria=tuple(criteria),
        routes=("direct",) * len(sizes),
        order=free[np.argsort(several, kind="stable")],
        n_single=int((~several).sum()),
        n_forced=len(data.forced),
        n_folds=len(data.folds),
        border=data.X.shape[1] + 2,
        settings=settings_of(data),
    )
    large = [size for size in plan.sizes if _count(len(free), size) > _FEW]
    plan = plan._replace(widths=_widths(plan))
    options = [plan]
    if large and (bounds or data.prior != "fitted" or "free_energy" not in criteria):
        if plan.n_single >= plan.window:
            depth = plan.columns(min(max(plan.sizes), len(free) - plan.window))
            options.append(plan._replace(routes=("cube",) * len(sizes), depth=depth))
        if plan.n_single >= 2 and max(large) >= 3:
            options.append(_with_pairs(plan, [size for size in large if size >= 3]))
    return min(options, key=seconds_for)


def _widths(plan: Plan) -> tuple[int, ...]:
    """Pad subsets to the widest, unless a narrower program repays its compilation."""
    own = {size: w if (w := plan.columns(size)) <= 8 else -(-w // 4) * 4 for size in plan.sizes}
    widths = [max(own.values())]
    for width in sorted(set(own.values()), reverse=True):
        count = sum(_count(len(plan.order), size) for size in plan.sizes if own[size] <= width)
        saved = _direct_seconds(plan, widths[-1]) - _direct_seconds(plan, width)
        if count * saved > _COMPILATION_SECONDS:
            widths.append(width)
    return tuple(widths)


def _with_pairs(plan: Plan, sizes: list[int]) -> Plan:
    """Shape the blocks for the largest size: short where a prefix has few pairs."""
    n_free, size = len(plan.order), max(sizes)
    depth = plan.columns(size - 2)
    typical = min(n_free * (n_free - 1) / (size * (size - 1)), plan.n_single**2 / 2)
    side = 2 ** int(np.clip(math.log2(typical) / 2 - 1, 2, 4))
    folds = 2 * plan.n_folds if "cv" in plan.criteria else 1
    room = 2**22 / (folds * (depth + 3) * plan.border)
    # Every prefix of a batch is swept as far as its longest, so a batch holds a small share.
    most = min(room, _BLOCK / side**2, max(_count(n_free, size - 2) / 8, 64))
    n_lanes = 2 ** int(np.clip(math.log2(most), 4, 11))
    while 4 * side**2 * n_lanes <= _BLOCK and 32 * side**2 <= typical:
        side *= 2
    routes = tuple("pairs" if size in sizes else "direct" for size in plan.sizes)
    plan = plan._replace(routes=routes, depth=depth, side=side, n_lanes=n_lanes)
    stack = min(_CALL // (side**2 * n_lanes), plan.n_blocks(math.ceil(math.sqrt(2 * typical))))
    return plan._replace(stack=stack)


def tuned(plan: Plan) -> Plan:
    """The tuning that a checkpoint of format 1 was cut without.

    Middling blocks are halved, to fit the cache and overhang the triangle of pairs less. A short
    search gets fewer chunks, since each must fill a ranking and a sample of its own.
    """
    plan = plan._replace(shares=10)
    if plan.side not in (8, 16):
        return plan
    n_lanes = min(plan.n_lanes, 504)  # rows of 4,096 bytes would compete for the same cache lines
    stack = 8 * plan.stack * plan.n_lanes // n_lanes
    return plan._replace(side=plan.side // 2, n_lanes=n_lanes, stack=stack)


def _cut(count: int, lanes: int, each: float, target: float) -> Iterator[tuple[int, int, float]]:
    step = lanes * max(1, int(target / (each * lanes)))
    for start in range(0, count, step):
        stop = min(start + step, count)
        yield start, stop, (stop - start) * each


def _pair_chunks(plan: Plan, size: int, target: float) -> Iterator[Chunk]:
    """Prefixes come with their first variable descending, so each has fewer pairs than the last."""
    n_free, lanes, (prefix, pair) = len(plan.order), plan.n_lanes, _pair_seconds(plan)
    firsts = range(n_free - size + 2, 1, -1)
    counts = np.array([math.comb(n_free - 1 - first, size - 3) for first in firsts])
    pairs = np.array([math.comb(min(first, plan.n_single), 2) for first in firsts])
    ranks, spent = np.cumsum([0, *counts]), np.cumsum([0, *(counts * (prefix + pair * pairs))])
    cuts = np.interp(np.arange(0, spent[-1], target), spent, ranks).astype(np.int64)
    edges = np.unique([*(cuts // lanes * lanes), ranks[-1]])
    costs = np.diff(np.interp(edges, ranks, spent))
    for (start, stop), seconds in zip(itertools.pairwise(edges.tolist()), costs, strict=True):
        most = plan.n_blocks(firsts[np.searchsorted(ranks, start, side="right") - 1])
        share = 2 * target if stop - start <= lanes else math.inf  # one long batch is split
        each = float(seconds) / most
        for first, last, cost in _cut(most, 1, each, min(share, 2 * seconds + 1)):
            yield Chunk("pairs", size, start, stop, first, last, cost)


def make_chunks(plan: Plan) -> list[Chunk]:
    """List the chunks: enough for a few cores to share a short search, and each under a second."""
    seconds, n_free = seconds_for(plan), len(plan.order)
    target = max(float(np.clip(seconds / plan.shares, 0.02, 0.5)), seconds / _MOST_CHUNKS)
    chunks: list[Chunk] = []
    if "cube" in plan.routes:
        for size in _cube_sizes(plan):
            cuts = _cut(
                math.comb(n_free - plan.window, size), CUBE_LANES, _cube_seconds(plan), target
            )
            chunks += [Chunk("cube", size, start, stop, 0, 0, cost) for start, stop, cost in cuts]
        return chunks
    for size, route in zip(plan.sizes, plan.routes, strict=True):
        for singles, _ in _families(plan, size, route):
            count = math.comb(plan.n_single, singles)
            count *= math.comb(n_free - plan.n_single, size - singles)
            cuts = _cut(
                count,
                direct_lanes(plan.width(size)),
                _direct_seconds(plan, plan.width(size)),
                target,
            )
            chunks += [Chunk("direct", size, a, b, singles, 0, cost) for a, b, cost in cuts]
        if route == "pairs":
            chunks += _pair_chunks(plan, size, target)
    return chunks


def save_cut(plan: Plan, chunks: Sequence[Chunk]) -> dict[str, Any]:
    """Return the chunks and the choices that give them their meaning, for a checkpoint."""
    return {
        "plan": {name: getattr(plan, name) for name in _SAVED},
        "chunks": np.array([(_ROUTES.index(chunk.route), *chunk[1:-1]) for chunk in chunks]),
        "seconds": np.array([chunk.seconds for chunk in chunks]),
    }


def load_cut(plan: Plan, cut: dict[str, Any]) -> tuple[Plan, list[Chunk]]:
    """Undo `save_cut`, given any plan of the same search."""
    rows = zip(cut["chunks"].tolist(), cut["seconds"].tolist(), strict=True)
    chunks = [Chunk._make([_ROUTES[route], *rest, seconds]) for (route, *rest), seconds in rows]
    return plan._replace(**cut["plan"]), chunks
