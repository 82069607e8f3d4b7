"""Count each pixel's events, and those of them that no neighbour shares.

An edge that moves across a pixel fires its neighbours too, and a fault does not. This is the background activity
filter of Delbruck (2008), with the pixel's own gaps in place of a fixed time.

An event's *code* is ``2 * (y * width + x) + on``. The sensor is mirrored at its borders, so that every pixel has
eight neighbours.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.core.compiler.jit import compiled, inlined

Counts = NDArray[np.uint32]

# To keep stamps in 32 bits, the order among events that lie over so many back is forgotten.
_FORGOTTEN = 2**29
# One sum counts the neighbours that fired, in units of this, and below it those of them that were crowded.
_FIRED = 16


@dataclass(frozen=True)
class Tally:
    """For each pixel, as ``[y, x]``, all its events and its lone ones over a stretch of so many ``windows``."""

    events: Counts
    lone: Counts
    seconds: float
    windows: int = 1

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.events + other.events,
            self.lone + other.lone,
            self.seconds + other.seconds,
            self.windows + other.windows,
        )


class Counter:
    """An event is *crowded* if two or more neighbours have fired since the pixel's last event but one.

    It is *lone* if none has, or only one whose own event was not crowded. So two faulty pixels side by side do not hide
    each other, while the end of a thin moving line is still part of the scene. An event's *stamp* is twice its place
    in the stream, plus 1 if it is crowded.
    """

    def __init__(self, width: int, height: int) -> None:
        # The work is in fetching from memory. So what only a pixel's own events need lies together, and all is 32 bits.
        self._last = np.zeros((height, width), np.uint32)  # the stamp of each pixel's last event
        self._own = np.zeros((height, width, 3), np.uint32)  # the stamp of the one before it, and the two counts
        self._next = 1

    def count(self, codes: Counts, seconds: float) -> tuple[Tally, NDArray[np.bool_]]:
        """Take the next window, of under 2²⁹ events. Return its tally, and which of its events are lone."""
        if self._next > 2 * _FORGOTTEN:
            self._next -= _FORGOTTEN
            for stamps in (self._last, self._own[..., 0]):
                stamps -= np.minimum(stamps, 2 * _FORGOTTEN)
        is_lone = np.empty(len(codes), np.bool_)
        _count(codes, self._next, self._last, self._own, is_lone)
        self._next += len(codes)
        tally = Tally(self._own[..., 1].copy(), self._own[..., 2].copy(), seconds)
        self._own[..., 1] = self._own[..., 2] = 0
        return tally, is_lone


@inlined
def beside(at: Any, size: int) -> tuple[Any, Any]:
    """The rows or columns on both sides of one, mirrored at the ends."""
    return np.uint32(abs(at - 1)), np.uint32(size - 1 - abs(size - 2 - at))


@inlined
def _seen(stamp: Any, since: Any) -> Any:
    return (stamp > since) * (_FIRED + (stamp & 1))


@compiled
def _count(codes: Counts, first: int, last: Counts, own: Counts, is_lone: NDArray[np.bool_]) -> None:
    """``first`` is the place of the first event. The three arrays after it are written."""
    height, width = last.shape
    for i in range(len(codes)):
        pixel = np.uint32(codes[i] >> 1)
        y = np.uint32(pixel // np.uint32(width))
        x = np.uint32(pixel - y * np.uint32(width))
        (up, down), (left, right), since = beside(y, height), beside(x, width), own[y, x, 0]
        seen = _seen(last[y, left], since) + _seen(last[y, right], since)
        for row in (up, down):
            seen += _seen(last[row, left], since) + _seen(last[row, x], since) + _seen(last[row, right], since)
        is_lone[i] = seen <= _FIRED
        own[y, x, 0], last[y, x] = last[y, x], 2 * (first + i) + (seen >= 2 * _FIRED)
        own[y, x, 1] += 1
        own[y, x, 2] += is_lone[i]
