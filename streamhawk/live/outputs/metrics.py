"""The board, as Prometheus reads it."""

import re
from collections.abc import Iterator
from urllib.parse import quote

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamhawk.live.outputs.board import Board

_KINDS = ("burst", "silence", "change", "instability")
_GAUGES = {
    "intensity": ("intensity", "Events per unit of time that the model expected at the latest event."),
    "rate": ("rate", "Mean events per unit of time."),
    "baseline": ("baseline", "Events per unit of time that no earlier event caused."),
    "branching_ratio": ("branching_ratio", "Mean number of events that one event causes."),
    "idle": ("idle_seconds", "Time since the key's last message."),
}

# The control characters that the text format cannot escape, and a "%" that would read as one of them, encoded.
_UNSAFE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029]|%(?=[01][0-9A-F]|7F|25|C2%[89]|E2%80%A[89])")


def _label(key: str) -> str:
    r"""Percent-encode control characters, in such a way that two keys never get one label.

    >>> _label("a\x1b[0m"), _label("a%1B[0m"), _label("50% é")
    ('a%1B[0m', 'a%251B[0m', '50% é')
    """
    return _UNSAFE.sub(lambda match: quote(match[0]), key)


class _BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board, source = self._board, self._board.source
        rows = [board.row(key) for key in board.sorted_keys()]
        for name, text, value in (
            ("healthy", "1 unless /healthz names a problem.", source.incidents.problem is None),
            ("keys", "Keys, in memory or on disk.", len(rows)),
            ("keys_in_memory", "Keys in memory.", board.n_in_memory),
            ("queue_fill", "Share of the intake queue in use.", source.inbox.weight / source.inbox.capacity),
        ):
            yield GaugeMetricFamily(f"streamhawk_{name}", text, value)
        yield CounterMetricFamily("streamhawk_filtered", "Messages left out by --where.", source.decoder.n_filtered)
        alarms = dict.fromkeys(_KINDS, 0) | board.alarm_counts
        for name, text, label, counts in (
            ("incidents", "What was refused, dropped or failed.", "reason", source.incidents.counts),
            ("alarms", "Alarms since the service started.", "kind", alarms),
            ("events", "Events taken in.", "key", {row["key"] or "": row["n_events"] for row in rows}),
        ):
            counter = CounterMetricFamily(f"streamhawk_{name}", text, labels=[label])
            for labelled, count in counts.items():
                counter.add_metric([_label(labelled)], count)
            yield counter
        for field, (name, text) in _GAUGES.items():
            yield _by_key(name, text, {row["key"] or "": row[field] for row in rows})
        yield from self._episodes()
        p_values = {row["key"] or "": row["fit"]["p_value"] for row in rows if row["fit"]}
        yield _by_key("fit_p_value", "A small value means that the model misses something.", p_values)

    def _episodes(self) -> Iterator[Metric]:
        by_kind = ["key", "kind"]
        status = GaugeMetricFamily("streamhawk_status", "1 for the status that a key has.", labels=["key", "status"])
        alarms = CounterMetricFamily("streamhawk_key_alarms", "Alarms of a key, kept by --state.", labels=by_kind)
        figures = {
            name: GaugeMetricFamily(f"streamhawk_episode_{name}", f"Events {name} in open episodes.", labels=by_kind)
            for name in ("observed", "expected")
        }
        for key, summary in list(self._board.summaries.items()):
            label, going = _label(key or ""), [episode for episode in summary.episodes if episode.end is None]
            status.add_metric([label, summary.status], 1)
            for kind in _KINDS:
                alarms.add_metric([label, kind], summary.alarm_counts.get(kind, 0))
            for kind in {episode.kind for episode in going}:
                for name, gauge in figures.items():
                    gauge.add_metric([label, kind], sum(getattr(own, name) for own in going if own.kind == kind))
        yield from (status, alarms, *figures.values())


def _by_key(name: str, text: str, values: dict[str, float | None]) -> Metric:
    gauge = GaugeMetricFamily(f"streamhawk_{name}", text, labels=["key"])
    for key, value in values.items():
        if value is not None:
            gauge.add_metric([_label(key)], value)
    return gauge


def registry_of(board: Board) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_BoardCollector(board))
    ProcessCollector(registry=registry)
    return registry
