"""Solve for the keys that have news, away from the service's thread, so that intake never waits for a model."""

import queue
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.errors import NotEnoughEventsError
from streamhawk.keyed.workers import Worker, WorkerError, most_workers
from streamhawk.live.batch import Inbox
from streamhawk.live.incidents import Incidents
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.watched import name_of

# The jobs that are handed out for each thread: about what it can do between two ticks of the service.
_AT_ONCE = 8
_RETRY_SECONDS = 0.1
# A worker process is added whenever models have been late for this many seconds, or the last ones have taken that many.
_LATE_SECONDS, _LAST_SECONDS, _MOST_WORKERS = 5.0, 1.0, 4


@dataclass(eq=False)
class Job:
    """A stream as it was at one moment. ``model`` stays None if it could not be solved."""

    key: Key
    identifier: HawkesIdentifier
    fit: dict[str, Any]
    model: HawkesModel | NetworkModel | None = None
    done: threading.Event = field(default_factory=threading.Event)


def _solved(identifier: HawkesIdentifier) -> list[Any]:
    return [identifier.solve()]


class Solver:
    """Each key is solved at most once in ``every`` seconds, those that have waited longest first."""

    def __init__(self, keys: WatchedKeys, incidents: Incidents, every: float, least_news: int, inbox: Inbox) -> None:
        self._keys, self._incidents, self._inbox = keys, incidents, inbox
        self._every, self._least_news = every, least_news
        self._due: dict[Key, float] = {}
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._running: list[Job] = []
        self._stopping, self._finishing = threading.Event(), threading.Event()
        self._threads: list[threading.Thread] = []
        self._workers: list[Worker] = []
        self._start(None)

    def notice(self, key: Key, now: float) -> None:
        """Hear that a key may have news."""
        summary = self._keys.summaries[key]
        if key not in self._due and summary.n_events - summary.n_solved >= self._least_news:
            self._due[key] = now + self._every

    def exchange(self, now: float) -> Iterator[Job]:
        """Yield the finished jobs, and start those that are due."""
        for job in [job for job in self._running if job.done.is_set()]:
            self._running.remove(job)
            yield job
        busy = {job.key for job in self._running}
        while self._due and not self._stopping.is_set():
            key, due = next(iter(self._due.items()))
            if due > now:
                break
            if len(self._running) >= _AT_ONCE * len(self._threads):
                if now - max(due, self._grown_at) > _LATE_SECONDS:
                    self._add_worker()
                break
            del self._due[key]
            if key in busy:  # a later model must not overtake an earlier one
                self._due[key] = now + _RETRY_SECONDS
            else:
                self._running.append(self._submit(key))

    def finish(self, keys: Iterable[Key]) -> Iterator[Job]:
        """Drop the jobs that were handed out. Then solve for these keys at full speed, and yield the jobs in order."""
        self._finishing.set()
        self._grown_at, ahead = time.monotonic(), deque[Job]()
        with suppress(queue.Empty):
            while True:
                self._jobs.get_nowait()
        for job in map(self._submit, keys):
            ahead.append(job)
            if len(ahead) >= _AT_ONCE * len(self._threads):
                if time.monotonic() - self._grown_at > _LAST_SECONDS:
                    self._add_worker()
                ahead[0].done.wait()
                yield ahead.popleft()
        for job in ahead:
            job.done.wait()
            yield job

    def stop(self) -> None:
        """Finish the solve that is under way in this process, and drop the rest."""
        self._stopping.set()
        self._finishing.set()
        for worker in self._workers:
            worker.kill()
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()
        while self._workers:
            self._workers.pop().close()

    def _submit(self, key: Key) -> Job:
        """A key that has news has a stream."""
        stream = self._keys.get(key).stream
        assert stream is not None
        self._jobs.put(job := Job(key, stream.identifier.copy(), stream.fit_record()))
        return job

    def _add_worker(self) -> None:
        self._grown_at = time.monotonic()
        if len(self._workers) < min(most_workers(), _MOST_WORKERS):
            with suppress(WorkerError):
                self._workers.append(Worker())
                self._start(self._workers[-1])

    def _start(self, worker: Worker | None) -> None:
        self._grown_at = time.monotonic()
        self._threads.append(threading.Thread(target=self._work, args=(worker,), name="streamhawk-solver", daemon=True))
        self._threads[-1].start()

    def _work(self, worker: Worker | None) -> None:
        """If a worker dies, its thread hands the job back and ends."""
        with suppress(WorkerError):
            if worker is not None:
                worker.prepare(_solved)
            while (job := self._jobs.get()) is not None and not self._stopping.is_set():
                began = time.thread_time()
                self._solve(job, worker)
                job.done.set()
                self._inbox.wake()
                if worker is None:
                    self._give_way(time.thread_time() - began)

    def _solve(self, job: Job, worker: Worker | None) -> None:
        try:
            (job.model,) = worker.run(_solved, job.identifier) if worker else _solved(job.identifier)
        except NotEnoughEventsError:
            pass
        except WorkerError:
            self._jobs.put(job)
            raise
        except Exception as error:  # whatever one stream does to a solver, the others must go on
            self._incidents.add("solve_failed", f"keeping the last model of {name_of(job.key)}: {error}")

    def _give_way(self, spent: float) -> None:
        """Solves here share the interpreter with intake, so they take a fifth of the time while that is busy.

        While it is far behind, they are left to the workers if there are any.
        """
        wall, processor = time.monotonic(), time.process_time()
        self._finishing.wait(spent / 4)
        now = time.monotonic()
        if time.process_time() - processor > (now - wall) / 2 or self._inbox.behind_for(now) > spent:
            self._finishing.wait(spent * 15 / 4)
        while self._inbox.behind_for(time.monotonic()) > 1 and any(other.is_alive() for other in self._threads[1:]):
            if self._finishing.wait(_RETRY_SECONDS):
                return
