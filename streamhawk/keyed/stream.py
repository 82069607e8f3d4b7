"""The identifier of one key, and its monitor if it has one, fed with chunks."""

from enum import IntEnum
from typing import Any, Self

import numpy as np

from streamhawk.api import checkpoint
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.monitor import Alarm, Monitor
from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.keyed.recipe import Recipe, as_time

# A network whose labels were not given keeps this many events, and starts over when they bring a new label.
DISCOVERY = 5_000
# The bytes of a stream beside its largest arrays, in its warm-up and for each channel after it, as tracemalloc shows.
_YOUNG_BYTES, _GROWN_BYTES = 55_000, 200_000


class Continuity(IntEnum):
    """How events attach to those before them. State folders store these numbers."""

    CONTINUOUS = 0
    PAUSE = 1  # the time in between was not observed
    NEW_CLOCK = 2  # the stamps no longer compare with the earlier ones


class Stream:
    """``early`` holds the first events of a network that is still finding its channels, and is otherwise None."""

    def __init__(self, recipe: Recipe, learner: HawkesIdentifier | Monitor) -> None:
        self._recipe = recipe
        self._attach(learner)
        self.early: list[tuple[Continuity, Chunk]] | None = None
        self.n_unlabelled = 0

    def _attach(self, learner: HawkesIdentifier | Monitor) -> None:
        if self._recipe.alarms:
            learner = self._recipe.monitor(learner)
        elif isinstance(learner, Monitor):
            learner = learner.identifier.copy()
        self._learner = learner
        self.identifier = learner.identifier if isinstance(learner, Monitor) else learner

    @classmethod
    def new(cls, recipe: Recipe, times: np.dtype[Any], channels: list[str] | None = None) -> Self:
        """Make an empty stream for times of this type."""
        return cls(recipe, recipe.identifier(times, channels))

    @classmethod
    def starting_with(cls, recipe: Recipe, chunk: Chunk) -> Self:
        """Make the stream that suits ``chunk``, without learning from it."""
        if chunk.channels is None or recipe.options.get("channels"):
            return cls.new(recipe, chunk.times.dtype)
        stream = cls.new(recipe, chunk.times.dtype, [chunk.channels.names[chunk.channels.codes[0]]])
        stream.early = []
        return stream

    @classmethod
    def loads(cls, recipe: Recipe, data: bytes) -> Self:
        """Take up what ``dumps`` returned. The stream keeps the options that it has, and takes the recipe's alarms."""
        return cls(recipe, checkpoint.loads(data, recipe.options))

    def close(self) -> None:
        """Untie the monitor from the identifier, so that both are freed at once and not at some later collection."""
        self.identifier._engine.sink = None

    def dumps(self) -> bytes:
        return checkpoint.dumps(self._learner)

    @property
    def monitor(self) -> Monitor:
        """Only for a recipe with alarms."""
        assert isinstance(self._learner, Monitor)
        return self._learner

    @property
    def channels(self) -> list[str] | None:
        """The labels of a network, or None for a single stream."""
        labels = self.identifier.options.get("channels")
        return None if labels is None else list(labels)

    @property
    def size(self) -> int:
        """Roughly the bytes that it takes."""
        learner = self.identifier._engine.learner
        hessians = learner.sums.surrogate.hessians if learner.sums else np.empty(0)
        return _YOUNG_BYTES + 9 * len(learner.buffer) + hessians.nbytes + _GROWN_BYTES * len(hessians)

    def learn(
        self, chunk: Chunk, continuity: Continuity = Continuity.CONTINUOUS, *, strict: bool = True
    ) -> list[Alarm]:
        """Learn from events in time order.

        A label outside the network raises. If not ``strict``, its events are counted in ``n_unlabelled``.
        """
        alarms = []
        if self.early is not None and chunk.channels is not None:
            room = DISCOVERY - sum(len(kept) for _, kept in self.early)
            alarms = self._discover(chunk.take(np.arange(min(room, len(chunk)))), continuity, strict)
            if len(chunk) >= room:
                self.early = None
            if len(chunk) <= room:
                return alarms
            chunk, continuity = chunk.take(slice(room, None)), Continuity.CONTINUOUS
        return alarms + self._update(self._known(chunk, strict), continuity)

    def overdue(self, time: Any) -> list[Alarm]:
        """Return the silence alarms that are due if nothing has happened up to ``time``. Changes nothing."""
        return self.monitor._overdue(time)

    def fit_record(self) -> dict[str, Any]:
        """The ``fit`` field of a model record."""
        fit = self.monitor.goodness_of_fit
        p_value = None if fit.p_value is None or np.isnan(fit.p_value) else float(fit.p_value)
        return {"p_value": p_value, "verdict": fit.verdict, "n_events": int(fit.n_events)}

    def _discover(self, chunk: Chunk, continuity: Continuity, strict: bool) -> list[Alarm]:
        assert self.early is not None and chunk.channels is not None
        codes, firsts = np.unique(chunk.channels.codes, return_index=True)
        labels, wider = self.channels or [], None
        for code in codes[np.argsort(firsts)]:
            if (label := chunk.channels.names[code]) not in labels:
                try:
                    wider = Stream.new(self._recipe, chunk.times.dtype, sorted([*labels, label]))
                except InputError:  # too many channels
                    if strict:
                        raise
                    break
                labels.append(label)
        if wider is not None:
            for earlier_continuity, earlier in self.early:
                wider._update(_select(earlier, labels), earlier_continuity)
            self._attach(wider._learner)
        alarms = self._update(self._known(chunk, strict), continuity)
        self.early.append((continuity, chunk))
        return alarms

    def _known(self, chunk: Chunk, strict: bool) -> Chunk:
        if chunk.channels is None or strict:
            return chunk
        labels = self.channels
        kept = Chunk(chunk.times, marks=chunk.marks) if labels is None else _select(chunk, labels)
        self.n_unlabelled += len(chunk) - len(kept)
        return kept

    def _update(self, chunk: Chunk, continuity: Continuity) -> list[Alarm]:
        learner, now = self._learner, self.identifier.now
        if continuity is Continuity.NEW_CLOCK and now is not None:
            learner._restart_clock()
        if not len(chunk):
            return []
        if continuity is Continuity.PAUSE and now is not None:
            # Events still to come may lie up to ``lateness`` before this one.
            first, lateness = chunk.times[0], self.identifier.options["lateness"]
            resumed = first - as_time(lateness, (first - first).dtype) if lateness else first
            if resumed > now:
                learner.pause(now)
                learner.resume(resumed)
        return learner.update_many(chunk.times, chunk.channels, chunk.marks) or []


def _select(chunk: Chunk, labels: list[str]) -> Chunk:
    """Keep the events that carry one of ``labels``."""
    assert chunk.channels is not None
    places = np.array([labels.index(name) if name in labels else -1 for name in chunk.channels.names])
    codes = places[chunk.channels.codes]
    return Chunk(chunk.times, None, Labels(codes, tuple(labels)), chunk.marks).take(codes >= 0)
