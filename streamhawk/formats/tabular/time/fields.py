"""A time as it stands in a table: in one column, or spread over several."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from streamhawk.formats import names
from streamhawk.formats.cells import Cells, as_text, from_numpy, from_text, take
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.options import NANOSECONDS, ReadOptions
from streamhawk.formats.stamps.dates import full_year
from streamhawk.formats.stamps.numeric import NumericTimes
from streamhawk.formats.stamps.packed import PACKED_DATES, PACKINGS, clock_text
from streamhawk.formats.stamps.parser import TimeParser, kind_of
from streamhawk.formats.stamps.written import ClockTimes, DateTimes
from streamhawk.formats.table import Table

MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)Z?$"
FRACTIONS = {"ms": 3, "us": 6, "ns": 9}
# What stands before a part in the text of a stamp, if not a space, and what follows it if it is the last.
_BEFORE = {"month": "-", "day": "-", "day of year": "-", "minute": ":", "second": ":", **dict.fromkeys(FRACTIONS, ".")}
_AFTER = {"hour": ":00", "six digits": " 00:00"}
_PADDED = {**FRACTIONS, "six digits": 6, "day of year": 3}
_MONTHS = "? Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
Parts = tuple[tuple[int, str], ...]


@dataclass(frozen=True)
class Field:
    """The columns of a time, each with the part that it holds, such as "whole", "date" or "minute".

    The part "row" holds no time: each row comes one unit after the one before.
    """

    parts: Parts

    @classmethod
    def single(cls, column: int) -> "Field":
        return cls(((column, "whole"),))

    @property
    def columns(self) -> list[int]:
        return [column for column, _ in self.parts]

    def label(self, table: Table) -> str:
        """Return the field as ``--time`` takes it."""
        return (
            "row"
            if self.parts[0][1] == "row"
            else ",".join(names.label(table.names, column) for column in self.columns)
        )

    def cells(self, columns: Mapping[int, Cells] | list[Cells]) -> Cells:
        """Return the field's cells, joined into the text of one stamp if there are several."""
        if self.parts == ((self.parts[0][0], "whole"),):
            return columns[self.parts[0][0]]
        if self.parts[0][1] == "row":
            return np.ones(len(columns[self.parts[0][0]]))
        import pyarrow.compute as pc

        pieces = []
        for column, part in self.parts:
            pieces += [from_text([_BEFORE.get(part, " ")])[0], _tidy(pc, as_text(columns[column]), part)]
        return pc.binary_join_element_wise(*pieces[1:], *from_text([_AFTER.get(self.parts[-1][1], ""), ""]))

    def kind(self, table: Table, options: ReadOptions) -> str | None:
        """Return what the field's sample holds. Given a unit, 20210304 is a number."""
        return kind_of(self.cells(table.sample), options.unit is None and not options.gaps, options.time_format)

    def parser(self, table: Table, options: ReadOptions, look_ahead: bool = False) -> TimeParser:
        """Set up a parser on the sample. With ``look_ahead``, a doubt is settled by the rest of the table."""
        sample, kind = self.cells(table.sample), self.kind(table, options)
        if kind == "clock":
            return ClockTimes(sample, replace(options, unit="s") if options.gaps else options)
        if kind in ("date", "datetime") or options.time_format:
            rest: Callable[[], Any] = partial(self.all_cells, table) if look_ahead else list
            return DateTimes(sample, options, rest, self.columns[0] in table.in_utc)
        return NumericTimes(
            sample, table.names[self.columns[0]], replace(options, unit=options.unit or table.unit), table.decimal
        )

    def all_cells(self, table: Table) -> Iterator[Cells]:
        """Yield the field's cells in each block of the table."""
        for job in table.blocks(dict.fromkeys(self.columns, pa.string())):
            yield self.cells(job().columns)


def _tidy(pc: Any, text: pa.Array, part: str) -> pa.Array:
    text = pc.utf8_trim_whitespace(text)
    if part == "midnight":
        return pc.replace_substring_regex(text, MIDNIGHT, "")
    if part == "serial":
        days, bad = read_numbers(text, ".")
        bad |= (days % 1 != 0) | (days < 0) | (days > 10**6)
        dates = np.datetime64("1899-12-30") + np.where(bad, 0, days).astype("m8[D]")
        return pc.if_else(from_numpy(bad.view(np.uint8)).cast(pa.bool_()), text, as_text(dates))
    if part in ("year", "month", "day", "hour", "minute"):
        text = pc.replace_substring_regex(text, r"\.0+$", "")
    if part == "year" and len(text) and pc.max(pc.utf8_length(text)).as_py() <= 2:
        years, bad = read_numbers(text, ".")
        return as_text(np.where(bad, 0, full_year(years.astype(np.int64))))
    if part in _PADDED:
        digits = pc.replace_substring_regex(text, r"\.0+$|[, '](\d{3})", r"\1")
        return pc.utf8_lpad(digits, _PADDED[part], "0")
    if part == "whole":
        # Or the fraction alone would pass for the time.
        return pc.replace_substring_regex(text, "^$", "?")
    if part == "month alone":
        months, bad = read_numbers(text, ".")
        rows = np.where(bad | (months < 1) | (months > 12), 0, months).astype(np.int64)
        return take(from_text(_MONTHS), rows)
    if part in PACKED_DATES:
        return pc.replace_substring_regex(text, *PACKED_DATES[part])
    if part in PACKINGS:
        return clock_text(text, part)
    if part.endswith(" of day"):
        return clock_text(text, None, NANOSECONDS[part.split()[0]])
    return text
