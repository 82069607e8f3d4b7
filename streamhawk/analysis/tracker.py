"""Follow a stream with a model that has not yet seen the events that it is judged on."""

import math

import msgspec
import numpy as np

from streamhawk.analysis import sequential
from streamhawk.analysis.goodness import Histogram
from streamhawk.core.arrays import RESUME, Codes, Floats, mark, require
from streamhawk.core.engine import Engine
from streamhawk.core.parameters import spectral_radius
from streamhawk.core.predictor import Predictor
from streamhawk.core.recall import working_model
from streamhawk.errors import SolverError

FIRST_MODEL = 128
_PIECE = 2**14
# The branching ratio at which the instability alarm is raised, that at which it is armed again, and the events
# that the estimate must rest on.
_UNSTABLE, _STABLE, _SURE = 0.95, 0.9, 2000


class Finding(msgspec.Struct, frozen=True):
    time: float
    kind: str
    channel: int
    size: float  # events seen over events expected; for a silence, events expected; else the branching ratio


def next_refit(engine: Engine, count: int) -> int:
    """The count at which to replace a model made at ``count``. A fit is dear in the warm-up, and nearly free after."""
    learned = engine.learner.learned
    if learned is None:
        return 2 * count
    return count + max(round(float(learned.sums.counts.sum()) / 8), min(count // 2, 512))


class Tracker(msgspec.Struct):
    rows: Floats  # of the sequential tests
    rates: Floats  # the usual rate of each channel
    predictor: Predictor | None = None
    histogram: Histogram = msgspec.field(default_factory=Histogram)
    total: int = 0  # events that the engine's learners have been given
    count: int = 0  # of those, since the last restart
    fitted: int = 0  # the count when the predictor was made
    refit_at: int = FIRST_MODEL
    unstable: bool = False
    findings: list[Finding] = []

    def __post_init__(self) -> None:
        channels = self.predictor.ladder.channels if self.predictor else self.rates.size
        require(self.rates, (channels,))
        require(self.rows, (channels, sequential.ROW))

    @classmethod
    def of(cls, engine: Engine) -> "Tracker":
        """Start to follow an engine, which may have learned already."""
        channels, total = engine.options.n_channels, engine.count - len(engine.clock.times)
        tracker = cls(
            np.zeros((channels, sequential.ROW)),
            np.ones(channels),
            total=total,
            count=total - engine.forgotten,
        )
        if tracker.count >= FIRST_MODEL:
            tracker.refit(engine, engine.end)
        return tracker

    def see(self, engine: Engine, times: Floats, codes: Codes, level: float, restart: bool) -> None:
        """Judge entries, then let the engine learn them. A mark comes alone."""
        if codes[0] < 0:
            if self.predictor is not None:
                self._judge(engine, times, codes, level, restart) if codes[0] != RESUME else self.predictor.run(
                    times, codes
                )
            engine.learn(times, codes)
            return
        while len(times):
            size = min(len(times), self.refit_at - self.count, _PIECE)
            size, changed = self._judge(engine, times[:size], codes[:size], level, restart)
            engine.learn(times[:size], codes[:size])
            self.total, self.count, now = self.total + size, self.count + size, float(times[size - 1])
            if changed:
                engine.restart(now, self.total)
                sequential.start_over(self.rows)
                self.predictor, self.histogram, self.count, self.refit_at = None, Histogram(), 0, FIRST_MODEL
            elif self.count == self.refit_at:
                # A model refitted in the middle of an episode would explain it away.
                if sequential.undecided(self.rows, level) and self.count < 2 * self.fitted + 2**15:
                    self.refit_at += FIRST_MODEL
                else:
                    self.refit(engine, now)
            times, codes = times[size:], codes[size:]

    def _judge(self, engine: Engine, times: Floats, codes: Codes, level: float, restart: bool) -> tuple[int, bool]:
        """Return how many entries were taken, and whether the last of them calls for a restart."""
        if self.predictor is None:
            return len(times), False
        start = now = self.predictor.now
        times = np.maximum(times, now) if times[0] < now else times
        intensities, expected = self.predictor.run(times, codes)
        model = self.predictor.baselines, self.rates, self.fitted, level, self.rows
        residuals, alarm, done, changed = np.empty(len(times)), np.empty(2), 0, False
        while done < len(times) and not changed:
            entries = times[done:], codes[done:], now, intensities[done:], expected[done:]
            done += sequential.scan(*entries, *model, residuals[done:], alarm)
            kind, channel = int(alarm[0]), int(alarm[1])
            now, row = float(times[done if kind == sequential.SILENCE else done - 1]), self.rows[channel]
            if kind == sequential.SILENCE:
                self.findings.append(
                    Finding(now, "silence", channel, float(row[sequential.BASE] + row[sequential.EXCITED]))
                )
            elif kind != sequential.NONE:
                name = "burst" if kind == sequential.BURST else "change"
                self.findings.append(Finding(now, name, channel, float(row[sequential.RATIO])))
                changed = restart and kind == sequential.CHANGE
        if codes[0] >= 0:
            # The residuals since a fit all share its error, which matters more the longer it has been in use.
            inflation = 1 + (2 * (self.count - self.fitted) + done) / max(self.fitted, 1)
            self.histogram.add(residuals[:done], inflation, math.exp(engine.options.forgetting * (start - now)))
        return done, changed

    def refit(self, engine: Engine, now: float) -> None:
        self.refit_at = next_refit(engine, self.count)
        try:
            self.predictor = working_model(engine, now)
        except SolverError:
            return
        self.fitted, adjacency = self.count, self.predictor.adjacency
        radius = spectral_radius(adjacency)
        self.rates = engine.learner.usual_rates(engine.options.n_channels)
        if radius >= _UNSTABLE and self.count >= _SURE and not self.unstable:
            self.findings.append(Finding(now, "instability", -1, radius))
            self.unstable = True
        self.unstable = self.unstable and (radius >= _STABLE or self.count < _SURE)

    def overdue(self, engine: Engine, time: float, level: float) -> list[Finding]:
        """Return the silences that have become too long by ``time``. Changes nothing."""
        if self.predictor is None or self.fitted < sequential.YOUNG or engine.paused:
            return []
        expected = self.rows[:, sequential.BASE] + self.rows[:, sequential.EXCITED]
        if len(engine.clock.times):
            # Events are held back unjudged. Since the last of them, at least the baseline was expected.
            expected = self.predictor.baselines * (time - engine.clock.times[-1] - engine.clock.tick)
        elif time > self.predictor.now:
            expected = expected + self.predictor.copy().run(*mark(time, -1))[1][0]
        return [
            Finding(time, "silence", channel, float(amount))
            for channel, (amount, row) in enumerate(zip(expected, self.rows, strict=True))
            if amount > (level + 1.2) * sequential.caution(row[sequential.STRAIN]) and not row[sequential.ALARMED]
        ]

    def advance(self, engine: Engine, time: float, level: float) -> None:
        """Raise the silences that have become too long by ``time``."""
        for finding in self.overdue(engine, time, level):
            self.rows[finding.channel, sequential.ALARMED] = 1.0
            self.rows[finding.channel, sequential.STRAIN] += 1
            self.findings.append(finding)
