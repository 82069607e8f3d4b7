"""Cutting text into blocks of whole lines, and lines into cells."""

import csv
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.cells import decode
from streamhawk.formats.inputs import Input
from streamhawk.formats.stamps.spelling import layout_of, shape_of
from streamhawk.formats.table import SAMPLE_ROWS

LONGEST_LINE = 1 << 24
# A quoted cell that is still open after this many bytes is a stray quote.
_LONGEST_CELL = 1 << 17
_SAMPLE_BYTES = 1 << 19
COMMENT_MARKS = ("#", "//", "%", "--", "```", "/*")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_DATE_START = re.compile(r"\[?(\d+[-/.:]\w+[-/.:]\d+|\d+:\d\d)")
_RULE = re.compile(r"[-=+|:_*~\s\x1a\ufeff]*|\(\d+ rows?( affected)?\)|\d+ rows? in set \(.*\)")


@dataclass(frozen=True)
class Head:
    """The first lines of a text, which are all of them if it is ``complete``."""

    source: Input
    encoding: str | None
    lines: list[str]
    complete: bool

    @classmethod
    def read(cls, source: Input, encoding: str | None, at_least: int) -> "Head":
        """From a live pipe, take whatever has come once there are ``at_least`` lines."""
        lines: list[str] = []
        size = 0
        with closing(source.pieces(encoding, 1 << 15)) as pieces:
            for block, _, _ in line_blocks(pieces):
                lines += text_lines(block)
                size += len(block)
                is_enough = len(lines) > SAMPLE_ROWS or (size > _SAMPLE_BYTES and len(lines) > 100)
                is_past_comments = not any(map(is_comment, lines[-20::4]))
                is_plenty = size > 8 * _SAMPLE_BYTES and len(lines) > 2
                if (is_enough and is_past_comments) or is_plenty or (source.prompt and len(lines) >= at_least):
                    return cls(source, encoding, lines, False)
        return cls(source, encoding, lines, True)

    def pieces(self) -> Generator[bytes, None, None]:
        """Yield the whole text."""
        return self.source.pieces(self.encoding)


def line_blocks(pieces: Iterable[bytes], delimiter: str | None = None) -> Iterator[tuple[bytes, int, int]]:
    """Yield blocks that end with a line, each with the number of its first line and its count of lines.

    Given a ``delimiter``, no block ends inside a quoted cell.
    """
    rest, number, after_return = b"", 1, False
    for piece in pieces:
        piece = piece.removeprefix(b"\n") if after_return else piece
        end = piece.rfind(b"\n") + 1
        end = piece.rfind(b"\r", end) + 1 or end
        # Through the view, the bytes are copied once.
        block, rest = (rest + memoryview(piece)[:end], piece[end:]) if end else (b"", rest + piece)
        if delimiter and b'"' in block:
            end = _before_open_quote(block, delimiter)
            block, rest = block[:end], block[end:] + rest
        after_return = not rest and block.endswith(b"\r")
        if block:
            count = _count_lines(block)
            yield block, number, count
            number += count
        if len(rest) > LONGEST_LINE:
            raise InputError(f"line {number} is longer than {LONGEST_LINE >> 20} MB: write one event a line")
    if rest:
        yield rest, number, len(rest.splitlines())


def _count_lines(block: bytes) -> int:
    data = np.frombuffer(block, np.uint8)
    feeds = data == 10
    count = np.count_nonzero(feeds)
    if b"\r" in block:
        count += np.count_nonzero((data[:-1] == 13) > feeds[1:]) + (data[-1] == 13)
    return int(count)


def _before_open_quote(data: bytes, delimiter: str) -> int:
    """Move the end of a block back to the start of a row whose quoted cell is not closed yet."""
    characters, end = np.frombuffer(data, np.uint8), len(data)
    if np.count_nonzero(characters == 34) % 2 == 0:
        return end
    quotes = np.flatnonzero(characters == 34)
    ends = np.flatnonzero((characters == 10) | (characters == 13)) + 1
    closed = ends[np.searchsorted(quotes, ends) % 2 == 0]
    start = int(closed[-1]) if len(closed) else 0
    opens_cell = re.compile(rb'(?:^|%b) *"(?:[^"]|"")*+$' % re.escape(delimiter.encode()))
    return start if end - start < _LONGEST_CELL and opens_cell.search(data[start:end]) else end


def text_lines(block: bytes) -> list[str]:
    """Decode a block's lines. Only CR and LF end one."""
    return [decode(line) for line in block.splitlines()]


def is_blank(line: str) -> bool:
    """Whether a line is empty, a rule of dashes under a header, or a database client's count of rows."""
    return not line or (bool(_RULE.fullmatch(line)) and line.strip() not in ("-", "*"))


def is_comment(line: str) -> bool:
    """Whether a line starts like a comment. A spreadsheet's #N/A or #REF! is a bad value."""
    start = line.lstrip(' \t"\ufeff')
    return start.startswith(COMMENT_MARKS) and not re.match(r"#(N/A|[A-Z/0]+[!?]|#{4,}(?![# \w]))", start)


@dataclass(frozen=True)
class Splitter:
    """Splits lines at a ``delimiter``: a character, " " for runs of white space, or "" for none.

    With ``joins_stamps``, white space inside a date does not split it.
    """

    delimiter: str
    joins_stamps: bool = False

    def split(self, line: str) -> list[str] | None:
        """Return the cells of a line, or None if it ends inside quotes."""
        if not self.delimiter:
            line = line.strip()
            return [line[1:-1] if len(line) > 1 and line[0] == line[-1] == '"' else line]
        if self.delimiter == " ":
            cells = [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()
            return _join_stamps(cells) if self.joins_stamps else cells
        if '"' not in line:
            return line.split(self.delimiter)
        try:
            # The reader takes the second line only if a quote is open.
            reader = csv.reader([line, ""], delimiter=self.delimiter, skipinitialspace=True)
            cells = next(reader)
        except csv.Error:
            return None
        return cells if reader.line_num == 1 else None

    def rows(self, lines: list[str], width: int | None = None) -> Iterator[tuple[int, list[str]]]:
        """Yield the position and the cells of each row that is not blank.

        A quoted cell may span lines, if it closes properly and leaves a row of the right ``width``.
        Otherwise its quote is a stray one, which must not swallow the rows that follow.
        """
        position = 0
        while position < len(lines):
            line, used = lines[position].lstrip("\ufeff"), 1
            cells = self.split(line)
            if cells is None:
                cells, used = (None, 1) if is_comment(line) else self._spanning(lines, position)
                if cells is None or width not in (None, len(cells)):
                    cells, used = line.split(self.delimiter), 1
            if not is_blank(line) and any(map(str.strip, cells)):
                yield position, cells
            position += used

    def _spanning(self, lines: list[str], start: int) -> tuple[list[str] | None, int]:
        following = (lines[i] + "\n" for i in range(start, min(start + 1000, len(lines))))
        reader = csv.reader(following, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        try:
            return next(reader), reader.line_num
        except csv.Error:
            return None, 1


def _join_stamps(cells: list[str]) -> list[str]:
    joined, position = [], 0
    while position < len(cells):
        length = 1
        if position == 0 or _DATE_START.match(cells[position]):
            for length in range(min(6, len(cells) - position), 0, -1):
                if length == 1 or _is_stamp(cells[position : position + length]):
                    break
        joined.append(" ".join(cells[position : position + length]))
        position += length
    return joined


def _is_stamp(cells: list[str]) -> bool:
    shape = shape_of(" ".join(cells))
    # In "12:00:00 -3" and "12:00:00 GET", the last cell is a column of its own.
    if ":" not in shape or re.search(r" [+-]00?$", shape):
        return False
    layout = layout_of(shape)
    return (
        layout is not None
        and (layout.zone is None or "/" in layout.zone)
        and not re.search(r"0 [A-Za-z]{3,4}$", shape[layout.spans.get("zone_hour", (len(shape),))[0] :])
    )
