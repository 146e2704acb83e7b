"""A noise level for each evaluator, and the chance that the evaluator ignores the objects.

An attentive evaluator's noise has covariance τ Σ. The 1 / τ follow a gamma distribution whose
degrees of freedom are estimated, and are at least six: each level is pooled with that many imagined
ratings at the common one, so a few ratings cannot earn a large weight.

A small τ alone does not make an evaluator informative. Where objects differ little, someone who
gives everything a 3 has the smallest residuals of all. So there are two more kinds of evaluator:
one whose ratings ignore the object, with any variance, and one who reverses the scale.
A rating's weight is the chance that its evaluator is attentive, over τ. In telling the kinds apart,
the attentive may stretch the scale by a normal factor, so that using little of it is no fault.

All kinds are judged on ratings less the evaluator's own mean, so that leniency is not taken for
noise, and against the scores that the other evaluators give, so that nobody vouches for themselves.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from bayesreg.rating.likelihood import matvec
from bayesreg.rating.ratings import repeated, sum_by
from bayesreg.rating.system import Layout, System, distinct_pairs

__all__ = ["Care", "assess", "equal_care", "relative_weights", "stands_out"]

# Populations of attentive evaluators, equally likely beforehand: the degrees of freedom of their
# levels, and the standard deviation of their stretch.
_IMAGINED_RATINGS, _STRETCH = np.reshape(np.meshgrid([6, 24, 200], [0, 0.3, 0.6]), (2, -1, 1))
# The prior of the kinds' shares, as imagined evaluators who attend, ignore and reverse.
_IMAGINED_EVALUATORS = np.array([9.5, 0.3, 0.2])[:, None, None]
_LEAST_ATTENTION = 1e-4
_MOST_LEVERAGE = 0.9
_CARELESS_WEIGHT = 0.25
_FIRST_STEPS, _LATER_STEPS = 4, 2


class Care(NamedTuple):
    """How carefully each evaluator rates."""

    levels: np.ndarray  # τ, with mean 1 over the rows
    weights: np.ndarray
    inattentive: np.ndarray  # the chance
    evidence: float  # the log Bayes factor over one level for all


class _Squares(NamedTuple):
    """Each evaluator's sums of squares, in units of Σ."""

    degrees: np.ndarray
    about_scores: np.ndarray
    about_mean: np.ndarray
    signal: np.ndarray  # of the scores
    excess: np.ndarray  # the product of the scores and the residuals
    log_spread: np.ndarray  # what doubt about the scores costs the attentive kind's log density


def equal_care(n_evaluators: int) -> Care:
    """One level for all."""
    return Care(np.ones(n_evaluators), np.ones(n_evaluators), np.zeros(n_evaluators), 0.0)


def relative_weights(weights: np.ndarray) -> np.ndarray:
    """The weights over the median evaluator's."""
    return weights / np.median(weights)


def stands_out(weights: np.ndarray) -> np.ndarray:
    """Who is careless: a rating of theirs counts for under a quarter of the median evaluator's."""
    return relative_weights(weights) < _CARELESS_WEIGHT


def assess(
    system: System, values: np.ndarray, location: np.ndarray, objects: np.ndarray, care: Care
) -> Care:
    """One update of `care`, from a fit under it whose scores have the covariances `objects`."""
    squares = _squares(system, values, location, objects, care)
    degrees, about_scores, about_mean, signal, excess, log_spread = squares
    n_rows = system.layout.count_rows(system.layout.evaluator)
    common = about_scores.sum() / max(degrees.sum(), 1)
    if common < 1e-6:  # no evaluator has two ratings to compare, or the ratings have no noise
        return equal_care(len(degrees))

    # Expectation-maximisation of the common level and the kinds' shares, in each population.
    imagined, stretch = _IMAGINED_RATINGS, _STRETCH**2 / common
    stretched = about_scores - stretch * excess**2 / (1 + stretch * signal)
    mirrored = about_scores + 4 * (excess + signal)
    of_pooled = _log_constant(imagined, degrees) - log_spread
    of_stretched = of_pooled - np.log1p(stretch * signal) / 2
    of_any = _log_constant(1.0, degrees)
    kinds = (1 - care.inattentive, *[care.inattentive / 2] * 2) * np.ones((len(imagined), 1, 1))
    kinds, precision = kinds.swapaxes(0, 1), 1 / (common * care.levels)
    for _ in range(_LATER_STEPS if care.evidence else _FIRST_STEPS):
        pooled = kinds[0] * imagined / (imagined + degrees) * precision
        level = (pooled * stretched).sum(axis=1) / np.maximum(pooled @ degrees, 1e-300)
        level = np.maximum(level, 1e-3 * common)[:, None]
        shares = kinds.sum(axis=2, keepdims=True) + _IMAGINED_EVALUATORS
        log_shares = np.log(shares / shares.sum(axis=0))
        log_joint = log_shares + np.array(
            [
                of_stretched + _log_kernel(imagined, level, degrees, stretched),
                of_any + _log_kernel(1.0, level, degrees, about_mean),
                of_pooled + _log_kernel(imagined, level, degrees, mirrored),
            ]
        )
        highest = log_joint.max(axis=0)
        joint = np.exp(log_joint - highest)
        kinds = joint / joint.sum(axis=0)
        precision = (imagined + degrees) / (imagined * level + stretched)

    log_marginal = (highest + np.log(joint.sum(axis=0))).sum(axis=1)
    one_level = -(degrees.sum() * (np.log(2 * common) + 1)) / 2 - log_spread.sum()
    evidence = logsumexp(log_marginal, b=1 / len(imagined)) - one_level
    chance = softmax(log_marginal + (_IMAGINED_EVALUATORS * log_shares).sum(axis=(0, 2)))
    attention = chance @ kinds[0]
    levels = 1 / (chance @ ((imagined + degrees) / (imagined * level + about_scores)))

    # Ignoring the objects is never less noisy than is common, however alike the ratings are.
    ignored = np.maximum(about_scores - about_mean, 0) / np.maximum(degrees, 1)
    doubt = np.where((about_mean < 1e-9 * common) & (degrees > 0), 1, 1 - attention)
    unpooled = np.maximum(about_scores / np.maximum(degrees, 1), chance @ level + ignored)
    levels += doubt * (unpooled - levels)
    levels /= np.average(levels, weights=n_rows)
    return Care(levels, np.maximum(attention, _LEAST_ATTENTION) / levels, 1 - attention, evidence)


def _log_constant(imagined: np.ndarray | float, degrees: np.ndarray) -> np.ndarray:
    """With `_log_kernel`, the log density of normal residuals whose variance is integrated out."""
    distinct, which = np.unique(degrees, return_inverse=True)
    return (gammaln((imagined + distinct) / 2) - gammaln(imagined / 2))[..., which]


def _log_kernel(
    imagined: np.ndarray | float, level: np.ndarray, degrees: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    prior = imagined * level
    return -(degrees * np.log(prior) + (imagined + degrees) * np.log1p(squares / prior)) / 2


def _squares(
    system: System, values: np.ndarray, location: np.ndarray, objects: np.ndarray, care: Care
) -> _Squares:
    layout, n_items = system.layout, values.shape[1]
    evaluator, counts = layout.evaluator, layout.observed.sum(axis=1)

    def by_evaluator(rows: np.ndarray) -> np.ndarray:
        return np.bincount(evaluator, repeated(rows, layout.repeats))

    n_rows, degrees = layout.count_rows(evaluator), by_evaluator(counts[layout.pattern])
    residual = values - system.fitted(location)
    deviation = values - location[: layout.n_objects].mean(axis=0)
    *_, pair = distinct_pairs(evaluator, layout.object)
    repeats = layout.count_rows(pair)[pair]

    # The variance of a row's score in units of its noise, averaged over the items.
    variance = np.einsum("cab,cab->c", system.cell_precision, objects[layout.cell_object])
    variance = (variance / counts[layout.cell_pattern])[layout.cell]
    if system.has_effects:
        summed = system.evaluator_precision / care.weights[:, None, None]
        unanswered = np.einsum("iaa->ia", summed) == 0
        inverse = np.linalg.inv(summed + unanswered[:, None] * np.eye(n_items))
        for rows in residual, deviation:
            sums = sum_by(system.whiten(rows), evaluator, len(n_rows), layout.repeats)
            rows -= matvec(inverse, sums)[evaluator]
        variance *= 1 - repeats / n_rows[evaluator]
        degrees = np.maximum(degrees - _taken_by_means(layout, ~unanswered), 0)

    # Take the evaluator's own pull out of each score.
    leverage = np.minimum(care.weights[evaluator] * repeats * variance, _MOST_LEVERAGE)
    seen = residual * layout.observed[layout.pattern]
    pull = sum_by(seen, pair, pair.max() + 1, layout.repeats)[pair]
    residual += (leverage / (1 - leverage) / repeats)[:, None] * pull
    spread = 1 + variance / (1 - leverage) / care.levels[evaluator]

    def total(first: np.ndarray, second: np.ndarray, spread: Any = spread) -> np.ndarray:
        return by_evaluator(np.einsum("ra,ra->r", first, system.whiten(second)) / spread)

    scores = deviation - residual
    return _Squares(
        degrees,
        total(residual, residual),
        total(deviation, deviation, 1),
        total(scores, scores),
        total(scores, residual),
        by_evaluator(np.log(spread)) * degrees / n_rows / 2,
    )


def _taken_by_means(layout: Layout, answered: np.ndarray) -> np.ndarray:
    """The degrees of freedom in each evaluator's means: one an item, or less of rows under one."""
    if layout.repeats is None:
        return answered.sum(axis=1)
    observed = layout.observed[layout.pattern]
    squares, counts = (
        sum_by(observed, layout.evaluator, layout.n_evaluators, layout.repeats * factor)
        for factor in (np.minimum(layout.repeats, 1), 1)
    )
    return (squares / np.where(answered, counts, 1)).sum(axis=1)
