"""What the transformer and the anomaly detector share: from the fields of ``x`` to a stream and an event."""

from collections.abc import Hashable
from typing import Any

from streamhawk.errors import InputError
from streamhawk.keyed.table import NO_LIMIT, KeyLimits, KeyTable
from streamhawk.river._stream import Stream


class Keyed:
    def __init__(
        self,
        time: Hashable = "t",
        by: Hashable | list[Hashable] | None = None,
        channel: Hashable | None = None,
        **options: Any,
    ) -> None:
        self.time, self.by, self.channel, self.options = time, by, channel, options
        if "solve_every" in options:
            raise InputError("solve_every does not apply here: the model is refitted as the stream grows")
        # Building it checks the options. It then stands for every key that has had no event.
        self._unseen = Stream(options)
        if (channel is None) != (self._unseen.labels is None):
            raise InputError("a network needs both channel, the field of x, and channels, the list of its labels")
        self._table: KeyTable[Hashable, Stream] = KeyTable(KeyLimits(max_keys=NO_LIMIT))

    def _event(self, x: dict[Any, Any]) -> tuple[Hashable, Stream, Any, Any]:
        """Return the key, its stream, the time and the channel."""
        by = self.by
        try:
            key = None if by is None else tuple(x[name] for name in by) if isinstance(by, list) else x[by]
            time, channel = x[self.time], None if self.channel is None else x[self.channel]
        except KeyError as error:
            raise InputError(
                f"x has no field {error}, only {list(x)!r:.200}: name the right ones with time=, by= and channel="
            ) from None
        try:
            return key, self._table.in_memory.get(key, self._unseen), time, channel
        except TypeError:
            raise InputError(f"the key in {by!r} must be hashable, such as a string, not {key!r:.80}") from None

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Learn an event. If it is refused, nothing changes."""
        key, stream, time, channel = self._event(x)
        if stream is self._unseen:
            stream = Stream(self.options)
            stream.learn(time, channel)
            self._table.add(key, stream)
        else:
            stream.learn(time, channel)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the parameters and the streams, and none of the classes that manage them."""
        return {name: getattr(self, name) for name in ("time", "by", "channel", "options")} | {
            "_streams": dict(self._table.in_memory)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Keyed.__init__(self, state["time"], state["by"], state["channel"], **state["options"])
        for key, stream in state["_streams"].items():
            self._table.add(key, stream)

    def _unit_test_skips(self) -> set[str]:
        # Each of these drops fields of x at random. An event without its time is an error, not a sparser event.
        return {"check_emerging_features", "check_disappearing_features", "check_radically_disappearing_features"}
