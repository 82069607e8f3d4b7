"""Text with a whole sequence of times on each line."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import pyarrow as pa

from streamhawk.formats.cells import as_text, from_text, take
from streamhawk.formats.numbers import is_number, read_numbers
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.parser import MISSING
from streamhawk.formats.table import Block, Table
from streamhawk.formats.tabular.sequences import SEQUENCE, SHORTEST, are_sequences, may_be_sequences, sample_rows
from streamhawk.formats.tabular.text.rows import Head, is_comment, line_blocks, text_lines

_BETWEEN = re.compile(r'[,;\s"\[\]]+')
_SURVEYED_LINES = 50


def _cells(line: str) -> list[str]:
    """Split a line, and drop the NaN that pad it."""
    cells = [] if is_comment(line) else _BETWEEN.split(line.strip(',; \t"[]'))
    while cells and cells[-1].casefold() in MISSING:
        cells.pop()
    return cells


def _n_header_lines(head: Head) -> int:
    """Return 1 if the first line is a few names, such as "neuron,spikes", above longer lines."""
    first, second = map(_cells, [*head.lines[:2], "", ""][:2])
    return int(0 < len(first) < SHORTEST <= len(second) - 1 and not any(map(is_number, first)))


def _filled(head: Head) -> list[list[str]]:
    return [cells for line in head.lines[_n_header_lines(head) : _SURVEYED_LINES] if (cells := _cells(line))]


def _lead(rows: list[list[str]]) -> str | None:
    """Return "label" or "length" if that is what the first cell of each line is."""
    firsts = [cells[0] for cells in rows]
    if len(rows) > 1 and all(cells[0] == str(len(cells) - 1) for cells in rows):
        return "length"
    is_counting = len(rows) > 1 and all(map(str.isdecimal, firsts)) and max(map(len, firsts)) < 10
    is_counting = is_counting and all(int(b) == int(a) + 1 for a, b in pairwise(firsts))
    return "label" if is_counting or (len(rows) > 1 and not any(map(is_number, firsts))) else None


def _are_padded(rows: list[list[str]]) -> bool:
    """Whether the lines have one length, to which zeros may fill them up."""
    return len(rows) > 1 and len(set(map(len, rows))) == 1


def _times(cells: list[str], has_lead: bool, is_padded: bool) -> list[str]:
    times = cells[has_lead:]
    while is_padded and len(times) > 1 and re.fullmatch(r"0(\.0*)?(e\+00)?", times[-1]):
        times.pop()
    return times


def holds_sequences(head: Head, options: ReadOptions) -> bool:
    """Whether the lines are long lists of numbers, and not the rows of a table."""
    rows = _filled(head)
    if not rows or not may_be_sequences(list(map(len, rows))) or not all(map(is_number, rows[0][1:SHORTEST])):
        return False
    # With commas and other marks between them, the numbers may have decimal commas.
    if any(
        re.search(r"\d,\d", line) and re.search(r"\d[; \t]+\d", line)
        for line in head.lines[:_SURVEYED_LINES]
        if not is_comment(line)
    ):
        return False
    has_lead, is_padded = _lead(rows) is not None, _are_padded(rows)
    read = [read_numbers(from_text(_times(cells, has_lead, is_padded)), ".") for cells in rows]
    if any(bad.mean() > 0.5 for _, bad in read if len(bad)):
        return False
    if len(rows) == 1 and head.complete and len(head.lines) <= _SURVEYED_LINES:
        return True
    lists = [values[~bad] for values, bad in read]
    return options.time is None and (options.gaps or are_sequences(lists, len(head.lines)))


class SequenceLines(Table):
    """The columns are the time and the sequence, which is named by the line's first cell or by its number."""

    format = "text"

    def __init__(self, head: Head) -> None:
        super().__init__()
        first_rows = _filled(head)
        self._head, self._lead, self._is_padded = head, _lead(first_rows), _are_padded(first_rows)
        self.names, self.default_time, self.sequence = ["", SEQUENCE], 0, 1
        self._start = _n_header_lines(head) + 1
        block = self._block(head.lines, 1)
        self.complete = head.complete
        rows = np.arange(len(block.columns[1]))[sample_rows(as_text(block.columns[1]).to_pylist())]
        self.sample = [take(block.columns[column], rows) for column in (0, 1)]

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        for block, first, _ in line_blocks(self._head.pieces()):
            yield partial(self._block, text_lines(block), first)

    def _block(self, lines: list[str], first: int) -> Block:
        rows = {
            number: cells
            for number, line in enumerate(lines, first)
            if number >= self._start and (cells := _cells(line))
        }
        times = [_times(cells, self._lead is not None, self._is_padded) for cells in rows.values()]
        labels = [cells[0].rstrip(":") if self._lead == "label" else str(number) for number, cells in rows.items()]
        starts = [0, *accumulate(map(len, times))]

        def place(row: int) -> str:
            index = int(np.searchsorted(starts, row, "right")) - 1
            return f"line {list(rows)[index]}, item {row - starts[index] + 1}"

        columns = {
            0: from_text([cell for cells in times for cell in cells]),
            1: from_text([label for label, cells in zip(labels, times, strict=True) for _ in cells]),
        }
        return Block(columns, place)
