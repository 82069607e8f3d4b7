"""Messages to events.

A message is a bare time, ``{"t": 12.5}``, a batch ``{"t": [12.5, 12.7]}``, or a JSON array of times or of
such objects. An object may also have ``key``, ``channel`` and ``seq``. A message is taken or refused whole.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.formats.options import NANOSECONDS, ReadOptions

MAX_LABEL = 256
TOPIC = "@topic"  # as the name of the channel field: each topic is a channel of one network

# Beyond this a float skips whole numbers, so larger integers (epoch nanoseconds) stay integers.
_EXACT = 2.0**53
_LIMIT = 2.0**62
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER = re.compile(r"[-+]?(?:\d{1,40}\.?\d{0,40}|\.\d{1,40})(?:[eE][-+]?\d{1,3})?", re.ASCII)
_NANOS = re.compile(r"[.,]\d{6}(\d{1,3})", re.ASCII)
_TIME: Any = float | int | str
_SEQ: Any = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)] | float | str
_FLOATS, _INTEGERS, _DATES, _DURATIONS = "float64", "int64", "datetime64[ns]", "timedelta64[ns]"
_PLAIN, _NUMBERED = (_FLOATS, False, False), (_FLOATS, False, True)


@dataclass(frozen=True, slots=True)
class Part:
    """Consecutive messages of one key.

    If they are numbered, ``numbers`` has rows of (seq, events in it). ``all_channels`` says that the chunk
    names every channel there will be, as a sorted file or a camera can. ``trusted`` says that the times are
    sorted and need no guard.
    """

    key: str | None
    chunk: Chunk
    numbers: NDArray[np.int64] | None = None
    all_channels: bool = False
    trusted: bool = False


class _Run:
    """A part that is being gathered. Its messages agree in the type of time and in the fields they have."""

    __slots__ = ("channels", "key", "numbers", "shape", "times")

    def __init__(self, key: str | None, shape: tuple[str, bool, bool]) -> None:
        self.key, self.shape = key, shape
        self.times: list[float | int] = []
        self.channels: list[str] = []
        self.numbers: list[int] = []


class MessageDecoder:
    """Gather messages with ``add``, then ``take`` their events, grouped by key.

    ``refuse(reason)`` hears of each bad message. With ``arrival_time``, every message is one event at the
    time it arrived, whatever it holds.

    >>> decoder = MessageDecoder(ReadOptions(unit="ms"), print)
    >>> decoder.add([b"1500", b'{"t": [1750, 2000]}', b"soon"], topic="door")
    'soon' on 'door': 'soon' is neither a number nor an ISO 8601 date
    >>> [(part.key, part.chunk.times.tolist()) for part in decoder.take()]
    [('door', [1.5, 1.75, 2.0])]
    """

    def __init__(
        self,
        options: ReadOptions,
        refuse: Callable[[str], object],
        *,
        seq: str = "seq",
        arrival_time: bool = False,
    ) -> None:
        self._refuse, self._arrival_time = refuse, arrival_time
        self._time_field = str(options.time or "t")
        self._by_topic = options.channel == TOPIC
        self._zone = ZoneInfo(options.timezone) if options.timezone else UTC
        self._unit = NANOSECONDS[options.unit or "s"]
        self._event = _event_type(options, seq, arrival_time)
        single: Any = _TIME | self._event
        self._decode = msgspec.json.Decoder(single | list[single]).decode
        # Float seconds would blur a microsecond stamp of today, so the finest units become integers.
        self._exact = self._unit < 10**6
        self._is_plain = not (arrival_time or self._exact or self._by_topic)
        self._runs: list[_Run] = []
        self._open: dict[str | None, _Run] = {}

    def add(self, payloads: Iterable[bytes], topic: str | None = None, arrived: int = 0) -> None:
        """Decode one message from each payload. ``arrived`` is in epoch nanoseconds."""
        decode, stamped, event, runs = self._decode, not self._arrival_time, self._event, self._open
        for payload in payloads:
            try:
                try:
                    message = decode(payload)
                except (ValueError, RecursionError) as error:
                    if not payload.strip() and (stamped or topic is None):
                        continue
                    if stamped and self._is_lines(payload):
                        self.add(payload.split(b"\n"), topic, arrived)
                        continue
                    message = self._salvage(payload, error) if stamped else 0
                # Most messages are one more number for a key's open run, and this takes a third of the time.
                if type(message) is event:
                    time, key, seq = message.time if message.channel is None else None, message.key, message.seq
                else:
                    time, key, seq = message, None, None
                if (
                    (type(time) is float or type(time) is int)
                    and -_EXACT < time < _EXACT
                    and (run := runs.get(topic if key is None else key)) is not None
                    and run.shape == (_PLAIN if seq is None else type(seq) is int and _NUMBERED)
                    and self._is_plain
                ):
                    run.times.append(time)
                    if seq is not None:
                        run.numbers += (seq, 1)
                elif type(message) is list and message and isinstance(message[0], msgspec.Struct):
                    if not all(isinstance(item, msgspec.Struct) for item in message):
                        raise InputError("the array mixes objects and times")
                    for events in [self._read(item, topic, arrived) for item in message]:
                        self._keep(*events)
                else:
                    self._keep(*self._read(message, topic, arrived))
            except InputError as error:
                shown = payload[:60].decode(errors="replace").strip() + ("…" if len(payload) > 60 else "")
                self._refuse(f"{shown!r}{'' if topic is None else f' on {topic[:80]!r}'}: {error}")

    def take(self) -> list[Part]:
        """Hand over what was added. The parts of one key come in the order of their messages."""
        runs, self._runs, self._open = self._runs, [], {}
        return [self._finish(run) for run in runs]

    def _is_lines(self, payload: bytes) -> bool:
        """Tell one message on each line from one broken message, whose lines are no events."""
        first, _, rest = payload.strip().partition(b"\n")
        try:
            self._decode(first)
        except (ValueError, RecursionError):
            return False
        return bool(rest)

    def _salvage(self, payload: bytes, error: Exception) -> Any:
        """Read what is a message, though not JSON: a bare date, ``.5``, or a line after a byte-order mark."""
        try:
            text = payload.decode("utf-8-sig").strip()
            if not text.startswith(("{", "[", '"')):
                return text
            return self._decode(text)
        except UnicodeError:
            raise InputError("it is not UTF-8") from None
        except RecursionError:
            raise InputError("it is nested too deeply") from None
        except ValueError:
            raise InputError(str(error)[:200]) from None

    def _read(self, message: Any, topic: str | None, arrived: int) -> tuple[Any, str, list[Any], Any, Any]:
        """Check a message, and return its key, type of time, times, channels and number."""
        if isinstance(message, msgspec.Struct):
            time, key, channel, seq = msgspec.structs.astuple(message)
        else:
            time, key, channel, seq = message, None, None, None
        times: list[Any]
        if self._arrival_time:
            kind, times, seq = _DATES, [arrived], None
        elif time is None:
            raise InputError(f"it has no {self._time_field!r}: name the field with --time, or use --arrival-time")
        else:
            kind, times = self._times(time if type(time) is list else [time])
        if self._by_topic:
            channel = topic
        elif key is None:
            key = topic
        if key is not None:
            key = _label(key, "key")
        if type(channel) is list:
            if len(channel) != len(times):
                raise InputError(f"it has {len(times)} times but {len(channel)} channels")
            channel = [_label(name, "channel") for name in channel]
        elif channel is not None:
            channel = [_label(channel, "channel")] * len(times)
        return key, kind, times, channel, seq if seq is None or type(seq) is int else _count(seq)

    def _times(self, values: list[Any]) -> tuple[str, list[Any]]:
        try:
            # One pass in C shows that all are numbers, and none is large.
            if not self._exact and math.hypot(*values) < _EXACT:
                return _FLOATS, values
        except (TypeError, OverflowError):
            pass
        types = set(map(type, values))
        if not types <= {int, float, str}:
            raise InputError("the array mixes objects and times")
        if str in types:
            values = [self._from_text(value) if type(value) is str else value for value in values]
            types = set(map(type, values))
        if tuple in types:
            if len(types) > 1:
                raise InputError("it mixes dates and numbers")
            return _DATES, [value[0] for value in values]
        largest = max(max(values, default=0), -min(values, default=0))
        if not largest < _LIMIT / (self._unit if self._exact else 1):
            raise InputError("a time is out of range")
        if self._exact:
            return _DURATIONS, [round(value * self._unit) for value in values]
        if largest >= _EXACT and self._unit == 10**9:
            return _INTEGERS, [round(value) for value in values]
        return _FLOATS, values

    def _from_text(self, text: str) -> float | int | tuple[int]:
        """Read a number, or a date as (epoch nanoseconds,)."""
        text = text.strip()
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdigit() else float(text)
        try:
            date = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(f"{text[:40]!r} is neither a number nor an ISO 8601 date") from None
        micros = (date.replace(tzinfo=date.tzinfo or self._zone) - _EPOCH) // timedelta(microseconds=1)
        if not abs(micros) < _LIMIT / 1000:
            raise InputError(f"the year {date.year} is out of range")
        finer = _NANOS.search(text)
        return (micros * 1000 + (int(finer[1].ljust(3, "0")) if finer else 0),)

    def _keep(self, key: str | None, kind: str, times: list[Any], channels: Any, seq: int | None) -> None:
        if not times:
            return
        shape = (kind, channels is not None, seq is not None)
        run = self._open.get(key)
        if run is None or run.shape != shape:
            run = self._open[key] = _Run(key, shape)
            self._runs.append(run)
        run.times += times
        if channels is not None:
            run.channels += channels
        if seq is not None:
            run.numbers += (seq, len(times))

    def _finish(self, run: _Run) -> Part:
        kind = run.shape[0]
        times = np.array(run.times, np.float64 if kind == _FLOATS else np.int64).view(kind)
        if kind == _FLOATS and self._unit != 10**9:
            times = times / 1000 if self._unit == 10**6 else times * (self._unit // 10**9)
        numbers = np.array(run.numbers, np.int64).reshape(-1, 2) if run.numbers else None
        return Part(run.key, Chunk(times, None, Labels.of(run.channels) if run.channels else None), numbers)


def _count(seq: float | str) -> int:
    """Read a ``seq`` that was written as ``7.0`` or ``"7"``."""
    if whole := re.fullmatch(r"([0-9]{1,18})(\.0)?", str(seq).strip()):
        return int(whole[1])
    raise InputError(f"its seq, {seq!r:.40}, is not a whole number: name another field with --seq")


def _label(value: str | float | bool, field: str) -> str:
    text = value if type(value) is str else str(value).lower().removesuffix(".0")
    if len(text) > MAX_LABEL:
        raise InputError(f"its {field} is longer than {MAX_LABEL} characters")
    return text


def _event_type(options: ReadOptions, seq: str, arrival_time: bool) -> Any:
    given = {"time": options.time or "t", "key": options.key or "key", "channel": options.channel or "channel"}
    names = {field: str(name) for field, name in {**given, "seq": seq}.items()}
    # A field that the user has given one role is not read in another by default: `--key channel`.
    for field, name in names.items():
        if name == field and list(names.values()).count(name) > 1:
            names[field] = f"@unused {field}"
    if len(set(names.values())) < len(names):
        raise InputError("--time, --key, --channel and --seq must name different fields")
    label: Any = str | int | float | bool
    fields = [
        ("time", Any if arrival_time else _TIME | list[_TIME] | None, None),
        ("key", label | None, None),
        ("channel", label | list[label] | None, None),
        ("seq", Any if arrival_time else _SEQ | None, None),
    ]
    try:
        return msgspec.defstruct("Event", fields, rename=names, gc=False)
    except ValueError:
        raise InputError("a field name must not hold quotes, backslashes or control characters") from None
