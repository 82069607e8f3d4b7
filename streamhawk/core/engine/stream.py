"""One stream: its clock, its learner, and the stretches of time that were observed.

Times here are float offsets from the stream's origin, already checked.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from streamhawk.core.engine.learner import Learner
from streamhawk.core.fit.estimate import estimate
from streamhawk.core.fit.problem import Problem
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.options import MAX_MAGNITUDE, Options
from streamhawk.core.threads import one_thread
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import PAUSE, RESUME, Entries
from streamhawk.errors import NotEnoughEventsError


@dataclass(slots=True)
class Engine:
    clock: Clock
    learner: Learner = field(default_factory=Learner)
    started: bool = False
    paused: bool = False
    merged_in: int = 0  # events of other recordings
    forgotten: int = 0  # events before the last restart
    # A monitor sets this to see each entry first. It then calls ``learn`` itself.
    sink: Callable[[Entries], None] | None = None

    def copy(self) -> "Engine":
        """Return an independent engine, with no monitor."""
        twin = copy.copy(self)
        twin.clock, twin.learner, twin.sink = copy.copy(self.clock), self.learner.copy(), None
        return twin

    @property
    def options(self) -> Options:
        return self.clock.options

    @property
    def count(self) -> int:
        """The events taken, with those that the clock still holds and those of merged recordings."""
        return self.clock.released + len(self.clock.held) + self.merged_in

    @property
    def taken(self) -> int:
        """The events that have been pushed, before any ties were merged."""
        return self.clock.released + len(self.clock.held) + self.clock.merged

    @property
    def tick(self) -> float:
        """The tick, as it would be read if the stream ended now."""
        if self.learner.sums is None:
            return self._settled().clock.tick
        clock = copy.copy(self.clock)
        clock.flush()
        return clock.tick

    @property
    def end(self) -> float:
        """The present. Spreading can put the last events a little after the latest time given."""
        return max(self.clock.now, self.clock.front)

    def push(self, events: Entries) -> None:
        """Take events that are not late. The arrays may be overwritten."""
        while (due := self.clock.until_look) <= len(events):
            self._take(events[: int(due)])
            self._straighten()
            events = events[int(due) :]
        self._take(events)

    def _take(self, events: Entries) -> None:
        for settled in self.clock.push(events):
            self._emit(settled)

    def _straighten(self) -> None:
        """Look for bent stamps since the last pause or merge, while the warm-up can still take them back."""
        if self.learner.sums is None:
            pending = self.learner.pending
            self.clock.straighten(pending[max(pending.controls(), default=-1) + 1 :])

    def advance(self, time: float) -> None:
        self.clock.now = max(self.clock.now, time)
        if len(self.clock.held):
            self.push(Entries.empty())

    def flush(self) -> None:
        """Take the events that the clock holds back as settled."""
        self._emit(self.clock.flush())

    def observe(self, time: float, observing: bool) -> None:
        """Start or stop observing at ``time``, which is not before the present. Nothing earlier can follow."""
        self.flush()
        self.clock.now = self.clock.barrier = time
        self.clock.front = self.end
        self.paused = not observing
        if observing or self.started:
            self.started = True
            self._emit(Entries.control(self.end, RESUME if observing else PAUSE))

    def _emit(self, entries: Entries) -> None:
        if not len(entries):
            return
        if not self.started:
            self.started = True
            self._emit(Entries.control(entries.times[0], RESUME))
        (self.sink or self.learn)(entries)

    def learn(self, entries: Entries) -> None:
        self.learner.feed(entries, self.clock)

    def restart(self, time: float, count: int) -> None:
        """Forget the first ``count`` events, which ended at ``time``."""
        self.learner, self.forgotten = Learner(inherited=self.learner.carried_over(self.clock)), count
        self.learn(Entries.control(time, RESUME))

    def merge(self, other: "Engine") -> None:
        """Add an independent recording, as if it had ended at this stream's present.

        A recording that is still in its warm-up is spliced in event by event, so nothing is lost.
        """
        other = other._settled()
        if not (other.started or other.merged_in):
            return
        self.flush()
        # With no time of its own yet, this stream will put its origin at the first that it is given.
        self.clock.now = max(self.clock.now, 0.0)
        self.clock.barrier, self.clock.front = self.clock.now, self.end
        clock, guest = copy.copy(self.clock), other.learner
        clock.tick = other.clock.tick = max(clock.tick, other.clock.tick)
        with one_thread():
            if guest.sums is None:
                recording = guest.as_recording(other.end, other.clock.origin, self.end)
                self.learner.splice(recording, self.started and not self.paused, clock)
            else:
                guest.finish(other.end, other.clock)
                self.learner.absorb(guest, self.end, clock)
        self.merged_in, self.forgotten = self.merged_in + other.count, self.forgotten + other.forgotten

    def _settled(self) -> "Engine":
        """Return a copy whose clock holds nothing back."""
        twin = self.copy()
        twin.flush()
        twin._straighten()
        return twin

    def ended(self) -> "Engine":
        """Return a copy that has learned every event so far, and can take no more."""
        twin = self._settled()
        twin.learner.finish(twin.end if math.isfinite(twin.end) else 0.0, twin.clock)
        return twin

    def problem(self) -> Problem:
        """The problem of the batches that have been learned."""
        return self.learner.problem(self.clock)

    def solve(self) -> tuple[Parameters, Problem]:
        """Return the certified model of a stream that has ended, and the problem that it solves."""
        count, problem = self.count - self.forgotten, self.problem()
        if count < 2:
            raise NotEnoughEventsError(f"not enough events: a model needs at least 2, and there are {count}")
        if problem.duration < 1 / MAX_MAGNITUDE:
            raise NotEnoughEventsError(f"not enough events: no time has been observed between the {count} so far")
        if problem.counts.sum() < 0.5:
            raise NotEnoughEventsError("not enough events: all of them are many half-lives old")
        with one_thread():
            return estimate(problem), problem
