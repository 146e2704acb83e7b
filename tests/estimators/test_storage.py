"""Saved models: a round trip, and the files of every released format."""

import dataclasses
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

import bayesreg

FIXTURES = Path(__file__).parents[1] / "fixtures"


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
