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

# The factors on the three parts. The first five expect far more events, and the next two far fewer.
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
MORE, FEWER, ALTERNATIVES = 5, 7, len(_ALTERNATIVES)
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
_YOUTH = 250.0
# Alarms that come close together raise the thresholds, once there have been this many.
_FREE_ALARMS = 4.0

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
        ("cusum", float, (ALTERNATIVES,)),
        ("run_events", float, (ALTERNATIVES,)),  # since each CUSUM was last zero
        ("run_gaps", float, (ALTERNATIVES,)),
        ("recent", float, (2, 3)),  # Σ s_j and Σ e_j, since the usual errors were last revised
        ("past", float, (2, 3)),  # and before
        ("costs", float, (3, ALTERNATIVES)),  # each f_j − 1, with what the usual errors add to it
        ("open", bool),  # whether there is an episode, which the rest describes
        ("lead", np.int64),  # the alternative that opened it
        ("told", np.int64),  # the kind of alarm that it has raised
        ("open_events", float),
        ("open_gaps", float),
        ("held_until", float),  # in usual gaps
        ("patience", float),  # events that it may go on for after that
        ("suspects", np.uint8, (ALTERNATIVES,)),  # 1 for each alternative that may yet show it to be a change
    ],
    align=True,
)
Channel = Any


@compiled
def threshold(channel: Channel, level: float, run: float) -> float:
    """The evidence that a run of this many events must show, where a true model would need ``level``."""
    doubt = _YOUTH / (channel.learned + 1e-9) + 2 * run / (min(channel.learned, channel.trust) + 1e-9)
    return float(level * (1 + doubt) * (1 + 0.5 * max(channel.recent_alarms - _FREE_ALARMS, 0.0)))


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
def leader(channel: Channel, level: float) -> int:
    """The alternative with the most evidence, of those past their threshold, or −1."""
    lead, most = -1, level
    for k in range(ALTERNATIVES):
        if channel.cusum[k] > most and channel.cusum[k] > threshold(channel, level, channel.run_events[k]):
            lead, most = k, channel.cusum[k]
    return lead
