"""AEDAT4 and Event Stream files, which faery decodes. What it takes on trust is checked here first."""

import re
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError, MissingExtraError
from streamhawk.formats.camera.events import RESET_ADVICE, Events, Recording, TruncatedError, camera_times, describe

AEDAT4_MAGIC = b"#!AER-DAT4.0\r\n"
EVENT_STREAM_MAGIC = b"Event Stream"

_LARGEST_HEADER = 2**20
_MOST_TAGS = 1000  # a stream takes about 25, and deep nesting overflows faery's stack
_HELD_PACKETS = 2  # a packet spans milliseconds, so whole ones do not share a stamp
_UNKNOWN_TYPE = re.compile(rb'(key="typeIdentifier"[^<>]*>)(?!EVTS|FRME|IMUS|TRIG)[^<>]{4}<')
_ES_HEADER = 20
_ES_READ = 2**16  # faery reads so many bytes for each array that it yields


def _faery(feature: str) -> Any:
    try:
        from faery import extension
    except ImportError:
        raise MissingExtraError._needed_for(feature, "camera") from None
    return extension


@contextmanager
def _decoding(path: Path, where: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in faery's Rust arrives as a BaseException whose class cannot be imported.
        if not isinstance(error, RuntimeError | ValueError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{path} is damaged {where}: {str(error)[:200]!r}. Copy it again") from None


def open_aedat4(path: Path) -> Recording:
    """Open an AEDAT4 file at its first stream of events. All other streams are skipped."""
    _faery("Reading AEDAT4")
    size = path.stat().st_size
    start, table = _aedat4_extent(path, size)
    with _decoding(path, "in its header"), _aedat4_decoder(path, start, start) as decoder:
        tracks = sorted((t.id, t.dimensions) for t in decoder.tracks() if t.data_type == "events")
    if not tracks:
        raise InputError(f"{path} has no stream of events: record the camera's 'events' output")
    wanted, sensor = tracks[0]
    # The position of the closing table is negative if the recorder never wrote one.
    end = size if table < 0 else table

    def blocks() -> Iterator[tuple[Events, int]]:
        with path.open("rb", buffering=0) as file, _aedat4_decoder(path, start, size) as decoder:
            position, is_date, latest, n_held = start, None, None, 0
            while position < end:
                # faery allocates whatever length a packet claims, and takes some cuts for the end.
                file.seek(position)
                track, length = struct.unpack("<II", file.read(8).ljust(8, b"\0"))
                if position + 8 + length > size:
                    raise TruncatedError(f"the packet at byte {position:,} runs past its end")
                with _decoding(path, f"in the packet at byte {position:,}"):
                    packet = _next_packet(decoder, is_wanted=track == wanted)
                position += 8 + length
                if track == wanted and len(packet):
                    events = _events(path, packet, packet["y"], packet["on"], is_date)
                    is_date = events.t.dtype.kind == "M"
                    # faery holds the clock still for as long as the stamps are behind it.
                    n_held, latest = n_held + 1 if events.t[-1] == latest else 0, events.t[-1]
                    if n_held == _HELD_PACKETS:
                        description.note(f"The stamps step back or stand still. {RESET_ADVICE}")
                    yield events, position

    description = describe(path, "AEDAT4", sensor)
    if len(tracks) > 1:
        description.note(f"The file has {len(tracks)} streams of events. Only the first was read.")
    cut = f"it has {size:,} bytes, and its packets should run to byte {table:,}" if table > size else None
    return Recording(description=description, size=size, blocks=blocks, cut=cut)


@contextmanager
def _aedat4_decoder(path: Path, start: int, end: int) -> Iterator[Any]:
    """Open the header, which runs to ``start``, and the packets up to ``end``.

    faery refuses a file with any stream of a type that it does not know, such as poses. It is then given a copy
    that calls those streams triggers, and its failure on each of their packets is passed over.
    """
    aedat = _faery("Reading AEDAT4").aedat
    with path.open("rb") as file, tempfile.TemporaryDirectory(prefix="streamhawk-") as folder:
        header, n_unknown = _UNKNOWN_TYPE.subn(rb"\1TRIG<", file.read(start))
        if n_unknown:
            path = Path(folder, "events.aedat4")
            with path.open("wb") as copy:
                copy.write(header)
                while piece := file.read(min(_LARGEST_HEADER, end - file.tell())):
                    copy.write(piece)
        with aedat.Decoder(path=path) as decoder:
            yield decoder


def _next_packet(decoder: Any, is_wanted: bool) -> Any:
    """Decode a packet. faery fails on one with no events, and on some frames, which are not needed here."""
    try:
        return next(decoder)[1]
    except RuntimeError as error:
        if "unknown packet track" in str(error) or (is_wanted and "empty events packet" not in str(error)):
            raise
        return ()


def _aedat4_extent(path: Path, size: int) -> tuple[int, int]:
    """Return where the packets start and end.

    The header is a FlatBuffers table of the compression, the end and an XML description. faery follows its
    offsets unchecked, and a wrong one would crash the process.
    """
    with path.open("rb") as file:
        file.seek(len(AEDAT4_MAGIC))
        length = int.from_bytes(file.read(4), "little")
        header = file.read(min(length, _LARGEST_HEADER))
    start = len(AEDAT4_MAGIC) + 4 + length
    if start > size and length <= _LARGEST_HEADER:
        raise InputError(f"{path} is truncated: it ends inside its header, and holds no events. Copy it again")

    def read(code: str, offset: int) -> Any:
        if length > _LARGEST_HEADER or not 0 <= offset <= length - struct.calcsize(code):
            raise ValueError("an offset points outside it")
        return struct.unpack_from(code, header, offset)[0]

    with _decoding(path, "in its header"):
        root = read("<I", 0)
        slots = root - read("<i", root)
        compression, table, text = (read("<H", slots + at) if at < read("<H", slots) else 0 for at in (4, 6, 8))
        read("<i", root + compression)
        end = read("<q", root + table) if table else -1
        string = root + text + read("<I", root + text)
        description = read(f"{read('<I', string)}s", string + 4).decode()
        if description.count("<") > _MOST_TAGS:
            raise ValueError(f"its description has over {_MOST_TAGS} tags")
        if not text or 0 <= end < start:
            raise ValueError("it lacks the description, or the end of the packets")
    return start, end


def open_event_stream(path: Path, head: bytes) -> Recording:
    """Open an Event Stream (.es) file of DVS or ATIS events. ATIS exposure measurements are skipped."""
    es = _faery("Reading Event Stream (.es)").es
    size = path.stat().st_size
    if size < _ES_HEADER:
        raise InputError(f"{path} is truncated: it ends inside its header, and holds no events. Copy it again")
    with _decoding(path, "in its header"), es.Decoder(path=path, t0=0) as decoder:
        kind, sensor = decoder.event_type, decoder.dimensions
    if kind not in ("dvs", "atis"):
        raise InputError(f"{path} holds {kind} events: streamhawk reads the DVS and ATIS types")
    if not all(sensor):
        raise InputError(f"{path} is damaged in its header: the sensor has no pixels. Copy it again")

    def blocks() -> Iterator[tuple[Events, int]]:
        position, last = _ES_HEADER, head[_ES_HEADER - 4 : _ES_HEADER]
        with es.Decoder(path=path, t0=0) as decoder:
            while True:
                with _decoding(path, f"after byte {position:,}"):
                    packet = next(decoder, None)
                if packet is None:
                    break
                position = min(position + _ES_READ, size)
                if len(packet):
                    last = struct.pack("<HH", packet["x"][-1], packet["y"][-1])
                if kind == "atis":
                    packet = packet[~packet["exposure"]]
                # This format counts rows from the bottom.
                rows = sensor[1] - 1 - packet["y"]
                yield (
                    _events(path, packet, rows, packet["on" if kind == "dvs" else "polarity"], False),
                    position,
                )
        # faery drops a partial record without a word. Only bytes that add time may follow the last pixel.
        with path.open("rb") as file:
            file.seek(max(size - _ES_READ, 0))
            tail = file.read().rstrip(b"\xfe\xff" if kind == "dvs" else b"\xfc\xfd\xfe\xff")
        if len(tail) >= len(last) and not tail.endswith(last):
            raise TruncatedError("it ends inside a record")

    return Recording(description=describe(path, "Event Stream", sensor), size=size, blocks=blocks)


def _events(path: Path, packet: NDArray[Any], y: Any, on: Any, is_date: bool | None) -> Events:
    times = camera_times(packet["t"], str(path), is_date)
    return Events(times, packet["x"].astype(np.uint32), y.astype(np.uint32), on.view(np.uint8) != 0)
