"""Turn an ordered stream into sufficient statistics, one batch at a time.

Batches end at fixed counts, so neither chunking nor a solve changes what is learned. The first is a longer warm-up. The
paper's estimator needs no pilot estimate and no choice of poles, and takes every event at once.
"""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.baseline import Batch
from streamhawk.core.design.constant import Constant
from streamhawk.core.design.layout import Baselines, new_baselines
from streamhawk.core.design.poles import Findings, place
from streamhawk.core.engine import marking
from streamhawk.core.engine.renewal import CENTRE, READING, Renewal
from streamhawk.core.engine.schedule import WARM_UP, events_until_refit
from streamhawk.core.fit import prior
from streamhawk.core.fit.pilot import best_predictor
from streamhawk.core.fit.problem import Problem, Record
from streamhawk.core.loss.moments import Moments, by_channel
from streamhawk.core.loss.sums import Sums
from streamhawk.core.loss.surrogate import sample_places, stride, unweighted
from streamhawk.core.options import Options
from streamhawk.core.threads import one_thread
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import ENTER, LEAVE, PAUSE, RESUME, Entries
from streamhawk.core.time.gaps import Gaps

# The shortest batch, for every two channels. Longer ones cost less for each event, so batches grow while they are under
# the warm-up's length and _BATCH_SHARE of what is known, and their rows hold under _BATCH_FLOATS numbers.
_BATCH, _BATCH_SHARE, _BATCH_FLOATS = 1024, 1 / 8, 2**20
# A start inside a burst or a lull, or before a cycle is known, would bend the first pilots, and their events would bend
# every later model. So if one eighth of the warm-up is _UNEVEN times as fast as another, it goes on.
_LONG_WARM_UP, _UNEVEN = 2**15, 2.5
# The paper's estimator takes at most this many entries at a time, which bounds its scratch memory.
_RUN = 2**17
# The pilot is refined ahead of the schedule if it misses a batch by this many times what it did when last refined.
_MISFIT = 1.5
# The sandwich errors of least squares need this many times fewer events than the likelihood's surrogate does.
_ERRORS_ONLY = 8
# A batch is learned again, at most _TRIES times in all, if the poles move, or if the productivity that it shows would
# gain this much log-likelihood for each event known.
_TRIES, _REWEIGH = 3, 0.002


@dataclass(slots=True)
class Learner:
    buffer: Entries = field(default_factory=Entries.empty)  # its start is the batch being filled
    filled: int = 0
    sums: Sums | None = None  # None during the warm-up
    pilots: Floats = field(default_factory=lambda: np.empty(0))  # two rows of weights for each channel
    gaps: Gaps = field(default_factory=Gaps)
    count: int = 0  # entries learned
    refit_at: int = 0
    every: int = 1  # entries for each one that least squares samples
    misfit: float = 1.0  # of the pilots, just after they were last refined
    first: float = math.inf  # the earliest time learned
    span: float = 0.0  # the longest lag that can have occurred
    inherited: Baselines | None = None  # from before a restart, until the warm-up ends

    def copy(self) -> "Learner":
        twin = copy.copy(self)
        twin.buffer, twin.sums, twin.pilots = self.pending.copy(), self.sums and self.sums.copy(), self.pilots.copy()
        return twin

    @property
    def pending(self) -> Entries:
        return self.buffer[: self.filled]

    def problem(self, clock: Clock) -> Problem:
        """The problem of the batches that have been learned."""
        assert self.sums is not None
        return Problem(self.sums, self.gaps, clock)

    def carried_over(self, clock: Clock) -> Baselines:
        """Return what the baselines know of every entry so far that would outlast a restart, such as a cycle."""
        entries, baselines = self.pending, self.sums.baselines if self.sums else self.inherited
        gaps = self.sums.moments.gaps(entries) if self.sums else entries.observed_gaps(-math.inf, False)
        batches = (
            Batch(entries, own, np.ones(len(entries)), gaps, float(gaps.sum()), 1.0, clock, False)
            for own in by_channel(entries.codes, clock.options.n_channels)
        )
        pairs = zip(baselines or new_baselines(clock.options), batches, strict=True)
        return [tuple(own.restarted(batch) for own in kinds) for kinds, batch in pairs]

    def _room(self, options: Options) -> int:
        """The entries that will complete the present batch."""
        if _is_direct(options):
            return min(max(self.refit_at - self.count, 1), _RUN)
        size = _BATCH * max(options.n_channels // 2, 1)
        if self.sums is None:
            size = max(size, WARM_UP * min(options.n_channels, 4))
            return max((size if self.filled < size else _LONG_WARM_UP) - self.filled, 1)
        longest = min(_BATCH_SHARE * self.sums.moments.counts.sum(), _BATCH_FLOATS / self.sums.layout.width, WARM_UP)
        while 2 * size <= longest:
            size *= 2
        return max(size - self.filled, 1)

    def feed(self, entries: Entries, clock: Clock) -> None:
        """Take entries in order, with no recording spliced in."""
        options, direct = clock.options, _is_direct(clock.options)
        if direct or len(entries) >= self._room(options):
            with nullcontext() if direct and options.n_channels == 1 else one_thread():
                while len(entries) >= (size := self._room(options)) or (direct and len(entries)):
                    if self._starts_unevenly(entries[:size], options):
                        self._hold(entries[:size])
                    else:
                        self._learn(entries[:size], clock)
                    entries = entries[size:]
        if len(entries):
            self._hold(entries)

    def _starts_unevenly(self, entries: Entries, options: Options) -> bool:
        """Whether the warm-up that these entries complete should go on."""
        if self.sums is not None or _is_direct(options) or self.filled + len(entries) >= _LONG_WARM_UP:
            return False
        times = Entries.join(self.pending, entries).offsets()
        spans = np.abs(np.diff(times[np.linspace(0, len(times) - 1, 9).astype(np.int64)]))
        return bool(spans.max() > _UNEVEN * spans.min())

    def _hold(self, entries: Entries) -> None:
        end = self.filled + len(entries)
        if end > len(self.buffer):
            # Growing by doubling keeps a stream of few events small.
            self.buffer = Entries.join(self.pending, Entries.empty(2 ** (end - 1).bit_length() - self.filled))
        self.buffer[self.filled : end], self.filled = entries, end

    def finish(self, time: float, clock: Clock) -> Sums:
        """Learn the last, partial batch, and stop observing at ``time``. For copies: this ends the stream."""
        with one_thread():
            self._learn(Entries.control(time, PAUSE), clock, last=True)
        assert self.sums is not None
        return self.sums

    def _learn(self, entries: Entries, clock: Clock, last: bool = False) -> None:
        options, due = clock.options, self.sums is None
        if self.filled:
            entries, self.filled = Entries.join(self.pending, entries), 0
        if options.beta is None:
            # With forgetting, the typical gap follows the stream too, though never from fewer than a few batches.
            memory = max(self._known, 4 * WARM_UP) if options.half_life and not due else math.inf
            self.gaps, times = self.gaps.after(entries, 1 - min(len(entries) / memory, 1)), entries.offsets()
            self.first = min(self.first, float(times.min()))
            self.span = max(self.span, float(times.max()) - self.first)
        if self.sums is None:
            self.buffer = Entries.empty()
            self._start(Sums.empty(place(options, self.gaps.typical, clock.tick), options, self.inherited))
        due |= not last and self.count + len(entries) >= self.refit_at
        if options.loss == "likelihood":
            self._expand(entries, clock, due, last)
        else:
            self._sum(entries, clock, due)
        self.count += len(entries)
        if due:
            self.refit_at = self.count + events_until_refit(max(self._known, _BATCH))
            self.every = stride(_ERRORS_ONLY * self._known / min(options.n_channels, 4))

    @property
    def _known(self) -> float:
        return float(self.sums.moments.counts.sum()) if self.sums else 0.0

    def _start(self, sums: Sums) -> None:
        self.inherited = None
        self.sums, self.pilots = sums, np.zeros((sums.layout.bank.channels, 2, sums.layout.width))

    def _sum(self, entries: Entries, clock: Clock, due: bool) -> None:
        """Learn a batch under least squares, which needs a pilot estimate only to place the poles."""
        assert self.sums is not None
        sums, before = self.sums, self.sums.moments.copy()
        design = sums.moments.run(entries, sums.layout.width, sample_places(self.count, len(entries), self.every))
        design.rows[:, sums.layout.column(Constant)] = 1.0
        terms = [unweighted(design, channel, self.every) for channel in range(len(self.pilots))]
        exposure = np.array([sums.moments.duration])
        if due and clock.options.beta is None:
            problem = self.problem(clock)
            for channel, own in enumerate(terms):
                record = Record(*sums.surrogate.quadratic(channel, own, design.fade), exposure, sums.ages[channel])
                self.pilots[channel] = best_predictor(problem, problem.loss(channel, record, Constant()))
            if self._move(before, clock):
                return self._sum(entries, clock, due=False)
        sums.exposures[:] = exposure
        for channel, own in enumerate(terms):
            sums.surrogate.commit(channel, own, design.fade)
        return None

    def _expand(self, entries: Entries, clock: Clock, due: bool, last: bool, tries: int = _TRIES) -> None:
        """Learn a batch under the likelihood, first refining the pilots that are due or that missed it badly."""
        assert self.sums is not None
        sums, before, gaps = self.sums, self.sums.moments.copy(), self.sums.moments.gaps(entries)
        marks = marking.meet(sums.marks, entries, before)
        design = sums.moments.run(entries, sums.layout.width, None, marking.amounts(marks, entries))
        problem, done = None, []
        for channel, pilot in enumerate(self.pilots):
            batch = Batch(
                entries, design.own[channel], design.weights, gaps, design.duration, design.fade, clock, due or last
            )
            renewal = Renewal(sums, design, channel, batch, self.count)
            expansion = renewal.about(pilot) if pilot.any() else None
            if expansion is None or renewal.misfit(expansion) > _MISFIT * self.misfit:
                problem = problem or self.problem(clock)
                expansion = renewal.refine(problem, renewal.about(renewal.first_guess(problem, pilot[READING])))
            elif due or renewal.is_newly_hinted:
                problem = problem or self.problem(clock)
                expansion = renewal.refine(problem, expansion)
            pilot[:] = expansion.pilot
            done.append((renewal, expansion))
        gain = 0.0
        if entries.marks is not None:
            intensities = np.ones(len(entries))
            for renewal, expansion in done:
                intensities[renewal.own] = expansion.intensities
            masses = self.pilots[:, CENTRE, sums.layout.kernel]
            marks, gain = marking.learn(marks, entries, gaps, design, (sums.layout.bank, masses, intensities))
        if tries > 1:
            is_reweighed = gain > _REWEIGH * self._known + prior.WINDOW
            if (problem is not None and clock.options.beta is None and self._move(before, clock)) or is_reweighed:
                sums.moments = before
                self.sums.marks = [replace(old, logs=new.logs) for old, new in zip(sums.marks, marks, strict=True)]
                return self._expand(entries, clock, due or is_reweighed, last, tries - 1)
        sums.marks = marks
        if problem is not None:
            # What no pilot can mend must not cost a refinement of every batch.
            self.misfit = max(1.0 if due else self.misfit, *(renewal.misfit(found) for renewal, found in done))
        for renewal, expansion in done:
            renewal.commit(expansion)
        return None

    def _move(self, before: Moments, clock: Clock) -> bool:
        """If the pilots call for other poles, go back to the moments ``before`` this batch, and move to them."""
        assert self.sums is not None
        sums, old, known = self.sums, before.bank, self._known
        shares = self.pilots[..., sums.layout.kernel].sum(axis=0) * sums.moments.loads[old.sources] / max(known, TINY)
        masses, supported = (np.bincount(old.poles, shares[row]).astype(float) for row in (CENTRE, READING))
        bank = place(clock.options, self.gaps.typical, clock.tick, Findings(old, masses, supported, known))
        if bank is not old:
            sums.moments = before
            self._start(sums.on(bank, self.span) if self.count else Sums.empty(bank, clock.options, sums.baselines))
        return bank is not old

    def splice(self, recording: Entries, observing: bool, clock: Clock) -> None:
        """Take a whole recording, from its ``ENTER`` to its ``LEAVE``. It is never cut between batches."""
        at = float(recording.times[-1])
        entries = Entries.join(
            Entries.control(at, PAUSE), recording, Entries.control(at, RESUME if observing else PAUSE)
        )
        if len(entries) < self._room(clock.options) and not _is_direct(clock.options):
            self._hold(entries)
        else:
            self._learn(entries, clock)

    def as_recording(self, end: float, origin: float, at: float) -> Entries:
        """Return a warm-up that ended at the offset ``end`` from its ``origin``, shifted to end at the time ``at``."""
        own = Entries.join(self.pending, Entries.control(end, PAUSE))
        own.times = np.where(own.codes == ENTER, own.times, np.minimum(own.times + (at - end), at))
        return Entries.join(Entries.control(origin + end, ENTER), own, Entries.control(at, LEAVE))

    def absorb(self, other: "Learner", at: float, clock: Clock) -> None:
        """Add the sums of a finished recording, as if it had ended at this stream's time ``at``. It is used up."""
        assert other.sums is not None
        theirs, warm_up = other.sums, self.pending.copy() if self.sums is None else Entries.empty()
        if self.sums is None:
            self.sums, self.pilots, self.filled = (
                Sums.empty(theirs.layout.bank, clock.options, self.inherited),
                other.pilots,
                0,
            )
        self.span, bank = max(self.span, other.span), self.sums.layout.bank
        self.sums.add(theirs if theirs.layout.bank == bank else theirs.on(bank, self.span), at)
        self.gaps, self.count = self.gaps.joined(other.gaps), self.count + other.count
        if len(warm_up):
            self._learn(warm_up, clock)


def _is_direct(options: Options) -> bool:
    """Whether this is the paper's estimator, which holds no events back."""
    return options.fixed and options.loss != "likelihood"
