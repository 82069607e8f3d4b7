"""A camera's events in a table, such as ``t x y p`` text. The table reader parses; this finds the pixels."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.camera.arrays import TIME_NAMES, are_whole, integer_unit, pixel_events
from streamhawk.formats.camera.events import Events
from streamhawk.formats.camera.tiles import LARGEST_SENSOR, POLARITY_NAMES, Tiling, needs_sensor_size, spanned
from streamhawk.formats.cells import Cells, show
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.names import unit_in, words
from streamhawk.formats.numbers import read_numbers
from streamhawk.formats.options import ReadOptions, parse_size
from streamhawk.formats.source import Description
from streamhawk.formats.table import Block, Table

# Tables with no header: the Event-Camera Dataset's order, Metavision's and tonic's.
_ORDERS = ("txyp", "xypt", "xytp")
_ROLES = dict.fromkeys(TIME_NAMES, "t") | dict.fromkeys(POLARITY_NAMES, "p") | {"x": "x", "y": "y"}
_ROLES |= {"xs": "x", "ys": "y", "ps": "p"}


def find_pixels(table: Table, options: ReadOptions, look_ahead: bool) -> "PixelColumns | None":
    """Return the pixel columns if the table is a camera's. ``look_ahead`` allows a pass over all its rows."""
    columns = _by_name(table) if any(table.names) else _by_values(table)
    has_numbers = (options.mark, options.count) != (None, None)
    if options.uses_pixels:
        if not {"x", "y"} <= columns.keys():
            raise InputError(
                "it has no pixels for --tiles, --region, --polarity, --sensor, --pixels or --mask: "
                "a camera's table has the columns t, x, y and p"
            )
        if has_numbers:
            raise InputError("--mark and --count do not go with --tiles, --pixels or the other flags for cameras")
    elif has_numbers or len(table.names) != 4 or len(columns) != 4 or not _looks_right(table, columns):
        return None
    elif options.key is not None or options.channel is not None:
        wanted = {str(name).casefold() for name in (options.key, options.channel) if name is not None}
        if not wanted <= set(POLARITY_NAMES):
            return None
    return PixelColumns(table, columns, options, look_ahead)


def _by_name(table: Table) -> dict[str, int]:
    columns: dict[str, int] = {}
    for column, name in enumerate(table.names):
        # The rest of a name may be a unit, or faery's size of the sensor: "t [us]", "x@640".
        first, *rest = words(name.partition("@")[0].rpartition(".")[2] or name) or [""]
        if first in _ROLES and (not rest or _ROLES[first] == "t" or rest in (["px"], ["pixel"], ["pixels"])):
            columns.setdefault(_ROLES[first], column)
    return columns


def _by_values(table: Table) -> dict[str, int]:
    layouts = ({role: order.index(role) for role in order} for order in _ORDERS if len(table.names) == 4)
    return next((columns for columns in layouts if _looks_right(table, columns)), {})


def _looks_right(table: Table, columns: dict[str, int]) -> bool:
    """Whether nearly all of the first rows are pixel events, in time order."""
    t, x, y, p = (_numbers(table.sample[columns[role]], table) for role in "txyp")
    is_bad = pixel_events(t, x, y, p)[0] | np.isnan(t) | (x >= 2**13) | (y >= 2**13)
    is_bad[1:] |= t[1:] < t[:-1]
    return bool(is_bad.sum() <= len(t) // 10)


def _numbers(cells: Cells, table: Table) -> NDArray[Any]:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biu":
        return cells
    values, is_bad = read_numbers(cells, table.decimal or ".")
    if not is_bad.any():
        return values
    values = np.where(is_bad, np.nan, values)
    if not isinstance(cells, np.ndarray):
        for row, text in zip(np.flatnonzero(is_bad), np.array(cells.to_pylist(), object)[is_bad], strict=True):
            values[row] = {"true": 1, "false": 0}.get(str(text).strip().casefold(), np.nan)
    return values


class PixelColumns:
    """Turns the blocks of a table into tiled chunks.

    ``options`` are those with which to read the time, and ``wanted`` gives the types of the other columns.
    """

    def __init__(self, table: Table, columns: dict[str, int], options: ReadOptions, look_ahead: bool) -> None:
        self._table, self._notes = table, []
        self._y = columns["y"]
        self.wanted = {columns[role]: pa.int64() for role in "xyp" if role in columns}
        self.options = replace(options, key=None, channel=None)
        if options.time is None and "t" in columns:
            self._settle_time(columns["t"])

        sizes = [re.search(r"@([1-9][0-9]{0,3})$", table.names[columns[role]]) for role in "xy"]
        self._sensor = (int(sizes[0][1]), int(sizes[1][1])) if sizes[0] and sizes[1] else table.sensor
        if options.sensor is not None:
            self._sensor = parse_size(options.sensor, "--sensor")
        elif self._sensor is None and needs_sensor_size(options) and look_ahead:
            if self._events({column: table.sample[column] for column in self.wanted})[0].all():
                shown = [show(table.sample[column], 0)[:20] for column in self.wanted]
                raise InputError(f"its rows hold no pixel and polarity, but values such as {shown}")
            blocks = (self._events(job().columns) for job in table.blocks(self.wanted))
            self._sensor, note = spanned(events.take(~is_bad) for is_bad, events in blocks)
            self._notes.append(note)
        self._tiling = Tiling(options, self._sensor, has_polarity="p" in columns)

    def _settle_time(self, column: int) -> None:
        name = self._table.names[column]
        self.options = replace(self.options, time=name or column)
        stamps, is_bad = read_numbers(self._table.sample[column], self._table.decimal or ".")
        if self.options.unit is None and not unit_in(name) and are_whole(stamps[~is_bad]):
            unit, note = integer_unit(int(stamps[~is_bad][0]))
            self.options = replace(self.options, unit=unit)
            self._notes.append(note)

    def _events(self, cells: Mapping[int, Cells]) -> tuple[NDArray[np.bool_], Events]:
        x, y, *p = (_numbers(cells[column], self._table) for column in self.wanted)
        return pixel_events(np.arange(len(x)), x, y, p[0] if p else None)

    def checked(self, block: Block) -> Block:
        """Return the block with a fault for each row that has a bad pixel or polarity."""
        is_bad, events = self._events(block.columns)
        width, height = self._sensor or LARGEST_SENSOR
        rows = np.flatnonzero(is_bad | (events.x >= width) | (events.y >= height)).tolist()
        if rows and block.again:
            return self.checked(block.again())
        sensor = f" of the {width}x{height} sensor (--sensor sets its size)" if self._sensor else ""
        faults = {
            row: f"{[show(block.columns[c], row)[:20] for c in self.wanted]} is no pixel and polarity{sensor}"
            for row in rows
        }
        # E2VID's files start with a line of two numbers, the width and the height.
        is_size = 0 in block.faults and block.place(0) == "line 1" and not show(block.columns[self._y], 0)
        comments = block.comments | {0} if is_size else block.comments
        return replace(block, faults=faults | dict(block.faults), comments=comments)

    def chunk(self, times: NDArray[Any], block: Block, good: NDArray[np.bool_]) -> Chunk:
        """Select and label the good rows of a checked block."""
        events = replace(self._events(block.columns)[1], t=times)
        return self._tiling.chunk(events if good.all() else events.take(good))

    def describe(self, description: Description) -> None:
        """Add the sensor, the tiles and what was assumed."""
        description.sensor = self._sensor
        description.notes += self._notes
        self._tiling.describe(description)
