"""Decoders of fixed-width records. Each takes whole records, in blocks of any length.

faery reads some of these too, and the tests compare with it. It is not used here because it misplaces time
without a word: it puts the events before the first time word at zero, takes any step back of the EVT 2.0
clock for a wrap of 4.8 hours, and stops the EVT 3.0 clock if the word just before a wrap is missing.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streamhawk.formats.camera.events import Counter, Events, microseconds

# The value of a decoder's register before the stream has set it. Events that depend on one are dropped.
_UNSET = -(2**62)


class Decoder(Protocol):
    """Keeps the state that one block of records leaves to the next."""

    record_size: int

    def __call__(self, data: bytes) -> Events: ...


class Evt2:
    """EVT 2.0: 32-bit words, whose top four bits give the type.

    Types 0 and 1 are off and on events, with 6 bits of time, 11 of x and 11 of y. Type 8 sets the upper 28
    bits of the time.
    """

    record_size = 4

    def __init__(self) -> None:
        self._counter = Counter(28)
        self._base = _UNSET

    def __call__(self, data: bytes) -> Events:
        words = np.frombuffer(data, "<u4")
        return self.decode(words)[0]

    def decode(self, words: NDArray[np.uint32]) -> tuple[Events, NDArray[np.bool_]]:
        """Return the events, and which words they came from."""
        is_event = words < 2 << 28
        others = np.flatnonzero(~is_event)
        is_time = words[others] >> 28 == 8
        marks = others[is_time]
        bases = np.append(self._base, self._counter.unwrap(words[marks] & 0xFFFFFFF) << 6)
        events_before = marks - np.flatnonzero(is_time)
        lengths = np.diff(events_before, prepend=0, append=len(words) - len(others))
        if self._base == _UNSET:
            is_event[: marks[0] if len(marks) else None] = False
            lengths[0] = 0
        self._base = int(bases[-1])
        words = words[is_event]
        stamps = np.repeat(bases, lengths)
        stamps += (words >> 22) & 0x3F
        return Events(microseconds(stamps), (words >> 11) & 0x7FF, words & 0x7FF, words >= 1 << 28), is_event


class Evt21:
    """EVT 2.1: an EVT 2.0 word and a mask of the 32 pixels from its x on.

    The mask comes first, except in the ``legacy`` order of the IMX636.
    """

    record_size = 8

    def __init__(self, legacy: bool) -> None:
        self._heads = Evt2()
        self._head, self._mask = (0, 1) if legacy else (1, 0)

    def __call__(self, data: bytes) -> Events:
        halves = np.frombuffer(data, "<u4").reshape(-1, 2)
        heads, is_event = self._heads.decode(halves[:, self._head])
        return _spread(heads, halves[:, self._mask][is_event])


class Evt3:
    """EVT 3.0: 16-bit words, whose top four bits give the type. Most set a register for the words after them.

    ==== ==================================================================
    0, 1 y of change events, or of exposure measurements, which are skipped
    2    one event: polarity and x
    3    polarity and x of the vectors that follow
    4, 5 a vector of 12 or 8 pixels, which moves that x on
    6, 8 the lower and upper 12 bits of the time
    ==== ==================================================================
    """

    record_size = 2

    def __init__(self) -> None:
        self._counter = Counter(12)
        self._high = self._time = self._y = self._x = _UNSET
        self._on = False

    def __call__(self, data: bytes) -> Events:
        words = np.frombuffer(data, "<u2")
        kinds = (words >> 12).astype(np.uint8)
        is_vector = kinds >> 1 == 2
        at = np.flatnonzero((kinds == 2) | is_vector)
        stamps, y = self._times(words, kinds, at), self._rows(words, kinds, at)

        own = words[at]
        x, on = (own & 0x7FF).astype(np.int64), own & 0x800 != 0
        masks = np.ones(len(at), np.uint16)
        vectors = np.flatnonzero(own >= 4 << 12)
        is_wide = own[vectors] < 5 << 12
        x[vectors], on[vectors] = self._vector_starts(words, kinds, at[vectors], is_wide)
        masks[vectors] = own[vectors] & np.where(is_wide, 0xFFF, 0xFF)
        masks[(stamps < _UNSET // 2) | (y < 0) | (x < 0)] = 0
        # Vectors can run on without a new start. Such an x must stay off every sensor, and not wrap.
        x = np.minimum(x, 2**16).astype(np.uint32)
        return _spread(Events(microseconds(stamps), x, y.astype(np.uint32), on), masks)

    def _times(self, words: NDArray[Any], kinds: NDArray[Any], at: NDArray[Any]) -> NDArray[np.int64]:
        marks = np.flatnonzero(kinds == 8)
        highs = np.append(self._high, self._counter.unwrap(words[marks] & 0xFFF) << 12)
        # The upper bits are sent again and again. Only a new value clears the lower ones.
        is_new = np.diff(highs) != 0
        marks, highs = marks[is_new], np.append(self._high, highs[1:][is_new])
        sets_time = kinds == 6
        sets_time[marks] = True
        changes = np.flatnonzero(sets_time)
        lows = np.where(kinds[changes] == 6, words[changes] & 0xFFF, 0)
        times = np.append(self._time, _held(highs, marks, changes) + lows)
        self._high, self._time = int(highs[-1]), int(times[-1])
        return _held(times, changes, at)

    def _rows(self, words: NDArray[Any], kinds: NDArray[Any], at: NDArray[Any]) -> NDArray[np.int64]:
        sets_row = kinds < 2
        own = words[sets_row].astype(np.int64)
        rows = np.append(self._y, np.where(own < 1 << 12, own & 0x7FF, _UNSET))
        self._y = int(rows[-1])
        return rows[np.cumsum(sets_row, dtype=np.int32)[at]]

    def _vector_starts(
        self, words: NDArray[Any], kinds: NDArray[Any], at: NDArray[Any], is_wide: NDArray[np.bool_]
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        marks = np.flatnonzero(kinds == 3)
        moved = np.append(0, np.cumsum(np.where(is_wide, 12, 8)))
        own = words[marks].astype(np.int64)
        starts = np.append(self._x, (own & 0x7FF) - moved[np.searchsorted(at, marks)])
        polarities = np.append(self._on, own & 0x800 != 0)
        self._x, self._on = int(starts[-1] + moved[-1]), bool(polarities[-1])
        return _held(starts, marks, at) + moved[:-1], _held(polarities, marks, at)


class Dat:
    """Prophesee DAT: 32 bits of time, then x, y and polarity in 14, 14 and 4 bits (version 1: 9, 8, 1)."""

    record_size = 8

    def __init__(self, version: int) -> None:
        self._counter = Counter(32)
        self._bits = (9, 8, 1) if version == 1 else (14, 14, 4)

    def __call__(self, data: bytes) -> Events:
        stamps, address = np.frombuffer(data, "<u4").reshape(-1, 2).T
        x_bits, y_bits, on_bits = self._bits
        return Events(
            microseconds(self._counter.unwrap(stamps)),
            address & (1 << x_bits) - 1,
            (address >> x_bits) & (1 << y_bits) - 1,
            (address >> x_bits + y_bits) & (1 << on_bits) - 1 != 0,
        )


class Nmnist:
    """N-MNIST and N-Caltech101: a byte each of x and y, the polarity bit, and 23 bits of time, big-endian.

    A record with y = 240 is no event: it adds 2¹³ µs to all later stamps.
    """

    record_size = 5

    def __init__(self) -> None:
        self._offset = 0

    def __call__(self, data: bytes) -> Events:
        records = np.frombuffer(data, [("x", "u1"), ("rest", ">u4")])
        rest = records["rest"].astype(np.uint32)
        y = rest >> 24
        overflows = y == 240
        stamps = (rest & 0x7FFFFF) + (np.cumsum(overflows, dtype=np.int64) << 13) + self._offset
        self._offset += int(overflows.sum()) << 13
        events = Events(microseconds(stamps), records["x"].astype(np.uint32), y, rest & 0x800000 != 0)
        return events.take(~overflows)


def _held(values: NDArray[Any], changes: NDArray[Any], at: NDArray[Any]) -> NDArray[Any]:
    """Read a register at the positions ``at``. It starts at ``values[0]`` and moves on at ``changes``."""
    return np.repeat(values, np.diff(np.searchsorted(at, changes), prepend=0, append=len(at)))


def _spread(heads: Events, masks: NDArray[Any]) -> Events:
    """Turn each head into one event for every bit of its mask, at x plus the number of the bit."""
    counts = np.bitwise_count(masks)
    events = heads.take(np.repeat(np.arange(len(masks)), counts))
    # A mask of 1 is the head itself, and is by far the most common.
    is_vector = masks > 1
    bits = np.flatnonzero(np.unpackbits(masks[is_vector].view(np.uint8), bitorder="little").view(np.bool_))
    events.x[np.repeat(is_vector, counts)] += (bits & 8 * masks.itemsize - 1).astype(np.uint32)
    return events
