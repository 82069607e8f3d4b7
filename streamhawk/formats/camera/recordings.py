"""Files of fixed-width records: Prophesee's .raw and .dat, with their text header, and N-MNIST."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.camera import records
from streamhawk.formats.camera.events import Events, Recording, describe

# Records follow the header directly and may begin with '%' too. A time word never passes for such a line.
_HEADER_LINE = re.compile(rb"(?:% *\r?\n)*%([ -~]{3}[^\x00-\x08\x0a-\x1f]*)\r?\n")
_ENCODINGS = {"2": "EVT2", "2.0": "EVT2", "2.1": "EVT21", "3": "EVT3", "3.0": "EVT3"}
_DAT_PIXEL_TYPES, _DAT_TRIGGER_TYPE = (b"\x00", b"\x0c"), b"\x0e"
# Few enough for the passes over a block to stay in the cache.
_BLOCK_RECORDS = 2**16

# Older recordings name their sensor and leave its size unsaid.
_VGA, _HD = (640, 480), (1280, 720)
_SENSOR_NAMES = {"genx320": (320, 320), "gen3": _VGA, "gen4": _HD, "imx636": _HD, "imx646": _HD}
# The oldest name only their system. These are the encoding and the size that OpenEB takes each one to have.
_SYSTEMS = {
    str(system): meaning
    for meaning, systems in {
        ("EVT2", _VGA): (21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162),
        ("EVT2", _HD): (26, 31, 39),
        ("EVT3", _VGA): (40,),
        ("EVT3", _HD): (30, 46, 48, 49, 50),
    }.items()
    for system in systems
}


def _parse_header(head: bytes) -> tuple[dict[str, str], int]:
    fields: dict[str, str] = {}
    end = 0
    while "end" not in fields and (line := _HEADER_LINE.match(head, end)):
        name, _, value = line[1].decode("latin-1").strip().casefold().partition(" ")
        fields[name], end = value.strip(), line.end()
    return fields, end


def _is_dat(head: bytes, end: int) -> bool:
    return head[end : end + 1] in (*_DAT_PIXEL_TYPES, _DAT_TRIGGER_TYPE) and head[end + 1 : end + 2] == b"\x08"


def _is_raw(fields: dict[str, str]) -> bool:
    stated = fields.get("evt") in _ENCODINGS or fields.get("format", "").startswith("evt")
    return (
        stated
        or fields.get("system_id") in _SYSTEMS
        or ("serial_number" in fields and bool({"system_id", "plugin_name"} & fields.keys()))
    )


def is_prophesee(head: bytes) -> bool:
    """Whether a file starts as a .raw or .dat file does. A table with '%' comments does not."""
    fields, end = _parse_header(head)
    return bool(fields) and (_is_raw(fields) or _is_dat(head, end))


def open_prophesee(path: Path, head: bytes) -> Recording:
    """Read the header of a .raw or .dat file."""
    fields, start = _parse_header(head)
    encoding, *settings = fields.get("format", "").split(";")
    fields |= {name.strip(): value.strip() for name, _, value in (part.partition("=") for part in settings)}
    encoding = encoding.strip().upper().removesuffix(".0").replace(".", "")
    encoding = encoding or _ENCODINGS.get(fields.get("evt", ""), "")
    encoding = encoding or _SYSTEMS.get(fields.get("system_id", ""), ("",))[0]
    decoder: Callable[[], records.Decoder]
    # A .dat file converted from a .raw file keeps that file's header lines.
    if _is_dat(head, start) and ("data" in fields or "version" in fields or not _is_raw(fields)):
        if head[start : start + 1] == _DAT_TRIGGER_TYPE:
            raise InputError(f"{path} holds trigger events, which have no pixels: give the file of CD events")
        name, decoder = "DAT", partial(records.Dat, 1 if fields.get("version") == "1" else 2)
        start += 2
    elif encoding == "EVT2":
        name, decoder = "EVT 2.0", records.Evt2
    elif encoding == "EVT21":
        order = fields.get("endianness", "legacy" if 0 < _number(fields.get("system_id")) < 55 else "little")
        name, decoder = "EVT 2.1", partial(records.Evt21, order == "legacy")
    elif encoding == "EVT3":
        name, decoder = "EVT 3.0", records.Evt3
    else:
        stated = f"the encoding {encoding[:40]!r}" if encoding else "no encoding"
        raise InputError(
            f"the header of {path} states {stated}: streamhawk reads EVT 2.0, 2.1 and 3.0, "
            "named by a line such as '% evt 3.0'"
        )
    return _recording(path, name, start, decoder, _sensor(fields), _number(fields.get("t0")))


def _number(text: str | None) -> int:
    return int(text) if text and re.fullmatch("[0-9]{1,18}", text) else 0


def _sensor(fields: dict[str, str]) -> tuple[int, int] | None:
    across, _, down = fields.get("geometry", "").partition("x")
    for width, height in (fields.get("width"), fields.get("height")), (across, down):
        size = _number(width), _number(height)
        if all(0 < side <= 2**16 for side in size):
            return size
    # A plugin serves several sensors, so its name comes last.
    if system := _SYSTEMS.get(fields.get("system_id", "")):
        return system[1]
    names = fields.get("sensor_name") or fields.get("plugin_name", "")
    return next((size for name, size in _SENSOR_NAMES.items() if name in names), None)


def open_nmnist(path: Path, head: bytes) -> Recording:
    """Open a .bin file. The format has no header, so check that the stamps make sense."""
    events = records.Nmnist()(head[: len(head) - len(head) % records.Nmnist.record_size])
    if np.count_nonzero(events.t[1:] < events.t[:-1]) > len(events) // 100 + 1:
        raise InputError(
            f"{path} is not in the N-MNIST format, the only one read from a .bin file: its stamps are out of "
            "order. Save other binary data as .npy or Parquet"
        )
    is_digit = len(head) == path.stat().st_size and bool(np.all((events.x < 34) & (events.y < 34)))
    return _recording(path, "N-MNIST", 0, records.Nmnist, (34, 34) if is_digit else None, 0)


def _recording(
    path: Path,
    name: str,
    start: int,
    decoder: Callable[[], records.Decoder],
    sensor: tuple[int, int] | None,
    first_time: int,
) -> Recording:
    size, width = path.stat().st_size, decoder().record_size
    spare = (size - start) % width

    def blocks() -> Iterator[tuple[Events, int]]:
        decode = decoder()
        with path.open("rb") as file:
            file.seek(start)
            # The size is that of the moment of opening, so every pass over a growing file is the same.
            while data := file.read(min(_BLOCK_RECORDS * width, size - spare - file.tell())):
                events = decode(data[: len(data) - len(data) % width])
                if first_time:
                    events.t[...] += np.timedelta64(first_time, "us")
                yield events, file.tell()

    cut = f"its last record, at byte {size - spare:,}, has {spare} of its {width} bytes" if spare else None
    return Recording(description=describe(path, name, sensor), size=size, blocks=blocks, cut=cut)
