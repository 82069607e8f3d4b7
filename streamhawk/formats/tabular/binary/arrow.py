"""Parquet and Arrow files, whose columns have types."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells, from_text, to_mask, to_numpy
from streamhawk.formats.inputs import Input
from streamhawk.formats.table import BLOCK_ROWS, LABELS, SAMPLE_ROWS, Block, Table, row_place
from streamhawk.formats.tabular.binary.libraries import reading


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
        with reading(self.format):
            sample = _flatten(pa.concat_tables(parts)[:SAMPLE_ROWS])
            self.names, self.complete = sample.column_names, n_rows < SAMPLE_ROWS
            self.sample = [_from_arrow(column.combine_chunks()) for column in sample.columns]
            self._roots = parts[0].column_names
            self.in_utc = frozenset(i for i, kind in enumerate(sample.schema.types) if getattr(kind, "tz", None))

    def _batches(self, columns: list[str] | None, size: int) -> Iterator[pa.Table]:
        with reading(self.format):
            for batch, share in self._stored_batches(columns, size):
                batch.validate(full=True)
                self._source.position = int(share * (self._source.size or 0))
                yield pa.Table.from_batches([batch])

    def _stored_batches(self, columns: list[str] | None, size: int) -> Iterator[tuple[pa.RecordBatch, float]]:
        if self.format == "Parquet":
            from streamhawk.formats.tabular.binary.parquet import parquet_batches

            yield from parquet_batches(self._path, columns, size)
            return
        with pa.OSFile(str(self._path)) as file:
            if self._head.startswith(b"ARROW1"):
                reader = pa.ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = pa.ipc.open_stream(file)
            yield from ((batch, file.tell() / file.size()) for batch in batches)

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        chosen = [self.names[column] for column in wanted]
        is_plain = all(self._roots.count(name) == 1 == self.names.count(name) and "." not in name for name in chosen)
        first = 0
        for batch in self._batches(chosen if is_plain else None, BLOCK_ROWS):
            flat = _flatten(batch)
            columns = {column: flat[self.names[column] if is_plain else column] for column in wanted}
            yield partial(self._block, columns, wanted, first)
            first += len(batch)

    def _block(self, columns: dict[int, pa.ChunkedArray], wanted: Mapping[int, pa.DataType], first: int) -> Block:
        with reading(self.format):
            cells = {c: _from_arrow(array.combine_chunks(), wanted[c] == LABELS) for c, array in columns.items()}
        return Block(cells, partial(row_place, first))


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
