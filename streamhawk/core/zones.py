"""Time zones, as the moments at which their clocks change."""

import math
import re
from bisect import bisect_left
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

from streamhawk.errors import InputError

# The changes from 1970 to 2100 are listed, by looking at the clock this often. None has been undone within a week.
_LAST, _STEP = 4_102_444_800, 7 * 86_400
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


def zone_name(zone: Any) -> str:
    """Return the name of a zone that is given by name, as an offset such as ``+02:00``, or as a ``tzinfo``."""
    if isinstance(zone, tzinfo):
        zone = getattr(zone, "key", None) or getattr(zone, "zone", None) or str(zone)
    find_zone(zone)
    return str(zone)


def find_zone(name: Any) -> tzinfo:
    try:
        if name.upper() in ("UTC", "Z", "GMT"):
            return timezone(timedelta())
        if match := _OFFSET.fullmatch(name):
            return timezone(int(f"{match[1]}1") * timedelta(hours=int(match[2]), minutes=int(match[3] or 0)))
        return ZoneInfo(name)
    except (AttributeError, LookupError, ValueError, OSError):
        raise InputError(
            f"timezone must be a name such as Europe/Paris, or an offset such as +02:00, not {name!r:.80}"
        ) from None


@cache
def clock_changes(name: str | None) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the end of each stretch with one offset, in seconds since 1970, and the seconds it is ahead of UTC."""
    zone = find_zone(name or "UTC")

    def offset(moment: int) -> float:
        return (datetime.fromtimestamp(moment, zone).utcoffset() or timedelta()).total_seconds()

    ends, offsets = list[float](), [offset(0)]
    for start, end in pairwise(range(0, _LAST, _STEP)) if isinstance(zone, ZoneInfo) else ():
        if offset(end) != offsets[-1]:
            ends.append(start + bisect_left(range(start, end), True, key=lambda moment: offset(moment) != offsets[-1]))
            offsets.append(offset(end))
    return (*ends, math.inf), tuple(offsets)
