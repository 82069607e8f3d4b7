"""QuakeML catalogues, as a table with a row for each event."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

import pyarrow as pa

from streamhawk.errors import InputError
from streamhawk.formats.cells import from_text
from streamhawk.formats.inputs import Input
from streamhawk.formats.table import SAMPLE_ROWS, Block, Table

_NAMES = ["time", "latitude", "longitude", "depth", "mag", "magType", "type", "id"]
_LARGEST_EVENT = 1 << 26  # bytes; one with thousands of picks takes a few million


class QuakeTable(Table):
    """Each event has the time and place of its preferred origin, and its preferred magnitude, or else the first."""

    format = "QuakeML"

    def __init__(self, source: Input) -> None:
        super().__init__()
        self._source, self.names, self.default_time = source, _NAMES, 0
        rows: list[list[str]] = []
        self.complete = True
        with closing(self._batches()) as batches:
            for batch in batches:
                rows += batch
                if len(rows) >= SAMPLE_ROWS or self._source.position > _LARGEST_EVENT // 16:
                    self.complete = False
                    break
        if not rows:
            raise InputError("it holds no events")
        self.sample = list(_block(rows, 0).columns.values())

    def _batches(self) -> Generator[list[list[str]], None, None]:
        events = _Events()
        parser, n_waiting = XMLParser(target=events), 0
        try:
            with closing(self._source.pieces(None)) as pieces:
                for piece in pieces:
                    parser.feed(piece)
                    n_waiting = 0 if events.rows else n_waiting + len(piece)
                    if n_waiting > _LARGEST_EVENT:
                        raise InputError(
                            f"one event takes over {_LARGEST_EVENT >> 20} MB of it: export it without picks"
                        )
                    if events.rows:
                        yield events.rows
                        events.rows = []
            parser.close()
        except (ParseError, LookupError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"it is not valid XML ({error}): export it again") from None
        if events.rows:
            yield events.rows

    def blocks(self, wanted: Mapping[int, pa.DataType]) -> Iterator[Callable[[], Block]]:
        before = 0
        for rows in self._batches():
            yield partial(_block, rows, before)
            before += len(rows)


def _block(rows: list[list[str]], before: int) -> Block:
    return Block(dict(enumerate(map(from_text, zip(*rows, strict=True)))), lambda row: f"event {before + row + 1}")


class _Events:
    """The parser's target. It builds the tree of one event at a time, and keeps only its row."""

    def __init__(self) -> None:
        self.rows: list[list[str]] = []
        self._builder: TreeBuilder | None = None
        self._depth = 0

    def doctype(self, *_: Any) -> None:
        raise InputError("it declares a document type, whose entities are not expanded: QuakeML has none")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition("}")[2]
        if self._builder is None and name == "event":
            self._builder = TreeBuilder()
        if self._builder:
            self._builder.start(name, attributes)
            self._depth += 1

    def data(self, text: str) -> None:
        if self._builder:
            self._builder.data(text)

    def end(self, tag: str) -> None:
        if self._builder:
            element = self._builder.end(tag.rpartition("}")[2])
            self._depth -= 1
            if not self._depth:
                self.rows.append(_row(element))
                self._builder = None


def _row(event: Element) -> list[str]:
    origin, magnitude = _preferred(event, "origin"), _preferred(event, "magnitude")
    cells = [
        *(origin.findtext(f"{name}/value") for name in _NAMES[:4]),
        *(magnitude.findtext("mag/value"), magnitude.findtext("type"), event.findtext("type"), event.get("publicID")),
    ]
    time, *others = ((cell or "").strip() for cell in cells)
    # Its times are in UTC, whether they say so or not.
    return [time + "Z" * (time[-1:].isdigit() and not {"+", "-"} & set(time[10:])), *others]


def _preferred(event: Element, name: str) -> Element:
    wanted = (event.findtext(f"preferred{name.title()}ID") or "").strip()
    found = event.findall(name) or [Element(name)]
    return next((element for element in found if element.get("publicID") == wanted), found[0])
