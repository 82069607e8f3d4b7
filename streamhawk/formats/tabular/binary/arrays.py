"""NumPy's arrays, and whatever can be sliced like them, as tables."""

import math
import sys
import tokenize
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.core.options import MAX_CHANNELS
from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells, decode, from_numpy, from_text, to_numpy
from streamhawk.formats.inputs import Input
from streamhawk.formats.table import BLOCK_ROWS, SAMPLE_ROWS, Block, Table, row_place
from streamhawk.formats.tabular.sequences import SEQUENCE, are_sequences

MOST_COLUMNS = 1000
_SURVEYED_ROWS = 50


class ArrayTable(Table):
    """Flat arrays of one length, by name."""

    def __init__(self, source: Input, format: str, names: Sequence[str], columns: Sequence[Any]) -> None:
        super().__init__()
        self._source, self._columns = source, columns
        self.format, self.names = format, list(names)
        if not columns or not len(columns[0]):
            raise InputError("it holds no events")
        self.sample = [_from_array(column[:SAMPLE_ROWS]) for column in columns]
        self.complete = len(columns[0]) <= SAMPLE_ROWS

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        n_rows = len(self._columns[0])
        for first in range(0, n_rows, BLOCK_ROWS):
            self._source.position = (self._source.size or 0) * min(first + BLOCK_ROWS, n_rows) // n_rows
            yield partial(self._block, first, wanted)

    def _block(self, first: int, wanted: Mapping[int, pa.DataType]) -> Block:
        cells = {}
        for column, kind in wanted.items():
            values = self._columns[column][first : first + BLOCK_ROWS]
            cells[column] = _from_array(
                values.view(np.uint8) if values.dtype == bool and kind == pa.int64() else values
            )
        return Block(cells, partial(row_place, first))


class SequenceArrays(ArrayTable):
    """Sequences that lie end to end in ``times``, each up to its place in ``ends``."""

    def __init__(self, source: Input, format: str, name: str, times: Any, ends: Any, labels: Sequence[str]) -> None:
        super().__init__(source, format, [name, SEQUENCE], [times, _Names(ends, labels)])
        self.default_time, self.sequence, self.are_apart = 0, 1, len(labels) > 1
        self.are_channels = len(labels) <= MAX_CHANNELS

    @classmethod
    def of(cls, source: Input, format: str, name: str, lists: Mapping[str, NDArray[Any]]) -> "SequenceArrays":
        """Join sequences that are given by their names."""
        ends = np.cumsum([len(values) for values in lists.values()])
        filled = [values for values in lists.values() if len(values)]
        if len({values.dtype.kind in "iuf" or values.dtype.kind for values in filled}) > 1:
            raise InputError("its sequences hold times of different types: choose one with --time")
        return cls(source, format, name, np.concatenate(filled or [np.empty(0)]), ends, list(lists))


class _Names:
    """The name of the sequence of each row, without an array of them all."""

    def __init__(self, ends: NDArray[Any], labels: Sequence[str]) -> None:
        self._ends, self._labels = ends, np.array(labels, object)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        return self._labels[np.searchsorted(self._ends, np.arange(*rows.indices(self._ends[-1])), "right")]


def array_table(source: Input, format: str, array: NDArray[Any], time_is_named: bool) -> Table:
    """Return the table of one array: times, a matrix with a row or a column for each event, or records."""
    if array.dtype.names and array.ndim == 1:
        names = [name for name in array.dtype.names if array[name].ndim == 1]
        return ArrayTable(source, format, names, [array[name] for name in names])
    shape = [side for side in array.shape if side != 1]
    if len(shape) > 2 or array.dtype.names or (len(shape) == 2 and min(shape) > MOST_COLUMNS):
        raise InputError(f"it has the shape {array.shape}: save a list of times, or a row for each event")
    matrix = array.reshape(shape if len(shape) == 2 else (math.prod(shape), 1))
    # Two rising rows may as well be an index and the times.
    may_be_sequences = not time_is_named and matrix.dtype.kind == "f" and len(matrix) > 2
    if may_be_sequences and are_sequences(list(map(_unpadded, matrix[:_SURVEYED_ROWS])), len(matrix)):
        return SequenceArrays.of(source, format, "", {str(i): _unpadded(row) for i, row in enumerate(matrix)})
    # Events outnumber fields, so a wide matrix has a column for each event.
    columns = list(matrix if 10 * len(matrix) < matrix.shape[1] else matrix.T)
    return ArrayTable(source, format, [""] * len(columns), columns)


def _unpadded(row: NDArray[Any]) -> NDArray[Any]:
    """Drop the zeros or NaN that fill a row up."""
    return row[: np.flatnonzero((row != 0) & ~np.isnan(row)).max(initial=-1) + 1]


class PickledError(InputError):
    """An array holds Python objects."""


def load_array(path: Path) -> NDArray[Any]:
    """Map a .npy file into memory."""
    try:
        return np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
        if "objects" in str(error):
            raise PickledError("it holds Python objects, which can run code: save numbers or datetime64") from None
        raise InputError(f"its NumPy data is truncated or damaged ({str(error)[:120]}): copy it again") from None


def _from_array(values: NDArray[Any]) -> Cells:
    values = np.array(values, values.dtype.newbyteorder("="))
    if values.dtype.kind == "f" and values.itemsize < 8:
        return to_numpy(from_numpy(values.astype(np.float32)).cast(pa.string()).cast(pa.float64()), np.float64)
    if values.dtype.kind in "iuf" or (values.dtype.kind in "mM" and _has_fixed_unit(values.dtype)):
        return values
    if values.dtype.kind == "M":
        return values.astype("M8[ns]" if np.datetime_data(values.dtype)[0] not in "YM" else "M8[D]")
    if values.dtype.kind == "U" and values.view(np.uint32).max(initial=0) > sys.maxunicode:
        raise InputError("its NumPy data is damaged (the text holds no characters): copy it again")
    return from_text([decode(value) if isinstance(value, bytes) else str(value) for value in values.tolist()])


def _has_fixed_unit(dtype: np.dtype[Any]) -> bool:
    return np.datetime_data(dtype)[0] in ("W", "D", "h", "m", "s", "ms", "us", "ns")
