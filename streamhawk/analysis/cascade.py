"""Whether a surge is a cascade: whether its events trigger one another at a branching ratio near 1.

While a burst is open, its intensity is taken to be ``a`` times the model's baseline plus ``b`` times its excitation. At
the best ``a`` and ``b`` the two parts expect just the events that came, so the likelihood depends only on the share
that was triggered, which estimates the new branching ratio. It needs no more than a histogram of the events' odds.

Any swell of the rate looks like excitation to a constant ``a``. So the cascade must also predict the events better than
a baseline that follows their rate closely.
"""

import math
from typing import Any

import numpy as np

from streamhawk.core.arrays import TINY
from streamhawk.core.compiler.jit import compiled

#: An alarm needs a ratio that is surely above SAFE, and may well be UNSTABLE. Surely means by SIGMAS standard errors.
UNSTABLE, SAFE, SIGMAS = 0.95, 0.9, 3.0
# The cascade that is tested against the swell, and the events that the swell's baseline remembers. It remembers at
# least so many of the kernel's lags, since a baseline that is as quick as the kernel is the kernel.
_RATIO, _MEMORY, _LAGS = 0.97, 32.0, 3.0
# A cascade is over when it has lost this much evidence to the model. Its quiet spells can be long.
_CREDIT = 20.0
# A model with less excitation than this says too little about the kernel, and one with more is near the limit already.
_LEAST, _MOST = 0.05, SAFE
# The histogram is over the baseline's share of the intensity, in half octaves.
_BINS = 40
_RATIOS = np.linspace(0.8, 0.995, 40)
# The events between two estimates.
_EVERY = 128

CASCADE = np.dtype(
    [
        ("ratio", float),  # the model's
        ("memory", float),  # the events that a channel's baseline expects within the kernel's typical lag
        ("credit", float),  # positive while a surge is under test
        ("told", bool),
        ("suspected", bool),  # whether it looks like a cascade, proven or not
        ("estimate", float),
        ("start", float),
        ("events", float),
        ("base", float),  # events that the model's baseline has expected since the start
        ("excited", float),  # and its excitation
        ("new_base", float),  # the same since the last event
        ("new_excited", float),
        ("lead", float),  # of the cascade over the swell, in log-likelihood
        ("counts", float, (_BINS,)),
        ("shares", float, (_BINS,)),
    ],
    align=True,
)


@compiled
def begin(own: Any, channels: Any, start: float) -> None:
    """Put a surge under test, unless one is."""
    if own.credit <= 0 and _LEAST < own.ratio < _MOST:
        own.credit, own.start, own.suspected = _CREDIT, start, False
        own.events = own.base = own.excited = own.lead = 0.0
        for i in range(len(channels)):
            channels[i].swell[:] = 0.0
        own.counts[:] = own.shares[:] = 0.0


@compiled
def take(own: Any, channel: Any, share: float, level: float) -> bool:
    """Add an event that owed this share of its intensity to the baseline. Returns whether ``told`` has changed."""
    base, excited, was_told = own.new_base, own.new_excited, own.told
    own.events, own.base, own.excited = own.events + 1, own.base + base, own.excited + excited
    place = int(min(-2 * math.log2(share + TINY), _BINS - 1)) if share <= 1 else 0
    own.counts[place] += 1
    own.shares[place] += share
    factor = max(_RATIO / own.ratio, _RATIO / _MOST)
    gain = math.log(share + factor * (1 - share)) - (factor - 1) * excited
    own.credit = min(own.credit + gain, _CREDIT)
    # The swell's factor has a gamma distribution, from the events that it caused lately and those that were expected.
    caused, past, base = channel.swell[0], channel.swell[1], channel.base
    swell = (caused + 1) / (past + base + TINY) * share
    if past > 0:
        own.lead += gain - math.log(swell + 1 - share) + (caused + 1) * math.log1p(base / past) - base
    kept = max(1 - 1 / _MEMORY, math.exp(-base / (_LAGS * own.memory + TINY)))
    channel.swell[0], channel.swell[1] = (caused + swell / (swell + 1 - share)) * kept, (past + base + TINY) * kept
    own.told = own.credit > 0 and ((own.events % _EVERY == 0 and _is_shown(own, level)) or own.told)
    return bool(own.told != was_told)


@compiled
def _likelihood(own: Any, ratio: float) -> float:
    total = 0.0
    for place in range(_BINS):
        if own.counts[place]:
            share = own.shares[place] / own.counts[place]
            total += own.counts[place] * math.log(
                (1 - ratio) * share / (own.base + TINY) + ratio * (1 - share) / (own.excited + TINY)
            )
    return total


@compiled
def _is_shown(own: Any, level: float) -> bool:
    best = -np.inf
    for ratio in _RATIOS:
        value = _likelihood(own, ratio)
        if value > best:
            best, own.estimate = value, ratio
    is_near = own.estimate >= UNSTABLE or best - _likelihood(own, UNSTABLE) < SIGMAS**2 / 2
    own.suspected = is_near and own.lead > 0
    is_near &= own.base > own.memory / (1 - UNSTABLE)  # it has lasted as long as one cascade would
    return bool(is_near and own.lead > level and own.estimate > SAFE and best - _likelihood(own, SAFE) > SIGMAS**2 / 2)
