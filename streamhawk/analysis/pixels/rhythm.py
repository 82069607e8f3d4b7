"""Whether one pixel's events keep time with a clock, and its frequency.

The measure is the *vector strength* R (Goldberg and Brown, 1969): the length of the mean of exp(2πift) over the
events. It is 1 if all come at one phase, and near 0 for noise. On and off events have phases of their own, so their
lengths are added.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from streamhawk.core.arrays import Floats

# A rate that swings as a sine from zero to twice its mean has a strength of 0.5. This leaves room for its noise.
_WEAKEST = 0.4
# Sharp pulses are as strong at every harmonic. The fundamental is the lowest peak within this share of the highest.
_FUNDAMENTAL = 0.7
# Frequencies are searched up to this many times the rate of events, in bins of a quarter of the shortest cycle.
_HIGHEST, _BINS_IN_A_CYCLE = 4, 4
# How often noise may pass for a rhythm.
_CHANCE = 1e-4


def frequency(times: Floats, on: NDArray[np.bool_]) -> float | None:
    """Return the frequency to which the events are locked from first to last, or None."""
    if not (len(times) and (span := np.ptp(times))):
        return None
    places, highest = (times - times.min()) / span, _HIGHEST * len(times)
    n_bins = fft.next_fast_len(_BINS_IN_A_CYCLE * highest, real=True)
    binned = np.zeros((2, n_bins), np.float32)
    np.add.at(binned, (on.astype(np.intp), np.minimum(places * n_bins, n_bins - 1).astype(np.intp)), np.float32(1))
    # Padding gives two frequencies for each whole number of cycles in the span. Up to one cycle, all trains are strong.
    strengths = np.abs(fft.rfft(binned, 2 * n_bins)[:, : 2 * highest]).sum(axis=0) / len(times)
    strengths[:3] = 0
    rough = int(np.argmax(strengths >= _FUNDAMENTAL * strengths.max())) / 2
    cycles = rough + np.linspace(-0.5, 1, 16)
    phases = np.outer((2 * np.pi * cycles).astype(np.float32), places.astype(np.float32))
    polarities = np.stack([on, ~on], axis=1).astype(np.float32)
    strengths = np.hypot(np.cos(phases) @ polarities, np.sin(phases) @ polarities).sum(axis=1) / len(times)
    best, strength = float(cycles[strengths.argmax()]), float(strengths.max())
    # Rayleigh's test, with one trial for each cycle that has events, since those of one burst are not independent.
    n_trials = len(np.unique(np.floor(places * best)))
    is_locked = strength >= _WEAKEST and n_trials * strength**2 >= math.log(max(best, 1) / _CHANCE)
    return best / float(span) if is_locked else None
