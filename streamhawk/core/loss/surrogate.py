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
from streamhawk.core.compiler.simd import WIDTH, fill, larger, largest, load, store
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

    def quadratic(self, channel: int, terms: Terms | None = None, fade: float = 1.0) -> tuple[Floats, Floats]:
        """Return a channel's whole ``H`` and ``g``, as they would be after ``commit``."""
        upper, gradient = self.hessians[channel], self.gradients[channel]
        if terms is not None:
            upper, gradient = upper.copy(), gradient * fade + terms.gradient
            _add_square(upper, terms.sample, fade)
        hessian = upper + upper.T
        np.fill_diagonal(hessian, upper.diagonal())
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
    for i in range(len(own)):
        for kind in range(len(baselines)):
            rows[own[i], first_baseline + kind] = baselines[kind, i]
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
    """Return ``weights · rows[picks]ᵀ`` for two rows of weights, most of them zero. The rows may be longer."""
    columns, out = np.flatnonzero(np.abs(weights[0]) + np.abs(weights[1])), np.empty((2, len(picks)))
    for i in range(len(picks)):
        row, first, second = rows[picks[i]], 0.0, 0.0
        for column in columns:
            first, second = first + row[column] * weights[0, column], second + row[column] * weights[1, column]
        out[0, i], out[1, i] = first, second
    return out


def _add_square(upper: Floats, sample: Floats, fade: float) -> None:
    if len(sample):
        dsyrk(1.0, sample.T, beta=fade, c=upper.T, lower=1, overwrite_c=1)
    elif fade < 1:
        upper *= fade
