"""An identifier or a monitor as bytes, and back."""

from typing import Any

from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.monitor import Monitor
from streamhawk.checkpoint.codec import decode, encode
from streamhawk.checkpoint.v2 import State


def dumps(stream: HawkesIdentifier | Monitor) -> bytes:
    return encode(stream._state())


def loads(data: bytes) -> Any:
    """Return whichever of the two was stored."""
    state = decode(bytes(data), State)
    return (HawkesIdentifier if state.monitor is None else Monitor)._restored(state)
