"""Find the time in messages that have no ``t``, by the rules for a file, and say what to try if that fails."""

import io
import shlex
from collections import deque
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.messages.fields import TIME, leaves
from streamhawk.formats.messages.times import as_number
from streamhawk.formats.names import Rank, rank
from streamhawk.formats.options import NANOSECONDS, ReadOptions

_SAMPLE = 16  # messages that are looked at together: enough to show which fields are constant, or count rows
_MOST_KINDS = 256  # of message. More means that the keys of the objects are data
_LISTED = 12
_DAY = 86400


@dataclass
class _Kind:
    """The messages that have the same keys."""

    sample: deque[bytes] = field(default_factory=lambda: deque(maxlen=_SAMPLE))
    count: int = 0
    time: str | None = None


class TimeSearch:
    """A search takes milliseconds, so it is made once for each kind of message, and seldom again if it fails."""

    def __init__(self, options: ReadOptions, taken: set[str]) -> None:
        self._options = ReadOptions(unit=options.unit, day_first=options.day_first, timezone=options.timezone)
        self._taken = taken
        self._kinds: dict[int, _Kind] = {}

    def time_of(self, record: dict[str, Any]) -> str | None:
        signature = hash(tuple(record))
        if signature not in self._kinds and len(self._kinds) >= _MOST_KINDS:
            return None
        kind = self._kinds.setdefault(signature, _Kind())
        kind.count += 1
        if kind.time is None and (kind.count <= _SAMPLE or kind.count.bit_count() == 1):
            values = {name: value for name, value in leaves(record).items() if name not in self._taken}
            if possible := _possible_times(values):
                kind.sample.append(msgspec.json.encode(values))
                choice = self._choose(kind.sample) if possible[1:] else possible[0]
                kind.time = choice if choice in possible else None
        return kind.time

    def _choose(self, sample: deque[bytes]) -> str | None:
        from streamhawk.formats.read import open_events

        table = open_events(io.BytesIO(b"\n".join(sample) + b"\n"), self._options)
        try:
            chunks: Any = table.chunks()
            with closing(chunks):
                next(chunks, None)
        except InputError:
            return None
        return table.description.time


def _possible_times(values: dict[str, Any]) -> list[str]:
    """List the fields that hold a date, or that are called the time and hold a number, the likeliest first.

    A file's reader would also take a number that merely rises. A few messages cannot show that.
    """
    found = []
    for name, value in values.items():
        value = value[0] if type(value) is list and value else value
        if as_number(value) is None:
            is_possible = type(value) is str and _is_date(value)
        else:
            is_possible = rank(name) == Rank.EXACT or (rank(name) == Rank.HINT and _epoch_seconds(value) is not None)
        found += [name] * is_possible
    return sorted(found, key=lambda name: (not _is_dated(values[name]), -rank(name)))


def _is_date(text: str) -> bool:
    from streamhawk.formats.stamps.parser import kind_of_cell

    return kind_of_cell(text.strip()) == "datetime"


def _epoch_seconds(value: Any) -> float | None:
    from streamhawk.formats.stamps.numeric import epoch_unit

    number = as_number(value)
    unit = None if number is None or abs(number) > 2**63 else epoch_unit(np.array([float(number)]))
    return None if number is None or unit is None else number * NANOSECONDS[unit] / 1e9


def _is_dated(value: Any) -> bool:
    return _epoch_seconds(value) is not None or (type(value) is str and _is_date(value))


def list_fields(record: Any, near: str = "") -> str:
    """List a record's fields for a message, and first those whose last name is that of ``near``."""
    last = near.rpartition(".")[2].casefold()
    names = sorted(leaves(record), key=lambda name: (name.rpartition(".")[2].casefold() != last, name.count(".")))
    shown = ", ".join(repr(name[:60]) for name in names[:_LISTED]) + ", ..." * (len(names) > _LISTED)
    return f"its fields are {shown}" if names else "it has no fields"


def explain_absence(record: Any, named: str | None) -> str:
    """Say why a record has no time, and which flag to try."""
    values = leaves(record)
    possible = [name for name in _possible_times(values) if name != named]
    possible = possible or [name for name, value in values.items() if _is_dated(value)]
    flags = [f"--time {shlex.quote(name[:80])}" for name in possible[: _LISTED // 2]]
    cause = f"it has no {named!r}" if named else "no one field is clearly its time"
    cure = f"try {' or '.join(flags)}" if flags else "name a field with --time, or use --arrival-time"
    return f"{cause} ({list_fields(record, named or '')}): {cure}"


def doubt_identifier(record: Any) -> str | None:
    """Warn of a ``t`` that is a whole number, beside another field that tells another time. Trades have such."""
    values = leaves(record)
    if type(number := values.pop(TIME, None)) is not int:
        return None
    rivals = [name for name in _possible_times(values) if _is_dated(values[name])]
    if (seconds := _epoch_seconds(number)) is not None:
        # An identifier can have the size of a date. Only a field that is called the time can then contradict it.
        told = {name: _epoch_seconds(values[name]) for name in rivals if rank(name) == Rank.EXACT}
        rivals = [name for name, other in told.items() if other is not None and abs(other - seconds) > _DAY]
    if not rivals:
        return None
    return (
        f"The field {TIME!r} is taken as the time, but {number} looks like an identifier, and {rivals[0][:80]!r} holds "
        f"a date. Try --time {shlex.quote(rivals[0][:80])}, or confirm the choice with --time {TIME}."
    )
