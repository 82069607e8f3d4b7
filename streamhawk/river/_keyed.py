"""What the transformer and the anomaly detector share: from the fields of ``x`` to an event of some key."""

import inspect
import math
from collections.abc import Hashable
from numbers import Integral
from typing import Any

from streamhawk.errors import InputError
from streamhawk.river._delay import Scheduler
from streamhawk.river._stream import Stream
from streamhawk.river._streams import Event, Streams


class Keyed:
    def __init__(
        self,
        time: Hashable = "t",
        by: Hashable | list[Hashable] | None = None,
        channel: Hashable | None = None,
        *,
        mark: Hashable | None = None,
        max_keys: int | None = None,
        **options: Any,
    ) -> None:
        self.time, self.by, self.channel, self.max_keys, self.options = time, by, channel, max_keys, options
        self.mark = mark
        if "solve_every" in options:
            raise InputError("solve_every does not apply here: the model is refitted as the stream grows")
        if max_keys is not None and not (isinstance(max_keys, Integral) and max_keys > 0):
            raise InputError(f"max_keys must be a whole number above zero, or None, not {max_keys!r:.60}")
        self._scheduler = Scheduler(lambda: Streams(options, max_keys, self._respond))
        if (channel is None) != (self._scheduler.streams.unseen.labels is None):
            raise InputError("a network needs both channel, the field of x, and channels, the list of its labels")

    def _respond(self, stream: Stream, event: Event) -> Any:
        """Return the estimator's output for an event of this stream."""
        raise NotImplementedError

    def _event(self, x: dict[Any, Any]) -> tuple[Event, Any]:
        """Return the event and its mark."""
        by = self.by
        try:
            key = None if by is None else tuple(x[name] for name in by) if isinstance(by, list) else x[by]
            event = key, x[self.time], None if self.channel is None else x[self.channel]
            mark = None if self.mark is None else math.nan if x[self.mark] is None else x[self.mark]
        except KeyError as error:
            raise InputError(
                f"x has no field {error}, only {list(x)!r:.200}: name the right ones in time, by, channel and mark"
            ) from None
        try:
            hash(event)
        except TypeError:
            raise InputError(f"the key, the time and the channel must be hashable, not {event!r:.200}") from None
        return event, mark

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Learn an event. If it is refused, nothing changes."""
        self._scheduler.learn(*self._event(x), x)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the parameters, the streams and plain values, and none of the classes that manage them."""
        named = inspect.signature(type(self)).parameters
        parameters = {name: getattr(self, name) for name in named}
        streams = dict(self._scheduler.streams.table.in_memory)
        return parameters | {"_streams": streams, "_waiting": self._scheduler.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = {name: value for name, value in state.items() if not name.startswith("_")}
        options = parameters.pop("options")
        type(self).__init__(self, **parameters, **options)
        for key, stream in state["_streams"].items():
            self._scheduler.streams.table.add(key, stream)
        self._scheduler.restore(state.get("_waiting"))

    def _unit_test_skips(self) -> set[str]:
        # Each of these drops fields of x at random. An event without its time is an error, not a sparser event.
        return {"check_emerging_features", "check_disappearing_features", "check_radically_disappearing_features"}
