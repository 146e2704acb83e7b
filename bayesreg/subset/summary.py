"""The table of a fitted model's coefficients, and the warnings about what a fit can mean."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesreg.core import check_number, warn
from bayesreg.subset.fitting import largest_size
from bayesreg.subset.problem import columns_of
from bayesreg.subset.ranking import MUCH
from bayesreg.subset.refit import Refit

__all__ = ["coefficient_table", "warn_about_fit"]

# Stated noise is too small when a chi-square this large is this unlikely, and far too large.
_UNLIKELY, _EXCESS = 1e-4, 1.5
_UNRESOLVED = 1e13  # a chi-square whose rounding error shows in the probabilities
_STRONG = np.log(20)


def coefficient_table(model: Any, level: float) -> pd.DataFrame:
    """Tabulate the chosen columns' least-squares coefficients, as if the subset were given."""
    check_number("level", level, minimum=0, maximum=1, strict=True)
    data, design = model._data_, model.design_
    columns = columns_of(data, np.flatnonzero(model.support_))
    coef, error = model.coef_[columns], np.sqrt(np.diag(model.coef_covariance_))
    dof, tail = max(len(data.y) - data.fit_intercept - len(columns), 1), 0.5 + level / 2
    reach = error * (special.stdtrit(dof, tail) if data.prior == "g" else special.ndtri(tail))
    table = pd.DataFrame(
        {"coef": coef, "std_error": error, "lower": coef - reach, "upper": coef + reach},
        index=pd.Index(np.array(design.columns, dtype=object)[columns], name="predictor"),
    )
    if hasattr(model, "inclusion_probability_"):
        variables = np.asarray(design.variable_of)[columns]
        table["inclusion_probability"] = model.inclusion_probability_[variables]
    return table


def warn_about_fit(model: Any, fit: Refit) -> None:
    """Warn if the noise, the sizes or the prior undermine the result."""
    data, sizes = model._data_, list(model._results_)
    dof = len(data.y) - data.fit_intercept - fit.rank
    if dof <= 0:
        warn(
            f"The chosen subset has {len(fit.columns)} columns and fits the {len(data.y)} rows "
            "exactly, as any so large would. Lower max_size."
        )
    elif data.prior != "g" and fit.rss > _EXCESS * dof and special.chdtrc(dof, fit.rss) < _UNLIKELY:
        warn(
            f"The stated noise is too small for the scatter: the chosen subset has chi-square "
            f"{fit.rss:.4g} on {dof} degrees of freedom, so its residuals are "
            f"{model.noise_factor_:.3g} times the stated noise. Unless larger subsets explain "
            "that, irrelevant columns look real and standard errors are too small. Use prior='g', "
            "which takes noise as relative weights, or add the missing scatter to noise."
        )
    total = np.sum((data.y / data.noise) ** 2)
    if data.prior != "g" and total > _UNRESOLVED:
        warn(
            f"y varies {np.sqrt(total / len(data.y)):.1g} times as much as the stated noise. The "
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
