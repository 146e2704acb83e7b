"""What either kind of shrinkage is asked for, and what it hands back."""

from typing import Any, NamedTuple

import numpy as np

__all__ = ["Settings", "Solution", "Uncertainty", "constant_solution", "variance_along"]


class Settings(NamedTuple):
    """The estimator's arguments, checked."""

    penalty: str | tuple[float, float]
    evaluator_effects: bool
    correlation: float | None  # None: estimate it
    folds: np.ndarray | None  # (folds, evaluators), true where held out
    max_iter: int
    tol: float
    n_jobs: int | None
    progress: bool | str


class Uncertainty(NamedTuple):
    """Variances in the data's units, for each item and, last, for the mean of the items.

    An object's error is the sum of its `own`, one that it shares with its `group`, and one that is
    `common` to all objects. Groups are numbered through the matrices of `shared` in turn; errors in
    different matrices are independent.
    """

    own: np.ndarray  # (objects, items + 1)
    group: np.ndarray  # (objects,), or empty if nothing is shared
    shared: tuple[np.ndarray, ...]  # each (items + 1, groups, groups)
    common: np.ndarray  # (objects, items + 1)
    relative: np.ndarray  # (objects, items + 1): the variance given the other objects' scores
    evaluator: np.ndarray  # (evaluators, items + 1)
    new_object: np.ndarray  # (items + 1,)

    def total(self) -> np.ndarray:
        """The variance of each object's error."""
        if not self.shared:
            return self.own + self.common
        groups = np.concatenate([np.einsum("kgg->gk", matrix) for matrix in self.shared])
        return self.own + groups[self.group] + self.common


class Solution(NamedTuple):
    """A fit in the data's units, on the items that vary."""

    scores: np.ndarray
    evaluator_effects: np.ndarray
    noise_covariance: np.ndarray
    evaluator_covariance: np.ndarray
    uncertainty: Uncertainty
    penalty: tuple[float, float]
    cp: float
    criterion: Any  # what Cp needs of the data, with a method `cp(penalties)`
    changes: np.ndarray  # at each iteration
    converged: bool


def variance_along(directions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """wᵀCw for each row w of `directions`, and each matrix C of a stack."""
    outer = directions[:, :, None] * directions[:, None, :]
    flat = covariance.reshape(*covariance.shape[:-2], -1)
    return flat @ outer.reshape(len(directions), -1).T


def constant_solution(n_evaluators: int, n_objects: int, n_items: int) -> Solution:
    """The fit when no item varies, so that there is nothing to estimate."""
    objects, evaluators = np.zeros((n_objects, n_items + 1)), np.zeros((n_evaluators, n_items + 1))
    none = np.zeros((0, 0))
    uncertainty = Uncertainty(
        objects, np.zeros(0, int), (), objects, objects, evaluators, objects[0]
    )
    return Solution(
        objects[:, :0], evaluators[:, :0], none, none, uncertainty, (0.0, 0.0), 0.0, None,
        np.zeros(1), True,
    )  # fmt: skip
