"""Draw events by their family trees: immigrants arrive at the baseline, and each event has Poisson many children."""

from collections.abc import Iterator

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.design.laguerre import horizon, laguerre, tail_masses
from streamhawk.core.model.parameters import Parameters

# Events to aim for in one chunk of a simulation.
_CHUNK = 2**17


class Lags:
    """Draws from the density proportional to ``massesᵀℓ(βt)``, by inverting its tail on a fine grid."""

    def __init__(self, beta: float, masses: Floats) -> None:
        self.beta, self.mass = beta, max(float(masses.sum()), 0.0)
        self.points = horizon(len(masses)) * np.linspace(0, 1, 2 if len(masses) == 1 else 4096) ** 2
        tail = laguerre(self.points, len(masses)) @ tail_masses(masses) / max(self.mass, 1e-300)
        # The logarithm of the tail is nearly straight, and exactly so for an exponential.
        self.hazard = np.maximum.accumulate(-np.log(np.maximum(tail, 1e-300)))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        return np.interp(random.standard_exponential(count), self.hazard, self.points) / self.beta


class Family:
    """Who has which children, and when."""

    def __init__(self, parameters: Parameters, random: np.random.Generator, origin: float = 0.0) -> None:
        """Times count from ``origin`` on the stream's own clock."""
        self.parameters, self.random, self.origin = parameters, random, origin
        self.kinds: dict[int, list[tuple[int, Lags]]] = {}
        for component in parameters.components:
            self.kinds.setdefault(component.source, []).append(
                (component.target, Lags(component.beta, component.masses))
            )

    def immigrants(self, start: float, end: float, copies: float = 1.0) -> tuple[Floats, Indices]:
        """A baseline that moves is drawn at its highest rate, and thinned (Lewis and Shedler, 1979)."""
        highest = highest_baselines(self.parameters, self.origin + start, self.origin + end)
        counts = self.random.poisson(highest * (end - start) * copies)
        times, channels = self.random.uniform(start, end, counts.sum()), np.repeat(np.arange(len(counts)), counts)
        for channel, course in self.parameters.courses.items():
            own = np.flatnonzero(channels == channel)
            channels[own[self.random.random(len(own)) * highest[channel] >= course.at(self.origin + times[own])]] = -1
        return times[channels >= 0], channels[channels >= 0]

    def children(self, times: Floats, channels: Indices) -> tuple[Floats, Indices, Indices]:
        """Return the next generation: times, channels, and the position of each one's parent."""
        born = [(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))]
        for source, kinds in self.kinds.items():
            parents = np.flatnonzero(channels == source)
            for target, lags in kinds if len(parents) else ():
                if count := self.random.poisson(lags.mass * len(parents)):
                    own = parents[self.random.integers(len(parents), size=count)]
                    born.append((times[own] + lags.draw(count, self.random), np.full(count, target), own))
        new_times, new_channels, new_parents = (np.concatenate(column) for column in zip(*born, strict=True))
        return new_times, new_channels, new_parents


def highest_baselines(parameters: Parameters, start: float, end: float) -> Floats:
    highest = parameters.baselines.copy()
    for channel, course in parameters.courses.items():
        highest[channel] = course.highest(start, end)
    return highest


def mean_rates(parameters: Parameters, baselines: Floats | None = None) -> Floats:
    """The stationary rate of each channel, under these baselines or else its mean one."""
    system = np.eye(len(parameters.baselines)) - parameters.adjacency
    return np.linalg.solve(system, parameters.baselines if baselines is None else baselines).astype(np.float64)


def simulate(parameters: Parameters, duration: float, random: np.random.Generator) -> Iterator[tuple[Floats, Indices]]:
    """Yield the sorted events of ``[0, duration]`` with their channels, in chunks, starting with no history."""
    family = Family(parameters, random)
    step = _CHUNK / mean_rates(parameters, highest_baselines(parameters, 0.0, duration)).sum()
    start, later = 0.0, [(np.empty(0), np.empty(0, np.int64))]
    while start < duration:
        end = min(start + step, duration)
        times, channels = map(np.concatenate, zip(family.immigrants(start, end), *later, strict=True))
        done, later = [(times[:0], channels[:0])], []
        while len(times):
            inside = times <= end
            waiting = ~inside & (times <= duration)
            later.append((times[waiting], channels[waiting]))
            done.append((times[inside], channels[inside]))
            times, channels, _ = family.children(*done[-1])
        times, channels = map(np.concatenate, zip(*done, strict=True))
        order, start = np.argsort(times), end
        yield times[order], channels[order]
