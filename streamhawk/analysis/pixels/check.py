"""Follow a camera's events in one pass and bounded memory, and name the faulty pixels.

Events are gathered into windows. Each window is judged by itself, and again in stretches of 2, 4, 8 and more windows,
so that a gross fault shows at once and a mild one in time. Nothing depends on how the events were cut into chunks.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from streamhawk.analysis.pixels import outliers, rhythm
from streamhawk.analysis.pixels.counting import Counter, Counts, Tally
from streamhawk.analysis.pixels.traces import TRACE_EVENTS, Traces
from streamhawk.core.arrays import Floats, Indices

Kind = Literal["hot", "dead", "flicker"]

# A window lasts a second, or less if it is full. Judging costs the same however few events there are, so it also
# waits for one event for each so many pixels.
_WINDOW_SECONDS, _WINDOW_EVENTS, _PIXELS_PER_EVENT = 1.0, 2**22, 256
# The longest stretch, in windows. Its counts still fit in 32 bits.
_LONGEST = 512
# A suspect with no rhythm is hot at this many times the usual count of lone events, or at so many of them a second.
# Milder ones are the tail of every real sensor's noise, and not worth a mask.
_HOT, _HOT_RATE = 20, 100.0
# Mains and screens flash at up to 240 Hz. One event in each cycle of a faster rhythm is a pixel that fires as soon as
# it can, which is a hot one.
_FASTEST_LIGHT = 300.0
# So many events give a rate within a quarter.
_FEWEST_FOR_A_RATE = 16


@dataclass(frozen=True)
class Fault:
    """A faulty pixel, with its events a second, and its frequency in Hz if they are periodic."""

    x: int
    y: int
    kind: Kind
    rate: float
    frequency: float | None = None


@dataclass(frozen=True)
class Health:
    """All that is known of the pixels. ``events`` has each one's count as ``[y, x]``, from the corner ``origin``.

    ``n_undecided`` pixels have never fired, where their neighbours fired too little for that to show anything.
    """

    origin: tuple[int, int]
    events: Indices
    seconds: float
    faults: list[Fault]
    n_undecided: int
    n_masked: int

    @property
    def n_events(self) -> int:
        return int(self.events.sum())


class PixelCheck:
    """Checks a rectangle of at least 3x3 pixels. ``masked`` marks as ``[y, x]`` those whose events are withheld."""

    def __init__(self, origin: tuple[int, int], masked: NDArray[np.bool_]) -> None:
        self._origin, self._masked = origin, masked
        self._counter = Counter(*masked.shape[::-1])
        self._times, self._codes, self._filled = np.empty(_WINDOW_EVENTS), np.empty(_WINDOW_EVENTS, np.uint32), 0
        self._stretches: list[Tally] = []  # oldest and longest first, as the digits of a binary counter
        self._ever, self._seconds, self._n_looks = np.zeros(masked.shape, np.int64), 0.0, 0
        self.n_judged = 0  # events
        self._dead = np.zeros(masked.shape, np.bool_)
        self._traces = Traces(masked.size)
        self._noisy: dict[int, Fault] = {}
        self._settled = np.zeros(masked.size, np.bool_)  # named from a full trace, and not examined again

    def update(self, seconds: Floats, codes: Counts) -> list[Fault]:
        """Take the next events, with codes as in ``counting``. Return the faults that are new, or of a new kind."""
        found, fewest = [], self._masked.size // _PIXELS_PER_EVENT
        while len(codes):
            start, room = self._times[0] if self._filled else seconds[0], _WINDOW_EVENTS - self._filled
            # A step back is a reset of the clock, and ends the window too.
            is_over = np.abs(seconds[:room] - start) >= _WINDOW_SECONDS
            is_over[: max(fewest - self._filled, 0)] = False
            size = int(is_over.argmax()) if is_over.any() else len(is_over)
            into = slice(self._filled, self._filled + size)
            self._times[into], self._codes[into], self._filled = seconds[:size], codes[:size], into.stop
            seconds, codes = seconds[size:], codes[size:]
            if len(codes):
                found += self._review(to_the_start=False)
        return found

    def conclude(self) -> list[Fault]:
        """Judge the events that wait for their window to end, as at the end of a recording. More may follow."""
        return self._review(to_the_start=True) if self._filled else []

    def health(self) -> Health:
        """The state after the last window that was judged."""
        dead = (self._fault(pixel, "dead", 0.0) for pixel in np.flatnonzero(self._dead).tolist())
        faults = {(fault.y, fault.x): fault for fault in (*self._noisy.values(), *dead)}
        return Health(
            origin=self._origin,
            events=self._ever.copy(),
            seconds=self._seconds,
            faults=[faults[place] for place in sorted(faults)],
            n_undecided=int(np.count_nonzero((self._ever == 0) & ~self._dead & ~self._masked)),
            n_masked=int(np.count_nonzero(self._masked)),
        )

    def _review(self, to_the_start: bool) -> list[Fault]:
        times, codes, self._filled = self._times[: self._filled], self._codes[: self._filled], 0
        tally, is_lone = self._counter.count(codes, float(np.ptp(times)))
        self._ever += tally.events
        self._seconds, self.n_judged = self._seconds + tally.seconds, self.n_judged + len(codes)
        self._dead &= tally.events == 0
        was_dead, watched = self._dead.copy(), []
        suspects: dict[int, tuple[bool, float]] = {}
        for stretch in self._stretches_ending_with(tally, to_the_start):
            # Each look takes a smaller chance, so that mistakes do not pile up with the length of the stream.
            self._n_looks += 1
            chance = 1 / (self._masked.size * self._n_looks)
            self._dead.flat[outliers.silent(stretch, self._ever, chance)] = True
            pixels, excess, lone_rates = outliers.noisy(stretch, chance)
            watched += pixels[~self._settled[pixels]].tolist()
            is_hot = (excess >= _HOT) | (lone_rates >= _HOT_RATE)
            for i in np.flatnonzero((excess >= outliers.SUSPECT) & ~self._settled[pixels]):
                if not suspects.get(pixel := int(pixels[i]), (False,))[0]:
                    suspects[pixel] = is_hot[i], stretch.events.flat[pixel] / (stretch.seconds or np.inf)
        self._dead &= ~self._masked
        self._traces.add(watched, times, codes, is_lone)
        died = [self._fault(pixel, "dead", 0.0) for pixel in np.flatnonzero(self._dead & ~was_dead).tolist()]
        return died + [fault for pixel in sorted(suspects) if (fault := self._examine(pixel, *suspects[pixel]))]

    def _stretches_ending_with(self, tally: Tally, to_the_start: bool) -> list[Tally]:
        ending, earlier = [tally], self._stretches
        while earlier and earlier[-1].windows == ending[-1].windows:
            ending.append(earlier.pop() + ending[-1])
        self._stretches = [*earlier, ending[-1]] if ending[-1].windows < _LONGEST else []
        for stretch in reversed(earlier) if to_the_start else ():
            ending.append(stretch + ending[-1])
        return ending

    def _examine(self, pixel: int, is_hot: bool, mean_rate: float) -> Fault | None:
        """Name a suspect if it is periodic or hot. Return the fault if that is news."""
        trace, known = self._traces.of(pixel), self._noisy.get(pixel)
        lone = trace[trace["is_lone"]]
        frequency = rhythm.frequency(lone["time"], lone["on"])
        if frequency is None and not is_hot:
            return None
        # The fault may have begun or ended within the stretch, so its own span gives a better rate.
        places, rate = np.flatnonzero(trace["is_lone"]), mean_rate
        if len(lone) >= _FEWEST_FOR_A_RATE and (span := np.ptp(lone["time"])):
            rate = (places[-1] - places[0]) / span
        is_flicker = frequency is not None and (frequency <= _FASTEST_LIGHT or rate > 1.5 * frequency)
        self._noisy[pixel] = fault = self._fault(pixel, "flicker" if is_flicker else "hot", float(rate), frequency)
        if len(trace) == TRACE_EVENTS:
            self._settled[pixel] = True
            self._traces.forget(pixel)
        return None if known and known.kind == fault.kind else fault

    def _fault(self, pixel: int, kind: Kind, rate: float, frequency: float | None = None) -> Fault:
        y, x = divmod(pixel, self._masked.shape[1])
        return Fault(self._origin[0] + x, self._origin[1] + y, kind, rate, frequency)
