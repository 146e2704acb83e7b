"""One chain of the Gibbs sampler: its warm-up, and the batches of sweeps that it adds up.

Where the prior's scale s is fitted to each subset, the chain samples s too, from a logarithmic
grid. Each subset is then weighted by its evidence at the best s over the sum along the grid. That
ratio varies little, however strong or weak the signal is.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from bayesreg.core import Progress, cancellation, inline_device
from bayesreg.subset.gibbs import kernel
from bayesreg.subset.gibbs.candidates import Candidates
from bayesreg.subset.gibbs.landmarks import Landmarks, jump, make_jumps, most_probable
from bayesreg.subset.gibbs.tableau import make_tableau
from bayesreg.subset.scoring.prior_scale import best_variance, spectral_energy
from bayesreg.subset.search import distinct

__all__ = [
    "FIRST_BATCH",
    "GibbsChain",
    "Posterior",
    "extend",
    "fitted_energies",
    "join",
    "landmarks_of",
    "log_posterior",
    "warm_up",
]

FIRST_BATCH = 8  # sweeps
_SEGMENT = 32  # the most sweeps in one call of the kernel
_FRESH = 128  # sweeps after which the tableau is worked out anew, against rounding
_LARGE = 2**23  # cells of a table for which a call takes fewer sweeps, so that Ctrl-C is heard
_CELLS, _MOST_WARM_UPS = 2**20, 40
_VERY_WIDE = 2**14  # columns
_WORTH_KEEPING = 0.5  # visits
_TOO_SMALL = 1e4  # nats for each variable that a subset lacks: a chain makes them up at once


class Posterior(NamedTuple):
    """What the chains sample. Sizes here leave out the forced variables."""

    candidates: Candidates
    forced: list[int]
    log_prior: Float[np.ndarray, " sizes"]  # of one subset, for each size up to the largest
    smallest: int
    scales: Float[np.ndarray, " grid"]  # g or s; several if it is fitted

    def expecting(self, visits: Float[np.ndarray, " candidates"]) -> "Posterior":
        """Keep the Gram rows of the candidates that are expected in enough subsets to repay it."""
        order = np.argsort(-visits, kind="stable")[: np.sum(visits >= _WORTH_KEEPING)]
        return self._replace(candidates=self.candidates.keeping([*self.forced, *order]))


class GibbsChain(NamedTuple):
    """What a chain has drawn. It goes on from its last subset."""

    subsets: Int[np.ndarray, "sweeps width"]  # candidates, ascending, and then the padding
    energies: Float[np.ndarray, " sweeps"]  # free energies, less a constant
    log_weights: Float[np.ndarray, " sweeps"]
    inclusion: Float[np.ndarray, "batches 2 candidates"]  # means by slots, and by single flips
    n_steps: int


def _stack(parts: list[np.ndarray], padding: int) -> np.ndarray:
    subsets = np.full((sum(map(len, parts)), max(p.shape[1] for p in parts)), padding, np.int32)
    for end, part in zip(np.cumsum(list(map(len, parts))), parts, strict=True):
        subsets[end - len(part) : end, : part.shape[1]] = part
    return subsets


def join(parts: list[GibbsChain], padding: int) -> GibbsChain:
    """Return consecutive stretches as one."""
    subsets = _stack([part.subsets for part in parts], padding)
    _, *arrays, n_steps = zip(*parts, strict=True)
    energies, log_weights, inclusion = map(np.concatenate, arrays)
    return GibbsChain(subsets, energies, log_weights, inclusion, sum(n_steps))


def fitted_energies(posterior: Posterior, subsets: np.ndarray, *, best: bool = True) -> np.ndarray:
    """Return free energies, less a constant, along the grid; and last at each subset's best s."""
    candidates = posterior.candidates
    members = np.hstack([np.tile(np.array(posterior.forced, int), (len(subsets), 1)), subsets])
    columns = np.sort(candidates.columns[members].reshape(len(subsets), -1), axis=1)
    columns = columns[:, (columns != candidates.padding).any(axis=0)]
    step = max(1, _CELLS // max(1, columns.shape[1] * candidates.vectors.shape[1]))
    parts = (candidates.vectors[own] for own in np.split(columns, range(step, len(columns), step)))
    values, axes = np.linalg.eigh(np.concatenate([part @ part.mT for part in parts]))
    values = values * (values > 1e-15 * values[:, -1:])
    squares = (candidates.products[columns][:, None] @ axes)[:, 0] ** 2
    squares /= np.where(values > 0, values, np.inf)
    grid = np.tile(posterior.scales**2, (len(subsets), 1))
    if best:
        grid = np.column_stack([grid, best_variance(values, squares)])
    return 0.5 * (candidates.squares[-2] + spectral_energy(values, squares, grid.T).T)


def landmarks_of(
    posterior: Posterior, chain: GibbsChain, known: Landmarks | None = None
) -> Landmarks:
    """Return the most probable of a chain's subsets, and of those that were known before."""
    padding = posterior.candidates.padding
    found = Landmarks(chain.subsets, log_posterior(posterior, chain)[:, None])
    if len(posterior.scales) > 1:
        subsets = most_probable(found, padding).subsets
        log_prior = posterior.log_prior[(subsets != padding).sum(axis=1), None]
        found = Landmarks(subsets, log_prior - fitted_energies(posterior, subsets, best=False))
    if known is not None:
        subsets = _stack([known.subsets, found.subsets], padding)
        found = Landmarks(subsets, np.vstack([known.log_mass, found.log_mass]))
    return most_probable(found, padding)


def _first_rows(posterior: Posterior) -> int:
    """Return the tableau's rows. Outgrowing them costs a compilation, and idle ones memory."""
    most = (len(posterior.log_prior) + len(posterior.forced)) * len(posterior.candidates.blocks)
    return 32 if most <= 32 or posterior.candidates.padding > _VERY_WIDE else 64


class _Walker:
    """Runs the kernel from the host, and gives its tableau more rows when it needs them."""

    def __init__(
        self, posterior: Posterior, subset: np.ndarray, seed: list[int], known: Landmarks | None
    ) -> None:
        self.posterior = posterior._replace(candidates=posterior.candidates.aligned())
        self.subset, self.rng = subset, np.random.default_rng(seed)
        self.n_rows, self.age = _first_rows(posterior), _FRESH
        self.landmarks = known or Landmarks(np.zeros((0, 0), int), np.zeros((0, 1)))

    def _refresh(self) -> None:
        candidates, forced, _, _, scales = self.posterior
        self.scale = 0  # its place in the grid
        if len(scales) > 1:
            along_grid = fitted_energies(self.posterior, self.subset[None], best=False)[0]
            self.scale = self.rng.choice(len(scales), p=softmax(-along_grid))
        members = [*forced, *self.subset[self.subset != candidates.padding]]
        while self.n_rows <= np.sum(candidates.columns[members] != candidates.padding):
            self.n_rows *= 2
        tableau = make_tableau(candidates, members, scales[self.scale], self.n_rows)
        self.n_forced = np.isin(tableau.owner, forced).sum()
        self.tableau, self.age = tableau, 0

    def sweep(self, n_empty: np.ndarray, vacancy: float, smallest: int = 0) -> GibbsChain:
        """Make up to `_SEGMENT` sweeps with so many empty slots, each as a batch of its own."""
        if (stop := cancellation.get()) is not None and stop.is_set():
            raise KeyboardInterrupt
        posterior, padding = self.posterior, self.posterior.candidates.padding
        while self.n_rows <= self.landmarks.subsets.shape[1]:
            self.n_rows, self.age = 2 * self.n_rows, _FRESH
        if self.age >= _FRESH or len(posterior.scales) > 1:
            self._refresh()
        sizes = np.arange(self.n_rows + 2)
        log_prior = np.append(posterior.log_prior, -np.inf).take(sizes, mode="clip")
        log_prior -= _TOO_SMALL * np.maximum(max(smallest, posterior.smallest) - sizes, 0)
        scale = posterior.scales[self.scale]
        target = kernel.SweepTarget(log_prior, scale, np.float64(vacancy), self.n_forced)
        jumps = make_jumps(self.landmarks, self.scale, self.n_rows, padding)
        uniforms, n_sweeps = np.empty((_SEGMENT, 3, self.n_rows + kernel.MOST_EMPTY)), len(n_empty)
        self.rng.random(out=uniforms[:n_sweeps])
        draws = np.resize(n_empty, _SEGMENT), uniforms, n_sweeps
        with jax.default_device(inline_device() or jax.default_device.value):
            tableau, record = kernel.run(posterior.candidates, target, jumps, self.tableau, *draws)
        inclusion, owners, energies, n_steps, full = map(np.asarray, record)
        if full:
            self.n_rows, self.age = 2 * self.n_rows, _FRESH
            return self.sweep(n_empty, vacancy, smallest)
        subsets = np.sort(np.where(owners == padding, 2**30, owners)[:n_sweeps], axis=1)
        subsets = np.where(subsets == 2**30, padding, subsets)[:, (subsets < 2**30).any(axis=0)]
        energies, log_weights = energies[:n_sweeps], np.zeros(n_sweeps)
        self.tableau, self.subset, self.age = tableau, subsets[-1], self.age + n_sweeps
        return GibbsChain(subsets, energies, log_weights, inclusion[:n_sweeps], int(n_steps))

    def advance(
        self, n_batches: int, length: int, vacancy: float, bar: Progress | None = None
    ) -> GibbsChain:
        """Make batches of a power of two of sweeps each."""
        candidates, n_sweeps = self.posterior.candidates, n_batches * length
        segment = FIRST_BATCH if len(self.posterior.scales) > 1 else _SEGMENT
        segment = 4 if candidates.vectors.size > _LARGE else segment
        means = np.zeros((n_batches, 2, len(candidates.columns)), np.float32)
        parts: list[GibbsChain] = []
        for done in range(0, n_sweeps, segment):
            if done and done % _SEGMENT == 0:
                drawn = join(parts[-_SEGMENT // segment :], candidates.padding)
                self.landmarks = landmarks_of(self.posterior, drawn, self.landmarks)
            elif done and len(self.posterior.scales) > 1:  # each sweep's own jump keeps its scale
                self.subset = jump(self.landmarks, self.subset, candidates.padding, self.rng)
            part = self.sweep(self.rng.poisson(vacancy, min(segment, n_sweeps - done)), vacancy)
            sums = part.inclusion.reshape(-1, min(segment, length), *means.shape[1:]).sum(axis=1)
            means[done // length :][: len(sums)] += sums / length
            parts.append(part._replace(inclusion=means[:0]))
            if bar is not None:
                bar.update(len(part.energies))
        means[..., candidates.padding] = 0
        return join(parts, candidates.padding)._replace(inclusion=means)


def _weighted(posterior: Posterior, chain: GibbsChain) -> GibbsChain:
    """Where s is fitted, give the draws their energies at the best s, and their weights."""
    if len(posterior.scales) == 1:
        return chain
    first, number = distinct(chain.subsets)
    parts = np.split(chain.subsets[first], range(256, len(first), 256))
    energies = np.vstack([fitted_energies(posterior, part) for part in parts])
    log_weights = -energies[:, -1] - logsumexp(-energies[:, :-1], axis=1)
    return chain._replace(energies=energies[number, -1], log_weights=log_weights[number])


def log_posterior(posterior: Posterior, chain: GibbsChain) -> np.ndarray:
    """Return the log probability of each of a chain's subsets, up to a constant."""
    sizes = (chain.subsets != posterior.candidates.padding).sum(axis=1)
    return np.where(
        sizes < posterior.smallest, -np.inf, posterior.log_prior[sizes] - chain.energies
    )


def warm_up(posterior: Posterior, start: tuple[float, list[int]]) -> GibbsChain:
    """Grow a subset to a share of the largest first size, and sweep while better ones turn up."""
    (share, seed), vacancy = start, 16.0
    walker = _Walker(posterior, np.zeros(0, int), seed, None)
    largest = min((len(posterior.log_prior) - 1) // 2, walker.n_rows - 16)
    size = max(int(share * largest), posterior.smallest)
    for _ in range(size):
        if len(walker.subset) < size:
            walker.sweep(np.array([size - len(walker.subset)]), vacancy, size)
    best = -np.inf
    for _ in range(_MOST_WARM_UPS):
        chain = walker.advance(1, FIRST_BATCH, min(3 + len(walker.subset) / 8, vacancy))
        chain = _weighted(posterior, chain)
        best, before = max(best, log_posterior(posterior, chain).max()), best
        if not best > before + 2:
            break
    return chain


def extend(
    posterior: Posterior,
    batches: tuple[int, int],
    vacancy: float,
    landmarks: Landmarks,
    bar: Progress,
    start: tuple[np.ndarray, list[int]],
) -> GibbsChain:
    """Go on from a subset for a number of batches, of a number of sweeps each."""
    walker = _Walker(posterior, *start, landmarks)
    return _weighted(posterior, walker.advance(*batches, vacancy, bar))
