"""One column of one block of rows, as NumPy values or as Arrow text.

Arrow's own conversions to and from Python import pandas wherever that is installed, which takes longer than
reading a small file. These go through buffers instead.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.chunk import Labels

Cells: TypeAlias = NDArray[Any] | pa.Array


def from_text(values: Sequence[str]) -> pa.Array:
    """Return an Arrow array of the strings."""
    joined = "".join(values)
    data = joined.encode(errors="replace")
    sized = values if joined.isascii() else [value.encode(errors="replace") for value in values]
    offsets = np.zeros(len(values) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, sized), np.int32, len(values)), out=offsets[1:])
    return pa.Array.from_buffers(pa.string(), len(values), [None, pa.py_buffer(offsets), pa.py_buffer(data)])


def from_values(values: Sequence[Any]) -> Cells:
    """Return the cells for decoded JSON values: numbers if all are, otherwise their text."""
    types = set(map(type, values))
    if types <= {int, float}:
        try:
            return np.array(values, np.int64 if types == {int} else np.float64)
        except OverflowError:
            pass
    return from_text(values if types == {str} else [_spell(value) for value in values])


def _spell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list | dict):
        return "[...]" if isinstance(value, list) else "{...}"
    return "" if value is None else msgspec.json.encode(value).decode()


def from_numpy(values: NDArray[Any]) -> pa.Array:
    """Return an Arrow array of the numbers."""
    data = np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(data.dtype), len(data), [None, pa.py_buffer(data)])


def to_numpy(array: pa.Array, dtype: Any) -> NDArray[Any]:
    """View the values of an Arrow array. Those of its nulls are arbitrary."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def to_mask(array: pa.Array) -> NDArray[np.bool_]:
    """Return the values of an Arrow array of booleans."""
    return to_numpy(array.cast(pa.uint8()), np.bool_)


def text_buffers(text: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Return the bytes of Arrow text, and where in them each cell starts."""
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int32, text.offset + len(text) + 1)[text.offset :]
    return starts - starts[0], np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]


def as_text(cells: Cells) -> pa.Array:
    """Return any cells as Arrow text."""
    if not isinstance(cells, np.ndarray):
        return cells
    if cells.dtype.kind in "mM":
        return from_text(cells.astype(str).tolist())
    return from_numpy(cells).cast(pa.string())


def show(cells: Cells, row: int) -> str:
    """Return one cell as text."""
    return str(cells[row]) if isinstance(cells, np.ndarray) else cells[row].as_py()


def decode(data: bytes) -> str:
    """Read bytes as UTF-8, or else as Windows-1252. Different bytes stay different."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1").translate(_WINDOWS)


_WINDOWS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(0x80, 0xA0)}


def to_labels(cells: Cells) -> Labels:
    """Return the cells as labels, without the spaces around them."""
    if isinstance(cells, np.ndarray):
        distinct, codes = np.unique(cells, return_inverse=True)
        # An array of floats holds channel 3 as 3.0.
        names = [str(value).removesuffix(".0") for value in distinct]
    else:
        encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
        codes = to_numpy(encoded.indices, np.int32)
        values = encoded.dictionary.to_pylist()
        names = [(decode(value) if isinstance(value, bytes) else value).strip() for value in values]
    index: dict[str, int] = {}
    merged = np.array([index.setdefault(name, len(index)) for name in names], np.int32)
    return Labels(codes if len(index) == len(names) else merged[codes], tuple(index))
