"""The most probable subsets drawn so far, between which a chain can jump.

A few columns that fit only together can hold a chain for hundreds of sweeps, since no single step
leads away. But the odds between known subsets are exact. So a chain that finds itself on a
landmark draws anew from all of them, which is a Gibbs step and leaves the posterior as it is.
The list changes only when a better subset turns up, and so settles.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64
from scipy.special import softmax

from bayesreg.solvers.sweep import namespace

__all__ = ["Jumps", "Landmarks", "jump", "make_jumps", "most_probable", "signature"]

_MOST = 256


class Landmarks(NamedTuple):
    """Distinct subsets, the most probable first."""

    subsets: Int[np.ndarray, "landmarks width"]  # candidates, padded
    log_mass: Float[np.ndarray, "landmarks grid"]  # prior times evidence, at each scale


class Jumps(NamedTuple):
    """The landmarks as the kernel takes them. Unused places can be neither found nor drawn."""

    subsets: Int[Any, "most rows"]
    signatures: UInt64[Any, " most"]
    cumulative: Float[Any, " most"]  # probability


def signature(subsets: Any, padding: int) -> Any:
    """Return a 64-bit hash of each subset that ignores order and padding, in NumPy or JAX."""
    bits = subsets.astype(np.uint64) + np.uint64(1)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
        bits = bits * np.uint64(factor)
        bits ^= bits >> np.uint64(30)
    return namespace(subsets).where(subsets == padding, np.uint64(0), bits).sum(axis=-1)


def most_probable(landmarks: Landmarks, padding: int) -> Landmarks:
    """Keep the best few of some subsets, each once."""
    subsets, log_mass = landmarks
    first = np.unique(signature(subsets, padding), return_index=True)[1]
    peaks = log_mass[first].max(axis=1)
    order = np.argsort(-peaks, kind="stable")[: min(_MOST, np.isfinite(peaks).sum())]
    subsets = subsets[first[order]]
    return Landmarks(subsets[:, (subsets != padding).any(axis=0)], log_mass[first[order]])


def jump(
    landmarks: Landmarks, subset: np.ndarray, padding: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the subset, or if it is a landmark one drawn from them all, at whatever scale."""
    if signature(subset, padding) not in signature(landmarks.subsets, padding):
        return subset
    return rng.choice(landmarks.subsets, p=softmax(landmarks.log_mass).sum(axis=1))


def make_jumps(landmarks: Landmarks, scale: int, n_rows: int, padding: int) -> Jumps:
    """Lay the landmarks out in fixed shapes, with their probabilities at one scale of the grid."""
    count, width = landmarks.subsets.shape
    subsets = np.full((_MOST, n_rows), padding, np.int32)
    signatures, cumulative = np.ones(_MOST, np.uint64), np.ones(_MOST)
    if count:
        subsets[:count, :width] = landmarks.subsets
        signatures[:count] = signature(landmarks.subsets, padding)
        cumulative[: count - 1] = softmax(landmarks.log_mass[:, scale]).cumsum()[:-1]
    return Jumps(subsets, signatures, cumulative)
