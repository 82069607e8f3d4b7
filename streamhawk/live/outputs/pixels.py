"""``watch --pixels``: check the events as they come, and tell the other outputs of each faulty pixel."""

import json
import logging
import time
from collections.abc import Sequence
from typing import Any

from streamhawk.analysis.pixels.check import Fault, Health
from streamhawk.formats.chunk import Chunk
from streamhawk.live.pixels import PixelWatch
from streamhawk.live.service.output import Output
from streamhawk.live.sources.base import Source
from streamhawk.views.pixels import about_pixels, pixel_data, pixel_map, pixel_record

log = logging.getLogger("streamhawk")

# A live feed that pauses for so many seconds has its last events judged without waiting for more.
_PAUSE = 1.0


class Pixels(Output):
    """It must come after the ``listeners``, so that it closes before them. Other threads read only ``_health``."""

    def __init__(self, source: Source, listeners: Sequence[Output]) -> None:
        self._source, self._listeners, self._watch = source, listeners, PixelWatch()
        self._health: Health | None = None
        self._heard, self._n_judged, self.n_events = time.monotonic(), 0, 0

    def pixel_events(self, chunks: list[Chunk]) -> None:
        for chunk in chunks:
            self._tell(self._watch.update(chunk))
            self._heard, self.n_events = time.monotonic(), self.n_events + len(chunk)

    def tick(self) -> None:
        if self._source.is_live and not self._source.inbox.weight and time.monotonic() - self._heard > _PAUSE:
            self._tell(self._watch.conclude())

    def close(self) -> None:
        self._tell(self._watch.conclude())
        if self._health is not None:
            log.info("checked the pixels of %s events. %s", f"{self.n_events:,}", " ".join(about_pixels(self._health)))

    def _tell(self, faults: list[Fault]) -> None:
        if self._n_judged != self._watch.n_judged:
            self._n_judged, self._health = self._watch.n_judged, self._watch.health()
        for fault in faults:
            record = json.dumps(pixel_record(fault))
            for listener in self._listeners:
                listener.pixel(record)

    def records(self) -> list[dict[str, Any]]:
        """The pixels that are faulty now."""
        return list(map(pixel_record, self._health.faults)) if self._health else []

    def overview(self) -> dict[str, Any] | None:
        """The picture's address changes with the picture."""
        return pixel_data(self._health) | {"image": f"pixels.png?events={self._n_judged}"} if self._health else None

    def picture(self) -> bytes | None:
        return pixel_map(self._health) if self._health else None
