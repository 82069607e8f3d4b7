"""Whatever is done to a checkpoint or a model, it is refused by name, or loads and can be written again.

Each trial changes a few fields of a stored file and mends its checksum, so that the damage gets past the outer checks.
``STREAMHAWK_FUZZ=2000 pytest tests/api/test_fuzz.py`` tries so many changes of each file.
"""

import json
import math
import os
import random
import struct
import tracemalloc
import zlib

import msgspec
import numpy as np
import pytest

import streamhawk as sh
from streamhawk.api import checkpoint
from streamhawk.api.models import load_model
from tests.api.test_stored_formats import each

pytestmark = pytest.mark.filterwarnings("error")

TRIALS = int(os.environ.get("STREAMHAWK_FUZZ", "15"))
# The largest of the files is 0.3 MB, and takes a few times that to load.
MOST_BYTES = 50e6

NUMBERS = [0, 1, -1, 2, 40, 10**4, 10**9, 2**62, -(2**63), 0.0, -0.5, 5e-324, 1e-99, 1e99, 1e300, -1e300]
OTHERS = [math.inf, -math.inf, math.nan, None, True, "", "auto", "../x\0", "9" * 400, [], {}, [[]], [0.0], {"a": None}]


def changed(value, chance):
    """A value that is near this one, or of its kind, or of any kind."""
    if isinstance(value, bytes) and value:
        at = 8 * chance.randrange(len(value) // 8 + 1)
        piece = chance.choice([np.float64(chance.choice(NUMBERS)).tobytes(), chance.randbytes(8)])
        return chance.choice([value[:at] + piece + value[at + 8 :], piece * (len(value) // 8), value[:at]])
    if isinstance(value, list) and value:
        return chance.choice([value[1:], value[::-1], value + value[-1:], value * 30, []])
    if isinstance(value, dict) and value:
        return dict(chance.sample(sorted(value.items()), len(value) - 1))
    if isinstance(value, int | float) and abs(value) < 2**60 and chance.random() < 0.8:
        return chance.choice([value + 1, value - 1, -value, 2 * value, *NUMBERS])
    return chance.choice(NUMBERS + OTHERS)


def damaged(value, chance, path):
    """Walk down at random, so that a small field is hit as often as a large one beside it."""
    if not (isinstance(value, dict | list) and value) or chance.random() < 0.08:
        return changed(value, chance)
    path.append(key := chance.choice(list(value) if isinstance(value, dict) else range(len(value))))
    copy = value.copy()
    copy[key] = damaged(value[key], chance, path)
    return copy


def assert_loads_or_refuses(tree, name, load):
    refused = 0
    load(tree)
    tracemalloc.start()
    try:
        for trial in range(TRIALS):
            chance, path, other = random.Random(f"{name} {trial}"), [], tree
            for _ in range(chance.choice([1, 1, 2])):
                other = damaged(other, chance, path)
            try:
                load(other)
            except sh.CheckpointError:
                refused += 1
            except Exception as error:
                raise AssertionError(f"trial {trial} changed {path}") from error
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, path
    finally:
        tracemalloc.stop()
    assert refused


@each("checkpoint-*/*.state")
def test_a_damaged_checkpoint_loads_or_is_refused(path):
    data = path.read_bytes()

    def load(tree):
        body = msgspec.msgpack.encode(tree)
        checkpoint.dumps(checkpoint.loads(data[:20] + struct.pack("<QI", len(body), zlib.crc32(body)) + body))

    assert_loads_or_refuses(msgspec.msgpack.decode(data[32:]), f"{path.parent.name} {path.stem}", load)


@each("model-*/*.json")
@pytest.mark.parametrize("form", ["whole", "record"])
def test_a_damaged_model_is_refused_or_is_stable_and_not_negative(path, form):
    def load(tree):
        model = load_model(tree)
        assert 0 <= model.branching_ratio < 1
        assert (model.kernel(np.geomspace(1e-3, 1e3, 50)) >= 0).all()
        assert np.all(model.baseline_at(0.0) > 0)
        json.dumps(model.to_dict(), allow_nan=False)

    assert_loads_or_refuses(json.loads(path.read_text())[form], f"{path.stem} {form}", load)
