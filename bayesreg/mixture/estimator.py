"""The scikit-learn face of the mixture of regressions."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import (
    Regressor,
    check_choice,
    check_number,
    fit_method,
    float64,
    read_table,
    require_memory,
    warn_degenerate,
)
from bayesreg.inference import Target
from bayesreg.inference.mixin import PosteriorMixin
from bayesreg.mixture import arguments, cautions, conditional, rem, tables, uncertainty
from bayesreg.mixture.em import rescale_prior
from bayesreg.mixture.likelihood import rescale
from bayesreg.mixture.selection import select
from bayesreg.mixture.training import merge_few_rows, prepare

__all__ = ["MixtureRegression"]


class MixtureRegression(PosteriorMixin, Regressor):
    """Several linear regimes, fitted to every observed cell of a table with gaps.

    The model is Σ_k c_k N(x | m_k, V_k) N(y | a_k + b_kᵀx, σ²_k). Cells of X and y may be missing
    at random: whether one is missing may depend on the row's observed cells. Outliers are set
    aside, with a warning that names them.

    Parameters
    ----------
    n_components : int, "bic" or "fitness"
        The number of regimes. "bic" chooses it by the BIC of y given x, and "fitness" by the
        increasing search of Nguyen and Shafiq (2018).
    gating : {"auto", "covariates", "constant"}
        "covariates" gives each regime its own distribution of the numeric predictors, and of the
        categorical ones that BIC finds to differ, so that x tells which regime a row is in.
        "constant" has one for all. "auto" chooses by BIC.
    algorithm : {"exact", "rem"}
        "exact" maximises the likelihood of the observed cells. "rem" is the paper's regression
        EM, which fills gaps with point values and has constant gating.
    n_init : int
        The number of starts for each candidate.
    max_components : int
        Where a search for the number of regimes ends.
    prior_strength : float
        The number of imaginary rows, with the variances of a single regression, that each
        component holds so that it cannot collapse. 0 gives maximum likelihood. "rem" has no prior.
    max_iter : int or "auto"
        The most iterations from one start. "auto" is 5,000, or 10,000 for "rem".
    tol : float or "auto"
        "exact" stops when three iterations raise the objective by less than this a row (1e-10),
        and "rem" when no parameter changes by more than this share of its size (1e-3).
    progress : "auto" or bool
        "auto" shows a bar for long work, on a terminal or in a notebook.
    n_jobs : int or None
        Workers for candidates, standard errors and imputations. None is all cores.
    random_state : int, Generator or None
        Seeds the starts and the imputations.
    outliers : "auto" or bool
        True gives each regime's noise a heavier tail, and adds a broad background for the rows
        that follow no regime. False is Gaussian noise. "auto" chooses by BIC; under "rem" it is
        False.

    Attributes
    ----------
    n_components_ : int
    gating_ : {"covariates", "constant"}
    gated_by_ : tuple of str
        The columns of X that inform the regime.
    outlier_rows_ : Index
        The labels, or else positions, of the training rows that are probably outliers.
    group_responsibilities_ : DataFrame of shape (groups, components)
        Only with `groups`: each group's probability of each regime.
    weights_ : ndarray of shape (components,)
        The regimes' shares. Components come in order of falling weight.
    coef_ : ndarray of shape (components, predictors)
        One column for each of `design_.columns`.
    intercept_, noise_variance_ : ndarray of shape (components,)
    params_ : Params
        All parameters, with the predictors' distributions, in the data's units.
    variance_prior_ : VariancePrior
        The prior of the fit, in the data's units, as `solve` takes it.
    inverse_intercept_, inverse_coef_ : ndarray of shape (components, predictors)
        Only under "rem": the regression of each predictor on the response.
    selection_ : DataFrame
        The best of each size and gating: `n_components`, `gating`, `log_likelihood` (of y given
        the observed x), `n_parameters`, `bic`, `fitness`, `remark` (why it was ruled out, if so),
        `selected`, `outliers`, and `estimated` (if the figures come from part of a large table).
    objective_trace_ : ndarray of shape (n_iter_,)
        The joint log-likelihood plus the log prior, which never falls. Under "rem", the
        log-likelihood of y given x in the completed table, which may.
    converged_ : bool
    n_iter_ : int
    n_features_in_, feature_names_in_, design_, responses_
        The columns of X and y, and the coding of categories.

    Notes
    -----
    A fitted model keeps its training rows, for `summary`, `sample_imputations` and the plots.

    References
    ----------
    Banfield, J. D. and Raftery, A. E. (1993). Model-based Gaussian and non-Gaussian clustering.
    Biometrics 49(3), 803-821.

    Nguyen, L. and Shafiq, A. (2018). Mixture regression model for incomplete data.
    doi:10.5281/zenodo.2528978.

    Varadhan, R. and Roland, C. (2008). Simple and globally convergent methods for accelerating the
    convergence of any EM algorithm. Scandinavian Journal of Statistics 35(2), 335-353.

    Examples
    --------
    >>> from bayesreg.mixture import MixtureRegression, simulate
    >>> data = simulate(300, missing=0.1)
    >>> model = MixtureRegression(n_components=2).fit(data.X, data.y)
    >>> model.gating_
    'covariates'
    """

    def __init__(
        self,
        n_components: int | str = "bic",
        gating: str = "auto",
        algorithm: str = "exact",
        n_init: int = 10,
        *,
        max_components: int = 8,
        prior_strength: float = 0.01,
        max_iter: int | str = "auto",
        tol: float | str = "auto",
        progress: bool | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
        outliers: bool | str = "auto",
    ) -> None:
        self.n_components = n_components
        self.gating = gating
        self.algorithm = algorithm
        self.n_init = n_init
        self.max_components = max_components
        self.prior_strength = prior_strength
        self.max_iter = max_iter
        self.tol = tol
        self.progress = progress
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.outliers = outliers

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @fit_method
    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None) -> Self:
        """Fit the regimes to every observed cell.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            Numbers and categories. Cells may be missing.
        y : array of shape (rows,)
            The responses, which may have gaps too.
        groups : array of shape (rows,), optional
            Labels, such as patients or batches: the rows of a group share one regime.
        sample_weight : array of shape (rows,), optional
            How many times each row counts: 2 is the row twice, in its group, in the choice of the
            regimes and in the errors, and 0 leaves it out. "rem" takes only 0 and 1.

        Returns
        -------
        self
        """
        search = arguments.check_search(self)
        options = arguments.check_options(self, self.random_state)
        exact = search.algorithm == "exact"
        table = read_table(
            self, X, y, missing_predictors=True, keep="any", sample_weight=sample_weight
        )
        cells = np.column_stack([table.X, table.y])
        codes, labels = arguments.read_groups(groups, table, search)
        weight = arguments.weights_of(table, search)
        arguments.check_size(cells, search, options.n_init)
        warn_degenerate(
            table.X,
            self.design_.columns,
            "Their coefficients are not determined: a constant gets 0, and the rest share theirs.",
        )
        strength = self.prior_strength if exact else 0.0
        counts, places = weight, None
        if exact and codes is None:
            cells, counts, places = merge_few_rows(cells, weight)
        sample = prepare(cells, self.design_, strength, bool(search.outliers), codes, counts)
        fit, self.selection_, gaussian = select(sample, search, options, self.n_jobs, self.progress)
        if places is not None:
            sample = sample.take(places)._replace(weight=weight)

        center, scale, _ = sample.scaling
        self._sample_, self._solution_ = sample, fit
        self.params_ = rescale(fit.params, center, scale)
        self.weights_, self.intercept_, self.coef_, self.noise_variance_ = self.params_[:4]
        self.variance_prior_ = rescale_prior(fit.problem.prior, sample.columns, scale)
        self.n_components_ = len(self.weights_)
        self.gating_ = str(self.selection_.query("selected")["gating"].item())
        jacobian = sample.log_jacobian if exact else len(cells) * np.log(scale[-1])
        self.objective_trace_ = fit.trace - jacobian
        self.converged_, self.n_iter_ = fit.converged, len(fit.trace)
        if not exact:
            self.inverse_intercept_, self.inverse_coef_ = rem.rescale_inverse(
                fit.inverse, center, scale
            )
        if codes is not None or fit.params.outliers is not None:
            shares = conditional.shares(fit.params, *sample.rows)
            self._outlier_rows_ = table.index[shares.outlier > 0.5]
        if codes is not None:
            first = np.unique(codes, return_index=True)[1]
            self.group_responsibilities_ = pd.DataFrame(shares.regime.T[first], labels)
            self._groups_ = np.full(table.n_input, -1)
            self._groups_[table.rows] = codes
        cautions.warn_about_arguments(sample, fit, search, options)
        cautions.warn_about_rows(self)
        cautions.warn_about_means(sample, fit, gaussian)
        return self

    @property
    def outlier_rows_(self) -> pd.Index:
        """The training rows that are probably outliers."""
        check_is_fitted(self)
        return getattr(self, "_outlier_rows_", pd.Index([], dtype=int))

    @property
    def gated_by_(self) -> tuple[str, ...]:
        """The columns of X that inform the regime."""
        check_is_fitted(self)
        problem, categories = self._solution_.problem, self.params_.categories
        columns = [] if problem.shared else list(problem.modelled.columns)
        columns += [] if categories is None else [own[0] for own in categories.columns]
        return tuple(self.design_.variables[j] for j in self.design_.variable_of[sorted(columns)])

    def predict(self, X: Any, return_std: bool = False, *, groups: Any = None) -> Any:
        """The mean of y given each row's observed predictors.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.
        return_std : bool
            Also give the standard deviation of y: from the noise, the missing predictors and the
            doubt about the regime, at the fitted parameters. It leaves out the background.
        groups : array of shape (rows,), optional
            Labels. A group of the fit has its `group_responsibilities_`; the rows of a new one
            pool what their predictors say. A known label in another type or spelling is an error.

        Returns
        -------
        ndarray of shape (rows,), or a pair of them
        """
        check_choice("return_std", return_std, (True, False))
        probability, means, variances = self._forecast(X, groups)
        mean = (probability * means).sum(axis=0)
        if not return_std:
            return mean
        return mean, np.sqrt((probability * (variances + (means - mean) ** 2)).sum(axis=0))

    def predict_components(self, X: Any) -> np.ndarray:
        """Each regime's prediction.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.

        Returns
        -------
        ndarray of shape (rows, components)
        """
        return self._forecast(X).mean.T

    def responsibilities(self, X: Any, y: Any = None, *, groups: Any = None) -> np.ndarray:
        """Each regime's probability given a row's observed cells.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.
        y : array of shape (rows,), optional
            The responses, which may have gaps. By default all are missing.
        groups : array of shape (rows,), optional
            Labels: the rows of a group share one regime. The table of the fit keeps its groups.

        Returns
        -------
        ndarray of shape (rows, components)
        """
        rows = tables.read_rows(self, X, y, groups)
        return conditional.shares(self.params_, *rows, trust_x=True).regime.T

    def outlier_probability(self, X: Any, y: Any = None, *, groups: Any = None) -> np.ndarray:
        """The probability that a row follows no regime, but the background.

        It is 0 if the fit has no outliers. To screen new rows, fit with `outliers=True`.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.
        y : array of shape (rows,), optional
            The responses, which may have gaps. By default all are missing.
        groups : array of shape (rows,), optional
            Labels: the rows of a group share one regime. The table of the fit keeps its groups.

        Returns
        -------
        ndarray of shape (rows,)
        """
        rows = tables.read_rows(self, X, y, groups)
        return conditional.shares(self.params_, *rows).outlier

    def score_samples(self, X: Any, y: Any = None, *, groups: Any = None) -> np.ndarray:
        """log p(y | observed x) for each row. It is 0 where y is missing, so sums skip those.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.
        y : array of shape (rows,), optional
            Without it, the result is scikit-learn's: the log density of the observed numeric
            predictors.
        groups : array of shape (rows,), optional
            Labels: the rows of a group share one regime. The table of the fit keeps its groups.
            Its responses share a group's log density equally.

        Returns
        -------
        ndarray of shape (rows,)
        """
        rows = tables.read_rows(self, X, y, groups)
        if y is None:
            return conditional.log_density(self.params_, *rows)
        log_density = conditional.predictive_terms(self.params_, *rows)[0]
        return np.where(np.isnan(rows.cells[:, -1]), 0.0, log_density)

    def impute(self, X: Any, y: Any = None, *, groups: Any = None) -> tuple[Any, Any]:
        """X and y, in their own types, with each numeric gap filled by its conditional mean.

        Means understate the spread: for further analysis use `sample_imputations`.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.
        y : array of shape (rows,), optional
            The responses, which may have gaps. By default all are missing.
        groups : array of shape (rows,), optional
            Labels: the rows of a group share one regime. The table of the fit keeps its groups.

        Returns
        -------
        tuple
            X and y.
        """
        rows = tables.read_rows(self, X, y, groups)
        if self._solution_.inverse is None:
            filled = conditional.expected_cells(self.params_, *rows)
        else:
            filled = rem.completed_table(self.params_, self._inverse(), rows.cells)
        return tables.filled_like(self, X, y, filled)

    @float64
    def sample_imputations(
        self, X: Any, y: Any = None, n: int = 20, *, random_state: Any = None, groups: Any = None
    ) -> list[tuple[Any, Any]]:
        """`n` pairs (X, y) with the gaps drawn at random, to be combined by Rubin's rules.

        Each pair is drawn under the parameters of its own bootstrap refit, so the pairs carry the
        uncertainty of the parameters too.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The columns of the fit. Cells may be missing.
        y : array of shape (rows,), optional
            The responses, which may have gaps. By default all are missing.
        groups : array of shape (rows,), optional
            Labels: the rows of a group share one regime. The table of the fit keeps its groups.
        n : int
            The number of imputations.
        random_state : int, Generator or None
            Seeds the draws. By default the estimator's.

        Returns
        -------
        list of tuple
            X and y, in their own types.

        Examples
        --------
        The mean of y and its standard error, by Rubin's rules:

        >>> import numpy as np
        >>> from bayesreg.mixture import MixtureRegression, simulate
        >>> X, y = simulate(300, missing=0.1)[:2]
        >>> filled = [y for _, y in MixtureRegression(2).fit(X, y).sample_imputations(X, y, 10)]
        >>> between = np.var(np.mean(filled, axis=1), ddof=1)
        >>> error = np.sqrt(np.var(filled, axis=1).mean() / 300 + (1 + 1 / 10) * between)
        >>> print(f"{np.mean(filled):.1f} ± {error:.2f}")
        0.2 ± 0.01
        """
        rows = tables.read_rows(self, X, y, groups)
        check_number("n", n, minimum=1, integer=True)
        if self._solution_.inverse is not None:
            raise ValueError("algorithm='rem' gives gaps no distribution. Fit with 'exact'.")
        require_memory(8.0 * (n + 4) * rows.cells.size, f"drawing {n:,} imputations", "draw fewer")
        seed = self.random_state if random_state is None else random_state
        options = arguments.check_options(self, seed)
        draws = uncertainty.draw_imputations(
            self._sample_, self._solution_, options, rows, n, self.n_jobs, self.progress
        )
        return [tables.filled_like(self, X, y, filled) for filled in draws]

    @float64
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each component's intercept, coefficients, noise_sd and weight, indexed by both.

        The errors come from the Hessian of the objective, so they count the gaps and the unknown
        regimes, but not the choice of the number of regimes. A coefficient that its regime's rows
        do not determine has an infinite error.

        Parameters
        ----------
        level : float
            The intervals' coverage.

        Returns
        -------
        DataFrame
            `coef`, `std_error`, and the interval `lower` to `upper`. "rem" maximises nothing, and
            has `coef` alone.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        table = uncertainty.estimates(self.params_, self.design_.columns)
        if self._solution_.inverse is not None:
            return table
        return uncertainty.with_intervals(
            table, self._sample_, self._solution_, level, self.n_jobs, self.progress
        )

    def _target(
        self, X: Any, y: Any, prior: Any, groups: Any = None, sample_weight: Any = None
    ) -> Target:
        from bayesreg.mixture.posterior import make_target

        if sample_weight is not None or self._sample_.weight is not None:
            raise ValueError("The mixture's posterior takes no sample_weight: fit repeated rows.")
        return make_target(self, X, y, prior, tables.read_rows(self, X, y, groups).groups)

    def _inverse(self) -> rem.Inverse:
        return rem.Inverse(self.inverse_intercept_, self.inverse_coef_)

    def _forecast(self, X: Any, groups: Any = None) -> conditional.Forecast:
        cells = tables.read_cells(self, X)
        labels = None if groups is None else tables.read_labels(self, X, groups)
        codes = None if labels is None else tables.number_groups(labels)
        forecast = conditional.forecast(self.params_, cells[:, :-1], codes)
        cautions.warn_about_strays(self.params_, cells, X)
        if labels is not None and hasattr(self, "group_responsibilities_"):
            known = self.group_responsibilities_
            found = tables.find_groups(labels, known.index)
            forecast.probability[:, found >= 0] = known.to_numpy()[found[found >= 0]].T
        if self._solution_.inverse is None:
            return forecast
        return forecast._replace(mean=rem.complete(self.params_, self._inverse(), cells)[..., -1])
