"""The training rows in standard units, and the weak prior that is scaled to them."""

from typing import NamedTuple

import numpy as np

from bayesreg.core import Scaling, fit_scaling
from bayesreg.mixture.blocks import repeats
from bayesreg.mixture.em import RIDGE, Problem, VariancePrior
from bayesreg.mixture.likelihood import Modelled

__all__ = ["LEAST_NOISE", "Sample", "prepare"]

# In standard units: as small as the rounding in a quadratic form allows.
LEAST_NOISE = 1e-10
_LEAST_SPREAD = 1e-7
# A floor never exceeds this share of the variance that the whole sample leaves unexplained.
_HIGHEST_FLOOR = 2 / np.pi


class Sample(NamedTuple):
    """What every candidate is fitted to."""

    cells: np.ndarray  # (x, y), standardised, with NaN
    scaling: Scaling
    modelled: Modelled
    copies: np.ndarray  # how often each row occurs
    rank: int  # of the regression, with its intercept
    prior: VariancePrior

    @property
    def columns(self) -> np.ndarray:
        """The positions of the modelled predictors."""
        return np.array(self.modelled.columns, dtype=int)

    @property
    def random(self) -> np.ndarray:
        """The positions of the cells that have a distribution: those, and y."""
        return np.append(self.columns, self.cells.shape[1] - 1)

    @property
    def n_responses(self) -> int:
        """The number of rows with a response."""
        return int((~np.isnan(self.cells[:, -1])).sum())

    @property
    def fewest_rows(self) -> float:
        """The distinct responses that a component needs for its variance to mean something."""
        return 1.5 * self.rank + 2.0

    @property
    def log_jacobian(self) -> float:
        """What a joint log density in standard units exceeds one in the data's units by."""
        observed = (~np.isnan(self.cells[:, self.random])).sum(axis=0)
        return float(observed @ np.log(self.scaling.scale[self.random]))

    def problem(self, n_components: int, shared: bool) -> Problem:
        """The EM problem of one candidate."""
        prior = self.prior
        if shared and prior.predictor_floor is not None:
            prior = prior._replace(predictor_floor=np.full(len(self.columns), _LEAST_SPREAD))
        active, ridge = np.ones(n_components, bool), RIDGE * len(self.cells)
        return Problem(self.modelled, active, np.bool_(shared), prior, ridge, self.fewest_rows)


def prepare(cells: np.ndarray, is_dummy: np.ndarray, prior_strength: float) -> Sample:
    """Standardise (x, y), and scale the prior to a single regression through them."""
    scaling = fit_scaling(cells)
    cells = scaling.apply(cells)
    modelled = ~is_dummy & ~scaling.constant[:-1]
    cells[:, np.flatnonzero(scaling.constant[:-1])] = 0
    columns = np.flatnonzero(modelled)

    pilot = cells[~np.isnan(cells).any(axis=1)]
    if len(pilot) < 2 * cells.shape[1] + 3:
        pilot = np.nan_to_num(cells[~np.isnan(cells[:, -1])])
    pilot = pilot - pilot.mean(axis=0)
    moments = pilot.T @ pilot / len(pilot)
    coef, _, rank, _ = np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1], rcond=RIDGE)
    noise = np.mean((pilot[:, -1] - pilot[:, :-1] @ coef) ** 2) if len(pilot) > rank + 1 else 1.0
    covariance = moments[np.ix_(columns, columns)]

    prior = VariancePrior(float(prior_strength), max(float(noise), LEAST_NOISE), covariance)
    noise_floor, floor = 0.0, np.zeros(len(columns))
    partial = 1 / np.diag(np.linalg.inv(covariance + RIDGE * np.eye(len(columns))))
    if prior_strength:
        noise_floor = min(_grain(cells[:, -1]), _HIGHEST_FLOOR * float(noise))
        floor = np.minimum([_grain(cells[:, j]) for j in columns], _HIGHEST_FLOOR * partial)
    # The predictors' floor costs an eigendecomposition a step: skip it where it cannot bind.
    needed = (floor > 1e-4).any() or (partial < 10 * _LEAST_SPREAD).any()
    prior = prior._replace(
        noise_floor=max(noise_floor, LEAST_NOISE),
        predictor_floor=np.maximum(floor, _LEAST_SPREAD) if needed else None,
    )
    modelled_set = Modelled(tuple(columns.tolist()))
    return Sample(cells, scaling, modelled_set, repeats(cells), int(rank) + 1, prior)


def _grain(values: np.ndarray) -> float:
    """For values on a grid of step h, the variance h²/2π below which one has probability over 1."""
    values = values[~np.isnan(values)]
    steps = np.diff(np.sort(values))
    steps = steps[steps > 1e-9]
    if not 0 < len(steps) < len(values) / 2:
        return 0.0
    return float(np.quantile(steps, 0.5, method="lower") ** 2 / (2 * np.pi))
