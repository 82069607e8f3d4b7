"""What a checkpoint holds."""

from typing import Any, Literal

import msgspec

from streamhawk.analysis.tracker import Tracker
from streamhawk.core.engine import Engine
from streamhawk.core.options import as_share
from streamhawk.core.timeline import Timeline


class MonitorState(msgspec.Struct):
    tracker: Tracker
    false_alarm: float
    on_change: Literal["restart", "continue"]


class State(msgspec.Struct):
    engine: Engine
    timeline: Timeline | None
    has_start: bool
    n_late: int
    solve_at: float
    model: dict[str, Any] | None
    monitor: MonitorState | None = None

    def __post_init__(self) -> None:
        if self.n_late < 0 or self.solve_at < 1 or (self.engine.taken and not self.timeline):
            raise ValueError("the counts of events are not consistent")
        if self.monitor is not None:
            as_share(self.monitor.false_alarm, "false_alarm")
            if len(self.monitor.tracker.rows) != self.engine.options.n_channels:
                raise ValueError("the monitor does not match its identifier")
