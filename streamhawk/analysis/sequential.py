"""From evidence to alarms, one for each episode.

An episode opens when a rival passes its threshold, or when a gap grows too long. A silence or a steep burst is told at
once. Then the episode is *held* for a while, after which fresh evidence has to *confirm* it as a change. One that
ends instead is told then, unless it has been already.
"""

import math
from typing import Any

import numpy as np

from streamhawk.analysis.evidence import FEWER, MORE, RIVALS, Channel, clear, distrust, threshold, weigh
from streamhawk.analysis.goodness import count_residual
from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.compiled import compiled

# What an entry can lead to. After DAMAGE, an episode has ended that will bend the next fit.
NOTHING, BURST, SILENCE, LULL, CHANGE, DAMAGE = range(6)
CALM, _HELD, _CONFIRMING = range(3)

# A burst is steep if its events come at this many times the usual rate.
_STEEP = 8.0
# How long an episode is held, and a steep burst, in usual gaps. Neither is held for more than so many events.
_HOLD, _BURST_HOLD, _MOST_HELD = 30.0, 100.0, 2000.0
# Added to the level of each test, so that together they stay below the false-alarm rate.
_SILENCE_MARGIN, _RIVAL_MARGIN = 1.2, 0.3
_LEAST_TRUST = 64.0


@compiled
def overdue(channels: Any, level: float) -> int:
    """Return a channel that has been silent for too long: ``len(channels)`` for all of them, or −1 for none."""
    level, together, found = level + _SILENCE_MARGIN, 0.0, -1
    for i in range(len(channels)):
        channel = channels[i]
        if not (channel.silent or channel.told == SILENCE):
            limit = threshold(channel, level, 0.0)
            together += channel.hush / limit
            found = i if channel.base + channel.excited > limit else found
    return len(channels) if together > 1 else found


@compiled
def fall_silent(channels: Any, which: int, time: float) -> float:
    """Note the silence that ``overdue`` found, and return how many events were expected in it."""
    expected = 0.0
    for i in range(len(channels)):
        channel = channels[i]
        if which == i or which == len(channels):
            expected += channel.base + channel.excited if which == i else channel.hush
            channel.silent, channel.silent_at = 1.0, time
            channel.strain += 1
    return expected


@compiled
def _open(channel: Channel, lead: int, told: int) -> None:
    if channel.phase == CALM:
        channel.open_events, channel.open_gaps = channel.start_events[lead], channel.start_gaps[lead]
    channel.phase, channel.lead, channel.told = _HELD, lead, told
    channel.until = channel.gaps + (_BURST_HOLD if told == BURST else _HOLD)
    channel.patience = max(100.0, 3 * (channel.events - channel.start_events[lead]))


@compiled
def _close(channel: Channel) -> int:
    """End an episode that did not last. The engine has learned it, so the model deserves less trust for a while."""
    excess = abs(channel.events - channel.open_events - (channel.gaps - channel.open_gaps))
    bend = excess / (channel.learned + 1)
    channel.damage += excess
    distrust(channel, max(4 / (bend**2 + 1e-30), _LEAST_TRUST))
    told, channel.phase, channel.told = channel.told, CALM, NOTHING
    clear(channel)
    if not told and channel.lead < FEWER:
        return BURST if channel.lead < MORE else LULL
    return DAMAGE if bend > 0.02 else NOTHING


@compiled
def _leader(channel: Channel, level: float) -> int:
    """The rival with the most evidence, of those past their threshold, or −1."""
    lead, most = -1, level
    for k in range(RIVALS):
        value = channel.evidence[k]
        if value > most and value > threshold(channel, level, channel.events - channel.start_events[k]):
            lead, most = k, value
    return lead


@compiled
def _decide(channel: Channel, level: float) -> int:
    """Move a channel on through its phases, after one of its events."""
    lead = _leader(channel, level)
    if lead >= 0 and not channel.told:
        steep = channel.events - channel.start_events[lead] > _STEEP * (channel.gaps - channel.start_gaps[lead])
        if steep and lead < (MORE if channel.phase == CALM else 1):
            _open(channel, lead, BURST)
            return BURST
        if channel.phase == CALM:
            _open(channel, lead, NOTHING)
    if channel.phase == _HELD:
        # Capped, the evidence drains soon after an episode ends, however large it was.
        cap, left = max(level, 12.0), 0.0
        for k in range(FEWER):
            channel.evidence[k] = min(channel.evidence[k], cap)
            left = max(left, channel.evidence[k]) if (k < MORE) == (channel.lead < MORE) else left
        if channel.lead < FEWER and left < level / 4:
            return _close(channel)
        if channel.gaps > channel.until or channel.events > channel.open_events + channel.patience + _MOST_HELD:
            channel.phase, channel.until = _CONFIRMING, channel.events + channel.patience
            clear(channel)
    elif channel.phase == _CONFIRMING:
        lead = _leader(channel, max(level / 2, 7.0))
        if lead >= 0:
            events, gaps = channel.events - channel.start_events[lead], channel.gaps - channel.start_gaps[lead]
            # One more short burst, or one more long gap, does not show that anything lasts.
            if min(events, gaps) > 10 or events > _MOST_HELD / 4:
                return CHANGE
        if channel.events > channel.until + (_MOST_HELD if lead >= 0 else 0.0):
            return _close(channel)
    return NOTHING


@compiled
def _take(channel: Channel, time: float, baseline: float, intensity: float, level: float) -> int:
    """Judge an event of this channel."""
    base, excited = channel.base, channel.excited
    channel.base = channel.excited = 0.0
    # An alarm from ``advance`` can be ahead of events that the clock was still holding.
    ends_silence = channel.silent and time >= channel.silent_at
    if ends_silence and channel.phase == CALM:
        clear(channel)
    channel.events += 1
    channel.gaps += base / baseline * channel.rate
    channel.strain = max(channel.strain - 1 / 4000 - 20 * math.exp(-level), 0.0) if channel.strain else 0.0
    if ends_silence:
        _open(channel, MORE, SILENCE)
        clear(channel)
        channel.silent, channel.evidence[MORE] = 0.0, level
        return NOTHING
    most = weigh(channel, base, excited, baseline / intensity, channel.phase == CALM)
    return _decide(channel, level + _RIVAL_MARGIN) if most > level or channel.phase != CALM else NOTHING


@compiled
def scan(
    times: Floats,
    codes: Codes,
    now: float,
    trace: Floats,
    baselines: Floats,
    level: float,
    channels: Any,
    histogram: Floats,
) -> tuple[int, int, Any, float]:
    """Test entries until one leads to something. Returns how many were taken, what, in which channel, and its size.

    ``trace`` is what ``compiled.trace`` wrote, and ``level`` is ``−log`` of the false-alarm rate. An entry that shows a
    silence is not taken: offer it again, with ``now`` at its own time. The size is the events that were expected in a
    silence, and otherwise the episode's rate over the usual one.
    """
    for r in range(len(times)):
        longest = 0.0
        for i in range(len(channels)):
            channel, base = channels[i], baselines[i] * (times[r] - now)
            channel.base += base
            channel.excited += trace[r, i, 1]
            channel.hush += base + trace[r, i, 1]
            trace[r, i, 1], longest = 0.0, max(longest, channel.base + channel.excited, channel.hush * len(channels))
        now, code = times[r], codes[r]
        which = overdue(channels, level) if longest > level else -1
        if which >= 0:
            return r, SILENCE, which, fall_silent(channels, which, now)
        if code < 0:
            continue
        for i in range(len(channels)):
            channels[i].hush = 0.0
        channel = channels[code]
        count_residual(histogram, channel.base + channel.excited)
        kind = _take(channel, now, baselines[code], baselines[code] + trace[r, code, 0], level)
        if kind == BURST and _bursting(channels) > (channel.told == BURST):
            kind = NOTHING
        if kind != NOTHING:
            channel.strain += kind != DAMAGE
            ratio = (channel.events - channel.open_events) / max(channel.gaps - channel.open_gaps, 1e-9)
            return r + 1, kind, np.int64(code), ratio
    return len(times), NOTHING, 0, 0.0


@compiled
def _bursting(channels: Any) -> int:
    """The channels in a burst that has been told. A burst in one more belongs to the same episode."""
    count = 0
    for i in range(len(channels)):
        count += channels[i].told == BURST
    return count


@compiled
def start_over(channels: Any, changed: bool) -> None:
    """Drop every episode and all evidence. If the stream has ``changed``, the model's record goes too."""
    for i in range(len(channels)):
        channel = channels[i]
        channel.phase, channel.told = CALM, NOTHING
        clear(channel)
        if changed:
            distrust(channel, _LEAST_TRUST / 4)
        else:
            channel.base = channel.excited = channel.hush = channel.silent = 0.0
