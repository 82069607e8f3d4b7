"""What part of a stamp a column holds."""

import re
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.formats import names
from streamhawk.formats.cells import Cells, as_text
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.options import NANOSECONDS
from streamhawk.formats.stamps.dates import days_in_order
from streamhawk.formats.stamps.numeric import are_day_numbers
from streamhawk.formats.stamps.packed import are_telling, packing_of
from streamhawk.formats.stamps.parser import direction, kind_of
from streamhawk.formats.table import TELLING_ROWS, Table
from streamhawk.formats.tabular.time.fields import MIDNIGHT, Field, Parts

DATES = ("date", "midnight", "serial", "six digits")
# The parts of a stamp from the year down, and the values that each can have.
CALENDAR = {
    "year": (0, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 61),
}
NEARLY_ALL = 0.99  # a few bad rows must not turn stamps into numbers
SHARE_VALID = 0.95  # of the sample, for columns that are joined with no names to go by


def numbers_in(cells: Cells) -> NDArray[Any]:
    """Return those of the cells that are numbers."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return np.empty(0)
    numbers, bad = read_numbers(cells, ".")
    return numbers[~bad]


def filled_cells(cells: Cells) -> list[str]:
    """Return the text of the cells that are not empty."""
    return [text for value in as_text(cells).to_pylist() if (text := value.strip())]


def as_written_parts(columns: Iterable[int]) -> Parts:
    """Return parts that are joined as they are written, with spaces between them."""
    return tuple((column, "text") for column in columns)


def part_of(table: Table, column: int) -> str | None:
    """Return the part of a stamp that a column can be, by its cells and its name."""
    cells, name = table.sample[column], table.names[column]
    kind, named = kind_of(cells), names.part(name)
    if kind in ("date", "clock"):
        return kind
    if kind == "datetime":
        return "midnight" if all(re.search(MIDNIGHT, value) for value in filled_cells(cells)) else "whole"
    if kind is None:
        is_half = {value.upper() for value in filled_cells(cells[:100])} in ({"AM"}, {"PM"}, {"AM", "PM"})
        return "half" if is_half else named if named in ("month", "zone") else None
    if named and named != "fraction":
        return named
    numbers = numbers_in(cells)
    if not len(numbers):
        return None
    if named:
        unit = names.unit_in(name) or ""
        is_fraction = (numbers % 1 == 0) & (numbers >= 0) & (numbers < 10**9 // NANOSECONDS[unit])
        return unit if is_fraction.mean() >= NEARLY_ALL else None
    if names.names_a_date(name) and not np.any(numbers % 1):
        is_serial = are_day_numbers(numbers, name) and len(filled_cells(cells)[0]) != 6
        if is_serial or _are_six_digit_dates(numbers):
            return "serial" if is_serial else "six digits"
    return None if names.unit_in(name) else packing_of(numbers)


def _are_six_digit_dates(numbers: NDArray[Any]) -> bool:
    if numbers.min() < 10_000 or numbers.max() > 999_999:
        return False
    first, other, last = (numbers.astype(np.int64) // scale % 100 for scale in (10_000, 100, 1))
    is_year_and_month = np.all((first >= 19) & (first <= 20) & (last <= 12))
    return not is_year_and_month and any(days_in_order(first, other, last, o)[1].all() for o in ("ymd", "dmy", "mdy"))


def calendar_by_values(table: Table, parts: dict[int, str | None]) -> dict[int, str]:
    """Find a year, month, day, hour and minute side by side, where names do not tell them or say "mm" twice."""
    for start in parts:
        if parts[start] == "year" or not table.names[start]:
            found = dict(takewhile(lambda item: _fits(table, *item, parts), enumerate(CALENDAR, start)))
            # Five small numbers may be anything, unless they run in order.
            columns = [numbers_in(table.sample[column]) for column in found][:5]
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
    numbers, (low, high) = numbers_in(table.sample[column]), CALENDAR[part]
    if len(numbers) < SHARE_VALID * len(table.sample[column]):
        return False
    if parts[column] == part:
        return True
    # Seconds fill their range. A magnitude that follows the minutes does not.
    is_typical = numbers.max() >= 30 or len(numbers) < TELLING_ROWS if part == "second" else not np.any(numbers % 1)
    return bool(low <= numbers.min() and numbers.max() <= high and is_typical)


def starts_each_day(table: Table, column: int, date: Parts, fraction: Parts = (), day: float = np.inf) -> bool:
    """Whether numbers count from each date's midnight: they keep to one order, but for a jump at each new date."""
    if kind_of(table.sample[column]) != "number":
        return False
    seconds, bad = read_numbers(table.sample[column], ".")
    bad = bad | (seconds < 0) | (seconds > day)
    if bad.mean() > 1 - SHARE_VALID:
        return False
    seconds, days = seconds[~bad], np.array(as_text(Field(date).cells(table.sample)).to_pylist())[~bad]
    is_new, steps = days[1:] != days[:-1], np.diff(seconds)
    way = direction(np.cumsum(np.append(0, steps[~is_new])))
    if not is_new.any():
        return bool(way and fraction)
    return bool(way and (~is_new).sum() >= TELLING_ROWS and (steps[is_new] * way < 0).any())
