"""One column of one block of rows, as NumPy values or as Arrow text.

Arrow's own conversions to and from Python import pandas wherever that is installed, which takes longer than
reading a small file. These go through buffers instead.
"""

import codecs
import unicodedata
from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.chunk import Labels

Cells: TypeAlias = NDArray[Any] | pa.Array

LEGACY = "streamhawk-legacy"  # the name of the error handler behind decode()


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


def take(cells: Cells, rows: NDArray[Any]) -> Cells:
    """Return the cells of some rows."""
    return cells[rows] if isinstance(cells, np.ndarray) else cells.take(from_numpy(rows))


def show(cells: Cells, row: int) -> str:
    """Return one cell as text."""
    return str(cells[row]) if isinstance(cells, np.ndarray) else cells[row].as_py()


def decode(data: bytes) -> str:
    """Read bytes as UTF-8, and those that are not as Windows-1252. No byte is lost."""
    return data.decode("utf-8", LEGACY)


def _as_windows(error: Any) -> tuple[str, int]:
    byte = bytes(error.object[error.start : error.start + 1])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(LEGACY, _as_windows)


def to_labels(cells: Cells, bad: NDArray[np.bool_]) -> Labels:
    """Return the cells of the good rows as labels. Labels that look the same are the same."""
    if isinstance(cells, np.ndarray):
        distinct, codes = np.unique(cells, return_inverse=True)
        # An array of floats holds channel 3 as 3.0.
        names = [str(value).removesuffix(".0") for value in distinct]
    else:
        encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
        codes = to_numpy(encoded.indices, np.int32)
        names = [_tidy(decode(v) if isinstance(v, bytes) else v) for v in encoded.dictionary.to_pylist()]
    if bad.any():
        used, codes = np.unique(codes[~bad], return_inverse=True)
        names = [names[code] for code in used]
    merged = Labels.of(names)
    return Labels(codes if len(merged.names) == len(names) else merged.codes[codes], merged.names)


def _tidy(label: str) -> str:
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).replace("\xa0", " ").strip("\ufeff\u200b")
    return label.strip()
