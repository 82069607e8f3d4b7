"""What ``fit`` found in a file, as the terminal and the report take it."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamhawk.analysis.goodness import GoodnessOfFit
from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm
from streamhawk.core.arrays import Floats
from streamhawk.core.time.timeline import Timeline
from streamhawk.formats.source import Description
from streamhawk.views.text import counted, span


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """One key. Without a model, ``problem`` says why.

    ``alarms`` are the first of those that ``alarm_counts`` counts by kind. ``counts`` are the events between
    ``edges``, which are times since the file's first event. Both are empty unless they were asked for.
    """

    key: str | None
    n_events: int
    model: HawkesModel | NetworkModel | None
    problem: str | None
    fit: GoodnessOfFit
    fit_record: dict[str, Any]
    status: str
    tick: float
    alarms: list[Alarm]
    alarm_counts: Counter[str]
    edges: Floats
    counts: Floats

    @property
    def is_tested(self) -> bool:
        """Whether there were enough events to judge the fit."""
        return len(self.fit.quantiles[0]) > 0


@dataclass(frozen=True, kw_only=True)
class Results:
    """All the keys of a file. ``timeline`` starts at its first event, and ``span`` runs to its last."""

    description: Description
    timeline: Timeline
    span: float
    n_late: int
    streams: list[Fitted]

    @property
    def in_seconds(self) -> bool:
        return self.description.unit is not None

    @property
    def n_events(self) -> int:
        return sum(stream.n_events for stream in self.streams)

    def extent(self) -> str:
        """Say how many events there are, and over how long."""
        unit = "" if self.in_seconds else " units of time"
        return f"{counted(self.n_events, 'event')} over {span(self.span, self.in_seconds)}{unit}"

    def reading(self) -> str:
        """Say which columns, unit and tick were used. Of several ticks, it names that of the largest stream."""
        tick = max(self.streams, key=lambda stream: stream.n_events).tick
        return self.description.summary(float(f"{tick:.3g}"))

    def notes(self) -> list[str]:
        """What the reader assumed, and what was left out."""
        notes = [*self.description.notes, *(f"Skipped: {why}" for why in self.description.skipped_examples)]
        return notes + [f"Events before --start were dropped: {self.n_late:,}."] * bool(self.n_late)

    def moment(self, time: Any) -> str:
        """Write one of the file's times: a date in UTC, or a number."""
        if isinstance(time, np.datetime64):
            unit: Any = "s" if self.span > 600 else "ms" if self.span > 1 else "us"
            return f"{np.datetime_as_string(time, unit).replace('T', ' ')} UTC"
        if isinstance(time, np.timedelta64):
            time = time / np.timedelta64(1, "s")
        if not isinstance(time, int):
            # A millionth of the span is fine enough to find the place, and hides the spreading of ties.
            time = f"{round(time, 6 - math.floor(math.log10(self.span or 1))):.15g}"
        return f"{time} s" if self.in_seconds else str(time)
