"""Solve for the keys that have news, on a thread of its own, so that intake never waits for a model."""

import queue
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.errors import NotEnoughEventsError
from streamhawk.live.incidents import Incidents
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.watched import name_of

_AT_ONCE = 8


@dataclass
class Job:
    """A stream as it was at one moment. ``model`` stays None if it could not be solved."""

    key: Key
    identifier: HawkesIdentifier
    fit: dict[str, Any]
    model: HawkesModel | NetworkModel | None = None


class Solver:
    """Each key is solved at most once in ``every`` seconds, those that have waited longest first."""

    def __init__(
        self, keys: WatchedKeys, incidents: Incidents, every: float, least_news: int, on_done: Callable[[], object]
    ) -> None:
        self._keys, self._incidents, self._on_done = keys, incidents, on_done
        self._every, self._least_news = every, least_news
        self._due: dict[Key, float] = {}
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._done: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self._running = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="streamhawk-solver", daemon=True)
        self._thread.start()

    def notice(self, key: Key, now: float) -> None:
        """Hear that a key may have news."""
        summary = self._keys.summaries[key]
        if key not in self._due and summary.n_events - summary.n_solved >= self._least_news:
            self._due[key] = now + self._every

    def exchange(self, now: float) -> Iterator[Job]:
        """Yield the finished jobs, and start those that are due."""
        while not self._done.empty():
            self._running -= 1
            yield self._done.get()
        while self._running < _AT_ONCE and self._due and not self._stopping.is_set():
            key, due = next(iter(self._due.items()))
            if due > now:
                break
            del self._due[key]
            if (job := self.prepare(key)) is not None:
                self._running += 1
                self._jobs.put(job)

    def prepare(self, key: Key) -> Job | None:
        stream = self._keys.get(key).stream
        return None if stream is None else Job(key, stream.identifier.copy(), stream.fit_record())

    def solve(self, job: Job) -> None:
        try:
            job.model = job.identifier.solve()
        except NotEnoughEventsError:
            pass
        except Exception as error:  # whatever one stream does to a solver, the others must go on
            self._incidents.add("solve_failed", f"keeping the last model of {name_of(job.key)}: {error}")

    def stop(self) -> None:
        """Finish the solve that is under way, and drop the rest."""
        self._stopping.set()
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None and not self._stopping.is_set():
            began = time.thread_time()
            self.solve(job)
            self._done.put(job)
            self._on_done()
            self._give_way(time.thread_time() - began)

    def _give_way(self, spent: float) -> None:
        """Solves share the interpreter with intake. While that is busy, they take a fifth of the time."""
        wall, processor = time.monotonic(), time.process_time()
        self._stopping.wait(spent / 4)
        if time.process_time() - processor > (time.monotonic() - wall) / 2:
            self._stopping.wait(spent * 15 / 4)
