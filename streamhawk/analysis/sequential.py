"""Sequential tests of a stream against its model, one set for each channel.

Each test is a CUSUM of the exact log-likelihood ratio between the model and a rival whose baseline and excitation
are multiples of the model's. Under the model it passes ``h`` less than once in ``e^h`` events.

Evidence for more events that builds within a few usual gaps is a *burst*. Any other evidence makes a suspicion,
which becomes a *change* only if fresh evidence confirms it after a wait. So does a burst that goes on and on.
"""

import math

import numpy as np

from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.compiled import compiled

NONE, BURST, SILENCE, CHANGE = range(4)

# The factors on the baseline and on the excitation. Those that expect more events come first, the two faint
# ones last: they need a model that has seen _MATURE events.
_RIVALS = np.array(
    [
        (20, 20),
        (4, 4),
        (12, 1),
        (4, 1),
        (1.5, 1.5),
        (0.65, 0.65),
        (0.3, 1),
        (0.5, 1.5),
        (2, 0.6),
        (1.15, 1.15),
        (0.87, 0.87),
    ]
)
_LOGS = np.log(_RIVALS[:, 0])
_COUNT, _UPWARD, _FAINT = len(_RIVALS), 5, 9
YOUNG, _MATURE = 256, 4096

# In usual gaps between events: how quickly a burst builds, and how long a suspicion or a burst waits.
_SUDDEN, _SUSPICION_WAIT, _BURST_WAIT = 15.0, 20.0, 150.0
_CALM, _SUSPECTING, _BURSTING, _CONFIRMING = range(4)

# A channel's row: a CUSUM for each rival, the time since each was last zero, the events since then, and these.
_AGES, _RUNS = _COUNT, 2 * _COUNT
(BASE, EXCITED, _PHASE, _WAIT, _PATIENCE, _PEAK, ALARMED, STRAIN, RATIO, _SEEN, _EXPECTED) = range(
    3 * _COUNT, 3 * _COUNT + 11
)
ROW = _EXPECTED + 1


@compiled
def caution(strain: float) -> float:
    """The factor on every threshold. It grows when alarms come far more often than a sound model would allow."""
    return 1.0 + 0.5 * max(strain - 3.0, 0.0)


@compiled
def _enter(row: Floats, phase: int) -> None:
    row[_PHASE] = phase
    for index in range(3 * _COUNT):
        row[index] = 0.0
    if phase == _CALM:
        row[ALARMED] = row[_PEAK] = 0.0


@compiled
def _decide(row: Floats, gaps: float, level: float) -> int:
    """Move a channel on through its phases, after an event that came ``gaps`` usual gaps after the last."""
    up, best = 0, 0
    for k in range(_COUNT):
        up = k if k < _UPWARD and row[k] > row[up] else up
        best = k if row[k] > row[best] else best
    phase, sudden = row[_PHASE], row[up] > level + 0.5 and row[_AGES + up] < _SUDDEN
    row[_WAIT] -= gaps
    if phase != _BURSTING and sudden and not (phase == _CONFIRMING and row[ALARMED]):
        row[_PHASE], row[_WAIT], row[_PATIENCE], row[ALARMED] = _BURSTING, _BURST_WAIT, 300.0, 1.0
        return BURST
    if phase == _CALM:
        if row[best] > max(0.65 * level, 7.0):
            row[_PHASE], row[_WAIT], row[_PATIENCE] = (
                _SUSPECTING,
                _SUSPICION_WAIT,
                max(150.0, 2 * row[_RUNS + best]),
            )
        elif row[ALARMED] and row[best] < level / 3:
            row[ALARMED] = 0.0
    elif phase == _CONFIRMING:
        row[_PATIENCE] -= 1
        if row[best] > max(0.5 * level, 6.0) and row[_RUNS + best] >= 20:
            _enter(row, _CALM)
            return CHANGE
        if row[_PATIENCE] < 0:
            passed = row[_PEAK] > level + 2 and not row[ALARMED]
            _enter(row, _CALM)
            return BURST if passed else NONE
    elif phase == _BURSTING and row[up] < level / 3:
        _enter(row, _CALM)
    elif row[_WAIT] < 0:
        row[_PEAK] = row[up]
        _enter(row, _CONFIRMING)
    elif phase == _BURSTING:
        # Capped, the evidence drains soon after the burst ends, however large it was.
        for k in range(_COUNT):
            row[k] = min(row[k], level + 1)
    return NONE


@compiled
def scan(
    times: Floats,
    codes: Codes,
    now: float,
    intensities: Floats,
    expected: Floats,
    baselines: Floats,
    rates: Floats,
    learned: int,
    level: float,
    rows: Floats,
    residuals: Floats,
    alarm: Floats,
) -> int:
    """Test entries until one raises an alarm, write their residuals, and return how many were taken.

    ``level`` is ``−log`` of the false-alarm rate, and ``learned`` the number of events behind the model. ``alarm``
    becomes the kind and the channel. After a silence the same entry is offered again, with nothing more expected.
    """
    rivals, relief = (_COUNT if learned >= _MATURE else _FAINT), 50 * math.exp(-level)
    alarm[0] = NONE
    for r in range(len(times)):
        for i in range(len(baselines)):
            base = min(baselines[i] * (times[r] - now), expected[r, i])
            rows[i, BASE] += base
            rows[i, EXCITED] += expected[r, i] - base
            expected[r, i] = 0.0
        now = times[r]
        for i in range(len(baselines)):
            overdue = rows[i, BASE] + rows[i, EXCITED] > (level + 1.2) * caution(rows[i, STRAIN])
            if overdue and learned >= YOUNG and not rows[i, ALARMED]:
                rows[i, ALARMED], alarm[0], alarm[1] = 1.0, SILENCE, i
                rows[i, STRAIN] += 1
                return r
        if codes[r] < 0:
            continue
        row = rows[codes[r]]
        base, excited, quiet = row[BASE], row[EXCITED], baselines[codes[r]] / intensities[r, codes[r]]
        residuals[r], gaps = base + excited, base / baselines[codes[r]] * rates[codes[r]]
        row[BASE] = row[EXCITED] = 0.0
        row[STRAIN] = max(row[STRAIN] - relief, 0.0)
        row[_SEEN], row[_EXPECTED] = 0.95 * row[_SEEN] + 1, 0.95 * row[_EXPECTED] + residuals[r]
        if learned < YOUNG:
            continue
        for k in range(rivals):
            a, b = _RIVALS[k, 0], _RIVALS[k, 1]
            gain = _LOGS[k] if a == b else math.log(b + (a - b) * quiet)
            row[k] += gain - (a - 1) * base - (b - 1) * excited
            alive = row[k] > 0
            row[k], row[_AGES + k], row[_RUNS + k] = (
                row[k] * alive,
                (row[_AGES + k] + gaps) * alive,
                (row[_RUNS + k] + 1) * alive,
            )
        kind = _decide(row, gaps, level * caution(row[STRAIN]))
        if kind != NONE:
            alarm[0], alarm[1], row[RATIO] = kind, codes[r], row[_SEEN] / max(row[_EXPECTED], 1e-9)
            row[STRAIN] += 1
            return r + 1
    return len(times)


def undecided(rows: Floats, level: float) -> bool:
    """Whether some test is part of the way to an alarm."""
    return bool((rows[:, _PHASE] != _CALM).any() or rows[:, :_COUNT].max() > level / 2)


def start_over(rows: Floats) -> None:
    """Drop all evidence, but remember how many alarms there have been."""
    strain = rows[:, STRAIN].copy()
    rows[:] = 0.0
    rows[:, STRAIN] = strain
