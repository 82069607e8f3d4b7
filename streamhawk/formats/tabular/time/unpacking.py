"""Telling whether a column of plain numbers holds packed stamps."""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.formats import names
from streamhawk.formats.cells import as_text, show
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.dates import Reading, read_stamps
from streamhawk.formats.stamps.packed import PACKED_DATES, PACKINGS, are_telling, packing_of, proven_packing
from streamhawk.formats.table import GLANCE_BLOCKS, Table
from streamhawk.formats.tabular.time.fields import Field
from streamhawk.formats.tabular.time.parts import NEARLY_ALL, numbers_in


def unpacked(table: Table, field: Field, options: ReadOptions, look_ahead: bool) -> Field:
    """Return the field as a packed date or time of day, if its numbers prove to be that."""
    column, name = field.columns[0], table.names[field.columns[0]]
    if len(field.parts) > 1 or options.unit or options.time_format or options.gaps or table.unit or names.unit_in(name):
        return field
    sample = numbers_in(table.sample[column]) if field.kind(table, options) == "number" else np.empty(0)
    if packed := _packed_date(table, column, sample):
        return packed
    packing = proven_packing([sample])
    # The first rows of a busy exchange all lie in one minute, after 01:00.
    likely = None if packing or table.complete or not look_ahead else packing_of(sample)
    if likely and sample.min() >= 10.0 ** (4 + PACKINGS[likely]):
        packing = proven_packing(map(numbers_in, islice(field.all_cells(table), GLANCE_BLOCKS)))
    return Field(((column, packing),)) if packing else field


def _packed_date(table: Table, column: int, sample: NDArray[Any]) -> Field | None:
    """Recognise dates of ten or twelve digits, which have the size of epoch stamps."""
    if not len(sample) or sample.min() < 1e9 or sample.max() >= 1e12:
        return None
    distinct = np.unique(sample.astype(np.int64))
    if np.mean(distinct % 100 < 60) < NEARLY_ALL or not are_telling(distinct):
        return None
    for field in (Field(((column, part),)) for part in PACKED_DATES):
        text = as_text(field.cells({column: distinct}))
        if ":" in show(text, 0) and read_stamps(text, Reading("ymd")).valid.mean() >= NEARLY_ALL:
            return field
    return None
