"""Saved models: a round trip, and the files of every released format."""

import dataclasses
import io
import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import sklearn
from public_api import describe
from record_fixtures import MODELS, SEARCHES, read_table
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import bayesreg
from bayesreg.core import schema
from bayesreg.core.archive import FORMAT_VERSION, read_archive

RELEASED = sorted((Path(__file__).parents[1] / "fixtures").glob("format_*/*.bayesreg"))
CHECKPOINTS = sorted((Path(__file__).parents[1] / "fixtures").glob("format_*/*.checkpoint"))


def assert_identical(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        assert_identical(vars(a), vars(b))
    elif isinstance(a, dict):
        assert_identical(list(a.items()), list(b.items()))
    elif isinstance(a, tuple | list):
        for pair in zip(a, b, strict=True):
            assert_identical(*pair)
    elif isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True)
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True)
    elif isinstance(a, nx.Graph):
        assert nx.utils.graphs_equal(a, b)
    else:
        np.testing.assert_array_equal(a, b, strict=True)


def test_a_round_trip_keeps_everything(case, tmp_path):
    bayesreg.save(case.model, tmp_path / "model.bayesreg")
    loaded = bayesreg.load(tmp_path / "model.bayesreg")
    assert type(loaded) is type(case.model)
    assert_identical(vars(loaded), vars(case.model))
    np.testing.assert_array_equal(loaded.predict(case.X), case.expected)
    assert_identical(loaded.summary(), case.model.summary())


def test_only_fitted_estimators_are_saved(case, tmp_path):
    with pytest.raises(NotFittedError):
        bayesreg.save(clone(case.model), tmp_path / "model")
    with pytest.raises(TypeError, match="save the fitted step"):
        bayesreg.save(make_pipeline(case.model), tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_this_format_has_its_fixtures():
    current = [
        path for path in RELEASED + CHECKPOINTS if path.parent.name == f"format_{FORMAT_VERSION}"
    ]
    assert {path.stem for path in current} == {*MODELS, *SEARCHES}
    text = "".join(zipfile.ZipFile(path).read("bayesreg.json").decode() for path in current)
    assert [s.tag for s in schema._by_type.values() if f'"{s.tag}"' not in text] == []


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_models_open_whole(path):
    model = bayesreg.load(path)
    X, y = read_table(path)
    then = pd.read_csv(path.with_suffix(".expected.csv"))
    now = np.column_stack(model.predict(X, return_std=True))
    np.testing.assert_allclose(now, then, rtol=1e-9)
    summary = pd.read_csv(path.with_suffix(".summary.csv"))
    now = pd.read_csv(io.StringIO(model.summary().to_csv()))
    pd.testing.assert_frame_equal(now[summary.columns], summary, rtol=1e-9, check_dtype=False)
    assert set(vars(model)) == set(vars(clone(model).fit(X, y)))
    assert set(vars(model)) <= set(schema.schema_of(type(model)).fields)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_models_are_saved_again_without_private_names(path, tmp_path):
    model = bayesreg.load(path)
    bayesreg.save(model, tmp_path / "again")
    assert_identical(vars(bayesreg.load(tmp_path / "again")), vars(model))
    text = zipfile.ZipFile(tmp_path / "again").read("bayesreg.json").decode()
    assert json.loads(text)["version"] == FORMAT_VERSION
    assert "bayesreg." not in text
    assert [name for name in private_classes() if f'"{name}"' in text] == []


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_arguments_newer_than_a_file_have_their_old_behaviour_declared(path):
    model = bayesreg.load(path)
    fields = json.loads(zipfile.ZipFile(path).read("bayesreg.json"))["content"][-1]
    added = schema.schema_of(type(model)).added
    assert set(model.get_params(deep=False)) - set(fields[1::2]) <= set(added)


def private_classes():
    public = {name.rpartition(".")[2] for name in describe()}
    return {kind.__name__ for kind in schema._by_type} - public


def test_renaming_private_classes_and_modules_breaks_no_file(tmp_path):
    """A copy of the package, with every stored private class and six modules renamed."""
    package = shutil.copytree(Path(bayesreg.__file__).parent, tmp_path / "bayesreg")
    classes = "|".join(private_classes())
    for file in list(package.rglob("*.py")):
        code = re.sub(rf'("bayesreg\.[\w.]+")|\b({classes})\b', _renamed, file.read_text())
        file.write_text(re.sub(r"(from bayesreg\.\w+\.(estimator|design)) ", r"\1_moved ", code))
        if file.stem in ("estimator", "design") and file.parent.parent == package:
            file.rename(file.with_stem(f"{file.stem}_moved"))
    files = [tmp_path / f"{path.parent.name}-{path.name}" for path in RELEASED]
    for path, file in zip(RELEASED, files, strict=True):
        bayesreg.save(bayesreg.load(path), file)
    script = """
import sys, bayesreg
for i, path in enumerate(sys.argv[1:]):
    model = bayesreg.load(path)
    assert type(model).__module__.endswith("_moved")
    assert type(model.responses_).__name__ == "RenamedResponses"
    bayesreg.save(model, str(i))
"""
    subprocess.run([sys.executable, "-c", script, *RELEASED, *files], cwd=tmp_path, check=True)
    for i, path in enumerate(RELEASED * 2):
        assert_identical(vars(bayesreg.load(tmp_path / str(i))), vars(bayesreg.load(path)))


def _renamed(found):
    return found[1] or f"Renamed{found[2]}"


def test_attributes_of_the_users_own_are_kept_and_undeclared_state_is_refused(tmp_path):
    model = bayesreg.load(RELEASED[0])
    model.batch = "2024-A"
    bayesreg.save(model, tmp_path / "model")
    assert bayesreg.load(tmp_path / "model").batch == "2024-A"
    model._forgotten_ = 1
    with pytest.raises(TypeError, match="lacks '_forgotten_'"):
        bayesreg.save(model, tmp_path / "model")


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_checkpoints_resume(path, tmp_path):
    content, search = read_archive(path, "checkpoint"), clone(SEARCHES[path.stem])
    if search.search == "exhaustive":
        assert any(0 < stage["done"] < stage["total"] for stage in content["stages"].values())
    X, y = read_table(path)
    fresh = clone(search).fit(X, y)
    resumed = search.set_params(checkpoint=shutil.copy(path, tmp_path)).fit(X, y)
    if search.search != "gibbs":
        pd.testing.assert_frame_equal(resumed.ranking_, fresh.ranking_, rtol=1e-9)
    if search.probabilities:  # a later release's sampler may go on by other draws
        close = {"atol": 0.01} if search.search == "gibbs" else {"rtol": 1e-9}
        np.testing.assert_allclose(
            resumed.inclusion_probability_, fresh.inclusion_probability_, **close
        )


def test_metadata_requests_are_kept(tmp_path):
    model = bayesreg.load(next(path for path in RELEASED if path.stem == "subset"))
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(noise="sigma", groups=True).set_score_request(sample_weight=False)
    bayesreg.save(model, tmp_path / "model")
    routing = bayesreg.load(tmp_path / "model").get_metadata_routing()
    assert (routing.fit.requests["noise"], routing.fit.requests["groups"]) == ("sigma", True)
    assert routing.score.requests["sample_weight"] is False
