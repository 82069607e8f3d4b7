"""The batches that are on disk but not yet in every snapshot, and what a source needs in order to resume."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.formats.messages import Part
from streamhawk.live.addresses import new_client_id
from streamhawk.live.batch import Batch
from streamhawk.live.receipts import Receipts
from streamhawk.live.store import Count, Store


class StoredPart(msgspec.Struct, array_like=True):
    """A ``Part`` as little-endian bytes."""

    key: str | None
    dtype: str
    times: bytes
    names: tuple[str, ...] = ()
    codes: bytes = b""
    numbers: bytes = b""
    all_channels: bool = False
    trusted: bool = False

    @classmethod
    def of(cls, part: Part) -> "StoredPart":
        times, labels = part.chunk.times, part.chunk.channels
        dtype = times.dtype.newbyteorder("<")
        stored = cls(part.key, dtype.str, times.astype(dtype, copy=False).tobytes())
        stored.all_channels, stored.trusted = part.all_channels, part.trusted
        if labels is not None:
            stored.names, stored.codes = labels.names, labels.codes.astype("<i4").tobytes()
        if part.numbers is not None:
            stored.numbers = part.numbers.astype("<i8").tobytes()
        return stored

    def restore(self) -> Part:
        """Raises ValueError if the fields do not agree."""
        if self.dtype not in _TIME_TYPES or not self.times:
            raise ValueError("a batch has no times")
        times = np.frombuffer(self.times, self.dtype)
        labels = numbers = None
        if self.names:
            labels = Labels(np.frombuffer(self.codes, "<i4"), self.names)
            if len(labels.codes) != len(times) or labels.codes.view("<u4").max() >= len(self.names):
                raise ValueError("a batch has bad channels")
        if self.numbers:
            numbers = np.frombuffer(self.numbers, "<i8").reshape(-1, 2)
            if numbers[:, 1].min() < 1 or sum(numbers[:, 1].tolist()) != len(times):
                raise ValueError("a batch has bad numbers")
        return Part(self.key, Chunk(times, None, labels), numbers, self.all_channels, self.trusted)


_TIME_TYPES = {"<f8", "<i8"} | {f"<{kind}8[{unit}]" for kind in "mM" for unit in ("D", "s", "ms", "us", "ns")}


class _Entry(msgspec.Struct):
    gap: Count
    parts: list[StoredPart]
    receipts: bytes = b""
    cursor: tuple[Count, Count] | None = None


class Header(msgspec.Struct):
    """What holds for the whole folder. Positions count batches from the folder's first."""

    settings: dict[str, Any]
    client_id: str
    subscription: str | None = None
    reported: Count = 0  # alarms up to this position have been written out


class _Progress(msgspec.Struct):
    """What the entries up to ``position`` have said, kept so that they can be deleted."""

    position: Count = 0
    gap: Count = 0  # the position of the latest batch that followed a gap
    receipts: bytes = b""
    cursor: tuple[Count, Count] | None = None


class Journal:
    """Append batches, and read them back after a crash. Without a folder it only counts."""

    def __init__(self, store: Store, settings: dict[str, Any]) -> None:
        self._store = store
        self.size = 0  # bytes appended or replayed in this run
        self.receipts = Receipts()
        settings = msgspec.json.decode(msgspec.json.encode(settings))
        header, progress = store.note("header"), store.note("progress")
        if header is None:
            if progress is not None or store.journal() or next(store.streams(), None):
                raise store.damaged("its header is missing")
            self.header = Header(settings, new_client_id())
            self.save_header()
        else:
            self.header = store.decode(header, Header)
            _compare(self.header.settings, settings, store)
        self._progress = _Progress() if progress is None else store.decode(progress, _Progress)
        self._add_receipts(self._progress.receipts)

    @property
    def position(self) -> int:
        return self._progress.position

    @property
    def gap(self) -> int:
        return self._progress.gap

    @property
    def cursor(self) -> tuple[int, int] | None:
        return self._progress.cursor

    def save_header(self) -> None:
        if self._store.folder is not None:
            self._store.write(notes={"header": msgspec.msgpack.encode(self.header)})

    def append(self, batch: Batch) -> None:
        """Return once the batch is on disk. After a StorageError it can be tried again."""
        position = self.position + 1
        entry = _Entry(position if batch.after_gap else self.gap, [], batch.receipts, batch.cursor)
        if self._store.folder is not None:
            entry.parts = [StoredPart.of(part) for part in batch.parts]
            data = msgspec.msgpack.encode(entry)
            self._store.write(entry=(position, data))
            self.size += len(data)
        self._advance(position, entry)

    def replay(self) -> Iterator[tuple[int, int, list[Part]]]:
        """Yield the position, the latest gap and the parts of each entry on disk."""
        rows = self._store.journal()
        while rows:
            for position, data in rows:
                entry = self._store.decode(data, _Entry)
                if position > self.position + 1:
                    raise self._store.damaged("a batch is missing")
                if position > self.position:
                    self._advance(position, entry)
                self.size += len(data)
                try:
                    parts = [part.restore() for part in entry.parts]
                except ValueError as error:
                    raise self._store.damaged(error) from None
                yield position, entry.gap, parts
            rows = self._store.journal(rows[-1][0])

    def forget_through(self, position: int) -> None:
        """Delete entries that every snapshot includes."""
        progress = msgspec.structs.replace(self._progress, receipts=self.receipts.pack())
        self._store.write(notes={"progress": msgspec.msgpack.encode(progress)}, forget_through=position)

    def _advance(self, position: int, entry: _Entry) -> None:
        self._progress = _Progress(position, entry.gap, cursor=entry.cursor or self.cursor)
        self._add_receipts(entry.receipts)

    def _add_receipts(self, packed: bytes) -> None:
        if len(packed) % 8:
            raise self._store.damaged("a receipt is cut short")
        self.receipts.add(packed)


def _compare(stored: dict[str, Any], given: dict[str, Any], store: Store) -> None:
    for name in sorted(stored.keys() | given.keys()):
        if stored.get(name) != given.get(name):
            flag = f"--{name.replace('_', '-')}"
            was, now = (f"{flag} {s[name]}" if name in s else f"no {flag}" for s in (stored, given))
            raise InputError(
                f"the state in {store.folder} was learned with {was}, but this run has {now}: "
                "give the same flags, or another --state folder"
            )
