"""Columns that are not the times of events: gaps between events, counts for each interval, and marks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.cells import Cells, as_text, show, take, to_labels
from streamhawk.formats.chunk import comparable
from streamhawk.formats.counts import LARGEST_COUNT
from streamhawk.formats.names import Rank
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.stamps.dates import Mask
from streamhawk.formats.stamps.parser import MISSING, direction, kind_of
from streamhawk.formats.table import TELLING_ROWS, Table

_TELLING_GAPS = 30
# The median of exponential gaps is 0.23 of their 95th percentile, and that of shuffled times 0.53.
_SKEWED = 0.35
_REPEATS = 5  # shuffled times that each come so often would be on a very coarse clock
_ON_GRID = 0.5  # the share of the steps that are one interval long; rows of zeros may have been left out


class GapSums:
    """Adds gaps up to times, for each stream by itself."""

    def __init__(self) -> None:
        self._totals: dict[tuple[str, ...], Any] = {}

    def times(self, gaps: NDArray[Any], cells: Cells, labels: list[Cells], bad: Mask) -> NDArray[Any]:
        """Take the next rows, with the ``labels`` of their streams. Bad rows add nothing.

        A stream's first event has no gap before it, so its row is no longer ``bad`` if the cell is missing.
        """
        # In extended precision, the sum of many gaps stays on their clock's ticks.
        steps = np.where(bad, 0, comparable(gaps)).astype(np.int64 if gaps.dtype.kind == "m" else np.longdouble)
        columns = [to_labels(column, np.zeros_like(bad)) for column in labels]
        codes = np.zeros(len(gaps), np.int64)
        for column in columns:
            codes = codes * len(column.names) + column.codes
        order = np.argsort(codes, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)):
            stream = tuple(column.names[column.codes[rows[0]]] for column in columns)
            if stream not in self._totals and show(cells, rows[0]).strip().casefold() in MISSING:
                bad[rows[0]] = False
            steps[rows] = self._totals.get(stream, 0) + np.cumsum(steps[rows])
            self._totals[stream] = steps[rows[-1]]
        with np.errstate(over="ignore"):
            return steps.view(gaps.dtype) if gaps.dtype.kind == "m" else steps.astype(np.float64)


def doubt_about_gaps(times: NDArray[Any], name: str, label: str, is_chosen: bool) -> str | None:
    """Refuse, or return a note, if plain numbers in no order may be gaps. ``is_chosen`` means by ``--time``."""
    values = comparable(times)
    if times.dtype.kind == "M" or len(values) < _TELLING_GAPS or values.min() < 0 or direction(values):
        return None
    is_skewed = np.median(values) < _SKEWED * np.quantile(values, 0.95)
    is_named = names.rank(name) > Rank.SILENT
    if not (is_named or is_chosen) and values.dtype.kind == "i" and len(set(values.tolist())) * _REPEATS <= len(values):
        raise InputError(
            f"the numbers are in no order and repeat, as counts for each interval do: give --count {label} if they "
            f"are that, --gaps if they are the gaps between events, or --time {label} to sort them as times"
        )
    if is_skewed and not (is_named or is_chosen):
        raise InputError(
            "the numbers are in no order and most are small, as the gaps between events are: "
            f"give --gaps to add them up, or --time {label} to sort them as times"
        )
    if is_skewed or not is_named:
        return "The numbers are in no order, and were sorted as times. If they are gaps between events, give --gaps."
    return None


def read_marks(cells: Cells, decimal: str | None) -> tuple[NDArray[np.float64], Mask]:
    """Return the cells as numbers, with NaN for those that are missing, and mark those that are neither."""
    values, bad = read_numbers(cells, decimal)
    values = np.where(bad, np.nan, values)
    rows = np.flatnonzero(bad)
    bad[rows] = [
        cell.strip().casefold() not in MISSING - {"inf", "-inf"} for cell in as_text(take(cells, rows)).to_pylist()
    ]
    return values, bad


def read_counts(cells: Cells, decimal: str | None) -> tuple[NDArray[np.int64], Mask]:
    """Return the cells as counts of events, and mark those that are none."""
    values, bad = read_numbers(cells, decimal)
    values = np.where(bad, 0, values)
    bad = bad | (values < 0) | (values > LARGEST_COUNT) | (values % 1 != 0)
    return np.where(bad, 0, values).astype(np.int64), bad


def doubt_about_counts(table: Table, times: NDArray[Any], taken: set[int], time: str, is_chosen: bool) -> str | None:
    """Refuse, or return a note, if the rows are evenly spaced and a column of whole numbers may count events."""
    distinct, repeats = np.unique(comparable(times), return_counts=True)
    if len(distinct) < TELLING_ROWS:
        return None
    steps = np.diff(distinct.astype(np.float64) / 2)
    # Months differ in length by a tenth. Events on a coarse clock fill a grid too, but unevenly.
    if np.mean(steps <= 1.11 * steps.min()) < _ON_GRID or np.mean(repeats == np.median(repeats)) < 0.9:
        return None
    for column in sorted(set(range(len(table.names))) - taken, key=lambda c: not names.names_a_count(table.names[c])):
        name, cells = table.names[column], table.sample[column]
        is_named = names.names_a_count(name)
        if (not is_named and (names.rank(name) == Rank.NEVER or np.ptp(steps) > 0.11 * steps.min())) or kind_of(
            cells
        ) != "number":
            continue
        counts, bad = read_counts(cells, table.decimal)
        if bad.mean() > 0.1 or direction(counts[~bad]):
            continue
        advice = f"--count {names.label(table.names, column)!r}"
        if is_named and not is_chosen:
            raise InputError(
                f"its rows are evenly spaced, and {name!r} seems to count the events of each interval: "
                f"give {advice} if it does, or --time {time!r} to take each row as one event"
            )
        return f"The rows are evenly spaced, and each was taken as one event. If they hold counts, give {advice}."
    return None
