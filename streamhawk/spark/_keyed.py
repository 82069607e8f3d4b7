"""One key between two micro-batches: its checkpoint, and the counts that go with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamhawk.api.monitor import Alarm
from streamhawk.api.records import alarm_record, model_record
from streamhawk.errors import CheckpointError, NotEnoughEventsError, SolverError
from streamhawk.formats.chunk import Chunk, Labels
from streamhawk.keyed.recipe import Recipe
from streamhawk.keyed.stream import Stream

VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Job:
    """What the driver tells every worker. ``dtype`` is the type to view the times as."""

    recipe: Recipe
    dtype: np.dtype[Any]
    solve_every: int = 1
    idle_timeout: float | None = None
    marked: bool = False
    certificates: bool = False

    @property
    def labels(self) -> list[str] | None:
        return self.recipe.options.get("channels")

    @cached_property
    def options(self) -> dict[str, Any]:
        """Every option of a new key, with the defaults filled in."""
        return self.recipe.identifier(self.dtype).options


class Ledger(msgspec.Struct):
    """What the checkpoint does not hold. ``learned_at`` is in Spark's milliseconds since 1970."""

    version: int = VERSION
    n_invalid: int = 0
    solved_at: int = 0
    learned_at: int | None = None


class KeyedStream:
    """Learns from one key's rows, and reports on them."""

    def __init__(self, job: Job, stored: bytes | None = None) -> None:
        self._job, self.ledger = job, Ledger()
        self._alarms: list[Alarm] = []
        self._warnings: list[str] = []
        self._stream = Stream.new(job.recipe, job.dtype) if stored is None else Stream.loads(job.recipe, stored)
        self._identifier = self._stream.identifier
        self._began_at, self._late_before = self._identifier.n_events, self._identifier.n_late

    @classmethod
    def restore(cls, job: Job, stored: bytes, ledger: bytes) -> "KeyedStream":
        """Take up what ``save`` returned."""
        stream = cls(job, stored)
        try:
            stream.ledger = msgspec.json.decode(ledger, type=Ledger)
        except msgspec.DecodeError as error:
            raise CheckpointError(f"a key's state in Spark's checkpoint is damaged: {error}") from None
        if stream.ledger.version != VERSION:
            raise CheckpointError("Spark's checkpoint was written by a newer release: upgrade streamhawk")
        kept = stream._identifier.options
        if (kept["channels"] is None) != (job.labels is None):
            began = "as a single stream" if job.labels else "as a network"
            raise CheckpointError(f"this query began {began}: keep it so, or give it a new checkpointLocation")
        for name, value in job.options.items():
            if name != "start" and value != kept[name]:
                stream._warnings.append(f"This key keeps {name}={kept[name]!r}, with which it began.")
        return stream

    def save(self) -> tuple[bytes, bytes]:
        return self._stream.dumps(), msgspec.json.encode(self.ledger)

    @property
    def has_learned(self) -> bool:
        """Whether any event was taken since the key was restored."""
        return self._identifier.n_events > self._began_at

    def learn(self, times: NDArray[Any], codes: NDArray[np.int8], marks: NDArray[np.float64] | None = None) -> None:
        """Learn from rows in time order. A negative code marks one that is no event."""
        labels, is_event = self._job.labels, codes >= 0
        channels = None if labels is None else Labels(codes, tuple(labels))
        events = Chunk(times.view(self._job.dtype), None, channels, marks)
        # A key that began before the query's channels were changed still has the old ones.
        self._stream.n_unlabelled = 0
        self._alarms += self._stream.learn(events if is_event.all() else events.take(is_event), strict=False)
        self.ledger.n_invalid += len(codes) - int(is_event.sum()) + self._stream.n_unlabelled

    def record(self, is_final: bool) -> str:
        """Solve if that is due, and return the key's row as JSON."""
        identifier, ledger = self._identifier, self.ledger
        due = 1 if is_final or self._alarms else self._job.solve_every
        if identifier.model is None or identifier.n_events - ledger.solved_at >= due:
            try:
                identifier.solve()
                ledger.solved_at = identifier.n_events
            except (NotEnoughEventsError, SolverError) as error:
                state = "There is no model yet" if identifier.model is None else "This is the last good model"
                self._warnings.append(f"{state}: {error}")
        if identifier.n_late > self._late_before and not self.has_learned:
            self._warnings.append(f"Every new row was late: this key has reached the time {identifier.now}.")
        record = {} if identifier.model is None else model_record(identifier.model, None, self._job.certificates)
        record |= {
            "n_events": identifier.n_events,
            "n_fitted": record.get("n_events", 0),
            "n_late": identifier.n_late,
            "n_invalid": ledger.n_invalid,
            "warnings": record.get("warnings", []) + self._warnings,
            "final": is_final,
            "alarms": [_alarm_fields(alarm) for alarm in self._alarms],
        }
        if self._job.recipe.alarms:
            record |= {"fit": self._stream.fit_record(), "status": self._stream.monitor.status}
        return msgspec.json.encode(record, enc_hook=lambda value: value.item()).decode()


def _alarm_fields(alarm: Alarm) -> dict[str, Any]:
    fields = alarm_record(alarm)
    if isinstance(alarm.time, np.datetime64):
        for name in ("time", "start"):
            fields[name] = int(getattr(alarm, name).astype("datetime64[us]").astype(np.int64))
    return fields
