"""Expand a batch's likelihood about the pilot estimate, and refine that estimate by Newton's method."""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.baseline import Batch, Column, Excitation
from streamhawk.core.fit.pilot import quick_fit
from streamhawk.core.fit.problem import Problem
from streamhawk.core.loss.moments import DesignMatrix
from streamhawk.core.loss.sums import Sums
from streamhawk.core.loss.surrogate import Sampling, Terms, combine, expand, stride
from streamhawk.core.options import MAX_MAGNITUDE

# The intensity floor, as a share of the rate. An event that the pilot failed to foresee would otherwise get so large a
# weight that no later model could raise the intensity there.
_FLOOR = 1 / 256
# Newton's method stops when the mean squared relative change of the intensities is below this, or after these rounds.
_SETTLED, _NEWTON_ROUNDS = 0.004, 8
_EM_ROUNDS = 20


class Expansion(NamedTuple):
    """One channel's events in a batch, expanded about a pilot estimate."""

    pilot: Floats
    intensities: Floats
    terms: Terms
    columns: list[Column]


class Renewal:
    """One channel's share of a batch, which the moments of ``sums`` have just taken. Only ``commit`` changes them.

    The pilot is fitted beside the last kind of baseline, which is the most flexible.
    """

    def __init__(self, sums: Sums, design: DesignMatrix, channel: int, batch: Batch, index: int) -> None:
        """``index`` counts the entries before the batch."""
        self.sums, self.design, self.channel, self.own = sums, design, channel, design.own[channel]
        self.regressors = [baseline.meet(batch) for baseline in sums.baselines[channel]]
        self.count, known = float(design.counts[channel]), max(float(sums.moments.counts[channel]), 0.5)
        self.sampling = Sampling(index % 2**32, stride(known - self.count), sums.layout.bank.n_lanes)
        # The rate of the batch, or of the whole stream if that is lower: a burst must not raise the floor.
        local = max(self.count, 0.5) / max(design.duration, 1 / MAX_MAGNITUDE)
        self.floor = _FLOOR * min(local, known / max(sums.moments.duration, 1 / MAX_MAGNITUDE))

    def _columns(self, pilot: Floats) -> tuple[Floats, list[Column]]:
        """Return the excitation at each event, and the baselines' columns."""
        layout, counts = self.sums.layout, self.sums.moments.counts
        values = np.maximum(combine(self.design.rows, self.own, pilot[layout.kernel]), 0.0)
        share = float(pilot[layout.kernel] @ counts[layout.bank.sources]) / max(counts[self.channel], TINY)
        return values, [regressor(Excitation(values, share)) for regressor in self.regressors]

    def about(self, pilot: Floats) -> Expansion:
        intensities, columns = self._columns(pilot)
        for place, column in zip(self.sums.layout.baselines.tolist(), columns, strict=True):
            self.design.rows[self.own, place] = column.values
            intensities = intensities + pilot[place] * column.values
        intensities = np.maximum(intensities, self.floor)
        return Expansion(pilot, intensities, expand(self.design, self.channel, intensities, self.sampling), columns)

    def misfit(self, expansion: Expansion) -> float:
        """The factor by which the pilot's intensity was too low or too high in this batch. It is near 1 if it is right.

        Under the true intensity, ``Σ 1/λ`` is near the time observed, and ``∫λ dt`` is near the count.
        """
        design, layout, pilot = self.design, self.sums.layout, expansion.pilot
        integrals = layout.row(design.counts[layout.bank.sources], np.array([c.integral for c in expansion.columns]))
        too_low = float(design.weights[self.own] @ (1 / expansion.intensities)) / max(design.duration, TINY)
        # A few events say too little.
        return 1 + (max(too_low * self.count, float(pilot @ integrals)) - self.count) / (self.count + 1 / _FLOOR)

    def first_guess(self, problem: Problem) -> Floats:
        """Fit plain exponentials to the batch alone by expectation-maximisation, which cannot overshoot."""
        design, layout, bank = self.design, self.sums.layout, self.sums.layout.bank
        slowest = problem.rates[self.channel] / self.sums.baselines[self.channel][-1].longest_lag
        lanes = (problem.support(slowest).poles[:, None] * bank.channels + np.arange(bank.channels)).ravel()
        lanes = lanes[design.counts[bank.sources[lanes]] > 0]
        values = np.column_stack([design.rows[self.own[:, None], lanes], np.ones(len(self.own))])
        exposure = np.append(design.counts[bank.sources[lanes]], max(design.duration, 1 / MAX_MAGNITUDE))
        masses = np.append(np.full(len(lanes), 0.5 / max(len(lanes), 1)), 0.5) * self.count / exposure
        for _ in range(_EM_ROUNDS):
            masses *= (design.weights[self.own] / np.maximum(values @ masses, self.floor)) @ values / exposure
        pilot = np.zeros(layout.width)
        pilot[lanes] = masses[:-1]
        pilot[layout.baselines[-1]] = masses[-1] * exposure[-1] / max(self._columns(pilot)[1][-1].integral, TINY)
        return pilot

    def refine(self, problem: Problem, expansion: Expansion) -> Expansion:
        """Newton's method on the batch's exact likelihood, plus the surrogate of the past."""
        for _ in range(_NEWTON_ROUNDS):
            quadratic = self.sums.surrogate.quadratic(self.channel, expansion.terms, self.design.fade)
            loss = problem.loss(self.channel, quadratic, self._exposures(expansion), expansion.columns[-1].after)
            before, expansion = expansion.intensities, self.about(quick_fit(problem, loss, prune=False).row)
            if np.sum((np.log(before) - np.log(expansion.intensities)) ** 2) <= _SETTLED * len(before):
                break
        return expansion

    def _exposures(self, expansion: Expansion) -> Floats:
        return self.sums.exposures[self.channel] * self.design.fade + [column.integral for column in expansion.columns]

    def commit(self, expansion: Expansion) -> None:
        self.sums.surrogate.commit(self.channel, expansion.terms, self.design.fade)
        self.sums.exposures[self.channel] = self._exposures(expansion)
        self.sums.baselines[self.channel] = tuple(column.after for column in expansion.columns)
