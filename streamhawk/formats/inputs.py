"""The bytes of a file or a pipe: unpacked, decoded, and readable from the start more than once."""

import codecs
import io
import os
import re
import select
import stat
import sys
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

from streamhawk.errors import InputError

Readable = str | os.PathLike[str] | IO[Any]

PIECE = 1 << 20
_Held = TypeVar("_Held")
# Times differ, so only a file of ties or repeated text packs to under a hundredth. gzip itself cannot pass 1,032.
MOST_EXPANSION, _HARMLESS_SIZE = 400, 32 * PIECE
_PACKINGS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P)": "bzip2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"PK(\x03\x04|\x05\x06)": "zip",
}


def check_expansion(unpacked: int, packed: int, most: int = MOST_EXPANSION) -> None:
    """Refuse data that unpacks to far more than events can, before it fills the memory or the disk."""
    if unpacked > max(_HARMLESS_SIZE, most * packed):
        raise InputError(
            f"it unpacks to over {most} times its size, which is the limit: "
            "if it really holds events, unpack it first or save it without compression"
        )


class Input(AbstractContextManager["Input"]):
    """A file, or a pipe whose bytes are kept until the last pass over them begins.

    While ``prompt`` is set, a read returns what a pipe has at hand, where it would otherwise wait for more.
    ``is_legacy`` is set if the start of the text is not UTF-8. ``document`` is "workbook" or "npz" for a zip
    archive that is a format of its own, and is not unpacked here.
    """

    def __init__(self, source: Readable) -> None:
        self.prompt = False
        self.position = 0
        self.size: int | None = None
        self.packing: str | None = None
        self.document: str | None = None
        self.is_legacy = False
        self._copy: Path | None = None
        self._path: Path | None = None
        self._pipe: Any = None
        self._kept: IO[bytes] | None = None
        self._n_kept, self._keeping, self.has_ended = 0, True, False
        self._closing = ExitStack()
        if isinstance(source, str) and source == "-":
            if sys.stdin is None:
                raise InputError("standard input is closed: give a file")
            self.name, self._pipe = "standard input", _unbuffered(sys.stdin)
        elif isinstance(source, str | os.PathLike):
            self.name = os.fsdecode(source)
            self._path = Path(os.path.expanduser(self.name))  # noqa: PTH111 - Path's raises on ~unknown
            self.size = _size(self._path, self.name)
        elif hasattr(source, "read"):
            name = getattr(source, "name", None)
            self.name = "standard input" if name in ("<stdin>", 0) else name if isinstance(name, str) else "the input"
            self._pipe = source
        else:
            raise InputError(f"cannot read events from a {type(source).__name__}: give a path or an open file")

    @property
    def path(self) -> Path | None:
        """The path, if this is a regular file."""
        return None if self.size is None else self._path

    def last_pass(self) -> None:
        """Stop keeping a pipe's bytes."""
        self._keeping = False

    def close(self) -> None:
        """Release what was opened here. A caller's own file stays open."""
        self._closing.close()

    def __exit__(self, *error: object) -> None:
        self.close()

    def hold(self, resource: AbstractContextManager[_Held]) -> _Held:
        """Keep a resource open until the input is closed."""
        return self._closing.enter_context(resource)

    def scratch_folder(self) -> Path:
        """Return a new folder, which lasts until the input is closed."""
        return Path(self.hold(tempfile.TemporaryDirectory(prefix="streamhawk-", ignore_cleanup_errors=True)))

    def read_at(self, position: int, size: int) -> bytes:
        """Read a pipe's bytes, from those that are kept or else from the pipe."""
        if self._kept is not None and position < self._n_kept:
            self._kept.seek(position)
            return self._kept.read(size)
        if self._pipe is None and self._path:
            self._pipe = self._closing.enter_context(self._path.open("rb", buffering=0))
        read = getattr(self._pipe, "read1", self._pipe.read)
        # A parent process may leave its pipe non-blocking.
        while (data := b"" if self.has_ended else read(size)) is None:
            select.select([self._pipe], [], [])
        data = data.encode(errors="surrogateescape") if isinstance(data, str) else data
        self.has_ended = not data
        if self._keeping:
            self._kept = self._kept or self._closing.enter_context(tempfile.SpooledTemporaryFile(8 * PIECE))  # noqa: SIM115
            self._kept.seek(self._n_kept)
            self._n_kept += self._kept.write(data)
        return data

    def head(self) -> bytes:
        """Return the first bytes after unpacking: enough to tell the format, or a pipe's first line."""
        with self._raw() as file:
            head = self._first_bytes(file)
        self.packing = _packing(head)
        if self.packing == "zip":
            with self._damage_named():
                self.document = _document(self._archive().namelist())
            self.packing = None if self.document else "zip"
        if self.packing:
            with self._unpacked() as file:
                head = self._first_bytes(file)
        return head

    def _first_bytes(self, file: Any) -> bytes:
        head = b""
        while len(head) < 4096 and not (self.prompt and (re.search(b"[\r\n]", head) or _packing(head))):
            if not (more := getattr(file, "read1", file.read)(4096 - len(head))):
                break
            head += more
        return head

    def pieces(
        self, encoding: str | None, size: int = PIECE, most: int = MOST_EXPANSION
    ) -> Generator[bytes, None, None]:
        """Yield the text from its start: as UTF-8 if there is an ``encoding``, and otherwise as it is.

        It may unpack to ``most`` times its size.
        """
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        is_first, n_unpacked = True, 0
        with self._unpacked() as file:
            while True:
                piece = data = self._read(file, size)
                n_unpacked += len(data)
                if self.packing:
                    check_expansion(n_unpacked, self._n_packed(), most)
                if decoder:
                    try:
                        piece = decoder.decode(data, final=not data).encode()
                    except UnicodeError as error:
                        raise InputError(
                            f"it is not valid {encoding} ({getattr(error, 'reason', error)}): "
                            "give the right one with --encoding"
                        ) from None
                elif is_first or size < PIECE:
                    # The ends of a piece may cut a character in two.
                    self.is_legacy |= "\ufffd" in data.decode(errors="replace").strip("\ufffd")
                if piece:
                    yield piece.removeprefix(codecs.BOM_UTF8) if is_first else piece
                    is_first = False
                if not data:
                    return

    def _read(self, file: Any, size: int) -> bytes:
        if self.prompt:
            return getattr(file, "read1", file.read)(size)
        parts = []
        while size > 0 and (part := file.read(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def as_file(self) -> Path:
        """Return a regular file with the unpacked bytes, for formats that are not read from front to back."""
        if self.path and not self.packing:
            return self.path
        if self._copy is None:
            self._copy, self._keeping = self.scratch_folder() / "events", self.packing == "zip"
            with self._unpacked() as file, self._copy.open("wb") as copy:
                while piece := self._read(file, PIECE):
                    copy.write(piece)
                    if self.packing:
                        check_expansion(copy.tell(), self._n_packed())
        return self._copy

    def _n_packed(self) -> int:
        """Return the bytes that have been read to unpack so far. A zip archive counts as a whole."""
        return self.size or self._n_kept if self.packing == "zip" else self.position

    def _raw(self) -> "_Reader":
        return _Reader(self, self.path.open("rb", buffering=0) if self.path else None)

    @contextmanager
    def _unpacked(self) -> Iterator[Any]:
        if not self.packing:
            with self._raw() as raw:
                yield raw
            return
        import bz2
        import gzip
        import lzma

        import pyarrow as pa

        unpackers: dict[str, Any] = {
            "gzip": gzip.open,
            "bzip2": bz2.open,
            "xz": lzma.open,
            "zstd": lambda raw: pa.CompressedInputStream(raw, "zstd"),
            "zip": lambda raw: self._only_member(),
        }
        with self._damage_named(), self._raw() as raw, unpackers[self.packing](raw) as file:
            yield file

    @contextmanager
    def _damage_named(self) -> Iterator[None]:
        import lzma
        import zipfile

        try:
            yield
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if getattr(error, "errno", None):
                raise
            raise InputError(f"its {self.packing} data is truncated or damaged ({error}): copy it again") from None

    def _archive(self) -> Any:
        import zipfile

        while not self.path and self.read_at(self._n_kept, PIECE):
            pass
        with _archive_errors():
            return self.hold(zipfile.ZipFile(self.path or self._kept or io.BytesIO()))

    def _only_member(self) -> IO[bytes]:
        archive = self._archive()
        names = [name for name in archive.namelist() if name[-1:] != "/" and not name.startswith("__MACOSX/")]
        if len(names) != 1:
            raise InputError(f"the archive holds {len(names)} files {names[:5]}: unpack the one with the events")
        with _archive_errors():
            return archive.open(names[0])


@contextmanager
def _archive_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise InputError(f"the archive cannot be opened ({error}): unpack it first") from None


def _document(names: list[str]) -> str | None:
    if "content.xml" in names or any(name.startswith("xl/workbook.") for name in names):
        return "workbook"
    return "npz" if len(names) > 1 and all(name.endswith(".npy") for name in names) else None


class _Reader(io.RawIOBase):
    """One pass over an input, which tells the input how far it has come."""

    def __init__(self, source: Input, file: IO[bytes] | None) -> None:
        self._source, self._file, self._position = source, file, 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        size = PIECE if size < 0 else size
        data = self._file.read(size) if self._file else self._source.read_at(self._position, size) if size else b""
        self._source.position = self._position = self._position + len(data)
        return data

    def close(self) -> None:
        if self._file:
            self._file.close()
        super().close()


def _packing(head: bytes) -> str | None:
    return next((name for magic, name in _PACKINGS.items() if re.match(magic, head)), None)


def _unbuffered(stdin: Any) -> Any:
    # A thread that waits inside the buffered reader holds a lock that the interpreter needs to exit.
    binary = getattr(stdin, "buffer", stdin)
    return getattr(binary, "raw", binary)


def _size(path: Path, name: str) -> int | None:
    """Return the size of a regular file, or None for a named pipe."""
    try:
        status = path.stat()
    except (OSError, ValueError) as error:
        advice = ": download it first" if "://" in name else ""
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}{advice}") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{name} is a folder: give one file in it")
    return status.st_size if stat.S_ISREG(status.st_mode) else None
