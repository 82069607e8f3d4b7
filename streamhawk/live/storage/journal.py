"""The batches that are on disk but not yet in every snapshot, and what a source needs in order to resume."""

from collections.abc import Iterator
from typing import Any

import msgspec

from streamhawk.errors import InputError
from streamhawk.formats.messages import Part
from streamhawk.live.addresses import new_client_id
from streamhawk.live.batch import Batch
from streamhawk.live.mqtt.receipts import Receipts
from streamhawk.live.storage import events
from streamhawk.live.storage.database import Database
from streamhawk.live.storage.schema import Entry, Header, Progress

# A folder of release 0.1 names no baseline. It takes these settings from the first later run that opens it.
_SINCE_0_2 = ("baseline", "period", "recovery", "mark")


class Journal:
    """Append batches, and read them back after a crash. Without a folder it only counts."""

    def __init__(self, database: Database, settings: dict[str, Any]) -> None:
        self._database = database
        self.size = 0  # bytes appended or replayed in this run
        self.receipts, self._is_upgraded = Receipts(), False
        settings = msgspec.json.decode(msgspec.json.encode(settings))
        header, progress = database.note("header"), database.note("progress")
        if header is None:
            if progress is not None or database.journal() or next(database.streams(), None):
                raise database.damaged("its header is missing")
            self.header = Header(settings, new_client_id())
            self.save_header()
        else:
            self.header = database.decode(header, Header)
            self._is_upgraded = "baseline" not in self.header.settings
            if self._is_upgraded:
                self.header.settings |= {name: settings[name] for name in _SINCE_0_2 if name in settings}
            _compare(self.header.settings, settings, database)
        self._progress = Progress() if progress is None else database.decode(progress, Progress)
        self._add_receipts(self._progress.receipts)

    def settle(self) -> None:
        """Store the settings that an older folder has taken, once it has proved to be sound."""
        if self._is_upgraded:
            self.save_header()

    @property
    def position(self) -> int:
        return self._progress.position

    @property
    def gap(self) -> int:
        return self._progress.gap

    @property
    def cursor(self) -> tuple[int, int] | None:
        return self._progress.cursor

    @property
    def last_event(self) -> tuple[int, bytes] | None:
        return self._progress.last_event

    def save_header(self) -> None:
        if self._database.folder is not None:
            self._database.write(notes={"header": msgspec.msgpack.encode(self.header)})

    def append(self, batch: Batch) -> None:
        """Return once the batch is on disk. After a StorageError it can be tried again."""
        position = self.position + 1
        entry = Entry(position if batch.after_gap else self.gap, [], batch.receipts, batch.cursor, batch.last_event)
        if self._database.folder is not None:
            entry.parts = [events.pack(part) for part in batch.parts]
            data = msgspec.msgpack.encode(entry)
            self._database.write(entry=(position, data))
            self.size += len(data)
        self._advance(position, entry)

    def replay(self) -> Iterator[tuple[int, int, list[Part]]]:
        """Yield the position, the latest gap and the parts of each entry on disk."""
        rows = self._database.journal()
        while rows:
            for position, data in rows:
                entry = self._database.decode(data, Entry)
                if position > self.position + 1:
                    raise self._database.damaged("a batch is missing")
                if position > self.position:
                    self._advance(position, entry)
                self.size += len(data)
                try:
                    parts = [events.unpack(part) for part in entry.parts]
                except ValueError as error:
                    raise self._database.damaged(error) from None
                yield position, entry.gap, parts
            rows = self._database.journal(rows[-1][0])

    def forget_through(self, position: int) -> None:
        """Delete entries that every snapshot includes."""
        progress = msgspec.structs.replace(self._progress, receipts=self.receipts.pack())
        self._database.write(notes={"progress": msgspec.msgpack.encode(progress)}, forget_through=position)

    def _advance(self, position: int, entry: Entry) -> None:
        self._progress = Progress(
            position, entry.gap, cursor=entry.cursor or self.cursor, last_event=entry.last_event or self.last_event
        )
        self._add_receipts(entry.receipts)

    def _add_receipts(self, packed: bytes) -> None:
        if len(packed) % 8:
            raise self._database.damaged("a receipt is cut short")
        self.receipts.add(packed)


def _compare(stored: dict[str, Any], given: dict[str, Any], database: Database) -> None:
    for name in sorted(stored.keys() | given.keys()):
        if stored.get(name) != given.get(name):
            flag = f"--{name.replace('_', '-')}"
            was, now = (f"{flag} {s[name]}" if name in s else f"no {flag}" for s in (stored, given))
            raise InputError(
                f"the state in {database.folder} was learned with {was}, but this run has {now}: "
                "give the same flags, or another --state folder"
            )
