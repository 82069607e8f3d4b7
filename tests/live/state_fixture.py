"""Write the fixture of the state folder's present format: python -m tests.live.state_fixture

Run it once for each new format, and keep the older fixtures: every release must resume from them.
"""

import gzip
import tempfile
from pathlib import Path

import numpy as np

from streamhawk.live.storage.database import FILE_NAME
from streamhawk.live.storage.schema import VERSION
from tests.live.support import Run, draw_events

FIXTURES = Path(__file__).parent / "fixtures"
NEW_YEAR = np.datetime64("2024-01-01T00:00:00", "us")


def messages(times, seq):
    """The same times as a numbered stream, as dates, and as a network."""
    dates = NEW_YEAR + np.round(times * 1e6).astype("m8[us]")
    return [
        {"key": "numbers", "t": times.tolist(), "seq": seq},
        {"key": "dates", "t": dates.astype(str).tolist()},
        {"t": times.tolist(), "channel": np.resize(["x", "y"], len(times)).tolist()},
    ]


def main():
    """600 events of each key from time 0 to 300: two thirds in snapshots, and the rest in the journal."""
    times = draw_events(600)
    first, second, third = np.split((times - times[0]) * (300 / np.ptp(times)), 3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Run([messages(first, 0), messages(second, 1)], state=folder, options={})
        Run([messages(third, 2)], state=folder, options={}, crash=True)
        FIXTURES.mkdir(exist_ok=True)
        (FIXTURES / f"state-{VERSION}.db.gz").write_bytes(gzip.compress((folder / FILE_NAME).read_bytes(), mtime=0))


if __name__ == "__main__":
    main()
