"""The scikit-learn face of sparse multivariate regression with missing responses."""

from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from bayesreg import core
from bayesreg.inference import Target
from bayesreg.inference.mixin import PosteriorMixin
from bayesreg.multivariate import arguments, em, fitting, nonlinear, predictions, summary
from bayesreg.multivariate.units import Units, logged_responses, to_log

__all__ = ["SparseMultivariateRegression"]


class SparseMultivariateRegression(PosteriorMixin, core.Regressor):
    """Sparse regression of many responses, most of them unmeasured in any one row.

    It minimises the Gaussian likelihood of the measured cells with lasso penalties on the
    coefficients and on the precision of the errors (Teramoto and Hirose 2021). Responses are
    taken to be missing at random.

    Parameters
    ----------
    coef_penalty : "cv", float, or array of shape (responses,) or (responses, predictors)
        The penalty on the coefficients, lambda_2. A mapping or a pandas object is matched by
        name. "cv" scales each response's penalty from its own cross-validated lasso.
    precision_penalty : "cv", float, or symmetric array of shape (responses, responses)
        The penalty on the off-diagonal entries of the precision, lambda_1.
    diagonal_penalty : "auto", float, or array of shape (responses,)
        The penalty on the diagonal of the precision, which keeps variances from collapsing. 0 is
        the paper's objective. "auto" sets it from how far each response's lasso overfits.
    response_transform : None, "log", or a mapping from response names to those
        Model the logarithm of these responses. Parameters are then on the log scale, and
        predictions are medians on the original one.
    standardize : bool
        Whether the penalties apply to standardised columns, or to the data's own units.
    cv : int, scikit-learn splitter, or list of (train, test) pairs
        The folds, over the rows that have a response.
    penalty_grid : "search", "paper" or mapping
        How "cv" penalties are chosen. "search" follows the error downhill. "paper" tries the
        paper's 9 x 200 grid with its rule for per-response penalties; a mapping replaces that
        grid's lists ``"coef_scale"`` and ``"precision_penalty"``.
    refit_covariance : "auto" or bool
        Re-estimate the covariance from held-out residuals, with a cross-validated penalty of its
        own. That improves predictions given other responses, and makes intervals honest. "auto"
        does so when ``precision_penalty="cv"`` and ``penalty_grid="search"``, and for a nonlinear
        fit.
    missing_predictors : {"error", "indicator"}
        "indicator" fills gaps in a numeric predictor with its mean, and adds a column that marks
        them.
    max_iter : int
        The most EM iterations of a fit to all rows.
    tol : float
        The largest violation of the optimality conditions that counts as converged. It is
        relative to the scale of each parameter.
    progress : "auto" or bool
        Whether to show a progress bar; "auto" does for long fits on a terminal or in a notebook.
    n_jobs : int or None
        Folds run at once; None uses every core.
    random_state : int, numpy.random.Generator or None
        Seeds the folds, and the subsamples of a nonlinear fit to a long table.
    nonlinear : bool
        Give a Gaussian process to each response that gains by one, and let predictions depend on
        the row's other responses in a curved way. ``coef_`` is still the linear fit's plane, which
        the process corrects; ``covariance_`` is that of the errors that then remain.

    Attributes
    ----------
    coef_ : ndarray of shape (responses, predictors)
        In the data's units, with exact zeros. Columns follow ``design_.columns``.
    intercept_ : ndarray of shape (responses,)
        The means where every predictor is zero.
    covariance_, precision_ : ndarray of shape (responses, responses)
        The covariance of the errors, and its sparse inverse.
    params_ : Params
        The intercepts, coefficients and precision, for `log_likelihood`. It knows nothing of a
        nonlinear term: pass the residuals of `predict` to `residual_log_likelihood` for that.
    coef_penalty_, precision_penalty_, diagonal_penalty_ : ndarray
        The penalties that gave ``coef_``, in full and in the form the constructor takes.
    objective_trace_ : ndarray of shape (n_iter_,)
        The penalised objective after each iteration of that fit. It never rises.
    converged_ : bool
        Whether the optimality conditions hold to ``tol``.
    n_iter_ : int
        The EM iterations of that fit.
    cv_results_ : DataFrame
        One row a candidate; none if nothing was cross-validated. ``stage`` is "coef" for
        predictions from X alone and "covariance" for those given the row's other responses.
        ``coef_scale`` and ``precision_scale`` multiply the penalties, ``relative_error`` is the
        mean over responses of the held-out squared error over the lasso's, and ``selected`` marks
        each stage's best.
    cv_response_errors_ : DataFrame
        The same rows, with each response's relative error.
    lasso_cv_error_ : ndarray of shape (responses,)
        The held-out mean squared error of each response's own lasso.
    log_responses_ : ndarray of bool
        Which responses are modelled on the log scale.
    n_features_in_, feature_names_in_, design_, responses_
        The columns of X and their coding, and the names of the responses.

    References
    ----------
    Teramoto, K. and Hirose, K. (2021). Sparse multivariate regression with missing values and its
    application to the prediction of material properties. arXiv:2103.09619.

    Rasmussen, C. E. and Williams, C. K. I. (2006). Gaussian Processes for Machine Learning. MIT
    Press.

    Liu, C. and Rubin, D. B. (1994). The ECME algorithm: a simple extension of EM and ECM with
    faster monotone convergence. Biometrika 81, 633-648.

    Examples
    --------
    >>> from bayesreg.multivariate import SparseMultivariateRegression, simulate
    >>> data = simulate(n_predictors=8, n_responses=4)
    >>> model = SparseMultivariateRegression().fit(data.X, data.y)
    >>> model.impute(data.X, data.y).shape
    (114, 4)
    """

    def __init__(
        self,
        coef_penalty: Any = "cv",
        precision_penalty: Any = "cv",
        diagonal_penalty: Any = "auto",
        response_transform: Any = None,
        standardize: bool = True,
        cv: Any = 5,
        *,
        penalty_grid: Any = "search",
        refit_covariance: bool | str = "auto",
        missing_predictors: str = "error",
        max_iter: int = 2000,
        tol: float = 1e-7,
        progress: bool | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
        nonlinear: bool = False,
    ) -> None:
        self.coef_penalty = coef_penalty
        self.precision_penalty = precision_penalty
        self.diagonal_penalty = diagonal_penalty
        self.response_transform = response_transform
        self.standardize = standardize
        self.cv = cv
        self.penalty_grid = penalty_grid
        self.refit_covariance = refit_covariance
        self.missing_predictors = missing_predictors
        self.max_iter = max_iter
        self.tol = tol
        self.progress = progress
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.nonlinear = nonlinear

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.input_tags.allow_nan = self.missing_predictors == "indicator"
        return tags

    @core.fit_method
    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> Self:
        """Choose the penalties and fit the model.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            Text and categorical columns are dummy-coded.
        y : table of shape (rows, responses), or one column
            NaN where unmeasured.
        groups : array of shape (rows,), optional
            Rows of one group, such as one publication or batch, are held out together.
        sample_weight : array of shape (rows,), optional
            How many times each row counts: 2 is the row twice, and 0 leaves it out. A row is held
            out with its whole weight. ``nonlinear=True`` takes only 0 and 1.

        Returns
        -------
        self
            The fitted estimator.
        """
        core.check_choice("missing_predictors", self.missing_predictors, ("error", "indicator"))
        table = self._read(X, y, reset=True, sample_weight=sample_weight)
        names = self.responses_.names
        self.log_responses_ = logged_responses(self.response_transform, names)
        Y = to_log(table.y, self.log_responses_, names, table.index)
        weights = np.ones(len(Y)) if table.weights is None else table.weights
        units = self._units_ = Units(*(core.fit_scaling(part, weights) for part in (table.X, Y)))
        plan = arguments.make_plan(self, units)
        if plan.nonlinear and (weights != 1).any():
            raise ValueError(
                "nonlinear=True takes no sample_weight but 0 and 1: a Gaussian process would take "
                "a repeated row for proof that there is no noise. Fit with nonlinear=False."
            )
        groups = core.read_row_values(groups, "groups", table, numeric=False)
        seed = core.check_seed(self.random_state)
        folds = core.make_folds(self.cv, len(Y), groups, seed, table.weighed)
        data = em.StandardData(units.x.apply(table.X), units.y.apply(Y), weights)
        n_candidates = 12 if plan.grid is None else len(plan.grid.precision_penalty)
        n_at_once = joblib.effective_n_jobs(self.n_jobs or -1)
        core.require_memory(
            em.memory_needed(data, len(folds), n_at_once, n_candidates)
            + plan.nonlinear * nonlinear.memory_needed(data, n_at_once),
            f"fitting {len(names):,} responses to {len(Y):,} rows of {table.X.shape[1]:,} columns",
            "fit fewer responses or rows, or set n_jobs=1",
        )
        self._pair_counts_, self._n_rows_ = summary.count_rows(data, table.n_input, sample_weight)
        self._warn_about_data(table.X)
        codes = None if groups is None else pd.factorize(groups)[0]
        outcome = fitting.fit_table(
            data, folds, codes, plan, seed=seed, n_jobs=self.n_jobs, progress=self.progress
        )
        self._keep(outcome, share=data.counts / weights.sum())
        return self

    def _read(self, X: Any, y: Any, *, reset: bool, sample_weight: Any = None) -> core.Table:
        return core.read_table(
            self,
            X,
            y,
            reset=reset,
            multi_output=True,
            missing_predictors=self.missing_predictors,
            advice="or pass missing_predictors='indicator'",
            sample_weight=sample_weight,
        )

    def _keep(self, outcome: fitting.Outcome, share: np.ndarray) -> None:
        units = self._units_
        self.params_ = units.to_data(outcome.params)
        self.intercept_, self.coef_, self.precision_ = map(np.asarray, self.params_)
        covariance = np.linalg.inv(outcome.params.precision)
        self.covariance_ = (covariance + covariance.T) / 2 / units.precision
        coef_unit, pair_unit = arguments.penalty_units(self.standardize, units)
        self.coef_penalty_ = np.asarray(outcome.penalty.coef) / coef_unit
        precision_penalty = np.asarray(outcome.penalty.precision) / pair_unit
        self.diagonal_penalty_ = np.diag(precision_penalty).copy()
        self.precision_penalty_ = precision_penalty - np.diag(self.diagonal_penalty_)
        self.objective_trace_ = outcome.joint.trace - share @ np.log(np.diag(pair_unit))
        self.n_iter_ = len(self.objective_trace_)
        self.lasso_cv_error_ = outcome.lasso_error * units.y.scale**2
        self.cv_results_, self.cv_response_errors_ = summary.cv_tables(
            outcome, self.responses_.names
        )
        self._error_bars_, self._curvature_ = outcome.error_bars, outcome.curvature
        self._nonlinear_ = outcome.curves
        self._nonlinear_rmse_ = np.sqrt(outcome.curve_errors) * units.y.scale
        worst = max(filter(None, (outcome.joint, outcome.refit)), key=lambda fit: fit.residual)
        self.converged_ = worst.residual <= self.tol
        if not self.converged_:
            self._warn_unconverged(worst)

    def _warn_about_data(self, X: np.ndarray) -> None:
        """Name the columns that limit what the fit can mean."""
        core.warn_degenerate(
            X,
            self.design_.columns,
            "Predictions are sound, but the data cannot tell these columns' coefficients apart.",
        )
        if (constant := self._units_.y.constant).any():
            names = core.listed(np.array(self.responses_.names)[constant])
            core.warn(
                f"The response {names} has only one distinct value. That value is predicted "
                "everywhere, with no real error bars."
            )

    def _warn_unconverged(self, fit: em.EMFit) -> None:
        """Say how far from optimal ``fit`` stopped, and what to change."""
        advice = "Raise max_iter or tol." if len(fit.trace) >= self.max_iter else "Raise tol."
        if (unguarded := self.diagonal_penalty_ == 0).any():
            # A variance, or one given the other responses, can collapse if few rows pin it down.
            counts, n_terms = np.diag(self._pair_counts_), self.coef_.shape[1] + 1
            few = np.array(self.responses_.names)[unguarded & (counts <= n_terms)]
            cause = f"so few values of {core.listed(few)}" if len(few) else "few complete rows"
            advice = (
                f"With {cause} the objective may have no minimum: use a positive diagonal_penalty. "
                f"Otherwise {advice.lower()}"
            )
        core.warn(
            f"EM stopped after {len(fit.trace)} iterations with its optimality conditions violated "
            f"by {fit.residual:.2g}, more than tol={self.tol:g}. {advice}",
            ConvergenceWarning,
        )

    def predict(self, X: Any, known: Any = None, return_std: bool = False) -> Any:
        """Predict every response, from X alone or also from the row's other measurements.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            A wholly empty row is predicted as NaN.
        known : table of shape (rows, responses), optional
            Responses, NaN where unmeasured. The unmeasured ones are predicted given the rest;
            measured ones come back as they are, with a standard deviation of 0.
        return_std : bool
            Also return the standard deviation of a new measurement. It grows with the row's
            distance from the data, and for a response with few values.

        Returns
        -------
        prediction : ndarray of shape (rows, responses), or (rows,) if y was one-dimensional
            The mean; for a log response the median, in the data's units.
        std : ndarray of the same shape
            With ``return_std``. A log response is skewed: use `predict_interval` for its limits.
        """
        if known is None and not return_std:
            return predictions.predict_mean(self, X)
        return predictions.moments(self, X, known).report(return_std)

    def predict_left_out(self, X: Any, y: Any, return_std: bool = False) -> Any:
        """Predict each measured cell of ``y`` from X and the rest of its row.

        On new rows this measures how well gaps are filled; on any rows it exposes outliers.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The predictors.
        y : table of shape (rows, responses)
            Responses, NaN where unmeasured.
        return_std : bool
            Also return the standard deviation of each cell given the rest of its row.

        Returns
        -------
        prediction : ndarray of the shape of ``y``
            As from `predict`, with NaN where ``y`` is missing.
        std : ndarray of the same shape
            With ``return_std``.
        """
        return predictions.moments(self, X, y, "y", left_out=True).report(return_std)

    def predict_interval(
        self, X: Any, known: Any = None, level: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limits of the central interval for a new measurement.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The predictors.
        known : table of shape (rows, responses), optional
            The row's other measurements, as for `predict`.
        level : float
            The probability of the interval.

        Returns
        -------
        lower, upper : ndarray of shape (rows, responses), or (rows,) if y was one-dimensional
            In the data's units. Both equal the measurement where ``known`` has one.
        """
        core.check_number("level", level, minimum=0, maximum=1, strict=True)
        return predictions.moments(self, X, known).interval(level)

    def impute(self, X: Any, y: Any, return_std: bool = False) -> Any:
        """Fill the gaps of ``y`` with `predict` given the rest of each row.

        Parameters
        ----------
        X : table of shape (rows, predictors)
            The predictors.
        y : table of shape (rows, responses)
            Responses, NaN where unmeasured.
        return_std : bool
            Also return each cell's standard deviation, which is 0 where it was measured.

        Returns
        -------
        filled : table
            A copy of ``y``, of its type and labels, with measured cells untouched.
        std : ndarray, or a pandas object with the labels of ``y``
            With ``return_std``.
        """
        values, sd = predictions.moments(self, X, y, "y").report(return_std=True)
        filled = core.fill_like(y, values)
        if isinstance(y, pd.DataFrame):
            sd = pd.DataFrame(sd, index=y.index, columns=y.columns)
        elif isinstance(y, pd.Series):
            sd = pd.Series(sd.ravel(), index=y.index, name=y.name)
        return (filled, sd) if return_std else filled

    def summary(self) -> pd.DataFrame:
        """Return the coefficients, one row for each response and predictor.

        Penalised estimates have no standard errors: see `sample_posterior`.

        Returns
        -------
        DataFrame
            ``coef``, ``standardized_coef`` (in standard deviations of both) and ``selected``.
        """
        check_is_fitted(self)
        return summary.coefficient_table(self)

    def response_summary(self) -> pd.DataFrame:
        """Return one row a response: how often it was measured, and how well it is predicted.

        Returns
        -------
        DataFrame
            Errors are on the model's ``scale``. ``lasso_cv_rmse``, ``cv_rmse`` and
            ``cv_rmse_given_others`` come from the folds that chose the penalties, so they are a
            little optimistic; the last two appear if that stage was cross-validated.
            ``curved`` says that the linear fit's residuals show clear curvature (``curvature_p``
            is below 0.01): try ``nonlinear=True``. That adds ``nonlinear_share``, the share of the
            response's variance that its Gaussian process explains on held-out rows beyond the
            plane, and ``nonlinear_link``, whether it has a curved link to the other responses.
        """
        check_is_fitted(self)
        return summary.response_table(self)

    def importance_summary(self) -> pd.DataFrame:
        """Return how much each column of X matters to each response, after a nonlinear fit.

        Returns
        -------
        DataFrame
            One row a column of X, and one column a response. An entry is how far the mean moves,
            in standard deviations of the response, when that column's values are swapped between
            the response's rows: for a linear term, the standard deviation of that term.
        """
        check_is_fitted(self)
        return summary.importance_table(self)

    def dependency_summary(self) -> pd.DataFrame:
        """Return one row a pair of responses: the correlations of their errors, strongest first.

        Returns
        -------
        DataFrame
            ``partial_correlation``, ``correlation`` and ``measured_together``, a count of rows.
            Where that is 0, the correlations are implied by the other pairs and the penalty.
        """
        check_is_fitted(self)
        return summary.dependency_table(self)

    def _target(
        self, X: Any, y: Any, prior: Any, groups: Any = None, sample_weight: Any = None
    ) -> Target:
        from bayesreg.multivariate.posterior import make_target

        if sample_weight is not None:
            raise ValueError("The multivariate posterior takes no sample_weight: repeat the rows.")
        if self._nonlinear_ is not None and self._nonlinear_.share.any():
            curved = np.array(self.responses_.names)[self._nonlinear_.share > 0]
            raise ValueError(
                f"The Bayesian model has a linear mean, and this fit of {core.listed(curved)} has "
                "not. Use predict_interval for its uncertainty, or fit with nonlinear=False."
            )
        return make_target(self, self._read(X, y, reset=False), prior)
