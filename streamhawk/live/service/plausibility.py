"""Notice that what a key sends as times is something else: a reading, a counter or a constant."""

import time
from dataclasses import dataclass

from streamhawk.formats.chunk import Chunk
from streamhawk.keyed.clock import ClockGuard, Verdict

_FEWEST = 10  # values, or separate arrivals, before any verdict
_DISORDER = 0.25  # of a reading that wanders, over half are below the highest so far; of times, a few per cent
_DAY = 86400
_CURE = "Name the field of the time with --time, or use --arrival-time"


@dataclass(slots=True)
class Plausibility:
    """The counts are of this run, and are not stored."""

    n_arrivals: int = 0
    n_events: int = 0
    n_late: int = 0

    def count(self, n_events: int, verdict: Verdict) -> None:
        self.n_arrivals += 1
        self.n_events += n_events
        self.n_late += verdict.n_late

    def doubt(self, name: str, guard: ClockGuard, latest: Chunk) -> str | None:
        """Return a warning about the key called ``name``, if one is due."""
        if guard.latest is None:
            return None
        if self.n_late >= max(_FEWEST / 2, _DISORDER * self.n_events):
            return (
                f"The values of {name}, such as {latest.times[-1]}, go up and down, so they cannot be its times. "
                f"{_CURE}. If they are times out of order, see --key and --lateness."
            )
        if guard.span == 0 and self.n_arrivals >= _FEWEST:
            return f"Every value of {name} is {latest.times[-1]}, so that cannot be its time. {_CURE}."
        is_counter = guard.kind == "f" and guard.longest == 1 and guard.span == guard.n_events - 1 >= _FEWEST
        if is_counter and abs(guard.latest - time.time()) > _DAY:
            return f"The values of {name} count up by one, as an identifier does, and may not be times. {_CURE}."
        return None
