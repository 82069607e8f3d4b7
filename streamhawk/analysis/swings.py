"""Surges and lulls in a stream's counts: when one opens, when it is over, and when it has lasted.

A *swing* opens when a window passes its bar, if the model too finds that count unlikely. From then on its forecast is
frozen, and its bins are kept out of later forecasts and bars, until it ends or becomes the new normal.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamhawk.analysis import horizons
from streamhawk.analysis.history import History, evidence
from streamhawk.analysis.horizons import DOWN, EXPOSED, HORIZONS, NEVER, REFERENCE, SEEN, UP, USUAL, WEIGHT
from streamhawk.analysis.ledger import Finding

# Added to the evidence that a window needs, since windows of all horizons overlap and are tested at every bin.
_MARGIN = 2.0
# A swing is over once the counts have fallen back by this share of the excess that opened it.
_CREDIT = 0.5
# A window that passed its bar, but not the model, is looked at again after the bin's events have grown by this share.
_RETRY = 0.05
# Where the cycle is below this, no events are needed for a swing to go on.
_NIGHT = 0.2


@dataclass(slots=True)
class Swing:
    sign: int  # 1 for a surge, and −1 for a lull
    start: float
    end: float  # the last time at which it was going strong
    level: float  # the forecast, in events for each unit of exposure
    divide: float  # the level that parts a bin of the swing from a usual one
    credit: float  # the events by which the counts may fall back
    spent: float = 0.0
    lasted: float = (
        0.0  # the time since it opened, in bins that had events or were nights: a dead stream is no new normal
    )

    @classmethod
    def opening(cls, history: History, sign: int, ratio: float, level: float) -> "Swing | None":
        """Return the swing that the windows show, if the model gives it a chance under ``exp(−level)`` per event.

        A surge is looked for up to the end of the open bin, and a lull in the bins that are closed.
        """
        own, is_surge = history.open, sign > 0
        observed, expected, levels = horizons.windows(history.table, history.state[0], is_surge)
        passed = sign * (np.sqrt(observed) - np.sqrt(expected)) > history.bars[UP if is_surge else DOWN]
        # There is one window for so many events, and the forecast's own error adds to its variance.
        strength = evidence(observed, expected, ratio) / (1 + 1 / REFERENCE)
        passed &= strength > level + _MARGIN - np.log(np.maximum(expected, 1.0))
        passed &= (observed > own.least * expected) | (own.least * observed < expected)
        if not passed.any():
            own.trip = own.events * (1 + _RETRY) + 1 if is_surge else own.trip
            return None
        k = int(np.where(passed, strength, -1.0).argmax())
        divide = levels[k] * ((1 + math.sqrt(observed[k] / expected[k])) / 2) ** 2
        # It began where the excess over the divide was least, as in Page's estimate of a change point.
        first = own.index + is_surge - int(HORIZONS[k])
        rows = history.table[:, first : own.index + is_surge]
        first += int((sign * (rows[USUAL] - divide * rows[EXPOSED])).argmin())
        history.leave_out(first, levels[k])
        own.following, own.trip = True, NEVER
        return cls(sign, history.time_of(first), own.now, levels[k], divide, _CREDIT * abs(observed[k] - expected[k]))

    def follow(self, history: History) -> bool:
        """Take the bin that has just closed, and return whether the swing goes on."""
        own = history.open
        last = history.table[:, own.index] - history.table[:, own.index - 1]
        history.leave_out(own.index - 1, self.level)
        self.spent = max(self.spent - self.sign * (last[SEEN] - self.divide * last[EXPOSED]), 0.0)
        self.lasted += own.width * (last[SEEN] > 0 or last[EXPOSED] < _NIGHT * last[WEIGHT])
        if not self.spent and last[EXPOSED]:
            self.end = own.now
        return self.spent < self.credit

    def finding(self, history: History, time: float) -> Finding:
        amounts = history.totals(time) - history.totals(self.start)
        kind = "burst" if self.sign > 0 else "silence"
        return Finding(time, kind, -1, self.start, float(amounts[SEEN]), float(self.level * amounts[EXPOSED]))
