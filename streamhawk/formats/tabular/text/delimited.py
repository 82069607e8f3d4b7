"""CSV, TSV and white-space tables.

Arrow parses each block of lines. A block that it refuses, or that holds a bad time, is parsed again in
Python, which knows line numbers, comments and stray quotes.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells, from_text, to_numpy
from streamhawk.formats.numbers import decimal_mark, read_numbers
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.parser import kind_of_cell
from streamhawk.formats.table import TELLING_ROWS, Block, Table, UndecidedError
from streamhawk.formats.tabular.text.dialect import Dialect
from streamhawk.formats.tabular.text.headers import is_hashtag_row, look_like_events
from streamhawk.formats.tabular.text.rows import Head, is_comment, line_blocks, text_lines

_FORMATS = {",": "CSV", ";": "CSV with semicolons", "\t": "TSV", "|": "CSV with bars"}
_NUMPY_TYPES = {
    pa.int64(): "int64",
    pa.float64(): "float64",
    pa.timestamp("ns"): "datetime64[ns]",
    pa.timestamp("ns", "UTC"): "datetime64[ns]",
}
_TOTAL = re.compile(
    rb"""(?i)[\r\n][,;\t| "]*((?:grand )?totals?|sum|summe|gesamt|mean|average)[:" ]*[,;\t| ][^\r\n]*\s*\Z"""
)


class DelimitedTable(Table):
    """A text table."""

    def __init__(self, head: Head, dialect: Dialect, options: ReadOptions) -> None:
        super().__init__()
        self._head, self.complete = head, head.complete
        top = dialect.top
        self._splitter, self._start = dialect.splitter, top.start
        self._header = top.header.cells if top.header else None
        self.format, self.names = _FORMATS.get(self._splitter.delimiter, "text"), top.names
        if look_like_events(top.title):
            fault = f"the {len(top.title):,} lines above line {top.start + 1 - bool(top.header)} look like events"
            if not options.skip_bad_rows:
                raise InputError(
                    f"{fault}, but are not in the form of the table below them: bring all lines into one form, with "
                    "any header at the top, or add --skip-bad-rows to leave those lines out"
                )
            self.notes.append(f"{fault.capitalize()}, but were left out.")
        elif top.title:
            self.notes.append(f"The rows start at line {top.start + 1}, below a title.")
        self._first_fault: str | None = None

        lines, width = head.lines[top.start :], len(self.names)
        rows = [
            cells
            for position, cells in self._splitter.rows(lines, width)
            if cells != self._header and (not is_comment(lines[position]) or is_hashtag_row(cells, width))
        ]
        if not rows:
            raise UndecidedError("it holds no events, only a header")
        if top.header is None and _leads_with_a_count(rows):
            rows = self._pass_count(rows)
        self._allow_ragged_rows(rows)
        rows = [[*cells, *[""] * width][:width] for cells in [r for r in rows if not self._fault(r)] or rows]
        self.sample = [from_text([cell.strip() for cell in column]) for column in zip(*rows, strict=True)]
        self.decimal = decimal_mark([cell for cells in rows[:100] for cell in cells[:100]])
        if self._splitter.delimiter == ",":
            self.decimal = None if self.decimal == "," else "."

    def _pass_count(self, rows: list[list[str]]) -> list[list[str]]:
        """Leave out a first row that is the number of the others, and refuse one that may be."""
        line, count = self._start + 1, rows[0][0].strip()
        if self.complete or not self._head.source.prompt:
            n_lines = (
                len(rows) if self.complete else sum(n for _, _, n in line_blocks(self._head.pieces())) - self._start
            )
            if 0 <= n_lines - 1 - int(count) <= (not self.complete):
                self.notes.append(f"Line {line} (row 1) gives the number of rows, {count}, and is no event.")
                self._start += 1
                return rows[1:]
        if 2 * sum("." in cells[0] for cells in rows) > len(rows):
            self._first_fault = f"row 1 starts with {count}, which is whole and out of order, and may be a count"
        return rows

    def _allow_ragged_rows(self, rows: list[list[str]]) -> None:
        """Accept rows of another length if they are the file's habit, and cannot have shifted the time."""
        width, habit = len(self.names), max(3, len(rows) // 20)
        short = [len(cells) for cells in rows if len(cells) < width]
        n_long = sum(any(map(str.strip, cells[width:])) for cells in rows)
        self._fewest = max(min(short), 2) if len(short) >= habit else width
        first = rows[len(rows) // 2][0].strip()
        self._has_free_tail = n_long >= habit and kind_of_cell(first) not in (None, "number")

    def _fault(self, cells: list[str]) -> str | None:
        width = len(self.names)
        if self._fewest <= len(cells) and (self._has_free_tail or not any(map(str.strip, cells[width:]))):
            return None
        return f"the row has {len(cells)} field{'s' * (len(cells) > 1)}, where the table has {width}"

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        start = self._start + 1
        for block, first, count in line_blocks(self._head.pieces(), self._splitter.delimiter.strip(" ")):
            if first >= start:
                yield partial(self._parse, block, first, count, wanted)
            elif first + count > start:
                top = re.match(rb"(?:[^\r\n]*+(?:\r\n|\r|\n)){%d}+" % (start - first), block)
                yield partial(self._parse, block[top.end() if top else 0 :], start, first + count - start, wanted)

    def _parse(self, block: bytes, first: int, count: int, wanted: Mapping[int, pa.DataType]) -> Block:
        again = partial(self._parse_with_care, block, first, wanted)
        if _ends_with_total(block) or (self._first_fault and first == self._start + 1):
            return again()
        if self._splitter.delimiter == " ":
            if self._splitter.joins_stamps and b":" in block:
                return again()
            block = _squeeze(block)
        as_text = {column: pa.string() if kind in _NUMPY_TYPES else kind for column, kind in wanted.items()}
        for types in (wanted, as_text) if as_text != wanted else (wanted,):
            try:
                table = self._read(block, types)
            except pa.ArrowInvalid:
                continue
            # With fewer rows than lines, a stray quote may have swallowed some. Arrow keeps one after a space.
            if b'"' in block and (table.num_rows != count or _has_quoted_label(table)):
                break
            return Block({column: _cells(table[str(column)]) for column in wanted}, again=again)
        return again()

    def _read(self, block: bytes, types: Mapping[int, pa.DataType]) -> pa.Table:
        numbers = list(map(str, range(len(self.names))))
        return pa.csv.read_csv(
            pa.BufferReader(block),
            pa.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=numbers),
            pa.csv.ParseOptions(delimiter=self._splitter.delimiter or "\x1f"),
            pa.csv.ConvertOptions(
                column_types={str(column): kind for column, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=[],
            ),
        )

    def _parse_with_care(self, block: bytes, first: int, wanted: Mapping[int, pa.DataType]) -> Block:
        lines, width = text_lines(block), len(self.names)
        rows: list[list[str]] = []
        positions, faults, comments = [], {}, set()
        for position, cells in self._splitter.rows(lines, width):
            # Files that were joined end to end repeat their header.
            if cells == self._header:
                continue
            if is_comment(lines[position]):
                comments.add(len(rows))
            if len(cells) != width:
                if fault := self._fault(cells):
                    faults[len(rows)] = fault
                cells = [*cells, *[""] * width]
            rows.append(cells)
            positions.append(position)
        if self._first_fault and first == self._start + 1:
            faults[0] = self._first_fault
        if rows and _ends_with_total(block):
            faults[len(rows) - 1] = "the row is a total, not an event"
        columns = {column: from_text([cells[column].strip() for cells in rows]) for column in wanted}
        return Block(columns, lambda row: f"line {first + positions[row]}", faults, frozenset(comments))


def _ends_with_total(block: bytes) -> bool:
    """Whether the last row sums up the others, as spreadsheets add one. Its word is not one of the labels."""
    total = _TOTAL.search(block, max(len(block) - 1024, 0))
    return bool(total and block.count(total[1]) == 1 and len(block.splitlines()) > 4)


def _has_quoted_label(table: pa.Table) -> bool:
    labels = (c for column in table.columns if pa.types.is_dictionary(column.type) for c in column.chunks)
    return any(name.startswith(b' "') for chunk in labels for name in chunk.dictionary.to_pylist())


def _leads_with_a_count(rows: list[list[str]]) -> bool:
    """Whether the first row starts with a whole number that is out of order with the rising ones below it."""
    if len(rows) <= TELLING_ROWS or not re.fullmatch(r"\s*[0-9]{1,12}\s*", rows[0][0]):
        return False
    values, bad = read_numbers(from_text([cells[0].strip() for cells in rows[:100]]), ".")
    return not bad.any() and values[0] > values[TELLING_ROWS] and not (values[2:] < values[1:-1]).any()


def _squeeze(block: bytes) -> bytes:
    """Leave one space between cells, and none at the ends of lines."""
    data = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    is_gap = data <= 32
    if not ((data[1:] == 32) & is_gap[:-1]).any() and not ((data[:-1] == 32) & is_gap[1:]).any():
        return data[1:].tobytes()
    data = data[1:][(data[1:] != 32) | ~is_gap[:-1]]
    return data[:-1][(data[:-1] != 32) | (data[1:] > 32)].tobytes()


def _cells(column: pa.ChunkedArray) -> Cells:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return to_numpy(array, _NUMPY_TYPES[array.type]) if array.type in _NUMPY_TYPES else array
