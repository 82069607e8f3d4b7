"""The shape that every reader of files and recordings has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from streamhawk.errors import NotEnoughEventsError
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.doubts import Doubts
from streamhawk.formats.spool import Spool

EXAMPLES = 3


@dataclass(kw_only=True)
class Description:
    """How a source was read. A table's fields are known from its first chunk on, its counts at its end.

    ``unit`` is what the source counts in: a key of ``options.NANOSECONDS``, or ``"date"`` or ``"clock"`` for
    times written out. With a unit, chunks give results in seconds. With None, they hold numbers as written.
    ``tick`` is in seconds, and set only where the format fixes it. ``notes`` are plain sentences on what was
    assumed, and ``skipped_examples`` the reasons for the first few of the ``skipped_rows``.

    For cameras, ``sensor`` is (width, height), ``tiles`` is (across, down) and ``region`` is
    (x, y, width, height).
    """

    name: str
    format: str = ""
    time: str | None = None
    unit: str | None = None
    epoch: bool = False
    tick: float | None = None
    key: str | None = None
    channel: str | None = None
    mark: str | None = None
    skipped_rows: int = 0
    skipped_examples: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    sensor: tuple[int, int] | None = None
    tiles: tuple[int, int] | None = None
    region: tuple[int, int, int, int] | None = None

    def note(self, sentence: str) -> None:
        """Add a note, once."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    def skip(self, count: int, reasons: list[str]) -> None:
        """Count rows that were left out, and keep the first few reasons."""
        self.skipped_rows += count
        self.skipped_examples += reasons[: EXAMPLES - len(self.skipped_examples)]

    def no_events(self) -> NotEnoughEventsError:
        """The error for a source that turned out to be empty."""
        reason = "".join(f" ({why})" for why in self.skipped_examples[:1])
        return NotEnoughEventsError(f"{self.name} holds no events{reason}")

    def summary(self, tick: float | None = None) -> str:
        """Say in one line what was used. ``tick`` is the one that the identifier worked with.

        >>> Description(name="a.csv", format="CSV", time="ts", unit="us", epoch=True).summary(0.001)
        "CSV, time column 'ts', unit us (epoch), tick 0.001 s"
        """
        parts = [self.format]
        if self.sensor:
            parts.append("{}x{} pixels".format(*self.sensor))
        if self.tiles:
            parts.append("{}x{} tiles".format(*self.tiles))
        for role, column in (("time", self.time), ("key", self.key), ("channel", self.channel), ("mark", self.mark)):
            if column is not None:
                parts.append(f"{role} column {column!r}")
        if self.unit is None:
            parts.append("unit as written (--unit names it)")
        elif self.unit in ("date", "clock"):
            parts.append(f"unit s (from {self.unit}s)")
        else:
            parts.append(f"unit {self.unit}" + " (epoch)" * self.epoch)
        tick = self.tick if tick is None else tick
        if tick:
            parts.append(f"tick {tick:g}" + " s" * (self.unit is not None))
        if self.skipped_rows:
            parts.append(f"{self.skipped_rows:,} bad row{'s' * (self.skipped_rows > 1)} skipped")
        return ", ".join(parts)


class EventSource(ABC):
    """Events from a file or a pipe, to be read once.

    A reader implements :meth:`chunks` and keeps ``bytes_done`` up to date. ``bytes_total`` is None for a
    pipe. Files are held open only while an iterator runs, so there is nothing to close but the iterator.
    """

    def __init__(self, description: Description, bytes_total: int | None = None) -> None:
        self.description = description
        self.bytes_done = 0
        self.bytes_total = bytes_total

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """Yield the events in the source's order, in bounded memory, and from a pipe as they arrive."""

    def all_chunks(self) -> Iterator[Chunk]:
        """Like :meth:`chunks`, for a caller that waits for the end anyway: a pipe may be read ahead."""
        return self.chunks()

    def sorted_chunks(self, progress: Callable[[float | None], object] | None = None) -> Iterator[Chunk]:
        """Yield the events in time order.

        The source is parsed once, to its end, before the first chunk comes: a bad row stops the work early.
        Notes may be added after the last chunk. Memory is bounded if it runs oldest first or newest first.
        ``progress`` is called with the share of the work done, or with None while that is unknown.
        """
        report = progress or (lambda share: None)
        with closing(Spool()) as spool:
            for chunk in self.all_chunks():
                spool.add(chunk)
                report(min(self.bytes_done / self.bytes_total, 1) / 2 if self.bytes_total else None)
            done, doubts = 0, Doubts()
            for chunk in spool.in_order():
                doubts.see(chunk)
                yield chunk
                done += len(chunk)
                report((1 + done / spool.n_events) / 2)
            self.description.notes += doubts.notes()
