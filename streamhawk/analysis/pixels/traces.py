"""The latest events of the few pixels that may be faulty."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from streamhawk.analysis.pixels.counting import Counts
from streamhawk.core.arrays import Floats

# Enough for a dozen cycles of a flicker with 100 events in each, and 80 MB for all the traces that are kept.
TRACE_EVENTS, _MOST_TRACES = 2048, 4096
_EVENT = np.dtype([("time", np.float64), ("on", np.bool_), ("is_lone", np.bool_)])
_EMPTY = np.empty(0, _EVENT)


class Traces:
    """Where there are too many pixels, those that were last asked for longest ago are forgotten."""

    def __init__(self, n_pixels: int) -> None:
        self._traces: dict[int, np.ndarray] = {}
        self._is_traced = np.zeros((n_pixels, 2), np.bool_)  # flat, it is indexed by an event's code

    def add(self, pixels: Iterable[int], times: Floats, codes: Counts, is_lone: NDArray[np.bool_]) -> None:
        """Follow these pixels too, and take the next window of events."""
        for pixel in pixels:
            self._traces[pixel], self._is_traced[pixel] = self._traces.pop(pixel, _EMPTY), True
        for pixel in list(self._traces)[:-_MOST_TRACES]:
            self.forget(pixel)
        picks = np.flatnonzero(self._is_traced.ravel()[codes])
        picks = picks[np.argsort(codes[picks] >> 1, kind="stable")]
        events = np.empty(len(picks), _EVENT)
        events["time"], events["on"], events["is_lone"] = times[picks], codes[picks] & 1, is_lone[picks]
        owners, starts, counts = np.unique(codes[picks] >> 1, return_index=True, return_counts=True)
        for pixel, start, end in zip(owners.tolist(), starts.tolist(), (starts + counts).tolist(), strict=True):
            old, new = self._traces[pixel], events[max(start, end - TRACE_EVENTS) : end]
            # Events from before a reset of the clock are of no use.
            n_kept = min(len(old), TRACE_EVENTS - len(new)) if len(old) and old["time"][-1] <= new["time"][-1] else 0
            self._traces[pixel] = np.concatenate([old[len(old) - n_kept :], new], dtype=_EVENT)

    def of(self, pixel: int) -> np.ndarray:
        """A pixel's events, oldest first, with the fields ``time``, ``on`` and ``is_lone``."""
        return self._traces.get(pixel, _EMPTY)

    def forget(self, pixel: int) -> None:
        del self._traces[pixel]
        self._is_traced[pixel] = False
