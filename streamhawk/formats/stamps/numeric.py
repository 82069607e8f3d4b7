"""Times written as numbers: as they are, in a unit, or counted from 1970."""

import math
import re
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.cells import Cells
from streamhawk.formats.names import names_a_date, unit_in
from streamhawk.formats.numbers import decimal_mark, is_number, normalise, read_nanoseconds, read_numbers
from streamhawk.formats.options import NANOSECONDS, ReadOptions
from streamhawk.formats.stamps.dates import Mask
from streamhawk.formats.stamps.parser import TimeParser
from streamhawk.formats.table import TELLING_ROWS

_EPOCH_UNITS = ("s", "ms", "us", "ns")
# Epoch seconds of the years 1990 to 2052, where most stamps must lie, and 1971 to 2100, where all must.
_USUAL, _POSSIBLE = (6.3e8, 2.6e9), (3.15e7, 4.1e9)
_NANOSECOND_LIMIT = 9.2e18
_LAST_DAY_NUMBER = 2.5e6  # the Julian day of the year 2132
_ROUNDING = 0.05  # of a second, in a day number with six decimals; one number in ten is as close by chance


def epoch_unit(values: NDArray[Any]) -> str | None:
    """Return the unit in which the numbers are recent dates, if there is one.

    A counter that starts near zero and passes 1e9 on its way is not a date.

    >>> epoch_unit(np.array([1.6e12, 1.7e12])), epoch_unit(np.array([2e6, 3e8, 9e8, 1.2e9, 1.6e9]))
    ('ms', None)
    """
    if not len(values):
        return None
    middle = float(np.sort(values)[len(values) // 2])
    for unit in _EPOCH_UNITS:
        scale = 1e9 / NANOSECONDS[unit]
        if _USUAL[0] <= middle / scale <= _USUAL[1]:
            inside = (values >= _POSSIBLE[0] * scale) & (values <= _POSSIBLE[1] * scale)
            # Stray values far from a tight cluster are bad rows, to be reported as such.
            return unit if inside.all() or values[inside].min() > middle / 2 else None
    return None


def are_day_numbers(values: NDArray[Any], name: str) -> bool:
    """Whether numbers count days, as the dates of spreadsheets, MATLAB and astronomers do.

    Either the name speaks of a date and the numbers are a spreadsheet's for the years 1954 to 2064, or their
    long fractions are whole seconds or milliseconds of a day.
    """
    if not len(values) or values.min() < 20_000:
        return False
    return (names_a_date(name) and values.max() <= 60_000) or _day_tick(values) is not None


def _day_tick(days: NDArray[Any]) -> float | None:
    """Return the tick in seconds on which all fractions of a day lie, if chance cannot have put them there."""
    if days.dtype.kind != "f" or days.max() > _LAST_DAY_NUMBER:
        return None
    fractions = np.unique(days % 1)
    for tick in (1, 1e-3):
        per_day = round(86400 / tick)
        # Any decimal of a few places is a whole number of ticks, and is no evidence.
        telling = fractions[_off_grid(fractions * math.gcd(per_day, 10**9)) > _ROUNDING / 100]
        if len(telling) >= TELLING_ROWS and _off_grid(fractions * per_day).max() < _ROUNDING:
            return tick
    return None


def _off_grid(values: NDArray[Any]) -> NDArray[Any]:
    return np.abs(values - np.rint(values))


class NumericTimes(TimeParser):
    """Numbers. ``mark`` is the decimal mark that the rest of the file suggests, or None."""

    def __init__(self, sample: Cells, name: str, options: ReadOptions, mark: str | None) -> None:
        super().__init__()
        text = [] if isinstance(sample, np.ndarray) else [value.strip() for value in sample.to_pylist()]
        self._mark = options.decimal or _choose_mark(text, mark)
        values, bad = read_numbers(sample, self._mark)
        values = values[~bad]
        self._has_numbers = bool(len(values))
        guess, named = epoch_unit(values), unit_in(name)
        if options.unit is None and guess:
            if named in _EPOCH_UNITS and NANOSECONDS[named] > NANOSECONDS[guess]:
                raise InputError(
                    f"the name {name!r} says {named}, but values such as {values[0]} look like epoch {guess}: "
                    "say which with --unit"
                )
            if text and all(re.fullmatch(r"\d([.,]\d{1,5})?E\+\d\d|", value) for value in text):
                raise InputError(
                    f"a spreadsheet has rounded the times to values such as {text[0]}: export them again "
                    f"with all their digits, or take them as they are with --unit {guess}"
                )
        self.unit = options.unit or named or guess
        self._tick: float | None = None
        if self.unit is None and are_day_numbers(values, name):
            self.unit = "d"
            self._tick = _day_tick(values)
            self.notes.append("The dates were taken as day numbers, as a spreadsheet's are (--unit changes that).")
        self.epoch = self.unit is not None and self.unit == guess
        self._guessed = self.epoch and options.unit is None
        self._scale = NANOSECONDS[self.unit or "s"]

        largest = float(np.abs(values.astype(np.float64)).max(initial=0))
        is_whole = values.dtype.kind == "i"
        self._ticks = is_whole and self._scale < 10**9 and largest * self._scale < _NANOSECOND_LIMIT / 4
        # A float holds an epoch stamp to a quarter of a microsecond, and packet captures write nanoseconds.
        self._places = round(np.log10(self._scale))
        finer = re.compile(rf"\d+\.\d{{{max(self._places - 1, 1)},}}")
        self._exact = self.epoch and self._mark == "." and any(map(finer.fullmatch, text))
        if is_whole or (self._mark == "." and not self._exact):
            self.arrow_type = pa.int64() if is_whole else pa.float64()

    def parse(self, cells: Cells) -> tuple[NDArray[Any], Mask]:
        values, bad = read_numbers(cells, self._mark)
        if self.epoch or self._ticks:
            low, high = (-9.2e9, 9.2e9) if not self._guessed else _POSSIBLE
            per_second = 10**9 // self._scale
            bad |= (values < int(low) * per_second) | (values > int(high) * per_second)
            exact = None
            if self._exact and not isinstance(cells, np.ndarray):
                exact = read_nanoseconds(cells, self._places, ~bad)
            counts = (
                self._nanoseconds(np.where(bad, 0, values) if bad.any() else values, self._scale)
                if exact is None
                else exact
            )
            if self._guessed and bad.any():
                self._add_other_units(values, counts, bad)
            return counts.view("M8[ns]" if self.epoch else "m8[ns]"), bad
        if self._scale == 10**9:
            return values, bad
        with np.errstate(over="ignore"):
            seconds = values * (self._scale / 1e9) if self._scale > 10**9 else values / (10**9 // self._scale)
        if self._tick:
            with np.errstate(invalid="ignore"):
                ticks = seconds / self._tick
                seconds = np.where(_off_grid(ticks) < _ROUNDING, np.rint(ticks) * self._tick, seconds)
        return seconds, ~np.isfinite(seconds) | bad

    def _add_other_units(self, values: NDArray[Any], counts: NDArray[np.int64], bad: Mask) -> None:
        """Read the rows after a change of unit, such as from ms to µs. One such row among others stays bad."""
        for unit in _EPOCH_UNITS:
            per_second = 10**9 // NANOSECONDS[unit]
            rows = bad & (values >= _USUAL[0] * per_second) & (values <= _USUAL[1] * per_second)
            if len(rows) > 1:
                rows &= np.append(rows[1:], False) | np.append(False, rows[:-1])
            if unit != self.unit and rows.any():
                counts[rows], bad[rows] = self._nanoseconds(values[rows], NANOSECONDS[unit]), False
                self.note(
                    f"Some stamps are in epoch {unit} and others in epoch {self.unit}. Each was read by its size."
                )

    def _nanoseconds(self, values: NDArray[Any], scale: int) -> NDArray[np.int64]:
        if values.dtype.kind == "i":
            return values * scale
        whole = np.floor(values)
        rest = (values - whole) * scale
        if self.epoch and scale == 1:
            return (whole.astype(np.int64) + 500) // 1000 * 1000
        if self.epoch and scale > 1000:
            # Within a float's spacing of a whole microsecond, that is what was meant. Noise would hide the tick.
            meant = np.rint(rest / 1000) * 1000
            rest = np.where(np.abs(rest - meant) <= 245, meant, rest)
        return whole.astype(np.int64) * scale + np.rint(rest).astype(np.int64)

    def explain(self, cell: str) -> str:
        if normalise(cell, self._mark) is None:
            if is_number(cell):
                return "may have another decimal mark than the rows before it (--decimal sets the mark)"
            if self._has_numbers:
                return "is not a finite number"
            return "is neither a number nor a date in a known spelling: give its spelling with --time-format"
        if other := epoch_unit(np.array([float(normalise(cell, self._mark) or 0)])):
            return f"looks like epoch {other}, but the column is in {self.unit}"
        if self._guessed:
            return f"is not a date in epoch {self.unit} like the others (--unit {self.unit} accepts it)"
        return "is out of range"


def _choose_mark(text: list[str], suggested: str | None) -> str | None:
    if proven := decimal_mark(text):
        return proven
    doubtful = next((v for v in text if not v.isdigit() and is_number(v) and not normalise(v, None)), None)
    if doubtful is None:
        return suggested
    written = "," if "," in doubtful else "."
    if suggested == written or (suggested is None and written == "."):
        return written
    raise InputError(
        f"in the time {doubtful!r}, {written!r} may mark decimals or thousands: "
        "give the decimal mark with --decimal ',' or --decimal '.'"
    )
