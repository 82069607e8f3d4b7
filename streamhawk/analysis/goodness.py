"""Goodness of fit by time rescaling: under the true model, residuals are independent unit exponentials."""

from dataclasses import dataclass, field

import msgspec
import numpy as np
from scipy.special import kolmogorov

from streamhawk.core.arrays import Floats, require

# Residuals are counted in bins that are even in their square root, up to this value.
_BINS, _LARGEST = 512, 16.0
_EDGES = _LARGEST * np.linspace(0, 1, _BINS + 1) ** 2
_FEWEST = 50


@dataclass(frozen=True)
class GoodnessOfFit:
    """A Kolmogorov–Smirnov test of residuals, each computed before its event was learned."""

    p_value: float
    verdict: str
    n_events: int
    #: The expected and the observed quantiles of the residuals, for a QQ plot.
    quantiles: tuple[Floats, Floats] = field(repr=False, compare=False)


class Histogram(msgspec.Struct):
    counts: Floats = msgspec.field(default_factory=lambda: np.zeros(_BINS + 1))
    # The variance of a bin's count, relative to p(1 − p). It equals the total for an exact model.
    variance: float = 0.0

    def __post_init__(self) -> None:
        require(self.counts, (_BINS + 1,))

    def add(self, residuals: Floats, inflation: float, fade: float) -> None:
        """Count residuals. ``inflation`` allows for the error that those of one fitted model share."""
        bins = np.minimum(np.sqrt(residuals * (_BINS**2 / _LARGEST)), _BINS).astype(np.intp)
        self.counts = self.counts * fade + np.bincount(bins, minlength=_BINS + 1)
        self.variance = self.variance * fade**2 + inflation * len(residuals)

    def test(self) -> GoodnessOfFit:
        total = float(self.counts.sum())
        if total < _FEWEST:
            return GoodnessOfFit(1.0, "Too few events to judge the fit yet.", round(total), (np.empty(0), np.empty(0)))
        observed = np.append(0.0, np.cumsum(self.counts[:-1])) / total
        excess = observed + np.expm1(-_EDGES)
        worst = int(np.abs(excess).argmax())
        distance = abs(float(excess[worst]))
        p_value = float(kolmogorov(distance * total / np.sqrt(self.variance)))
        chance = f"p = {p_value:.2g}" if p_value > 1e-6 else "p < 1e-06"
        if p_value >= 0.05:
            verdict = f"The model fits: the gaps between events are as it predicts ({chance})."
        elif distance < 0.02:
            verdict = f"The model is close but not exact: the gaps are off by at most {distance:.1%} ({chance})."
        else:
            short = (excess[worst] > 0) == (_EDGES[worst] < 1)
            cause = "more clustered" if short else "more regular"
            verdict = f"The model does not fit: events are {cause} than it predicts, by {distance:.0%} ({chance})."
        expected = np.log(total) * np.linspace(0.03, 1, 100) ** 2
        return GoodnessOfFit(
            p_value, verdict, round(total), (expected, np.interp(-np.expm1(-expected), observed, _EDGES))
        )
