"""Alarms on a live stream."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

from streamhawk.analysis.goodness import GoodnessOfFit
from streamhawk.analysis.tracker import Finding, Tracker
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.checkpoint import v2
from streamhawk.checkpoint.codec import decode, encode, reading
from streamhawk.checkpoint.conversion import restore_tracker, store_tracker
from streamhawk.checkpoint.v2 import State
from streamhawk.core.engine.history import catch_up
from streamhawk.core.model.predictor import BASELINE
from streamhawk.core.options import as_share
from streamhawk.core.time.entries import RESUME, Entries
from streamhawk.errors import InputError


@dataclass(frozen=True)
class Alarm:
    """``kind`` is ``"burst"``, ``"silence"``, ``"change"`` or ``"instability"``. ``channel`` is set in a network."""

    time: Any
    kind: str
    message: str
    channel: Any = None


class Monitor:
    """Test each event against what the model expected before seeing it, then let the identifier learn it.

    Alarms begin after 128 events (in a network, that many for every two channels), and grow keener as the model
    matures. An episode raises one alarm. Only a silence or a steep burst, which cannot wait, is followed by a
    ``change`` if it turns out to last.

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
        self._attach(identifier, Tracker.of(identifier._engine))

    def _attach(self, identifier: HawkesIdentifier, tracker: Tracker) -> None:
        self._identifier, self._tracker = identifier, tracker
        self._waiting: list[Alarm] = []
        identifier._engine.sink = self._see

    def _see(self, entries: Entries) -> None:
        self._tracker.see(self._identifier._engine, entries, self._level, self._on_change == "restart")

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
        self._tracker.advance(engine, engine.clock.earliest, self._level)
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

    def _routine(self) -> tuple[float, float | None]:
        """The time since the stream's origin, and the baseline that the monitor expects there, over all channels."""
        predictor, end = self._tracker.predictor, self._identifier._engine.end
        if predictor is None:
            return end, None
        return end, float(
            predictor.copy().trace(Entries.control(max(end, predictor.now), RESUME))[0, :, BASELINE].sum()
        )

    def _overdue(self, t: Any) -> list[Alarm]:
        """The silences that ``advance(t)`` would raise, changing nothing: for a time that is only a guess."""
        timeline, engine = self._identifier._timeline, self._identifier._engine
        if timeline is None or (time := timeline.offset(t) - engine.options.lateness) <= engine.clock.now:
            return []
        return [self._alarm(finding) for finding in self._tracker.overdue(engine, time, self._level)]

    def _restart_clock(self) -> None:
        """Keep what has been learned, and accept any time next: for a sensor whose clock was reset."""
        self._identifier._flush()
        self._identifier._engine.flush()
        # Their times are on the old clock, so they cannot wait as findings.
        self._waiting = self._new_alarms()
        self._identifier._restart_clock()
        self._tracker.new_clock()

    def _new_alarms(self) -> list[Alarm]:
        identifier = self._identifier
        if identifier._times:
            identifier._flush()
        alarms, self._waiting = self._waiting, []
        if findings := self._tracker.findings:
            self._tracker.findings = []
            restarted = self._on_change == "restart" and any(finding.kind == "change" for finding in findings)
            if restarted and identifier._solve_at < math.inf:
                identifier._solve_soon()
            alarms += map(self._alarm, findings)
        return alarms

    def _alarm(self, finding: Finding) -> Alarm:
        identifier, size = self._identifier, finding.size
        labels = identifier._engine.options.channels
        channel = labels[finding.channel] if labels and finding.channel >= 0 else None
        events = "events" if channel is None else f"events in channel {channel!r}"
        pace = (
            "all at once"
            if size > 1e6
            else f"at {size:,.{2 if size < 2 else 0 if size > 10 else 1}f} times the usual rate"
        )
        restarted = " The statistics were restarted." if self._on_change == "restart" else ""
        kind, message = {
            "burst": ("burst", f"A burst: {events} came {pace}, more than the model can explain."),
            "lull": ("silence", f"A lull, now over: {events} came {pace}, fewer than the model can explain."),
            "silence": ("silence", f"No {events} for a stretch in which {size:,.0f} were expected."),
            "change": ("change", f"A lasting change: {events} no longer follow the model, and come {pace}.{restarted}"),
            "instability": (
                "instability",
                f"The branching ratio has reached {size:.3f}. At 1, cascades of events no longer die out.",
            ),
        }[finding.kind]
        assert identifier._timeline is not None
        return Alarm(identifier._timeline.time_at(finding.time), kind, message, channel)

    def _state(self) -> State:
        state = self._identifier._state()
        state.monitor = v2.Monitor(store_tracker(self._tracker), self._false_alarm, self._on_change)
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
            self._attach(identifier, restore_tracker(state.monitor.tracker, identifier._engine.options.n_channels))

    def __getstate__(self) -> bytes:
        return encode(self._state())

    def __setstate__(self, data: bytes) -> None:
        self._restore(decode(data, State))
