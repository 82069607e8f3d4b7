"""From pixels to streams: the region of interest, the mask, the grid of tiles and the polarity."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.camera.events import Events
from streamhawk.formats.chunk import Chunk, Labels, Pixels
from streamhawk.formats.mask import MAX_SIDE, Mask
from streamhawk.formats.options import ReadOptions, parse_region, parse_size
from streamhawk.formats.source import Description

MAX_TILES = 128 * 128
LARGEST_SENSOR = (2**16, 2**16)
POLARITY_NAMES = ("p", "pol", "polarity", "on")


def needs_sensor_size(options: ReadOptions) -> bool:
    """Whether a grid is laid over the whole sensor, or all its pixels are checked."""
    return (options.tiles is not None or options.pixels) and options.region is None


def spanned(blocks: Iterable[Events]) -> tuple[tuple[int, int], str]:
    """Return the smallest sensor that holds all the events, and a note that says so."""
    width = height = 0
    for events in filter(len, blocks):
        width, height = max(width, int(events.x.max()) + 1), max(height, int(events.y.max()) + 1)
    if not width:
        raise InputError("there are no events to show the size of the sensor")
    width, height = min(width, LARGEST_SENSOR[0]), min(height, LARGEST_SENSOR[1])
    return (width, height), (
        f"The sensor's size is not stated, so it is taken as the {width}x{height} pixels that its events "
        "span (--sensor sets it)."
    )


class Tiling:
    """Turns pixel events into a chunk, with a key for each tile and polarity.

    Pixel x of a region that starts at ``left`` lies in column ``(x - left) * columns // width``, and rows
    likewise, so tiles differ in size by one pixel at most.
    """

    def __init__(self, options: ReadOptions, sensor: tuple[int, int] | None, has_polarity: bool = True) -> None:
        self.grid = None if options.tiles is None else parse_size(options.tiles, "--tiles")
        self.region = None if options.region is None else parse_region(options.region)
        self._area = self.region or (sensor and (0, 0, *sensor))
        self._only = {"on": True, "off": False}.get(options.polarity)
        self._check_geometry(sensor)
        self._mask = options.mask
        self._is_masked = None if options.mask is None else _mask_table(options.mask, sensor)
        self._pixels = self._area_to_check() if options.pixels else None

        key, channel = _role("--key", options.key), _role("--channel", options.channel)
        roles = {key, channel}
        if key is not None and key == channel:
            raise InputError(f"--key and --channel both name the {key}: keep one of them")
        if "tile" in roles and self.grid is None:
            raise InputError("the sensor has no tiles to name: add a grid, such as --tiles 8x6")
        parts = ["tile"] * (self.grid is not None)
        parts += ["polarity"] * (options.polarity == "split" or "polarity" in roles)
        self._key_parts = [part for part in parts if part != channel]
        self._channel_parts = [part for part in parts if part == channel]
        self.keys = self._names(self._key_parts)
        self.channels = self._names(self._channel_parts)
        if not has_polarity and (self._only is not None or "polarity" in parts):
            raise InputError("the events have no polarity to choose or split by: add a column p")

    def chunk(self, events: Events) -> Chunk:
        """Select and label events. Their pixels must lie on the sensor."""
        keep = None if self._only is None else events.on == self._only
        if self.region is not None:
            left, top, width, height = self.region
            x, y = events.x, events.y
            inside = (x >= left) & (x < left + width) & (y >= top) & (y < top + height)
            keep = inside if keep is None else keep & inside
        if self._is_masked is not None:
            unmasked = ~self._is_masked[np.minimum(events.y, MAX_SIDE), np.minimum(events.x, MAX_SIDE)]
            keep = unmasked if keep is None else keep & unmasked
        if keep is not None:
            events = events.take(np.flatnonzero(keep))
        keys = self._labels(events, self._key_parts, self.keys)
        channels = self._labels(events, self._channel_parts, self.channels)
        return Chunk(events.t, keys, channels, pixels=self._pixels and _coded(events, self._pixels))

    def describe(self, description: Description) -> None:
        """Add the tiles, the region and the mask."""
        description.tiles, description.region = self.grid, self.region
        if self._mask is not None:
            count = len(self._mask.pixels)
            description.note(f"--mask {self._mask.name} leaves out {count:,} pixel{'s' * (count != 1)}.")

    def _area_to_check(self) -> Pixels:
        if not self._area:
            raise InputError("--pixels needs the size of the sensor: give it, such as --sensor 640x480")
        left, top, width, height = self._area
        if min(width, height) < 3 or max(left + width, top + height) > MAX_SIDE:
            raise InputError(
                f"--pixels takes at least 3x3 pixels, within the limit of {MAX_SIDE}x{MAX_SIDE}, and not "
                f"{width}x{height} from ({left}, {top}): see --sensor and --region"
            )
        masked = np.zeros((height, width), np.bool_)
        if self._is_masked is not None:
            masked[:] = self._is_masked[top : top + height, left : left + width]
        return Pixels(np.empty(0, np.uint32), (left, top), masked)

    def _labels(self, events: Events, parts: list[str], names: tuple[str, ...]) -> Labels | None:
        if not parts:
            return None
        if "tile" not in parts:
            return Labels(events.on.astype(np.uint8), names)
        assert self.grid and self._area
        (columns, rows), (left, top, width, height) = self.grid, self._area
        # Division by a scalar is vectorised, and beats a look-up table.
        codes = (events.y.astype(np.uint32, copy=False) - top) * rows // height * columns
        codes += (events.x.astype(np.uint32, copy=False) - left) * columns // width
        if "polarity" in parts:
            codes = 2 * codes + events.on
        return Labels(codes.astype(np.min_scalar_type(len(names))), names)

    def _names(self, parts: list[str]) -> tuple[str, ...]:
        if "tile" not in parts:
            return ("off", "on") if parts else ()
        assert self.grid
        endings = ("-off", "-on") if "polarity" in parts else ("",)
        columns, rows = self.grid
        return tuple(f"tile-x{x}-y{y}{end}" for y in range(rows) for x in range(columns) for end in endings)

    def _check_geometry(self, sensor: tuple[int, int] | None) -> None:
        if self.region is not None and sensor is not None:
            left, top, width, height = self.region
            if left + width > sensor[0] or top + height > sensor[1]:
                raise InputError(
                    f"--region {left},{top},{width},{height} reaches past the {sensor[0]}x{sensor[1]} "
                    "sensor: give X,Y,WIDTH,HEIGHT inside it"
                )
        if self.grid is None:
            return
        columns, rows = self.grid
        if columns * rows > MAX_TILES:
            raise InputError(f"--tiles {columns}x{rows} is over the limit of {MAX_TILES:,} tiles: use fewer")
        if not self._area:
            raise InputError("--tiles needs the size of the sensor: give it, such as --sensor 640x480")
        width, height = self._area[2:]
        if columns > width or rows > height:
            raise InputError(f"--tiles {columns}x{rows} is finer than the {width}x{height} pixels: use fewer")


def _mask_table(mask: Mask, sensor: tuple[int, int] | None) -> NDArray[np.bool_]:
    """Whether each pixel is masked, as ``[y, x]``. The last row and column stand for all beyond."""
    table = np.zeros((MAX_SIDE + 1, MAX_SIDE + 1), np.bool_)
    for x, y in sorted(mask.pixels):
        if sensor and (x >= sensor[0] or y >= sensor[1]):
            raise InputError(
                f"--mask {mask.name} lists the pixel ({x}, {y}), off the {sensor[0]}x{sensor[1]} sensor: "
                "give this camera's mask, or the right size with --sensor"
            )
        table[y, x] = True
    return table


def _coded(events: Events, area: Pixels) -> Pixels:
    (left, top), width = area.origin, area.masked.shape[1]
    places = (events.y.astype(np.uint32, copy=False) - top) * width + (events.x.astype(np.uint32, copy=False) - left)
    return replace(area, codes=2 * places + events.on)


def _role(flag: str, column: str | int | None) -> str | None:
    if column is None:
        return None
    name = str(column).strip().casefold()
    if name in POLARITY_NAMES:
        return "polarity"
    if name in ("tile", "tiles"):
        return "tile"
    raise InputError(f"{flag} {column!r} does not apply to a camera's events: use 'tile' or 'polarity'")
