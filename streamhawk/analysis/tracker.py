"""Follow a stream with a model that has not yet seen the events that it is judged on."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamhawk.analysis import episodes
from streamhawk.analysis.cusum import CHANNEL, revise
from streamhawk.analysis.goodness import Histogram
from streamhawk.analysis.working import experience, working_model
from streamhawk.core.engine.schedule import WARM_UP, events_until_refit
from streamhawk.core.engine.stream import Engine
from streamhawk.core.model.predictor import ROUTINE, Predictor
from streamhawk.core.threads import one_thread
from streamhawk.core.time.entries import PAUSE, RESUME, Entries
from streamhawk.errors import SolverError

# Events before the first model, for every two channels.
FIRST_MODEL = 128
# The most events that are judged at a time. The work after a change is thrown away.
_PIECE = 2**13
# From this many events, it pays to limit BLAS once for the whole chunk.
_LONG = 2048
# The instability alarm needs a branching ratio of _UNSTABLE, and one that is _SIGMAS standard errors above _SAFE. It is
# armed again once the ratio is as far below _REARMED.
_UNSTABLE, _SAFE, _REARMED, _SIGMAS = 0.95, 0.9, 0.925, 3.0
# Least squares needs about this many times as many events as the likelihood for the same error.
_INEFFICIENCY = 1.5
_KINDS = {
    episodes.BURST: "burst",
    episodes.SILENCE: "silence",
    episodes.LULL: "lull",
    episodes.CHANGE: "change",
}


class Finding(NamedTuple):
    time: float
    kind: str
    channel: int  # −1 for all of them
    size: float  # the rate over the usual one; for a silence, the events expected; or the branching ratio


@dataclass(slots=True)
class Tracker:
    """Everything here happens at fixed events of the stream, so nothing depends on how it was cut into chunks."""

    channels: Any  # a ``cusum.CHANNEL`` for each channel
    predictor: Predictor | None = None
    histogram: Histogram = field(default_factory=Histogram)
    count: int = 0  # events since the last restart
    refit_at: int = FIRST_MODEL
    delay: int = 0  # events by which the refit has been put off
    fitted_at: float = 0.0  # the time of the last refit
    unstable: bool = False
    shifted: bool = False  # whether the statistics hold a change
    findings: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, engine: Engine) -> "Tracker":
        """Start to follow an engine, which may have learned already."""
        tracker = cls(np.zeros(engine.options.n_channels, CHANNEL))
        tracker._forget()
        tracker.count = engine.count - len(engine.clock.held) - engine.forgotten
        if tracker.count >= tracker.refit_at:
            tracker._refit(engine, max(engine.clock.front, 0.0))
        return tracker

    @property
    def in_episode(self) -> bool:
        return any(self.channels["open"].tolist())

    def see(self, engine: Engine, entries: Entries, level: float, restart: bool) -> None:
        """Judge entries, then let the engine learn them. A control event comes alone."""
        if entries.codes[0] < 0:
            if self.predictor is not None and entries.codes[0] == RESUME:
                self.predictor.origin = engine.clock.origin
                self.predictor.run(Entries(np.maximum(entries.times, self.predictor.now), entries.codes))
                self.channels["silent"] = self.channels["base"] = self.channels["excited"] = 0.0
                self.channels["since_any"] = 0.0
            else:
                self._judge(entries, level, restart)
            engine.learn(entries)
        elif len(entries) < _LONG:
            self._see_events(engine, entries, level, restart)
        else:
            with one_thread():
                self._see_events(engine, entries, level, restart)

    def _see_events(self, engine: Engine, entries: Entries, level: float, restart: bool) -> None:
        while len(entries):
            size = min(len(entries), self.refit_at - self.count, _PIECE)
            size, outcome = self._judge(entries[:size], level, restart)
            engine.learn(entries[:size])
            now, entries = float(entries.times[size - 1]), entries[size:]
            self.count += size
            if outcome == episodes.CHANGE:
                engine.restart(now, engine.count - len(engine.clock.held) - len(entries))
                self._forget()
            elif outcome == episodes.BENT_FIT and (engine.learner.sums or self.count > 0.75 * self.refit_at):
                # In the warm-up a fit is dear, so it is only brought forward a little.
                self._refit(engine, now)
            elif self.count == self.refit_at:
                # A model refitted in the middle of an episode would explain it away.
                if self.in_episode and self.delay < 2 * episodes.MOST_HELD:
                    self.refit_at, self.delay = self.refit_at + FIRST_MODEL, self.delay + FIRST_MODEL
                else:
                    self._refit(engine, now)

    def _judge(self, entries: Entries, level: float, restart: bool) -> tuple[int, int]:
        """Return how many entries were taken, and if the last calls for a restart (CHANGE) or a refit (BENT_FIT)."""
        predictor, channels, done = self.predictor, self.channels, 0
        if predictor is None:
            return len(entries), episodes.NOTHING
        times, codes = entries.times, entries.codes
        times = np.maximum(times, predictor.now) if times[0] < predictor.now else times
        before, trace = predictor.copy(), predictor.trace(entries := Entries(times, codes, entries.marks))
        while done < len(times):
            rest = times[done:], codes[done:], trace[done:], predictor.baselines
            taken, kind, which, size = episodes.scan(
                *rest, level, channels, (self.histogram.recent, self.histogram.series)
            )
            if kind == episodes.NOTHING:
                break
            done += taken
            now = float(times[done if kind == episodes.SILENCE else done - 1])
            if kind != episodes.BENT_FIT:
                self.findings.append(Finding(now, _KINDS[kind], which if which < len(channels) else -1, size))
            self.shifted |= kind == episodes.CHANGE
            if kind == episodes.CHANGE:
                episodes.start_over(channels, True)
            if kind == episodes.BENT_FIT or (kind == episodes.CHANGE and restart):
                # If the refit fails, this predictor goes on from here.
                before.trace(entries[:done])
                self.predictor = before
                return done, kind
        return len(times), episodes.NOTHING

    def _forget(self) -> None:
        """Start again with no model, but remember how many alarms there have been."""
        recent_alarms = self.channels["recent_alarms"].copy()
        self.channels[:] = 0
        self.channels["recent_alarms"] = recent_alarms
        self.predictor, self.histogram, self.count, self.shifted = None, Histogram(), 0, False
        self.refit_at = FIRST_MODEL * max(len(self.channels) // 2, 1)

    def _refit(self, engine: Engine, now: float) -> None:
        channels, (learned, rates) = self.channels, experience(engine, now)
        known = min(self.count, float(learned.sum()) / 2) if engine.options.half_life else self.count
        self.refit_at, self.delay = self.count + events_until_refit(max(known, FIRST_MODEL)), 0
        try:
            predictor, least_radius = working_model(engine, now)
        except SolverError:
            return
        fade = math.exp(engine.options.forgetting * min(self.fitted_at - now, 0.0))
        channels["learned"], channels["rate"] = learned, rates
        channels["excess_events"] *= fade
        if self.predictor is None:
            channels["trust"] = channels["learned"]
            channels["past"] = channels["learned"][:, None, None] / 4
            for channel in channels:
                revise(channel)
        total = float(learned.sum())
        if self.predictor is not None and _form(predictor) != _form(self.predictor):
            # What the residuals showed that the baseline lacked, it now has.
            self.histogram = Histogram()
        if periods := [period for _, own in _form(predictor) for period in own]:
            # A cycle changes with the seasons, however long the stream.
            self.refit_at = min(self.refit_at, self.count + max(round(max(periods) * rates.sum()), WARM_UP))
        # Least squares needs about half as many events again for the same error.
        self.histogram.refitted(total if engine.options.loss == "likelihood" else total / _INEFFICIENCY, fade)
        self.predictor, self.fitted_at = predictor, now
        self._check_stability(least_radius, total, now, engine.options.max_branching)

    def _check_stability(self, radius: float, learned: float, now: float, bound: float) -> None:
        """Chance raises the branching ratio, as do past episodes and a change that was kept. None of that counts."""
        error = _SIGMAS / math.sqrt(learned + 1)
        excess = float(self.channels["excess_events"].sum()) / (learned + 1)
        is_bent = self.shifted or excess >= episodes.BENT
        if not (self.unstable or is_bent) and radius - excess * (1 - radius) >= max(_UNSTABLE, _SAFE + error):
            self.findings.append(Finding(now, "instability", -1, min(radius, bound)))
            self.unstable = True
        elif radius + error < _REARMED:
            self.unstable = False

    def new_clock(self) -> None:
        """Keep the model, and take the next time as a new origin."""
        episodes.start_over(self.channels, False)
        self.fitted_at = 0.0
        if self.predictor is not None:
            self.predictor.state, self.predictor.now = self.predictor.bank.rest(), 0.0

    def overdue(self, engine: Engine, time: float, level: float) -> list[Finding]:
        """Return the silences that have become too long by ``time``. Changes nothing."""
        return self._silences(engine, time, level)[0]

    def advance(self, engine: Engine, time: float, level: float) -> None:
        """Raise the silences that have become too long by ``time``."""
        findings, channels = self._silences(engine, time, level)
        self.findings += findings
        for name in ("silent", "silent_at", "recent_alarms") if findings else ():
            self.channels[name] = channels[name]

    def _silences(self, engine: Engine, time: float, level: float) -> tuple[list[Finding], Any]:
        """Return the findings, and a copy of the channels that has noted them."""
        findings: list[Finding] = []
        channels, predictor, clock = self.channels.copy(), self.predictor, engine.clock
        if predictor is None or engine.paused:
            return findings, channels
        if len(clock.held):
            # Events are held back unjudged. Since the last of them, at least the baseline was expected.
            quiet = np.maximum([min(clock.held.times[-1] + clock.tick, time), time], predictor.now)
            routine = predictor.copy().trace(Entries(quiet, np.array([RESUME, PAUSE], np.int8)))[1, :, ROUTINE]
            channels["base"] = channels["since_any"] = routine
            channels["excited"] = 0.0
        elif time > predictor.now:
            expected = predictor.copy().wait(time)[1]
            channels["base"] += expected
            channels["since_any"] += expected
        while (which := episodes.overdue(channels, level)) >= 0:
            size = episodes.fall_silent(channels, which, time)
            findings.append(Finding(time, "silence", which if which < len(channels) else -1, size))
        return findings, channels


def _form(predictor: Predictor) -> list[tuple[int, list[float]]]:
    """The channels whose baselines move, with their periods to two digits."""
    return [
        (channel, [float(f"{profile.period:.2g}") for profile in follower.course.cycle.profiles])
        for channel, follower in predictor.followers.items()
    ]
