"""Place the filter bank's poles from the stream, and move them when the stream turns out otherwise.

Poles lie on a geometric grid. Those in the middle are carried to full order. First-order poles, which are plain
exponentials and cost little, extend the range on both sides. Rates derive from the stream's own gaps, so the time unit
does not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.options import MAX_FEATURES, MAX_MAGNITUDE, MAX_ORDER, Options

# Between neighbouring poles. At order 10 they then span the functions of any rate between them to three digits.
RATIO = 3.0


class Shape(NamedTuple):
    full: int  # poles of full order
    order: int
    first_order: int  # further poles


# By the most channels. The statistics of a network grow with the cube of its channels, so the bank shrinks to keep a
# row under MAX_FEATURES.
_SHAPES = {
    2: Shape(16, 10, 16),
    5: Shape(6, 10, 12),
    12: Shape(5, 9, 11),
    20: Shape(4, 7, 9),
    32: Shape(4, 4, 7),
    64: Shape(2, 3, 6),
}
# The order of a single pole whose rate is given.
_DEFAULT_ORDER = 16
# With this many more orders than were asked for, neighbouring poles span the rates between them.
_SPARE_ORDERS = 3
# Events spread within a tick show nothing at rates above this many for each tick.
_PER_TICK = 20.0
# The prior on the middle of the bank: it pulls toward the stream's own pace as hard as a kernel of this mass would.
_PRIOR_MASS = 0.03
# Once this many events have shown a kernel to be compact, this many poles keep their full order, which saves
# time. Compact means that under this share lies over 2.5 poles from the middle, or the second share to stay.
_SETTLED, _NARROW, _OUTSIDE = 50_000, 8, (0.01, 0.05)


class Findings(NamedTuple):
    """What the pilot estimate has found with a bank."""

    bank: FilterBank
    masses: Floats  # on each pole
    supported: Floats  # the same, of the part that the evidence supports
    events: float


def fastest_rate(tick: float) -> float:
    """The fastest rate that a clock with this tick can show."""
    return _PER_TICK / max(tick, 1 / MAX_MAGNITUDE) if tick else math.inf


def shape(options: Options) -> Shape:
    usual = next(shape for most, shape in _SHAPES.items() if options.n_channels <= most)
    highest = min(MAX_ORDER, MAX_FEATURES // options.n_channels)
    if options.beta is not None:
        return Shape(1, options.order or min(_DEFAULT_ORDER, highest), 0)
    if options.order is not None:
        order = min(max(usual.order, options.order + _SPARE_ORDERS), highest)
        return Shape(max(1, usual.full * usual.order // order), order, usual.first_order)
    return usual


def place(options: Options, gap: float, tick: float, found: Findings | None = None) -> FilterBank:
    """Return the bank for a stream with this typical ``gap``. The present one is returned while it is near enough."""
    (full, order, first_order), current, is_resized = shape(options), found.bank if found else None, False
    if options.beta is not None:
        return current or FilterBank((options.beta,), (order,), options.n_channels)
    gap = min(max(gap * options.n_channels, 1 / MAX_MAGNITUDE), MAX_MAGNITUDE)
    centre = math.log(0.5 / gap)
    if found is not None:
        # A child that follows at the rate β gains about log(1 + β · gap) in log-likelihood, and pulls that hard.
        rates = np.array(found.bank.rates)
        pull = np.maximum(found.masses, 0) * np.log1p(rates * gap)
        centre = float(_PRIOR_MASS * centre + pull @ np.log(rates)) / (_PRIOR_MASS + float(pull.sum()))
        if full > _NARROW and options.timescales is None:
            was_narrow = found.bank.orders.count(order) == _NARROW
            outside = found.supported[np.abs(np.log(rates) - centre) > 2.5 * math.log(RATIO)].sum()
            is_compact = outside < _OUTSIDE[was_narrow] * found.supported.sum()
            if is_narrow := is_compact and found.events > _SETTLED / (1 + was_narrow):
                full, first_order = _NARROW, first_order + full - _NARROW
            is_resized = is_narrow != was_narrow

    # Pole k has the rate anchor · ratio^k, for k from lowest to highest.
    anchor, step = (current.rates[0] if current else math.exp(centre)), math.log(RATIO)
    floor = 2 * options.slowest_rate
    lowest = math.ceil(math.log(floor / anchor) / step) if floor else -math.inf
    highest = max(lowest, math.floor(math.log(fastest_rate(tick) / anchor) / step)) if tick else math.inf
    if options.timescales is not None:
        anchor = max(1 / options.timescales[1], options.slowest_rate)
        width = math.log(1 / options.timescales[0] / anchor)
        lowest, highest = 0, min(math.ceil(width / step - 1e-9), full + first_order - 1)
        step = width / highest if highest else step
        full = min(full, highest + 1)
        first_order = highest + 1 - full

    def window(middle: float, count: int) -> range:
        # The 0.01 keeps rounding from deciding, when the middle is a whole or a half number.
        first = int(max(min(math.floor(middle - count / 2 + 1.01), highest - count + 1), lowest))
        return range(first, first + count)

    inner = window((centre - math.log(anchor)) / step, full)
    # Moving costs precision, so it must be by two poles at least, and by a fifth of those of full order.
    if current and not is_resized and abs(math.log(current.rates[0] / anchor) / step - inner[0]) < max(1.5, full / 5):
        return current
    poles = [*inner, *(k for k in window((inner[0] + inner[-1]) / 2, full + first_order) if k not in inner)]
    placed = tuple(anchor * math.exp(step * k) for k in poles)
    return FilterBank(placed, (order,) * full + (1,) * first_order, options.n_channels)
