"""An alarm, and its wording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from streamhawk.analysis.ledger import Finding
from streamhawk.core.time.timeline import Timeline


@dataclass(frozen=True)
class Alarm:
    """``kind`` is ``"burst"``, ``"silence"``, ``"change"`` or ``"instability"``. ``channel`` is set in a network.

    The episode began at ``start``. From then to ``time``, ``observed`` events came where ``expected`` were expected.
    """

    time: Any
    kind: str
    message: str
    channel: Any = None
    start: Any = None
    observed: int | None = None
    expected: float | None = None


def alarm_of(finding: Finding, timeline: Timeline, labels: Sequence[Any] | None, restarts: bool) -> Alarm:
    """``restarts`` says whether a change restarts the statistics."""
    channel = labels[finding.channel] if labels and finding.channel >= 0 else None
    observed, expected = max(round(finding.observed), 0), max(float(finding.expected), 0.0)
    where = "" if channel is None else f" in channel {channel!r}"
    counts = f"{observed:,} event{'s' * (observed != 1)}{where} came where {_amount(expected)} were expected"
    if finding.kind == "instability":
        message = f"The branching ratio has reached {finding.ratio:.2f}. At 1, cascades of events no longer die out."
    elif finding.kind == "burst":
        message = f"A burst: {counts}."
    elif finding.kind == "silence":
        message = f"A lull: {counts}." if observed else f"No events{where}, where {_amount(expected)} were expected."
    else:
        # Within a tenth, the rate is not what has changed.
        what = (
            counts
            if abs(observed - expected) > expected / 10
            else f"events{where} come at their usual rate, but cluster differently"
        )
        message = f"A lasting change: {what}.{' The statistics were restarted.' * restarts}"
    time, start = timeline.time_at(float(finding.time)), timeline.time_at(float(min(finding.start, finding.time)))
    return Alarm(time, finding.kind, message, channel, start, observed, expected)


def _amount(events: float) -> str:
    return f"{events:,.0f}" if events >= 9.95 else f"{events:.2g}" if events >= 0.01 else "hardly any"
