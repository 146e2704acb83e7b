"""Scores and ranks with their intervals, as tables."""

import numpy as np
import pandas as pd
import scipy.stats

from bayesreg.rating.solution import Uncertainty

__all__ = ["interval_table", "ranking_table"]

_DRAWS = 2000
_CELLS_AT_ONCE = 2_000_000


def interval_table(
    scores: np.ndarray, errors: np.ndarray, index: pd.Index, level: float
) -> pd.DataFrame:
    """Scores with their standard errors and normal intervals."""
    reach = scipy.stats.norm.ppf((1 + level) / 2) * errors
    columns = {
        "score": scores,
        "std_error": errors,
        "lower": scores - reach,
        "upper": scores + reach,
    }
    return pd.DataFrame(columns, index=index)


def ranking_table(
    scores: np.ndarray,
    uncertainty: Uncertainty,
    direction: int,
    objects: pd.Index,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """The objects from the highest score down, along one of `uncertainty`'s directions."""
    errors = np.sqrt(uncertainty.total()[:, direction])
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
    table["probability_best"] = (np.bincount(tie, (ranks == 0).mean(axis=0)) / np.bincount(tie))[
        tie
    ]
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
    ranks = np.empty((_DRAWS, len(order)), dtype=np.int32)
    for chunk in np.array_split(ranks, min(-(-ranks.size // _CELLS_AT_ONCE), _DRAWS)):
        draws = scores[order] - scores.mean() + own * rng.standard_normal(chunk.shape)
        if roots:
            noise = rng.standard_normal(chunk.shape)
            shared = [noise[:, source] @ root for source, root in zip(sources, roots, strict=True)]
            draws += np.concatenate(shared, axis=1)[:, group]
        np.put_along_axis(chunk, np.argsort(-draws, axis=1), np.arange(len(order)), axis=1)
    return ranks


def _square_root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
