"""Smooth a rate, yet keep its steps."""

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.compiler.jit import compiled

# A detail is kept if it is this many standard errors large, which chance gives to about one in 50.
_THRESHOLD = 2.3
# The variance of a detail, over that of the mean of as many bins as its scale spans: of the finest, and of the others.
_VARIANCES = (0.375, 0.2)
# This much of an event, at the coarser rate, fills in where nothing was observed.
_UNSEEN = 0.01
# A rate steps within a slot if it is this many times as high on one side as on the other. Slots are then cut into this
# many parts. A step's place is not quite certain, so each keeps this share of its slot's mean.
_STEP, _PARTS, _DOUBT = 4.0, 4, 0.1


def smooth_rate(counts: Floats, exposures: Floats, dispersion: float, periodic: bool) -> Floats:
    """Return a positive estimate of ``counts / exposures``, where a count's variance is ``dispersion`` times its mean.

    The rate is split into details at scales of 1, 2, 4, … bins by the à trous wavelet transform (Starck and Murtagh,
    *Astronomical Image and Data Analysis*). Each detail is shrunk by Breiman's non-negative garrote. That flattens
    peaks a little, so what is left over is smoothed again: Tukey's twicing.
    """
    unit = max(float(counts.sum()), 0.5) / (float(exposures.sum()) + TINY)
    rate = _shrink(counts, exposures * unit, dispersion, periodic)
    return unit * rate * _shrink(counts, exposures * unit * rate, dispersion, periodic)


def _shrink(counts: Floats, exposures: Floats, dispersion: float, periodic: bool) -> Floats:
    total = float(counts.sum())
    mean = max(total, 0.5) / max(float(exposures.sum()), TINY)
    # Each scale is twice as wide as the one before, up to half of the bins.
    scales, rate = np.empty((len(counts).bit_length(), 2, len(counts))), np.empty(len(counts))
    scales[0] = counts, exposures
    _garrote(scales, mean, least := mean / max(total, 1.0), float(dispersion), periodic, rate)
    rate = np.maximum(rate, least)
    return rate * (mean * exposures.sum() / (rate @ exposures)) if exposures.any() else rate


@compiled
def _garrote(scales: Floats, mean: float, least: float, dispersion: float, periodic: bool, out: Floats) -> None:
    """Fill ``scales`` from its first, and write each bin's rate as the ``mean`` plus its shrunk details."""
    size = len(out)
    for scale in range(1, len(scales)):
        step, turn = 1 << (scale - 1), size if periodic else 2 * size
        for i in range(size):
            left, right = i - step + turn * (i < step), i + step - turn * (i + step >= turn)
            left, right = min(left, 2 * size - 1 - left), min(right, 2 * size - 1 - right)
            for row in range(2):
                beside = scales[scale - 1, row, left] + scales[scale - 1, row, right]
                scales[scale, row, i] = scales[scale - 1, row, i] / 2 + beside / 4
    for i in range(size):
        rate = coarser = mean
        for scale in range(len(scales) - 1, -1, -1):
            events, exposure = scales[scale, 0, i] * (1 << scale), scales[scale, 1, i] * (1 << scale)
            finer = (events + _UNSEEN) / (exposure + _UNSEEN / coarser)
            variance = _VARIANCES[min(scale, 1)] * dispersion * max(coarser, finer) / (exposure + _UNSEEN)
            detail = finer - coarser
            rate += detail * (1 - min(_THRESHOLD**2 * variance, detail**2) / (detail**2 + TINY))
            # Dropping a detail can leave a ripple beside a step. That must not take the rate far below the count.
            rate, coarser = max(rate, min(finer, coarser) / 2), max(finer, least)
        out[i] = rate


def with_sharp_steps(rates: Floats) -> Floats:
    """Return periodic rates in finer slots, if they step. A slot's mean says where in it the step lies."""
    before, after = np.roll(rates, 1), np.roll(rates, -1)
    steps = ((rates - before) * (after - rates) > 0) & (np.maximum(before, after) > _STEP * np.minimum(before, after))
    if not steps.any():
        return rates
    parts = np.repeat(rates[:, None], _PARTS, axis=1)
    rates, before, after = (values[steps, None] for values in (rates, before, after))
    early = np.clip((after - rates) / (after - before) * _PARTS - np.arange(_PARTS), 0.0, 1.0)
    parts[steps] = _DOUBT * rates + (1 - _DOUBT) * (early * before + (1 - early) * after)
    return parts.ravel()
