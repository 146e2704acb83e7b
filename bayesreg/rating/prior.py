"""The priors of the hierarchical model."""

from typing import Any, NamedTuple

import numpy as np

from bayesreg.core import check_number, read_prior

__all__ = ["Prior", "check_prior"]


class Prior(NamedTuple):
    """Priors for `sample_posterior` and `free_energy`, on items in standard units.

    An evaluator's `noise_level` is log-normal, and `noise_level_sd` is standard half-normal.

    Attributes
    ----------
    mean_scale
        Each item's mean is normal about `center`, with this standard deviation. The
        standardised covariates' coefficients have the same about 0.
    object_scale, interaction_scale
        Scales of the half-normal priors on the standard deviations of the object effects and of
        the interactions.
    evaluator_scale, noise_scale
        The same for each item's evaluator effects and noise.
    correlation_concentration
        Of the LKJ priors on the correlations between items: 1 is uniform, and more favours
        weaker correlations.
    center, scale
        What defines standard units: one number, or one an item. By default each item's mean and
        standard deviation; give them for a prior that does not depend on the data.
    """

    mean_scale: float = 2.5
    object_scale: float = 1.0
    interaction_scale: float = 1.0
    evaluator_scale: float = 1.0
    noise_scale: float = 1.0
    correlation_concentration: float = 2.0
    center: Any = None
    scale: Any = None


def check_prior(prior: Any, n_items: int) -> Prior:
    """Return a valid prior, the default for None."""
    prior = read_prior(prior, Prior, unchecked=("center", "scale"))
    for name, least in (("center", None), ("scale", 0)):
        if (given := getattr(prior, name)) is None:
            continue
        if np.shape(given) not in ((), (n_items,)):
            raise ValueError(
                f"prior.{name} must be one number, or one for each item; got {given!r}."
            )
        for value in np.ravel(given):
            check_number(f"prior.{name}", value, minimum=least, strict=True)
    return prior
