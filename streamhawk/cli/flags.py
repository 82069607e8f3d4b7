"""The model's flags, which ``fit`` and ``watch`` share, and the types of their values."""

import argparse
import math
import re
from datetime import datetime
from typing import Any

from streamhawk.formats.options import NANOSECONDS, UNITS

_IDENTIFIER_OPTIONS = (
    "beta",
    "order",
    "loss",
    "timescales",
    "half_life",
    "max_branching",
    "start",
    "resolution",
    "ties",
    "lateness",
    "on_late",
    "solve_every",
    "solver",
    "channels",
    "baseline",
    "period",
    "timezone",
    "recovery",
)


def duration(text: str) -> float:
    """Read a length of time. A unit gives seconds; a bare number stays as it is.

    >>> duration("10m"), duration("250 ms"), duration("1e3")
    (600.0, 0.25, 1000.0)
    """
    match = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\w*)\s*", text.casefold())
    if match and (match[2] or "s") in UNITS:
        value = float(match[1])
        if match[2]:
            value = value * NANOSECONDS[UNITS[match[2]]] / 1e9
        if math.isfinite(value):
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 90, 250ms, 10m, 2h or 7d")


def positive_duration(text: str) -> float:
    """Read a length of time that is more than zero."""
    if value := duration(text):
        return value
    raise argparse.ArgumentTypeError(f"{text!r} must be more than zero")


def count(text: str) -> int:
    """Read a whole number that is more than zero."""
    if re.fullmatch(r"\d{1,18}", text) and int(text):
        return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")


def _timescales(text: str) -> tuple[float, float]:
    fastest, comma, slowest = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(f"{text!r} is not FASTEST,SLOWEST, such as 1ms,10m")
    return duration(fastest), duration(slowest)


def _periods(text: str) -> tuple[float, ...]:
    return tuple(map(positive_duration, text.split(",")))


def _resolution(text: str) -> float | str:
    return text if text == "auto" else duration(text)


def _instant(text: str) -> int | float | datetime:
    for read in (int, float, datetime.fromisoformat):
        try:
            return read(text)
        except ValueError:
            continue
    raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor a date such as 2024-05-01T09:00Z")


def _labels(text: str) -> tuple[str, ...]:
    return tuple(label.strip() for label in text.split(","))


def add_identifier_flags(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each option of the identifier."""
    add = parser.add_argument_group(
        "model",
        "All are optional. A DURATION is a number in the unit of the results, or has a unit (250ms, 10m, "
        "2h), which takes the results to be in seconds.",
    ).add_argument
    add("--beta", type=float, metavar="RATE", help="fix the Laguerre rate")
    add("--order", type=int, metavar="N", help="fix the Laguerre order")
    add("--loss", choices=("likelihood", "least-squares"), help="what to minimise (default: likelihood)")
    add("--timescales", type=_timescales, metavar="FASTEST,SLOWEST", help="lags to consider, such as 1ms,10m")
    add("--baseline", choices=("auto", "constant"), help="let it drift, step and cycle, or not (default: auto)")
    add("--period", type=_periods, metavar="DURATION,...", help="the length of a cycle (default: looked for)")
    add("--recovery", type=_recovery, metavar="auto|off", help="let the rate drop after each event (default: auto)")
    add("--half-life", type=positive_duration, metavar="DURATION", help="forget old events")
    add("--max-branching", type=float, metavar="RATIO", help="the stability bound (default: 0.999)")
    add("--start", type=_instant, metavar="TIME", help="when observation began (default: the first event)")
    add("--resolution", type=_resolution, metavar="DURATION", help="the clock's tick, or 0 (default: auto)")
    add("--ties", choices=("spread", "merge", "keep"), help="what equal stamps mean (default: spread)")
    add("--lateness", type=duration, metavar="DURATION", help="how far out of order an event may arrive")
    add("--on-late", choices=("raise", "drop"), help="stop at a later event, or count it (watch: drop)")
    add("--solve-every", type=count, metavar="N", help="at least this many events between solves")
    add("--solver", choices=("clarabel", "scs", "cvxpy"), help="the solver to try first (default: clarabel)")
    add("--channels", type=_labels, metavar="A,B,...", help="a network's labels (default: from the data)")


def _recovery(text: str) -> str | bool:
    if text.lower() not in ("auto", "off", "false", "no"):
        raise argparse.ArgumentTypeError(f"{text!r} is not 'auto' or 'off'")
    return text.lower() == "auto" and "auto"


def identifier_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given, by their names in ``HawkesIdentifier``."""
    return {name: getattr(args, name) for name in _IDENTIFIER_OPTIONS if getattr(args, name) is not None}
