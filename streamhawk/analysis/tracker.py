"""Follow a stream with a model that has not yet seen the events that it is judged on."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamhawk.analysis import episodes, timers
from streamhawk.analysis.cascade import CASCADE, SAFE, SIGMAS, UNSTABLE
from streamhawk.analysis.cusum import CHANNEL, FREE_ALARMS, revise
from streamhawk.analysis.findings import model_findings, run_of
from streamhawk.analysis.goodness import Histogram
from streamhawk.analysis.horizons import NEVER
from streamhawk.analysis.ledger import Finding, Ledger
from streamhawk.analysis.working import effective_ratio, experience, natural_period, working_model
from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.engine.schedule import WARM_UP, events_until_refit
from streamhawk.core.engine.stream import Engine
from streamhawk.core.model.parameters import spectral_radius
from streamhawk.core.model.predictor import ROUTINE, Predictor
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.time.entries import PAUSE, RESUME, Entries
from streamhawk.errors import SolverError

# Events before the first model, for every two channels.
FIRST_MODEL = 128
# The most events that are judged at a time. The work after a change is thrown away.
_PIECE = 2**13
# An instability is over once the branching ratio is as far below this as it had to be above ``cascade.SAFE``.
_REARMED = 0.925
# Least squares needs about this many times as many events as the likelihood for the same error.
_INEFFICIENCY = 1.5
# An episode has lasted when it has gone on for this share of the time that the model has learned from. With a cycle it
# takes this many turns instead, so that a holiday is no change.
_LASTING, _LASTING_TURNS = 1 / 32, 2.5
# A stream that has run for this share of a day, yet had fewer than this many events, may be one that rests at night.
_SHIFT, _SLOW = 1 / 8, 1024
# A refit waits for an episode to end, for this many events or as many as have been learned.
_LONGEST_DELAY = 40_000
# At each review of the counts, about daily, the long gaps and the alarms of the past count for this much less.
_FADING = 0.98
# If the counts also stray from the model, one alarm is enough to distrust it, until that has faded to this.
# A cycle is never exact at its edges, so with one it takes two alarms.
_FADED = 0.1


@dataclass(slots=True)
class Tracker:
    """Everything here happens at fixed events of the stream, so nothing depends on how it was cut into chunks."""

    channels: Any  # a ``cusum.CHANNEL`` for each channel
    timers: Any  # and a ``timers.TIMER``
    cascade: Any = field(default_factory=lambda: np.zeros(1, CASCADE))
    ledger: Ledger = field(default_factory=Ledger)
    predictor: Predictor | None = None
    histogram: Histogram = field(default_factory=Histogram)
    count: int = 0  # events since the last restart
    refit_at: int = FIRST_MODEL
    delay: int = 0  # events by which the refit has been put off
    fitted_at: float = 0.0  # the time of the last refit
    unstable: bool = False
    shifted: bool = False  # whether the statistics hold a change
    ratio: float = 1.0  # the highest branching ratio that the last model leaves in question, taken as one channel
    hold: float = 0.0  # the time after which an episode has lasted
    grace: float = 0.0  # until this time, a silence may be the stream's first night
    changed_from: float | None = None  # the start of a change that the counts have yet to hear of
    is_hasty: bool = False  # whether a change is told as soon as it is sure, as a drift detector must

    @classmethod
    def of(cls, engine: Engine) -> "Tracker":
        """Start to follow an engine, which may have learned already."""
        size = engine.options.n_channels
        tracker = cls(np.zeros(size, CHANNEL), np.zeros(size, timers.TIMER))
        tracker.channels["calm"] = NEVER
        tracker._forget()
        tracker.count = engine.count - len(engine.clock.held) - engine.forgotten
        tracker.timers["last"] = now = max(engine.clock.front, 0.0)
        if tracker.count >= tracker.refit_at:
            tracker._refit(engine, now)
        return tracker

    @property
    def in_episode(self) -> bool:
        return any(self.channels["open"].tolist()) or bool(self.ledger.open and self.ledger.status != "instability")

    @property
    def now(self) -> float:
        """The time of the last entry."""
        return max(float(self.timers["last"].max()), self.predictor.now if self.predictor else 0.0)

    @property
    def turns(self) -> float:
        """Of a cycle, for which an episode must go on to have lasted."""
        return 0.0 if self.is_hasty else _LASTING_TURNS

    @property
    def stretch(self) -> float:
        """How many times as long as usual an episode must go on now."""
        return episodes.stretch(self.cascade[0])

    def trust(self, calm: float, is_unruly: bool) -> None:
        """Take the counts' verdict, at a review. A model that keeps raising alarms leaves its tests to them."""
        channels = self.channels
        allowed = _FADED if is_unruly else 1 + _FADED if channels["has_cycle"].all() else FREE_ALARMS
        is_trusted = channels["recent_alarms"].min() <= allowed
        channels["calm"], channels["is_unruly"] = calm * is_trusted, is_unruly
        channels["long_gaps"] *= _FADING
        channels["recent_alarms"] *= _FADING

    def doubted_since(self, level: float) -> float:
        """The start of the earliest run that has half of the evidence that it needs, or infinity."""
        return float(self.channels["run_start"][self.channels["cusum"] > level / 2].min(initial=math.inf))

    @property
    def is_ready(self) -> bool:
        """Whether any alarm could be raised."""
        return self.predictor is not None or any(timers.is_regular(timer) for timer in self.timers)

    def see(self, engine: Engine, entries: Entries, level: float, restart: bool, later: int) -> None:
        """Judge entries, then let the engine learn them. The clock has released ``later`` more."""
        if entries.codes[0] >= 0:
            return self._see_events(engine, entries, level, restart, later)
        if entries.codes[0] == RESUME:
            self._resume(engine, entries)
        elif self.timers["has_last"].any() or self.predictor is not None:
            self._judge(entries, level, restart)
        return engine.learn(entries)

    def _resume(self, engine: Engine, entry: Entries) -> None:
        """A gap is counted anew. A silence that was told stays open until an event ends it."""
        fresh = ~self.timers["silent"] & ~self.channels["silent"]
        self.timers["last"][fresh], self.timers["has_last"] = entry.times[0], False
        if self.predictor is not None:
            self.predictor.origin = engine.clock.origin
            self.predictor.run(Entries(np.maximum(entry.times, self.predictor.now), entry.codes))
            self.channels["base"][fresh] = self.channels["excited"][fresh] = self.channels["since_any"] = 0.0

    def _see_events(self, engine: Engine, entries: Entries, level: float, restart: bool, later: int) -> None:
        while len(entries):
            size = min(len(entries), self.refit_at - self.count, _PIECE)
            size, outcome = self._judge(entries[:size], level, restart)
            engine.learn(entries[:size])
            now, entries = float(entries.times[size - 1]), entries[size:]
            self.count += size
            if outcome == episodes.CHANGE:
                self.restart(engine, now, later + len(entries))
            elif outcome == episodes.BENT_FIT and (engine.learner.sums or self.count > 0.75 * self.refit_at):
                # In the warm-up a fit is dear, so it is only brought forward a little.
                self._refit(engine, now)
            elif self.count == self.refit_at:
                # A model refitted in an episode, or just before it is told, would explain it away.
                # Doubt that never comes to an episode is the model's own fault, so it gets less patience.
                is_troubled = self.in_episode or self.doubted_since(level) < math.inf
                patience = max(_LONGEST_DELAY if self.in_episode else 0, self.count // 2)
                if self.predictor and is_troubled and self.delay < patience:
                    wait = max(FIRST_MODEL, self.delay // 16)
                    self.refit_at, self.delay = self.refit_at + wait, self.delay + wait
                else:
                    self._refit(engine, now)

    def _judge(self, entries: Entries, level: float, restart: bool) -> tuple[int, int]:
        """Return how many entries were taken, and if the last calls for a restart (CHANGE) or a refit (BENT_FIT)."""
        predictor, done, times, codes = self.predictor, 0, entries.times, entries.codes
        if predictor is None:
            while done < len(times):
                taken, now = timers.scan(times[done:], codes[done:], level, self.timers)
                done += taken
                if now > -math.inf:
                    self.report(now)
            return done, episodes.NOTHING
        times = np.maximum(times, predictor.now) if times[0] < predictor.now else times
        before, trace = predictor.copy(), predictor.trace(entries := Entries(times, codes, entries.marks))
        tests = self.channels, self.timers, self.cascade
        while done < len(times):
            rest = times[done:], codes[done:], trace[done:], predictor.baselines
            taken, outcome, which, now = episodes.scan(
                *rest, level, self.grace, tests, (self.histogram.recent, self.histogram.series)
            )
            if outcome == episodes.NOTHING:
                break
            done += taken
            self.report(now, together=which == len(self.channels))
            if outcome == episodes.CHANGE:
                self.change(run_of(self.channels[which], which, "change", now))
            if outcome == episodes.BENT_FIT or (outcome == episodes.CHANGE and restart):
                # If the refit fails, this predictor goes on from here.
                before.trace(entries[:done])
                self.predictor = before
                return done, outcome
        return len(times), episodes.NOTHING

    def report(self, time: float, together: bool = False) -> None:
        """Bring the ledger up to date with the tests. If channels have just fallen silent ``together``, that is one."""
        self.ledger.enter(
            *model_findings(self.channels, self.timers, self.cascade[0], self.ledger.tests, time, together)
        )

    def refresh(self) -> None:
        """Bring the figures of the open episodes up to the last event. Those of a gap are already later than that."""
        if not (self.channels["silent"].any() or self.timers["silent"].any()):
            self.report(self.now)

    def change(self, finding: Finding) -> None:
        """Tell of a lasting change, and drop all evidence. A cascade that has lasted is still an instability."""
        self.ledger.change(finding)
        # The alarm that led to it was a true one.
        self.channels["recent_alarms"] = np.maximum(self.channels["recent_alarms"] - 1, 0.0)
        self.shifted, self.changed_from = True, finding.start
        if self.cascade["told"][0]:
            self.ratio, self.unstable = float(self.cascade["estimate"][0]), True
            self.ledger.enter({("ratio", -1): finding._replace(kind="instability")}, {})
        episodes.start_over(self.channels, self.cascade[0], True)
        self.report(finding.time)

    def restart(self, engine: Engine, time: float, later: int) -> None:
        """Forget every event up to ``time``. The clock has released ``later`` more."""
        engine.restart(time, engine.count - len(engine.clock.held) - later)
        self._forget()

    def _forget(self) -> None:
        """Start again with no model, but remember how wild the stream has been."""
        kept = {name: self.channels[name].copy() for name in ("recent_alarms", "calm", "is_unruly", "long_gaps")}
        self.channels[:] = self.timers["widest"] = 0
        for name, values in kept.items():
            self.channels[name] = values
        self.predictor, self.histogram, self.count, self.shifted, self.delay = None, Histogram(), 0, False, 0
        # The first events of a nearly critical stream may all belong to one cascade.
        self.refit_at = (WARM_UP if self.unstable else FIRST_MODEL) * max(len(self.channels) // 2, 1)

    def refit_soon(self) -> None:
        self.refit_at = min(self.refit_at, self.count + 1) if self.predictor else self.refit_at

    def _refit(self, engine: Engine, now: float) -> None:
        channels, (learned, rates) = self.channels, experience(engine, now)
        known = min(self.count, float(learned.sum()) / 2) if engine.options.half_life else self.count
        self.refit_at, self.delay = self.count + events_until_refit(max(known, FIRST_MODEL)), 0
        if learned.sum() / rates.sum() <= 1 / MAX_MAGNITUDE * 2 * len(rates):
            return  # no time has been observed
        try:
            predictor, least_radius = working_model(engine, now)
        except SolverError:
            return
        fade = math.exp(engine.options.forgetting * min(self.fitted_at - now, 0.0))
        channels["learned"], channels["rate"] = learned, rates
        channels["excess_events"] *= fade
        if self.predictor is None:
            channels["trust"], channels["run_start"] = channels["learned"], now
            channels["past"] = channels["learned"][:, None, None] / 4
            for channel in channels:
                revise(channel)
        total = float(learned.sum())
        if self.predictor is not None and _form(predictor) != _form(self.predictor):
            # What the residuals showed that the baseline lacked, it now has.
            self.histogram = Histogram()
            if _periods(predictor) and not _periods(self.predictor):
                channels["long_gaps"] = 0.0
        channels["has_cycle"] = np.isin(np.arange(len(channels)), [code for code, own in _form(predictor) if own])
        if periods := _periods(predictor):
            # A cycle changes with the seasons, however long the stream.
            self.refit_at = min(self.refit_at, self.count + max(round(max(periods) * rates.sum()), WARM_UP))
        # Least squares needs about half as many events again for the same error.
        self.histogram.refitted(total if engine.options.loss == "likelihood" else total / _INEFFICIENCY, fade)
        self._set_times(engine, now, total / (rates.sum()), periods)
        recent = Finding(now, "instability", -1, max(now - total / rates.sum(), 0.0), total, total)
        self.predictor, self.fitted_at = predictor, now
        self._check_stability(recent, least_radius, engine.options.max_branching)

    def _set_times(self, engine: Engine, now: float, duration: float, periods: list[float]) -> None:
        """Set ``hold`` and ``grace`` for a model that has learned from this ``duration``."""
        period = natural_period(engine.clock)
        self.hold = min(_LASTING * duration, _LASTING_TURNS * (period or math.inf))
        self.hold = 0.0 if self.is_hasty else max(self.hold, self.turns * min(periods, default=0.0))
        self.channels["hold"] = self.hold * self.channels["rate"]
        if period and _SHIFT * period < now < period and engine.forgotten + self.count < _SLOW:
            self.grace = (1 + _SHIFT) * period

    def _check_stability(self, learned: Finding, least: float, bound: float) -> None:
        """Chance raises the branching ratio, as do past episodes and a change that was kept. None of that counts."""
        assert self.predictor is not None
        radius, error = (
            min(effective_ratio(self.predictor, self.predictor.adjacency), bound),
            SIGMAS / math.sqrt(learned.observed + 1),
        )
        self.cascade["memory"] = _lag(self.predictor) * self.predictor.baselines.mean()
        self.cascade["ratio"] = radius
        self.ratio = 1 - max(1 - 2 * error, 0.25) / _spread(self.predictor.adjacency, self.channels["rate"], bound)
        excess = float(self.channels["excess_events"].sum()) / (learned.observed + 1)
        is_bent = self.shifted or excess >= episodes.BENT
        if not is_bent and least - excess * (1 - least) >= max(UNSTABLE, SAFE + error):
            self.unstable = True
            self.ledger.enter({("ratio", -1): learned._replace(ratio=min(least, bound))}, {})
        elif radius + error < _REARMED:
            self.unstable = False
            self.ledger.enter({}, {("ratio", -1): learned})

    def new_clock(self) -> None:
        """Keep the model, and take the next time as a new origin. Every episode must have been ended."""
        episodes.start_over(self.channels, self.cascade[0], False)
        self.fitted_at, self.grace, self.changed_from = 0.0, 0.0, None
        self.timers["last"] = self.timers["has_last"] = self.timers["silent"] = 0
        if self.predictor is not None:
            self.predictor.state, self.predictor.now = self.predictor.bank.rest(), 0.0

    def check_silence(self, engine: Engine, time: float, level: float, held: Entries) -> None:
        """Raise the silences that have become too long by ``time``. The clock has yet to release the ``held``."""
        channels, own, predictor = self.channels.copy(), self.timers.copy(), self.predictor
        last = min(float(held.times[-1]) + engine.clock.tick, time) if len(held) else -math.inf
        own["last"] = np.maximum(own["last"], last)
        if predictor is not None and len(held):
            # Since the last of them, at least the baseline was expected.
            quiet = np.maximum([last, time], predictor.now)
            routine = predictor.copy().trace(Entries(quiet, np.array([RESUME, PAUSE], np.int8)))[1, :, ROUTINE]
            channels["base"] = channels["since_any"] = routine
            channels["excited"] = 0.0
        elif predictor is not None and time > predictor.now:
            expected = predictor.copy().wait(time)[1]
            channels["base"] += expected
            channels["since_any"] += expected
        together = False
        while timers.late(own, time, level) >= 0:
            pass
        while predictor and time >= self.grace and (which := episodes.overdue(channels, own, time, level)) >= 0:
            episodes.fall_silent(channels, which, time)
            together |= which == len(channels)
        self.ledger.enter(*model_findings(channels, own, self.cascade[0], self.ledger.tests, time, together))
        for name in ("silent", "silent_at"):
            self.channels[name], self.timers[name] = channels[name], own[name]


def _spread(adjacency: Floats, rates: Floats, bound: float) -> float:
    """The standard deviation of a long count of all channels, over a Poisson one's. For one channel it is 1/(1 − Γ)."""
    stable = adjacency * min(bound / max(spectral_radius(adjacency), TINY), 1.0)
    descendants = np.linalg.inv(np.eye(len(rates)) - stable).sum(axis=0)
    return max(math.sqrt(np.average(descendants**2, weights=rates)), 1.0)


def _lag(predictor: Predictor) -> float:
    """The kernels' typical lag: the geometric mean of their poles' time scales, by mass."""
    bank = predictor.bank
    masses = np.maximum(np.bincount(bank.poles, predictor.masses.sum(axis=0)), 0.0) + TINY
    return math.exp(np.average(np.log(np.divide(bank.orders, bank.rates)), weights=masses))


def _form(predictor: Predictor) -> list[tuple[int, list[float]]]:
    """The channels whose baselines move, with their periods to two digits."""
    return [
        (channel, [float(f"{profile.period:.2g}") for profile in follower.course.cycle.profiles])
        for channel, follower in predictor.followers.items()
    ]


def _periods(predictor: Predictor) -> list[float]:
    return [period for _, own in _form(predictor) for period in own]
