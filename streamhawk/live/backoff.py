"""How long to wait before connecting again."""

import random
import time
from collections.abc import Callable

_SHORTEST, _LONGEST = 0.25, 15.0  # seconds: a blip costs little, and a long outage four tries a minute
_POLL_SECONDS = 0.05


class Backoff:
    """Each wait is twice the last, less a random part, so that clients that were cut off together come back apart."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._seconds = _SHORTEST

    def wait(self, is_cancelled: Callable[[], bool], at_least: float = 0.0) -> bool:
        """Return whether the wait ran to its end."""
        end = time.monotonic() + max(at_least, self._seconds * random.uniform(0.5, 1))
        self._seconds = min(2 * self._seconds, _LONGEST)
        while not is_cancelled():
            if time.monotonic() >= end:
                return True
            time.sleep(_POLL_SECONDS)
        return False
