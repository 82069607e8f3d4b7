"""The log-likelihood in one pass: a quadratic surrogate about a *pilot estimate*, the model at the time of each event.

To second order about the pilot's intensity ``λ̂``, ``log λ = log λ̂ + (λ/λ̂ − 1) − ½(λ/λ̂ − 1)²``. With ``λ = θᵀξ`` the
negative log-likelihood is then

    ½θᵀHθ − θᵀ(g − ∫ξ dt),     H = Σ ξξᵀ/λ̂²,     g = 2 Σ ξ/λ̂

This is the renewable estimator of Luo and Song (2020), with each event as its own expansion point. The first-order
term is summed over every event. The second-order term, which makes ``H`` and half of ``g``, vanishes at the pilot. So
on a long stream a sample of the events serves for it, at a loss that is itself of second order.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.compiler.simd import WIDTH, fill, larger, largest, load, store, total
from streamhawk.core.design.layout import Layout
from streamhawk.core.loss.moments import DesignMatrix

# The sample takes about this many events each time the stream grows by a factor of e, and one event in _MAX_STRIDE at
# least. That is some 45 for each column, so the error of H is small beside that of g.
_SAMPLE, _MAX_STRIDE = 8_000, 64
# An event is sampled more often once an exponential is this many times its intensity.
_LEVERAGE = 4.0
# The multiples of the golden ratio fill [0, 1) evenly, and fall in step with no period.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Terms(NamedTuple):
    """What one channel's events in a batch add to the surrogate."""

    gradient: Floats
    sample: Floats  # rows whose squares add to H


@dataclass(slots=True)
class Surrogate:
    """``H`` (its upper triangle) and ``g`` for each channel. Least squares keeps ``H`` at ``λ̂ = 1``, for its errors."""

    hessians: Floats
    gradients: Floats

    @classmethod
    def empty(cls, layout: Layout) -> "Surrogate":
        channels, width = layout.bank.channels, layout.width
        return cls(np.zeros((channels, width, width)), np.zeros((channels, width)))

    def scaled(self, factor: float = 1.0) -> "Surrogate":
        return Surrogate(self.hessians * factor, self.gradients * factor)

    def translated(self, matrix: Floats) -> "Surrogate":
        """Return the surrogate of the regressors ``matrix · ξ``."""
        hessians = [np.triu(matrix @ self.quadratic(channel)[0] @ matrix.T) for channel in range(len(self.gradients))]
        return Surrogate(np.array(hessians), self.gradients @ matrix.T)

    def add(self, other: "Surrogate") -> None:
        self.hessians += other.hessians
        self.gradients += other.gradients

    def commit(self, channel: int, terms: Terms, fade: float) -> None:
        """Age a channel's sums, and add a batch's terms."""
        _add_square(self.hessians[channel], terms.sample, fade)
        self.gradients[channel] = self.gradients[channel] * fade + terms.gradient

    def quadratic(
        self, channel: int, terms: Terms | None = None, fade: float = 1.0, columns: Indices | None = None
    ) -> tuple[Floats, Floats]:
        """Return a channel's whole ``H`` and ``g``, as they would be after ``commit``.

        With ascending ``columns``, ``H`` takes the terms only in those, which is quicker if the others are not read.
        """
        hessian, gradient = self.hessians[channel].copy(), self.gradients[channel]
        if terms is not None:
            gradient = gradient * fade + terms.gradient
            if columns is None:
                _add_square(hessian, terms.sample, fade)
            else:
                _add_square(part := np.zeros((len(columns),) * 2), _picked(terms.sample, columns), 1.0)
                _add_part(hessian, part, columns, fade)
        _mirror(hessian)
        return hessian, gradient


def stride(known: float) -> int:
    """How many events one sampled event stands for, after this many."""
    return min(max(math.floor(known / _SAMPLE), 1), _MAX_STRIDE)


def sample_places(first: int, count: int, every: int) -> Indices:
    """Pick one of each ``every`` entries, among the ``count`` from index ``first``."""
    groups = np.arange(first // every, (first + count - 1) // every + 1)
    places = groups * every + (groups * _GOLDEN % 1 * every).astype(np.int64) - first
    return places[(places >= 0) & (places < count)]


class Sampling(NamedTuple):
    """Which events enter ``H``: one in ``every``, and more of those whose largest exponential is far above ``λ̂``.

    The latter are rare, yet are all that ``H`` knows of the fastest poles.
    """

    first: int  # the index of the first event, which seeds the draws
    every: int
    exponentials: int  # how many columns are


class Events(NamedTuple):
    """One channel's events in a batch."""

    own: Indices  # their rows of the design matrix, which has only the features so far
    first_baseline: int  # the column from which ``baselines`` go into those rows
    baselines: Floats  # a row for each kind
    intensities: Floats  # to expand about


def expand(design: DesignMatrix, events: Events, sampling: Sampling) -> Terms:
    """Expand the log-likelihood of a channel's events."""
    width = design.rows.shape[1]
    terms = Terms(np.zeros(width), np.empty((len(events.own), width)))
    return Terms(terms.gradient, terms.sample[: _weigh(design.rows, design.weights, events, sampling, terms)])


def unweighted(design: DesignMatrix, channel: int, every: int) -> Terms:
    """A channel's share of a sampled design matrix, for least squares, whose errors need ``Σ wξξᵀ``."""
    own = design.own[channel]
    return Terms(np.zeros(design.rows.shape[1]), design.rows[own] * np.sqrt(design.weights[own] * every)[:, None])


@compiled
def _weigh(rows: Floats, weights: Floats, events: Events, sampling: Sampling, out: Terms) -> int:
    """Fill ``out``, by Horvitz–Thompson weights. Returns the size of the sample."""
    (gradient, sample), width, taken = out, rows.shape[1], 0
    own, first_baseline, baselines, intensities = events
    # This is a pass of its own, since a processor stalls on loading a vector of which it has just stored a part.
    for i in range(len(own)):
        for kind in range(len(baselines)):
            rows[own[i], first_baseline + kind] = baselines[kind, i]
    for i in range(len(own)):
        row, weight, inverse, peak = own[i] * width, weights[own[i]], 1.0 / intensities[i], fill(0.0)
        for f in range(0, sampling.exponentials, WIDTH):
            peak = larger(peak, load(rows, row + f))
        stands_for = max(1.0, sampling.every / max(1.0, largest(peak) * inverse / _LEVERAGE))
        draw = (sampling.first + i) * _GOLDEN
        is_taken = (draw - math.floor(draw)) * stands_for < 1.0
        scale = weight * inverse * (1 + stands_for * is_taken)
        for f in range(0, width, WIDTH):
            store(gradient, f, load(gradient, f) + load(rows, row + f) * scale)
        if is_taken:
            for f in range(0, width, WIDTH):
                store(sample, taken * width + f, load(rows, row + f) * (math.sqrt(weight * stands_for) * inverse))
            taken += 1
    return taken


@compiled
def combine(rows: Floats, picks: Indices, weights: Floats) -> Floats:
    """Return ``weights · rows[picks]ᵀ`` for two rows of weights, most of them zero. The rows are padded."""
    size, width = weights.shape[1], rows.shape[1]
    # Only the vectors of columns that have a weight are read.
    whole, starts, count, out = np.zeros(2 * width), np.empty(width, np.int64), 0, np.empty((2, len(picks)))
    for column in range(size):
        whole[column], whole[width + column], start = weights[0, column], weights[1, column], column // WIDTH * WIDTH
        if (whole[column] or whole[width + column]) and (not count or starts[count - 1] != start):
            starts[count], count = start, count + 1
    for i in range(len(picks)):
        first, second = fill(0.0), fill(0.0)
        for k in range(count):
            values = load(rows, picks[i] * width + starts[k])
            first, second = first + values * load(whole, starts[k]), second + values * load(whole, width + starts[k])
        out[0, i], out[1, i] = total(first), total(second)
    return out


@compiled
def _picked(rows: Floats, columns: Indices) -> Floats:
    out = np.empty((len(rows), len(columns)))
    for i in range(len(rows)):
        for k in range(len(columns)):
            out[i, k] = rows[i, columns[k]]
    return out


@compiled
def _add_part(upper: Floats, part: Floats, columns: Indices, fade: float) -> None:
    for i in range(len(columns)):
        for j in range(i, len(columns)):
            upper[columns[i], columns[j]] = upper[columns[i], columns[j]] * fade + part[i, j]


@compiled
def _mirror(upper: Floats) -> None:
    """Copy the upper triangle to the lower one."""
    for i in range(len(upper)):
        for j in range(i):
            upper[i, j] = upper[j, i]


def _add_square(upper: Floats, sample: Floats, fade: float) -> None:
    if len(sample):
        dsyrk(1.0, sample.T, beta=fade, c=upper.T, lower=1, overwrite_c=1)
    elif fade < 1:
        upper *= fade
