"""List the best subsets of each size: a leader's neighbours are scored until none is better."""

from collections.abc import Mapping

import numpy as np

from bayesreg.subset.gibbs.chain import Posterior, fitted_energies
from bayesreg.subset.gibbs.tableau import energies_with_one_more, leave_out, make_tableau
from bayesreg.subset.scoring.problem import SubsetData
from bayesreg.subset.scoring.refit import score_subsets

__all__ = ["Descent"]


class Descent:
    """Keeps, for each size, as many of the best subsets that it has seen as ``wanted`` says.

    ``best[size]`` holds subsets of candidates, without the forced ones, in order. ``scores[size]``
    holds their criterion, and their free energy less a constant.
    """

    def __init__(self, data: SubsetData, posterior: Posterior, wanted: Mapping[int, int]) -> None:
        self.data, self.posterior, self.wanted = data, posterior, wanted
        self.best = {size: np.zeros((0, size), int) for size in wanted}
        self.scores = {size: np.zeros((0, 2)) for size in wanted}
        self.n_evaluated = dict.fromkeys(wanted, 0)
        self._offered: set[bytes] = set()
        self._explored: set[bytes] = set()

    def variables(self, subsets: np.ndarray) -> np.ndarray:
        """Return the table's own numbers for these subsets, ascending, the forced included."""
        forced = np.tile(self.data.forced, (len(subsets), 1))
        own = self.posterior.candidates.variable[subsets].astype(np.int32)
        return np.sort(np.hstack([forced, own]), axis=1)

    def offer(self, subsets: np.ndarray, energies: np.ndarray) -> None:
        """Keep those of some subsets of one size that are among the best."""
        size = subsets.shape[1]
        if size not in self.wanted or not len(subsets):
            return
        subsets = np.sort(subsets, axis=1).astype(int, copy=False)
        places = dict(zip(map(np.ndarray.tobytes, subsets), range(len(subsets)), strict=True))
        if not (new := [place for key, place in places.items() if key not in self._offered]):
            return
        self._offered.update(places)
        subsets, energies = subsets[new], energies[new]
        if len(self.posterior.scales) > 1:
            energies = fitted_energies(self.posterior, subsets)[:, -1]
        ranked = energies
        if self.data.criterion != "free_energy":
            refitted = score_subsets(self.data, list(self.variables(subsets)))
            ranked = refitted["cv_error" if self.data.criterion == "cv" else "bic"]
        subsets = np.concatenate([self.best[size], subsets])
        scores = np.concatenate([self.scores[size], np.array([ranked, energies]).T])
        order = np.argsort(scores[:, 0], kind="stable")[: self.wanted[size]]
        order = order[np.isfinite(scores[order, 0])]
        self.best[size], self.scores[size] = subsets[order], scores[order]

    def run(self, first: int, n_leaders: int) -> None:
        """Explore until so many leaders of each size have had their neighbours scored.

        It goes outward from the size ``first``, whose best subset is a good start for the next.
        """
        sizes = sorted(self.wanted, key=lambda size: abs(size - first))
        while True:
            leaders = (subset for size in sizes for subset in self.best[size][:n_leaders])
            fresh = next((own for own in leaders if own.tobytes() not in self._explored), None)
            if fresh is None:
                return
            self._explored.add(fresh.tobytes())
            self._explore(fresh)

    def _explore(self, subset: np.ndarray) -> None:
        """Offer the best of the subsets that are one addition, removal or swap away."""
        candidates, forced, _, _, scales = self.posterior
        scale = scales[0]
        if len(scales) > 1:
            scale = scales[fitted_energies(self.posterior, subset[None], best=False).argmin()]

        tableau = make_tableau(candidates, [*forced, *subset], scale)
        if not set(tableau.owner) >= {*forced, *subset}:
            return
        others = ~np.eye(len(subset), dtype=bool)
        shorter = subset[others.nonzero()[1]].reshape(len(subset), max(len(subset) - 1, 0))
        # The last row is unused, and to leave it out changes nothing.
        places = np.append((tableau.owner == subset[:, None]).argmax(axis=1), -1)
        less, swapped = energies_with_one_more(
            candidates, leave_out(candidates, tableau, places), scale
        )
        for k in np.flatnonzero(subset > candidates.padding):  # these have several rows
            left = make_tableau(candidates, [*forced, *shorter[k]], scale).left
            less[k], swapped[k] = energies_with_one_more(candidates, left, scale)
        self._offer_one_more(subset[None], swapped[-1:])
        if len(subset):
            self.offer(shorter, less[:-1])
            self._offer_one_more(shorter, swapped[:-1])

    def _offer_one_more(self, subsets: np.ndarray, energies: np.ndarray) -> None:
        """Offer the best unions of a subset and a candidate; more if the order is only rough."""
        size, flat = subsets.shape[1] + 1, energies.ravel()
        if size not in self.wanted:
            return
        self.n_evaluated[size] += int(np.isfinite(flat).sum())
        exact = self.data.criterion == "free_energy" and len(self.posterior.scales) == 1
        count = self.wanted[size] + len(subsets) + (0 if exact else 100)
        full = exact and len(self.scores[size]) == self.wanted[size]
        best = np.flatnonzero(flat < (self.scores[size][-1, 1] if full else np.inf))
        if len(best) > count:
            best = best[np.argpartition(flat[best], count)[:count]]
        row, candidate = np.divmod(best, energies.shape[1])
        self.offer(np.column_stack([subsets[row], candidate]), flat[best])
