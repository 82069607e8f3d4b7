"""A model as plain numbers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.certify.cone import Certificate, masses_of
from streamhawk.core.design.laguerre import laguerre, tail_masses
from streamhawk.core.design.marks.productivity import Productivity
from streamhawk.core.design.moving.course import Course
from streamhawk.core.design.recovery.curve import Recovery


@dataclass(frozen=True, eq=False)
class Component:
    """A non-negative part of the kernel from ``source`` to ``target``. Its certificate is its definition."""

    target: int
    source: int
    beta: float
    certificate: Certificate

    @cached_property
    def masses(self) -> Floats:
        return masses_of(self.certificate)

    @cached_property
    def mass(self) -> float:
        return float(sum(np.trace(matrix) for matrix in self.certificate))

    def scaled(self, factor: float) -> "Component":
        first, second = self.certificate
        return Component(self.target, self.source, self.beta, (first * factor, second * factor))

    def functions(self, lags: Floats) -> Floats:
        """The component's basis at ``lags``, along a new last axis. It is 0 at negative lags."""
        values = self.beta * laguerre(self.beta * np.maximum(lags, 0), len(self.masses))
        return values * (lags >= 0)[..., None]

    def tail(self, lags: Floats) -> Floats:
        """The mass beyond each lag."""
        return self.functions(lags) @ tail_masses(self.masses) / self.beta


@dataclass(frozen=True, eq=False)
class Parameters:
    baselines: Floats
    components: tuple[Component, ...]
    # For a link (target, source), the covariance of its components' masses, in the order of ``components``.
    covariances: dict[tuple[int, int], Floats] = field(default_factory=dict)
    # None for a model that was not fitted, or whose record left them out.
    baseline_variances: Floats | None = None
    # By channel, for the baselines that move. ``baselines`` has their means over the observed time.
    courses: dict[int, Course] = field(default_factory=dict)
    # Another reading of the data, with another kind of baseline, that the evidence does not rule out.
    alternative: "Parameters | None" = None
    # By channel, for those whose marks matter, and for those that have to recover after an event.
    productivities: dict[int, Productivity] = field(default_factory=dict)
    recoveries: dict[int, Recovery] = field(default_factory=dict)

    @cached_property
    def links(self) -> dict[tuple[int, int], list[Component]]:
        links: dict[tuple[int, int], list[Component]] = {}
        for component in self.components:
            links.setdefault((component.target, component.source), []).append(component)
        return links

    @cached_property
    def adjacency(self) -> Floats:
        matrix = np.zeros((len(self.baselines),) * 2)
        for component in self.components:
            matrix[component.target, component.source] += component.mass
        return matrix

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.adjacency)

    def hidden(self, channel: int) -> float:
        """The mass of a channel's link to itself that its recovery holds back."""
        recovery = self.recoveries[channel]
        tails = [part.tail(np.append(0.0, recovery.ages)) for part in self.links.get((channel, channel), ())]
        return float(sum(-np.diff(tail) @ (1 - recovery.values) for tail in tails))

    def baselines_at(self, times: Floats) -> Floats:
        """Return each channel's baseline at times on the stream's own clock."""
        values = np.repeat(self.baselines[:, None], len(times), axis=1)
        for channel, course in self.courses.items():
            values[channel] = course.at(times)
        return values

    def kernel(self, lags: Floats) -> Floats:
        """Return ``φ[target, source]`` at ``lags``."""
        values = np.zeros(self.adjacency.shape + lags.shape)
        for component in self.components:
            values[component.target, component.source] += component.functions(lags) @ component.masses
        # The certificates make it non-negative; this only removes rounding.
        return np.maximum(values, 0.0)

    def lag_at(self, shares: list[float]) -> Floats:
        """The lags by which these shares of all the kernels' mass have passed."""
        betas = [component.beta for component in self.components]
        lags = np.geomspace(1e-4 / max(betas), 200 / min(betas), 1000)
        left = np.sum([component.tail(lags) for component in self.components], axis=0) / self.adjacency.sum()
        return np.exp(np.interp(shares, np.maximum.accumulate(1 - left), np.log(lags)))


def spectral_radius(matrix: Floats) -> float:
    return float(matrix[0, 0] if len(matrix) == 1 else np.abs(np.linalg.eigvals(matrix)).max())
