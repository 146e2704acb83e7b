"""The scikit-learn face of the subset search."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import (
    Regressor,
    check_choice,
    check_number,
    check_seed,
    fit_method,
    float64,
    one_blas_thread,
    read_predictors,
    read_table,
    rows_of,
    warn_degenerate,
)
from bayesreg.inference import Target
from bayesreg.inference.mixin import PosteriorMixin
from bayesreg.subset.analysis import averaging
from bayesreg.subset.analysis.credible import credible_sets
from bayesreg.subset.analysis.density import density_table
from bayesreg.subset.arguments import (
    check_arguments,
    check_sampler,
    prepare,
    read_noise,
    variable_positions,
)
from bayesreg.subset.fitting import SEARCHES, Request, is_quick, run_search
from bayesreg.subset.gibbs import Gibbs, GibbsRun
from bayesreg.subset.gibbs.candidates import held_once
from bayesreg.subset.likelihood import Params
from bayesreg.subset.replica_exchange import chains
from bayesreg.subset.replica_exchange.chains import ReplicaExchange
from bayesreg.subset.scoring.problem import count_subsets
from bayesreg.subset.scoring.refit import refit
from bayesreg.subset.search import Job
from bayesreg.subset.summary import (
    averaged_table,
    coefficient_table,
    luck_factor,
    rank,
    score_table,
    warn_about_fit,
)

__all__ = ["SubsetRegression"]


class SubsetRegression(PosteriorMixin, SelectorMixin, Regressor):
    """Find which few columns explain a response, and how sure that is.

    It scores every subset of a narrow table, as Igarashi et al. (2018) do, and samples the subsets
    of a wide one. A categorical column is one variable: its levels enter and leave together.
    In a ``Pipeline`` it is also a selector, which passes on the chosen columns.

    Parameters
    ----------
    max_size : int or "auto"
        The most variables in a subset. "auto" goes up to the size at which some subset would fit
        pure noise, and leaves out large sizes that a sampler finds improbable.
    min_size : int
        The fewest.
    criterion : {"free_energy", "cv", "bic"}
        What ranks the subsets. Probabilities always come from the free energy, -log p(y | subset).
    prior : {"auto", "gaussian", "g", "flat"}
        The coefficients' prior. "gaussian" and "flat" take ``noise`` as known; "g" estimates its
        level. "auto" is "gaussian" if ``noise`` is given, and "g" if not.
    prior_scale : float or "auto"
        For "gaussian" the prior's standard deviation s; "auto" fits it to each subset. For "g" it
        is g; "auto" is the number of rows.
    model_prior : {"beta-binomial", "uniform"}
        Equal prior weight for each size, or for each subset.
    search : {"auto", "exhaustive", "gibbs", "branch_and_bound", "replica_exchange"}
        "auto" enumerates if all the sizes take seconds, or a minute with a stated ``max_size``.
        Otherwise it samples across the sizes with "gibbs", unless ``sampler`` is a
        `ReplicaExchange`: that takes the sizes which cannot be enumerated, one by one.
        "branch_and_bound" proves the ``n_best`` of each size, given more rows than columns; any
        probabilities come from enumeration or "gibbs". Up to 64 columns, "auto" tries it too, for
        some seconds.
    always_include : sequence of str or int
        Names or positions of columns that are in every subset. They count toward its size.
    n_best : int
        How many subsets of each size are reported.
    cv : int, splitter or (train, test) pairs
        The folds of the cross-validation error, the same for every subset.
    standardize : bool
        Whether the "gaussian" and "flat" priors apply to columns of unit standard deviation.
    fit_intercept : bool
        Whether every subset has a constant term.
    checkpoint : path or None
        A file in which the search saves its progress, and from which it resumes.
    probabilities : bool
        False gives the same ranking sooner, with no probabilities and no model averaging.
    sampler : Gibbs, ReplicaExchange or None
        The sampler and its settings, for what is not enumerated.
    progress : "auto" or bool
        Whether to show a progress bar; "auto" does so on a terminal or in a notebook.
    n_jobs : int or None
        Parallel workers; None uses every core. The result does not depend on it.
    random_state : int, Generator or None
        Seeds the folds, the sampler, and the sample of subsets that model averaging uses.

    Attributes
    ----------
    best_ : DataFrame
        The best subset of each size: ``variables``, ``rss`` (weighted by ``1 / noise**2``),
        ``free_energy``, ``cv_error``, ``bic``, and the ``search`` that found it. It is proven
        the best if that is "exhaustive" or "branch_and_bound".
    ranking_ : DataFrame
        The ``n_best`` of each size, best first: those columns, ``size`` and ``probability``.
    support_ : ndarray of bool, shape (n_features_in_,)
        The chosen subset: the most probable one, or that of least CV error or BIC.
    coef_, intercept_ : ndarray, float
        Its weighted least-squares fit. A categorical column has a coefficient for each level but
        the commonest; ``design_.columns`` names them.
    coef_covariance_ : ndarray
        The covariance of the chosen columns' coefficients, were the subset given in advance.
    params_ : Params
        The same fit, for `log_likelihood`.
    inclusion_probability_ : ndarray of shape (n_features_in_,)
        The probability of each column, summed over every subset of the searched sizes.
    inclusion_error_ : ndarray of shape (n_features_in_,)
        Their Monte Carlo standard errors. Only a Gibbs search sets it.
    size_probability_ : Series
        The probability of each searched size.
    prior_, prior_scale_ : str, float
        The prior that was used, and its g, or its s for the chosen subset.
    noise_variance_ : float
        The noise's variance, stated or estimated; the mean over the rows.
    noise_factor_ : float
        The root of chi-square per degree of freedom: near 1 if ``noise`` accounts for the scatter.
    n_evaluated_, n_spared_ : int
        The subsets searched, and how many of them a bound ruled out before an exact score.
    chains_ : dict
        The record of each size that replica exchange ran on; see `chain_summary` and `chain_data`.
    n_features_in_, feature_names_in_, design_, responses_
        The width, names and coding of the table.

    References
    ----------
    Igarashi, Y., Takenaka, H., Nakanishi-Ohno, Y., Uemura, M., Ikeda, S. and Okada, M. (2018).
    Exhaustive search for sparse variable selection in linear regression. arXiv:1707.02050.

    Hukushima, K. and Nemoto, K. (1996). Journal of the Physical Society of Japan 65(6), 1604-1608.

    Ferrenberg, A. M. and Swendsen, R. H. (1989). Physical Review Letters 63(12), 1195.

    Wang, G., Sarkar, A., Carbonetto, P. and Stephens, M. (2020). A simple new approach to variable
    selection in regression, with application to genetic fine mapping. Journal of the Royal
    Statistical Society B 82(5), 1273-1300.

    Examples
    --------
    >>> from bayesreg.subset import SubsetRegression, simulate
    >>> data = simulate(60, 8, coef=[1.0, 0.0, -0.5])
    >>> model = SubsetRegression().fit(data.X, data.y)
    >>> model.support_.nonzero()[0].tolist()
    [0, 2]
    >>> model.n_evaluated_
    256
    >>> model.credible_sets()["variables"].tolist()
    [('x0',), ('x2',)]
    """

    def __init__(
        self,
        max_size: int | str = "auto",
        min_size: int = 0,
        criterion: str = "free_energy",
        prior: str = "auto",
        prior_scale: float | str = "auto",
        model_prior: str = "beta-binomial",
        search: str = "auto",
        always_include: Any = (),
        n_best: int = 100,
        cv: Any = 10,
        standardize: bool = True,
        fit_intercept: bool = True,
        checkpoint: Any = None,
        *,
        probabilities: bool = True,
        sampler: Gibbs | ReplicaExchange | None = None,
        progress: bool | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.max_size = max_size
        self.min_size = min_size
        self.criterion = criterion
        self.prior = prior
        self.prior_scale = prior_scale
        self.model_prior = model_prior
        self.search = search
        self.always_include = always_include
        self.n_best = n_best
        self.cv = cv
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.checkpoint = checkpoint
        self.probabilities = probabilities
        self.sampler = sampler
        self.progress = progress
        self.n_jobs = n_jobs
        self.random_state = random_state

    @fit_method
    @one_blas_thread()
    def fit(
        self, X: Any, y: Any, noise: Any = None, groups: Any = None, sample_weight: Any = None
    ) -> Self:
        """Search the subsets.

        Parameters
        ----------
        X : table of shape (rows, columns)
            The candidates, without gaps.
        y : array-like of shape (rows,)
            The response. Rows without one are left out.
        noise : float, array-like of shape (rows,) or None
            The known standard deviation of ``y``. Under ``prior="g"`` only its ratios count.
        groups : array-like of shape (rows,) or None
            Rows of one group are held out together.
        sample_weight : array-like of shape (rows,) or None
            How many times each row counts: 2 is the row twice, in one fold, and 0 leaves it out.
            For rows that are more or less precise, use ``noise``.

        Returns
        -------
        self
        """
        check_arguments(self)
        request = Request(
            int(self.min_size),
            self.max_size,
            self.search,
            self.model_prior,
            int(self.n_best),
            bool(self.probabilities),
            check_sampler(self.sampler, self.search),
            check_seed(self.random_state),
        )
        table = read_table(self, X, y, sample_weight=sample_weight)
        self.prior_ = ("g" if noise is None else "gaussian") if self.prior == "auto" else self.prior
        consequence = "A subset with a redundant column has probability 0."
        if self.prior_ == "gaussian":
            consequence = "The data cannot tell subsets apart that differ only in them."
        warn_degenerate(table.X, self.design_.columns, consequence)
        data = prepare(self, table, noise, groups, request.seed)
        coding = self.design_.variable_of, self.standardize, self.fit_intercept
        source = None if self.checkpoint is None else (table.X, table.y, *coding)
        del table  # a wide one is a good share of the memory
        self._data_ = data = held_once(data)
        self._results_, runs = run_search(
            data,
            request,
            source=source,
            path=self.checkpoint,
            n_jobs=self.n_jobs,
            progress=self.progress,
        )
        self._gibbs_ = {size: run for size, run in runs.items() if isinstance(run, GibbsRun)}
        self.chains_ = {size: run for size, run in runs.items() if size not in self._gibbs_}
        self.n_evaluated_ = sum(result.n_evaluated for result in self._results_.values())
        self.n_spared_ = sum(result.n_spared for result in self._results_.values())
        self._report(request)
        chains.warn_unmixed(self.chains_)
        return self

    def _report(self, request: Request) -> None:
        ranking = rank(
            self._data_,
            self._results_,
            self.design_.variables,
            model_prior=request.model_prior,
            n_best=request.n_best,
            probabilities=request.probabilities,
            n_jobs=self.n_jobs,
        )
        self.ranking_ = ranking.table
        leaders = ranking.table.drop_duplicates("size").set_index("size")
        self.best_ = leaders.drop(columns="probability", errors="ignore")
        if request.probabilities:
            self.size_probability_: pd.Series = ranking.size_probability
            self.inclusion_probability_ = ranking.inclusion_probability
        self.support_ = np.isin(np.arange(self.n_features_in_), ranking.chosen)
        if request.probabilities and len(ranking.chosen) in self._gibbs_:
            self.inclusion_error_ = self._gibbs_[len(ranking.chosen)].error
        fit, luck = refit(self._data_, ranking.chosen), luck_factor(self)
        self._moments_, reduced_chi_square = averaging.least_squares_moments(self._data_, fit, luck)
        self.coef_, self.intercept_, self.coef_covariance_ = averaging.in_data_units(
            self._data_, self._moments_
        )
        self.prior_scale_, self.noise_factor_ = fit.prior_scale, reduced_chi_square**0.5
        self.noise_variance_ = float(self._moments_.variance_factor * self._data_.mean_variance)
        self.params_ = Params(self.coef_, self.intercept_, self.noise_variance_)
        warn_about_fit(self, fit, luck)

    def predict(
        self, X: Any, return_std: bool = False, average: bool = False, noise: Any = None
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        X : table of shape (rows, columns)
            New rows, with the columns of the fit.
        return_std : bool
            Also return the standard deviation of a new response, noise included.
        average : bool
            Average the posterior over the subsets of all searched sizes, instead of using least
            squares on the chosen one. A size with over 2,048 subsets is represented by a weighted
            random sample of them.
        noise : float, array-like of shape (rows,) or None
            The new rows' ``noise``, as in `fit`. By default that of a typical training row.

        Returns
        -------
        ndarray of shape (rows,), or two of them
            The mean, and with ``return_std`` the standard deviation.
        """
        check_choice("return_std", return_std, (True, False))
        matrix, moments = read_predictors(self, X), self._moments_
        if noise is not None:
            noise = read_noise(noise, rows_of(X))
        if average:
            moments = averaging.averaged_moments(
                self._data_, self._weighted_subsets("average=True")
            )
        mean, std = averaging.predictive(self._data_, moments, matrix, noise)
        return (mean, std) if return_std else mean

    def transform(self, X: Any) -> Any:
        """Keep the chosen columns, as a scikit-learn selector does.

        Parameters
        ----------
        X : table of shape (rows, columns)
            Rows with the columns of the fit.

        Returns
        -------
        array of shape (rows, chosen columns)
            Or a DataFrame, after ``set_output(transform="pandas")``.
        """
        read_predictors(self, X)  # our checks, which let a wholly empty row through
        with config_context(assume_finite=True):
            return super().transform(X)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def summary(self, level: float = 0.95, average: bool = False) -> pd.DataFrame:
        """Tabulate the chosen columns' coefficients, intervals and inclusion probabilities.

        Parameters
        ----------
        level : float
            Of the intervals.
        average : bool
            False gives least squares, which takes the subset as given. True gives the posterior
            over all subsets, with a coefficient of 0 wherever its column is left out, and so allows
            for the search. Its intervals keep their level also given that the column matters. It
            lists too the columns whose probability is at least 0.05, and those of `credible_sets`.

        Returns
        -------
        DataFrame
            ``coef``, ``std_error``, ``lower``, ``upper`` and ``inclusion_probability``.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        check_choice("average", average, (True, False))
        if average:
            return averaged_table(self, self._weighted_subsets("average=True"), level)
        return coefficient_table(self, level)

    def credible_sets(self, level: float = 0.95, min_correlation: float = 0.5) -> pd.DataFrame:
        """Find small groups of correlated columns, each of which surely holds one that matters.

        Correlated columns split their probability, so that one sure effect looks like several
        doubtful ones. The groups share no column, and leave out those of ``always_include``.

        Parameters
        ----------
        level : float
            The least probability that a group holds a column of the true subset.
        min_correlation : float
            The least absolute correlation between two columns of a group. For a categorical
            column it is the largest canonical correlation.

        Returns
        -------
        DataFrame
            A row for each group: its ``variables``, the most probable first, its ``probability``,
            and the ``min_correlation`` within it.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        check_number("min_correlation", min_correlation, minimum=0, maximum=1)
        sample, names = self._weighted_subsets("credible_sets"), self.design_.variables
        return credible_sets(
            self._data_, sample, self.inclusion_probability_, names, level, min_correlation
        )

    def _weighted_subsets(self, purpose: str) -> averaging.Sample:
        if not hasattr(self, "size_probability_"):
            raise ValueError(f"{purpose} needs a fit with probabilities=True.")
        return averaging.weighted_subsets(self._results_, self.size_probability_)

    def score_subsets(self, subsets: Any) -> pd.DataFrame:
        """Score any subsets, as `ranking_` does.

        Parameters
        ----------
        subsets : iterable of sequences
            Each holds names or positions of columns.

        Returns
        -------
        DataFrame
            ``size``, ``variables``, ``rss``, ``free_energy``, ``cv_error`` and ``bic``.
        """
        check_is_fitted(self)
        names = self.design_.variables
        subsets = list(subsets) if np.iterable(subsets) else [subsets]
        if any(np.isscalar(subset) for subset in subsets):
            raise ValueError("subsets must be a list of subsets, such as [('a', 'b'), ('c',)].")
        positions = [variable_positions(subset, names, "A subset") for subset in subsets]
        return score_table(self._data_, positions, names)

    def density_of_states(
        self, size: int, criterion: str | None = None, bins: Any = 64
    ) -> pd.DataFrame:
        """Count the subsets of one size by their score.

        An enumerated size is searched again, and its counts are exact; so is a size of a Gibbs
        search if that is quick. Otherwise they are estimates by replica exchange, which is run if
        it has not been. Subsets without a score, if any, are in a last row whose edges are ``inf``.

        Parameters
        ----------
        size : int
            One of the searched sizes.
        criterion : {"free_energy", "cv", "bic"} or None
            By default the one that was searched.
        bins : int or array-like
            A number of equal bins, or their edges. The outermost bins also count what lies beyond.

        Returns
        -------
        DataFrame
            ``left``, ``right`` and ``count``.
        """
        check_is_fitted(self)
        check_choice("criterion", criterion, (None, "free_energy", "cv", "bic"))
        return self._density(size, [criterion or self._data_.criterion], bins)

    def joint_density_of_states(self, size: int, bins: Any = 64) -> pd.DataFrame:
        """Count the subsets of one size by free energy and CV error: a row for each occupied cell.

        Parameters
        ----------
        size : int
            One of the searched sizes.
        bins : int or pair of arrays
            A number of equal bins for each score, or their edges, as in `density_of_states`.

        Returns
        -------
        DataFrame
            Each score's left and right edge, and ``count``.
        """
        check_is_fitted(self)
        return self._density(size, ["free_energy", "cv"], bins)

    @float64
    def _density(self, size: int, criteria: list[str], bins: Any) -> pd.DataFrame:
        check_choice("size", size, list(self._results_))
        if not is_quick(self._data_._replace(criterion=criteria[-1]), [size]):
            self._run_replica_exchange(size)
        running = {"n_jobs": self.n_jobs, "progress": self.progress}
        return density_table(
            self._data_, int(size), criteria, bins, self.chains_.get(size), **running
        )

    def chain_summary(self) -> pd.DataFrame:
        """Tabulate how well the chains of each sampled size have mixed.

        Returns
        -------
        DataFrame
            The worst diagnostics of each size and ladder, and whether they count as ``mixed``.
            The sizes of a Gibbs search share one run, whose ``error`` decides that.
        """
        check_is_fitted(self)
        return chains.chain_summary(self.chains_, self._gibbs_)

    def chain_data(self, size: int) -> Any:
        """Return the replica-exchange chains of one sampled size as ArviZ data.

        After a Gibbs search they are run first, and kept in ``chains_``.

        Parameters
        ----------
        size : int
            One of the sampled sizes.

        Returns
        -------
        InferenceData or DataTree
            The criterion by chain, draw and rung, thinned to at most 2,000 draws. The ladder and
            the rates are in ``constant_data``; a second ladder's start with ``free_energy_``.
        """
        check_is_fitted(self)
        self._run_replica_exchange(size)
        return chains.chain_data(self.chains_, size)

    @float64
    def _run_replica_exchange(self, size: int) -> None:
        """Give a size that was not enumerated its ladder. Nothing that the fit reported changes."""
        if (
            size in self._results_
            and self._results_[size].search != "exhaustive"
            and size not in self.chains_
            and count_subsets(self._data_, size) > 1
        ):
            settings = self.model_prior, 1, True, ReplicaExchange(), check_seed(self.random_state)
            job = Job(self._data_, *settings, n_jobs=self.n_jobs, progress=self.progress)
            found = SEARCHES["replica_exchange"](job, [size]).chains
            self.chains_ = self.chains_ | found
            chains.warn_unmixed(found)

    def _target(
        self,
        X: Any,
        y: Any,
        prior: Any,
        noise: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> Target:
        from bayesreg.subset.posterior import make_target

        if sample_weight is not None or self._data_.counts is not None:
            raise ValueError("The subset posterior takes no sample_weight: fit repeated rows.")
        table = read_table(self, X, y, reset=False)
        return make_target(self, table.X, table.y, read_noise(noise, table), prior, table.index)
