"""From evidence to alarms, one for each episode.

An episode opens when an alternative passes its threshold, or when a gap grows too long. A silence or a steep burst is
told at once. The alternatives that fit the episode become its *suspects*, and each starts a fresh sequential test: it
is dismissed if its evidence drains, and shows a change if its evidence grows after the episode has been held for a
while. An episode that runs out of suspects is told then, unless it has been already.
"""

import math
from typing import Any

import numpy as np

from streamhawk.analysis.cusum import ALTERNATIVES, FEWER, MORE, Channel, distrust, leader, reset, threshold, weigh
from streamhawk.analysis.goodness import count_by_time, count_residual
from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.model.predictor import BASELINE, EXCITATION, EXCITED, ROUTINE

# What an entry can lead to. After BENT_FIT, an episode has ended that will bend the next fit. An episode that is
# JOINED to another channel's burst needs no alarm of its own.
NOTHING, BURST, SILENCE, LULL, CHANGE, BENT_FIT, JOINED = range(7)

# A burst is steep if its events come at this many times the usual rate.
_STEEP = 8.0
# For how many usual gaps from its start an episode is held, and a steep burst. Neither for more than so many events.
_HOLD, _BURST_HOLD, MOST_HELD = 45.0, 100.0, 20_000
# The evidence that a suspect starts with, the least that it must add, and the least that opening and adding come to.
_CREDIT, _CONFIRMATION, _CHANGE = 7.0, 5.0, 20.0
# Added to the level of each test, so that together they stay below the false-alarm rate.
_SILENCE_MARGIN, _CUSUM_MARGIN = 1.5, 1.2
_LEAST_TRUST = 64.0
# Episodes that add or withhold this share of the events bend the model.
BENT = 0.02
# Alarms per event that never raise the thresholds, besides those that the false-alarm rate explains.
_FREE_RATE = 1 / 4000


@compiled
def overdue(channels: Any, level: float) -> int:
    """Return a channel that has been silent for too long: ``len(channels)`` for all of them, or −1 for none."""
    level, together, found, surging = level + _SILENCE_MARGIN, 0.0, -1, False
    for i in range(len(channels)):
        surging |= channels[i].open and channels[i].lead < MORE
    for i in range(len(channels)):
        channel = channels[i]
        if not (channel.silent or channel.told == SILENCE):
            # The children that a burst should have had, and did not, are no news.
            expected, limit = channel.base + channel.excited * (not surging), threshold(channel, level, 0.0)
            together += min(channel.since_any, expected) / limit
            found = i if expected > limit else found
    return len(channels) if together > 1 else found


@compiled
def fall_silent(channels: Any, which: int, time: float) -> float:
    """Note the silence that ``overdue`` found, and return how many events were expected in it."""
    expected = 0.0
    for i in range(len(channels)):
        channel = channels[i]
        if which == i or which == len(channels):
            expected += channel.base + channel.excited if which == i else channel.since_any
            channel.silent, channel.silent_at = True, time
            channel.recent_alarms += 1
    return expected


@compiled
def _open(channel: Channel, lead: int, told: int) -> None:
    """Start an episode, or start it again as one that has been told."""
    start, most = channel.gaps - channel.run_gaps[lead], channel.cusum[lead]
    if not channel.open:
        channel.open_events, channel.open_gaps = channel.events - channel.run_events[lead], start
    channel.open, channel.lead, channel.told = True, lead, told
    channel.held_until = start + (_BURST_HOLD if told == BURST else _HOLD)
    channel.patience = max(200.0, 4 * channel.run_events[lead])
    for k in range(ALTERNATIVES):
        if told == NOTHING:
            channel.suspects[k] = channel.cusum[k] > 0.6 * most
        else:
            channel.suspects[k] = k < MORE if told == BURST else MORE <= k < FEWER
        if channel.suspects[k]:
            reset(channel, k, _CREDIT)


@compiled
def _close(channel: Channel, level: float) -> int:
    """End an episode that did not last. The engine has learned it, so the model deserves less trust for a while."""
    excess = abs(channel.events - channel.open_events - (channel.gaps - channel.open_gaps))
    bend = excess / (channel.learned + 1)
    channel.excess_events += excess
    distrust(channel, max(4 / (bend**2 + 1e-30), _LEAST_TRUST))
    told, channel.open, channel.told = channel.told, False, NOTHING
    for k in range(ALTERNATIVES):
        # What looked like a burst may be the start of a fainter change.
        reset(channel, k, min(channel.cusum[k], level / 2) * (k >= FEWER))
    if not told and channel.lead < FEWER:
        return BURST if channel.lead < MORE else LULL
    return BENT_FIT if bend > BENT else NOTHING


@compiled
def _follow(channel: Channel, level: float) -> int:
    """Test the suspects of an open episode."""
    held = channel.gaps < channel.held_until and channel.events < channel.open_events + MOST_HELD
    channel.patience -= not held
    left = False
    for k in range(ALTERNATIVES):
        channel.suspects[k] &= channel.cusum[k] > 0
        left |= channel.suspects[k] > 0
        if channel.suspects[k] and held:
            # Capped, the evidence drains soon after an episode ends, however large it was.
            reset(channel, k, min(channel.cusum[k], _CREDIT))
        elif channel.suspects[k]:
            events, gaps = channel.run_events[k], channel.run_gaps[k]
            needed = _CREDIT + threshold(channel, max(_CHANGE - level, _CONFIRMATION), events)
            if min(events, gaps) < 8 and events < MOST_HELD / 20:
                # One more short burst, or one more long gap, does not show that anything lasts.
                channel.cusum[k] = min(channel.cusum[k], _CREDIT + _CONFIRMATION / 2)
                channel.patience = max(channel.patience, 100.0)
            elif channel.cusum[k] > needed:
                return CHANGE
    return NOTHING if left and channel.patience > 0 else _close(channel, level)


@compiled
def _decide(channel: Channel, level: float) -> int:
    """Open or follow an episode, after one of the channel's events."""
    for k in range(0 if channel.told else MORE):
        # Within an episode only the steepest alternative is asked, or a long one would look steep by chance.
        steep = channel.run_events[k] > _STEEP * channel.run_gaps[k] and (k == 0 or not channel.open)
        if steep and channel.cusum[k] > threshold(channel, level, channel.run_events[k]):
            _open(channel, k, BURST)
            return BURST
    if channel.open:
        return _follow(channel, level)
    lead = leader(channel, level)
    if lead >= 0:
        _open(channel, lead, NOTHING)
    return NOTHING


@compiled
def _take(channel: Channel, time: float, baseline: float, share: float, level: float) -> int:
    """Judge an event of this channel. ``share`` of its intensity came from a baseline whose mean is ``baseline``."""
    base, excited, gaps = channel.base, channel.excited, channel.base / baseline * channel.rate
    channel.base = channel.excited = 0.0
    channel.events += 1
    channel.gaps += gaps
    if channel.recent_alarms:
        channel.recent_alarms = max(channel.recent_alarms - _FREE_RATE - 20 * math.exp(-level), 0.0)
    # An alarm from ``advance`` can be ahead of events that the clock was still holding.
    if channel.silent and time >= channel.silent_at:
        for k in range(ALTERNATIVES):
            reset(channel, k, 0.0)
        channel.silent, channel.run_gaps[MORE] = False, gaps
        _open(channel, MORE, SILENCE)
        return NOTHING
    most = weigh(channel, base, excited, share, gaps, not channel.open)
    return _decide(channel, level + _CUSUM_MARGIN) if most > level or channel.open else NOTHING


@compiled
def _told_elsewhere(channels: Any, code: Any) -> bool:
    """Whether another channel is in a burst that has been told. What this one does then is of the same episode."""
    found = False
    for i in range(len(channels)):
        found |= i != code and channels[i].told == BURST
    return found


@compiled
def scan(
    times: Floats,
    codes: Codes,
    trace: Floats,
    baselines: Floats,
    level: float,
    channels: Any,
    histogram: tuple[Floats, Floats],
) -> tuple[int, int, Any, float]:
    """Test entries until one leads to something. Returns how many were taken, what, in which channel, and its size.

    ``trace`` is what ``Predictor.trace`` returned, and ``level`` is ``−log`` of the false-alarm rate. An entry that
    shows a silence is not taken: offer it again. The size is the events that were
    expected in a silence, and otherwise the episode's rate over the usual one.
    """
    for r in range(len(times)):
        longest = 0.0
        for i in range(len(channels)):
            channel, base, excited = channels[i], trace[r, i, ROUTINE], trace[r, i, EXCITED]
            channel.base += base
            channel.excited += excited
            channel.since_any += base + excited
            trace[r, i, ROUTINE] = trace[r, i, EXCITED] = 0.0
            longest = max(longest, channel.base + channel.excited, channel.since_any * len(channels))
        now, code = times[r], np.int64(codes[r])
        which = overdue(channels, level) if longest > level else -1
        if which >= 0:
            return r, SILENCE, which, fall_silent(channels, which, now)
        if code < 0:
            continue
        for i in range(len(channels)):
            channels[i].since_any = 0.0
        channel = channels[code]
        count_residual(histogram[0], channel.base + channel.excited)
        count_by_time(histogram[1], channel.base + channel.excited, now)
        share = trace[r, code, BASELINE] / (trace[r, code, BASELINE] + trace[r, code, EXCITATION])
        kind = _take(channel, now, baselines[code], share, level)
        if (channel.open or kind == BURST) and _told_elsewhere(channels, code):
            kind = NOTHING if kind == BURST else kind
            channel.told = channel.told or (JOINED if channel.open else NOTHING)
        if kind != NOTHING:
            channel.recent_alarms += kind != BENT_FIT
            ratio = (channel.events - channel.open_events) / max(channel.gaps - channel.open_gaps, 1e-9)
            return r + 1, kind, code, ratio
    return len(times), NOTHING, 0, 0.0


@compiled
def start_over(channels: Any, changed: bool) -> None:
    """Drop every episode and all evidence. If the stream has ``changed``, the model's record goes too."""
    for i in range(len(channels)):
        channel = channels[i]
        channel.open, channel.told = False, NOTHING
        for k in range(ALTERNATIVES):
            reset(channel, k, 0.0)
        if changed:
            distrust(channel, _LEAST_TRUST / 4)
        else:
            channel.base = channel.excited = channel.since_any = 0.0
            channel.silent = False
