"""Goodness of fit by time rescaling: under the true model, residuals are independent unit exponentials."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import kolmogorov

from streamhawk.core.arrays import Floats, require
from streamhawk.core.compiler.jit import compiled

# Residuals are counted in bins that are even in their square root, up to this value.
_BINS, _LARGEST = 512, 16.0
_EDGES = _LARGEST * np.linspace(0, 1, _BINS + 1) ** 2
_FEWEST = 50
# About this share of the distribution's sampling noise lies in the directions that a fit can move.
_SHARED = 0.7


@dataclass(frozen=True)
class GoodnessOfFit:
    """A Kolmogorov–Smirnov test of residuals, each computed before its event was learned."""

    p_value: float
    verdict: str
    n_events: int
    #: The expected and the observed quantiles of the residuals, for a QQ plot.
    quantiles: tuple[Floats, Floats] = field(repr=False, compare=False)


@compiled
def count_residual(counts: Floats, residual: float) -> None:
    counts[int(math.sqrt(residual / _LARGEST) * _BINS) if 0 <= residual < _LARGEST else _BINS] += 1


@dataclass(slots=True)
class Histogram:
    """The residuals under the present model, and those under earlier ones."""

    recent: Floats = field(default_factory=lambda: np.zeros(_BINS + 1))
    earlier: Floats = field(default_factory=lambda: np.zeros(_BINS + 1))
    # The variance of a share of ``earlier``, relative to p(1 − p). For a true model it would equal their number.
    variance: float = 0.0
    learned: float = 1.0  # events behind the present model

    def __post_init__(self) -> None:
        require(self.recent, (_BINS + 1,))
        require(self.earlier, (_BINS + 1,))

    def _pooled(self) -> tuple[Floats, float]:
        """The residuals of one model all share its error, which matters more the longer it has been in use."""
        count = float(self.recent.sum())
        return self.earlier + self.recent, self.variance + count * (1 + _SHARED * count / max(self.learned, 1.0))

    def refitted(self, learned: float, fade: float) -> None:
        """Go on with a model of ``learned`` events, and fade what came before the one that it replaces."""
        self.earlier, self.variance = self.earlier * fade, self.variance * fade**2
        self.earlier, self.variance = self._pooled()
        self.recent, self.learned = np.zeros(_BINS + 1), learned

    def test(self) -> GoodnessOfFit:
        counts, variance = self._pooled()
        total = float(counts.sum())
        if total < _FEWEST:
            return GoodnessOfFit(1.0, "Too few events to judge the fit yet.", round(total), (np.empty(0), np.empty(0)))
        observed = np.append(0.0, np.cumsum(counts[:-1])) / total
        excess = observed + np.expm1(-_EDGES)
        worst = int(np.abs(excess).argmax())
        distance = abs(float(excess[worst]))
        p_value = float(kolmogorov(distance * total / math.sqrt(variance)))
        chance = f"p = {p_value:.2g}" if p_value > 1e-6 else "p < 1e-06"
        if p_value >= 0.05:
            verdict = f"The model fits: the gaps between events are as it predicts ({chance})."
        elif distance < 0.02:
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
