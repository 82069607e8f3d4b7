"""Follow the level of a baseline from its events, whether it holds, drifts or steps.

Eight hypotheses run side by side, each with a gamma distribution for the level and a trend. Those of a drifting level
discount their past, over 64 events up to never (West, Harrison and Migon, *Dynamic Generalized Linear Models and
Bayesian Forecasting*, 1985). The first two say that the level has just stepped. Each passes its weight on to the next
as it ages, as run lengths do in Adams and MacKay's *Bayesian Online Changepoint Detection* (2007).

The filter's output at a time depends on earlier events only. So as a regressor it cannot fit noise, and its likelihood
compares fairly with that of a constant. Everything is counted in events, so it follows the stream's own pace.
"""

import math
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats, Indices, require
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.compiler.simd import WIDTH, decay, fill, larger, load, logarithm, shifted, store, total
from streamhawk.core.options import MAX_MAGNITUDE

#: The events that the quickest drifting level remembers. What comes and goes within fewer is left to the kernel.
SHORTEST_MEMORY = 64.0
_MEMORIES = np.array([*[SHORTEST_MEMORY] * 2, *SHORTEST_MEMORY * 3.3 ** np.arange(5), np.inf])
_FIRST, _DRIFTS = 1.0 * (np.arange(WIDTH) == 0), np.arange(WIDTH) >= 2
# The chance, at each event, that a hypothesis ages into the next. A drifting one does so after some 32 of its memories.
_AGEING = np.where(_DRIFTS, 1 / (32 * _MEMORIES), np.resize([1 / 2, 1 / 8], WIDTH))
_RETAINED = np.where(_DRIFTS, 1 - 1 / _MEMORIES, 1.0)
# Holt's gain on the trend, and its damping (Gardner and McKenzie, 1985). They suit smooth drift and random walks.
_TREND_GAINS, _DAMPING = _DRIFTS / _MEMORIES**2, 1 - 0.5 / _MEMORIES
# The steps that a stream is expected to take while its count grows by a factor of e, which makes the cost of allowing
# for them logarithmic. And the chance that one is followed at once by another, as when a silence ends.
_STEPS, _AGAIN = 0.125, 0.25
# The typical level follows the last eighth of the events.
_TYPICAL = 8.0
# A hypothesis that expected this many events in a gap is as good as refuted, and its weight must stay a number.
_REFUTED = 150.0

# The rows of a state. Anchors are the levels just after the last event. The last row holds three numbers: the typical
# level at an event, the events so far, and the factor on the chances to age and to step.
WEIGHTS, SHAPES, LEVELS, ANCHORS, TRENDS, SCALARS = range(6)


class Observed(NamedTuple):
    """Entries of a stream, as the filter takes them."""

    factors: Floats  # the cycle at each
    exposures: Floats  # its integral over the time observed since the one before
    own: Indices  # the positions of the channel's events
    excitation: Floats  # at each of those


class Followed(NamedTuple):
    values: Floats  # the level times the cycle, just before each entry
    integrals: Floats  # of that, since the entry before
    routine: Floats  # for each of the channel's events, the probability that the baseline caused it
    usage: Floats  # the summed weight of each hypothesis at those events


def median_level(exposures: Floats, own: Indices) -> float:
    """The median level over runs of events, which one long silence does not move, or else the mean level."""
    spans = np.diff(np.cumsum(exposures)[own[:: int(SHORTEST_MEMORY)]])
    if len(spans) > 2 and (span := float(np.median(spans))) > 1 / MAX_MAGNITUDE:
        return SHORTEST_MEMORY / span
    return max(len(own), 0.5) / max(float(exposures.sum()), 1 / MAX_MAGNITUDE)


def start(level: float) -> Floats:
    """The state that knows only the level's order of size. Each longer memory is twice as likely as the one before."""
    state = np.zeros((SCALARS + 1, WIDTH))
    state[WEIGHTS] = 2.0 ** np.arange(WIDTH) * _DRIFTS
    state[WEIGHTS] /= state[WEIGHTS].sum()
    state[SHAPES], state[LEVELS : ANCHORS + 1], state[SCALARS, :3] = 1.0, level, (level, SHORTEST_MEMORY, 1.0)
    return state


def checked(state: Floats) -> Floats:
    """Return a state that was stored."""
    require(state, (SCALARS + 1, WIDTH))
    positive = np.append(state[SHAPES : ANCHORS + 1], state[SCALARS, :2])
    if not (positive.min() > 0 and state[WEIGHTS].min() >= 0 and math.isclose(state[WEIGHTS].sum(), 1, rel_tol=1e-6)):
        raise ValueError("the state of a level is not consistent")
    return state


def mean(state: Floats) -> float:
    return float(state[WEIGHTS] @ state[LEVELS])


def variance(state: Floats) -> float:
    """The variance of the level, over its mean squared."""
    return float(state[WEIGHTS] @ ((state[LEVELS] / mean(state)) ** 2 * (1 + 1 / state[SHAPES]))) - 1


def freedom(usage: Floats) -> float:
    """The number of independent values that the level has taken, given the summed weights of the hypotheses."""
    return float(usage @ (1 / _MEMORIES))


def usual_memory(usage: Floats) -> float:
    """The geometric mean of the memory, which the quick recovery from a step hardly moves."""
    longest = max(float(usage.sum()), _MEMORIES[-2])
    return math.exp((usage @ np.log(np.minimum(_MEMORIES, longest)) + math.log(longest)) / (usage.sum() + 1))


def scaled(state: Floats, factor: float) -> Floats:
    twin = state.copy()
    twin[LEVELS : ANCHORS + 1] *= factor
    twin[SCALARS, 0] *= factor
    return twin


def steadied(state: Floats, memory: float, share: float) -> Floats:
    """Return a state that drifts at about this ``memory`` and never steps, so that a sudden change stays a surprise."""
    lane, twin = max(int(_MEMORIES.searchsorted(memory, "right")) - 1, 2), start(mean(state))
    twin[WEIGHTS], twin[SCALARS, 2] = np.arange(WIDTH) == lane, 0.0
    twin[SHAPES], twin[TRENDS, lane] = min(_MEMORIES[lane], memory) * share, state[TRENDS, lane] * state[WEIGHTS, lane]
    return twin


def follow(state: Floats, gaps: Observed, share: float) -> Followed:
    """Run the filter in place. The baseline is ``share`` times the level times the cycle."""
    size = len(gaps.factors)
    out = Followed(np.empty(size), np.empty(size), np.empty(len(gaps.own)), np.empty(WIDTH))
    _follow(state, gaps, share, out)
    return out


@compiled
def _follow(state: Floats, gaps: Observed, share: float, out: Followed) -> None:
    weights, shapes = load(state, WEIGHTS * WIDTH), load(state, SHAPES * WIDTH)
    levels, anchors = load(state, LEVELS * WIDTH), load(state, ANCHORS * WIDTH)
    trends = load(state, TRENDS * WIDTH)
    typical, count, moves = state[SCALARS, 0], state[SCALARS, 1], state[SCALARS, 2]
    ageing, usage, event = load(_AGEING, 0) * moves, fill(0.0), 0
    for r in range(len(gaps.factors)):
        # With a gamma level, the chance of no event is a power law, and the level sinks as the gap goes on.
        growth = 1.0 + levels / shapes * (share * gaps.exposures[r])
        weights = weights * decay(larger(logarithm(growth) * shapes * -1.0, -_REFUTED) * -1.0)
        survival, levels = total(weights), levels / growth
        level = total(weights * levels) / survival
        out.values[r], out.integrals[r] = level * gaps.factors[r], max(-math.log(survival), 0.0) / share
        if event == len(gaps.own) or gaps.own[event] != r:
            weights = weights * (1 / survival)
            continue
        scale, excitation = share * gaps.factors[r], gaps.excitation[event]
        intensities, intensity = levels * scale + excitation, level * scale + excitation
        weights, routine = weights * intensities * (1 / (survival * intensity)), levels * scale / intensities
        out.routine[event], event, usage = level * scale / intensity, event + 1, usage + weights

        # The posterior is a mixture of two gamma distributions. Keep its mean and variance, and discount it.
        counted = shapes + routine
        levels = levels * counted / shapes
        trends = trends + load(_TREND_GAINS, 0) * shapes * (levels - anchors) / (anchors * share)
        levels = larger(levels * larger(1.0 + trends, 0.5), 1 / MAX_MAGNITUDE**2)
        shapes = larger(counted * counted / (counted + routine * (1.0 - routine)) * load(_RETAINED, 0), 1.0)

        # Each hypothesis takes in weight from the one before, and the first from a step to about the typical level.
        count += 1
        typical += (level - typical) * (_TYPICAL / count)
        hazard, again = moves * _STEPS / count, weights * load(_FIRST, 0) * _AGAIN
        arriving = shifted(weights * ageing, hazard) + again
        weights = weights * (1.0 - ageing) - again + arriving
        young, weights = arriving / (weights + 1 / MAX_MAGNITUDE**2), weights * (1 / (1 + hazard))
        shapes = shapes + (shifted(shapes, 1.0) - shapes) * young
        anchors = levels = levels * (1.0 - young) + shifted(levels, typical) * young
        trends = trends * (1.0 - young) * load(_DAMPING, 0)
    store(state, WEIGHTS * WIDTH, weights)
    store(state, SHAPES * WIDTH, shapes)
    store(state, LEVELS * WIDTH, levels)
    store(state, ANCHORS * WIDTH, anchors)
    store(state, TRENDS * WIDTH, trends)
    state[SCALARS, 0], state[SCALARS, 1] = typical, count
    store(out.usage, 0, usage)
