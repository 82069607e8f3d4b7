"""Names for the arrays that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

# One code per entry of a stream: an event's channel, or one of the marks below.
Codes = NDArray[np.int8]
# Observation starts or stops; another recording is spliced in, or ends.
RESUME, PAUSE, ENTER, LEAVE = -1, -2, -3, -4


def frozen(values: Any) -> Floats:
    """Return a read-only float copy."""
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array


def mark(time: float, code: int) -> tuple[Floats, Codes]:
    """Return a stream of one entry."""
    return np.array([time], np.float64), np.array([code], np.int8)


def join(*parts: tuple[Floats, Codes]) -> tuple[Floats, Codes]:
    """Put streams end to end."""
    return np.concatenate([times for times, _ in parts]), np.concatenate([codes for _, codes in parts])


def require(array: Any, shape: tuple[int, ...], dtype: type = np.float64) -> None:
    """Check a restored array, since the compiled loops trust their arguments."""
    if array.shape != shape or array.dtype != dtype:
        raise ValueError(f"expected {np.dtype(dtype)} of shape {shape}, got {array.dtype} of shape {array.shape}")


def require_stream(times: Floats, codes: Codes, channels: int) -> None:
    """Check a restored stream."""
    require(times, (times.size,))
    require(codes, times.shape, np.int8)
    if len(codes) and not (codes.min() >= LEAVE and codes.max() < channels):
        raise ValueError("an event has an unknown channel")
    if len(codes) and codes.min() <= ENTER:
        depths = np.cumsum(codes == ENTER) - np.cumsum(codes == LEAVE)
        if depths.min() < 0 or depths[-1]:
            raise ValueError("a merged recording has no start or no end")
