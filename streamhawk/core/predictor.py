"""Run a model alongside a stream: its intensity, and how many events it expected."""

import msgspec
import numpy as np

from streamhawk.core import compiled
from streamhawk.core.arrays import Codes, Floats, mark, require
from streamhawk.core.basis import horizon, tail_masses
from streamhawk.core.ladder import Ladder
from streamhawk.core.parameters import Parameters
from streamhawk.core.translation import translation

# Target, source, rate and masses.
Term = tuple[int, int, float, Floats]


class Predictor(msgspec.Struct):
    """A state on just the rates that a model uses, and the weights that read its intensity from that state."""

    ladder: Ladder
    baselines: Floats
    readout: Floats
    state: Floats
    now: float = -np.inf

    def __post_init__(self) -> None:
        shape = self.ladder.rest().shape
        require(self.baselines, (self.ladder.channels,))
        require(self.readout, (self.ladder.channels, 2, *shape))
        require(self.state, shape)

    @classmethod
    def of(cls, parameters: Parameters) -> "Predictor":
        terms = [(block.target, block.source, block.beta, block.masses) for block in parameters.blocks]
        return cls._of_terms(parameters.baselines, terms)

    @classmethod
    def of_rows(cls, ladder: Ladder, rows: Floats) -> "Predictor":
        """Build from one row of masses and baseline for each channel."""
        terms = [
            (target, source, rate, np.trim_zeros(rows[target, block + source], "b"))
            for rate, block in zip(ladder.rates, ladder.blocks, strict=True)
            for target, source in np.argwhere(rows[:, block[0] : block[0] + ladder.channels]).tolist()
        ]
        return cls._of_terms(rows[:, ladder.constant], terms)

    @classmethod
    def _of_terms(cls, baselines: Floats, terms: list[Term]) -> "Predictor":
        orders: dict[float, int] = {} if terms else {1.0: 1}
        for _, _, rate, masses in terms:
            orders[rate] = max(orders.get(rate, 1), len(masses))
        rates, channels = sorted(orders, key=lambda rate: (-orders[rate], rate)), len(baselines)
        ladder = Ladder(tuple(rates), tuple(orders[rate] for rate in rates), channels)
        readout = np.zeros((channels, 2, *ladder.rest().shape))
        for target, source, rate, masses in terms:
            weights = readout[target, :, :, rates.index(rate) * channels + source]
            weights[0, : len(masses)] += masses
            weights[1, : len(masses)] += tail_masses(masses) / rate
            weights[1, -1] += masses.sum()
        return cls(ladder, np.array(baselines, np.float64), readout, ladder.rest())

    @property
    def adjacency(self) -> Floats:
        return self.adjacency_from(0.0)

    def adjacency_from(self, slowest: float) -> Floats:
        """The adjacency through the rates from ``slowest`` up."""
        channels = self.ladder.channels
        masses = self.readout[:, 1, -1, : self.ladder.offsets[1]].reshape(channels, -1, channels)
        return masses[:, np.array(self.ladder.rates) >= slowest].sum(axis=1)

    def adopt(self, ladder: Ladder, state: Floats, now: float, span: float) -> None:
        """Take the history from a state on another ladder."""
        self.state, self.now = self.ladder.carry(state, ladder, translation(ladder, self.ladder, span)), now

    def run(self, times: Floats, codes: Codes) -> tuple[Floats, Floats]:
        """Take entries in order, none of them earlier than the last. A negative code only lets time pass.

        Returns each channel's intensity just before each entry, and its integral since the entry before.
        """
        if not len(times):
            return np.empty((0, len(self.baselines))), np.empty((0, len(self.baselines)))
        gaps = times - (self.now if self.now > -np.inf else times[0])
        gaps[1:] = times[1:] - times[:-1]
        out = self.trace(times, codes)
        return out[..., 0] + self.baselines, out[..., 1] + gaps[:, None] * self.baselines

    def trace(self, times: Floats, codes: Codes) -> Floats:
        """As ``run``, for at least one entry, but leave out the baseline and return both along a last axis."""
        out = np.empty((len(times), len(self.baselines), 2))
        now, self.now = self.now if self.now > -np.inf else float(times[0]), float(times[-1])
        done = self._trace_stretches(times, now, out) if len(times) >= compiled.LONG_RUN and not codes.any() else 0
        now = float(times[done - 1]) if done else now
        compiled.trace(times[done:], codes[done:], now, self.state, self.ladder.lanes, self.readout, out[done:])
        return out

    def _trace_stretches(self, times: Floats, now: float, out: Floats) -> int:
        """With one rate and one channel, run stretches of the stream side by side. Returns how many were done."""
        ladder, order = self.ladder, self.ladder.orders[0]
        if ladder.offsets[1] > 1:
            return 0
        rows, mass = np.empty((len(times), ladder.size)), self.readout[0, 1, -1, 0]
        unborn, rate = np.vdot(self.state, self.readout[0, 1]), ladder.rates[0]
        if done := compiled.sweep_stretches(times, now, self.state, rate, horizon(order) / rate, rows):
            excitation, tails = (rows[:done, :order] @ weights for weights in self.readout[0, :, :order, 0].copy())
            out[:done, 0, 0] = np.maximum(excitation, 0.0)
            out[:done, 0, 1] = np.maximum(np.append(unborn, tails[:-1] + mass) - tails, 0.0)
        return done

    def copy(self) -> "Predictor":
        return Predictor(self.ladder, self.baselines, self.readout, self.state.copy(), self.now)

    def peek(self, time: float) -> tuple[Floats, Floats]:
        """Return what ``run`` would at ``time``, but counting the events at that very time. Changes nothing."""
        if time > self.now:
            intensities, expected = self.copy().run(*mark(time, -1))
            return intensities[0], expected[0]
        excitation = self.readout[:, 0][:, *self.ladder.places] @ self.ladder.features(self.state)
        return self.baselines + np.maximum(excitation, 0.0), np.zeros(len(self.baselines))
