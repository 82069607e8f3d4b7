"""From the bytes of messages to their events.

``_add_any`` defines what a message means. It also notes where a topic's fields lie, so that the next messages can be
decoded by a projection. Whatever that cannot settle goes back to ``_add_any``.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import msgspec

from streamhawk.errors import InputError
from streamhawk.formats.messages import search
from streamhawk.formats.messages.fields import (
    TIME,
    Fields,
    Projection,
    are_objects,
    find,
    is_bare,
    label,
    mark_of,
    unnest,
    values_of,
    whole_number,
)
from streamhawk.formats.messages.parts import Events, Part, Runs
from streamhawk.formats.messages.times import TimeReader, dates, reader_as_for_files
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.paths import Steps, resolve

_TRIAL = 16  # messages for which a time field that was found may still give way: a feed may open with greetings
_GREETINGS = 5  # so many messages may lack a field of --where before that is worth a word
_NONE_PASSED = 100  # and so many may fail it
_MOST_TOPICS = 100_000
_MOST_LAYOUTS = 256
_EXCERPT = 60
_NOTHING = object()


def _ignore(*_: Any) -> None:
    """The report that nobody asked for."""


@dataclass(frozen=True)
class Reports:
    """Who hears what. Each is given a sentence, and ``doubt`` also the one key that it concerns, if it is only one."""

    refuse: Callable[[str], object] = _ignore  # a message is bad
    miss: Callable[[str], object] = _ignore  # it lacks a field that was named, and is not refused for that
    note: Callable[[str], object] = _ignore  # how the messages are read
    doubt: Callable[..., object] = _ignore  # the events may not be what was meant


class _NoTimeError(InputError):
    """Its text lists the message's fields. Their values are not shown, since a greeting may repeat a credential."""


class _Layout(NamedTuple):
    """Where one kind of message has its time, and how that is read."""

    time: str | None
    reader: TimeReader
    projection: Projection | None
    # The shapes of the runs that a message with no channel may simply join, if it has no seq and if it has one.
    plain: Any = None
    numbered: Any = None


class MessageDecoder:
    """Gather messages with ``add``, then ``take`` their events, grouped by key.

    With ``arrival_time``, every message is one event at the time it arrived, whatever it holds.

    >>> decoder = MessageDecoder(ReadOptions(unit="ms"), Reports(refuse=print))
    >>> decoder.add([b"1500", b'{"t": [1750, 2000]}', b"soon"], topic="door")
    'soon' on 'door': 'soon' is neither a number nor a date
    >>> [(part.key, part.chunk.times.tolist()) for part in decoder.take()]
    [('door', [1.5, 1.75, 2.0])]
    """

    def __init__(
        self, options: ReadOptions, reports: Reports, *, seq: str | None = None, arrival_time: bool = False
    ) -> None:
        self._options, self._reports, self._arrival_time = options, reports, arrival_time
        self._fields = fields = Fields(options, seq, arrival_time)
        self._runs = Runs(filtered=bool(options.where))
        self.n_filtered = 0  # messages that did not meet --where
        self._has_passed = False
        self._unseen = {condition.field for condition in options.where}  # in any message so far
        self._search = None if arrival_time or "time" in fields.named else search.TimeSearch(options, {*options.fields})
        self._plain = TimeReader(options)
        self._readers: dict[tuple[str, str | None], TimeReader] = {}
        self._layouts: dict[tuple[Any, ...], _Layout] = {}
        self._topics: dict[str | None, _Layout] = {}
        self._trials: dict[str | None, tuple[str, int]] = {}
        needed = {*fields.named, *["time"] * (not arrival_time)}
        self._needed = [place for place, role in enumerate(fields.names) if role in needed]
        self._mark_role = fields.flags.get("mark", "mark")
        self._mark_of = partial(mark_of, role="count") if fields.flags else mark_of
        self._needs_key, self._needs_mark = "key" in needed, "mark" in needed

    def add(self, payloads: Iterable[bytes], topic: str | None = None, arrived: int = 0) -> None:
        """Decode one message from each payload. ``arrived`` is in epoch nanoseconds."""
        payloads = iter(payloads)
        while (payload := self._add_usual(payloads, topic, arrived)) is not None:
            try:
                self._add_any(payload, topic, arrived)
            except InputError as error:
                self._refuse(payload, topic, error)

    def take(self) -> list[Part]:
        """Hand over what was added. The parts of one key come in the order of their messages."""
        parts = self._runs.take()
        self._has_passed |= bool(parts)
        if not self._has_passed and self.n_filtered >= _NONE_PASSED:
            self._has_passed, where = True, " and ".join(map(str, self._fields.where))
            self._reports.miss(f"none of the first {self.n_filtered:,} messages has met --where {where}")
        return parts

    def _add_usual(self, payloads: Iterable[bytes], topic: str | None, arrived: int) -> bytes | None:
        """Take messages that are like the topic's earlier ones, and return the first that is not."""
        layout = self._topics.get(topic)
        if layout is None or (projection := layout.projection) is None:
            return next(iter(payloads), None)
        decode, root, tested = projection.decode, projection.root, projection.tested
        plain, numbered, low, high = layout.plain, layout.numbered, layout.reader.low, layout.reader.high
        runs, usual_key = self._runs.latest, _NOTHING if self._needs_key else topic
        time_and_key = projection.time_and_key
        passed: object = _NOTHING  # the last text that met the filter
        for payload in payloads:
            try:
                message = decode(payload)
                if type(message) is root:
                    if tested is not None and (value := tested(message)) != passed:
                        if (verdict := projection.judge(value)) is None:
                            return payload
                        if not verdict:
                            self.n_filtered += 1
                            continue
                        passed = value if type(value) is str else _NOTHING
                    if time_and_key is None:
                        time, key = message.time, message.key
                    else:
                        time, key = time_and_key(message)
                    time, seq = time if message.channel is None else None, message.seq
                elif tested is not None or layout.time is None:
                    return payload
                elif type(message) is list and message and type(message[0]) is root:
                    for events in [self._complete(values_of(item), layout, topic, arrived) for item in message]:
                        self._runs.add(events)
                    continue
                else:
                    time, key, seq = message, None, None
                # Most messages are one more number for a key's open run, and this takes a third of the time.
                if (
                    (type(time) is float or type(time) is int)
                    and low < time < high
                    and (run := runs.get(usual_key if key is None else key)) is not None
                    and run.shape == (plain if seq is None else type(seq) is int and numbered)
                ):
                    run.times.append(time)
                    if seq is not None:
                        run.numbers += (seq, 1)
                else:
                    values = values_of(message) if type(message) is root else (message, None, None, None, None)
                    self._runs.add(self._complete(values, layout, topic, arrived))
            except (ValueError, TypeError, AttributeError, RecursionError):
                return payload
        return None

    def _complete(self, values: Sequence[Any], layout: _Layout, topic: str | None, arrived: int) -> Events:
        """Read what a projection has picked, unless a field is absent that may lie elsewhere."""
        for place in self._needed:
            if values[place] is None:
                raise InputError("a field is absent")
        return self._events(values, layout.reader, topic, arrived)

    def _add_any(self, payload: bytes, topic: str | None, arrived: int) -> None:
        if not payload.strip() and not (self._arrival_time and topic is not None):
            return
        if not self._arrival_time and _is_lines(payload):
            self.add(payload.split(b"\n"), topic, arrived)
            return
        try:
            message = _decode(payload)
        except InputError:
            if not self._arrival_time:
                raise
            message = None
        items = message if are_objects(message) else [message]
        if items is message and not all(type(item) is dict for item in items) and not self._arrival_time:
            raise InputError("the array mixes objects and times")
        time = self._time_field(items[0], topic)
        unnested = [record for item in items for record in (unnest(item, time) if time else [item])]
        records = [record for record in unnested if self._passes(record)]
        if not records:
            self._note_filtered(unnested, topic)
            return
        if time is None and not self._arrival_time:
            raise _NoTimeError(search.explain_absence(records[0], None))
        reader = self._reader_for(records[0], time, topic)
        found = [self._read(record, time, reader, topic, arrived) for record in records]
        if unnested[0] is not items[0]:
            # Exchanges list the newest first. A seq outside the array would make each event a repeat of the first.
            found = sorted((events._replace(seq=None) for events in found), key=lambda events: events.times[:1])
        for events in found:
            self._runs.add(events)
        self._remember(records[0], time, reader, topic, found[0].key)

    def _time_field(self, record: Any, topic: str | None) -> str | None:
        """A topic keeps to one field. Until it has one, that is ``t`` if the record has it, or is searched for."""
        if self._search is None:
            return self._fields.names["time"]
        if topic in self._topics:
            return self._topics[topic].time
        if type(record) is not dict or (TIME in record and self._fields.names["time"]):
            return TIME
        time, _ = self._trials.get(topic, (None, 0))
        if time is not None and any(find(inner, time) is not None for inner in unnest(record, time)):
            return time
        return self._search.time_of(record)

    def _passes(self, record: Any) -> bool:
        values = [find(record, condition.field) for condition in self._fields.where]
        pairs = list(zip(self._fields.where, values, strict=True))
        self._unseen -= {condition.field for condition, value in pairs if value is not None}
        return all(condition.holds(value) for condition, value in pairs)

    def _note_filtered(self, records: list[Any], topic: str | None) -> None:
        self.n_filtered += bool(records)
        if records and self._unseen and self.n_filtered >= _GREETINGS:
            name = min(self._unseen)
            listed = search.list_fields(records[0], name)
            self._reports.miss(
                f"no message so far has {name!r}, the field of --where. One{_on(topic)} was dropped: {listed}"
            )

    def _reader_for(self, record: Any, time: str | None, topic: str | None) -> TimeReader:
        """Numbers in ``t``, or in a plain field that was named, are taken as they are. Others, as in a file."""
        if time is None or (time == self._fields.names["time"] and (is_bare(record, time) or time in record)):
            return self._plain
        if (layout := self._topics.get(topic)) is not None and layout.reader is not self._plain:
            return layout.reader
        if (example := find(record, time)) is None:
            return self._plain
        reader = reader_as_for_files(self._options, time, example)
        if (time, reader.unit) not in self._readers and len(self._readers) < _MOST_LAYOUTS:
            self._readers[time, reader.unit] = reader
            unit = f", in {reader.unit}" if reader.unit else ""
            self._reports.note(f"the time is the field {time[:80]!r}{unit}{_on(topic)}")
        return self._readers.get((time, reader.unit), reader)

    def _read(self, record: Any, time: str | None, reader: TimeReader, topic: str | None, arrived: int) -> Events:
        try:
            values = self._fields.read(record, time)
            if values[0] is None and time is not None:
                raise _NoTimeError(search.explain_absence(record, time))
        except InputError:
            if not self._arrival_time:
                raise
            values = [None] * len(self._fields.names)
        events = self._events(values, reader, topic, arrived)
        for (role, name), value in zip(self._fields.names.items(), values, strict=True):
            if value is None and role in self._fields.named:
                listed = search.list_fields(record, name or "")
                flag = self._fields.flags.get(role, role)
                self._reports.miss(f"a message{_on(topic)} has no {name!r}, the field of --{flag}: {listed}")
        return events

    def _events(self, values: Sequence[Any], reader: TimeReader, topic: str | None, arrived: int) -> Events:
        time, key, channel, seq, mark = values
        convert, times = (
            (dates, [arrived]) if self._arrival_time else reader.read(time if type(time) is list else [time])
        )
        if self._fields.by_topic:
            channel = topic
        elif key is None:
            key = topic
        if channel is not None:
            channel = _for_each(len(times), channel, label, "channels")
        marks = _for_each(len(times), mark, self._mark_of, f"{self._mark_role}s") if self._needs_mark else None
        seq = seq if seq is None or type(seq) is int else whole_number(seq)
        return Events(None if key is None else label(key, "key"), convert, times, channel, seq, marks)

    def _remember(self, record: Any, time: str | None, reader: TimeReader, topic: str | None, key: str | None) -> None:
        """Note how a message was read, for the next ones of its topic."""
        if topic not in self._topics:
            if len(self._topics) + len(self._trials) >= _MOST_TOPICS and topic not in self._trials:
                return
            if self._search is not None and time not in (None, self._fields.names["time"]):
                before, count = self._trials.pop(topic, (time, 0))
                if (count := count + 1 if before == time else 1) < _TRIAL:
                    self._trials[topic] = str(time), count
                    return
            elif self._search is not None and (doubt := search.doubt_identifier(record)):
                self._reports.doubt(doubt, *[key] * (key == topic))
        self._topics[topic] = self._layout_of(record, time, reader)

    def _layout_of(self, record: Any, time: str | None, reader: TimeReader) -> _Layout:
        others = [name for role, name in self._fields.names.items() if name and role != "time"]
        names = {name: name for name in [*others, *(c.field for c in self._fields.where)]} | (
            {"": time} if time else {}
        )
        places: dict[str, Steps] = {
            role: resolve(record, name) or tuple(name.split(".")) for role, name in names.items()
        }
        signature = (time, reader, *places.values())
        if signature not in self._layouts:
            layout = _Layout(time, reader, None)
            if len(self._layouts) >= _MOST_LAYOUTS:
                return layout
            with suppress(TypeError):  # no projection reaches into an array
                if time is None or is_bare([], time):
                    layout = layout._replace(projection=Projection(self._fields, places))
            if not (self._fields.by_topic or self._fields.named.keys() & {"channel", "mark"}):
                plain = None if "seq" in self._fields.named else (reader.convert, False, False)
                layout = layout._replace(plain=plain, numbered=(reader.convert, False, True))
            self._layouts[signature] = layout
        return self._layouts[signature]

    def _refuse(self, payload: bytes, topic: str | None, error: InputError) -> None:
        shown = payload[:_EXCERPT].decode(errors="replace").strip() + "…" * (len(payload) > _EXCERPT)
        self._reports.refuse(f"{'a message' if isinstance(error, _NoTimeError) else repr(shown)}{_on(topic)}: {error}")


def _for_each(n_times: int, value: Any, read: Callable[[Any], Any], name: str) -> list[Any]:
    """A batch has one value for all its events, or an array with one for each."""
    if type(value) is not list:
        return [read(value)] * n_times
    if len(value) != n_times:
        raise InputError(f"it has {n_times} times but {len(value)} {name}")
    return list(map(read, value))


def _on(topic: str | None) -> str:
    return "" if topic is None else f" on {topic[:80]!r}"


def _decode(payload: bytes) -> Any:
    """Read JSON, or what is a message though not JSON: a bare date, ``.5``, or a line after a byte-order mark."""
    try:
        text = payload.decode("utf-8-sig").strip()
        if not text.startswith(("{", "[", '"')):
            return text
        if "NaN" in text or "Infinity" in text:  # as Python writes a reading that is missing
            return msgspec.json.decode(msgspec.json.encode(json.loads(text)))
        return msgspec.json.decode(text)
    except UnicodeError:
        raise InputError("it is not UTF-8") from None
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    except ValueError as error:
        raise InputError(str(error)[:200]) from None


def _is_lines(payload: bytes) -> bool:
    """Tell one message on each line from one broken message, whose lines are no events."""
    first, _, rest = payload.strip().partition(b"\n")
    try:
        return bool(rest) and msgspec.json.decode(first, type=msgspec.Raw) is not None
    except (ValueError, RecursionError):
        return False
