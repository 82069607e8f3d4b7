"""What a user can say about a file. Nothing heavy is imported here, so that ``--help`` stays quick."""

import re
from dataclasses import dataclass
from numbers import Integral
from zoneinfo import ZoneInfo

from streamhawk.errors import InputError
from streamhawk.formats.mask import Mask, read_mask
from streamhawk.formats.stamps.codes import form_of
from streamhawk.formats.where import Condition, conditions

NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86400 * 10**9,
    "w": 7 * 86400 * 10**9,
    "y": 31557600 * 10**9,  # the Julian year of 365.25 days
}

_SPELLINGS = {
    "ns": "nsec nsecs nano nanos nanosec nanosecond nanoseconds",
    "us": "μs usec usecs μsec micro micros microsecond microseconds",
    "ms": "msec msecs milli millis millisecond milliseconds",
    "s": "sec secs second seconds",
    "min": "m mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "w": "week weeks",
    "y": "yr year years",
}
UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}

POLARITIES = ("both", "on", "off", "split")


def canonical_unit(unit: str) -> str:
    """Return the short name of a time unit.

    >>> canonical_unit("Microseconds")
    'us'
    """
    try:
        return UNITS[str(unit).strip().casefold()]
    except KeyError:
        raise InputError(f"--unit {unit!r} is not a time unit: use one of {', '.join(NANOSECONDS)}") from None


def parse_size(text: str, flag: str) -> tuple[int, int]:
    """Read ``"8x6"`` as (8, 6)."""
    match = re.fullmatch(r"\s*([0-9]{1,5})\s*[xX×]\s*([0-9]{1,5})\s*", str(text))
    if not match or not all(0 < int(side) <= 2**16 for side in match.groups()):
        example = "8x6" if flag == "--tiles" else "640x480"
        raise InputError(f"{flag} {text!r} is not a size: give across x down, such as {example}")
    return int(match[1]), int(match[2])


def parse_region(text: str) -> tuple[int, int, int, int]:
    """Read ``"10,20,100,50"`` as (x, y, width, height)."""
    match = re.fullmatch(",".join([r"\s*([0-9]{1,5})\s*"] * 4), str(text))
    if not match or not (int(match[3]) and int(match[4])):
        raise InputError(f"--region {text!r} is not a region: give X,Y,WIDTH,HEIGHT, such as 0,0,320,240")
    return int(match[1]), int(match[2]), int(match[3]), int(match[4])


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. Each field is the command-line flag of the same name; None means "detect".

    ``where`` may be given as the text of one condition or of several, and ``mask`` as a path. Both are kept parsed.
    """

    time: str | int | None = None
    time_format: str | None = None
    year: int | None = None
    unit: str | None = None
    gaps: bool = False
    count: str | int | None = None
    mark: str | int | None = None
    key: str | int | None = None
    channel: str | int | None = None
    where: tuple[Condition, ...] = ()
    day_first: bool | None = None
    decimal: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    tiles: str | None = None
    region: str | None = None
    polarity: str = "both"
    sensor: str | None = None
    pixels: bool = False
    mask: Mask | None = None

    def __post_init__(self) -> None:
        for flag, column in self._columns.items():
            if isinstance(column, bool) or not isinstance(column, str | Integral | None):
                raise InputError(f"{flag} {column!r:.60} is not a column: give its name, or its number from 0")
        object.__setattr__(self, "where", conditions(self.where))
        if self.time_format is not None:
            if not isinstance(self.time_format, str):
                raise InputError(f"--time-format {self.time_format!r:.60} is not text such as '%d/%m/%Y %H:%M:%S'")
            form_of(self.time_format)
        if self.year is not None and not (isinstance(self.year, Integral) and 1000 <= self.year <= 9000):
            raise InputError(f"--year {self.year!r:.60} is not a year of four digits")
        if self.unit is not None:
            object.__setattr__(self, "unit", canonical_unit(self.unit))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal!r} is not a decimal mark: use '.' or ','")
        if self.polarity not in POLARITIES:
            raise InputError(f"--polarity {self.polarity!r} is unknown: use one of {', '.join(POLARITIES)}")
        if self.tiles is not None:
            parse_size(self.tiles, "--tiles")
        if self.sensor is not None:
            parse_size(self.sensor, "--sensor")
        if self.region is not None:
            parse_region(self.region)
        if not isinstance(self.mask, Mask | None):
            object.__setattr__(self, "mask", read_mask(self.mask))
        if self.encoding is not None:
            try:
                "".encode(self.encoding, "replace")
                b"a".decode(self.encoding, "replace")
            except (LookupError, TypeError, ValueError):
                raise InputError(f"--encoding {self.encoding!r} is unknown: try utf-8 or cp1252") from None
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, TypeError, ValueError, OSError):
                raise InputError(f"--timezone {self.timezone!r} is unknown: give a name such as Europe/Paris") from None

    @property
    def _columns(self) -> dict[str, str | int | None]:
        return {f"--{role}": getattr(self, role) for role in ("time", "key", "channel", "count", "mark")}

    @property
    def fields(self) -> list[str]:
        """The columns or fields that the options name."""
        named = (*self._columns.values(), *(condition.field for condition in self.where))
        return [str(name) for name in named if name is not None]

    @property
    def uses_pixels(self) -> bool:
        """Whether any option speaks of a camera."""
        return any((self.tiles, self.region, self.sensor, self.polarity != "both", self.pixels, self.mask))

    @property
    def wants_models(self) -> bool:
        """``--pixels`` only checks the pixels, unless the events are also split into streams."""
        return not self.pixels or self.polarity == "split" or (self.tiles, self.key, self.channel) != (None,) * 3
