"""RatingRegression: careless evaluators

**Videos.** 26 viewers score 79 videos (Li and Bampis, 2017). Each of 40 draws takes 12 viewers,
spoils three, and keeps all or half of the ratings. The error is the standard deviation of the
scores less the other 14 viewers' means. `sureal` is its ITU-T P.910 solver. Flagged means
`careless`.

**Simulations.** A quarter of N evaluators are spoilt; each rates M of J objects on K items.
Coverage is of 95% intervals, in 20 replicates, and "one level" is `evaluator_noise=False`.
"""

import contextlib
import io
import types
import warnings

import numpy as np
import pandas as pd
from harness import QUICK, reference_data, table

from bayesreg.rating import RatingRegression, simulate

DRAWS, REPLICATES = (8, 5) if QUICK else (40, 20)
SEED = 0 if QUICK else 1000
# N, J, M, K and the effects' standard deviation.
SETTINGS = (24, 40, 30, 1, 1.0), (200, 30, 8, 4, 0.3)


def sureal_scores(panel: np.ndarray) -> np.ndarray:
    """The scores of a table of videos × viewers, or NaN without the package."""
    try:
        from sureal.dataset_reader import RawDatasetReader
        from sureal.subjective_model import SubjectMLEModelProjectionSolver
    except ImportError:
        return np.full(len(panel), np.nan)
    dataset = types.SimpleNamespace(
        ref_videos=[{"content_id": 0, "content_name": "", "path": ""}],
        dis_videos=[
            {"content_id": 0, "asset_id": j, "os": list(row), "path": str(j)}
            for j, row in enumerate(panel)
        ],
    )
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        result = SubjectMLEModelProjectionSolver(RawDatasetReader(dataset)).run_modeling()
    return np.array(result["quality_scores"])


def video_draw(scores: np.ndarray, kind: str, share: float, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    panel, others = np.split(rng.permutation(scores, axis=1), [12], axis=1)
    spoilt = {
        "none": panel[:, :3],
        "shuffled": rng.permuted(panel[:, :3], axis=0),
        "constant": 3,
        "reversed": 6 - panel[:, :3],
    }
    panel[:, :3] = spoilt[kind]
    panel[rng.random(panel.shape) > share] = np.nan
    rated = ~np.isnan(panel).all(axis=1)
    panel, reference = panel[rated], others[rated].mean(axis=1)
    video, viewer = np.nonzero(~np.isnan(panel))
    X, y = np.c_[viewer, video], panel[video, viewer]
    default = RatingRegression().fit(X, y)
    estimates = np.nanmean(panel, axis=1), sureal_scores(panel), default.scores_
    flagged = default.evaluator_summary()["careless"].to_numpy()
    errors = [np.std(np.ravel(estimate) - reference) for estimate in estimates]
    return [*errors, flagged[:3].mean(), flagged[3 * (kind != "none") :].mean()]


def videos() -> None:
    if (data := reference_data("video_ratings")) is None:
        print("video_ratings.csv was not found: set BAYESREG_DATA.\n")
        return
    scores = data.pivot(index="video", columns="viewer", values="score").to_numpy(float)
    rows = []
    for kind in ("none", "shuffled", "constant", "reversed"):
        for name, share in ("all", 1.0), ("half", 0.5):
            draws = [video_draw(scores, kind, share, SEED + seed) for seed in range(DRAWS)]
            plain, peer, default, found, accused = np.mean(draws, axis=0)
            flags = "" if kind == "none" else f"{found:.1%}", f"{accused:.1%}"
            errors = plain, peer if np.isfinite(peer) else "not installed", default
            rows.append([f"{kind}, {name}", *errors, *flags])
    errors = ["Plain means", "`sureal`", "Default"]
    print(table(["Videos: spoilt, rated", *errors, "Spoilt flagged", "Others flagged"], rows))


def survey(setting: tuple, kind: str, seed: int) -> list[float]:
    *sizes, effect_sd = setting
    data = simulate(*sizes, effect_sd=effect_sd, missing=0.1, random_state=seed)
    rng, (evaluator, rated) = np.random.default_rng([seed, 1]), data.X.to_numpy().T
    y, expected = data.y_complete.to_numpy(), data.scores[rated] + data.evaluator_effects[evaluator]
    spoilt = {
        "none": y,
        "random": rng.integers(1, 6, y.shape),
        "noisy": expected + 3 * (y - expected),
    }
    n_spoilt = sizes[0] // 4 * (kind != "none")
    y = pd.DataFrame(np.where(evaluator[:, None] < n_spoilt, spoilt[kind], y), columns=list(data.y))
    y = y.mask(data.y.isna())
    one_level, default = (
        RatingRegression(evaluator_noise=value).fit(data.X, y) for value in (False, "auto")
    )
    misses = [model.scores_ - data.scores[model.scores_.index] for model in (one_level, default)]
    flagged = default.evaluator_summary()["careless"]
    return [
        *(np.mean(miss**2) for miss in misses),
        np.mean(np.abs(misses[0]) < 1.96 * one_level.score_errors_),
        np.mean(np.abs(misses[1]) < 1.96 * default.score_errors_),
        flagged[flagged.index >= n_spoilt].mean(),
    ]


def surveys() -> None:
    rows = []
    for setting in SETTINGS:
        for kind in ("none", "random", "noisy"):
            means = np.mean([survey(setting, kind, SEED + s) for s in range(REPLICATES)], axis=0)
            name = f"{'/'.join(map(str, setting[:4]))}, {kind}"
            rows.append([name, *np.sqrt(means[:2]), *(f"{share:.1%}" for share in means[2:])])
    both = [f"{what}, {how}" for what in ("RMSE", "Coverage") for how in ("one level", "default")]
    print(table(["N/J/M/K, spoilt", *both, "Others flagged"], rows))


def main() -> None:
    videos()
    surveys()


if __name__ == "__main__":
    main()
