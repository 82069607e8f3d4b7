"""Events to their stored form, and back."""

import numpy as np

from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.formats.messages import Part
from streamhawk.live.storage import schema

_TIME_TYPES = {"<f8", "<i8"} | {f"<{kind}8[{unit}]" for kind in "mM" for unit in ("D", "s", "ms", "us", "ns")}


def pack(part: Part) -> schema.Events:
    times, labels = part.chunk.times, part.chunk.channels
    dtype = times.dtype.newbyteorder("<")
    stored = schema.Events(part.key, dtype.str, times.astype(dtype, copy=False).tobytes())
    stored.all_channels, stored.trusted, stored.filtered = part.all_channels, part.trusted, part.filtered
    if labels is not None:
        stored.names, stored.codes = labels.names, labels.codes.astype("<i4").tobytes()
    if part.numbers is not None:
        stored.numbers = part.numbers.astype("<i8").tobytes()
    if part.chunk.marks is not None:
        stored.marks = part.chunk.marks.astype("<f8", copy=False).tobytes()
    return stored


def unpack(stored: schema.Events) -> Part:
    """Raises ValueError if the fields do not agree."""
    if stored.dtype not in _TIME_TYPES or not stored.times:
        raise ValueError("a batch has no times")
    times = np.frombuffer(stored.times, stored.dtype)
    labels = numbers = None
    if stored.names:
        labels = Labels(np.frombuffer(stored.codes, "<i4"), stored.names)
        if len(labels.codes) != len(times) or labels.codes.view("<u4").max() >= len(stored.names):
            raise ValueError("a batch has bad channels")
    if stored.numbers:
        numbers = np.frombuffer(stored.numbers, "<i8").reshape(-1, 2)
        if numbers[:, 1].min() < 1 or sum(numbers[:, 1].tolist()) != len(times):
            raise ValueError("a batch has bad numbers")
    marks = np.frombuffer(stored.marks, "<f8") if stored.marks else None
    if marks is not None and len(marks) != len(times):
        raise ValueError("a batch has bad marks")
    return Part(
        stored.key, Chunk(times, None, labels, marks), numbers, stored.all_channels, stored.trusted, stored.filtered
    )
