"""All that a monitor does with a stream: the tests of its counts, around those of its model.

The counts run ahead, up to the next entry at which they need a look. The tracker then catches up. The two hear from
each other only at those entries, so nothing depends on how the stream was cut into chunks.
"""

import copy
from contextlib import nullcontext
from dataclasses import dataclass, replace

from streamhawk.analysis import horizons
from streamhawk.analysis.history import MOST_BINS, History, finest_width
from streamhawk.analysis.horizons import NEVER
from streamhawk.analysis.ledger import Finding, Ledger
from streamhawk.analysis.swings import Swing
from streamhawk.analysis.tracker import Tracker
from streamhawk.analysis.working import natural_period
from streamhawk.core.engine.stream import Engine
from streamhawk.core.threads import one_thread
from streamhawk.core.time.entries import PAUSE, RESUME, Entries

# The events whose mean gap sets the width of the first bins.
_FIRST_EVENTS = 32
# From this many events, it pays to limit BLAS once for the whole chunk.
_LONG = 2048
# However young the model, a swing has not lasted before it has filled this many bins.
_LEAST_BINS, _LASTING = 16, 1 / 8
# For its first days, whatever takes a stream over a quarter of an hour to show may be its daily cycle.
_FIRST_TURNS, _QUICK = 3.0, 1 / 96
_COUNTS = ("counts", -1)


@dataclass(slots=True)
class Sentry:
    tracker: Tracker
    history: History | None = None
    swing: Swing | None = None
    waited: int = 0  # events before there is a history
    first: float = 0.0  # the time of the first of them

    @property
    def ledger(self) -> Ledger:
        return self.tracker.ledger

    def see(self, engine: Engine, entries: Entries, level: float, restart: bool) -> None:
        """Judge entries, then let the engine learn them. A control event comes alone."""
        with one_thread() if len(entries) >= _LONG else nullcontext():
            if entries.codes[0] < 0:
                return self._see_control(engine, entries, level, restart)
            while self.history is None and len(entries):
                entries = self._wait(engine, entries, level, restart)
            while self.history is not None and len(entries):
                taken, stop = self.history.count(entries)
                if taken:
                    self.tracker.see(engine, entries[:taken], level, restart, len(entries) - taken)
                entries = entries[taken:]
                if stop != horizons.DONE:
                    self._look(engine, stop, level, entries, restart)
        return None

    def _see_control(self, engine: Engine, entry: Entries, level: float, restart: bool) -> None:
        if self.history is not None:
            if (
                self.history.origin != engine.clock.origin
                or entry.times[0] < self.history.open.now - self.history.open.width
            ):
                self.history.skip_to(float(entry.times[0]), engine.clock.origin)
            self._pass_time(engine, float(entry.times[0]), level)
            self.history.open.observing = entry.codes[0] == RESUME
        self.tracker.see(engine, entry, level, restart, 0)

    def _wait(self, engine: Engine, entries: Entries, level: float, restart: bool) -> Entries:
        """Take the events that go before the history, and return the rest."""
        size = min(_FIRST_EVENTS - self.waited % _FIRST_EVENTS, len(entries))
        self.first, self.waited = self.first if self.waited else float(entries.times[0]), self.waited + size
        self.tracker.see(engine, entries[:size], level, restart, len(entries) - size)
        if self.waited % _FIRST_EVENTS == 0 and (now := float(entries.times[size - 1])) > self.first:
            self.history = History.starting(now, (now - self.first) / self.waited, engine.clock)
        return entries[size:]

    def _pass_time(self, engine: Engine, time: float, level: float) -> None:
        assert self.history is not None
        entry = Entries.control(time, PAUSE)
        while (stop := self.history.count(entry)[1]) != horizons.DONE:
            self._look(engine, stop, level, entry, None)

    def _look(self, engine: Engine, stop: int, level: float, rest: Entries, restart: bool | None) -> None:
        """Attend to what stopped the counts, before the entries ``rest``. With no ``restart``, no change is told."""
        history, tracker = self.history, self.tracker
        assert history is not None
        # What the model has told is no more a part of the usual past than what the counts have.
        self.ledger.spans = [span for span in self.ledger.spans if not history.forget(*span)]
        if tracker.changed_from is not None:
            self.ledger.spans = []
            history.accept(tracker.changed_from)
            self.swing = tracker.changed_from = None
        if stop == horizons.FULL:
            return self._review(engine, float(rest.times[0]), level)
        now = float(history.open.now if stop == horizons.PASSED else max(rest.times[0], history.open.now))
        if self.swing is None:
            return self._open(engine, 1 if stop == horizons.PASSED else -1, now, level)
        if not self.swing.follow(history):
            self.ledger.enter({}, {_COUNTS: self.swing.finding(history, self.swing.end)})
            self.swing = None
            history.settle()
        elif restart is not None and self._has_lasted(self.swing, history):
            finding = self.swing.finding(history, history.open.now)
            tracker.change(finding._replace(kind="change", time=now))
            if restart:
                tracker.restart(engine, max(history.open.now, tracker.now), len(rest))
        return None

    def _has_lasted(self, swing: Swing, history: History) -> bool:
        tracker = self.tracker
        bins = max(_LEAST_BINS, _LASTING * history.open.index * (not tracker.is_hasty))
        hold = tracker.turns * min(history.periods) if history.periods else 0.0
        hold = max(tracker.hold, hold or bins * history.open.width)
        is_alive = (
            history.table[horizons.SEEN, history.open.index] > history.table[horizons.SEEN, history.open.index - 1]
        )
        return is_alive and not swing.spent and swing.lasted > hold * tracker.stretch

    def _open(self, engine: Engine, sign: int, now: float, level: float) -> None:
        history, tracker = self.history, self.tracker
        assert history is not None
        if sign < 0:
            if now < tracker.grace or not history.open.observing:
                return
            # A lull with no events at all is better told as a silence.
            tracker.check_silence(engine, now, level, Entries.empty())
            if (tracker.channels["silent"] | tracker.timers["silent"]).all():
                return
        # What the model has told needs no second proof from it.
        kind = "burst" if sign > 0 else "silence"
        is_told = any(episode.finding.kind == kind for episode in self.ledger.open)
        self.swing = Swing.opening(history, sign, min(tracker.ratio, history.open.ratio), -NEVER if is_told else level)
        if self.swing is not None:
            self.ledger.enter({_COUNTS: self.swing.finding(history, history.open.now)._replace(time=now)}, {})

    def _review(self, engine: Engine, next_time: float, level: float) -> None:
        history, tracker = self.history, self.tracker
        assert history is not None
        own, periods = history.open, history.periods
        if next_time - own.now > MOST_BINS * own.width:
            # So long a gap would push the whole past out of the table.
            self._end_swing(own.now)
            history.skip_to(next_time, history.origin)
            if own.width < finest_width(next_time, history.origin):
                self.history, self.ledger.spans = History.starting(next_time, 0.0, engine.clock), []
                return
        for episode in self.ledger.open if self.swing is None else ():
            if episode.finding.kind != "instability":
                history.forget(episode.finding.start, own.now)
        history.review(engine.clock, tracker.ratio, tracker.doubted_since(level))
        period = natural_period(engine.clock)
        is_young = period and not history.periods and own.now < _FIRST_TURNS * period
        tracker.trust(min(history.calm, _QUICK * period) if period and is_young else history.calm, history.calm < NEVER)
        if history.periods != periods and not periods:
            tracker.refit_soon()

    def _end_swing(self, time: float) -> None:
        if self.history is not None and self.swing is not None:
            self.ledger.enter({}, {_COUNTS: self.swing.finding(self.history, time)})
            self.swing = None
            self.history.settle()

    def advance(self, engine: Engine, time: float, level: float) -> None:
        """Raise the silences that have become too long by ``time``."""
        if engine.paused or not engine.started:
            return
        held = engine.clock.held
        self.tracker.check_silence(engine, time, level, held)
        if self.history is not None and not len(held):
            self._pass_time(engine, time, level)

    def guess(self) -> "Sentry":
        """Return a twin that can ``advance``, and leave this one as it is."""
        own = self.tracker
        tracker = replace(own, channels=own.channels.copy(), timers=own.timers.copy(), ledger=own.ledger.copy())
        return replace(self, tracker=tracker, history=self.history and self.history.copy(), swing=copy.copy(self.swing))

    def open_findings(self) -> list[Finding]:
        """The open episodes, with their counts so far."""
        twin = self.guess()
        twin.tracker.refresh()
        if self.history is not None and self.swing is not None and _COUNTS in twin.ledger.tests:
            twin.ledger.enter({_COUNTS: self.swing.finding(self.history, self.history.open.now)}, {})
        return [episode.finding for episode in twin.ledger.open]

    def new_clock(self, time: float) -> None:
        """End every episode at ``time``, on the old clock, and take the next time as a new origin."""
        self._end_swing(time)
        self.ledger.end_all(time)
        self.ledger.spans = []
        self.tracker.new_clock()
        self.waited = 0
        if self.history is not None:
            self.history.open.observing = False
