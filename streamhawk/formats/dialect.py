"""Finding how a text table is laid out: its delimiter, its header and the line where its rows start."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from streamhawk.formats import names
from streamhawk.formats.names import Rank
from streamhawk.formats.options import UNITS, ReadOptions
from streamhawk.formats.rows import Splitter, is_comment
from streamhawk.formats.spelling import plain
from streamhawk.formats.table import UndecidedError
from streamhawk.formats.times import MISSING, kind_of_cell

# In order of preference: a comma is often inside the cells that the others divide.
_SPLITTERS = (*map(Splitter, ("\t", ";", "|", "", ",")), Splitter(" ", True), Splitter(" "))
_BODY_ROWS = 60
_TITLE_ROWS = 60


@dataclass(frozen=True)
class Dialect:
    """``start`` lines come before the rows, ``title_lines`` of them neither header nor comments."""

    splitter: Splitter
    names: list[str]
    header: list[str] | None
    start: int
    title_lines: int


class _Reading:
    """The first lines as one splitter sees them. The last of them show what a row of data is like."""

    def __init__(self, lines: list[str], splitter: Splitter, body: list[int]) -> None:
        self.splitter, self._lines = splitter, lines
        rows = [cells for _, cells in splitter.rows([lines[i] for i in body])] or [[""]]
        counts = Counter(len(cells) for cells in rows if any(map(_is_value, cells))) or Counter(
            [len(rows[-1])]
        )
        self.width = max(reversed(counts), key=counts.__getitem__)
        self.body = [cells for cells in rows if len(cells) == self.width]
        self.regularity = len(self.body) / len(rows)
        self.values = [
            column for column, cells in enumerate(zip(*self.body, strict=True)) if _are_values(cells)
        ]
        self.has_dates = any(
            kind_of_cell(self.body[-1][column].strip()) not in (None, "number") for column in self.values
        )

    def score(self) -> tuple[bool, ...] | tuple[bool | float, ...]:
        is_split = self.width > 1 or not self.splitter.delimiter
        if not (self.values and is_split):
            return (False,)
        header = self.header
        delimiter = self.splitter.delimiter
        # A header such as "time,value" is not one name, and not two names for white space to divide.
        is_misread = header is not None and (
            (
                delimiter in ("", " ")
                and any(re.search(r"[,;\t]", re.sub(r"\(.*?\)", "", c)) for c in header[1])
            )
            or (delimiter == "," and any(re.search(r"[;\t]", cell) for cell in header[1]))
        )
        fits = header is not None and len(header[1]) == self.width and not is_misread
        is_named = fits and self._naming(header[1]) > Rank.SILENT  # type: ignore[index]
        return (True, not is_misread, is_named, self.regularity > 0.5, self.has_dates, self._is_clean())

    def _is_clean(self) -> bool:
        """Whether no cell looks like several values, as "5;2" does when "1,5;2,5" is split at commas."""
        return not any(
            re.fullmatch(r"[-+.,\d]+([;\t|]| +)[-+.,\d;\t| ]+", cell.strip()) and not _is_value(cell)
            for cell in self.body[-1]
        )

    def _is_data(self, cells: list[str]) -> bool:
        if len(cells) < self.width or any(map(str.strip, cells[self.width :])):
            return False
        return 2 * sum(_is_value(cells[column]) for column in self.values) >= len(self.values)

    def _naming(self, cells: list[str]) -> Rank:
        shift = max(self.width - len(cells), 0)
        return max(
            names.rank(cell)
            for i, cell in enumerate(cells)
            if {i, i + shift} & {*self.values} or shift or i == 0
        )

    def _may_be_header(self, cells: list[str], is_commented: bool) -> bool:
        filled = [cell.strip() for cell in cells if cell.strip()]
        if not filled or (is_commented and len(cells) != self.width):
            return False
        if (
            len(cells) < self.width - 1
            or any(map(str.strip, cells[self.width :]))
            and self.splitter.delimiter == " "
        ):
            return False
        values = [cell for cell in filled if _is_value(cell)]
        if values:
            # Numbers are names too: after "time", or as pandas writes them for unnamed columns.
            is_numbered = (
                len(cells) > 1 and values == filled == [str(i) for i in range(len(values))] and not cells[0]
            )
            is_timed = names.rank(filled[0]) == Rank.EXACT and 0 in self.values
            return len(cells) == self.width and (is_numbered or is_timed)
        if all(cell.casefold() in MISSING or re.match(r"[-+.]?\d", cell) for cell in filled):
            return False
        # A row of data whose values are missing or spoilt still has its labels.
        if (
            len(cells) == self.width
            and any(
                cells[c].strip() and any(cells[c] == row[c] for row in self.body[1:])
                for c in range(self.width)
                if c not in self.values
            )
            and self._naming(cells) < Rank.EXACT
        ):
            return False
        if is_commented:
            return self._naming(cells) > Rank.SILENT and not any(
                re.search(r"[:=]\s*\S", re.sub(r"[(\[].*", "", cell)) for cell in cells
            )
        return len(cells) == self.width or self.width > 2 or self._naming(cells) > Rank.SILENT

    @cached_property
    def _top(self) -> list[tuple[int, list[str], bool]]:
        """The rows down to the first that is surely data: position, cells, and whether it is commented."""
        top, n_data = [], 0
        for position, cells in self.splitter.rows(self._lines):
            is_commented = is_comment(self._lines[position])
            if (
                is_commented
                and not self._is_data(cells)
                and len(cells) != self.width
                or (is_commented and cells[0].strip() != "#")
            ):
                bare = self.splitter.split(self._lines[position].lstrip("#%/ \ufeff"))
                if (
                    not self._is_data(cells)
                    or self.splitter.delimiter == " "
                    or 0 in self.values
                    or self._lines[position].lstrip()[1:2] in " #"
                ):
                    top.append((position, bare or [""], True))
                    continue
            top.append((position, cells, False))
            if self._is_data(cells) and not self._may_be_header(cells, False):
                n_data += 1
                # "Sample rate,1000" may look like data, but a row that starts with a value is.
                if n_data > _TITLE_ROWS or (self.values[0] == 0 and _is_value(cells[0])):
                    break
        return top

    @cached_property
    def header(self) -> tuple[int, list[str]] | None:
        """The position and the cells of the header."""
        ranked, seen_data = [], False
        for position, cells, is_commented in self._top:
            if self._may_be_header(cells, is_commented):
                naming = self._naming(cells)
                if not seen_data or naming > Rank.SILENT:
                    is_units = _are_units(cells) and bool(ranked)
                    filled = sum(bool(cell.strip()) for cell in cells) >= self.width - 1 - self.width // 2
                    fit = (not is_units, filled, len(cells) == self.width, naming == Rank.EXACT)
                    ranked.append(
                        ((*fit, not is_commented, naming > Rank.SILENT, not seen_data), position, cells)
                    )
            elif not is_commented and self._is_data(cells):
                seen_data = True
        if not ranked:
            return None
        best = max(score for score, _, _ in ranked)
        alike = [(position, cells) for score, position, cells in ranked if score == best]
        # Of equals the last is nearest to the data, unless it is a repeat of the first.
        return next(found for found in alike if found[1] == alike[-1][1])

    def dialect(self) -> Dialect:
        top = self._top
        if self.header is None:
            header, columns = None, [""] * self.width
            start = next(
                (p for p, cells, commented in top if not commented and self._starts_rows(cells)),
                len(self._lines),
            )
            above = start
        else:
            above, header = self.header
            columns = self._align([" ".join(plain(cell).split()) for cell in header])
            following = [(p, cells) for p, cells, commented in top if p > above]
            start = next((p for p, _ in following), len(self._lines))
            if following and len(following[0][1]) >= len(header) and _are_units(following[0][1]):
                units = [unit.strip(" ()[]") for unit in following[0][1]] + [""] * len(columns)
                columns = [
                    f"{name} ({unit})" if unit in UNITS else name
                    for name, unit in zip(columns, units, strict=False)
                ]
                start += 1
        titles = sum(position < above and not commented for position, _, commented in top)
        return Dialect(self.splitter, columns, header, start, titles)

    def _starts_rows(self, cells: list[str]) -> bool:
        """Whether a row is data, good or bad. What is not, above a table with no header, is its title."""
        first = cells[0].strip()
        return (
            _is_value(first)
            or bool(re.fullmatch(r"[-+.]?\d\S*", first))
            or (len(cells) == self.width and (first.casefold() in MISSING or self.width > 1))
            or first.startswith("#")
        )

    def _align(self, columns: list[str]) -> list[str]:
        while len(columns) > self.width and not columns[-1]:
            columns.pop()
        if len(columns) == self.width - 1:
            if not any(row[-1].strip() for row in self.body):
                return [*columns, ""]
            # R writes row names with no name above them.
            if len({row[0] for row in self.body}) == len(self.body) and all(
                row[0].isdigit() or not _is_value(row[0]) for row in self.body
            ):
                return ["row", *columns]
        return columns


def _is_value(cell: str) -> bool:
    return kind_of_cell(cell.strip()) is not None


def _are_values(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells if cell.strip().casefold() not in MISSING]
    return bool(filled) and 2 * sum(map(_is_value, filled)) >= len(filled)


def _are_units(cells: list[str]) -> bool:
    filled = [plain(cell).strip() for cell in cells if cell.strip()]
    bare = [cell.strip("()[]").casefold() for cell in filled]
    if (
        not filled
        or any(map(_is_value, filled))
        or any(names.rank(cell) == Rank.EXACT and cell.casefold() != "utc" for cell in filled)
    ):
        return False
    return all(re.fullmatch(r"[(\[].*[)\]]|-", cell) for cell in filled) or any(
        cell in UNITS or cell in ("utc", "iso", "iso8601") or re.search("yyyy|hh:mm", cell) for cell in bare
    )


def sniff(lines: list[str], options: ReadOptions) -> Dialect:
    """Work out the dialect from the first lines of a table."""
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"')]
    uncommented = [i for i in filled if not is_comment(lines[i])]
    if len(uncommented) < 2 and any(re.match(r"#\w+[,;\t]", lines[i]) for i in filled):
        uncommented = filled
    if not uncommented:
        raise UndecidedError("it holds no events")
    body = uncommented[len(uncommented) // 3 :][-_BODY_ROWS:]
    readings = [_Reading(lines, splitter, body) for splitter in _SPLITTERS]
    best = max(readings, key=_Reading.score)
    if not best.score()[0]:
        if len(uncommented) == 1:
            raise UndecidedError(f"it holds no events, only the line {lines[uncommented[0]][:60]!r}")
        line = uncommented[1]
        raise UndecidedError(
            f"no column holds numbers or dates in a known spelling: line {line + 1} is {lines[line][:80]!r}"
        )
    if not best.splitter.delimiter and best.header is None:
        best = _comma_or_columns(best, readings[_SPLITTERS.index(Splitter(","))], options)
    if not best.splitter.delimiter and any(re.fullmatch(r"\s*\d+ \d+\s*", row[0]) for row in best.body):
        best = readings[-1] if best.header is None or readings[-1].header else best
    return best.dialect()


def _comma_or_columns(whole: _Reading, split: _Reading, options: ReadOptions) -> _Reading:
    """Decide whether lines such as 12,5 with no header are one number or two."""
    if split.width < 2 or options.decimal == ",":
        return whole
    if (
        options.decimal == "."
        or options.time not in (None, 0, "0")
        or options.key is not None
        or options.channel is not None
    ):
        return split
    firsts, seconds = ([row[column].strip() for row in split.body] for column in (0, 1))
    if whole.has_dates:
        is_fraction = all(len(cell) in (3, 6, 9) and cell.isdigit() for cell in seconds) or any(
            re.match(r"0\d", cell) for cell in seconds
        )
        return whole if is_fraction and split.width == 2 else split
    if (
        split.width > 2
        or any("." in cell for cell in firsts + seconds)
        or all(len(cell) > 11 for cell in firsts)
    ):
        return split
    if any(re.match(r"0\d", cell) for cell in seconds):
        return whole
    if len(seconds) >= 30 and len(set(seconds)) <= 4:
        return split
    raise UndecidedError(
        f"a line such as {','.join(split.body[0])!r} may be one number or two columns: "
        "give --decimal ',' for one number, or --decimal '.' for two columns"
    )
