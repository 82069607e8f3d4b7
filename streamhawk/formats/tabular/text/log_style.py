"""Telling a log from a table, and learning where its lines have their stamps."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from streamhawk.formats.cells import decode, from_text
from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.finding import REACH, Found, find_stamp, skeleton
from streamhawk.formats.stamps.numeric import epoch_unit
from streamhawk.formats.stamps.parser import are_valid_dates, direction, kind_of, kind_of_cell
from streamhawk.formats.stamps.spelling import layout_of, shape_of
from streamhawk.formats.table import TELLING_ROWS
from streamhawk.formats.tabular.text.dialect import Dialect
from streamhawk.formats.tabular.text.log_fields import has_levels
from streamhawk.formats.tabular.text.rows import is_comment

_KINDS = ("datetime", "epoch", "uptime", "clock", "date", "number")  # from the one that says most
_SURVEYED_LINES = 300
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fall evenly, in step with no pattern
_MESSAGES = ("message", "msg", "text", "description")
_NEARLY_ALL = 0.9
_USUAL = 0.05  # the share of the lines that makes a place of the stamp a usual one
_FEW_LINES = 3  # too few to tell a usual place from an odd one
_LETTER = re.compile(r"[^\W\d_]")
_DELIMITERS = (",", ";", "\t", "|")

_Stamped = list[tuple[str, Found]]


@dataclass(frozen=True)
class LogStyle:
    """The ``kind`` of a log's stamps, and the ``words`` of a line, counted from 0, in which they usually start.

    ``skeletons`` are those of the usual spellings. No stamp seen so far ends further than ``width`` from the start
    of its word. Lines above ``first_line`` are no events. Lines may start with white space only if
    it ``is_indented``. As a table, its ``column`` of the time and its ``header`` go by the words.
    """

    kind: str
    time_format: str | None
    words: tuple[int, ...]
    skeletons: frozenset[str]
    first_line: int
    width: int
    is_indented: bool
    column: int
    header: tuple[str, ...] = ()


def plain_lines(text: bytes) -> bytes:
    """Drop a terminal's colour codes, and put plain spaces and line ends in place of others."""
    if b"\x1b" in text:
        text = re.sub(rb"\x1b\[[0-9;]*m", b"", text)
    if not text.isascii():
        text = text.replace("\xa0".encode(), b" ").replace("\u202f".encode(), b" ").replace("\ufeff".encode(), b"")
    if b"\r" in text and text.count(b"\r") != text.count(b"\r\n"):
        text = b"\n".join(text.splitlines())
    return text


def log_style(lines: list[str], dialect: Dialect | None, options: ReadOptions) -> LogStyle | None:
    """Return the style of a log, or None for a table. ``dialect`` is the best reading as a table, if there is one.

    A log's lines have a stamp and words. They are a table all the same under a header, or if a delimiter
    makes a cell of each stamp and nothing else speaks for a log.
    """
    header = _header(lines, dialect, options.time_format)
    is_spaced = dialect is not None and dialect.splitter.delimiter == " "
    # White space does not divide a message, or a stamp in the user's spelling, from the other cells.
    has_text = header and is_spaced and (header[-1].casefold() in _MESSAGES or " " in (options.time_format or ""))
    if dialect and header and not has_text and dialect.body.regularity > (_NEARLY_ALL if is_spaced else 0.5):
        return None
    lines = [decode(plain_lines(line.encode(errors="replace"))) for line in lines]
    filled = [line for line in lines if line.strip() and not is_comment(line)]
    kind, stamped = _survey(filled, options.time_format)
    words = _usual_words(stamped, len(filled))
    # A banner, such as "Saved 2024-05-01 09:30", has its stamp in a place of its own.
    stamped = list(dropwhile(lambda item: item[1].word not in words, stamped))
    n_worded = sum(bool(_LETTER.search(line[: found.start] + line[found.end :])) for line, found in stamped)
    if not stamped or not (2 * n_worded >= len(stamped) or (is_spaced and options.time_format)):
        return None
    # A time in other words than the stamp's is a table's column, which may be several words long.
    is_elsewhere = str(options.time).replace(",", "").isdigit() and str(options.time) != str(
        words[0] - stamped[0][0][0].isspace()
    )
    if dialect and (is_elsewhere or _is_table(dialect, kind, stamped, options)):
        return None
    spellings = Counter(skeleton(line[found.start : found.end]) for line, found in stamped)
    is_usual = ((found := _search(line, kind, options.time_format)) and found.word in words for line in lines)
    return LogStyle(
        kind=kind,
        time_format=options.time_format,
        words=words,
        skeletons=frozenset(marks for marks, count in spellings.items() if 3 * count >= max(spellings.values())),
        first_line=next(number for number, is_first in enumerate(is_usual, 1) if is_first),
        width=max(len(_from_word(line, found)) for line, found in stamped),
        is_indented=sum(line[0].isspace() for line, _ in stamped) >= 2 * _USUAL * len(stamped),
        column=max(min(found.word - line[0].isspace() for line, found in stamped if found.word in words), 0),
        header=header if is_spaced else (),
    )


def _header(lines: list[str], dialect: Dialect | None, time_format: str | None) -> tuple[str, ...]:
    """Return the names of a header that speaks of a time, unless it is just one line among a log's."""
    header = dialect.top.header if dialect else None
    if not header or header.naming <= Rank.SILENT or _search(" ".join(header.cells), "datetime", time_format):
        return ()
    above = (line for line in lines[: header.position] if not is_comment(line))
    is_inside = sum(bool(_search(line, "datetime", time_format)) for line in above) >= TELLING_ROWS
    return () if is_inside else tuple(header.cells)


def _usual_words(stamped: _Stamped, n_lines: int) -> tuple[int, ...]:
    """Return the words in which stamps usually start."""
    places: dict[int, list[str]] = {}
    for line, found in stamped:
        places.setdefault(found.word, []).append(line[found.start : found.end])
    words = sorted(word for word, texts in places.items() if len(texts) >= max(_USUAL * len(stamped), 2))
    if (not words or len(stamped) <= _FEW_LINES) and 2 * len(stamped) >= n_lines:
        return tuple(sorted(places))
    # Where stamps lead some lines, a date further on is one of them only if it lies among them.
    if words and not words[0]:
        low, high = min(places[0]), max(places[0])
        words = [word for word in words if _most(low <= text <= high for text in places[word])]
    return tuple(words)


def _from_word(line: str, found: Found) -> bytes:
    """Return the line from the start of the stamp's word to the end of the stamp."""
    return (
        re.split(r"[ \t]+", line[: found.end], maxsplit=found.word)[-1] if found.word else line[: found.end]
    ).encode()


def _search(line: str, kind: str, time_format: str | None = None) -> Found | None:
    return find_stamp(shape_of(line[:REACH]), kind, time_format)


def _survey(lines: list[str], time_format: str | None) -> tuple[str, _Stamped]:
    """Return the kind of stamp that the most lines have, and those lines."""
    # At a fixed stride, every line that is picked could be the second of an entry.
    lines = [line for i, line in enumerate(lines) if i * _GOLDEN_RATIO % 1 * len(lines) < _SURVEYED_LINES]
    found: dict[str, _Stamped] = {}
    for kind in _KINDS[:1] if time_format else _KINDS:
        # A kind that says less cannot beat one that nearly every line has, but an epoch stamp may.
        if kind != "epoch" and any(len(stamped) >= _NEARLY_ALL * len(lines) for stamped in found.values()):
            break
        stamped = [(line, place) for line in lines if (place := _search(line, kind, time_format))]
        found[kind] = stamped if time_format or _are_times(kind, stamped) else []
    most = max(map(len, found.values()))
    kind, *others = (kind for kind, stamped in found.items() if len(stamped) >= _NEARLY_ALL * most)
    if kind == "datetime" and "epoch" in others and most:
        (line, date), (_, epoch) = found[kind][0], found["epoch"][0]
        layout = layout_of(shape_of(line[date.start : date.end]))
        # An epoch stamp has a year and a zone. Only a finer date beats it.
        if epoch.start < date.start and layout and not layout.digits("fraction"):
            kind = "epoch"
    return kind, found[kind]


def _are_times(kind: str, stamped: _Stamped) -> bool:
    """Whether what has the shape of stamps has their values too."""
    texts = [line[found.start : found.end] for line, found in stamped]
    if not texts or kind == "uptime":
        return True
    if kind in ("datetime", "date", "clock"):
        # Two numbers of six digits, or one of twelve, have the shape of a date.
        if not all(re.fullmatch(r"[\d. ]+", text) for text in texts):
            return True
        return kind_of(from_text(texts)) == kind and are_valid_dates(from_text(texts))
    values = np.array([float(text) for text in texts])
    if kind == "number":
        return direction(values) == 1
    return epoch_unit(values) is not None and (direction(values) != 0 or np.ptp(values) < values.max() / 2)


def _is_table(dialect: Dialect, kind: str, stamped: _Stamped, options: ReadOptions) -> bool:
    body, delimiter, has_header = dialect.body, dialect.splitter.delimiter, dialect.top.header is not None
    lines, is_regular = [line for line, _ in stamped], body.regularity > _NEARLY_ALL
    if kind in ("date", "number"):
        return body.regularity == 1 or delimiter in _DELIMITERS or has_header
    # A log's stamp is in one piece, and a table may have its date in another column.
    if kind == "clock" and _most(_search(line, "date") for line in lines):
        return True
    # Below a title with a date or two, the rows of a table need have none.
    rows = [(delimiter or " ").join(cells) for cells in body.rows[-5:]]
    if is_regular and not options.time_format and not any(_search(row, kind) for row in rows):
        return len(stamped) < TELLING_ROWS or (delimiter in _DELIMITERS and not _most(f.word == 0 for _, f in stamped))
    if delimiter not in _DELIMITERS:
        return False
    mark = re.escape(delimiter)
    before, after = re.compile(rf'(?:^|{mark})[ "\[]*$'), re.compile(rf'[ "\]]*(?:{mark}|$)')
    if not _most(before.search(line, 0, found.start) and after.match(line, found.end) for line, found in stamped):
        return is_regular and (all(map(kind_of_cell, body.rows[-1][:2])) or (has_header and delimiter != ","))
    is_quoted = _most(re.search(rf'(?:^|{mark}) *".*" *(?:{mark}|$)', line) for line in lines)
    # In 09:30:00,3,a the comma may end the stamp. Only the table's own rules can tell.
    is_cut = delimiter == "," and _most(re.search(r",\d+$", line[: found.end]) for line, found in stamped)
    has_title = is_regular and delimiter not in lines[0]
    if has_header or has_title or is_quoted or is_cut or any(name.isdigit() for name in options.fields):
        return True
    sentences = [line for line, found in stamped if re.search(rf"[^\s{mark}] +[^\s{mark}]+ +\w", line[found.end :])]
    is_prose = 4 * len(sentences) > len(lines) and not _most(f'{delimiter}"' in line for line in sentences)
    return body.regularity > 0.5 and not (has_levels(lines) or is_prose)


def _most(signs: Iterable[object]) -> bool:
    held = list(map(bool, signs))
    return 2 * sum(held) > len(held)
