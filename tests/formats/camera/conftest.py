import numpy as np
import pytest

from streamhawk.formats.camera import open_camera
from streamhawk.formats.chunk import concatenate
from streamhawk.formats.options import ReadOptions
from tests.support import need_module

SENSOR = (64, 48)
DTYPE = np.dtype([("t", "<u8"), ("x", "<u2"), ("y", "<u2"), (("p", "on"), "?")])

# The file name, and the version to ask of faery's encoder.
FORMATS = {
    "evt2": ("events.raw", "evt2"),
    "evt3": ("events.raw", "evt3"),
    "dat1": ("events.dat", "dat1"),
    "dat2": ("events.dat", "dat2"),
    "aedat4": ("events.aedat4", None),
    "es": ("events.es", None),
}


@pytest.fixture
def faery():
    return need_module("faery")


@pytest.fixture(params=FORMATS)
def format_name(request):
    return request.param


@pytest.fixture(scope="session")
def make_events():
    """Random events on a 64x48 sensor, with ties and with runs along a row."""

    def make(count=3000, start=1000, gap=40, seed=0):
        random = np.random.default_rng(seed)
        runs = random.choice([1, 1, 1, 3, 20], count)
        head = np.repeat(np.arange(count), runs)[:count]
        events = np.zeros(count, DTYPE)
        events["t"] = start + np.cumsum(random.integers(0, 2 * gap + 1, count))[head]
        events["x"] = random.integers(0, SENSOR[0] - 19, count)[head] + np.arange(count) - head.searchsorted(head)
        events["y"] = random.integers(0, SENSOR[1], count)[head]
        events["on"] = random.integers(0, 2, count)[head]
        return events

    return make


@pytest.fixture
def write(faery, tmp_path):
    """Save events with faery's encoders."""

    def save(events, format_name, **settings):
        name, version = FORMATS[format_name]
        packets = np.array_split(events.copy(), 6)  # the .es encoder flips the rows in place
        settings = {"version": version, "zero_t0": False} | settings
        faery.file_encoder.events_to_file(packets, tmp_path / name, SENSOR, **settings)
        return tmp_path / name

    return save


@pytest.fixture(scope="session")
def pixels():
    """Recover (t, x, y, on) from the keys of a source with one tile for each pixel."""

    def recover(chunks):
        chunk = concatenate(list(chunks))
        codes = chunk.keys.codes.astype(int)
        rows = zip(
            chunk.times.astype(np.int64),
            codes // 2 % SENSOR[0],
            codes // 2 // SENSOR[0],
            codes % 2,
            strict=True,
        )
        return [tuple(map(int, row)) for row in rows]

    return recover


@pytest.fixture(scope="session")
def per_pixel():
    return ReadOptions(tiles="64x48", sensor="64x48", polarity="split")


@pytest.fixture(scope="session")
def read_pixels(pixels, per_pixel):
    return lambda path: pixels(open_camera(path, per_pixel).chunks())
