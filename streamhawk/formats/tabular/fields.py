"""A time as it stands in a table: in one column, or spread over several."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.cells import Cells, as_text, from_numpy, from_text
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.options import NANOSECONDS, ReadOptions
from streamhawk.formats.stamps.numeric import NumericTimes, are_day_numbers
from streamhawk.formats.stamps.parser import TimeParser, kind_of
from streamhawk.formats.stamps.written import ClockTimes, DateTimes
from streamhawk.formats.table import Table

_MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)Z?$"
_MOST_PAIRS = 100
_DATES = ("date", "midnight", "serial")
_BEFORE = {
    **{"year": "", "month": "-", "day": "-", "date": "", "midnight": "", "serial": "", "whole": ""},
    **{"clock": " ", "hhmm": " ", "hhmmss": " ", "hour": " ", "minute": ":", "second": ":", "zone": " "},
    **{"ms": ".", "us": ".", "ns": "."},
}
_Parts = tuple[tuple[int, str], ...]


@dataclass(frozen=True)
class Field:
    """The columns of a time, each with the part that it holds: a key of ``_BEFORE``."""

    parts: _Parts

    @classmethod
    def single(cls, column: int) -> "Field":
        return cls(((column, "whole"),))

    @property
    def columns(self) -> list[int]:
        return [column for column, _ in self.parts]

    def label(self, table: Table) -> str:
        """Return the field as ``--time`` takes it."""
        return ",".join(names.label(table.names, column) for column in self.columns)

    def cells(self, columns: Mapping[int, Cells] | list[Cells]) -> Cells:
        """Return the field's cells, joined into the text of one stamp if there are several."""
        if len(self.parts) == 1:
            return columns[self.parts[0][0]]
        import pyarrow.compute as pc

        pieces = []
        for column, part in self.parts:
            pieces += [from_text([_BEFORE[part]])[0], _tidy(pc, as_text(columns[column]), part)]
        if self.parts[-1][1] == "hour":
            pieces.append(from_text([":00"])[0])
        return pc.binary_join_element_wise(*pieces, from_text([""])[0])

    def kind(self, table: Table, options: ReadOptions) -> str | None:
        """Return what the field's sample holds. Given a unit, 20210304 is a number."""
        return kind_of(self.cells(table.sample), whole_dates=options.unit is None)

    def parser(self, table: Table, options: ReadOptions, look_ahead: bool = False) -> TimeParser:
        """Set up a parser on the sample. With ``look_ahead``, a doubt is settled by the rest of the table."""
        sample, kind = self.cells(table.sample), self.kind(table, options)
        if kind == "clock":
            return ClockTimes(sample, options)
        if kind in ("date", "datetime"):
            rest: Callable[[], Any] = partial(self._all_cells, table) if look_ahead else list
            return DateTimes(sample, options, rest, self.columns[0] in table.in_utc)
        return NumericTimes(sample, table.names[self.columns[0]], options, table.mark)

    def _all_cells(self, table: Table) -> Iterator[Cells]:
        for job in table.blocks(dict.fromkeys(self.columns, pa.string())):
            yield self.cells(job().columns)


def _tidy(pc: Any, text: pa.Array, part: str) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    if part == "midnight":
        return pc.replace_substring_regex(text, _MIDNIGHT, "")
    if part == "serial":
        days, bad = read_numbers(text, ".")
        bad |= (days % 1 != 0) | (days < 0) | (days > 10**6)
        dates = np.datetime64("1899-12-30") + np.where(bad, 0, days).astype("m8[D]")
        return pc.if_else(from_numpy(bad.view(np.uint8)).cast(pa.bool_()), text, as_text(dates))
    if part in ("year", "month", "day", "hour", "minute"):
        return pc.replace_substring_regex(text, r"\.0+$", "")
    if part in ("ms", "us", "ns"):
        return pc.utf8_lpad(text, {"ms": 3, "us": 6, "ns": 9}[part], "0")
    if part in ("hhmm", "hhmmss"):
        text = pc.utf8_lpad(text, len(part), "0")
        for position in range(-2, -len(part) - len(part) // 2 + 2, -3):
            text = pc.utf8_replace_slice(text, position, position, ":")
    return text


def part_of(table: Table, column: int) -> str | None:
    """Return the part of a stamp that a column can be, by its cells and its name."""
    cells, name = table.sample[column], table.names[column]
    kind, named = kind_of(cells), names.part(name)
    if kind in ("date", "clock"):
        return kind
    if kind == "datetime":
        values = [value.strip() for value in as_text(cells).to_pylist()]
        return "midnight" if all(re.search(_MIDNIGHT, value) for value in values if value) else "whole"
    if named == "fraction":
        return names.unit_in(name) if kind else None
    if named:
        return named if kind == "number" or named in ("month", "zone") else None
    if kind != "number":
        return None
    numbers, bad = read_numbers(cells, ".")
    numbers = numbers[~bad]
    return "serial" if are_day_numbers(numbers, name) and not np.any(numbers % 1) else _packed_clock(numbers)


def _packed_clock(values: NDArray[Any]) -> str | None:
    """Recognise 1405 and 140530 as times of day."""
    if values.dtype.kind != "i" or not len(values) or values.min() < 0 or not 100 <= values.max() <= 235959:
        return None
    part = "hhmm" if values.max() <= 2359 else "hhmmss"
    minutes = values if part == "hhmm" else values // 100
    return part if np.all(values % 100 < 60) and np.all(minutes % 100 < 60) else None


def joined_fields(table: Table, columns: list[int]) -> list[Field]:
    """Return the times that the table spreads over several of these columns."""
    parts = {column: part_of(table, column) for column in columns}
    first = {part: column for column, part in reversed(parts.items())}

    def run(*wanted: str) -> _Parts:
        found = []
        for part in wanted:
            if part not in first:
                break
            found.append((first[part], part))
        return tuple(found)

    fraction = next((run(unit) for unit in NANOSECONDS if unit in first), ())
    dates: list[_Parts] = [((column, part),) for column, part in parts.items() if part in _DATES]
    if not dates and len(calendar := run("year", "month", "day")) == 3:
        dates = [calendar]
    clocks: list[_Parts] = [
        ((column, part),)
        for column, part in parts.items()
        if (part == "clock" and names.rank(table.names[column]) > names.Rank.NEVER)
        or (part in ("hhmm", "hhmmss") and names.rank(table.names[column]) == names.Rank.EXACT)
    ]
    if not clocks and (clock := run("hour", "minute", "second")):
        clocks = [clock + fraction * (len(clock) == 3)]

    fields = [date for date in dates if len(date) > 1 and not clocks]
    for clock in clocks:
        stem = names.stem(table.names[clock[0][0]])
        alike = [date for date in dates if names.stem(table.names[date[0][0]]) == stem]
        fields += [date + clock + run("zone") for date in alike or dates]
        if len(fields) > _MOST_PAIRS:
            raise InputError("many dates and times of day could be paired: name the two with --time DATE,TIME")
    if not dates and len(clock := run("hour", "minute", "second")) == 3:
        fields.append(clock + fraction)
    if not clocks and fraction and "second" in first:
        fields.append(((first["second"], "whole"), *fraction))
    if "zone" in first:
        fields += [((column, part), *run("zone")) for column, part in parts.items() if part == "whole"]
    return [field for joined in fields if (field := _usable(table, Field(joined)))]


def _usable(table: Table, field: Field) -> Field | None:
    """Drop a column called "zone" that holds no time zones, and any field whose parts make no stamp."""
    if kind_of(field.cells(table.sample)):
        return field
    if field.parts[-1][1] == "zone" and len(field.parts) > 2:
        return _usable(table, Field(field.parts[:-1]))
    return None


def named_field(table: Table, wanted: str | int) -> Field:
    """Return the field that ``--time`` names: a column, or several with commas between them."""
    if (column := names.find(table.names, wanted, "--time")) is not None:
        return Field.single(column)
    found = [names.find(table.names, piece, "--time") for piece in str(wanted).split(",")]
    columns = [column for column in found if column is not None]
    if len(columns) < len(found) or len(found) < 2:
        raise InputError(f"--time {wanted!r} names no column: {names.listing(table.names)}")
    parts = [part_of(table, column) for column in columns]
    if parts[0] in ("clock", "hhmm", "hhmmss") and len(parts) == 2 and parts[1] in _DATES:
        columns, parts = columns[::-1], parts[::-1]
    # Columns with no telling names are taken from the year down.
    order = ["year", "month", "day", "hour", "minute", "second"]
    if parts[0] == "second":
        parts[0] = "whole"
    elif parts[0] not in (*_DATES, "whole", "hour") and not any(table.names[c] for c in columns):
        parts = [part if part == "clock" else default for part, default in zip(parts, order, strict=False)]
    known = [(column, part) for column, part in zip(columns, parts, strict=False) if part]
    field = Field(tuple(sorted(known, key=lambda item: order.index(item[1]) if item[1] in order[:3] else 3)))
    if len(known) < len(columns) or not kind_of(field.cells(table.sample)):
        raise InputError(f"the columns of --time {wanted!r} do not make a stamp: give a date and a time of day")
    return field
