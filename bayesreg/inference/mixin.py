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
    """Posterior draws and free energy, for an estimator that defines `_target`."""

    progress: Any
    n_jobs: Any
    random_state: Any

    def numpyro_model(self, X: Any, y: Any, *, prior: Any = None, **data: Any) -> NumPyroModel:
        """The NumPyro model of these data, for inference of your own.

        Parameters
        ----------
        X, y
            The data, as for `fit`. The model's structure comes from the fit; an unfitted estimator
            first fits a copy of itself.
        prior
            The `Prior` of this estimator's module, or None for its defaults.
        **data
            Further arguments of `fit`, such as `noise` or `groups`.

        Returns
        -------
        callable
            It takes no arguments, and runs in the caller's precision. Its attribute `start` holds
            the point estimate, for `numpyro.infer.init_to_value`.
        """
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

        Parameters
        ----------
        X, y
            The data, as for `fit`. The model's structure comes from the fit; an unfitted estimator
            first fits a copy of itself.
        draws, chains
            The draws kept from each chain, and the number of chains.
        method
            "auto" gives exact draws where the model is conjugate, and else is "nuts". For ratings
            and for many responses it first tries trajectories of a set length, after 200 steps of
            warm-up by default.
            "variational" is a Gaussian approximation, whose intervals tend to be too narrow.
        prior
            The `Prior` of this estimator's module, or None for its defaults.
        warmup
            Tuning steps before the draws. By default as many as `draws`, within 300 to 1000.
        target_accept
            The acceptance rate that NUTS tunes for. Raise it toward 1 against divergences.
        max_tree_depth
            A step of NUTS takes at most two to this power gradients.
        random_state
            The seed. By default the estimator's.
        **data
            Further arguments of `fit`, such as `noise` or `groups`.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree under ArviZ 1.x
            The groups posterior, sample_stats, observed_data, log_likelihood (one value a row)
            and posterior_predictive. A `SamplingWarning` says what to change if the chains have
            not mixed.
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
        """The free energy, −log p(data): a difference between models is a log Bayes factor.

        Parameters
        ----------
        X, y
            The data, as for `fit`. The model's structure comes from the fit; an unfitted estimator
            first fits a copy of itself.
        method
            "auto" gives the closed form if there is one, and else is "bridge", for bridge
            sampling. "variational" gives an upper bound, without running chains.
        prior
            The `Prior` of this estimator's module, or None for its defaults.
        draws, chains
            The draws kept from each chain, and the number of chains.
        warmup
            Tuning steps before the draws. By default as many as `draws`, within 300 to 1000.
        target_accept
            The acceptance rate that NUTS tunes for. Raise it toward 1 against divergences.
        random_state
            The seed. By default the estimator's.
        **data
            Further arguments of `fit`, such as `noise` or `groups`.

        Returns
        -------
        FreeEnergy
            The value in nats, lower for a better model, with its Monte Carlo error.
        """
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
