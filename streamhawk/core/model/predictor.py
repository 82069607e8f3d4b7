"""Run a model alongside a stream: its intensity, and how many events it expected."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.compiler.simd import padded
from streamhawk.core.design import filters
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.laguerre import horizon, tail_masses
from streamhawk.core.design.translation import carry, translation
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.time.entries import RESUME, Entries


class Term(NamedTuple):
    """A part of one link's kernel."""

    target: int
    source: int
    beta: float
    masses: Floats


class Predictor:
    """A state on just the poles that a model uses. ``masses`` has a row over its features for each target."""

    def __init__(self, bank: FilterBank, masses: Floats, baselines: Floats) -> None:
        self.bank, self.masses, self.baselines = bank, masses, baselines
        self.state, self.now = bank.rest(), -np.inf
        # For each target, the weights that read from a state its excitation, and the children that are still to come.
        self.readout = np.zeros((bank.channels, 2, *self.state.shape))
        self.readout[:, 0][:, *bank.places] = masses
        levels = self.readout[:, 0, :-1]
        self.readout[:, 1, :-1] = tail_masses(levels, axis=1) / bank.lanes[0]
        self.readout[:, 1, -1] = levels.sum(axis=1)

    @classmethod
    def of(cls, parameters: Parameters) -> "Predictor":
        terms = [Term(part.target, part.source, part.beta, part.masses) for part in parameters.components]
        return cls._of_terms(terms, parameters.baselines)

    @classmethod
    def of_masses(cls, bank: FilterBank, masses: Floats, baselines: Floats) -> "Predictor":
        """Build from masses over a larger bank, most of whose poles they do not use."""
        terms = [
            Term(target, source, rate, np.trim_zeros(masses[target, features + source], "b"))
            for rate, features in zip(bank.rates, bank.by_pole, strict=True)
            for target, source in np.argwhere(masses[:, features[0] : features[0] + bank.channels]).tolist()
        ]
        return cls._of_terms(terms, baselines)

    @classmethod
    def _of_terms(cls, terms: list[Term], baselines: Iterable[float]) -> "Predictor":
        orders: dict[float, int] = {} if terms else {1.0: 1}
        for term in terms:
            orders[term.beta] = max(orders.get(term.beta, 1), len(term.masses))
        rates, baselines = sorted(orders, key=lambda rate: (-orders[rate], rate)), np.array(baselines, np.float64)
        bank = FilterBank(tuple(rates), tuple(orders[rate] for rate in rates), len(baselines))
        masses = np.zeros((bank.channels, bank.size))
        for term in terms:
            masses[term.target, bank.by_pole[rates.index(term.beta)][: len(term.masses)] + term.source] += term.masses
        return cls(bank, masses, baselines)

    def copy(self) -> "Predictor":
        twin = copy.copy(self)
        twin.state = self.state.copy()
        return twin

    @property
    def adjacency(self) -> Floats:
        channels = self.bank.channels
        return self.readout[:, 1, -1, : self.bank.n_lanes].reshape(channels, -1, channels).sum(axis=1)

    def adopt(self, bank: FilterBank, state: Floats, now: float, span: float) -> None:
        """Take the history from the state of another bank."""
        self.state, self.now = carry(state, bank, self.bank, translation(bank, self.bank, span)), now

    def run(self, entries: Entries) -> tuple[Floats, Floats]:
        """Take entries in order, none of them earlier than the last. A control event only lets time pass.

        Returns each channel's intensity just before each entry, and its integral since the entry before.
        """
        if not len(times := entries.times):
            return np.empty((0, len(self.baselines))), np.empty((0, len(self.baselines)))
        gaps = times - (self.now if self.now > -np.inf else times[0])
        gaps[1:] = times[1:] - times[:-1]
        out = self.trace(entries)
        return out[..., 0] + self.baselines, out[..., 1] + gaps[:, None] * self.baselines

    def wait(self, time: float) -> tuple[Floats, Floats]:
        """Let time pass with no event. Returns each channel's intensity at ``time``, and its integral meanwhile."""
        intensities, expected = self.run(Entries.control(time, RESUME))
        return intensities[0], expected[0]

    def trace(self, entries: Entries) -> Floats:
        """As ``run``, for at least one entry, but leave out the baseline and return both along a last axis."""
        times, codes, out = entries.times, entries.codes, np.empty((len(entries), len(self.baselines), 2))
        now, self.now = self.now if self.now > -np.inf else float(times[0]), float(times[-1])
        done = self._trace_stretches(times, now, out) if len(times) >= filters.LONG_RUN and not codes.any() else 0
        now = float(times[done - 1]) if done else now
        filters.trace(times[done:], codes[done:], now, self.state, self.bank.lanes, self.readout, out[done:])
        return out

    def _trace_stretches(self, times: Floats, now: float, out: Floats) -> int:
        """With one pole and one channel, run stretches of the stream side by side. Returns how many were done."""
        bank, order = self.bank, self.bank.orders[0]
        if bank.n_lanes > 1:
            return 0
        rows, mass = np.empty((len(times), padded(order))), self.readout[0, 1, -1, 0]
        unborn, rate = np.vdot(self.state, self.readout[0, 1]), bank.rates[0]
        if done := filters.sweep_stretches(times, now, self.state, rate, horizon(order) / rate, rows):
            excitation, tails = (rows[:done, :order] @ weights for weights in self.readout[0, :, :order, 0].copy())
            out[:done, 0, 0] = np.maximum(excitation, 0.0)
            out[:done, 0, 1] = np.maximum(np.append(unborn, tails[:-1] + mass) - tails, 0.0)
        return done

    def intensity(self, time: float) -> Floats:
        """Each channel's intensity at ``time``, counting the events at that very time. Changes nothing."""
        if time > self.now:
            return self.copy().wait(time)[0]
        return self.baselines + np.maximum(self.masses @ self.bank.features(self.state), 0.0)
