"""The prior over structures, and the evidence that every choice of structure goes by.

The *score* of a structure is minus the log of its posterior probability, up to a constant. By Laplace's approximation
(MacKay, *Bayesian Interpolation*, 1992) it is

    the least loss  +  Occam's factor  +  the penalties below

in units of log-likelihood. The pilot estimate, the search for a kernel, the choice of links and the choice of a
baseline all lower this one score. The figures are the tuned part of the estimator: docs/method.md says what moves them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.baseline import Errors

#: The standard deviation of a mass, before any data.
MASS = 0.3
#: The precision that keeps functions which no event has touched from being singular. It is far too weak to shrink a
#: mass that the data can see.
RIDGE = 0.05
#: A structure that scores this much worse than the best has under 2 % of its probability, and is left out: Occam's
#: window (Madigan and Raftery, 1994).
WINDOW = 4.0
#: The log odds against each unit of a kernel's mass that lies where recovery hides it. The data say nothing of it.
HIDDEN = 10.0

# A Laguerre component pays this in place of Occam's factor, which its non-negativity would make far too large: a
# fixed part for its rate and mass, and a part for each of its orders.
_COMPONENT, _ORDER = 4.5, 1.3
# The odds of a time scale fall with this power, once it fits into the observed time fewer than _SPANS times and
# is longer than _GAPS mean gaps.
_STEEPNESS, _SPANS, _GAPS = 4.0, 2000.0, 6.0
# A rate must gain more than a baseline could lend it whose errors were this many times their usual size.
_SIGMAS = 1.5
# The log odds against a link, and their growth with the log of the number of channels that it could come from.
_LINK, _RIVALS = 1.0, 1.5


def occam(hessians: Floats) -> Floats:
    """Occam's factor ``½ log det(I + σ²H)`` of each of a stack of Hessians of masses."""
    return np.linalg.slogdet(np.eye(hessians.shape[-1]) + MASS**2 * hessians)[1] / 2


def occam_of_one(precisions: Floats) -> Floats:
    """What one more mass adds to Occam's factor, given its precision when the others are free."""
    return np.log1p(MASS**2 * precisions) / 2


class Extent(NamedTuple):
    """How much has been observed, beside one kind of baseline."""

    duration: float
    events: float
    errors: Errors = Errors()  # of the baseline

    def slowness(self, rates: Floats) -> Floats:
        """A slow rate looks like a baseline, so chance alone can give it a large mass, which would ruin the ratio."""
        return _STEEPNESS * np.log1p(min(_SPANS, self.events / _GAPS) / self._spans(rates))

    def lent(self, rates: Floats) -> Floats:
        """What a mass gains for nothing if the baseline's errors put the slope off. Its precision is half its spans."""
        return (_SIGMAS * self.errors.slope) ** 2 / self._spans(rates)

    def link(self, channels: int) -> float:
        """The penalty on a link. The more links there could be, the more of them would pass by chance.

        And a channel with the same cycle as the target tells of its errors: a little everywhere, and up to half a unit
        for each event at a sharp edge.
        """
        shared = WINDOW * (self.errors.mass > 0) + self.errors.mass * self.events / channels / 4
        return _LINK + (_RIVALS * math.log(channels - 1) + shared if channels > 1 else 0.0)

    def _spans(self, rates: Floats) -> Floats:
        return np.maximum(rates * self.duration, math.sqrt(TINY))


def component_penalty(order: Any) -> Any:
    return _COMPONENT + _ORDER * order
