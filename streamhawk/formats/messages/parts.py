"""The events of consecutive messages, gathered by key."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.formats.messages.times import Convert


@dataclass(frozen=True, slots=True)
class Part:
    """Consecutive messages of one key.

    If they are numbered, ``numbers`` has rows of (seq, events in it), and ``filtered`` says that a skip in them is no
    loss. ``all_channels`` says that the chunk names every channel there will be, as a sorted file or a camera can.
    ``trusted`` says that the times are sorted and need no guard.
    """

    key: str | None
    chunk: Chunk
    numbers: NDArray[np.int64] | None = None
    all_channels: bool = False
    trusted: bool = False
    filtered: bool = False


class Events(NamedTuple):
    """What one record of a message says."""

    key: str | None
    convert: Convert
    times: list[Any]
    channels: list[str] | None
    seq: int | None
    marks: list[float] | None


class Run:
    """A part that is being gathered. Its messages agree in the type of time and in the fields they have."""

    __slots__ = ("channels", "key", "marks", "numbers", "shape", "times")

    def __init__(self, key: str | None, shape: tuple[Convert, bool, bool]) -> None:
        self.key, self.shape = key, shape
        self.times: list[float | int] = []
        self.channels: list[str] = []
        self.numbers: list[int] = []
        self.marks: list[float] = []


class Runs:
    """``latest`` has each key's last run, to which a caller may add directly."""

    def __init__(self, filtered: bool) -> None:
        self._filtered = filtered
        self._all: list[Run] = []
        self.latest: dict[Any, Run] = {}

    def add(self, events: Events) -> None:
        key, convert, times, channels, seq, marks = events
        if not times:
            return
        shape = (convert, channels is not None, seq is not None)
        run = self.latest.get(key)
        if run is None or run.shape != shape:
            run = self.latest[key] = Run(key, shape)
            self._all.append(run)
        run.times += times
        if channels is not None:
            run.channels += channels
        if marks is not None:
            run.marks += marks
        if seq is not None:
            run.numbers += (seq, len(times))

    def take(self) -> list[Part]:
        runs, self._all = self._all, []
        self.latest.clear()
        return [self._finish(run) for run in runs]

    def _finish(self, run: Run) -> Part:
        channels, marks = Labels.of(run.channels) if run.channels else None, np.array(run.marks) if run.marks else None
        chunk = Chunk(run.shape[0](run.times), None, channels, marks)
        numbers = np.array(run.numbers, np.int64).reshape(-1, 2) if run.numbers else None
        return Part(run.key, chunk, numbers, filtered=self._filtered)
