"""Choosing the two exchangeable penalties, by Cp or by the error on held-out evaluators.

A penalty is the ratio of the noise's variance to the effects', along the mean item for the object
effects and across it for the interactions. An object with that many ratings keeps about half of
what they say. Both criteria are residual sums of squares, standardised by the covariance of each
evaluator's ratings, and have exact slopes for the price of one more solve.

The degrees of freedom and the penalties' likelihood come from a local model, in which each object's
scores are measured on their own, with precision q_j, at the cost of one small inverse an object. It
is exact without evaluator effects, and when everyone rates every object once on every item.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from bayesreg.core import Progress, parallel_map
from bayesreg.rating.likelihood import matvec
from bayesreg.rating.ratings import Ratings, Settings
from bayesreg.rating.system import Layout, Links, System, layout_of, prior_precision

__all__ = ["Cp", "PenaltyProblem", "local_precisions", "tune"]

_PENALTY_RANGE = 1e-8, 1e8
_GRID = np.linspace(-1, 1, 21)
_TAILS = 0.16, 0.84
_ENTRIES_AT_ONCE = 1_000_000


class PenaltyProblem(NamedTuple):
    """All that Cp needs of the data, in standard units."""

    layout: Layout
    noise_covariance: np.ndarray
    evaluator_covariance: np.ndarray | None
    linear: np.ndarray
    constant: float

    def noise_variances(self) -> np.ndarray:
        """The noise variance along the mean item, and across it."""
        noise, n_items = self.noise_covariance, len(self.noise_covariance)
        common = noise.sum() / n_items
        across = (np.trace(noise) - common) / (n_items - 1) if n_items > 1 else common
        return np.array([common, across])

    def precisions(self, penalty: Any) -> np.ndarray:
        """The prior precisions that a pair of penalties stands for."""
        if len(self.noise_covariance) == 1:
            penalty = penalty[[0, 0]]
        pair = np.clip(penalty, *_PENALTY_RANGE) / self.noise_variances()
        # In one matrix with the larger precision, a smaller one than this is lost to rounding.
        return np.maximum(pair, 1e-11 * pair.max())

    def system(self, layout: Layout) -> System:
        """The equations of a layout, at these covariances."""
        return System(Links(layout), self.noise_covariance, self.evaluator_covariance)

    def cp(self, penalties: np.ndarray) -> list[float]:
        """Cp at each pair of penalties."""
        criterion = Cp(self, self.system(self.layout))
        return [criterion(penalty)[0] for penalty in penalties]


class _Part(NamedTuple):
    """Some evaluators' sᵀQs - 2 bᵀs + c."""

    system: System
    linear: np.ndarray
    constant: float


class _Evaluation(NamedTuple):
    value: float
    slope: np.ndarray  # in the log precisions
    unknowns: np.ndarray
    adjoint: np.ndarray
    converged: bool


class Cp:
    """Cp and its slope in the log penalties. Each call starts from the solution of the last."""

    def __init__(
        self, problem: PenaltyProblem, system: System, start: np.ndarray | None = None
    ) -> None:
        self.problem, self.local, layout = problem, local_precisions(system), problem.layout
        self._part = _Part(system, problem.linear, problem.constant)
        self._n_values = layout.count_rows(layout.pattern) @ layout.observed.sum(axis=1)
        self.last = _blank(problem) if start is None else _blank(problem)._replace(unknowns=start)
        self._penalty: Any = None
        self._result = 0.0, np.zeros(2)

    def __call__(self, penalty: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.array_equal(penalty, self._penalty):
            precisions = self.problem.precisions(penalty)
            self.last = _evaluate(precisions, (self._part, self._part, self.last))
            degrees, slope = degrees_of_freedom(precisions, self.local)
            self._penalty = penalty
            degrees += self.problem.linear[len(self.local) :].size  # the coefficients
            value = self.last.value - self._n_values + 2 * degrees
            self._result = value, self.last.slope + 2 * slope
        return self._result


class CrossValidation:
    """The error on held-out evaluators and its slope, with the covariances of all the data."""

    def __init__(
        self, problem: PenaltyProblem, ratings: Ratings, folds: np.ndarray, n_jobs: int | None
    ) -> None:
        self._problem, self._n_jobs = problem, n_jobs
        self._splits = parallel_map(partial(_split, problem, ratings), folds, n_jobs=n_jobs)
        self._last = [_blank(problem)] * len(folds)

    def __call__(self, penalty: np.ndarray) -> tuple[float, np.ndarray]:
        tasks = [(*split, last) for split, last in zip(self._splits, self._last, strict=True)]
        evaluate = partial(_evaluate, self._problem.precisions(penalty))
        self._last = parallel_map(evaluate, tasks, n_jobs=self._n_jobs)
        slope = np.sum([fold.slope for fold in self._last], axis=0)
        return sum(fold.value for fold in self._last), slope


def tune(
    cp: Cp,
    system: System,
    variances: np.ndarray,
    ratings: Ratings,
    directions: np.ndarray,
    settings: Settings,
) -> tuple[np.ndarray, bool, "Marginal"]:
    """The penalties, whether their search converged, and the posterior of the `variances`."""
    problem, levels = cp.problem, cp.problem.noise_variances()
    start = levels / variances
    cp(start)
    location = system.locate(cp.last.unknowns)
    scores = location[: ratings.n_objects]
    natural = (problem.linear - system.multiply(location))[: len(scores)] + matvec(cp.local, scores)
    marginal = over_unknown_variances(variances, cp.local, natural, directions)
    if settings.penalty == "likelihood":
        return start * [1, scores.shape[1] > 1], True, marginal
    if settings.folds is None:
        # Cp listens most to the objects with the fewest ratings: one extreme rating can talk it
        # out of shrinking that very rating. So it chooses among penalties the likelihood allows.
        limits = levels / marginal.interval[::-1]
        return *minimize(cp, start, limits, ratings, settings.progress), marginal
    error = CrossValidation(problem, ratings, settings.folds, settings.n_jobs)
    limits = np.array([1e-2 * np.minimum(start, 1), [np.inf, np.inf]])
    return *minimize(error, start, limits, ratings, settings.progress), marginal


def minimize(
    criterion: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    limits: np.ndarray,
    ratings: Ratings,
    progress: bool | str,
) -> tuple[np.ndarray, bool]:
    """The best penalties between the two rows of `limits`, and whether the search converged.

    It moves the share of an effect that a typical object loses, in which Cp is nearly quadratic,
    scaled so that the curvature is near one. Penalties stop short of infinity, so that objects
    keep an order even when the data cannot tell them apart.
    """
    n_rows, n_items = ratings.values.shape
    typical = (n_rows if ratings.weight is None else ratings.weight.sum()) / ratings.n_objects
    n_effects = max(ratings.n_objects - 1, 1) * np.array([1, max(n_items - 1, 1)])
    bounds = np.minimum(limits, 1e3 * typical)
    start = np.clip(start, *bounds)
    unit = np.sqrt(2 * n_effects * (1 + typical / start))

    def position_of(penalty: np.ndarray) -> np.ndarray:
        return unit * penalty / (penalty + typical)

    def penalty_at(position: np.ndarray) -> np.ndarray:
        return typical * position / (unit - position) * [1, n_items > 1]

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = criterion(penalty_at(position))
        bar.update()
        return value, slope * unit / (position * (unit - position))

    with Progress(8, "Penalties", progress) as bar:
        result = scipy.optimize.minimize(
            objective,
            position_of(start),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*map(position_of, bounds)),
            options={"gtol": 1e-2, "ftol": 0, "maxfun": 100, "maxls": 10},
        )
    return penalty_at(result.x), result.get("status") != 1


def _blank(problem: PenaltyProblem) -> _Evaluation:
    zeros = np.zeros((len(problem.linear) + 1, problem.linear.shape[1]))
    return _Evaluation(0.0, np.zeros(2), zeros, zeros, True)


def _evaluate(precisions: np.ndarray, task: tuple[_Part, _Part, _Evaluation]) -> _Evaluation:
    """Fit to the first part and measure on the second, starting from an earlier evaluation."""
    train, test, last = task
    n_items = train.linear.shape[1]
    prior = prior_precision(precisions, n_items)
    unknowns, converged = train.system.solve(prior, train.linear, last.unknowns)
    location = train.system.locate(unknowns)
    gradient = test.system.multiply(location) - test.linear
    value = test.constant + float(np.vdot(location, gradient - test.linear))
    adjoint, _ = train.system.solve(prior, gradient, last.adjoint)
    products = train.system.deviations(unknowns).T @ train.system.deviations(adjoint)
    parts = np.tensordot(prior_precision(np.eye(2), n_items), products)
    return _Evaluation(value, -2 * precisions * parts, unknowns, adjoint, converged)


def _split(problem: PenaltyProblem, ratings: Ratings, held_out: np.ndarray) -> tuple[_Part, _Part]:
    """The other evaluators, and those held out."""

    def part(chosen: np.ndarray) -> _Part:
        some = ratings.of(chosen)
        system = problem.system(layout_of(some))
        return _Part(system, *system.data_terms(np.nan_to_num(some.values)))

    return part(~held_out), part(held_out)


class Marginal(NamedTuple):
    """The posterior of the two variances, and of the fitted scores along some directions."""

    variances: np.ndarray  # their means
    interval: np.ndarray  # their 16% and 84% points, as rows: one standard error either way
    score_mean: np.ndarray
    score_variance: np.ndarray


def local_precisions(system: System) -> np.ndarray:
    """q_j: Q_jj, plus object j's share of what evaluator effects hide, the mean of all objects."""
    diagonal = system.diagonal
    summed = diagonal.sum(axis=0)
    hidden, axes = scipy.linalg.eigh(summed - system.total, summed)
    share = (axes * np.maximum(hidden, 0)) @ axes.T * len(diagonal) / max(len(diagonal) - 1, 1)
    return diagonal + diagonal @ share @ diagonal


def degrees_of_freedom(precisions: np.ndarray, local: np.ndarray) -> tuple[float, np.ndarray]:
    """The trace of the hat matrix, and its slope in the log precisions, by a complex step."""
    prior = prior_precision(precisions * (1 + 1e-20j * np.eye(2)), local.shape[-1])[:, None]
    covariance = np.linalg.inv(local + prior)
    shrunk = covariance @ prior
    information = local @ shrunk
    through_mean = np.linalg.solve(information.sum(axis=1), (shrunk.mT @ information).sum(axis=1))
    trace = (covariance * local).sum(axis=(1, 2, 3)) + np.trace(through_mean, axis1=1, axis2=2)
    return trace[0].real, trace.imag * 1e20


def over_unknown_variances(
    mode: np.ndarray, local: np.ndarray, natural: np.ndarray, directions: np.ndarray
) -> Marginal:
    """Integrate over the variances of the object effects and of the interactions.

    `natural` is q_j times what was measured. Each variance runs over a grid that is finest at its
    `mode`, with the other at its own.
    """
    n_objects, n_items = natural.shape
    width = np.sqrt(2 / (n_objects * np.array([[1], [max(n_items - 1, 1)]])))
    steps = np.arcsinh(8 / width) * _GRID
    variances = mode[:, None] * np.exp(width * np.sinh(steps))
    grid = np.tile(mode, (2, len(_GRID), 1))
    grid[0, :, 0], grid[1, :, 1] = variances
    n_chunks = min(-(-variances.size * local.size // _ENTRIES_AT_ONCE), variances.size)
    fits = [
        _fit_local(1 / chunk, local, natural)
        for chunk in np.array_split(grid.reshape(-1, 2), n_chunks)
    ]
    log_likelihood = np.concatenate([fit[0] for fit in fits]).reshape(variances.shape)
    fitted = np.concatenate([fit[1] @ directions.T for fit in fits]).reshape(
        *variances.shape, n_objects, -1
    )
    log_prior = (np.log(variances) - variances / [[n_items], [1]]) / 2
    weights = scipy.special.softmax(log_likelihood + log_prior + np.log(np.cosh(steps)), axis=1)
    means = np.einsum("ag,agjk->ajk", weights, fitted)
    spread = np.einsum("ag,agjk->jk", weights, (fitted - means[:, None]) ** 2)
    below = np.cumsum(weights, axis=1) - weights / 2
    interval = [np.interp(_TAILS, *pair) for pair in zip(below, np.log(variances), strict=True)]
    mean = means.sum(axis=0) - fitted[0, len(_GRID) // 2]
    return Marginal((weights * variances).sum(axis=1), np.exp(interval).T, mean, spread)


def _fit_local(
    precisions: np.ndarray, local: np.ndarray, natural: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The log marginal likelihood, up to a constant, and the scores, at each pair of precisions."""
    n_objects, n_items = natural.shape
    prior = prior_precision(precisions, n_items)
    covariance = np.linalg.inv(local + prior[:, None])
    own = matvec(covariance, natural)
    information = np.einsum("jab,gjbc->gac", local, covariance, optimize=True) @ prior
    pull = matvec(prior, own.sum(axis=1))
    mean = matvec(np.linalg.inv(information), pull)
    explained = (own * natural).sum(axis=(1, 2)) + (pull * mean).sum(axis=1)
    log_prior = n_objects * np.log(precisions) @ [1, n_items - 1]
    kept = np.linalg.slogdet(covariance)[1].sum(axis=1) + log_prior
    log_likelihood = (explained + kept - np.linalg.slogdet(information)[1]) / 2
    return log_likelihood, own + matvec(covariance, matvec(prior, mean)[:, None])
