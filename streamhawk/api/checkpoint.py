"""An identifier or a monitor as bytes, and back."""

from collections.abc import Mapping
from typing import Any

from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.monitor import Monitor
from streamhawk.checkpoint.codec import decode, encode
from streamhawk.checkpoint.v2 import State


def dumps(stream: HawkesIdentifier | Monitor) -> bytes:
    return encode(stream._state())


def loads(data: bytes, options: Mapping[str, Any] | None = None) -> Any:
    """Return whichever of the two was stored. It takes from ``options`` those that its release did not have."""
    state = decode(bytes(data), State)
    # What the newer options allow depends on the loss.
    if options and options.get("loss", "likelihood") == state.engine.options.get("loss"):
        state.engine.options = {**options, **state.engine.options}
    return (HawkesIdentifier if state.monitor is None else Monitor)._restored(state)
