"""JSON that holds several sequences. Each record is given the name of its own, as one more field."""

from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

from streamhawk.formats import names
from streamhawk.formats.names import Rank
from streamhawk.formats.stamps.parser import kind_of_cell
from streamhawk.formats.tabular.sequences import SEQUENCE, SHORTEST, are_numbered, are_sequences

CHANNEL = "@channel"  # the position of a list of times within its sequence
_SURVEYED = 50

# From a value and its number in the file, to records.
Labeller = Callable[[Any, int], list[Any]]


def _is_list_of(value: Any, *types: type) -> bool:
    return type(value) is list and all(type(item) in types for item in value[:_SURVEYED])


def _as_times(value: Any) -> np.ndarray | None:
    """Return a list of numbers, or of dates as text, as an array in which they can be compared."""
    if _is_list_of(value, int, float):
        try:
            return np.array(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            return None
    is_dated = _is_list_of(value, str) and kind_of_cell(value[0]) == "datetime"
    return np.array(list(map(str, value))) if is_dated else None


def are_lists_of_times(values: list[Any], n_values: int, any_order: bool) -> bool:
    """Whether values, the first of ``n_values``, are sequences of numbers or dates."""
    lists = [times for value in values[:_SURVEYED] if (times := _as_times(value)) is not None]
    if len(lists) < len(values[:_SURVEYED]) or len({times.dtype.kind for times in lists if len(times)}) != 1:
        return False
    lengths = [len(times) for times in lists]
    is_ragged = len(set(lengths)) > 1 and median(lengths) > 2 * SHORTEST
    is_long = median(lengths) >= SHORTEST
    return (any_order and is_long) or is_ragged or are_sequences([times for times in lists if len(times)], n_values)


def label_field(groups: list[list[Any]]) -> str | None:
    """Return the field whose name and values are those of a label: one value in each group, and not the same."""
    firsts = [group[0] for group in groups[:_SURVEYED] if group and type(group[0]) is dict]
    for name in firsts[0] if firsts else ():
        labels = [first.get(name) for first in firsts]
        if names.names_a_label(name) and _is_list_of(labels, str, int) and len(set(labels)) > 1:
            inside = (r for group in groups[:_SURVEYED] for r in group[1:_SURVEYED] if type(r) is dict and name in r
                      and r[name] != group[0].get(name))  # fmt: skip
            if not any(inside):
                return name
    return None


def name_of(record: Any, field: str | None, number: int) -> Any:
    """Return a record's label, or else its number."""
    return record.get(field, number) if type(record) is dict and field else number


def labelled(records: list[Any], label: Any) -> list[Any]:
    """Add a sequence's name to those of its records that are objects."""
    return [record | {SEQUENCE: label} if type(record) is dict else record for record in records]


def find_labeller(values: list[Any], any_order: bool) -> tuple[Labeller, bool] | None:
    """If each value is a list that holds a whole sequence, return how to open one, and whether they are channels.

    ``any_order`` says that lists of numbers need not rise to be sequences.
    """
    filled = [value for value in values if value != []]
    if not filled or not _is_list_of(filled, list):
        return None
    if all(_is_list_of(value, dict) for value in filled[:_SURVEYED]):
        field = label_field(filled)
        return lambda v, n: labelled(v, name_of(v[0], field, n)) if type(v) is list and v else [v] * (v != []), False
    if are_lists_of_times(values, len(values), any_order):
        return lambda value, number: [{"time": value, SEQUENCE: number}], True
    if not all(_is_list_of(value, list) for value in filled[:_SURVEYED]):
        return None
    if are_lists_of_times(filled[0], len(filled[0]), any_order):
        return _open_network, False
    return _open_rows, False


def _open_network(value: Any, number: int) -> list[Any]:
    """A list of times for each channel, as tick writes one realization."""
    lists = value if type(value) is list else [value]
    return [{"time": times, SEQUENCE: number, CHANNEL: channel} for channel, times in enumerate(lists)]


def _open_rows(value: Any, number: int) -> list[Any]:
    rows = value if type(value) is list else [value]
    return labelled(
        [{str(i): cell for i, cell in enumerate(row)} if type(row) is list else row for row in rows], number
    )


def named_lists(arrays: dict[str, list[Any]], is_asked: bool) -> list[Any] | None:
    """Return a record for each of a document's arrays, if they are one family of sequences and not columns."""
    ranks = {names.rank(name) for name in arrays}
    is_family = len({len(array) for array in arrays.values()}) > 1 or are_numbered(list(arrays))
    if len(arrays) > 1 and (is_asked or (is_family and len(ranks) == 1 and ranks != {Rank.EXACT})):
        lists = [_as_times(array) for array in arrays.values()]
        if is_asked or (all(t is not None for t in lists) and are_sequences([t for t in lists if t is not None], 1)):
            return [{"time": array, SEQUENCE: name} for name, array in arrays.items()]
    return None
