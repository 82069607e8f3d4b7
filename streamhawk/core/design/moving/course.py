"""The course of a fitted baseline, and a copy of it that follows new events."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.design.moving import level
from streamhawk.core.design.moving.cycle import Cycle


@dataclass(frozen=True, eq=False)
class Course:
    """A level that is constant between ``edges``, times a cycle. Times are on the stream's own clock.

    Before the first edge the level is its mean, and after the last it holds.
    """

    edges: Floats
    levels: Floats
    cycle: Cycle
    memory: float  # the events over which the level was averaged as it was followed
    share: float  # of the events that it accounts for
    recovered: float = 1.0  # the mean of the channel's recovery

    @property
    def gain(self) -> float:
        """The level for each unit of the filter's, which follows the rate of all events and knows of no recovery."""
        return self.share / self.recovered

    def through(self, recovered: float) -> "Course":
        """Return the course that gives as many events through a recovery with this mean."""
        return replace(self, levels=self.levels / recovered, recovered=recovered)

    def checked(self) -> "Course":
        """Return a course that was stored."""
        edges, levels = self.edges, self.levels
        if not (levels.ndim == 1 and edges.shape == (len(levels) + 1,) and len(levels) and np.diff(edges).min() >= 0):
            raise ValueError("a baseline needs ascending edges, and one level between each two")
        if not (
            levels.min() > 0
            and 0 < self.share <= 1
            and 1e-12 < self.recovered <= 1
            and self.memory >= 1
            and np.abs(edges).max() < 1e200
        ):
            raise ValueError("a baseline's levels, share or memory are out of range")
        return self

    @cached_property
    def mean_level(self) -> float:
        return float(np.average(self.levels, weights=np.diff(self.edges) + TINY))

    def level_at(self, times: Floats) -> Floats:
        return np.concatenate([[self.mean_level], self.levels, self.levels[-1:]])[
            self.edges.searchsorted(times, "right")
        ]

    def at(self, times: Floats) -> Floats:
        return self.level_at(times) * self.cycle.over(times, np.zeros(len(times)))[0]

    def integrals(self, edges: Floats) -> Floats:
        """The integral between each of these ascending times and the next."""
        cuts = np.union1d(edges, self.edges[(self.edges > edges[0]) & (self.edges < edges[-1])])
        pieces = self.level_at(cuts[:-1]) * self.cycle.over(cuts[1:], np.diff(cuts))[1]
        return np.bincount(edges.searchsorted(cuts[:-1], "right") - 1, pieces, len(edges) - 1).astype(np.float64)

    def highest(self, start: float, end: float) -> float:
        """A bound on the baseline between two times."""
        inside = self.edges[(self.edges > start) & (self.edges < end)]
        return float(self.level_at(np.append(start, inside)).max()) * self.cycle.highest

    @cached_property
    def variance(self) -> float:
        """Of the level over time, relative to its mean squared."""
        return float(np.average((self.levels / self.mean_level - 1) ** 2, weights=np.diff(self.edges) + TINY))

    def coarser(self, most: int) -> "Course":
        """Return the course with at most this many levels, by joining the neighbours that differ least."""
        edges, levels = self.edges, self.levels
        while len(levels) > most:
            lengths = np.diff(edges)
            costs = np.diff(np.sqrt(levels)) ** 2 / (1 / lengths[1:] + 1 / lengths[:-1])
            # Of the joins that cost less than those beside them, make the cheaper half.
            beside = np.pad(costs, 1, constant_values=np.inf)
            cheap = np.flatnonzero((costs < beside[:-2]) & (costs <= beside[2:]))
            joined = cheap[np.argsort(costs[cheap])[: min(len(cheap) // 2 + 1, len(levels) - most)]]
            kept = np.delete(np.arange(len(edges)), joined + 1)
            edges, levels = edges[kept], np.add.reduceat(levels * lengths, kept[:-1]) / np.diff(edges[kept])
        return replace(self, edges=edges, levels=levels)


class Follower:
    """A course beside a stream. Outside the time that it was fitted on, its level follows the events."""

    def __init__(self, course: Course, state: Floats | None = None) -> None:
        self.course, self.state = course, state  # that of the level's filter, once it has started

    def copy(self) -> "Follower":
        twin = copy.copy(self)
        twin.state = None if self.state is None else self.state.copy()
        return twin

    def started(self, time: float) -> Floats:
        if self.state is None:
            self.state = level.start(float(self.course.level_at(np.array([time]))[0]) / self.course.gain)
        return self.state

    def level(self, time: float) -> float:
        """The level that the filter has reached."""
        return level.mean(self.started(time)) * self.course.gain

    def steadied(self, time: float) -> "Follower":
        """Return one that only drifts as it has done, and always follows: a monitor's."""
        course, state = self.course, level.steadied(self.started(time), self.course.memory, self.course.share)
        edges = np.array([np.nextafter(course.edges[0], -np.inf), course.edges[0]])
        return Follower(replace(course, edges=edges, levels=np.array([self.level(time)])), state)

    def run(self, times: Floats, gaps: Floats, own: Indices, excitation: Floats) -> tuple[Floats, Floats]:
        """Take entries, each after an observed gap. Returns the baseline just before each, and its integral."""
        course, first, last = self.course, self.course.edges[0], self.course.edges[-1]
        if times[0] - gaps[0] >= last or times[-1] <= first:
            return self._follow(times, gaps, own, excitation)
        # Cut the gaps at the course's edges, so that each piece has one level.
        cuts = course.edges[(course.edges > times[0] - gaps[0]) & (course.edges < times[-1])]
        cuts = cuts[cuts > (times - gaps)[places := times.searchsorted(cuts)]]
        places = times.searchsorted(cuts)
        entries = np.arange(len(times)) + places.searchsorted(np.arange(len(times)), "right")
        cut, lengths = np.insert(times, places, cuts), np.insert(gaps, places, gaps[places] - (times[places] - cuts))
        later = places + np.arange(len(places)) + 1
        lengths[later] = cut[later] - cut[later - 1]
        values, integrals = self._follow(cut, lengths, entries[own], excitation)
        factors, exposures = course.cycle.over(cut, lengths)
        values = np.where((cut >= first) & (cut <= last), course.level_at(cut) * factors, values)
        middles = cut - lengths / 2
        integrals = np.where((middles > first) & (middles < last), course.level_at(middles) * exposures, integrals)
        return values[entries], np.add.reduceat(integrals, np.append(0, entries[:-1] + 1))

    def _follow(self, times: Floats, gaps: Floats, own: Indices, excitation: Floats) -> tuple[Floats, Floats]:
        course = self.course
        observed = level.Observed(*course.cycle.over(times, gaps), own, excitation * course.recovered)
        followed = level.follow(self.started(times[0]), observed, course.share)
        return followed.values * course.gain, followed.integrals * course.gain
