"""The columns that ``--time`` names."""

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.cells import as_text
from streamhawk.formats.stamps.parser import are_valid_dates, kind_of
from streamhawk.formats.table import Table
from streamhawk.formats.tabular.time.fields import FRACTIONS, Field
from streamhawk.formats.tabular.time.parts import CALENDAR, DATES, as_written_parts, numbers_in, part_of


def named_field(table: Table, wanted: str | int, time_format: str | None) -> Field:
    """Return the field that ``--time`` names: a column, or several with commas between them."""
    if (column := names.find(table.names, wanted, "--time")) is not None:
        return Field.single(column)
    found = [names.find(table.names, piece, "--time") for piece in str(wanted).split(",")]
    columns = [column for column in found if column is not None]
    if len(columns) < len(found) or len(found) < 2:
        raise InputError(f"--time {wanted!r} names no column: {names.listing(table.names)}")
    as_written = Field(as_written_parts(columns))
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
    if len(parts) == 2 and parts[1] in DATES and parts[0] not in DATES:
        columns, parts = columns[::-1], parts[::-1]
    order = list(CALENDAR)
    if parts[0] in DATES and parts[1] in (None, "second", *FRACTIONS) and len(numbers_in(table.sample[columns[1]])):
        parts[1] = f"{names.unit_in(table.names[columns[1]]) or 's'} of day"
    elif parts[-1] in FRACTIONS and len(parts) == 2:
        parts[0] = "whole"
    elif parts[0] not in (*DATES, "whole", "hour") and not any(table.names[c] for c in columns):
        # Columns with no telling names are taken from the year down.
        parts = [part if part == "clock" else default for part, default in zip(parts, order, strict=False)]
    known = [(column, part) for column, part in zip(columns, parts, strict=False) if part]
    if len(known) < len(columns):
        return None
    return Field(tuple(sorted(known, key=lambda item: order.index(item[1]) if item[1] in order[:3] else 3)))
