"""The half of the identifier that takes users' times: it checks them, and only then lets the engine see them."""

import math
from typing import Any

import numpy as np

from streamhawk.api import channels as labelling
from streamhawk.api.marks import as_mark, as_marks
from streamhawk.core.engine.stream import Engine
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.time.entries import Entries
from streamhawk.core.time.timeline import NUMBERS, Timeline, as_array
from streamhawk.errors import InputError, LateEventError

# Single events wait in a list until there are this many, or until anything asks about them.
_QUEUE = 4096


class Intake:
    def __init__(self, engine: Engine, start: Any) -> None:
        self._engine, self._n_late, self._has_start = engine, 0, start is not None
        self._times: list[float] = []
        self._codes: list[int] = []
        self._marks: dict[int, float] = {}  # by position among the times
        self._index = {label: code for code, label in enumerate(engine.options.channels or (None,))}
        # What ``update`` needs to take a plain number at once. A NaN origin sends it the long way.
        self._origin, self._latest, self._space = math.nan, -math.inf, 1
        if start is not None:
            self._adopt(Timeline.starting_at(start, "start"))
            engine.observe(0.0, True)

    @property
    def _timeline(self) -> Timeline | None:
        return self._engine.clock.timeline

    def _room(self) -> float:
        """The events that may be taken before something falls due."""
        raise NotImplementedError

    def _push(self, events: Entries) -> None:
        """Hand checked events to the engine."""
        raise NotImplementedError

    @property
    def n_events(self) -> int:
        """The events taken so far. Merged ties count once, and late events that were dropped do not count."""
        if self._engine.options.ties == "merge":
            self._flush()
        return self._engine.count + len(self._times)

    @property
    def n_late(self) -> int:
        """The late events that were dropped."""
        return self._n_late

    @property
    def now(self) -> Any:
        """The latest time given, or None before the first."""
        return self._timeline and self._timeline.time_at(self._latest)

    @property
    def paused(self) -> bool:
        return self._engine.paused

    @property
    def resolution(self) -> float:
        """The tick within which events are being spread, or 0 if times are taken as given."""
        self._flush()
        return self._engine.tick

    def update(self, t: Any, channel: Any = None, mark: Any = None) -> None:
        """Take one event. Its ``mark`` is a number, such as a magnitude, on which its effect may depend."""
        if (
            mark is channel is None
            and isinstance(t, float)
            and self._latest <= (time := t - self._origin) <= MAX_MAGNITUDE
        ):
            self._latest = time
            self._times.append(time)
        elif not self._queue(t, channel, mark):
            return
        if len(self._times) >= self._space:
            self._flush()

    def _queue(self, t: Any, channel: Any, mark: Any) -> bool:
        timeline, options = self._timeline or Timeline.starting_at(t), self._engine.options
        time = timeline.offset(t)
        try:
            code = self._index[channel]
        except (KeyError, TypeError):
            raise labelling.refusal(channel, options.channels) from None
        mark = mark if mark is None else as_mark(mark)
        self._check_observing(mark is not None)
        if time < self._latest and time < max(self._latest - options.lateness, self._engine.clock.barrier):
            self._refuse_late(timeline, time, self._latest, "the event", 1)
            return False
        if mark is not None:
            self._marks[len(self._times)] = mark
        self._times.append(time)
        self._latest = max(self._latest, time)
        if options.channels:
            self._codes.append(code)
        if self._timeline is None:
            self._adopt(timeline)
            self._flush()
        return True

    def update_many(self, times: Any, channels: Any = None, marks: Any = None) -> None:
        """Take a chunk of events, with the same result as one by one. If any is refused, none is taken."""
        array = as_array(times)
        codes = labelling.encode(channels, self._engine.options.channels, len(array))
        marks = as_marks(marks, len(array))
        if len(array):
            timeline = self._timeline or Timeline.starting_at(array[0], "times[0]")
            self._take(timeline, Entries(timeline.offsets(array), codes, marks))

    def _take(self, timeline: Timeline, events: Entries) -> None:
        self._check_observing(events.marks is not None)
        self._flush()
        times = events.times
        if (late := self._engine.clock.late(times)) is not None:
            first = int(late.argmax())
            latest = float(times[:first].max(initial=self._latest))
            self._refuse_late(timeline, float(times[first]), latest, f"times[{first}]", int(late.sum()))
            events = events[~late]
        self._adopt(timeline)
        self._push(events)
        self._flush()

    def advance(self, t: Any) -> None:
        """Say that time has passed up to ``t`` and nothing more has happened. An earlier time changes nothing."""
        timeline = self._timeline or Timeline.starting_at(t)
        time = timeline.offset(t)
        self._flush()
        self._adopt(timeline)
        self._engine.advance(time)
        self._flush()

    def pause(self, t: Any) -> None:
        """Stop observing at ``t``. The time until ``resume`` counts as unknown, not as silence."""
        if self.paused:
            raise InputError("the stream is already paused")
        self._observe(t, False)

    def resume(self, t: Any) -> None:
        """Start observing again at ``t``."""
        if not self.paused:
            raise InputError("the stream is not paused, so it cannot resume")
        self._observe(t, True)

    def _observe(self, t: Any, observing: bool) -> None:
        timeline, time = self._not_before_now(t, "resume" if observing else "pause")
        self._flush()
        self._adopt(timeline)
        self._engine.observe(time, observing)
        self._flush()

    def _not_before_now(self, t: Any, action: str, present: str = "the present") -> tuple[Timeline, float]:
        timeline = self._timeline or Timeline.starting_at(t)
        time = timeline.offset(t)
        # ``now`` is rounded when it is turned back into the user's kind of time, and must still be accepted.
        if time < self._latest and time != timeline.offset(timeline.time_at(self._latest)):
            raise InputError(f"{action} needs a time from {present} ({self.now}) on, not {t}")
        return timeline, max(time, self._latest)

    def _adopt(self, timeline: Timeline) -> None:
        self._engine.clock.timeline = timeline

    def _check_observing(self, marked: bool) -> None:
        if marked:
            self._engine.options.check_marks()
        if self._engine.paused:
            raise InputError("the stream is paused: call resume(t) before giving it events")

    def _refuse_late(self, timeline: Timeline, time: float, latest: float, name: str, count: int) -> None:
        if self._engine.options.on_late == "raise":
            raise LateEventError(
                f"{name} is late: {timeline.time_at(time)} is {latest - time:.6g} before {timeline.time_at(latest)}, "
                "which the stream has reached. Sort the times, raise lateness, or use on_late='drop'"
            )
        self._n_late += count

    def _flush(self) -> None:
        """Hand over the events that wait, and refresh what ``update`` relies on."""
        engine, timeline = self._engine, self._timeline
        if self._times:
            times = np.array(self._times)
            codes = np.array(self._codes, np.int8) if self._codes else np.zeros(len(times), np.int8)
            events = Entries(times, codes)
            if self._marks:
                events.marks = events.all_marks()
                events.marks[list(self._marks)] = list(self._marks.values())
            self._times, self._codes, self._marks = [], [], {}
            self._push(events)
        plain = timeline and timeline.kind == NUMBERS and not engine.paused and not engine.options.channels
        self._origin = timeline.origin if timeline and plain else math.nan
        self._latest, self._space = engine.clock.now, int(min(self._room(), _QUEUE))
