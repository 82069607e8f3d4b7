"""The bytes of a checkpoint: a header, then typed MessagePack. Reading them runs no code."""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec
import numpy as np

from streamhawk.checkpoint import migration, v1, v2
from streamhawk.errors import CheckpointError

_State = TypeVar("_State")

MAGIC = b"streamhawk state"
VERSION = 2
_HEADER = struct.Struct(f"<{len(MAGIC)}sIQI")  # magic, version, the length of the body and its CRC-32
_TYPES = ("<f8", "<f4", "<i8", "|i1")
# The statistics of the largest network have about 4e7 numbers.
_MAX_NUMBERS = 2**26
# For each kind of record, its schema in version 1 and the migration from that.
_FROM_V1: dict[type, tuple[type, Callable[[Any], Any]]] = {
    v2.State: (v1.State, migration.state_from_v1),
    v2.Present: (v1.Present, migration.present_from_v1),
}


def _triangle(size: int) -> np.ndarray:
    return ~np.tri(size, k=-1, dtype=bool)


def _pack(value: Any) -> Any:
    """An array becomes its type, its shape, whether only upper triangles follow, and its bytes."""
    if isinstance(value, np.generic):
        return value.item()
    square = value.ndim > 1 and value.shape[-1] == value.shape[-2] > 1
    upper = square and not np.tril(value, -1).any()
    data = value[..., _triangle(value.shape[-1])] if upper else value
    kind = value.dtype.newbyteorder("<")
    return kind.str, value.shape, bool(upper), data.astype(kind, copy=False).tobytes()


def _unpack(_: type, packed: Any) -> np.ndarray:
    kind, shape, upper, data = msgspec.convert(packed, tuple[str, list[int], bool, bytes], builtin_types=[bytes])
    if kind not in _TYPES or not 0 < len(shape) <= 4 or min(shape) < 0:
        raise ValueError(f"an array has the type {kind!r:.20} and the shape {shape!r:.60}")
    values = np.frombuffer(data, kind).astype(np.dtype(kind).newbyteorder("="))
    if not np.isfinite(values).all():
        raise ValueError("an array holds NaN or infinity")
    if not upper:
        return values.reshape(shape)
    if len(shape) < 2 or shape[-1] != shape[-2] or not 0 < math.prod(shape) <= min(2 * len(values), _MAX_NUMBERS):
        raise ValueError(f"a triangular array has the shape {shape!r:.60}")
    array = np.zeros(shape, values.dtype)
    array[..., _triangle(shape[-1])] = values.reshape(*shape[:-2], -1)
    return array


def _check_numbers(value: Any) -> None:
    """Infinity means "never" or "not yet" in some fields. NaN means nothing in any."""
    if isinstance(value, msgspec.Struct):
        for name in value.__struct_fields__:
            _check_numbers(getattr(value, name))
    elif isinstance(value, list | tuple):
        for item in value:
            _check_numbers(item)
    elif isinstance(value, float) and value != value:
        raise ValueError(f"it holds the number {value}")


def encode(state: Any) -> bytes:
    body = msgspec.msgpack.encode(state, enc_hook=_pack)
    return _HEADER.pack(MAGIC, VERSION, len(body), zlib.crc32(body)) + body


@contextmanager
def reading(name: str = "the data") -> Iterator[None]:
    """Report what goes wrong with the records of a checkpoint as damage to it."""
    try:
        with np.errstate(invalid="raise"):
            yield
    except CheckpointError:
        raise
    except (msgspec.MsgspecError, ValueError, LookupError, TypeError, RecursionError, ArithmeticError) as error:
        raise CheckpointError(f"{name} is a damaged checkpoint: {error}") from None


def decode(data: bytes, kind: type[_State], name: str = "the data") -> _State:
    """Return the latest version's record of this kind, whichever version was stored."""
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        raise CheckpointError(f"{name} is not a streamhawk checkpoint, or its start is damaged")
    _, version, length, checksum = _HEADER.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise CheckpointError(
            f"{name} has checkpoint format {version}, and this release reads formats 1 to {VERSION}: "
            "it is damaged, or needs a newer streamhawk"
        )
    body = memoryview(data)[_HEADER.size :]
    if len(body) != length or zlib.crc32(body) != checksum:
        cause = "it is cut short" if len(body) < length else "its checksum does not match"
        raise CheckpointError(f"{name} is a damaged checkpoint: {cause}")
    with reading(name):
        if version == 1:
            old, migrate = _FROM_V1[kind]
            # Writing the result puts it through the checks of the latest schema.
            return decode(encode(migrate(msgspec.msgpack.decode(body, type=old, dec_hook=_unpack))), kind, name)
        _check_numbers(state := msgspec.msgpack.decode(body, type=kind, dec_hook=_unpack))
    return state
