"""Add to tests/fixtures what is new in the API or the file format. Nothing there is overwritten."""

import contextlib
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from cases import ESTIMATORS, tables
from public_api import breaks, describe
from sklearn.base import clone

import bayesreg
from bayesreg.core.archive import FORMAT_VERSION
from bayesreg.subset import checkpoint

FIXTURES = Path(__file__).parent / "fixtures"
MODELS = {
    **ESTIMATORS,
    "subset-sampled": bayesreg.SubsetRegression(
        2, 2, search="replica_exchange", sampler=bayesreg.subset.ReplicaExchange(n_steps=1000)
    ),
    "mixture-rem": bayesreg.MixtureRegression(2, algorithm="rem", n_init=2),
    "rating-gmanova": bayesreg.RatingRegression("gmanova"),
    "graphical-bootstrap": bayesreg.GraphicalRegression("sse", n_bootstrap=20),
    "multivariate-nonlinear": bayesreg.SparseMultivariateRegression(cv=3, nonlinear=True),
    "subset-gibbs": bayesreg.SubsetRegression(sampler=bayesreg.subset.Gibbs(), search="gibbs"),
    "mixture-outliers": clone(ESTIMATORS["mixture"]).set_params(gating="covariates", outliers=True),
    "rating-covariates": bayesreg.RatingRegression(evaluator_noise=True),
    "graphical-corrected": bayesreg.GraphicalRegression(correction=True),
    **{f"{method}-weighted": estimator for method, estimator in ESTIMATORS.items()},
}
SEARCHES = {
    "subset-interrupted": bayesreg.SubsetRegression(4, search="exhaustive", n_jobs=1),
    "subset-sampling": MODELS["subset-gibbs"],
    "subset-proving": bayesreg.SubsetRegression(
        30, criterion="bic", search="branch_and_bound", probabilities=False
    ),
}


def read_table(fixture):
    """The X and y that a fixture was fitted to: its own, or else its method's."""
    own = fixture.with_suffix(".X.csv").exists()
    name = fixture.stem if own else fixture.stem.partition("-")[0]
    return (pd.read_csv(fixture.with_name(f"{name}.{part}.csv")).squeeze() for part in "Xy")


def own_tables():
    """Tables for the options that the methods' own would leave unused."""
    rng = np.random.default_rng(0)
    X, y = tables("multivariate")
    yield "multivariate-nonlinear", X, y.add(3 * np.cos(2 * X["dose"]), axis=0).round(4)
    X, y = tables("rating")
    yield "rating-covariates", X.assign(turn=np.arange(len(X)) % 4), y
    X = pd.DataFrame(rng.normal(size=(60, 30)).round(2)).add_prefix("x")
    yield "subset-proving", X, pd.Series(rng.normal(size=60).round(2), name="y")


def record_api():
    path, now = FIXTURES / "api.json", describe()
    if path.exists() and (broken := breaks(json.loads(path.read_text()), now)):
        sys.exit(f"These would break released programs: {broken}")
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in now.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_models(folder):
    for name, *parts in [*((method, *tables(method)) for method in ESTIMATORS), *own_tables()]:
        for part, table in zip("Xy", parts, strict=True):
            if not (path := folder / f"{name}.{part}.csv").exists():
                table.to_csv(path, index=False)
    for name, estimator in MODELS.items():
        if not (path := folder / f"{name}.bayesreg").exists():
            X, y = read_table(path)
            weights = 1 + np.arange(len(y)) % 3 if name.endswith("-weighted") else None
            model = clone(estimator).fit(X, y, sample_weight=weights)
            bayesreg.save(model, path)
            expected = pd.DataFrame(np.column_stack(model.predict(X, return_std=True)))
            expected.to_csv(path.with_suffix(".expected.csv"), index=False, float_format="%.12g")
            model.summary().to_csv(path.with_suffix(".summary.csv"), float_format="%.12g")


def record_checkpoint(path):
    """Interrupt a search just after an early save."""
    save, saves = checkpoint._save_or_warn, []

    def interrupted(*arguments):
        saves.append(save(*arguments))
        if len(saves) == (2 if path.stem == "subset-interrupted" else 1):
            raise KeyboardInterrupt

    with (
        mock.patch.multiple(checkpoint, _save_or_warn=interrupted, _SECONDS_BETWEEN_SAVES=0),
        contextlib.suppress(KeyboardInterrupt),
    ):
        clone(SEARCHES[path.stem]).set_params(checkpoint=path).fit(*read_table(path))
        sys.exit(f"The search of {path.stem} ended before it could be interrupted.")


if __name__ == "__main__":
    folder = FIXTURES / f"format_{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    record_api()
    record_models(folder)
    for name in SEARCHES:
        if not (path := folder / f"{name}.checkpoint").exists():
            record_checkpoint(path)
