"""From checked ratings to a solution, by either kind of shrinkage.

The exchangeable fit takes the variance components, then the two penalties, then the scores' errors.
"""

import numpy as np

from bayesreg.core import fit_scaling, one_blas_thread, require_memory
from bayesreg.rating import gmanova
from bayesreg.rating.components import estimate_components
from bayesreg.rating.covariates import whiten_covariates
from bayesreg.rating.penalties import Cp, PenaltyProblem, tune
from bayesreg.rating.ratings import Adjustment, Ratings, Settings, Solution, Uncertainty
from bayesreg.rating.system import Links, System, layout_of, prior_precision
from bayesreg.rating.uncertainty import most_groups, score_uncertainty

__all__ = ["fit", "standardised_error"]


def fit(ratings: Ratings, varies: np.ndarray, shrinkage: str, settings: Settings) -> Solution:
    """Fit the items that vary. The errors are for every item, and for the mean of them all."""
    n_rows, n_items = ratings.values.shape
    is_ridge, n_folds = shrinkage == "gmanova", 0 if settings.folds is None else len(settings.folds)
    require_memory(
        (gmanova.memory_needed if is_ridge else _memory_needed)(ratings, n_folds),
        f"fitting {n_rows:,} rows of {n_items} items",
        "Fit fewer items at a time, or use fewer folds",
    )
    if not varies.any():
        return _constant_solution(ratings.n_evaluators, ratings.n_objects, n_items)
    directions = np.vstack([np.eye(n_items), np.full(n_items, 1 / n_items)])
    varying = ratings._replace(values=ratings.values[:, varies])
    return (gmanova.fit if is_ridge else _fit_exchangeable)(
        varying, directions[:, varies], settings
    )


def _memory_needed(ratings: Ratings, n_folds: int) -> float:
    """Bytes at the peak of a fit. Gaps add to the matrices kept for evaluators and objects."""
    n_rows, n_items = ratings.values.shape
    n_gapped = int(np.isnan(ratings.values).any(axis=1).sum())
    n_blocks = ratings.n_evaluators + ratings.n_objects + 2 * n_gapped
    n_groups = min(most_groups(n_items), ratings.n_objects)
    equations = (2 + n_folds) * (5 * n_blocks * n_items**2 + 12 * n_rows)
    links = 3 * min(n_rows, ratings.n_evaluators * n_groups) * n_items**2
    errors = ratings.n_objects * (n_items + 1) * (n_groups + 150)
    n_covariates = 0 if ratings.covariates is None else ratings.covariates.shape[1]
    n_labels = ratings.n_evaluators + ratings.n_objects + n_covariates
    covariates = (4 + n_folds) * n_covariates * (n_rows + n_labels * (n_items + 1) ** 2)
    return 8.0 * (8 * n_rows * n_items + equations + links + errors + covariates)


@one_blas_thread()
def _fit_exchangeable(ratings: Ratings, directions: np.ndarray, settings: Settings) -> Solution:
    """Fit ratings whose items all vary, with errors along the rows of `directions`."""
    scaling = fit_scaling(ratings.values, ratings.repeats)
    ratings, basis = whiten_covariates(ratings._replace(values=scaling.apply(ratings.values)))
    values = np.nan_to_num(ratings.values)
    state, system, changes = estimate_components(layout_of(ratings), values, settings)
    noise, evaluators, care = state.noise_covariance, state.evaluator_covariance, state.care
    ratings = ratings._replace(weight=system.layout.weight)
    problem = PenaltyProblem(system.layout, noise, evaluators, *system.data_terms(values))

    cp = Cp(problem, system, state.unknowns)
    directions = directions * scaling.scale
    penalty, found, marginal = np.asarray(settings.penalty), True, None
    if isinstance(settings.penalty, str):
        penalty, found, marginal = tune(
            cp, system, state.object_variances, ratings, directions, settings
        )
    value, _ = cp(penalty)
    location = system.locate(cp.last.unknowns)
    scores, coef = np.split(location, [ratings.n_objects])

    precisions, extra = problem.precisions(penalty), np.zeros(())
    if marginal is not None:
        # Taken as known, a tuned penalty would give intervals of no width whenever it came out
        # large. The errors are the scores' expected squared errors over its posterior instead.
        precisions = 1 / marginal.variances
        extra = marginal.score_variance + (marginal.score_mean - scores @ directions.T) ** 2
    prior = prior_precision(precisions, len(noise))
    of_effects = system
    if care is not None:
        # Ratings that say nothing of the objects still show how lenient their evaluator is.
        of_effects = problem.system(system.layout.under(1 / care.levels))
    errors = score_uncertainty(system, of_effects, prior, scores, directions)
    errors = errors._replace(own=errors.own + extra, relative=errors.relative + extra)
    if len(basis):
        factors = system.coef_factors(prior) if marginal is None else state.factors
        errors = errors._replace(adjustment=_adjustment(of_effects, factors, basis, directions))
    units = np.outer(scaling.scale, scaling.scale)
    return Solution(
        scores=scaling.invert(scores),
        evaluator_effects=of_effects.evaluator_means(values - system.fitted(location))
        * scaling.scale,
        noise_covariance=noise * units,
        evaluator_covariance=0 * units if evaluators is None else evaluators * units,
        uncertainty=errors,
        penalty=(float(penalty[0]), float(penalty[1])),
        cp=float(value),
        criterion=problem,
        changes=changes,
        converged=bool(changes[-1] <= settings.tol and found and cp.last.converged),
        coef=basis @ coef * scaling.scale,
        noise_levels=None if care is None else care.levels,
        weights=None if care is None else care.weights,
    )


def _adjustment(
    system: System, factors: np.ndarray, basis: np.ndarray, directions: np.ndarray
) -> Adjustment:
    """How the scores, the effects and the user's coefficients follow each of the `factors`."""
    layout = system.layout
    sizes = layout.n_objects, layout.n_evaluators, len(basis)
    parts = [np.empty((size, len(directions), len(factors))) for size in sizes]
    for f, location in enumerate(map(system.locate, factors)):
        scores, coef = np.split(location, [layout.n_objects])
        effects = -system.evaluator_means(system.fitted(location))
        for part, moved in zip(parts, (scores, effects, basis @ coef), strict=True):
            part[..., f] = moved @ directions.T
    return Adjustment(*parts)


def standardised_error(
    evaluator: np.ndarray, residual: np.ndarray, noise: np.ndarray, between: np.ndarray
) -> float:
    """Σ_i r_iᵀ (I ⊗ noise + 11ᵀ ⊗ between)⁻¹ r_i over each evaluator's observed residuals."""
    scale = np.sqrt(np.diagonal(noise))
    units = np.outer(scale, scale)
    layout = layout_of(Ratings(evaluator, 0 * evaluator, residual, evaluator.max() + 1, 1))
    system = System(Links(layout), noise / units, between / units if between.any() else None)
    return system.data_terms(np.nan_to_num(residual / scale))[1]


def _constant_solution(n_evaluators: int, n_objects: int, n_items: int) -> Solution:
    """The fit when no item varies, so that there is nothing to estimate."""
    objects, evaluators = np.zeros((n_objects, n_items + 1)), np.zeros((n_evaluators, n_items + 1))
    errors = Uncertainty(objects, np.zeros(0, int), (), objects, objects, evaluators, objects[0])
    scores, effects, none = objects[:, :0], evaluators[:, :0], np.zeros((0, 0))
    return Solution(scores, effects, none, none, errors, (0.0, 0.0), 0.0, None, np.zeros(1), True)
