"""A camera's events as text and other tables, through the common entry to all readers."""

import gzip
import io

import numpy as np
import pytest

from streamhawk import read_events
from streamhawk.errors import InputError
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events


def text(events, line, header=""):
    rows = (line.format(t=t, s=t / 1e6, x=x, y=y, p=int(on), sign=2 * on - 1, on=on) for t, x, y, on in events.tolist())
    return header + "\n".join(rows) + "\n"


def tiles(events):
    return [f"tile-x{x // 8}-y{y // 8}-{'on' if on else 'off'}" for _, x, y, on in events.tolist()]


@pytest.mark.parametrize(
    ("line", "header"),
    [
        ("{s:.9f} {x} {y} {p}", ""),
        ("{s:.9f} {x} {y} {p}", "64 48\n"),
        ("{t} {x} {y} {sign}", ""),
        ("{t}.0,{x}.0,{y}.0,{p}.0", "t,x,y,p\n"),
        ("{t} {x} {y} {p}", "t x y p\n"),
        ("{x},{y},{p},{t}", "%geometry:64,48\n"),
        ("{x}\t{y}\t{t}\t{p}", ""),
        ("{t},{x},{y},{on}", "timestamp,x,y,polarity\n"),
        ("{p};{y};{x};{t}", "Pol;Y;X;Time [us]\n"),
        ("{s:.18e} {x:e} {y:e} {p:e}", ""),
    ],
)
def test_text_is_read_with_no_flags_and_can_be_tiled(line, header, make_events, tmp_path):
    # These stamps have the size of seconds since 1970, and are a quarter of an hour of microseconds.
    events = make_events(start=913_716_224)
    events["x"][5] = 63
    path = tmp_path / "events.txt"
    path.write_text(text(events, line, header))
    assert read_events(path).times == pytest.approx((events["t"] - events["t"][0]) / 1e6, abs=1e-9)
    tiled = read_events(path, tiles="8x6", polarity="split")
    assert tiled.keys.tolist() == tiles(events)
    assert (tiled.description.sensor, tiled.description.tiles) == ((64, 48), (8, 6))


def test_faery_s_csv_states_the_sensor(faery, make_events, tmp_path):
    events = make_events(100)
    faery.events_stream_from_array(events, (128, 96)).to_file(tmp_path / "events.csv")
    assert read_events(tmp_path / "events.csv", tiles="16x12", polarity="split").keys.tolist() == tiles(events)


def test_pipes_parquet_and_npy_are_tiled_alike(make_events, tmp_path):
    import pyarrow as pa
    import pyarrow.parquet

    events = make_events(60_000)
    events["x"][-1] = 63
    pyarrow.parquet.write_table(pa.table({name: events[name] for name in "txyp"}), tmp_path / "a.parquet")
    np.save(tmp_path / "structured.npy", events)
    np.save(tmp_path / "plain.npy", np.stack([events[name].astype(np.int64) for name in "xytp"], axis=1))
    pipe = io.BytesIO(gzip.compress(text(events, "{t} {x} {y} {p}").encode()))
    for source in pipe, events, *tmp_path.iterdir():
        assert read_events(source, tiles="8x6", polarity="split").keys.tolist() == tiles(events)


def test_a_live_pipe_cannot_be_measured(make_events):
    data = text(make_events(100), "{t} {x} {y} {p}").encode()
    with pytest.raises(InputError, match="--sensor 640x480"):
        next(open_events(io.BytesIO(data), ReadOptions(tiles="8x6")).chunks())
    chunks = open_events(io.BytesIO(data), ReadOptions(tiles="8x6", sensor="64x48")).chunks()
    assert sum(map(len, chunks)) == 100


@pytest.mark.parametrize("row", ["9 -1 0 1", "9 1.5 0 1", "9 64 0 1", "9 0 0 2", "9 0 a 1", "9 0 0"])
def test_a_bad_row_is_reported_by_its_line_or_counted(row):
    data = "t x y p\n" + "1 2 3 1\n" * 30 + row + "\n10 2 3 0\n"
    with pytest.raises(InputError, match=r"line 32.*--skip-bad-rows"):
        read_events(io.StringIO(data), sensor="64x48")
    events = read_events(io.StringIO(data), sensor="64x48", skip_bad_rows=True)
    assert (len(events), events.description.skipped_rows) == (31, 1)


def test_other_tables_keep_their_unit_and_refuse_tiles():
    positions = "t,x,y,p\n1,0.5,2.5,1013\n2,0.7,2.4,1012\n"
    assert read_events(io.StringIO(positions)).times.tolist() == [0, 1]
    with pytest.raises(InputError, match="no pixels for --tiles"):
        read_events(io.StringIO("t,size\n1,5\n2,6\n"), tiles="2x2")


def test_whole_stamps_in_an_array_of_floats_are_microseconds_too():
    events = np.array([(5, 0, 0, 1), (255, 1, 1, 0)], [(field, float) for field in "txyp"])
    assert read_events(events).times == pytest.approx([0, 250e-6])


def test_a_table_whose_polarities_are_all_missing_says_so():
    with pytest.raises(InputError, match="no pixel and polarity"):
        read_events(io.StringIO("t,x,y,p\n5,1,2,\n9,3,4,\n"), tiles="2x2")
