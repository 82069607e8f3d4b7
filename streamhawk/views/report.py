"""The page that ``fit --report`` writes. Its data lie inside it as JSON, which report.js draws."""

import json
import math
from html import escape
from pathlib import PurePath
from typing import Any

import numpy as np

from streamhawk import __version__
from streamhawk.api.models import NetworkModel
from streamhawk.core.time.timeline import DATES
from streamhawk.views.baselines import mean_baselines
from streamhawk.views.curves import model_curves
from streamhawk.views.factors import factor_curves, routine_rate
from streamhawk.views.page import frame
from streamhawk.views.results import Fitted, Results
from streamhawk.views.sentences import about_keys, about_stream, doubts
from streamhawk.views.text import one_line

# Every stream has a row, but plots are kept for the largest only, up to this many kernels: about 5 MB.
_CURVES_KEPT = 500


def report(results: Results, pixels: dict[str, Any] | None = None) -> str:
    """Return the whole page. ``pixels`` is what pixels.js shows."""
    streams, room = {stream.key: _row(stream, results) for stream in results.streams}, _CURVES_KEPT
    for stream in sorted(results.streams, key=lambda stream: -stream.n_events):
        if room > 0:
            streams[stream.key] |= (details := _details(stream, results))
            room -= max(len(details["kernel"]["curves"]), 1) if stream.model else 1
    description, timeline, first = results.description, results.timeline, results.streams[0]
    several = len(streams) > 1
    sentences = about_keys(results) if several else [*about_stream(first, results), first.fit.verdict]
    extent = f"{results.extent()}, starting at {results.moment(timeline.time_at(0.0))}"
    data = {
        "version": __version__,
        "lines": [extent, *map(one_line, (results.reading(), *results.notes()))],
        "in_seconds": results.in_seconds,
        "epoch": timeline.origin / 1e9 if timeline.kind == DATES else None,
        "grid": description.tiles and dict(zip(("columns", "rows"), description.tiles, strict=True)),
        "size": description.region[2:] if description.region else description.sensor,
        "sentences": sentences if several else [],
        "streams": list(streams.values()),
        "pixels": pixels,
    }
    # With no "<" left in it, no key can end the element or open a comment.
    text = json.dumps(_plain(data), separators=(",", ":")).replace("<", "\\u003c")
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in (f"{extent}.", *sentences, "The plots need JavaScript."))
    body = f'<noscript>{paragraphs}</noscript>\n<script id="data" type="application/json">{text}</script>'
    return frame(one_line(PurePath(description.name).name), "report.js", body)


def _row(stream: Fitted, results: Results) -> dict[str, Any]:
    """As a row of the live page's overview. The rate is over the whole file, so that keys compare."""
    model = stream.model
    return {
        "key": stream.key,
        "n_events": stream.n_events,
        "rate": stream.n_events / results.span if results.span else None,
        "baseline": model and float(np.sum(model.baseline)),
        "branching_ratio": model and model.branching_ratio,
        "branching_interval": model and model.branching_interval(),
        "timescale": model and model.timescale,
        "n_channels": len(model.channels) if isinstance(model, NetworkModel) else None,
        "fit": stream.fit_record | {"tested": stream.is_tested},
        "n_warnings": len(doubts(stream)),
        "n_alarms": stream.alarm_counts.total(),
        "alarm": {"kind": stream.alarms[0].kind} if stream.alarms else None,
    }


def _details(stream: Fitted, results: Results) -> dict[str, Any]:
    model = stream.model
    alarms = [
        {
            "time": results.timeline.offset(alarm.time),
            "when": results.moment(alarm.time),
            "kind": alarm.kind,
            "message": alarm.message,
        }
        for alarm in stream.alarms
    ]
    return {
        "sentences": about_stream(stream, results),
        "warnings": doubts(stream),
        "edges": stream.edges,
        "counts": stream.counts.astype(np.int64).tolist(),
        "routine": model and mean_baselines(model, results.timeline.start + stream.edges),
        "routine_rate": model and routine_rate(model),
        "quantiles": stream.fit.quantiles,
        "alarms": alarms,
        **(model_curves(model) | factor_curves(model) if model else {}),
        **({"baseline_interval": model.baseline_interval()} if model and not isinstance(model, NetworkModel) else {}),
    }


def _plain(value: Any) -> Any:
    """Turn arrays into lists, with the digits that a plot needs."""
    if isinstance(value, np.ndarray):
        return [_plain(item) if value.ndim > 1 else _plain(float(f"{item:.5g}")) for item in value]
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
