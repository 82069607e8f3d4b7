"""A log as a table: a line with a stamp is a row, and a line without one belongs to the row before."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.cells import decode, from_numpy, from_text, to_numpy
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.dates import Integers, zero_digits
from streamhawk.formats.stamps.finding import REACH, Found, find_stamp, skeleton
from streamhawk.formats.table import Block, Table
from streamhawk.formats.tabular.text.log_fields import field_patterns, word_pattern
from streamhawk.formats.tabular.text.log_style import LogStyle, plain_lines
from streamhawk.formats.tabular.text.rows import Head, is_comment, line_blocks

_MARGIN = 3  # characters after a stamp that show whether it goes on, as " +0" does
_GROWTH = 16  # and enough for stamps that grow longer than the first ones were
_GOES_ON = re.compile(r"[.,:]?0| ?[+-]0")
_MOST_WORDS = 100  # that can be named by their numbers
_NONE, _ELSEWHERE = -1, -2  # in place of a stamp's start: the line has none, or has one only in its message


class LogTable(Table):
    """The first columns are the words of a line, with the stamp as one word. Named fields follow them."""

    format = "log"

    def __init__(self, head: Head, style: LogStyle, options: ReadOptions) -> None:
        super().__init__()
        self._head, self._style, self.complete = head, style, head.complete
        self._unstamped: dict[int, tuple[int, int, int | None]] = {}
        self.unit = "s" if style.kind == "uptime" else None
        lines = _Lines("\n".join(head.lines).encode(), 1, style)
        texts = [decode(text) for text in lines.around_stamps(b" ").to_pylist()[:200]]
        time = self.default_time = style.column
        asked = [int(name) for field in options.fields for name in re.findall(r"(?:^|,)(\d{1,2})(?=,|$)", field)]
        # A header may have two names for the one word of the stamp.
        header = [name for name in style.header if name.casefold() != "date" or len(style.header) == 1]
        self.names = [*header, *[""] * _MOST_WORDS][: max(time + 1, len(header), *(word + 1 for word in asked))]
        self.names[time] = self.names[time] or "time"
        self._patterns = {column: word_pattern(column) for column in range(len(self.names)) if column != time}
        self._n_words = len(self.names)
        for name, pattern in field_patterns(texts).items():
            if name not in self.names:
                self._patterns[len(self.names)] = pattern
                self.names.append(name)
        wanted = range(len(self.names)) if options.fields else [time]
        columns = self._columns(lines, dict.fromkeys(wanted, pa.string()))
        self.sample = [columns.get(column, from_text([""] * len(lines.rows))) for column in range(len(self.names))]
        if style.kind == "clock" and all(re.match(r"\W*\S*\d", text) and text[0] != " " for text in texts):
            self.notes.append("The times have no date. If the text before them is one, spell both in --time-format.")

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        for block, first, _ in line_blocks(self._head.pieces()):
            yield partial(self._block, block, first, wanted)

    def _block(self, block: bytes, first: int, wanted: Mapping[int, pa.DataType]) -> Block:
        lines = _Lines(block, first, self._style)
        if lines.n_unstamped:
            # A live pipe's blocks are many, and come in turn. A file's may be parsed twice, in any order.
            key = 0 if self._head.source.prompt else first
            n_lines, n_dated, example = self._unstamped.get(key, (0, 0, None)) if not key else (0, 0, None)
            example = example or (first + int(lines.dated[0]) if len(lines.dated) else None)
            self._unstamped[key] = n_lines + lines.n_unstamped, n_dated + len(lines.dated), example
        return Block(self._columns(lines, wanted), lambda row: f"line {first + lines.rows[row]}")

    def _columns(self, lines: "_Lines", wanted: Mapping[int, pa.DataType]) -> dict[int, pa.Array]:
        columns = {}
        for column in wanted:
            if column == self.default_time:
                columns[column] = lines.stamps().view(pa.string())
            else:
                text = lines.around_stamps(b"0" if column < self._n_words else b" ")
                columns[column] = _extract(text, self._patterns[column])
        return columns

    def last_notes(self) -> Iterator[str]:
        if self._unstamped:
            counts, dated, examples = zip(*self._unstamped.values(), strict=True)
            note = f"Lines that have no stamp, and so are no events of their own: {sum(counts):,}."
            if sum(dated):
                note += f" In {sum(dated):,}, such as line {min(filter(None, examples))}, a time stands in the text."
            yield note


def _extract(text: pa.Array, pattern: str) -> pa.Array:
    import pyarrow.compute as pc

    values = pc.extract_regex(text, pattern).flatten()[0].fill_null(from_text([""]).view(pa.binary())[0])
    try:
        return values.cast(pa.string())
    except pa.ArrowInvalid:
        return from_text([decode(value) for value in values.to_pylist()])


class _Lines:
    """The lines of a block, of which the ``rows`` have stamps, and the ``dated`` have times only further on.

    Lines whose first bytes have the same shape have their stamps at the same place, so each shape is searched
    once. Only the lines that this leaves in doubt are searched at length.
    """

    def __init__(self, block: bytes, first: int, style: LogStyle) -> None:
        self._style, block = style, plain_lines(block)
        self._data = data = np.frombuffer(b"".join((block, b"\n" * (REACH + 1))), np.uint8)
        ends = np.flatnonzero(data[: len(block) + (not block.endswith(b"\n"))] == ord("\n"))
        starts = np.append(0, ends[:-1] + 1)
        spans = np.full((len(starts), 2), _NONE)
        is_blank = (data[starts] == ord("\n")) | (data[starts] == ord("\r"))
        is_indented = (data[starts] == ord(" ")) | (data[starts] == ord("\t"))
        open_rows = np.flatnonzero(~is_blank & (style.is_indented | ~is_indented))
        if style.words != (0,):
            is_gap = (data == ord(" ")) | (data == ord("\t"))
            word_starts = np.append(np.flatnonzero(is_gap[:-1] > is_gap[1:]) + 1, len(block))
            is_remark = np.isin(data[starts[open_rows]], list(b"#%"))
            open_rows = open_rows[~is_remark]
        for margin, word in product((_MARGIN, _GROWTH), style.words):
            origins = starts[open_rows]
            if word:
                following = np.minimum(np.searchsorted(word_starts, origins, "right") + word - 1, len(word_starts) - 1)
                origins = np.minimum(word_starts[following], ends[open_rows])
            open_rows = self._search(spans, open_rows, origins, min(style.width + margin, REACH), self._at_start)
        self._search(spans, open_rows, starts[open_rows], REACH, self._anywhere)
        banners = spans[: max(style.first_line - first, 0), 0]
        banners[banners >= 0] = _ELSEWHERE
        self.rows, self.dated = np.flatnonzero(spans[:, 0] >= 0), np.flatnonzero(spans[:, 0] == _ELSEWHERE)
        self.n_unstamped = len(starts) - len(self.rows) - int(is_blank.sum())
        self._spans = spans if len(self.rows) == len(spans) else spans[self.rows]
        self._starts, self._ends = starts, ends

    def _search(
        self, spans: Integers, rows: Integers, origins: Integers, width: int, find: Callable[[str], tuple[int, int]]
    ) -> Integers:
        """Fill in the spans of the rows whose stamps lie within ``width`` of their origins, and return the others."""
        if not len(rows):
            return rows
        windows = zero_digits(np.lib.stride_tricks.sliding_window_view(self._data, width)[origins])
        if width == REACH:
            windows[np.maximum.accumulate(windows == ord("\n"), axis=1)] = ord("\n")
        shapes = pa.Array.from_buffers(pa.binary(width), len(rows), [None, pa.py_buffer(windows)]).dictionary_encode()
        places = []
        for data in shapes.dictionary.to_pylist():
            shape = data.decode(errors="surrogateescape")
            places.append([p if p < 0 or data.isascii() else _bytes_before(shape, p) for p in find(shape)])
        found: NDArray[np.int64] = np.array(places).take(to_numpy(shapes.indices, np.int32), axis=0)
        is_found = found[:, 0] >= 0
        spans[rows if len(rows) < len(spans) else slice(None)] = found + (origins * is_found)[:, None]
        return rows[~is_found]

    def _at_start(self, window: str) -> tuple[int, int]:
        line, ended, _ = window.partition("\n")
        found = find_stamp(line, self._style.kind, self._style.time_format)
        if (
            not found
            or found.word
            or not (ended or len(line) - found.end >= _MARGIN)
            or _GOES_ON.match(line, found.end)
        ):
            return _NONE, _NONE
        return (found.start, found.end) if self._is_usual(line, found) else (_NONE, _NONE)

    def _is_usual(self, line: str, found: Found) -> bool:
        """Whether a stamp is spelled as the others are. One that leads its line need not be, and is a bad row."""
        style = self._style
        return (
            style.words == (0,)
            or style.kind != "datetime"
            or skeleton(line[found.start : found.end]) in style.skeletons
        )

    def _anywhere(self, window: str) -> tuple[int, int]:
        line = window.partition("\n")[0]
        found = find_stamp(line, self._style.kind, self._style.time_format)
        if not found:
            return _NONE, _NONE
        # Where stamps lead their lines, one further on is a part of a message.
        if found.word and (self._style.words == (0,) or is_comment(line) or not self._is_usual(line, found)):
            return _ELSEWHERE, _ELSEWHERE
        return found.start, found.end

    def stamps(self) -> pa.Array:
        """Return the stamp of each row, as bytes."""
        return self._cut(self._spans)

    def around_stamps(self, filler: bytes) -> pa.Array:
        """Return each row with the filler in place of its stamp, as bytes."""
        import pyarrow.compute as pc

        ends = self._ends[self.rows]
        ends -= self._data[ends - 1] == ord("\r")
        before = self._cut(np.stack([self._starts[self.rows], self._spans[:, 0]], axis=1))
        after = self._cut(np.stack([self._spans[:, 1], np.maximum(ends, self._spans[:, 1])], axis=1))
        return pc.binary_join_element_wise(before, after, from_text([filler.decode()]).view(pa.binary())[0])

    def _cut(self, spans: Integers) -> pa.Array:
        """The spans and what lies between them make one array, of which every other item is wanted."""
        offsets = np.append(spans.ravel(), len(self._data)).astype(np.int32)
        both = pa.Array.from_buffers(pa.binary(), spans.size, [None, pa.py_buffer(offsets), pa.py_buffer(self._data)])
        return both.take(from_numpy(np.arange(0, spans.size, 2, dtype=np.int32)))


def _bytes_before(text: str, position: int) -> int:
    return len(text[:position].encode(errors="surrogateescape"))
