"""A damaged file gives events or an InputError: no other exception, and no crash inside faery."""

import contextlib
import struct

import numpy as np
import pytest

from streamhawk import read_events
from streamhawk.errors import InputError
from streamhawk.formats.camera import open_camera
from streamhawk.formats.options import ReadOptions

MAGIC = b"#!AER-DAT4.0\r\n"


def read(path, **options):
    return sum(map(len, open_camera(path, ReadOptions(**options)).chunks()))


def aedat4_header(description):
    table = struct.pack("<I6HiI", 16, 10, 8, 0, 0, 4, 0, 12, 4)
    body = table + struct.pack("<I", len(description)) + description + b"\0"
    return MAGIC + struct.pack("<I", len(body)) + body


@pytest.fixture
def plain_aedat4(make_events, write):
    """An uncompressed file, its bytes, and where its first packet starts."""
    path = write(make_events(60), "aedat4", compression=None)
    data = bytearray(path.read_bytes())
    return path, data, len(MAGIC) + 4 + int.from_bytes(data[14:18], "little")


def test_random_damage_is_read_or_refused(format_name, make_events, write):
    path = write(make_events(60), format_name)
    whole, random, counts = path.read_bytes(), np.random.default_rng(0), []
    for trial in range(300):
        data = bytearray(whole)
        position = random.integers(len(data) if trial % 2 else 80)
        data[position : position + random.integers(1, 5)] = random.bytes(random.integers(1, 5))
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            counts.append(read(path, tiles="2x2", skip_bad_rows=trial % 3 == 0))
    assert 0 < len(counts) < 300


def test_no_offset_in_an_aedat4_header_is_followed_blindly(plain_aedat4):
    path, data, _ = plain_aedat4
    refused = 0
    for position in range(len(MAGIC), data.index(b"<dv")):
        path.write_bytes(data[:position] + b"\xff\xff\xff\x7f" + data[position + 4 :])
        try:
            assert read(path) == 60
        except InputError:
            refused += 1
    assert refused > 20


def test_a_deeply_nested_aedat4_description_is_refused(faery, tmp_path):
    nodes = b"<node>" * 50_000 + b"</node>" * 50_000
    (tmp_path / "deep.aedat4").write_bytes(aedat4_header(b"<dv>" + nodes + b"</dv>"))
    with pytest.raises(InputError, match="damaged in its header"):
        read(tmp_path / "deep.aedat4")


@pytest.mark.parametrize(
    ("packet", "message"),
    [((0, 2**32 - 1), "truncated"), ((0, 3), "damaged in the packet"), ((77, 3), "unknown packet track")],
)
def test_a_wrong_aedat4_packet_header_is_refused(packet, message, plain_aedat4):
    path, data, start = plain_aedat4
    struct.pack_into("<II", data, start, *packet)
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read(path)


def test_a_stamp_that_no_clock_shows_is_refused(make_events, write):
    with pytest.raises(InputError, match="no clock shows"):
        read(write(make_events(10, start=2**62), "aedat4"))


def test_the_name_of_a_file_does_not_excuse_a_damaged_packet(plain_aedat4):
    path, data, start = plain_aedat4
    data[start + 16 : start + 20] = b"????"
    (path := path.with_name("empty room.aedat4")).write_bytes(data)
    with pytest.raises(InputError, match="damaged in the packet"):
        read(path)


def test_an_aedat4_clock_that_steps_back_is_pointed_out(make_events, write):
    events = make_events(60)
    path = write(events, "aedat4", compression=None)
    assert read_events(path).description.notes == []
    path.write_bytes(path.read_bytes().replace(events["t"][25].tobytes(), struct.pack("<Q", 10**6)))
    assert "step back" in read_events(path).description.notes[0]


def test_an_event_stream_with_no_pixels_is_refused(faery, tmp_path):
    (tmp_path / "flat.es").write_bytes(b"Event Stream\2\0\0\1" + struct.pack("<HH", 64, 0) + b"\xff")
    with pytest.raises(InputError, match="no pixels"):
        read(tmp_path / "flat.es")
