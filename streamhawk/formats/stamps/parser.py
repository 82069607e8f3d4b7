"""What every parser of a time column does, and how to tell what a column holds."""

from abc import ABC, abstractmethod
from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.cells import Cells, as_text, from_text
from streamhawk.formats.numbers import is_number
from streamhawk.formats.stamps.dates import Mask, Reading, read_stamps
from streamhawk.formats.stamps.spelling import layout_of, plain, shape_of

MISSING = frozenset(("", "nan", "na", "n/a", "nat", "null", "none", "-", "\\n", "<na>", "#n/a", "inf", "-inf"))
_NEARLY_ALL = 0.95


class TimeParser(ABC):
    """Turns cells into times. It is set up on a sample, and then holds every row to the same form.

    ``unit`` and ``epoch`` are those of the ``Description``. A text reader may hand over cells that Arrow has
    already converted to ``arrow_type``. A parser that is ``sequential`` must see the blocks in order.
    """

    unit: str | None = None
    epoch = False
    sequential = False
    arrow_type: pa.DataType = pa.string()

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, sentence: str) -> None:
        """Say, once, what was assumed."""
        if sentence not in self.notes:
            self.notes.append(sentence)

    @abstractmethod
    def parse(self, cells: Cells) -> tuple[NDArray[Any], Mask]:
        """Return the times, and a mask of the cells that hold none."""

    @abstractmethod
    def explain(self, cell: str) -> str:
        """Say what is wrong with a cell that ``parse`` marked, as the end of "the time '...' "."""


@lru_cache(maxsize=4096)
def kind_of_cell(text: str, time_format: str | None = None) -> str | None:
    """Return "number", "datetime", "date" or "clock", or None for any other text."""
    if len(text) > 400:
        return None
    if time_format is None and is_number(text):
        return "number"
    layout = layout_of(shape_of(plain(text)), time_format)
    # Any two numbers of six digits have the shape of a date and a time.
    if layout and layout.mark == "" and ":" not in text and not are_valid_dates(from_text([text])):
        return None
    return layout.kind if layout else None


def are_valid_dates(text: pa.Array) -> bool:
    """Whether nearly all cells are dates, with the day, month and year in one order or another."""
    return any(read_stamps(text, Reading(order)).valid.mean() >= _NEARLY_ALL for order in ("ymd", "mdy", "dmy"))


def kind_of(cells: Cells, whole_dates: bool = True, time_format: str | None = None) -> str | None:
    """Return the kind of most cells. With ``whole_dates``, numbers such as 20210304 count as dates."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "mM":
        return "datetime" if cells.dtype.kind == "M" else "clock"
    values = as_text(cells).to_pylist()
    values = [value.strip() for value in values[:: len(values) // 100 + 1]]
    kinds = Counter(kind_of_cell(value, time_format) for value in values if value.casefold() not in MISSING)
    others = kinds.pop(None, 0)
    if not kinds or others > kinds.total():
        return None
    kind = kinds.most_common(1)[0][0]
    if kind == "number" and whole_dates and _are_dates(cells, values):
        return "date" if max(map(len, values)) == 8 else "datetime"
    return "datetime" if kind == "date" and kinds["datetime"] else kind


def _are_dates(cells: Cells, values: list[str]) -> bool:
    digits = [value.partition(".")[0] for value in values if is_number(value)]
    if not all(len(value) in (8, 12, 14, 17, 20, 23) and "1900" <= value[:4] < "2100" for value in digits):
        return False
    valid = read_stamps(as_text(cells)).valid
    return bool(valid.mean() >= _NEARLY_ALL * len(digits) / len(values))


def direction(times: NDArray[Any]) -> int:
    """Return 1 if the times nearly always rise, -1 if they nearly always fall, and otherwise 0."""
    up, down = np.count_nonzero(times[1:] > times[:-1]), np.count_nonzero(times[1:] < times[:-1])
    return 1 if down * 9 <= up else -1 if up * 9 <= down else 0
