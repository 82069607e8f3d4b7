"""The state folder: one SQLite file, which gives atomic commits and the lock against a second process.

``journal`` holds recent batches of events, and ``streams`` a snapshot of each key with the last batch that it
includes. A batch is safe after one small write, and a key's far larger snapshot is rewritten seldom.
"""

import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

import msgspec

from streamhawk.errors import CheckpointError, InputError, StreamhawkError
from streamhawk.live.storage.schema import VERSION

FILE_NAME = "state.db"
_APPLICATION = int.from_bytes(b"hawk")
_Shape = TypeVar("_Shape")

_TABLES = (
    "CREATE TABLE notes (name TEXT PRIMARY KEY, data BLOB NOT NULL)",
    "CREATE TABLE journal (position INTEGER PRIMARY KEY, data BLOB NOT NULL)",
    "CREATE TABLE streams (name BLOB PRIMARY KEY, data BLOB NOT NULL)",
)
_SCHEMA = f"PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {VERSION}; {'; '.join(_TABLES)};"


class StorageError(StreamhawkError):
    """A write failed, and changed nothing."""


class Database:
    """Checksummed blobs on disk. With no folder they go to a temporary file, which holds only idle keys."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        try:
            path = "" if folder is None else _ensure(folder)
            self._connection = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"--state {folder} is not a folder") from None
        except (OSError, sqlite3.Error) as error:
            raise StorageError(f"cannot use --state {folder}: {error}") from None
        try:
            with self._reading():
                self._prepare()
        except BaseException:
            self._connection.close()
            raise

    def _prepare(self) -> None:
        run = self._connection.execute
        if self.folder is None:
            self._connection.executescript(_SCHEMA)
            return
        run("PRAGMA locking_mode = EXCLUSIVE")
        run("PRAGMA trusted_schema = OFF")
        if run("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise self.damaged(f"{FILE_NAME} is not a streamhawk state file")
        if (version := run("PRAGMA user_version").fetchone()[0]) != VERSION:
            raise CheckpointError(f"--state {self.folder} has format {version}, not {VERSION}: upgrade streamhawk")
        run("PRAGMA journal_mode = WAL")
        run("PRAGMA synchronous = FULL")
        run("BEGIN EXCLUSIVE")  # takes the lock, which the locking mode then keeps
        run("COMMIT")
        if {sql for (sql,) in run("SELECT sql FROM sqlite_master WHERE sql NOT NULL")} != set(_TABLES):
            raise self.damaged(f"the tables of {FILE_NAME} have been changed")
        if run("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
            raise self.damaged(f"{FILE_NAME} fails SQLite's integrity check")

    def close(self) -> None:
        self._connection.close()

    def damaged(self, cause: object) -> CheckpointError:
        return CheckpointError(
            f"the state in {self.folder} is damaged ({str(cause)[:200]}): restore it from a backup, "
            "or move it away to start afresh"
        )

    def decode(self, data: bytes, shape: type[_Shape]) -> _Shape:
        """Read a blob of MessagePack."""
        try:
            return msgspec.msgpack.decode(data, type=shape)
        except (ValueError, OverflowError, RecursionError) as error:
            raise self.damaged(error) from None

    def note(self, name: str) -> bytes | None:
        return next((data for _, data in self._rows("SELECT name, data FROM notes WHERE name = ?", name)), None)

    def stream(self, name: bytes) -> bytes:
        for _, data in self._rows("SELECT name, data FROM streams WHERE name = ?", name):
            return data
        raise self.damaged("a stream is missing")

    def streams(self) -> Iterator[bytes]:
        return (data for _, data in self._rows("SELECT name, data FROM streams"))

    def journal(self, after: int = -(2**63)) -> list[tuple[int, bytes]]:
        """A few entries that follow a position. No query stays open, so the caller may write meanwhile."""
        query = "SELECT position, data FROM journal WHERE position > ? ORDER BY position LIMIT 64"
        return list(self._rows(query, after))

    def write(
        self,
        *,
        entry: tuple[int, bytes] | None = None,
        streams: Sequence[tuple[bytes, bytes]] = (),
        notes: Mapping[str, bytes] | None = None,
        forget_through: int | None = None,
    ) -> None:
        """Commit all of it to disk, or none of it."""
        tables = {"journal": [entry] if entry else [], "streams": streams, "notes": (notes or {}).items()}
        try:
            with self._connection:
                self._connection.execute("BEGIN")
                if forget_through is not None:
                    self._connection.execute("DELETE FROM journal WHERE position <= ?", (forget_through,))
                for table, rows in tables.items():
                    sealed = ((name, _checksum(name, data) + data) for name, data in rows)
                    self._connection.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", sealed)
        except sqlite3.Error as error:
            cause = "the disk is full or failing" if "I/O" in str(error) else error
            raise StorageError(f"cannot write to {self.folder or 'a temporary file'}: {cause}") from None

    def _rows(self, query: str, *values: object) -> Iterator[tuple[int, bytes]]:
        with self._reading(), closing(self._connection.execute(query, values)) as rows:
            for name, sealed in rows:
                if not isinstance(sealed, bytes) or _checksum(name, data := sealed[4:]) != sealed[:4]:
                    raise self.damaged("a checksum does not match")
                yield name, data

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeError, MemoryError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise StorageError(f"--state {self.folder} is locked: another streamhawk process is using it") from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
                raise StorageError(f"cannot use --state {self.folder}: {error}") from None
            raise self.damaged(error) from None


def _checksum(name: object, data: bytes) -> bytes:
    return zlib.crc32(data, zlib.crc32(name if isinstance(name, bytes) else str(name).encode())).to_bytes(4)


def _ensure(folder: Path) -> Path:
    """Create the file whole or not at all, so that an empty one can only mean damage."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / FILE_NAME
    if not path.exists():
        if (log := folder / f"{FILE_NAME}-wal").exists():  # SQLite would apply it to the new file
            raise CheckpointError(f"{path} is missing: restore it from a backup, or delete {log.name} to start afresh")
        draft = folder / f".{FILE_NAME}.{os.getpid()}"
        try:
            with closing(sqlite3.connect(draft)) as database:
                database.executescript(f"PRAGMA journal_mode = OFF; BEGIN; {_SCHEMA} COMMIT;")
            if not path.exists():
                draft.rename(path)
        finally:
            draft.unlink(missing_ok=True)
    return path
