"""Alarms on a live stream."""

import math
from typing import Any, Literal, Self

from streamhawk.analysis.band import Counted, counted
from streamhawk.analysis.goodness import GoodnessOfFit
from streamhawk.analysis.ledger import MOST_ENDED, Finding
from streamhawk.analysis.sentry import Sentry
from streamhawk.analysis.tracker import Tracker
from streamhawk.api.alarm import Alarm as Alarm
from streamhawk.api.alarm import alarm_of
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.checkpoint import v2
from streamhawk.checkpoint.codec import decode, encode, reading
from streamhawk.checkpoint.monitors import restore_sentry, store_sentry
from streamhawk.checkpoint.v2 import State
from streamhawk.core.engine.history import catch_up
from streamhawk.core.options import as_share
from streamhawk.core.time.entries import Entries
from streamhawk.errors import InputError


class Monitor:
    """Test each event against what the model expected before seeing it, then let the identifier learn it.

    Alarms begin after 128 events (in a network, that many for every two channels), or 25 beats of a timer. An episode
    raises one alarm while it lasts, and a ``change`` too if it goes on for long. A stream that strays further than its
    model allows is judged by its own past instead.

    Parameters
    ----------
    identifier
        The identifier to feed, by default a new one with no settings.
    false_alarm
        The chance per event of an alarm on a stream that follows its model. Smaller is quieter and a little slower.
    on_change
        After a lasting change, ``"restart"`` the statistics or ``"continue"`` with them. Without a restart, a step in
        the baseline reads as self-excitation.

    Examples
    --------
    >>> import streamhawk as sh
    >>> monitor = sh.Monitor()
    >>> monitor.update_many(sh.HawkesModel.exponential(1.0, [0.5], [5.0]).simulate(2000, seed=1))
    []
    >>> [alarm.kind for alarm in monitor.advance(2060)]
    ['silence']
    """

    def __init__(
        self,
        identifier: HawkesIdentifier | None = None,
        false_alarm: float = 1e-6,
        on_change: Literal["restart", "continue"] = "restart",
    ) -> None:
        self.false_alarm, self.on_change = false_alarm, on_change
        identifier = HawkesIdentifier() if identifier is None else identifier
        if not isinstance(identifier, HawkesIdentifier):
            raise InputError(f"identifier must be a HawkesIdentifier, not {identifier!r:.60}")
        if identifier._engine.sink is not None:
            raise InputError("this identifier already has a monitor: give the new one identifier.copy()")
        identifier._flush()
        self._attach(identifier, Sentry(Tracker.of(identifier._engine)))

    def _attach(self, identifier: HawkesIdentifier, sentry: Sentry) -> None:
        self._identifier, self._sentry, self._tracker = identifier, sentry, sentry.tracker
        self._ended: list[Alarm] = []
        self._waiting: list[Alarm] = []
        identifier._engine.sink = self._see

    def _see(self, entries: Entries) -> None:
        self._sentry.see(self._identifier._engine, entries, self._level, self._on_change == "restart")

    @property
    def identifier(self) -> HawkesIdentifier:
        """The live identifier. After a restart its models are of the events since."""
        return self._identifier

    @property
    def false_alarm(self) -> float:
        return self._false_alarm

    @false_alarm.setter
    def false_alarm(self, value: float) -> None:
        self._false_alarm = as_share(value, "false_alarm")
        self._level = -math.log(self._false_alarm)

    @property
    def on_change(self) -> Literal["restart", "continue"]:
        return self._on_change

    @on_change.setter
    def on_change(self, value: Literal["restart", "continue"]) -> None:
        if value not in ("restart", "continue"):
            raise InputError(f"on_change must be 'restart' or 'continue', not {value!r}")
        self._on_change = value

    @property
    def status(self) -> str:
        """``"learning"``, ``"ok"``, or the kind of the open episode: of several, the gravest."""
        self._identifier._flush()
        return self._tracker.ledger.status or ("ok" if self._tracker.is_ready else "learning")

    @property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """How well the model has predicted the gaps, with ``p_value`` and a plain ``verdict``."""
        return self._tracker.histogram.test()

    def update(self, t: Any, channel: Any = None, mark: Any = None) -> list[Alarm]:
        """Take one event, and return the new alarms."""
        self._identifier.update(t, channel, mark)
        return self._new_alarms()

    def update_many(self, times: Any, channels: Any = None, marks: Any = None) -> list[Alarm]:
        """Take a chunk of events, and return the same alarms as one by one."""
        self._identifier.update_many(times, channels, marks)
        return self._new_alarms()

    def advance(self, t: Any) -> list[Alarm]:
        """Say that nothing has happened up to ``t``, and return the new alarms."""
        self._identifier.advance(t)
        engine = self._identifier._engine
        self._sentry.advance(engine, engine.clock.earliest, self._level)
        return self._new_alarms()

    def pause(self, t: Any) -> None:
        """Stop observing at ``t``. No silence is reported until ``resume``."""
        self._identifier.pause(t)

    def resume(self, t: Any) -> None:
        """Start observing again at ``t``."""
        self._identifier.resume(t)

    def intensity(self, t: Any = None) -> Any:
        """The rate that the monitor expects at ``t`` (by default now), or None until it has a model. Never solves."""
        if self._tracker.predictor is None:
            return None
        return self._identifier._intensity(catch_up(self._identifier._engine, self._tracker.predictor.copy()), t)

    def _counted(self, quiet: float) -> Counted | None:
        """The recent counts and their forecasts, if nothing has come for the time ``quiet`` since the last event."""
        return counted(self._sentry, quiet)

    def _overdue(self, t: Any) -> list[Alarm]:
        """The silences that ``advance(t)`` would raise, changing nothing: for a time that is only a guess."""
        return [self._alarm(finding) for finding in self._guess(t).ledger.told]

    def _guess(self, t: Any) -> Sentry:
        timeline, engine, sentry = self._identifier._timeline, self._identifier._engine, self._sentry.guess()
        if timeline is not None and (time := timeline.offset(t) - engine.options.lateness) > engine.clock.now:
            sentry.advance(engine, time, self._level)
        return sentry

    def _open_episodes(self) -> list[Alarm]:
        """The alarms of the open episodes, with their counts so far."""
        return [self._alarm(finding) for finding in self._sentry.open_findings()] if self._sentry.ledger.open else []

    def _ended_episodes(self) -> list[Alarm]:
        """Collect the episodes that have ended, each as an alarm whose time is its end."""
        ledger, ended, self._ended = self._sentry.ledger, self._ended, []
        findings, ledger.ended = ledger.ended, []
        return ended + [self._alarm(finding) for finding in findings]

    def _restart_clock(self) -> None:
        """Keep what has been learned, and accept any time next: for a sensor whose clock was reset."""
        self._identifier._flush()
        self._identifier._engine.flush()
        self._sentry.new_clock(self._identifier._engine.end)
        # Their times are on the old clock, so they cannot wait as findings.
        self._waiting, self._ended = self._new_alarms(), self._ended_episodes()[-MOST_ENDED:]
        self._identifier._restart_clock()

    def _new_alarms(self) -> list[Alarm]:
        identifier, ledger = self._identifier, self._tracker.ledger
        if identifier._times:
            identifier._flush()
        alarms, self._waiting = self._waiting, []
        if findings := ledger.told:
            ledger.told = []
            restarted = self._on_change == "restart" and any(finding.kind == "change" for finding in findings)
            if restarted and identifier._solve_at < math.inf:
                identifier._solve_soon()
            alarms += map(self._alarm, findings)
        return alarms

    def _alarm(self, finding: Finding) -> Alarm:
        identifier = self._identifier
        assert identifier._timeline is not None
        labels = identifier._engine.options.channels
        return alarm_of(finding, identifier._timeline, labels, restarts=self._on_change == "restart")

    def _state(self) -> State:
        state = self._identifier._state()
        state.monitor = v2.Monitor(store_sentry(self._sentry), self._false_alarm, self._on_change)
        return state

    @classmethod
    def _restored(cls, state: State) -> Self:
        monitor = cls.__new__(cls)
        monitor._restore(state)
        return monitor

    def _restore(self, state: State) -> None:
        assert state.monitor is not None
        self.false_alarm, self.on_change = state.monitor.false_alarm, state.monitor.on_change
        identifier = HawkesIdentifier._restored(state)
        with reading():
            self._attach(identifier, restore_sentry(state.monitor.sentry, identifier._engine.options.n_channels))

    def __getstate__(self) -> bytes:
        return encode(self._state())

    def __setstate__(self, data: bytes) -> None:
        self._restore(decode(data, State))
