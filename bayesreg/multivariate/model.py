"""The NumPyro model: sparsity priors on coefficients and links, missing responses integrated out.

The priors are smooth, unlike the lasso's Laplace: hundreds of kinks at zero would force the
sampler into tiny steps.

Every latent site is a parameter shifted and scaled by what its posterior would be if the prior
were Gaussian and the responses independent. That changes no density, but it leaves the sampler
a target of nearly unit scale whether the data are weak or strong.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints, transforms

from bayesreg.multivariate import likelihood
from bayesreg.multivariate.likelihood import residual_log_likelihood, total_log_likelihood
from bayesreg.multivariate.prior import Prior
from bayesreg.solvers.sweep import invert

__all__ = [
    "Guess",
    "ModelData",
    "RawLinks",
    "coef_whitening",
    "intercept_whitening",
    "model",
    "pointwise_log_likelihood",
    "predictive",
]

# The series holds for eigenvalues of the links above -44. Only a nearly exact tie among many
# responses asks for less, and it then comes out looser than it is.
_SQUARINGS = 5


class ModelData(NamedTuple):
    """The standardised table, rows last, and the way back to the data's units."""

    X: Float[Array, "predictors rows"]
    Y: Float[Array, "responses rows"]
    pattern: likelihood.Pattern
    x_center: Float[Array, " predictors"]
    x_scale: Float[Array, " predictors"]
    y_center: Float[Array, " responses"]
    y_scale: Float[Array, " responses"]
    log_jacobian: Float[Array, " rows"]


class Guess(NamedTuple):
    """Moments of each response's own rows, and a rough value of the links."""

    counts: Float[Array, " responses"]
    x_mean: Float[Array, "responses predictors"]
    y_mean: Float[Array, " responses"]
    basis: Float[Array, "responses predictors predictors"]
    eigenvalues: Float[Array, "responses predictors"]
    rotated_cross: Float[Array, "responses predictors"]
    pair_counts: Float[Array, " pairs"]
    links: Float[Array, " pairs"]


class _Whitening(transforms.Transform):
    """From coefficients to ``U diag(1 / sd) (U' coef - mean)``, one basis ``U`` a response."""

    domain = codomain = constraints.real_vector

    def __init__(self, basis: Array, mean: Array, sd: Array) -> None:
        self.basis, self.mean, self.sd = basis, mean, sd

    def _into(self, values: Any) -> Array:
        return jnp.einsum("ljk,...lj->...lk", self.basis, values)

    def _back(self, values: Array) -> Array:
        return jnp.einsum("ljk,...lk->...lj", self.basis, values)

    def __call__(self, x: Any) -> Array:
        return self._back((self._into(x) - self.mean) / self.sd)

    def _inverse(self, y: Any) -> Array:
        return self._back(self.mean + self.sd * self._into(y))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.broadcast_to(-jnp.log(self.sd).sum(axis=-1), jnp.shape(x)[:-1])

    def tree_flatten(self) -> Any:
        return (self.basis, self.mean, self.sd), (("basis", "mean", "sd"), {})


def coef_whitening(guess: Guess, scale: Array, noise_sd: Array) -> transforms.Transform:
    """Return the map from the coefficients to their latent site."""
    noise = noise_sd[:, None] ** 2
    variance = 1 / (guess.eigenvalues / noise + 1 / (2 * scale[:, None] ** 2))
    return _Whitening(guess.basis, variance * guess.rotated_cross / noise, jnp.sqrt(variance))


def intercept_whitening(
    guess: Guess, prior: Prior, coef: Array, noise_sd: Array
) -> tuple[Array, Array]:
    """Return the shift and the scale of the intercepts."""
    information = guess.counts / noise_sd**2
    variance = 1 / (information + prior.intercept_scale**-2)
    fitted = guess.y_mean - jnp.sum(guess.x_mean * coef, axis=1)
    return variance * information * fitted, jnp.sqrt(variance)


class RawLinks(dist.Distribution):
    """The links' latent site. ``sinh(link)`` is Cauchy, so a link is too until it is strong.

    Near zero a unit step is as long as the peak there is wide. Far from zero it is longer than the
    likelihood is wide, so that a link that may be either weak or strong passes quickly between.
    """

    pytree_data_fields = ("scale", "near", "far")
    support = constraints.real

    def __init__(self, guess: Guess, prior: Prior) -> None:
        information = (jnp.asarray(guess.pair_counts) + 1) / 3
        self.scale = 2 * prior.link_scale / len(guess.counts)
        self.near, self.far = (information + self.scale**-2) ** -0.5, 1.5 * information**-0.5
        super().__init__(batch_shape=information.shape)

    def to_links(self, raw: Any) -> tuple[Array, Array]:
        """Return the links, and their derivatives."""
        bend, extra = jax.lax.rsqrt(1 + (raw / 3) ** 2), self.far - self.near
        return raw * (self.far - extra * bend), self.far - extra * bend**3

    def from_links(self, links: Array) -> Array:
        """Undo `to_links`, by Newton's method."""

        def step(_: int, raw: Array) -> Array:
            found, slopes = self.to_links(raw)
            return raw - (found - links) / slopes

        return jax.lax.fori_loop(0, 12, step, links / self.far)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        cauchy = self.scale * jax.random.cauchy(key, self.shape(sample_shape))
        return self.from_links(jnp.arcsinh(cauchy))

    def log_prob(self, value: Any) -> Array:
        links, slopes = self.to_links(value)
        decay = jnp.exp(-2 * jnp.abs(links))  # unlike sinh and cosh, it cannot overflow
        ratio = 2 * self.scale * (1 + decay) / (4 * self.scale**2 * decay + (1 - decay) ** 2)
        return jnp.log(slopes * ratio / jnp.pi) - jnp.abs(links)


def _correlation(links: Array, size: int) -> Array:
    """Scale ``expm(2 A) + I`` to unit diagonal. A fixed series, squared, is cheap.

    Without ``I``, chance links make some response nearly a function of the others. Rows with gaps
    cannot refute that, and it forces tiny steps. Strong links outgrow ``I``: the correlation of two
    responses alone is ``tanh(link)``.
    """
    position = np.full((size, size), len(links))
    position[np.triu_indices(size, k=1)] = np.arange(len(links))
    small = jnp.append(links, 0)[np.minimum(position, position.T)] * 2 / 2**_SQUARINGS
    eye, square = jnp.eye(size, dtype=small.dtype), small @ small
    power = eye + small + square @ (eye / 2 + small / 6 + square / 24)
    for _ in range(_SQUARINGS):
        power = power @ power
    power += eye
    sd = jnp.sqrt(jnp.diag(power))
    return power / jnp.outer(sd, sd)


def _log_normal(name: str, median: float, spread: float, shape: tuple[int, ...]) -> Array:
    return median * jnp.exp(spread * numpyro.sample(name, dist.Normal().expand(shape).to_event()))


def model(data: ModelData, guess: Guess, prior: Prior) -> None:
    """The joint density of the parameters and the measured responses, in the data's units."""
    q, p = guess.x_mean.shape
    noise_sd = _log_normal("noise_sd_raw", prior.noise_scale, prior.noise_spread, (q,))
    coef_scale = _log_normal("coef_scale_raw", prior.coef_scale, prior.coef_spread, (q,))

    whiten = coef_whitening(guess, coef_scale, noise_sd)
    sparse = dist.StudentT(prior.coef_df, 0, coef_scale[:, None]).expand((q, p)).to_event(2)
    coef = whiten.inv(numpyro.sample("coef_raw", dist.TransformedDistribution(sparse, whiten)))

    shift, scale = intercept_whitening(guess, prior, coef, noise_sd)
    normal = dist.Normal(-shift / scale, prior.intercept_scale / scale)
    intercept = shift + scale * numpyro.sample("intercept_raw", normal.to_event(1))

    correlation = jnp.eye(q)
    if q > 1:
        raw = RawLinks(guess, prior)
        correlation = _correlation(raw.to_links(numpyro.sample("links_raw", raw.to_event()))[0], q)

    residuals = data.Y - intercept[:, None] - coef @ data.X
    covariance = correlation * jnp.outer(noise_sd, noise_sd)
    total = total_log_likelihood(residuals, covariance, data.pattern)
    numpyro.factor("likelihood", total + data.log_jacobian.sum())

    coef = numpyro.deterministic("coef", coef * data.y_scale[:, None] / data.x_scale)
    intercept = data.y_center + intercept * data.y_scale - coef @ data.x_center
    numpyro.deterministic("intercept", intercept)
    numpyro.deterministic("noise_sd", noise_sd * data.y_scale)
    numpyro.deterministic("covariance", covariance * jnp.outer(data.y_scale, data.y_scale))
    if q > 1:
        pairs, inverse = np.triu_indices(q, k=1), invert(correlation)[0]
        sd = jnp.sqrt(jnp.diag(inverse))
        numpyro.deterministic("correlation", correlation[pairs])
        numpyro.deterministic("partial_correlation", -(inverse / jnp.outer(sd, sd))[pairs])


def _standard(data: ModelData, draw: dict[str, Array]) -> tuple[Array, Array]:
    """Return a draw's means, by row and response, and its covariance, in standard units."""
    level = draw["intercept"] + draw["coef"] @ data.x_center - data.y_center
    mean = (level + data.X.T @ (draw["coef"] * data.x_scale).T) / data.y_scale
    return mean, draw["covariance"] / jnp.outer(data.y_scale, data.y_scale)


def pointwise_log_likelihood(data: ModelData, draw: dict[str, Array]) -> Array:
    """Return the log density of each row's measured responses under one draw."""
    mean, covariance = _standard(data, draw)
    residuals = jnp.where(data.pattern.observed.T, data.Y.T - mean, jnp.nan)
    return residual_log_likelihood(residuals, invert(covariance)[0]) + data.log_jacobian


def predictive(data: ModelData, logged: Array, key: Array, draw: dict[str, Array]) -> Array:
    """Return a replicate of every response under one draw."""
    mean, covariance = _standard(data, draw)
    errors = jax.random.normal(key, mean.shape) @ jnp.linalg.cholesky(covariance).T
    values = data.y_center + data.y_scale * (mean + errors)
    return jnp.where(logged, jnp.exp(values), values)
