"""The gaps between events, in a few numbers."""

import math

import msgspec
import numpy as np

from streamhawk.core.arrays import Codes, Floats

_SHORTEST = 8


class Pace(msgspec.Struct, frozen=True):
    log_sum: float = 0.0
    count: float = 0.0
    shortest: tuple[float, ...] = ()

    def after(self, times: Floats, codes: Codes, fade: float = 1.0) -> "Pace":
        gaps = times[1:] - times[:-1]
        gaps = gaps[(gaps > 0) & (codes[1:] >= 0) & (codes[:-1] >= 0)]
        short = np.sort(gaps[gaps < self.finest])[:_SHORTEST].tolist()
        return self.joined(Pace(float(np.log(gaps).sum()), len(gaps), tuple(short)), fade)

    def joined(self, other: "Pace", fade: float = 1.0) -> "Pace":
        shortest = tuple(sorted(self.shortest + other.shortest)[:_SHORTEST])
        return Pace(self.log_sum * fade + other.log_sum, self.count * fade + other.count, shortest)

    @property
    def typical(self) -> float:
        """The geometric mean, which neither bursts nor silences rule."""
        return math.exp(self.log_sum / self.count) if self.count else 1.0

    @property
    def finest(self) -> float:
        """A gap so short that only a handful have been shorter."""
        return self.shortest[-1] if len(self.shortest) == _SHORTEST else math.inf


def is_uneven(times: Floats) -> bool:
    """Whether one eighth of these times passed over five times as fast as another."""
    spans = np.abs(np.diff(times[np.linspace(0, len(times) - 1, 9).astype(np.int64)]))
    return bool(spans.max() > 5 * spans.min())
