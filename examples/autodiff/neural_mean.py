"""Replace the linear mean of the missing-response likelihood by a small neural network.

The likelihood sees only residuals, so any differentiable mean will do. Unmeasured responses are
integrated out exactly, and the errors' covariance is learnt along with the network.
"""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bayesreg.multivariate import residual_log_likelihood

COVARIANCE = 0.3**2 * np.array([[1, 0.7, 0], [0.7, 1, -0.5], [0, -0.5, 1]])


def simulate(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = rng.uniform(-2, 2, (rows, 2))
    a, b = X.T
    Y = np.column_stack([np.sin(2 * a), a * b / 2, np.abs(b) - a / 2])
    Y += rng.multivariate_normal(np.zeros(3), COVARIANCE, rows)
    return X, np.where(rng.random(Y.shape) < 0.4, np.nan, Y)


def initial(widths: list[int], rng: np.random.Generator) -> dict[str, Any]:
    layers = [
        (rng.normal(size=(inputs, outputs)) / np.sqrt(inputs), rng.normal(size=outputs))
        for inputs, outputs in pairwise(widths)
    ]
    return {"layers": layers, "factor": np.zeros((widths[-1], widths[-1]))}


def mean(params: dict[str, Any], X: Any) -> jax.Array:
    *hidden, (weights, bias) = params["layers"]
    for hidden_weights, hidden_bias in hidden:
        X = jnp.tanh(X @ hidden_weights + hidden_bias)
    return X @ weights + bias


def precision(params: dict[str, Any]) -> jax.Array:
    """A Cholesky factor with a positive diagonal keeps the precision positive definite."""
    factor = jnp.tril(params["factor"], -1) + jnp.diag(jnp.exp(jnp.diag(params["factor"])))
    return factor @ factor.T


@jax.jit
def loss(params: dict[str, Any], X: Any, Y: Any) -> jax.Array:
    return -residual_log_likelihood(Y - mean(params, X), precision(params)).mean()


@jax.jit
def train(params: dict[str, Any], X: Any, Y: Any) -> dict[str, Any]:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1000))

    def step(_: int, carry: Any) -> Any:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, X, Y), state)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, 1000, step, (params, optimizer.init(params)))[0]


def main(seed: int = 0) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    training, test = simulate(1000, rng), simulate(1000, rng)
    results: dict[str, Any] = {}
    for name, widths in {"linear": [2, 3], "network": [2, 16, 3]}.items():
        params = train(initial(widths, rng), *training)
        results[name] = -float(loss(params, *test))
        print(f"{name} mean: test log-likelihood {results[name]:.2f} a row")
    results["covariance"] = np.linalg.inv(precision(params))
    print("error covariance under the network:", results["covariance"].round(3), sep="\n")
    print("truth:", COVARIANCE.round(3), sep="\n")
    return results


if __name__ == "__main__":
    main()
