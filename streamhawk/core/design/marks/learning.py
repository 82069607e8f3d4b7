"""Learn one channel's productivity, a batch at a time.

``log k`` is a broken line over the rank of the mark. The excitation that the channel causes is split by the rank of the
event that caused it, and each part is scaled to fit the batch, with the pilot estimate's kernels held. The batch is
then frozen into a quadratic in ``log k``, as it is for the kernel.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats, require
from streamhawk.core.compiler.simd import WIDTH
from streamhawk.core.design.marks.productivity import Productivity
from streamhawk.core.design.marks.sketch import Sketch
from streamhawk.core.options import MAX_MAGNITUDE

# The corners of the line, as logits of the rank: one for each lane of a vector. More lie among the large marks.
_KNOTS = np.array([-7.0, -2.5, -0.8, 0.8, 2.5, 5.0, 8.0, 12.0])
# The priors on log k, as covariances, each with the log odds against it. A line in −log(1 − rank) is the exponential
# law of ETAS for magnitudes, and a power law for sizes with a Pareto tail. Its mirror image serves marks of the other
# sign, and a random walk any other shape. The constant is free, since the kernel's mass decides it.
_RISING, _FALLING = np.logaddexp(0, _KNOTS), np.logaddexp(0, -_KNOTS)
_LINES = np.outer(_RISING, _RISING) / 2, np.outer(_FALLING, _FALLING) / 2
_WALK, _CONSTANT = np.minimum.outer(_KNOTS - _KNOTS[0], _KNOTS - _KNOTS[0]), np.full((WIDTH, WIDTH), 4.0)
_PRIORS = np.array([_CONSTANT + own for own in (0, *_LINES, sum(_LINES) + 0.03 * _WALK, sum(_LINES) + 0.5 * _WALK)])
_PENALTIES = np.array([0.0, 1.0, 2.0, 2.0, 3.0])
# Newton's method takes steps of at most _STEP in any log, and stops after these rounds, or at a step under _SETTLED.
_ROUNDS, _STEP, _SETTLED = 12, 1.0, 0.02
# No productivity is further than this from 1, in its log.
_LARGEST = 20.0


class Offspring(NamedTuple):
    """What a channel's events in a batch caused in it, split among the knots by the rank of their marks."""

    shares: Floats  # a row for each event of any channel: the shares of its intensity
    expected: Floats  # the number of children
    weights: Floats  # of the events, after forgetting


@dataclass(frozen=True, eq=False)
class Marks:
    """What is known of one channel's marks. Instances never change, so a batch can be tried more than once."""

    sketch: Sketch = field(default_factory=Sketch)
    logs: Floats = field(default_factory=lambda: np.zeros(WIDTH))  # of k, at the knots
    hessian: Floats = field(default_factory=lambda: np.zeros((WIDTH, WIDTH)))
    gradient: Floats = field(default_factory=lambda: np.zeros(WIDTH))
    count: int = 0  # of the events that had a mark

    def _values(self, logs: Floats) -> Productivity:
        sketch = self.sketch
        weights = sketch.weights + TINY
        return Productivity(sketch.marks, np.exp(np.interp(sketch.ranks, _KNOTS, logs)), weights / weights.sum())

    @cached_property
    def productivity(self) -> Productivity | None:
        """What the filters are fed, or None while marks seem not to matter. Its mean stays near 1."""
        return self._values(self.logs) if self.logs.any() and self.count else None

    def fitted(self) -> Productivity | None:
        """The productivity, with a mean of 1."""
        own = self.productivity
        return own and replace(own, values=own.values / own.mean)

    def meeting(self, marks: Floats, weights: Floats) -> "Marks":
        """Add a batch's marks to the sketch."""
        known = ~np.isnan(marks)
        if not (count := int(np.count_nonzero(known))):
            return self
        added = Sketch(np.sort(marks[known]), np.full(count, weights[known].mean()))
        return replace(self, sketch=self.sketch.joined(added), count=self.count + count)

    def faded(self, fade: float) -> "Marks":
        sketch = Sketch(self.sketch.marks, self.sketch.weights * fade)
        return replace(self, sketch=sketch, hessian=self.hessian * fade, gradient=self.gradient * fade)

    def places(self, marks: Floats) -> Floats:
        """Return where each mark lies among the knots, as a fractional index. It is NaN for a missing one."""
        return np.interp(marks, self.sketch.marks, np.interp(self.sketch.ranks, _KNOTS, np.arange(WIDTH)))

    def learned(self, offspring: Offspring) -> tuple["Marks", float]:
        """Return what is known after a batch, and the log-likelihood that the new productivity gains in it."""
        shares, expected, weights = offspring
        # The last part is the rest of the intensity. It and the kernel are taken to have had their right scales.
        parts = np.column_stack([shares, np.maximum(1 - shares.sum(axis=1), TINY)])
        counts = weights @ parts
        if not min(counts[:-1].sum(), expected.sum()) > 1:
            return self, 0.0
        expected = np.append(expected * (counts[:-1].sum() / expected.sum()), counts[-1])
        change, logs = np.zeros(WIDTH + 1), self.logs
        for _ in range(_ROUNDS):
            scales = np.exp(change)
            inverse = 1 / (parts @ scales)
            rows = parts * (inverse * np.sqrt(weights))[:, None]
            hessian = rows.T @ rows * np.outer(scales, scales)
            slope = ((weights * inverse) @ parts - expected) * scales
            # Children that were expected, and did not come, are evidence too.
            hessian[np.diag_indices(WIDTH + 1)] += np.maximum(-slope, 0.0) + TINY
            now, gradient = self.logs + change[:-1], slope[:-1] - hessian[-1, :-1] * (slope[-1] / hessian[-1, -1])
            own = hessian[:-1, :-1] - np.outer(hessian[-1, :-1], hessian[-1, :-1] / hessian[-1, -1])
            # Only the ratios of productivities are kept, since the kernel's mass changes from batch to batch.
            level = own.sum(axis=1) / max(own.sum(), TINY)
            pull = gradient.sum() / max(own.sum(), TINY)
            own, gradient = own - np.outer(level, own.sum(axis=1)), gradient - level * gradient.sum()
            totals = self.hessian + own, self.gradient + gradient + own @ now
            logs = _most_probable(*totals)
            step = logs - now + (pull - level @ (logs - now))
            step = np.append(step, (slope[-1] - hessian[-1, :-1] @ step) / hessian[-1, -1])
            change += step * min(1.0, _STEP / (np.abs(step).max() + TINY))
            if not np.abs(step).max() > _SETTLED:
                break
        scales = np.exp(change)
        gain = float(weights @ np.log(parts @ scales) - expected @ (scales - 1))
        return replace(self, hessian=totals[0], gradient=totals[1])._with(logs), gain

    def _with(self, logs: Floats) -> "Marks":
        """Take new logs, shifted to keep the mean productivity, so that the kernel's sums keep their meaning."""
        if logs.any():
            logs = np.clip(logs - logs[WIDTH // 2], -_LARGEST, _LARGEST)
            logs = logs + np.log(self._values(self.logs).mean / self._values(logs).mean)
        return replace(self, logs=logs)

    def merged(self, other: "Marks") -> "Marks":
        if not other.count:
            return self
        sums = self.hessian + other.hessian, self.gradient + other.gradient
        joined = Marks(self.sketch.joined(other.sketch), self.logs, *sums, self.count + other.count)
        return joined._with(_most_probable(*sums))

    def stored(self) -> dict[str, Floats]:
        arrays = {"marks": self.sketch.marks, "weights": self.sketch.weights, "count": np.array([float(self.count)])}
        return arrays | {"logs": self.logs, "hessian": self.hessian, "gradient": self.gradient} if self.count else {}

    @classmethod
    def restored(cls, arrays: Mapping[str, Floats]) -> "Marks":
        if not arrays:
            return cls()
        marks, weights, logs = arrays["marks"], arrays["weights"], arrays["logs"]
        shapes = {"count": (1,), "logs": (WIDTH,), "gradient": (WIDTH,), "hessian": (WIDTH, WIDTH)}
        for name, shape in (shapes | dict.fromkeys(("marks", "weights"), (max(marks.size, 1),))).items():
            require(arrays[name], shape)
        is_sound = (np.diff(marks) > 0).all() and np.abs(marks).max() <= MAX_MAGNITUDE and weights.min() >= 0
        if not (is_sound and np.abs(logs).max() < 4 * _LARGEST and 1 <= arrays["count"][0] < 2**62):
            raise ValueError("what is known of the marks is not consistent")
        return cls(Sketch(marks, weights), logs, arrays["hessian"], arrays["gradient"], int(arrays["count"][0]))


def _most_probable(hessian: Floats, gradient: Floats) -> Floats:
    """Return the logs under the prior with the most evidence, for the log-likelihood ``gᵀx − ½xᵀHx``."""
    systems = np.eye(WIDTH) + hessian @ _PRIORS
    logs = (_PRIORS @ np.linalg.solve(systems, gradient)[:, :, None])[:, :, 0]
    best = int((logs @ gradient / 2 - np.linalg.slogdet(systems)[1] / 2 - _PENALTIES).argmax())
    return logs[best] if best else np.zeros(WIDTH)
