"""The value of a message's time field, to times."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.options import NANOSECONDS, ReadOptions

if TYPE_CHECKING:  # the parsers of files load Arrow, which most feeds never need
    from streamhawk.formats.stamps.parser import TimeParser

#: Turns the checked values of many messages into one array.
Convert = Callable[[list[Any]], NDArray[Any]]

# Beyond this a float skips whole numbers, so larger integers (epoch nanoseconds) stay integers.
_EXACT = 2.0**53
_LIMIT = 2.0**62
_SURELY_EPOCH = 1.2  # an epoch stamp within this factor of a good one lies between the years 1986 and 2069
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER = re.compile(r"[-+]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][-+]?\d{1,3})?", re.ASCII)
_NANOS = re.compile(r"[.,]\d{6}(\d{1,3})", re.ASCII)


def dates(nanoseconds: list[int]) -> NDArray[Any]:
    return np.array(nanoseconds, np.int64).view("M8[ns]")


def _durations(nanoseconds: list[int]) -> NDArray[Any]:
    return np.array(nanoseconds, np.int64).view("m8[ns]")


def _integers(values: list[int]) -> NDArray[Any]:
    return np.array(values, np.int64)


def _floats(values: list[float]) -> NDArray[Any]:
    return np.array(values, np.float64)


def as_number(value: Any) -> float | int | None:
    """Return a number, or the one that is written in a text."""
    if type(value) is str and _NUMBER.fullmatch(text := value.strip()):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return value if type(value) is int or type(value) is float else None


class TimeReader:
    """Takes numbers as they are, or in ``--unit``.

    A number between ``low`` and ``high`` needs no check: ``convert`` takes it as it stands.
    """

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._zone = ZoneInfo(options.timezone) if options.timezone else UTC
        self._unit = NANOSECONDS[options.unit or "s"]
        self._written: TimeParser | None = None
        # Float seconds would blur a microsecond stamp of today, so the finest units become integers.
        self._is_fine = self._unit < 10**6
        self.convert: Convert = _floats if self._unit == 10**9 else self._seconds
        self.low, self.high = (0.0, 0.0) if self._is_fine or options.time_format else (-_EXACT, _EXACT)

    @property
    def unit(self) -> str | None:
        """That of the numbers, in words."""
        return self._options.unit

    def read(self, values: list[Any]) -> tuple[Convert, list[Any]]:
        """Check the times of one message."""
        try:
            # One pass in C shows that all are numbers, and none is large.
            if math.hypot(*values) < self.high == -self.low:
                return self.convert, values
        except (TypeError, OverflowError):
            pass
        types = set(map(type, values))
        if not types <= {int, float, str}:
            raise InputError("the array mixes objects and times")
        if self._options.time_format is not None:
            return dates, [self._from_spelling(str(value).strip()) for value in values]
        if str in types:
            values = [self._from_text(value) if type(value) is str else value for value in values]
            types = set(map(type, values))
        if tuple in types:
            if len(types) > 1:
                raise InputError("it mixes dates and numbers")
            return dates, [value[0] for value in values]
        largest = max(max(values, default=0), -min(values, default=0))
        if not largest < _LIMIT / (self._unit if self._is_fine else 1):
            raise InputError("a time is out of range")
        return self._numbers(values, largest)

    def _numbers(self, values: list[Any], largest: float) -> tuple[Convert, list[Any]]:
        if self._is_fine:
            return _durations, [round(value * self._unit) for value in values]
        if largest >= _EXACT and self._unit == 10**9:
            return _integers, [round(value) for value in values]
        return self.convert, values

    def _seconds(self, values: list[float]) -> NDArray[Any]:
        return _floats(values) / 1000 if self._unit == 10**6 else _floats(values) * (self._unit // 10**9)

    def _from_text(self, text: str) -> float | int | tuple[int]:
        """Read a number, or a date as (epoch nanoseconds,)."""
        if (number := as_number(text)) is not None:
            return number
        text = text.strip()
        try:
            date = datetime.fromisoformat(text)
        except ValueError:
            return (self._from_spelling(text),)
        micros = (date.replace(tzinfo=date.tzinfo or self._zone) - _EPOCH) // timedelta(microseconds=1)
        if not abs(micros) < _LIMIT / 1000:
            raise InputError(f"the year {date.year} is out of range")
        finer = _NANOS.search(text)
        return (micros * 1000 + (int(finer[1].ljust(3, "0")) if finer else 0),)

    def _from_spelling(self, text: str) -> int:
        """Read a date in any spelling that a file may have. The first one settles whether the day leads."""
        from streamhawk.formats.cells import from_text
        from streamhawk.formats.stamps.parser import kind_of_cell
        from streamhawk.formats.stamps.written import DateTimes

        if kind_of_cell(text, spelling := self._options.time_format) not in ("date", "datetime"):
            cause = "is neither a number nor a date" if spelling is None else "is not a date in --time-format"
            raise InputError(f"{text[:40]!r} {cause}")
        parser = self._written or DateTimes(from_text([text]), self._options, list)
        times, bad = parser.parse(from_text([text]))
        if bad[0] or times.dtype != "M8[ns]" or not abs(stamp := int(times.view(np.int64)[0])) < _LIMIT:
            raise InputError(f"the time {text[:40]!r} {parser.explain(text) if bad[0] else 'is out of range'}")
        self._written = parser
        return stamp


class _EpochReader(TimeReader):
    """Takes numbers as dates, through the parser of a file's column."""

    def __init__(self, options: ReadOptions, parser: "TimeParser", example: float) -> None:
        super().__init__(options)
        self._parser, self.convert = parser, lambda values: parser.parse(np.array(values))[0]
        self.low, self.high = example / _SURELY_EPOCH, example * _SURELY_EPOCH

    @property
    def unit(self) -> str:
        return f"epoch {self._parser.unit}"

    def _numbers(self, values: list[Any], largest: float) -> tuple[Convert, list[Any]]:
        from streamhawk.formats.stamps.numeric import epoch_unit

        for value in values:
            if not self.low < value < self.high and epoch_unit(np.array([float(value)])) != self._parser.unit:
                raise InputError(f"the time {value} is not a date in {self.unit}, as the first was: see --unit")
        return self.convert, values


def reader_as_for_files(options: ReadOptions, name: str, example: Any) -> TimeReader:
    """Take the unit from the field's name and from the size of its first value, unless ``--unit`` gives it."""
    number = as_number(example[0] if type(example) is list and example else example)
    if options.unit or options.time_format or number is None or not abs(number) < _LIMIT:
        return TimeReader(options)
    from streamhawk.formats.stamps.numeric import NumericTimes

    parser = NumericTimes(np.array([number]), name, options, ".")
    return _EpochReader(options, parser, number) if parser.epoch else TimeReader(replace(options, unit=parser.unit))
