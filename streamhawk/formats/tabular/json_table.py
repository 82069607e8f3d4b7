"""JSON and JSON Lines as a table.

A record is a time, an array of cells, an object, or a batch: an object whose arrays run side by side.
"""

from bisect import bisect_right
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import accumulate
from typing import Any

import pyarrow as pa

from streamhawk.formats import names
from streamhawk.formats.cells import from_values
from streamhawk.formats.inputs import Input
from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.paths import Steps, follow, resolve
from streamhawk.formats.table import SAMPLE_ROWS, Block, Table, UndecidedError
from streamhawk.formats.tabular.json_shapes import DEPTH, are_rows, has_time, is_header, unwrap
from streamhawk.formats.tabular.json_values import Malformed, Records, Scanner, from_lines, is_by_line

Columns = dict[int, list[Any]]

_MOST_COLUMNS = 500
_SAMPLE_BYTES = 1 << 21


class JsonTable(Table):
    """On a live pipe, the sample is whatever has come once there are ``at_least`` records."""

    def __init__(self, source: Input, encoding: str | None, options: ReadOptions, at_least: int) -> None:
        super().__init__()
        self._source, self._encoding = source, encoding
        with closing(source.pieces(encoding, 1 << 16)) as pieces:
            self._by_line = is_by_line(pieces, source.prompt)
        self.format = "JSON Lines" if self._by_line else "JSON"
        self._is_wrapped = False
        self._whole: list[Records] | None = None
        values, header = self._first_values(at_least), None
        found = unwrap(values[0]) if values else None
        # A line with a time somewhere inside is an event, even if it also holds an array of objects.
        if found and not (self._by_line and has_time(values[0]) and not has_time(found.records[0])):
            self._is_wrapped, header = True, found.header
            values = self._first_values(at_least)
        self._has_header = len(values) > 1 and is_header(values[0], values[1])
        if self._has_header:
            header = values.pop(0)
        self._has_rows = bool(header) or self._is_wrapped or not self._by_line or are_rows(values)

        self._paths = self._find_paths(values, options)
        self.names = [_name(path, header) for path in self._paths]
        if {("t",), ("key",)} <= set(self._paths):
            self.default_key = self._paths.index(("key",))
        self._batches = self._find_batches(values, options)
        columns = self._columns(values, range(len(self._paths)))[0]
        if not columns or not columns[0]:
            raise UndecidedError("it holds no events")
        self.complete &= len(columns[0]) <= SAMPLE_ROWS
        self.sample = [from_values(cells[:SAMPLE_ROWS]) for cells in columns.values()]

    def _records(self, *size: int) -> Generator[Records, None, None]:
        with closing(self._source.pieces(self._encoding, *size)) as pieces:
            for records in self._whole or (from_lines(pieces) if self._by_line else Scanner(pieces).records()):
                if self._is_wrapped:
                    yield records.expand(lambda value: found.records if (found := unwrap(value)) else [value])
                elif self._by_line and list in set(map(type, records.values)):
                    yield records.expand(lambda value: value if _holds_objects(value) else [value])
                else:
                    yield records

    def _first_values(self, at_least: int) -> list[Any]:
        values: list[Any] = []
        batches, self.complete = [], False
        with closing(self._records(1 << 16)) as all_records:
            for records in all_records:
                batches.append(records)
                values += records.values
                is_large = self._source.position > _SAMPLE_BYTES and len(values) > 1
                if is_large or len(values) >= (at_least if self._source.prompt else SAMPLE_ROWS):
                    return values[:SAMPLE_ROWS]
        # One large document is worth decoding only once.
        self._whole, self.complete = self._whole or (None if self._is_wrapped else batches), True
        return values

    def _find_paths(self, values: list[Any], options: ReadOptions) -> list[Steps]:
        paths = list(dict.fromkeys(path for value in values for path in self._paths_of(value)))
        if () in paths and len(paths) > 1:
            paths.remove(())
        if self._by_line and (("t",) in paths or () in paths):
            # Messages may name their key or channel only now and then.
            asked = [(name,) for name in ("key", "channel") if name in (options.key, options.channel)]
            paths += [path for path in asked if path not in paths]
        # A field that is named may lie deeper than the others, or inside an array.
        named = (next(filter(None, (resolve(value, name) for value in values)), None) for name in options.fields)
        return list(dict.fromkeys([*paths[:_MOST_COLUMNS], *(path for path in named if path and path[1:])]))

    def _paths_of(self, value: Any, parents: Steps = ()) -> Iterator[Steps]:
        if isinstance(value, dict) and len(parents) < DEPTH:
            for name, item in list(value.items())[:_MOST_COLUMNS]:
                yield from self._paths_of(item, (*parents, name))
        elif isinstance(value, list) and self._has_rows and not parents:
            yield from ((index,) for index in range(min(len(value), _MOST_COLUMNS)))
        elif not isinstance(value, Malformed):
            yield parents

    def _find_batches(self, values: list[Any], options: ReadOptions) -> list[int]:
        """Return the columns whose arrays hold a cell for each event. Other arrays are just cells."""
        everything = list(range(len(self._paths)))
        if options.time is not None and (column := names.find(self.names, options.time, "--time")) is not None:
            return [column]
        timed = [c for c in everything if names.rank(self.names[c]) > Rank.SILENT or not self._paths[c]]
        is_by_columns = len(values) == 1 and not timed
        if is_by_columns:
            self._refuse_separate_lists(values)
        return everything if len(everything) == 1 or is_by_columns else timed

    def _refuse_separate_lists(self, values: list[Any]) -> None:
        """Arrays of different lengths are not the columns of one table, and each may be a list of times."""
        arrays = {name: _pick(values, path)[0] for name, path in zip(self.names, self._paths, strict=True)}
        lengths = {name: len(array) for name, array in arrays.items() if type(array) is list and array}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(repr(name[:40]) for name in list(lengths)[:6])
            raise UndecidedError(f"the arrays {listed} differ in length: choose the one with the times with --time")

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        before = 0
        for records in self._records():
            yield partial(self._block, records, before, wanted)
            before += len(records.values)

    def _block(self, records: Records, before: int, wanted: Iterable[int]) -> Block:
        skip = int(self._has_header and not before)
        columns, ends, faults = self._columns(records.values[skip:], wanted)

        def place(row: int) -> str:
            index = bisect_right(ends, row) if ends else row
            where = f"line {records.line_of(index + skip)}"
            if ends and ends[index] - (start := ends[index - 1] if index else 0) > 1:
                return f"{where}, item {row - start + 1}"
            is_alone = self._by_line and not self._is_wrapped
            return where if is_alone else f"{where}, record {before + index + skip + 1}"

        return Block({column: from_values(cells) for column, cells in columns.items()}, place, faults)

    def _columns(self, values: list[Any], wanted: Iterable[int]) -> tuple[Columns, list[int], dict[int, str]]:
        """Return the cells of the columns, the row at which each batch ends, and the faults of rows."""
        faults = {i: value.reason for i, value in enumerate(values) if type(value) is Malformed}
        columns = {column: _pick(values, self._paths[column]) for column in wanted}
        leaders = [columns[c] for c in self._batches if c in columns and list in set(map(type, columns[c]))]
        if not leaders:
            return columns, [], faults
        sizes = [
            max((len(cell) for cell in cells if type(cell) is list), default=1) for cells in zip(*leaders, strict=True)
        ]
        ends = list(accumulate(sizes))
        faults = {ends[index] - 1: reason for index, reason in faults.items()}
        for column, cells in columns.items():
            spread: list[Any] = []
            for cell, size in zip(cells, sizes, strict=True):
                if type(cell) is list and len(cell) != size:
                    reason = f"the batch has {size} times, but {len(cell)} values in {self.names[column]!r}"
                    faults.update(dict.fromkeys(range(len(spread), len(spread) + size), reason))
                    cell = None
                spread += cell if type(cell) is list else [cell] * size
            columns[column] = spread
        return columns, ends, faults


def _pick(values: list[Any], path: Steps) -> list[Any]:
    if path in ((), ("t",)):
        # Among messages, a bare time stands for {"t": time}.
        return [v.get("t") if type(v) is dict else None if type(v) is Malformed else v for v in values]
    return follow(values, path)


def _holds_objects(value: Any) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is dict


def _name(path: Steps, header: list[Any] | None) -> str:
    if len(path) == 1 and isinstance(path[0], int):
        return str(header[path[0]]).strip() if header and path[0] < len(header) else ""
    return ".".join(map(str, path)).strip()
