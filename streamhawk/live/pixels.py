"""``--pixels``: the check of a camera's pixels, fed with chunks."""

from contextlib import closing
from typing import Any

import numpy as np

from streamhawk.analysis.pixels.check import Fault, Health, PixelCheck
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.source import EventSource
from streamhawk.live.recording import Progress


class PixelWatch:
    """Takes chunks that name their pixels. Times with no unit are taken as seconds."""

    def __init__(self) -> None:
        self._check: PixelCheck | None = None

    def update(self, chunk: Chunk) -> list[Fault]:
        """Return the faults that are news."""
        if chunk.pixels is None or not len(chunk):
            return []
        if self._check is None:
            self._check, self._origin = PixelCheck(chunk.pixels.origin, chunk.pixels.masked), chunk.times[0]
        elapsed = chunk.times - self._origin
        seconds = elapsed / np.timedelta64(1, "s") if elapsed.dtype.kind == "m" else elapsed.astype(np.float64)
        return self._check.update(seconds, chunk.pixels.codes)

    def conclude(self) -> list[Fault]:
        """Judge all that has come."""
        return self._check.conclude() if self._check else []

    def health(self) -> Health | None:
        """None before the first event."""
        return self._check.health() if self._check else None

    @property
    def n_judged(self) -> int:
        """The events that ``health`` covers."""
        return self._check.n_judged if self._check else 0

    def finish(self, source: EventSource) -> Health:
        """Return the verdict on a whole recording."""
        self.conclude()
        if (health := self.health()) is None:
            raise source.description.no_events()
        if source.description.unit is None:
            source.description.note("For the pixels, the times were taken as seconds (--unit changes that).")
        return health


def check_source(source: EventSource, progress: Progress = lambda step, share: None) -> Health:
    """Check the pixels of a whole recording, and make no model."""
    watch = PixelWatch()
    chunks: Any = source.sorted_chunks(lambda share: progress("checking", share))
    with closing(chunks):
        for chunk in chunks:
            watch.update(chunk)
    return watch.finish(source)
