"""An identifier or a monitor as bytes, and back."""

from typing import Any

from streamhawk.api.encoding import decode, encode
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.monitor import Monitor
from streamhawk.api.state import State


def dumps(stream: HawkesIdentifier | Monitor) -> bytes:
    return encode(stream._state())


def loads(data: bytes) -> Any:
    """Return whichever of the two was stored."""
    state = decode(bytes(data), State)
    return (HawkesIdentifier if state.monitor is None else Monitor)._restored(state)
