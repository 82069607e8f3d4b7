"""The conditions of ``--where``, for a file's cells and a message's fields alike."""

import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from streamhawk.errors import InputError

_ORDERS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_CONDITION = re.compile(r"([^=<>]+?)\s*(!=|<=|>=|==?|<|>)(.*)", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(?:\d{1,40}(?:\.\d{0,40})?|\.\d{1,40})(?:[eE][-+]?\d{1,3})?", re.ASCII)
_ZERO_PADDED = re.compile(r"0\d+", re.ASCII)
_NOTHING = ("", "null")


@dataclass(frozen=True)
class Condition:
    """A test of one field. ``relation`` is ``=``, ``!=``, ``<``, ``<=``, ``>`` or ``>=``.

    Numbers are compared as numbers, even in quotes, and other text letter for letter. ``true`` and ``false``
    match in any letter case. A field that is absent, null or empty equals ``null`` and nothing else. Only
    numbers and ISO 8601 dates have an order.

    >>> strong = Condition.parse("quake.mag>=2.5")
    >>> strong.field, [strong.holds(value) for value in (3, "2.50", 1.2, "unknown", None)]
    ('quake.mag', [True, True, False, False, False])
    """

    field: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        """Read ``FIELD=VALUE``, or the same with another relation."""
        match = _CONDITION.fullmatch(text.strip()) if isinstance(text, str) else None
        if not match or match[1] == "!" or (match[2] == "=" and match[3].startswith(("<", ">"))):
            raise InputError(f"--where {text!r:.80} is not a condition: give FIELD=VALUE, or use !=, <, <=, > or >=")
        value = match[3].strip()
        if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            value = value[1:-1]
        condition = cls(match[1], match[2].replace("==", "="), value)
        if condition.relation in _ORDERS and condition._bound is None:
            raise InputError(f"--where {text!r:.80} needs a number or an ISO 8601 date after {condition.relation}")
        return condition

    def __str__(self) -> str:
        return f"{self.field}{self.relation}{self.value}"

    def holds(self, found: object) -> bool:
        """Test a decoded JSON value or the text of a cell. None stands for a field that is absent."""
        if self.relation not in _ORDERS:
            return self._equals(found) == (self.relation == "=")
        found = _date(found) if isinstance(self._bound, datetime) else _number(found)
        return found is not None and _ORDERS[self.relation](found, self._bound)

    @cached_property
    def _bound(self) -> float | datetime | None:
        number = _number(self.value)
        return _date(self.value) if number is None else number

    def _equals(self, found: object) -> bool:
        if isinstance(found, str):
            found = found.strip()
            if found == self.value:
                return True
            # 007 is a name, and not the number 7.
            if _ZERO_PADDED.fullmatch(found) or _ZERO_PADDED.fullmatch(self.value):
                return False
        if found is None or found == "":
            return self.value in _NOTHING
        if (word := self.value.lower()) in ("true", "false"):
            return str(found).lower() == word
        return self._bound is not None and _number(found) == self._bound


def conditions(where: "str | Condition | Iterable[str | Condition] | None") -> tuple[Condition, ...]:
    """Read one condition or several."""
    given = where if isinstance(where, Iterable) and not isinstance(where, str) else [] if where is None else [where]
    if isinstance(given, dict):
        raise InputError("--where takes conditions as text, such as 'side=buy'")
    return tuple(item if isinstance(item, Condition) else Condition.parse(item) for item in given)


def _number(value: object) -> float | None:
    if isinstance(value, str) and _NUMBER.fullmatch(text := value.strip()):
        # Whole numbers stay whole, because a float cannot tell long identifiers apart.
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def _date(value: object) -> datetime | None:
    try:
        date = datetime.fromisoformat(value.strip()) if isinstance(value, str) else None
    except ValueError:
        return None
    return date and date.replace(tzinfo=date.tzinfo or UTC)
