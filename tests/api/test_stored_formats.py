"""Stored checkpoints and models stay readable, and what is written today has the same fields."""

import json

import msgspec
import numpy as np
import pytest

import streamhawk as sh
from streamhawk.api import checkpoint, encoding, model_format
from streamhawk.api.records import model_record
from tests.api.support import assert_close, assert_valid, network, stream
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


@each("checkpoint-*/*.state")
def test_a_stored_checkpoint_gives_its_model_and_goes_on(path):
    facts, stored = json.loads(path.with_suffix(".json").read_text()), checkpoint.loads(path.read_bytes())
    live = getattr(stored, "identifier", stored)
    assert str(live.now) == facts["now"] == str(sh.HawkesIdentifier.load(path).now)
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


def test_checkpoints_are_written_with_the_stored_fields():
    for name, stored in streams().items():
        old = (FOLDER / f"checkpoint-{encoding.VERSION}" / f"{name}.state").read_bytes()
        new = checkpoint.dumps(stored)
        assert new[:20] == old[:20] == b"streamhawk state" + encoding.VERSION.to_bytes(4, "little")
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
        stored = json.loads((FOLDER / f"model-{model_format.VERSION}" / f"{name}.json").read_text())
        assert fields(model.to_dict()) == fields(stored["whole"])
        assert fields(model_record(model)) == fields(stored["record"])
