"""The corrected estimate, for predictors that no sparse graph describes.

The plain estimate is Z'y for the scores Z = X K, and its bias is (Z'X - I) coef. Two steps cut it:

1. K is computed in the metric M = inverse(X X' + ridge I), which takes the weight off the factors
   that the columns share. What they leave is local, and the graph can hold that.
2. Each score is made orthogonal to the other columns of a pilot support, so that their effects
   cause no bias, and scaled to z_j'x_j = 1: the restricted projection of Zhang and Zhang (2014).

Effects that the pilot misses still reach the estimate, through Z'X - I. They count as random, with
`ratio` times the noise's variance, fitted by restricted maximum likelihood from the covariance
s2 (I + ratio X X') of the rows. A column's own effect is no error of its slope.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.typing import NDArray
from scipy.linalg.lapack import dgeqrf
from scipy.special import stdtrit

from bayesreg.core import padded_size, quick_jit
from bayesreg.graphical.least_squares import (
    GraphicalLeastSquaresResult,
    assemble,
    centre,
    invert,
    invert_blocks,
)
from bayesreg.solvers.sequential import eigh
from bayesreg.solvers.sweep import namespace

__all__ = ["CorrectedEstimate", "Corrector", "corrected_least_squares", "graph_holds"]

Floats = NDArray[np.float64]
Index = NDArray[np.intp]

# The ridge, in medians of the eigenvalues of X X'. A larger one gives more power and more bias.
_RIDGE = 3.0
# The pilot takes a column if chance would offer one as good this many times in a table.
_FALSE_PILOTS = 0.2
# Few missed effects give heavier tails than noise does: their variance has this much freedom.
# With twice as much, pilot columns that stand in for such effects pass Holm in up to 8% of runs.
_MISSED_FREEDOM = 10
# The share of its variance below which a column counts as a combination of the pilot's.
_COLLINEAR = 1e-9
# Sums of squares below this are rounding error; the response has length 1.
_EXACT = 1e-26


def graph_holds(X: Floats, precision: Floats, kept: Index, n_rows: float) -> bool:
    """Say whether a graph, given as its K, accounts for the correlation among the `kept` columns.

    Each of two tests must pass. Their margins are as narrow as simulated true graphs allow, since
    a missed factor does more harm than a needless correction.
    """
    X, K = X[:, kept], scipy.sparse.csc_array(precision)[kept][:, kept]
    rank, size = n_rows - 1, len(kept)
    if not (free_pairs := size**2 - K.nnz):
        return True
    # Under the graph each column's residual on its earlier neighbours is independent of the others.
    # Their squared correlations sum to tr (X K X')^2 - size, and each should be about 1 / rank.
    hat = X @ (K @ X.T) if len(X) < size else K @ (X.T @ X)
    excess = rank * (np.sum(hat * hat.T) - size) - free_pairs
    if excess > 2.5 * np.sqrt(4 * free_pairs):  # standard deviations
        return False
    if size < 3:
        return True
    # A graph can absorb a factor pair by pair and still miss its size. Its own two largest
    # eigenvalues bound what a sample's largest should be, as in a spiked covariance model.
    least = scipy.sparse.linalg.eigsh(K, 2, sigma=0, v0=np.linspace(1, 2, size), tol=1e-8)[0]
    first, second = 1 / np.sort(least)
    rest = (size - first) / rank
    spike = max(first, second + np.sqrt(rest * second))
    expected = spike * (1 + rest / (spike - second))
    return bool(np.linalg.eigvalsh(_smaller_gram(X))[-1] <= expected * (1 + 0.3 / np.sqrt(rank)))


@jax.jit
def corrected_least_squares(
    X: Float[ArrayLike, "rows predictors"],
    y: Float[ArrayLike, " rows"],
    cliques: Int[ArrayLike, "cliques width"],
    separators: Int[ArrayLike, "separators width"],
    support: Int[ArrayLike, " pilot"],
    sample_weight: Float[ArrayLike, " rows"] | None = None,
) -> GraphicalLeastSquaresResult:
    """Regress `y` on `X` under a graph that need not hold, given a pilot support.

    The estimate is unbiased, on any graph, if `support` holds every column with an effect. The
    function is compiled, and differentiable in `X`, `y` and `sample_weight`. It computes in the
    precision of its arguments and raises no error about their values: see `unexplained`.

    Parameters
    ----------
    X : array of shape (rows, predictors)
        The predictors, without gaps. They are standardised here.
    y : array of shape (rows,)
        The response, without gaps.
    cliques, separators : integer arrays of shape (sets, width)
        Column positions padded with -1, as `decompose` returns them.
    support : integer array of shape (pilot,)
        The positions of linearly independent columns, such as a fitted ``pilot_support_``. It may
        be padded with -1. Any other column that is a combination of these gets the coefficient 0.
    sample_weight : array of shape (rows,), optional
        How many times each row counts.

    Returns
    -------
    GraphicalLeastSquaresResult
        ``coef``, ``intercept`` and ``unexplained``.
    """
    X, y, x_mean, y_mean = centre(X, y, sample_weight)
    squares = (X**2).sum(axis=0)
    length = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    ridge = _RIDGE * _median_eigenvalue(eigh(_smaller_gram(X / length))[0])
    padded = jnp.append(jnp.asarray(support, dtype=int), -1)  # never empty
    scores, unexplained = _scores(X / length, ridge, cliques, separators, padded)
    coef = y @ scores / length
    return GraphicalLeastSquaresResult(coef, y_mean - x_mean @ coef, unexplained)


def _smaller_gram(X: Any) -> Any:
    return X @ X.T if len(X) <= X.shape[1] else X.T @ X


def _nonzero(eigenvalues: Any) -> Any:
    return eigenvalues > 100 * np.finfo(eigenvalues.dtype).eps * eigenvalues[-1]


def _median_eigenvalue(ascending: Any) -> Any:
    """Return the median of those that are not zero, or 1 if all are."""
    rank = _nonzero(ascending).sum()
    return namespace(ascending).where(rank > 0, ascending[-1 - rank // 2], 1)


def _scores(
    X: Float[Array, "rows predictors"], ridge: Any, cliques: Any, separators: Any, support: Array
) -> tuple[Float[Array, "rows predictors"], Float[Array, " cliques"]]:
    """Return the scores of centred unit columns, and how far each clique is from singular."""
    gram = _smaller_gram(X)
    metric = invert((gram + ridge * jnp.eye(len(gram), dtype=X.dtype))[None])[0]
    weighted = metric @ X if len(X) <= X.shape[1] else X @ metric
    blocks = invert_blocks(X, cliques, separators, weighted)
    scores = weighted @ assemble(blocks, X.shape[1])

    real = support >= 0
    pilot, weighted_pilot = X[:, support] * real, weighted[:, support] * real
    inverse = invert((pilot.T @ weighted_pilot + jnp.diag(~real))[None])[0]
    slopes = inverse @ (pilot.T @ scores)
    # A pilot column's own score keeps the part that the other pilot columns do not explain.
    own = slopes[jnp.arange(len(support)), support] / jnp.diag(inverse)
    restricted = scores - weighted_pilot @ slopes.at[:, support].add(-inverse * own * real)
    reach = (restricted * X).sum(axis=0)
    identified = jnp.abs(reach) > _COLLINEAR
    restricted = jnp.where(identified, restricted / jnp.where(identified, reach, 1), 0)
    return restricted, blocks.unexplained[: jnp.shape(cliques)[0]]


_compiled_scores = quick_jit(_scores)


class CorrectedEstimate(NamedTuple):
    """The slopes of unit columns, off by ``errors @ root`` for independent errors.

    There is one error for each row, and then, if effects are missed, one for each column.
    """

    coef: Floats
    root: Floats
    errors: Floats  # their sizes: a row's is its residual, as if it had been left out
    support: Index
    pilot_coef: Floats  # least squares on the support, and zero elsewhere
    noise_variance: float
    missed_ratio: float  # the variance of an effect outside the support, over that of the noise
    missed_share: float  # the part of a typical slope's variance that is due to those effects
    degrees_of_freedom: float


class Corrector:
    """The corrected estimate of any response on one table of centred unit columns.

    Each row comes times the root of its weight.
    Columns that are not `kept` play no part. With two distinct rows a column the support is all
    that are, which gives least squares and asks nothing of the signal.
    """

    def __init__(
        self,
        X: Floats,
        kept: Index,
        graph: tuple[NDArray, NDArray],
        weights: Floats,
        n_distinct: int,
    ) -> None:
        self._X, self._kept = X * np.isin(np.arange(X.shape[1]), kept), kept
        self._graph, self._weights, self._n_rows = graph, weights, float(weights.sum())
        values, vectors = np.linalg.eigh(_smaller_gram(self._X))
        self._median = float(_median_eigenvalue(values))
        self._values, self._vectors = values[_nonzero(values)], vectors[:, _nonzero(values)]
        if len(X) > X.shape[1]:
            self._vectors = self._X @ self._vectors / np.sqrt(self._values)
        rank = len(self._values)
        self.is_least_squares = rank == len(kept) <= (n_distinct - 1) / 2
        self._most_pilots = rank if self.is_least_squares else min(n_distinct // 3, rank)

    def estimate(self, y: Floats) -> CorrectedEstimate:
        """Choose the pilot support for a centred response, and estimate the slopes and errors."""
        support = self._choose_support(y)
        scores, pilot_coef, residual = self._regress(y, support)
        ratio = 0.0 if self.is_least_squares else self._missed_ratio(residual, support)

        basis = np.linalg.qr(self._power(self._X[:, support], ratio, -0.5))[0]
        white = self._power(residual, ratio, -0.5)
        white -= basis @ (white @ basis)
        freedom = self._n_rows - 1 - len(support)
        noise_variance = float(white @ white) / freedom
        leverage = self._weights / self._n_rows + (basis**2).sum(axis=1)
        slack = 1 - leverage / np.maximum(self._weights, 1)
        white /= np.sqrt(self._weights)
        # A row that the pilot fits exactly (a level seen once) has no residual to learn from.
        held_out = np.where(slack > 1e-8, white / np.maximum(slack, 1e-8), np.sqrt(noise_variance))
        root, errors = scores, held_out
        if ratio:
            root = np.vstack([scores, self._X.T @ (np.sqrt(ratio) * scores)])
            np.fill_diagonal(root[len(y) :], 0)
            errors = np.append(held_out, np.full(root.shape[1], np.sqrt(noise_variance)))
        from_noise, total = (scores**2).sum(axis=0), np.einsum("ij,ij->j", root, root)
        share = 1 - float(np.median(from_noise[total > 0] / total[total > 0])) if ratio else 0.0
        satterthwaite = 1 / ((1 - share) ** 2 / freedom + share**2 / _MISSED_FREEDOM)
        return CorrectedEstimate(
            coef=pilot_coef + residual @ scores,
            root=root,
            errors=errors,
            support=support,
            pilot_coef=pilot_coef,
            noise_variance=noise_variance,
            missed_ratio=ratio,
            missed_share=share,
            degrees_of_freedom=min(freedom, satterthwaite),
        )

    def refit(self, fit: CorrectedEstimate, errors: Floats) -> Floats:
        """Add these errors to the pilot's fit, choose a new pilot, and return the slopes' error."""
        noise, missed = np.split(errors, [len(self._X)])
        truth = fit.pilot_coef + (np.sqrt(fit.missed_ratio) * missed if len(missed) else 0)
        level = np.sqrt(self._weights / self._n_rows)
        y = self._X @ truth + noise - level * (level @ noise)
        scores, pilot_coef, residual = self._regress(y, self._choose_support(y))
        return (pilot_coef + residual @ scores - truth) * self._X.any(axis=0)

    def _power(self, values: Floats, ratio: float, exponent: float) -> Floats:
        """Multiply by a power of I + ratio X X'."""
        change = (1 + ratio * self._values) ** exponent - 1
        return values + (self._vectors * change) @ (self._vectors.T @ values)

    def _regress(self, y: Floats, support: Index) -> tuple[Floats, Floats, Floats]:
        """Return the scores, and the slopes and residual of least squares on the support."""
        padded = np.full(padded_size(self._most_pilots), -1)  # one program for every response
        padded[: len(support)] = support
        scores, _ = _compiled_scores(self._X, _RIDGE * self._median, *self._graph, padded)
        pilot_coef = np.zeros(self._X.shape[1])
        pilot_coef[support] = np.linalg.lstsq(self._X[:, support], y)[0]
        return np.asarray(scores), pilot_coef, y - self._X @ pilot_coef

    def _choose_support(self, y: Floats) -> Index:
        """Select columns stepwise in the scores' metric, where none stands in for a factor."""
        if self.is_least_squares:
            return self._kept
        X, y = (self._power(part, 1 / (_RIDGE * self._median), -0.5) for part in (self._X, y))
        # Each further column must lower the log residual sum of squares by this much.
        freedom = self._n_rows - 2 - np.arange(self._most_pilots)
        critical = stdtrit(freedom, _FALSE_PILOTS / (2 * len(self._kept)))
        costs = np.log1p(critical**2 / freedom)
        return _eliminate(X, y, _select_forward(X, y, costs), costs)

    def _missed_ratio(self, residual: Floats, support: Index) -> float:
        """Fit the variance of the effects outside the support, over that of the noise."""
        if residual @ residual <= _EXACT or not len(self._values):
            return 0.0
        rotated = self._vectors.T @ np.column_stack([self._X[:, support], residual])
        outside = np.zeros((1, len(support) + 1))
        outside[0, -1] = np.linalg.norm(residual - self._vectors @ rotated[:, -1])
        rotated, values = np.vstack([rotated, outside]), np.append(self._values, 0)
        powers = np.append(np.ones(len(support)), self._n_rows - 1 - len(support))

        ratios = np.append(0, np.geomspace(0.01 / self._values[-1], 10 / self._median, 50))
        variances = 1 + np.outer(ratios, values)
        pivots = [dgeqrf(rotated / root[:, None])[0].diagonal() ** 2 for root in np.sqrt(variances)]
        deviances = np.log(variances).sum(axis=1) + np.log(pivots) @ powers
        # As by AIC. Where X X' is nearly spherical such effects look like noise, and count as it.
        return float(ratios[(deviances + 2 * (ratios > 0)).argmin()])


def _select_forward(X: Floats, y: Floats, costs: Floats) -> list[int]:
    """Add the best column again and again, and return the start of that path that pays best.

    The path goes on past columns that do not pay, since effects not yet taken mask each other.
    """
    basis, left, residual = np.zeros((len(costs), len(y))), (X**2).sum(axis=0), y.copy()
    floor, path, squares = _COLLINEAR * left, [], [y @ y]
    for step in range(len(costs)):
        gains = np.divide((residual @ X) ** 2, left, out=np.zeros(len(left)), where=left > floor)
        if gains[best := int(gains.argmax())] <= _EXACT:
            break
        direction = X[:, best] - (basis @ X[:, best]) @ basis
        basis[step] = direction / np.linalg.norm(direction)
        left -= (basis[step] @ X) ** 2
        residual -= basis[step] * (basis[step] @ residual)
        path.append(best)
        squares.append(residual @ residual)
    criterion = np.log(np.add(squares, _EXACT)) + np.append(0, costs[: len(path)].cumsum())
    return path[: criterion.argmin()]


def _eliminate(X: Floats, y: Floats, support: list[int], costs: Floats) -> Index:
    """Drop, weakest first, the columns that later ones have made needless."""
    while support:
        basis, triangle = np.linalg.qr(X[:, support])
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(support)))
        losses = (inverse @ (y @ basis)) ** 2 / (inverse**2).sum(axis=1)
        squares = np.sum((y - basis @ (y @ basis)) ** 2) + _EXACT
        if np.log1p(losses.min() / squares) > costs[len(support) - 1]:
            break
        del support[losses.argmin()]
    return np.array(sorted(support), dtype=np.intp)
