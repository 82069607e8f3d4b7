"""Numbers and outside text, written for a reader. Nothing heavy is imported here."""

import math
import re
from collections.abc import Sequence

MISSING = "-"

# The shortest time that is told in each unit, and the unit's length, both in seconds.
_UNITS = (
    (2 * 31557600, 31557600, "y"),
    (2 * 86400, 86400, "d"),
    (2 * 3600, 3600, "h"),
    (120, 60, "min"),
    (1, 1, "s"),
    (1e-3, 1e-3, "ms"),
    (1e-6, 1e-6, "µs"),
    (0, 1e-9, "ns"),
)
_PERIODS = ((1, "second"), (60, "minute"), (3600, "hour"), (86400, "day"), (31557600, "year"))


def one_line(text: str) -> str:
    r"""Spell out line breaks and control characters, which could forge a log line or drive a terminal.

    >>> print(one_line("a\nb\x1b[2J"))
    a\nb\x1b[2J
    """
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def label(value: object, longest: int = 60) -> str:
    """Write a key or a channel. The middle of a long one is left out, as labels tend to differ at their ends.

    >>> label("plant/line-4/press/7", 13), label("")
    ('plant...ess/7', "''")
    """
    text, half = one_line(str(value)) or "''", (longest - 3) // 2
    return text if len(text) <= longest else f"{text[:half]}...{text[-half:]}"


def labels(values: Sequence[object], longest: int = 60) -> list[str]:
    """Write several, and leave out no more than keeps them apart.

    >>> labels(["plant/1/press/7", "plant/2/press/7"], 9)
    ['plant/1/press/7', 'plant/2/press/7']
    """
    while len(set(written := [label(value, longest) for value in values])) < len(values) and longest < 1000:
        longest *= 2
    return written


def natural_order(value: object) -> list[tuple[str, int, str]]:
    """A sort key that puts ``cam2`` before ``cam10``."""
    parts = re.findall(r"([^0-9]*)([0-9]*)", str(value))
    return [(word, len(digits.lstrip("0")), digits.lstrip("0")) for word, digits in parts]


def number(value: float | None) -> str:
    """Write three significant digits, or all of a whole part.

    >>> number(0.012345), number(2), number(12345.6), number(3e-9)
    ('0.0123', '2.00', '12,346', '3.00e-09')
    """
    if value is None or not math.isfinite(value):
        return MISSING
    return "0" if value == 0 else f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}"


def ratio(value: float | None) -> str:
    """Write a branching ratio."""
    return MISSING if value is None else f"{value:.3f}"


def counted(count: int, noun: str) -> str:
    """Write ``1 event`` or ``2,000 events``."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def span(length: float | None, in_seconds: bool) -> str:
    """Write a length of time, with a fitting unit if it is known to be in seconds.

    >>> span(0.0025, True), span(2590410, True), span(0.0025, False)
    ('2.50 ms', '30.0 d', '0.00250')
    """
    if not length or not in_seconds:
        return number(length)
    size, name = next((size, name) for least, size, name in _UNITS if length >= least * 0.9995)
    return f"{number(length / size)} {name}"


def period_for(rate: float, in_seconds: bool) -> tuple[float, str]:
    """Return the shortest usual period in which this rate gives about one event or more, and its name.

    >>> period_for(0.004, True), period_for(0.004, False)
    ((3600, 'hour'), (1, 'unit of time'))
    """
    if not in_seconds:
        return 1, "unit of time"
    return next((period for period in _PERIODS if rate * period[0] >= 0.5), _PERIODS[-1])
