"""Numbers as people write them: decimal commas, grouped thousands and typographic signs."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamhawk.formats.cells import Cells, from_numpy, from_text, text_buffers, to_numpy
from streamhawk.formats.stamps.spelling import plain

_PLAIN = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SURE_POINT = re.compile(r"-?[0-9]+\.(?![0-9]{3}$)[0-9]+")  # by far the most common, so it has a short cut
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other} '’_])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?")
    for mark, other in _OTHER.items()
}


def normalise(text: str, mark: str | None) -> str | None:
    """Return a number in Python's spelling, or None. Without a decimal ``mark``, both must agree.

    >>> normalise("1.234,5", ","), normalise("2,5", None), normalise("1,234", None)
    ('1234.5', '2.5', None)
    """
    if mark == "." and _PLAIN.fullmatch(text):
        return text.removeprefix("+")
    if mark is None:
        readings = {normalise(text, "."), normalise(text, ",")} - {None}
        return readings.pop() if len(readings) == 1 else None
    text = plain(text).strip().replace("D+", "E+").replace("D-", "E-")  # Fortran's exponent
    if _OTHER[mark] not in text and _PLAIN.fullmatch(spelled := text.replace(mark, ".")):
        return spelled.removeprefix("+")
    if match := _GROUPED[mark].fullmatch(text):
        return text.replace(match[1], "").replace(mark, ".").removeprefix("+")
    return None


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return bool(_PLAIN.fullmatch(text) or normalise(text, ".") or normalise(text, ","))


def decimal_mark(values: list[str]) -> str | None:
    """Return the decimal mark that the values prove, if they prove one."""
    votes = {".": 0, ",": 0}
    for value in values:
        if _SURE_POINT.fullmatch(value):
            votes["."] += 1
        elif "." in value or "," in value:
            readings = [mark for mark in votes if normalise(value, mark)]
            if len(readings) == 1:
                votes[readings[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def read_numbers(cells: Cells, mark: str | None) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return the cells as int64 if all are written whole, else as float64, and mark the bad ones."""
    if not isinstance(cells, np.ndarray):
        return _read_text(cells, mark)
    if cells.dtype.kind == "i" or (cells.dtype.kind == "u" and cells.max(initial=0) < 2**63):
        return cells.astype(np.int64, copy=False), np.zeros(len(cells), np.bool_)
    values = cells.astype(np.float64, copy=False)
    return values, ~np.isfinite(values)


def _read_text(text: pa.Array, mark: str | None) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    if len(text) and (values := _cast(text, mark)) is not None:
        return values, ~np.isfinite(values)
    spelled = [normalise(value, mark) for value in text.to_pylist()]
    values = _cast(from_text([value or "0" for value in spelled]), ".")
    if values is None:  # some releases of Arrow refuse a number that overflows
        values = np.array([float(value or 0) for value in spelled])
    return values, ~np.isfinite(values) | np.array([value is None for value in spelled], np.bool_)


def _cast(text: pa.Array, mark: str | None) -> NDArray[Any] | None:
    """Let Arrow parse the column, if no cell needs more than a change of decimal mark."""
    starts, data = text_buffers(text)
    # Arrow would take 0x1F for a number.
    if ((data | 32) == ord("x")).any() or (mark != "." and (data == ord(".")).any()):
        return None
    if mark == ",":
        pointed = data + (data == ord(",")) * np.uint8(ord(".") - ord(","))
        text = pa.Array.from_buffers(pa.string(), len(text), [None, *map(pa.py_buffer, (starts, pointed))])
    for dtype in (np.int64, np.float64):
        try:
            # A failing cast is slow, so look at a few cells first.
            text[:16].cast(pa.from_numpy_dtype(dtype))
            return to_numpy(text.cast(pa.from_numpy_dtype(dtype)), dtype)
        except pa.ArrowInvalid:
            continue
    return None


def read_nanoseconds(text: pa.Array, places: int, good: NDArray[np.bool_]) -> NDArray[np.int64] | None:
    """Return decimals times ``10**places`` with no rounding, or None if they are not all plain."""
    rows = np.flatnonzero(good)
    try:
        decimals = text.take(from_numpy(rows)).cast(pa.decimal128(38, places))
    except pa.ArrowInvalid:
        return None
    values = np.zeros(len(text), np.int64)
    values[rows] = np.frombuffer(decimals.buffers()[1], np.int64, 2 * len(rows))[::2]
    return values
