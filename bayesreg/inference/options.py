"""The settings of a sampling run, checked before anything is compiled."""

from typing import Any, NamedTuple

from bayesreg.core import check_choice, check_number, check_seed

__all__ = ["Options", "check_options"]


class Options(NamedTuple):
    """See `bayesreg.inference.sample_posterior`."""

    draws: int = 1000
    chains: int = 4
    warmup: int | None = None
    target_accept: float | None = None
    max_tree_depth: int = 10
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | str = "auto"


def check_options(random_state: Any, fewest_draws: int = 4, **given: Any) -> Options:
    """`Options` from a user's arguments."""
    options = Options(seed=check_seed(random_state), **given)
    check_number("draws", options.draws, minimum=fewest_draws, integer=True)
    check_number("chains", options.chains, minimum=1, integer=True)
    check_number("warmup", options.warmup, minimum=1, integer=True, words=(None,))
    check_number(
        "target_accept", options.target_accept, minimum=0, maximum=1, strict=True, words=(None,)
    )
    check_number("max_tree_depth", options.max_tree_depth, minimum=1, maximum=20, integer=True)
    check_number("n_jobs", options.n_jobs, integer=True, words=(None,))
    check_choice("progress", options.progress, ("auto", True, False))
    return options
