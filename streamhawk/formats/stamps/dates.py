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
LEAP_YEAR = 2000  # dates with no year are read in this one, where every date exists
NO_YEAR = -1
_TELLING_FRACTIONS = 100  # that none of so many decimals starts with 0 has a chance of 3 in 100,000


@dataclass(frozen=True)
class Reading:
    """What the shape of a stamp leaves open.

    ``order`` is "dmy", "mdy" or "ymd". Without one, 03/04/2021 is invalid, and 13/04/2021 valid. With ``places``,
    the digits after the seconds count units of so many decimal places: for 3, ":7" is 0.007 s.
    """

    order: str | None = None
    places: int | None = None
    time_format: str | None = None


@dataclass(frozen=True)
class Group:
    """The rows of a column that share a shape, and their bytes, one row each."""

    layout: Layout
    rows: NDArray[np.intp] | slice
    characters: NDArray[np.uint8]

    def number(self, name: str) -> Any:
        """Return a field of every row, or 0 if the shape has none. Nine digits of it count."""
        if name not in self.layout.spans:
            return 0
        start, end = self.layout.spans[name]
        end = min(end, start + 9)
        value = np.zeros(len(self.characters), np.int32)
        for column in range(start, end):
            value *= 10
            value += self.characters[:, column] & 15
        return value

    def unordered(self) -> tuple[Any, Any, Any]:
        """Return the three numbers of dates such as 03/04/21, as they are written."""
        return (
            self.number("first"),
            self.number("other"),
            self.number("year") if self.layout.digits("year") else NO_YEAR,
        )


@dataclass(frozen=True)
class Stamps:
    """Parsed text. ``seconds`` count from 1970: in UTC where ``zoned``, and otherwise by the local clock.

    Dates that are ``yearless`` lie in ``LEAP_YEAR``.
    """

    seconds: Integers
    nanoseconds: Integers
    valid: Mask
    zoned: Mask
    yearless: Mask
    named_zones: list[tuple[str, NDArray[np.intp] | slice]]


def zero_digits(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Return the bytes of the text's shape."""
    digits = data - np.uint8(48)
    return data - digits * (digits < 10)


def group_by_shape(text: pa.Array, time_format: str | None = None) -> Iterator[Group]:
    """Yield the rows that are dates or clock times, shape by shape."""
    if not len(text):
        return
    starts, data = text_buffers(text)
    if data.max(initial=0) > 127:
        text = from_text([plain(value) for value in text.to_pylist()])
        starts, data = text_buffers(text)
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(zero_digits(data))]
    shapes = pa.Array.from_buffers(pa.string(), len(text), buffers).dictionary_encode()
    layouts = [layout_of(shape, time_format) for shape in shapes.dictionary.to_pylist()]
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


def read_stamps(text: pa.Array, reading: Reading = Reading(), clock: bool = False) -> Stamps:
    """Parse dates, or with ``clock`` times that have no date."""
    seconds, nanoseconds = np.zeros((2, len(text)), np.int64)
    valid, zoned, yearless = np.zeros((3, len(text)), np.bool_)
    stamps = Stamps(seconds, nanoseconds, valid, zoned, yearless, [])
    for group in group_by_shape(text, reading.time_format):
        layout = group.layout
        if (layout.kind == "clock") != clock:
            continue
        days, valid_day = (group.number("days"), True) if clock else _days(group, reading.order)
        time_of_day, valid_time = _seconds(group)
        seconds[group.rows] = np.int64(86400) * days + time_of_day
        digits = min(layout.digits("fraction"), 9)
        places = layout.places or reading.places or digits
        nanoseconds[group.rows] = group.number("fraction") * 10 ** (9 - max(places, digits))
        valid[group.rows] = valid_day & valid_time & (digits <= places)
        yearless[group.rows] = not clock and "year" not in layout.spans
        zoned[group.rows] = layout.offset is not None
        if layout.zone:
            stamps.named_zones.append((layout.zone, group.rows))
    return stamps


def first_of_month(year: Any, month: Any) -> Any:
    """Return days since 1970."""
    return _MONTH_STARTS[year * 12 + month - 1]


def full_year(year: Any) -> Any:
    """Take years of two digits for 1969 to 2068, as POSIX does."""
    return year + np.where(year < 69, 2000, 1900) * (year < 100)


def days_in_order(first: Any, other: Any, last: Any, order: str | None) -> tuple[Any, Any]:
    """Return the days since 1970 of dates written as three numbers, and whether each is valid."""
    if order == "ymd":
        return _calendar(full_year(first), other, last)
    day_leads = first > 12 if order is None else order == "dmy"
    day, month = np.where(day_leads, first, other), np.where(day_leads, other, first)
    days, valid = _calendar(np.where(last == NO_YEAR, LEAP_YEAR, full_year(last)), month, day)
    return days, valid & ((order is not None) | (day > 12) | (day == month))


def _calendar(year: Any, month: Any, day: Any) -> tuple[Any, Any]:
    known = np.clip(month, 1, 12)
    days = first_of_month(year, known) + day - 1
    return days, (month == known) & (day >= 1) & (days < first_of_month(year, known + 1))


def _days(group: Group, order: str | None) -> tuple[Any, Any]:
    layout, spans = group.layout, group.layout.spans
    if layout.mark is not None:
        return days_in_order(*group.unordered(), order)
    year = group.number("year") if "year" in spans else LEAP_YEAR
    year = full_year(year) if layout.digits("year") == 2 else year
    if "week" in spans:
        # Week 1 holds 4 January, and day 0 of 1970 was a Thursday.
        fourth, week, day = first_of_month(year, 1) + 3, group.number("week"), group.number("weekday")
        day = day if "weekday" in spans else 1
        return fourth - (fourth + 3) % 7 + 7 * (week - 1) + day - 1, (week >= 1) & (week <= 53) & (day >= 1) & (
            day <= 7
        )
    if "days" in spans:
        days = first_of_month(year, 1) + group.number("days") - 1
        return days, (days >= first_of_month(year, 1)) & (days < first_of_month(year, 13))
    month = layout.month or (group.number("month") if "month" in spans else 1)
    return _calendar(year, month, group.number("day") if "day" in spans else 1)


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


def counted_places(text: pa.Array) -> int | None:
    """Return the places of the fractions of a second, if they are counts that lack their leading zeros.

    So they are after a colon, as in 9:30:00:7. After a point, 0.7 s is meant, unless the fractions differ in
    length, some end in a zero that a decimal would not need, and none of many starts with one.
    """
    groups = [group for group in group_by_shape(text) if group.layout.digits("fraction")]
    lengths = {group.layout.digits("fraction") for group in groups}
    if len(lengths) < 2 and lengths != {1}:
        return None
    if not all(group.layout.counted for group in groups):
        longer = [
            g.characters[:, slice(*g.layout.spans["fraction"])] for g in groups if g.layout.digits("fraction") > 1
        ]
        has_leading, has_trailing = (any((part[:, end] == ord("0")).any() for part in longer) for end in (0, -1))
        if has_leading or not has_trailing or sum(map(len, longer)) < _TELLING_FRACTIONS:
            return None
    elif lengths == {1} and len(text) >= _TELLING_FRACTIONS:
        return None
    return min(-(-max(lengths) // 3) * 3, 9)


def to_datetimes(seconds: Integers, nanoseconds: Any) -> NDArray[Any]:
    """Return nanosecond dates, or microsecond dates if any lies outside the years 1679 to 2261."""
    if len(seconds) and max(-seconds.min(), seconds.max()) > 9_200_000_000:
        return (seconds * 10**6 + nanoseconds // 1000).view("M8[us]")
    return (seconds * 10**9 + nanoseconds).view("M8[ns]")
