"""The whole fit of a standardised table: lassos, joint penalties, EM, and the final covariance.

Penalties are cross-validated along warm-started paths, with the folds in parallel.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesreg.core import Progress, parallel_map
from bayesreg.multivariate import em, nonlinear, pilot
from bayesreg.multivariate.em import EMFit, StandardData
from bayesreg.multivariate.likelihood import Params
from bayesreg.multivariate.residuals import (
    ErrorBars,
    curvature_p_value,
    fit_error_bars,
    leave_one_out,
)

__all__ = ["Grid", "Outcome", "Plan", "fit_table"]

# Held-out errors settle long before the optimality conditions do.
_FOLD_TOL = 3e-3
_FOLD_ITERATIONS = 60
_LEAST_GAIN = 0.002
# Multiples of the product of two responses' residual standard deviations.
_JOINT_PATH = 0.6 / 3.0 ** np.arange(7)
_COVARIANCE_PATH = np.r_[1.0, 0.3 / 2.0 ** np.arange(11)]


class Candidate(NamedTuple):
    """The multipliers of a family's two penalties."""

    coef_scale: float
    precision_scale: float


class Family(NamedTuple):
    """Penalties up to two multipliers. ``coef`` has one matrix a fold, then one for all rows."""

    coef: np.ndarray
    off_diagonal: np.ndarray
    diagonal: np.ndarray

    def penalty(self, candidate: Candidate, fit: int = -1) -> em.Penalty:
        """Return the penalty of one candidate in one fold, or on all rows."""
        precision = candidate.precision_scale * self.off_diagonal
        np.fill_diagonal(precision, self.diagonal)
        return em.Penalty(candidate.coef_scale * self.coef[fit], precision)


class Trial(NamedTuple):
    """A candidate's held-out mean squared error in each response, relative to the baseline."""

    errors: np.ndarray
    fits: list[Params] | None  # by fold; kept only where a later path may start


def _walk(
    data: StandardData,
    fit_mean: bool,
    job: tuple[np.ndarray, Params, Family, Sequence[Candidate]],
) -> list[tuple[np.ndarray, Params]]:
    """Fit one fold along a path. With no mean to fit, score cells given the rest of their row."""
    held_out, params, family, path = job
    problem, test = em.prepare(data, ~held_out), data.take(held_out)
    results = []
    for candidate in path:
        params = em.run_em(
            problem,
            params,
            family.penalty(candidate),
            tol=_FOLD_TOL if fit_mean else _FOLD_TOL / 3,
            max_iter=_FOLD_ITERATIONS,
            fit_mean=fit_mean,
        ).params
        errors = em.residuals(params, test)
        if not fit_mean:
            errors -= leave_one_out(errors, np.linalg.inv(params.precision))[0]
        results.append((test.total(errors**2), params))
    return results


def _held_out_residuals(
    data: StandardData, tol: float, job: tuple[np.ndarray, Params, em.Penalty]
) -> np.ndarray:
    held_out, start, penalty = job
    problem = em.prepare(data, ~held_out)
    fit = em.run_em(problem, start, penalty, tol=tol, max_iter=3 * _FOLD_ITERATIONS)
    return em.residuals(fit.params, data.take(held_out))


class PenaltySearch:
    """The candidates tried so far, and the ways to try more."""

    def __init__(
        self,
        data: StandardData,
        folds: np.ndarray,
        family: Family,
        starts: list[Params],
        baseline: np.ndarray,
        *,
        fit_mean: bool,
        n_jobs: int | None,
        progress: Progress,
    ) -> None:
        self.data, self.folds, self.family, self.starts = data, folds, family, starts
        self.fit_mean, self.n_jobs, self.progress = fit_mean, n_jobs, progress
        self.trials: dict[Candidate, Trial] = {}
        self._baseline_squares = baseline * sum(data.take(held_out).counts for held_out in folds)

    @property
    def best(self) -> Candidate:
        """The candidate with the least mean error; among equals, the first tried."""
        errors = np.array([trial.errors.mean() for trial in self.trials.values()])
        return list(self.trials)[int(np.argmax(errors <= errors.min() * (1 + 1e-6)))]

    def walk(self, path: Sequence[Candidate], start: Candidate | None = None) -> None:
        """Try the candidates in order, each from the fit of the one before."""
        fits = self.starts if start is None else self.trials[start].fits or self.starts
        jobs = [
            (held_out, fits[i], self.family._replace(coef=self.family.coef[i : i + 1]), path)
            for i, held_out in enumerate(self.folds)
        ]
        task = partial(_walk, self.data, self.fit_mean)
        by_fold = parallel_map(task, jobs, n_jobs=self.n_jobs, progress=self.progress)
        baseline = self._baseline_squares
        for candidate, results in zip(path, zip(*by_fold, strict=True), strict=True):
            squares, fitted = zip(*results, strict=True)
            errors = np.divide(
                sum(squares), baseline, out=np.ones_like(baseline), where=baseline > 0
            )
            self.trials[candidate] = Trial(errors, list(fitted))
        needed = self.best, path[-1]
        for candidate, trial in self.trials.items():
            if candidate not in needed:
                self.trials[candidate] = trial._replace(fits=None)

    def descend_precision(self, scales: Sequence[float], n_first: int) -> None:
        """Walk down ``scales``: the first few at once, and then on for as long as it helps."""
        path = [Candidate(1.0, float(scale)) for scale in scales]
        self.walk(path[:n_first])
        for i in range(n_first, len(path)):
            errors = [self.trials[candidate].errors.mean() for candidate in path[:i]]
            if i < 2 or errors[-1] > (1 - _LEAST_GAIN) * min(errors[:-1]):
                break
            self.walk([path[i]], path[i - 1])

    def tune_coef(self, ratio: float, most_steps: int) -> None:
        """Lower the best candidate's coefficient penalty while that helps; or else raise it."""
        first = self.best
        for factor in (1 / ratio, ratio):
            for n_step in range(most_steps):
                last = self.best
                scale = last.coef_scale * factor ** max(n_step, 1)
                self.walk([last._replace(coef_scale=scale)], last)
                if self.best == last:
                    break
            if self.best != first:
                return

    def held_out_residuals(self, tol: float) -> np.ndarray:
        """Each row's residuals under the best candidate, from a fold that did not see the row.

        These reach the user through the covariance, so the folds are first solved to ``tol``.
        """
        best = self.best
        jobs = [
            (self.folds[i], params, self.family.penalty(best, i))
            for i, params in enumerate(self.trials[best].fits or [])
        ]
        task = partial(_held_out_residuals, self.data, tol)
        by_fold = parallel_map(task, jobs, n_jobs=self.n_jobs, progress=self.progress)
        result = np.full_like(self.data.Y, np.nan)
        for held_out, residuals in zip(self.folds, by_fold, strict=True):
            result[held_out] = residuals
        return result


class Grid(NamedTuple):
    """Every pair of these is tried, the precision penalties in decreasing order."""

    coef_scale: np.ndarray
    precision_penalty: np.ndarray


class Plan(NamedTuple):
    """What the user fixed, in standard units. A penalty of None is to be chosen."""

    coef: np.ndarray | None
    off_diagonal: np.ndarray | None
    diagonal: np.ndarray | None
    predictor_weights: np.ndarray  # what one unit of penalty on a coefficient amounts to
    pair_weights: np.ndarray  # and on an entry of the precision
    grid: Grid | None
    refit_covariance: bool
    nonlinear: bool
    tol: float
    max_iter: int


class Outcome(NamedTuple):
    """The fit, and how it was chosen. Errors are by response, and relative to ``lasso_error``."""

    params: Params
    penalty: em.Penalty
    joint: EMFit
    refit: EMFit | None
    lasso_error: np.ndarray
    errors: dict[str, dict[Candidate, np.ndarray]]
    chosen: dict[str, Candidate]
    error_bars: ErrorBars
    curvature: np.ndarray  # each response's p-value
    curves: nonlinear.NonlinearMean | None
    curve_errors: np.ndarray  # held-out mean squares from X, then given the rest; or NaN


def _family(plan: Plan, lassos: pilot.Pilot, diagonal: np.ndarray, start: Params) -> Family:
    if plan.coef is not None:
        coef = np.broadcast_to(plan.coef, lassos.coef.shape)
    elif plan.grid is not None:
        coef = pilot.paper_penalty(lassos)
    else:
        coef = pilot.matched_penalty(lassos, diagonal) * pilot.shared_predictor_weights(lassos)
    if plan.off_diagonal is not None:
        return Family(coef, plan.off_diagonal, diagonal)
    if plan.grid is not None:
        return Family(coef, plan.pair_weights, diagonal)
    sd = np.diag(start.precision) ** -0.5
    return Family(coef, np.outer(sd, sd), diagonal)


def _axes(plan: Plan, grid: Grid) -> Grid:
    return Grid(
        grid.coef_scale if plan.coef is None else np.ones(1),
        grid.precision_penalty if plan.off_diagonal is None else np.ones(1),
    )


def _choose(search: PenaltySearch, plan: Plan) -> None:
    if plan.grid is not None:
        coef_scales, precision_scales = _axes(plan, plan.grid)
        for scale in coef_scales:
            search.walk([Candidate(float(scale), float(value)) for value in precision_scales])
        return
    if plan.off_diagonal is None and search.data.Y.shape[1] > 1:
        search.descend_precision(_JOINT_PATH.tolist(), n_first=5)
    else:
        search.walk([Candidate(1.0, 1.0)])
    if plan.coef is None:
        search.tune_coef(ratio=1.2, most_steps=5)


def _mean_square(data: StandardData, errors: np.ndarray) -> np.ndarray:
    return np.maximum(
        data.total(errors**2) / data.total(~np.isnan(errors)), pilot.SMALLEST_VARIANCE
    )


def _held_out_errors(search: PenaltySearch, training: np.ndarray, tol: float) -> np.ndarray:
    """Return the errors that the linear mean makes on rows it has not seen."""
    errors = search.held_out_residuals(tol)
    sample = np.where(np.isnan(errors).all(axis=0), training, errors)
    # Rows that no fold holds out lend their training residuals, stretched to match the others.
    stretch = np.sqrt(_mean_square(search.data, sample) / _mean_square(search.data, training))
    return np.where(np.isnan(errors), training * stretch, errors)


def _covariance_search(
    search: PenaltySearch, errors: np.ndarray, lasso_error: np.ndarray
) -> PenaltySearch:
    """Set up a search for the covariance of the errors that the model makes on new rows."""
    data, folds, variance = search.data, search.folds, _mean_square(search.data, errors)
    n, p, q = data.weights.sum(), data.X.shape[1], data.Y.shape[1]
    n_fits = len(folds) + 1
    return PenaltySearch(
        data._replace(Y=errors),
        folds,
        Family(np.zeros((n_fits, q, p)), np.sqrt(np.outer(variance, variance)), variance / (4 * n)),
        [Params(np.zeros(q), np.zeros((q, p)), np.diag(1 / variance))] * n_fits,
        lasso_error,
        fit_mean=False,
        n_jobs=search.n_jobs,
        progress=search.progress,
    )


def _fit_all_rows(search: PenaltySearch, candidate: Candidate, plan: Plan) -> EMFit:
    """Fit all rows, arriving as the folds did, since the objective is not convex."""
    problem = em.prepare(search.data, np.ones(len(search.data.X), bool))
    params = search.starts[-1]
    if plan.grid is not None and search.fit_mean:
        for earlier in search.trials:
            if earlier.coef_scale == candidate.coef_scale and earlier > candidate:
                penalty = search.family.penalty(earlier)
                params = em.run_em(
                    problem, params, penalty, tol=_FOLD_TOL, max_iter=_FOLD_ITERATIONS
                ).params
    fit = em.run_em(
        problem,
        params,
        search.family.penalty(candidate),
        tol=plan.tol,
        max_iter=plan.max_iter,
        fit_mean=search.fit_mean,
    )
    search.progress.update(len(search.folds))
    return fit


def _curvature(data: StandardData, coef: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    values = []
    for y, own in zip(data.Y.T, coef, strict=True):
        rows = ~np.isnan(y)
        labels = None if groups is None else groups[rows]
        values.append(curvature_p_value(data._replace(Y=y).take(rows), own, labels))
    return np.array(values)


def _held_out_moments(
    fitted: nonlinear.NonlinearMean, errors: np.ndarray, params: Params, bars: ErrorBars
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what `nonlinear.fit_links` needs: the training cells as if their rows were new."""
    covariance = np.linalg.inv(params.precision)
    mean = params.intercept + fitted.X @ np.asarray(params.coef).T
    variance = bars.widening(fitted.X) * np.diag(covariance)
    fitted.from_predictors(fitted.X, fitted.Y, mean, variance)
    mean = np.where(np.isnan(errors), mean, fitted.Y - errors)
    return mean, variance / np.diag(covariance), covariance


def fit_table(
    data: StandardData,
    folds: np.ndarray,
    groups: np.ndarray | None,
    plan: Plan,
    *,
    seed: int,
    n_jobs: int | None,
    progress: bool | str,
) -> Outcome:
    """Choose what ``plan`` leaves open by cross-validation on ``folds``, and fit all rows."""
    q = data.Y.shape[1]
    searching = plan.coef is None or plan.off_diagonal is None or plan.refit_covariance
    n_paths = 4 if plan.grid is None else len(_axes(plan, plan.grid).coef_scale)
    n_rounds = 2 + searching * n_paths + 5 * plan.refit_covariance
    with Progress(n_rounds * len(folds) + 1 + 2 * q * plan.nonlinear, "Fitting", progress) as bar:
        running: dict[str, Any] = {"n_jobs": n_jobs, "progress": bar}
        pooled = plan.grid is None
        lassos = pilot.fit_pilot(data, folds, plan.predictor_weights, pooled=pooled, **running)
        diagonal = pilot.optimism_penalty(lassos) if plan.diagonal is None else plan.diagonal
        starts = pilot.starts(lassos, diagonal)
        family = _family(plan, lassos, diagonal, starts[-1])
        search = PenaltySearch(
            data, folds, family, starts, lassos.cv_error, fit_mean=True, **running
        )
        searches, best = {}, Candidate(1.0, 1.0)
        if searching:
            _choose(search, plan)
            searches["coef"], best = search, search.best
        joint = _fit_all_rows(search, best, plan)
        params, coef, refit = joint.params, np.asarray(joint.params.coef), None

        errors, curvature = em.residuals(params, data), _curvature(data, coef, groups)
        curves, curve_errors = None, np.full((2, q), np.nan)
        if plan.refit_covariance:
            errors = _held_out_errors(search, errors, plan.tol)
            if plan.nonlinear:
                curves, errors = nonlinear.fit_surfaces(
                    data, groups, coef != 0, errors, curvature, seed=seed, **running
                )
            second = searches["covariance"] = _covariance_search(search, errors, lassos.cv_error)
            second.descend_precision(_COVARIANCE_PATH.tolist(), n_first=7 if q > 1 else 1)
            refit = _fit_all_rows(second, second.best, plan)
            params = params._replace(precision=refit.params.precision)
        bars = fit_error_bars(
            data._replace(Y=errors), params, folds if plan.refit_covariance else None
        )
        if curves is not None:
            curve_errors[0] = np.where(curves.share > 0, _mean_square(data, errors), np.nan)
            held_out = _held_out_moments(curves, errors, params, bars)
            curves, curve_errors[1] = nonlinear.fit_links(
                curves, groups, held_out, seed=seed, **running
            )
    return Outcome(
        params,
        family.penalty(best),
        joint,
        refit,
        lassos.cv_error,
        {
            stage: {candidate: trial.errors for candidate, trial in found.trials.items()}
            for stage, found in searches.items()
        },
        {stage: found.best for stage, found in searches.items()},
        bars,
        curvature,
        curves,
        curve_errors,
    )
