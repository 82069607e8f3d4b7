"""Which columns of a table to read, and turning a block of them into events."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.camera.tables import find_pixels
from streamhawk.formats.cells import Cells, show, to_labels
from streamhawk.formats.chunk import Chunk, comparable
from streamhawk.formats.counts import LARGEST_COUNT, MOST_EVENTS, Spreader, as_fine, usual_interval
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.source import EXAMPLES, Description
from streamhawk.formats.stamps.dates import Mask
from streamhawk.formats.stamps.parser import direction
from streamhawk.formats.stamps.written import DateTimes
from streamhawk.formats.table import LABELS, Block, Table, UndecidedError
from streamhawk.formats.tabular.filters import RowFilter
from streamhawk.formats.tabular.quantities import GapSums, doubt_about_counts, doubt_about_gaps, read_counts, read_marks
from streamhawk.formats.tabular.sequences import keep_apart
from streamhawk.formats.tabular.time.columns import choose_time
from streamhawk.formats.tabular.time.fields import Field
from streamhawk.formats.tabular.time.joining import unused_part
from streamhawk.formats.tabular.time.named import named_field
from streamhawk.formats.tabular.time.steps import Steps
from streamhawk.formats.tabular.time.unpacking import unpacked

_FLAWS = {
    "gap": "is negative",
    "count": f"is not a whole number from 0 to {LARGEST_COUNT:,}",
    "mark": "is not a finite number",
}


@dataclass(frozen=True)
class Parsed:
    """The good rows of a block, the count of its bad rows, and where and why the first few are bad.

    Unless bad rows are to be skipped, the rows are those before the first bad one. ``n_rejected`` counts
    those that ``--where`` left out, and ``counts`` are the events that each row stands for, if not one.
    """

    rows: Chunk
    n_bad: int = 0
    faults: list[str] = field(default_factory=list)
    n_rejected: int = 0
    counts: NDArray[np.int64] | None = None


class Plan:
    """The columns to read, and their parser. With ``look_ahead``, doubts are settled by the whole table."""

    def __init__(self, table: Table, options: ReadOptions, look_ahead: bool) -> None:
        self.table, self._skip, self._unit = table, options.skip_bad_rows, options.unit
        self._notes: list[str] = []
        options = replace(options, time=None) if table.took_time else options
        self._pixels = find_pixels(table, options, look_ahead)
        if self._pixels:
            options = self._pixels.options
        self._key, self._channel, self._count, self._mark = (
            None if (wanted := getattr(options, role)) is None else names.require(table.names, wanted, f"--{role}")
            for role in ("key", "channel", "count", "mark")
        )
        self._decimal = options.decimal or table.decimal
        if self._key is None and table.default_key != self._channel:
            self._key = table.default_key
        if self._channel is None and table.default_channel != self._key:
            self._channel = table.default_channel
        self._filter = RowFilter(table, options.where)
        taken = {
            self._key,
            self._channel,
            self._count,
            self._mark,
            table.sequence,
            *(self._pixels.wanted if self._pixels else ()),
        }
        self._choose_time(options, {column for column in taken if column is not None}, look_ahead)
        self._study_sample(options, look_ahead)

        labels = (self._key, self._channel, *self._filter.columns)
        self.wanted = {column: LABELS for column in labels if column is not None}
        self.wanted |= self._pixels.wanted if self._pixels else {}
        self.wanted |= {column: pa.string() for column in (self._count, self._mark) if column is not None}
        columns = self._field.columns
        is_alone = len(columns) == 1 and columns[0] not in self.wanted
        self.wanted |= dict.fromkeys(columns, self.parser.arrow_type if is_alone else pa.string())

    def _choose_time(self, options: ReadOptions, taken: set[int], look_ahead: bool) -> None:
        table = self.table
        if options.time is not None:
            chosen = named_field(table, options.time, options.time_format)
        elif self._count is not None and len(taken) == len(table.names):
            chosen, options = Field(((self._count, "row"),)), replace(options, gaps=True)
        elif table.default_time is not None:
            chosen = Field.single(table.default_time)
        else:
            chosen = choose_time(table, options, taken)
        name, is_number = table.names[chosen.columns[0]], chosen.kind(table, options) == "number"
        if is_number and not options.gaps and names.names_gaps(name):
            options = replace(options, gaps=True)
            self._notes.append(f"The column {name!r:.60} holds the gaps between events. They were added up.")
        self._gaps = GapSums() if options.gaps else None
        self._field = chosen if self._pixels else unpacked(table, chosen, options, look_ahead)
        if self._field != chosen:
            self._notes.append(
                f"The times were read as {self._field.parts[0][1]}, because their digits turn over as a clock's do "
                "(with --unit they are plain numbers)."
            )
        self.parser = self._field.parser(table, options, look_ahead)
        if self._gaps and (self.parser.unit == "date" or self.parser.epoch):
            raise InputError(f"--gaps does not apply to {self._field.label(table)!r}, which holds dates")

    def _study_sample(self, options: ReadOptions, look_ahead: bool) -> None:
        """Settle what the times of the first rows show: sequences, intervals, order, and doubts."""
        table, label, is_chosen = self.table, self._field.label(self.table), options.time is not None
        try:
            times, bad = copy.deepcopy(self.parser).parse(self._field.cells(table.sample))
        except InputError:
            # The same error comes again when these rows are read.
            times, bad = np.zeros(len(table.sample[0])), np.ones(len(table.sample[0]), np.bool_)
        times = times[~bad]
        self._key, self._channel, note = keep_apart(table, None if self._gaps else times, bad, self._key, self._channel)
        notes = [note, unused_part(table, self._field, self._field.kind(table, options))]
        self._spreader, self._n_counted = None, 0
        if self._count is not None:
            rows = self._labelled(
                as_fine(np.cumsum(times) if self._gaps else times), dict(enumerate(table.sample)), bad
            )
            if (interval := usual_interval(rows)) is None and len(times):
                raise UndecidedError("--count needs two rows with different times, to know the length of an interval")
            self._spreader, self._most_counted = Spreader(interval or 1), MOST_EVENTS if look_ahead else np.inf
            length = f"{(interval or 0) / (1e9 if times.dtype.kind in 'mM' else 1):g}{' s' * bool(self.parser.unit)}"
            notes.append(
                f"Each count was spread at random over the {length} from its time. Finer detail is not in the data."
            )
        elif not (self._gaps or self._pixels):
            if self.parser.unit != "clock" and table.sequence not in {self._key, self._channel} - {None}:
                notes.append(doubt_about_gaps(times, table.names[self._field.columns[0]], label, is_chosen))
            taken = {*self._field.columns, self._mark, self._key, self._channel, table.sequence}
            if table.default_time is None:
                notes.append(doubt_about_counts(table, times, {c for c in taken if c is not None}, label, is_chosen))
        self._notes += filter(None, notes)
        is_local = isinstance(self.parser, DateTimes) and self.parser.is_local
        way = 0 if self._gaps or self._pixels else direction(comparable(times))
        self._steps = Steps(way, is_local, look_ahead, not self.has_labels)

    @property
    def has_labels(self) -> bool:
        """Whether any column is read as text for the user to see."""
        return (self._key, self._channel) != (None, None)

    @property
    def is_sequential(self) -> bool:
        """Whether :meth:`run` must see the blocks in order."""
        return self.parser.sequential or self._gaps is not None

    def describe(self, description: Description) -> None:
        """Fill in what was chosen."""
        description.time = self._field.label(self.table)
        description.unit, description.epoch = self.parser.unit, self.parser.epoch
        if self._key is not None:
            description.key = names.label(self.table.names, self._key)
        if self._channel is not None:
            description.channel = names.label(self.table.names, self._channel)
        if self._mark is not None:
            description.mark = names.label(self.table.names, self._mark)
        description.notes += self.table.notes + self._notes + self.parser.notes
        if self._unit not in (None, "s") and self.parser.unit in ("date", "clock"):
            description.note(f"The unit {self._unit} was not used: the times are not plain numbers.")
        if self._pixels:
            self._pixels.describe(description)

    def run(self, job: Callable[[], Block]) -> Parsed:
        """Parse one block."""
        block = self._pixels.checked(job()) if self._pixels else job()
        cells = self._field.cells(block.columns)
        # A parser that remembers the rows before must not remember a reading that is thrown away.
        parser = copy.deepcopy(self.parser) if self.parser.sequential else self.parser
        times, no_time = parser.parse(cells)
        flaws = {"time": no_time}
        counts = marks = None
        if self._gaps:
            flaws["gap"] = comparable(times) < 0
        if self._count is not None:
            counts, flaws["count"] = read_counts(block.columns[self._count], self._decimal)
        if self._mark is not None:
            marks, flaws["mark"] = read_marks(block.columns[self._mark], self._decimal)
        bad = np.logical_or.reduce(list(flaws.values()))
        rejected = self._filter.rejects(block.columns, len(bad))
        if block.again and (bad > rejected).any():
            return self.run(block.again)
        self.parser = parser
        if self._gaps:
            streams = {self._key, self.table.sequence, self.table.default_channel}
            times = self._gaps.times(times, cells, [block.columns[c] for c in self.wanted if c in streams], bad)
        bad &= ~rejected
        bad[list(block.faults)] = True
        rows = [row for row in np.flatnonzero(bad).tolist() if row not in block.comments]
        if rows and not self._skip:
            bad[rows[0] :] = True
        faults = [f"{block.place(row)}: {self._why(block, cells, row, flaws)}" for row in rows[:EXAMPLES]]
        bad |= rejected
        if self._pixels:
            chunk = self._pixels.chunk(times, block, ~bad)
        else:
            chunk = self._labelled(times[~bad] if bad.any() else times, block.columns, bad)
            chunk = chunk if marks is None else replace(chunk, marks=marks[~bad])
        return Parsed(chunk, len(rows), faults, int(rejected.sum()), None if counts is None else counts[~bad])

    def events(self, parsed: Parsed, description: Description) -> Iterator[Chunk]:
        """Yield the events of a block's rows. The blocks must come in order."""
        for note in (*self.parser.notes, *self._steps.see(parsed.rows.times)):
            description.note(note)
        if self._spreader and parsed.counts is not None:
            self._n_counted += int(parsed.counts.sum())
            if self._n_counted > self._most_counted:
                raise InputError(f"its counts add up to over {MOST_EVENTS:,} events: take a part of it with --where")
            yield from self._spreader.spread(parsed.rows, parsed.counts)
        elif len(parsed.rows):
            yield parsed.rows

    def _labelled(self, times: NDArray[Any], columns: Any, bad: Mask) -> Chunk:
        keys, channels = (None if c is None else to_labels(columns[c], bad) for c in (self._key, self._channel))
        return Chunk(times, keys, channels)

    def _why(self, block: Block, cells: Cells, row: int, flaws: dict[str, Mask]) -> str:
        if row in block.faults:
            return block.faults[row]
        role = next(role for role, rows in flaws.items() if rows[row])
        column = {"count": self._count, "mark": self._mark}.get(role)
        cell = show(cells if column is None else block.columns[column], row).strip()
        if role == "time" and cell in ("", "NaT"):
            return "the time is missing"
        return f"the {role} {cell[:60]!r} {self.parser.explain(cell) if role == 'time' else _FLAWS[role]}"
