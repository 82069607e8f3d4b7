"""Several sequences in one file: what marks them, and a table that has one in each column."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, pairwise
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.core.options import MAX_CHANNELS
from streamhawk.formats import names
from streamhawk.formats.cells import Cells, as_text, from_numpy, from_text, take, to_labels
from streamhawk.formats.chunk import Labels, comparable
from streamhawk.formats.names import Rank
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.dates import read_stamps
from streamhawk.formats.stamps.parser import MISSING, kind_of
from streamhawk.formats.table import SAMPLE_ROWS, TELLING_ROWS, Block, Table

SEQUENCE = "@sequence"  # the name of the column that says to which sequence a time belongs
SHORTEST = 8  # numbers rise by chance in a row of a table, but so many in a row do only once in 40,000
_LEAST_SHARE = 0.1  # of the time of all the sequences that a usual one covers, if nothing names them


def is_asked_for(options: ReadOptions) -> bool:
    """Whether ``--key`` or ``--channel`` names the sequence."""
    return SEQUENCE in (options.key, options.channel)


def rises(values: NDArray[Any]) -> bool:
    """Whether the values never fall."""
    return not (values[1:] < values[:-1]).any()


def may_be_sequences(lengths: list[int]) -> bool:
    """Whether lists are long, or are many and of no one length, as the rows of a table would be."""
    is_ragged = len(lengths) >= TELLING_ROWS and 2 * max(Counter(lengths).values()) < len(lengths)
    return is_ragged or median(lengths) >= SHORTEST


def are_sequences(lists: Sequence[NDArray[Any]], n_lists: int) -> bool:
    """Whether lists of numbers, the first of ``n_lists``, are sequences of times rather than the rows of a table."""
    lengths = [len(values) for values in lists]
    if not lists or not may_be_sequences(lengths) or not all(map(rises, lists)):
        return False
    # A table of quantiles has rising rows too, but many more of them than columns. Or one list is wrapped.
    return len(set(lengths)) > 1 or n_lists <= 10 * lengths[0] or rises(np.concatenate(lists))


def are_numbered(labels: Sequence[str]) -> bool:
    """Whether the names differ only in a number, as those of units and trials do, and do not name times."""
    stems = {re.sub(r"\d+", "0", label) for label in labels}
    return len(stems) == 1 and "0" in stems.pop() and names.rank(re.sub(r"\d+", "", labels[0])) < Rank.EXACT


def overlap(times: NDArray[Any], labels: Labels) -> bool:
    """Whether sequences run side by side. Pages and batches of one stream follow each other instead."""
    values = comparable(times).astype(np.float64)
    low, high = np.full(len(labels.names), np.inf), np.full(len(labels.names), -np.inf)
    np.minimum.at(low, labels.codes, values)
    np.maximum.at(high, labels.codes, values)
    spans = [(a, b) for a, b in zip(low.tolist(), high.tolist(), strict=True) if a < b]
    shared = [2 * (min(b, d) - max(a, c)) > min(b - a, d - c) for (a, b), (c, d) in pairwise(spans)]
    if 4 * sum(shared) <= len(shared):
        return False
    # The batches of a few senders overlap too, but each covers a small part of the whole.
    share = np.mean([b / 2 - a / 2 for a, b in spans]) / (values.max() / 2 - values.min() / 2)
    return bool(share > _LEAST_SHARE) or not all(map(str.isdecimal, labels.names))


def keep_apart(
    table: Table, times: NDArray[Any] | None, bad: NDArray[np.bool_], key: int | None, channel: int | None
) -> tuple[int | None, int | None, str | None]:
    """Return the columns of the key and the channel, with the table's sequence as one of them, and a note.

    ``times`` are those of the sample's good rows, or None if they do not show whether sequences overlap.
    """
    if table.sequence is None or table.sequence in (key, channel):
        return key, channel, None
    labels = to_labels(table.sample[table.sequence], bad)
    if not table.are_apart and (len(labels.names) < 2 or (times is not None and not overlap(times, labels))):
        return key, channel, None
    for column in (key, channel):
        # A label that has one value in each sequence tells them apart in the user's own way.
        if column is not None and column != table.default_channel:
            pairs = set(zip(labels.codes.tolist(), to_labels(table.sample[column], bad).codes.tolist(), strict=True))
            if len(pairs) == len(labels.names):
                return key, channel, None
    if table.are_channels and channel is None and len(labels.names) <= MAX_CHANNELS:
        return key, table.sequence, f"Each sequence was taken as a channel (--key {SEQUENCE} fits each by itself)."
    if key is None:
        other = f" (--channel {SEQUENCE} makes one network of them)" * (channel is None)
        return table.sequence, channel, f"The file has several sequences. Each was taken as a stream of its own{other}."
    return key, channel, f"The file's sequences were laid over each other (--key {SEQUENCE} keeps them apart)."


def sample_rows(labels: Iterable[Any]) -> slice:
    """Return rows from all over the first few sequences, however long those are. ``labels`` name each row's."""
    end = 0
    for number, (_, rows) in enumerate(groupby(labels)):
        if number >= TELLING_ROWS and end >= SAMPLE_ROWS:
            break
        end += sum(1 for _ in rows)
    return slice(0, end, end // (2 * SAMPLE_ROWS) + 1)


def _is_filled(cells: Cells) -> NDArray[np.bool_]:
    if isinstance(cells, np.ndarray):
        return ~np.isnan(cells)
    return np.array([cell.strip().casefold() not in MISSING for cell in cells.to_pylist()], np.bool_)


def stacked(table: Table, options: ReadOptions) -> Table:
    """Return the table as one column of times, if each of its columns is a sequence.

    So they are if the user says so, or if all rise and they differ in length or are numbered.
    """
    if table.sequence is not None or table.default_time is not None or len(table.names) < 2:
        return table
    columns = [
        c for c, name in enumerate(table.names) if (name or not any(table.names)) and not names.counts_rows(name)
    ]
    if is_asked_for(options):
        if options.time is not None:
            columns = [names.require(table.names, name, "--time") for name in str(options.time).split(",")]
        return Stacked(table, columns)
    ranks = {names.rank(table.names[column]) for column in columns}
    if options.fields or len(columns) < 2 or len(ranks) > 1 or len(table.sample[0]) < TELLING_ROWS:
        return table
    if not all(_is_sequence(table.sample[column][:size], table) for size in (SHORTEST, None) for column in columns):
        return table
    lengths = [length for column in columns if (length := int(_is_filled(table.sample[column]).sum()))]
    # One missing cell may be the end of something that is still going on.
    is_ragged = bool(lengths) and np.ptp(lengths) > 1 and ranks != {Rank.EXACT}
    return Stacked(table, columns) if is_ragged or are_numbered([table.names[c] for c in columns]) else table


def _is_sequence(cells: Cells, table: Table) -> bool:
    """Whether the cells are times that rise and vary, with empty cells only at their end."""
    if kind_of(cells) == "datetime":
        stamps = read_stamps(as_text(cells))
        values, bad = stamps.seconds, ~stamps.valid
    elif isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return False
    else:
        values, bad = read_numbers(cells, table.decimal or ".")
    good = values[~bad]
    return rises(bad) and rises(good) and 2 * len(set(good.tolist())) >= len(good) and not _is_filled(cells)[bad].any()


class Stacked(Table):
    """The cells of some columns of a table, each with the name of its column. Empty cells are left out."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        super().__init__()
        self._table, self._columns = table, columns
        self._labels = from_text([names.label(table.names, column) for column in columns])
        self.format, self.notes, self.decimal, self.complete = table.format, table.notes, table.decimal, table.complete
        self.names, self.default_time, self.sequence = ["time", SEQUENCE], 0, 1
        self.are_channels = self.are_apart = self.took_time = True
        units = {names.unit_in(table.names[column]) for column in columns}
        self.unit = table.unit or (units.pop() if len(units) == 1 else None)
        sample = self._block(lambda: Block(dict(enumerate(table.sample)))).columns
        self.sample = [sample[0][: 2 * SAMPLE_ROWS], sample[1][: 2 * SAMPLE_ROWS]]

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        for job in self._table.blocks(dict.fromkeys(self._columns, pa.string())):
            yield partial(self._block, job)

    def _block(self, job: Callable[[], Block]) -> Block:
        block = job()
        filled = np.stack([_is_filled(block.columns[column]) for column in self._columns], axis=1)
        filled[list(block.comments)] = False
        rows, columns = np.nonzero(filled)
        cells = pa.concat_arrays([as_text(block.columns[column]) for column in self._columns])
        stack = {0: take(cells, columns * len(filled) + rows), 1: self._labels.take(from_numpy(columns))}
        faults = {cell: block.faults[rows[cell]] for cell in np.flatnonzero(np.isin(rows, list(block.faults))).tolist()}
        again = block.again and partial(self._block, block.again)
        return Block(stack, lambda cell: block.place(int(rows[cell])), faults, again=again)
