"""Expand a batch's likelihood about the pilot estimate, and refine that estimate by Newton's method."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.baseline import Batch, Column, Excitation
from streamhawk.core.design.recovery.ages import Ages
from streamhawk.core.design.recovery.pieces import baseline_exposures, feature_exposures, pieces_of, tally
from streamhawk.core.engine.schedule import WARM_UP
from streamhawk.core.fit.pilot import best_predictor, quick_fit
from streamhawk.core.fit.problem import SPANS, Problem, Record
from streamhawk.core.fit.recovery import choose_recovery, pays
from streamhawk.core.loss.moments import DesignMatrix
from streamhawk.core.loss.sums import Sums
from streamhawk.core.loss.surrogate import Events, Sampling, Terms, combine, expand, stride
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.time.entries import Entries

# The intensity floor, as a share of the rate. An event that the pilot failed to foresee would otherwise get so large a
# weight that no later model could raise the intensity there.
_FLOOR = 1 / 256
# Newton's method stops when the mean squared relative change of the intensities is below this, or after these rounds.
_SETTLED, _NEWTON_ROUNDS = 0.004, 8
# A departure of this size counts like a factor of 2. That of a level which only wavers is under a tenth of it.
_DEPARTURE = 100.0
# The first guess starts with this share of the events triggered.
_EM_ROUNDS, _FIRST_SHARE = 20, 0.1

#: A channel's pilot estimate is two rows of weights. The likelihood is expanded about the first, which has only to
#: follow the events. The second keeps what the evidence supports beside the last and most flexible kind of baseline,
#: and its kernel tells the baselines which events were triggered.
CENTRE, READING = range(2)


class Expansion(NamedTuple):
    """One channel's events in a batch, expanded about a pilot estimate."""

    pilot: Floats
    intensities: Floats
    terms: Terms
    columns: list[Column]
    departure: float  # the sum of the squared relative changes in the intensities, if the last baseline stood for all


class Renewal:
    """One channel's share of a batch, which the moments of ``sums`` have just taken. Only ``commit`` changes them."""

    def __init__(self, sums: Sums, design: DesignMatrix, channel: int, batch: Batch, index: int) -> None:
        """``index`` counts the entries before the batch."""
        self.sums, self.design, self.channel, self.own = sums, design, channel, design.own[channel]
        # The stream's first events, before the slowest rates in use have a history.
        self._opening = slice(0 if index else math.ceil(len(self.own) / SPANS))
        self._is_whole = index == 0 and len(batch.entries) < WARM_UP  # a stream that has ended in its warm-up
        self.regressors = [baseline.meet(batch) for baseline in sums.baselines[channel]]
        self.count, known = float(design.counts[channel]), max(float(sums.moments.counts[channel]), 0.5)
        # The weight on the last kind of baseline that has been worth a weight of 1 on each.
        exposures = sums.exposures[channel]
        self._worth = exposures / exposures[-1] if exposures[-1] > 0 else None
        # A row of a network costs far more in the Hessian, so each channel samples fewer.
        every = stride((known - self.count) * math.sqrt(len(design.own)))
        self.sampling = Sampling(index % 2**32, every, sums.layout.bank.n_lanes)
        # The rate of the batch, or of the whole stream if that is lower: a burst must not raise the floor.
        local = max(self.count, 0.5) / max(design.duration, 1 / MAX_MAGNITUDE)
        self.floor = _FLOOR * min(local, known / max(sums.moments.duration, 1 / MAX_MAGNITUDE))
        self.ages = sums.ages[channel]
        self._features: Floats | None = None  # their integrals over each cell of age in the batch, if those are kept
        if batch.clock.options.recovers:
            self._count_ages(batch.entries, batch.refit)

    def _count_ages(self, entries: Entries, refit: bool) -> None:
        """Add the batch to the ages, but for its exposures, which depend on the pilot through the baselines.

        Until there is a hint of a recovery, the batches of the refits are sample enough.
        """
        design, moments = self.design, self.sums.moments
        ages = self.ages.faded(design.fade) if design.fade < 1 else self.ages
        ages = replace(ages, last=entries.last_time(self.own, ages.last))
        if len(self.own) and (refit or ages.exposures is not None):
            self._pieces = pieces = pieces_of(entries, self.own, design.weights)
            ages = ages.placed(pieces.lengths[pieces.is_whole])
            if len(ages.edges):
                self._tally = tally(pieces, ages.edges)
                ages = ages.counting(self._tally)
                if ages.is_hinted(moments.information):
                    self._features = feature_exposures(
                        moments.bank, design.rows, entries, design.amounts, pieces, ages.edges
                    )
        self.ages = ages

    @property
    def is_newly_hinted(self) -> bool:
        """Whether a recovery may be there that no refit has yet had the exposures to see."""
        return self._features is not None and self.ages.exposures is None

    def _ages(self, expansion: Expansion) -> Ages:
        if self._features is None:
            return self.ages
        layout, pieces, edges = self.sums.layout, self._pieces, self.ages.edges
        rows = np.zeros((len(self._features), layout.width + 1))
        rows[:, layout.kernel], rows[:, -1] = self._features, self._tally[0]
        for place, column in zip(layout.baselines, expansion.columns, strict=True):
            values = np.broadcast_to(column.values, len(self.own)).astype(np.float64)
            rows[:, place] = baseline_exposures(pieces, edges, values, column.integrals)
        return self.ages.adding(rows)

    def _columns(self, pilot: Floats) -> tuple[Floats, list[Column]]:
        """Return the excitation at each event under the pilot's centre, and the baselines' columns."""
        layout, counts, ages = self.sums.layout, self.sums.moments.counts, self.ages
        kernels = pilot[:, layout.kernel].copy()
        values = np.maximum(combine(self.design.rows, self.own, kernels), 0.0)
        integrals = self.sums.moments.loads[layout.bank.sources]
        for exposures in (ages.exposures, self._features):
            if ages.factors is not None and exposures is not None:
                integrals = integrals + (ages.factors - 1) @ exposures[:, layout.kernel]
        share = float(kernels[READING] @ integrals) / max(counts[self.channel], TINY)
        return values[CENTRE], [regressor(Excitation(values[READING], share)) for regressor in self.regressors]

    def about(self, pilot: Floats) -> Expansion:
        (excitation, columns), places = self._columns(pilot), self.sums.layout.baselines
        baselines = np.empty((len(columns), len(self.own)))
        for row, column in zip(baselines, columns, strict=True):
            row[:] = column.values
        intensities = np.maximum(excitation + pilot[CENTRE, places] @ baselines, self.floor)
        # The centre may have slow rates in place of a baseline. It would then be far too low at the opening, where no
        # later model could have a baseline either.
        opening = intensities[self._opening]
        np.maximum(opening, pilot[READING, places] @ baselines[:, self._opening] / 2, out=opening)
        terms = expand(self.design, Events(self.own, int(places[0]), baselines, intensities), self.sampling)
        departure = 0.0
        if self._worth is not None and pilot[CENTRE, places[:-1]].any():
            moved = (pilot[CENTRE, places] @ self._worth) * baselines[-1] - pilot[CENTRE, places] @ baselines
            departure = float(np.square(np.minimum(moved / intensities, 1)).sum())
        return Expansion(pilot, intensities, terms, columns, departure)

    def misfit(self, expansion: Expansion) -> float:
        """The factor by which the pilot's intensity was too low or too high in this batch. It is near 1 if it is right.

        Under the true intensity, ``Σ 1/λ`` is near the time observed, and ``∫λ dt`` is near the count. And
        a baseline that the pilot has not needed so far must not move far from it.
        """
        design, layout, pilot = self.design, self.sums.layout, expansion.pilot[CENTRE]
        integrals = layout.row(design.loads[layout.bank.sources], np.array([c.integral for c in expansion.columns]))
        if self.ages.factors is not None and self._features is not None:
            integrals[layout.kernel] += (self.ages.factors - 1) @ self._features
        too_low = float(design.weights[self.own] @ (1 / expansion.intensities)) / max(design.duration, TINY)
        # A few events say too little.
        wrong = (max(too_low * self.count, float(pilot @ integrals)) - self.count) / (self.count + 1 / _FLOOR)
        return 1 + max(wrong, expansion.departure / _DEPARTURE)

    def first_guess(self, problem: Problem, reading: Floats) -> Floats:
        """Fit plain exponentials to the batch alone by expectation-maximisation, which cannot overshoot.

        The ``reading`` stays as it is, and at first it has no kernel. A level can pass for a kernel, and one that the
        baseline has been told of would go unchallenged.
        """
        design, layout, bank = self.design, self.sums.layout, self.sums.layout.bank
        longest = self.sums.baselines[self.channel][-1].longest_lag / problem.rates[self.channel]
        lanes = (problem.support(longest).poles[:, None] * bank.channels + np.arange(bank.channels)).ravel()
        lanes = lanes[design.loads[bank.sources[lanes]] > 0]
        pilot, shares = np.zeros(layout.width), np.append(np.full(len(lanes), _FIRST_SHARE / max(len(lanes), 1)), 1.0)
        column = self._columns(np.array([pilot, reading]))[1][-1]
        values = np.column_stack([design.rows[self.own[:, None], lanes], np.broadcast_to(column.values, len(self.own))])
        exposure = np.append(design.loads[bank.sources[lanes]], max(column.integral, 1 / MAX_MAGNITUDE))
        masses = shares * self.count / exposure
        for _ in range(_EM_ROUNDS):
            masses *= (design.weights[self.own] / np.maximum(values @ masses, self.floor)) @ values / exposure
        pilot[np.append(lanes, layout.baselines[-1])] = masses
        return np.array([pilot, reading])

    def refine(self, problem: Problem, expansion: Expansion) -> Expansion:
        """Newton's method on the batch's exact likelihood, plus the surrogate of the past."""
        fit, is_open = None, self._features is not None
        columns = None
        if problem.options.beta is None:
            # Quick fits read only the features that the data can support, and a young stream supports few.
            features = problem.support().usable + np.arange(problem.bank.channels)[:, None]
            columns = np.sort(np.append(features, problem.layout.baselines))
        for turn in range(_NEWTON_ROUNDS):
            quadratic = self.sums.surrogate.quadratic(self.channel, expansion.terms, self.design.fade, columns)
            record = Record(*quadratic, self._exposures(expansion), self._ages(expansion))
            baseline = expansion.columns[-1].after
            if is_open:
                record = record._replace(ages=choose_recovery(problem, self.channel, record, baseline, fit and fit.row))
            loss = problem.loss(self.channel, record, baseline)
            # A constant baseline needs no reading, and a given rate leaves a predictor nothing more to use.
            rows = [best_predictor(problem, loss)] if problem.options.beta is None else []
            if len(expansion.columns) > 1 or not rows or is_open:
                rows.append((fit := quick_fit(problem, loss)).row)
            if fit and self._is_whole and problem.options.beta is not None:
                # No later batch will be expanded about this pilot, so it can be the very model that wins.
                kinds = [
                    (quick_fit(problem, problem.loss(self.channel, record, own.after)), own.after)
                    for own in expansion.columns[:-1]
                ]
                rows.insert(0, min([*kinds, (fit, baseline)], key=lambda own: own[0].score + own[1].penalty)[0].row)
            self.ages = replace(self.ages, factors=record.ages.factors)
            before, expansion = expansion.intensities, self.about(np.array([rows[0], rows[-1]]))
            is_settled = np.sum((np.log(before) - np.log(expansion.intensities)) ** 2) <= _SETTLED * len(before)
            recovers = record.ages.factors is not None
            # A recovery and a kernel are fitted in turn, so the first turn settles neither.
            if not is_settled or (recovers and not turn):
                continue
            if not (fit and is_open and recovers) or pays(problem, self.channel, record, baseline, fit):
                break
            self.ages, is_open = replace(self.ages, factors=None), False
        return expansion

    def _exposures(self, expansion: Expansion) -> Floats:
        return self.sums.exposures[self.channel] * self.design.fade + [column.integral for column in expansion.columns]

    def commit(self, expansion: Expansion) -> None:
        self.sums.surrogate.commit(self.channel, expansion.terms, self.design.fade)
        self.sums.exposures[self.channel] = self._exposures(expansion)
        self.sums.ages[self.channel] = self._ages(expansion)
        self.sums.baselines[self.channel] = tuple(column.after for column in expansion.columns)
