"""Finding the delimiter of a text table, by trying each on its first lines."""

import re
from functools import cached_property
from typing import TypeVar

from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.parser import kind_of_cell
from streamhawk.formats.table import UndecidedError
from streamhawk.formats.tabular.text.headers import Body, Top, is_value
from streamhawk.formats.tabular.text.rows import Splitter, is_comment

_WHOLE, _COMMA, _SPACE = Splitter(""), Splitter(","), Splitter(" ")
# In order of preference: a comma is often inside the cells that the others divide.
_SPLITTERS = (*map(Splitter, "\t;|"), _WHOLE, _COMMA, Splitter(" ", joins_stamps=True), _SPACE)
_BODY_LINES = 60
_RUN_OF_NUMBERS = re.compile(r"[-+.,\d]+[;\t| ][-+.,\d;\t| ]+")
_STAMP_AND_NUMBER = re.compile(r":\d\d(\.\d+)? [+-]\d\d?\s*$")
_THOUSANDS = re.compile(r"\d{1,3}(,\d{3})*\.\d+")
_SURELY_ONE = re.compile(r"([\d,]+,0\d\d|\d+)\.\d+")
_Row = TypeVar("_Row")


def _typical(rows: list[_Row]) -> list[_Row]:
    """Return rows that lie well below any title."""
    return rows[len(rows) // 3 :][-_BODY_LINES:]


class Dialect:
    """The first lines of a table, as one splitter sees them."""

    def __init__(self, lines: list[str], splitter: Splitter, typical: list[str]) -> None:
        self.splitter, self._lines = splitter, lines
        mark = splitter.delimiter.strip(" ")
        if mark and any(line.count('"') % 2 for line in lines) and mark in "".join(lines):
            # A cell may span lines, and only a reading from the top knows where a row starts.
            rows = [cells for position, cells in splitter.rows(lines) if not is_comment(lines[position])]
            rows = _typical(rows[len(rows) > 1 :])
        else:
            rows = [cells for _, cells in splitter.rows(typical)] if mark in "".join(typical) else []
        self.body = Body(rows)
        # In "12:00:00 -3", the number is a column and not a zone.
        self._spoils_stamps = splitter == _WHOLE and any(map(_STAMP_AND_NUMBER.search, typical))

    @cached_property
    def top(self) -> Top:
        """The header and what surrounds it."""
        return Top(self._lines, self.splitter, self.body)

    @property
    def has_dates(self) -> bool:
        """Whether a column holds dates or clock times."""
        cells = (row[column].strip() for row in self.body.rows[-3:] for column in self.body.values)
        return any(kind_of_cell(cell) not in (None, "number") for cell in cells)

    def score(self) -> tuple[bool, ...]:
        """Return the signs that this is the right reading, the strongest first. It is empty if it cannot be."""
        body, delimiter = self.body, self.splitter.delimiter
        if not body.values or (body.width == 1 and delimiter):
            return ()
        header = self.top.header
        # A header such as "time,value" is not one name, and 1,5;2,5 does not hold the cell "5;2".
        others = {"": "[,;\t]", " ": "[,;]", ",": "[;\t]"}.get(delimiter, "$^")
        is_unsplit = bool(header and re.search(others, re.sub(r"\([^()]*\)", "", " ".join(header.cells))))
        has_runs = any(_RUN_OF_NUMBERS.fullmatch(c.strip()) and not is_value(c) for c in body.rows[-1])
        is_named = bool(header and len(header.cells) == body.width and header.naming > Rank.SILENT)
        return (not is_unsplit, not self._spoils_stamps, is_named, body.regularity > 0.5, self.has_dates, not has_runs)


def sniff(lines: list[str], options: ReadOptions) -> Dialect:
    """Work out the dialect from the first lines of a table."""
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"')]
    live = [i for i in filled if not is_comment(lines[i]) or re.match(r"#[^\W\d][\w-]*[,;\t]", lines[i])]
    if not live:
        raise UndecidedError("it holds no events")
    typical = [lines[i] for i in _typical(live)]
    dialects = {splitter: Dialect(lines, splitter, typical) for splitter in _SPLITTERS}
    best = max(dialects.values(), key=Dialect.score)
    if not best.score():
        if len(live) == 1:
            raise UndecidedError(f"it holds no events, only the line {lines[live[0]][:60]!r}")
        raise UndecidedError(
            f"no column holds numbers, or dates in a known spelling: line {live[1] + 1} is {lines[live[1]][:80]!r} "
            "(--time-format gives another spelling)"
        )
    if best.splitter != _WHOLE or (best.top.header and best.top.header.naming > Rank.SILENT):
        return best
    # "12 345" is a number with its thousands grouped, unless nothing says that there is one column.
    if dialects[_SPACE].score() and not best.has_dates and not any("," in line for line in typical):
        return dialects[_SPACE]
    # Beside 987.5 or 1,034.5, the comma in 1,234.5 groups thousands.
    is_grouped = all(map(_THOUSANDS.fullmatch, typical)) and any(_SURELY_ONE.fullmatch(lines[i]) for i in live)
    return best if best.top.header or is_grouped else _comma_or_columns(best, dialects[_COMMA], options)


def _comma_or_columns(whole: Dialect, split: Dialect, options: ReadOptions) -> Dialect:
    """Decide whether lines such as 12,5 with no header are one value or two."""
    if not split.score() or options.decimal == ",":
        return whole
    has_columns = options.time not in (None, 0, "0") or (options.key, options.channel) != (None, None)
    if options.decimal == "." or has_columns:
        return split
    firsts, seconds = ([row[column].strip() for row in split.body.rows] for column in (0, 1))
    is_padded = any(re.match(r"0\d+$", cell) for cell in seconds)
    if whole.has_dates:
        is_fraction = is_padded or all(re.fullmatch(r"(\d{3}){1,3}", cell) for cell in seconds)
        has_comma_in_date = not all(map(is_value, firsts))
        return whole if is_fraction or has_comma_in_date or not split.body.values[1:] else split
    if split.body.width > 2 or "." in "".join(firsts + seconds) or all(len(cell) > 11 for cell in firsts):
        return split
    if is_padded:
        return whole
    if len(seconds) >= 30 and len(set(seconds)) <= 4 and split.body.regularity == 1:
        return split
    raise UndecidedError(
        f"a line such as {','.join(split.body.rows[0])!r} may be one number or two columns: "
        "give --decimal ',' for one number, or --decimal '.' for two columns"
    )
