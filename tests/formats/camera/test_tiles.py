import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamhawk.errors import InputError
from streamhawk.formats.camera import from_array
from streamhawk.formats.options import ReadOptions


def names(labels):
    return [labels.names[code] for code in labels.codes]


@pytest.fixture
def label():
    events = np.array([(1, 0, 0, 1), (2, 63, 0, 0), (3, 31, 47, 1)], [(field, int) for field in "txyp"])
    return lambda **options: next(from_array(events, ReadOptions(**{"sensor": "64x48"} | options)).chunks())


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data(), st.sampled_from(["both", "on", "off", "split"]))
def test_each_event_gets_the_key_of_its_tile(make_events, data, polarity):
    left, top = data.draw(st.integers(0, 40)), data.draw(st.integers(0, 30))
    width, height = data.draw(st.integers(1, 64 - left)), data.draw(st.integers(1, 48 - top))
    columns, rows = data.draw(st.integers(1, width)), data.draw(st.integers(1, height))
    events = make_events(1000)
    options = ReadOptions(tiles=f"{columns}x{rows}", region=f"{left},{top},{width},{height}", polarity=polarity)
    endings = ("-off", "-on") if polarity == "split" else ("", "")
    expected = [
        (t, f"tile-x{(x - left) * columns // width}-y{(y - top) * rows // height}{endings[on]}")
        for t, x, y, on in events.tolist()
        if 0 <= x - left < width and 0 <= y - top < height and polarity != ("on", "off")[on]
    ]
    found = [
        (t, key)
        for chunk in from_array(events, options).chunks()
        for t, key in zip(chunk.times.astype(int), names(chunk.keys), strict=True)
    ]
    assert found == expected


def test_keys_keep_their_spelling(label):
    assert label().keys is None
    assert names(label(tiles="8x6").keys) == ["tile-x0-y0", "tile-x7-y0", "tile-x3-y5"]
    assert names(label(tiles="2x1", polarity="split").keys) == [
        "tile-x0-y0-on",
        "tile-x1-y0-off",
        "tile-x0-y0-on",
    ]
    assert names(label(polarity="split").keys) == names(label(key="p").keys) == ["on", "off", "on"]


def test_tiles_or_polarities_can_be_the_channels_of_a_network(label):
    chunk = label(tiles="2x1", channel="tile")
    assert (chunk.keys, names(chunk.channels)) == (None, ["tile-x0-y0", "tile-x1-y0", "tile-x0-y0"])
    chunk = label(tiles="2x1", channel="polarity")
    assert (names(chunk.keys)[1], names(chunk.channels)[1]) == ("tile-x1-y0", "off")


def test_the_largest_sensor_does_not_overflow():
    events = np.array([(1, 65535, 65535, 1)], [(field, int) for field in "txyp"])
    chunk = next(from_array(events, ReadOptions(tiles="128x128", polarity="split")).chunks())
    assert names(chunk.keys) == ["tile-x127-y127-on"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tiles": "65x1"}, "finer than the 64x48 pixels"),
        ({"tiles": "4x4", "region": "0,0,3,10"}, "finer than the 3x10 pixels"),
        ({"tiles": "60000x60000"}, "limit of 16,384 tiles"),
        ({"region": "60,0,5,5"}, "past the 64x48 sensor"),
        ({"channel": "tile"}, "--tiles 8x6"),
        ({"key": "x"}, "use 'tile' or 'polarity'"),
        ({"key": "p", "channel": "polarity"}, "both name the polarity"),
    ],
)
def test_an_impossible_layout_is_refused(label, options, message):
    with pytest.raises(InputError, match=message):
        label(**options)
