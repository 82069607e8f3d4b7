"""Run a model alongside a stream: its intensity, and how many events it expected."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.compiler.simd import padded
from streamhawk.core.design import filters
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.laguerre import horizon, tail_masses
from streamhawk.core.design.marks.productivity import Productivity, amounts_of
from streamhawk.core.design.moving.course import Follower
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.design.translation import carry, translation
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.model.trace import BASELINE, EXCITATION, EXCITED, ROUTINE, Model, steps_of, trace
from streamhawk.core.time.entries import PAUSE, RESUME, Entries

__all__ = ["BASELINE", "EXCITATION", "EXCITED", "ROUTINE", "Predictor"]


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
        # By channel, for the baselines that move; and the time on the stream's clock that offsets count from.
        self.followers: dict[int, Follower] = {}
        self.origin = 0.0
        self.lasts = np.full(bank.channels, -np.inf)  # as in ``trace.Model``
        self.take({}, {})
        # For each target, the weights that read from a state its excitation, and the children that are still to come.
        self.readout = np.zeros((bank.channels, 2, *self.state.shape))
        self.readout[:, 0][:, *bank.places] = masses
        levels = self.readout[:, 0, :-1]
        self.readout[:, 1, :-1] = tail_masses(levels, axis=1) / bank.lanes[0]
        self.readout[:, 1, -1] = levels.sum(axis=1)

    @classmethod
    def of(cls, parameters: Parameters, origin: float) -> "Predictor":
        terms = [Term(part.target, part.source, part.beta, part.masses) for part in parameters.components]
        predictor = cls._of_terms(terms, parameters.baselines)
        predictor.followers = {channel: Follower(course) for channel, course in parameters.courses.items()}
        predictor.origin = origin
        predictor.take(parameters.productivities, parameters.recoveries)
        return predictor

    def take(self, productivities: dict[int, Productivity], recoveries: dict[int, Recovery]) -> None:
        """Set these parts, by channel."""
        self.productivities, self.recoveries = productivities, recoveries
        self._steps = steps_of(recoveries, self.bank.channels)

    @property
    def arrays(self) -> Model:
        return Model(self.state, self.bank.lanes, self.readout, self._steps, self.lasts)

    @classmethod
    def of_masses(cls, bank: FilterBank, masses: Floats, baselines: Floats) -> "Predictor":
        """Build from masses over a larger bank, most of whose poles they do not use."""
        terms = []
        # A pole is in use if its first level is.
        for lane, target in np.argwhere(masses[:, : bank.n_lanes].T).tolist():
            pole, source = divmod(lane, bank.channels)
            own = masses[target, bank.by_pole[pole] + source]
            terms.append(Term(target, source, bank.rates[pole], own[: np.flatnonzero(own)[-1] + 1]))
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
        twin = object.__new__(Predictor)
        vars(twin).update(vars(self))
        twin.state, twin.followers = self.state.copy(), {i: own.copy() for i, own in self.followers.items()}
        twin.lasts = self.lasts.copy()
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
        out = self.trace(entries) if len(entries) else np.empty((0, len(self.baselines), 4))
        return out[..., EXCITATION] + out[..., BASELINE], out[..., EXCITED] + out[..., ROUTINE]

    def wait(self, time: float) -> tuple[Floats, Floats]:
        """Let time pass with no event. Returns each channel's intensity at ``time``, and its integral meanwhile."""
        intensities, expected = self.run(Entries.control(time, PAUSE))
        return intensities[0], expected[0]

    def trace(self, entries: Entries) -> Floats:
        """As ``run``, for at least one entry, but return the parts apart, along a last axis."""
        times, codes, out = entries.times, entries.codes, np.empty((len(entries), len(self.baselines), 4))
        start, self.now = self.now if self.now > -np.inf else float(times[0]), float(times[-1])
        done = self._trace_stretches(times, start, out) if len(times) >= filters.LONG_RUN and not codes.any() else 0
        events = filters.Events(times, codes, amounts_of(entries, self.productivities))
        trace(events.part(done), float(times[done - 1]) if done else start, self.arrays, out[done:])
        baselines = self.baselines[:, None]  # at each entry, and the mean over the gap before it
        if self.followers:
            # Nothing was observed before a RESUME, so the level learns nothing from that gap.
            gaps, clock = np.diff(times, prepend=start) * (codes != RESUME), times + self.origin
            baselines = np.tile(baselines, (len(times), 1, 2))
            for channel, follower in self.followers.items():
                own = np.flatnonzero(codes == channel)
                excitation = out[own, channel, EXCITATION] / out[own, channel, BASELINE]
                baselines[:, channel, 0], routine = follower.run(clock, gaps, own, excitation)
                baselines[:, channel, 1] = routine / (gaps + TINY)
        out[..., BASELINE:] *= baselines
        return out

    def _trace_stretches(self, times: Floats, now: float, out: Floats) -> int:
        """With one pole and one channel, run stretches of the stream side by side. Returns how many were done."""
        bank, order = self.bank, self.bank.orders[0]
        if bank.n_lanes > 1 or self.productivities or self.recoveries:
            return 0
        rows, mass = np.empty((len(times), padded(order))), self.readout[0, 1, -1, 0]
        unborn, rate = np.vdot(self.state, self.readout[0, 1]), bank.rates[0]
        if done := filters.sweep_stretches(times, now, self.state, rate, horizon(order) / rate, rows):
            excitation, tails = (rows[:done, :order] @ weights for weights in self.readout[0, :, :order, 0].copy())
            out[:done, 0, EXCITATION] = np.maximum(excitation, 0.0)
            out[:done, 0, EXCITED] = np.maximum(np.append(unborn, tails[:-1] + mass) - tails, 0.0)
            out[:done, 0, BASELINE], out[:done, 0, ROUTINE] = 1.0, np.diff(times[:done], prepend=now)
            self.lasts[0] = times[done - 1]
        return done

    def intensity(self, time: float) -> Floats:
        """Each channel's intensity at ``time``, counting the events at that very time. Changes nothing."""
        if time > self.now:
            return self.copy().wait(time)[0]
        twin = self.copy()
        twin.state = self.bank.state_of(self.bank.features(self.state), np.zeros(self.bank.channels))
        return twin.wait(self.now)[0]
