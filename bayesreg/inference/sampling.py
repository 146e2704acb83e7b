"""Draw from a target, exactly, by a Markov chain or variationally, and report the draws."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesreg.core import require_memory
from bayesreg.inference import hmc, nuts, variational
from bayesreg.inference.datasets import to_arviz
from bayesreg.inference.density import Density, Staged, make_density, map_draws
from bayesreg.inference.diagnostics import warn_unless_mixed
from bayesreg.inference.target import Options, Sites, Target

__all__ = ["Draws", "draw", "posterior", "reported_sites"]


class Draws(NamedTuple):
    """Unconstrained positions of shape (chains, draws, dim), and how they were drawn."""

    density: Density
    positions: np.ndarray
    statistics: dict[str, np.ndarray]
    method: str


def draw(target: Target, options: Options, method: str = "auto", report: bool = False) -> Draws:
    """Draw positions, with their components in one order. `report` counts in the memory check."""
    density, start = make_density(target.model, target.start)
    shape = (options.chains, options.draws)
    _require_memory(target, density, start, math.prod(shape), report)
    key = jax.random.PRNGKey(options.seed)
    statistics: dict[str, np.ndarray] = {}
    if method == "variational":
        gaussian = variational.fit_gaussian(density, start, options.seed, options.progress)
        positions = np.asarray(gaussian.sample(key, (math.prod(shape),)))
    elif method == "auto" and target.exact is not None:
        method = "exact"
        positions = map_draws(Density.position, density, target.exact(key, math.prod(shape)))
    elif method == "auto" and (found := _by_hmc(target, density, start, options, report)):
        method, positions, statistics = "hmc", *found
    else:
        method = "nuts"
        settings = nuts.NutsSettings(
            options.warmup or min(max(options.draws, 300), 1000),
            target.dense_mass,
            options.target_accept or target.target_accept,
            options.max_tree_depth,
        )
        positions, statistics = nuts.run_chains(
            density,
            start,
            settings,
            draws=options.draws,
            chains=options.chains,
            seed=options.seed,
            n_jobs=options.n_jobs,
            progress=options.progress,
        )
        positions = positions.reshape(-1, len(start))
    if target.relabel is not None:
        latent = map_draws(_latent, density, positions)
        positions = map_draws(Density.position, density, {**latent, **target.relabel(latent)})
    return Draws(density, positions.reshape(*shape, -1), statistics, method)


def _by_hmc(
    target: Target, density: Density, start: jax.Array, options: Options, report: bool
) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """Positions and statistics, if the target suits trajectories of a set length and they mix."""
    if not target.standardised:
        return None

    def compile_report() -> None:
        if report:
            _groups(target, Draws(density, np.asarray(start)[None, None], {}, "hmc"), seed=0)

    options = options._replace(target_accept=options.target_accept or target.target_accept)
    positions, statistics = hmc.run_chains(density, start, options, target.rough, compile_report)
    mixed = hmc.has_mixed(positions, statistics, target.rough)
    return (positions.reshape(-1, len(start)), statistics) if mixed else None


def reported_sites(target: Target, draws: Draws) -> dict[str, np.ndarray]:
    """The sites that `target` reports, each of shape (chains, draws, ...)."""
    bare = target._replace(log_likelihood=None, predictive=None)
    return _groups(bare, draws, seed=0)["posterior"]


def posterior(target: Target, options: Options, method: str) -> Any:
    """ArviZ data of `target`, with a warning if the chains have not mixed."""
    draws = draw(target, options, method, report=True)
    groups = _groups(target, draws, options.seed)
    groups["observed_data"] = _by_name(target.observed)
    if draws.statistics:
        groups["sample_stats"] = draws.statistics
        accept = options.target_accept or target.target_accept
        warn_unless_mixed(groups["posterior"], draws.statistics["diverging"], accept)
    else:
        flat = draws.positions.reshape(-1, draws.positions.shape[-1])
        lp = -map_draws(Density.potential, draws.density, flat).reshape(draws.positions.shape[:2])
        groups["sample_stats"] = {"lp": lp, "diverging": np.zeros(lp.shape, dtype=bool)}
    dims = {"y": target.observed_dims, **(target.dims or {})}
    return to_arviz(groups, dims, target.coords, {"sampling_method": draws.method})


def _groups(target: Target, draws: Draws, seed: int) -> dict[str, dict[str, np.ndarray]]:
    chains, n_draws, dim = draws.positions.shape
    keys = np.random.default_rng([seed, 1]).integers(2**32, size=(chains * n_draws, 2), dtype="u4")
    shared = _reporter(target, draws.density)
    groups = map_draws(_report, shared, (keys, draws.positions.reshape(-1, dim)))
    groups = jax.tree.map(lambda x: x.reshape(chains, n_draws, *x.shape[1:]), groups)
    groups["posterior"] = {k: groups["posterior"][k] for k in target.dims or groups["posterior"]}
    return {"posterior": groups.pop("posterior"), **groups}


def _reporter(target: Target, density: Density) -> tuple[Any, ...]:
    staged = [None if f is None else Staged(f) for f in (target.log_likelihood, target.predictive)]
    return density, None if target.dims is None else dict.fromkeys(target.dims), *staged


def _report(shared: tuple[Any, ...], one: tuple[jax.Array, jax.Array]) -> dict[str, Sites]:
    (density, names, log_likelihood, predictive), (key, position) = shared, one
    sites = density.sites(position)
    return {
        "posterior": {name: sites[name] for name in names or sites},
        "log_likelihood": _by_name(log_likelihood and log_likelihood(sites)),
        "posterior_predictive": _by_name(predictive and predictive(key, sites)),
    }


def _latent(density: Density, position: jax.Array) -> Sites:
    sites = density.sites(position)
    return {name: sites[name] for name, _ in density.layout}


def _by_name(values: Any) -> dict[str, Any]:
    if values is None:
        return {}
    return dict(values) if isinstance(values, Mapping) else {"y": values}


def _require_memory(
    target: Target, density: Density, start: jax.Array, n_draws: int, report: bool
) -> None:
    # Warm-up and the gathering of slices hold the positions several times over.
    per_draw = 5 * start.size
    if report:
        one = (np.zeros(2, dtype="u4"), start)
        shapes = jax.eval_shape(_report, _reporter(target, density), one)
        per_draw += sum(leaf.size for leaf in jax.tree.leaves(shapes))
    require_memory(8 * n_draws * per_draw, f"keeping {n_draws:,} draws", "lower draws or chains")
