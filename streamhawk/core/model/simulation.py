"""Draw events by their family trees: immigrants arrive at the baseline, and each event has Poisson many children.

A recovery only removes events. So the trees are drawn without it, and are then thinned in the order of time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.design.laguerre import horizon, laguerre, tail_masses
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.model.trace import recovered, steps_of

# Events to aim for in one chunk of a simulation.
_CHUNK = 2**17


class Drawn(NamedTuple):
    times: Floats
    channels: Indices
    marks: Floats  # NaN where marks do not matter


class Tree(NamedTuple):
    """Events in the order of their generations."""

    times: Floats
    channels: Indices
    marks: Floats
    roots: Indices  # the position of each one's first ancestor
    parents: Indices  # −1 for a root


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

    def _marks(self, channels: Indices) -> Floats:
        marks = np.full(len(channels), np.nan)
        for channel, productivity in self.parameters.productivities.items():
            own = np.flatnonzero(channels == channel)
            marks[own] = productivity.draw(len(own), self.random)
        return marks

    def _children(self, times: Floats, channels: Indices, marks: Floats) -> tuple[Floats, Indices, Indices]:
        """Return the next generation: times, channels, and the position of each one's parent."""
        born, random = [(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))], self.random
        for source, kinds in self.kinds.items():
            parents, productivity = np.flatnonzero(channels == source), self.parameters.productivities.get(source)
            amounts = productivity.at(marks[parents]) if productivity else None
            total = len(parents) if amounts is None else amounts.sum()
            for target, lags in kinds if total else ():
                if count := random.poisson(lags.mass * total):
                    own = random.choice(parents, count, p=None if amounts is None else amounts / total)
                    born.append((times[own] + lags.draw(count, random), np.full(count, target), own))
        new_times, new_channels, new_parents = (np.concatenate(column) for column in zip(*born, strict=True))
        return new_times, new_channels, new_parents

    def grow(self, times: Floats, channels: Indices, end: float) -> Tree:
        """Return these roots with their descendants. Those after ``end`` have no children yet."""
        generations, first = (
            [Tree(times, channels, self._marks(channels), np.arange(len(times)), np.full(len(times), -1))],
            0,
        )
        while len(inside := np.flatnonzero((last := generations[-1]).times <= end)):
            times, channels, parents = self._children(last.times[inside], last.channels[inside], last.marks[inside])
            parents = inside[parents]
            generations.append(Tree(times, channels, self._marks(channels), last.roots[parents], first + parents))
            first += len(last.times)
        return Tree(*map(np.concatenate, zip(*generations, strict=True)))

    def survivors(self, tree: Tree, order: Indices, paths: Indices, lasts: Floats) -> np.ndarray:
        """Flag the events that the recoveries let through, and whose ancestors they did.

        ``order`` lists the events to judge, by time. ``paths`` names the row of ``lasts`` that goes with each: the time
        of each channel's last event, which is brought up to date.
        """
        kept = np.ones(len(tree.times), bool)
        if recoveries := self.parameters.recoveries:
            _thin(tree, order, paths, self.random.random(len(order)), steps_of(recoveries, lasts.shape[1]), lasts, kept)
        return kept


@compiled
def _thin(
    tree: Tree, order: Indices, paths: Indices, draws: Floats, steps: Floats, lasts: Floats, kept: np.ndarray
) -> None:
    for i, event in enumerate(order):
        time, channel, parent = tree.times[event], tree.channels[event], tree.parents[event]
        kept[event] = (parent < 0 or kept[parent]) and draws[i] < recovered(
            steps, channel, lasts[paths[i], channel], time
        )[0]
        if kept[event]:
            lasts[paths[i], channel] = time


def highest_baselines(parameters: Parameters, start: float, end: float) -> Floats:
    highest = parameters.baselines.copy()
    for channel, course in parameters.courses.items():
        highest[channel] = course.highest(start, end)
    return highest


def _system(parameters: Parameters) -> Floats:
    return np.eye(len(parameters.baselines)) - parameters.adjacency


def mean_rates(parameters: Parameters, baselines: Floats | None = None) -> Floats:
    """The stationary rate of each channel, under these baselines or else its mean one."""
    system = _system(parameters)
    for channel, recovery in parameters.recoveries.items():
        system[channel, channel] += 1 / recovery.mean - 1
    return np.linalg.solve(system, parameters.baselines if baselines is None else baselines).astype(np.float64)


def simulate(parameters: Parameters, duration: float, random: np.random.Generator) -> Iterator[Drawn]:
    """Yield the sorted events of ``[0, duration]`` in chunks, starting with no history."""
    family, lasts = Family(parameters, random), np.full((1, len(parameters.baselines)), -np.inf)
    step = _CHUNK / np.linalg.solve(_system(parameters), highest_baselines(parameters, 0.0, duration)).sum()
    start, later = 0.0, (np.empty(0), np.empty(0, np.int64))
    while start < duration:
        end = min(start + step, duration)
        times, channels = family.immigrants(start, end)
        tree = family.grow(np.append(times, later[0]), np.append(channels, later[1]), end)
        inside = np.flatnonzero(tree.times <= end)
        order = inside[np.argsort(tree.times[inside])]
        kept = family.survivors(tree, order, np.zeros(len(order), np.int64), lasts)
        waiting = (tree.times > end) & (tree.times <= duration) & (kept[tree.parents] | (tree.parents < 0))
        order, start, later = order[kept[order]], end, (tree.times[waiting], tree.channels[waiting])
        yield Drawn(tree.times[order], tree.channels[order], tree.marks[order])
