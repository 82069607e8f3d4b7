"""Features that a linear model behind a ``StandardScaler`` can learn from by gradient descent.

A step of that descent multiplies the error by 1 − 2·lr·‖z‖², where z holds the scaled features. With river's default
rate of 0.01 it diverges once ‖z‖² stays above 100. A feature that has been constant for n events and then moves, as
the branching ratio does at a refit, is scaled to √n. So is the largest value of a heavy tail.
"""

import math
from dataclasses import dataclass, field

_REACH = 3.0  # standard deviations: then ‖z‖² is at most 36 for the four features
_UNKNOWN = 0.5  # the first value of each feature. It is unlike the next, so that none starts with no variance


def compress(features: dict[str, float]) -> dict[str, float | None]:
    """Remove the heavy tails. None stands for a feature of a key that has had no event."""
    is_known = any(value > 0 for name, value in features.items() if name.startswith("intensity"))
    compressed: dict[str, float | None] = {}
    for name, value in features.items():
        if name.startswith("intensity"):
            compressed[f"log_{name}"] = math.log(value) if value > 0 else None
        elif name == "residual":
            compressed["gap_quantile"] = -math.expm1(-value) if is_known else None
        else:
            compressed[name] = value if is_known else None
    return compressed


@dataclass
class Winsorizer:
    """Keeps each feature within reach of the mean of the values that it has been given so far, as a scaler sees them.

    A lasting step is followed gradually: each value at the limit widens the limit.
    """

    count: int = 0
    moments: dict[str, tuple[float, float]] = field(default_factory=dict)  # the mean and the variance

    def limit(self, features: dict[str, float | None]) -> dict[str, float]:
        limited = {}
        for name, value in features.items():
            mean, variance = self.moments.get(name, (_UNKNOWN, 0.0))
            # Among fewer values than the square of the reach, none can lie beyond it.
            reach = _REACH * math.sqrt(variance) if self.count > _REACH**2 and variance else math.inf
            limited[name] = mean if value is None else min(max(value, mean - reach), mean + reach)
        return limited

    def learn(self, limited: dict[str, float]) -> None:
        self.count += 1
        for name, value in limited.items():
            before, variance = self.moments.get(name, (value, 0.0))
            mean = before + (value - before) / self.count
            self.moments[name] = mean, variance + ((value - before) * (value - mean) - variance) / self.count
