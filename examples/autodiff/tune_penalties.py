"""Tune one penalty for each response by gradient descent on the validation error.

A grid over six penalties is out of reach, but the fit is differentiable in all of them at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bayesreg.multivariate import solve

PREDICTORS = 30
RELEVANT = np.array([0, 0, 2, 2, 30, 30])  # how many predictors drive each response


def simulate(coef: np.ndarray, rows: int, rng: np.random.Generator) -> tuple[Any, Any]:
    X = rng.normal(size=(rows, PREDICTORS))
    Y = X @ coef.T + rng.normal(size=(rows, len(coef))) + 0.5 * rng.normal(size=(rows, 1))
    return X, np.where(rng.random(Y.shape) < 0.3, np.nan, Y)


def error(params: Any, X: Any, Y: Any) -> jax.Array:
    measured = ~np.isnan(Y)
    residual = np.nan_to_num(Y) - params.intercept - X @ params.coef.T
    return jnp.sum(measured * residual**2) / measured.sum()


@jax.enable_x64(True)
def main(seed: int = 0) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    coef = rng.choice([-0.5, 0.5], (6, PREDICTORS)) * (np.arange(PREDICTORS) < RELEVANT[:, None])
    train, validation, test = (simulate(coef, rows, rng) for rows in (120, 200, 5000))

    def loss(log_penalty: jax.Array) -> tuple[jax.Array, Any]:
        params = solve(*train, jnp.exp(log_penalty), precision_penalty=0.1, diagonal_penalty=0.05)
        return error(params, *validation), params

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))

    grid = [jnp.full(6, value) for value in np.log(np.geomspace(0.005, 0.2, 12))]
    log_penalty = min(grid, key=lambda value: evaluate(value)[0][0])
    (_, common), _ = evaluate(log_penalty)

    optimizer = optax.adam(0.1)
    state = optimizer.init(log_penalty)
    for _ in range(60):
        _, gradient = evaluate(log_penalty)
        updates, state = optimizer.update(gradient, state)
        log_penalty = optax.apply_updates(log_penalty, updates)
    (_, tuned), _ = evaluate(log_penalty)

    penalty = np.exp(log_penalty)
    for count, value in zip(RELEVANT, penalty, strict=True):
        print(f"response with {count:2} relevant predictors: penalty {value:.3f}")
    errors = {"common": float(error(common, *test)), "tuned": float(error(tuned, *test))}
    print("test error: {common:.3f} at the best common penalty, {tuned:.3f} tuned".format(**errors))
    return {"penalty": penalty, **errors}


if __name__ == "__main__":
    main()
