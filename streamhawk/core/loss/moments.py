"""The filters' state, and the exact moments that follow from it (Rong and Nair).

With weights ``w = e^{−μ(T−t)}``, ``n = Σw`` per channel and ``S = Σ wχ(t_r−)``, the integrals ``m = ∫wχ dt`` and
``M = ∫wχχᵀ dt`` over the observed stretches solve

    (A + μI) m = [wχ] − Bn
    (A + μI/2) M + M (A + μI/2)ᵀ = [wχχᵀ] − BSᵀ − SBᵀ − B N Bᵀ

where the *boundary term* ``[·]`` sums the change over each stretch, and ``N`` counts ordered pairs of simultaneous
events, each event with itself included. So only first-order sums are updated per event.

An event with a mark counts for its productivity in ``χ`` and in the ``n`` of the first equation. ``M`` is then dropped.
"""

import copy
import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Codes, Floats, Indices
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.compiler.simd import WIDTH, fill, load, padded, store
from streamhawk.core.design import filters
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.laguerre import horizon
from streamhawk.core.design.translation import carry
from streamhawk.core.loss.lyapunov import solve_lyapunov
from streamhawk.core.time.entries import ENTER, LEAVE, PAUSE, RESUME, Entries

# Floats in the rows that are written at a time, where they are not kept: about the size of a processor's cache.
_SCRATCH = 2**17
# Rows of one channel that are added up in a register, before their sum goes to memory.
_RUN = 32
# The amounts of entries that each count for 1.
_ONES = np.empty(0)

# glibc gives freed memory back once that is twice the largest block that it has seen freed. The rows of each batch
# would then be faulted in anew, which took a quarter of the time of a long stream. This block is never touched.
np.empty(30 << 20, np.uint8)


class DesignMatrix(NamedTuple):
    """The rows ``ξ`` that a batch of entries saw, or a sample of them."""

    rows: Floats
    weights: Floats
    own: list[Indices]  # the rows of each channel's events
    counts: Floats  # the summed weights of all of each channel's events
    loads: Floats  # the same, with each event at its productivity
    amounts: Floats  # the productivity of each entry. Empty means 1 for each
    duration: float  # the weighted time observed meanwhile
    fade: float  # the factor by which earlier weights fell meanwhile


@dataclass(slots=True)
class Moments:
    """Arrays other than ``state`` are replaced and never changed in place, so copies can share them."""

    bank: FilterBank
    forgetting: float  # μ
    state: Floats
    counts: Floats  # of each channel's events
    loads: Floats  # n: the same, with each event at its productivity
    boundary: Floats  # [wχ] of the closed stretches, less wχ at the start of the open one
    # These three serve only ``M``. The first two are None where it is not needed, and the last while it is zero.
    cross: Floats | None  # S for each channel, padded to whole vectors
    ties: Floats | None  # the pairs of ``N`` whose first event was given later
    square_boundary: Floats | None = None  # the upper triangle of [wχχᵀ]
    now: float = -math.inf  # the time of the state
    reference: float = -math.inf  # the time at which a weight is 1
    opened: float | None = None  # the start of the stretch being observed
    closed_duration: float = 0.0
    squared_weights: float = 0.0
    observed: float = 0.0  # the plain length of the closed stretches

    @classmethod
    def empty(cls, bank: FilterBank, forgetting: float, second_order: bool) -> "Moments":
        channels = bank.channels
        moments = cls(
            bank, forgetting, bank.rest(), np.zeros(channels), np.zeros(channels), np.zeros(bank.size), None, None
        )
        if second_order:
            moments.cross, moments.ties = np.zeros((channels, padded(bank.size))), np.zeros((channels, channels))
        return moments

    def copy(self) -> "Moments":
        twin = copy.copy(self)
        twin.state = self.state.copy()
        return twin

    def gaps(self, entries: Entries) -> Floats:
        """The time that will have been observed between each of the next entries and the one before."""
        return entries.observed_gaps(self.now, self.opened is not None)

    def weights(self, entries: Entries) -> tuple[float, Floats]:
        """The factor by which the next entries will make the present weights fall, and their own weights then."""
        if not self.forgetting:
            return 1.0, np.ones(len(entries))
        reference = max(self.reference, float(entries.offsets().max()))
        weights = np.exp(self.forgetting * np.minimum(entries.times - reference, 0.0))
        return math.exp(self.forgetting * (self.reference - reference)), weights

    def run(self, entries: Entries, width: int, sample: Indices | None = None, amounts: Floats = _ONES) -> DesignMatrix:
        """Take a batch, and return its rows, of this ``width``: all of them, or those at the ascending ``sample``."""
        if len(amounts):
            self.cross = self.ties = self.square_boundary = None
        controls, before, codes = entries.controls(), self.duration, entries.codes
        weights = self.weights(entries)[1]
        fade = self.age(float(entries.offsets().max() if controls else entries.times[-1]))
        rows = np.empty((len(entries if sample is None else sample) + 1, width))
        if self.cross is not None and self.ties is not None:
            self.cross, self.ties = self.cross.copy(), self.ties.copy()
        outer, begin, events = list[tuple[Floats, float]](), 0, filters.Events(entries.times, codes, amounts)
        for end in [*controls, len(entries)]:
            if sample is not None:
                first, last = sample.searchsorted((begin, end))
                self._sweep_sample(
                    events.part(begin, end), weights[begin:end], sample[first:last] - begin, rows[first:]
                )
            elif end > begin:
                self._sweep(events.part(begin, end), weights[begin:end], rows[begin:])
            if end < len(entries):
                self._control(float(entries.times[end]), codes[end], outer)
                if sample is None:
                    rows[end] = 0.0
                    rows[end, : self.bank.size] = self.bank.split(self.state)[0]
            begin = end + 1
        channels, kept = self.bank.channels, slice(None) if sample is None else sample
        if controls or channels > 1:
            counts, taken = _by_code(codes, weights, channels), weights[codes >= 0] if controls else weights
            own = by_channel(codes[kept], channels)
        else:
            counts, taken = np.array([weights.sum() if self.forgetting else float(len(entries))]), weights
            own = [np.arange(len(rows) - 1)]
        loads = _by_code(codes, weights * amounts, channels) if len(amounts) else counts
        self.counts, self.loads = self.counts + counts, self.loads + loads
        self.squared_weights += float(np.square(taken).sum()) if self.forgetting else len(taken)
        return DesignMatrix(
            rows, weights[kept], own, counts, loads, amounts, max(self.duration - before * fade, 0.0), fade
        )

    def _sweep_sample(self, events: filters.Events, weights: Floats, sample: Indices, out: Floats) -> None:
        length = max(_SCRATCH // out.shape[1], 1)
        rows = np.empty((min(length, len(weights)) + 1, out.shape[1]))
        for begin in range(0, len(weights), length):
            self._sweep(events.part(begin, begin + length), weights[begin : begin + length], rows)
            first, last = sample.searchsorted((begin, begin + length))
            out[first:last] = rows[sample[first:last] - begin]

    def _sweep(self, events: filters.Events, weights: Floats, rows: Floats) -> None:
        bank, times, codes, done = self.bank, events.times, events.codes, 0
        if bank.n_lanes == 1 and len(times) >= filters.LONG_RUN and not len(events.amounts):
            reach = horizon(bank.orders[0]) / bank.rates[0]
            done = filters.sweep_stretches(times, self.now, self.state, bank.rates[0], reach, rows)
        now = float(times[done - 1]) if done else self.now
        if self.ties is not None:
            count_ties(times[done:], codes[done:], weights[done:], now, bank.split(self.state)[1], self.ties)
        filters.sweep(events.part(done), now, self.state, bank.lanes, bank.offsets, rows[done:])
        if self.cross is not None:
            add_rows(rows, codes, weights, self.cross)
        self.now = float(times[-1])

    def _control(self, time: float, code: int, outer: list[tuple[Floats, float]]) -> None:
        """Take a control event. ``outer`` has the states that spliced recordings have interrupted."""
        if code == ENTER:
            outer.append((self.state, self.now))
            self.state, self.now = self.bank.rest(), -math.inf
        elif code == LEAVE:
            self.state, self.now = outer.pop()
        else:
            filters.step(self.state, self.bank.lanes, time - self.now, -1, 0.0, filters.scratch())
            self.now = time
        if code == (RESUME if self.opened is None else PAUSE):
            self.closed_duration = self.duration
            self.observed += 0.0 if self.opened is None else time - self.opened
            self.opened = time if code == RESUME else None
            features, weight = self.bank.features(self.state), self._weight(time) * (1 if code == PAUSE else -1)
            self.boundary = self.boundary + weight * features
            if self.cross is not None and features.any():
                self._add_square(np.triu(np.outer(weight * features, features)))

    def _add_square(self, term: Floats) -> None:
        self.square_boundary = term if self.square_boundary is None else self.square_boundary + term

    def _weight(self, time: float) -> float:
        return math.exp(self.forgetting * (time - self.reference)) if self.forgetting else 1.0

    def age(self, time: float) -> float:
        """Refer the weights to ``time``, if that is later than their reference. Returns the factor applied."""
        fade = math.exp(self.forgetting * (self.reference - time)) if self.forgetting and time > self.reference else 1.0
        self.reference = max(self.reference, time)
        if fade < 1:
            self.counts, self.loads, self.boundary = self.counts * fade, self.loads * fade, self.boundary * fade
            self.cross, self.ties, self.square_boundary = (
                None if sums is None else sums * fade for sums in (self.cross, self.ties, self.square_boundary)
            )
            self.closed_duration *= fade
            self.squared_weights *= fade**2
        return fade

    def closed(self) -> "Moments":
        """Return a copy whose open stretch, if any, ends at its last entry."""
        twin = self.copy()
        twin._control(self.now, PAUSE, [])
        return twin

    def add(self, other: "Moments") -> None:
        """Add closed moments of the same bank, whose weights refer to the same time."""
        self.counts, self.boundary = self.counts + other.counts, self.boundary + other.boundary
        self.loads = self.loads + other.loads
        if self.cross is not None and self.ties is not None and other.cross is not None and other.ties is not None:
            self.cross, self.ties = self.cross + other.cross, self.ties + other.ties
            if other.square_boundary is not None:
                self._add_square(other.square_boundary)
        else:
            self.cross = self.ties = self.square_boundary = None
        self.closed_duration += other.closed_duration
        self.squared_weights += other.squared_weights
        self.observed += other.observed

    def translated(self, bank: FilterBank, matrix: Floats) -> "Moments":
        """Return the moments of the features ``matrix · χ`` of another bank."""
        new = copy.copy(old := self.closed())
        new.bank, new.state = bank, carry(old.state, old.bank, bank, matrix)
        new.boundary = bank.apply_generator(matrix @ old.integral(), self.forgetting)
        new.boundary += bank.jumps * old.loads[bank.sources]
        if old.cross is not None:
            new.cross = np.zeros((bank.channels, padded(bank.size)))
            new.cross[:, : bank.size] = old.at_events() @ matrix.T
            half = bank.apply_generator(matrix @ old.square() @ matrix.T, self.forgetting / 2)
            new.square_boundary = np.triu(half + half.T + new._jump_terms())
        if self.opened is not None:
            new._control(self.now, RESUME, [])
        return new

    @property
    def duration(self) -> float:
        """The weighted time observed, up to the last entry."""
        if self.opened is None:
            return self.closed_duration
        length, rate = self.now - self.opened, self.forgetting
        return self.closed_duration + (self._weight(self.now) * -math.expm1(-rate * length) / rate if rate else length)

    @property
    def information(self) -> float:
        """Forgetting weights the loss, and this factor turns it back into a log-likelihood."""
        return float(self.counts.sum()) / max(self.squared_weights, TINY)

    @property
    def amounts(self) -> Floats:
        """The mean of what each channel's events counted for."""
        return (self.loads + TINY) / (self.counts + TINY)

    def at_events(self) -> Floats:
        """Return ``S``."""
        assert self.cross is not None
        return self.cross[:, : self.bank.size]

    def integral(self) -> Floats:
        """Return ``m`` of closed moments."""
        bank = self.bank
        return bank.solve_generator(self.boundary - bank.jumps * self.loads[bank.sources], self.forgetting)

    def _jump_terms(self) -> Floats:
        """Return ``BSᵀ + SBᵀ + B N Bᵀ``."""
        assert self.ties is not None
        jumps, sources = self.bank.jumps, self.bank.sources
        together = (self.ties + np.diag(self.counts) / 2)[np.ix_(sources, sources)]
        half = jumps[:, None] * (self.at_events()[sources] + together * jumps)
        return half + half.T

    def square(self) -> Floats:
        """Return ``M`` of closed moments."""
        right = -self._jump_terms()
        if self.square_boundary is not None:
            right += self.square_boundary + np.triu(self.square_boundary, 1).T
        matrix = solve_lyapunov(self.bank, self.forgetting / 2, right)
        return (matrix + matrix.T) / 2


def _by_code(codes: Codes, values: Floats, channels: int) -> Floats:
    """Sum the values of each channel's events."""
    return np.bincount(codes - LEAVE, values, channels - LEAVE)[-LEAVE:].astype(np.float64)


def by_channel(codes: Codes, channels: int) -> list[Indices]:
    """The positions of each channel's events."""
    order = np.argsort(codes, kind="stable")
    edges = codes[order].searchsorted(np.arange(channels + 1)).tolist()
    return [order[first:last] for first, last in pairwise(edges)]


@compiled
def count_ties(times: Floats, codes: Codes, weights: Floats, now: float, present: Floats, ties: Floats) -> None:
    """``ties[i, j]`` gains, for each event in ``i``, its weight times the earlier events in ``j`` at the same time.

    ``present`` counts each channel's events at ``now``, and is used up.
    """
    for r in range(len(times)):
        for j in range(len(present)):
            present[j] *= times[r] == now
            ties[codes[r], j] += weights[r] * present[j]
        present[codes[r]], now = present[codes[r]] + 1, times[r]


@compiled
def add_rows(rows: Floats, codes: Codes, weights: Floats, out: Floats) -> None:
    """Add the start of each weighted row to its channel's row of ``out``."""
    width, size, first = rows.shape[1], out.shape[1], 0
    while first < len(codes):
        last = first + 1
        while last < min(first + _RUN, len(codes)) and codes[last] == codes[first]:
            last += 1
        for f in range(0, size, WIDTH):
            value = fill(0.0)
            for r in range(first, last):
                value = value + load(rows, r * width + f) * weights[r]
            store(out, codes[first] * size + f, load(out, codes[first] * size + f) + value)
        first = last
