"""The priors of the hierarchical model."""

from typing import Any, NamedTuple

__all__ = ["Prior"]


class Prior(NamedTuple):
    """Priors for `sample_posterior` and `free_energy`, on items in standard units.

    Attributes
    ----------
    mean_sd
        Each item's mean is normal about `center`, with this standard deviation.
    object_sd, interaction_sd
        Scales of the half-normal priors on the standard deviations of the object effects and of
        the interactions.
    evaluator_sd, noise_sd
        The same for each item's evaluator effects and noise.
    concentration
        Of the LKJ priors on the correlations between items: 1 is uniform, and more favours
        weaker correlations.
    center, scale
        What defines standard units: one number, or one an item. By default each item's mean and
        standard deviation; give them for a prior that does not depend on the data.
    """

    mean_sd: float = 2.5
    object_sd: float = 1.0
    interaction_sd: float = 1.0
    evaluator_sd: float = 1.0
    noise_sd: float = 1.0
    concentration: float = 2.0
    center: Any = None
    scale: Any = None
