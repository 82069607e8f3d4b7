"""CSV, TSV and white-space tables.

Arrow parses each block of lines. A block that it refuses, or that holds a bad time, is parsed again in Python,
which knows line numbers, comments and stray quotes.
"""

import re
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamhawk.formats.cells import Cells, from_text, to_numpy
from streamhawk.formats.dialect import sniff
from streamhawk.formats.inputs import Input
from streamhawk.formats.numbers import decimal_mark
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.rows import is_comment, line_blocks, text_lines
from streamhawk.formats.table import SAMPLE_ROWS, Block, Table, UndecidedError
from streamhawk.formats.times import kind_of_cell

_FORMATS = {
    ",": "CSV",
    ";": "CSV with semicolons",
    "\t": "TSV",
    "|": "table with bars",
    " ": "table",
    "": "text",
}
_SAMPLE_BYTES = 1 << 19
_NUMPY_TYPES = {
    pa.int64(): "i8",
    pa.float64(): "f8",
    pa.timestamp("ns"): "M8[ns]",
    pa.timestamp("ns", "UTC"): "M8[ns]",
}


class DelimitedTable(Table):
    """A text table. On a live pipe, the sample is whatever has come once there are ``at_least`` lines."""

    def __init__(self, source: Input, encoding: str | None, options: ReadOptions, at_least: int) -> None:
        super().__init__()
        self._source, self._encoding = source, encoding
        lines = self._first_lines(at_least)
        self._is_one_row = self.complete and _is_list(lines)
        if self._is_one_row:
            lines = self._first_lines(at_least)
        self._dialect = dialect = sniff(lines, options)
        self.format, self.names = _FORMATS[dialect.splitter.delimiter], dialect.names
        if dialect.title_lines:
            self.notes.append(f"The rows start at line {dialect.start + 1}, below a title.")

        rows = [
            cells
            for position, cells in dialect.splitter.rows(lines[dialect.start :], len(self.names))
            if cells != dialect.header
            and (not is_comment(lines[dialect.start + position]) or self._is_labelled_row(cells))
        ]
        if not rows:
            raise UndecidedError("it holds no events, only a header")
        self._allow_ragged_rows(rows)
        width = len(self.names)
        rows = [[*cells, *[""] * width][:width] for cells in rows if not self._fault(cells)] or [
            [*cells, *[""] * width][:width] for cells in rows
        ]
        self.sample = [from_text([cell.strip() for cell in column]) for column in zip(*rows, strict=True)]
        proven = decimal_mark([cell for cells in rows[:200] for cell in cells])
        self.mark = proven or {",": ".", ";": None}.get(dialect.splitter.delimiter)
        if dialect.splitter.delimiter == "," and proven == ",":
            self.mark = None

    _is_one_row = False

    def _first_lines(self, at_least: int) -> list[str]:
        lines: list[str] = []
        size, self.complete = 0, False
        with closing(self._pieces(1 << 16)) as pieces:
            for block, _, _ in line_blocks(pieces):
                lines += text_lines(block)
                size += len(block)
                is_enough = len(lines) > SAMPLE_ROWS or (size > _SAMPLE_BYTES and len(lines) > 100)
                if (is_enough and not is_comment(lines[-1])) or (
                    self._source.prompt and len(lines) >= at_least
                ):
                    return lines
        self.complete = True
        return lines

    def _pieces(self, *size: int) -> Generator[bytes, None, None]:
        pieces = self._source.pieces(self._encoding, *size)
        return (piece.translate(_TO_LINES) for piece in pieces) if self._is_one_row else pieces

    def _is_labelled_row(self, cells: list[str]) -> bool:
        """Whether a line that starts with # is a row, whose first cell is a hashtag or a chat channel."""
        return len(cells) == len(self.names) > 1 and bool(re.fullmatch(r"#[\w-]+", cells[0].strip()))

    def _allow_ragged_rows(self, rows: list[list[str]]) -> None:
        """Accept rows of another length only if they are the file's habit, and cannot have shifted the time."""
        width = len(self.names)
        short = [cells for cells in rows if len(cells) < width]
        long = [cells for cells in rows if any(map(str.strip, cells[width:]))]
        habit = max(3, len(rows) // 20)
        self._fewest = max(min(map(len, short)), 2) if len(short) >= habit else width
        is_dated = kind_of_cell(rows[len(rows) // 2][0].strip()) in ("datetime", "date", "clock")
        self._free_tail = is_dated and (
            len(long) >= habit or self._dialect.splitter.joins_stamps and not self._dialect.header
        )
        if self._free_tail and not self._dialect.header:
            self._fewest = 1

    def _fault(self, cells: list[str]) -> str | None:
        width = len(self.names)
        if len(cells) == width:
            return None
        if self._fewest <= len(cells) and (self._free_tail or not any(map(str.strip, cells[width:]))):
            return None
        return f"the row has {len(cells)} field{'s' * (len(cells) > 1)}, where the table has {width}"

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        start, delimiter = self._dialect.start + 1, self._dialect.splitter.delimiter
        for block, first, count in line_blocks(self._pieces(), delimiter.strip(" ")):
            if first < start:
                if first + count <= start:
                    continue
                skipped = re.match(rb"(?:[^\r\n]*+(?:\r\n|\r|\n|$)){%d}" % (start - first), block)
                block, first, count = block[skipped.end() if skipped else 0 :], start, first + count - start
            yield partial(self._parse, block, first, count, wanted)

    def _parse(self, block: bytes, first: int, count: int, wanted: Mapping[int, pa.DataType]) -> Block:
        again = partial(self._parse_with_care, block, first, wanted)
        splitter = self._dialect.splitter
        if splitter.delimiter == " ":
            if splitter.joins_stamps and b":" in block:
                return again()
            block = _squeeze(block)
        as_text = {column: pa.string() if kind in _NUMPY_TYPES else kind for column, kind in wanted.items()}
        for types in (wanted, as_text) if as_text != wanted else (wanted,):
            try:
                table = self._read(block, types)
            except pa.ArrowInvalid:
                continue
            # Fewer rows than lines: a quote may have swallowed some.
            if table.num_rows != count and b'"' in block:
                break
            return Block({column: _cells(table[str(column)]) for column in wanted}, again=again)
        return again()

    def _read(self, block: bytes, types: Mapping[int, pa.DataType]) -> pa.Table:
        return pa.csv.read_csv(
            pa.BufferReader(block),
            pa.csv.ReadOptions(
                use_threads=False,
                block_size=len(block) + 1,
                column_names=list(map(str, range(len(self.names)))),
            ),
            pa.csv.ParseOptions(delimiter=self._dialect.splitter.delimiter or "\x1f"),
            pa.csv.ConvertOptions(
                column_types={str(column): kind for column, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=[],
            ),
        )

    def _parse_with_care(self, block: bytes, first: int, wanted: Mapping[int, pa.DataType]) -> Block:
        lines, width = text_lines(block), len(self.names)
        rows, positions, faults, comments = [], [], {}, set()
        for position, cells in self._dialect.splitter.rows(lines, width):
            # Files that were joined end to end repeat their header.
            if cells == self._dialect.header:
                continue
            if is_comment(lines[position]):
                comments.add(len(rows))
            if len(cells) != width:
                if fault := self._fault(cells):
                    faults[len(rows)] = fault
                cells = [*cells, *[""] * width]
            rows.append(cells)
            positions.append(position)
        columns = {column: from_text([cells[column].strip() for cells in rows]) for column in wanted}
        return Block(columns, lambda row: f"line {first + positions[row]}", faults, frozenset(comments))


_TO_LINES = bytes.maketrans(b",; \t", b"\n\n\n\n")


def _is_list(lines: list[str]) -> bool:
    """Whether the file is one long row of numbers."""
    filled = [line for line in lines if line.strip()]
    if len(filled) != 1 or ("," in filled[0] and re.search(r"\d[; \t]+\d", filled[0])):
        return False
    cells = re.split(r"[,; \t]+", filled[0].strip(",; \t"), maxsplit=200)[:200]
    return len(cells) >= 8 and all(kind_of_cell(cell) == "number" for cell in cells)


def _squeeze(block: bytes) -> bytes:
    """Leave one space between cells, and none at the ends of lines."""
    data = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    data = data[1:][(data[1:] != 32) | (data[:-1] > 32)]
    return data[:-1][(data[:-1] != 32) | (data[1:] > 32)].tobytes()


def _cells(column: pa.ChunkedArray) -> Cells:
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return to_numpy(array, _NUMPY_TYPES[array.type]) if array.type in _NUMPY_TYPES else array
