"""Read the state of the compiled tests as findings for the ledger."""

from typing import Any

import numpy as np

from streamhawk.analysis.episodes import BURST, SILENCE
from streamhawk.analysis.ledger import Finding, Test


def run_of(channel: Any, code: int, kind: str, time: float | None) -> Finding:
    """A channel's latest episode, up to ``time``, or without one up to where it was last going strong."""
    ends = (channel["peak_at"], channel["peak_events"], channel["peak_gaps"])
    end, events, gaps = map(float, ends if time is None else (time, channel["events"], channel["gaps"]))
    start = min(float(channel["open_at"]), end)
    return Finding(end, kind, code, start, events - float(channel["open_events"]), gaps - float(channel["open_gaps"]))


def model_findings(
    channels: Any, timers: Any, cascade: Any, known: list[Test], time: float, together: bool
) -> tuple[dict[Test, Finding], dict[Test, Finding]]:
    """Return the findings of the tests that are open at ``time``, and of the ``known`` ones that no longer are."""
    opened: dict[Test, Finding] = {}
    closed: dict[Test, Finding] = {}
    active = np.flatnonzero(channels["silent"] | timers["silent"] | (channels["told"] > 0)).tolist()
    for code in sorted({*active, *(code for _, code in known if code >= 0)}):
        channel, timer = channels[code], timers[code]
        gap = Finding(time, "silence", code, float(timer["last"]), 0.0, float(channel["base"] + channel["excited"]))
        if together:
            start, expected = float(timers["last"].max()), float(channels["since_any"].sum())
            gap = gap._replace(channel=-1, start=start, expected=expected)
        start, end = (gap.start, time) if timer["silent"] else (float(timer["before"]), gap.start)
        beats = Finding(end, "silence", code, start, 0.0, float((end - start) / (timer["mean"] or 1.0)))
        is_burst, is_lull = channel["told"] == BURST, channel["told"] == SILENCE
        for name, is_open, finding in (
            ("timer", timer["silent"], beats),
            ("gap", channel["silent"], gap if channel["silent"] else run_of(channel, code, "silence", None)),
            ("fewer", is_lull, run_of(channel, code, "silence", time if is_lull else None)),
            ("more", is_burst, run_of(channel, code, "burst", time if is_burst else None)),
        ):
            (opened if is_open else closed)[name, code] = finding
    expected = float(cascade["base"] / max(1 - cascade["ratio"], 1e-3))
    figures = float(cascade["start"]), float(cascade["events"]), expected, float(cascade["estimate"])
    (opened if cascade["told"] else closed)["cascade", -1] = Finding(time, "instability", -1, *figures)
    return opened, closed
