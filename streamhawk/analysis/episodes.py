"""From the model's evidence to episodes.

An episode opens when an alternative passes its threshold, or when a gap grows too long. If the rate is far off, it is
told at once. The alternatives that fit the episode become its *suspects*, and each starts a fresh sequential test: it
is dismissed if its evidence drains, and shows a change if its evidence grows after the episode has lasted. An episode
that runs out of suspects is over.
"""

import math
from typing import Any

import numpy as np

from streamhawk.analysis import cascade, timers
from streamhawk.analysis.cusum import (
    ALTERNATIVES,
    FAR_OFF,
    FEWER,
    LEVELS,
    LOWEST_MARGIN,
    MORE,
    STERNER,
    Channel,
    date_runs,
    distrust,
    doubted,
    leader,
    reset,
    threshold,
    weigh,
)
from streamhawk.analysis.goodness import count_by_time, count_residual
from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.model.predictor import BASELINE, EXCITATION, EXCITED, ROUTINE

# What an episode has been told as, and what an entry can lead to. After NEWS, a test has opened or closed. After
# BENT_FIT, an episode has ended that will bend the next fit.
NOTHING, BURST, SILENCE, NEWS, CHANGE, BENT_FIT = range(6)

# The fewest usual gaps from its start for which an episode is held, and a burst. A cascade is held this many times as
# long, since a restart would lose the evidence for it.
_HOLD, _BURST_HOLD, _CASCADE_HOLD = 45.0, 100.0, 8.0
# Only an episode whose rate is off by this factor can be an incident. Any other is held for the least time.
_OFF = 1.25
# The evidence that a suspect starts with, the least that it must add, and the least that opening and adding come to.
_CREDIT, _CONFIRMATION, _CHANGE = 7.0, 5.0, 19.0
# After a gap, only the events to come can show that the stream is still slow. A few usual ones dismiss that.
_GAP_CREDIT = 3.0
# A silence takes a seventh of the false-alarm rate, so its level is higher by this.
_SILENCE_MARGIN = 2.0
# A silence must be this many times as long as the second longest gap that the model could not explain.
_BEYOND = 1.5
_LEAST_TRUST = 64.0
# An episode that is left to the counts is not told again for this many times its length.
_LEFT = 8.0
# Episodes that add or withhold this share of the events bend the model.
BENT = 0.02
# Alarms per event that never raise the thresholds, besides those that the false-alarm rate explains.
_FREE_RATE = 1e-5


@compiled
def _longest_gap(channel: Channel, level: float) -> float:
    """In events expected."""
    needed = doubted(channel, level + _SILENCE_MARGIN, 0.0) * (1 + STERNER * channel.is_unruly)
    return float(max(needed, _BEYOND * channel.long_gaps[1]))


@compiled
def overdue(channels: Any, own_timers: Any, time: float, level: float) -> int:
    """Return a channel that has been silent for too long: ``len(channels)`` for all of them, or −1 for none."""
    together, found, surging = 0.0, -1, False
    for i in range(len(channels)):
        surging |= channels[i].open and channels[i].lead < MORE
    for i in range(len(channels)):
        channel = channels[i]
        may_rest = not channel.has_cycle and timers.is_familiar(own_timers[i], time)
        if not (channel.silent or may_rest or timers.is_regular(own_timers[i])):
            # The children that a burst should have had, and did not, are no news.
            expected, limit = channel.base + channel.excited * (not surging), _longest_gap(channel, level)
            together += min(channel.since_any, expected) / limit
            found = i if expected > limit else found
    return len(channels) if together > 1 else found


@compiled
def fall_silent(channels: Any, which: int, time: float) -> None:
    """Note the silence that ``overdue`` found."""
    for i in range(len(channels)):
        if (which == i or which == len(channels)) and not channels[i].silent:
            channels[i].silent, channels[i].silent_at = True, time


@compiled
def stretch(own_cascade: Any) -> float:
    return _CASCADE_HOLD if own_cascade.credit > 0 and (own_cascade.told or own_cascade.suspected) else 1.0


@compiled
def _peak(channel: Channel, time: float) -> None:
    channel.peak_at, channel.peak_events, channel.peak_gaps = time, channel.events, channel.gaps


@compiled
def _open(channel: Channel, lead: int, time: float, level: float, credit: float) -> None:
    """Start an episode, or start it again as one that is told."""
    events, gaps, most = channel.run_events[lead], channel.run_gaps[lead], channel.cusum[lead]
    is_more = (lead < MORE and events > gaps) or events > FAR_OFF * gaps
    told = (
        BURST
        if is_more
        else SILENCE
        if (MORE <= lead < FEWER and events < gaps) or gaps > FAR_OFF * events
        else NOTHING
    )
    for k in range(LEVELS, ALTERNATIVES):
        # An incident says nothing of the shape. What was a suspect before it is opened again afterwards.
        was_suspect = channel.open and not channel.told and channel.suspects[k]
        channel.aside[k] = (2 * level if was_suspect else min(channel.cusum[k], level)) * (told > 0)
    channel.open, channel.lead, channel.told = True, lead, told
    channel.open_at, channel.open_events, channel.open_gaps = (
        channel.run_start[lead],
        channel.events - events,
        channel.gaps - gaps,
    )
    # A drift detector has no hold of its own, and waits no longer for a burst.
    channel.held_until = max(_BURST_HOLD if told == BURST and channel.hold > 0 else _HOLD, channel.hold)
    channel.patience = max(200.0, 4 * events)
    channel.recent_alarms += credit == _CREDIT and told > 0
    _peak(channel, time)
    for k in range(ALTERNATIVES):
        is_alike = (told == BURST and k < MORE) or (told == SILENCE and MORE <= k < FEWER)
        channel.suspects[k] = is_alike or (credit == _CREDIT and channel.cusum[k] > 0.6 * most)
        if channel.suspects[k]:
            reset(channel, k, credit)


@compiled
def _close(channel: Channel, time: float, level: float) -> int:
    """End an episode that did not last. The engine has learned it, so the model deserves less trust for a while."""
    excess = abs(channel.events - channel.open_events - (channel.gaps - channel.open_gaps))
    bend = excess / (channel.learned + 1)
    channel.excess_events += excess
    distrust(channel, max(4 / (bend**2 + 1e-30), _LEAST_TRUST))
    if channel.told == BURST:
        channel.rebound[1] = 2 * time - channel.open_at
    told, channel.open, channel.told = channel.told, False, NOTHING
    for k in range(ALTERNATIVES):
        # What looked like a burst may be the start of a fainter change.
        reset(channel, k, max(min(channel.cusum[k], level / 2) * (k >= FEWER), channel.aside[k]))
        channel.run_start[k] = time
    return BENT_FIT if bend > BENT else NEWS if told else NOTHING


@compiled
def _follow(channel: Channel, time: float, level: float, longer: float) -> int:
    """Test the suspects of an open episode, which is held ``longer`` times as long as usual."""
    events, gaps = channel.events - channel.open_events, channel.gaps - channel.open_gaps
    is_off = max(events, gaps) > _OFF * min(events, gaps)
    held = gaps < (channel.held_until * longer if is_off else _HOLD)
    channel.patience -= not held
    left = False
    for k in range(ALTERNATIVES):
        channel.suspects[k] &= channel.cusum[k] > 0
        left |= channel.suspects[k] > 0
        if k == channel.lead and channel.cusum[k] > _CREDIT:
            _peak(channel, time)
        if channel.suspects[k] and held:
            # Capped, the evidence drains soon after an episode ends, however large it was.
            reset(channel, k, min(channel.cusum[k], _CREDIT))
        elif channel.suspects[k]:
            events, gaps = channel.run_events[k], channel.run_gaps[k]
            needed = _CREDIT + threshold(channel, max(_CHANGE - level, _CONFIRMATION), events)
            if min(events, gaps) < 8 and events < 1000:
                # One more short burst, or one more long gap, does not show that anything lasts.
                channel.cusum[k] = min(channel.cusum[k], _CREDIT + _CONFIRMATION / 2)
                channel.patience = max(channel.patience, 100.0)
            elif channel.cusum[k] > needed:
                # Over a time in which the counts often stray, only they can say what is new. So leave it to them.
                if time - channel.open_at < channel.calm:
                    return CHANGE
                channel.rebound[int(events < gaps)] = time + _LEFT * (time - channel.open_at)
                return _close(channel, time, level)
    return NOTHING if left and channel.patience > 0 else _close(channel, time, level)


@compiled
def _decide(channel: Channel, time: float, level: float, is_regular: bool, longer: float) -> int:
    """Open or follow an episode, after one of the channel's events. A timer's gaps never have a model's shape."""
    first, last = 0, LEVELS if is_regular else ALTERNATIVES
    if channel.open:
        first, last = MORE if channel.told == BURST else 0, MORE if channel.told == SILENCE else FEWER
    lead = leader(channel, level, time, first, last)
    if lead >= 0 and not (channel.open and (channel.suspects[lead] or channel.told == BURST)):
        _open(channel, lead, time, level, _CREDIT)
        return NEWS
    return _follow(channel, time, level, longer) if channel.open else NOTHING


@compiled
def _end_gap(channel: Channel, time: float, start: float, gaps: float, level: float) -> None:
    """After a silence, ask whether the stream is still slow."""
    channel.silent = False
    if channel.told == SILENCE:
        return _peak(channel, time)
    for k in range(LEVELS):
        reset(channel, k, 0.0)
    channel.run_gaps[MORE], channel.run_start[MORE] = gaps, start
    return _open(channel, MORE, time, level, _GAP_CREDIT)


@compiled
def _note_gap(channel: Channel, expected: float) -> None:
    longest = channel.long_gaps[0]
    channel.long_gaps[0], channel.long_gaps[1] = (
        max(longest, expected),
        max(channel.long_gaps[1], min(longest, expected)),
    )


@compiled
def _take(channel: Channel, timer: Any, time: float, baseline: float, share: float, level: float, longer: float) -> int:
    """Judge an event of this channel. ``share`` of its intensity came from a baseline whose mean is ``baseline``."""
    base, excited, gaps = channel.base, channel.excited, channel.base / baseline * channel.rate
    channel.base = channel.excited = 0.0
    channel.events += 1
    channel.gaps += gaps
    if channel.recent_alarms or channel.long_gaps[0]:
        allowed = 5 * math.exp(-level)
        channel.recent_alarms = max(channel.recent_alarms - _FREE_RATE - allowed, 0.0)
        for j in range(2):
            channel.long_gaps[j] *= max(1 - allowed, 0.0) * (channel.long_gaps[j] > 1)
    if (time - timer.last) * baseline > level + _SILENCE_MARGIN and not channel.has_cycle:
        channel.rebound[0] = 2 * time - timer.last
    # An alarm from ``advance`` can be ahead of events that the clock was still holding.
    if channel.silent and time >= channel.silent_at:
        # An outage counts as no longer than what it took to tell, or the next would go unnoticed.
        _note_gap(channel, min(base + excited, _longest_gap(channel, level)))
        _end_gap(channel, time, timer.last, gaps, level)
        date_runs(channel, time)
        return NEWS
    if timer.silent or base > level + _SILENCE_MARGIN:
        # This gap has been judged on its own. If it was not told, it is the stream's way.
        for _ in range(0 if timer.silent else 1 + (base > _longest_gap(channel, level))):
            _note_gap(channel, base + excited)
        base, excited = min(base, 1.0), 0.0
    most = weigh(channel, base, excited, share, gaps, not channel.open)
    date_runs(channel, time)
    if most > level + LOWEST_MARGIN or channel.open:
        return _decide(channel, time, level, timers.is_regular(timer), longer)
    return NOTHING


@compiled
def scan(
    times: Floats,
    codes: Codes,
    trace: Floats,
    baselines: Floats,
    level: float,
    grace: float,
    tests: tuple[Any, Any, Any],
    histogram: tuple[Floats, Floats],
) -> tuple[int, int, int, float]:
    """Test entries until one leads to something. Returns how many were taken, what, in which channel, and when.

    ``trace`` is what ``Predictor.trace`` returned, ``level`` is ``−log`` of the false-alarm rate, and ``tests`` are
    the channels, their timers and the cascade. No gap is too long for the model before the time ``grace``. An entry
    that shows a silence is not taken: offer it again.
    """
    channels, own_timers, surge = tests[0], tests[1], tests[2][0]
    for r in range(len(times)):
        longest, now, code = 0.0, times[r], np.int64(codes[r])
        for i in range(len(channels)):
            channel, base, excited = channels[i], trace[r, i, ROUTINE], trace[r, i, EXCITED]
            channel.base += base
            channel.excited += excited
            channel.since_any += base + excited
            surge.new_base += base
            surge.new_excited += excited
            trace[r, i, ROUTINE] = trace[r, i, EXCITED] = 0.0
            longest = max(longest, channel.base + channel.excited, channel.since_any * len(channels))
        which = timers.late(own_timers, now, level)
        if which >= 0:
            return r, NEWS, which, now
        which = overdue(channels, own_timers, now, level) if longest > level and now >= grace else -1
        if which >= 0:
            fall_silent(channels, which, now)
            return r, NEWS, which, now
        if code < 0:
            continue
        for i in range(len(channels)):
            channels[i].since_any = 0.0
        channel, timer = channels[code], own_timers[code]
        count_residual(histogram[0], channel.base + channel.excited)
        count_by_time(histogram[1], channel.base + channel.excited, now)
        share = trace[r, code, BASELINE] / (trace[r, code, BASELINE] + trace[r, code, EXCITATION])
        has_news = timer.silent | (surge.credit > 0 and cascade.take(surge, channel, share, level))
        surge.new_base = surge.new_excited = 0.0
        outcome = _take(channel, timer, now, baselines[code], share, level, stretch(surge))
        timers.beat(timer, now, level)
        if channel.told == BURST:
            cascade.begin(surge, channels, channel.open_at)
        if outcome != NOTHING or has_news:
            return r + 1, outcome if outcome != NOTHING else NEWS, int(code), now
    return len(times), NOTHING, 0, 0.0


@compiled
def start_over(channels: Any, surge: Any, changed: bool) -> None:
    """Drop every episode and all evidence. If the stream has ``changed``, the model's record goes too."""
    surge.credit, surge.told = 0.0, False
    for i in range(len(channels)):
        channel = channels[i]
        channel.open, channel.told, channel.silent = False, NOTHING, False
        for k in range(ALTERNATIVES):
            reset(channel, k, 0.0)
        if changed:
            distrust(channel, _LEAST_TRUST / 4)
        else:
            channel.base = channel.excited = channel.since_any = 0.0
            channel.run_start[:] = channel.rebound[:] = 0.0
