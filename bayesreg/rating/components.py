"""The variance components: of the noise, the evaluators, the object effects and the interactions.

Each step solves for the scores, integrates the evaluator effects out exactly, and treats the errors
of different objects' scores as independent. The gradient of the marginal likelihood in a covariance
C is then (S - F) / 2, with S an observed and F an expected scatter, and C moves to A C Aᵀ with
A = (F⁻¹S)^½: the update of Fellner and Schall, for matrices. Items are in standard units.
The degrees of freedom that covariates take are allowed for, as in restricted likelihood.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesreg.core import Progress
from bayesreg.rating.evaluators import Care, assess, equal_care
from bayesreg.rating.ratings import Settings, repeated
from bayesreg.rating.system import Layout, Links, System, prior_precision

__all__ = ["Components", "estimate_components"]

# The least variance, so that ratings without noise still have a finite fit.
_FLOOR = 1e-8
# The log Bayes factor above which "auto" gives each evaluator a noise level.
_ENOUGH_EVIDENCE = 5.0
# The change at which the fit with one level is close enough to judge that.
_ROUGH = 0.02


class Components(NamedTuple):
    """`object_variances` are those of an object's scores along the mean item and across it."""

    noise_covariance: np.ndarray
    evaluator_covariance: np.ndarray | None  # None: no evaluator effects
    object_variances: np.ndarray
    unknowns: np.ndarray
    care: Care | None  # None: one noise level
    factors: np.ndarray  # of the coefficients' errors, as `System.coef_factors` gives them
    taken: np.ndarray  # the degrees of freedom that those take from the noise and the evaluators
    absorbed: np.ndarray  # and the shares that they take of those of `object_variances`


def estimate_components(
    layout: Layout, values: np.ndarray, settings: Settings
) -> tuple[Components, System, np.ndarray]:
    """The components of standardised ratings, their equations, and the change at each step.

    All evaluators first share one noise level, and their own are judged from that fit.
    """
    state = _init(layout, values, settings.evaluator_effects)
    system = _system(state, Links(layout))
    changes: list[float] = []
    with Progress(1.0, "Variance components", settings.progress) as bar:

        def settle(tol: float) -> None:
            """Take steps, while any are left, until one changes less than `tol`."""
            nonlocal state, system
            while len(changes) < settings.max_iter:
                state, change = _step(state, system, values)
                system = _system(state, system.links)
                # The changes fall geometrically, so their logarithm measures progress.
                logs = np.log(np.clip([min(changes, default=1), change, settings.tol], 1e-300, 0.5))
                bar.update(max((logs[1] - logs[0]) / logs[2], 0))
                changes.append(change)
                if change <= tol:
                    break

        settle(max(settings.tol, _ROUGH))
        if settings.evaluator_noise is not False:
            objects = np.linalg.inv(system.diagonal + _prior(state))
            care = equal_care(layout.n_evaluators)
            care = assess(system, values, system.locate(state.unknowns), objects, care)
            if settings.evaluator_noise or care.evidence > _ENOUGH_EVIDENCE:
                state = _with_care(state, care)[0]
                system = _system(state, system.links)
        if state.care is not None or changes[-1] > settings.tol:
            settle(settings.tol)
        # The factors cost a solve each, so they are renewed only once the rest has settled.
        while layout.covariates.size:
            state, n_steps = _with_factors(state, system), len(changes)
            settle(settings.tol)
            if len(changes) <= n_steps + 1:
                break
    return state, system, np.array(changes)


def _system(state: Components, links: Links) -> System:
    if state.care is not None:
        links = Links(links.layout.under(state.care.weights))
    return System(links, state.noise_covariance, state.evaluator_covariance)


def _with_care(state: Components, care: Care) -> tuple[Components, float]:
    """The state with new levels and weights, and the share by which the weights moved."""
    before = state.care or equal_care(len(care.levels))
    # The levels are relative, so the noise takes up any change in their harmonic mean.
    ratio = np.average(before.levels / care.levels, weights=care.weights * care.levels)
    moved = np.abs(care.weights / ratio - before.weights).sum() / before.weights.sum()
    return state._replace(noise_covariance=ratio * state.noise_covariance, care=care), moved


def _prior(state: Components) -> np.ndarray:
    return prior_precision(1 / state.object_variances, len(state.noise_covariance))


def _scatters(system: System, unknowns: np.ndarray, values: Any) -> np.ndarray:
    """The scatters of the whitened noise, the evaluators' effects and the objects' deviations."""
    effects, pulled = system.less_evaluators(values - system.fitted(system.locate(unknowns)))
    parts = pulled / np.sqrt(system.layout.weight)[:, None], effects, system.deviations(unknowns)
    return np.array([part.T @ part for part in parts])


def _with_factors(state: Components, system: System) -> Components:
    factors = system.coef_factors(_prior(state))
    scatters = np.sum([_scatters(system, factor, 0) for factor in factors], axis=0)
    whiteners = np.linalg.inv(_roots(state))
    taken, n_items = whiteners @ scatters @ whiteners, len(state.noise_covariance)
    degrees = _object_degrees(system, np.linalg.inv(system.diagonal + _prior(state)))
    absorbed = np.tensordot(prior_precision(np.eye(2), n_items), taken[2]) / (degrees + _FLOOR)
    return state._replace(factors=factors, taken=taken[:2], absorbed=np.minimum(absorbed, 1))


def _roots(state: Components) -> np.ndarray:
    """Symmetric roots of what one degree of freedom adds to each of the `_scatters`."""
    noise, evaluators = state.noise_covariance, state.evaluator_covariance
    objects = prior_precision(state.object_variances, len(noise))
    matrices = np.linalg.inv(noise), noise if evaluators is None else evaluators, objects
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.abs(values))[:, None] @ vectors.mT


def _init(layout: Layout, values: np.ndarray, evaluator_effects: bool) -> Components:
    """Share the ratings' covariance out among the components.

    A prior may set the standard units, so the items need not have mean 0 and variance 1.
    """
    n_items = values.shape[1]
    observed = layout.observed[layout.pattern]
    unknowns = np.zeros((1 + layout.n_objects + layout.covariates.shape[1], n_items))
    counts = repeated(observed, layout.repeats).sum(axis=0)
    unknowns[0] = repeated(values, layout.repeats).sum(axis=0) / counts
    centered = (values - unknowns[0]) * observed
    scatter = centered.T @ repeated(centered, layout.repeats)
    covariance = 0.9 * scatter / layout.n_rows
    np.fill_diagonal(covariance, np.diagonal(scatter) / counts)
    common = covariance.sum() / n_items
    across = (np.trace(covariance) - common) / (n_items - 1) if n_items > 1 else 1
    evaluators = covariance / 4 if evaluator_effects else None
    variances, factors = np.array([common, across]) / 8, unknowns[None][:0]
    taken = np.zeros((2, n_items, n_items)), np.zeros(2)
    return Components(covariance * 5 / 8, evaluators, variances, unknowns, None, factors, *taken)


def _step(state: Components, system: System, values: np.ndarray) -> tuple[Components, float]:
    """The next state, and the largest relative change in a variance that the data can see."""
    noise, evaluators, variances, unknowns, care, factors, taken, absorbed = state
    n_items, prior = len(noise), _prior(state)
    unknowns, _ = system.solve(prior, system.data_terms(values)[0], unknowns, reduction=1e-3)
    scatters, roots = _scatters(system, unknowns, values), _roots(state)[:2]
    of_noise, of_evaluators = scatters[:2] + roots @ taken @ roots
    objects = np.linalg.inv(system.diagonal + prior)
    spread = system.spread(objects)

    # Both covariances have a weak prior that is zero where they are singular, and falls off beyond
    # the ratings' own variance. The noise also has one imagined row of uncorrelated items.
    precision = np.linalg.inv(noise)
    observed = of_noise + _hidden_noise(system, objects, spread)
    observed += precision + precision * np.diagonal(noise) @ precision
    levels = 1 if care is None else care.levels[:, None, None]
    expected = (levels * system.evaluator_precision).sum(axis=0) + precision + np.eye(n_items)
    noise, change = _rescale(noise, observed, expected, system.layout.n_rows)
    if evaluators is not None:
        precision = np.linalg.inv(evaluators)
        observed = precision @ of_evaluators @ precision + precision
        unseen = (system.kept @ spread @ system.kept.mT).sum(axis=0)
        expected = system.total - unseen + np.eye(n_items)
        evaluators, evaluator_change = _rescale(evaluators, observed, expected, len(spread))
        change = max(change, evaluator_change)
    variances, object_change = _object_variances(system, scatters[2], absorbed, objects, variances)
    state = Components(noise, evaluators, variances, unknowns, care, factors, taken, absorbed)
    if care is not None:
        care = assess(system, values, system.locate(unknowns), objects, care)
        state, moved = _with_care(state, care)
        change = max(change, moved)
    return state, max(change, object_change)


def _hidden_noise(system: System, objects: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Σ_r P_r Var(s_j + u_i) P_r. The variance is C_j - V_i P_ij C_j - C_j P_ij V_i + Var(u_i)."""
    links, layout, covariance = system.links, system.layout, system.evaluator_covariance
    cells, sheets = system.cell_precision, system.sheet_precision
    scores = links.cell_count[:, None, None] * cells - 2 * system.cell_overlap
    scores = (scores @ objects[layout.cell_object] @ cells).sum(axis=0)
    effects = (covariance + covariance @ spread @ covariance)[layout.sheet_evaluator]
    return (scores + scores.T) / 2 + np.tensordot(links.sheet_count, sheets @ effects @ sheets, 1)


def _object_degrees(system: System, objects: np.ndarray) -> np.ndarray:
    """The degrees of freedom of the object effects and of the interactions."""
    parts = prior_precision(np.eye(2), objects.shape[-1])
    return np.tensordot(parts, (system.diagonal @ objects).sum(axis=0))


def _object_variances(
    system: System,
    scatter: np.ndarray,
    absorbed: np.ndarray,
    objects: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Move both variances toward the mode of their logarithms, under half-normal priors."""
    n_objects, n_items, _ = objects.shape
    observed = np.tensordot(prior_precision(np.eye(2), n_items), scatter)
    degrees = _object_degrees(system, objects) * (1 - absorbed)
    new = (observed + variances) / (degrees + variances / [n_items, 1]) + _FLOOR
    n_effects = n_objects * np.array([1, max(n_items - 1, 1)])
    return new, (np.abs(new / variances - 1) * degrees / n_effects).max()


def _rescale(
    covariance: np.ndarray, observed: np.ndarray, expected: np.ndarray, count: float
) -> tuple[np.ndarray, float]:
    """A C Aᵀ with A = (F⁻¹S)^½, and the size of the move in the metric of F / count."""
    values, vectors = np.linalg.eigh(expected)
    values = np.sqrt(np.maximum(values, _FLOOR))
    root, whitener = vectors * values, vectors / values
    ratios, axes = np.linalg.eigh(whitener.T @ observed @ whitener)
    factor = whitener @ (axes * np.sqrt(np.maximum(ratios, _FLOOR))) @ axes.T @ root.T
    new = factor @ covariance @ factor.T
    new = (new + new.T) / 2 + _FLOOR * np.eye(len(new))
    return new, np.linalg.norm(root.T @ (new - covariance) @ root) / count / np.sqrt(len(new))
