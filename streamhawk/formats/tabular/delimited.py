"""CSV, TSV and white-space tables.

Arrow parses each block of lines. A block that it refuses, or that holds a bad time, is parsed again in
Python, which knows line numbers, comments and stray quotes.
"""

import re
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamhawk.formats.cells import Cells, from_text, to_numpy
from streamhawk.formats.inputs import Input
from streamhawk.formats.numbers import decimal_mark
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.parser import kind_of_cell
from streamhawk.formats.table import SAMPLE_ROWS, Block, Table, UndecidedError
from streamhawk.formats.tabular.dialect import sniff
from streamhawk.formats.tabular.headers import is_hashtag_row
from streamhawk.formats.tabular.rows import is_comment, line_blocks, text_lines

_FORMATS = {",": "CSV", ";": "CSV with semicolons", "\t": "TSV", "|": "CSV with bars"}
_SAMPLE_BYTES = 1 << 19
_LOG_FIELDS = 5  # a log may put a level, a host or a user before its stamp
_EPOCH = re.compile(r"1\d{9}(\.\d+|(\d{3})*)")
_NUMPY_TYPES = {
    pa.int64(): "int64",
    pa.float64(): "float64",
    pa.timestamp("ns"): "datetime64[ns]",
    pa.timestamp("ns", "UTC"): "datetime64[ns]",
}
_TO_LINES = bytes.maketrans(b",; \t", b"\n\n\n\n")
_TOTAL = re.compile(
    rb"""(?i)[\r\n][,;\t| "]*((?:grand )?totals?|sum|summe|gesamt|mean|average)[:" ]*[,;\t| ][^\r\n]*\s*\Z"""
)


class DelimitedTable(Table):
    """A text table. On a live pipe, the sample is whatever has come once there are ``at_least`` lines."""

    def __init__(self, source: Input, encoding: str | None, options: ReadOptions, at_least: int) -> None:
        super().__init__()
        self._source, self._encoding, self._is_one_row = source, encoding, False
        lines = self._first_lines(at_least)
        if _is_one_row(lines):
            self._is_one_row = True
            lines = self._first_lines(at_least)
        dialect = sniff(lines, options)
        top = dialect.top
        self._splitter, self._start = dialect.splitter, top.start
        self._header = top.header.cells if top.header else None
        self.format, self.names = _FORMATS.get(self._splitter.delimiter, "text"), top.names
        if top.has_title:
            self.notes.append(f"The rows start at line {top.start + 1}, below a title.")

        lines, width = lines[top.start :], len(self.names)
        rows = [
            cells
            for position, cells in self._splitter.rows(lines, width)
            if cells != self._header and (not is_comment(lines[position]) or is_hashtag_row(cells, width))
        ]
        if not rows:
            raise UndecidedError("it holds no events, only a header")
        self._allow_ragged_rows(rows)
        rows = [[*cells, *[""] * width][:width] for cells in [r for r in rows if not self._fault(r)] or rows]
        self.sample = [from_text([cell.strip() for cell in column]) for column in zip(*rows, strict=True)]
        self.mark = decimal_mark([cell for cells in rows[:100] for cell in cells[:100]])
        if self._splitter.delimiter == ",":
            self.mark = None if self.mark == "," else "."

    def _first_lines(self, at_least: int) -> list[str]:
        lines: list[str] = []
        size, self.complete = 0, False
        with closing(self._pieces(1 << 15)) as pieces:
            for block, _, _ in line_blocks(pieces):
                lines += text_lines(block)
                size += len(block)
                is_enough = len(lines) > SAMPLE_ROWS or (size > _SAMPLE_BYTES and len(lines) > 100)
                is_past_comments = not any(map(is_comment, lines[-20::4])) or size > 8 * _SAMPLE_BYTES
                if (is_enough and is_past_comments) or (self._source.prompt and len(lines) >= at_least):
                    return lines
        self.complete = True
        return lines

    def _pieces(self, *size: int) -> Generator[bytes, None, None]:
        pieces = self._source.pieces(self._encoding, *size)
        return (piece.translate(_TO_LINES) for piece in pieces) if self._is_one_row else pieces

    def _allow_ragged_rows(self, rows: list[list[str]]) -> None:
        """Accept rows of another length if they are the file's habit, and cannot have shifted the time."""
        width, habit = len(self.names), max(3, len(rows) // 20)
        short = [len(cells) for cells in rows if len(cells) < width]
        n_long = sum(any(map(str.strip, cells[width:])) for cells in rows)
        self._fewest = max(min(short), 2) if len(short) >= habit else width
        middle = [cell.strip() for cell in rows[len(rows) // 2]]
        dates = [i for i, cell in enumerate(middle[:_LOG_FIELDS]) if kind_of_cell(cell) not in (None, "number")]
        has_words = n_long + len(short) >= habit and not all(map(kind_of_cell, middle))
        if not dates and has_words and _EPOCH.fullmatch(middle[0]):
            dates = [0]
        is_log = bool(dates) and self._splitter.delimiter == " " and not self._header
        self._has_free_tail = is_log or (0 in dates and n_long >= habit)
        if is_log:
            self._fewest = dates[0] + 1

    def _fault(self, cells: list[str]) -> str | None:
        width = len(self.names)
        if self._fewest <= len(cells) and (self._has_free_tail or not any(map(str.strip, cells[width:]))):
            return None
        return f"the row has {len(cells)} field{'s' * (len(cells) > 1)}, where the table has {width}"

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        start = self._start + 1
        for block, first, count in line_blocks(self._pieces(), self._splitter.delimiter.strip(" ")):
            if first >= start:
                yield partial(self._parse, block, first, count, wanted)
            elif first + count > start:
                top = re.match(rb"(?:[^\r\n]*+(?:\r\n|\r|\n)){%d}+" % (start - first), block)
                yield partial(self._parse, block[top.end() if top else 0 :], start, first + count - start, wanted)

    def _parse(self, block: bytes, first: int, count: int, wanted: Mapping[int, pa.DataType]) -> Block:
        again = partial(self._parse_with_care, block, first, wanted)
        if _ends_with_total(block):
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


def _is_one_row(lines: list[str]) -> bool:
    """Whether the file is one long row of numbers."""
    filled = [line for line in lines if line.strip()]
    if len(filled) != 1 or ("," in filled[0] and re.search(r"\d[; \t]+\d", filled[0])):
        return False
    cells = re.split(r"[,; \t]+", filled[0].strip(",; \t"), maxsplit=200)[:200]
    return len(cells) >= 8 and all(kind_of_cell(cell) == "number" for cell in cells)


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
