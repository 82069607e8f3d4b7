"""Count each event once and in time order, also where its label, and so its ``learn_one``, comes much later.

While labels are prompt, reading changes nothing: a read may be a question about a time at which nothing happens. Labels
are *late* once an event is learned with another ``learn_one`` between that and its last read. From then on an event
counts when it is first read, and its output is kept until it is learned.
"""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any

from streamhawk.errors import LateEventError
from streamhawk.river._streams import Event, Streams

MOST_WAITING = 100_000  # events that have been read and not learned: under 100 MB


@dataclass(slots=True)
class _Waiting:
    """Tied events share one of these."""

    output: Any
    mark: Any = None
    x: Any = None
    n_learned: int = 0  # by the estimator, at the latest read
    n_reads: int = 1  # that no ``learn_one`` has answered yet
    is_counted: bool = False
    n_ties: int = 0  # that have been counted beyond the first, less the calls of ``learn_one``


class Scheduler:
    """Decides when the streams that ``build`` makes learn an event."""

    def __init__(self, build: Callable[[], Streams]) -> None:
        self.streams, self._build = build(), build
        self._is_late = False
        self._has_twins = False  # whether two events have had equal x. Until then, an equal x is the same event
        self._waiting: OrderedDict[Event, _Waiting] = OrderedDict()
        self._n_learned = 0
        self._last: tuple[Event | None, Any, _Waiting | None] = None, None, None  # what was learned last, and its x
        # Until the first labels show whether they are late, these streams count what is read, in case they are.
        self._trial: Streams | None = None

    def read(self, event: Event, mark: Any, x: Any) -> Any:
        last_event, last_x, last = self._last
        if x is last_x and event == last_event:  # a pipeline reads what it has just taught
            return last.output if last is not None and last.is_counted else self.streams.read(event)
        if (waiting := self._waiting.get(event)) is not None:
            return self._read_again(event, waiting, mark, x)
        if event == last_event and last is not None and self._is_late:
            self._waiting[event], last.n_reads = last, 1
            return last.output
        if not (self._n_learned or self._waiting or len(self.streams.table)):
            self._trial = self._build()
        waiting = _Waiting((self._trial or self.streams).read(event), mark, x, self._n_learned)
        if self._is_late or self._trial is not None:
            waiting.is_counted = self._count(event, mark)
            waiting.output = waiting.output if waiting.is_counted else self.streams.read(event)
        self._waiting[event] = waiting
        if len(self._waiting) > MOST_WAITING:
            self._waiting.popitem(last=False)
        return waiting.output

    def _read_again(self, event: Event, waiting: _Waiting, mark: Any, x: Any) -> Any:
        waiting.n_reads, waiting.n_learned = waiting.n_reads + 1, self._n_learned
        if not (waiting.is_counted and (self._is_late or self._trial is not None)):
            waiting.output = self.streams.read(event)
        elif x is not waiting.x and (self._has_twins or _differ(x, waiting.x)):
            with suppress(LateEventError):
                (self._trial or self.streams).learn(event, mark)
            waiting.n_ties += 1
        waiting.x = x
        return waiting.output

    def _count(self, event: Event, mark: Any) -> bool:
        """An event that is out of order is left for ``learn_one`` to refuse."""
        try:
            (self._trial or self.streams).learn(event, mark)
        except LateEventError:
            self._trial = None
            return False
        return True

    def learn(self, event: Event, mark: Any, x: Any) -> None:
        waiting = self._waiting.get(event)
        if not self._is_late and waiting is not None and waiting.n_learned < self._n_learned:
            self._begin_late(event)
        if not (self._is_late and waiting is not None and waiting.is_counted):
            self.streams.learn(event, mark)
        if waiting is not None:
            self._has_twins |= waiting.n_ties < 0
            waiting.n_reads, waiting.n_ties = waiting.n_reads - 1, waiting.n_ties - 1
            if not waiting.n_reads:
                del self._waiting[event]
        elif not self._is_late:
            self._waiting.clear()  # a caller whose labels are late reads every event first
        if self._n_learned or not self._waiting:
            self._trial = None
        self._n_learned += 1
        self._last = event, x, waiting if self._is_late or self._trial is not None else None

    def _begin_late(self, first: Event) -> None:
        """Count the events that have been read since ``first``. Those before it may have been mere questions."""
        if self._trial is not None:
            self.streams, self._trial = self._trial, None
        else:
            for event in dropwhile(first.__ne__, self._waiting):
                self._count(event, self._waiting[event].mark)
        for waiting in self._waiting.values():
            waiting.is_counted = True
        self._is_late = True

    def saved(self) -> list[tuple[Any, ...]] | None:
        """The events that wait for late labels, as plain values. None if labels are prompt."""
        rows = [
            (*event, waiting.output, waiting.n_reads) for event, waiting in self._waiting.items() if waiting.is_counted
        ]
        return rows if self._is_late else None

    def restore(self, saved: list[tuple[Any, ...]] | None) -> None:
        self._is_late = saved is not None
        for key, time, channel, output, n_reads in saved or ():
            self._waiting[key, time, channel] = _Waiting(output, n_reads=n_reads, is_counted=True, n_ties=n_reads - 1)


def _differ(x: Any, other: Any) -> bool:
    try:
        return other is not None and bool(x != other)
    except ValueError:  # they hold arrays
        return True
