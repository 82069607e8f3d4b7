"""Turn an ordered stream into sufficient statistics, one batch at a time.

Batches end at fixed counts, so neither chunking nor a solve changes what is learned. The first is a longer
warm-up. The paper's estimator needs no guide and no ladder, and takes every event at once.
"""

import copy
from contextlib import nullcontext

import msgspec
import numpy as np

from streamhawk.core import guide as guiding
from streamhawk.core.arrays import (
    ENTER,
    LEAVE,
    PAUSE,
    RESUME,
    Codes,
    Floats,
    join,
    mark,
    require,
    require_stream,
)
from streamhawk.core.expansion import Expansion, Guard, Part, sample_places, stride, unweighted
from streamhawk.core.ladder import Ladder
from streamhawk.core.options import Options
from streamhawk.core.pace import Pace, is_uneven
from streamhawk.core.placement import place
from streamhawk.core.problem import Problem
from streamhawk.core.sums import Rows, Sums
from streamhawk.core.threads import one_thread
from streamhawk.core.translation import translation

_BATCH, _WARM_UP = 1024, 4096
# A start inside a burst or a lull would bend the first guides, and their events would bend every later model. So an
# uneven warm-up goes on until the start is a small part of it.
_LONG_WARM_UP = 2**15
# The paper's estimator takes at most this many entries at a time.
_RUN = 2**17
_SURPRISE = 6.0


def _is_direct(options: Options) -> bool:
    """Whether this is the paper's estimator, which holds no events back."""
    return options.fixed and options.loss != "likelihood"


class Learned(msgspec.Struct):
    """Everything that is known of the events that are no longer kept."""

    sums: Sums
    expansion: Expansion
    guides: Floats

    def __post_init__(self) -> None:
        for rows in (self.guides, self.expansion.gradients):
            require(rows, (self.sums.ladder.channels, self.sums.ladder.size))

    @classmethod
    def empty(cls, ladder: Ladder, options: Options) -> "Learned":
        sums = Sums.empty(ladder, options.forgetting, options.fixed or options.loss != "likelihood")
        return cls(sums, Expansion.empty(ladder), np.zeros((ladder.channels, ladder.size)))

    def copy(self) -> "Learned":
        return Learned(self.sums.copy(), self.expansion.scaled(), self.guides.copy())

    def on(self, ladder: Ladder, span: float) -> "Learned":
        """Return the same knowledge on another ladder. The guides are not carried over."""
        matrix = translation(self.sums.ladder, ladder, span)
        guides = np.zeros((ladder.channels, ladder.size))
        return Learned(self.sums.translated(ladder, matrix), self.expansion.translated(matrix), guides)

    def age(self, time: float) -> None:
        if (fade := self.sums.refer_to(time)) < 1:
            self.expansion = self.expansion.scaled(fade)


class Learner(msgspec.Struct):
    times: Floats = msgspec.field(default_factory=lambda: np.empty(0))  # the batch being filled
    codes: Codes = msgspec.field(default_factory=lambda: np.empty(0, np.int8))
    filled: int = 0
    learned: Learned | None = None
    pace: Pace = msgspec.field(default_factory=Pace)
    count: int = 0  # entries learned
    refresh_at: int = 0
    every: int = 1  # entries for each one that least squares samples
    tolerance: float = _SURPRISE  # of surprise, before the guide is refreshed early
    origin: float = np.inf
    span: float = 0.0  # the longest lag that can have occurred

    def check(self, options: Options) -> None:
        """Check a restored learner."""
        require_stream(self.times, self.codes, options.n_channels)
        ladder = self.learned.sums.ladder if self.learned else None
        if (
            self.every < 1
            or not 0 <= self.filled <= len(self.times)
            or (ladder and ladder.channels != options.n_channels)
        ):
            raise ValueError("the statistics do not match the options")

    def copy(self) -> "Learner":
        twin = copy.copy(self)
        twin.times, twin.codes = self.times.copy(), self.codes.copy()
        twin.learned = self.learned and self.learned.copy()
        return twin

    @property
    def pending(self) -> tuple[Floats, Codes]:
        return self.times[: self.filled], self.codes[: self.filled]

    def usual_rates(self, channels: int) -> Floats:
        """The mean rate of each channel so far."""
        if self.learned is not None:
            counts, duration = self.learned.sums.counts, self.learned.sums.duration
        else:
            times, codes = self.pending
            counts = np.bincount(codes[codes >= 0], minlength=channels).astype(np.float64)
            duration = float(np.ptp(times))
        return np.maximum(counts, 0.5) / max(duration, 1e-100)

    def _batch_size(self, options: Options) -> int:
        size = _BATCH * max(options.n_channels // 2, 1)
        if self.learned is None:
            size = max(size, _WARM_UP * min(options.n_channels, 4))
            return size if self.filled < size else _LONG_WARM_UP
        # Longer batches cost less for each event. They stay a small share of what is known, and their rows stay few.
        sums = self.learned.sums
        longest = min(float(sums.counts.sum()) / 8, _BATCH * (4 if sums.ladder.size <= 64 else 2))
        while 2 * size <= longest:
            size *= 2
        return max(size, self.filled + 1)

    def feed(self, times: Floats, codes: Codes, options: Options, tick: float) -> None:
        """Take entries in order. ``tick`` is the width over which they were spread."""
        direct = _is_direct(options)

        def room() -> int:
            if direct:
                return min(max(self.refresh_at - self.count, 1), _RUN)
            return self._batch_size(options) - self.filled

        if direct or len(times) >= room():
            with nullcontext() if direct and options.n_channels == 1 else one_thread():
                while len(times) >= (size := room()) or (direct and len(times)):
                    if self._starts_unevenly(times[:size], options):
                        self._hold(times[:size], codes[:size], options)
                    else:
                        self._learn(times[:size], codes[:size], options, tick)
                    times, codes = times[size:], codes[size:]
        if len(times):
            self._hold(times, codes, options)

    def _starts_unevenly(self, times: Floats, options: Options) -> bool:
        """Whether the warm-up that these times complete should go on."""
        if self.learned is not None or options.beta is not None or self.filled + len(times) >= _LONG_WARM_UP:
            return False
        return is_uneven(np.append(self.pending[0], times))

    def _hold(self, times: Floats, codes: Codes, options: Options) -> None:
        end = self.filled + len(times)
        if end > len(self.times):
            # The warm-up grows by doubling, so that a stream of few events stays small.
            size = self._batch_size(options) if self.learned else min(2 * end, self._batch_size(options))
            self.times, self.codes = join(
                self.pending, (np.zeros(size - self.filled), np.zeros(size - self.filled, np.int8))
            )
        self.times[self.filled : end], self.codes[self.filled : end], self.filled = times, codes, end

    def finish(self, time: float, options: Options, tick: float) -> Learned:
        """Learn the last, partial batch, and stop observing at ``time``. For copies: this ends the stream."""
        with one_thread():
            self._learn(*mark(time, PAUSE), options, tick, last=True)
        assert self.learned is not None
        return self.learned

    def _learn(self, times: Floats, codes: Codes, options: Options, tick: float, last: bool = False) -> None:
        if self.filled:
            times, codes = join(self.pending, (times, codes))
            self.filled = 0
        fresh = self.learned is None
        if options.beta is None:
            self.pace = self.pace.after(times, codes, 1 - min(len(times) / self._memory(options), 1))
            self.origin = min(self.origin, float(times.min()))
            self.span = max(self.span, float(times.max()) - self.origin)
        if self.learned is None:
            self.times, self.codes = self.times[:0].copy(), self.codes[:0].copy()
            self.learned = Learned.empty(place(options, self.pace.typical, tick, None, None), options)
        due = fresh or (not last and self.count + len(times) >= self.refresh_at)
        (self._expand if options.loss == "likelihood" else self._sum)(times, codes, options, tick, due)
        self.count += len(times)
        if due:
            effective = float(self.learned.sums.counts.sum())
            wait = effective * (1 / 5 if options.half_life else 2 if _is_direct(options) else 1 / 2)
            self.refresh_at = self.count + max(round(wait), _BATCH * (1 + _is_direct(options)))
            # Error bars need fewer events than the likelihood's expansion does.
            self.every = int(stride(8 * effective / min(options.n_channels, 4)))

    def _memory(self, options: Options) -> float:
        """The number of events that forgetting keeps in mind."""
        known = self.learned is not None and options.half_life
        return max(float(self.learned.sums.counts.sum()), 4.0 * _WARM_UP) if known and self.learned else np.inf

    def _sum(self, times: Floats, codes: Codes, options: Options, tick: float, due: bool) -> None:
        """Learn a batch under least squares."""
        assert self.learned is not None
        before, learned = self.learned.sums.copy(), self.learned
        rows = learned.sums.run(times, codes, sample_places(self.count, len(times), self.every))
        parts = [unweighted(channel, rows, self.every) for channel in range(options.n_channels)]
        if due and options.beta is None:
            problem = Problem(options, learned.sums.closed(), self.pace, tick)
            for channel, part in enumerate(parts):
                loss = problem.loss(channel, *learned.expansion.quadratic(channel, part, rows.fade))
                learned.guides[channel] = guiding.quick_fit(problem, channel, loss)
            if self._move(before, options, tick):
                return self._sum(times, codes, options, tick, due=False)
        return self._commit(parts, rows)

    def _expand(self, times: Floats, codes: Codes, options: Options, tick: float, due: bool, moves: int = 2) -> None:
        """Learn a batch under the likelihood, first refreshing the guides that are due or that missed it badly."""
        assert self.learned is not None
        before, learned, ladder = self.learned.sums.copy(), self.learned, self.learned.sums.ladder
        rows = learned.sums.run(times, codes)
        # While the guides keep being surprised, the past is no reason to trust them.
        known = float(before.counts.sum()) * rows.fade if self.tolerance <= 2 * _SURPRISE else 0.0
        guard, problem, parts = Guard(ladder, rows, self.usual_rates(ladder.channels), _BATCH, known), None, []
        for channel, guide in enumerate(learned.guides):
            part = learned.expansion.weigh(channel, rows, guide, guard, before.counts[channel] * rows.fade)
            lost = not guide.any() or guiding.surprise(ladder, rows, guide, guard, channel, part) > self.tolerance
            if due or lost:
                problem = problem or Problem(options, learned.sums.closed(), self.pace, tick)
                start = guiding.first_guess(problem, rows, channel) if lost else guide
                guide[:], part = guiding.study(problem, learned.expansion, rows, guard, channel, start)
            parts.append(part)
        if problem is not None:
            if moves and options.beta is None and self._move(before, options, tick):
                return self._expand(times, codes, options, tick, due, moves - 1)
            # What no guide can mend must not cost a study of every batch.
            left = max(
                guiding.surprise(ladder, rows, learned.guides[i], guard, i, part) for i, part in enumerate(parts)
            )
            self.tolerance = max(_SURPRISE, 2 * left, 0.0 if due else self.tolerance)
        return self._commit(parts, rows)

    def _commit(self, parts: list[Part], rows: Rows) -> None:
        assert self.learned is not None
        for channel, part in enumerate(parts):
            self.learned.expansion.commit(channel, part, rows.fade)

    def _move(self, before: Sums, options: Options, tick: float) -> bool:
        """If the guides call for another ladder, go back to the sums ``before`` this batch, and move to it."""
        assert self.learned is not None
        learned, old = self.learned, before.ladder
        shares = learned.sums.counts[old.sources] / max(learned.sums.counts.sum(), 1e-300)
        masses = np.bincount(old.places[1] // old.channels, learned.guides[:, : old.constant].sum(axis=0) * shares)
        ladder = place(options, self.pace.typical, tick, old, masses.astype(np.float64))
        if ladder is old:
            return False
        learned.sums = before
        self.learned = learned.on(ladder, self.span) if self.count else Learned.empty(ladder, options)
        return True

    def merge(self, other: "Learner", end: float, at: float, observing: bool, options: Options, tick: float) -> None:
        """Add a recording that ended at its own time ``end``, as if it had ended at this stream's time ``at``.

        ``other`` is used up. A recording still in its warm-up is spliced in event by event, so nothing is lost.
        """
        if other.learned is None:
            times, codes = join(mark(end, ENTER), other.pending, mark(end, PAUSE), mark(end, LEAVE))
            guest = np.minimum(times + (at - end), at), codes
            times, codes = join(mark(at, PAUSE), guest, mark(at, RESUME if observing else PAUSE))
            if self.filled + len(times) < self._batch_size(options):
                self._hold(times, codes, options)
            else:
                self._learn(times, codes, options, tick)
            return
        theirs = other.finish(end, options, tick)
        if self.learned is None:
            self.learned = Learned.empty(theirs.sums.ladder, options)
            self.learned.guides = theirs.guides
            self.times, self.codes, self.filled, pending = self.times[:0], self.codes[:0], 0, self.pending
        else:
            pending = self.times[:0], self.codes[:0]
        self.span = max(self.span, other.span)
        if theirs.sums.ladder != self.learned.sums.ladder:
            theirs = theirs.on(self.learned.sums.ladder, self.span)
        self.learned.age(at)
        self.learned.sums.add(theirs.sums)
        self.learned.expansion.add(theirs.expansion)
        self.pace, self.count = self.pace.joined(other.pace), self.count + other.count
        if len(pending[0]):
            self._learn(*pending, options, tick)
