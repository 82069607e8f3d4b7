"""Local clock readings to UTC."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from streamhawk.formats.stamps.dates import Integers, Mask

# Every change of clocks in living memory fell on a quarter of an hour.
_QUARTER = 900
_EPOCH = datetime(1970, 1, 1)
_LIMITS = (-62_100_000_000 // _QUARTER, 253_370_000_000 // _QUARTER)


class LocalClock:
    """The clock of one place, followed through the rows of a file.

    When clocks go back, an hour's readings come twice. The order of the rows tells which pass a row is in:
    ``direction`` is 1 for oldest first, -1 for newest first, and 0 where the rows tell nothing.
    """

    def __init__(self, zone: ZoneInfo, direction: int) -> None:
        self._zone = zone
        self._direction = direction
        self._previous: int | None = None
        self.met_repeated_hour = False

    def to_utc(self, local: Integers) -> tuple[Integers, Mask]:
        """Convert seconds since 1970, and mark readings that never occurred or that stay ambiguous."""
        quarters, where = np.unique(local // _QUARTER, return_inverse=True)
        offsets = np.array([self._offsets(int(q)) for q in np.clip(quarters, *_LIMITS)], np.int64)
        early, late = local - offsets.reshape(-1, 2)[where].T
        bad = early > late
        repeated = early < late
        if not self._direction:
            return early, bad | repeated
        utc, second_pass = (early, late) if self._direction > 0 else (late, early)
        for row in np.flatnonzero(repeated):
            self.met_repeated_hour = True
            previous = utc[row - 1] if row else self._previous
            # A step back of a few seconds is jitter between writers, not the change of clocks.
            if previous is not None and (previous - utc[row]) * self._direction > 10:
                utc[row] = second_pass[row]
        if len(utc):
            self._previous = int(utc[-1])
        return utc, bad

    def _offsets(self, quarter: int) -> list[float]:
        reading = _EPOCH + timedelta(seconds=quarter * _QUARTER)
        offsets = (self._zone.utcoffset(reading.replace(fold=fold)) for fold in (0, 1))
        return [offset.total_seconds() if offset else 0 for offset in offsets]
