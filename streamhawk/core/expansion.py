"""The log-likelihood in one pass, as a quadratic about a *guide*: the model at the time of each event.

To second order, ``log λ = log λ̂ + (λ/λ̂ − 1) − ½(λ/λ̂ − 1)²``. With ``λ = θᵀξ`` the negative log-likelihood is then

    ½θᵀHθ − θᵀ(g − ∫ξ dt),     H = Σ ξξᵀ/λ̂²,     g = 2 Σ ξ/λ̂

The first-order term is summed over every event. The second-order term vanishes at the guide, so on a long
stream a sample of the events serves for it, at a loss that is itself of second order.
"""

import math

import msgspec
import numpy as np
from scipy.linalg.blas import dsyrk

from streamhawk.core import compiled
from streamhawk.core.arrays import Floats, Indices, require
from streamhawk.core.ladder import Ladder
from streamhawk.core.simd import padded
from streamhawk.core.sums import Rows

# Every event enters H up to about this many; after that, a falling share.
_FULL_SAMPLE, _MAX_STRIDE = 12_000, 64
# A guide may expect this many times fewer events than a batch has, before it is scaled up.
_SHORTFALL = 1.25


class Part(msgspec.Struct):
    """What one channel's events in a batch add to the expansion."""

    intensities: Floats
    slopes: Floats
    sample: Floats


class Guard:
    """A floor under ``λ̂``, so that no event which the guide failed to foresee gets an enormous weight.

    It is what each exponential, or the baseline, would give if it explained ``EVENTS`` events of a batch.
    That also discounts the few events that follow another very closely by chance, which on a long stream would
    notch the kernel at lag 0. So the exponentials' floor sinks with the number of events that are ``known``.
    """

    EVENTS = 4.0

    def __init__(self, ladder: Ladder, rows: Rows, mean_rates: Floats, batch: int, known: float) -> None:
        batch = max(batch, len(rows.weights))
        self.share, self.relief = self.EVENTS / batch, batch / max(batch, known / 2)
        lanes = int(ladder.offsets[1])
        self.masses = np.zeros(padded(lanes))
        # A slow rung still carries the past, which may have been far busier than this batch.
        self.masses[:lanes] = self.share * (ladder.lanes[0, :lanes] * rows.duration > 10)
        local = np.divide(rows.counts, rows.duration) if rows.duration > 1e-200 else mean_rates
        self.baselines = np.maximum(self.share * np.minimum(local, mean_rates), 1e-6 * self.share * mean_rates)
        # About ``∫ξ dt`` over the batch, as if every event's effect fell within it.
        self.exposure = np.zeros(ladder.size)
        self.exposure[: ladder.constant], self.exposure[ladder.constant] = rows.counts[ladder.sources], rows.duration

    def expected(self, guide: Floats) -> float:
        """About how many events a guide expects of the batch."""
        return float(guide @ self.exposure)


class Expansion(msgspec.Struct):
    """``H`` (its upper triangle) and ``g`` for each channel. Under least squares ``λ̂ = 1`` and only ``H`` is used."""

    hessians: Floats
    gradients: Floats
    seen: Indices

    def __post_init__(self) -> None:
        channels, size = self.gradients.shape
        require(self.gradients, (channels, size))
        require(self.hessians, (channels, size, size))
        require(self.seen, (channels,), np.int64)

    @classmethod
    def empty(cls, ladder: Ladder) -> "Expansion":
        channels, size = ladder.channels, ladder.size
        return cls(np.zeros((channels, size, size)), np.zeros((channels, size)), np.zeros(channels, np.int64))

    def scaled(self, factor: float = 1.0) -> "Expansion":
        return Expansion(self.hessians * factor, self.gradients * factor, self.seen.copy())

    def translated(self, matrix: Floats) -> "Expansion":
        hessians = [np.triu(matrix @ self.quadratic(channel)[0] @ matrix.T) for channel in range(len(self.seen))]
        return Expansion(np.array(hessians), self.gradients @ matrix.T, self.seen.copy())

    def add(self, other: "Expansion") -> None:
        self.hessians += other.hessians
        self.gradients += other.gradients
        self.seen += other.seen

    def weigh(self, channel: int, rows: Rows, guide: Floats, guard: Guard, count: float) -> Part:
        """Expand a channel's events about ``guide``, after ``count`` earlier ones. Changes nothing.

        The quadratic is far too stiff where ``λ̂`` is much below what later turns out to be the model. So a guide
        that expects too few of this batch's events, because of a quieter past, is scaled up.
        """
        picks, size = rows.picks[channel], len(guide)
        intensities, slopes, sample = np.empty(len(picks)), np.zeros((3, size)), np.empty((len(picks), size))
        guide = guide * min(max(rows.counts[channel] / max(_SHORTFALL * guard.expected(guide), 1e-300), 1.0), 1e6)
        floors = guard.masses, guard.relief, float(guard.baselines[channel])
        seen, boost = int(self.seen[channel]), 1 / (guard.share * len(self.seen))
        taken = compiled.weigh(
            rows.values, picks, rows.weights, guide, *floors, seen, stride(count), boost, intensities, slopes, sample
        )
        return Part(intensities, slopes, sample[:taken])

    def commit(self, channel: int, part: Part, fade: float) -> None:
        """Age a channel's sums and add a part."""
        _add_square(self.hessians[channel], part.sample, fade)
        self.gradients[channel] = self.gradients[channel] * fade + part.slopes[0] + part.slopes[1]
        self.seen[channel] += len(part.intensities)

    def quadratic(self, channel: int, part: Part | None = None, fade: float = 1.0) -> tuple[Floats, Floats]:
        """Return a channel's whole ``H`` and ``g``, as they would be after ``commit``."""
        upper, gradient = self.hessians[channel], self.gradients[channel]
        if part is not None:
            upper, gradient = upper.copy(), gradient * fade + part.slopes[0] + part.slopes[1]
            _add_square(upper, part.sample, fade)
        hessian = upper + upper.T
        np.fill_diagonal(hessian, upper.diagonal())
        return hessian, gradient


def sample_places(first: int, count: int, every: int) -> Indices:
    """Pick one of each ``every`` entries, among the ``count`` from index ``first``, in step with no period."""
    groups = np.arange(first // every, (first + count - 1) // every + 1)
    places = groups * every + (groups * 0.6180339887498949 % 1 * every).astype(np.int64) - first
    return places[(places >= 0) & (places < count)]


def unweighted(channel: int, rows: Rows, every: int) -> Part:
    """A channel's share of a sample, for least squares, whose error bars need ``Σ wξξᵀ``."""
    picks = rows.picks[channel]
    sample = rows.values[picks] * np.sqrt(rows.weights[picks] * every)[:, None]
    return Part(np.empty(0), np.zeros((2, sample.shape[1])), sample)


def stride(count: float) -> float:
    """How many events one sampled event stands for."""
    return float(min(max(math.floor(count / _FULL_SAMPLE), 1), _MAX_STRIDE))


def _add_square(upper: Floats, sample: Floats, fade: float) -> None:
    if len(sample):
        dsyrk(1.0, sample.T, beta=fade, c=upper.T, lower=1, overwrite_c=1)
    elif fade < 1:
        upper *= fade
