"""Version 1 of the records in a state folder, each a MessagePack value.

Nothing here has logic, and nothing works on these classes: they are converted on the way in and out. A field may be
added if it has a default. Any other change needs a new ``VERSION``, and a migration from this one.
"""

import sys
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

VERSION = 1

Count = Annotated[int, Meta(ge=0, le=2**62)]
Amount = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
Stamp = int | float  # dates and durations are in nanoseconds
Cursor = tuple[Count, Count]  # how much of a file has been read, and the checksum of that
LastEvent = tuple[Count, bytes]  # the checksum of the address of a feed of server-sent events, and the id of its last


class Header(Struct):
    """The note ``header``: what holds for the whole folder. Positions count batches from the folder's first."""

    settings: dict[str, Any]
    client_id: str
    subscription: str | None = None
    reported: Count = 0  # alarms up to this position have been written out


class Progress(Struct):
    """The note ``progress``: what the entries up to ``position`` have said, kept so that they can be deleted."""

    position: Count = 0
    gap: Count = 0  # the position of the latest batch that followed a gap
    receipts: bytes = b""
    cursor: Cursor | None = None
    last_event: LastEvent | None = None


class Events(Struct, array_like=True):
    """Consecutive events of one key. The arrays are little-endian."""

    key: str | None
    dtype: str
    times: bytes
    names: tuple[str, ...] = ()  # of the channels
    codes: bytes = b""  # a 32-bit index into ``names`` for each event
    numbers: bytes = b""  # 64-bit pairs of a message's seq and its count of events
    all_channels: bool = False
    trusted: bool = False
    filtered: bool = False
    marks: bytes = b""  # a 64-bit float for each event


class Entry(Struct):
    """A row of ``journal``: one batch."""

    gap: Count
    parts: list[Events]
    receipts: bytes = b""  # 64 bits for each MQTT delivery
    cursor: Cursor | None = None
    last_event: LastEvent | None = None


class Episode(Struct, frozen=True):
    """An alarm, with the latest figures of its episode. ``clock`` is the wall clock's, and other times the stream's."""

    kind: str
    message: str
    channel: Any
    clock: Amount
    time: float
    start: float
    observed: Count
    expected: Amount
    end: float | None = None
    is_guess: bool = False


class Summary(Struct):
    """A key's counts, and its last model."""

    key: str | None
    position: Count = 0  # of the last batch that the stream has seen
    n_events: Count = 0
    n_held: Count = 0
    n_solved: Count = 0
    record: str | None = None
    n_alarms: Count = 0
    silent: bool = False
    silence_ended: Stamp | None = None
    in_seconds: bool = False
    pace: Amount = 1.0  # units of the stream's time in a second
    patience: Amount = 0.0  # the longest recent wait between arrivals, in seconds
    status: Literal["learning", "ok", "burst", "silence", "instability"] = "learning"
    episodes: list[Episode] = []
    alarm_counts: dict[str, Count] = {}
    seen: Amount | None = None  # the wall clock at its last message
    ratios: bytes = b""  # 64-bit pairs of the wall clock and the branching ratio


class Held(Struct, array_like=True):
    """An event that waits for its stamp to be confirmed."""

    stamp: Stamp
    channel: str | None
    mark: float | None = None


class Guard(Struct):
    """What is known of a key's clock, and the events that are held."""

    kind: Literal["f", "m", "M"]
    lateness: Amount = 0.0
    latest: Stamp | None = None
    longest: Amount = 0.0
    span: Amount = 0.0
    n_events: Count = 0
    abandoned: Stamp | None = None
    interrupted: bool = False
    ahead: list[Held] = []
    behind: list[Held] = []
    early: list[Held] = []


class Numbers(Struct):
    """The values of ``seq`` that a key has used, as ranges of (first, last, earliest time, latest time)."""

    ranges: list[tuple[int, int, float, float]] = []
    unbroken: Count = 0


class Snapshot(Struct):
    """A row of ``streams``: one key."""

    summary: Summary
    guard: Guard
    numbers: Numbers
    monitor: bytes | None  # a checkpoint, which has a version of its own
    early: list[tuple[Annotated[int, Meta(ge=0, le=2)], Events]] | None  # after no break, a pause, or a new clock
