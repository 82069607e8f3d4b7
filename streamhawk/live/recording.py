"""Learn a whole file: one stream for each key, on every core."""

import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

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
from streamhawk.keyed.shelves import KEY_COST, Shelf, groups_of, shelve
from streamhawk.keyed.stream import Stream
from streamhawk.keyed.table import KeyLimits, KeyTable, TooManyKeysError
from streamhawk.keyed.workers import share_out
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


@dataclass(frozen=True)
class _Plan:
    """What all the keys of a file share."""

    recipe: Recipe
    times: np.dtype[Any]
    timeline: Timeline
    span: float
    tick: float | None  # of the bins for the rates. None if they are not wanted
    # A key may simply have ended, but a camera's tile that falls silent is at fault. So this is when a camera stopped.
    observed_until: Any


class _Step(NamedTuple):
    """A piece of work that has been done. Its ``cost`` is in events."""

    cost: int
    fitted: Fitted | None = None
    n_late: int = 0


class _Learner:
    """One key's stream, with what is kept of its history."""

    def __init__(self, key: str | None, found: _Found, plan: _Plan) -> None:
        channels = None if plan.recipe.options.get("channels") else sorted(found.channels) or None
        self.key, self.stream, self._timeline = key, Stream.new(plan.recipe, plan.times, channels), plan.timeline
        self._edges = np.empty(0) if plan.tick is None else _edges(plan.span, plan.tick, found.n_events)
        self._below = np.zeros(len(self._edges))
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
            status=self.stream.monitor.status,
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


def _fit_keys(plan: _Plan, keys: Mapping[Any, _Found], chunks: Iterable[Chunk]) -> Generator[_Step, None, None]:
    learners = {key: _Learner(key, found, plan) for key, found in keys.items()}
    with one_thread():
        for chunk in chunks:
            for key, events in split_by_key(chunk):
                learners[key].learn(events)
                yield _Step(len(events))
        for learner in learners.values():
            yield _Step(KEY_COST, learner.finish(plan.observed_until), learner.stream.identifier.n_late)
            learner.stream.close()


def _fit_shelf(task: tuple[_Plan, Mapping[str, _Found], Shelf]) -> Iterator[_Step]:
    plan, keys, shelf = task
    return _fit_keys(plan, keys, shelf.chunks())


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
    is_read = False

    def report(share: float | None) -> None:
        if not is_read:
            progress("reading", share and 2 * share)
        elif len(groups) > 1:
            progress("sorting", share and 2 * share - 1)

    def seen(chunk: Chunk) -> Chunk:
        on_chunk(chunk)
        return chunk

    with ExitStack() as stack:
        rest: Any = survey.sorted_chunks(report)
        if (first := next(stack.enter_context(closing(rest)), None)) is None:
            raise source.description.no_events()
        plan, keys = _plan(survey, recipe, first, with_rates), survey.keys.in_memory
        groups = groups_of({key: found.n_events for key, found in keys.items() if key is not None})
        chunks, is_read = map(seen, chain([first], rest)), True
        if len(groups) > 1:
            shelves = shelve(
                chunks, groups, Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamhawk-")))
            )
            steps = share_out(_fit_shelf, [(plan, {key: keys[key] for key in shelf.keys}, shelf) for shelf in shelves])
        else:
            steps = _fit_keys(plan, keys, chunks)
        streams, n_late, done, total = [], 0, 0, sum(KEY_COST + found.n_events for found in keys.values())
        progress("learning", 0.0)
        for step in stack.enter_context(closing(steps)):
            streams += [step.fitted] if step.fitted else []
            n_late, done = n_late + step.n_late, done + step.cost
            progress("solving" if step.fitted and len(groups) < 2 else "learning", done / total)
    streams.sort(key=lambda stream: (natural_order(stream.key), stream.key))
    if not any(stream.model for stream in streams):
        raise NotEnoughEventsError(f"no key has a model; for {streams[0].key!r:.80}, {streams[0].problem}")
    return Results(
        description=source.description, timeline=plan.timeline, span=plan.span, n_late=n_late, streams=streams
    )


def _plan(survey: _Survey, recipe: Recipe, first: Chunk, with_rates: bool) -> _Plan:
    assert survey.ends is not None
    if recipe.options.get("channels") and first.channels is None:
        raise InputError("--channels gives a network's labels: add --channel COL, the column that holds them")
    timeline, end = Timeline.starting_at(first.times[0], "the first time"), survey.ends.times[-1]
    span = timeline.offset(end, "the last time")
    tick = detect_tick(timeline.offsets(first.times[: 2**14]), timeline.rounding) if with_rates and span else None
    return _Plan(recipe, first.times.dtype, timeline, span, tick, end if survey.description.tiles else None)
