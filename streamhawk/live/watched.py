"""One key of a live feed: its stream, behind the checks that an untrusted sender needs."""

from dataclasses import replace

import msgspec
import numpy as np

from streamhawk.api import checkpoint
from streamhawk.api.models import load_model
from streamhawk.api.monitor import Alarm, Monitor
from streamhawk.errors import CheckpointError, InputError, LateEventError, StreamhawkError
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.messages import Part
from streamhawk.live.clock import ClockGuard, Stamp, Verdict, kind_of
from streamhawk.live.journal import StoredPart
from streamhawk.live.repeats import SequenceLog
from streamhawk.live.store import Amount, Count
from streamhawk.live.streams import Joint, Recipe, Stream
from streamhawk.live.tally import Tally

_KINDS = {"f": "numbers", "m": "durations", "M": "dates"}
_LATE = "{} got an event out of order, and dropped it: see --lateness"


class Summary(msgspec.Struct):
    """What stays in memory while a key is on disk."""

    key: str | None
    position: Count = 0  # of the last batch that the stream has seen
    n_events: Count = 0
    n_held: Count = 0  # events that wait for their stamps to be confirmed
    n_solved: Count = 0  # ``n_events`` at the last solve
    record: str | None = None  # the last model record, as JSON
    n_alarms: Count = 0
    silent: bool = False  # a silence alarm stands
    silence_ended: Stamp | None = None  # of the latest silence that was told before its end
    in_seconds: bool = False  # its times are dates or durations
    pace: Amount = 1.0  # units of the stream's time in a second
    patience: Amount = 0.0  # the longest recent wait between arrivals, in seconds

    def check_record(self) -> None:
        """Forget a stored record that cannot be read. The next solve makes it again."""
        try:
            if self.record is not None:
                load_model(msgspec.json.decode(self.record))
        except (ValueError, RecursionError):
            self.record, self.n_solved = None, 0


class Snapshot(msgspec.Struct):
    """A key on disk."""

    summary: Summary
    guard: ClockGuard
    numbers: SequenceLog
    monitor: bytes | None
    early: list[tuple[Joint, StoredPart]] | None


def name_of(key: str | None) -> str:
    """Speak of a key in a message."""
    return "the stream" if key is None else f"key {key[:80]!r}"


class WatchedStream:
    """Drops repeats, guards the clock, and counts what it cannot learn from instead of raising."""

    def __init__(self, summary: Summary, guard: ClockGuard, recipe: Recipe, tally: Tally) -> None:
        self.summary, self.guard = summary, guard
        self.numbers = SequenceLog()
        self.stream: Stream | None = None
        self._recipe, self._tally = recipe, tally

    @classmethod
    def restore(cls, snapshot: Snapshot, recipe: Recipe, tally: Tally) -> "WatchedStream":
        watched = cls(snapshot.summary, snapshot.guard, recipe, tally)
        watched.numbers = snapshot.numbers
        if snapshot.monitor is not None:
            monitor = checkpoint.loads(snapshot.monitor)
            if not isinstance(monitor, Monitor):
                raise CheckpointError("a stream holds no monitor")
            monitor.false_alarm, monitor.on_change = recipe.false_alarm, recipe.on_change
            watched.stream = Stream(recipe, monitor)
            if snapshot.early is not None:
                watched.stream.early = [(joint, part.restore().chunk) for joint, part in snapshot.early]
        return watched

    def snapshot(self) -> Snapshot:
        monitor = early = None
        if self.stream is not None:
            monitor = checkpoint.dumps(self.stream.monitor)
            if self.stream.early is not None:
                early = [(joint, StoredPart.of(Part(None, chunk))) for joint, chunk in self.stream.early]
        return Snapshot(self.summary, self.guard, self.numbers, monitor, early)

    def take(self, part: Part, *, raise_late: bool = False) -> list[Alarm]:
        """Learn from the next messages."""
        name, kind = name_of(self.summary.key), kind_of(part.chunk.times)
        if kind != self.guard.kind:
            if self.guard.latest is not None:
                detail = f"{name} is timed in {_KINDS[self.guard.kind]}, but got {_KINDS[kind]}"
                self._tally.add("rejected", detail, len(part.chunk))
                return []
            # One stray first message must not decide the kind of time for ever.
            self._tally.add("rejected", f"{name} mixes kinds of time", len(self.guard.ahead))
            self.guard = ClockGuard.for_times(part.chunk.times, self._recipe.options.get("lateness", 0))
        self.summary.in_seconds = kind != "f"
        if self.stream is None and part.all_channels and part.chunk.channels is not None:
            options = {"channels": sorted(part.chunk.channels.names), **self._recipe.options}
            self._recipe = replace(self._recipe, options=options)
        stretches, n_repeated, n_missed = self.numbers.sift(part)
        self._tally.add("repeated", f"{name} repeated a seq, and the copy was dropped", n_repeated)
        self._tally.add("missed", f"{name} skipped {n_missed:,} in its seq", n_missed)
        alarms = []
        for place, chunk in enumerate(stretches):
            if place:
                self.guard.interrupt()
            if len(chunk):
                verdict = self.guard.trust(chunk) if part.trusted else self.guard.check(chunk)
                if raise_late and verdict.n_late:
                    raise LateEventError(f"{name} got an event out of order: raise --lateness, or use --on-late drop")
                alarms += self._learn(verdict)
        return alarms

    def flush(self) -> list[Alarm]:
        """Learn from the events that still wait for confirmation."""
        return self._learn(self.guard.flush())

    def overdue(self, stamp: Stamp) -> list[Alarm]:
        """Return the silence alarm that is due if the stream's clock has reached ``stamp``, once."""
        if self.stream is None or self.summary.silent:
            return []
        try:
            alarms = self.stream.monitor._overdue(self.guard.time_of(stamp))
        except InputError:  # the guess is beyond what the stream's clock can show
            return []
        self.summary.silent = bool(alarms)
        return alarms

    def _learn(self, verdict: Verdict) -> list[Alarm]:
        summary, name, add = self.summary, name_of(self.summary.key), self._tally.add
        summary.n_held = len(self.guard.ahead) + len(self.guard.behind)
        add("wild", f"{name} got a stamp far from those around it, and dropped it", verdict.n_wild)
        add("late", _LATE.format(name), verdict.n_late)
        alarms = []
        for joint, chunk in verdict.stretches:
            if joint is Joint.NEW_CLOCK:
                add("new_clock", f"the clock of {name} was set: going on from {chunk.times[0]}")
                summary.silent, summary.silence_ended = False, None
            if summary.silent:
                summary.silent, summary.silence_ended = False, self.guard.stamps_of(chunk)[0].item()
            try:
                alarms += self._feed(chunk, joint)
            except StreamhawkError as error:
                add("rejected", f"{name}: {error}", len(chunk))
            except Exception as error:  # the journal would bring it back at every start, and stop every stream
                add("failed", f"{name} could not be updated, which is a bug in streamhawk: {error!r}", len(chunk))
        return alarms

    def _feed(self, chunk: Chunk, joint: Joint) -> list[Alarm]:
        name, add = name_of(self.summary.key), self._tally.add
        if self.stream is None:
            self.stream = Stream.starting_with(self._recipe, chunk)
            _advise_on_unit(name, chunk.times[0], self._tally)
        stream = self.stream
        was_late, stream.n_unlabelled = stream.monitor.identifier.n_late, 0
        alarms = stream.learn(chunk, joint, strict=False)
        self.summary.n_events = stream.monitor.identifier.n_events
        add("late", _LATE.format(name), stream.monitor.identifier.n_late - was_late)
        add("unknown_channel", f"{name} has no such channel: list them in --channels", stream.n_unlabelled)
        return [alarm for alarm in alarms if not self._was_told(alarm, stream.monitor)]

    def _was_told(self, alarm: Alarm, monitor: Monitor) -> bool:
        """The event that ends a silence raises its alarm, perhaps batches later, when its tick is over."""
        if alarm.kind != "silence" or self.summary.silence_ended is None:
            return False
        after = self.guard.stamps_of(Chunk(np.array([alarm.time])))[0].item() - self.summary.silence_ended
        return after <= monitor.identifier.resolution * self.guard.second


def _advise_on_unit(name: str, first: np.generic, tally: Tally) -> None:
    if first.dtype.kind in "if":
        for unit, scale in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
            if 1e9 < first.item() / scale < 4e9:
                tally.advise(
                    f"the times of {name} look like epoch {unit}, so results and durations are in {unit}: "
                    f"--unit {unit} gives seconds"
                )
