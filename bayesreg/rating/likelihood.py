"""The model of a rating: the object's scores, plus the evaluator's effects, plus noise.

    y = scores[object] + evaluator_effects[evaluator] + coef x + e,
    e ~ N(0, noise_levels[evaluator] noise_covariance)

Each term has one value an item. Items that a row lacks are integrated out.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from bayesreg.solvers import sweep

__all__ = [
    "PARTS",
    "Noise",
    "Params",
    "invert",
    "log_likelihood",
    "matvec",
    "noise_given",
    "row_log_density",
    "split_columns",
]


PARTS = "scores", "evaluator_effects", "noise_covariance", "noise_levels", "coef"


class _Fields(NamedTuple):
    scores: Float[ArrayLike, "objects items"]
    evaluator_effects: Float[ArrayLike, "evaluators items"]
    noise_covariance: Float[ArrayLike, "items items"]


class Params(_Fields):
    """The parameters of the rating model.

    It is a named tuple of the first three, which every fit has. The other two are given by keyword,
    and `_replace` and JAX's transformations carry them along.

    Attributes
    ----------
    scores
        Each object's mean rating on each item, μ + α_j + β_k + γ_jk.
    evaluator_effects
        What each evaluator adds to each item.
    noise_covariance
        The covariance between the items of one row, given both, for the average evaluator.
    noise_levels
        Each evaluator's factor on `noise_covariance`, or None if all have the same.
    coef
        The covariates' coefficients, of shape (items, covariates), or None.
    """

    noise_levels: Float[ArrayLike, "evaluators"] | None = None
    coef: Float[ArrayLike, "items covariates"] | None = None

    def __new__(
        cls,
        scores: Any,
        evaluator_effects: Any,
        noise_covariance: Any,
        *,
        noise_levels: Any = None,
        coef: Any = None,
    ) -> Self:
        params = super().__new__(cls, scores, evaluator_effects, noise_covariance)
        params.noise_levels, params.coef = noise_levels, coef
        return params

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        given = {name: value for name, value in vars(self).items() if value is not None}
        return super()._asdict() | given

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc, override]
        return type(self)(**(self._asdict() | changes))

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={part!r}' for name, part in self._asdict().items())})"


jax.tree_util.register_pytree_with_keys(
    Params,
    lambda params: ([(jax.tree_util.GetAttrKey(n), getattr(params, n)) for n in PARTS], None),
    lambda _, parts: Params(**dict(zip(PARTS, parts, strict=True))),
)


class Noise(NamedTuple):
    """The noise's density on subsets of the items. The precision is zero at missing items."""

    precision: Float[Array, "... items items"]
    log_normaliser: Float[Array, "..."]


def matvec(matrix: Any, vector: Any) -> Any:
    """A v for each matrix and vector of a stack, in NumPy or JAX."""
    if sweep.namespace(matrix, vector) is jnp:  # XLA's batched products are slow when small
        return (matrix * vector[..., None, :]).sum(axis=-1)
    return np.einsum("...ab,...b->...a", matrix, vector)


@jax.custom_jvp
def invert(matrix: Float[Array, "... k k"]) -> tuple[Float[Array, "... k k"], Float[Array, "..."]]:
    """`sweep.invert`, with derivatives in closed form: far quicker than through its loop."""
    return sweep.invert(matrix)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (inverse, log_determinant), (change,) = invert(*primals), tangents
    product = matvec(inverse[..., None, :, :], change)
    of_inverse = -matvec(inverse[..., None, :, :], product.mT)
    return (inverse, log_determinant), (of_inverse, (inverse * change).sum(axis=(-2, -1)))


def noise_given(
    covariance: Float[Array, "... items items"], observed: Bool[Array, "... items"]
) -> Noise:
    """The precision and normalising constant of N(0, covariance) on each set of observed items."""
    both = observed[..., :, None] & observed[..., None, :]
    identity = jnp.eye(covariance.shape[-1], dtype=jnp.result_type(covariance))
    inverse, log_determinant = invert(jnp.where(both, covariance, identity))
    n_observed = observed.sum(axis=-1, dtype=inverse.dtype)
    return Noise(inverse * both, -(log_determinant + n_observed * jnp.log(2 * jnp.pi)) / 2)


def row_log_density(residual: Float[Array, "rows items"], noise: Noise) -> Float[Array, "rows"]:
    """The log density of each row's residual, which may hold any finite value at missing items."""
    return noise.log_normaliser - (residual * matvec(noise.precision, residual)).sum(axis=-1) / 2


def log_likelihood(
    params: Params, X: Float[ArrayLike, "rows columns"], y: Float[ArrayLike, "rows items"]
) -> Float[Array, "rows"]:
    """The log density of each row's observed items, given its evaluator and object.

    Parameters
    ----------
    params
        The parameters, such as a fitted estimator's `params_`.
    X
        The positions of each row's evaluator and object in `params`, then any covariates, as
        `RatingRegression.encode` gives them. A position of -1 stands for an average evaluator, or
        for the average object.
    y
        The ratings, with NaN where missing. An item without noise variance counts as missing.

    Returns
    -------
    Array of shape (rows,)
        One value a row. `jax.jit`, `jax.vmap` and `jax.grad` apply, whatever is missing.
    """
    scores, effects, covariance = map(jnp.asarray, params)
    evaluator, rated, covariates = split_columns(X)
    coef, levels = getattr(params, "coef", None), getattr(params, "noise_levels", None)
    if covariates.shape[1] != (0 if coef is None else jnp.shape(coef)[1]):
        raise ValueError(
            f"X has {covariates.shape[1]} covariate(s); params.coef needs a column for each."
        )
    ratings = jnp.asarray(y).reshape(len(rated), len(covariance))
    observed = ~jnp.isnan(ratings) & (jnp.diagonal(covariance) > 0)
    mean = jnp.where(rated[:, None] < 0, scores.mean(axis=0), _rows(scores, rated))
    mean += jnp.where(evaluator[:, None] < 0, 0, _rows(effects, evaluator))
    if coef is not None:
        mean += jnp.where(observed.any(axis=1, keepdims=True), covariates, 0) @ jnp.asarray(coef).T
    residual = jnp.where(observed, ratings, 0) - jnp.where(observed, mean, 0)
    covariance = (covariance + covariance.T) / 2
    if levels is not None:
        level = jnp.where(evaluator < 0, 1, _rows(jnp.asarray(levels), evaluator))
        covariance = level[:, None, None] * covariance
    return row_log_density(residual, noise_given(covariance, observed))


def split_columns(X: Float[ArrayLike, "rows columns"]) -> tuple[Array, Array, Array]:
    """The positions of the evaluators and of the objects, and the covariates."""
    X = jnp.asarray(X)
    return X[:, 0].astype(int), X[:, 1].astype(int), X[:, 2:]


def _rows(table: Array, positions: Array) -> Array:
    """Rows of a table, NaN for a position beyond it: indexing would silently take the last."""
    return table.at[positions].get(mode="fill", fill_value=jnp.nan)
