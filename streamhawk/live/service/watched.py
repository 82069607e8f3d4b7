"""One key of a live feed: its stream, behind the checks that an untrusted sender needs."""

from dataclasses import dataclass, field, replace

import numpy as np

from streamhawk.api.monitor import Alarm
from streamhawk.api.records import as_number
from streamhawk.errors import InputError, LateEventError, StreamhawkError
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.messages import Part
from streamhawk.keyed.clock import ClockGuard, Stamp, Verdict, kind_of
from streamhawk.keyed.recipe import Recipe
from streamhawk.keyed.stream import Continuity, Stream
from streamhawk.live.incidents import Incidents
from streamhawk.live.service import episodes
from streamhawk.live.service.plausibility import Plausibility
from streamhawk.live.service.repeats import SequenceLog
from streamhawk.live.storage.schema import Episode

_KINDS = {"f": "numbers", "m": "durations", "M": "dates"}
_LATE = "{} got an event out of order, and dropped it: see --lateness"


@dataclass
class Summary:
    """What stays in memory while a key is on disk."""

    key: str | None
    position: int = 0  # of the last batch that the stream has seen
    n_events: int = 0
    n_held: int = 0  # events that wait for their stamps to be confirmed
    n_solved: int = 0  # ``n_events`` at the last solve
    record: str | None = None  # the last model record, as JSON
    n_alarms: int = 0
    silent: bool = False  # a silence alarm stands
    silence_ended: Stamp | None = None  # of the latest silence that was told before its end
    in_seconds: bool = False  # its times are dates or durations
    clock_rate: float = 1.0  # units of the stream's time in a second
    longest_wait: float = 0.0  # between recent arrivals, in seconds
    # Other threads read these, so each is replaced whole.
    status: str = "learning"
    episodes: list[Episode] = field(default_factory=list)  # the oldest first
    alarm_counts: dict[str, int] = field(default_factory=dict)  # by kind
    seen: float | None = None  # the wall clock at its last message
    ratios: bytes = b""  # see ``Board``


def name_of(key: str | None) -> str:
    """Speak of a key in a message."""
    return "the stream" if key is None else f"key {key[:80]!r}"


class WatchedStream:
    """Drops repeats, guards the clock, and counts what it cannot learn from instead of raising."""

    def __init__(self, summary: Summary, guard: ClockGuard, recipe: Recipe, incidents: Incidents) -> None:
        self.summary, self.guard = summary, guard
        self.numbers = SequenceLog()
        self.stream: Stream | None = None
        self._plausibility = Plausibility()
        self._recipe, self._incidents = recipe, incidents

    def take(self, part: Part, *, raise_late: bool = False) -> list[Alarm]:
        """Learn from the next messages."""
        name, kind = name_of(self.summary.key), kind_of(part.chunk.times)
        if kind != self.guard.kind:
            if self.guard.latest is not None:
                detail = f"{name} is timed in {_KINDS[self.guard.kind]}, but got {_KINDS[kind]}"
                self._incidents.add("rejected", detail, len(part.chunk))
                return []
            # One stray first message must not decide the kind of time for ever.
            self._incidents.add("rejected", f"{name} mixes kinds of time", len(self.guard.ahead))
            self.guard = ClockGuard.for_times(part.chunk.times, self._recipe.options.get("lateness", 0))
        self.summary.in_seconds = kind != "f"
        if self.stream is None and part.all_channels and part.chunk.channels is not None:
            options = {"channels": sorted(part.chunk.channels.names), **self._recipe.options}
            self._recipe = replace(self._recipe, options=options)
        stretches, n_repeated, n_missed = self.numbers.sift(part)
        self._incidents.add("repeated", f"{name} repeated a seq, and the copy was dropped", n_repeated)
        self._incidents.add("missed", f"{name} skipped {n_missed:,} in its seq", n_missed)
        alarms = []
        for place, chunk in enumerate(stretches):
            if place:
                self.guard.interrupt()
            if len(chunk):
                verdict = self.guard.trust(chunk) if part.trusted else self.guard.check(chunk)
                if raise_late and verdict.n_late:
                    raise LateEventError(f"{name} got an event out of order: raise --lateness, or use --on-late drop")
                alarms += self._learn(verdict)
                self._plausibility.count(len(chunk), verdict)
                self._incidents.doubt("times", self._plausibility.doubt(name, self.guard, chunk), self.summary.key)
        return alarms

    def settle(self) -> list[Alarm]:
        """Learn from the events after a long gap, now that no earlier ones have followed them."""
        return self._learn(self.guard.settle())

    def flush(self) -> list[Alarm]:
        """Learn from the events that still wait for confirmation."""
        return self._learn(self.guard.flush())

    def overdue(self, stamp: Stamp) -> list[Alarm]:
        """Return the silence alarm that is due if the stream's clock has reached ``stamp``, once."""
        if self.stream is None or self.summary.silent:
            return []
        try:
            alarms = self.stream.overdue(self.guard.time_of(stamp))
        except InputError:  # the guess is beyond what the stream's clock can show
            return []
        self.summary.silent = bool(alarms)
        return alarms

    def follow(self, alarms: list[Alarm]) -> list[Episode]:
        """Open an episode for each of the latest alarms, and set the status. Returns the episodes that have ended."""
        summary, ended = self.summary, list[Episode]()
        if self.stream is None:
            return ended
        monitor, own = self.stream.monitor, summary.episodes
        for alarm in alarms:
            is_guess = summary.silent and alarm.kind == "silence"
            own = [*own, episodes.episode_of(alarm, is_guess=is_guess)]
            summary.alarm_counts = summary.alarm_counts | {alarm.kind: summary.alarm_counts.get(alarm.kind, 0) + 1}
        if not summary.silent:
            over = monitor._ended_episodes()
            if any(episode.end is None for episode in own):
                own, ended = episodes.follow(
                    own, monitor._open_episodes(), over, float(as_number(monitor.identifier.now))
                )
        summary.episodes = own
        summary.status = episodes.gravest(own) or ("learning" if monitor.status == "learning" else "ok")
        return ended

    def _learn(self, verdict: Verdict) -> list[Alarm]:
        summary, name, add = self.summary, name_of(self.summary.key), self._incidents.add
        summary.n_held = self.guard.n_held
        add("wild", f"{name} got a stamp far from those around it, and dropped it", verdict.n_wild)
        add("late", _LATE.format(name), verdict.n_late)
        alarms = []
        for continuity, chunk in verdict.stretches:
            if continuity is Continuity.NEW_CLOCK:
                add("new_clock", f"the clock of {name} was set: going on from {chunk.times[0]}")
                summary.silent, summary.silence_ended = False, None
            if summary.silent:
                summary.silent, summary.silence_ended = False, self.guard.stamps_of(chunk)[0].item()
            try:
                alarms += self._feed(chunk, continuity)
            except StreamhawkError as error:
                add("rejected", f"{name}: {error}", len(chunk))
            except Exception as error:  # the journal would bring it back at every start, and stop every stream
                add("failed", f"{name} could not be updated, which is a bug in streamhawk: {error!r}", len(chunk))
        return alarms

    def _feed(self, chunk: Chunk, continuity: Continuity) -> list[Alarm]:
        name, add = name_of(self.summary.key), self._incidents.add
        if self.stream is None:
            self.stream = Stream.starting_with(self._recipe, chunk)
            _advise_on_unit(name, chunk.times[0], self._incidents)
        stream = self.stream
        was_late, stream.n_unlabelled = stream.identifier.n_late, 0
        alarms = stream.learn(chunk, continuity, strict=False)
        self.summary.n_events = stream.identifier.n_events
        add("late", _LATE.format(name), stream.identifier.n_late - was_late)
        add("unknown_channel", f"{name} has no such channel: list them in --channels", stream.n_unlabelled)
        return [alarm for alarm in alarms if not self._was_told(alarm, stream)]

    def _was_told(self, alarm: Alarm, stream: Stream) -> bool:
        """The event that ends a silence raises its alarm, perhaps batches later, when its tick is over."""
        if alarm.kind != "silence" or self.summary.silence_ended is None:
            return False
        after = self.guard.stamps_of(Chunk(np.array([alarm.time])))[0].item() - self.summary.silence_ended
        return after <= stream.identifier.resolution * self.guard.second


def _advise_on_unit(name: str, first: np.generic, incidents: Incidents) -> None:
    if first.dtype.kind in "if":
        for unit, scale in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
            if 1e9 < first.item() / scale < 4e9:
                incidents.advise(
                    f"the times of {name} look like epoch {unit}, so results and durations are in {unit}: "
                    f"--unit {unit} gives seconds"
                )
