"""Find the tick of the clock that wrote some time stamps."""

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.options import MAX_MAGNITUDE

# A busy clock shows its tick outright: at least this many gaps, and this share of them, are one tick long, to within
# this much jitter.
_BUSY_GAPS, _BUSY_SHARE, _JITTER = 8, 0.2, 0.12
# The distinct gaps that are searched for a common step, and the share of itself to which that step must be known.
_SEARCHED, _PRECISION = 256, 0.02
# Bent stamps come in bunches, so their sorted gaps jump by the factor _JUMP. It takes _BUNCHES gaps above the jump and
# half as many below. Then a coherence of _COHERENT, which allows a jitter of a tenth of the step, is 4.5 standard
# errors from chance.
_JUMP, _BUNCHES, _COHERENT = 4.0, 16, 0.8
# Nine in ten bunches are under this share of the step. Wider ones are a cycle, such as opening hours.
_WIDEST = 0.05


def detect_tick(stamps: Floats, rounding: float = 0.0) -> float:
    """Return the step of the lattice on which sorted ``stamps`` lie, or 0 if there is none.

    ``rounding`` is the rounding error of a stamp, where it exceeds that of the floats given.

    >>> round(detect_tick(np.array([0.0, 0.06, 0.06, 0.16, 0.3, 1.0])), 9)
    0.02
    """
    gaps = np.diff(stamps)
    gaps = np.sort(gaps[gaps >= 1 / MAX_MAGNITUDE])
    if not len(gaps):
        return 0.0
    shortest = gaps[gaps < 1.5 * gaps[0]]
    busy = len(shortest) >= max(_BUSY_GAPS, _BUSY_SHARE * len(gaps))
    error = 2 * max(rounding, float(np.spacing(np.abs(stamps[[0, -1]]).max())))
    tick = _common_step(np.unique(gaps)[:_SEARCHED], error)
    if busy and tick < gaps[0] / 8 and shortest.std() < _JITTER * gaps[0]:
        return float(shortest.mean())
    return tick


def detect_bunching(stamps: Floats) -> float:
    """Return the step of the lattice near whose points sorted ``stamps`` bunch, or 0 if there is none.

    A logger does that when it nudges or jitters rounded stamps apart, or stamps events as it polls for them. Only the
    gaps between bunches are tested, so the lattice may drift.

    >>> seconds = np.sort(np.random.default_rng(0).integers(0, 100, 200))
    >>> round(detect_bunching(seconds + np.arange(200) * 1e-6), 3)
    1.0
    """
    gaps = np.diff(stamps)
    ranked = np.sort(gaps)[_BUNCHES // 2 - 1 : len(gaps) - _BUNCHES + 1]
    for longest in ranked[:-1][ranked[1:] > _JUMP * ranked[:-1]][::-1]:
        firsts = np.append(0, np.flatnonzero(gaps > longest) + 1)
        ends = np.append(firsts[1:], len(stamps))
        steps = np.sort(np.diff(stamps[firsts]))
        step = _fitted_step(steps)
        is_lattice = np.cos(2 * np.pi * steps / step).mean() > _COHERENT and step >= 1 / MAX_MAGNITUDE
        if is_lattice and np.quantile(stamps[ends - 1] - stamps[firsts], 0.9) < _WIDEST * step:
            # Counts of rounded events vary at least as Poisson's do. Steadier ones are the beats of a timer.
            counts, points = ends - firsts, np.rint(steps / step).sum() + 1
            mean = len(stamps) / points
            return step if counts @ counts / points - mean**2 > mean / 2 else 0.0
    return 0.0


def _fitted_step(steps: Floats) -> float:
    """The length of which increasing ``steps`` are multiples. The shorter ones tell how many the longer ones hold."""
    step, reach = float(steps[2]), 1.5  # One extra poll makes two steps that are too short.
    for _ in range(_BUNCHES):
        known = steps[(steps > step / 2) & (steps < reach * step)]
        step, reach = float(known.sum() / np.rint(known / step).sum()), 3 * reach
        if known[-1] == steps[-1]:
            break
    return step


def _common_step(gaps: Floats, error: float) -> float:
    """Euclid's algorithm over increasing ``gaps``, each known to ``error``."""
    tick, doubt = float(gaps[0]), error
    for gap in gaps[1:].tolist():
        if doubt * gap / tick > tick / 8:
            break
        large, large_doubt = gap, error
        while True:
            times = round(large / tick)
            rest, rest_doubt = abs(large - times * tick), large_doubt + times * doubt
            if rest <= rest_doubt:
                break
            large, large_doubt, tick, doubt = tick, doubt, rest, rest_doubt
        if doubt > tick * _PRECISION:
            return 0.0
        # Dividing a gap by its number of ticks sharpens the estimate for the longer gaps.
        for known in (float(gaps[0]), gap):
            times = round(known / tick)
            if times * doubt < tick / 4 and error / times < doubt:
                tick, doubt = known / times, error / times
    return tick if doubt <= tick * _PRECISION else 0.0
