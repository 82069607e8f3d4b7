"""The shape in which text, JSON and binary files present their rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells

SAMPLE_ROWS = 2000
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


class Table(ABC):
    """Named columns, a sample of their first rows, and a way to read them all.

    A column with no name has "". ``complete`` says that the sample is the whole table. ``mark`` is the
    decimal mark that the file suggests, ``in_utc`` lists the columns of stored dates that have a zone, and
    ``default_key`` is the column that names each row's stream by the rules of the format.
    """

    format: str
    names: list[str]
    sample: list[Cells]
    complete: bool
    mark: str | None = "."
    in_utc: frozenset[int] = frozenset()
    default_key: int | None = None

    def __init__(self) -> None:
        self.notes: list[str] = []

    @abstractmethod
    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        """Yield, from the first row on, jobs that each parse one block and may run on any thread.

        A column may come as the type that is wanted for it, and otherwise comes as the file has it.
        """
