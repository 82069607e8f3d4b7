"""The Laguerre state and the exact statistics that follow from it.

With weights ``w = e^{−μ(T−t)}``, ``n = Σw`` per channel and ``S = Σ wχ(t_r−)``, the integrals ``m = ∫wχ dt`` and
``M = ∫wχχᵀ dt`` over the observed stretches solve

    (A + μI) m = [wχ] − Bn
    (A + μI/2) M + M (A + μI/2)ᵀ = [wχχᵀ] − BSᵀ − SBᵀ − B N Bᵀ

where ``[·]`` sums the change over each stretch, and ``N`` counts ordered pairs of simultaneous events, each
event with itself included. So only first-order sums are updated per event.
"""

import copy
import math
from itertools import pairwise

import msgspec
import numpy as np

from streamhawk.core import compiled
from streamhawk.core.arrays import ENTER, LEAVE, PAUSE, RESUME, Codes, Floats, Indices, require
from streamhawk.core.basis import horizon
from streamhawk.core.ladder import Ladder
from streamhawk.core.options import MAX_ORDER
from streamhawk.core.simd import WIDTH

# Floats in the rows that are written at a time, where they are not kept: about the size of a processor's cache.
_SCRATCH = 2**17


class Rows(msgspec.Struct):
    """The features that a batch of events saw, or a sample of them."""

    values: Floats
    weights: Floats
    picks: list[Indices]  # the rows of each channel
    counts: Floats  # the summed weights of all its events
    duration: float  # the weighted time observed meanwhile
    fade: float  # the factor by which earlier weights fell meanwhile


def _group(codes: Codes, channels: int) -> list[Indices]:
    """The places of each channel's events."""
    order = np.argsort(codes, kind="stable")
    edges = codes[order].searchsorted(np.arange(channels + 1)).tolist()
    return [order[first:last] for first, last in pairwise(edges)]


class Sums(msgspec.Struct):
    """Arrays other than ``state`` are replaced and never changed in place, so copies can share them."""

    ladder: Ladder
    forgetting: float
    state: Floats
    counts: Floats
    pairs: Floats
    edge: Floats  # [wχ] of the closed stretches, less wχ at the start of the open one
    cross: Floats | None  # S for each channel; None where second moments are not needed
    square_edge: Floats | None = None  # the upper triangle of [wχχᵀ]; None while it is zero
    now: float = -math.inf  # the time of the state
    reference: float = -math.inf  # the time at which a weight is 1
    opened: float | None = None  # the start of the stretch being observed
    closed_duration: float = 0.0
    squared_weights: float = 0.0
    observed: float = 0.0  # the plain length of the closed stretches

    def __post_init__(self) -> None:
        ladder = self.ladder
        require(self.state, (ladder.orders[0] + 1, ladder.lanes.shape[1]))
        require(self.counts, (ladder.channels,))
        require(self.pairs, (ladder.channels,) * 2)
        require(self.edge, (ladder.constant,))
        if self.cross is not None:
            require(self.cross, (ladder.channels, ladder.size))
        if self.square_edge is not None:
            require(self.square_edge, (ladder.constant,) * 2)

    @classmethod
    def empty(cls, ladder: Ladder, forgetting: float, second_moments: bool) -> "Sums":
        channels = ladder.channels
        cross = np.zeros((channels, ladder.size)) if second_moments else None
        zeros = np.zeros(channels), np.zeros((channels, channels)), np.zeros(ladder.constant)
        return cls(ladder, forgetting, ladder.rest(), *zeros, cross)

    def copy(self) -> "Sums":
        twin = copy.copy(self)
        twin.state = self.state.copy()
        return twin

    def run(self, times: Floats, codes: Codes, sample: Indices | None = None) -> Rows:
        """Take a batch of events and marks. With ``sample``, only the rows at those ascending places are returned."""
        marks = np.flatnonzero(codes < 0).tolist() if codes.min() < 0 else []
        before = self.duration
        fade = self.refer_to(float(times.max() if marks else times[-1]))
        weights = np.exp(self.forgetting * (times - self.reference)) if self.forgetting else np.ones(len(times))
        values = np.empty((len(times if sample is None else sample) + 1, self.ladder.size))
        self.pairs, self.cross = self.pairs.copy(), None if self.cross is None else self.cross.copy()
        stack, begin = list[tuple[Floats, float]](), 0
        for end in [*marks, len(times)]:
            if sample is not None:
                self._sweep_sample(times, codes, weights, range(begin, end), sample, values)
            elif end > begin:
                self._sweep(times[begin:end], codes[begin:end], weights[begin:end], values[begin:])
            if end < len(times):
                self._mark(float(times[end]), codes[end], stack)
            begin = end + 1
        channels, kept = self.ladder.channels, slice(None) if sample is None else sample
        if marks or channels > 1:
            events = codes >= 0 if marks else slice(None)
            counts, own = np.bincount(codes[events], weights[events], channels).astype(np.float64), weights[events]
            picks = _group(codes[kept], channels)
        else:
            counts, own = np.array([weights.sum() if self.forgetting else float(len(times))]), weights
            picks = [np.arange(len(values) - 1)]
        self.counts = self.counts + counts
        self.squared_weights += float(np.square(own).sum()) if self.forgetting else len(own)
        return Rows(values, weights[kept], picks, counts, max(self.duration - before * fade, 0.0), fade)

    def _sweep_sample(
        self, times: Floats, codes: Codes, weights: Floats, places: range, sample: Indices, values: Floats
    ) -> None:
        length = max(_SCRATCH // self.ladder.size, 64)
        rows = np.empty((min(length, len(places)) + 1, self.ladder.size))
        for begin in places[::length]:
            part = slice(begin, min(begin + length, places.stop))
            self._sweep(times[part], codes[part], weights[part], rows)
            first, last = sample.searchsorted((part.start, part.stop))
            values[first:last] = rows[sample[first:last] - begin]

    def _sweep(self, times: Floats, codes: Codes, weights: Floats, rows: Floats) -> None:
        ladder, done = self.ladder, 0
        if ladder.offsets[1] == 1 and len(times) >= compiled.LONG_RUN:
            reach = horizon(ladder.orders[0]) / ladder.rates[0]
            done = compiled.sweep_stretches(times, self.now, self.state, ladder.rates[0], reach, rows)
        now = float(times[done - 1]) if done else self.now
        rest = times[done:], codes[done:], weights[done:]
        compiled.sweep(*rest, now, self.state, ladder.lanes, ladder.offsets, self.pairs, rows[done:])
        if self.cross is not None:
            compiled.add_rows(rows, codes, weights, self.cross)
        self.now = float(times[-1])

    def _mark(self, time: float, code: int, stack: list[tuple[Floats, float]]) -> None:
        if code == ENTER:
            stack.append((self.state, self.now))
            self.state, self.now = self.ladder.rest(), -math.inf
        elif code == LEAVE:
            self.state, self.now = stack.pop()
        else:
            compiled.step(self.state, self.ladder.lanes, time - self.now, -1, np.empty(MAX_ORDER * WIDTH))
            self.now = time
        if code == (RESUME if self.opened is None else PAUSE):
            self.closed_duration = self.duration
            self.observed += 0.0 if self.opened is None else time - self.opened
            self.opened = time if code == RESUME else None
            features, weight = (
                self.ladder.features(self.state),
                self._weight(time) * (1 if code == PAUSE else -1),
            )
            self.edge = self.edge + weight * features
            if self.cross is not None and features.any():
                self._add_square(np.triu(np.outer(weight * features, features)))

    def _add_square(self, term: Floats) -> None:
        self.square_edge = term if self.square_edge is None else self.square_edge + term

    def _weight(self, time: float) -> float:
        return math.exp(self.forgetting * (time - self.reference)) if self.forgetting else 1.0

    def refer_to(self, time: float) -> float:
        """Age the sums to ``time``, if that is later than their reference. Returns the factor applied."""
        fade = math.exp(self.forgetting * (self.reference - time)) if self.forgetting and time > self.reference else 1.0
        self.reference = max(self.reference, time)
        if fade < 1:
            self.counts, self.pairs, self.edge = self.counts * fade, self.pairs * fade, self.edge * fade
            self.cross = None if self.cross is None else self.cross * fade
            self.square_edge = None if self.square_edge is None else self.square_edge * fade
            self.closed_duration *= fade
            self.squared_weights *= fade**2
        return fade

    def closed(self, time: float | None = None) -> "Sums":
        """Return a copy whose open stretch, if any, ends at ``time`` or else at its last entry."""
        twin = self.copy()
        time = self.now if time is None else time
        twin.refer_to(time)
        twin._mark(time, PAUSE, [])
        return twin

    def add(self, other: "Sums") -> None:
        """Add closed sums on the same ladder, whose weights refer to the same time."""
        self.counts, self.pairs = self.counts + other.counts, self.pairs + other.pairs
        self.edge = self.edge + other.edge
        if self.cross is not None and other.cross is not None:
            self.cross = self.cross + other.cross
        if other.square_edge is not None:
            self._add_square(other.square_edge)
        self.closed_duration += other.closed_duration
        self.squared_weights += other.squared_weights
        self.observed += other.observed

    def translated(self, ladder: Ladder, matrix: Floats) -> "Sums":
        """Return the sums of the features ``matrix · ξ`` on another ladder."""
        old, inner = self.closed(), matrix[: ladder.constant, : self.ladder.constant]
        new = copy.copy(old)
        new.ladder, new.state = ladder, ladder.carry(old.state, old.ladder, matrix)
        new.edge = ladder.drift(inner @ old.integral()[: old.ladder.constant], self.forgetting)
        new.edge += ladder.jumps * old.counts[ladder.sources]
        if old.cross is not None:
            new.cross = old.cross @ matrix.T
            half = ladder.drift(inner @ old.square() @ inner.T, self.forgetting / 2)
            new.square_edge = np.triu(half + half.T + new._jump_terms())
        if self.opened is not None:
            new._mark(self.now, RESUME, [])
        return new

    @property
    def duration(self) -> float:
        """The weighted time observed, up to the last entry."""
        if self.opened is None:
            return self.closed_duration
        length, rate = self.now - self.opened, self.forgetting
        return self.closed_duration + (self._weight(self.now) * -math.expm1(-rate * length) / rate if rate else length)

    def integral(self) -> Floats:
        """Return ``∫wξ dt`` of closed sums, padded like a row."""
        ladder, out = self.ladder, np.zeros(self.ladder.size)
        right = self.edge - ladder.jumps * self.counts[ladder.sources]
        out[: ladder.constant], out[ladder.constant] = ladder.undrift(right, self.forgetting), self.duration
        return out

    def _jump_terms(self) -> Floats:
        """Return ``BSᵀ + SBᵀ + B N Bᵀ``."""
        assert self.cross is not None
        jumps, sources = self.ladder.jumps, self.ladder.sources
        together = (self.pairs + np.diag(self.counts) / 2)[np.ix_(sources, sources)]
        half = jumps[:, None] * (self.cross[sources, : len(jumps)] + together * jumps)
        return half + half.T

    def square_drift(self) -> Floats:
        """Return the right-hand side of the equation for ``M``, of closed sums."""
        if self.square_edge is None:
            return -self._jump_terms()
        return self.square_edge + np.triu(self.square_edge, 1).T - self._jump_terms()

    def square(self) -> Floats:
        """Return ``M`` of closed sums."""
        ladder, (level, lane) = self.ladder, self.ladder.places
        lanes = int(ladder.offsets[1])
        cells = level[:, None], lane[:, None], level, lane
        right = np.zeros((ladder.orders[0], lanes) * 2)
        right[cells] = self.square_drift()
        matrix = compiled.solve_lyapunov(ladder.lanes[0, :lanes], self.forgetting / 2, right)[cells]
        return (matrix + matrix.T) / 2
