"""Notice that the service takes in next to nothing, or cannot keep up."""

import logging
import threading
import time

from streamhawk.live.incidents import REFUSALS
from streamhawk.live.sources.base import Source

log = logging.getLogger("streamhawk")

BEHIND_SECONDS = 10.0  # a burst or a checkpoint is over sooner
_CHECK_SECONDS = 0.1
_NEARLY_ALL = 0.9
_FEWEST_REFUSED = 5  # more than the greetings with which a feed opens
_RECENT = 50  # messages, after which the weight of earlier ones has halved
_CONFIRM_SECONDS = 0.3  # a refusal is counted at once, but an event only when its batch is handed over


class HealthCheck:
    """States and withdraws problems, on a thread of its own, since the service's may be the one that is held up."""

    def __init__(self, source: Source) -> None:
        self._source, self._incidents = source, source.incidents
        self._counts = 0, 0  # of what was refused and what has arrived, at the last check
        self._refused = self._arrived = 0.0  # the same, with the past fading
        self._refusing_since: float | None = None
        self._stopping = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="streamhawk-health", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()

    def _run(self) -> None:
        while not self._stopping.wait(_CHECK_SECONDS):
            now = time.monotonic()
            self._state("refusals", self._refusals(now), "messages are taken again")
            self._state("behind", self._backlog(now), "the service has caught up")

    def _state(self, subject: str, problem: str | None, relief: str) -> None:
        had = self._incidents.set_problem(subject, problem)
        if problem and not had:
            log.warning("%s", problem)
        elif had and not problem:
            log.info("%s", relief)

    def _refusals(self, now: float) -> str | None:
        counts = self._incidents.counts
        refused = sum(counts[reason] for reason in REFUSALS)
        arrived = self._source.n_handed + sum(counts[reason] for reason, at_source in REFUSALS.items() if at_source)
        new_refused, new_arrived = refused - self._counts[0], arrived - self._counts[1]
        kept = 0.5 ** (new_arrived / _RECENT)
        self._counts = refused, arrived
        self._refused, self._arrived = kept * self._refused + new_refused, kept * self._arrived + new_arrived
        if self._refused < max(_FEWEST_REFUSED - 0.5, _NEARLY_ALL * self._arrived):
            self._refusing_since = None
            return None
        self._refusing_since = self._refusing_since or now
        if now - self._refusing_since < _CONFIRM_SECONDS:
            return None
        return f"nearly every message is refused. The latest: {self._incidents.latest_refusal}"

    def _backlog(self, now: float) -> str | None:
        seconds = self._source.inbox.behind_for(now)
        if not self._source.is_live or seconds < BEHIND_SECONDS:
            return None
        return (
            f"the service has been behind its feed for {seconds:.0f} s, so models and alarms come late: "
            "fix --beta and --order, or split the feed by key"
        )
