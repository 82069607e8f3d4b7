"""Every key of a feed: in memory while it is busy, on disk when it is not, and whole after a crash."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby, islice, takewhile
from operator import itemgetter
from typing import NamedTuple

import msgspec

from streamhawk.api.monitor import Alarm
from streamhawk.api.records import as_number
from streamhawk.formats.messages import Part
from streamhawk.keyed.clock import AHEAD, ClockGuard
from streamhawk.keyed.recipe import Recipe
from streamhawk.keyed.table import KeyLimits, KeyTable, TooManyKeysError
from streamhawk.live.batch import coalesce
from streamhawk.live.incidents import Incidents
from streamhawk.live.service.snapshots import read_stream, read_summary, snapshot_of
from streamhawk.live.service.watched import Summary, WatchedStream, name_of
from streamhawk.live.storage.database import Database, StorageError
from streamhawk.live.storage.journal import Journal
from streamhawk.live.storage.schema import Episode, Snapshot

Key = str | None

# The journal may grow to this, or to this much for each changed key, before the oldest is snapshotted.
# More would slow the next start, and less would rewrite large snapshots for a few events.
_JOURNAL_BYTES = 4 << 20
_JOURNAL_BYTES_PER_KEY = 64 << 10
_SNAPSHOTS_AT_ONCE, _LAST_SNAPSHOTS_AT_ONCE = 16, 128
_REPLAY_BYTES = 4 << 20
_ROUTINE_SECONDS = (
    15.0  # between snapshots that nothing calls for. They keep what the journal lacks, such as the charts
)
_SETTLE_SECONDS = 1.0  # a sender's backlog follows the messages that overtook it within one round trip

# The service then takes under 1 GB. Reading back a key that has been idle for ten minutes costs next to nothing.
WATCH_LIMITS = KeyLimits(idle=600.0, memory=450e6)


class Listener(NamedTuple):
    alarm: Callable[[Key, Alarm], object]
    end: Callable[[Key, Episode], object]
    status: Callable[[Key], object]  # a key is new, or its status or its open episodes have changed


class WatchedKeys:
    """A ``listener`` hears of an alarm before the state that raised it can reach the disk."""

    def __init__(
        self,
        recipe: Recipe,
        limits: KeyLimits,
        database: Database,
        journal: Journal,
        incidents: Incidents,
        listener: Listener,
    ) -> None:
        self._raise_late = recipe.options.get("on_late") == "raise"
        self._recipe = replace(recipe, options={**recipe.options, "on_late": "drop"})
        self._database, self._journal = database, journal
        self._incidents, self._listener = incidents, listener
        self.summaries: dict[Key, Summary] = {}
        self._table: KeyTable[Key, WatchedStream] = KeyTable(limits, archive=self)
        self.in_memory = self._table.in_memory
        # Keys that differ from their snapshot, oldest first, with the journal's position and size back then.
        self._changed: dict[Key, tuple[int, int]] = {}
        self._applied = (0, 0)  # the journal's position and size, as far as it has been learned
        self._urgent: list[Key] = []
        self._forgotten = 0
        self._next_routine = time.monotonic() + _ROUTINE_SECONDS
        self._holding: dict[Key, float] = {}  # since when a key has held enough events to confirm a gap, oldest first

    def list_keys(self) -> None:
        """Read every snapshot once, so that damage shows now and not when its key next speaks."""
        for data in self._database.streams():
            snapshot = self._database.decode(data, Snapshot)
            try:
                self.summaries[snapshot.summary.key] = read_summary(snapshot)
            except ValueError as error:
                raise self._database.damaged(error) from None
        self._table.archived.update(self.summaries)
        self._holding = {key: time.monotonic() for key, summary in self.summaries.items() if summary.n_held >= AHEAD}

    def replay(self) -> None:
        """Learn again from the batches that the snapshots lack."""
        self._incidents.muted = True
        pending: list[Part] = []
        last, reported = (0, 0), self._journal.header.reported
        for position, gap, parts in self._journal.replay():
            if gap != last[1] or last[0] == reported or self._journal.size - self._applied[1] > _REPLAY_BYTES:
                list(self._apply(coalesce(pending), *last, replaying=True))
                pending = []
            pending += [part for part in parts if self._position_of(part.key) < position]
            last = position, gap
        list(self._apply(coalesce(pending), *last, replaying=True))
        self._incidents.muted = False
        if any(summary.position > self._journal.position for summary in self.summaries.values()):
            raise self._database.damaged("a stream is ahead of the journal")

    def apply(self, parts: list[Part]) -> Iterator[WatchedStream]:
        """Learn from the journal's latest batch, and yield each key in turn. The parts of a key stand together."""
        return self._apply(parts, self._journal.position, self._journal.gap, replaying=False)

    def _apply(self, parts: list[Part], position: int, gap: int, replaying: bool) -> Iterator[WatchedStream]:
        if self._table.archived:
            # Those in memory go first, or each key that is read back would push out one that is about to be needed.
            parts = sorted(parts, key=lambda part: part.key not in self.in_memory)
        for key, group in groupby(parts, lambda part: part.key):
            own = list(group)
            if key not in self.summaries and not self._admit(own):
                continue
            watched = self.get(key)
            if watched.summary.position < gap:
                watched.guard.interrupt()
            for part in own:
                alarms = watched.take(part, raise_late=self._raise_late and not replaying)
                self.report(watched, alarms, again=position <= self._journal.header.reported)
            watched.summary.position = position
            watched.summary.seen = watched.summary.seen if replaying else time.time()
            self.touch(key)
            if len(watched.guard.ahead) >= AHEAD:
                self._holding.setdefault(key, time.monotonic())
            else:
                self._holding.pop(key, None)
            yield watched
        self._applied = position, self._journal.size

    def settle(self, now: float) -> Iterator[Key]:
        """Learn the events that have been held long enough, given that all arrivals up to ``now`` are in."""
        for key in list(takewhile(lambda key: now - self._holding[key] > _SETTLE_SECONDS, self._holding)):
            del self._holding[key]
            watched = self.get(key)
            self.report(watched, alarms := watched.settle())
            (self.save_soon if alarms else self.touch)(key)
            yield key

    def _position_of(self, key: Key) -> int:
        return self.summaries[key].position if key in self.summaries else 0

    def _admit(self, parts: list[Part]) -> bool:
        summary = Summary(parts[0].key)
        guard = ClockGuard.for_times(parts[0].chunk.times, self._recipe.options.get("lateness", 0))
        try:
            self._table.add(summary.key, WatchedStream(summary, guard, self._recipe, self._incidents))
        except TooManyKeysError as error:
            detail = f"{name_of(summary.key)} was refused: {error} (see --max-keys)"
            self._incidents.add("too_many_keys", detail, sum(len(part.chunk) for part in parts))
            return False
        self.summaries[summary.key] = summary
        return True

    def report(self, watched: WatchedStream, alarms: list[Alarm], again: bool = False) -> None:
        """Count alarms, and pass them on unless they were told before a restart."""
        summary, before = watched.summary, watched.summary.status
        summary.n_alarms += len(alarms)
        ended = watched.follow(alarms)
        if not again:
            news: list[tuple[float, Alarm | Episode]] = [(float(as_number(own.time)), own) for own in alarms]
            news += [(max(own.end or 0.0, own.time), own) for own in ended]
            for _, own in sorted(news, key=itemgetter(0)):
                if isinstance(own, Alarm):
                    self._listener.alarm(summary.key, own)
                else:
                    self._listener.end(summary.key, own)
            if alarms or ended:
                self.save_soon(summary.key)
        if alarms or ended or summary.status != before or not summary.position:
            self._listener.status(summary.key)

    def get(self, key: Key) -> WatchedStream:
        """Return a known key's stream, from the disk if need be."""
        watched = self._table.use(key)
        self._table.weigh(key, watched.stream.size if watched.stream else 0)
        try:
            self._table.evict_surplus()
        except StorageError as error:
            self._incidents.add("storage", f"{error}: keeping idle keys in memory")
        return watched

    def archive(self, streams: Mapping[Key, WatchedStream]) -> None:
        """For the table: these are about to leave memory."""
        self.save(streams)

    def restore(self, key: Key) -> WatchedStream:
        """For the table: read a stream back."""
        snapshot = self._database.decode(self._database.stream(_name(key)), Snapshot)
        try:
            return read_stream(snapshot, self.summaries[key], self._recipe, self._incidents)
        except ValueError as error:
            raise self._database.damaged(f"{name_of(key)}: {error}") from None

    def touch(self, key: Key) -> None:
        """Note that a stream in memory has changed."""
        self._changed.setdefault(key, self._applied)

    def save_soon(self, key: Key) -> None:
        """Note a change that the journal knows nothing of."""
        self.touch(key)
        self._urgent.append(key)

    def tidy(self) -> None:
        """Do a little of the disk work that can wait: snapshots of the oldest changes, and of idle keys."""
        self._table.evict_idle(_SNAPSHOTS_AT_ONCE)
        urgent, self._urgent = self._urgent, []
        if self._database.folder is None:
            return
        self.save(urgent)
        if time.monotonic() > self._next_routine:
            self._next_routine = time.monotonic() + _ROUTINE_SECONDS
            self.save(islice(self._changed, _SNAPSHOTS_AT_ONCE))
        budget = max(_JOURNAL_BYTES, _JOURNAL_BYTES_PER_KEY * len(self._changed))
        while self._oldest_change()[1] < self._journal.size - budget:
            self.save(islice(self._changed, _SNAPSHOTS_AT_ONCE))
            budget = max(budget, 2 * _JOURNAL_BYTES_PER_KEY * len(self.in_memory), 2 * _JOURNAL_BYTES)
        position, size = self._oldest_change()
        if size - self._forgotten > _JOURNAL_BYTES // 2:
            self._journal.forget_through(position)
            self._forgotten = size

    def save(self, keys: Iterable[Key]) -> None:
        """Snapshot those of the keys that have changed."""
        changed = [key for key in dict.fromkeys(keys) if key in self._changed]
        if changed:
            rows = [(_name(key), msgspec.msgpack.encode(snapshot_of(self.in_memory[key]))) for key in changed]
            self._database.write(streams=rows)
        for key in changed:
            del self._changed[key]

    def save_all(self, has_time: Callable[[], bool]) -> None:
        """Bring the snapshots up to date while there is time, and take what they hold out of the journal."""
        while self._changed and has_time():
            self.save(islice(self._changed, _LAST_SNAPSHOTS_AT_ONCE))
        self._journal.forget_through(self._oldest_change()[0])

    def _oldest_change(self) -> tuple[int, int]:
        return next(iter(self._changed.values()), self._applied)


def _name(key: Key) -> bytes:
    """Keys never become file names, so any text will do."""
    return msgspec.msgpack.encode(key)
