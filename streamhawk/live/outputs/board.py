"""The present state of every key, as the terminal, the page and the metrics show it."""

import heapq
import json
import math
import queue
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhawk.analysis.band import Counted
from streamhawk.api.models import HawkesModel, NetworkModel, load_model
from streamhawk.api.monitor import Alarm
from streamhawk.live.incidents import REASONS, REFUSALS
from streamhawk.live.outputs.pixels import Pixels
from streamhawk.live.service.episodes import episode_record
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.output import Output
from streamhawk.live.service.watched import Summary
from streamhawk.live.sources.base import Source
from streamhawk.views.curves import model_curves

# The points of a chart. When a key has this many ratios, every other one goes.
_POINTS = 240
_ASK_SECONDS = 1.0  # that a request waits for a key's counts
_ALARMS = 200
_SAMPLE_SECONDS = 0.02  # of each tick, for reading intensities


@dataclass(slots=True)
class _Row:
    """What is known of a key beyond its summary."""

    sampled: float = 0.0
    intensity: float | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)


class Board(Output):
    """The service's thread writes, and others read. Values are replaced whole, so no lock is needed."""

    def __init__(self, source: Source, *, with_curves: bool) -> None:
        self.source, self._with_curves = source, with_curves
        self.summaries: dict[Key, Summary] = {}
        self.n_in_memory = 0
        self.pixels: Pixels | None = None
        self.alarm_counts: dict[str, int] = {}
        self.ticked = self._began = time.monotonic()
        self._rows: dict[Key, _Row] = {}
        self._asked: queue.SimpleQueue[tuple[Key, queue.SimpleQueue[Counted | None]]] = queue.SimpleQueue()
        self._unsampled: dict[Key, None] = {}
        self._counts: deque[tuple[float, int]] = deque(maxlen=6)

    def open(self, keys: WatchedKeys) -> None:
        self._keys, self.summaries = keys, keys.summaries
        for key, summary in keys.summaries.items():
            if summary.record is not None:
                self.model(key, summary.record, None)

    def heard(self, key: Key) -> None:
        self._row(key)
        self._unsampled[key] = None

    def model(self, key: Key, record: str, model: HawkesModel | NetworkModel | None) -> None:
        row = self._row(key)
        if model is None and row.figures:
            return
        fields = json.loads(record)
        if model is None:
            model = load_model(fields)
        elif self._with_curves:
            self._note_ratio(self.summaries[key], float(model.branching_ratio))
        row.figures = {
            "rate": _total(model.rate),
            "baseline": _total(model.baseline),
            "branching_ratio": float(model.branching_ratio),
            "timescale": model.timescale,
            "n_channels": len(model.channels) if isinstance(model, NetworkModel) else None,
            "fit": fields.get("fit"),
            "n_warnings": len(model.warnings),
        }
        if self._with_curves:
            row.details = model_curves(model)  # far smaller than the model, which is let go
        self._unsampled[key] = None

    @staticmethod
    def _note_ratio(summary: Summary, ratio: float) -> None:
        """The first events after a restart say too little to be drawn."""
        points, clock = _ratios(summary), time.time()
        step = (points[-1, 0] - points[0, 0]) / _POINTS if len(points) else 0.0
        if summary.status != "learning" and not (len(points) and clock - points[-1, 0] < max(step, 1.0)):
            summary.ratios = np.vstack([points[:: 1 + len(points) // _POINTS], [clock, ratio]]).astype("<f8").tobytes()

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        self.alarm_counts[alarm.kind] = self.alarm_counts.get(alarm.kind, 0) + 1

    def tick(self) -> None:
        self.ticked = now = time.monotonic()
        self.n_in_memory = len(self._keys.in_memory)
        if not self._counts or now - self._counts[-1][0] >= 1:
            self._counts.append((now, self._n_events()))
        while not self._asked.empty():
            key, answer = self._asked.get()
            answer.put(self._counted(key))
        for key in list(self._unsampled):
            row = self._rows[key]
            if now - row.sampled >= 0.5:
                del self._unsampled[key]
                self._sample(key, row, now)
                if time.monotonic() - now > _SAMPLE_SECONDS:
                    break

    def _sample(self, key: Key, row: _Row, now: float) -> None:
        watched, row.sampled = self._keys.in_memory.get(key), now
        if watched is None or watched.stream is None:
            return
        row.intensity = _total(watched.stream.monitor.intensity())

    def _counted(self, key: Key) -> Counted | None:
        summary, stream = self.summaries[key], self._keys.get(key).stream
        quiet = self._idle(summary) * summary.clock_rate if summary.silent else 0.0
        return None if stream is None else stream.monitor._counted(quiet)

    def _idle(self, summary: Summary) -> float:
        return max(time.time() - summary.seen, 0.0) if summary.seen else time.monotonic() - self._began

    def _row(self, key: Key) -> _Row:
        if key not in self._rows:
            self._rows[key] = _Row()
        return self._rows[key]

    def _n_events(self) -> int:
        if self.pixels is not None:
            return self.pixels.n_events
        return sum(summary.n_events + summary.n_held for summary in list(self.summaries.values()))

    def sorted_keys(self) -> list[Key]:
        return sorted(list(self.summaries), key=lambda key: (key is not None, key or ""))  # noqa: C414

    def row(self, key: Key) -> dict[str, Any]:
        """One key's line of the overview."""
        summary, row = self.summaries[key], self._rows.get(key) or _Row()
        return {
            "key": key,
            "n_events": summary.n_events + summary.n_held,
            "status": summary.status,
            "idle": self._idle(summary),
            "in_seconds": summary.in_seconds or self.source.options.read.unit is not None,
            "intensity": None if summary.silent else row.intensity,
            **dict.fromkeys(("rate", "baseline", "branching_ratio", "timescale", "n_channels", "fit")),
            "n_warnings": 0,
            **row.figures,
            "n_alarms": summary.n_alarms,
            "alarm": next(({"kind": own.kind, "clock": own.clock} for own in reversed(summary.episodes)), None),
        }

    def overview(self) -> dict[str, Any]:
        counts, grid, incidents = list(self._counts), self.source.grid, self.source.incidents
        speed = None
        if len(counts) > 1:
            speed = (counts[-1][1] - counts[0][1]) / (counts[-1][0] - counts[0][0])
        return {
            "source": self.source.name,
            "clock": time.time(),
            "uptime": time.monotonic() - self._began,
            "problem": incidents.problem,
            "n_events": self._n_events(),
            "events_per_second": speed,
            "n_refused": sum(incidents.counts[reason] for reason in REFUSALS),
            "n_filtered": self.source.decoder.n_filtered,
            "refusal": incidents.latest_refusal,
            "refusals": [
                {"what": REASONS[reason], "count": incidents.counts[reason], "latest": detail, "clock": clock}
                for reason, (detail, clock) in incidents.refusals.items()
            ],
            "miss": incidents.latest_miss,
            "n_keys": len(self.summaries),
            "grid": None if grid is None else {"columns": grid[0], "rows": grid[1]},
            "size": self.source.area,
            "pixels": self.pixels and self.pixels.overview(),
            "streams": [self.row(key) for key in self.sorted_keys()],
            "open": self.alarms(are_open=True),
            "alarms": self.alarms(),
        }

    def alarms(self, keys: Iterable[Key] | None = None, *, are_open: bool = False) -> list[dict[str, Any]]:
        """The latest alarms, newest first, with what has become of their episodes."""
        summaries = list(self.summaries.values()) if keys is None else [self.summaries[key] for key in keys]
        pairs = ((own, one.key) for one in summaries for own in one.episodes if own.end is None or not are_open)
        return [episode_record(*pair) for pair in heapq.nlargest(_ALARMS, pairs, lambda pair: pair[0].clock)]

    def rates(self, key: Key, span: float) -> dict[str, Any] | None:
        """A key's rate over the last ``span`` of its own time. It has to be asked of the service's thread."""
        self._asked.put((key, answer := queue.SimpleQueue[Counted | None]()))
        with suppress(queue.Empty):
            if (counts := answer.get(timeout=_ASK_SECONDS)) is None:
                return {}
            whole = {"length": float(counts.edges[-1] - counts.edges[0]), "step": float(np.diff(counts.edges)[0])}
            return counts.band(span, _POINTS // 2) | whole
        return None

    def stream(self, key: Key, span: float = math.inf) -> dict[str, Any]:
        """All about one key. Arrays are NumPy's."""
        record, row = self.summaries[key].record, self._rows.get(key) or _Row()
        return {
            **self.row(key),
            "doubts": self.source.incidents.doubts_about(key),
            "model": None if record is None else json.loads(record),
            **dict.fromkeys(("branching_interval", "kernel", "network", "cycle")),
            **row.details,
            "history": dict(zip(("clock", "branching_ratio"), _ratios(self.summaries[key]).T, strict=True)),
            "rates": self.rates(key, span),
            "alarms": self.alarms([key]),
        }


def _ratios(summary: Summary) -> np.ndarray:
    return np.frombuffer(summary.ratios, "<f8").reshape(-1, 2)


def _total(value: Any) -> float | None:
    total = math.nan if value is None else float(np.sum(value))
    return total if math.isfinite(total) else None
