"""The live identifier."""

import dataclasses
import logging
import math
import os
from pathlib import Path
from typing import Any, Self

from streamhawk.analysis.diagnosis import diagnose
from streamhawk.analysis.forecast import Forecast
from streamhawk.api.files import write_atomically
from streamhawk.api.intake import Intake
from streamhawk.api.model_format import Facts
from streamhawk.api.models import load_model, make_model
from streamhawk.api.statistics import Statistics, statistics_of
from streamhawk.checkpoint.codec import MAGIC, decode, encode, reading
from streamhawk.checkpoint.conversion import restore_engine, store_engine
from streamhawk.checkpoint.v2 import State
from streamhawk.core.engine.history import catch_up, outlooks, recall
from streamhawk.core.engine.schedule import events_until_refit
from streamhawk.core.engine.stream import Engine
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import Options, as_length, shows_options
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import PAUSE, RESUME, Entries
from streamhawk.errors import InputError, NotEnoughEventsError, SolverError

# The events before the first periodic solve, and the most between two for each channel. Forgetting brings them no
# closer than _FORGETFUL.
_FIRST_SOLVE, _LONGEST_WAIT, _FORGETFUL = 64, 2**16, 256
# The options that decide what the statistics mean.
_MUST_MATCH = (
    "beta",
    "order",
    "loss",
    "timescales",
    "half_life",
    "channels",
    "baseline",
    "period",
    "timezone",
    "recovery",
)


class HawkesIdentifier(Intake):
    """Identify a Hawkes process from a stream, in one pass and bounded memory.

    Times are numbers in any one unit (results come in that unit), or time stamps (results come in seconds). A call
    that raises changes nothing. One identifier is for one thread at a time.

    Parameters
    ----------
    beta, order
        Fix the Laguerre rate and the number of functions (1 to 40). Fixing both is fastest and smallest; left out,
        they are chosen from the data.
    loss
        ``"likelihood"``, or ``"least-squares"``, which is faster but ruled by the largest bursts.
    timescales
        ``(fastest, slowest)`` lags to consider.
    half_life
        Forget old events: shorter follows change sooner, longer is more precise.
    max_branching
        The stability bound, 0.999 by default.
    start
        When observation began. By default, at the first event.
    resolution, ties
        The clock's tick (``"auto"``, a number, or 0 to take times as given), and whether equal stamps are
        ``"spread"`` within it, ``"merge"`` into one event, or ``"keep"`` as simultaneous.
    lateness, on_late
        How far out of order an event may arrive, and whether a later one will ``"raise"`` or ``"drop"``.
    solve_every
        Events between periodic solves. By default they thin out as the stream grows. ``None`` turns them off.
    solver
        ``"clarabel"``, ``"scs"`` or ``"cvxpy"``. If it fails, the first two are tried.
    channels
        The labels of a network's channels.
    baseline
        ``"auto"`` lets the baseline drift, step and cycle as far as the data support. ``"constant"`` holds it fixed,
        as least squares always does.
    period
        The length of a cycle, or a list of them. Left out, days, weeks and strong periods of any length are looked for.
    timezone
        The clock that cycles follow, such as ``"Europe/Paris"``, by default UTC. Numbers are then seconds since 1970.
    recovery
        ``"auto"`` lets the rate drop after each event, as a neuron's or a timer's does, if the data support it.
        ``False`` leaves that out, as least squares always does.

    Examples
    --------
    >>> import streamhawk as sh
    >>> live = sh.HawkesIdentifier()
    >>> for t in sh.HawkesModel.exponential(1.0, [0.6], [5.0]).simulate(8000, seed=1):
    ...     live.update(t)
    >>> round(live.model.branching_ratio, 1)
    0.6
    """

    @shows_options
    def __init__(self, **options: Any) -> None:
        checked = Options.named(options)
        super().__init__(Engine(Clock(dataclasses.replace(checked, start=None))), checked.start)
        self._model: Any = None
        every = checked.solve_every
        self._solve_at = math.inf if every is None else _FIRST_SOLVE if isinstance(every, str) else every
        self._flush()

    @property
    def model(self) -> Any:
        """The model of the latest solve, or None before the first."""
        return self._model

    @property
    def options(self) -> dict[str, Any]:
        """The options, as keyword arguments."""
        start = self._timeline.time_at(0.0) if self._has_start and self._timeline else None
        return dataclasses.asdict(self._engine.options) | {"start": start}

    @property
    def statistics(self) -> Statistics:
        """The sufficient statistics, with every event so far."""
        self._flush()
        return statistics_of(self._engine.ended().problem())

    def solve(self) -> Any:
        """Return the model of every event so far, which also becomes ``model``. What is learned does not change."""
        self._flush()
        return self._solve()

    def _solve(self) -> Any:
        engine = self._engine.ended()
        parameters, problem = engine.solve()
        count, rates = engine.count - engine.forgotten, problem.counts / problem.duration
        warnings = diagnose(parameters, problem, count)
        facts = Facts(engine.options.channels, count, problem.moments.observed, rates, warnings)
        self._model = make_model(parameters, facts)
        return self._model

    def _room(self) -> float:
        return self._solve_at - self._engine.taken

    def _push(self, events: Entries) -> None:
        """Of the periodic solves that fall due within these events, only the last can be seen, so only it is done."""
        taken, due = self._engine.taken, 0
        while self._solve_at <= taken + len(events):
            due = max(int(self._solve_at) - taken, 1)
            self._solve_at = taken + due + self._wait(taken + due, float(events.times[due - 1]))
        if due:
            self._engine.push(events[:due])
            self._try_to_solve()
        self._engine.push(events[due:])

    def _try_to_solve(self) -> None:
        try:
            self._solve()
        except NotEnoughEventsError:
            pass
        except SolverError as error:
            logging.getLogger("streamhawk").warning("a periodic solve failed, so the last model stays: %s", error)

    def _wait(self, count: int, elapsed: float) -> int:
        """The events until the next periodic solve: about as many as can move the estimate."""
        options = self._engine.options
        if isinstance(options.solve_every, int):
            return options.solve_every
        known = float(count - self._engine.forgotten)
        if options.half_life and elapsed > 0:
            known = min(known, max(count / elapsed * options.half_life / 2, _FORGETFUL))
        return min(events_until_refit(max(known, _FIRST_SOLVE)), _LONGEST_WAIT * options.n_channels)

    def _solve_soon(self) -> None:
        """Bring the next periodic solve forward, because the statistics were restarted."""
        self._solve_at = min(self._solve_at, self._engine.taken + _FIRST_SOLVE)
        if self._engine.count - self._engine.forgotten >= _FIRST_SOLVE:
            self._try_to_solve()
        self._flush()

    def intensity(self, t: Any = None) -> Any:
        """The expected rate at ``t`` (by default now) under ``model``, given every event so far."""
        if t is not None:  # A bad time must be refused before it can cause a first solve.
            self._not_before_now(t, "intensity")
        return self._intensity(self._present(), t)

    def _intensity(self, predictor: Predictor, t: Any) -> Any:
        values = predictor.intensity(self._engine.end if t is None else self._not_before_now(t, "intensity")[1])
        return values if self._engine.options.channels else float(values[0])

    def forecast(self, horizon: Any) -> Forecast:
        """The number of events in the next ``horizon`` under ``model``, with ``.mean`` and ``.quantile(q)``."""
        length, predictor = as_length(horizon, "horizon", zero=True), self._present()
        return Forecast(
            self._model._parameters,
            predictor,
            length,
            outlooks(self._engine, predictor, length),
            self._engine.options.channels is not None,
        )

    def _present(self) -> Predictor:
        self._flush()
        model = self._model or self._solve()
        engine = self._engine
        predictor = catch_up(engine, recall(engine, Predictor.of(model._parameters, engine.clock.origin)))
        # Time in a pause is no silence, so it must not lower a level.
        predictor.run(Entries.control(max(engine.end, predictor.now), RESUME if engine.paused else PAUSE))
        return predictor

    def merge(self, other: "HawkesIdentifier") -> Self:
        """Add what ``other`` has learned from an independent recording. It is not changed. Returns this identifier."""
        if not isinstance(other, HawkesIdentifier) or other is self:
            given = "itself" if other is self else f"a {type(other).__name__}"
            raise InputError(f"merge takes another HawkesIdentifier, not {given}")
        for name in _MUST_MATCH:
            mine, theirs = getattr(self._engine.options, name), getattr(other._engine.options, name)
            if mine != theirs:
                raise InputError(f"cannot merge identifiers whose {name} differs: {mine!r} and {theirs!r}")
        self._flush()
        other._flush()
        self._engine.merge(other._engine)
        self._n_late += other._n_late
        self._flush()
        return self

    def _restart_clock(self) -> None:
        """Keep what has been learned, as a finished recording, and take the next time as a new origin."""
        self._flush()
        old, self._engine = self._engine, Engine(Clock(self._engine.options))
        self._engine.merge(old)
        self._solve_at = max(self._solve_at - old.taken, 1)
        self._engine.sink, self._has_start = old.sink, False
        self._flush()

    def copy(self) -> Self:
        """Return an independent identifier in the same state."""
        self._flush()
        twin = type(self).__new__(type(self))
        twin.__dict__ |= self.__dict__ | {"_engine": self._engine.copy(), "_times": [], "_codes": [], "_marks": {}}
        return twin

    __copy__ = copy

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. If this fails or is interrupted, the file that was there stays whole."""
        write_atomically(path, encode(self._state()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a checkpoint. Nothing in the file is run as code."""
        with Path(path).open("rb") as file:
            data = file.read(len(MAGIC))
            data += file.read() if data == MAGIC else b""
        return cls._restored(decode(data, State, os.fspath(path)), os.fspath(path))

    def _state(self) -> State:
        self._flush()
        model = self._model and self._model.to_dict()
        return State(store_engine(self._engine), self._has_start, self._n_late, float(self._solve_at), model, None)

    @classmethod
    def _restored(cls, state: State, name: str = "the data") -> Self:
        identifier = cls.__new__(cls)
        identifier._restore(state, name)
        return identifier

    def _restore(self, state: State, name: str = "the data") -> None:
        with reading(name):
            Intake.__init__(self, restore_engine(state.engine), None)
        self._has_start, self._n_late = state.has_start, state.n_late
        self._solve_at, self._model = state.solve_at, None if state.model is None else load_model(state.model)
        self._flush()

    def __getstate__(self) -> bytes:
        return encode(self._state())

    def __setstate__(self, data: bytes) -> None:
        self._restore(decode(data, State))

    def __repr__(self) -> str:
        defaults = dataclasses.asdict(Options())
        chosen = "".join(f"{name}={value!r}, " for name, value in self.options.items() if value != defaults[name])
        return f"<HawkesIdentifier {chosen}{self.n_events:,} events>"
