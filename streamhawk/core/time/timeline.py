"""Users' times, of any kind, as float offsets from an origin."""

import numbers
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.options import MAX_MAGNITUDE, as_float
from streamhawk.errors import InputError

NUMBERS, DATES, DURATIONS = "numbers", "dates", "time differences"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SEVERAL = (
    "For independent recordings of one process, use fit(recordings=[...]). For streams that may excite one another, "
    "join them and give each event's label with channels=[...]"
)


def as_array(times: Any, name: str = "times") -> np.ndarray:
    """Return a flat array of float64, int64, uint64, ``datetime64`` or ``timedelta64``."""
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = times.to_numpy(dtype=f"datetime64[{times.dtype.unit}]")
    if isinstance(times, np.ma.MaskedArray) and times.mask.any():
        raise InputError(f"{name} has masked entries: drop them first, with .compressed()")
    if hasattr(times, "__next__"):
        times = list(times)
    try:
        array = np.asarray(times)
    except ValueError:
        raise InputError(f"{name} must be a flat sequence of times, not several sequences. {_SEVERAL}") from None
    if array.ndim > 1 or (array.dtype.kind == "O" and array.ndim and len(array) and np.ndim(array[0])):
        raise InputError(f"{name} must be a flat sequence of times, not an array of shape {array.shape}. {_SEVERAL}")
    if not array.ndim:
        raise InputError(f"{name} must be a flat sequence of times, not a single {type(times).__name__}")
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    kind = array.dtype.kind
    if kind in "mM":
        return _in_usual_unit(array, name)
    if kind not in "fiu":
        sample = f", such as {array[:1].tolist()[0]!r}" if len(array) else ""
        raise InputError(f"{name} must be numbers or time stamps, not {array.dtype} values{sample}")
    return array if array.dtype == np.uint64 else array.astype(np.float64 if kind == "f" else np.int64, copy=False)


def _in_usual_unit(array: np.ndarray, name: str) -> np.ndarray:
    unit = np.datetime_data(array.dtype)[0]
    if array.dtype.kind == "m" and unit in ("Y", "M", "generic"):
        raise InputError(f"{name} has the unit {unit!r}, which is no fixed number of seconds")
    unit = unit if unit in _PER_SECOND else "ns" if unit in ("ps", "fs", "as") else "s"
    return array.astype(f"{array.dtype.kind}8[{unit}]", copy=False)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    parts = [split(value, f"{name}[{index}]") for index, value in enumerate(array)]
    kinds, values = {kind for kind, _ in parts}, [value for _, value in parts]
    if len(kinds) > 1:
        raise InputError(f"{name} mixes {' and '.join(sorted(kinds))}")
    if kinds <= {NUMBERS}:
        plain = np.array(values)
        return plain.astype(np.float64) if plain.dtype.kind == "O" else plain
    letter = "M" if kinds == {DATES} else "m"
    if max(map(abs, values)) < 2**63:
        return np.array(values, np.int64).view(f"{letter}8[ns]")
    return np.array([value // 1000 for value in values], np.int64).view(f"{letter}8[us]")


def split(time: Any, name: str = "the time") -> tuple[str, int | float]:
    """Return the kind of one time and its value: the number itself, or whole nanoseconds."""
    if hasattr(time, "asm8"):  # pandas keeps nanoseconds that datetime would drop
        time = time.asm8
    if isinstance(time, np.datetime64 | np.timedelta64):
        if not np.isnat(time):
            array = as_array([time], name)
            nanoseconds = int(array.view(np.int64)[0]) * (10**9 // _PER_SECOND[np.datetime_data(array.dtype)[0]])
            return (DATES if isinstance(time, np.datetime64) else DURATIONS), nanoseconds
    elif isinstance(time, float | int | numbers.Real | Decimal) and not isinstance(time, bool):
        value = int(time) if isinstance(time, int | numbers.Integral) else as_float(time)
        if abs(value) <= MAX_MAGNITUDE:
            return NUMBERS, value
    elif isinstance(time, date):
        moment = time if isinstance(time, datetime) else datetime(time.year, time.month, time.day)
        return DATES, ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND * 1000
    elif isinstance(time, timedelta):
        return DURATIONS, time // _MICROSECOND * 1000
    raise InputError(f"{name} must be a finite number (within ±{MAX_MAGNITUDE:g}) or a time stamp, not {time!r:.80}")


@dataclass(frozen=True, slots=True)
class Timeline:
    """The kind of a stream's times and its origin. Integers stay exact until the origin has been subtracted."""

    kind: str
    # The origin is whole + fraction, in the user's unit or in nanoseconds. The digits are text, to hold any size.
    whole: str
    fraction: float
    # The rounding error of a time near the origin, as the user held it.
    rounding: float

    def __post_init__(self) -> None:
        if self.kind not in (NUMBERS, DATES, DURATIONS) or not abs(int(self.whole)) <= MAX_MAGNITUDE:
            raise ValueError("the origin is not a time")
        if not (abs(self.fraction) < 1 and 0 <= self.rounding <= MAX_MAGNITUDE):
            raise ValueError("the origin's fraction or rounding error is out of range")

    @classmethod
    def starting_at(cls, time: Any, name: str = "the time") -> "Timeline":
        kind, value = split(time, name)
        rounding = float(np.spacing(abs(value))) if isinstance(value, float) else 0.0
        return cls(kind, str(int(value)), float(value - int(value)), rounding)

    @property
    def origin(self) -> float:
        return int(self.whole) + self.fraction

    @property
    def start(self) -> float:
        """The origin in the unit of the results."""
        return self.origin if self.kind == NUMBERS else int(self.whole) / 1e9

    def offset(self, time: Any, name: str = "the time") -> float:
        """Convert one time."""
        kind, value = split(time, name)
        self._check_kind(kind, name)
        if isinstance(value, float):
            return value - self.origin
        return value - int(self.whole) - self.fraction if kind == NUMBERS else (value - int(self.whole)) / 1e9

    def offsets(self, times: np.ndarray, name: str = "times") -> Floats:
        """Convert what ``as_array`` returned, into a new array."""
        letter = times.dtype.kind
        if not len(times):
            return np.empty(0)
        self._check_kind({"M": DATES, "m": DURATIONS}.get(letter, NUMBERS), name)
        if letter == "f":
            if not max(-times.min(), times.max()) <= MAX_MAGNITUDE:
                index = int(np.argmin(np.abs(times) <= MAX_MAGNITUDE))
                split(float(times[index]), f"{name}[{index}]")
            return times - self.origin
        if letter in "iu":
            return _exact_difference(times, int(self.whole)) - self.fraction
        if (missing := np.isnat(times)).any():
            split(times[missing.argmax()], f"{name}[{missing.argmax()}]")
        # Nanoseconds are rounded just as in ``offset``, or a stamp could be late against itself in another unit.
        step, counts = 10**9 // _PER_SECOND[np.datetime_data(times.dtype)[0]], times.view(np.int64)
        if max(int(counts.max()), -int(counts.min())) * step < 2**63:
            return _exact_difference(counts * step, int(self.whole)) / 1e9
        whole, rest = divmod(int(self.whole), step)
        return (_exact_difference(counts, whole) * step - rest) / 1e9

    def time_at(self, offset: float) -> Any:
        """Convert back: to a number, a ``numpy.datetime64`` or a ``numpy.timedelta64``."""
        if self.kind == NUMBERS:
            exact = not self.rounding and (offset.is_integer() or abs(int(self.whole)) > 2**53)
            return int(self.whole) + round(offset) if exact else self.origin + offset
        nanoseconds = int(self.whole) + round(offset * 1e9)
        stamp = np.datetime64 if self.kind == DATES else np.timedelta64
        return stamp(nanoseconds, "ns") if abs(nanoseconds) < 2**63 else stamp(nanoseconds // 10**9, "s")

    def _check_kind(self, kind: str, name: str) -> None:
        if kind != self.kind:
            raise InputError(f"this stream's times are {self.kind}, so {name} cannot be given as {kind}")


def _exact_difference(values: np.ndarray, origin: int) -> Floats:
    limits = np.iinfo(values.dtype)
    if limits.min <= origin <= limits.max and max(int(values.max()) - origin, origin - int(values.min())) < 2**63:
        return (values - values.dtype.type(origin)).view(np.int64).astype(np.float64)
    return values.astype(np.float64) - float(origin)
