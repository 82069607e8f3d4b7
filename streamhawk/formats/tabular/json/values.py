"""Splitting JSON text into records: one a line, the items of an array, or documents end to end."""

import codecs
import json
import re
import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import msgspec
import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.cells import LEGACY, decode
from streamhawk.formats.tabular.text.rows import LONGEST_LINE, is_comment, line_blocks

LARGEST_RECORD = 1 << 30
_LARGE_RECORD = 1 << 22  # from here on, its end is looked for before any of it is decoded
_LONGEST_FIRST_LINE = 1 << 22
_SPACE = re.compile(r"(?:\s+|(?:#|//|```).*\n|```\s*$)*+")
_scan = json.JSONDecoder(strict=False).raw_decode


@dataclass(frozen=True)
class Malformed:
    """What stands in the place of a line that is not JSON."""

    reason: str


@dataclass(frozen=True)
class Records:
    """Decoded values, and a way to find the line on which each starts."""

    values: list[Any]
    line_of: Callable[[int], int]

    def expand(self, inside: Callable[[Any, int], list[Any]], numbers: Iterator[int]) -> "Records":
        """Replace each value by those inside it. ``inside`` is also given the next of the ``numbers``."""
        groups = list(map(inside, self.values, numbers))
        ends = list(accumulate(map(len, groups)))
        return Records(list(chain.from_iterable(groups)), lambda index: self.line_of(bisect_right(ends, index)))


def is_by_line(pieces: Iterable[bytes], prompt: bool) -> bool:
    """Whether the first line holds a whole value, which is not the whole document."""
    text, lines = b"", []
    for piece in pieces:
        text += piece
        lines = [line for line in text.splitlines(keepends=True) if line.strip()[:1] not in b"#/`"]
        if len(text) > _LONGEST_FIRST_LINE and len(lines) < 2:
            return False
        if len(lines) > 3 or len(text) > _LONGEST_FIRST_LINE or (prompt and lines and lines[0][-1] in b"\r\n"):
            break
    values = [value for records in from_lines([b"".join(lines[:3])]) for value in records.values]
    if not values:
        return False
    if isinstance(values[0], Malformed):
        # One bad first line does not make a document of the rest.
        return lines[0].startswith(b'{"') and [line[:1] for line in lines[1:3]] == [b"{", b"{"]
    if isinstance(values[0], list) and any(isinstance(item, list) for item in values[0]):
        return False
    return len(values) > 1 or prompt or (isinstance(values[0], dict) and "t" in values[0])


def from_lines(pieces: Iterable[bytes]) -> Iterator[Records]:
    """Yield the records of JSON Lines."""
    for block, first, _ in line_blocks(pieces):
        lines = block.splitlines()
        try:
            yield Records(list(map(msgspec.json.decode, lines)), first.__add__)
        except (ValueError, RecursionError):
            texts = {number: decode(line).strip().strip("\ufeff\x1e\x1a") for number, line in enumerate(lines, first)}
            texts = {number: text for number, text in texts.items() if text and not is_comment(text)}
            yield Records([_decode_line(text) for text in texts.values()], list(texts).__getitem__)


def _decode_line(text: str) -> Any:
    """Decode a line more leniently: Python writes NaN, and a bare date is a message too."""
    if not text.startswith(("{", "[", '"')):
        return text
    try:
        return json.loads(text.removesuffix(","), strict=False)
    except RecursionError:
        return Malformed("the record is nested too deeply")
    except ValueError as error:
        return Malformed(f"the line is not valid JSON ({getattr(error, 'msg', 'a number is too long')})")


class Scanner:
    """Walks through JSON text, holding little more than one record at a time."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces: Iterator[bytes] = iter(pieces)
        self._decoder = codecs.getincrementaldecoder("utf-8")(LEGACY)
        self._text, self._position, self._ended = "", 0, False
        self._line, self._counted = 1, 0

    def records(self) -> Iterator[Records]:
        """Yield each top-level value, or its items if it is an array."""
        while character := self._peek():
            if character == "[":
                self._position += 1
                yield from self._items()
            else:
                yield self._one()

    def _items(self) -> Iterator[Records]:
        while self._peek() != "]":
            if records := self._many():
                yield records
                continue
            # No quick cut worked, so walk through the text that is at hand.
            values, lines, text = [], [], self._text
            try:
                while self._text is text and self._peek() != "]":
                    record = self._one()
                    values += record.values
                    lines.append(record.line_of(0))
                    if (character := self._peek()) not in (",", "]"):
                        raise self._error("a comma is missing" if character else "it ends inside an array")
                    self._position += character == ","
            except InputError:
                yield Records(values, lines.__getitem__)
                raise
            yield Records(values, lines.__getitem__)
        self._position += 1

    def _many(self) -> Records | None:
        """Decode all the items at hand at once. If they parse, the cut was between two items."""
        text, start, end = self._text, self._position, len(self._text)
        closer = {"{": "},", "[": "],", '"': '",'}.get(text[start : start + 1], ",")
        for _ in range(4):
            if (cut := text.rfind(closer, start, end)) <= start:
                return None
            end, stop = cut, cut + len(closer) - 1
            try:
                values = msgspec.json.decode(f"[{text[start:stop]}]")
            except (ValueError, RecursionError):
                continue
            line = self._count_lines()
            self._position = stop + 1
            return Records(values, lambda index: line + _lines_before(text[start:stop], index))  # noqa: B023
        return None

    def _one(self) -> Records:
        while True:
            try:
                value, end = _scan(self._text, self._position)
                # A number at the end of the text may go on in the next piece.
                if self._ended or isinstance(value, dict | list) or len(self._text) - end > 2:
                    line, self._position = self._count_lines(), end
                    return Records([value], lambda _: line)  # noqa: B023
            except RecursionError:
                raise self._error("it is nested too deeply") from None
            except json.JSONDecodeError as error:
                is_cut = len(self._text) - error.pos < 16 or error.msg.startswith("Unterminated")
                if self._ended or not is_cut:
                    self._position = error.pos
                    raise self._error(
                        "it ends inside a record" if is_cut and error.pos >= len(self._text.rstrip()) else error.msg
                    ) from None
            except ValueError:
                raise self._error("a number is too long") from None
            waiting = len(self._text) - self._position
            if waiting > _LARGE_RECORD and self._text[self._position] in "[{":
                self._fill_to_closing_bracket()
            elif waiting > LONGEST_LINE:
                raise self._error(f"a text or a number is longer than {LONGEST_LINE >> 20} MB")
            else:
                self._fill(waiting if waiting > 1 << 15 else 0)

    def _fill_to_closing_bracket(self) -> None:
        """Gather a large value on disk, so that one past the limit is refused before it takes any memory.

        Brackets in strings are counted too, which can only cost another try or a longer wait. Each try takes
        at least as much text again.
        """
        at_hand = self._text[self._position :].encode(errors="replace")
        depth = _depths(at_hand, 0)[-1]
        with tempfile.TemporaryFile(prefix="streamhawk-") as file:
            is_closed = False
            while not (is_closed and file.tell() >= len(at_hand)) and (piece := next(self._pieces, b"")):
                depths = _depths(piece, depth)
                depth, is_closed = depths[-1], is_closed or depths.min() <= 0
                if len(at_hand) + file.tell() + file.write(piece) > LARGEST_RECORD:
                    raise InputError(
                        f"one JSON value is larger than the limit of {LARGEST_RECORD >> 30} GB: "
                        "write an array of events, or JSON Lines"
                    )
            file.seek(0)
            data = file.read()
        self._pieces = chain([data] * bool(data), self._pieces)
        self._fill(0)

    def _peek(self) -> str:
        """Skip space and comments, and return the next character, or "" at the end."""
        while True:
            self._position = _SPACE.match(self._text, self._position).end()  # type: ignore[union-attr]
            character = self._text[self._position : self._position + 1]
            if self._ended or character not in "#/`" or len(self._text) - self._position > 4096:
                return character
            self._fill(0)

    def _fill(self, at_least: int) -> None:
        self._count_lines()
        parts, size = [self._text[self._position :]], -1
        while size < at_least and not self._ended:
            piece = next(self._pieces, None)
            self._ended = piece is None
            parts.append(self._decoder.decode(piece or b"", self._ended))
            size += len(parts[-1]) + 1
        self._text, self._position, self._counted = "".join(parts), 0, 0

    def _count_lines(self) -> int:
        self._line += self._text.count("\n", self._counted, self._position)
        self._counted = self._position
        return self._line

    def _error(self, reason: str) -> InputError:
        return InputError(f"line {self._count_lines()} is not valid JSON ({reason}): mend it, or export it again")


def _depths(piece: bytes, before: int) -> np.ndarray:
    """Return the depth of nesting at the start of a piece, and after each of its brackets."""
    folded = np.frombuffer(piece, np.uint8) | 32  # "[" becomes "{", and "]" becomes "}"
    brackets = folded[(folded == ord("{")) | (folded == ord("}"))]
    return np.cumsum(np.append(before, np.where(brackets == ord("{"), 1, -1)))


def _lines_before(items: str, index: int) -> int:
    position = 0
    for _ in range(index):
        position = items.index(",", _scan(items, position)[1]) + 1
        position = _SPACE.match(items, position).end()  # type: ignore[union-attr]
    return items.count("\n", 0, position)
