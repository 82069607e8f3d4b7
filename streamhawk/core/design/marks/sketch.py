"""The distribution of marks in bounded memory, after Dunning and Ertl's t-digest (2019)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamhawk.core.arrays import Floats

# Points for each unit of the logit of the rank. So the rarest marks stay apart, and a million take about 100 points.
_POINTS = 4
# The weight that is imagined beyond each end, so that a mark which has been forgotten is no longer extreme.
_BEYOND = 0.25


@dataclass(frozen=True, eq=False)
class Sketch:
    """Some of the marks, ascending, each with the weight of those that it stands for."""

    marks: Floats = field(default_factory=lambda: np.empty(0))
    weights: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def ranks(self) -> Floats:
        """The log of the odds that another mark is lower. It does not depend on the marks' unit."""
        below = np.cumsum(self.weights) - self.weights / 2
        return np.log((below + _BEYOND) / (np.maximum(self.weights.sum() - below, 0.0) + _BEYOND))

    def joined(self, other: "Sketch", fade: float = 1.0) -> "Sketch":
        """Add another sketch, and weigh this one by ``fade``. Marks of nearly one rank are replaced by their median."""
        marks, weights = np.append(self.marks, other.marks), np.append(self.weights * fade, other.weights)
        if not len(marks):
            return self
        order = np.argsort(marks, kind="stable")
        firsts = np.flatnonzero(np.diff(marks[order], prepend=-np.inf))
        whole = Sketch(marks[order[firsts]], np.add.reduceat(weights[order], firsts))
        firsts = np.flatnonzero(np.diff(np.floor(whole.ranks * _POINTS), prepend=-np.inf))
        weights, running = np.add.reduceat(whole.weights, firsts), np.cumsum(whole.weights)
        lasts = np.append(firsts[1:], len(running)) - 1
        middles = np.clip(running.searchsorted(running[lasts] - weights / 2), firsts, lasts)
        return Sketch(whole.marks[middles], weights)
