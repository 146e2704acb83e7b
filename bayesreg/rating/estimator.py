"""The scikit-learn face of the rating model."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import (
    Design,
    Regressor,
    Responses,
    check_choice,
    check_number,
    check_seed,
    fit_method,
    fit_scaling,
    float64,
    position_of,
    read_label_table,
    read_labels,
    warn,
)
from bayesreg.inference import Target
from bayesreg.inference.mixin import PosteriorMixin
from bayesreg.rating import arguments, fitting, tables
from bayesreg.rating.covariates import coef_table, describe_covariates
from bayesreg.rating.differentiable import Variances
from bayesreg.rating.evaluators import relative_weights, stands_out
from bayesreg.rating.likelihood import Params
from bayesreg.rating.penalties import PenaltyProblem
from bayesreg.rating.ratings import Ratings, Solution
from bayesreg.rating.uncertainty import interval_table, ranking_table

__all__ = ["RatingRegression"]


class RatingRegression(PosteriorMixin, Regressor):
    """Scores and rankings of objects, of which each evaluator rates a few on several items.

    A rating is μ + α_j + β_k + γ_jk for object j and item k, plus the evaluator's effect, the
    covariates' and noise. Effects are shrunk, so that an object gains nothing from few or lenient
    evaluators, and careless evaluators count for little.

    Parameters
    ----------
    shrinkage : {"exchangeable", "gmanova"}
        "exchangeable" shrinks the object effects and the interactions of the standardised items,
        each with its own penalty, and takes missing items. "gmanova" is the two-sided ridge of
        Umezu et al. (2016): it needs complete rows, pulls the mean toward 0, and treats the last
        object (in sorted order) and the last item differently from the rest.
    penalty : {"cp", "cv", "likelihood"}, pair of floats, or float
        Minimise Cp, or the error on held-out evaluators; for "exchangeable", maximise the marginal
        likelihood (Cp's choice is kept within a standard error of that); or use these numbers.
        For "gmanova" they are the paper's (λ, μ). For "exchangeable" they apply to the object
        effects and the interactions, and an object with that many ratings keeps about half of its
        effect.
    evaluator_effects : "auto" or bool
        Whether each evaluator has an effect on each item. "auto" is yes for "exchangeable", if
        there are several evaluators and one has several rows. For "gmanova" they change the
        predictions but not the scores.
    evaluator_correlation : "auto" or float
        For "gmanova", ρ: the correlation between one evaluator's ratings of two objects. "auto"
        estimates it.
    cv : int, splitter or (train, test) pairs
        The folds for `penalty="cv"`. An evaluator's rows stay together.
    max_iter : int
        The most iterations: on the variance components, or for "gmanova" on the penalties.
    tol : float
        Iterations stop once no variance changes by more than this share; for "gmanova", once the
        criterion's slope in the log penalties is below a thousandth of it.
    progress : "auto" or bool
        Whether to show a progress bar. "auto" does on a terminal or in a notebook.
    n_jobs : int or None
        Workers for the folds; None uses all cores.
    random_state : int, Generator or None
        Seeds the folds and the draws behind rank intervals.
    evaluator_noise : "auto" or bool
        For "exchangeable", whether each evaluator has a noise level, and so a weight. "auto" is yes
        if the data favour that by a Bayes factor above 150.

    Attributes
    ----------
    scores_, score_errors_ : DataFrame, objects × items
        What an average evaluator would give at `covariate_means_`, and its standard error.
    coef_ : ndarray of shape (items, covariates)
        What one unit of each coded covariate adds to a rating. See `coef_summary`.
    covariate_means_ : Series
        The mean of each coded covariate over the rows of the fit.
    evaluator_noise_ : bool
        Whether each evaluator has a noise level. See `evaluator_summary`.
    variances_ : Variances
        For "exchangeable" only: what `bayesreg.rating.solve` holds fixed.
    grand_mean_ : float
    object_effects_, item_effects_ : Series
    interactions_ : DataFrame, objects × items
        μ, α, β and γ, which add up to `scores_`. Each effect sums to zero.
    evaluator_effects_ : DataFrame, evaluators × items
        How much higher each evaluator rates than the average one; zeros if they are off.
    item_covariance_ : DataFrame, items × items
        Σ, the covariance of a new evaluator's row about the scores.
    evaluator_covariance_ : DataFrame, items × items
        The part of Σ that an evaluator carries from one object to the next.
    evaluator_correlation_ : float
        That part's share of the variance, averaged over the items: ρ.
    n_ratings_ : Series
        The number of rows of each object, or their total `sample_weight`.
    penalty_ : tuple of two floats
    cp_ : float
        The penalties used, and Cp there.
    statistics_ : NamedTuple
        For "gmanova" only: the second argument of `bayesreg.rating.gmanova_cp`.
    params_ : Params
        For `bayesreg.rating.log_likelihood`.
    converged_ : bool
    n_iter_ : int
    change_trace_ : ndarray of shape (n_iter_,)
        The largest relative change in a variance at each iteration; for "gmanova", the fall in the
        criterion.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
    responses_ : Responses
        The width and names of X, and the items' names.

    References
    ----------
    Li, Z. et al. (2020). A simple model for subject behavior in subjective experiments.
    arXiv:2004.02067.

    Umezu, Y., Matsuoka, H., Ikeda, H. and Ninomiya, Y. (2016). Ridge-type regularization method for
    questionnaire data analysis. Pacific Journal of Mathematics for Industry 8, 5.

    Examples
    --------
    >>> from bayesreg import RatingRegression, rating
    >>> data = rating.simulate(n_evaluators=200, n_objects=8, n_rated=4, n_items=3)
    >>> model = RatingRegression().fit(data.X, data.y)
    >>> model.scores_.shape
    (8, 3)
    >>> int(model.ranking().index[0]) == int(data.scores.mean(axis=1).argmax())
    True
    """

    design_: Design
    responses_: Responses

    def __init__(
        self,
        shrinkage: str = "exchangeable",
        penalty: Any = "cp",
        evaluator_effects: bool | str = "auto",
        *,
        evaluator_correlation: float | str = "auto",
        cv: Any = 5,
        max_iter: int = 500,
        tol: float = 1e-3,
        progress: bool | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
        evaluator_noise: bool | str = "auto",
    ) -> None:
        self.shrinkage = shrinkage
        self.penalty = penalty
        self.evaluator_effects = evaluator_effects
        self.evaluator_correlation = evaluator_correlation
        self.cv = cv
        self.max_iter = max_iter
        self.tol = tol
        self.progress = progress
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.evaluator_noise = evaluator_noise

    @fit_method
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the scores.

        Parameters
        ----------
        X : table of shape (rows, 2 + covariates)
            The labels of the evaluator and of the object, then any covariates, which may be numbers
            or categories. A pair may occur more than once.
        y : table of shape (rows, items), or (rows,) for one item
            The ratings, with NaN where missing.
        sample_weight : vector of shape (rows,), optional
            How many times each row counts: 2 is the row twice, by the same evaluator, and 0 leaves
            it out. It is no noise level: see `evaluator_noise`. "gmanova" takes only 0 and 1.

        Returns
        -------
        RatingRegression
            This estimator, fitted.
        """
        arguments.check_arguments(self)
        table = read_label_table(self, X, y, sample_weight=sample_weight)
        ratings, evaluators, objects = tables.number_labels(table)
        items, varies = pd.Index(self.responses_.names), ~fit_scaling(ratings.values).constant
        tables.check_ratings(ratings, items, varies, self.shrinkage)
        settings = arguments.settings_of(self, ratings, table.weighed)
        if settings.evaluator_effects:
            tables.warn_of_lone_rows(ratings)
        self._keep_covariates(ratings, settings.evaluator_effects)
        solution = fitting.fit(ratings, varies, self.shrinkage, settings)
        constants = np.where(varies, 0, np.nanmax(ratings.values, axis=0))
        self._keep_scores(solution, varies, constants, objects)
        self._keep_evaluators(solution, varies, evaluators, settings.evaluator_effects)
        self.penalty_, self.cp_, self.converged_ = solution.penalty, solution.cp, solution.converged
        self.n_iter_, self.change_trace_ = len(solution.changes), solution.changes
        self._evaluator_rows_ = np.bincount(ratings.evaluator, ratings.repeats)
        self.n_ratings_ = pd.Series(np.bincount(ratings.object, ratings.repeats), objects)
        if self.shrinkage == "gmanova" and varies.any():
            self.statistics_ = solution.criterion
        self._uncertainty_, self._criterion_ = solution.uncertainty, solution.criterion
        self._seed_ = check_seed(self.random_state)
        if not solution.converged:
            warn(
                f"The fit had not converged after {len(solution.changes)} iteration(s). Raise "
                "max_iter or tol, or give a larger penalty.",
                ConvergenceWarning,
            )
        return self

    def encode(self, X: Any) -> np.ndarray:
        """The positions of each row's evaluator and object in `params_`, or -1 where new.

        Parameters
        ----------
        X : table
            With the columns of the fit.

        Returns
        -------
        ndarray of shape (rows, 2 + covariates)
            The X of `bayesreg.rating.log_likelihood` and `bayesreg.rating.solve`. The coded
            covariates, less `covariate_means_`, follow the positions.
        """
        labels, covariates = read_labels(self, X)
        positions = self._positions(labels)
        return positions if covariates is None else np.c_[positions, self._centered(covariates)]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The expected ratings.

        A new or missing evaluator counts as an average one, and a new or missing object likewise.
        A row with neither label gives NaN. A known label in another type or spelling is an error,
        and a table without a known object gets a warning.

        Parameters
        ----------
        X : table
            With the columns of the fit.
        return_std : bool
            Also return the standard deviation of a rating about the prediction, which includes the
            uncertainty of the scores and of the evaluator.

        Returns
        -------
        ndarray of shape (rows, items), or (rows,) if y was a vector
            With `return_std`, a pair of them.
        """
        check_choice("return_std", return_std, (True, False))
        labels, covariates = read_labels(self, X)
        evaluator, rated = self._positions(labels).T
        seen, errors = evaluator[:, None] >= 0, self._uncertainty_
        blank = np.where(labels[0].isna() & labels[1].isna(), np.nan, 0)[:, None]
        shape = (len(rated),) if self.responses_.is_vector else (len(rated), self.scores_.shape[1])
        effects = np.where(seen, self.evaluator_effects_.to_numpy()[evaluator], 0)
        mean = (self._expected(rated, covariates) + effects + blank).reshape(shape)
        if not return_std:
            return mean
        of_object = np.where(seen, errors.relative[rated], errors.total()[rated])
        of_object = np.where(rated[:, None] >= 0, of_object, errors.new_object)[:, :-1]
        noise = self._noise_levels()[evaluator, None] * np.diagonal(self.params_.noise_covariance)
        of_seen = noise + errors.evaluator[evaluator, :-1]
        variance = of_object + np.where(seen, of_seen, np.diagonal(self.item_covariance_))
        if errors.adjustment is not None:
            centered = self._centered(covariates)
            variance += errors.adjustment.variance(evaluator, rated, centered)[:, :-1]
        return mean, np.sqrt(variance + blank).reshape(shape)

    def ranking(self, item: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The objects from the highest score down, on one item or on the mean of all.

        Parameters
        ----------
        item : str or int, optional
            One item's name or position, or None for the mean of the items.
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            `score`, `std_error`, and the interval `lower`, `upper` of probability `level`; `rank`
            (1 is highest) with its interval `rank_lower`, `rank_upper`; `probability_best`, the
            chance that the true score is the highest; and `n_ratings`.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        items, objects = self.scores_.columns, self.scores_.index
        direction = -1 if item is None else position_of(item, list(items), "item")
        scores = self.scores_.mean(axis=1) if item is None else self.scores_.iloc[:, direction]
        table = ranking_table(
            scores.to_numpy(), self._uncertainty_, direction, objects, level, self._seed_
        )
        return table.assign(n_ratings=self.n_ratings_)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The scores with their intervals.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            `score`, `std_error`, `lower` and `upper` for each object and item.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        index = pd.MultiIndex.from_product(
            [self.scores_.index, self.scores_.columns.rename("item")]
        )
        return interval_table(np.ravel(self.scores_), np.ravel(self.score_errors_), index, level)

    def evaluator_summary(self) -> pd.DataFrame:
        """Who is lenient, and who is careless.

        With one noise level for all (`evaluator_noise_` is False), all have the same weight.

        Returns
        -------
        DataFrame
            One row an evaluator. `rows` counts their rows. `leniency` is how much higher than the
            average evaluator they rate, over all items, and `leniency_error` its standard error
            given the scores' mean. `noise` is the standard deviation of a rating about its
            prediction, in the ratings' units. `weight` is what a rating of theirs counts for in the
            scores, beside the median evaluator's: it falls with `noise`, and to nearly 0 if their
            ratings do not follow the scores. `careless` marks a weight under a quarter.
        """
        check_is_fitted(self)
        errors, variances = self._uncertainty_, np.diagonal(self.params_.noise_covariance)
        leniency_variance = errors.evaluator[:, -1]
        if errors.adjustment is not None:
            leniency_variance = leniency_variance + (errors.adjustment.effects[:, -1] ** 2).sum(1)
        weights = np.ones(len(leniency_variance)) if self._weights_ is None else self._weights_
        columns = {
            "rows": self._evaluator_rows_,
            "leniency": self.evaluator_effects_.mean(axis=1),
            "leniency_error": np.sqrt(leniency_variance),
            "noise": np.sqrt(self._noise_levels() * variances.mean()),
            "weight": relative_weights(weights),
            "careless": stands_out(weights),
        }
        return pd.DataFrame(columns)

    def coef_summary(self, level: float = 0.95) -> pd.DataFrame:
        """The covariates' coefficients, with their errors.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            `coef`, `std_error`, `lower`, `upper` and `p_value` for each coded covariate and item.
            `absorbed_by` is "objects" or "evaluators" for a covariate that does not vary within
            them, whose coefficient rests on comparing them. It is "other covariates" for a
            collinear one and "the mean" for a constant one, which have no standard error.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        if self._covariates_ is None:
            raise ValueError(
                "The fit has no covariates. They are X's columns after the two labels."
            )
        errors, adjustment = np.zeros_like(self.coef_.T), self._uncertainty_.adjustment
        if adjustment is not None:
            errors = np.linalg.norm(adjustment.coef[:, :-1], axis=-1)
        return coef_table(self.coef_.T, errors, self._covariates_, self.scores_.columns, level)

    @property
    def variances_(self) -> Variances:
        """What `bayesreg.rating.solve` holds fixed."""
        check_is_fitted(self)
        if not isinstance(self._criterion_, PenaltyProblem):
            raise AttributeError(
                "variances_ needs shrinkage='exchangeable' and an item that varies."
            )
        noise, levels = np.asarray(self.params_.noise_covariance), self._noise_levels()
        varies, scale = np.diagonal(noise) > 0, np.ones(len(noise))
        standard = np.diagonal(self._criterion_.noise_covariance)
        scale[varies] = np.sqrt(np.diagonal(noise)[varies] / standard)
        weights = levels if self._weights_ is None else self._weights_
        return Variances(noise, self.evaluator_covariance_.to_numpy(), levels, weights, scale)

    @float64
    def cp(self, penalty: Any) -> Any:
        """Cp of the fitted data at other penalties.

        Parameters
        ----------
        penalty : float or array of shape (..., 2)
            Pairs of penalties, or one number for both.

        Returns
        -------
        float or ndarray
            One value a pair.
        """
        check_is_fitted(self)
        shape = np.shape(penalty)[:-1]
        given = np.reshape(penalty, (-1, np.shape(penalty)[-1])) if shape else [penalty]
        pairs = np.array([arguments.read_penalty(pair) for pair in given])
        values = np.zeros(len(pairs)) if self._criterion_ is None else self._criterion_.cp(pairs)
        return np.reshape(values, shape)[()]

    def prediction_squared_error(self, X: Any, y: Any) -> float:
        """The standardised squared error of `scores_` on new evaluators, for each evaluator.

        This is the paper's (16), the mean of tr(RᵀΞ⁻¹RΣ̂⁻¹). Perfect scores give about the number
        of ratings that an evaluator makes.

        Parameters
        ----------
        X, y : tables
            The new evaluators' rows, as for `fit`.

        Returns
        -------
        float
        """
        table = read_label_table(self, X, y, reset=False)
        if not len(table.y):
            raise ValueError("y has no ratings to measure the error on.")
        evaluator, evaluators = table.labels[0].factorize()
        # The evaluators are new by definition, so their labels are not looked up.
        rated = self._positions((pd.Index([None] * len(evaluator)), table.labels[1]))[:, 1]
        residual = table.y - self._expected(rated, table.covariates)
        total, between = self.item_covariance_.to_numpy(), self.evaluator_covariance_.to_numpy()
        if not (varies := np.diagonal(total) > 0).any():
            raise ValueError("No item varied in the fit, so errors cannot be standardised.")
        covariances = (part[np.ix_(varies, varies)] for part in (total - between, between))
        error = fitting.standardised_error(evaluator, residual[:, varies], *covariances)
        return error / len(evaluators)

    def _keep_scores(
        self, solution: Solution, varies: np.ndarray, constants: np.ndarray, objects: pd.Index
    ) -> None:
        """Name the scores and their parts. Items that do not vary get their `constants`."""
        items = pd.Index(self.responses_.names)
        scores = solution.scores @ np.eye(len(items))[varies] + constants
        item_means = scores.mean(axis=0)
        object_effects = (scores - item_means).mean(axis=1)
        errors = solution.uncertainty.errors()[:, :-1]
        self.coef_ = np.zeros((len(items), len(self.covariate_means_)))
        if solution.coef is not None:
            self.coef_[varies] = solution.coef.T
        self.scores_ = pd.DataFrame(scores, objects, items)
        self.score_errors_ = pd.DataFrame(errors, objects, items)
        self.grand_mean_ = float(item_means.mean())
        self.object_effects_ = pd.Series(object_effects, objects)
        self.item_effects_ = pd.Series(item_means - item_means.mean(), items)
        self.interactions_ = self.scores_ - item_means - object_effects[:, None]

    def _keep_evaluators(
        self, solution: Solution, varies: np.ndarray, evaluators: pd.Index, has_effects: bool
    ) -> None:
        """Name the evaluators' effects and the covariances, zero for items that do not vary."""
        items, embedding = self.scores_.columns, np.eye(len(varies))[varies]
        effects = solution.evaluator_effects @ embedding
        noise = embedding.T @ solution.noise_covariance @ embedding
        between = embedding.T @ solution.evaluator_covariance @ embedding
        shares = np.diagonal(between)[varies] / np.diagonal(noise + between)[varies]
        self.evaluator_effects_ = pd.DataFrame(effects, evaluators, items)
        self.item_covariance_ = pd.DataFrame(noise + between, items, items)
        self.evaluator_covariance_ = pd.DataFrame(between, items, items)
        self.evaluator_correlation_ = float(shares.mean()) if varies.any() else 0.0
        self.evaluator_noise_, self._weights_ = solution.weights is not None, solution.weights
        self.params_ = Params(
            self.scores_.to_numpy(copy=True),
            effects,
            noise if has_effects else noise + between,
            noise_levels=solution.noise_levels,
            coef=self.coef_ if self.coef_.size else None,
        )

    def _keep_covariates(self, ratings: Ratings, has_effects: bool) -> None:
        """Record the covariates' means, and say which of them the labels absorb."""
        self.covariate_means_, self._covariates_ = pd.Series(dtype=float), None
        if ratings.covariates is not None:
            groups = {"evaluators": ratings.evaluator} if has_effects else {}
            groups["objects"] = ratings.object
            self._covariates_ = describe_covariates(
                ratings.covariates, self.design_.columns, groups
            )
            means = fit_scaling(ratings.covariates, ratings.repeats).center
            self.covariate_means_ = pd.Series(means, self._covariates_.index)

    def _noise_levels(self) -> np.ndarray:
        levels = self.params_.noise_levels
        return np.ones(len(self.evaluator_effects_)) if levels is None else np.asarray(levels)

    def _centered(self, covariates: Any) -> np.ndarray:
        return covariates - self.covariate_means_.to_numpy()

    def _positions(self, labels: tuple[pd.Index, ...]) -> np.ndarray:
        return tables.positions(labels, (self.evaluator_effects_.index, self.scores_.index))

    def _expected(self, rated: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """What an average evaluator would give."""
        scores = self.scores_.to_numpy()
        rows = np.where(rated[:, None] >= 0, scores[rated], scores.mean(axis=0))
        return rows if covariates is None else rows + self._centered(covariates) @ self.coef_.T

    def _target(self, X: Any, y: Any, prior: Any, sample_weight: Any = None) -> Target:
        from bayesreg.rating import posterior

        fitted = self._criterion_.layout if isinstance(self._criterion_, PenaltyProblem) else None
        if sample_weight is not None or (fitted is not None and fitted.repeats is not None):
            raise ValueError("The rating posterior takes no sample_weight: fit repeated rows.")
        table = read_label_table(self, X, y, reset=False)
        ratings, evaluators, objects = tables.number_labels(table)
        settings = arguments.settings_for_posterior(self, ratings)
        labels = table.index, objects, self.scores_.columns, evaluators, self.covariate_means_.index
        return posterior.make_target(ratings, posterior.Labels(*labels), settings, prior)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.multi_output = True
        return tags
