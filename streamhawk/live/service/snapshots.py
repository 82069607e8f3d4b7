"""A watched key to its stored form, and back. Whatever is read raises ValueError if it makes no sense."""

import math
from typing import Any

import msgspec
from msgspec.structs import asdict, astuple

from streamhawk.api.models import load_model
from streamhawk.formats.messages import Part
from streamhawk.keyed.clock import ClockGuard
from streamhawk.keyed.recipe import Recipe
from streamhawk.keyed.stream import Continuity, Stream
from streamhawk.live.incidents import Incidents
from streamhawk.live.service.repeats import SequenceLog
from streamhawk.live.service.watched import Summary, WatchedStream
from streamhawk.live.storage import events, schema

# The fields of a summary whose stored name is another.
_STORED_AS = {"clock_rate": "pace", "longest_wait": "patience"}
_READ_AS = {stored: name for name, stored in _STORED_AS.items()}
_HELD = ("ahead", "behind", "early")  # the fields of a guard that list events


def snapshot_of(watched: WatchedStream) -> schema.Snapshot:
    stream, early = watched.stream, None
    if stream is not None and stream.early is not None:
        early = [(continuity.value, events.pack(Part(None, chunk))) for continuity, chunk in stream.early]
    held: dict[str, Any] = {name: [schema.Held(*event) for event in getattr(watched.guard, name)] for name in _HELD}
    return schema.Snapshot(
        schema.Summary(**{_STORED_AS.get(name, name): value for name, value in vars(watched.summary).items()}),
        schema.Guard(**vars(watched.guard) | held),
        schema.Numbers(**vars(watched.numbers)),
        None if stream is None else stream.dumps(),
        early,
    )


def read_summary(snapshot: schema.Snapshot) -> Summary:
    """A model record that cannot be read is forgotten. The next solve makes it again."""
    _read_guard(snapshot.guard)
    summary = Summary(**{_READ_AS.get(name, name): value for name, value in asdict(snapshot.summary).items()})
    if len(summary.ratios) % 16:
        raise ValueError("a chart is cut short")
    try:
        if summary.record is not None:
            load_model(fields := msgspec.json.decode(summary.record))
            if "status" not in fields and summary.status == "learning":  # the folder is of release 0.1
                summary.status = "silence" if summary.silent else "ok"
    except (ValueError, RecursionError):
        summary.record, summary.n_solved = None, 0
    return summary


def read_stream(snapshot: schema.Snapshot, summary: Summary, recipe: Recipe, incidents: Incidents) -> WatchedStream:
    """``summary`` has stayed in memory, and may be newer than the snapshot's."""
    watched = WatchedStream(summary, _read_guard(snapshot.guard), recipe, incidents)
    watched.numbers = SequenceLog(**asdict(snapshot.numbers))
    if snapshot.monitor is not None:
        watched.stream = Stream.loads(recipe, snapshot.monitor)
        if snapshot.early is not None:
            watched.stream.early = [(Continuity(code), events.unpack(part).chunk) for code, part in snapshot.early]
    return watched


def _read_guard(stored: schema.Guard) -> ClockGuard:
    for stamp in (
        stored.latest,
        stored.abandoned,
        *(event.stamp for event in stored.ahead + stored.behind + stored.early),
    ):
        is_whole = type(stamp) is int and abs(stamp) < 2**63
        is_number = type(stamp) is float and stored.kind == "f" and math.isfinite(stamp)
        if not (stamp is None or is_whole or is_number):
            raise ValueError(f"a clock has the stamp {stamp}")
    held: dict[str, Any] = {name: list(map(astuple, getattr(stored, name))) for name in _HELD}
    return ClockGuard(**asdict(stored) | held)
