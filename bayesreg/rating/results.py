"""From a solution to the estimator's fitted attributes, under the user's names."""

from typing import Any

import numpy as np
import pandas as pd

from bayesreg.rating.likelihood import Params
from bayesreg.rating.solution import Solution

__all__ = ["fitted_attributes"]


def fitted_attributes(
    solution: Solution,
    constants: np.ndarray,
    varies: np.ndarray,
    labels: tuple[pd.Index, pd.Index, pd.Index],
    evaluator_effects: bool,
) -> dict[str, Any]:
    """The attributes by name. Items that do not vary get their `constants` and no variance."""
    evaluators, objects, items = labels
    embedding = np.eye(len(items))[varies]
    scores = solution.scores @ embedding + np.where(varies, 0, constants)
    effects = solution.evaluator_effects @ embedding
    noise = embedding.T @ solution.noise_covariance @ embedding
    between = embedding.T @ solution.evaluator_covariance @ embedding
    shares = np.diagonal(between)[varies] / np.diagonal(noise + between)[varies]
    item_means = scores.mean(axis=0)
    deviations = scores - item_means
    object_effects = deviations.mean(axis=1)
    errors = np.sqrt(solution.uncertainty.total()[:, :-1])
    return {
        "scores_": pd.DataFrame(scores, objects, items),
        "score_errors_": pd.DataFrame(errors, objects, items),
        "grand_mean_": float(item_means.mean()),
        "object_effects_": pd.Series(object_effects, objects),
        "item_effects_": pd.Series(item_means - item_means.mean(), items),
        "interactions_": pd.DataFrame(deviations - object_effects[:, None], objects, items),
        "evaluator_effects_": pd.DataFrame(effects, evaluators, items),
        "item_covariance_": pd.DataFrame(noise + between, items, items),
        "evaluator_covariance_": pd.DataFrame(between, items, items),
        "evaluator_correlation_": float(shares.mean()) if varies.any() else 0.0,
        "params_": Params(scores, effects, noise if evaluator_effects else noise + between),
        "penalty_": solution.penalty,
        "cp_": solution.cp,
        "converged_": solution.converged,
        "n_iter_": len(solution.changes),
        "change_trace_": solution.changes,
    }
