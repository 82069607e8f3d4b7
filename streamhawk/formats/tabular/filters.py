"""``--where`` on the columns of a table."""

from collections.abc import Mapping, Sequence

import numpy as np

from streamhawk.formats import names
from streamhawk.formats.cells import Cells, to_labels
from streamhawk.formats.numbers import normalise
from streamhawk.formats.stamps.dates import Mask
from streamhawk.formats.table import Table
from streamhawk.formats.where import Condition


class RowFilter:
    """Tests each distinct cell once."""

    def __init__(self, table: Table, conditions: Sequence[Condition]) -> None:
        self._tests = [(names.require(table.names, condition.field, "--where"), condition) for condition in conditions]
        self._has_commas = table.decimal == ","
        self.columns = [column for column, _ in self._tests]

    def rejects(self, columns: Mapping[int, Cells], n_rows: int) -> Mask:
        """Mark the rows that fail a condition."""
        rejected, none = np.zeros((2, n_rows), np.bool_)
        for column, condition in self._tests:
            labels = to_labels(columns[column], none)
            cells = ((self._has_commas and "," in cell and normalise(cell, ",")) or cell for cell in labels.names)
            rejected |= ~np.fromiter(map(condition.holds, cells), np.bool_, len(labels.names))[labels.codes]
        return rejected
