"""Find the cycles in a table of counts.

A period is tested by folding: its harmonics must come back alike from one turn to the next. That asks nothing of a
model, so neither clustering nor drift passes for a cycle. Profiles are fitted one by one, each to what the others
leave, as in classical seasonal decomposition.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from streamhawk.core.arrays import TINY, Floats, Indices
from streamhawk.core.design.moving.counts import Counts
from streamhawk.core.design.moving.cycle import Cycle, Profile
from streamhawk.core.design.moving.smoothing import smooth_rate, with_sharp_steps
from streamhawk.core.options import MAX_PERIOD_RATIO

#: The most slots in a profile: of 7.5 minutes in a day. A profile that is not the shortest has a week's hours.
SLOTS, _LATER_SLOTS = 192, 168
# The chance that a stream passes one test for a cycle that it lacks.
_CHANCE, _CHANCE_BESIDE, _CHANCE_AGAIN = 1e-4, 2e-3, 0.05
# The test's harmonics, the slots that it folds into, and the fewest bins that a period must span.
_HARMONICS, _TEST_SLOTS, _FEWEST_BINS = 5, 24, 4
# Timetables are more regular than a Poisson process, but no count is trusted beyond this dispersion. One that is this
# many standard errors off loses weight, in so many rounds.
_LEAST_DISPERSION, _OUTLYING, _REWEIGHTINGS = 0.25, 2.0, 3
# Profiles that are searched for beyond those named, and the fewest turns that one must have made.
_UNAIDED, _FEWEST_TURNS = 2, 3
# A line in the spectrum is worth a test if it stands this many times above the median of its neighbours.
_PROMINENCE = 20.0
# A day in the usual units. A period that was found is taken to be one of these, or a multiple of an earlier one, if
# that moves its phase by under _SLIP of a turn across the table.
_DAYS, _SLIP = (1.0, 24.0, 1440.0, 86400.0, 864e5, 864e8, 864e11), 0.03


class Wanted(NamedTuple):
    periods: tuple[float, ...]  # to try, shortest first
    are_given: bool  # by the user. Then no other is looked for
    timezone: str | None


class Found(NamedTuple):
    cycle: Cycle
    evidence: float  # minus the log of the least p-value among its profiles


class _Turns(NamedTuple):
    events: np.ndarray  # by turn and slot
    expected: np.ndarray
    cells: Indices  # where each bin went, or one past the last cell

    def p_value(self) -> float:
        """Each harmonic gets an F test of its mean over the turns. The first counts alone, and all by Fisher's rule."""
        used, slots = self.expected.any(axis=1), self.events.shape[1]
        if (count := int(used.sum())) < 2:
            return 1.0
        # Square roots give counts a variance of a quarter, and keep one large burst from deciding.
        waves = np.fft.rfft(np.sqrt(self.events[used]) - np.sqrt(self.expected[used]))
        waves = waves[:, 1 : min(_HARMONICS, (slots - 1) // 2) + 1]
        spread = np.sum(np.abs(waves - waves.mean(axis=0)) ** 2, axis=0) + _LEAST_DISPERSION * slots / 4 / count
        logs = (count - 1) * np.log1p(count * np.abs(waves.mean(axis=0)) ** 2 / spread)
        return 2 * min(float(chdtrc(2 * len(logs), 2 * logs.sum())), math.exp(-logs[0]))

    def scatter(self) -> tuple[float, Floats]:
        """Return the dispersion of the counts about their profile, and a weight for each bin.

        Both are Huber's robust ones, so that an incident does not become part of the cycle.
        """
        weights, dispersion = np.ones(self.events.shape), 1.0
        for _ in range(_REWEIGHTINGS if len(weights) > 1 else 0):
            fitted = (
                self.expected * (weights * self.events).sum(axis=0) / ((weights * self.expected).sum(axis=0) + TINY)
            )
            errors = 2 * np.abs(np.sqrt(self.events) - np.sqrt(fitted))
            typical = (weights * errors)[fitted > 0].sum() / max(np.count_nonzero(fitted), 1)
            dispersion = max(math.pi / 2 * typical**2 * len(weights) / (len(weights) - 1), _LEAST_DISPERSION)
            weights = np.minimum(_OUTLYING * math.sqrt(dispersion) / (errors + 1e-9), 1.0)
        return dispersion, np.append(weights**2, 1.0)[self.cells]


class _Series:
    """The counts, beside what a cycle and the observed time would make them."""

    def __init__(self, counts: Counts, cycle: Cycle) -> None:
        edges, (events, observed) = counts.edges, counts.table.astype(np.float64)
        self.events, self.width, self.span = events, counts.width, counts.end - counts.start
        self.exposures = cycle.over(edges[1:], np.diff(edges))[1] * observed / counts.width
        self.times = cycle.local(edges[:-1] + counts.width / 2)

    def expected(self, period: float) -> Floats:
        """The events in each bin at the mean level of the period around it, which takes out any slower drift."""
        size, window = len(self.events), min(max(round(period / self.width), 1), len(self.events))
        starts = np.clip(np.arange(size) - window // 2, 0, size - window)
        events, exposures = (np.append(0.0, np.cumsum(row)) for row in (self.events, self.exposures))
        events, exposures = (row[starts + window] - row[starts] for row in (events, exposures))
        return self.exposures * events / np.maximum(exposures, 1e-9 * window)

    def fold(self, period: float, slots: int, rows: tuple[Floats, Floats]) -> tuple[np.ndarray, np.ndarray]:
        """Sum the events, and those expected, by phase."""
        places = np.minimum((self.times % period * (slots / period)).astype(np.int64), slots - 1)
        return np.bincount(places, rows[0], slots), np.bincount(places, rows[1], slots)

    def turns(self, period: float, expected: Floats) -> _Turns:
        """Sum the events, and those expected, by turn and coarse slot. The last turn ends with the table."""
        count, slots = int(self.span / period + 0.1), min(_TEST_SLOTS, int(period / self.width))
        cells = ((self.times[-1] - self.times + self.width / 2) * (slots / period)).astype(np.int64)
        cells = np.where((cells >= 0) & (cells < count * slots), cells, count * slots)
        events, means = (np.bincount(cells, row, count * slots + 1)[:-1] for row in (self.events, expected))
        return _Turns(events.reshape(count, slots), means.reshape(count, slots), cells)

    def lines(self) -> list[float]:
        """The periods, roughly, of the highest line in the spectrum, and of the highest that stands out from it.

        The first has too few neighbours to stand out from while it has made only a few turns.
        """
        size = len(self.events)
        if size < _FEWEST_TURNS * _FEWEST_BINS or not self.exposures.any():
            return []
        residuals = np.sqrt(self.events) - np.sqrt(self.exposures * (self.events.sum() / self.exposures.sum()))
        length = 2 ** (2 * size - 1).bit_length()
        power = np.abs(np.fft.rfft((residuals - residuals.mean()) * np.hanning(size), length)) ** 2
        lowest, peaks = math.floor(_FEWEST_TURNS * length / size), []
        while 2 * lowest <= length / _FEWEST_BINS:
            # The octave's highest line, beside the octave on either side of it.
            line = lowest + int(power[lowest : 2 * lowest].argmax())
            beside = power[line // 2 : 2 * line]
            if power[line] >= power[line - 1 : line + 2].max():
                peaks.append(
                    (
                        power[line],
                        power[line] > _PROMINENCE * np.partition(beside, len(beside) // 2)[len(beside) // 2],
                        line,
                    )
                )
            lowest *= 2
        highest = [max(peaks)] if peaks and max(peaks)[2] * size < _PROMINENCE * length else []
        lines = [line for _, _, line in (*highest, *sorted(peak for peak in peaks if peak[1])[-1:])]
        return [length * self.width / line for line in dict.fromkeys(lines)]

    def sharpen(self, period: float, customary: list[float]) -> float:
        """Return the period nearby that folds the counts to the most contrast."""
        expected, slots, reach = self.expected(period), min(2 * _TEST_SLOTS, int(period / self.width)), 0.4
        offset, self.times = self.times, self.times - self.times[len(self.times) // 2]

        def contrast(candidate: float) -> float:
            events, means = self.fold(candidate, slots, (self.events, expected))
            return float(np.sum((np.sqrt(events) - np.sqrt(means)) ** 2))

        for _ in range(3):
            period = max(period * (1 + np.linspace(-reach, reach, 9) * period / self.span), key=contrast)
            reach /= 4
        self.times, nearest = offset, min(customary, key=lambda usual: abs(usual - period))
        return nearest if abs(nearest / period - 1) * self.span / period < _SLIP else float(period)


def find_cycle(counts: Counts, wanted: Wanted, before: Found) -> Found:
    """Return the cycle of a table. A profile from ``before`` stays if the table is too short to test it."""
    found = Found(Cycle((), wanted.timezone), 0.0)
    series = _Series(counts, found.cycle)
    if series.span < 2 * (before.cycle.profiles[0].period if before.cycle.profiles else 0):
        return before
    earlier = [profile.period for profile in before.cycle.profiles]
    # Bare numbers may well count days in one of the usual units.
    for period in (periods := [*(wanted.periods or _DAYS)]):
        # A cycle that was there before is the likelier, and so is a week beside a day.
        chance = _CHANCE_AGAIN if period in earlier else _CHANCE_BESIDE if found.cycle.profiles else _CHANCE
        if (better := _with_period(series, found, period, 1.0 if wanted.are_given else chance)) is not None:
            found, series = better, _Series(counts, better.cycle)
            periods += [7 * period] * (not wanted.periods and period in _DAYS)
    for _ in range(0 if wanted.are_given else _UNAIDED):
        if (better := _with_line(series, found)) is None:
            break
        found, series = better, _Series(counts, better.cycle)
    return found


def _with_line(series: _Series, found: Found) -> Found | None:
    """Add the profile of a line in the spectrum, if one passes the test."""
    known = [profile.period for profile in found.cycle.profiles]
    for rough in series.lines():
        # What a known profile has left of its own harmonics is no new cycle.
        if any(
            abs(own / rough - max(round(own / rough), 1)) * series.span / own < 2 for own in known if rough < 1.5 * own
        ):
            continue
        # A line that has made many turns must be sharpened before it can be folded. Another can be tried at once.
        if series.span < _PROMINENCE * rough and series.turns(rough, series.expected(rough)).p_value() > math.sqrt(
            _CHANCE
        ):
            continue
        period = series.sharpen(rough, [*_DAYS, *(max(round(rough / own), 1) * own for own in known)])
        if period in known or max([period, *known]) > MAX_PERIOD_RATIO * min([period, *known]):
            continue
        # There are about as many periods to choose from as turns, which Bonferroni's rule charges for.
        if (better := _with_period(series, found, period, _CHANCE * period / series.span)) is not None:
            return better
    return None


def _with_period(series: _Series, found: Found, period: float, chance: float) -> Found | None:
    """Add a profile, if its p-value is under ``chance``."""
    if not _FEWEST_BINS * series.width <= period <= series.span * (1 if chance == 1 else 0.52):
        return None
    turns = series.turns(period, expected := series.expected(period))
    if (p_value := turns.p_value()) >= chance and chance < 1:
        return None
    earlier, (dispersion, weights) = found.cycle.profiles, turns.scatter()
    slots = min(_LATER_SLOTS if earlier and period > earlier[0].period else SLOTS, round(period / series.width))
    values = smooth_rate(
        *series.fold(period, slots, (weights * series.events, weights * expected)), dispersion, periodic=True
    )
    if np.ptp(values) <= 1e-3 * values.mean():
        return None
    profiles = sorted([*earlier, Profile(period, with_sharp_steps(values))], key=lambda profile: profile.period)
    cycle = Cycle(tuple(profiles), found.cycle.timezone)
    profiles[-1] = Profile(profiles[-1].period, profiles[-1].values / cycle.mean)
    return Found(Cycle(tuple(profiles), cycle.timezone), max(found.evidence, -math.log(max(min(p_value, 1.0), TINY))))
