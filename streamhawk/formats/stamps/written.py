"""Times written as dates or clock readings, or stored as such."""

import re
from collections.abc import Callable, Iterable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells, as_text, from_text, show
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.dates import (
    Mask,
    Stamps,
    count_orders,
    group_by_shape,
    read_stamps,
    to_datetimes,
    year_may_lead,
)
from streamhawk.formats.stamps.parser import TimeParser, direction
from streamhawk.formats.stamps.zones import LocalClock

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d(:?\d\d)?)?)?")
# Databases write the years 1 and 9999 for "unknown".
_REAL_DATES = (-62_104_060_800, 253_370_764_800)


class DateTimes(TimeParser):
    """Dates. ``rest`` gives all the column's cells, and is called only if the sample leaves a doubt."""

    unit = "date"

    def __init__(
        self, sample: Cells, options: ReadOptions, rest: Callable[[], Iterable[Cells]], in_utc: bool = False
    ) -> None:
        super().__init__()
        self._zone = ZoneInfo(options.timezone) if options.timezone else None
        self._day_first, self.zoned = options.day_first, in_utc
        if not _is_stored(sample):
            sample = as_text(sample)
            if self._day_first is None:
                self._day_first = self._settle_order(sample, rest)
        stamps = self._read(sample)
        self.zoned = bool(2 * np.count_nonzero(stamps.zoned & stamps.valid) > np.count_nonzero(stamps.valid))
        self._direction = direction(stamps.seconds[stamps.valid])
        self._clocks: dict[str, LocalClock] = {}
        self.sequential = bool(self._zone or stamps.named_zones)
        if not _is_stored(sample) and not self.sequential and _ISO.fullmatch(show(sample, len(sample) // 2)):
            self.arrow_type = pa.timestamp("ns", "UTC" if self.zoned else None)

    def _settle_order(self, sample: pa.Array, rest: Callable[[], Iterable[Cells]]) -> bool | None:
        days, months, marks = count_orders(sample)
        if not marks:
            return None
        example = next(show(sample, np.arange(len(sample))[g.rows][0]) for g in group_by_shape(sample) if g.layout.mark)
        if not days and not months:
            for cells in rest():
                days, months, _ = count_orders(as_text(cells))
                if days or months:
                    break
        if not days and not months and marks != {"."}:
            raise InputError(
                f"dates such as {example!r} may have the day or the month first: "
                "say which with --day-first or --month-first"
            )
        # Where points divide a date, the day leads.
        day_first = days >= months
        if year_may_lead(sample, day_first):
            raise InputError(
                f"dates such as {example!r} may have the year first. If so, write it with four digits; "
                "if not, give --day-first or --month-first"
            )
        self.notes.append(f"Dates were read with the {'day' if day_first else 'month'} first.")
        return day_first

    def _read(self, cells: Cells) -> Stamps:
        if not _is_stored(cells):
            return read_stamps(as_text(cells), day_first=self._day_first)
        valid = ~np.isnat(cells)
        cells = np.where(valid, cells, np.zeros((), cells.dtype))
        seconds = cells.astype("M8[s]")
        rest = (cells - seconds).astype("m8[ns]").view(np.int64)
        return Stamps(seconds.view(np.int64), rest, valid, np.full(len(cells), self.zoned), [])

    def parse(self, cells: Cells) -> tuple[NDArray[Any], Mask]:
        if isinstance(cells, np.ndarray) and cells.dtype == "M8[ns]" and not self.sequential:
            return cells, np.isnat(cells)
        stamps = self._read(cells)
        seconds, zoned = stamps.seconds, stamps.zoned
        bad = ~stamps.valid | (seconds < _REAL_DATES[0]) | (seconds >= _REAL_DATES[1])
        for name, rows in stamps.named_zones:
            if "/" in name and (zone := _find_zone(name)):
                rows = np.arange(len(bad))[rows]
                self._localise(zone, rows[~bad[rows]], seconds, bad)
                zoned[rows] = True
            elif self._zone is None:
                bad[rows] = True
        if self._zone:
            self._localise(self._zone, np.flatnonzero(~zoned & ~bad), seconds, bad)
        elif not self.sequential:
            bad |= zoned != self.zoned
        else:
            bad |= ~zoned
        seconds[bad] = 0
        return to_datetimes(seconds, stamps.nanoseconds), bad

    def _localise(self, zone: ZoneInfo, rows: NDArray[np.intp], seconds: NDArray[np.int64], bad: Mask) -> None:
        clock = self._clocks.setdefault(zone.key, LocalClock(zone, self._direction))
        seconds[rows], bad[rows] = clock.to_utc(seconds[rows])
        note = "Times in the hour that repeats when clocks go back were placed by the order of the rows."
        if clock.met_repeated_hour and note not in self.notes:
            self.notes.append(note)

    def explain(self, cell: str) -> str:
        text = from_text([cell])
        stamps = read_stamps(text, day_first=self._day_first)
        if not stamps.valid[0]:
            if not any(read_stamps(text, day_first=order).valid[0] for order in (True, False)):
                return "is not a valid date"
            if self._day_first is None:
                return "may have the day or the month first (--day-first or --month-first says which)"
            order = "day" if self._day_first else "month"
            return f"is not a date with the {order} first (--day-first or --month-first sets the order)"
        if not _REAL_DATES[0] <= stamps.seconds[0] < _REAL_DATES[1]:
            return "stands for an unknown date"
        zone = self._zone or next((_find_zone(name) for name, _ in stamps.named_zones if "/" in name), None)
        if zone:
            return f"does not occur exactly once in {zone.key}, where the clocks changed then"
        if stamps.named_zones:
            return "has a zone that is unknown or ambiguous (--timezone names it)"
        return f"has {'a' if stamps.zoned[0] else 'no'} zone, unlike the others (--timezone supplies one)"


class ClockTimes(TimeParser):
    """Times with no date: of the day, or since a start."""

    unit = "clock"

    def __init__(self, sample: Cells, options: ReadOptions) -> None:
        super().__init__()
        # With no date, 00:10 after 23:50 would silently sort to the start of the same day.
        self.sequential = options.unit is None and not _is_stored(sample)
        self._last: NDArray[np.int64] = np.empty(0, np.int64)
        self._farthest = [0, 0]

    def parse(self, cells: Cells) -> tuple[NDArray[Any], Mask]:
        if _is_stored(cells):
            with np.errstate(invalid="ignore"):
                times = cells.astype("m8[ns]")
                return times, np.isnat(cells) | ~(np.abs(cells / np.timedelta64(1, "s")) < 9.2e9)
        stamps = read_stamps(as_text(cells), day_first=None, clock=True)
        if self.sequential:
            self._check_one_day(stamps.seconds[stamps.valid])
        return (stamps.seconds * 10**9 + stamps.nanoseconds).view("m8[ns]"), ~stamps.valid

    def _check_one_day(self, seconds: NDArray[np.int64]) -> None:
        run = np.concatenate([self._last, seconds])
        if not len(run):
            return
        steps = np.diff(run)
        self._last = run[-1:]
        self._farthest = [
            max(self._farthest[0], int(steps.max(initial=0))),
            max(self._farthest[1], int(-steps.min(initial=0))),
        ]
        forward, back = self._farthest
        if min(forward, back) > 0 and (back if direction(run) >= 0 else forward) > 1800:
            raise InputError(
                "the times have no date and jump back, so they may cover several days: add the date, as in "
                "--time date,time, or give --unit s if they all count from one start"
            )

    def explain(self, cell: str) -> str:
        return "is not a clock time like the others"


def _is_stored(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "mM"


def _find_zone(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None
