"""Goodness of fit by time rescaling: under the true model, residuals are independent unit exponentials."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import kolmogorov

from streamhawk.core.arrays import TINY, Floats, require
from streamhawk.core.compiler.jit import compiled

# Residuals are counted in bins that are even in their square root, up to this value.
_BINS, _LARGEST = 512, 16.0
_EDGES = _LARGEST * np.linspace(0, 1, _BINS + 1) ** 2
_FEWEST = 50
# The level of the test, and the distance between the distributions under which a model that fails it is still close.
_LEVEL, _CLOSE = 0.05, 0.02
# About this share of the distribution's sampling noise lies in the directions that a fit can move.
_SHARED = 0.7
# Residuals are also summed in this many bins of time, which widen as the stream goes on. They follow three numbers: the
# start of the first bin, the width of each, and the sum of the squares of all residuals less 1.
_TIME_BINS = 1024
_START, _WIDTH, _SQUARES, _HEAD = range(4)
# The test of their spectrum gets this share of the chance to reject a true model, so the other keeps its power.
_SPECTRUM_SHARE = 0.02


@dataclass(frozen=True)
class GoodnessOfFit:
    """A test of the distribution and the independence of residuals, each computed before its event was learned."""

    p_value: float
    verdict: str
    n_events: int
    #: The expected and the observed quantiles of the residuals, for a QQ plot.
    quantiles: tuple[Floats, Floats] = field(repr=False, compare=False)


@compiled
def count_residual(counts: Floats, residual: float) -> None:
    counts[int(math.sqrt(residual / _LARGEST) * _BINS) if 0 <= residual < _LARGEST else _BINS] += 1


@compiled
def count_by_time(series: Floats, residual: float, time: float) -> None:
    bins, excess = series[_HEAD:], min(residual, _LARGEST) - 1
    if series[_SQUARES] == 0 or time < series[_START]:
        series[:] = 0.0
        series[_START] = time
    if series[_WIDTH] == 0:
        series[_WIDTH] = time - series[_START]
    while time - series[_START] >= len(bins) * series[_WIDTH] > 0:
        for k in range(len(bins)):
            bins[k] = bins[2 * k] + bins[2 * k + 1] if 2 * k < len(bins) else 0.0
        series[_WIDTH] *= 2
    bins[min(int((time - series[_START]) / (series[_WIDTH] + TINY)), len(bins) - 1)] += excess
    series[_SQUARES] += excess**2


@dataclass(slots=True)
class Histogram:
    """The residuals under the present model, and those under earlier ones."""

    recent: Floats = field(default_factory=lambda: np.zeros(_BINS + 1))
    earlier: Floats = field(default_factory=lambda: np.zeros(_BINS + 1))
    # The variance of a share of ``earlier``, relative to p(1 − p). For a true model it would equal their number.
    variance: float = 0.0
    learned: float = 1.0  # events behind the present model
    series: Floats = field(default_factory=lambda: np.zeros(_HEAD + _TIME_BINS))

    def __post_init__(self) -> None:
        require(self.recent, (_BINS + 1,))
        require(self.earlier, (_BINS + 1,))
        require(self.series, (_HEAD + _TIME_BINS,))
        if min(self.recent.min(), self.earlier.min(), self.series[_WIDTH], self.series[_SQUARES]) < 0:
            raise ValueError("a count of residuals is negative")

    def _pooled(self) -> tuple[Floats, float]:
        """The residuals of one model all share its error, which matters more the longer it has been in use."""
        count = float(self.recent.sum())
        return self.earlier + self.recent, self.variance + count * (1 + _SHARED * count / max(self.learned, 1.0))

    def refitted(self, learned: float, fade: float) -> None:
        """Go on with a model of ``learned`` events, and fade what came before the one that it replaces."""
        self.earlier, self.variance = self.earlier * fade, self.variance * fade**2
        self.earlier, self.variance = self._pooled()
        self.recent, self.learned = np.zeros(_BINS + 1), learned
        self.series[_SQUARES] *= fade**2
        self.series[_HEAD:] *= fade

    def _drift(self, count: float) -> float:
        """The p-value of the highest line in the spectrum of the residuals, which is flat under the true model.

        A cycle or a drift that the model lacks makes one, however well slow excitation follows it (Schuster, 1898).
        """
        # Residuals that hardly vary, as a timer's, must not make the least line look large.
        noise = max(self.series[_SQUARES], count / 2)
        power = np.abs(np.fft.rfft(self.series[_HEAD:], 2 * _TIME_BINS)) ** 2 / noise
        # The lowest lines also hold the error of the fitted model.
        power[: _TIME_BINS // 64] /= 2 * (1 + _SHARED)
        return len(power) * math.exp(-float(power.max())) / _SPECTRUM_SHARE

    def test(self) -> GoodnessOfFit:
        counts, variance = self._pooled()
        total = float(counts.sum())
        if total < _FEWEST:
            return GoodnessOfFit(1.0, "Too few events to judge the fit yet.", round(total), (np.empty(0), np.empty(0)))
        observed = np.append(0.0, np.cumsum(counts[:-1])) / total
        excess = observed + np.expm1(-_EDGES)
        worst = int(np.abs(excess).argmax())
        distance = abs(float(excess[worst]))
        gaps, drift = float(kolmogorov(distance * total / math.sqrt(variance + TINY))), self._drift(total)
        p_value = min(gaps, drift)
        chance = f"p = {p_value:.2g}" if p_value > 1e-6 else "p < 1e-06"
        if p_value >= _LEVEL:
            verdict = f"The model fits: the gaps between events are as it predicts ({chance})."
        elif drift < _LEVEL and (drift < gaps or distance < _CLOSE):
            verdict = f"The model does not fit: the rate has a cycle or a drift that it lacks ({chance})."
        elif distance < _CLOSE:
            verdict = f"The model is close but not exact: the gaps are off by at most {distance:.1%} ({chance})."
        else:
            # The Gini coefficient says how unequal the residuals are. That of any exponential is a half.
            left = (1 - (observed[1:] + observed[:-1]) / 2) * np.diff(_EDGES)
            cause = "more clustered" if left @ (observed[1:] + observed[:-1]) > left.sum() else "more regular"
            verdict = f"The model does not fit: events are {cause} than it predicts, by {distance:.0%} ({chance})."
        expected = np.log(total) * np.linspace(0.03, 1, 100) ** 2
        return GoodnessOfFit(
            p_value, verdict, round(total), (expected, np.interp(-np.expm1(-expected), observed, _EDGES))
        )
