"""The gaps between events, in a few numbers."""

import math
from dataclasses import dataclass

import numpy as np

from streamhawk.core.time.entries import Entries

# Lags so short that fewer gaps than this have been shorter say next to nothing about a kernel.
_SHORTEST = 8
# The typical gap only places the poles, so one gap in this many serves. It is prime, to fall in step with no pattern.
_EVERY = 7


@dataclass(frozen=True)
class Gaps:
    log_sum: float = 0.0
    count: float = 0.0
    shortest: tuple[float, ...] = ()

    def after(self, entries: Entries, fade: float = 1.0) -> "Gaps":
        """Add the gaps within these entries, and weigh the earlier ones by ``fade``."""
        gaps = entries.times[1:] - entries.times[:-1]
        gaps = gaps[(gaps > 0) & (entries.codes[1:] >= 0) & (entries.codes[:-1] >= 0)]
        short = np.sort(gaps[gaps < self.finest])[:_SHORTEST].tolist()
        return self.joined(
            Gaps(float(np.log(gaps[::_EVERY]).mean()) * len(gaps) if len(gaps) else 0.0, len(gaps), tuple(short)), fade
        )

    def joined(self, other: "Gaps", fade: float = 1.0) -> "Gaps":
        shortest = tuple(sorted(self.shortest + other.shortest)[:_SHORTEST])
        return Gaps(self.log_sum * fade + other.log_sum, self.count * fade + other.count, shortest)

    @property
    def typical(self) -> float:
        """The geometric mean, which neither bursts nor silences rule."""
        return math.exp(self.log_sum / self.count) if self.count else 1.0

    @property
    def finest(self) -> float:
        """A gap so short that only a handful have been shorter."""
        return self.shortest[-1] if len(self.shortest) == _SHORTEST else math.inf
