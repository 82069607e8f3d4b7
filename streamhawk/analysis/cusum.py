"""Whether one channel has left its model: a CUSUM (Page, 1954) of the log-likelihood ratio to each alternative.

The intensity has three *parts*: the baseline, the excitation, and whatever falls early in a gap. An alternative
multiplies each by a factor ``f_j``. If an event is owed to the parts in the shares ``s_j``, after they expected ``e_j``
events, the alternative gains

    log(1 + Σ (f_j − 1) s_j) − Σ (f_j − 1) e_j

Under the true model a CUSUM of such gains passes ``h`` less than once in ``e^h`` events. A fitted model is not the
true one, and two things allow for that. Over a run of ``m`` events, the error of a fit to ``n`` adds a variance in
proportion to ``m/n``, so the threshold grows likewise. And where a part has always been off, as with a kernel of the
wrong shape, an alternative has to beat that usual error too.
"""

import math
from typing import Any

import numpy as np

from streamhawk.core.compiler.jit import compiled
from streamhawk.core.compiler.simd import WIDTH, equal, fill, larger, largest, load, store

# The factors on the three parts. The first five expect far more events, and the next two far fewer. After four
# more of the level, the rest are of the shape.
_ALTERNATIVES = np.array(
    [
        (30, 30, 1),
        (5, 5, 1),
        (2, 2, 1),
        (12, 1, 1),
        (3.5, 1, 1),
        (0.3, 1, 1),
        (0.4, 0.4, 1),
        (1.6, 1, 1),
        (0.6, 1, 1),
        (1.2, 1.2, 1),
        (0.83, 0.83, 1),
        (0.5, 1.4, 1),
        (1.8, 0.65, 1),
        (1, 0.6, 1),
        (1, 1, 1.7),
        (1, 1, 0.55),
    ]
)
MORE, FEWER, LEVELS, ALTERNATIVES = 5, 7, 11, len(_ALTERNATIVES)
# Added to each alternative's level, so that together they stay below the false-alarm rate. A mild alternative passes a
# level h less than once in 5 e^h events. The milder surge of the baseline, slowest to show, has the largest share.
_MARGINS = np.where(np.arange(ALTERNATIVES) == MORE - 1, -1.25, 2.5)
LOWEST_MARGIN = float(_MARGINS.min())
#: An episode is told if its rate is off by this factor, whichever alternative saw it.
FAR_OFF = 1.6
# The logarithms come from a table over the baseline's share, with straight lines between its rows.
_STEPS = 128
_LOGS = np.log(
    _ALTERNATIVES[:, 1]
    + np.outer(np.minimum(np.arange(_STEPS + 2) / _STEPS, 1), _ALTERNATIVES[:, 0] - _ALTERNATIVES[:, 1])
)
_EARLY_LOGS = np.log(_ALTERNATIVES[:, 2])
# A gap is early until this many events were expected in it.
_EARLY = 0.25
# A young model lacks whole links and time scales. Until it has seen this many events, thresholds are at least doubled.
# From four times as many, the allowance falls faster.
_YOUTH = 250.0
# Each recent alarm beyond the free ones raises the thresholds by this share. So do counts that stray from the model.
FREE_ALARMS, STERNER = 2.0, 0.5

# All that is known of a channel.
CHANNEL = np.dtype(
    [
        ("rate", float),  # the usual one. Its reciprocal is the usual gap
        ("learned", float),  # events behind the model
        ("trust", float),  # events that vouch for the model and its usual errors
        ("recent_alarms", float),
        ("excess_events", float),  # that past episodes added to the statistics, or withheld
        ("events", float),  # so far
        ("gaps", float),  # the time so far, in usual gaps
        ("base", float),  # events that the baseline has expected since the last one
        ("excited", float),  # and the excitation
        ("since_any", float),  # and both, since the last event of any channel
        ("silent", bool),  # whether the present gap has raised an alarm
        ("silent_at", float),
        ("long_gaps", float, (2,)),  # the events expected in the two longest that the model could not explain
        ("has_cycle", bool),
        ("is_unruly", bool),  # whether the stream's counts have strayed further than a model allows
        ("calm", float),  # the longest time over which the stream's counts keep to a model
        ("hold", float),  # the usual gaps after which an episode has lasted
        ("cusum", float, (ALTERNATIVES,)),
        ("run_events", float, (ALTERNATIVES,)),  # since each CUSUM was last zero
        ("run_gaps", float, (ALTERNATIVES,)),
        ("run_start", float, (ALTERNATIVES,)),
        ("recent", float, (2, 3)),  # Σ s_j and Σ e_j, since the usual errors were last revised
        ("past", float, (2, 3)),  # and before
        ("costs", float, (3, ALTERNATIVES)),  # each f_j − 1, with what the usual errors add to it
        ("rebound", float, (2,)),  # a run of many events, or of few, that starts before these times follows an incident
        ("swell", float, (2,)),  # for ``cascade``
        ("open", bool),  # whether there is an episode, which the rest describes
        ("lead", np.int64),  # the alternative that opened it
        ("told", np.int64),  # the kind of alarm that it has raised
        ("open_at", float),
        ("open_events", float),
        ("open_gaps", float),
        ("peak_at", float),  # when it was last going strong
        ("peak_events", float),
        ("peak_gaps", float),
        ("held_until", float),  # in usual gaps
        ("patience", float),  # events that it may go on for after that
        ("aside", float, (ALTERNATIVES,)),  # the evidence for each, when the episode was told
        ("suspects", np.uint8, (ALTERNATIVES,)),  # 1 for each alternative that may yet show it to be a change
    ],
    align=True,
)
Channel = Any


@compiled
def doubted(channel: Channel, level: float, run: float) -> float:
    """The level, raised for the error of the fit."""
    youth, error = _YOUTH / (channel.learned + 1e-9), run / (min(channel.learned, channel.trust) + 1e-9)
    return float(level * (1 + error + (youth + error) * min(4 * youth, 1.0)))


@compiled
def threshold(channel: Channel, level: float, run: float) -> float:
    """The evidence that a run of this many events must show, where a true model would need ``level``."""
    faults = max(channel.recent_alarms - FREE_ALARMS, 0.0) + channel.is_unruly
    return float(doubted(channel, level, run) * (1 + STERNER * faults))


@compiled
def weigh(channel: Channel, base: float, excited: float, share: float, gaps: float, usual: bool) -> float:
    """Add an event, and return the most evidence for any alternative.

    It came ``gaps`` usual gaps after the last, and ``share`` of its intensity was baseline. If it is ``usual``, it
    also counts toward the model's usual errors.
    """
    early, is_early = min(base + excited, _EARLY), 1.0 * (base + excited < _EARLY)
    most: Any = fill(0.0)
    step = int(share * _STEPS) if 0 < share <= 1 else 0
    for k in range(0, ALTERNATIVES, WIDTH):
        low, high = load(_LOGS, step * ALTERNATIVES + k), load(_LOGS, (step + 1) * ALTERNATIVES + k)
        gain = low + (high - low) * (share * _STEPS - step) + load(_EARLY_LOGS, k) * is_early
        cost = load(channel.costs, k) * base + load(channel.costs, ALTERNATIVES + k) * excited
        value = larger(load(channel.cusum, k) + (gain - cost - load(channel.costs, 2 * ALTERNATIVES + k) * early), 0.0)
        alive, most = 1.0 - equal(value, 0.0), larger(most, value)
        store(channel.cusum, k, value)
        store(channel.run_events, k, (load(channel.run_events, k) + 1.0) * alive)
        store(channel.run_gaps, k, (load(channel.run_gaps, k) + gaps) * alive)
    if usual:
        for j, (seen, expected) in enumerate(((share, base), (1 - share, excited), (is_early, early))):
            channel.recent[0, j] += seen
            channel.recent[1, j] += expected
        if channel.recent[0, 0] + channel.recent[0, 1] > max(64.0, channel.trust / 8):
            revise(channel)
    return float(largest(most))


@compiled
def revise(channel: Channel) -> None:
    """Set each part's usual error to what chance cannot explain. It only ever counts against an alternative."""
    channel.trust += channel.recent[0, 0] + channel.recent[0, 1]
    for j in range(3):
        for i in range(2):
            channel.past[i, j] += channel.recent[i, j]
            channel.recent[i, j] = 0.0
        seen, expected = channel.past[0, j], channel.past[1, j] + 1
        error = math.copysign(max(abs(seen - expected) - math.sqrt(expected), 0.0), seen - expected) / expected
        for k in range(ALTERNATIVES):
            channel.costs[j, k] = _ALTERNATIVES[k, j] - 1 + max((_ALTERNATIVES[k, j] - 1) * error, 0.0)


@compiled
def distrust(channel: Channel, trust: float) -> None:
    """Count on no more than ``trust`` events, so that the usual errors are learned anew."""
    kept = min(trust / (channel.trust + 1e-9), 1.0)
    channel.trust *= kept
    for i in range(2):
        for j in range(3):
            channel.past[i, j] *= kept
            channel.recent[i, j] = 0.0


@compiled
def reset(channel: Channel, alternative: int, value: float) -> None:
    """Start a new run of one alternative's CUSUM."""
    channel.cusum[alternative], channel.run_events[alternative], channel.run_gaps[alternative] = value, 0.0, 0.0


@compiled
def date_runs(channel: Channel, time: float) -> None:
    """After an event at ``time``, note that every CUSUM which is at zero starts from there."""
    for k in range(0, ALTERNATIVES, WIDTH):
        idle = equal(load(channel.run_events, k), 0.0)
        store(channel.run_start, k, load(channel.run_start, k) * (1.0 - idle) + idle * time)


@compiled
def leader(channel: Channel, level: float, time: float, first: int, last: int) -> int:
    """Of these alternatives, the one with the most evidence past its threshold, or −1.

    Evidence from a run longer than the stream is ``calm`` says nothing new, and is dropped. So is a lull just after a
    burst, or a surge just after an outage, since a level that moves will have followed those.
    """
    lead, most = -1, 0.0
    for k in range(first, last):
        evidence, needed = channel.cusum[k], level + _MARGINS[k]
        is_few = channel.run_events[k] < channel.run_gaps[k]
        is_rebound = k > 0 and channel.run_start[k] < channel.rebound[int(is_few)]
        if evidence > needed and (is_rebound or time - channel.run_start[k] >= channel.calm):
            reset(channel, k, 0.0)
        elif evidence > most and evidence > threshold(channel, needed, channel.run_events[k]):
            lead, most = k, evidence
    return lead
