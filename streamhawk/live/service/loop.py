"""The loop of ``watch``: store a batch, acknowledge it, learn from it, and report."""

import json
import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from streamhawk.api.models import load_model
from streamhawk.api.monitor import Alarm
from streamhawk.api.records import alarm_record, model_record
from streamhawk.core.options import Options
from streamhawk.keyed.recipe import Recipe
from streamhawk.keyed.table import KeyLimits
from streamhawk.live.batch import Batch
from streamhawk.live.service.episodes import episode_record
from streamhawk.live.service.health import HealthCheck
from streamhawk.live.service.keys import WATCH_LIMITS, Key, Listener, WatchedKeys
from streamhawk.live.service.output import Output
from streamhawk.live.service.silence import SilenceWatch
from streamhawk.live.service.solving import Job, Solver
from streamhawk.live.sources.base import Source
from streamhawk.live.storage.database import Database, StorageError
from streamhawk.live.storage.journal import Journal
from streamhawk.live.storage.schema import Episode
from streamhawk.views.text import counted

log = logging.getLogger("streamhawk")

_TICK_SECONDS = 0.1
_RETRY_SECONDS = 0.5
# A stop must come before a supervisor's patience ends. With more than a few keys, learning goes on for so many seconds
# after the signal, and then the last models and the snapshots, which have the last share, get the rest of the time.
_FEW_KEYS, _LEARNING_SECONDS, _STOP_SECONDS, _SAVING_SECONDS = 200, 7.0, 17.0, 7.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    recipe: Recipe = field(default_factory=Recipe)
    limits: KeyLimits = WATCH_LIMITS
    state: Path | None = None
    every: float = 2.0
    certificates: bool = False


class Service:
    """``run`` returns when the source ends, or after ``stop``."""

    def __init__(self, source: Source, settings: Settings, outputs: Sequence[Output]) -> None:
        self._source, self._settings, self._outputs = source, settings, outputs
        if source.options.read.mark is not None:
            Options.named(dict(settings.recipe.options)).check_marks()
        self._incidents = source.incidents
        self._alarmed, self._last_models = False, True
        self._next_tick = self._next_tidy = 0.0
        self._stopped_at = math.inf
        # The position of the first batch that a stop has left unlearned, in whole or in part, and the events left.
        self._left_from: int | None = None
        self._n_left = 0

    def stop(self, *, last_models: bool = True) -> None:
        """Safe to call from a signal handler or from another thread."""
        self._last_models, self._stopped_at = last_models, min(self._stopped_at, time.monotonic())
        self._source.stop()

    def _has_time(self, seconds: float) -> bool:
        """Whether work may go on that has so many seconds after a stop."""
        return len(self._keys.summaries) <= _FEW_KEYS or time.monotonic() < self._stopped_at + seconds

    def run(self) -> None:
        source, settings = self._source, self._settings
        with ExitStack() as stack:
            database = stack.enter_context(closing(Database(settings.state)))
            self._journal = Journal(database, self._fixed_settings())
            listener = Listener(self._alarm, self._end, self._status)
            self._keys = WatchedKeys(
                settings.recipe, settings.limits, database, self._journal, self._incidents, listener
            )
            self._keys.list_keys()
            for output in self._outputs:
                output.open(self._keys)
                stack.callback(output.close)
            self._keys.replay()
            self._journal.settle()
            self._note_alarms()
            least_news = settings.recipe.options.get("solve_every") or 1
            self._solver = Solver(self._keys, self._incidents, settings.every, least_news, source.inbox)
            stack.callback(self._solver.stop)
            self._silence = SilenceWatch(self._keys)
            source.open(self._journal)
            health = HealthCheck(source)
            try:
                log.info("ready: watching %s%s", source.name, self._resumed())
                source.start()
                health.start()
                self._serve()
            finally:
                health.stop()
                source.stop()
                source.close()
            if self._last_models:
                self._finish()
        if source.error is not None:
            raise source.error

    def _fixed_settings(self) -> dict[str, Any]:
        """The flags that give stored statistics their meaning, and so cannot change between runs."""
        options = {"baseline": "auto", "recovery": "auto", **self._settings.recipe.options}
        messages = self._source.options
        # A key keeps the time zone with which it began, so that may change.
        fixed = {name: value for name, value in options.items() if name not in ("on_late", "solve_every", "timezone")}
        fixed |= {name: getattr(messages.read, name) for name in ("unit", "mark", "tiles", "region")}
        fixed["polarity"] = None if messages.read.polarity == "both" else messages.read.polarity
        return {name: value for name, value in fixed.items() if value is not None}

    def _resumed(self) -> str:
        summaries = self._keys.summaries.values()
        n_events = sum(summary.n_events for summary in summaries)
        return f", resuming {counted(len(summaries), 'key')} with {counted(n_events, 'event')}" if summaries else ""

    def _serve(self) -> None:
        source, now = self._source, time.monotonic()
        self._silence.restart(now)
        for key in self._keys.summaries:
            self._solver.notice(key, now)
        finished = False
        while not finished:
            finished, behind = source.finished.is_set(), source.is_behind
            batches = source.inbox.take(0 if finished else _TICK_SECONDS)
            now = time.monotonic()
            for batch in batches:
                self._take(batch, now)
            self._exchange()
            if now >= self._next_tick and not finished and self._left_from is None:
                self._next_tick = now + _TICK_SECONDS
                self._tick(now, behind)
            self._note_alarms()

    def _exchange(self) -> None:
        """After a stop, no more jobs fall due: the last models will take their place."""
        for job in self._solver.exchange(time.monotonic() if self._stopped_at == math.inf else -math.inf):
            self._conclude(job)

    def _take(self, batch: Batch, now: float) -> None:
        while True:
            try:
                self._journal.append(batch)
                break
            except StorageError as error:
                if self._source.stopping:
                    raise StorageError(f"{error}: stopping at the last checkpoint, which is whole") from None
                self._cannot_write("journal", f"{error}: nothing is acknowledged or read until there is room")
                time.sleep(_RETRY_SECONDS)
                self._tick_outputs()
        if self._incidents.set_problem("journal", None):
            log.info("writing to %s works again", self._settings.state)
            self._silence.restart(now := time.monotonic())
        for acknowledge in batch.on_stored:
            acknowledge()
        for output in self._outputs if batch.pixels else ():
            output.pixel_events(batch.pixels)
        if self._left_from is None:
            self._learn(batch, now)
        if self._left_from is not None:
            known, position = self._keys.summaries, self._journal.position
            left = (part for part in batch.parts if part.key not in known or known[part.key].position < position)
            self._n_left += sum(len(part.chunk) for part in left)

    def _learn(self, batch: Batch, now: float) -> None:
        stamps, next_tick = [], time.monotonic() + _TICK_SECONDS
        for watched in self._keys.apply(batch.parts):
            self._silence.heard(watched, now)
            self._solver.notice(watched.summary.key, now)
            stamps.append(watched.guard.latest)
            for output in self._outputs:
                output.heard(watched.summary.key)
            if not self._has_time(_LEARNING_SECONDS):
                self._left_from = self._journal.position
                return
            if time.monotonic() > next_tick:  # a thousand new keys can take a minute
                self._exchange()
                self._tick_outputs()
                next_tick = time.monotonic() + _TICK_SECONDS
        if self._source.is_camera:
            self._silence.check_shared_clock([stamp for stamp in stamps if stamp is not None])

    def _tick(self, now: float, behind: bool) -> None:
        for key in self._keys.settle(now):
            self._solver.notice(key, now)
        if self._incidents.has_problem("source"):
            self._silence.restart(now)
        elif self._source.is_live and not behind:
            self._silence.check(now)
        if now >= self._next_tidy:
            try:
                self._keys.tidy()
                self._incidents.set_problem("snapshots", None)
            except StorageError as error:
                self._cannot_write("snapshots", str(error))
                self._next_tidy = now + 5 * _RETRY_SECONDS
        self._tick_outputs()

    def _tick_outputs(self) -> None:
        for output in self._outputs:
            output.tick()

    def _cannot_write(self, subject: str, problem: str) -> None:
        if not self._incidents.set_problem(subject, problem):
            log.error("%s", problem)
        self._incidents.count("storage")

    def _alarm(self, key: Key, alarm: Alarm) -> None:
        record = json.dumps(alarm_record(alarm, key))
        for output in self._outputs:
            output.alarm(key, record, alarm)
        self._alarmed = True

    def _end(self, key: Key, episode: Episode) -> None:
        record = json.dumps(episode_record(episode, key, "end"))
        for output in self._outputs:
            output.end(key, record)
        self._alarmed = True

    def _status(self, key: Key) -> None:
        summary = self._keys.summaries[key]
        if summary.record is not None:
            summary.record = json.dumps(json.loads(summary.record) | {"status": summary.status})
        for output in self._outputs:
            output.status(key)

    def _note_alarms(self) -> None:
        """A crash before this repeats an alarm. No crash loses one."""
        if self._alarmed:
            learned = self._journal.position if self._left_from is None else self._left_from - 1
            self._alarmed, self._journal.header.reported = False, learned
            try:
                self._journal.save_header()
            except StorageError:
                self._incidents.count("storage")

    def _conclude(self, job: Job) -> bool:
        summary = self._keys.summaries[job.key]
        if job.model is None:
            return False
        record = {
            **model_record(job.model, job.key, self._settings.certificates),
            "fit": job.fit,
            "status": summary.status,
        }
        if doubts := self._incidents.doubts_about(job.key):
            record["warnings"] = [*doubts, *record["warnings"]]
            job.model = load_model(record)
        summary.record = json.dumps(record)
        if job.key in self._keys.in_memory:
            self._keys.touch(job.key)
        summary.n_solved = job.identifier.n_events
        for output in self._outputs:
            output.model(job.key, summary.record, job.model)
        return True

    def _solve_last(self, has_time: Callable[[], bool]) -> tuple[int, int]:
        """Write each key's last model. Returns the keys with no time for a new one, and the others with none."""
        keys, n_stale, n_without = self._keys, 0, 0
        for key in [key for key, summary in keys.summaries.items() if summary.n_held and self._left_from is None]:
            if has_time():
                keys.report(watched := keys.get(key), watched.flush())
                keys.touch(key)
        news = {key: None for key, summary in keys.summaries.items() if summary.n_solved != summary.n_events}
        jobs = self._solver.finish(news)
        for key, summary in keys.summaries.items():
            is_stale = key in news and not has_time()
            if key in news and not is_stale and self._conclude(next(jobs)):
                keys.get(key)
                keys.touch(key)
            elif summary.record is not None:
                for output in self._outputs:
                    output.model(key, summary.record, None)
            else:
                n_without += not is_stale
            n_stale += is_stale
        return n_stale, n_without

    def _finish(self) -> None:
        """Write a last model for every key, and leave snapshots that need no journal, as far as there is time."""
        keys, has_state = self._keys, self._settings.state is not None
        n_stale, n_without = self._solve_last(partial(self._has_time, _STOP_SECONDS - _SAVING_SECONDS * has_state))
        self._solver.stop()
        self._note_alarms()
        if has_state:
            try:
                keys.save_all(partial(self._has_time, _STOP_SECONDS))
            except StorageError as error:
                log.warning("%s: every event is in the journal, and the next start will read it", error)
        n_events = sum(summary.n_events for summary in keys.summaries.values())
        self._incidents.count("unread", 0 if has_state else self._n_left)
        notes = self._incidents.summary()
        if self._n_left and has_state:
            notes += f"; events that the next start will learn: {self._n_left:,}"
        if n_stale:
            notes += f"; keys with no time for a last model: {n_stale:,}"
        if n_held := sum(summary.n_held for summary in keys.summaries.values()):
            notes += f"; out-of-line stamps left unconfirmed: {n_held:,}"
        if n_filtered := self._source.decoder.n_filtered:
            notes += f"; messages left out by --where: {n_filtered:,}"
        if n_without:
            notes += f"; keys with too few events for a model: {n_without:,}"
        if not self._source.options.read.wants_models:
            n_events = self._source.n_handed
        log.info("stopped after %s of %s%s", counted(n_events, "event"), counted(len(keys.summaries), "key"), notes)
