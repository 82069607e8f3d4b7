"""One stream: its clock, its learner, and the stretches of time that were observed.

Times here are float offsets from the stream's origin, already checked.
"""

import copy
import math
from collections.abc import Callable

import msgspec
import numpy as np

from streamhawk.core import certify
from streamhawk.core.arrays import PAUSE, RESUME, Codes, Floats, mark, require_stream
from streamhawk.core.clock import Clock
from streamhawk.core.learner import Learned, Learner
from streamhawk.core.options import MAX_MAGNITUDE, Options
from streamhawk.core.parameters import Parameters
from streamhawk.core.problem import Problem
from streamhawk.core.threads import one_thread
from streamhawk.errors import NotEnoughEventsError

Sink = Callable[[Floats, Codes], None]


class Engine(msgspec.Struct, dict=True):
    options: Options
    clock: Clock = msgspec.field(default_factory=Clock)
    learner: Learner = msgspec.field(default_factory=Learner)
    noise: float = 0.0  # the rounding error of a time as it was given
    started: bool = False
    paused: bool = False
    merged_in: int = 0  # events of other recordings
    forgotten: int = 0  # events before the last restart

    def __post_init__(self) -> None:
        require_stream(self.clock.times, self.clock.codes, self.options.n_channels)
        self.learner.check(self.options)
        learned, counts = self.learner.learned, (self.merged_in, self.forgotten, self.clock.released, self.clock.merged)
        if (
            min(counts) < 0
            or self.clock.codes.min(initial=0) < 0
            or not 0 <= self.noise <= MAX_MAGNITUDE
            or not 0 <= self.clock.tick <= 2 * MAX_MAGNITUDE
            or max(self.clock.now, self.clock.front, self.clock.barrier) == math.inf
            or (learned and not math.isclose(learned.sums.forgetting, self.options.forgetting))
        ):
            raise ValueError("the clock and the statistics are not consistent")
        # A monitor sets this to see each entry first. It then calls ``learn`` itself.
        self.sink: Sink | None = None

    def copy(self) -> "Engine":
        return msgspec.structs.replace(self, clock=copy.copy(self.clock), learner=self.learner.copy())

    @property
    def count(self) -> int:
        """The events taken, with those that the clock still holds and those of merged recordings."""
        return self.clock.released + len(self.clock.times) + self.merged_in

    @property
    def taken(self) -> int:
        """The events that have been pushed, before any ties were merged."""
        return self.clock.released + len(self.clock.times) + self.clock.merged

    @property
    def tick(self) -> float:
        """The tick, as it would be read if the stream ended now."""
        clock = copy.copy(self.clock)
        clock.flush(self.options, self.noise)
        return clock.tick

    @property
    def end(self) -> float:
        """The present. Spreading can put the last events a little after the latest time given."""
        return max(self.clock.now, self.clock.front)

    def push(self, times: Floats, codes: Codes) -> None:
        """Take events that are not late. The arrays may be overwritten."""
        for settled in self.clock.push(times, codes, self.options, self.noise):
            self._emit(*settled)

    def advance(self, time: float) -> None:
        self.clock.now = max(self.clock.now, time)
        if len(self.clock.times):
            self.push(np.empty(0), np.empty(0, np.int8))

    def observe(self, time: float, observing: bool) -> None:
        """Start or stop observing at ``time``, which is not before the present. Nothing earlier can follow."""
        self._emit(*self.clock.flush(self.options, self.noise))
        self.clock.now = self.clock.barrier = time
        self.clock.front = self.end
        self.paused = not observing
        if observing or self.started:
            self.started = True
            self._emit(*mark(self.end, RESUME if observing else PAUSE))

    def _emit(self, times: Floats, codes: Codes) -> None:
        if not len(times):
            return
        if not self.started:
            self.started = True
            self._emit(*mark(times[0], RESUME))
        (self.sink or self.learn)(times, codes)

    def learn(self, times: Floats, codes: Codes) -> None:
        self.learner.feed(times, codes, self.options, self.clock.tick)

    def restart(self, time: float, count: int) -> None:
        """Forget the first ``count`` events, which ended at ``time``."""
        self.learner, self.forgotten = Learner(), count
        self.learn(*mark(time, RESUME))

    def flushed(self) -> "Engine":
        """Return a copy whose clock holds nothing back."""
        twin = self.copy()
        twin._emit(*twin.clock.flush(self.options, self.noise))
        return twin

    def merge(self, other: "Engine") -> None:
        """Add an independent recording, as if it had ended at this stream's present."""
        other = other.flushed()
        if other.started or other.merged_in:
            self._emit(*self.clock.flush(self.options, self.noise))
            # With no time of its own yet, this stream will put its origin at the first that it is given.
            self.clock.now = max(self.clock.now, 0.0)
            self.clock.barrier, self.clock.front = self.clock.now, self.end
            observing = self.started and not self.paused
            tick = max(self.clock.tick, other.clock.tick)
            with one_thread():
                self.learner.merge(other.learner, other.end, self.end, observing, self.options, tick)
            self.merged_in, self.forgotten = self.merged_in + other.count, self.forgotten + other.forgotten

    def finished(self) -> "Snapshot":
        """Return what is known now, without changing what is learned."""
        twin = self.flushed()
        learned = twin.learner.finish(twin.end if math.isfinite(twin.end) else 0.0, self.options, twin.clock.tick)
        return Snapshot(twin, learned)


class Snapshot:
    """A stream that has been ended at the present."""

    def __init__(self, engine: Engine, learned: Learned) -> None:
        self.engine, self.learned = engine, learned
        self.problem = Problem(engine.options, learned.sums, engine.learner.pace, engine.clock.tick)

    def solve(self) -> Parameters:
        count, problem = self.engine.count - self.engine.forgotten, self.problem
        if count < 2:
            raise NotEnoughEventsError(f"not enough events: a model needs at least 2, and there are {count}")
        if problem.duration < 1 / MAX_MAGNITUDE:
            raise NotEnoughEventsError(f"not enough events: no time has been observed between the {count} so far")
        if problem.counts.sum() < 0.5:
            raise NotEnoughEventsError("not enough events: all of them are many half-lives old")
        with one_thread():
            return certify.solve(problem, self.learned.expansion)
