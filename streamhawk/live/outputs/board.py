"""The present state of every key, as the terminal, the page and the metrics show it."""

import json
import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel, load_model
from streamhawk.api.monitor import Alarm
from streamhawk.live.incidents import REFUSALS
from streamhawk.live.outputs.pixels import Pixels
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.output import Output
from streamhawk.live.service.watched import Summary
from streamhawk.live.sources.base import Source
from streamhawk.views.curves import model_curves

_HISTORY = 240
_SERIES = ("clock", "intensity", "branching_ratio", "baseline", "observed")
_ALARMS = 200
_SAMPLE_SECONDS = 0.02  # of each tick, for reading intensities


@dataclass(slots=True)
class _Row:
    """What is known of a key beyond its summary."""

    heard: float
    sampled: float = 0.0
    intensity: float | None = None
    figures: dict[str, Any] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    alarm: dict[str, Any] | None = None
    # Rows of the ``_SERIES``. When full, every other one goes and the step doubles.
    history: np.ndarray = field(default_factory=lambda: np.empty((0, len(_SERIES))))
    counted: tuple[float, int] = (math.inf, 0)  # the stream's own time and its events, at the last of those rows
    step: float = 1.0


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
        self._alarms: deque[dict[str, Any]] = deque(maxlen=_ALARMS)
        self._unsampled: dict[Key, None] = {}
        self._counts: deque[tuple[float, int]] = deque(maxlen=6)

    def open(self, keys: WatchedKeys) -> None:
        self._keys, self.summaries = keys, keys.summaries
        for key, summary in keys.summaries.items():
            if summary.record is not None:
                self.model(key, summary.record, None)

    def heard(self, key: Key) -> None:
        self._row(key).heard = time.monotonic()
        self._unsampled[key] = None

    def model(self, key: Key, record: str, model: HawkesModel | NetworkModel | None) -> None:
        row = self._row(key)
        if model is None and row.figures:
            return
        fields = json.loads(record)
        if model is None:
            model = load_model(fields)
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

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        self._alarms.appendleft({**json.loads(record), "clock": time.time()})
        self._row(key).alarm = {"kind": alarm.kind, "clock": time.time()}
        self.alarm_counts[alarm.kind] = self.alarm_counts.get(alarm.kind, 0) + 1

    def tick(self) -> None:
        self.ticked = now = time.monotonic()
        self.n_in_memory = len(self._keys.in_memory)
        if not self._counts or now - self._counts[-1][0] >= 1:
            self._counts.append((now, self._n_events()))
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
        clock = time.time()
        if not len(row.history) or clock - row.history[-1, 0] >= row.step:
            if len(row.history) == _HISTORY:
                row.history, row.step = row.history[::2], 2 * row.step
            (then, before), (elapsed, baseline) = row.counted, watched.stream.monitor._routine()
            row.counted = elapsed, watched.stream.identifier.n_events
            observed = (row.counted[1] - before) / (elapsed - then) if elapsed > then else None
            point = np.array([[clock, row.intensity, row.figures.get("branching_ratio"), baseline, observed]], float)
            row.history = np.concatenate([row.history, point])

    def _row(self, key: Key) -> _Row:
        if key not in self._rows:
            self._rows[key] = _Row(time.monotonic())
        return self._rows[key]

    def _n_events(self) -> int:
        if self.pixels is not None:
            return self.pixels.n_events
        return sum(summary.n_events + summary.n_held for summary in list(self.summaries.values()))

    def sorted_keys(self) -> list[Key]:
        return sorted(list(self.summaries), key=lambda key: (key is not None, key or ""))  # noqa: C414

    def row(self, key: Key) -> dict[str, Any]:
        """One key's line of the overview."""
        summary, row = self.summaries[key], self._rows.get(key) or _Row(self._began)
        return {
            "key": key,
            "n_events": summary.n_events + summary.n_held,
            "idle": time.monotonic() - row.heard,
            "in_seconds": summary.in_seconds or self.source.options.read.unit is not None,
            "intensity": row.intensity,
            **dict.fromkeys(("rate", "baseline", "branching_ratio", "timescale", "n_channels", "fit")),
            "n_warnings": 0,
            **row.figures,
            "n_alarms": summary.n_alarms,
            "alarm": row.alarm,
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
            "miss": incidents.latest_miss,
            "n_keys": len(self.summaries),
            "grid": None if grid is None else {"columns": grid[0], "rows": grid[1]},
            "size": self.source.area,
            "pixels": self.pixels and self.pixels.overview(),
            "streams": [self.row(key) for key in self.sorted_keys()],
            "alarms": self.alarms(),
        }

    def alarms(self) -> list[dict[str, Any]]:
        """The latest alarms, newest first."""
        return list(self._alarms)

    def stream(self, key: Key) -> dict[str, Any]:
        """All about one key. Arrays are NumPy's."""
        record, row = self.summaries[key].record, self._rows.get(key) or _Row(self._began)
        return {
            **self.row(key),
            "doubts": self.source.incidents.doubts_about(key),
            "model": None if record is None else json.loads(record),
            **dict.fromkeys(("branching_interval", "kernel", "network", "cycle")),
            **row.details,
            "history": dict(zip(_SERIES, row.history.T, strict=True)),
            "alarms": [alarm for alarm in self.alarms() if alarm["key"] == key],
        }


def _total(value: Any) -> float | None:
    total = math.nan if value is None else float(np.sum(value))
    return total if math.isfinite(total) else None
