"""Steps back in rows that are otherwise in order: the end of summer time, or the start of another sequence."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.chunk import comparable
from streamhawk.formats.stamps.zones import LocalClock

# One place for each rule of summer time that many people live under.
_PLACES = (
    *("Europe/Paris", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Sao_Paulo", "Asia/Jerusalem", "Africa/Cairo"),
)
_HOUR = 3600
_JITTER = 300  # seconds by which writers that share a file may be out of step
_MOST_CHECKED = 10  # steps back in one block; more are no change of clocks
_NIGHT_HOURS = (23, 0, 1, 2, 3)


class Steps:
    """Watches times in the order of their rows. ``direction`` is that of the first rows, or 0 for none.

    ``is_local`` says that they are the readings of a clock with no known zone, and ``may_refuse`` that a
    doubt is to stop the reading. ``is_one_stream`` says that no key or channel sets rows apart.
    """

    def __init__(self, direction: int, is_local: bool, may_refuse: bool, is_one_stream: bool) -> None:
        self._direction, self._is_local, self._may_refuse = direction, is_local, may_refuse
        self._is_one_stream = is_one_stream
        self._first: NDArray[Any] | None = None
        self._last: NDArray[Any] | None = None
        self._has_restarted = False

    def see(self, times: NDArray[Any]) -> Iterator[str]:
        """Take the next times, and yield a note on each new doubt."""
        if not (self._direction and len(times)):
            return
        if self._last is None or self._first is None or self._last.dtype != times.dtype:
            self._first = self._last = times[:1].copy()
        run, self._last = np.concatenate([self._last, times]), times[-1:].copy()
        values = comparable(run)
        rows = np.flatnonzero(values[1:] < values[:-1] if self._direction > 0 else values[1:] > values[:-1])
        if not len(rows):
            return
        if self._is_local and len(rows):
            yield from self._repeated_hours(*(run[rows + i].astype("M8[s]").view(np.int64) for i in (0, 1)))
        first = float(comparable(self._first)[0]) / 2
        before, after = (np.abs(values[rows + i].astype(np.float64) / 2 - first) for i in (0, 1))
        # After many rows, a step most of the way back is no jitter.
        is_restart = (after < before / 4) & (np.diff(rows, prepend=-1) >= 10)
        if self._is_one_stream and run.dtype.kind != "M" and is_restart.any() and not self._has_restarted:
            self._has_restarted = True
            yield (
                "The times start over, and all were sorted into one stream. "
                "If they are several sequences, name the column that tells them apart with --key or --channel."
            )

    def _repeated_hours(self, before: NDArray[np.int64], after: NDArray[np.int64]) -> Iterator[str]:
        is_repeat = (before // _HOUR == after // _HOUR) & (np.abs(before - after) > _JITTER)
        for seconds in before[is_repeat & np.isin(before // _HOUR % 24, _NIGHT_HOURS)][:_MOST_CHECKED]:
            step = f"times step back within the hour from {str(seconds.astype('M8[s]'))[:13].replace('T', ' ')}:00"
            place = next((place for place in _PLACES if _repeats(place, seconds)), None)
            if place and self._may_refuse:
                raise InputError(
                    f"the {step}, when summer time ended in {place} and elsewhere: give their zone, as in "
                    f"--timezone {place}, or --timezone UTC to have them sorted as they stand"
                )
            self._is_local = False
            yield f"The {step}. If summer time ended then, give their zone with --timezone."
            return


def _repeats(place: str, seconds: np.int64) -> bool:
    with suppress(ZoneInfoNotFoundError):
        return bool(LocalClock(ZoneInfo(place), 0).to_utc(np.array([seconds]))[1][0])
    return False
