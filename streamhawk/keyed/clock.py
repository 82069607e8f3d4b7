"""Keep a stream alive when its sensor's clock misbehaves.

An event is *ordinary* if it lies between ``lateness`` before the latest stamp and twice the longest gap so
far after it. Any other is held until the next ones tell what happened. If the stream goes on from the held
events, the gap was real, or the clock was set. If it goes on where it was, those behind it were late, and those
ahead of it were either early, and are learned when the stream reaches them, or wild. Every verdict depends on
the stamps and on the calls of ``settle`` alone, so neither batching nor a restart changes it.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from operator import itemgetter
from typing import Any, Literal

import numpy as np

from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.keyed.stream import Continuity

FIRST = 8  # events that set the first scale
IN_A_ROW = 32  # events that confirm a jump of the clock. A client has up to 20 messages in flight, in any order
AHEAD = 3  # so many confirm a jump forward if nothing soon contradicts them, since a slow sensor cannot wait for more
_MOST_EARLY = 2 * IN_A_ROW
_SLOW_PATH = 256  # a chunk with a doubtful event is halved until it is this short

Kind = Literal["f", "m", "M"]
Stamp = int | float
Event = tuple[Stamp, str | None, float | None]  # with its channel and its mark


@dataclass
class Verdict:
    """The events to learn from, each stretch with how it joins the one before, and what was left out."""

    stretches: list[tuple[Continuity, Chunk]] = field(default_factory=list)
    n_late: int = 0
    n_wild: int = 0


@dataclass
class ClockGuard:
    """The guard of one stream. Dates and durations are held as integer nanoseconds."""

    kind: Kind  # NumPy's letter for dates (M) or durations (m), or "f" for numbers
    lateness: float = 0.0
    latest: Stamp | None = None
    longest: float = 0.0
    span: float = 0.0
    n_events: int = 0
    abandoned: Stamp | None = None  # where the clock stood before it was last set back
    interrupted: bool = False  # events may have been missed since ``latest``
    ahead: list[Event] = field(default_factory=list)
    behind: list[Event] = field(default_factory=list)
    early: list[Event] = field(default_factory=list)  # in time order: overtook others, and wait for their turn

    @classmethod
    def for_times(cls, times: np.ndarray, lateness: float) -> "ClockGuard":
        kind = kind_of(times)
        return cls(kind, lateness if kind == "f" else lateness * 1e9)

    @property
    def second(self) -> float:
        """The unit of the results, in stamps."""
        return 1.0 if self.kind == "f" else 1e9

    @property
    def n_held(self) -> int:
        return len(self.ahead) + len(self.behind) + len(self.early)

    @property
    def reach(self) -> float:
        """How far past the latest stamp an ordinary event may lie."""
        return 2 * self.longest + self.lateness

    def check(self, chunk: Chunk) -> Verdict:
        """Judge the next events of the stream."""
        verdict = Verdict()
        self._check(chunk, verdict)
        return verdict

    def trust(self, chunk: Chunk) -> Verdict:
        """Take sorted events as they are. Only their continuity with the earlier ones is in question."""
        verdict, stamps = self.flush(), self.stamps_of(chunk)
        continuity = Continuity.CONTINUOUS
        if self.latest is not None and stamps[0].item() < self.latest:
            continuity = Continuity.NEW_CLOCK
        elif self.latest is not None and self.interrupted and stamps[0].item() - self.latest > self.longest:
            continuity = Continuity.PAUSE
        elif self.latest is not None:
            self.longest = max(self.longest, float(stamps[0].item() - self.latest))
        self.longest = max(self.longest, float(np.diff(stamps).max(initial=0)))
        self.span += stamps[-1].item() - stamps[0].item()
        self.latest, self.interrupted = stamps[-1].item(), False
        self.n_events += len(stamps)
        verdict.stretches.append((continuity, chunk))
        return verdict

    def interrupt(self) -> None:
        """Note that events may have been missed since the latest."""
        self.interrupted = self.latest is not None

    def time_of(self, stamp: Stamp) -> Any:
        """Turn a stamp back into the stream's kind of time."""
        return stamp if self.kind == "f" else np.int64(stamp).view(f"{self.kind}8[ns]")

    def stamps_of(self, chunk: Chunk) -> np.ndarray:
        if self.kind == "f":
            return chunk.times
        return chunk.times.astype(f"{self.kind}8[ns]", copy=False).view(np.int64)

    def _check(self, chunk: Chunk, verdict: Verdict) -> None:
        stamps = self.stamps_of(chunk)
        if self._take_ordinary(stamps):
            verdict.stretches.append((Continuity.CONTINUOUS, chunk))
        elif len(chunk) > _SLOW_PATH:
            self._check(chunk.take(slice(len(chunk) // 2)), verdict)
            self._check(chunk.take(slice(len(chunk) // 2, None)), verdict)
        else:
            labels: list[str | None] = [None] * len(chunk)
            if chunk.channels is not None:
                labels = [chunk.channels.names[code] for code in chunk.channels.codes.tolist()]
            marks: list[Any] = [None] * len(chunk) if chunk.marks is None else chunk.marks.tolist()
            _SlowPath(self, list(zip(stamps.tolist(), labels, marks, strict=True)), verdict).run(IN_A_ROW)

    def _take_ordinary(self, stamps: np.ndarray) -> bool:
        """The fast path: accept all the events, if none of them needs thought."""
        if self.latest is None or self.ahead or self.behind or self.interrupted:
            return False
        if isinstance(self.latest, int) != (stamps.dtype.kind == "i"):
            return False  # one array of both would round the integers
        tops = np.maximum.accumulate(np.concatenate(([self.latest], stamps)))
        steps = stamps - tops[:-1]
        widest = float(steps.max())
        if widest > self.reach or steps.min() < -self.lateness or (self.early and self.early[0][0] <= tops[-1]):
            return False
        self.span += (tops[-1] - tops[0]).item()
        self.latest, self.longest = tops[-1].item(), max(self.longest, widest)
        self.n_events += len(stamps)
        return True

    def settle(self) -> Verdict:
        """Confirm a jump forward on fewer events: there has been time for any that they overtook to arrive."""
        verdict = Verdict()
        _SlowPath(self, [], verdict).run(AHEAD)
        return verdict

    def flush(self) -> Verdict:
        """Let held events in without confirmation, unless they are far off: the source has ended."""
        verdict = Verdict()
        _SlowPath(self, [], verdict).finish()
        return verdict

    def is_far(self, gap: float) -> bool:
        """Whether a gap is beyond any silence. A young stream may have seen only the inside of one burst."""
        factor = 1e3 if self.n_events >= 1000 else 1e5
        return self.longest > 0 and gap > max(factor * self.longest, self.span)


def kind_of(times: np.ndarray) -> Kind:
    """Name the kind of time, of which a stream keeps one for life."""
    return "M" if times.dtype.kind == "M" else "m" if times.dtype.kind == "m" else "f"


class _SlowPath:
    """The slow path: one event at a time."""

    def __init__(self, guard: ClockGuard, events: list[Event], verdict: Verdict) -> None:
        self.guard, self.waiting, self.verdict = guard, deque(events), verdict
        self.stretches: list[tuple[Continuity, list[Event]]] = []

    def run(self, enough: int) -> None:
        """Judge the waiting events. ``enough`` of them in a row confirm a jump forward."""
        guard = self.guard
        while True:
            while self.waiting:
                self._judge(self.waiting.popleft())
            if guard.latest is None or len(guard.ahead) < enough:
                break
            if len(guard.ahead) == 1 and guard.is_far(guard.ahead[0][0] - guard.latest):
                break
            self._jump_ahead()
        self._hand_over()

    def finish(self) -> None:
        guard = self.guard
        if guard.latest is None and guard.ahead:
            self._begin()
        self.run(1)
        while guard.early and guard.latest is not None and guard.early[0][0] - guard.latest <= guard.reach:
            self._admit(guard.early.pop(0), Continuity.CONTINUOUS)
        self._drop_early()
        self._hand_over()

    def _hand_over(self) -> None:
        self.verdict.stretches += [(continuity, self._chunk(events)) for continuity, events in self.stretches]
        self.stretches = []

    def _judge(self, event: Event) -> None:
        guard, stamp = self.guard, event[0]
        if guard.latest is None:
            guard.ahead.append(event)
            if len(guard.ahead) == FIRST:
                self._begin()
        elif stamp - guard.latest > guard.reach or (guard.ahead and guard.ahead[0][0] - stamp <= guard.lateness):
            self._keep_early(self._hold(guard.ahead, event))
            if len(guard.ahead) >= IN_A_ROW:
                self._jump_ahead()
        elif stamp - guard.latest < -guard.lateness:
            self.verdict.n_late += len(self._hold(guard.behind, event))
            if len(guard.behind) == IN_A_ROW:
                guard.abandoned = guard.latest
                self._go_on_from(guard.behind, Continuity.NEW_CLOCK)
        else:
            unseen = guard.interrupted and stamp - guard.latest > guard.longest
            self._accept(event, Continuity.PAUSE if unseen else Continuity.CONTINUOUS)

    def _hold(self, held: list[Event], event: Event) -> list[Event]:
        """Add an event to a run, and return those that it has shown to be out of line."""
        out_of_line: list[Event] = []
        while held and held[-1][0] - event[0] > self.guard.lateness:
            out_of_line.insert(0, held.pop())
        held.append(event)
        return out_of_line

    def _keep_early(self, events: list[Event]) -> None:
        """These lay ahead of a stream that went on behind them. It may yet reach those that are not too far."""
        guard = self.guard
        near = [event for event in events if guard.latest is None or not guard.is_far(event[0] - guard.latest)]
        kept = sorted(guard.early + near, key=itemgetter(0))[:_MOST_EARLY]
        self.verdict.n_wild += len(guard.early) + len(events) - len(kept)
        guard.early = kept

    def _drop_early(self) -> None:
        self.verdict.n_wild += len(self.guard.early)
        self.guard.early = []

    def _begin(self) -> None:
        """Take the scale from the first events, by a quantile that a wild one cannot move."""
        guard = self.guard
        stamps = sorted({stamp for stamp, *_ in guard.ahead})
        gaps = sorted(later - earlier for earlier, later in pairwise(stamps))
        guard.longest = float(gaps[(len(gaps) - 1) * 3 // 4]) if gaps else 0.0
        middle = stamps[len(stamps) // 2]
        sane = [event for event in guard.ahead if not guard.is_far(abs(event[0] - middle))]
        self.verdict.n_wild += len(guard.ahead) - len(sane)
        # A first stamp above nearly all that follow is out of line too, however near it lies.
        while sum(sane[0][0] - stamp > guard.lateness for stamp, *_ in sane) > FIRST // 2:
            self._keep_early([sane.pop(0)])
        guard.ahead = sane
        self._go_on_from(guard.ahead, Continuity.CONTINUOUS)

    def _jump_ahead(self) -> None:
        guard, stamp = self.guard, self.guard.ahead[0][0]
        assert guard.latest is not None
        returned = guard.abandoned is not None and stamp >= guard.abandoned - guard.lateness
        if guard.is_far(stamp - guard.latest) or returned:
            guard.abandoned = None
            self._go_on_from(guard.ahead, Continuity.NEW_CLOCK)
        else:
            self._go_on_from(guard.ahead, Continuity.PAUSE if guard.interrupted else Continuity.CONTINUOUS)

    def _go_on_from(self, held: list[Event], continuity: Continuity) -> None:
        first, *rest = held
        held.clear()
        self._accept(first, continuity)
        self.waiting.extendleft(reversed(rest))

    def _accept(self, event: Event, continuity: Continuity) -> None:
        """The stream goes on from this event, which settles what was held."""
        guard = self.guard
        if guard.ahead:
            self._keep_early(guard.ahead)
        self.verdict.n_late += len(guard.behind)
        guard.ahead.clear()
        guard.behind.clear()
        if continuity is Continuity.NEW_CLOCK:
            self._drop_early()
        while guard.early and guard.early[0][0] <= event[0]:
            self._admit(guard.early.pop(0), continuity)
            continuity = Continuity.CONTINUOUS
        self._admit(event, continuity)

    def _admit(self, event: Event, continuity: Continuity) -> None:
        guard, stamp = self.guard, event[0]
        if guard.latest is None or continuity is not Continuity.CONTINUOUS:
            guard.latest = stamp
        elif stamp > guard.latest:
            guard.longest = max(guard.longest, float(stamp - guard.latest))
            guard.span += stamp - guard.latest
            guard.latest = stamp
        guard.interrupted = False
        guard.n_events += 1
        events = self.stretches[-1][1] if self.stretches else []
        if continuity is Continuity.CONTINUOUS and events and _alike(events[-1], event):
            events.append(event)
        else:
            self.stretches.append((continuity, [event]))

    def _chunk(self, events: list[Event]) -> Chunk:
        times = np.array([stamp for stamp, *_ in events])
        if self.guard.kind != "f":
            times = times.view(f"{self.guard.kind}8[ns]")
        labels = [label for _, label, _ in events if label is not None]
        marks = [mark for *_, mark in events if mark is not None]
        return Chunk(times, None, Labels.of(labels) if labels else None, np.array(marks) if marks else None)


def _alike(one: Event, other: Event) -> bool:
    return list(map(type, one)) == list(map(type, other))
