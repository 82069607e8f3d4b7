"""Choose the ladder's rates from the stream, and move them when the stream turns out otherwise.

A *core* of rungs is carried to full order. *Wings* of plain exponentials, which cost little, extend the range on
both sides. Rates derive from the stream's own gaps, so the time unit does not matter.
"""

import math

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.ladder import Ladder
from streamhawk.core.options import MAX_FEATURES, MAX_MAGNITUDE, MAX_ORDER, Options

RATIO = 3.0
# Up to this many channels: the core's rungs, their order, and the wings' rungs. The statistics of a network
# grow with the cube of its channels, so the dictionary shrinks to keep them in bounds.
_SHAPES = (
    (2, 16, 10, 16),
    (5, 7, 14, 14),
    (8, 5, 16, 12),
    (12, 5, 9, 11),
    (20, 4, 7, 9),
    (32, 4, 4, 7),
    (64, 2, 3, 6),
)


def fastest_rate(tick: float) -> float:
    """Events spread within a tick show nothing much finer than it."""
    return 20 / max(tick, 1 / MAX_MAGNITUDE) if tick else math.inf


def shape(options: Options) -> tuple[int, int, int]:
    """Return the number of core rungs, their order, and the number of wing rungs."""
    core, order, wings = next(row[1:] for row in _SHAPES if options.n_channels <= row[0])
    if options.beta is not None:
        return 1, options.order or min(16, MAX_FEATURES // options.n_channels), 0
    if options.order is not None:
        # A few more orders than were asked for let the rungs span the rates between them.
        top = min(max(order, options.order + 3), MAX_ORDER, MAX_FEATURES // options.n_channels)
        return max(1, core * order // top), top, wings
    return core, order, wings


def place(options: Options, gap: float, tick: float, current: Ladder | None, masses: Floats | None) -> Ladder:
    """Return the ladder for a stream with this typical ``gap``, given the ``masses`` on the ``current`` rungs."""
    core, order, wings = shape(options)
    if options.beta is not None:
        return current or Ladder((options.beta,), (order,), options.n_channels)
    gap = min(max(gap * options.n_channels, 1 / MAX_MAGNITUDE), MAX_MAGNITUDE)
    centre = math.log(0.5 / gap)
    if current is not None and masses is not None:
        # Structure that is fast against the gaps says most about each event, so it pulls hardest.
        rates = np.array(current.rates)
        pull = np.maximum(masses, 0) * np.log1p(np.minimum(rates * gap, 30))
        centre = float(0.03 * centre + pull @ np.log(rates)) / (0.03 + float(pull.sum()))

    # Rung k has the rate anchor · ratio^k, for k from lowest to highest.
    anchor, step = (current.rates[0] if current else math.exp(centre)), math.log(RATIO)
    floor = 2 * options.slowest_rate
    lowest = math.ceil(math.log(floor / anchor) / step) if floor else -math.inf
    highest = max(lowest, math.floor(math.log(fastest_rate(tick) / anchor) / step)) if tick else math.inf
    if options.timescales is not None:
        anchor = max(1 / options.timescales[1], options.slowest_rate)
        width = math.log(1 / options.timescales[0] / anchor)
        lowest, highest = 0, min(math.ceil(width / step - 1e-9), core + wings - 1)
        step = width / highest if highest else step
        core = min(core, highest + 1)
        wings = highest + 1 - core

    def window(middle: float, count: int) -> range:
        first = int(max(min(math.floor(middle - count / 2 + 1.01), highest - count + 1), lowest))
        return range(first, first + count)

    inner = window((centre - math.log(anchor)) / step, core)
    if current is not None and abs(math.log(current.rates[0] / anchor) / step - inner[0]) < max(1.5, core / 5):
        return current
    rungs = [*inner, *(k for k in window((inner[0] + inner[-1]) / 2, core + wings) if k not in inner)]
    rates_ = tuple(anchor * math.exp(step * k) for k in rungs)
    return Ladder(rates_, (order,) * core + (1,) * wings, options.n_channels)
