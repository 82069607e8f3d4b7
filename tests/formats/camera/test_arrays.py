import numpy as np
import pytest

from streamhawk.errors import InputError
from streamhawk.formats.camera import from_array, is_event_array
from streamhawk.formats.options import ReadOptions

LAYOUTS = {
    "tonic": [("x", "i2"), ("y", "i2"), ("t", "i8"), ("p", "?")],
    "tonic data sets": [("x", int), ("y", int), ("t", int), ("p", int)],
    "metavision": [("x", "<u2"), ("y", "<u2"), ("p", "<i2"), ("t", "<i8")],
    "dv-processing": [("timestamp", "<i8"), ("x", "<i2"), ("y", "<i2"), ("polarity", "i1")],
    "big-endian, in capitals": [("T", ">u4"), ("X", ">f4"), ("Y", ">f8"), ("P", ">i4")],
}


def array(times, dtype="i8", x=1, p=1):
    events = np.zeros(len(times), [("t", dtype), ("x", "f8"), ("y", "i2"), ("p", "i1")])
    events["t"], events["x"], events["p"] = times, x, p
    return events


def times(events, **options):
    return next(from_array(events, ReadOptions(**options)).chunks()).times


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layouts_of_other_libraries_are_read(layout, make_events, pixels, per_pixel):
    events = make_events()
    theirs = np.zeros(len(events), LAYOUTS[layout])
    for name in theirs.dtype.names:
        theirs[name] = events[name[0].lower()]
    assert is_event_array(theirs)
    assert pixels(from_array(theirs, per_pixel).chunks()) == events.tolist()


def test_a_memory_map_is_read_in_chunks(tmp_path):
    np.save(tmp_path / "events.npy", array(np.arange(700_000)))
    source = from_array(np.load(tmp_path / "events.npy", mmap_mode="r"))
    lengths = [len(chunk) for chunk in source.chunks()]
    assert len(lengths) > 1
    assert sum(lengths) == 700_000
    assert source.bytes_done == source.bytes_total


def test_the_unit_follows_the_type_and_size_of_the_stamps():
    assert times(array([5]))[0] == np.timedelta64(5, "us")
    assert times(array([5]), unit="ms")[0] == np.timedelta64(5, "ms")
    assert times(array([5]), unit="min")[0] == 300.0
    assert times(array([0.5], "f4"))[0] == 0.5
    assert times(array([0.5], "f8"), unit="ms")[0] == 0.0005
    assert times(array([5], "m8[ms]"))[0] == np.timedelta64(5, "ms")
    for scale in 10**6, 10**9:
        assert times(array([1_600_000_000 * scale]))[0] == np.datetime64("2020-09-13T12:26:40")


def test_a_polarity_of_minus_one_is_off():
    assert times(array([1, 2, 3], p=[-1, 1, 0]), polarity="off").astype(int).tolist() == [1, 3]


@pytest.mark.parametrize(
    "events",
    [
        array([1, np.nan, 3], "f8"),
        array([1, 2**63, 3], "u8"),
        array([1, 2, 3], x=[0, -1, 0]),
        array([1, 2, 3], x=[0, 0.5, 0]),
        array([1, 2, 3], x=[0, np.inf, 0]),
        array([1, 2, 3], p=[0, 7, 0]),
    ],
)
def test_a_bad_row_is_named_or_counted(events):
    with pytest.raises(InputError, match=r"row 1.*--skip-bad-rows"):
        times(events)
    source = from_array(events, ReadOptions(skip_bad_rows=True, tiles="1x1"))
    assert sum(map(len, source.chunks())) == 2
    assert source.description.skipped_rows == 1


def test_an_array_of_another_shape_is_refused():
    assert not is_event_array(np.zeros((5, 4)))
    for other in np.zeros((5, 4)), np.zeros(5, [("t", int), ("x", int)]), array([1, 2]).reshape(2, 1):
        with pytest.raises(InputError, match="flat structured array"):
            from_array(other)
    with pytest.raises(InputError, match="'t' of the array holds <U1"):
        from_array(array(["a"], "U1"))
    with pytest.raises(InputError, match="no polarity"):
        from_array(array([1])[["t", "x", "y"]], ReadOptions(polarity="on"))
