"""Structured NumPy arrays of events, as tonic, faery, Metavision and dv-processing hand them out."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.camera.events import BLOCK_EVENTS, Events, Recording
from streamhawk.formats.camera.source import CameraSource
from streamhawk.formats.camera.tiles import POLARITY_NAMES
from streamhawk.formats.options import NANOSECONDS, ReadOptions
from streamhawk.formats.source import Description, EventSource

TIME_NAMES = ("t", "ts", "time", "timestamp", "timestamps")


def _field(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """Return the first of the names that is one of those wanted, in any letter case."""
    return next((name for name in names if name.casefold() in wanted), None)


def is_event_array(array: NDArray[Any]) -> bool:
    """Whether an array has fields for the time, the pixel and the polarity."""
    names = array.dtype.names or ()
    return all(_field(names, wanted) for wanted in (TIME_NAMES, ["x"], ["y"], POLARITY_NAMES))


def from_array(array: NDArray[Any], options: ReadOptions | None = None, name: str = "the array") -> EventSource:
    """Read a structured array with the fields ``t``, ``x``, ``y`` and, if it is needed, ``p``.

    Whole stamps are microseconds unless ``options.unit`` says otherwise. A memory map is read in chunks.

    >>> events = np.array([(5, 0, 10, 1), (60, 40, 25, 0)], [(field, int) for field in "xytp"])
    >>> chunk = next(from_array(events, ReadOptions(tiles="2x2", sensor="64x48")).chunks())
    >>> [chunk.keys.names[code] for code in chunk.keys.codes]
    ['tile-x0-y0', 'tile-x1-y1']
    """
    options = options or ReadOptions()
    array = np.asanyarray(array)
    names = array.dtype.names or ()
    t = _field(names, TIME_NAMES if options.time is None else [str(options.time).casefold()])
    x, y, p = (_field(names, wanted) for wanted in (["x"], ["y"], POLARITY_NAMES))
    if not (t and x and y) or array.ndim != 1:
        raise InputError(
            f"{name} has the shape {array.shape} and the fields {list(names)}: give a flat structured array "
            f"with the fields {options.time or 't'}, x, y and p"
        )
    for field in filter(None, (t, x, y, p)):
        if array.dtype[field].kind not in ("iufmM" if field == t else "biuf"):
            raise InputError(f"the field {field!r} of {name} holds {array.dtype[field]}: give numbers")

    description = Description(name=name, format="event array", time=t)
    dtype = _time_type(array[t], options.unit, description)

    def blocks() -> Iterator[tuple[Events, int]]:
        for start in range(0, len(array), BLOCK_EVENTS):
            part = array[start : start + BLOCK_EVENTS]
            stamps = part[t]
            times = _times(stamps, dtype, description.unit)
            is_bad, events = pixel_events(times, part[x], part[y], part[p] if p else None)
            is_bad |= ~np.isfinite(times)
            if stamps.dtype == np.uint64:
                is_bad |= stamps >= 2**63
            if is_bad.any():
                fault = f"row {start + is_bad.argmax()}: {part[is_bad.argmax()]} is not a camera's event"
                if not options.skip_bad_rows:
                    raise InputError(f"{name}, {fault}. Mend it, or add --skip-bad-rows")
                description.skip(int(is_bad.sum()), [fault])
                events = events.take(~is_bad)
            yield events, (start + len(part)) * array.itemsize

    recording = Recording(description=description, size=array.nbytes, blocks=blocks, has_polarity=bool(p))
    return CameraSource(recording, options)


def pixel_events(
    times: NDArray[Any], x: NDArray[Any], y: NDArray[Any], polarity: NDArray[Any] | None
) -> tuple[NDArray[np.bool_], Events]:
    """Turn columns of numbers into events, and mark the rows that are none. A polarity of 0 or -1 is off."""
    with np.errstate(invalid="ignore"):
        column, row = x.astype(np.uint16), y.astype(np.uint16)
    is_bad = (column != x) | (row != y)
    if polarity is None:
        polarity = np.ones(len(times), np.bool_)
    on = polarity == 1
    is_bad |= ~(on | (polarity == 0) | (polarity == -1))
    return is_bad, Events(times, column.astype(np.uint32), row.astype(np.uint32), on)


def are_whole(stamps: NDArray[Any]) -> bool:
    """Whether there are stamps and all are whole, if only as 5.0. No camera counts in whole seconds."""
    return bool(len(stamps) and np.all(np.isfinite(stamps) & (stamps == np.floor(stamps))))


def integer_unit(first: int) -> tuple[str, str]:
    """Return the unit of whole stamps, and a note that says so. Cameras count µs, and ROS ns from 1970."""
    unit = "ns" if first > 10**18 else "us"
    return unit, f"The camera's whole stamps were taken as {unit} (--unit changes that)."


def _time_type(stamps: NDArray[Any], unit: str | None, description: Description) -> np.dtype[Any]:
    if stamps.dtype.kind in "mM":
        description.unit = "date" if stamps.dtype.kind == "M" else "clock"
        return stamps.dtype.newbyteorder("=")
    description.unit = unit
    if unit is None and are_whole(stamps[:BLOCK_EVENTS]):
        unit, note = integer_unit(int(stamps[0]))
        description.unit = unit
        description.note(note)
    if stamps.dtype.kind == "f" or not len(stamps) or unit not in ("s", "ms", "us", "ns"):
        return np.dtype(np.float64)
    # No camera runs for 30 years, so a stamp that large counts from 1970.
    is_date = int(stamps[0]) * NANOSECONDS[unit] > 10**18
    return np.dtype(f"{'datetime64' if is_date else 'timedelta64'}[{unit}]")


def _times(stamps: NDArray[Any], dtype: np.dtype[Any], unit: str | None) -> NDArray[Any]:
    if dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return stamps.astype(np.float64) * (NANOSECONDS[unit] / 1e9 if unit else 1)
    return stamps.astype(dtype) if stamps.dtype.kind in "mM" else stamps.astype(np.int64).view(dtype)
