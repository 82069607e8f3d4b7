"""Camera files, written by faery's encoders or byte by byte."""

import gzip
import io
import struct
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from streamhawk import read_events
from streamhawk.errors import InputError, MissingExtraError
from streamhawk.formats.camera import is_camera, open_camera
from streamhawk.formats.chunk import concatenate
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events

EPOCH = 1_605_537_493_718_345


def stamps(path, **options):
    return concatenate(list(open_camera(path, ReadOptions(**options)).chunks())).times


def evt2(path, times, header=b"% evt 2.0\n", x=5, y=7):
    times = np.asarray(times, np.int64)
    words = np.stack([8 << 28 | times >> 6, (times & 63) << 22 | x << 11 | y], axis=1)
    path.write_bytes(header + words.astype("<u4").tobytes())
    return path


def test_every_event_comes_back_as_faery_wrote_it(format_name, make_events, write, read_pixels):
    events = make_events()
    path = write(events, format_name)
    assert is_camera(path)
    assert read_pixels(path) == events.tolist()
    source = open_camera(path)
    assert next(source.chunks()).times.dtype == "timedelta64[us]"
    assert (source.description.sensor, source.description.tick) == ((64, 48), 1e-6)
    assert source.bytes_done == source.bytes_total == path.stat().st_size


@pytest.mark.parametrize(("format_name", "span"), [("evt2", 2**34), ("evt3", 2**27), ("dat2", 2**34)])
def test_the_origin_in_the_header_and_the_clock_wraps_count(format_name, span, make_events, write, read_pixels):
    events = make_events(start=123_456_789, gap=span // 400)
    assert events["t"][-1] - events["t"][0] > span
    assert read_pixels(write(events, format_name, zero_t0=True)) == events.tolist()


def test_a_long_file_comes_in_several_chunks(format_name, make_events, write):
    events = make_events(700_000, gap=2)
    chunks = list(open_camera(write(events, format_name)).chunks())
    assert len(chunks) > 1
    assert np.array_equal(concatenate(chunks).times.astype(np.uint64), events["t"])


def test_memory_does_not_grow_with_the_file(tmp_path):
    peaks = []
    for count in 1_000_000, 4_000_000:
        path = evt2(tmp_path / "long.raw", np.arange(count))
        tracemalloc.start()
        assert sum(map(len, open_camera(path, ReadOptions(tiles="2x2")).chunks())) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("compression", [None, ("lz4", 1), ("zstd", 3)])
def test_aedat4_stamps_from_1970_are_dates(compression, make_events, write):
    events = make_events(start=EPOCH)
    times = stamps(write(events, "aedat4", compression=compression))
    assert np.array_equal(times, events["t"].astype(np.int64).view("datetime64[us]"))


def test_aedat4_gives_its_first_event_stream_among_other_packets(faery, tmp_path, make_events, read_pixels):
    aedat = faery.extension.aedat

    def node(name, attributes, *nodes):
        values = {
            key: aedat.DescriptionAttribute("int" if isinstance(value, int) else "string", value)
            for key, value in attributes.items()
        }
        return aedat.DescriptionNode(name, f"/{name}/", values, list(nodes))

    size = {"sizeX": 64, "sizeY": 48}
    kinds = "TRIG", "EVTS", "EVTS"
    streams = [node(str(i), {"typeIdentifier": kind}, node("info", size)) for i, kind in enumerate(kinds)]
    events, path = make_events(100), tmp_path / "stereo.aedat4"
    with aedat.Encoder(path, [node("outInfo", {}, *streams)], ("lz4", 1)) as encoder:
        encoder.write(2, make_events(30, seed=1))
        encoder.write(1, events[:50])
        encoder.write(0, np.ones(3, [("t", "<u8"), ("source", "u1")]))
        encoder.write(1, events[:0])
        encoder.write(1, events[50:])
    assert read_pixels(path) == events.tolist()
    assert "2 streams of events" in open_camera(path).description.notes[0]
    # dv-processing also writes poses and bounding boxes, which faery does not know.
    for kind in (b"POSE", b"BBOX"):
        (other := tmp_path / "other.aedat4").write_bytes(path.read_bytes().replace(b">TRIG<", b">" + kind + b"<"))
        assert read_pixels(other) == events.tolist()


@pytest.mark.parametrize(
    ("system", "encoding", "sensor"),
    [
        (23, "EVT 2.0", (640, 480)),
        (39, "EVT 2.0", (1280, 720)),
        (40, "EVT 3.0", (640, 480)),
        (48, "EVT 3.0", (1280, 720)),
    ],
)
def test_an_old_header_names_only_the_system(system, encoding, sensor, tmp_path):
    (path := tmp_path / "old.raw").write_bytes(b"%% Date 2019-01-01\n%% system_ID %d\n" % system + bytes(8))
    description = open_camera(path).description
    assert (description.format, description.sensor) == (encoding, sensor)


def test_atis_exposure_measurements_are_skipped(faery, tmp_path, read_pixels):
    records = [(10 << 2 | 0b10, 3, 0), (5 << 2 | 0b01, 4, 1), (0 << 2 | 0b00, 5, 47)]
    path = tmp_path / "atis.es"
    header = b"Event Stream\x02\x00\x00\x02" + struct.pack("<HH", 64, 48)
    path.write_bytes(header + b"".join(struct.pack("<BHH", *record) for record in records) + b"\xfd")
    assert read_pixels(path) == [(10, 3, 47, 1), (15, 5, 0, 0)]


def test_dat_of_the_2d_type_with_no_size_as_in_ncars(tmp_path):
    path = tmp_path / "obj_0_td.dat"
    records = np.array([[0, 25 | 8 << 14], [35, 77 | 41 << 14 | 1 << 28]], "<u4")
    path.write_bytes(b"% Data file containing Event2d events.\n% Version 2\n\x00\x08" + records.tobytes())
    assert stamps(path).astype(int).tolist() == [0, 35]
    description = open_camera(path, ReadOptions(tiles="2x2")).description
    assert description.sensor == (78, 42)
    assert "--sensor" in description.notes[0]


def test_nmnist(tmp_path, read_pixels):
    path = tmp_path / "00001.bin"
    path.write_bytes(bytes([7, 15, 0x80, 2, 0x8E, 19, 18, 0, 0x0B, 0xB7]))
    assert is_camera(path)
    assert read_pixels(path) == [(654, 7, 15, 1), (2999, 19, 18, 0)]
    assert open_camera(path).description.sensor == (34, 34)


@pytest.mark.parametrize(
    ("order", "words"),
    [("little", [0, 8 << 28 | 1, 0b101, 32 << 11]), ("legacy", [8 << 28 | 1, 0, 32 << 11, 0b101])],
)
def test_evt21_in_both_orders(order, words, tmp_path, read_pixels):
    path = tmp_path / "genx320.raw"
    header = f"% endianness {order}\n% format EVT21;height=320;width=320\n% end\n"
    path.write_bytes(header.encode() + np.array(words, "<u4").tobytes())
    assert read_pixels(path) == [(64, 32, 0, 0), (64, 34, 0, 0)]


@pytest.mark.parametrize(
    ("header", "sensor"),
    [
        (b"% evt 2.0\n% format EVT2;height=720;width=1280\n% end\n", (1280, 720)),
        (b"% evt 2.0\r\n%\r\n% geometry 320x240\r\n", (320, 240)),
        (b"% plugin_name hal_plugin_gen3_fx3\n% evt 2.0\n", (640, 480)),
        (b"% plugin_name hal_plugin_gen41_evk3\n% evt 2.0\n", (1280, 720)),
        (b"% serial_number 00000157\n% system_ID 21\n", (640, 480)),
        (b"% evt 2.0\n% operator J\xf6rg\n% geometry 0x99999999\n", None),
    ],
)
def test_the_size_of_the_sensor_comes_from_the_header(header, sensor, tmp_path):
    path = evt2(tmp_path / "recording", [1, 2], header)
    assert open_camera(path).description.sensor == sensor
    assert stamps(path).astype(int).tolist() == [1, 2]


def test_a_first_word_that_looks_like_a_header_line_is_data(tmp_path):
    first = int.from_bytes(b"% \n", "little") << 6
    assert stamps(evt2(tmp_path / "a.raw", [first])).astype(int).tolist() == [first]


def test_jitter_is_sorted_out_across_chunks_and_a_reset_is_reported(tmp_path):
    times = 100 + np.arange(800_000) + np.random.default_rng(0).integers(-50, 50, 800_000)
    assert np.array_equal(stamps(evt2(tmp_path / "a.raw", times)).astype(int), np.sort(times))
    source = open_camera(evt2(tmp_path / "b.raw", [5_000_000, 5_000_001, 3, 4]))
    assert next(source.chunks()).times.astype(int).tolist() == [5_000_000, 5_000_001, 3, 4]
    assert "reset" in source.description.notes[0]


def test_a_truncated_file_says_so_and_can_be_read_up_to_the_cut(format_name, make_events, write):
    events = make_events()
    path = write(events, format_name)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) * 2 // 3] if format_name == "aedat4" else data[:-1])
    with pytest.raises(InputError, match=r"events\.\w+ is truncated.*--skip-bad-rows"):
        stamps(path)
    source = open_camera(path, ReadOptions(skip_bad_rows=True))
    times = concatenate(list(source.chunks())).times.astype(np.uint64)
    assert len(events) // 3 < len(times) < len(events)
    assert np.array_equal(times, events["t"][: len(times)])
    assert "truncated" in source.description.notes[0]


@pytest.mark.parametrize("format_name", ["aedat4", "es"])
@pytest.mark.parametrize("length", [0, 5, 15, 19])
def test_a_file_cut_inside_its_header_says_so(format_name, length, make_events, write):
    path = write(make_events(10), format_name)
    path.write_bytes(path.read_bytes()[:length])
    assert is_camera(path)
    with pytest.raises(InputError, match="truncated"):
        open_camera(path)


def test_a_pixel_off_the_sensor_stops_the_reading_or_is_counted(tmp_path):
    path = evt2(tmp_path / "a.raw", [1, 2, 3], b"% evt 2.0\n% geometry 64x48\n", x=np.array([1, 64, 2]))
    with pytest.raises(InputError, match=r"\(64, 7\) is off the 64x48 sensor.*--sensor"):
        stamps(path)
    assert len(stamps(path, sensor="65x48")) == 3
    source = open_camera(path, ReadOptions(skip_bad_rows=True))
    assert sum(map(len, source.chunks())) == 2
    assert source.description.skipped_rows == 1


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("matlab.dat", b"% spike times\n% Version 2\n0.1\n0.2\n"),
        ("times.bin", b"1\n2\n3\n"),
        ("times.raw", "1\n2\n".encode("utf-16")),
        ("log.txt", b"Event Stream of March\nt\n1\n"),
        ("times.csv.gz", gzip.compress(b"t\n1\n", mtime=0)),
        ("empty.raw", b""),
    ],
)
def test_other_files_are_not_taken_for_cameras(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert not is_camera(tmp_path / name)
    assert not is_camera(tmp_path / "absent.aedat4")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("old.aedat", b"#!AER-DAT3.1\r\n", "version '3.1'"),
        ("frames.raw", b"% format HISTO3D\n% serial_number 1\n% system_ID 64\n", "encoding 'HISTO3D'"),
        ("bare.raw", b"\x2d\x8b\x00\x60", "% evt 3.0"),
        ("trigger.dat", b"% Version 2\n\x0e\x08", "trigger events"),
        ("floats.bin", np.random.default_rng(0).random(500).cumsum().tobytes(), "not in the N-MNIST format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_formats_that_are_not_read_are_named(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert is_camera(tmp_path / name)
    with pytest.raises(InputError, match=message):
        open_camera(tmp_path / name)


@pytest.mark.parametrize("options", [{"unit": "ms"}, {"time": "stamp"}])
def test_flags_for_tables_are_refused(options, tmp_path):
    with pytest.raises(InputError, match="does not apply"):
        stamps(evt2(tmp_path / "a.raw", [1]), **options)


@pytest.mark.parametrize("start", [b"#!AER-DAT4.0\r\n", b"Event Stream\x02"])
def test_a_missing_extra_gives_the_install_command(start, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "faery", None)
    (tmp_path / "events").write_bytes(start + bytes(100))
    with pytest.raises(MissingExtraError, match=r"pip install .*\[camera\]"):
        open_camera(tmp_path / "events")


def test_prophesee_files_load_neither_faery_nor_numba(tmp_path):
    script = (
        "import sys; from streamhawk.formats import camera; list(camera.open_camera(sys.argv[1]).chunks()); "
        "assert not {'faery', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, evt2(tmp_path / "a.raw", [1])], check=True)


def test_a_recording_may_be_packed_or_piped(format_name, make_events, write, pixels, per_pixel, tmp_path):
    events = make_events(300)
    data = write(events, format_name).read_bytes()
    (tmp_path / "packed").write_bytes(gzip.compress(data))
    for source in (open_events(tmp_path / "packed", per_pixel), open_events(io.BytesIO(data), per_pixel)):
        assert pixels(source.sorted_chunks()) == events.tolist()
        assert (source.description.tiles, source.description.tick) == ((64, 48), 1e-6)


def test_the_faults_of_a_piped_recording_are_told_under_its_own_name():
    data = b"% evt 2.0\n" + struct.pack("<II", 8 << 28, 1 << 28)
    with pytest.raises(InputError, match=r"^the input is truncated"):
        read_events(io.BytesIO(data + b"\0"))
    assert "truncated" in read_events(io.BytesIO(data + b"\0"), skip_bad_rows=True).description.notes[0]
    with pytest.raises(InputError, match="not read live"):
        next(open_events(io.BytesIO(data)).chunks())
