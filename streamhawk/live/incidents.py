"""Count whatever goes wrong, and tell the operator without flooding the log."""

import logging
import threading
import time

log = logging.getLogger("streamhawk")

# Each reason, with what it counts. They are the label values of ``streamhawk_incidents_total``.
REASONS = {
    "malformed": "malformed messages",
    "oversized": "oversized messages",
    "overflow": "messages dropped for lack of room",
    "unread": "messages left unread at the stop",
    "foreign": "messages of an old subscription",
    "missing_field": "messages without a named field",
    "retained": "retained messages ignored",
    "missed": "messages missing by their seq",
    "repeated": "repeated events",
    "redelivered": "redelivered messages",
    "late": "late events",
    "wild": "wild stamps",
    "too_many_keys": "events of keys over the limit",
    "unknown_channel": "events of unknown channels",
    "rejected": "events that do not suit their stream",
    "failed": "events lost to a bug",
    "new_clock": "clocks that were set",
    "stalled": "clients cut off",
    "solve_failed": "failed solves",
    "disconnected": "lost connections",
    "unpublished": "records not published",
    "unnotified": "records not notified",
    "storage": "failed writes",
    "http": "failed HTTP answers",
}
# The reasons for which something that arrived was not learned from, each with whether it is the source that refuses.
REFUSALS = {
    **dict.fromkeys(("malformed", "oversized", "overflow"), True),
    **dict.fromkeys(("late", "wild", "too_many_keys", "unknown_channel", "rejected", "failed"), False),
}

EVERY_KEY = object()

_QUIET_SECONDS = 60.0
_DOUBTS_LOGGED = 10  # one mistake in the flags may show in thousands of keys


class Incidents:
    """Counters by reason, and the lasting problems that make the service unhealthy. Any thread may add."""

    def __init__(self) -> None:
        self.muted = False
        self.counts = dict.fromkeys(REASONS, 0)
        self.latest_refusal: str | None = None
        self.refusals: dict[str, tuple[str, float]] = {}  # the latest of each reason, with the wall clock
        self.latest_miss: str | None = None
        self._doubts: dict[object, dict[str, str]] = {}  # by key and subject
        self._n_doubts = 0
        self._advised = False
        self._problems: dict[str, str] = {}
        self._logged: dict[str, float] = {}
        self._lock = threading.Lock()

    def add(self, reason: str, detail: str, count: int = 1) -> None:
        """Count an incident. Each reason gets at most one line a minute."""
        if not count or self.muted:
            return
        with self._lock:
            total = self.counts[reason] = self.counts[reason] + count
            if reason in REFUSALS:
                self.latest_refusal, self.refusals = detail, self.refusals | {reason: (detail, time.time())}
            elif reason == "missing_field":
                self.latest_miss = detail
            now = time.monotonic()
            if now - self._logged.get(reason, -_QUIET_SECONDS) < _QUIET_SECONDS:
                return
            self._logged[reason] = now
        log.warning("%s (%s: %s so far)", detail, REASONS[reason], f"{total:,}")

    def count(self, reason: str, count: int = 1) -> None:
        """Count an incident that the caller tells of itself."""
        with self._lock:
            self.counts[reason] += count

    def advise(self, advice: str) -> None:
        """Log advice on the set-up, unless some was given before."""
        if not self._advised:
            self._advised = True
            log.warning("%s", advice)

    def doubt(self, subject: str, sentence: str | None, key: object = EVERY_KEY) -> None:
        """State a reason not to trust a key's models, which is logged once and joins their warnings, or withdraw it."""
        with self._lock:
            doubts = self._doubts.get(key, {})
            if sentence is None:
                doubts.pop(subject, None)
            if sentence is None or subject in doubts:
                return
            self._doubts[key], self._n_doubts = doubts | {subject: sentence}, self._n_doubts + 1
        if self._n_doubts <= _DOUBTS_LOGGED:
            log.warning("%s", sentence)

    def doubts_about(self, key: str | None) -> list[str]:
        with self._lock:
            return [sentence for about in (EVERY_KEY, key) for sentence in self._doubts.get(about, {}).values()]

    def set_problem(self, subject: str, problem: str | None) -> bool:
        """State or withdraw a lasting problem. Returns whether the subject had one."""
        with self._lock:
            had = self._problems.pop(subject, None) is not None
            if problem is not None:
                self._problems[subject] = problem
        return had

    def has_problem(self, subject: str) -> bool:
        return subject in self._problems

    @property
    def problem(self) -> str | None:
        with self._lock:
            return "; ".join(self._problems.values()) or None

    def summary(self) -> str:
        """Every count that is not zero, as the tail of a sentence."""
        return "".join(f"; {REASONS[reason]}: {count:,}" for reason, count in self.counts.items() if count)
