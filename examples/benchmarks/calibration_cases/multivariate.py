"""Twenty rows of three predictors and three responses, with 40% of the responses missing."""

import numpy as np
import scipy.linalg

from bayesreg.core import Scaling
from bayesreg.inference import Target
from bayesreg.multivariate import Params, Prior
from bayesreg.multivariate.posterior import target_from_arrays
from bayesreg.multivariate.units import Units

ROWS, PREDICTORS, RESPONSES = 20, 3, 3
PRIOR = Prior(coef_scale=0.3, coef_spread=0.5, link_scale=0.6, noise_spread=0.5)


def replicate(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Target]:
    noise_sd = rng.lognormal(np.log(PRIOR.noise_scale), PRIOR.noise_spread, RESPONSES)
    coef_scale = rng.lognormal(np.log(PRIOR.coef_scale), PRIOR.coef_spread, (RESPONSES, 1))
    coef = coef_scale * rng.standard_t(PRIOR.coef_df, (RESPONSES, PREDICTORS))
    intercept = rng.normal(0, PRIOR.intercept_scale, RESPONSES)
    cauchy = 2 * PRIOR.link_scale / RESPONSES * rng.standard_cauchy((RESPONSES, RESPONSES))
    links = np.triu(np.arcsinh(cauchy), k=1)
    unscaled = scipy.linalg.expm(2 * (links + links.T)) + np.eye(RESPONSES)
    correlation = unscaled / np.sqrt(np.outer(np.diag(unscaled), np.diag(unscaled)))

    X = rng.normal(size=(ROWS, PREDICTORS))
    errors = noise_sd * rng.multivariate_normal(np.zeros(RESPONSES), correlation, ROWS)
    Y = np.where(rng.random(errors.shape) < 0.4, np.nan, intercept + X @ coef.T + errors)

    units = Units(
        *(Scaling(np.zeros(k), np.ones(k), np.zeros(k, bool)) for k in (PREDICTORS, RESPONSES))
    )
    start = Params(np.nanmean(Y, axis=0), np.zeros_like(coef), np.eye(RESPONSES))
    truth = {
        "coef": coef,
        "intercept": intercept,
        "noise_sd": noise_sd,
        "correlation": correlation[np.triu_indices(RESPONSES, k=1)],
    }
    return truth, target_from_arrays(X, Y, np.zeros(RESPONSES, bool), units, start, PRIOR)
