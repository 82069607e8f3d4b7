"""Finding the columns over which a table spreads one stamp."""

import re
from collections.abc import Iterator
from itertools import islice, takewhile

import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.cells import as_text
from streamhawk.formats.names import Rank
from streamhawk.formats.options import NANOSECONDS
from streamhawk.formats.stamps.dates import Reading, read_stamps
from streamhawk.formats.stamps.numeric import epoch_unit
from streamhawk.formats.stamps.packed import PACKINGS, proven_packing
from streamhawk.formats.stamps.parser import direction, kind_of
from streamhawk.formats.table import TELLING_ROWS, Table
from streamhawk.formats.tabular.time.fields import FRACTIONS, Field, Parts
from streamhawk.formats.tabular.time.parts import (
    DATES,
    SHARE_VALID,
    as_written_parts,
    calendar_by_values,
    filled_cells,
    numbers_in,
    part_of,
    starts_each_day,
)

_MOST_PAIRS = 100


def joined_fields(table: Table, columns: list[int], time_format: str | None) -> list[Field]:
    """Return the times that the table spreads over several of these columns."""
    if time_format is not None:
        runs = (as_written_parts(columns[i : i + size]) for size in range(1, 7) for i in range(len(columns) - size + 1))
        if fitting := [f for f in map(Field, runs) if kind_of(f.cells(table.sample), time_format=time_format)]:
            return [field for field in fitting if len(field.parts) > 1]
    parts = {column: part_of(table, column) for column in columns}
    parts |= calendar_by_values(table, parts)
    first = {part: column for column, part in reversed(parts.items())}

    def run(*wanted: str) -> Parts:
        return tuple((first[part], part) for part in takewhile(first.__contains__, wanted))

    fraction = next((run(unit) for unit in reversed(FRACTIONS) if unit in first), ())
    dates: list[Parts] = [((column, part),) for column, part in parts.items() if part in DATES]
    if not dates and len(calendar := run("year", "month", "day")) == 3:
        dates = [calendar]
    if not dates and len(ordinal := run("year", "day of year")) == 2:
        dates = [ordinal]
    clocks: list[Parts] = [
        ((column, part),)
        for column, part in parts.items()
        if (part == "clock" and not names.is_length(table.names[column]))
        or (part in PACKINGS and names.rank(table.names[column]) == Rank.EXACT)
    ]
    if not clocks and (clock := run("hour", "minute", "second")):
        clocks = [clock + fraction * (len(clock) == 3)]
    if not clocks and dates:
        clocks = list(_numbers_of_day(table, dates[0], parts, fraction))
    if clocks and not dates and len(run("month", "day")) == 2 and kind_of(table.sample[first["month"]]) == "number":
        dates = [((first["month"], "month alone"), (first["day"], "text"))]
    clocks = [clock + _fraction_after(table, clock, parts) for clock in clocks]

    fields = [date for date in dates if (len(date) > 1 or date[0][1] == "six digits") and not clocks]
    for clock in clocks:
        stem = names.stem(table.names[clock[0][0]])
        alike = [date for date in dates if names.stem(table.names[date[0][0]]) == stem]
        fields += [date + clock + run("half") + run("zone") for date in alike or dates]
        if not dates and clock[0][1] == "clock":
            fields += islice(_dates_beside(table, clock[0][0], parts), 1)
        if len(fields) > _MOST_PAIRS:
            raise InputError("many dates and times of day could be paired: name the two with --time DATE,TIME")
    if not dates and len(clock := run("hour", "minute", "second")) == 3:
        fields.append(clock + fraction)
    if not clocks and fraction and "second" in first:
        fields.append(((first["second"], "whole"), *fraction))
    if not fields and fraction and (whole := fraction[0][0] - 1) in parts:
        is_stamp = parts[whole] == "whole" or epoch_unit(numbers_in(table.sample[whole])) == "s"
        if (is_stamp or parts[whole] == "clock") and _fraction_after(table, ((whole, "whole"),), parts):
            fields.append(((whole, "whole"), *fraction))
    if "zone" in first:
        fields += [((column, part), *run("zone")) for column, part in parts.items() if part == "whole"]
    return [field for joined in fields if (field := _usable(table, Field(joined)))]


def _numbers_of_day(table: Table, date: Parts, parts: dict[int, str | None], fraction: Parts) -> Iterator[Parts]:
    """Yield the numbers that prove to be the time within a date: packed, or counted in a named unit."""
    for column, part in parts.items():
        name, is_next = table.names[column], column == date[-1][0] + 1
        rank, unit = names.rank(name), "s" if part == "second" else names.unit_in(name)
        if part in PACKINGS and (rank > Rank.SILENT or (is_next and rank == Rank.SILENT)):
            if proven_packing([numbers_in(table.sample[column])]) == part:
                yield ((column, part),)
        elif unit and rank > Rank.NEVER and (column, part) not in (*date, *fraction):
            rest = fraction * (part == "second")
            if starts_each_day(table, column, date, rest, 86400e9 / NANOSECONDS[unit]):
                yield ((column, f"{unit} of day"), *rest)


def _fraction_after(table: Table, stamp: Parts, parts: dict[int, str | None]) -> Parts:
    """Return the next column if it holds the stamp's fractions of a second.

    They are spread evenly over the second, and keep the rows of one second in order. A latency in a column of
    the same name does neither.
    """
    column, last = stamp[-1][0] + 1, stamp[-1][1]
    part = parts.get(column)
    if part not in FRACTIONS or last not in ("whole", "clock", "HHMMSS"):
        return ()
    shares = numbers_in(table.sample[column]) / 10 ** FRACTIONS[part]
    is_even = len(shares) >= TELLING_ROWS and np.allclose(
        np.quantile(shares, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.15
    )
    is_whole = all(re.search(r"(^\d*|:\d\d?:\d)\d$", text) for text in filled_cells(table.sample[column - 1][:100]))
    wholes = np.array(as_text(table.sample[column - 1]).to_pylist())
    ties = np.diff(shares)[wholes[1:] == wholes[:-1]] if len(shares) == len(wholes) else shares[:0]
    return ((column, part),) if is_even and is_whole and direction(np.cumsum(np.append(0, ties))) else ()


def _dates_beside(table: Table, clock: int, parts: dict[int, str | None]) -> Iterator[Parts]:
    """Yield the columns around a time of day that spell a date with it, as "Jun", "14" and "03-14" do."""
    for start in range(clock - 3, clock):
        columns = range(start, clock + 1 + (parts.get(clock + 1) in ("half", "year")))
        if all(column in parts for column in columns):
            text = as_text(Field(as_written_parts(columns)).cells(table.sample))
            for stamps in (read_stamps(text, Reading(order)) for order in ("mdy", "dmy", "ymd")):
                is_number = all(kind_of(table.sample[column]) == "number" for column in range(start, clock))
                if stamps.valid.mean() >= SHARE_VALID and (not is_number or direction(stamps.seconds[stamps.valid])):
                    yield as_written_parts(columns)


def _usable(table: Table, field: Field) -> Field | None:
    """Drop a column called "zone" that holds no time zones, and any field whose parts make no stamp."""
    if kind_of(field.cells(table.sample)):
        return field
    if field.parts[-1][1] == "zone" and len(field.parts) > 2:
        return _usable(table, Field(field.parts[:-1]))
    return None


def unused_part(table: Table, field: Field, kind: str | None) -> str | None:
    """Return a note on a column that may hold a part of the stamp which the field lacks."""
    for column, name in enumerate(table.names):
        if column in field.columns or names.is_length(name):
            continue
        part, is_named = names.part(name), names.rank(name) > Rank.SILENT
        if kind == "date":
            is_part = part in ("hour", "minute", "second") or (is_named and kind_of(table.sample[column]) != "date")
            is_part = is_part or (column == field.columns[-1] + 1 and starts_each_day(table, column, field.parts))
        elif kind == "clock":
            is_part = part == "day" or names.names_a_date(name)
        else:
            is_part = part == "fraction" and part_of(table, column) in FRACTIONS
            is_part = is_part and not re.search(r"[.,]\d+$", " ".join(filled_cells(field.cells(table.sample)[:1])))
        if is_part:
            label = names.label(table.names, column)
            both = ",".join([field.label(table), label][:: -1 if kind == "clock" else 1])
            spelling = ", and the spelling of both in --time-format" * (kind == "clock")
            return (
                f"The column {label!r:.60} was not used. If it is a part of the time, give --time {both!r}{spelling}."
            )
    return None
