"""JSON and JSON Lines as a table.

A record is a time, an array of cells, an object, or a batch: an object whose arrays run side by side. A
document that wraps its records, as GeoJSON and most web services do, is unwrapped.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import accumulate
from typing import Any

import pyarrow as pa

from streamhawk.formats import names
from streamhawk.formats.cells import from_values
from streamhawk.formats.inputs import Input
from streamhawk.formats.json_values import Malformed, Records, Scanner, from_lines
from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import SAMPLE_ROWS, Block, Table, UndecidedError
from streamhawk.formats.times import kind_of_cell

Path = tuple[str | int, ...]

_DEPTH = 4
_MOST_COLUMNS = 500


class JsonTable(Table):
    """On a live pipe, the sample is whatever has come once there are ``at_least`` records."""

    def __init__(self, source: Input, encoding: str | None, options: ReadOptions, at_least: int) -> None:
        super().__init__()
        self._source, self._encoding = source, encoding
        self._by_line = self._has_one_record_a_line()
        self.format = "JSON Lines" if self._by_line else "JSON"
        self._wrapped = self._has_header = False
        values = self._first_values(at_least)
        header = None
        if values and (found := _unwrap(values[0])) is not None:
            self._wrapped, header = True, found[1]
            values = self._first_values(at_least)
        if len(values) > 1 and _is_header(values[0], values[1]):
            self._has_header, header = True, values.pop(0)
        if not values:
            raise UndecidedError("it holds no events")

        # Lines such as [1.5, 2.5] are batches of times, as in messages, unless they are alike enough to be rows.
        arrays = [value for value in values if isinstance(value, list)]
        self._has_rows = bool(arrays) and (
            header is not None or not self._by_line or _are_rows(arrays, values)
        )
        paths = dict.fromkeys(path for value in values for path in self._paths_of(value))
        self._paths = list(paths)[:_MOST_COLUMNS]
        objects = [path for path in self._paths if path and isinstance(path[0], str)]
        if () in paths and objects:
            self._paths.remove(())
        if self._by_line and not self._has_rows and (("t",) in paths or not objects):
            # Messages may name their key or channel only now and then.
            wanted = [name for name in (options.key, options.channel) if name in ("key", "channel")]
            self._paths += [(name,) for name in wanted if (name,) not in paths]
        self.names = [_name(path, header) for path in self._paths]
        if not self.names:
            raise UndecidedError("its records have no fields")
        if self._by_line and ("t",) in paths and ("key",) in paths:
            self.default_key = self._paths.index(("key",)) if ("key",) in self._paths else None
        self._batched = [
            path
            for path in self._paths
            if _is_batched(path, values, self.names[self._paths.index(path)], options)
        ]
        columns = self._columns(values, range(len(self._paths)))[0]
        self.complete = self.complete and len(columns[0]) <= SAMPLE_ROWS
        self.sample = [from_values(columns[column][:SAMPLE_ROWS]) for column in range(len(self._paths))]
        if not len(self.sample[0]):
            raise UndecidedError("it holds no events")

    def _has_one_record_a_line(self) -> bool:
        """Whether the first line holds a whole value, which is not the whole document."""
        text = b""
        with closing(self._source.pieces(self._encoding, 1 << 16)) as pieces:
            for piece in pieces:
                text += piece
                lines = [line for line in text.splitlines(keepends=True) if line.strip()[:1] not in b"#/`"]
                if (
                    len(lines) > 2
                    or len(text) > 1 << 22
                    or (self._source.prompt and lines and lines[0].endswith((b"\n", b"\r")))
                ):
                    break
        lines = [line for line in text.splitlines() if line.strip()[:1] not in b"#/`"]
        if not lines or len(lines[0]) > 1 << 22:
            return False
        values = [value for records in from_lines([b"\n".join(lines[:3])]) for value in records.values]
        if not values or isinstance(values[0], Malformed):
            # One bad first line does not make a document of the rest.
            return (
                len(values) == 3
                and lines[0].lstrip().startswith(b'{"')
                and lines[1].startswith(b"{")
                and all(isinstance(value, dict) for value in values[1:])
            )
        if isinstance(values[0], list) and any(isinstance(item, list) for item in values[0]):
            return False
        return len(lines) > 1 or self._source.prompt or (isinstance(values[0], dict) and "t" in values[0])

    def _records(self, *size: int) -> Iterator[Records]:
        with closing(self._source.pieces(self._encoding, *size)) as pieces:
            for records in from_lines(pieces) if self._by_line else Scanner(pieces).records():
                is_nested = self._by_line and any(
                    type(v) is list and v and type(v[0]) is dict for v in records.values
                )
                yield _flatten(records, self._wrapped) if self._wrapped or is_nested else records

    def _first_values(self, at_least: int) -> list[Any]:
        values: list[Any] = []
        self.complete = False
        with closing(self._records(1 << 16)) as batches:  # type: ignore[type-var]
            for records in batches:
                values += records.values
                if (
                    len(values) >= (at_least if self._source.prompt else SAMPLE_ROWS)
                    or self._source.position > 1 << 21
                ):
                    return values[:SAMPLE_ROWS]
        self.complete = True
        return values

    def _paths_of(self, value: Any, parents: Path = ()) -> Iterator[Path]:
        if isinstance(value, dict) and len(parents) < _DEPTH:
            for name, item in list(value.items())[:_MOST_COLUMNS]:
                yield from self._paths_of(item, (*parents, name))
        elif isinstance(value, list) and self._has_rows and not parents:
            yield from ((index,) for index in range(min(len(value), _MOST_COLUMNS)))
        elif not isinstance(value, Malformed):
            yield parents

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        before = 0
        for records in self._records():
            yield partial(self._block, records, before, wanted)
            before += len(records.values)

    def _block(self, records: Records, before: int, wanted: Mapping[int, pa.DataType]) -> Block:
        skip = int(self._has_header and not before)
        values = records.values[skip:]
        columns, ends, faults = self._columns(values, wanted)

        def place(row: int) -> str:
            index = row if ends is None else bisect_right(ends, row)
            where = f"line {records.line_of(index + skip)}"
            if ends is not None and ends[index] - (start := ends[index - 1] if index else 0) > 1:
                return f"{where}, item {row - start + 1}"
            return (
                where
                if self._by_line and not self._wrapped
                else f"{where}, record {before + index + skip + 1}"
            )

        return Block({column: from_values(columns[column]) for column in wanted}, place, faults)

    def _columns(
        self, values: list[Any], wanted: Any
    ) -> tuple[dict[int, list[Any]], list[int] | None, dict[int, str]]:
        """Return the cells of the columns, the row at which each record ends if there are batches, and faults."""
        faults = {i: value.reason for i, value in enumerate(values) if type(value) is Malformed}
        columns = {column: self._pick(values, self._paths[column]) for column in wanted}
        timed = [
            c
            for c in columns
            if names.rank(self.names[c]) > Rank.SILENT
            or self._paths[c] in self._batched
            or len(self._paths) == 1
        ]
        leaders = [columns[c] for c in timed if list in set(map(type, columns[c]))]
        if not leaders:
            return columns, None, faults
        sizes = [
            max((len(cell) for cell in cells if type(cell) is list), default=1)
            for cells in zip(*leaders, strict=True)
        ]
        ends = list(accumulate(sizes))
        faults = {ends[i] - 1: reason for i, reason in faults.items()}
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

    def _pick(self, values: list[Any], path: Path) -> list[Any]:
        if not path or (path == ("t",)):
            # Among messages, a bare time stands for {"t": time}.
            return [
                value.get("t") if type(value) is dict else None if type(value) is Malformed else value
                for value in values
            ]
        for step in path:
            if isinstance(step, int):
                values = [v[step] if type(v) is list and step < len(v) else None for v in values]
            else:
                values = [v.get(step) if type(v) is dict else None for v in values]
        return values


def _name(path: Path, header: list[Any] | None) -> str:
    if path and isinstance(path[0], int):
        return str(header[path[0]]).strip() if header and path[0] < len(header) else ""
    return ".".join(map(str, path)).strip()


def _is_batched(path: Path, values: list[Any], name: str, options: ReadOptions) -> bool:
    """Whether a field's arrays hold one cell for each event, though its name does not speak of time."""
    if options.time is not None:
        return names.find([name], str(options.time), "--time") is not None and not str(options.time).isdigit()
    if len(values) > 1 or not isinstance(values[0], dict):
        return False
    return not any(
        names.rank(key) > Rank.SILENT and isinstance(item, list) for key, item in values[0].items()
    )


def _is_header(first: Any, second: Any) -> bool:
    if not (isinstance(first, list) and isinstance(second, list) and first):
        return False
    return all(isinstance(cell, str) and not kind_of_cell(cell) for cell in first)


def _are_rows(arrays: list[list[Any]], values: list[Any]) -> bool:
    if len(arrays) < len(values) / 2 or len({len(array) for array in arrays}) > 1 + len(arrays) // 100:
        return False
    cells = [cell for array in arrays for cell in array]
    if {type(cell) for cell in cells} <= {int, float} or all(
        isinstance(c, str) and kind_of_cell(c) for c in cells
    ):
        return cells != sorted(cells)
    return True


def _unwrap(value: Any, depth: int = 0) -> tuple[list[Any], list[Any] | None] | None:
    """Find the records in a document that wraps them, and the names of their columns if it lists them."""
    if not isinstance(value, dict) or depth > _DEPTH:
        return None
    items = list(value.values())
    if len(items) > 1 and all(isinstance(item, dict) for item in items) and all(map(_is_row_name, value)):
        return items, None
    if items and all(isinstance(item, dict) and item and item.keys() == items[0].keys() for item in items):
        if all(map(_is_row_name, items[0])):
            return [{name: list(item.values()) for name, item in value.items()}], None
    if (
        len(items) > 1
        and all(map(_is_row_name, value))
        and not any(isinstance(item, list | dict) for item in items)
    ):
        return items, None
    lists = {
        name: item
        for name, item in value.items()
        if isinstance(item, list) and item and isinstance(item[0], list | dict)
    }
    found = [(item, None) for item in lists.values()]
    found += filter(None, (_unwrap(item, depth + 1) for item in items))  # type: ignore[arg-type]
    if not found:
        return None
    records, header = max(found, key=lambda pair: len(pair[0]))
    timed = [item for name, item in value.items() if names.rank(name) == Rank.EXACT and name not in lists]
    # An event may hold an array of objects, such as its tags.
    if timed and (isinstance(timed[0], list) or not _has_time(records[0])):
        return None
    columns = value.get("columns")
    if (
        isinstance(columns, list)
        and columns is not records
        and all(isinstance(c, str | int) for c in columns)
    ):
        header = columns  # type: ignore[assignment]
    return records, header


def _has_time(record: Any) -> bool:
    return isinstance(record, dict) and any(names.rank(name) > Rank.SILENT for name in record)


def _is_row_name(name: str) -> bool:
    return bool(re.fullmatch("[0-9]{1,9}", name))


def _flatten(records: Records, wrapped: bool) -> Records:
    values, owners = [], []
    for index, value in enumerate(records.values):
        if wrapped:
            inner = found[0] if (found := _unwrap(value)) else [value]
        else:
            inner = value if type(value) is list and value and type(value[0]) is dict else [value]
        values += inner
        owners += [index] * len(inner)
    return Records(values, lambda index: records.line_of(owners[index]))
