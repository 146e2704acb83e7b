"""What a fit reports: the ranking, the probabilities, the coefficients, and the warnings."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesreg.core import warn
from bayesreg.inference import SamplingWarning
from bayesreg.subset.analysis.averaging import Sample, averaged_intervals
from bayesreg.subset.scoring.criteria import EXACT_FIT
from bayesreg.subset.scoring.problem import (
    SubsetData,
    columns_of,
    largest_size,
    log_model_prior,
    resolution,
)
from bayesreg.subset.scoring.refit import SCORES, Refit, score_subsets
from bayesreg.subset.search import SizeResult

if TYPE_CHECKING:
    from bayesreg.subset.estimator import SubsetRegression

__all__ = [
    "MUCH",
    "Ranking",
    "averaged_table",
    "coefficient_table",
    "luck_factor",
    "rank",
    "score_table",
    "size_probabilities",
    "warn_about_fit",
]

MUCH = 0.1  # of the probability, in the largest size: the search may have stopped too soon
# Stated noise is too small when a chi-square this large is this unlikely, and far too large.
_UNLIKELY, _EXCESS = 1e-4, 1.5
_UNRESOLVED = 1e13  # a chi-square whose rounding error shows in the probabilities
_STRONG = np.log(20)
_LISTED = 0.05  # the inclusion probability from which an averaged summary lists a column
_SIGNIFICANT, _LUCKY = 0.01, 1.5  # see luck_factor


class Ranking(NamedTuple):
    """The reported subsets, the chosen one, and the probabilities if they were asked for."""

    table: pd.DataFrame
    chosen: tuple[int, ...]
    size_probability: pd.Series | None
    inclusion_probability: Any  # an array, or None


def score_table(
    data: SubsetData, subsets: Sequence[Any], names: Sequence[str], n_jobs: int | None = 1
) -> pd.DataFrame:
    """Return a row for each subset: its size, its variables' names and its accurate scores."""
    variables = pd.Series(
        [tuple(map(names.__getitem__, subset)) for subset in subsets], dtype=object
    )
    sizes = np.array([len(subset) for subset in subsets], dtype=int)
    return pd.DataFrame(
        {"size": sizes, "variables": variables, **score_subsets(data, subsets, n_jobs)}
    )


def size_probabilities(
    data: SubsetData, results: dict[int, SizeResult], model_prior: str
) -> dict[int, float]:
    """Return each searched size's posterior probability, given that the size is one of them."""
    mass = np.array(
        [r.log_evidence + log_model_prior(data, k, model_prior) for k, r in results.items()]
    )
    return dict(zip(results, np.exp(mass - special.logsumexp(mass)).tolist(), strict=True))


def _order(values: np.ndarray, subsets: np.ndarray, tie: float) -> np.ndarray:
    """Sort the finite values, and those that tie by their variables."""
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    if len(order) < 2:
        return order
    cluster = np.cumsum(np.diff(values[order], prepend=-np.inf) > tie)
    return order[np.lexsort((*subsets[order].T[::-1], cluster))]


def rank(
    data: SubsetData,
    results: dict[int, SizeResult],
    names: Sequence[str],
    *,
    model_prior: str,
    n_best: int,
    probabilities: bool,
    n_jobs: int | None = 1,
) -> Ranking:
    """Refit the subsets that the search kept, order them, and choose one."""
    subsets = [tuple(subset) for result in results.values() for subset in result.best.tolist()]
    table, tie = score_table(data, subsets, names, n_jobs), resolution(data)
    if data.criterion != "cv":
        tie = min(tie, 1e-6)  # the refit resolves more than the search does
    column = {"cv": "cv_error"}.get(data.criterion, data.criterion)
    sizes, values = table["size"].to_numpy(), table[column].to_numpy()
    rows = {}
    for size, result in results.items():
        own = np.flatnonzero(sizes == size)
        if len(kept := own[_order(values[own], result.best, tie)[:n_best]]):
            rows[size] = kept
    if not rows:
        raise ValueError(
            f"No subset of the sizes {min(results)} to {max(results)} can be scored: each has "
            "constant or collinear columns, or more columns than there are rows to fit them. "
            "Lower min_size, or look at always_include."
        )
    if data.prior == "flat" and data.criterion == "free_energy":
        values = table["bic"].to_numpy()
    elif data.criterion == "free_energy":
        log_prior = [log_model_prior(data, size, model_prior) for size in results]
        values = values - np.repeat(log_prior, [len(result.best) for result in results.values()])
    leaders = np.array([own[0] for own in rows.values()])
    chosen = subsets[leaders[np.argmax(values[leaders] <= values[leaders].min() + tie)]]
    table["search"] = [results[size].search for size in sizes]
    table = table.iloc[np.concatenate(list(rows.values()))].reset_index(drop=True)
    table = table[["size", "variables", *SCORES, "search"]]
    if not probabilities:
        return Ranking(table, chosen, None, None)
    return _with_probabilities(data, results, table, chosen, model_prior)


def _with_probabilities(
    data: SubsetData,
    results: dict[int, SizeResult],
    table: pd.DataFrame,
    chosen: tuple[int, ...],
    model_prior: str,
) -> Ranking:
    flat = data.prior == "flat"  # its free energies say nothing about the size
    of_size = size_probabilities(data, results, model_prior)
    if flat:
        of_size = {size: float(size == len(chosen)) for size in results}
    sizes, energy = table["size"].to_numpy(), table["free_energy"].to_numpy()
    probability, inclusion = np.zeros(len(table)), np.zeros(len(data.columns))
    for size, result in results.items():
        if not np.isfinite(result.log_evidence):
            continue
        own = sizes == size
        # A sampled or rounded sum can fall short of its own accurately refitted terms.
        log_evidence = max(result.log_evidence, np.logaddexp.reduce(-energy[own], initial=-np.inf))
        probability[own] = np.exp(-energy[own] - log_evidence) * (1 if flat else of_size[size])
        inclusion += of_size[size] * np.exp(result.log_inclusion - result.log_evidence)
    inclusion[data.forced] = 1
    by_size = pd.Series(of_size, name="probability").rename_axis("size")
    return Ranking(table.assign(probability=probability), chosen, by_size, inclusion.clip(0, 1))


def coefficient_table(model: "SubsetRegression", level: float) -> pd.DataFrame:
    """Tabulate the chosen columns' least-squares coefficients, as if the subset were given."""
    data, design = model._data_, model.design_
    columns = columns_of(data, np.flatnonzero(model.support_))
    coef, error = model.coef_[columns], np.sqrt(np.diag(model.coef_covariance_))
    dof, tail = max(data.dof - len(columns), 1), 0.5 + level / 2
    reach = error * (special.stdtrit(dof, tail) if data.prior == "g" else special.ndtri(tail))
    table = pd.DataFrame(
        {"coef": coef, "std_error": error, "lower": coef - reach, "upper": coef + reach},
        index=pd.Index(np.array(design.columns, dtype=object)[columns], name="predictor"),
    )
    if hasattr(model, "inclusion_probability_"):
        variables = np.asarray(design.variable_of)[columns]
        table["inclusion_probability"] = model.inclusion_probability_[variables]
    return table


def averaged_table(model: "SubsetRegression", sample: Sample, level: float) -> pd.DataFrame:
    """Tabulate the coefficients, averaged over subsets, of the columns that may well matter."""
    data, design, inclusion = model._data_, model.design_, model.inclusion_probability_
    # Many copies of a column share a sure effect, and then none of them is probable.
    in_sets = pd.Index(design.variables).isin(model.credible_sets(level)["variables"].explode())
    in_sets &= np.isin(np.arange(len(inclusion)), np.concatenate(sample[0]))
    listed = model.support_ | (inclusion >= _LISTED) | in_sets
    columns = np.sort(columns_of(data, np.flatnonzero(listed)))
    table = pd.DataFrame(
        averaged_intervals(data, sample, columns, level).T,
        pd.Index(np.array(design.columns, dtype=object)[columns], name="predictor"),
        ["coef", "std_error", "lower", "upper"],
    )
    return table.assign(inclusion_probability=inclusion[np.asarray(design.variable_of)[columns]])


def luck_factor(model: "SubsetRegression") -> float:
    """Return how much larger the noise's variance may be than the chosen size's residuals say.

    Take the smallest size whose best subset no larger one beats by an F test, with Bonferroni's
    allowance for the ways to enlarge it. The search may have fitted the rest of its residuals by
    luck. The factor is 1 unless those are much larger than the chosen subset's.
    """
    if (model.criterion, model.model_prior) == ("free_energy", "beta-binomial"):
        return 1.0  # that prior has already charged for the choice
    data, best = model._data_, model.best_[model.best_.index <= model.support_.sum()]
    sizes, rss, n_variables = best.index.to_numpy(), best["rss"].to_numpy(), len(data.columns)
    width = dict(zip(model.design_.variables, (data.columns >= 0).sum(axis=1), strict=True))
    widths = np.array([sum(width[name] for name in subset) for subset in best["variables"]])
    dof = data.dof - widths
    if data.prior != "g" or dof[-1] <= 0 or rss[-1] <= EXACT_FIT * data.total:
        return 1.0
    for k, size in enumerate(sizes):
        kept, added = np.minimum(rss[k + 1 :] / rss[k], 1), np.maximum(dof[k] - dof[k + 1 :], 1)
        chance = special.betainc(np.maximum(dof[k + 1 :], 1) / 2, added / 2, kept)
        ways = np.minimum(special.comb(n_variables - size, sizes[k + 1 :] - size), 1e300)
        if (chance * ways * len(kept) > _SIGNIFICANT).all():
            break
    factor = (rss[k] / max(dof[k], 1)) / (rss[-1] / dof[-1])
    # That variance is itself uncertain, so a new residual has the variance of a t.
    return float(factor * dof[k] / max(dof[k] - 2, 1)) if factor > _LUCKY else 1.0


def warn_about_fit(model: "SubsetRegression", fit: Refit, luck: float) -> None:
    """Warn if the noise, the sizes or the prior undermine the result."""
    data, sizes = model._data_, list(model._results_)
    dof = data.dof - fit.rank
    if fit.rank + data.fit_intercept >= len(data.y):
        warn(
            f"The chosen subset has {len(fit.columns)} columns and fits the {len(data.y)} rows "
            "exactly, as any so large would. Lower max_size."
        )
    elif data.prior != "g" and fit.rss > _EXCESS * dof and special.chdtrc(dof, fit.rss) < _UNLIKELY:
        warn(
            f"The stated noise is too small for the scatter: the chosen subset has chi-square "
            f"{fit.rss:.4g} on {dof:.0f} degrees of freedom, so its residuals are "
            f"{model.noise_factor_:.3g} times the stated noise. Unless larger subsets explain "
            "that, irrelevant columns look real and standard errors are too small. Use prior='g', "
            "which takes noise as relative weights, or add the missing scatter to noise."
        )
    if luck > 1:
        warn(
            f"With {len(data.y)} rows and {len(data.columns)} candidates, some of the "
            f"{model.support_.sum()} chosen columns may fit by luck: a smaller subset is not "
            f"significantly worse. Standard errors and predictive deviations are widened "
            f"{luck**0.5:.2g} times for that. See inclusion_probability_, and prefer "
            "predict(average=True) and summary(average=True)."
        )
    runs = list(model._gibbs_.values())
    if short := [run for run in runs if run.error.max() > run.tolerance]:
        run = max(short, key=lambda run: run.error.max())
        n_sweeps = run.sizes.shape[1]
        warn(
            f"The Gibbs sampler gave up after {n_sweeps:,} sweeps a chain: the inclusion "
            f"probability of {model.design_.variables[run.error.argmax()]!r} has a Monte Carlo "
            f"error of {run.error.max():.2g}, above the tolerance of {run.tolerance:g}. See "
            "inclusion_error_ and plot_convergence, and try a lower max_size or "
            f"sampler=Gibbs(max_sweeps={4 * n_sweeps}).",
            SamplingWarning,
        )
    total = data.total
    if data.prior != "g" and total > _UNRESOLVED:
        warn(
            f"y varies {np.sqrt(total / data.n_rows):.1g} times as much as the stated noise. The "
            f"search then rounds free energies by about {1e-15 * total:.1g}, which distorts the "
            "probabilities. The reported scores are refitted and accurate."
        )
    if len(sizes) == 1:
        return
    gain = model.best_["free_energy"].iloc[0] - fit.free_energy
    if (data.prior, data.criterion) == ("fitted", "free_energy") and 0 < gain < _STRONG:
        warn(
            f"The chosen subset's free energy is only {gain:.2g} below that of size {sizes[0]}. "
            "With the prior's scale fitted, a useless subset costs nothing, so this may well be "
            "luck. Give prior_scale a value, or use prior='g'."
        )
    if data.prior == "flat":
        choice = " The size was chosen by BIC." if data.criterion == "free_energy" else ""
        warn(
            "Under prior='flat', free energies and probabilities compare subsets within one size "
            f"only.{choice} Use prior='gaussian' to compare sizes.",
            UserWarning,
        )
        return
    share = model.size_probability_.iloc[-1] if model.probabilities else 0
    if share > MUCH and sizes[-1] < largest_size(data):
        warn(
            f"The largest size searched, {sizes[-1]}, holds {share:.0%} of the probability, so "
            "larger subsets may matter, and the probabilities leave them out. Raise max_size."
        )
