"""Damaged checkpoints and model files are refused by name, and a failed save loses nothing."""

import contextlib
import json
import os
import pickle
import struct
import zlib
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamhawk as sh
from streamhawk.api import checkpoint
from tests.api.support import PAPER_ESTIMATOR, assert_valid, fed, network, stream

NAN, INF = float("nan"), float("inf")


@cache
def saved(name="paper"):
    options = PAPER_ESTIMATOR | {"half_life": 99, "lateness": 1} if name == "paper" else {}
    return checkpoint.dumps(fed(stream(200), solve_every=100, **options))


def sealed(body):
    """A body under a header that matches it, as a faulty writer would leave it."""
    return saved()[:20] + struct.pack("<QI", len(body), zlib.crc32(body)) + body


def replaced(tree, path, value):
    *parents, last = (int(key) if key.isdigit() else key for key in path.split("."))
    inner = tree
    for key in parents:
        inner = inner[key]
    inner[last] = value(inner[last]) if callable(value) else value
    return tree


def test_every_cut_and_every_flipped_byte_is_refused():
    data = saved()
    for place in range(len(data)):
        for damaged in (data[:place], data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :]):
            with pytest.raises(sh.CheckpointError):
                checkpoint.loads(damaged)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a streamhawk checkpoint"),
        (lambda data: b'{"baseline": 1}', "not a streamhawk checkpoint"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data + b"\n", "checksum"),
        (lambda data: data[:64] + data[64:].replace(b"\n", b"\r\n") + b"\r\n", "checksum"),
        (lambda data: data[:16] + b"\x63" + data[17:], "format 99.*newer"),
        (lambda data: sealed(b"\x81\xa1x" + b"\x91" * 100_000), "damaged"),
        (lambda data: sealed(b"\xdd\xff\xff\xff\xff"), "damaged"),
    ],
)
def test_the_file_and_the_cause_are_named(tmp_path, damage, message):
    (tmp_path / "door.state").write_bytes(damage(saved()))
    with pytest.raises(sh.CheckpointError, match=rf"door\.state.*{message}"):
        sh.HawkesIdentifier.load(tmp_path / "door.state")


def test_a_pickle_is_not_run(tmp_path):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    for data in (pickle.dumps(Folder()), sealed(pickle.dumps(Folder()))):
        (tmp_path / "state").write_bytes(data)
        with pytest.raises(sh.CheckpointError):
            sh.HawkesIdentifier.load(tmp_path / "state")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("paper", "solve_at", NAN),
        ("paper", "solve_at", -INF),
        ("paper", "engine.clock.timeline", None),
        ("paper", "engine.clock.timeline.rounding", NAN),
        ("paper", "engine.clock.timeline.fraction", INF),
        ("paper", "engine.clock.timeline.whole", "9" * 5000),
        ("paper", "model.baseline", -1.0),
        ("paper", "engine.options.order", 10**6),
        ("paper", "engine.options.loss", "likelihood?"),
        ("paper", "engine.options.channels", [0, 1]),
        ("paper", "engine.merged_in", 2**64 - 1),
        ("paper", "engine.clock.tick", -1.0),
        ("paper", "engine.clock.now", INF),
        ("paper", "engine.clock.held.codes.3", lambda codes: b"\xfc" * len(codes)),
        ("paper", "engine.clock.held.codes.3", lambda codes: b"\x07" * len(codes)),
        ("paper", "engine.clock.held.times.3", lambda times: b"\xff" * len(times)),
        ("paper", "engine.clock.held.times", ["|O", [1], False, bytes(8)]),
        ("paper", "engine.clock.held.times", ["<f8", [10**6, 10**6], True, bytes(8)]),
        ("automatic", "engine.learner.pending.codes.3", lambda codes: b"\xfc" * len(codes)),
    ],
    ids=lambda value: repr(value)[:30] if not callable(value) else "filled",
)
def test_a_state_that_cannot_be_is_refused_though_its_checksum_matches(name, path, value):
    tree = replaced(msgspec.msgpack.decode(saved(name)[32:]), path, value)
    with pytest.raises(sh.CheckpointError):
        checkpoint.loads(sealed(msgspec.msgpack.encode(tree)))


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(place=st.floats(0, 1), length=st.integers(0, 4), filler=st.binary(max_size=4))
def test_any_damage_under_a_matching_checksum_is_refused_or_loads(place, length, filler):
    body = saved()[32:]
    at = int(place * len(body))
    with contextlib.suppress(sh.CheckpointError):
        live = checkpoint.loads(sealed(body[:at] + filler + body[at + length :]))
        assert checkpoint.loads(checkpoint.dumps(live)).n_events == live.n_events


def test_a_save_that_fails_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    live = fed(stream(100), **PAPER_ESTIMATOR)
    live.save(tmp_path / "state")
    live.update_many(stream(200)[100:])

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*state"):
        live.save(tmp_path / "state")
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    assert sh.HawkesIdentifier.load(tmp_path / "state").n_events == 100


@cache
def model_text(channels):
    times, labels = network(600)
    return json.dumps(sh.fit(times, channels=labels if channels else None, **PAPER_ESTIMATOR).to_dict())


@pytest.mark.parametrize(
    ("channels", "path", "value", "message"),
    [
        (False, "format", 3, "format 3"),
        (False, "n_events", 2**64, "n_events"),
        (False, "baseline", 0, "baseline"),
        (False, "baseline", NAN, "baseline"),
        (False, "baseline", [1.0, 1.0], "2 entries"),
        (False, "components.0.beta", -5, "beta"),
        (False, "components.0.weights", [], "weights"),
        (False, "components.0.weights", [0.0] * 41, "weights"),
        (False, "components.0.weights", [0.1, 0.5, 0, 0, 0], "negative"),
        (False, "components.0.weights", [1e300] * 5, "too large"),
        (False, "components", lambda parts: parts * 4, "stable"),
        (False, "uncertainty.covariances.0", [[1.0]], "covariance"),
        (True, "components.0.source", "other", "not both channels"),
        (True, "channels", [0, 0], "twice"),
    ],
)
def test_a_model_that_is_not_valid_is_refused(channels, path, value, message):
    kind = sh.NetworkModel if channels else sh.HawkesModel
    with pytest.raises(sh.CheckpointError, match=message):
        kind.from_dict(replaced(json.loads(model_text(channels)), path, value))


def test_a_wrong_certificate_is_replaced_and_not_believed():
    values = replaced(json.loads(model_text(False)), "components.0.certificate.0", (-np.eye(3)).tolist())
    assert_valid(model := sh.HawkesModel.from_dict(values))
    assert model.branching_ratio == pytest.approx(values["branching_ratio"], abs=1e-4)


@pytest.mark.parametrize("values", [None, [], "model", {}, {"baseline": 1}, {"baseline": object(), "components": []}])
def test_what_is_no_model(values):
    with pytest.raises(sh.CheckpointError, match="not a valid model"):
        sh.HawkesModel.from_dict(values)


def test_numbers_that_another_program_has_respelled_are_read_and_labels_stay_text():
    times, codes = network(600)
    model = sh.fit(times, channels=np.array(["1", "null"])[codes], **PAPER_ESTIMATOR)
    text = json.dumps(model.to_dict())
    for respelled in (json.loads(text, parse_int=float), json.loads(text, parse_int=str, parse_float=str)):
        assert sh.NetworkModel.from_dict(respelled) == model
