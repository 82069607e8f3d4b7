"""The file of ``--mask``: the records that ``--pixels`` wrote."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamhawk.errors import InputError

# The records of a quarter of a million pixels, which is far more than are worth masking.
_MOST_BYTES = 2**24
# A check takes about 130 bytes for each pixel. The largest sensors have a million.
MAX_SIDE = 2048
_ADVICE = "make it with 'streamhawk fit RECORDING --pixels --json'"


@dataclass(frozen=True)
class Mask:
    """Pixels as (x, y), and the name of their file."""

    name: str
    pixels: frozenset[tuple[int, int]] = field(repr=False)


def read_mask(path: Any) -> Mask:
    """Read JSON Lines or one JSON array. Records of other types, such as models, are passed over."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"--mask {path!r:.60} is not the name of a file")
    name = os.fsdecode(path)
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read --mask {name}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"--mask {name} is over the limit of {_MOST_BYTES >> 20} MiB: keep only its pixel records")
    pixels = set()
    for place, record in _records(data.decode(json.detect_encoding(data), "replace"), name):
        if isinstance(record, dict) and record.get("type") not in (None, "pixel"):
            continue
        x, y = (_coordinate(record.get(axis)) if isinstance(record, dict) else None for axis in "xy")
        if x is None or y is None:
            raise InputError(
                f"--mask {name}, {place}: {json.dumps(record):.80} names no pixel: "
                f'give "x" and "y" as whole numbers from 0 to {MAX_SIDE - 1}'
            )
        pixels.add((x, y))
    return Mask(name, frozenset(pixels))


def _records(text: str, name: str) -> Iterator[tuple[str, Any]]:
    decoder, line, text = json.JSONDecoder(), 1, text.rstrip("\x1a")
    start = end = 0
    try:
        while (begin := _skip_blanks(text, end)) < len(text):
            line, start = line + text.count("\n", start, begin), begin
            value, end = decoder.raw_decode(text, start)
            if isinstance(value, list):
                yield from ((f"item {number}", item) for number, item in enumerate(value, 1))
            else:
                yield f"line {line}", value
    except (ValueError, RecursionError) as error:
        raise InputError(f"--mask {name}, line {getattr(error, 'lineno', line)}: this is not JSON: {_ADVICE}") from None


def _skip_blanks(text: str, at: int) -> int:
    while at < len(text) and text[at] in " \t\r\n\ufeff":
        at += 1
    return at


def _coordinate(value: Any) -> int | None:
    """Other programs write 3 as 3.0, or as text."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return int(number) if 0 <= number < MAX_SIDE and number.is_integer() and not isinstance(value, bool) else None
