"""From the sums to the loss of each channel, and to the poles that the data can support."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.baseline import Baseline, Errors
from streamhawk.core.design.constant import Constant
from streamhawk.core.design.moving.course import Course
from streamhawk.core.design.poles import fastest_rate
from streamhawk.core.design.recovery.ages import Ages
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.fit import prior
from streamhawk.core.fit.dictionary import Dictionary, Grid
from streamhawk.core.loss.sums import Sums
from streamhawk.core.options import MAX_MAGNITUDE, Options
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.gaps import Gaps

# The stream must be this many times as long as the lags that a function reaches to.
SPANS = 10.0
# Least squares is far noisier at a sharp kernel's rates than at slow ones, which one scale for both would drown. So the
# scale is at most this many times that of a Poisson stream.
_NOISIEST = 5.0
# Steps of the grid from pole to pole. A mixture can blend neighbouring rates. One component cannot, so it gets more.
_STEPS, _SINGLE_STEPS = 3, 9
# A rate is supported if its time scale is at least a third of one of the shortest gaps.
_FINEST = 3.0
#: A channel needs more events than this to have links. With forgetting, counts are not whole.
FEWEST = 1.5
_EXACT = Errors()


class Densities(NamedTuple):
    """Erlang densities, each a combination of the first features of one pole."""

    starts: Indices  # of that pole, among the features of a source
    levels: Indices  # the power of the lag
    rates: Floats  # the reciprocal of the mean lag


@dataclass(frozen=True)
class Support:
    """The poles that the data can support so far."""

    bank: FilterBank
    orders: Indices  # of each pole; 0 leaves it out
    extent: prior.Extent
    make_dictionary: Callable[[], Dictionary]

    @cached_property
    def dictionary(self) -> Dictionary:
        """Quick fits do without it."""
        return self.make_dictionary()

    @property
    def link_penalty(self) -> float:
        return self.extent.link(self.bank.channels)

    @cached_property
    def poles(self) -> Indices:
        return np.flatnonzero(self.orders)

    @cached_property
    def features(self) -> Indices:
        """All the features of source 0, pole by pole."""
        return self.bank.in_pole_order

    @cached_property
    def is_usable(self) -> np.ndarray:
        """For each of ``features``, whether the data can support it."""
        return self.bank.places[0][self.features] < self.orders[self.bank.poles[self.features]]

    @property
    def usable(self) -> Indices:
        """The features of source 0 that the data can support."""
        return self.features[self.is_usable]

    @cached_property
    def densities(self) -> Densities:
        """Those that are supported: by the power of the lag, then from fast to slow, so neighbours are alike."""
        starts, rates = self.bank.pole_starts, np.array(self.bank.rates)
        fastest = np.argsort(-rates, kind="stable")
        levels, places = np.nonzero(np.arange(self.bank.orders[0])[:, None] < self.orders[fastest])
        return Densities(starts[fastest[places]], levels.copy(), rates[fastest[places]] / (levels + 1))


@dataclass(frozen=True)
class Loss:
    """One channel's loss ``½θᵀHθ − bᵀθ`` over a row of regressors, in units of log-likelihood, and its constraints."""

    hessian: Floats
    linear: Floats
    gradient_covariance: Floats | None  # None where it is the Hessian
    support: Support
    # For each source, the most mass that its link may have if it is the only one; 0 for a silent source.
    bounds: Floats
    baseline: int  # the column of the baseline
    floor: float  # of its weight
    integrals: Floats  # of each column, weighted by the recovery over its mean
    # Rows are in the units of the sums, where a recovery has the mean 1 and a productivity only nearly so. These
    # factors, for each source, turn their masses into a model's.
    scales: Floats

    @cached_property
    def features(self) -> Indices:
        """The columns of each source. If there is a bound for one more than the channels, it has the last columns."""
        own, channels = self.support.features, self.support.bank.channels
        last = np.arange(len(self.linear) - len(own), len(self.linear))
        return np.vstack([own + np.arange(channels)[:, None], last])[: len(self.bounds)]

    @property
    def exposure(self) -> float:
        """The integral of the baseline's column."""
        return max(float(self.integrals[self.baseline]), 1 / MAX_MAGNITUDE)

    def value(self, row: Floats) -> float:
        used = np.flatnonzero(row)
        return float(row[used] @ (self.hessian[used[:, None], used] @ row[used] / 2 - self.linear[used]))


class Record(NamedTuple):
    """What is known of one channel's events."""

    hessian: Floats  # the surrogate
    gradient: Floats
    exposures: Floats  # of its baseline columns
    ages: Ages


class Problem:
    """What the fit of every channel shares. It takes the stream as ended at the last entry of the sums."""

    def __init__(self, sums: Sums, gaps: Gaps, clock: Clock) -> None:
        options = self.options = clock.options
        self.sums, self.gaps, self.tick, self.bent = sums, gaps, clock.tick, clock.bent
        self.layout, self.bank, self.moments = sums.layout, sums.layout.bank, sums.moments.closed()
        self.counts, self.duration = self.moments.counts, self.moments.duration
        self.integral = self.moments.integral()  # of the features
        self.information = self.moments.information
        # A channel with no events is given half of one, so that its baseline stays positive.
        self.rates = np.maximum(self.counts, 0.5) / max(self.duration, 1 / MAX_MAGNITUDE)
        self.events = self.rates * self.duration  # the counts, with that half
        # Whether the user fixed the structure of a single stream, so that there is no kernel to choose.
        self.is_given = options.fixed and self.bank.channels == 1
        self._supports: dict[tuple[float, Errors], Support] = {}

    def support(self, longest: float = math.inf, errors: Errors = _EXACT) -> Support:
        """The support, where no function reaches much beyond the lag ``longest``. A given structure always stays."""
        reach = min(longest, self.duration / SPANS)
        if (key := (reach, errors)) not in self._supports:
            # The support must not refer back to the problem, or both would stay in memory until a collection.
            cut = partial(_cut, self.options, min(_FINEST / self.gaps.finest, fastest_rate(self.tick)), reach)
            orders = cut(np.array(self.bank.rates), np.array(self.bank.orders))
            extent = prior.Extent(self.duration, float(self.counts.sum()), errors)
            dictionary = partial(_dictionary, self.bank, self.options.order, cut, extent)
            self._supports[key] = Support(self.bank, orders, extent, dictionary)
        return self._supports[key]

    def readings(self, channel: int) -> list[tuple[Baseline, Loss]]:
        """Return a channel's loss beside each of its baselines."""
        sums = self.sums
        record = Record(*sums.surrogate.quadratic(channel), sums.exposures[channel], sums.ages[channel])
        return [(own, self.loss(channel, record, own)) for own in sums.baselines[channel]]

    def baseline(
        self, channel: int, kind: Baseline, weight: float, share: float
    ) -> tuple[float, Course | None, Recovery | None]:
        """Return the mean baseline for each unit of weight, and its course and recovery at this weight.

        It then accounts for ``share`` of the channel's events.
        """
        recovery, place = self.sums.ages[channel].recovery(), self.layout.kinds.index(type(kind))
        unit = max(float(self.sums.exposures[channel, place]), 1 / MAX_MAGNITUDE) / max(
            self.duration, 1 / MAX_MAGNITUDE
        )
        course, recovered = kind.course(share, weight * unit), recovery.mean if recovery else 1.0
        return unit / recovered, course and course.through(recovered), recovery

    def loss(self, channel: int, record: Record, baseline: Baseline) -> Loss:
        """Return a channel's loss beside one baseline.

        The bounds ``Σ_j Γ_ij Λ_j ≤ γ Λ_i`` are linear, and keep the spectral radius within ``γ`` by the
        Collatz–Wielandt formula.
        """
        (hessian, gradient, exposures, ages), limit, rate = record, self.options.max_branching, self.rates[channel]
        bounds = np.where(
            (np.minimum(self.counts, self.counts[channel]) > FEWEST) | self.is_given, limit * rate / self.rates, 0.0
        )
        # A timer is recovery alone. A kernel would only serve to mimic the wait after a beat that was missed.
        bounds[channel] *= self.is_given or not ages.is_timer
        integrals, column = self.layout.row(self.integral, exposures), self.layout.column(type(baseline))
        scales, slope = self.moments.amounts, (gradient - integrals) * self.information
        if ages.factors is not None and ages.exposures is not None:
            scales, hidden = scales * ages.factors[-1], (1 - ages.factors / ages.factors[-1]) @ ages.exposures[:, :-1]
            integrals = integrals + (ages.factors - 1) @ ages.exposures[:, :-1]
            slope = (gradient - integrals) * self.information
            own = np.flatnonzero(self.bank.sources == channel)
            slope[own] -= prior.HIDDEN * hidden[own] * ages.factors[-1] / max(self.counts[channel], 1.0)
        # The baseline accounts for half an event at least, or for half of what the bound leaves to it.
        exposure = max(float(integrals[column]), 1 / MAX_MAGNITUDE)
        floor = min(0.5, max(self.counts[channel], 0.5) * (1 - limit) / 2) / exposure
        constraints = (
            self.support(baseline.longest_lag / rate, baseline.errors),
            bounds / scales,
            column,
            floor,
            integrals,
            scales,
        )
        if self.options.loss == "likelihood":
            return Loss(hessian if self.information == 1 else hessian * self.information, slope, None, *constraints)
        # The noise of least squares grows with the intensity, so measure it where the features are large.
        exponentials = np.flatnonzero(self.support().orders[self.bank.poles[: self.bank.n_lanes]])
        columns = np.append(exponentials, column)
        ratios = hessian.diagonal()[columns] / np.maximum(self._gram.diagonal()[columns], TINY)
        scale = self.information / float(np.clip(ratios.mean(), rate, _NOISIEST * rate))
        linear = self.layout.row(self.moments.at_events()[channel], self.counts[channel])
        return Loss(
            self._gram * scale, linear * scale, hessian * (scale**2 / max(self.information, TINY)), *constraints
        )

    @cached_property
    def _gram(self) -> Floats:
        """``∫wξξᵀ dt``, the Hessian of least squares."""
        layout, matrix = self.layout, np.zeros((self.layout.width,) * 2)
        matrix[layout.kernel, layout.kernel] = self.moments.square()
        matrix[layout.column(Constant)] = matrix[:, layout.column(Constant)] = layout.row(self.integral, self.duration)
        return matrix


def _cut(options: Options, fastest: float, reach: float, rates: Floats, orders: Indices) -> Indices:
    """Cut the orders at these rates down to what the data can support. Order ``P`` reaches to about ``P/β``."""
    if options.fixed:
        return orders
    if options.beta is not None:
        return np.minimum(orders, np.maximum(rates * reach, 1)).astype(np.int64)
    return np.minimum(orders * (rates <= fastest), rates * reach).astype(np.int64)


def _dictionary(
    bank: FilterBank, order: int | None, cut: Callable[[Floats, Indices], Indices], extent: prior.Extent
) -> Dictionary:
    grid = Grid.of(bank, _STEPS if order is None else _SINGLE_STEPS)
    offered = cut(grid.rates, grid.orders)
    return Dictionary(grid, offered if order is None else order * (offered >= order), extent, order is not None)
