"""Finding the columns over which a table spreads one stamp."""

import re
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.cells import Cells, as_text, show
from streamhawk.formats.names import Rank
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.options import NANOSECONDS, ReadOptions
from streamhawk.formats.stamps.dates import Reading, days_in_order, read_stamps
from streamhawk.formats.stamps.numeric import are_day_numbers, epoch_unit
from streamhawk.formats.stamps.packed import PACKED_DATES, PACKINGS, are_telling, packing_of, proven_packing
from streamhawk.formats.stamps.parser import are_valid_dates, direction, kind_of
from streamhawk.formats.table import GLANCE_BLOCKS, TELLING_ROWS, Table
from streamhawk.formats.tabular.fields import FRACTIONS, MIDNIGHT, Field, Parts

_MOST_PAIRS = 100
_DATES = ("date", "midnight", "serial", "six digits")
# The parts of a stamp from the year down, and the values that each can have.
_CALENDAR = {
    "year": (0, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 61),
}
_NEARLY_ALL = 0.99  # a few bad rows must not turn stamps into numbers
_SHARE_VALID = 0.95  # of the sample, for columns that are joined with no names to go by


def _numbers(cells: Cells) -> NDArray[Any]:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return np.empty(0)
    numbers, bad = read_numbers(cells, ".")
    return numbers[~bad]


def _filled(cells: Cells) -> list[str]:
    return [text for value in as_text(cells).to_pylist() if (text := value.strip())]


def part_of(table: Table, column: int) -> str | None:
    """Return the part of a stamp that a column can be, by its cells and its name."""
    cells, name = table.sample[column], table.names[column]
    kind, named = kind_of(cells), names.part(name)
    if kind in ("date", "clock"):
        return kind
    if kind == "datetime":
        return "midnight" if all(re.search(MIDNIGHT, value) for value in _filled(cells)) else "whole"
    if kind is None:
        is_half = {value.upper() for value in _filled(cells[:100])} in ({"AM"}, {"PM"}, {"AM", "PM"})
        return "half" if is_half else named if named in ("month", "zone") else None
    if named and named != "fraction":
        return named
    numbers = _numbers(cells)
    if not len(numbers):
        return None
    if named:
        unit = names.unit_in(name) or ""
        is_fraction = (numbers % 1 == 0) & (numbers >= 0) & (numbers < 10**9 // NANOSECONDS[unit])
        return unit if is_fraction.mean() >= _NEARLY_ALL else None
    if names.names_a_date(name) and not np.any(numbers % 1):
        is_serial = are_day_numbers(numbers, name) and len(_filled(cells)[0]) != 6
        if is_serial or _are_six_digit_dates(numbers):
            return "serial" if is_serial else "six digits"
    return None if names.unit_in(name) else packing_of(numbers)


def _are_six_digit_dates(numbers: NDArray[Any]) -> bool:
    if numbers.min() < 10_000 or numbers.max() > 999_999:
        return False
    first, other, last = (numbers.astype(np.int64) // scale % 100 for scale in (10_000, 100, 1))
    is_year_and_month = np.all((first >= 19) & (first <= 20) & (last <= 12))
    return not is_year_and_month and any(days_in_order(first, other, last, o)[1].all() for o in ("ymd", "dmy", "mdy"))


def joined_fields(table: Table, columns: list[int], time_format: str | None) -> list[Field]:
    """Return the times that the table spreads over several of these columns."""
    if time_format is not None:
        runs = (_as_text(columns[i : i + size]) for size in range(1, 7) for i in range(len(columns) - size + 1))
        if fitting := [f for f in map(Field, runs) if kind_of(f.cells(table.sample), time_format=time_format)]:
            return [field for field in fitting if len(field.parts) > 1]
    parts = {column: part_of(table, column) for column in columns}
    parts |= _calendar_by_values(table, parts)
    first = {part: column for column, part in reversed(parts.items())}

    def run(*wanted: str) -> Parts:
        return tuple((first[part], part) for part in takewhile(first.__contains__, wanted))

    fraction = next((run(unit) for unit in reversed(FRACTIONS) if unit in first), ())
    dates: list[Parts] = [((column, part),) for column, part in parts.items() if part in _DATES]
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
        is_stamp = parts[whole] == "whole" or epoch_unit(_numbers(table.sample[whole])) == "s"
        if (is_stamp or parts[whole] == "clock") and _fraction_after(table, ((whole, "whole"),), parts):
            fields.append(((whole, "whole"), *fraction))
    if "zone" in first:
        fields += [((column, part), *run("zone")) for column, part in parts.items() if part == "whole"]
    return [field for joined in fields if (field := _usable(table, Field(joined)))]


def _as_text(columns: Any) -> Parts:
    return tuple((column, "text") for column in columns)


def _calendar_by_values(table: Table, parts: dict[int, str | None]) -> dict[int, str]:
    """Find a year, month, day, hour and minute side by side, where names do not tell them or say "mm" twice."""
    for start in parts:
        if parts[start] == "year" or not table.names[start]:
            found = dict(takewhile(lambda item: _fits(table, *item, parts), enumerate(_CALENDAR, start)))
            # Five small numbers may be anything, unless they run in order.
            columns = [_numbers(table.sample[column]) for column in found][:5]
            if len(found) >= 5 and (columns[0].min() >= 1000 or parts[start] == "year" or _run_in_order(columns)):
                return found
    return {}


def _run_in_order(columns: list[NDArray[Any]]) -> bool:
    if len({len(values) for values in columns}) > 1 or len(columns[0]) < TELLING_ROWS:
        return False
    minutes = np.polyval(columns, 100)
    return (
        direction(minutes) != 0
        and 2 * len(np.unique(columns[0])) < len(minutes)
        and are_telling(minutes.astype(np.int64))
    )


def _fits(table: Table, column: int, part: str, parts: dict[int, str | None]) -> bool:
    if column not in parts or (names.part(table.names[column]) != part and len(table.names[column]) > 2):
        return False
    numbers, (low, high) = _numbers(table.sample[column]), _CALENDAR[part]
    if len(numbers) < _SHARE_VALID * len(table.sample[column]):
        return False
    if parts[column] == part:
        return True
    # Seconds fill their range. A magnitude that follows the minutes does not.
    is_typical = numbers.max() >= 30 or len(numbers) < TELLING_ROWS if part == "second" else not np.any(numbers % 1)
    return bool(low <= numbers.min() and numbers.max() <= high and is_typical)


def _numbers_of_day(table: Table, date: Parts, parts: dict[int, str | None], fraction: Parts) -> Iterator[Parts]:
    """Yield the numbers that prove to be the time within a date: packed, or counted in a named unit."""
    for column, part in parts.items():
        name, is_next = table.names[column], column == date[-1][0] + 1
        rank, unit = names.rank(name), "s" if part == "second" else names.unit_in(name)
        if part in PACKINGS and (rank > Rank.SILENT or (is_next and rank == Rank.SILENT)):
            if proven_packing([_numbers(table.sample[column])]) == part:
                yield ((column, part),)
        elif unit and rank > Rank.NEVER and (column, part) not in (*date, *fraction):
            rest = fraction * (part == "second")
            if _starts_each_day(table, column, date, rest, 86400e9 / NANOSECONDS[unit]):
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
    shares = _numbers(table.sample[column]) / 10 ** FRACTIONS[part]
    is_even = len(shares) >= TELLING_ROWS and np.allclose(
        np.quantile(shares, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.15
    )
    is_whole = all(re.search(r"(^\d*|:\d\d?:\d)\d$", text) for text in _filled(table.sample[column - 1][:100]))
    wholes = np.array(as_text(table.sample[column - 1]).to_pylist())
    ties = np.diff(shares)[wholes[1:] == wholes[:-1]] if len(shares) == len(wholes) else shares[:0]
    return ((column, part),) if is_even and is_whole and direction(np.cumsum(np.append(0, ties))) else ()


def _starts_each_day(table: Table, column: int, date: Parts, fraction: Parts = (), day: float = np.inf) -> bool:
    """Whether numbers count from each date's midnight: they keep to one order, but for a jump at each new date."""
    if kind_of(table.sample[column]) != "number":
        return False
    seconds, bad = read_numbers(table.sample[column], ".")
    bad = bad | (seconds < 0) | (seconds > day)
    if bad.mean() > 1 - _SHARE_VALID:
        return False
    seconds, days = seconds[~bad], np.array(as_text(Field(date).cells(table.sample)).to_pylist())[~bad]
    is_new, steps = days[1:] != days[:-1], np.diff(seconds)
    way = direction(np.cumsum(np.append(0, steps[~is_new])))
    if not is_new.any():
        return bool(way and fraction)
    return bool(way and (~is_new).sum() >= TELLING_ROWS and (steps[is_new] * way < 0).any())


def _dates_beside(table: Table, clock: int, parts: dict[int, str | None]) -> Iterator[Parts]:
    """Yield the columns around a time of day that spell a date with it, as "Jun", "14" and "03-14" do."""
    for start in range(clock - 3, clock):
        columns = range(start, clock + 1 + (parts.get(clock + 1) in ("half", "year")))
        if all(column in parts for column in columns):
            text = as_text(Field(_as_text(columns)).cells(table.sample))
            for stamps in (read_stamps(text, Reading(order)) for order in ("mdy", "dmy", "ymd")):
                is_number = all(kind_of(table.sample[column]) == "number" for column in range(start, clock))
                if stamps.valid.mean() >= _SHARE_VALID and (not is_number or direction(stamps.seconds[stamps.valid])):
                    yield _as_text(columns)


def _usable(table: Table, field: Field) -> Field | None:
    """Drop a column called "zone" that holds no time zones, and any field whose parts make no stamp."""
    if kind_of(field.cells(table.sample)):
        return field
    if field.parts[-1][1] == "zone" and len(field.parts) > 2:
        return _usable(table, Field(field.parts[:-1]))
    return None


def _packed_date(table: Table, column: int, sample: NDArray[Any]) -> Field | None:
    """Recognise dates of ten or twelve digits, which have the size of epoch stamps."""
    if not len(sample) or sample.min() < 1e9 or sample.max() >= 1e12:
        return None
    distinct = np.unique(sample.astype(np.int64))
    if np.mean(distinct % 100 < 60) < _NEARLY_ALL or not are_telling(distinct):
        return None
    for field in (Field(((column, part),)) for part in PACKED_DATES):
        text = as_text(field.cells({column: distinct}))
        if ":" in show(text, 0) and read_stamps(text, Reading("ymd")).valid.mean() >= _NEARLY_ALL:
            return field
    return None


def unpacked(table: Table, field: Field, options: ReadOptions, look_ahead: bool) -> Field:
    """Return the field as a packed date or time of day, if its numbers prove to be that."""
    column, name = field.columns[0], table.names[field.columns[0]]
    if len(field.parts) > 1 or options.unit or options.time_format or options.gaps or table.unit or names.unit_in(name):
        return field
    sample = _numbers(table.sample[column]) if field.kind(table, options) == "number" else np.empty(0)
    if packed := _packed_date(table, column, sample):
        return packed
    packing = proven_packing([sample])
    # The first rows of a busy exchange all lie in one minute, after 01:00.
    likely = None if packing or table.complete or not look_ahead else packing_of(sample)
    if likely and sample.min() >= 10.0 ** (4 + PACKINGS[likely]):
        packing = proven_packing(map(_numbers, islice(field.all_cells(table), GLANCE_BLOCKS)))
    return Field(((column, packing),)) if packing else field


def named_field(table: Table, wanted: str | int, time_format: str | None) -> Field:
    """Return the field that ``--time`` names: a column, or several with commas between them."""
    if (column := names.find(table.names, wanted, "--time")) is not None:
        return Field.single(column)
    found = [names.find(table.names, piece, "--time") for piece in str(wanted).split(",")]
    columns = [column for column in found if column is not None]
    if len(columns) < len(found) or len(found) < 2:
        raise InputError(f"--time {wanted!r} names no column: {names.listing(table.names)}")
    as_written = Field(_as_text(columns))
    if time_format is not None and kind_of(as_written.cells(table.sample), time_format=time_format):
        return as_written
    if (field := _by_parts(table, columns)) and kind_of(field.cells(table.sample), time_format=time_format):
        return field
    if time_format is not None or are_valid_dates(as_text(as_written.cells(table.sample))):
        return as_written
    raise InputError(
        f"the columns of --time {wanted!r} do not make a stamp: give a date and a time of day, "
        "or the spelling of the columns, with spaces between them, in --time-format"
    )


def _by_parts(table: Table, columns: list[int]) -> Field | None:
    parts = [part_of(table, column) for column in columns]
    if len(parts) == 2 and parts[1] in _DATES and parts[0] not in _DATES:
        columns, parts = columns[::-1], parts[::-1]
    order = list(_CALENDAR)
    if parts[0] in _DATES and parts[1] in (None, "second", *FRACTIONS) and len(_numbers(table.sample[columns[1]])):
        parts[1] = f"{names.unit_in(table.names[columns[1]]) or 's'} of day"
    elif parts[-1] in FRACTIONS and len(parts) == 2:
        parts[0] = "whole"
    elif parts[0] not in (*_DATES, "whole", "hour") and not any(table.names[c] for c in columns):
        # Columns with no telling names are taken from the year down.
        parts = [part if part == "clock" else default for part, default in zip(parts, order, strict=False)]
    known = [(column, part) for column, part in zip(columns, parts, strict=False) if part]
    if len(known) < len(columns):
        return None
    return Field(tuple(sorted(known, key=lambda item: order.index(item[1]) if item[1] in order[:3] else 3)))


def unused_part(table: Table, field: Field, kind: str | None) -> str | None:
    """Return a note on a column that may hold a part of the stamp which the field lacks."""
    for column, name in enumerate(table.names):
        if column in field.columns or names.is_length(name):
            continue
        part, is_named = names.part(name), names.rank(name) > Rank.SILENT
        if kind == "date":
            is_part = part in ("hour", "minute", "second") or (is_named and kind_of(table.sample[column]) != "date")
            is_part = is_part or (column == field.columns[-1] + 1 and _starts_each_day(table, column, field.parts))
        elif kind == "clock":
            is_part = part == "day" or names.names_a_date(name)
        else:
            is_part = part == "fraction" and part_of(table, column) in FRACTIONS
            is_part = is_part and not re.search(r"[.,]\d+$", " ".join(_filled(field.cells(table.sample)[:1])))
        if is_part:
            label = names.label(table.names, column)
            both = ",".join([field.label(table), label][:: -1 if kind == "clock" else 1])
            spelling = ", and the spelling of both in --time-format" * (kind == "clock")
            return (
                f"The column {label!r:.60} was not used. If it is a part of the time, give --time {both!r}{spelling}."
            )
    return None
