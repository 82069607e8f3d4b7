"""Stored checkpoints and models stay readable, and what is written today has the same fields."""

import json
import pickle

import msgspec
import numpy as np
import pytest

import streamhawk as sh
from streamhawk.api import checkpoint
from streamhawk.api.records import model_record
from streamhawk.checkpoint import codec
from tests.api.support import PAPER_ESTIMATOR, assert_close, assert_same_statistics, assert_valid, fed, network, stream
from tests.fixtures.regenerate import FOLDER, LAGS, models, streams


def each(pattern):
    paths = sorted(FOLDER.glob(pattern))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=[f"{path.parent.name}/{path.stem}" for path in paths])


def fields(value, path=""):
    """The path of every key in nested dictionaries and lists."""
    if isinstance(value, dict):
        return {name for key, item in value.items() for name in (f"{path}/{key}", *fields(item, f"{path}/{key}"))}
    return {name for item in value for name in fields(item, path)} if isinstance(value, list) else set()


def assert_has(model, facts, tolerance):
    assert model.n_events == facts["n_events"]
    assert_close(model.baseline, facts["baseline"], tolerance)
    assert_close(model.branching_ratio, facts["branching_ratio"], tolerance)
    assert_close(model.kernel(LAGS), facts["kernel"], 2 * tolerance)


@each("checkpoint-*/*.json")
def test_a_stored_checkpoint_gives_its_model_and_goes_on(path):
    stored = checkpoint.loads(path.with_suffix(".state").read_bytes())
    assert getattr(stored, "identifier", stored).now == sh.HawkesIdentifier.load(path.with_suffix(".state")).now
    assert_goes_on(stored, json.loads(path.read_text()))


@each("pickle-*/[im]*.pickle")
def test_a_stored_pickle_gives_its_model_and_goes_on(path):
    assert_goes_on(pickle.loads(path.read_bytes()), json.loads(path.with_suffix(".json").read_text()))


def test_stored_results_open():
    results = pickle.loads((FOLDER / "pickle-1" / "results.pickle").read_bytes())
    assert_valid(results["model"])
    assert [part.beta for part in results["components"]] == [part.beta for part in results["model"].components]
    assert results["statistics"].rate == pytest.approx(4.198794890293975)
    assert (results["fit"].n_events, results["alarms"][0].kind) == (1492, "silence")
    assert results["forecast"].mean == pytest.approx(46.36, abs=0.01)
    assert results["forecast"].quantile(0.9) == pytest.approx(82, abs=4)


def test_the_first_version_keeps_exact_statistics():
    stamps = np.floor(stream(5000) * 50) / 50
    expected = fed(stamps, half_life=500, lateness=1.0, **PAPER_ESTIMATOR)
    assert_same_statistics(
        sh.HawkesIdentifier.load(FOLDER / "checkpoint-1" / "paper.state").statistics, expected.statistics
    )


def test_a_stored_episode_goes_on_to_its_end():
    live = checkpoint.loads((FOLDER / "checkpoint-1" / "monitor-episode.state").read_bytes())
    assert live._tracker.in_episode and live.identifier.solve().n_events == 1620
    assert live.update_many(live.identifier.now + stream(1000, seed=3)) == [] and not live._tracker.in_episode


def assert_goes_on(stored, facts):
    live = getattr(stored, "identifier", stored)
    assert str(live.now) == facts["now"]
    # A fixed structure has one optimum. The choice of a structure may improve from release to release.
    assert_has(live.solve(), facts, 1e-4 if live.options["order"] else 0.15)
    if live.paused:
        stored.resume(live.now)
    times, labels = network(400, seed=2) if live.options["channels"] else (stream(400, seed=2), None)
    if isinstance(live.now, np.datetime64):
        times = (times * 1e9).astype("m8[ns]")
    stored.update_many(live.now + times, None if labels is None else np.array(live.options["channels"])[labels])
    assert_valid(model := live.solve())
    assert model.n_events == facts["n_events"] + 400
    again = pickle.loads(pickle.dumps(stored))
    assert getattr(again, "identifier", again).solve() == model


def test_checkpoints_are_written_with_the_stored_fields():
    for name, stored in streams().items():
        old = (FOLDER / f"checkpoint-{codec.VERSION}" / f"{name}.state").read_bytes()
        new = checkpoint.dumps(stored)
        assert new[:20] == old[:20] == b"streamhawk state" + codec.VERSION.to_bytes(4, "little")
        assert fields(msgspec.msgpack.decode(new[32:])) == fields(msgspec.msgpack.decode(old[32:]))


@each("model-*/*.json")
def test_a_stored_model_and_its_record_give_the_same_kernel(path):
    stored = json.loads(path.read_text())
    kind = sh.NetworkModel if path.stem == "network" else sh.HawkesModel
    assert_valid(model := kind.from_dict(stored["whole"]))
    assert_has(model, stored["facts"], 1e-9)
    assert_close(model.branching_interval(), stored["interval"], 0.02)
    assert_has(kind.from_dict(stored["record"]), stored["facts"], 1e-3)


def test_models_are_written_with_the_stored_fields():
    for name, model in models().items():
        stored = json.loads((FOLDER / f"model-{model.to_dict()['format']}" / f"{name}.json").read_text())
        assert fields(model.to_dict()) == fields(stored["whole"])
        assert fields(model_record(model)) == fields(stored["record"])
