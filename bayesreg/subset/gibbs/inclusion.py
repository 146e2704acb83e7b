"""Inclusion probabilities and their standard errors, from the means of the chains' batches.

Each sweep gives two estimates. The slots' is the steadier among near copies, and the single flips'
for a column that stands alone. Neither is steady for columns that come and go together. Those get
a third: all their combinations are enumerated, given the rest of each drawn subset.
"""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from bayesreg.subset.gibbs.chain import GibbsChain, Posterior, join
from bayesreg.subset.gibbs.tableau import ridge_and_floor
from bayesreg.subset.scoring.criteria import marginal_energy
from bayesreg.subset.scoring.elimination import Fit

__all__ = ["estimate", "given_the_rest"]

_TOGETHER, _MOST_BLOCKS = 8, 4  # columns that are enumerated together, and how often
# Over the tolerance squared. Averages and sizes rest on the draws alone, so enumeration, which
# needs few, must not end a run before there are so many.
_LEAST_DRAWS = 0.05
_CELLS = 2**18


def estimate(
    posterior: Posterior, chains: list[GibbsChain], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each candidate's inclusion probability and its standard error."""
    padding, batches = posterior.candidates.padding, _blended(chains)
    batches[..., [padding, *posterior.forced]] = 0
    errors = _error(batches)
    enough = len(chains) * len(chains[0].subsets) * tolerance**2 >= _LEAST_DRAWS
    if enough and len(posterior.scales) == 1:  # the draws' own scales are not kept
        subsets, tried = join(chains, padding).subsets, []
        for _ in range(_MOST_BLOCKS):
            if errors[worst := errors.argmax()] <= tolerance or worst > padding or worst in tried:
                break
            tried.append(worst)
            block = _partners(subsets, int(worst), padding)
            draws = given_the_rest(posterior, subsets, block)
            means = draws.reshape(*batches.shape[:2], -1, len(block)).mean(axis=2)
            better = (own := _error(means)) < errors[block]
            batches[..., block[better]], errors[block[better]] = means[..., better], own[better]
    return batches.mean(axis=(0, 1)).clip(0, 1), errors


def _blended(chains: list[GibbsChain]) -> Float[np.ndarray, "chains batches candidates"]:
    """Give each candidate the blend of slots and flips that has the least variance, weighted."""
    slots, flips = np.stack([chain.inclusion for chain in chains]).transpose(2, 0, 1, 3)
    gap = flips - slots
    centred = gap - gap.mean(axis=(0, 1))
    share = -(centred * slots).sum(axis=(0, 1)) / ((centred**2).sum(axis=(0, 1)) + 1e-30)
    # Flips that never happened have no variance, and say nothing of a copy that the slots weigh.
    agree = gap.mean(axis=(0, 1)) ** 2 * gap[..., 0].size <= 9 * (centred**2).mean(axis=(0, 1))
    batches = slots + agree * share.clip(0, 1) * gap
    n_batches, log_weights = batches.shape[1], np.stack([chain.log_weights for chain in chains])
    if log_weights.any():
        excess = softmax(log_weights) * log_weights.size - 1
        plain, length = batches.mean(axis=(0, 1)), log_weights.shape[1] // n_batches
        for own, chain, extra in zip(batches, chains, excess / length, strict=True):
            batch = np.arange(len(extra))[:, None] // length
            np.add.at(own, (batch, chain.subsets), extra[:, None])
            own -= extra.reshape(n_batches, -1).sum(axis=1)[:, None] * plain
    return batches


def _error(batches: Float[np.ndarray, "chains batches candidates"]) -> np.ndarray:
    def error(means: np.ndarray) -> np.ndarray:
        return means.std(axis=0) / math.sqrt(max(len(means) - 1, 1))

    # Halves of chains show what is too slow to show between batches.
    halves = np.array_split(batches, min(2, batches.shape[1]), axis=1)
    halves = [half.mean(axis=1) for half in halves]
    return np.maximum(error(np.vstack(list(batches))), error(np.vstack(halves)))


def _partners(subsets: np.ndarray, column: int, padding: int) -> np.ndarray:
    """Return a column, and those whose presence has the most covariance with its own."""
    held = (subsets == column).any(axis=1)
    weights = np.repeat(held - held.mean(), subsets.shape[1])
    covariance = np.abs(np.bincount(subsets.ravel(), weights, padding)[:padding])
    covariance[column] = np.inf
    order = np.argsort(-covariance, kind="stable")[:_TOGETHER]
    return order[covariance[order] > 1e-6]


def given_the_rest(
    posterior: Posterior, subsets: Int[np.ndarray, "draws width"], block: Int[np.ndarray, " block"]
) -> Float[np.ndarray, "draws block"]:
    """Return the probability of each of some columns, given a subset's variables outside them."""
    candidates = posterior.candidates
    rests = np.where(np.isin(subsets, block), candidates.padding, subsets)
    cells = (rests.shape[1] + len(block)) * candidates.vectors.shape[1] + 4 * 2 ** len(block)
    parts = np.array_split(rests, min(len(rests), 1 + len(rests) * cells // _CELLS))
    return np.vstack([_enumerate(posterior, part, block) for part in parts])


def _enumerate(posterior: Posterior, rests: np.ndarray, block: np.ndarray) -> np.ndarray:
    candidates, forced, log_prior, smallest, (scale,) = posterior
    padding, (ridge, floor) = candidates.padding, ridge_and_floor(candidates, scale)
    members = np.hstack([np.tile(np.array(forced, int), (len(rests), 1)), rests])
    columns = np.sort(candidates.columns[members].reshape(len(rests), -1), axis=1)
    columns = columns[:, (columns != padding).any(axis=0)]
    rest, ends = candidates.vectors[columns], candidates.vectors[[*block, -2]]
    diagonal = np.where(columns == padding, 1, ridge)[..., None] * np.eye(columns.shape[1])
    cross = rest @ ends.T
    left = ends @ ends.T - cross.mT @ np.linalg.solve(rest @ rest.mT + diagonal, cross)
    left += ridge * np.diag([1] * len(block) + [0])

    # Each column doubles the combinations: those without it, and then those with it.
    left, log_det = np.moveaxis(left, 0, -1)[:, :, None], np.zeros((1, len(rests)))
    for column in block:
        pivot = np.where(left[0, 0] > floor[column], left[0, 0], np.inf)
        edge, left = left[0, 1:], left[1:, 1:]
        left = np.concatenate([left, left - edge[:, None] * (edge / pivot)], axis=2)
        log_det = np.concatenate([log_det, log_det + np.log(pivot)])
    holds = np.arange(len(log_det))[:, None] >> np.arange(len(block)) & 1
    added = holds.sum(axis=1)[:, None]
    fit = Fit._make([np.maximum(left[0, 0], 0), log_det, np.isfinite(log_det)])
    settings = candidates.dof, candidates.squares[-2], scale
    n_columns = added + (columns != padding).sum(axis=1)
    energies = marginal_energy(candidates.prior, fit, n_columns, *settings)
    allowed = np.concatenate([np.full(smallest, -np.inf), log_prior[smallest:], [-np.inf]])
    log_mass = allowed.take(added + (rests != padding).sum(axis=1), mode="clip") - energies
    return softmax(np.maximum(log_mass, -1e300), axis=0).T @ holds
