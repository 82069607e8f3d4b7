"""Learn a whole file: one stream for each key, on every core."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np

from streamhawk.api.monitor import Alarm
from streamhawk.core.options import MAX_CHANNELS
from streamhawk.core.threads import one_thread
from streamhawk.core.time.tick import detect_tick
from streamhawk.core.time.timeline import Timeline
from streamhawk.errors import InputError, LateEventError, NotEnoughEventsError, SolverError
from streamhawk.formats.chunk import Chunk, comparable, concatenate, split_by_key
from streamhawk.formats.source import EventSource
from streamhawk.keyed.recipe import Recipe
from streamhawk.keyed.stream import Stream
from streamhawk.keyed.table import KeyLimits, KeyTable, TooManyKeysError
from streamhawk.views.results import Fitted, Results
from streamhawk.views.text import natural_order

#: Hears the name of a step, and the share of it that is done, or None while that is unknown.
Progress = Callable[[str, float | None], object]

_ALARMS_KEPT = 200
_FEWEST_BINS, _MOST_BINS, _EVENTS_IN_A_BIN = 12, 240, 25


@dataclass
class _Found:
    """What a file holds of one key."""

    n_events: int = 0
    channels: set[str] = field(default_factory=set)


class _Survey(EventSource):
    """Passes a source through, and notes what must be known before learning starts."""

    def __init__(self, source: EventSource) -> None:
        super().__init__(source.description, source.bytes_total)
        self._source = source
        self.keys: KeyTable[str | None, _Found] = KeyTable(KeyLimits())
        self.ends: Chunk | None = None

    def chunks(self) -> Iterator[Chunk]:
        for chunk in filter(len, self._source.all_chunks()):
            self.bytes_done = self._source.bytes_done
            self._count(chunk)
            if chunk.channels is not None:
                self._note_channels(chunk)
            plain = comparable(chunk.times)
            ends = Chunk(chunk.times[[plain.argmin(), plain.argmax()]])
            self.ends = Chunk(np.sort(concatenate([self.ends or ends, ends]).times)[[0, -1]])
            yield chunk

    def _found(self, key: str | None) -> _Found:
        try:
            return self.keys.use(key) if key in self.keys else self.keys.add(key, _Found())
        except TooManyKeysError as error:
            cure = "use fewer tiles" if self.description.tiles else "check that --key names groups, not ids"
            raise InputError(f"{error}: {cure}") from None

    def _count(self, chunk: Chunk) -> None:
        if chunk.keys is None:
            self._found(None).n_events += len(chunk)
            return
        counts = np.bincount(chunk.keys.codes)
        for code in np.flatnonzero(counts):
            self._found(chunk.keys.names[code]).n_events += int(counts[code])

    def _note_channels(self, chunk: Chunk) -> None:
        for key, events in split_by_key(chunk):
            assert events.channels is not None
            labels = self._found(key).channels
            labels.update(events.channels.names[code] for code in np.flatnonzero(np.bincount(events.channels.codes)))
            if len(labels) > MAX_CHANNELS:
                raise InputError(
                    f"there are more channels than the limit of {MAX_CHANNELS} in one network: "
                    "give --channel fewer values, or use --key for independent streams"
                )


class _Learner:
    """One key's stream, with what is kept of its history. One thread at a time uses it."""

    def __init__(self, key: str | None, stream: Stream, timeline: Timeline, edges: np.ndarray) -> None:
        self.key, self.stream, self._timeline, self._edges = key, stream, timeline, edges
        self._below = np.zeros(len(edges))
        self._alarms: list[Alarm] = []
        self._alarm_counts: Counter[str] = Counter()

    def learn(self, chunk: Chunk) -> None:
        try:
            alarms = self.stream.learn(chunk)
        except LateEventError:
            raise LateEventError(
                f"the first event ({chunk.times[0]}) is before --start: move it, or add --on-late drop"
            ) from None
        self._keep(alarms)
        if len(self._edges):
            self._below += np.searchsorted(self._timeline.offsets(chunk.times), self._edges)

    def _keep(self, alarms: list[Alarm]) -> None:
        self._alarms += alarms[: _ALARMS_KEPT - len(self._alarms)]
        self._alarm_counts.update(alarm.kind for alarm in alarms)

    def finish(self, observed_until: Any) -> Fitted:
        """``observed_until`` is when the recording stopped, if this key is known to have been watched until then."""
        if observed_until is not None:
            self._keep(self.stream.overdue(observed_until))
        identifier, model, problem = self.stream.identifier, None, None
        try:
            model = identifier.solve()
        except (NotEnoughEventsError, SolverError) as error:
            if self.key is None:
                raise
            problem = str(error)
        return Fitted(
            key=self.key,
            n_events=identifier.n_events,
            model=model,
            problem=problem,
            fit=self.stream.monitor.goodness_of_fit,
            fit_record=self.stream.fit_record(),
            tick=identifier.resolution,
            alarms=self._alarms,
            alarm_counts=self._alarm_counts,
            edges=self._edges,
            counts=np.diff(self._below),
        )


def _edges(span: float, tick: float, n_events: int) -> np.ndarray:
    """Bins for a plot of the rate. Each holds a whole number of ticks, or the clock would draw stripes in it."""
    n_bins = min(max(n_events // _EVENTS_IN_A_BIN, _FEWEST_BINS), _MOST_BINS)
    if tick <= span * 1e-6:
        return np.linspace(0, np.nextafter(span, np.inf), n_bins + 1)
    n_ticks = round(span / tick) + 1
    return (np.unique(np.linspace(0, n_ticks, n_bins + 1).round()) - 0.5) * tick


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fit_source(
    source: EventSource,
    options: Mapping[str, Any],
    *,
    with_rates: bool = False,
    progress: Progress = lambda step, share: None,
    on_chunk: Callable[[Chunk], object] = lambda chunk: None,
) -> Results:
    """Fit each key as ``streamhawk.fit`` would fit its events, with ``options`` for the identifier.

    A key with too few events gets no model. If none gets one, that is an error. ``on_chunk`` sees all events too.
    """
    recipe, survey = Recipe(options, on_change="continue"), _Survey(source)
    learners: dict[str | None, _Learner] = {}

    def report(share: float | None) -> None:
        if share is None or not learners:
            progress("reading", share and 2 * share)
        else:
            progress("learning", 2 * share - 1)

    chunks: Any = survey.sorted_chunks(report)
    pool = ThreadPoolExecutor(_cores(), "streamhawk-fit")

    def each(work: Callable[..., Any], *arguments: Iterable[Any]) -> Iterator[Any]:
        return (pool.map if len(learners) > 1 else map)(work, *arguments)

    try:
        with closing(chunks), one_thread():
            for chunk in chunks:
                if not learners:
                    timeline, span, learners = _begin(survey, recipe, chunk, with_rates)
                    progress("learning", 0.0)
                on_chunk(chunk)
                keys, parts = zip(*split_by_key(chunk), strict=True)
                list(each(_Learner.learn, [learners[key] for key in keys], parts))
            if not learners:
                raise source.description.no_events()
            streams: list[Fitted] = []
            # A key may simply have ended, but a camera's tile that falls silent is at fault.
            end = survey.ends.times[-1] if survey.ends and source.description.tiles else None
            for fitted in each(_Learner.finish, learners.values(), repeat(end)):
                streams.append(fitted)
                progress("solving", len(streams) / len(learners))
    finally:
        pool.shutdown(cancel_futures=True)
    if not any(stream.model for stream in streams):
        raise NotEnoughEventsError(f"no key has a model; for {streams[0].key!r:.80}, {streams[0].problem}")
    n_late = sum(learner.stream.identifier.n_late for learner in learners.values())
    return Results(description=source.description, timeline=timeline, span=span, n_late=n_late, streams=streams)


def _begin(
    survey: _Survey, recipe: Recipe, first: Chunk, with_rates: bool
) -> tuple[Timeline, float, dict[str | None, _Learner]]:
    """Return the file's timeline, its span, and a learner for each key."""
    assert survey.ends is not None
    if recipe.options.get("channels") and first.channels is None:
        raise InputError("--channels gives a network's labels: add --channel COL, the column that holds them")
    timeline = Timeline.starting_at(first.times[0], "the first time")
    span = timeline.offset(survey.ends.times[-1], "the last time")
    tick = detect_tick(timeline.offsets(first.times[: 2**14]), timeline.rounding) if with_rates else 0.0
    learners = {}
    for key in sorted(survey.keys.in_memory, key=natural_order):
        found = survey.keys.in_memory[key]
        channels = None if recipe.options.get("channels") else sorted(found.channels) or None
        edges = _edges(span, tick, found.n_events) if with_rates and span else np.empty(0)
        learners[key] = _Learner(key, Stream.new(recipe, first.times.dtype, channels), timeline, edges)
    return timeline, span, learners
