"""Read a model at single events, quickly enough for a loop in Python, and without waiting for the clock.

The clock holds events back until their place in the tick is settled. A reading cannot wait, so an event that shares
its stamp with the last is put where the model expects the next one, within what is left of the tick.
"""

import math
from typing import Any

import numpy as np

from streamhawk.analysis.cusum import MORE, weigh
from streamhawk.core.arrays import Floats
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.design.filters import Events
from streamhawk.core.model.parameters import spectral_radius
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.model.trace import BASELINE, EXCITATION, EXCITED, ROUTINE, Model, trace
from streamhawk.core.time.entries import PAUSE

# No more evidence than this is carried on, so that scores fall soon after a burst, however large it was.
_HIGHEST_CUSUM = 12.0
# The tests behind a score overlap. They pass a level about as often as this many independent ones.
_TESTS = 5


@compiled
def _pass(now: float, gap: float, code: int, amount: float, model: Model) -> Floats:
    """Return the trace of an event that comes ``gap`` after ``now``."""
    out = np.empty((1, len(model.readout), 4))
    trace(Events(np.full(1, now + gap), np.full(1, code, np.int8), np.full(1, amount)), now, model, out)
    return out[0]


@compiled
def _read(
    now: float,
    gap: float,
    room: float,
    code: int,
    amount: float,
    baselines: Floats,
    state: Floats,
    lanes: Floats,
    readout: Floats,
    steps: Floats,
    lasts: Floats,
    channels: Any,
) -> tuple[float, float, float, float]:
    """Read an event that comes ``gap`` after the time ``now``, and whose tick goes on for ``room``.

    The event is kept, and counts for ``amount``, unless that is NaN. ``baselines`` has two rows: each channel's
    baseline at the event, and its mean over the gap. The arrays after it are those of a ``Model``.
    """
    if np.isnan(amount):
        state, lasts, channels, amount = state.copy(), lasts.copy(), channels.copy(), 1.0
    out = _pass(now, gap, code, amount, Model(state, lanes, readout, steps, lasts))
    for i in range(len(channels)):
        channels[i].base += baselines[1, i] * out[i, ROUTINE]
        channels[i].excited += out[i, EXCITED]
    channel, excitation, baseline = channels[code], out[code, EXCITATION], baselines[0, code] * out[code, BASELINE]
    intensity, residual = baseline + excitation, channel.base + channel.excited
    weigh(channel, channel.base, channel.excited, baseline / intensity, 0.0, False)
    channel.base = channel.excited = most = 0.0
    # The event may have come as late as the end of its tick, so what is expected until then counts for the model.
    routine = excited = 0.0
    if room > 0:
        out = _pass(now + gap, room, PAUSE, 0.0, Model(state.copy(), lanes, readout, steps, lasts))
        routine, excited = baselines[0, code] * out[code, ROUTINE], out[code, EXCITED]
    for k in range(MORE):
        doubt = channel.costs[0, k] * routine + channel.costs[1, k] * excited
        most = max(most, channel.cusum[k] - doubt)
        channel.cusum[k] = min(channel.cusum[k], _HIGHEST_CUSUM + doubt)
    return intensity, excitation, residual, (-math.expm1(-most)) ** _TESTS


class Stepper:
    """A model that is up to date with every event, with a ``cusum.CHANNEL`` for each channel."""

    def __init__(self, predictor: Predictor, channels: Any, radius: float, last_intensity: float = 0.0) -> None:
        self.predictor, self.channels = predictor, channels
        self.radius, self.last_intensity = radius, last_intensity  # the branching ratio, and that of the last event
        self._arrays = *predictor.arrays, channels
        self._constants = np.array([predictor.baselines] * 2)

    @classmethod
    def after(cls, before: "Stepper | None", predictor: Predictor, channels: Any, bound: float) -> "Stepper":
        """Go on with a new model and the usual errors in its tracker's ``channels``."""
        own = (before.channels if before else channels).copy()
        own["costs"] = channels["costs"]
        radius = min(spectral_radius(predictor.adjacency), bound)
        now = predictor.now + predictor.origin
        predictor.followers = {channel: follower.steadied(now) for channel, follower in predictor.followers.items()}
        return cls(predictor, own, radius, before.last_intensity if before else 0.0)

    def _baselines(self, time: float, gap: float) -> Floats:
        """A level stays where it was when this model was made."""
        baselines, predictor = self._constants, self.predictor
        for channel, follower in predictor.followers.items():
            course, ends = follower.course, (np.array([time + predictor.origin]), np.array([gap]))
            factor, exposure = (float(values[0]) for values in course.cycle.over(*ends))
            baselines[:, channel] = course.levels[-1] * factor, course.levels[-1] * (exposure / gap if gap else factor)
        return baselines

    def look(self, time: float, code: int, tick: float) -> tuple[float, float, float, float]:
        """Return the intensity, the excitation, the residual and the score of an event. Changes nothing."""
        gap = time - self.predictor.now
        gap = gap if gap > 0 else 0.0
        baselines = self._baselines(time, gap) if self.predictor.followers else self._constants
        return _read(self.predictor.now, gap, tick, code, math.nan, baselines, *self._arrays)

    def take(
        self, time: float, code: int, tick: float, tied: bool, mark: float = math.nan
    ) -> tuple[float, float, float, float]:
        """As ``look``, but add the event, which may be ``tied`` with the last."""
        gap, room, now = time - self.predictor.now, tick, self.predictor.now
        own = self.predictor.productivities.get(code)
        amount = 1.0 if own is None or math.isnan(mark) else float(np.interp(mark, own.marks, own.values))
        if tied:
            room = max(min(gap, 0.0) + tick, 0.0)
            gap = room / (2 + room * self.last_intensity)
            room, self.predictor.now = room - gap, self.predictor.now + gap
        elif gap > 0:
            self.predictor.now = time
        gap = gap if gap > 0 else 0.0
        baselines = self._baselines(time, gap) if self.predictor.followers else self._constants
        reading = _read(now, gap, room, code, amount, baselines, *self._arrays)
        self.last_intensity = reading[0]
        return reading
