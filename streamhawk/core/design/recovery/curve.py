"""A fitted recovery, and the rule that chooses one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import xlogy

from streamhawk.core.arrays import TINY, Floats, require
from streamhawk.core.options import MAX_MAGNITUDE

# The log odds against any recovery, and against each further cell of age before it reaches 1. A slow recovery and a
# heavy kernel can pass for one another, so the second makes it end as early as the data allow.
_ANY, _CELL = 6.0, 1.0
# A level at which no event came counts as having had this many, so that a later one there is not impossible.
_UNSEEN = 0.25
# The gaps of a timer vary by less than this share of their median. Those of a Poisson stream vary by more than 1.
_TIMER = 0.1
#: A timer's period and jitter are the median gap, and half of the range that holds 68 %. A missed beat changes neither.
TIMER_SHARES = np.array([0.16, 0.5, 0.84])
#: No cell is narrower than this share of its age, and no factor is above its reciprocal. That bounds the intensity of a
#: timer with no jitter at all.
NARROWEST = 2e-3


@dataclass(frozen=True, eq=False)
class Recovery:
    """``r`` is ``values[k]`` up to ``ages[k]``, and 1 from the last of them on."""

    ages: Floats
    values: Floats
    mean: float  # the share of the events that it lets through. It stands in for ``r`` while the age is not known

    def checked(self) -> "Recovery":
        """Return one that was stored."""
        for array in (self.ages, self.values):
            require(array, (max(self.ages.size, 1),))
        if not (np.diff(self.ages, prepend=0.0).min() > 0 and self.ages[-1] <= 10 * MAX_MAGNITUDE):
            raise ValueError("a recovery needs ascending ages")
        if not (self.values.min() > 0 and self.values.max() <= 1 and 1e-12 < self.mean <= 1):
            raise ValueError("a recovery must lie between 0 and 1")
        return self

    def at(self, ages: Floats) -> Floats:
        return np.append(self.values, 1.0)[self.ages.searchsorted(ages, "right")]

    @cached_property
    def dead_time(self) -> float:
        """The time that each event takes away: ``∫(1 − r)``."""
        return float(np.diff(self.ages, prepend=0.0) @ (1 - self.values))

    def timer(self, intensity: float) -> tuple[float, float] | None:
        """Return the period and the jitter of the gaps at a steady ``intensity``, if they are a timer's."""
        knots = np.append(self.ages, self.ages[-1] + 40 / intensity)
        hazard = np.cumsum(np.diff(knots, prepend=0.0) * np.append(self.values, 1.0)) * intensity
        return as_timer(np.interp(-np.log1p(-TIMER_SHARES), np.append(0.0, hazard), np.append(0.0, knots)))


def as_timer(gaps: Floats) -> tuple[float, float] | None:
    """Return the period and the jitter, if the ``gaps`` at ``TIMER_SHARES`` are those of a timer."""
    low, period, high = gaps.tolist()
    return (period, (high - low) / 2) if high - low < 2 * _TIMER * period else None


class Factors(NamedTuple):
    factors: Floats  # for each cell of age. They keep the sum of the expected events
    score: float  # what they add to a score: their penalty, less their part of the log-likelihood's sum over events


def choose(counts: Floats, expected: Floats, information: float) -> Factors | None:
    """Fit rising factors to the events in each cell of age, given those ``expected`` there with no recovery.

    Returns None if the evidence is against. ``information`` turns weighted counts into a log-likelihood.
    """
    expected = np.maximum(expected, 0.0) * (counts.sum() / max(np.maximum(expected, 0.0).sum(), TINY)) + TINY**0.5
    firsts = isotonic_regression(counts / expected, weights=expected).blocks[:-1]
    events, foreseen = np.add.reduceat(counts, firsts), np.add.reduceat(expected, firsts)
    # The plateau may start at any block.
    later_events, later_foreseen = np.cumsum(events[::-1])[::-1], np.cumsum(foreseen[::-1])[::-1]
    own = xlogy(events, events / foreseen)
    gains = np.cumsum(own) - own + xlogy(later_events, later_events / later_foreseen)
    odds = gains * information - _ANY - _CELL * firsts
    if not odds[plateau := int(odds.argmax())] > 0:
        return None
    levels = np.maximum(events, _UNSEEN / information) / foreseen
    levels[plateau:] = later_events[plateau] / later_foreseen[plateau]
    factors = np.repeat(
        np.minimum.accumulate(np.minimum(levels[::-1], 1 / NARROWEST))[::-1], np.diff(firsts, append=len(counts))
    )
    factors *= expected.sum() / (factors @ expected)
    return Factors(factors, _ANY + _CELL * int(firsts[plateau]) - information * float(counts @ np.log(factors)))
