"""Which number of a date such as 03/04/21 is the day, which the month and which the year."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from streamhawk.errors import InputError
from streamhawk.formats.stamps.dates import NO_YEAR, Integers, days_in_order, group_by_shape
from streamhawk.formats.stamps.spelling import Layout
from streamhawk.formats.table import TELLING_ROWS

_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_MOST_RUNS = 10_000  # of rows with one date; more add no evidence
# Days that are taken for months, or for years, lie 28 times further apart or more.
_CLOSER = 10
_ROWS_A_DAY = 3  # a stream with so many events a day does not pause for a month after each day


class _Dates:
    """The three numbers of each run of rows with one date, and an example."""

    def __init__(self) -> None:
        self.runs: Integers = np.empty((0, 3), np.int64)
        self.n_rows = 0
        self.marks: set[str] = set()
        self.is_short = True  # no year has four digits
        self.example: tuple[str, Layout] | None = None

    def add(self, text: pa.Array) -> None:
        numbers = np.zeros((len(text), 3), np.int64)
        is_date = np.zeros(len(text), np.bool_)
        for group in group_by_shape(text):
            if (mark := group.layout.mark) is not None:
                is_date[group.rows] = True
                numbers[group.rows] = np.stack(np.broadcast_arrays(*group.unordered()), axis=1)
                self.marks.add(mark)
                self.is_short &= group.layout.digits("year") < 4
                self.example = self.example or (group.characters[0].tobytes().decode(), group.layout)
        self.n_rows += int(is_date.sum())
        runs = np.concatenate([self.runs, numbers[is_date]])
        self.runs = runs[np.diff(runs, axis=0, prepend=-2).any(axis=1)][-_MOST_RUNS:]

    @property
    def has_years(self) -> bool:
        return bool((self.runs[:, 2] != NO_YEAR).any())

    def readings(self) -> dict[str, Integers]:
        """Return the days under each order that is still possible, the most usual order first."""
        orders = ["dmy", "mdy"] if self.has_years else ["mdy", "dmy"]
        orders += ["ymd"] * (self.is_short and self.has_years and self.example[1].digits("first") == 2)  # type: ignore[index]
        first, other, last = self.runs.T
        read = {order: days_in_order(first, other, last, order) for order in orders}
        n_valid = {order: int(valid.sum()) for order, (_, valid) in read.items()}
        found = {order: days[valid] for order, (days, valid) in read.items() if n_valid[order] == max(n_valid.values())}
        # Where points divide a whole date, the month does not lead.
        if "dmy" in found and self.marks == {"."} and self.has_years:
            found.pop("mdy", None)
        if "ymd" in found and any(_span(days) < _span(found["ymd"]) for days in found.values()):
            del found["ymd"]
        return found

    def choice(self) -> str | None:
        """Return the order that the rows so far show, if they show one."""
        readings = self.readings()
        best, *others = sorted(readings, key=lambda order: _span(readings[order]))
        if not others:
            return best
        if not self.is_short or self.n_rows < TELLING_ROWS:
            return None
        is_closer = _CLOSER * _span(readings[best]) < _span(readings[others[0]])
        is_alone_in_order = _runs_one_way(readings[best]) and not any(_runs_one_way(readings[o]) for o in others)
        return best if is_alone_in_order or (is_closer and self.n_rows >= _ROWS_A_DAY * len(self.runs)) else None

    def describe(self, order: str) -> str:
        """Say what the example is under an order, and give the flag for that."""
        assert self.example is not None
        text, layout = self.example
        if order == "ymd":
            return f"the year first (--time-format {_year_first_format(text, layout)!r})"
        return f"the {_FIRST[order]} first (--{_FIRST[order]}-first)"


def settle_order(sample: pa.Array, rest: Iterable[pa.Array]) -> tuple[str | None, str | None]:
    """Return "dmy", "mdy" or "ymd", and a note. ``rest`` is the whole column, read for as long as a doubt lasts.

    An order is ruled out if it makes fewer valid dates than another. Dates with no four-digit year may also be
    told by the order and the closeness of the rows.
    """
    dates = _Dates()
    dates.add(sample)
    if dates.example is None:
        return None, None
    if not (order := dates.choice()):
        everything = _Dates()
        for text in rest:
            everything.add(text)
            dates = everything if everything.example else dates
            if order := dates.choice():
                break
    assert dates.example is not None
    readings, example = dates.readings(), dates.example[0].strip()
    if order is None:
        # Within one day, the order moves only the origin.
        if not (dates.is_short and len(dates.runs) == 1):
            also = f"; or they may have {dates.describe('ymd')}" if "ymd" in readings else ""
            raise InputError(
                f"dates such as {example!r} may have the day or the month first: "
                f"say which with --day-first or --month-first{also}"
            )
        order = next(iter(readings))
    note = f"Dates were read with the {_FIRST[order]} first."
    if others := [dates.describe(other) for other in readings if other != order]:
        note = f"Dates such as {example!r} were read with {dates.describe(order)}, but may have {' or '.join(others)}."
    return order, note


def _span(days: Integers) -> int:
    return int(np.ptp(days)) if len(days) else 0


def _runs_one_way(days: Integers) -> bool:
    steps = np.diff(days)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _year_first_format(text: str, layout: Layout) -> str:
    """Write the ``--time-format`` of a stamp whose year comes first."""
    codes: dict[str, Any] = {"first": "%y", "other": "%m", "year": "%d", "minute": "%M", "second": "%S"}
    codes |= {"hour": "%H" if layout.afternoon is None else "%I", "fraction": "%3f" if layout.counted else "%f"}
    data = text.encode()
    for name, (start, end) in sorted(layout.spans.items(), key=lambda item: item[1], reverse=True):
        data = data[:start] + codes[name].encode() + data[end:] if name in codes else data
    written = re.sub(r"(?i)(?<!%)[ap]\.?m\b\.?", "%p", data.decode().strip(" []"))
    return re.sub(r"(?<!%)[A-Z]{3,4}$", "%Z", re.sub(r"[+-]\d\d(:?\d\d)?$", "%z", written))
