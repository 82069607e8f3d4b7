"""Which columns of a table to read, and turning a block of them into events."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from streamhawk.formats import names
from streamhawk.formats.camera.tables import find_pixels
from streamhawk.formats.cells import Cells, show, to_labels
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.source import EXAMPLES, Description
from streamhawk.formats.stamps.dates import Mask
from streamhawk.formats.table import LABELS, Block, Table
from streamhawk.formats.tabular.columns import choose_time
from streamhawk.formats.tabular.fields import named_field
from streamhawk.formats.tabular.filters import RowFilter


@dataclass(frozen=True)
class Parsed:
    """The events of a block, the count of its bad rows, and where and why the first few are bad.

    Unless bad rows are to be skipped, the events are those before the first bad row. ``n_rejected``
    counts the rows that ``--where`` left out.
    """

    chunk: Chunk
    n_bad: int = 0
    faults: list[str] = field(default_factory=list)
    n_rejected: int = 0


class Plan:
    """The columns to read, and their parser. With ``look_ahead``, doubts are settled by the whole table."""

    def __init__(self, table: Table, options: ReadOptions, look_ahead: bool) -> None:
        self.table, self._skip, self._unit = table, options.skip_bad_rows, options.unit
        self._pixels = find_pixels(table, options, look_ahead)
        if self._pixels:
            options = self._pixels.options
        self._key = _label_column(table, options.key, "--key")
        self._channel = _label_column(table, options.channel, "--channel")
        if self._key is None and table.default_key != self._channel:
            self._key = table.default_key
        self.wanted = {column: LABELS for column in (self._key, self._channel) if column is not None}
        self.wanted |= self._pixels.wanted if self._pixels else {}
        if options.time is None:
            self._field = choose_time(table, options, set(self.wanted))
        else:
            self._field = named_field(table, options.time)
        self.parser = self._field.parser(table, options, look_ahead)
        columns = self._field.columns
        self._filter = RowFilter(table, options.where)
        self.wanted = dict.fromkeys(self._filter.columns, LABELS) | self.wanted
        is_alone = len(columns) == 1 and columns[0] not in self.wanted
        self.wanted |= dict.fromkeys(columns, self.parser.arrow_type if is_alone else pa.string())

    @property
    def has_labels(self) -> bool:
        """Whether any column is read as text for the user to see."""
        return (self._key, self._channel) != (None, None)

    def describe(self, description: Description) -> None:
        """Fill in what was chosen."""
        description.time = self._field.label(self.table)
        description.unit, description.epoch = self.parser.unit, self.parser.epoch
        if self._key is not None:
            description.key = names.label(self.table.names, self._key)
        if self._channel is not None:
            description.channel = names.label(self.table.names, self._channel)
        description.notes += self.table.notes + self.parser.notes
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
        times, bad = parser.parse(cells)
        rejected = self._filter.rejects(block.columns, len(bad))
        bad &= ~rejected
        if block.again and bad.any():
            return self.run(block.again)
        self.parser = parser
        bad[list(block.faults)] = True
        rows = [row for row in np.flatnonzero(bad).tolist() if row not in block.comments]
        if rows and not self._skip:
            bad[rows[0] :] = True
        faults = [f"{block.place(row)}: {self._why(block, cells, row)}" for row in rows[:EXAMPLES]]
        return Parsed(self._chunk(times, block, bad | rejected), len(rows), faults, int(rejected.sum()))

    def _chunk(self, times: np.ndarray, block: Block, bad: Mask) -> Chunk:
        if self._pixels:
            return self._pixels.chunk(times, block, ~bad)
        keys, channels = (
            None if column is None else to_labels(block.columns[column], bad) for column in (self._key, self._channel)
        )
        return Chunk(times[~bad] if bad.any() else times, keys, channels)

    def _why(self, block: Block, cells: Cells, row: int) -> str:
        if row in block.faults:
            return block.faults[row]
        cell = show(cells, row).strip()
        if cell in ("", "NaT"):
            return "the time is missing"
        return f"the time {cell[:60]!r} {self.parser.explain(cell)}"


def _label_column(table: Table, wanted: str | int | None, flag: str) -> int | None:
    return None if wanted is None else names.require(table.names, wanted, flag)
