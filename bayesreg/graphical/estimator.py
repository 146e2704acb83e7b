"""The scikit-learn face of graphical least squares."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import (
    Regressor,
    check_choice,
    check_number,
    fit_method,
    read_predictors,
    read_table,
)
from bayesreg.graphical.fitting import fit_table
from bayesreg.graphical.graphs import to_networkx
from bayesreg.graphical.likelihood import Params
from bayesreg.graphical.prior import Prior
from bayesreg.graphical.search import SearchStep
from bayesreg.inference import Target
from bayesreg.inference.mixin import PosteriorMixin

__all__ = ["GraphicalRegression"]

_COVARIANCES = ("auto", "formula", "jackknife", "robust", "bootstrap")
# The three levels of the paper's Table 2.
_MARKS = {"**": 0.05, "*": 0.10, ".": 0.20}


class GraphicalRegression(PosteriorMixin, Regressor):
    """Coefficients without shrinkage, even with more predictors than rows.

    Least squares is fitted within the cliques of a decomposable graph on the predictors, and the
    pieces are combined (Aldahmani and Dai 2015). The estimate is unbiased if the graph holds the
    predictors' conditional dependencies. Where no sparse graph does, as with genes or spectra, it
    is corrected by a restricted projection (Zhang and Zhang 2014), which relies instead on few
    predictors having an effect. The variance is high either way: use it to estimate and test
    coefficients, and ridge regression to predict.

    Parameters
    ----------
    graph : "bic", "sse", networkx.Graph or adjacency matrix, default "bic"
        "bic" searches for the graph with the least BIC of X alone. "sse" is the paper's search for
        the least residual sum of squares, which looks at y and so biases the estimate. A graph of
        your own has the columns' names or positions as nodes. It is triangulated if need be.
    edge_penalty : float, default 0.0
        The cost of an edge in a search: in squared units of y for "sse", and on top of log(rows)
        for "bic".
    max_clique : int or "auto", default "auto"
        The most columns in a clique that a search makes. "auto" is a quarter of the distinct rows,
        and at least 2.
    start_graph : networkx.Graph, adjacency matrix or "hubs", optional
        Where a search starts. By default only the columns of each categorical variable are joined.
        "hubs" joins a few columns to all others, which suits predictors with common factors.
    n_bootstrap : int, default 0
        The number of resamples of the rows.
    min_residual : float or "auto", default "auto"
        The search on SSE stops rather than leave less than this share of the total sum of squares.
        "auto" is 0.01 if there are enough predictors to fit y exactly, and otherwise 0.
    max_iter : int, default 100000
        The most steps of a search.
    covariance : {"auto", "formula", "jackknife", "robust", "bootstrap"}, default "auto"
        The source of standard errors. "formula" takes the noise to be the same in every row; for
        the plain estimate it is the paper's equation (14). "jackknife", also called "robust",
        allows for unequal noise, as does the bootstrap. "auto" is the bootstrap if there is one,
        the formula where the estimate is least squares, and otherwise the jackknife.
    bootstrap : {"fixed", "search"}, default "fixed"
        Whether resamples keep what was chosen from the data, or choose again: the graph for the
        plain estimate, and the pilot support for the corrected one.
    progress : bool or "auto", default "auto"
        Whether to show progress bars. "auto" does on a terminal or in a notebook.
    n_jobs : int, optional
        The workers for the bootstrap. By default all cores.
    random_state : int, Generator or None, default 0
        The seed of the bootstrap and of posterior draws.
    correction : bool or "auto", default "auto"
        Whether to correct the estimate for correlation that the graph leaves out. "auto" does if
        the graph was searched by "bic" and does not hold for X; y plays no part in that. False
        gives the paper's formula.

    Attributes
    ----------
    coef_ : ndarray of shape (predictors,)
        The slopes, one for each column after dummy coding.
    intercept_ : float
        The intercept.
    corrected_ : bool
        Whether the estimate is the corrected one.
    pilot_support_ : integer ndarray or None
        The positions of the columns whose effects the correction removes from every other
        coefficient: all of them, given two rows a column. None if `corrected_` is False.
    coef_covariance_ : ndarray of shape (predictors, predictors)
        The sampling covariance of `coef_`.
    covariance_method_ : str
        How it was estimated: "formula", "jackknife", "robust" or "bootstrap".
    bootstrap_coef_ : ndarray of shape (n_bootstrap, predictors)
        The slopes in each resample.
    noise_variance_ : float
        For a corrected estimate, what the pilot's residual leaves to noise. For a plain one, the
        residual variance of least squares if there are rows enough, and otherwise that of the
        graph's fit, which includes lack of fit and can exceed the variance of y.
    params_ : Params
        `coef_`, `intercept_` and `noise_variance_`, for `log_likelihood`.
    graph_ : networkx.Graph
        The graph used. Nodes are column names, and edges carry a ``partial_correlation``.
    cliques_ : list of tuples of str
        Its maximal cliques, in a perfect order. Constant and aliased columns are in none.
    separators_ : list of tuples of str
        What each clique shares with those before it.
    search_trace_ : DataFrame
        The start and every step: ``move``, the edge's ``first`` and ``second`` end, ``n_edges``
        and ``objective`` (BIC less that of the empty graph, or SSE, plus the edge penalties).
        Empty if the graph was given.
    converged_ : bool
        False if the search ran into `max_iter`.
    n_iter_ : int
        How many times the search looked for a move.
    n_features_in_, feature_names_in_, design_, responses_
        The columns of X, their dummy coding, and the name of y.

    References
    ----------
    Aldahmani, S. and Dai, H. (2015). Unbiased estimation for linear regression when n < v.
    International Journal of Statistics and Probability 4(3).

    Zhang, C.-H. and Zhang, S. S. (2014). Confidence intervals for low dimensional parameters in
    high dimensional linear models. Journal of the Royal Statistical Society B 76(1), 217-242.

    Examples
    --------
    >>> from bayesreg.graphical import GraphicalRegression, simulate
    >>> data = simulate(n_rows=15, n_predictors=20)
    >>> GraphicalRegression().fit(data.X, data.y).summary().shape
    (20, 8)
    """

    def __init__(
        self,
        graph: Any = "bic",
        edge_penalty: float = 0.0,
        max_clique: int | str = "auto",
        start_graph: Any = None,
        n_bootstrap: int = 0,
        *,
        min_residual: float | str = "auto",
        max_iter: int = 100_000,
        covariance: str = "auto",
        bootstrap: str = "fixed",
        progress: bool | str = "auto",
        n_jobs: int | None = None,
        random_state: Any = 0,
        correction: bool | str = "auto",
    ) -> None:
        self.graph = graph
        self.edge_penalty = edge_penalty
        self.max_clique = max_clique
        self.start_graph = start_graph
        self.min_residual = min_residual
        self.max_iter = max_iter
        self.covariance = covariance
        self.n_bootstrap = n_bootstrap
        self.bootstrap = bootstrap
        self.progress = progress
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.correction = correction

    @fit_method
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the graph and estimate the coefficients.

        Parameters
        ----------
        X : table of shape (rows, variables)
            The predictors, without gaps. Text and categorical columns are dummy-coded.
        y : vector of shape (rows,)
            The response. Rows where it is missing are left out.
        sample_weight : vector of shape (rows,), optional
            How many times each row counts: 2 is the row twice, and 0 leaves it out. Those that are
            not 0 must average at least 1.

        Returns
        -------
        GraphicalRegression
            The estimator itself, fitted.
        """
        self._check_arguments()
        table = read_table(self, X, y, sample_weight=sample_weight)
        fit = fit_table(table, self)
        names = self.design_.columns

        self.coef_, self.intercept_ = fit.coef, fit.intercept
        self.noise_variance_ = fit.noise_variance
        self.params_ = Params(fit.coef, fit.intercept, fit.noise_variance)
        self.coef_covariance_, self.covariance_method_ = fit.covariance, fit.covariance_method
        self.bootstrap_coef_ = fit.resamples
        self.corrected_, self.pilot_support_ = fit.support is not None, fit.support
        self.graph_ = to_networkx(fit.sequence.cliques, names, fit.precision)
        self.cliques_, self.separators_ = (
            [tuple(names[j] for j in members) for members in sets] for sets in fit.sequence
        )
        steps = fit.found.steps if fit.found else []
        unit = fit.total_squares if steps and self.graph == "sse" else 1.0
        self.search_trace_ = _trace_table(steps, [names[j] for j in fit.columns.kept], unit)
        self.converged_ = not fit.found or fit.found.stop != "max_iter"
        self.n_iter_ = min(len(steps), int(self.max_iter))
        self._criterion_ = self.graph if steps else None
        self._columns_, self._scatter_ = fit.columns, fit.scatter
        self._degrees_of_freedom_ = fit.degrees_of_freedom
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the response.

        Parameters
        ----------
        X : table of shape (rows, variables)
            The predictors. A wholly empty row gives NaN.
        return_std : bool, default False
            Also return the standard deviation of a new response about the prediction: the noise,
            and the uncertainty of the coefficients.

        Returns
        -------
        mean : ndarray of shape (rows,)
            The predictions.
        std : ndarray of shape (rows,)
            Only with `return_std`.
        """
        check_choice("return_std", return_std, (True, False))
        X = read_predictors(self, X)
        mean = X @ self.coef_ + self.intercept_
        if not return_std:
            return mean
        centred = X - self._columns_.scaling.center
        from_slopes = np.maximum((centred @ self.coef_covariance_ * centred).sum(axis=1), 0)
        return mean, np.sqrt(self._scatter_ + from_slopes)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with their uncertainty.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals: percentile intervals for the bootstrap, and otherwise
            t intervals.

        Returns
        -------
        DataFrame
            One row a predictor: ``coef``, ``std_error``, ``lower``, ``upper``, the two-sided
            ``p_value``, and its ``significance`` ("**" at 5%, "*" at 10%, "." at 20%). Those hold
            for one predictor chosen beforehand. To pick among all, use Holm's ``p_holm``, which
            bounds the chance of any false discovery, or Benjamini and Hochberg's ``q_value``,
            which bounds their expected share.
        """
        check_is_fitted(self)
        check_number("level", level, minimum=0, maximum=1, strict=True)
        coef, std_error = self.coef_, np.sqrt(np.diag(self.coef_covariance_))
        tails = np.array([1 - level, 1 + level]) / 2
        certain = np.where(coef == 0, 0, np.inf)
        ratio = np.divide(np.abs(coef), std_error, out=certain, where=std_error > 0)
        p_value = resolved = 2 * stats.t.sf(ratio, self._degrees_of_freedom_)
        if self.covariance_method_ == "bootstrap":
            resamples = self.bootstrap_coef_
            lower, upper = np.quantile(resamples, tails, axis=0)
            beyond = np.minimum((resamples <= 0).sum(axis=0), (resamples >= 0).sum(axis=0))
            p_value = np.minimum(2 * (beyond + 1) / (len(resamples) + 1), 1)
            # Adjustment needs tails finer than a count of resamples: past the last, take the t's.
            resolved = np.where(beyond == 0, np.minimum(resolved, p_value), p_value)
        else:
            lower, upper = coef + np.outer(stats.t.ppf(tails, self._degrees_of_freedom_), std_error)
        marks = np.select([p_value < limit for limit in _MARKS.values()], list(_MARKS), "")
        columns = {
            "coef": coef,
            "std_error": std_error,
            "lower": lower,
            "upper": upper,
            "p_value": p_value,
            "significance": marks,
            "p_holm": np.maximum(_holm(resolved), p_value),
            "q_value": np.maximum(stats.false_discovery_control(resolved), p_value),
        }
        return pd.DataFrame(columns, pd.Index(self.design_.columns, name="predictor"))

    def _target(self, X: Any, y: Any, prior: Prior | None, sample_weight: Any = None) -> Target:
        from bayesreg.graphical.posterior import make_target

        if sample_weight is not None:
            raise ValueError("The graphical posterior takes no sample_weight: repeat the rows.")
        return make_target(self, read_table(self, X, y, reset=False), prior)

    def _check_arguments(self) -> None:
        """Raise for an argument that is wrong whatever the data."""
        searching = isinstance(self.graph, str)
        if searching and self.graph not in ("bic", "sse"):
            raise ValueError(
                "graph must be 'bic', 'sse', a networkx graph or an adjacency matrix; got "
                f"{self.graph!r}."
            )
        if isinstance(self.start_graph, str):
            check_choice("start_graph, unless it is a graph,", self.start_graph, ("hubs", None))
        check_number("edge_penalty", self.edge_penalty, minimum=0)
        check_number("max_clique", self.max_clique, minimum=1, integer=True, words=("auto",))
        check_number("min_residual", self.min_residual, minimum=0, maximum=1, words=("auto",))
        check_number("max_iter", self.max_iter, minimum=1, integer=True)
        check_choice("covariance", self.covariance, _COVARIANCES)
        check_choice("correction", self.correction, ("auto", True, False))
        check_number("n_bootstrap", self.n_bootstrap, minimum=0, integer=True)
        check_choice("bootstrap", self.bootstrap, ("fixed", "search"))
        if self.n_bootstrap < 2 and (self.n_bootstrap or self.covariance == "bootstrap"):
            raise ValueError("A bootstrap needs n_bootstrap of at least 2; 1000 is usual.")
        if not searching and (self.bootstrap == "search" or self.start_graph is not None):
            raise ValueError(
                "start_graph and bootstrap='search' belong to a search: they need graph='bic' or "
                "graph='sse', and a graph was given."
            )


def _holm(p_value: np.ndarray) -> np.ndarray:
    """Adjust by Holm's step-down rule."""
    order = np.argsort(p_value)
    adjusted = np.maximum.accumulate(p_value[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def _trace_table(steps: list[SearchStep], names: list[str], unit: float) -> pd.DataFrame:
    """Tabulate the search, with its objective multiplied by `unit`."""
    sign, a, b, n_edges, _, objective = np.array(steps).reshape(-1, 6).T
    moves, ends = pd.Index(["start", "add", "delete"]), pd.Index([*names, ""])
    columns = {
        "move": moves[sign.astype(int)],
        "first": ends[a.astype(int)],  # the start's ends are -1
        "second": ends[b.astype(int)],
        "n_edges": n_edges.astype(int),
        "objective": unit * objective,
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(steps), name="step"))
