import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest

from bayesreg.core import archive
from bayesreg.subset import (
    ReplicaExchange,
    SubsetRegression,
    checkpoint,
    exhaustive,
    fitting,
    replica_exchange,
    simulate,
)
from bayesreg.subset.checkpoint import fingerprint, run_chunks
from bayesreg.subset.exhaustive import plan

pytestmark = pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")

DATA = simulate(40, 30, coef=[1, -0.7, 0.3])


def append(state, result):
    return [*state, result]


def run(path, function=abs, digest="one", n_chunks=8, start=0, **options):
    chunks = list(range(start, start + n_chunks))
    return run_chunks(function, chunks, append, [], fingerprint=digest, path=path, **options)


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    def interrupted(chunk):
        if chunk == 5:
            raise KeyboardInterrupt
        return chunk

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "run", interrupted, n_jobs=1)
    assert run(tmp_path / "run", lambda chunk: -chunk, n_jobs=2) == [0, 1, 2, 3, 4, -5, -6, -7]
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


def test_a_search_outlives_a_save_that_is_refused(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    def work(chunk):
        monkeypatch.setattr(checkpoint, "write_archive", refuse)
        return chunk

    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    with pytest.warns(UserWarning, match=r"could not be written \(Access is denied\)"):
        assert run(tmp_path / "run", work, n_jobs=1) == list(range(8))


def test_stages_share_a_file(tmp_path):
    run(tmp_path / "run", stage="first")
    assert run(tmp_path / "run", str, n_chunks=2, stage="second") == ["0", "1"]
    assert run(tmp_path / "run", pytest.fail, stage="first") == list(range(8))


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[60] ^= 0xFF
    path.write_bytes(content)


def write_newer(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", archive.FORMAT_VERSION + 1)
        archive.write_archive(path, "checkpoint", {})


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda path: None, {"digest": "another"}, "other data or settings"),
        (lambda path: None, {"n_chunks": 9}, "other chunks"),
        (lambda path: None, {"start": 1}, "other chunks"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), {}, "damaged"),
        (lambda path: path.write_bytes(b""), {}, "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n"), {}, "not a bayesreg checkpoint"),
        (lambda path: archive.write_archive(path, "model", {}), {}, "not a checkpoint"),
        (lambda path: archive.write_archive(path, "checkpoint", [1]), {}, "damaged"),
        (flip_a_byte, {}, "damaged"),
        (write_newer, {}, "newer"),
    ],
)
def test_an_unusable_file_is_refused_and_left_alone(tmp_path, spoil, options, message):
    path = tmp_path / "run"
    run(path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(path, pytest.fail, **options)
    assert path.read_bytes() == before


def test_an_unusable_path_is_refused_before_any_work(tmp_path):
    for path, message in [(tmp_path, "is a directory"), (tmp_path / "no" / "run", "not exist")]:
        with pytest.raises(ValueError, match=message):
            run(path, pytest.fail)
    with pytest.raises(TypeError, match="path of a file"):
        run(True, pytest.fail)


def test_the_fingerprint_sees_values_shapes_and_nesting():
    values = np.arange(6.0)
    parts = [values, values.reshape(2, 3), values + 1e-15, ((1, 2), 3), (1, (2, 3)), "None", None]
    assert len({fingerprint(part) for part in parts}) == len(parts)
    assert fingerprint(np.int32(3), {"a": 1, "b": 2}) == fingerprint(3, {"b": 2, "a": 1})


@pytest.mark.parametrize(
    ("settings", "shift"),
    [({}, 1e-9), ({"max_size": 3}, 0), ({"criterion": "bic"}, 0), ({"random_state": 1}, 0)],
)
def test_a_fit_refuses_the_checkpoint_of_another(tmp_path, settings, shift):
    model = SubsetRegression(2, checkpoint=tmp_path / "run").fit(DATA.X, DATA.y)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match="other data or settings"):
        model.set_params(**settings).fit(DATA.X, DATA.y + shift * DATA.X[:, 0])
    assert (tmp_path / "run").read_bytes() == before


def test_sampled_sizes_are_saved_too(tmp_path, monkeypatch):
    sampler = ReplicaExchange(n_steps=2000)
    settings = {"search": "replica_exchange", "sampler": sampler, "checkpoint": tmp_path / "run"}
    first = SubsetRegression(4, 3, **settings).fit(DATA.X, DATA.y)
    monkeypatch.setattr(replica_exchange, "sample_size", None)
    again = SubsetRegression(4, 3, **settings).fit(DATA.X, DATA.y)
    pd.testing.assert_frame_equal(again.ranking_, first.ranking_, check_exact=True)
    pd.testing.assert_frame_equal(again.chain_summary(), first.chain_summary(), check_exact=True)


def test_a_killed_process_resumes_to_the_same_result(tmp_path, monkeypatch):
    script = """
        import sys
        from bayesreg.subset import SubsetRegression, checkpoint, simulate

        def write_then_wait(path, kind, tree, write=checkpoint.write_archive):
            write(path, kind, tree)
            if any(stage["done"] == 3 for stage in tree["stages"].values()):
                print("saved", flush=True)
                sys.stdin.read()

        checkpoint.write_archive, checkpoint._SECONDS_BETWEEN_SAVES = write_then_wait, 0
        data = simulate(40, 30, coef=[1, -0.7, 0.3])
        SubsetRegression(4, checkpoint=sys.argv[1]).fit(data.X, data.y)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), str(tmp_path / "run")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        line = process.stdout.readline()
        process.kill()
    assert line.strip() == b"saved"

    searched, search = [], exhaustive._search_chunk
    monkeypatch.setattr(exhaustive, "_search_chunk", lambda *a: searched.append(1) or search(*a))
    whole = SubsetRegression(4).fit(DATA.X, DATA.y)
    n_chunks = len(searched)
    resumed = SubsetRegression(4, checkpoint=tmp_path / "run").fit(DATA.X, DATA.y)
    assert len(searched) - n_chunks == n_chunks - 3 > 0
    pd.testing.assert_frame_equal(resumed.ranking_, whole.ranking_, check_exact=True)
    np.testing.assert_array_equal(resumed.inclusion_probability_, whole.inclusion_probability_)
    assert resumed.n_evaluated_ == whole.n_evaluated_


def interrupt(model, monkeypatch, n_tasks):
    run, tasks = checkpoint._run_bundle, []

    def interrupted(*arguments):
        tasks.append(None)
        if len(tasks) > n_tasks:
            raise KeyboardInterrupt
        return run(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "_run_bundle", interrupted)
        model.fit(DATA.X, DATA.y)


def test_a_checkpoint_outlives_the_planner(tmp_path, monkeypatch):
    whole = SubsetRegression(4).fit(DATA.X, DATA.y)
    model = SubsetRegression(4, checkpoint=tmp_path / "run", n_jobs=1)
    interrupt(model, monkeypatch, 3)
    before = plan.make_plan(whole._data_, range(5), ["free_energy"])
    monkeypatch.setattr(plan, "_FEW", 10**9)
    monkeypatch.setattr(plan, "_NANOSECOND", 1e-7)
    monkeypatch.setattr(fitting, "_AUTO_SEARCH_SECONDS", 1e-3)
    assert plan.make_plan(whole._data_, range(5), ["free_energy"]).routes != before.routes
    model.fit(DATA.X, DATA.y)
    pd.testing.assert_frame_equal(model.ranking_, whole.ranking_, check_exact=True)
    assert model.n_evaluated_ == whole.n_evaluated_


def test_a_sampled_search_of_format_1_resumes(tmp_path, monkeypatch):
    """Such a file holds the stages and no decisions."""
    path = tmp_path / "run"
    model = SubsetRegression(4, 3, search="replica_exchange", sampler=ReplicaExchange(2000))
    whole = model.fit(DATA.X, DATA.y).ranking_
    interrupt(model.set_params(checkpoint=path, n_jobs=1), monkeypatch, 1)
    content = archive.read_archive(path, "checkpoint")
    del content["decisions"]
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 1)
        archive.write_archive(path, "checkpoint", content)
    sampled, sample = [], replica_exchange.sample_size
    monkeypatch.setattr(
        replica_exchange, "sample_size", lambda *a: sampled.append(a[2]) or sample(*a)
    )
    pd.testing.assert_frame_equal(model.fit(DATA.X, DATA.y).ranking_, whole, check_exact=True)
    assert sampled == [3]
    assert archive.read_archive(path, "checkpoint")["decisions"]
