"""The ways in which JSON holds a table: wrapped in a document, by columns, or as rows under a header."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from streamhawk.formats import names
from streamhawk.formats.names import Rank
from streamhawk.formats.stamps.parser import kind_of_cell
from streamhawk.formats.tabular.json.sequences import labelled

DEPTH = 4
_INDEX = "timestamp"  # the name given to a pandas index of times


@dataclass(frozen=True)
class Unwrapped:
    """The records inside a document, and the names of their columns if it lists them."""

    records: list[Any]
    header: list[Any] | None = None


def unwrap(value: Any, depth: int = 0) -> Unwrapped | None:
    """Find the records in a document, or return None if the value is a record itself.

    >>> unwrap({"status": "ok", "data": [{"t": 1}, {"t": 2}]}).records
    [{'t': 1}, {'t': 2}]
    >>> unwrap({"t": 1, "tags": [{"name": "a"}]}) is None
    True
    """
    if not isinstance(value, dict) or not value or depth > DEPTH:
        return None
    if by_pandas := _from_pandas(value):
        return by_pandas
    own = {name: item for name, item in value.items() if _is_list_of_records(item)}
    found = [Unwrapped(item) for item in own.values()]
    # Lists of like events, each under its own name, are all wanted.
    if len(own) > 1 and all(type(item[0]) is dict and has_time(item[0]) for item in own.values()):
        longest = max(own.values(), key=len)
        alike = {name: item for name, item in own.items() if item[0].keys() == longest[0].keys()}
        if len(alike) > 1:
            found = [Unwrapped([record for name, item in alike.items() for record in labelled(item, name)])]
    found += [inner for item in value.values() if (inner := unwrap(item, depth + 1))]
    if not found:
        return None
    best = max(found, key=lambda inner: len(inner.records))
    # An event may hold an array of objects, and a document may have a time of its own.
    timed = [item for name, item in value.items() if names.rank(name) > Rank.SILENT and name not in own]
    if any(isinstance(item, list) for item in timed) or (timed and not has_time(best.records[0])):
        return None
    columns = value.get("columns")
    if isinstance(columns, list) and all(isinstance(name, str | int) for name in columns):
        index = value.get("index")
        if isinstance(index, list) and len(index) == len(best.records) and _is_time_index(index, columns):
            rows = [[t, *row] if type(row) is list else [t] for t, row in zip(index, best.records, strict=True)]
            return Unwrapped(rows, [_INDEX, *columns])
        return Unwrapped(best.records, columns)
    return best


def _from_pandas(value: dict[str, Any]) -> Unwrapped | None:
    """Recognise a table whose rows are keyed by their numbers or times, inside or outside of its columns."""
    items = list(value.values())
    if len(items) > 1 and all(map(_is_row_number, value)) and not any(type(item) is list for item in items):
        return Unwrapped(items)
    if len(items) > 1 and _is_time_index(value, ()) and not any(type(item) is list for item in items):
        rows = (item if type(item) is dict else {"value": item} for item in items)
        return Unwrapped([row if has_time(row) else {_INDEX: t, **row} for t, row in zip(value, rows, strict=True)])
    is_even = all(isinstance(item, dict) and item and item.keys() == items[0].keys() for item in items)
    if not is_even or not (all(map(_is_row_number, items[0])) or _is_time_index(items[0], ())):
        return None
    index = {_INDEX: list(items[0])} if _is_time_index(items[0], value) else {}
    return Unwrapped([index | {name: [item[row] for row in items[0]] for name, item in value.items()}])


def _is_time_index(index: Iterable[Any], columns: Iterable[Any]) -> bool:
    """Whether the labels of the rows are epoch stamps or dates, and no column is called the time."""
    labels = map(str, islice(index, 100))
    return all(names.rank(str(name)) < Rank.EXACT for name in columns) and all(
        re.fullmatch("[0-9]{10,19}", label) or kind_of_cell(label) in ("date", "datetime") for label in labels
    )


def _is_row_number(name: str) -> bool:
    return bool(re.fullmatch("[0-9]{1,9}", name))


def _is_list_of_records(item: Any) -> bool:
    return isinstance(item, list) and bool(item) and isinstance(item[0], list | dict)


def has_time(record: Any, depth: int = 0) -> bool:
    """Whether any field of a record is named like a time. A row of cells may hold one anywhere."""
    if isinstance(record, list):
        return True
    return (
        isinstance(record, dict)
        and depth < DEPTH
        and any(
            names.rank(name) > Rank.SILENT or (isinstance(item, dict) and has_time(item, depth + 1))
            for name, item in record.items()
        )
    )


def is_header(first: Any, second: Any) -> bool:
    """Whether the first of two records names the cells of the others."""
    if not (isinstance(first, list) and isinstance(second, list) and first):
        return False
    return all(isinstance(cell, str) and not kind_of_cell(cell) for cell in first)


def are_rows(values: list[Any]) -> bool:
    """Whether lines such as [1.5, 2] are rows of cells. Otherwise they are batches of times, as in messages.

    >>> are_rows([[1.5, 2], [1.7, 1]]), are_rows([[1.5, 2], [2.5, 3]])
    (True, False)
    """
    arrays = [value for value in values if isinstance(value, list)]
    if 2 * len(arrays) < len(values) or len({len(array) for array in arrays}) > 1 + len(arrays) // 100:
        return False
    cells = [cell for array in arrays for cell in array]
    if {type(cell) for cell in cells} <= {int, float} or all(type(c) is str and kind_of_cell(c) for c in cells):
        return cells != sorted(cells)
    return True
