"""Twelve predictors in a chain and ten rows, under the graph-structured prior."""

import functools

import numpy as np

from bayesreg.graphical import GraphicalRegression, Prior, simulate
from bayesreg.inference import Target

PRIOR = Prior(g=10.0, noise_scale=0.7, noise_df=6.0, intercept_mean=1.0, intercept_scale=2.0)
DESIGN = simulate(10, 12, chain_length=12)
X = DESIGN.X + 1


@functools.cache
def fitted() -> GraphicalRegression:
    """The fit supplies only the graph, so one serves every replicate."""
    return GraphicalRegression(DESIGN.graph).fit(X, DESIGN.y)


def replicate(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Target]:
    centred = X - X.mean(axis=0)
    gram, K = centred.T @ centred, np.zeros((12, 12))
    for j in range(11):
        K[j : j + 2, j : j + 2] += np.linalg.inv(gram[j : j + 2, j : j + 2])
        K[j, j] -= (j > 0) / gram[j, j]

    noise_sd = PRIOR.noise_scale * np.sqrt(PRIOR.noise_df / rng.chisquare(PRIOR.noise_df))
    coef = rng.multivariate_normal(np.zeros(12), PRIOR.g * noise_sd**2 * K)
    level = rng.normal(PRIOR.intercept_mean, PRIOR.intercept_scale * noise_sd)
    y = rng.normal(level + centred @ coef, noise_sd)
    truth = {"coef": coef, "intercept": level - X.mean(axis=0) @ coef, "noise_sd": noise_sd}
    return truth, fitted()._target(X, y, PRIOR)
