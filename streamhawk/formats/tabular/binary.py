"""Parquet, Arrow and NumPy files, whose columns have types."""

import math
import sys
import tokenize
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells, decode, from_numpy, from_text, to_mask, to_numpy
from streamhawk.formats.inputs import Input
from streamhawk.formats.table import LABELS, SAMPLE_ROWS, Block, Table

_BLOCK_ROWS = 1 << 17
_MOST_COLUMNS = 1000


def open_binary(source: Input, head: bytes) -> Table:
    """Open a file whose first bytes show one of these formats."""
    return NumpyTable(source) if head.startswith(b"\x93NUMPY") else ArrowTable(source, head)


def _place(first: int, row: int) -> str:
    return f"row {first + row} (counted from 0)"


class ArrowTable(Table):
    """A Parquet, Feather or Arrow file. The fields of a struct are columns."""

    def __init__(self, source: Input, head: bytes) -> None:
        super().__init__()
        self._source, self._path, self._head = source, source.as_file(), head
        self.format = "Parquet" if head.startswith(b"PAR1") else "Arrow"
        parts, n_rows = [], 0
        for batch in self._batches(None, SAMPLE_ROWS):
            parts.append(batch)
            n_rows += len(batch)
            if n_rows >= SAMPLE_ROWS:
                break
        if not n_rows:
            raise InputError("it holds no events")
        with self._readable():
            sample = _flatten(pa.concat_tables(parts)[:SAMPLE_ROWS])
            self.names, self.complete = sample.column_names, n_rows < SAMPLE_ROWS
            self.sample = [_from_arrow(column.combine_chunks()) for column in sample.columns]
            self._roots = parts[0].column_names
            self.in_utc = frozenset(i for i, kind in enumerate(sample.schema.types) if getattr(kind, "tz", None))

    @contextmanager
    def _readable(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            reason = str(error).partition("\n")[0][:120]
            raise InputError(f"its {self.format} data is truncated or damaged ({reason}): copy it again") from None

    def _batches(self, columns: list[str] | None, size: int) -> Iterator[pa.Table]:
        with self._readable(), pa.OSFile(str(self._path)) as file:
            if self.format == "Parquet":
                from pyarrow.parquet import ParquetFile

                parquet = ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, coerce_int96_timestamp_unit="us")
                batches, total = parquet.iter_batches(size, columns=columns), parquet.metadata.num_rows
            elif self._head.startswith(b"ARROW1"):
                reader = pa.ipc.open_file(file)
                batches, total = map(reader.get_batch, range(reader.num_record_batches)), 0
            else:
                batches, total = pa.ipc.open_stream(file), 0
            done = 0
            for batch in batches:
                batch.validate(full=True)
                done += len(batch)
                share = done / total if total else file.tell() / file.size()
                self._source.position = int(share * (self._source.size or 0))
                yield pa.Table.from_batches([batch])

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        chosen = [self.names[column] for column in wanted]
        is_plain = all(self._roots.count(name) == 1 == self.names.count(name) and "." not in name for name in chosen)
        first = 0
        for batch in self._batches(chosen if is_plain else None, _BLOCK_ROWS):
            flat = _flatten(batch)
            columns = {column: flat[self.names[column] if is_plain else column] for column in wanted}
            yield partial(self._block, columns, wanted, first)
            first += len(batch)

    def _block(self, columns: dict[int, pa.ChunkedArray], wanted: Mapping[int, pa.DataType], first: int) -> Block:
        with self._readable():
            cells = {c: _from_arrow(array.combine_chunks(), wanted[c] == LABELS) for c, array in columns.items()}
        return Block(cells, partial(_place, first))


def _flatten(table: pa.Table) -> pa.Table:
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _from_arrow(array: pa.Array, is_label: bool = False) -> Cells:
    if pa.types.is_dictionary(array.type):
        names = array.dictionary
        # polars writes text as views, from which Arrow cannot take.
        array = (names.cast(pa.string()) if pa.types.is_string_view(names.type) else names).take(array.indices)
    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        counts = to_numpy(array, np.int64)
        if array.null_count:
            counts = np.where(to_mask(array.is_null()), np.iinfo(np.int64).min, counts)
        return counts.view(f"{'M' if pa.types.is_timestamp(kind) else 'm'}8[{kind.unit}]")
    if (pa.types.is_integer(kind) or pa.types.is_float64(kind)) and not array.null_count:
        return to_numpy(array, str(kind).replace("double", "float64"))
    try:
        # Through text, the float32 nearest to 0.1 becomes 0.1.
        text = array.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        if is_label:
            return from_text([str(value) for value in array.to_pylist()])
        return from_text([f"<{kind}>"[:40]] * len(array))
    return text.fill_null(from_text([""])[0]) if text.null_count else text


class NumpyTable(Table):
    """A .npy file: times, a matrix with a row or a column for each event, or a structured array."""

    format = "NumPy array"

    def __init__(self, source: Input) -> None:
        super().__init__()
        self._source = source
        array = _load_array(source)
        if array.dtype.names and array.ndim == 1:
            self.names = [name for name in array.dtype.names if array[name].ndim == 1]
            self._columns = [array[name] for name in self.names]
        else:
            shape = [side for side in array.shape if side != 1]
            if len(shape) > 2 or array.dtype.names or (len(shape) == 2 and min(shape) > _MOST_COLUMNS):
                raise InputError(f"it has the shape {array.shape}: save a list of times, or a row for each event")
            matrix = array.reshape(shape if len(shape) == 2 else (math.prod(shape), 1))
            # Events outnumber fields, so a wide matrix has a column for each event.
            self._columns = list(matrix if 10 * len(matrix) < matrix.shape[1] else matrix.T)
            self.names = [""] * len(self._columns)
        if not self._columns or not len(self._columns[0]):
            raise InputError("it holds no events")
        self.sample = [_from_array(column[:SAMPLE_ROWS]) for column in self._columns]
        self.complete = len(self._columns[0]) <= SAMPLE_ROWS

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        n_rows = len(self._columns[0])
        for first in range(0, n_rows, _BLOCK_ROWS):
            self._source.position = (self._source.size or 0) * min(first + _BLOCK_ROWS, n_rows) // n_rows
            yield partial(self._block, first, wanted)

    def _block(self, first: int, wanted: Mapping[int, pa.DataType]) -> Block:
        cells = {column: _from_array(self._columns[column][first : first + _BLOCK_ROWS]) for column in wanted}
        return Block(cells, partial(_place, first))


def _load_array(source: Input) -> NDArray[Any]:
    """Map a .npy file into memory."""
    try:
        return np.load(source.as_file(), mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, tokenize.TokenError) as error:
        if isinstance(error, InputError):
            raise
        if "objects" in str(error):
            raise InputError("it holds Python objects, which can run code: save numbers or datetime64") from None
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
