"""The loop that runs a model over entries."""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.compiler.jit import compiled, inlined
from streamhawk.core.compiler.simd import WIDTH, fill, load, total
from streamhawk.core.design.filters import Events, scratch, step
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.time.entries import RESUME

#: What a trace gives for an entry and a channel: the two parts of the intensity just before the entry, each with its
#: integral since the entry before.
EXCITATION, EXCITED, BASELINE, ROUTINE = range(4)


class Model(NamedTuple):
    """A model as the loop takes it. ``state`` and ``lasts`` change as it runs."""

    state: Floats
    lanes: Floats
    readout: Floats  # for each channel, two arrays shaped like the state: its masses, and their tails
    steps: Floats  # see ``steps_of``
    lasts: Floats  # the time of each channel's last event: −∞ if it had none, and NaN if that is not known


def steps_of(recoveries: dict[int, Recovery], channels: int) -> Floats:
    """For each channel, a row of the ages at which its recovery steps, and a row of its values up to them.

    The last value is the mean. With no recovery at all, the rows are empty.
    """
    length = max((len(own.ages) + 2 for own in recoveries.values()), default=0)
    steps = np.tile([[np.inf], [1.0]], (channels, 1, length))
    for channel, own in recoveries.items():
        steps[channel, :, : len(own.ages)], steps[channel, 1, -1] = (own.ages, own.values), own.mean
    return steps


@inlined
def _dot(state: Floats, readout: Floats, start: int) -> float:
    value = fill(0.0)
    for f in range(0, state.size, WIDTH):
        value = value + load(state, f) * load(readout, start + f)
    return float(total(value))


@inlined
def recovered(steps: Floats, channel: int, last: float, now: float) -> tuple[float, float]:
    """Return a channel's recovery at ``now``, and the time until which it holds."""
    if np.isnan(last):
        return steps[channel, 1, -1], np.inf
    k = 0
    while steps[channel, 0, k] < np.inf and last + steps[channel, 0, k] <= now:
        k += 1
    return steps[channel, 1, k], last + steps[channel, 0, k] if steps[channel, 0, k] < np.inf else np.inf


@compiled
def trace(events: Events, now: float, model: Model, out: Floats) -> None:
    """Run a model from ``now`` over the entries, and write in ``out[entry, channel]`` what it expected of each.

    The baseline is taken to be 1. A gap is crossed in stretches, over each of which every recovery is constant.
    """
    (times, codes, amounts), (state, lanes, readout, steps, lasts) = events, model
    column, channels, size = scratch(), len(readout), state.size
    factors, unborn, recovers = np.ones(channels), np.empty(channels), steps.shape[2] > 0
    for r in range(len(times)):
        for i in range(channels):
            out[r, i, EXCITED] = out[r, i, ROUTINE] = 0.0
            unborn[i] = _dot(state, readout, (2 * i + 1) * size)
        while True:
            until = times[r]
            for i in range(channels if recovers else 0):
                factors[i], change = recovered(steps, i, lasts[i], now)
                until = min(until, change)
            step(state, lanes, until - now, np.int64(-1), 0.0, column)
            for i in range(channels):
                before, unborn[i] = unborn[i], _dot(state, readout, (2 * i + 1) * size)
                out[r, i, EXCITED] += factors[i] * max(before - unborn[i], 0.0)
                out[r, i, ROUTINE] += factors[i] * (until - now)
            now = until
            if not until < times[r]:
                break
        for i in range(channels):
            out[r, i, BASELINE] = recovered(steps, i, lasts[i], now)[0] if recovers else 1.0
            out[r, i, EXCITATION] = out[r, i, BASELINE] * max(_dot(state, readout, 2 * i * size), 0.0)
            if codes[r] == i or (codes[r] == RESUME and lasts[i] > -np.inf):
                lasts[i] = now if codes[r] == i else np.nan
        step(state, lanes, 0.0, np.int64(codes[r]), amounts[r] if len(amounts) else 1.0, column)
