"""JSON and JSON Lines as a table.

A record is a time, an array of cells, an object, or a batch: an object whose arrays run side by side.
"""

from bisect import bisect_right
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import accumulate, count
from typing import Any

import pyarrow as pa

from streamhawk.formats import names
from streamhawk.formats.cells import from_values
from streamhawk.formats.inputs import PIECE, Input
from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.paths import Steps, follow, resolve
from streamhawk.formats.stamps.parser import kind_of_cell
from streamhawk.formats.table import SAMPLE_ROWS, TELLING_ROWS, Block, Table, UndecidedError
from streamhawk.formats.tabular.json.sequences import (
    CHANNEL,
    Labeller,
    are_lists_of_times,
    find_labeller,
    label_field,
    labelled,
    name_of,
    named_lists,
)
from streamhawk.formats.tabular.json.shapes import DEPTH, are_rows, has_time, is_header, unwrap
from streamhawk.formats.tabular.json.values import Malformed, Records, Scanner, from_lines, is_by_line
from streamhawk.formats.tabular.sequences import SEQUENCE, is_asked_for, sample_rows

Columns = dict[int, list[Any]]

_MOST_COLUMNS = 500
_SAMPLE_BYTES = 1 << 21
# JSON is decoded many times slower than other text, so it has a lower limit, which even `gzip -1` can pass.
_MOST_EXPANSION = 200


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
        self._openers: list[Labeller] = []  # each turns the values of the one before into the records inside them
        values, header = self._open_values(options, at_least)
        self._has_header = len(values) > 1 and is_header(values[0], values[1])
        if self._has_header:
            header = values.pop(0)
        self._has_rows = bool(header) or self._is_wrapped or not self._by_line or are_rows(values)
        self._name_columns(values, header, options)
        if self.sequence is None and self.default_key is None and (opener := self._find_sequences(values, options)):
            values = self._open(opener, at_least)
            self._name_columns(values, None, options)

        columns = self._columns(values, range(len(self._paths)))[0]
        if not columns or not columns[0]:
            raise UndecidedError("it holds no events")
        self.complete &= len(columns[0]) <= SAMPLE_ROWS
        kept = slice(SAMPLE_ROWS) if self.sequence is None else sample_rows(columns[self.sequence])
        self.sample = [from_values(cells[kept]) for cells in columns.values()]

    def _open_values(self, options: ReadOptions, at_least: int) -> tuple[list[Any], list[Any] | None]:
        """Return the first records, out of any documents and lists around them, and the header of their cells."""
        values, header = self._first_values(at_least), None
        found = unwrap(values[0]) if values else None
        # A line with a time somewhere inside is an event, even if it also holds an array of objects.
        if found and not (self._by_line and has_time(values[0]) and not has_time(found.records[0])):
            self._is_wrapped, header = True, found.header
            opener = partial(_inside, label_field([[value] for value in values]), len(values) > 1 and not header)
            values = self._open(opener, at_least)
        is_any = options.gaps or is_asked_for(options)
        if not header and not str(options.time).isdigit():
            if labeller := find_labeller(values, is_any):
                values, self.are_channels = self._open(labeller[0], at_least), labeller[1] and not self._by_line
            elif self.complete and _are_columns(values):
                values = self._open(
                    partial(_all_at_once, [dict(zip(map(str, count()), values, strict=False))]), at_least
                )
        return values, header

    def _open(self, opener: Labeller, at_least: int) -> list[Any]:
        """Add a step to the opening of every value, and return the first values after it."""
        self._openers.append(opener)
        return self._first_values(at_least)

    def _name_columns(self, values: list[Any], header: list[Any] | None, options: ReadOptions) -> None:
        self._paths = self._find_paths(values, options)
        self.names = [_name(path, header) for path in self._paths]
        places = {path: column for column, path in enumerate(self._paths)}
        self.default_key = places.get(("key",)) if ("t",) in places else None
        self.sequence, self.default_channel = places.get((SEQUENCE,)), places.get((CHANNEL,))
        if self.sequence is not None and set(self.names) <= {"time", SEQUENCE, CHANNEL}:
            self.default_time = places.get(("time",))
        self._batches = self._find_batches(values, options)

    def _find_sequences(self, values: list[Any], options: ReadOptions) -> Labeller | None:
        """Look for a sequence in each of a document's arrays, or in each record."""
        firsts = {name: _pick(values[:1], path)[0] for name, path in zip(self.names, self._paths, strict=True)}
        arrays = {name: array for name, array in firsts.items() if type(array) is list and array}
        if len(values) == 1 and options.time is None and not self._source.prompt:
            if records := named_lists(arrays, is_asked_for(options)):
                self.are_channels = self.are_apart = True
                return partial(_all_at_once, records)
            if len(self._batches) == len(self.names) and len({len(array) for array in arrays.values()}) > 1:
                raise UndecidedError(
                    f"the arrays {', '.join(repr(name[:40]) for name in list(arrays)[:6])} differ in length: choose "
                    f"the one with the times with --time, or give --channel {SEQUENCE} if each is a channel"
                )
        # Messages that name their channels are one recording.
        is_batch = any(self.names[column] in arrays for column in self._batches) and ("channel",) not in self._paths
        if len(values) > 1 and is_batch and type(values[0]) is dict:
            field = label_field([[value] for value in values])
            return lambda value, number: labelled([value], name_of(value, field, number))
        return None

    def _records(self, size: int = PIECE) -> Generator[Records, None, None]:
        with closing(self._source.pieces(self._encoding, size, _MOST_EXPANSION)) as pieces:
            yield from self._opened(self._whole or (from_lines(pieces) if self._by_line else Scanner(pieces).records()))

    def _opened(self, batches: Iterable[Records]) -> Iterator[Records]:
        lines, numbers = count(), [count() for _ in self._openers]
        for records in batches:
            if self._by_line and list in set(map(type, records.values)):
                records = records.expand(partial(_in_line, not self._source.prompt), lines)
            for opener, own in zip(self._openers, numbers, strict=True):
                records = records.expand(opener, own)
            yield records

    def _first_values(self, at_least: int) -> list[Any]:
        values: list[Any] = []
        batches, self.complete = [], False
        with closing(self._records(1 << 16)) as all_records:
            for records in all_records:
                batches.append(records)
                values += records.values
                is_large = self._source.position > _SAMPLE_BYTES and len(values) >= TELLING_ROWS
                if is_large or len(values) >= (at_least if self._source.prompt else SAMPLE_ROWS):
                    # Two sequences must be seen, to tell whether they run side by side.
                    if _sequence_of(values[0]) is None:
                        return values[:SAMPLE_ROWS]
                    if _sequence_of(values[0]) != _sequence_of(values[-1]) or self._source.prompt:
                        return values[sample_rows(map(_sequence_of, values))]
        # One large document is worth decoding only once.
        self._whole, self.complete = self._whole or (None if self._openers else batches), True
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
        timed = timed or [c for c in everything if names.names_gaps(self.names[c])]
        if not timed and len(values) > 1:
            timed = self._only_list_of_times(values)
        is_by_columns = len(values) == 1 and not timed
        return everything if len(everything) == 1 or is_by_columns else timed

    def _only_list_of_times(self, values: list[Any]) -> list[int]:
        """With no name to go by, find the one field with long, rising arrays, if all others may be labels."""
        cells = [_pick(values, path) for path in self._paths]
        found = [column for column, arrays in enumerate(cells) if are_lists_of_times(arrays, 0, False)]
        has_rival = any(type(first) is float or kind_of_cell(str(first)[:99]) == "datetime" for first, *_ in cells)
        return found if len(found) == 1 and not has_rival else []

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


def _in_line(may_be_sequence: bool, value: Any, number: int) -> list[Any]:
    """Return the records of a line, which may be an array of them."""
    if not _holds_objects(value):
        return [value]
    return labelled(value, number) if may_be_sequence else value


def _inside(field: str | None, are_many: bool, value: Any, number: int) -> list[Any]:
    """Return the records of a document. Of many documents, each is a page or a sequence."""
    records = found.records if (found := unwrap(value)) else [value]
    return (
        labelled(records, name_of(value, field, number)) if are_many and _sequence_of(records[0]) is None else records
    )


def _all_at_once(records: list[Any], value: Any, number: int) -> list[Any]:
    """Put these records in the place of all the values of a file."""
    return [] if number else records


def _sequence_of(record: Any) -> Any:
    return record.get(SEQUENCE) if type(record) is dict else None


def _are_columns(values: list[Any]) -> bool:
    """Whether arrays are the columns of a table. Events outnumber fields."""
    return all(type(v) is list and len(v) == len(values[0]) > 10 * len(values) for v in values) and len(values) > 1


def _holds_objects(value: Any) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is dict


def _name(path: Steps, header: list[Any] | None) -> str:
    if len(path) == 1 and isinstance(path[0], int):
        return str(header[path[0]]).strip() if header and path[0] < len(header) else ""
    return ".".join(map(str, path)).strip()
