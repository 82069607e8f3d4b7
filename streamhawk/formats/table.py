"""The shape in which text, JSON and binary files present their rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells

SAMPLE_ROWS = 2000
BLOCK_ROWS = 1 << 17
TELLING_ROWS = 10  # fewer do not show how a column behaves
GLANCE_BLOCKS = 16  # a question that seldom has an answer is put to so many blocks of about 1 MB, and no more
LABELS = pa.dictionary(pa.int32(), pa.binary())


class UndecidedError(InputError):
    """The rows so far do not show how to read the file. On a pipe, later ones may."""


@dataclass(frozen=True)
class Block:
    """Some rows of the columns that were asked for.

    ``place(row)`` says where a row stands. Rows in ``faults`` are malformed, for the reason given, and those
    in ``comments`` are ignored unless they hold a time. A block that was parsed in haste knows none of
    this, and its ``again`` parses it with care.
    """

    columns: Mapping[int, Cells]
    place: Callable[[int], str] = str
    faults: Mapping[int, str] = field(default_factory=dict)
    comments: frozenset[int] = frozenset()
    again: Callable[[], "Block"] | None = None


def row_place(first: int, row: int) -> str:
    """Say where a row stands in a file that has no lines."""
    return f"row {first + row} (counted from 0)"


class Table(ABC):
    """Named columns, a sample of their first rows, and a way to read them all.

    A column with no name has "". ``complete`` says that the sample is the whole table. ``decimal`` is the
    decimal mark that the file suggests, ``in_utc`` lists the columns of stored dates that have a zone.

    Where the format settles them, ``default_time``, ``default_key`` and ``default_channel`` are columns, and
    ``unit`` is that of numeric times,
    and ``sensor`` a camera's size. If the rows come in several lists, the column ``sequence`` names each row's
    list. The lists may be pages of one stream, unless they ``are_apart``. Those that ``are_channels`` were
    recorded together. ``took_time`` says that ``--time`` has served to choose the table among others.
    """

    format: str
    names: list[str]
    sample: list[Cells]
    complete: bool
    decimal: str | None = "."
    in_utc: frozenset[int] = frozenset()
    default_time: int | None = None
    default_key: int | None = None
    default_channel: int | None = None
    unit: str | None = None
    sequence: int | None = None
    sensor: tuple[int, int] | None = None
    took_time = False
    are_apart = False
    are_channels = False

    def __init__(self) -> None:
        self.notes: list[str] = []

    def last_notes(self) -> Iterator[str]:
        """Yield what there is to say once all the rows have been read."""
        yield from ()

    @abstractmethod
    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        """Yield, from the first row on, jobs that each parse one block and may run on any thread.

        A column may come as the type that is wanted for it, and otherwise comes as the file has it.
        """
