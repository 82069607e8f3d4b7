"""How the stream of a new key starts, and which of those settings a stored one takes over."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np

from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.monitor import Monitor
from streamhawk.errors import InputError

_MOST_SECONDS = 9e9  # more would overflow 64 bits of nanoseconds


@dataclass(frozen=True)
class Recipe:
    """``options`` are those of the identifier. With ``alarms``, it learns through a monitor."""

    options: Mapping[str, Any] = field(default_factory=dict)
    false_alarm: float = 1e-6
    on_change: Literal["restart", "continue"] = "restart"
    alarms: bool = True

    def __post_init__(self) -> None:
        self.monitor(self.identifier())  # bad settings fail here, and not at some key's first event

    def identifier(self, times: np.dtype[Any] | None = None, channels: list[str] | None = None) -> HawkesIdentifier:
        """Make an identifier for times of this type. Its owner decides when to solve."""
        options = {**self.options, "solve_every": None}
        if channels is not None:
            options["channels"] = channels
        if options.get("start") is not None and times is not None:
            options["start"] = as_time(options["start"], times)
        return HawkesIdentifier(**options)

    def monitor(self, learner: HawkesIdentifier | Monitor) -> Monitor:
        """Give a new or stored learner these alarm settings, which may change from one run to the next."""
        monitor = learner if isinstance(learner, Monitor) else Monitor(learner)
        monitor.false_alarm, monitor.on_change = self.false_alarm, self.on_change
        return monitor


def as_time(value: Any, times: np.dtype[Any]) -> Any:
    """Express a setting as the stream does: beside dates and durations, a number means seconds."""
    if times.kind in "mM" and isinstance(value, int | float):
        if not abs(value) < _MOST_SECONDS:
            raise InputError(f"--start {value} is out of range: give it in seconds, or as a date")
        return times.type(round(value * 10**9), "ns")
    if times.kind != "M" and isinstance(value, datetime):
        return as_time(value.replace(tzinfo=value.tzinfo or UTC).timestamp(), times)
    return value
