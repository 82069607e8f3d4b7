"""Times of day written as one number: 93005 for 09:30:05, or 34205 for the seconds since midnight."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.cells import Cells, as_text, from_numpy
from streamhawk.formats.numbers import read_numbers

# The digits of each packing that follow the seconds. The first has no seconds.
PACKINGS = {"HHMM": -2, "HHMMSS": 0, "HHMMSSmmm": 3, "HHMMSScc": 2, "HHMMSSuuuuuu": 6, "HHMMSSnnnnnnnnn": 9}
# Dates and times in one number that the grammar cannot tell by its length, and how to spell each so that it can.
PACKED_DATES = {
    "YYYYMMDDHH": (r"^((?:19|20)\d{6})(\d\d)$", r"\1 \2:00"),
    "YYMMDDHHMM": (r"^(\d{6})(\d\d)(\d\d)$", r"\1 \2:\3"),
    "YYMMDDHHMMSS": (r"^(\d{6})(\d\d)(\d\d)([\d.]{2,})$", r"\1 \2:\3:\4"),
}
# A plain number passes for a clock with a chance of 0.6, so that many different ones do with 4 in 100,000.
_TELLING_VALUES = 20
_TELLING_TURNS = 3  # of the field before the last, without which the last need not have come near 60
_PATTERN = np.frombuffer(b"00:00:00.000000000", np.uint8)


def _split(values: NDArray[Any], packing: str) -> tuple[Any, Any, NDArray[np.bool_]]:
    """Return HHMMSS, the nanoseconds, and which values are no times of day."""
    places = PACKINGS[packing]
    bad = ~((values >= 0) & (values <= 240_000 * 10.0**places))
    values = np.where(bad, 0, values)
    whole = values.astype(np.int64)
    if places > 0:
        clock, nanoseconds = whole // 10**places, whole % 10**places * 10 ** (9 - places)
    else:
        clock, nanoseconds = whole * 10**-places, np.rint((values - whole) * 1e9).astype(np.int64)
    bad |= (clock % 100 >= 60) | (clock // 100 % 100 >= 60) | ((whole != values) & (places != 0))
    return clock, nanoseconds, bad


def packing_of(values: NDArray[Any]) -> str | None:
    """Return the shortest packing under which all the numbers are times of day.

    >>> packing_of(np.array([93000176, 101559000])), packing_of(np.array([93000, 93075]))
    ('HHMMSSmmm', None)
    """
    if not len(values) or values.max() < 100:
        return None
    # With a fraction, any short number would pass for a time just after midnight.
    possible = (packing for packing, places in PACKINGS.items() if places <= 0 or values.max() >= 10 ** (4 + places))
    return next((packing for packing in possible if not _split(values, packing)[2].any()), None)


def are_telling(valid: NDArray[np.int64]) -> bool:
    """Whether numbers that are all valid stamps are too varied in their last two digits to be so by chance."""
    turns, last = np.divmod(valid, 100)
    return len(set(last.tolist())) >= _TELLING_VALUES and len(set(turns.tolist())) >= _TELLING_TURNS


def proven_packing(blocks: Iterable[NDArray[Any]]) -> str | None:
    """Return a packing if the numbers skip from 59 to 100 again and again, as no count of time does."""
    seen = {packing: np.empty(0, np.int64) for packing in PACKINGS}
    for values in blocks:
        for packing in list(seen):
            # Many rows in one second are one piece of evidence.
            scale = 10 ** max(PACKINGS[packing], 0)
            clock, _, bad = _split(values[np.unique(values // scale, return_index=True)[1]], packing)
            # A few bad rows must not turn a clock into a number.
            if bad.sum() > len(bad) // 100:
                del seen[packing]
                continue
            seen[packing] = np.union1d(seen[packing], clock[~bad] // (100 if packing == "HHMM" else 1))
            if are_telling(seen[packing]):
                return packing
        # Only the first hour of a day could still be a long packing, and it looks like any short count.
        seen = {packing: clocks for packing, clocks in seen.items() if clocks.max(initial=0) >= 100}
        if not seen:
            break
    return None


def clock_text(cells: Cells, packing: str | None, scale: int = 10**9) -> pa.Array:
    """Write numbers as 09:30:05. With no ``packing``, they count units of ``scale`` nanoseconds from midnight."""
    import pyarrow.compute as pc

    values, bad = read_numbers(cells, ".")
    if packing:
        clock, nanoseconds, impossible = _split(values, packing)
    else:
        impossible = ~((values >= 0) & (values <= 86400e9 / scale))
        seconds, nanoseconds = np.divmod(
            np.rint(np.where(impossible, 0, values) * float(scale)).astype(np.int64), 10**9
        )
        clock = seconds // 3600 * 10_000 + seconds // 60 % 60 * 100 + seconds % 60
    width = len(_PATTERN) if nanoseconds.any() else len("00:00:00")
    characters = np.tile(_PATTERN[:width], (len(values), 1))
    number = clock * 10**9 + nanoseconds if width == len(_PATTERN) else clock
    for column in np.flatnonzero(_PATTERN[:width] == ord("0"))[::-1]:
        number, digit = np.divmod(number, 10)
        characters[:, column] += digit.astype(np.uint8)
    buffers = [None, pa.py_buffer(np.arange(len(values) + 1, dtype=np.int32) * width), pa.py_buffer(characters)]
    text = pa.Array.from_buffers(pa.string(), len(values), buffers)
    bad |= impossible
    return pc.if_else(from_numpy(bad.view(np.uint8)).cast(pa.bool_()), as_text(cells), text) if bad.any() else text
