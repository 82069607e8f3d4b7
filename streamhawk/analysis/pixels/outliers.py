"""The pixels of a tally that fire too often on their own, or are silent among busy neighbours.

Real pixels differ from each other far more than Poisson counts do. So each test has two parts: the Poisson bound,
which rules while counts are small, and the spread among this sensor's own pixels, which rules once they are large.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from streamhawk.analysis.pixels.counting import Counts, Tally, beside
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.compiler.jit import compiled, inlined

# The sensor's *usual* count of lone events is the one that this share of its pixels reach. So many pixels, and on a
# small sensor this number, may be faulty before they raise the bar for each other.
_NOISIEST_SHARE, _NOISIEST_PIXELS = 0.0025, 256
# A pixel is a suspect at this many times the usual count. Recordings of three kinds of camera have no pixel above it
# that motion explains.
SUSPECT = 5
# Motion leaves some of a busy pixel's events lone by chance: up to a seventh, at the end of a thin vibrating line.
_LEAST_SHARE = 0.25
# Silence counts where the neighbours' level is this many times the sensor's dispersion. In recordings of three kinds
# of camera, over 99% of the pixels with neighbours that busy do fire.
_DECISIVE = 25


def noisy(tally: Tally, chance: float) -> tuple[Indices, Floats, Floats]:
    """Return the pixels that may be suspects, with lower bounds of their lone events: over what is usual, and a second.

    Each bound fails with the probability ``chance``. Where a pixel's neighbours are noisier than the sensor, the
    second noisiest of them sets what is usual.
    """
    lone = tally.lone.ravel()
    rank = min(max(round(_NOISIEST_SHARE * lone.size), _NOISIEST_PIXELS), lone.size // 2)
    above_one = lone[lone > 1]
    usual = int(np.partition(above_one, -rank)[-rank]) if len(above_one) >= rank else 1
    pixels = np.flatnonzero(lone > SUSPECT * usual)
    pixels = pixels[lone[pixels] >= _LEAST_SHARE * tally.events.ravel()[pixels]]
    least = gammaincinv(lone[pixels].astype(np.float64), chance)
    excess = least / np.maximum(_neighbours(tally.lone, pixels)[:, -2], usual)
    return pixels, excess, least / (tally.seconds or math.inf)


def silent(tally: Tally, ever: Indices, chance: float) -> Indices:
    """Return the pixels with no event where some were due.

    A pixel's *level* is the third lowest count among its neighbours, so a dead row or column is found and the rim of
    a still region is not. On the border, where those two look alike, it is the second lowest. ``ever`` has each pixel's
    events since the start: of one that has always fired less than its neighbours, less is due.
    """
    levels = np.empty_like(tally.events)
    bar = max(-math.log(chance), _DECISIVE * _levels(tally.events, levels))
    pixels = np.flatnonzero((levels >= math.ceil(bar)) & (tally.events == 0))
    level, own_past = levels.ravel()[pixels], ever.ravel()[pixels]
    past_level = np.maximum(_neighbours(ever, pixels)[:, 2] - level, 1)
    return pixels[(own_past == 0) | (level * (own_past / past_level) >= bar)]


def _neighbours(counts: NDArray[Any], pixels: Indices) -> NDArray[Any]:
    """The counts of each pixel's eight neighbours, in rising order."""
    height, width = counts.shape
    (y, x), mirrored = np.divmod(pixels, width), beside.py_func  # type: ignore[attr-defined]
    around = [counts[row, column] for row in (y, *mirrored(y, height)) for column in (x, *mirrored(x, width))]
    return np.sort(np.stack(around[1:], axis=1))


@inlined
def _three_lowest(lowest: tuple[Any, Any, Any], count: Any) -> tuple[Any, Any, Any]:
    first, second, third = lowest
    return min(first, count), min(second, max(first, count)), min(third, max(second, count))


@compiled
def _levels(events: Counts, levels: Counts) -> float:
    """Write each pixel's level, and return the *dispersion*: the mean of shortfall² / level, where there is a level."""
    height, width = events.shape
    total, n_pixels = 0.0, 0
    for y in range(height):
        up, down = beside(y, height)
        above, own, below = events[up], events[y], events[down]
        for x in range(width):
            left, right = beside(x, width)
            lowest = _three_lowest((min(own[left], own[right]), max(own[left], own[right]), ~np.uint32(0)), above[x])
            for count in (above[left], above[right], below[left], below[x], below[right]):
                lowest = _three_lowest(lowest, count)
            levels[y, x] = level = lowest[1] if up == down or left == right else lowest[2]
            n_pixels += level > 0
            if own[x] < level:
                total += float(level - own[x]) ** 2 / level
    return total / max(n_pixels, 1)
