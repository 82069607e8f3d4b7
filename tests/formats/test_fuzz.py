"""Whatever is done to a file, the readers give sorted, finite times or an InputError, and never a warning.

``STREAMHAWK_FUZZ=5000 pytest tests/formats/test_fuzz.py`` tries so many changes of each file.
"""

import contextlib
import io
import json
import os
import random

import numpy as np
import pytest

import streamhawk as sh
from tests.formats import test_logs, test_odd_stamps, test_scientific, test_sequences
from tests.formats.test_binary import parquet
from tests.formats.test_damaged_tables import PIECES

pytestmark = pytest.mark.filterwarnings("error")

TRIALS = int(os.environ.get("STREAMHAWK_FUZZ", "25"))


def log(style):
    return test_logs.log(style, elapsed=test_logs.ELAPSED[:12], extra=test_logs.TRACEBACK).replace("word ", "")


def table(header, row, stretch=30):
    return "".join(test_odd_stamps.table(header, row, stretch)[0].splitlines(keepends=True)[:40])


QUAKES = (f"<event><origin><time><value>2024-03-1{i}T09:00:00Z</value></time></origin></event>" for i in range(3))
FILES = {
    "syslog": (log("syslog"), {"key": "program"}),
    "access log": (log("access"), {}),
    "short dates": (log("Spark"), {"where": "level=INFO"}),
    "epoch log": (log("cluster"), {"key": 1}),
    "dmesg": (log("dmesg"), {}),
    "packed": (table("time|size", "{d:%H%M%S%f}|{x}", 1), {}),
    "split": (table("date,sec,nano", "{d:%m%d%y},{of_day},{ms}000000"), {}),
    "calendar": (table("", "{d:%y %m %d %H %M %S}.{ms:03} {x}", 1000), {}),
    "format": (table("a;when", "{x};{d:%G-W%V-%u %T}:{ms}"), {"time_format": "%G-W%V-%u %T:%3f"}),
    "day numbers": (table("date", "{days:.10f}"), {}),
    "gaps": (table("unit,isi", "{d.hour},{x}.5"), {"key": "unit"}),
    "counts": (table("time,n", "{d:%F %T},{d.hour}"), {"count": "n"}),
    **{name: (test_sequences.KEYS[name], {}) for name in ("lines with labels", "records", "objects in records")},
    **{name: (test_sequences.CHANNELS[name], {}) for name in ("columns", "nested lists", "lists by name")},
    "networks": (json.dumps([[times[:9] for times in test_sequences.LISTS]] * 2), {}),
    "QuakeML": (test_scientific.quakeml(QUAKES), {}),
    "Parquet": (parquet({"t": test_scientific.TIMES[:9], "k": list("abc") * 3}), {"key": "k"}),
    "npz": (test_scientific.npz({"t": test_scientific.TIMES[:9], "k": np.arange(9)}), {"key": "k"}),
}


def damaged(content, chance):
    for _ in range(chance.randint(1, 3)):
        # The first bytes decide how the rest is read, so they get half of the damage.
        at, other = (
            chance.randrange(min(len(content), chance.choice([60, 10**9])) + 1),
            chance.randrange(len(content) + 1),
        )
        piece = chance.choice([chance.choice(PIECES).encode(), chance.randbytes(1), content[other : other + 30], b""])
        content = content[:at] + piece + content[at + chance.choice([0, 1, len(piece), len(piece), 40]) :]
    return content[: chance.choice([*[None] * 9, chance.randrange(len(content) + 1)])]


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_read_or_refused(name):
    content, options = FILES[name]
    content = content.encode() if isinstance(content, str) else content
    assert len(sh.read_events(io.BytesIO(content), **options)) > 2
    for trial in range(TRIALS):
        changed = damaged(content, random.Random(f"{name} {trial}"))
        with contextlib.suppress(sh.InputError):
            times = sh.read_events(io.BytesIO(changed), skip_bad_rows=trial % 2 == 0, **options).times
            assert np.isfinite(times).all() and (np.diff(times) >= 0).all(), changed
