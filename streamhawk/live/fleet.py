"""Every key of a feed: in memory while it is busy, on disk when it is not, and whole after a crash."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, islice

import msgspec

from streamhawk.api.monitor import Alarm
from streamhawk.formats.messages import Part
from streamhawk.live.batch import coalesce
from streamhawk.live.clock import ClockGuard
from streamhawk.live.journal import Journal
from streamhawk.live.store import StorageError, Store
from streamhawk.live.streams import MAX_KEYS, Recipe
from streamhawk.live.tally import Tally
from streamhawk.live.watched import Snapshot, Summary, WatchedStream, name_of

Key = str | None

# The journal may grow to this, or to this much for each changed key, before the oldest is snapshotted.
# More would slow the next start, and less would rewrite large snapshots for a few events.
_JOURNAL_BYTES = 4 << 20
_JOURNAL_BYTES_PER_KEY = 64 << 10
_SNAPSHOTS_AT_ONCE = 16
_REPLAY_BYTES = 4 << 20


@dataclass(frozen=True, kw_only=True)
class KeyLimits:
    """Each field is the command-line flag of the same name."""

    max_keys: int = MAX_KEYS
    keys_in_memory: int = 1500
    idle: float = 600.0


class Fleet:
    """``on_alarm(key, alarm)`` hears of an alarm before the state that raised it can reach the disk."""

    def __init__(
        self,
        recipe: Recipe,
        limits: KeyLimits,
        store: Store,
        journal: Journal,
        tally: Tally,
        on_alarm: Callable[[Key, Alarm], object],
    ) -> None:
        self._raise_late = recipe.options.get("on_late") == "raise"
        self._recipe = replace(recipe, options={**recipe.options, "on_late": "drop"})
        self._limits, self._store, self._journal = limits, store, journal
        self._tally, self._on_alarm = tally, on_alarm
        self.summaries: dict[Key, Summary] = {}
        self.in_memory: OrderedDict[Key, WatchedStream] = OrderedDict()  # least recently used first
        self._used: dict[Key, float] = {}
        # Keys that differ from their snapshot, oldest first, with the journal's position and size back then.
        self._changed: dict[Key, tuple[int, int]] = {}
        self._mark = (0, 0)
        self._urgent: list[Key] = []
        self._forgotten = 0

    def list_keys(self) -> None:
        """Read every snapshot once, so that damage shows now and not when its key next speaks."""
        for data in self._store.streams():
            summary = self._store.decode(data, Snapshot).summary
            summary.check_record()
            self.summaries[summary.key] = summary

    def replay(self) -> None:
        """Learn again from the batches that the snapshots lack."""
        self._tally.muted = True
        pending: list[Part] = []
        last, reported = (0, 0), self._journal.header.reported
        for position, gap, parts in self._journal.replay():
            if gap != last[1] or last[0] == reported or self._journal.size - self._mark[1] > _REPLAY_BYTES:
                list(self._apply(coalesce(pending), *last, replaying=True))
                pending = []
            pending += [part for part in parts if self._position_of(part.key) < position]
            last = position, gap
        list(self._apply(coalesce(pending), *last, replaying=True))
        self._tally.muted = False
        if any(summary.position > self._journal.position for summary in self.summaries.values()):
            raise self._store.damaged("a stream is ahead of the journal")

    def apply(self, parts: list[Part]) -> Iterator[WatchedStream]:
        """Learn from the journal's latest batch, and yield each key in turn. The parts of a key stand together."""
        return self._apply(parts, self._journal.position, self._journal.gap, replaying=False)

    def _apply(self, parts: list[Part], position: int, gap: int, replaying: bool) -> Iterator[WatchedStream]:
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
            self.touch(key)
            yield watched
        self._mark = position, self._journal.size

    def _position_of(self, key: Key) -> int:
        return self.summaries[key].position if key in self.summaries else 0

    def _admit(self, parts: list[Part]) -> bool:
        key, limit = parts[0].key, self._limits.max_keys
        if len(self.summaries) >= limit:
            detail = f"{name_of(key)} was refused: there are already {limit:,} keys (see --max-keys)"
            self._tally.add("too_many_keys", detail, sum(len(part.chunk) for part in parts))
            return False
        guard = ClockGuard.for_times(parts[0].chunk.times, self._recipe.options.get("lateness", 0))
        self.summaries[key] = Summary(key)
        self._make_room()
        self.in_memory[key] = WatchedStream(self.summaries[key], guard, self._recipe, self._tally)
        return True

    def report(self, watched: WatchedStream, alarms: list[Alarm], again: bool = False) -> None:
        """Count alarms, and pass them on unless they were told before a restart."""
        watched.summary.n_alarms += len(alarms)
        for alarm in () if again else alarms:
            self._on_alarm(watched.summary.key, alarm)

    def get(self, key: Key) -> WatchedStream:
        """Return a known key's stream, from the disk if need be."""
        if key not in self.in_memory:
            self._make_room()
            snapshot = self._store.decode(self._store.stream(_name(key)), Snapshot)
            snapshot.summary = self.summaries[key]
            try:
                self.in_memory[key] = WatchedStream.restore(snapshot, self._recipe, self._tally)
            except ValueError as error:
                raise self._store.damaged(f"{name_of(key)}: {error}") from None
        self.in_memory.move_to_end(key)
        self._used[key] = time.monotonic()
        return self.in_memory[key]

    def touch(self, key: Key) -> None:
        """Note that a stream in memory has changed."""
        self._changed.setdefault(key, self._mark)

    def save_soon(self, key: Key) -> None:
        """Note a change that the journal knows nothing of."""
        self.touch(key)
        self._urgent.append(key)

    def tidy(self) -> None:
        """Do a little of the disk work that can wait: snapshots of the oldest changes, and of idle keys."""
        cutoff = time.monotonic() - self._limits.idle
        self._shelve([key for key in islice(self.in_memory, _SNAPSHOTS_AT_ONCE) if self._used[key] < cutoff])
        urgent, self._urgent = self._urgent, []
        if self._store.folder is None:
            return
        self.save(urgent)
        budget = max(_JOURNAL_BYTES, _JOURNAL_BYTES_PER_KEY * len(self._changed))
        while self._oldest_mark()[1] < self._journal.size - budget:
            self.save(islice(self._changed, _SNAPSHOTS_AT_ONCE))
            budget = max(budget, 2 * _JOURNAL_BYTES_PER_KEY * len(self.in_memory), 2 * _JOURNAL_BYTES)
        position, size = self._oldest_mark()
        if size - self._forgotten > _JOURNAL_BYTES // 2:
            self._journal.forget_through(position)
            self._forgotten = size

    def save(self, keys: Iterable[Key]) -> None:
        """Snapshot those of the keys that have changed."""
        changed = [key for key in keys if key in self._changed]
        if changed:
            rows = [(_name(key), msgspec.msgpack.encode(self.in_memory[key].snapshot())) for key in changed]
            self._store.write(streams=rows)
        for key in changed:
            del self._changed[key]

    def save_all(self) -> None:
        """Bring every snapshot up to date, and empty the journal."""
        while self._changed:
            self.save(islice(self._changed, _SNAPSHOTS_AT_ONCE))
        self._journal.forget_through(self._journal.position)

    def _oldest_mark(self) -> tuple[int, int]:
        return next(iter(self._changed.values()), self._mark)

    def _make_room(self) -> None:
        try:
            self._shelve(list(islice(self.in_memory, max(0, len(self.in_memory) + 1 - self._limits.keys_in_memory))))
        except StorageError as error:
            self._tally.add("storage", f"{error}: keeping idle keys in memory")

    def _shelve(self, keys: list[Key]) -> None:
        self.save(keys)
        for key in keys:
            del self.in_memory[key], self._used[key]


def _name(key: Key) -> bytes:
    """Keys never become file names, so any text will do."""
    return msgspec.msgpack.encode(key)
