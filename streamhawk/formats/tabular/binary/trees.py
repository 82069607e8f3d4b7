"""Finding the events among the named arrays of an .npz, MATLAB or HDF5 file."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.inputs import Input
from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import SAMPLE_ROWS, Table
from streamhawk.formats.tabular.binary.arrays import MOST_COLUMNS, ArrayTable, SequenceArrays, array_table
from streamhawk.formats.tabular.sequences import SHORTEST, are_numbered, is_asked_for, rises

# By dotted path: something with a shape and a type that can be sliced, a list of sequences, or
# the advice on something that cannot be read.
Tree = Mapping[str, Any]

MATLAB_OBJECT = "is an object, such as a table or a datetime, that only MATLAB can read: save it as numbers (posixtime)"
_LISTED = 10


@dataclass(frozen=True)
class _Candidate:
    """One table that the file holds: flat arrays that lie side by side, or whatever has the one name ``path``."""

    path: str
    columns: dict[str, Any]
    open: Callable[[], Table]

    @property
    def names(self) -> list[str]:
        return list(self.columns) or [self.path]

    @property
    def merit(self) -> tuple[bool, Rank]:
        """Whether it has pixels, and how well its best name speaks of a time."""
        leaves = [name.rpartition(".")[2].partition("@")[0] for name in self.names]
        rank = max(map(names.rank, leaves))
        return rank > Rank.SILENT and {"x", "y"} <= {leaf.casefold().removesuffix("s") for leaf in leaves}, rank


def choose_table(source: Input, format: str, tree: Tree, options: ReadOptions) -> Table:
    """Return the table that ``--time`` names, or else the one whose names speak most clearly of times."""
    candidates = list(_candidates(source, format, tree))
    # What cannot be read must not give way to an array that is less likely to be the times.
    best_rank = max((candidate.merit[1] for candidate in candidates), default=Rank.NEVER)
    for path, advice in tree.items():
        if isinstance(advice, str) and (
            options.time == path or (options.time is None and names.rank(path) >= best_rank)
        ):
            raise InputError(f"{path!r:.60} {advice}" + ", or name another array with --time" * bool(candidates))
    if not candidates:
        raise InputError("it holds no list of numbers or dates: save the times as a plain array")
    if options.time is not None and not (len(candidates) == 1 and str(options.time).replace(",", "").isdigit()):
        return _named(candidates, str(options.time), source, format, tree)
    best = [c for c in candidates if c.merit == max(other.merit for other in candidates)]
    lists = {name: column for c in best for name, column in c.columns.items()}
    if len(best) > 1 and all(c.columns for c in best) and _are_channels(lists, is_asked_for(options)):
        return SequenceArrays.of(source, format, "time", {name: column[:] for name, column in lists.items()})
    if len(best) > 1:
        raise InputError(f"it holds several arrays that may be the times: choose one with --time ({_listing(best)})")
    table = best[0].open()
    others = [c for c in candidates if c is not best[0] and c.merit[1] > Rank.SILENT]
    if others or (len(candidates) > 1 and not best[0].columns):
        table.notes.append(
            f"The times were taken from {_listing(best)}. With --time, it could be {_listing(others or candidates)}."
        )
    return table


def _candidates(source: Input, format: str, tree: Tree) -> Iterator[_Candidate]:
    groups: dict[tuple[str, int], dict[str, Any]] = {}
    for path, item in tree.items():
        if isinstance(item, list):
            lists = {str(number): values for number, values in enumerate(item)}
            yield _Candidate(path, {}, partial(SequenceArrays.of, source, format, path, lists))
        elif isinstance(item, str) or math.prod(item.shape) < 2 or item.dtype.kind not in "biufmMSUO":
            continue
        elif len(item.shape) == 1:
            groups.setdefault((path.rpartition(".")[0], len(item)), {})[path] = item
        elif len(item.shape) == 2 and min(item.shape) <= MOST_COLUMNS:
            yield _Candidate(path, {}, partial(_matrix, source, format, item, False))
    for (parent, _), columns in groups.items():
        yield _Candidate(parent, columns, partial(ArrayTable, source, format, list(columns), list(columns.values())))


def _matrix(source: Input, format: str, item: Any, time_is_named: bool) -> Table:
    return array_table(source, format, item[:], time_is_named)


def _named(candidates: list[_Candidate], wanted: str, source: Input, format: str, tree: Tree) -> Table:
    """Return the table of the array with this path. "data.2" is a column of a matrix."""
    owners = {name: candidate for candidate in candidates for name in candidate.names}
    paths, wanted = list(owners), wanted.replace("/", ".").strip(".")
    path, _, column = wanted.rpartition(".")
    if wanted not in owners and column.isdecimal() and path in owners and not isinstance(tree[path], list):
        table = _matrix(source, format, tree[path], True)
        table.default_time, table.took_time = names.require(table.names, column, "--time"), True
        return table
    found = names.find(paths, wanted.partition(",")[0], "--time")
    if found is None:
        raise InputError(f"--time {wanted!r} names no array: the file has {_listing(candidates)}")
    table = owners[paths[found]].open()
    table.took_time = not owners[paths[found]].columns
    return table


def _are_channels(lists: dict[str, Any], is_asked: bool) -> bool:
    """Whether arrays of different lengths are one family of rising lists."""
    if any(column.dtype.kind not in "iufmM" for column in lists.values()):
        return False
    is_family = are_numbered(list(lists)) or len({name.rpartition(".")[0] for name in lists}) == 1
    is_long = np.median([len(column) for column in lists.values()]) >= SHORTEST
    return is_asked or (is_family and is_long and all(rises(column[:SAMPLE_ROWS]) for column in lists.values()))


def _listing(candidates: list[_Candidate]) -> str:
    paths = [name for c in candidates for name in [n for n in c.names if names.rank(n) > Rank.SILENT] or c.names]
    return ", ".join(repr(path[:80]) for path in paths[:_LISTED]) + ", ..." * (len(paths) > _LISTED)


def add_array(tree: dict[str, Any], path: str, array: np.ndarray) -> None:
    """Put an array into a tree: flat if it has one row or column, and field by field if it has fields."""
    array = array.reshape(-1) if sum(side > 1 for side in array.shape) == 1 else array
    for field in array.dtype.names or ():
        add_array(tree, f"{path}.{field}", array[field])
    if not array.dtype.names:
        tree[path] = array
