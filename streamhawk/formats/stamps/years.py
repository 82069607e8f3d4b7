"""Giving a year to dates that name none, as those of syslog."""

import calendar
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.stamps.dates import LEAP_YEAR, Integers, first_of_month

_DAY = 86400
_HALF_YEAR = 183 * _DAY
# Rows in order may pause for up to eleven months. What seems a longer pause is a short step back over New Year.
_LONGEST_PAUSE = 335 * _DAY
_MARCH = int(first_of_month(LEAP_YEAR, 3)) * _DAY
_AHEAD = timedelta(days=2)  # the writer's zone and clock may be ahead of ours


class Years:
    """Follows the rows across New Year. Dates come as seconds within ``LEAP_YEAR``.

    ``direction`` is 1 for oldest first, -1 for newest first and 0 for no order. ``first`` is the year of the
    first row.
    """

    def __init__(self, direction: int, first: int) -> None:
        self._direction, self.first = direction, first
        self._last: tuple[int, int] | None = None  # the seconds and the year of the row before
        self.stepped_back = False

    @classmethod
    def latest(cls, direction: int, blocks: Iterable[Integers]) -> "Years":
        """Start in the latest year in which the first date is past, and in which each 29 February exists."""
        trial, leap_years, year = cls(direction, 0), set(), None
        for seconds in filter(len, blocks):
            leap_years |= set(trial._years(seconds)[_is_leap_day(seconds)].tolist())
            if year is None:
                now = datetime.now(UTC) + _AHEAD
                year = now.year - int(seconds[0] > now.replace(year=LEAP_YEAR).timestamp())
        year = year or datetime.now(UTC).year
        while leap_years and not calendar.isleap(year + min(leap_years)):
            year -= 1
        return cls(direction, year)

    def place(self, seconds: Integers) -> Integers:
        """Return the next rows as seconds since 1970."""
        years = self._years(seconds)
        if len(years) and not 1 < years.min() <= years.max() < 9999:
            raise InputError("the dates name no year, and are in no order that shows it: add the year to them")
        for year in np.unique(years[_is_leap_day(seconds)]).tolist():
            if not calendar.isleap(year):
                raise InputError(
                    f"the dates name no year, and include 29 February, which {year} did not have: "
                    "give the year of the first row with --year"
                )
        month = np.where(seconds < _MARCH, 1, 3)
        return seconds + (first_of_month(years, month) - first_of_month(LEAP_YEAR, month)) * _DAY

    def _years(self, seconds: Integers) -> Integers:
        if not len(seconds):
            return seconds
        previous, year = self._last or (seconds[0], self.first)
        sign = self._direction or 1
        steps = np.diff(seconds, prepend=previous) * sign
        turns = (steps < -_HALF_YEAR).astype(np.int64) - (steps > (_LONGEST_PAUSE if self._direction else _HALF_YEAR))
        self.stepped_back |= bool(((steps < _LONGEST_PAUSE - 366 * _DAY) & (turns == 0)).any())
        years = year + sign * np.cumsum(turns)
        self._last = int(seconds[-1]), int(years[-1])
        return years


def _is_leap_day(seconds: Integers) -> np.ndarray:
    return (seconds >= _MARCH - _DAY) & (seconds < _MARCH)
