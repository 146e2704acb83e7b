"""RatingRegression: accuracy

Simulations come from `bayesreg.rating.simulate`: N evaluators rate M of J objects on K items, with
effects of the given standard deviation and correlation ρ between one evaluator's ratings. The error
is the mean squared error of the J × K scores, and coverage is that of the default's 95% intervals.

The paper's questionnaire is not public. The topic ratings of Zheng (2023) stand in for it: complete
rows, five folds by row number modulo 5. `rating_speed` compares them with `lme4::lmer`.
"""

import numpy as np
from harness import QUICK, reference_data, table

from bayesreg.rating import RatingRegression, simulate

SETTINGS = (500, 30, 5, 4, 0.045), (500, 60, 5, 4, 0.15), (100, 40, 5, 6, 0.3)
REPLICATES = 3 if QUICK else 50


def replicate(setting: tuple, correlation: float, seed: int) -> list[float]:
    *sizes, effect_sd = setting
    data = simulate(
        *sizes, effect_sd=effect_sd, evaluator_correlation=correlation, random_state=seed
    )
    default = RatingRegression().fit(data.X, data.y)
    ridge = RatingRegression("gmanova").fit(data.X, data.y)
    truth = data.scores[default.scores_.index]
    estimates = data.y.groupby(data.X["object"]).mean(), ridge.scores_, default.scores_
    summary, ranking = default.summary(), default.ranking()
    overall = data.scores[ranking.index].mean(axis=1)
    rank = np.argsort(np.argsort(-overall)) + 1
    return [
        *(np.mean((estimate.to_numpy() - truth) ** 2) for estimate in estimates),
        np.mean((summary["lower"] <= truth.ravel()) & (truth.ravel() <= summary["upper"])),
        np.mean((ranking["lower"] <= overall) & (overall <= ranking["upper"])),
        np.mean((ranking["rank_lower"] <= rank) & (rank <= ranking["rank_upper"])),
    ]


def simulations() -> None:
    rows = []
    for correlation in (0.0, 0.5):
        for setting in SETTINGS:
            means = np.mean([replicate(setting, correlation, s) for s in range(REPLICATES)], axis=0)
            name = ", ".join(map(str, setting))
            rows.append([name, f"{correlation:g}", *means[:3], *(f"{x:.1%}" for x in means[3:])])
    print(
        f"Means of {REPLICATES} replicates. Targets: the default's error is the lowest, and its "
        "intervals cover 92 to 98% of the scores. Rank intervals are whole numbers, so they cover "
        "more.\n"
    )
    errors = ["Cell means", "Paper's ridge", "Default"]
    covered = [f"Coverage: {name}" for name in ("scores", "overall", "ranks")]
    print(table(["N, J, M, K, effect sd", "ρ", *errors, *covered], rows))


def topic_ratings() -> None:
    if (data := reference_data("topic_ratings")) is None:
        print("topic_ratings.csv was not found: set BAYESREG_DATA.")
        return
    data = data.dropna()
    X, Y, fold = data.iloc[:, :2], data.iloc[:, 2:], np.arange(len(data)) % 5
    models = {
        "Cell means": RatingRegression("gmanova", penalty=0),
        "Paper's ridge, Cp": RatingRegression("gmanova"),
        "Exchangeable, no evaluator effects": RatingRegression(evaluator_effects=False),
        'Exchangeable, `penalty="cv"`': RatingRegression(penalty="cv"),
        'Exchangeable, `penalty="likelihood"`': RatingRegression(penalty="likelihood"),
        "Default": RatingRegression(),
    }
    rows = []
    for name, model in models.items():
        errors, spreads = np.empty((2, *Y.shape))
        for held in (fold == k for k in range(5)):
            mean, spreads[held] = model.fit(X[~held], Y[~held]).predict(X[held], return_std=True)
            errors[held] = Y[held] - mean
        covered = np.mean(np.abs(errors) <= 1.96 * spreads)
        target = "≤ 1.14" if name == "Default" else ""
        rows.append([name, f"{np.sqrt(np.mean(errors**2)):.4f}", target, f"{covered:.1%}"])
    print(table(["Topic ratings", "Held-out RMSE", "Target", "Within ±1.96 predictive sd"], rows))


def main() -> None:
    simulations()
    topic_ratings()


if __name__ == "__main__":
    main()
