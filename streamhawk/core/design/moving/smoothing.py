"""Smooth a rate, yet keep its steps."""

import numpy as np

from streamhawk.core.arrays import TINY, Floats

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
    size, mean = len(counts), max(float(counts.sum()), 0.5) / max(float(exposures.sum()), TINY)
    scales, bins = [np.array([counts, exposures], np.float64)], np.arange(size)
    while (step := 2 ** (len(scales) - 1)) <= size / 2:
        beside = np.array([bins - step, bins + step]) % (size if periodic else 2 * size)
        beside = np.minimum(beside, 2 * size - 1 - beside)
        scales.append(scales[-1] / 2 + scales[-1][:, beside].sum(axis=1) / 4)
    rate, coarser = np.full(size, mean), np.full(size, mean)
    for scale in reversed(range(len(scales))):
        (events, exposure), spanned = scales[scale], 2.0**scale
        finer = (events * spanned + _UNSEEN) / (exposure * spanned + _UNSEEN / coarser)
        variance = _VARIANCES[scale > 0] * dispersion * np.maximum(coarser, finer) / (exposure * spanned + _UNSEEN)
        detail = finer - coarser
        rate += detail * (1 - np.minimum(_THRESHOLD**2 * variance, detail**2) / (detail**2 + TINY))
        # Dropping a detail can leave a ripple beside a step. That must not take the rate far below what was counted.
        rate, coarser = np.maximum(rate, np.minimum(finer, coarser) / 2), np.maximum(finer, mean / max(counts.sum(), 1))
    rate = np.maximum(rate, mean / max(float(counts.sum()), 1.0))
    return rate * (mean * exposures.sum() / (rate @ exposures)) if exposures.any() else rate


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
