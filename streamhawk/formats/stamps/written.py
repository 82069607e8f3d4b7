"""Times written as dates or clock readings, or stored as such."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells, as_text, from_text, show
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.dates import Integers, Mask, Reading, Stamps, counted_places, read_stamps, to_datetimes
from streamhawk.formats.stamps.orders import settle_order
from streamhawk.formats.stamps.parser import TimeParser, direction
from streamhawk.formats.stamps.years import Years
from streamhawk.formats.stamps.zones import LocalClock
from streamhawk.formats.table import GLANCE_BLOCKS, TELLING_ROWS

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[+-]\d\d(:?\d\d)?)?)?")
# Databases write the years 1 and 9999 for "unknown".
_REAL_DATES = (-62_104_060_800, 253_370_764_800)
_DAY = 86400
_JITTER = 1800  # seconds by which rows that are in order may still step back
_LONGEST_NIGHT = 3 * 3600  # a pause over midnight; after a longer one, whole days may have passed too


class DateTimes(TimeParser):
    """Dates. ``rest`` gives all the column's cells, and is called only if the sample leaves a doubt."""

    unit = "date"

    def __init__(
        self, sample: Cells, options: ReadOptions, rest: Callable[[], Iterable[Cells]], in_utc: bool = False
    ) -> None:
        super().__init__()
        self._zone = ZoneInfo(options.timezone) if options.timezone else None
        self._reading, self.zoned = Reading(), in_utc
        if not _is_stored(sample):
            sample = as_text(sample)
            self._reading = _reading_of(sample, options, self.notes)
            if options.day_first is None and options.time_format is None:
                order, note = settle_order(sample, map(as_text, rest()))
                self._reading = replace(self._reading, order=order)
                self.notes += filter(None, [note])
        stamps = self._read(sample)
        self.zoned = _mostly(stamps.zoned, stamps)
        self._direction = direction(stamps.seconds[stamps.valid])
        self._clocks: dict[str, LocalClock] = {}
        self._years = self._first_year(stamps, options.year, rest) if _mostly(stamps.yearless, stamps) else None
        self._has_names = bool(stamps.named_zones)
        self.sequential = bool(self._zone or self._has_names or self._years)
        is_usual = not (_is_stored(sample) or self.sequential or self._reading.places or options.time_format)
        if is_usual and _ISO.fullmatch(show(sample, len(sample) // 2)):
            self.arrow_type = pa.timestamp("ns", "UTC" if self.zoned else None)

    @property
    def is_local(self) -> bool:
        """Whether the times are the readings of a clock whose zone is unknown."""
        return not (self.zoned or self._zone or self._has_names)

    def _first_year(self, sample: Stamps, year: int | None, rest: Callable[[], Iterable[Cells]]) -> Years:
        seconds = sample.seconds[sample.valid]
        # A long step may pass New Year, so only the short ones show which way the rows run.
        steps = np.diff(seconds)
        self._direction = direction(np.cumsum(np.append(0, steps[np.abs(steps) < 31 * _DAY])))
        if year is not None:
            return Years(self._direction, year)
        # The rest starts from the first row again, and is empty on a live pipe.
        later = [self._read(cells) for cells in islice(rest(), GLANCE_BLOCKS)] or [sample]
        years = Years.latest(self._direction, (part.seconds[part.valid & part.yearless] for part in later))
        self.notes.append(f"The dates name no year. The first row was put in {years.first} (--year changes that).")
        return years

    def _read(self, cells: Cells) -> Stamps:
        if not _is_stored(cells):
            return read_stamps(as_text(cells), self._reading)
        valid = ~np.isnat(cells)
        cells = np.where(valid, cells, np.zeros((), cells.dtype))
        seconds = cells.astype("M8[s]")
        rest = (cells - seconds).astype("m8[ns]").view(np.int64)
        return Stamps(seconds.view(np.int64), rest, valid, np.full(len(cells), self.zoned), np.zeros_like(valid), [])

    def parse(self, cells: Cells) -> tuple[NDArray[Any], Mask]:
        if isinstance(cells, np.ndarray) and cells.dtype == "M8[ns]" and not self.sequential:
            return cells, np.isnat(cells)
        stamps = self._read(cells)
        seconds, zoned = stamps.seconds, stamps.zoned
        bad = ~stamps.valid | (seconds < _REAL_DATES[0]) | (seconds >= _REAL_DATES[1])
        bad |= stamps.yearless != bool(self._years)
        if self._years:
            seconds[~bad] = self._years.place(seconds[~bad])
            if self._years.stepped_back:
                self.note("The dates step back by over a month, which was not taken for the start of another year.")
        for name, rows in stamps.named_zones:
            if "/" in name and (zone := _find_zone(name)):
                rows = np.arange(len(bad))[rows]
                self._localise(zone, rows[~bad[rows]], seconds, bad)
                zoned[rows] = True
            elif self._zone is None:
                bad[rows] = True
        if self._zone:
            self._localise(self._zone, np.flatnonzero(~zoned & ~bad), seconds, bad)
        elif not self._has_names:
            bad |= zoned != self.zoned
        else:
            bad |= ~zoned
        seconds[bad] = 0
        return to_datetimes(seconds, stamps.nanoseconds), bad

    def _localise(self, zone: ZoneInfo, rows: NDArray[np.intp], seconds: NDArray[np.int64], bad: Mask) -> None:
        clock = self._clocks.setdefault(zone.key, LocalClock(zone, self._direction))
        seconds[rows], bad[rows] = clock.to_utc(seconds[rows])
        if clock.met_repeated_hour:
            self.note("Times in the hour that repeats when clocks go back were placed by the order of the rows.")

    def explain(self, cell: str) -> str:
        text = from_text([cell])
        stamps, order = read_stamps(text, self._reading), self._reading.order
        if not stamps.valid[0]:
            if self._reading.time_format:
                return f"is not a date in the --time-format {self._reading.time_format!r}"
            if not any(read_stamps(text, replace(self._reading, order=other)).valid[0] for other in ("dmy", "mdy")):
                return "is not a valid date"
            if order is None:
                return "may have the day or the month first (--day-first or --month-first says which)"
            first = {"d": "day", "m": "month", "y": "year"}[order[0]]
            return f"is not a date with the {first} first (--day-first or --month-first sets the order)"
        if stamps.yearless[0] != bool(self._years):
            return f"has {'no' if stamps.yearless[0] else 'a'} year, unlike the others"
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
        self._reading = Reading() if _is_stored(sample) else _reading_of(as_text(sample), options, self.notes)
        self._last: Integers = np.empty(0, np.int64)
        self._farthest = [0, 0]
        self._n_rows = self._day = 0

    def parse(self, cells: Cells) -> tuple[NDArray[Any], Mask]:
        if _is_stored(cells):
            with np.errstate(invalid="ignore"):
                times = cells.astype("m8[ns]")
                return times, np.isnat(cells) | ~(np.abs(cells / np.timedelta64(1, "s")) < 9.2e9)
        stamps = read_stamps(as_text(cells), self._reading, clock=True)
        if self.sequential:
            stamps.seconds[stamps.valid] = self._across_midnight(stamps.seconds[stamps.valid])
        return (stamps.seconds * 10**9 + stamps.nanoseconds).view("m8[ns]"), ~stamps.valid

    def _across_midnight(self, seconds: Integers) -> Integers:
        """Add a day wherever the rows run on through midnight, and refuse any other jump against their order."""
        if not len(seconds):
            return seconds
        self._n_rows += len(seconds)
        steps = np.diff(seconds, prepend=self._last if len(self._last) else seconds[0])
        self._last = seconds[-1:]
        is_night = (np.abs(steps) > _DAY - _LONGEST_NIGHT) & (np.abs(steps) < _DAY) & (self._n_rows >= TELLING_ROWS)
        turns = -np.sign(steps) * (is_night & (seconds.max() < _DAY))
        if turns.any():
            self.note("The times have no date, and pass midnight. No whole day was taken to be without events.")
        days = self._day + np.cumsum(turns)
        self._day, steps = int(days[-1]), steps + _DAY * turns
        self._farthest = [
            max(self._farthest[0], int(steps.max(initial=0))),
            max(self._farthest[1], int(-steps.min(initial=0))),
        ]
        forward, back = self._farthest
        if min(forward, back) > 0 and (back if direction(np.cumsum(steps)) >= 0 else forward) > _JITTER:
            raise InputError(
                "the times have no date and jump back, so they may cover several days: add the date, as in "
                "--time date,time or with --time-format. Only if all lie in one day or count from one start, "
                "give --unit s to have them sorted"
            )
        return seconds + _DAY * days

    def explain(self, cell: str) -> str:
        return "is not a clock time like the others"


def _mostly(rows: Mask, stamps: Stamps) -> bool:
    return bool(2 * np.count_nonzero(rows & stamps.valid) > np.count_nonzero(stamps.valid))


def _reading_of(sample: pa.Array, options: ReadOptions, notes: list[str]) -> Reading:
    if options.time_format is not None:
        return Reading(time_format=options.time_format)
    if places := counted_places(sample):
        notes.append(
            f"The fractions of seconds lack leading zeros, so 7 was read as 0.{7:0{places}} s "
            "(%f in --time-format reads it as 0.7 s)."
        )
    return Reading({None: None, True: "dmy", False: "mdy"}[options.day_first], places)


def _is_stored(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "mM"


def _find_zone(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None
