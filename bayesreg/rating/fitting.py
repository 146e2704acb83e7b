"""From checked ratings to a solution, by either kind of shrinkage."""

import numpy as np

from bayesreg.core import require_memory
from bayesreg.rating import exchangeable, gmanova_fit
from bayesreg.rating.ratings import Ratings
from bayesreg.rating.solution import Settings, Solution, constant_solution

__all__ = ["fit"]


def fit(ratings: Ratings, varies: np.ndarray, shrinkage: str, settings: Settings) -> Solution:
    """Fit the items that vary. The errors are for every item, and for the mean of them all."""
    n_rows, n_items = ratings.values.shape
    method = gmanova_fit if shrinkage == "gmanova" else exchangeable
    require_memory(
        method.memory_needed(ratings, 0 if settings.folds is None else len(settings.folds)),
        f"fitting {n_rows:,} rows of {n_items} items",
        "Fit fewer items at a time, or use fewer folds",
    )
    if not varies.any():
        return constant_solution(ratings.n_evaluators, ratings.n_objects, n_items)
    directions = np.vstack([np.eye(n_items), np.full(n_items, 1 / n_items)])
    varying = ratings._replace(values=ratings.values[:, varies])
    return method.fit(varying, directions[:, varies], settings)
