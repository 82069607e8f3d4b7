"""The monitor of one key, fed with chunks. ``fit`` and ``watch`` both learn through this file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import IntEnum
from typing import Any, Literal

import numpy as np

from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.monitor import Alarm, Monitor
from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk, Labels

MAX_KEYS = 10_000

# A network whose labels were not given keeps this many events, and starts over when they bring a new label.
DISCOVERY = 5_000


class Joint(IntEnum):
    """How events attach to those before them. Checkpoints store these numbers."""

    CONTINUOUS = 0
    PAUSE = 1  # the time in between was not observed
    NEW_CLOCK = 2  # the stamps no longer compare with the earlier ones


@dataclass(frozen=True)
class Recipe:
    """How to start the monitor of a new key. ``options`` are those of the identifier."""

    options: Mapping[str, Any] = field(default_factory=dict)
    false_alarm: float = 1e-6
    on_change: Literal["restart", "continue"] = "restart"

    def __post_init__(self) -> None:
        self.build(np.dtype(np.float64) if self.options.get("start") is None else None)

    def build(self, times: np.dtype[Any] | None, channels: list[str] | None = None) -> Monitor:
        """Make a monitor for times of this type. Its owner decides when to solve."""
        options = {**self.options, "solve_every": None}
        if channels is not None:
            options["channels"] = channels
        if options.get("start") is not None and times is not None:
            options["start"] = _as_time(options["start"], times)
        return Monitor(HawkesIdentifier(**options), false_alarm=self.false_alarm, on_change=self.on_change)


def _as_time(start: Any, times: np.dtype[Any]) -> Any:
    """Express ``start`` as the stream does: beside dates and durations, a number means seconds."""
    if times.kind in "mM" and isinstance(start, int | float):
        if not abs(start) < 9e9:
            raise InputError(f"--start {start} is out of range: give it in seconds, or as a date")
        return times.type(round(start * 10**9), "ns")
    if times.kind != "M" and isinstance(start, datetime):
        return _as_time(start.replace(tzinfo=start.tzinfo or UTC).timestamp(), times)
    return start


@dataclass
class Stream:
    """The monitor of one key."""

    recipe: Recipe
    monitor: Monitor
    early: list[tuple[Joint, Chunk]] | None = None
    n_unlabelled: int = 0

    @classmethod
    def starting_with(cls, recipe: Recipe, chunk: Chunk) -> "Stream":
        """Make the stream that suits ``chunk``, without learning from it."""
        if chunk.channels is None or recipe.options.get("channels"):
            return cls(recipe, recipe.build(chunk.times.dtype))
        first = chunk.channels.names[chunk.channels.codes[0]]
        return cls(recipe, recipe.build(chunk.times.dtype, [first]), early=[])

    @property
    def channels(self) -> list[str] | None:
        """The labels of a network, or None for a single stream."""
        labels = self.monitor.identifier.options.get("channels")
        return None if labels is None else list(labels)

    def learn(self, chunk: Chunk, joint: Joint = Joint.CONTINUOUS, *, strict: bool = True) -> list[Alarm]:
        """Learn from events in time order.

        A label outside the network raises. If not ``strict``, its events are counted in ``n_unlabelled``.
        """
        alarms = []
        if self.early is not None and chunk.channels is not None:
            room = DISCOVERY - sum(len(kept) for _, kept in self.early)
            alarms = self._discover(chunk.take(np.arange(min(room, len(chunk)))), joint, strict)
            if len(chunk) >= room:
                self.early = None
            if len(chunk) <= room:
                return alarms
            chunk, joint = chunk.take(slice(room, None)), Joint.CONTINUOUS
        return alarms + _update(self.monitor, self._known(chunk, strict), joint)

    def _discover(self, chunk: Chunk, joint: Joint, strict: bool) -> list[Alarm]:
        assert self.early is not None and chunk.channels is not None
        codes, firsts = np.unique(chunk.channels.codes, return_index=True)
        labels, monitor = self.channels or [], self.monitor
        for code in codes[np.argsort(firsts)]:
            if (label := chunk.channels.names[code]) not in labels:
                try:
                    monitor = self.recipe.build(chunk.times.dtype, sorted([*labels, label]))
                except InputError:  # too many channels
                    if strict:
                        raise
                    break
                labels.append(label)
        if monitor is not self.monitor:
            for earlier_joint, earlier in self.early:
                _update(monitor, _select(earlier, labels), earlier_joint)
            self.monitor = monitor
        alarms = _update(monitor, self._known(chunk, strict), joint)
        self.early.append((joint, chunk))
        return alarms

    def _known(self, chunk: Chunk, strict: bool) -> Chunk:
        if chunk.channels is None or strict:
            return chunk
        labels = self.channels
        kept = Chunk(chunk.times) if labels is None else _select(chunk, labels)
        self.n_unlabelled += len(chunk) - len(kept)
        return kept


def _select(chunk: Chunk, labels: list[str]) -> Chunk:
    """Keep the events that carry one of ``labels``."""
    assert chunk.channels is not None
    places = np.array([labels.index(name) if name in labels else -1 for name in chunk.channels.names])
    codes = places[chunk.channels.codes]
    return Chunk(chunk.times[codes >= 0], None, Labels(codes[codes >= 0], tuple(labels)))


def _update(monitor: Monitor, chunk: Chunk, joint: Joint) -> list[Alarm]:
    now = monitor.identifier.now
    if joint is Joint.NEW_CLOCK and now is not None:
        monitor._restart_clock()
    if not len(chunk):
        return []
    if joint is Joint.PAUSE and now is not None:
        # Events still to come may lie up to ``lateness`` before this one.
        first, lateness = chunk.times[0], monitor.identifier.options["lateness"]
        resumed = first - _as_time(lateness, (first - first).dtype) if lateness else first
        if resumed > now:
            monitor.pause(now)
            monitor.resume(resumed)
    return monitor.update_many(chunk.times, chunk.channels)


def fit_record(monitor: Monitor) -> dict[str, Any]:
    """The ``fit`` field of a model record."""
    fit = monitor.goodness_of_fit
    p_value = None if fit.p_value is None or np.isnan(fit.p_value) else float(fit.p_value)
    return {"p_value": p_value, "verdict": fit.verdict, "n_events": int(fit.n_events)}
