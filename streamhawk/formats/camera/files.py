"""Telling a camera's file by its first bytes, and opening it."""

import re
from collections.abc import Iterator
from itertools import chain
from os import PathLike
from pathlib import Path

from streamhawk.errors import InputError
from streamhawk.formats.camera import containers, recordings
from streamhawk.formats.camera.source import CameraSource
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.source import Description, EventSource

_HEAD = 2**18
_AEDAT = b"#!AER-DAT"
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1a]")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def has_camera_header(head: bytes) -> bool:
    """Whether the first bytes are those of AEDAT, Event Stream, EVT or DAT."""
    is_event_stream = head.startswith(containers.EVENT_STREAM_MAGIC) and head[12:13] < b"\t"
    return head.startswith(_AEDAT) or is_event_stream or recordings.is_prophesee(head)


def is_camera(path: str | PathLike[str]) -> bool:
    """Whether a file is in a camera's binary format. Only its start is read, and nothing of a pipe."""
    path = Path(path)
    try:
        if not path.is_file():
            return False
        head = _head(path)
    except (OSError, ValueError):
        return False
    if has_camera_header(head):
        return True
    suffix = path.suffix.casefold()
    is_other = head.startswith((b"\x93NUMPY", b"PAR1", b"\x1f\x8b\x08", b"\xff\xfe", b"\xfe\xff"))
    is_binary = bool(_CONTROL_BYTE.search(head)) and not is_other
    return suffix in (".aedat4", ".es") or (suffix in (".bin", ".raw") and is_binary)


def open_camera(path: str | PathLike[str], options: ReadOptions | None = None) -> EventSource:
    """Open an AEDAT4, EVT, DAT, Event Stream or N-MNIST file."""
    path, options = Path(path), options or ReadOptions()
    if options.unit not in (None, "us"):
        raise InputError(f"--unit {options.unit} does not apply to {path}, whose format counts µs: leave it out")
    if options.time not in (None, "t"):
        raise InputError(f"--time {options.time!r} does not apply to {path}, which has one clock: leave it out")
    try:
        head = _head(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None

    if head.startswith(containers.AEDAT4_MAGIC):
        recording = containers.open_aedat4(path)
    elif head.startswith(containers.EVENT_STREAM_MAGIC):
        recording = containers.open_event_stream(path, head)
    elif recordings.is_prophesee(head):
        recording = recordings.open_prophesee(path, head)
    elif any(magic.startswith(head) for magic in (containers.AEDAT4_MAGIC, containers.EVENT_STREAM_MAGIC)):
        raise InputError(f"{path} is truncated: it has {len(head)} bytes, and holds no events. Copy it again")
    elif head.startswith(_AEDAT):
        version = head[len(_AEDAT) : len(_AEDAT) + 3].decode("latin-1")
        raise InputError(f"{path} is AEDAT version {version!r}, and only version 4 is read: convert it first")
    elif path.suffix.casefold() == ".bin":
        recording = recordings.open_nmnist(path, head)
    else:
        raise InputError(
            f"{path} does not start with the header of an AEDAT4, Event Stream, EVT or DAT file. "
            "If it holds bare EVT words, put a line such as '% evt 3.0' before them"
        )
    return CameraSource(recording, options)


def read_copy(copy: Path, options: ReadOptions, description: Description) -> Iterator[Chunk]:
    """Read the temporary copy of a packed or piped recording, and describe it under its own name."""
    try:
        source = open_camera(copy, options)
        for chunk in chain(source.chunks(), [None]):
            vars(description).update(vars(source.description), name=description.name)
            if chunk is not None:
                yield chunk
    except InputError as error:
        raise InputError(str(error).replace(str(copy), description.name)) from None
