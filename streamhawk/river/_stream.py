"""One key's stream: a monitor that learns in small batches, and a model that is read at every event."""

import math
from dataclasses import dataclass, field
from typing import Any

from streamhawk.analysis.stepper import Stepper
from streamhawk.analysis.tracker import FIRST_MODEL
from streamhawk.api.channels import refusal
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.marks import as_mark
from streamhawk.api.monitor import Monitor
from streamhawk.checkpoint import v2
from streamhawk.checkpoint.codec import decode, encode, reading
from streamhawk.checkpoint.conversion import restore_stepper, store_stepper
from streamhawk.checkpoint.records import copied
from streamhawk.core.engine.history import catch_up
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.time.timeline import Timeline

#: The intensity, the excitation, the residual and the score.
Reading = tuple[float, float, float, float]

# After a change the old model stays until the new one has this many events, so a long burst is not normal at once.
_SETTLED = 1024
_BLANK = (0.0, 0.0, 0.0, 0.0)


@dataclass(slots=True)
class _Present:
    counts: list[int]  # of each channel, and the time of its last event, until there is a model
    lasts: list[float]
    stepper: Stepper | None = None
    source: float = -math.inf  # when the monitor fitted the stepper's model
    learned: int = 0  # from how many events
    wait: int = FIRST_MODEL  # events until the monitor catches up
    tick: float = 0.0
    stamp: float = -math.inf  # the latest time. The rest is what was read there
    readings: list[Reading] = field(default_factory=list)
    radius: float = 0.0
    score: float = 0.0
    codes: int = 0  # one bit for each channel that had an event


class Stream:
    """Reading changes nothing. From the latest stamp back, it gives what was read before that stamp was learned."""

    def __init__(self, options: dict[str, Any]) -> None:
        monitor = Monitor(HawkesIdentifier(**options | {"solve_every": None}))
        size = monitor.identifier._engine.options.n_channels
        self._attach(monitor, _Present([0] * size, [0.0] * size))

    def _attach(self, monitor: Monitor, present: _Present) -> None:
        self._monitor, self._identifier, self._present = monitor, monitor.identifier, present
        options = monitor.identifier._engine.options
        self.labels, self._merge = options.channels, options.ties == "merge"

    def _offset(self, t: Any) -> float:
        if isinstance(t, float) and abs(time := float(t) - self._identifier._origin) <= MAX_MAGNITUDE:
            return time
        return (self._identifier._timeline or Timeline.starting_at(t)).offset(t)

    def code(self, channel: Any) -> int:
        try:
            return self._identifier._index[channel]
        except (KeyError, TypeError):
            raise refusal(channel, self.labels) from None

    def score(self, t: Any, channel: Any) -> float:
        time, code, present = self._offset(t), self.code(channel), self._present
        if time <= present.stamp or present.stepper is None:
            return present.score
        return present.stepper.look(time, code, present.tick)[3]

    def read(self, t: Any) -> tuple[list[Reading], float]:
        """Return what an event of each channel would read, and the branching ratio."""
        time, present = self._offset(t), self._present
        return (present.readings, present.radius) if time <= present.stamp else self._read(time)

    def _read(self, time: float) -> tuple[list[Reading], float]:
        present = self._present
        if (stepper := present.stepper) is not None:
            return [stepper.look(time, code, 0.0) for code in range(len(present.counts))], stepper.radius
        if time * MAX_MAGNITUDE < 1:
            return [_BLANK] * len(present.counts), 0.0
        pairs = zip(present.counts, present.lasts, strict=True)
        return [(count / time, 0.0, count * (1 - last / time), 0.0) for count, last in pairs], 0.0

    def learn(self, t: Any, channel: Any, mark: Any = None) -> None:
        identifier, present, late = self._identifier, self._present, self._identifier._n_late
        identifier.update(t, channel, mark)
        if identifier._n_late > late:
            return
        time, code, stepper = identifier._latest, identifier._index[channel], present.stepper
        mark = math.nan if mark is None else as_mark(mark)
        if time <= present.stamp:
            if stepper is not None and not (self._merge and present.codes >> code & 1):
                present.score = stepper.take(time, code, present.tick, True, mark)[3]
            present.codes |= 1 << code
        elif stepper is not None and self.labels is None:
            read = stepper.take(time, code, present.tick, False, mark)
            present.readings, present.radius, present.score = [read], stepper.radius, read[3]
            present.stamp, present.codes = time, 1
        else:
            present.readings, present.radius = self._read(time)
            present.score = 0.0 if stepper is None else stepper.take(time, code, present.tick, False, mark)[3]
            present.stamp, present.codes = time, 1 << code
        if stepper is None:
            present.counts[code], present.lasts[code] = present.counts[code] + 1, time
        present.wait -= 1
        if present.wait <= 0:
            self._catch_up()

    def _catch_up(self) -> None:
        """Let the monitor learn the events that wait, and take its model if it has a new one."""
        present, tracker, engine = self._present, self._monitor._tracker, self._identifier._engine
        self._identifier._flush()
        tracker.ledger.told.clear()
        present.tick = engine.clock.tick
        present.wait = FIRST_MODEL * (1 if tracker.count < 4 * _SETTLED else 8)
        fresh = tracker.fitted_at != present.source and tracker.count >= min(present.learned, _SETTLED)
        # A level that moves is taken anew each time, and often enough to follow it.
        memories = [own.course.memory for own in tracker.predictor.followers.values()] if tracker.predictor else []
        present.wait = min([present.wait, *(math.ceil(memory / 2) for memory in memories)])
        if (fresh or (memories and tracker.fitted_at == present.source)) and tracker.predictor is not None:
            predictor = catch_up(engine, tracker.predictor.copy())
            present.stepper = Stepper.after(present.stepper, predictor, tracker.channels, engine.options.max_branching)
            present.source, present.learned = tracker.fitted_at, tracker.count if fresh else present.learned

    def __getstate__(self) -> tuple[Monitor, bytes]:
        stepper = self._present.stepper
        return self._monitor, encode(copied(v2.Present, self._present, stepper=stepper and store_stepper(stepper)))

    def __setstate__(self, state: tuple[Monitor, bytes]) -> None:
        monitor, stored = state[0], decode(state[1], v2.Present)
        with reading():
            stepper = stored.stepper and restore_stepper(stored.stepper, len(stored.counts))
        self._attach(monitor, copied(_Present, stored, stepper=stepper))
