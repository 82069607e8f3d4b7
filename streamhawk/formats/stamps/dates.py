"""Dates and clock times as text, to seconds and nanoseconds, a column at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.cells import from_text, text_buffers, to_numpy
from streamhawk.formats.stamps.spelling import Layout, layout_of, plain

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]

# The first day of every month from the year 0 on, in days since 1970.
_MONTH_STARTS = np.arange(-1970 * 12, 8030 * 12 + 1).astype("M8[M]").astype("M8[D]").view(np.int64)


@dataclass(frozen=True)
class Group:
    """The rows of a column that share a shape, and their bytes, one row each."""

    layout: Layout
    rows: NDArray[np.intp] | slice
    characters: NDArray[np.uint8]

    def number(self, name: str) -> Any:
        """Return a field of every row, or 0 if the shape has none. A fraction comes in nanoseconds."""
        if name not in self.layout.spans:
            return 0
        start, end = self.layout.spans[name]
        end = min(end, start + 9)
        value = np.zeros(len(self.characters), np.int32)
        for column in range(start, end):
            value *= 10
            value += self.characters[:, column] & 15
        return value * 10 ** (9 - (end - start)) if name == "fraction" else value


@dataclass(frozen=True)
class Stamps:
    """Parsed text. ``seconds`` count from 1970: in UTC where ``zoned``, and otherwise by the local clock."""

    seconds: Integers
    nanoseconds: Integers
    valid: Mask
    zoned: Mask
    named_zones: list[tuple[str, NDArray[np.intp] | slice]]


def group_by_shape(text: pa.Array) -> Iterator[Group]:
    """Yield the rows that are dates or clock times, shape by shape."""
    if not len(text):
        return
    starts, data = text_buffers(text)
    if data.max(initial=0) > 127:
        text = from_text([plain(value) for value in text.to_pylist()])
        starts, data = text_buffers(text)
    digits = data - np.uint8(48)
    zeroed = data - digits * (digits < 10)
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(zeroed)]
    shapes = pa.Array.from_buffers(pa.string(), len(text), buffers).dictionary_encode()
    layouts = [layout_of(shape) for shape in shapes.dictionary.to_pylist()]
    if len(layouts) == 1:
        if layouts[0]:
            yield Group(layouts[0], slice(None), data.reshape(len(text), -1))
        return
    codes = to_numpy(shapes.indices, np.int32).astype(np.min_scalar_type(len(layouts)))
    order = np.argsort(codes, kind="stable")
    bounds = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    for code, layout in enumerate(layouts):
        if layout:
            rows = order[bounds[code] : bounds[code + 1]]
            width = starts[rows[0] + 1] - starts[rows[0]]
            yield Group(layout, rows, np.lib.stride_tricks.sliding_window_view(data, width)[starts[rows]])


def read_stamps(text: pa.Array, *, day_first: bool | None, clock: bool = False) -> Stamps:
    """Parse dates, or with ``clock`` times that have no date.

    Without ``day_first``, a date such as 03/04/2021 is invalid, and 13/04/2021 valid.
    """
    seconds, nanoseconds = np.zeros((2, len(text)), np.int64)
    valid, zoned = np.zeros((2, len(text)), np.bool_)
    stamps = Stamps(seconds, nanoseconds, valid, zoned, [])
    for group in group_by_shape(text):
        layout = group.layout
        if (layout.kind == "clock") != clock:
            continue
        days, valid_day = (group.number("days"), True) if clock else _days(group, day_first)
        time_of_day, valid_time = _seconds(group)
        seconds[group.rows] = np.int64(86400) * days + time_of_day
        nanoseconds[group.rows] = group.number("fraction")
        valid[group.rows] = valid_day & valid_time
        zoned[group.rows] = layout.offset is not None
        if layout.zone:
            stamps.named_zones.append((layout.zone, group.rows))
    return stamps


def _days(group: Group, day_first: bool | None) -> tuple[Any, Any]:
    year, settled = group.number("year"), True
    start, end = group.layout.spans["year"]
    if end - start == 2:
        year = year + np.where(year < 69, 2000, 1900)
    month, day = group.layout.month or group.number("month"), group.number("day")
    if group.layout.mark:
        first, other = group.number("first"), group.number("other")
        leads = first > 12 if day_first is None else day_first
        day, month = np.where(leads, first, other), np.where(leads, other, first)
        if day_first is None:
            settled = (day > 12) | (day == month)
    index = year * 12 + np.clip(month, 1, 12) - 1
    days = _MONTH_STARTS[index] + day - 1
    return days, settled & (month >= 1) & (month <= 12) & (day >= 1) & (days < _MONTH_STARTS[index + 1])


def _seconds(group: Group) -> tuple[Any, Any]:
    layout = group.layout
    hour, minute, second = (group.number(name) for name in ("hour", "minute", "second"))
    # Second 60 is a leap second, or 59.996 rounded up.
    valid = (second <= 60) & ((minute < 60) | ("hour" not in layout.spans))
    if layout.afternoon is not None:
        valid = valid & (hour <= 12)
        hour = hour % 12 + 12 * layout.afternoon
    seconds = hour * 3600 + minute * 60 + second
    if layout.kind != "clock":
        valid = valid & ((hour < 24) | (seconds == 86400))
    zone_hour, zone_minute = group.number("zone_hour"), group.number("zone_minute")
    offset = layout.sign * (zone_hour * 3600 + zone_minute * 60) + (layout.offset or 0)
    return seconds - offset, valid & (zone_hour < 24) & (zone_minute < 60)


def count_orders(text: pa.Array) -> tuple[int, int, set[str]]:
    """Count the dates that must have the day first and the month first, and give the marks in such dates."""
    day_first = month_first = 0
    marks = set()
    for group in group_by_shape(text):
        if group.layout.mark:
            marks.add(group.layout.mark)
            as_day, as_month = _days(group, True)[1], _days(group, False)[1]
            day_first += int(np.count_nonzero(as_day & ~as_month))
            month_first += int(np.count_nonzero(as_month & ~as_day))
    return day_first, month_first, marks


def year_may_lead(text: pa.Array, day_first: bool) -> bool:
    """Whether dates such as 21-03-04 lie closer together when read as year, month and day."""
    trailing, leading = [], []
    for group in group_by_shape(text):
        spans = group.layout.spans
        if not group.layout.mark or spans["year"][1] - spans["year"][0] != 2:
            continue
        turned = Layout({"year": spans["first"], "month": spans["other"], "day": spans["year"]})
        days, valid = _days(Group(turned, group.rows, group.characters), None)
        if spans["first"][1] - spans["first"][0] != 2 or valid.mean() < 0.9:
            return False
        leading.append(days[valid])
        trailing.append(_days(group, day_first)[0][valid])
    return bool(leading) and bool(np.ptp(np.concatenate(leading)) < np.ptp(np.concatenate(trailing)))


def to_datetimes(seconds: Integers, nanoseconds: Any) -> NDArray[Any]:
    """Return nanosecond dates, or microsecond dates if any lies outside the years 1679 to 2261."""
    if len(seconds) and max(-seconds.min(), seconds.max()) > 9_200_000_000:
        return (seconds * 10**6 + nanoseconds // 1000).view("M8[us]")
    return (seconds * 10**9 + nanoseconds).view("M8[ns]")
