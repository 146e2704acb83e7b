"""The Bayesian face that all five estimators share."""

from typing import Any

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import float64
from bayesreg.inference import api
from bayesreg.inference.target import FreeEnergy, NumPyroModel, Target

__all__ = ["PosteriorMixin"]


class PosteriorMixin:
    """Posterior draws and free energy, for an estimator that defines `_target`.

    The fit supplies the model's structure and the chains' start; an unfitted estimator fits a
    copy of itself for them. `prior` is the method's `Prior`, and `**data` holds further
    arguments of `fit`, such as `noise`.
    """

    progress: Any
    n_jobs: Any
    random_state: Any

    def numpyro_model(self, X: Any, y: Any, *, prior: Any = None, **data: Any) -> NumPyroModel:
        """The NumPyro model of these data, as a callable with no arguments."""
        return NumPyroModel(self._fitted_target(X, y, prior, data))

    def sample_posterior(
        self,
        X: Any,
        y: Any,
        draws: int = 1000,
        chains: int = 4,
        *,
        method: str = "auto",
        prior: Any = None,
        warmup: int | None = None,
        target_accept: float | None = None,
        max_tree_depth: int = 10,
        random_state: Any = None,
        **data: Any,
    ) -> Any:
        """ArviZ data of the posterior, in the data's units and under the user's names.

        The arguments are those of `bayesreg.inference.sample_posterior`. `random_state` defaults
        to the estimator's.
        """
        return api.sample_posterior(
            self._fitted_target(X, y, prior, data),
            draws,
            chains,
            method=method,
            warmup=warmup,
            target_accept=target_accept,
            max_tree_depth=max_tree_depth,
            **self._running(random_state),
        )

    def free_energy(
        self,
        X: Any,
        y: Any,
        *,
        method: str = "auto",
        prior: Any = None,
        draws: int = 1000,
        chains: int = 4,
        warmup: int | None = None,
        target_accept: float | None = None,
        random_state: Any = None,
        **data: Any,
    ) -> FreeEnergy:
        """−log p(data): the closed form if there is one, and else `bayesreg.free_energy`."""
        return api.free_energy(
            self._fitted_target(X, y, prior, data),
            method=method,
            draws=draws,
            chains=chains,
            warmup=warmup,
            target_accept=target_accept,
            **self._running(random_state),
        )

    def _running(self, random_state: Any) -> dict[str, Any]:
        seed = self.random_state if random_state is None else random_state
        return {"progress": self.progress, "n_jobs": self.n_jobs, "random_state": seed}

    @float64
    def _fitted_target(self: Any, X: Any, y: Any, prior: Any, data: dict[str, Any]) -> Target:
        try:
            check_is_fitted(self)
        except NotFittedError:
            return clone(self).fit(X, y, **data)._target(X, y, prior, **data)
        return self._target(X, y, prior, **data)
