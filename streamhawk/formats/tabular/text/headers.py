"""The top of a text table: titles, comments, the header and a row of units.

The rows further down show what data looks like. A line that might be a spoilt row of data is never passed
over as a title: it is left to be reported.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamhawk.formats import names
from streamhawk.formats.names import Rank
from streamhawk.formats.numbers import normalise
from streamhawk.formats.options import UNITS
from streamhawk.formats.stamps.finding import REACH, find_stamp
from streamhawk.formats.stamps.parser import MISSING, direction, kind_of_cell
from streamhawk.formats.stamps.spelling import plain, shape_of
from streamhawk.formats.tabular.text.rows import Splitter, is_comment

_TITLE_ROWS = 60
_FEWEST_EVENTS = 5  # so many settings are in order by chance once in 60 times


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a clock time."""
    return kind_of_cell(cell.strip()) is not None


def look_like_events(title: list[str]) -> bool:
    """Whether most lines above a table have a time in the same place, and these run one way, as no settings do."""
    enough = max(_FEWEST_EVENTS, 0.8 * len(title))
    if sum(bool(find_stamp(shape_of(line[:REACH]), "datetime")) for line in title) >= enough:
        return True
    series: dict[int, list[float]] = {}
    for line in title:
        for place, cell in enumerate(re.split(r"[,;|\s]+", line.strip(), maxsplit=_TITLE_ROWS)):
            if (number := normalise(cell, ".")) and abs(float(number)) < 1e300:
                series.setdefault(place, []).append(float(number))
    # Steps of one merely number things, such as channels.
    return any(
        len(values) >= enough and direction(values) and np.isin(np.abs(np.diff(values)), (0, 1)).mean() < 0.5
        for values in map(np.array, series.values())
    )


def is_hashtag_row(cells: list[str], width: int) -> bool:
    """Whether a line that starts with # may be a row, whose first cell is a hashtag or a chat channel."""
    return len(cells) == width > 1 and bool(re.fullmatch(r"#[^\W\d][\w-]*", cells[0].strip()))


class Body:
    """Typical rows of a table: their ``width``, and the columns that hold ``values``."""

    def __init__(self, rows: list[list[str]]) -> None:
        widths = Counter(len(cells) for cells in rows if any(map(is_value, cells))) or Counter([1])
        self.width = max(reversed(widths), key=widths.__getitem__)
        self.rows = [cells for cells in rows if len(cells) == self.width]
        self.regularity = len(self.rows) / max(len(rows), 1)
        self.values = []
        for column, cells in enumerate(zip(*self.rows, strict=True)):
            filled = [cell for cell in cells if cell.strip().casefold() not in MISSING]
            if filled and 2 * sum(map(is_value, filled)) >= len(filled):
                self.values.append(column)

    def is_like(self, cells: list[str]) -> bool:
        """Whether the cells are a row of this table."""
        if len(cells) < self.width or any(map(str.strip, cells[self.width :])):
            return False
        return 2 * sum(is_value(cells[column]) for column in self.values) >= len(self.values)

    def is_surely_like(self, cells: list[str]) -> bool:
        """Whether a line that is like a row is more than a name and a value, or starts with a label of the rows."""
        is_full = self.width > 2 and all(map(str.strip, cells)) and all(is_value(cells[c]) for c in self.values)
        return is_full or any(cells[0].strip() and cells[0] == row[0] for row in self.rows)

    def shares_kind(self, cells: list[str]) -> bool:
        """Whether a line of any length has a value where the rows have one of the same kind."""
        pairs = ((cells[column], self.rows[-1][column]) for column in self.values if column < len(cells))
        return any(
            is_value(cell) and kind_of_cell(cell.strip()) == kind_of_cell(usual.strip()) for cell, usual in pairs
        )

    def shares_label(self, cells: list[str]) -> bool:
        """Whether a cell has the text that the same column has in a row of data."""
        return len(cells) == self.width and any(
            cell.strip() and cell == row[column] for row in self.rows[1:] for column, cell in enumerate(cells)
        )


@dataclass(frozen=True)
class Line:
    """A line that is not blank. The cells of a comment are without its mark."""

    position: int
    cells: list[str]
    is_comment: bool

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]

    @cached_property
    def naming(self) -> Rank:
        """How strongly any cell names a time."""
        return max(Rank.EXACT if names.names_gaps(cell) else names.rank(cell) for cell in self.cells)


class Top:
    """The lines above the rows. ``start`` is the position of the first row."""

    def __init__(self, lines: list[str], splitter: Splitter, body: Body) -> None:
        self._body, self._by_space = body, splitter.delimiter == " "
        self._lines = self._until_data(lines, splitter)
        self.header = self._find_header()
        if self.header is None:
            self.names = [""] * body.width
            self.start = next((line.position for line in self._lines if self._is_row(line)), len(lines))
        else:
            self.names = self._align([" ".join(plain(cell).split()) for cell in self.header.cells])
            self.start = self.header.position + 1
            below = next((line for line in self._lines if line.position >= self.start), None)
            if below and len(below.cells) >= len(self.header.cells) and _are_units(below):
                self._add_units(below)
        end = self.header.position if self.header else self.start
        self.title = [lines[line.position] for line in self._lines if line.position < end and not line.is_comment]

    def _until_data(self, lines: list[str], splitter: Splitter) -> list[Line]:
        body, found, n_rows = self._body, [], 0
        for position, cells in splitter.rows(lines):
            is_numbered = cells[0].strip() == "#" and len(cells) == body.width > 1
            is_row = is_hashtag_row(cells, body.width) and body.is_like(cells)
            if is_comment(lines[position]) and not is_numbered and not is_row:
                bare = splitter.split(lines[position].lstrip("#%/ \ufeff"))
                found.append(Line(position, bare or [""], True))
                continue
            found.append(Line(position, cells, False))
            if body.is_like(cells) and not self._may_be_header(found[-1]):
                n_rows += 1
                # "Sample rate,1000" may pass for a row, but not one that starts with a value or repeats a label.
                if n_rows > _TITLE_ROWS or is_value(cells[0]) or body.is_surely_like(cells):
                    break
        return found

    def _may_be_header(self, line: Line) -> bool:
        filled, width = line.filled, self._body.width
        if not filled or len(line.cells) < width - 1:
            return False
        if len(line.cells) != width and (line.is_comment or (self._by_space and len(line.cells) > width)):
            return False
        if any(map(is_value, filled)):
            # Numbers are names too: after "time", or as pandas writes them for unnamed columns.
            is_numbered = [cell.strip() for cell in line.cells] == ["", *map(str, range(width - 1))]
            is_timed = names.rank(line.cells[0]) == Rank.EXACT and 0 in self._body.values
            return len(line.cells) == width and (is_numbered or is_timed)
        if all(cell.casefold() in MISSING or re.match(r"[-+.]?\d", cell) for cell in filled):
            return False
        if line.is_comment:
            is_setting = any(re.search(r"[:=]\s*\S", re.sub(r"[(\[].*", "", cell)) for cell in filled)
            return line.naming > Rank.SILENT and not is_setting
        if line.naming < Rank.EXACT and self._body.shares_label(line.cells):
            return False
        return len(line.cells) == width or width > 2 or line.naming > Rank.SILENT

    def _find_header(self) -> Line | None:
        width, scored, is_below_data = self._body.width, [], False
        for line in self._lines:
            if not self._may_be_header(line):
                is_below_data |= not line.is_comment and self._body.is_like(line.cells)
            elif not is_below_data or (line.naming > Rank.SILENT and not line.is_comment):
                score = (
                    not _are_units(line),
                    2 * len(line.filled) >= width - 1,
                    len(line.cells) >= width - 1 and len(line.filled) <= width,
                    line.naming == Rank.EXACT,
                    len(line.filled) == width,
                    not line.is_comment,
                    line.naming > Rank.SILENT,
                )
                scored.append((score, line))
        if not scored:
            return None
        # Of equals the last is nearest to the data, unless it repeats an earlier one.
        best = max(reversed(scored), key=lambda pair: pair[0])[1]
        return next(line for _, line in scored if line.cells == best.cells)

    def _is_row(self, line: Line) -> bool:
        """Whether a line is a row, good or bad, of a table with no header."""
        first = line.cells[0].strip()
        if line.is_comment:
            return False
        if is_value(first) or re.fullmatch(r"[-+.]?\d\S*|#\S+", first):
            return True
        if self._body.shares_kind(line.cells):
            return True
        is_padded_title = len(line.filled) == 1 and self._body.width > 2
        fits = len(line.cells) == self._body.width and not is_padded_title
        return fits and (self._body.width > 1 or first.casefold() in MISSING)

    def _align(self, columns: list[str]) -> list[str]:
        body = self._body
        while len(columns) > body.width and not columns[-1]:
            columns.pop()
        if len(columns) == body.width - 1:
            if not any(row[-1].strip() for row in body.rows):
                return [*columns, ""]
            # R writes the names of rows with no name above them.
            firsts = {row[0] for row in body.rows}
            if len(firsts) == len(body.rows) and all(kind_of_cell(f) is None or f.isdigit() for f in firsts):
                return ["row", *columns]
        return columns

    def _add_units(self, line: Line) -> None:
        for column, cell in enumerate(line.cells[: len(self.names)]):
            if (unit := plain(cell).strip(" ()[]").casefold()) in UNITS:
                self.names[column] += f" ({unit})"
        self.start = line.position + 1


def _are_units(line: Line) -> bool:
    filled = [plain(cell).casefold() for cell in line.filled]
    if any(is_value(cell) or (names.rank(cell) == Rank.EXACT and "utc" not in cell) for cell in filled):
        return False
    bare = [cell.strip("()[]") for cell in filled]
    if any(cell in UNITS or re.search(r"^utc$|^iso ?(8601)?$|yyyy|hh:mm", cell) for cell in bare):
        return True
    is_symbol = [re.fullmatch(r"[(\[].*[)\]]|\W{1,2}", cell) for cell in filled]
    return all(is_symbol) and (len(line.cells) > 1 or filled != bare)
