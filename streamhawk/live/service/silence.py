"""Notice that a stream has fallen silent, with no event to say so.

The stream's own clock has to be guessed from the wall clock. The guess is only ever put to the monitor as a
question, so that a wrong one can neither make a delayed event late nor change what is learned.
"""

import statistics
import time
from dataclasses import dataclass, field

from streamhawk.keyed.clock import Stamp
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.watched import WatchedStream

_LEAST_WAIT = 2.0  # seconds, for the network and for senders that batch
_LEAST_EVENTS = 24  # a timer's alarms begin with these
# A long wait that brings only so few events was the stream's own gap, such as a night, and not a sender's that batches.
# It counts as no longer than this many seconds.
_NO_BATCH, _LONGEST_OWN_WAIT = 8, 600.0
_RATE_SAMPLES = 9
_WORK_SECONDS = 0.05


@dataclass(slots=True)
class _Arrivals:
    heard: float
    due: float = 0.0
    n_events: int = 0
    mark: tuple[float, Stamp] | None = None  # the wall clock and the stream's, at the last sample of the clock's rate
    rates: list[float] = field(default_factory=list)


class SilenceWatch:
    """Times here are those of ``time.monotonic``."""

    def __init__(self, keys: WatchedKeys) -> None:
        self._keys = keys
        self._arrivals: dict[Key, _Arrivals] = {}

    def restart(self, now: float) -> None:
        """Count every wait from now: until now, nothing could be heard."""
        self._arrivals = {key: _Arrivals(now) for key in self._keys.summaries}

    def heard(self, watched: WatchedStream, now: float) -> None:
        summary, latest = watched.summary, watched.guard.latest
        arrivals = self._arrivals.get(summary.key)
        if arrivals is None:
            arrivals = self._arrivals[summary.key] = _Arrivals(now)
        n_events = summary.n_events + summary.n_held
        if arrivals.mark is not None:
            waited = now - arrivals.heard
            waited = waited if n_events - arrivals.n_events > _NO_BATCH else min(waited, _LONGEST_OWN_WAIT)
            summary.longest_wait = max(waited, 0.98 * summary.longest_wait)
        arrivals.heard, arrivals.due, arrivals.n_events = now, 0.0, n_events
        if latest is None or (arrivals.mark is not None and now - arrivals.mark[0] < 0.25):
            return
        second = watched.guard.second
        if arrivals.mark is not None and latest > arrivals.mark[1]:
            arrivals.rates.append((latest - arrivals.mark[1]) / second / (now - arrivals.mark[0]))
            del arrivals.rates[:-_RATE_SAMPLES]
        arrivals.mark = now, latest
        if abs(latest / second - time.time()) < 60:
            summary.clock_rate = 1.0  # these stamps are the wall clock, however fast a backlog has just gone by
        elif len(arrivals.rates) >= 3:
            summary.clock_rate = statistics.median_low(arrivals.rates)

    def check(self, now: float) -> None:
        """Raise the alarms that are due, given that all arrivals up to ``now`` have been learned."""
        deadline = time.monotonic() + _WORK_SECONDS
        for key, arrivals in self._arrivals.items():
            summary, waited = self._keys.summaries[key], now - arrivals.heard
            if waited < max(_LEAST_WAIT, 2 * summary.longest_wait, arrivals.due):
                continue
            if summary.silent or summary.n_events < _LEAST_EVENTS:
                continue
            arrivals.due = min(1.1 * waited, waited + _LONGEST_OWN_WAIT)  # each question may cost a read from the disk
            watched = self._keys.get(key)
            guard = watched.guard
            if guard.latest is not None:
                passed = min(summary.clock_rate * waited * guard.second, 2.0**62)
                stamp = guard.latest + (round(passed) if isinstance(guard.latest, int) else passed)
                self._ask(watched, min(stamp, 2**62))
            if time.monotonic() > deadline:
                return

    def check_shared_clock(self, stamps: list[Stamp]) -> None:
        """The tiles of a camera need no guess: the latest stamp of any is the time of all."""
        if not stamps:
            return
        # The middle one, so that no single tile's wild stamp silences the rest.
        now = statistics.median_low(stamps)
        for watched in list(self._keys.in_memory.values()):
            guard = watched.guard
            if guard.latest is not None and not guard.ahead and not guard.is_far(now - guard.latest):
                self._ask(watched, now)

    def _ask(self, watched: WatchedStream, stamp: Stamp) -> None:
        if alarms := watched.overdue(stamp):
            self._keys.report(watched, alarms)
            self._keys.save_soon(watched.summary.key)
