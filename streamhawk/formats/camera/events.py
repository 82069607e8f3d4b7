"""Pixel events, and the shape that every camera format is read into."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.source import Description

# Large enough that each of some dozens of tiles gets thousands of events a call.
BLOCK_EVENTS = 2**18

RESET_ADVICE = "If the camera's clock was reset, split the recording there."

# In µs: no camera runs for 30 years, and nanoseconds overflow in the year 2262.
_EARLIEST_DATE = 10**15
LATEST_STAMP = 2**63 // 1000


@dataclass(frozen=True, slots=True)
class Events:
    """Columns of pixel events. ``t`` is as in a chunk, ``x`` and ``y`` are unsigned and ``on`` is Boolean."""

    t: NDArray[Any]
    x: NDArray[Any]
    y: NDArray[Any]
    on: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.t)

    def take(self, selection: slice | NDArray[Any]) -> "Events":
        """Return the events that a slice, a mask or an array of positions picks."""
        return Events(self.t[selection], self.x[selection], self.y[selection], self.on[selection])


def join(parts: Sequence[Events]) -> Events:
    """Put one or more runs of events end to end."""
    if len(parts) == 1:
        return parts[0]
    columns = zip(*((part.t, part.x, part.y, part.on) for part in parts), strict=True)
    return Events(*map(np.concatenate, columns))


class TruncatedError(InputError):
    """A recording stops short. Every whole record before the cut has been read, or can be."""


@dataclass(frozen=True, kw_only=True)
class Recording:
    """A camera's events, opened.

    ``blocks()`` starts a new pass, and yields events with the number of bytes read so far, out of ``size``.
    ``cut`` says how the file is truncated, if its size shows that.
    """

    description: Description
    size: int | None
    blocks: Callable[[], Iterator[tuple[Events, int]]]
    cut: str | None = None
    has_polarity: bool = True


def describe(path: Path, format: str, sensor: tuple[int, int] | None) -> Description:
    """Describe a camera's own file. All of them count microseconds."""
    return Description(name=str(path), format=format, unit="us", tick=1e-6, sensor=sensor)


class Counter:
    """Undoes the wrapping of a hardware counter of so many bits.

    As in Prophesee's OpenEB, a fall of half the range or more is a wrap, and a smaller one is a step back in time.

    >>> Counter(bits=12).unwrap(np.array([4094, 4093, 1, 4095, 2])).tolist()
    [4094, 4093, 4097, 4095, 4098]
    """

    def __init__(self, bits: int) -> None:
        self._period = 1 << bits
        self._fall = self._period // 2 - 1
        # A rise of almost a whole period is a small step back over a wrap.
        self._rise = self._period - (self._period >> 8)
        self.last: int | None = None

    def unwrap(self, readings: NDArray[Any]) -> NDArray[np.int64]:
        """Return the next readings on a counter that never wraps."""
        counts = readings.astype(np.int64)
        if not len(counts):
            return counts
        wraps, previous = (0, counts[0]) if self.last is None else divmod(self.last, self._period)
        steps = np.diff(counts, prepend=previous)
        if steps.min() < -self._fall or steps.max() > self._rise:
            counts += self._period * np.cumsum((steps < -self._fall).astype(np.int64) - (steps > self._rise))
        counts += self._period * wraps
        self.last = int(counts[-1])
        return counts


def microseconds(stamps: NDArray[np.int64]) -> NDArray[np.timedelta64]:
    """Mark a camera's integer stamps as microseconds, without a copy."""
    return stamps.view("timedelta64[us]")


def camera_times(stamps: NDArray[Any], origin: str, is_date: bool | None = None) -> NDArray[Any]:
    """Turn 64-bit microseconds into times: dates if they count from 1970, as the first stamp shows."""
    if len(stamps) and stamps.max() > LATEST_STAMP:
        raise InputError(f"{origin} has the stamp {stamps.max()} µs, which no clock shows: it is damaged")
    if is_date is None:
        is_date = bool(len(stamps) and stamps[0] > _EARLIEST_DATE)
    return stamps.astype(np.int64).view("datetime64[us]" if is_date else "timedelta64[us]")
