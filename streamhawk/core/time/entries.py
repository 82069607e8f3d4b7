"""A stretch of a stream as arrays: its events, and the control events that say what was observed."""

import numpy as np

from streamhawk.core.arrays import Codes, Floats, Indices, require

# The code of an event is its channel. Control events have negative codes: observation starts or stops, or another
# recording is spliced in between an ENTER and a LEAVE.
RESUME, PAUSE, ENTER, LEAVE = -1, -2, -3, -4


class Entries:
    """Events and control events, in order. Indexing gives a view, like that of an array.

    A spliced recording is shifted to end at the time of its ``LEAVE``. Its ``ENTER`` holds the same moment as the
    recording's own clock showed it, and is the one entry whose time is not an offset from the stream's origin.

    ``marks`` has a number for each entry, or NaN where there is none. It is None if no entry has one.
    """

    __slots__ = ("codes", "marks", "times")

    def __init__(self, times: Floats, codes: Codes, marks: Floats | None = None) -> None:
        self.times, self.codes, self.marks = times, codes, marks

    @classmethod
    def empty(cls, size: int = 0) -> "Entries":
        return cls(np.zeros(size), np.zeros(size, np.int8))

    @classmethod
    def control(cls, time: float, code: int) -> "Entries":
        """One control event."""
        return cls(np.array([time], np.float64), np.array([code], np.int8))

    @classmethod
    def join(cls, *parts: "Entries") -> "Entries":
        """Put stretches end to end."""
        joined = cls(np.concatenate([part.times for part in parts]), np.concatenate([part.codes for part in parts]))
        if any(part.marks is not None for part in parts):
            joined.marks = np.concatenate([part.all_marks() for part in parts])
        return joined

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: slice | np.ndarray) -> "Entries":
        return Entries(self.times[index], self.codes[index], None if self.marks is None else self.marks[index])

    def __setitem__(self, index: slice, other: "Entries") -> None:
        self.times[index], self.codes[index] = other.times, other.codes
        if self.marks is not None or other.marks is not None:
            self.marks = self.all_marks()
            self.marks[index] = other.all_marks()

    def copy(self) -> "Entries":
        return Entries(self.times.copy(), self.codes.copy(), None if self.marks is None else self.marks.copy())

    def all_marks(self) -> Floats:
        return np.full(len(self), np.nan) if self.marks is None else self.marks

    def controls(self) -> list[int]:
        """The positions of the control events."""
        return np.flatnonzero(self.codes < 0).tolist() if self.codes.min(initial=0) < 0 else []

    def depths(self) -> Indices:
        """How many spliced recordings are open after each entry."""
        return np.cumsum(self.codes == ENTER) - np.cumsum(self.codes == LEAVE)

    def offsets(self) -> Floats:
        """The times that are offsets from the stream's origin."""
        return self.times[self.codes != ENTER] if self.codes.min(initial=0) <= ENTER else self.times

    def observed_gaps(self, now: float, observing: bool) -> Floats:
        """The time observed between each entry and the one before, from a state at ``now``."""
        gaps, begin = np.empty(len(self)), 0
        gaps[:1], gaps[1:] = self.times[:1] - now, self.times[1:] - self.times[:-1]
        for control in self.controls():
            if not observing:
                gaps[begin : control + 1] = 0.0
            observing, begin = self.codes[control] == RESUME, control + 1
        return gaps

    def on_clock(self, origin: float) -> Floats:
        """Each entry's time as the clock of its own recording showed it, given this stream's origin."""
        times, begun = self.times + origin, list[int]()
        for place in np.flatnonzero(self.codes <= ENTER).tolist() if self.codes.min(initial=0) <= ENTER else ():
            if self.codes[place] == ENTER:
                begun.append(place)
                continue
            # An inner recording has been put on its own clock already.
            inside = np.arange(begun[-1] + 1, place)
            inside = inside[self[inside].depths() == 0]
            times[inside] = self.times[inside] - self.times[place] + self.times[begun.pop()]
        return times

    def last_time(self, own: Indices, otherwise: float) -> float:
        """The time of the last of the entries at ``own`` that is not part of a spliced recording."""
        own = own[self.depths()[own] == 0] if self.codes.min(initial=0) <= ENTER else own
        return float(self.times[own[-1]]) if len(own) else otherwise

    def without_splices(self) -> "Entries":
        return self[(self.depths() == 0) & (self.codes != LEAVE)]

    def check(self, channels: int) -> None:
        """Check restored entries."""
        require(self.times, (self.times.size,))
        require(self.codes, self.times.shape, np.int8)
        require(self.all_marks(), self.times.shape)
        if len(self) and not (self.codes.min() >= LEAVE and self.codes.max() < channels):
            raise ValueError("an event has an unknown channel")
        if len(self) and ((depths := self.depths()).min() < 0 or depths[-1]):
            raise ValueError("a merged recording has no start or no end")
