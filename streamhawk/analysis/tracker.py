"""Follow a stream with a model that has not yet seen the events that it is judged on."""

import math
from typing import Any

import msgspec
import numpy as np

from streamhawk.analysis import sequential
from streamhawk.analysis.evidence import CHANNEL, as_channels, revise
from streamhawk.analysis.goodness import Histogram
from streamhawk.analysis.working import experience, next_refit, working_model
from streamhawk.core.arrays import RESUME, Codes, Floats, mark, require
from streamhawk.core.engine import Engine
from streamhawk.core.parameters import spectral_radius
from streamhawk.core.predictor import Predictor
from streamhawk.core.threads import one_thread
from streamhawk.errors import SolverError

# Events before the first model, for every two channels.
FIRST_MODEL = 128
_PIECE = 2**13
# From this many events, it pays to limit BLAS once for the whole chunk.
_LONG = 2048
# The branching ratio that raises the instability alarm, and the one below which it is armed again.
_UNSTABLE, _STABLE = 0.95, 0.9
_SHIFT_GAPS = 50.0
_KINDS = {
    sequential.BURST: "burst",
    sequential.SILENCE: "silence",
    sequential.LULL: "lull",
    sequential.CHANGE: "change",
}


class Finding(msgspec.Struct, frozen=True):
    time: float
    kind: str
    channel: int  # −1 for all of them
    size: float  # the rate over the usual one; for a silence, the events expected; or the branching ratio


class Tracker(msgspec.Struct, dict=True):
    """Everything here happens at fixed events of the stream, so nothing depends on how it was cut into chunks."""

    rows: Floats  # an ``evidence.CHANNEL`` for each channel
    predictor: Predictor | None = None
    histogram: Histogram = msgspec.field(default_factory=Histogram)
    count: int = 0  # events since the last restart
    refit_at: int = FIRST_MODEL
    delay: int = 0  # events by which the refit has been put off
    fitted_at: float = 0.0  # the time of the last refit
    unstable: bool = False
    shifted: bool = False  # whether the statistics hold a change
    findings: list[Finding] = []

    def __post_init__(self) -> None:
        channels = self.predictor.ladder.channels if self.predictor else len(self.rows)
        require(self.rows, (channels, CHANNEL.itemsize // 8))
        if self.refit_at <= self.count or any(f.kind not in (*_KINDS.values(), "instability") for f in self.findings):
            raise ValueError("the monitor's state is not consistent")
        self._channels = as_channels(self.rows)
        self._open = self._channels["open"]

    @classmethod
    def of(cls, engine: Engine) -> "Tracker":
        """Start to follow an engine, which may have learned already."""
        tracker = cls(np.zeros((engine.options.n_channels, CHANNEL.itemsize // 8)))
        tracker._forget()
        tracker.count = engine.count - len(engine.clock.times) - engine.forgotten
        if tracker.count >= tracker.refit_at:
            tracker._refit(engine, max(engine.clock.front, 0.0))
        return tracker

    @property
    def in_episode(self) -> bool:
        return any(self._open.tolist())

    def see(self, engine: Engine, times: Floats, codes: Codes, level: float, restart: bool) -> None:
        """Judge entries, then let the engine learn them. A mark comes alone."""
        if codes[0] < 0:
            if self.predictor is not None and codes[0] == RESUME:
                self.predictor.run(np.maximum(times, self.predictor.now), codes)
                self._channels["silent"] = self._channels["base"] = self._channels["excited"] = 0.0
                self._channels["hush"] = 0.0
            else:
                self._judge(times, codes, level, restart)
            engine.learn(times, codes)
        elif len(times) < _LONG:
            self._see_events(engine, times, codes, level, restart)
        else:
            with one_thread():
                self._see_events(engine, times, codes, level, restart)

    def _see_events(self, engine: Engine, times: Floats, codes: Codes, level: float, restart: bool) -> None:
        while len(times):
            size = min(len(times), self.refit_at - self.count, _PIECE)
            size, outcome = self._judge(times[:size], codes[:size], level, restart)
            engine.learn(times[:size], codes[:size])
            now, times, codes = float(times[size - 1]), times[size:], codes[size:]
            self.count += size
            if outcome == sequential.CHANGE:
                engine.restart(now, engine.count - len(engine.clock.times) - len(times))
                self._forget()
            elif outcome == sequential.DAMAGE and (engine.learner.learned or self.count > 0.75 * self.refit_at):
                # In the warm-up a fit is dear, so it is only brought forward a little.
                self._refit(engine, now)
            elif self.count == self.refit_at:
                # A model refitted in the middle of an episode would explain it away.
                if self.in_episode and self.delay < 2 * sequential.MOST_HELD:
                    self.refit_at, self.delay = self.refit_at + FIRST_MODEL, self.delay + FIRST_MODEL
                else:
                    self._refit(engine, now)

    def _judge(self, times: Floats, codes: Codes, level: float, restart: bool) -> tuple[int, int]:
        """Return how many entries were taken, and whether the last calls for a restart (CHANGE) or a refit (DAMAGE)."""
        predictor, channels, done = self.predictor, self._channels, 0
        if predictor is None:
            return len(times), sequential.NOTHING
        times = np.maximum(times, predictor.now) if times[0] < predictor.now else times
        now, state = predictor.now, predictor.state.copy()
        start, trace = now, predictor.trace(times, codes)
        while done < len(times):
            entries = times[done:], codes[done:], now, trace[done:], predictor.baselines
            taken, kind, which, size = sequential.scan(*entries, level, channels, self.histogram.recent)
            if kind == sequential.NOTHING:
                break
            done += taken
            now = float(times[done if kind == sequential.SILENCE else done - 1])
            if kind != sequential.DAMAGE:
                self.findings.append(Finding(now, _KINDS[kind], which if which < len(channels) else -1, size))
            self.shifted |= kind == sequential.CHANGE
            if kind == sequential.CHANGE:
                sequential.start_over(channels, True)
            if kind == sequential.DAMAGE or (kind == sequential.CHANGE and restart):
                # If the refit fails, this predictor goes on from here.
                predictor.now, predictor.state = start, state
                predictor.trace(times[:done], codes[:done])
                return done, kind
        return len(times), sequential.NOTHING

    def _forget(self) -> None:
        """Start again with no model, but remember how many alarms there have been."""
        strain = self._channels["strain"].copy()
        self.rows[:] = 0.0
        self._channels["strain"] = strain
        self.predictor, self.histogram, self.count, self.shifted = None, Histogram(), 0, False
        self.refit_at = FIRST_MODEL * max(len(self.rows) // 2, 1)

    def _refit(self, engine: Engine, now: float) -> None:
        self.refit_at, self.delay, channels = next_refit(engine, self.count), 0, self._channels
        try:
            predictor = working_model(engine, now)
        except SolverError:
            return
        fade = math.exp(engine.options.forgetting * min(self.fitted_at - now, 0.0))
        channels["learned"], channels["rate"] = experience(engine, now)
        channels["damage"] *= fade
        if self.predictor is None:
            channels["trust"] = channels["learned"]
            channels["past"] = channels["learned"][:, None, None] / 4
            for channel in channels:
                revise(channel)
        learned = float(channels["learned"].sum())
        # Least squares needs about half as many events again for the same error.
        self.histogram.refitted(learned if engine.options.loss == "likelihood" else learned / 1.5, fade)
        self.predictor, self.fitted_at = predictor, now
        self._check_stability(predictor, learned, now, engine.options.max_branching)

    def _check_stability(self, predictor: Predictor, learned: float, now: float, bound: float) -> None:
        """Chance raises the branching ratio, as do past episodes and shifts in the baseline. None of that counts."""
        channels, radius = self._channels, spectral_radius(predictor.adjacency)
        error, bend = 3 / math.sqrt(learned + 1), float(channels["damage"].sum()) / (learned + 1)
        sure = radius
        if self.shifted or bend > 0.002:
            # A shift reads as excitation at lags of very many gaps.
            slowest = float(channels["rate"].sum()) / max(_SHIFT_GAPS, learned / 300)
            sure = spectral_radius(predictor.adjacency_from(slowest))
        if not self.unstable and bend < sequential.BENT and sure - bend * (1 - sure) >= max(_UNSTABLE, _STABLE + error):
            self.findings.append(Finding(now, "instability", -1, min(radius, bound)))
            self.unstable = True
        elif radius + error < (_STABLE + _UNSTABLE) / 2:
            self.unstable = False

    def new_clock(self) -> None:
        """Keep the model, and take the next time as a new origin."""
        sequential.start_over(self._channels, False)
        self.fitted_at = 0.0
        if self.predictor is not None:
            self.predictor.state, self.predictor.now = self.predictor.ladder.rest(), 0.0

    def overdue(self, engine: Engine, time: float, level: float) -> list[Finding]:
        """Return the silences that have become too long by ``time``. Changes nothing."""
        return self._silences(engine, time, level)[0]

    def advance(self, engine: Engine, time: float, level: float) -> None:
        """Raise the silences that have become too long by ``time``."""
        findings, channels = self._silences(engine, time, level)
        self.findings += findings
        for name in ("silent", "silent_at", "strain") if findings else ():
            self._channels[name] = channels[name]

    def _silences(self, engine: Engine, time: float, level: float) -> tuple[list[Finding], Any]:
        """Return the findings, and a copy of the channels that has noted them."""
        findings: list[Finding] = []
        channels, predictor, clock = self._channels.copy(), self.predictor, engine.clock
        if predictor is None or engine.paused:
            return findings, channels
        if len(clock.times):
            # Events are held back unjudged. Since the last of them, at least the baseline was expected.
            channels["base"] = channels["hush"] = predictor.baselines * (time - clock.times[-1] - clock.tick)
            channels["excited"] = 0.0
        elif time > predictor.now:
            expected = predictor.copy().run(*mark(time, -1))[1][0]
            channels["base"] += expected
            channels["hush"] += expected
        while (which := sequential.overdue(channels, level)) >= 0:
            size = sequential.fall_silent(channels, which, time)
            findings.append(Finding(time, "silence", which if which < len(channels) else -1, size))
        return findings, channels
