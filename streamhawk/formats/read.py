"""Opening any file of events."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats import camera
from streamhawk.formats.chunk import Chunk, Labels, concatenate
from streamhawk.formats.doubts import Doubts
from streamhawk.formats.inputs import Input, Readable
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.source import Description, EventSource
from streamhawk.formats.spool import Order


def open_events(source: Readable | NDArray[Any], options: ReadOptions | None = None) -> EventSource:
    """Open a path, "-" for standard input, an open file, or a camera's structured array.

    Nothing is read from a pipe until the chunks are asked for.
    """
    options = options or ReadOptions()
    if isinstance(source, np.ndarray):
        return camera.from_array(source, options)
    opened = Input(source)
    if opened.path and camera.is_camera(opened.path):
        return camera.open_camera(opened.path, options)
    if opened.path and (array := _camera_array(opened, options)) is not None:
        return camera.from_array(array, options, opened.name)
    from streamhawk.formats.tabular.source import TableSource

    return TableSource(opened, options)


def _camera_array(source: Input, options: ReadOptions) -> NDArray[Any] | None:
    try:
        with source.path.open("rb") as file:  # type: ignore[union-attr]
            if file.read(6) != b"\x93NUMPY":
                return None
        array = np.load(source.as_file(), mmap_mode="r")
    except Exception:  # The table reader says what is wrong with it.
        return None
    return array if camera.is_event_array(array) or (options.uses_pixels and array.dtype.names) else None


@dataclass(frozen=True, eq=False)
class Events:
    """The events of a file, oldest first.

    Attributes
    ----------
    times
        Time since the first event: in seconds wherever the unit is known or given, and otherwise as written.
    origin
        The time of the first event: a ``numpy.datetime64`` (UTC) for dates and epoch stamps, and otherwise a
        number in the unit of ``times``.
    channels, keys
        One label for each event, or None.
    description
        The column and unit that were used, what was assumed, and the rows that were skipped.
    marks
        With the option ``mark``, one number for each event, or NaN where it is missing.
    """

    times: NDArray[np.float64]
    origin: np.datetime64 | float | int
    channels: NDArray[Any] | None
    keys: NDArray[Any] | None
    description: Description
    marks: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        span = f"{self.times[-1]:g}{' s' if self.description.unit else ''}"
        return f"<{len(self):,} events over {span} from {self.description.name}: {self.description.summary()}>"


def read_events(
    path: Readable | NDArray[Any],
    time: str | int | None = None,
    unit: str | None = None,
    channel: str | int | None = None,
    **options: Any,
) -> Events:
    """Read all the events of a file, and sort them.

    The format, the column of the time and its unit are detected. Where the file leaves a doubt, or has a bad
    row, an ``InputError`` names the cause and the option that settles it.

    Parameters
    ----------
    path
        A table, log, JSON, workbook, array or camera file, packed or not; "-" for standard input; an open
        file; or a camera's structured array.
    time, channel
        Columns, by name or by number from 0. ``time="date,time"`` joins two.
    unit
        The unit of numeric times, such as ``"ms"``.
    **options
        The other input flags of the command line: ``key``, ``mark``, ``where``, ``count``, ``gaps``,
        ``time_format``, ``year``, ``day_first``, ``decimal``, ``timezone``, ``encoding``, ``sheet`` and
        ``skip_bad_rows``, and for cameras ``tiles``, ``region``, ``polarity``, ``sensor`` and ``mask``.

    Examples
    --------
    >>> import io
    >>> events = read_events(io.StringIO("id;Time (ms);side\\n1;250,5;buy\\n2;0,5;sell\\n"), channel="side")
    >>> events.times.tolist(), events.channels.tolist()
    ([0.0, 0.25], ['sell', 'buy'])
    """
    known = [field.name for field in fields(ReadOptions) if field.name != "pixels"]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"unknown option {unknown[0]!r}: the options are {', '.join(known)}")
    source = open_events(path, ReadOptions(time=time, unit=unit, channel=channel, **options))
    order, chunks = Order(), []
    for chunk in filter(len, source.all_chunks()):
        order.see(chunk.times)
        chunks.append(chunk)
    if not chunks:
        raise source.description.no_events()
    whole: Chunk = order.sort(concatenate(chunks))
    chunks.clear()
    doubts = Doubts()
    doubts.see(whole)
    source.description.notes += doubts.notes()
    times, origin = _from_origin(whole.times)
    if not np.isfinite(times[-1]):
        raise InputError(f"{source.description.name}: the times span more than a float can hold")
    return Events(times, origin, _spell(whole.channels), _spell(whole.keys), source.description, whole.marks)


def _from_origin(times: NDArray[Any]) -> tuple[NDArray[np.float64], Any]:
    if times.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return times - times[0], float(times[0])
    # Unsigned, the difference of any two 64-bit integers is exact.
    counts = times.view(np.uint64)
    elapsed = np.subtract(counts, counts[0], out=np.empty(len(counts)), dtype=np.uint64, casting="unsafe")
    if times.dtype.kind == "i":
        return elapsed, int(times[0])
    per_second = np.timedelta64(1, "s") / np.ones(1, times.dtype.str.replace("M", "m"))[0]
    elapsed /= per_second
    return elapsed, times[0] if times.dtype.kind == "M" else float(times[0] / np.timedelta64(1, "s"))


def _spell(labels: Labels | None) -> NDArray[Any] | None:
    if labels is None:
        return None
    # Fixed-width text is quick to compare, but one long label would widen every row.
    is_short = max(map(len, labels.names)) <= 16
    return np.array(labels.names, str if is_short else object)[labels.codes]
