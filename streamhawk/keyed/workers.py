"""Other processes that work for this one.

The fit of a short stream is mostly Python, so threads would only queue for the interpreter's lock. A worker is a fresh
interpreter on two pipes: unlike ``multiprocessing``, it neither forks threads nor runs the user's script again.
"""

import copyreg
import io
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import IO, Any, TypeVar

from streamhawk.api.memory import usable_cores, usable_memory
from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.errors import StreamhawkError

_Task = TypeVar("_Task")
_Item = TypeVar("_Item")

_START = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import _serve; _serve()"
# A worker takes about a second to start, so one more is started each time that work has gone on for half of that.
_RAMP_SECONDS = 0.5
# It takes 200 MB when idle, and a large network several times that.
_BYTES_OF_A_PROCESS = 10**9
_ITEM, _DONE, _FAILED = range(3)


class WorkerError(StreamhawkError):
    """A worker could not start, or has died."""


def most_workers() -> int:
    """How many processes may work beside this one."""
    return max(int(min(usable_cores(), usable_memory() / _BYTES_OF_A_PROCESS)) - 1, 0)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A model goes bit for bit, and not through its stored format."""
        if isinstance(value, HawkesModel | NetworkModel):
            return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
        return NotImplemented


def _send(pipe: IO[bytes] | None, message: Any) -> None:
    assert pipe is not None
    _Pickler(whole := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(message)
    pipe.write(whole.getvalue())
    pipe.flush()


class Worker:
    """One thread at a time may ``run`` work in it, and any may ``close`` it."""

    def __init__(self) -> None:
        try:
            # Its own process group keeps Ctrl-C from it: this process decides when it stops.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START], stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
            )
            _send(self._process.stdin, sys.path)
        except (OSError, ValueError) as error:
            raise WorkerError(f"a worker process could not start: {error}") from None

    def prepare(self, work: Callable[..., Any]) -> None:
        """Wait until the worker has imported what ``work`` needs."""
        list(self.run(_load, work.__module__))

    def run(self, work: Callable[[_Task], Iterable[_Item]], task: _Task) -> Iterator[_Item]:
        """Yield what ``work(task)`` yields there, and raise what it raises."""
        assert self._process.stdout is not None
        try:
            _send(self._process.stdin, (work, task))
            while (message := pickle.load(self._process.stdout))[0] == _ITEM:
                yield message[1]
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerError("a worker process has died, perhaps for want of memory") from None
        if message[0] == _FAILED:
            raise message[1]

    def kill(self) -> None:
        """End the process, which also ends a ``run`` that waits for it."""
        self._process.kill()

    def close(self) -> None:
        """Call it when no thread is in ``run``."""
        with suppress(OSError), self._process:
            self.kill()
        self._process.wait()


def _load(module: str) -> tuple[()]:
    import_module(module)
    return ()


def _serve() -> None:
    """A worker ends when its pipes close, so it never outlives its parent by more than a piece of work."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the answers
    try:
        while True:
            work, task = pickle.load(sys.stdin.buffer)
            try:
                for item in work(task):
                    _send(answers, (_ITEM, item))
                _send(answers, (_DONE, None))
            except Exception as error:
                _send(answers, (_FAILED, error))
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)


def share_out(work: Callable[[_Task], Iterable[_Item]], tasks: Iterable[_Task]) -> Generator[_Item, None, None]:
    """Yield all that ``work`` yields for the tasks, in any order. This process takes its share, and starts at once."""
    waiting, workers, over, lock = deque(tasks), list[Worker](), threading.Event(), threading.Lock()
    # ``n_away`` tasks are with the workers, or their items are in ``arrived``.
    arrived, n_away = queue.SimpleQueue[tuple[int, Any]](), 0

    def take(is_worker: bool) -> list[_Task]:
        nonlocal n_away
        with lock:
            n_away += is_worker and bool(waiting)
            return [waiting.popleft()] if waiting else []

    def drive(delay: float) -> None:
        try:
            over.wait(delay)
            with lock:
                if over.is_set() or not waiting:
                    return
                workers.append(worker := Worker())
            worker.prepare(work)
        except WorkerError:
            return  # the others do its share
        try:
            while task := take(True):
                for item in worker.run(work, *task):
                    arrived.put((_ITEM, item))
                arrived.put((_DONE, None))
        except Exception as error:
            arrived.put((_FAILED, error))

    def collect(to_the_end: bool) -> Iterator[_Item]:
        nonlocal n_away
        while n_away and (to_the_end or not arrived.empty()):
            kind, value = arrived.get()
            if kind == _FAILED:
                raise value
            if kind == _ITEM:
                yield value
            with lock:
                n_away -= kind == _DONE

    delays = (_RAMP_SECONDS * (place + 1) for place in range(min(most_workers(), len(waiting) - 1)))
    threads = [threading.Thread(target=drive, args=(delay,), name="streamhawk-worker", daemon=True) for delay in delays]
    try:
        for thread in threads:
            thread.start()
        while task := take(False):
            for item in work(*task):
                yield item
                yield from collect(False)
        yield from collect(True)
    finally:
        with lock:
            over.set()
        for worker in workers:
            worker.kill()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join()
        for worker in workers:
            worker.close()
