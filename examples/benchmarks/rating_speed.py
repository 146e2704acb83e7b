"""RatingRegression: speed

On the topic ratings of Zheng (2023), with every fifth row held out, our times include tuning and
standard errors. `lme4::lmer` skips its convergence check, and has fixed items and random objects,
evaluators and `object:item`, plus the terms shown. The large tables are simulated, with ten rows an
evaluator and four items, and fitted in fresh processes. The last table tunes the paper's ridge by
Cp or by leaving out each evaluator.
"""

import importlib
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from harness import QUICK, first_and_warm, in_fresh_process, reference_data, run_r, table, timed

from bayesreg.rating import RatingRegression, simulate, solve

TERMS = ("object", "object:item", "evaluator")
FURTHER_TERMS = (), ("evaluator:item", "row")
LMER = """
for (name in c("evaluator", "object", "item", "row")) long[[name]] <- factor(long[[name]])
train <- long[long$held == 0, ]
test <- long[long$held == 1, ]
control <- lmerControl(calc.derivs = FALSE)
invisible(lmer(rating ~ (1 | object), train, control = control))
report("seconds", seconds(fit <- lmer(rating ~ item + %s, train, control = control)))
report("squares", sum((predict(fit, test, allow.new.levels = TRUE) - test$rating)^2))
"""


def against_lmer() -> None:
    if (data := reference_data("topic_ratings")) is None:
        print("topic_ratings.csv was not found: set BAYESREG_DATA.\n")
        return
    data = data.dropna().reset_index(drop=True)[: 300 if QUICK else None]
    X, Y = data.iloc[:, :2].set_axis(["evaluator", "object"], axis=1), data.iloc[:, 2:]
    held = data.index % 5 == 0

    rows = []
    for shrinkage in ("exchangeable", "gmanova"):
        fit = RatingRegression(shrinkage).fit
        model, first, warm = first_and_warm(lambda f=fit: f(X[~held], Y[~held]), 5)
        rmse = np.sqrt(np.mean((model.predict(X[held]) - Y[held]) ** 2))
        rows.append([f'`"{shrinkage}"`', f"{rmse:.4f}", first, warm])

    model = RatingRegression().fit(X[~held], Y[~held])
    given = model.encode(X[~held]), Y[~held].to_numpy(), model.penalty_, model.variances_
    with jax.enable_x64(True):
        timing = first_and_warm(lambda: solve(*given))
    rows.append(["`rating.solve`", "", timing.first, timing.warm])

    wide = pd.concat([X.assign(row=X.index, held=held.astype(int)), Y], axis=1)
    long = wide.melt([*X, "row", "held"], var_name="item", value_name="rating")
    for further in FURTHER_TERMS:
        formula = " + ".join(f"(1 | {term})" for term in (*TERMS, *further))
        if (result := run_r("lme4", LMER % formula, long=long)) is None:
            rows.append(["`lmer` is not installed", "", "", ""])
            break
        rmse = np.sqrt(result["squares"][0] / Y[held].size)
        name = ", ".join(f"`{word}`" for word in ("lmer", *further))
        rows.append([name, f"{rmse:.4f}", "", result["seconds"][0]])
    print(table(["Model", "Held-out RMSE", "First call (s)", "Warm (s)"], rows))


def large_fit(
    n_evaluators: int, n_objects: int, missing: float, shrinkage: str, spoilt: bool
) -> tuple[float, float]:
    data = simulate(n_evaluators, n_objects, 10, 4, missing=missing)
    X, y, rng = data.X, data.y, np.random.default_rng(1)
    if spoilt:
        X = X.assign(order=np.arange(len(X)) % 10 - 4.5, light=rng.normal(size=len(X)))
        y = y.add(0.2 * X["light"] - 0.05 * X["order"], axis=0)
        y = y.mask(X["evaluator"] % 10 == 0, y * 0 + rng.integers(1, 6, y.shape), axis=0)
    model, seconds = timed(RatingRegression(shrinkage).fit, X, y)
    covered = np.abs(model.scores_ - data.scores[model.scores_.index]) < 1.96 * model.score_errors_
    return seconds, float(covered.mean(axis=None))


def at_scale() -> None:
    cases = [
        (5_000, 700, 0.0, "exchangeable", False),
        (100_000, 5_000, 0.1, "exchangeable", False),
        (100_000, 5_000, 0.0, "exchangeable", True),
        (100_000, 5_000, 0.0, "gmanova", False),
    ]
    rows = []
    for case in cases[:1] if QUICK else cases:
        n_evaluators, n_objects, missing, shrinkage, spoilt = case
        (seconds, covered), _, peak = in_fresh_process(large_fit, *case)
        name = shrinkage + f", {missing:.0%} missing" * bool(missing)
        name += ", careless and covariates" * spoilt
        sizes = f"{10 * n_evaluators:,}", f"{n_objects:,}"
        rows.append([name, *sizes, seconds, peak, f"{covered:.1%}"])
    header = ["Shrinkage", "Rows", "Objects", "First call (s)", "Peak (GB)", "95% coverage"]
    print(table(header, rows))


def tour_posterior() -> list:
    chapter = importlib.import_module("chapters.rating")
    X, Y = chapter.load()
    data, seconds = timed(
        chapter.estimator().fit(X, Y).sample_posterior, X, Y, 20 if QUICK else 1000
    )
    import arviz  # only now, so that the time includes loading it

    rhat = max(float(values.max()) for values in arviz.rhat(data).data_vars.values())
    ess = min(float(values.min()) for values in arviz.ess(data).data_vars.values())
    return [data.posterior.attrs["sampling_method"], f"{rhat:.4f}", ess, seconds]


def cp_against_cv() -> None:
    compare = runpy.run_path(str(Path(__file__).parents[1] / "cp_against_cv.py"))["compare"]
    n_evaluators, replicates = (50, 2) if QUICK else (500, 3)
    rows = [compare(n_evaluators, (44, 5, 4), rho, replicates) for rho in (0, 0.5)]
    shown = ["N", "ρ", "error, Cp", "error, CV", "seconds, Cp", "seconds, CV"]
    print(table(shown, [[row[name] for name in shown] for row in rows]))


def main() -> None:
    against_lmer()
    at_scale()
    header = ["Posterior of the fries", "R-hat", "Least effective draws", "First call (s)"]
    print(table(header, [in_fresh_process(tour_posterior).result]))
    cp_against_cv()


if __name__ == "__main__":
    main()
