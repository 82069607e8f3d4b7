"""Keep a stream alive when its sensor's clock misbehaves.

An event is *ordinary* if it lies between ``lateness`` before the latest stamp and twice the longest gap so
far after it. Any other is held until the next ones tell what happened. If the stream goes on where it was,
the held events were wild or late, and are dropped. If it goes on from them, the gap was real, or the clock
was set. Every verdict depends on the stamps alone, so neither batching nor a restart changes it.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.keyed.stream import Continuity

FIRST = 8  # events that set the first scale
AHEAD = 3  # events in a row that confirm a jump forward
BEHIND = 32  # and a jump back, which a few delayed messages must not be taken for
_SLOW_PATH = 256

Kind = Literal["f", "m", "M"]
Stamp = int | float
Event = tuple[Stamp, str | None]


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

    @classmethod
    def for_times(cls, times: np.ndarray, lateness: float) -> "ClockGuard":
        kind = kind_of(times)
        return cls(kind, lateness if kind == "f" else lateness * 1e9)

    @property
    def second(self) -> float:
        """The unit of the results, in stamps."""
        return 1.0 if self.kind == "f" else 1e9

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
            _SlowPath(self, list(zip(stamps.tolist(), labels, strict=True)), verdict).run(final=False)

    def _take_ordinary(self, stamps: np.ndarray) -> bool:
        """The fast path: accept all the events, if none of them needs thought."""
        if self.latest is None or self.ahead or self.behind or self.interrupted:
            return False
        if isinstance(self.latest, int) != (stamps.dtype.kind == "i"):
            return False  # one array of both would round the integers
        tops = np.maximum.accumulate(np.concatenate(([self.latest], stamps)))
        steps = stamps - tops[:-1]
        widest = float(steps.max())
        if widest > self.reach or steps.min() < -self.lateness:
            return False
        self.span += (tops[-1] - tops[0]).item()
        self.latest, self.longest = tops[-1].item(), max(self.longest, widest)
        self.n_events += len(stamps)
        return True

    def flush(self) -> Verdict:
        """Let held events in without confirmation, unless they are far off: the source has ended."""
        verdict = Verdict()
        _SlowPath(self, [], verdict).run(final=True)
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

    def run(self, final: bool) -> None:
        guard = self.guard
        while True:
            while self.waiting:
                self._judge(self.waiting.popleft())
            if not (final and guard.ahead):
                break
            if guard.latest is None:
                self._begin()
            elif guard.is_far(guard.ahead[0][0] - guard.latest) and len(guard.ahead) == 1:
                break
            else:
                self._jump_ahead()
        self.verdict.stretches += [(continuity, self._chunk(events)) for continuity, events in self.stretches]

    def _judge(self, event: Event) -> None:
        guard, stamp = self.guard, event[0]
        if guard.latest is None:
            guard.ahead.append(event)
            if len(guard.ahead) == FIRST:
                self._begin()
        elif stamp - guard.latest > guard.reach or (guard.ahead and guard.ahead[0][0] - stamp <= guard.lateness):
            self.verdict.n_wild += self._hold(guard.ahead, event)
            if len(guard.ahead) == AHEAD:
                self._jump_ahead()
        elif stamp - guard.latest < -guard.lateness:
            self.verdict.n_late += self._hold(guard.behind, event)
            if len(guard.behind) == BEHIND:
                guard.abandoned = guard.latest
                self._go_on_from(guard.behind, Continuity.NEW_CLOCK)
        else:
            unseen = guard.interrupted and stamp - guard.latest > guard.longest
            self._accept(event, Continuity.PAUSE if unseen else Continuity.CONTINUOUS)

    def _hold(self, held: list[Event], event: Event) -> int:
        """Add an event to a run, and return how many it has shown to be out of line."""
        before = len(held)
        while held and held[-1][0] - event[0] > self.guard.lateness:
            held.pop()
        held.append(event)
        return before + 1 - len(held)

    def _begin(self) -> None:
        """Take the scale from the first events, by a quantile that a wild one cannot move."""
        guard = self.guard
        stamps = sorted({stamp for stamp, _ in guard.ahead})
        gaps = sorted(later - earlier for earlier, later in pairwise(stamps))
        guard.longest = float(gaps[(len(gaps) - 1) * 3 // 4]) if gaps else 0.0
        middle = stamps[len(stamps) // 2]
        sane = [event for event in guard.ahead if not guard.is_far(abs(event[0] - middle))]
        self.verdict.n_wild += len(guard.ahead) - len(sane)
        # A first stamp above nearly all that follow is wild too, however near it lies.
        while sum(sane[0][0] - stamp > guard.lateness for stamp, _ in sane) > FIRST // 2:
            del sane[0]
            self.verdict.n_wild += 1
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
        guard, stamp = self.guard, event[0]
        self.verdict.n_wild += len(guard.ahead)
        self.verdict.n_late += len(guard.behind)
        guard.ahead.clear()
        guard.behind.clear()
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
        times = np.array([stamp for stamp, _ in events])
        if self.guard.kind != "f":
            times = times.view(f"{self.guard.kind}8[ns]")
        labels = [label for _, label in events if label is not None]
        return Chunk(times, None, Labels.of(labels) if labels else None)


def _alike(one: Event, other: Event) -> bool:
    return type(one[0]) is type(other[0]) and type(one[1]) is type(other[1])
