"""What all sources have in common."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from streamhawk.errors import StreamhawkError
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.messages import MessageDecoder, Part, Reports
from streamhawk.formats.messages.counts import FeedSpreader
from streamhawk.formats.options import ReadOptions, parse_region, parse_size
from streamhawk.live.backoff import Backoff
from streamhawk.live.batch import Batch, Inbox, parts_of
from streamhawk.live.incidents import Incidents
from streamhawk.live.storage.journal import Journal

log = logging.getLogger("streamhawk")

POLL_SECONDS = 0.1
LINGER_SECONDS = 0.02  # messages gather this long, since a commit costs the same for one as for thousands
# A visit to a key also costs the same for one event as for hundreds. So they gather this long for each key that the
# last batch had, up to a limit.
_LINGER_FOR_A_KEY, _LONGEST_LINGER = 2e-4, 1.0
# With so many keys, they also gather for as long as the last batch has not been taken, up to this many bytes.
_MANY_KEYS, _MOST_GATHERED = 100, 16 << 20
DRAIN_SECONDS = 5.0  # after a stop, a sender has this long to finish. Then only what has arrived is read
_SPREAD_AT_ONCE = 1 << 18  # events


@dataclass(frozen=True, kw_only=True)
class MessageOptions:
    """How to read messages. Apart from ``read``, each field is the command-line flag of the same name."""

    read: ReadOptions = field(default_factory=ReadOptions)
    seq: str | None = None
    arrival_time: bool = False
    max_message: int = 4 << 20

    @property
    def needs_table(self) -> bool:
        """Whether a flag is given that makes a file or a pipe a table."""
        return self.read.gaps or self.read.count is not None or self.read.sheet is not None


class StoppedError(Exception):
    """Unwinds a reader because the service is stopping. What it has not handed over is not an event."""


class Source(ABC):
    """The service calls ``open``, ``start``, ``stop`` and ``close``, in that order."""

    is_live = True  # whether the wall clock says anything about silence
    is_camera = False  # whether all keys share one clock

    def __init__(self, name: str, options: MessageOptions, incidents: Incidents) -> None:
        self.name, self.options, self.incidents = name, options, incidents
        self.grid = None if options.read.tiles is None else parse_size(options.read.tiles, "--tiles")
        self.area = None if options.read.sensor is None else parse_size(options.read.sensor, "--sensor")  # in pixels
        if options.read.region is not None:
            self.area = parse_region(options.read.region)[2:]
        self.inbox = Inbox()
        self.finished = threading.Event()
        self.error: BaseException | None = None
        reports = Reports(
            self.refuse,
            partial(incidents.add, "missing_field"),
            partial(log.info, "%s"),
            partial(incidents.doubt, "field"),
        )
        self.decoder = MessageDecoder(options.read, reports, seq=options.seq, arrival_time=options.arrival_time)
        self._spreader = None if options.read.count is None else FeedSpreader(str(options.read.count), self.refuse)
        self.after_gap = True  # most sources cannot bring what was sent before they opened
        self._n_parts = self._n_gathered = 0  # the parts of the last batch, and the bytes received since
        self.n_handed = 0  # events
        self._stopped_at: float | None = None
        self._handed_at = 0.0

    def open(self, journal: Journal) -> None:  # noqa: B027
        """Connect or listen. A failure raises an error with a one-line cause."""

    @abstractmethod
    def read(self) -> None:
        """Hand over batches until the input ends or ``stopping`` is true."""

    def close(self) -> None:  # noqa: B027
        """Let go, now that all that was handed over is stored, or never will be."""

    def start(self) -> None:
        threading.Thread(target=self._run, name="streamhawk-source", daemon=True).start()

    def stop(self) -> None:
        if self._stopped_at is None:
            self._stopped_at = time.monotonic()

    @property
    def stopping(self) -> bool:
        return self._stopped_at is not None

    @property
    def out_of_time(self) -> bool:
        return self._stopped_at is not None and time.monotonic() - self._stopped_at > DRAIN_SECONDS

    def wait_for_room(self) -> bool:
        """Wait until more may be read. False once it is too late for that, after a stop."""
        while not self.inbox.wait_for_room(POLL_SECONDS):
            if self.out_of_time:
                return False
        return not self.out_of_time

    def note_away(self, problem: str) -> None:
        """The connection is down, so nothing can be heard."""
        self.incidents.set_problem("source", problem)
        self.incidents.add("disconnected", f"{problem}: trying again")

    def reconnect(
        self, connect: Callable[[], object], backoff: Backoff, least_wait: Callable[[], float] = float
    ) -> bool:
        """Call ``connect`` until it works, whenever there is room for what it brings. False after a stop."""
        while backoff.wait(lambda: self.stopping, least_wait()):
            try:
                if not self.inbox.is_full:
                    connect()
                    self.incidents.set_problem("source", None)
                    log.info("connected again to %s", self.name)
                    return True
            except StreamhawkError as error:
                self.note_away(str(error))
        return False

    def receive(self, payloads: Sequence[bytes], arrived: int) -> None:
        """Decode messages that have no topic. ``arrived`` is in epoch nanoseconds."""
        self._n_gathered += sum(map(len, payloads))
        self.decoder.add(payloads, None, arrived)

    def refuse(self, reason: str) -> None:
        self.incidents.add("malformed", f"refused {reason}")

    def refuse_oversized(self, origin: str) -> None:
        limit = self.options.max_message
        self.incidents.add("oversized", f"refused a message of over {limit:,} bytes {origin}: see --max-message")

    def ignore_retained(self, topic: str | None) -> None:
        self.incidents.add("retained", f"ignored the retained message of {topic!r:.80}, which is not news")

    def leave_unread(self, sender: str, count: int = 0) -> None:
        """Say that a stop has cut a sender short. ``count`` of its messages are known to have arrived."""
        self.incidents.count("unread", count)
        arrived = f": {count:,} more had arrived" if count else ""
        log.warning("stopped while %s had more to send, and those messages are not learned%s", sender, arrived)

    @property
    def is_behind(self) -> bool:
        """Whether events that arrived a while ago may be missing from the inbox."""
        is_gathering = self._n_gathered > 0 and time.monotonic() - self._handed_at > _LONGEST_LINGER
        return self.inbox.is_full or is_gathering

    def lingering(self, linger: float | None = None) -> float:
        """How long to wait for more messages before asking again, or 0 if it is time to hand them over."""
        if linger is None:
            if self._n_parts > _MANY_KEYS and 0 < self._n_gathered < _MOST_GATHERED and self.inbox.weight:
                return LINGER_SECONDS
            linger = min(max(LINGER_SECONDS, _LINGER_FOR_A_KEY * self._n_parts), _LONGEST_LINGER)
        return min(max(0.0, self._handed_at + linger - time.monotonic()), POLL_SECONDS)

    def batch_of(self, chunk: Chunk, *, all_channels: bool = False, trusted: bool = False) -> Batch:
        """The events of a table or a camera: to be learned, or checked pixel by pixel, or both."""
        wanted = self.options.read
        parts = parts_of(chunk, all_channels=all_channels, trusted=trusted) if wanted.wants_models else []
        return Batch(parts, [chunk] * wanted.pixels)

    def hand_over(self, batch: Batch | None = None) -> None:
        """Queue what the decoder holds, as part of ``batch`` if there is one."""
        batch = batch or Batch()
        parts, self._n_gathered = self.decoder.take(), 0
        batch.parts += parts if self._spreader is None else self._spread(parts, self._spreader)
        self._queue(batch)

    def _spread(self, rows: list[Part], spreader: FeedSpreader) -> list[Part]:
        """Turn counts into events. A few messages can hold very many, so all but the last are queued as they come."""
        parts, size = list[Part](), 0
        for part in (part for own in rows for part in spreader.spread(own)):
            parts.append(part)
            if (size := size + len(part.chunk)) > _SPREAD_AT_ONCE:
                self._queue(Batch(parts))
                parts, size = [], 0
                if not self.wait_for_room():
                    raise StoppedError
        return parts

    def _queue(self, batch: Batch) -> None:
        if batch.parts or batch.pixels or batch.on_stored:
            batch.after_gap, self.after_gap = self.after_gap, False
            self.n_handed += sum(len(part.chunk) for part in batch.parts) or sum(map(len, batch.pixels))
            self.inbox.put(batch)
            self._handed_at, self._n_parts = time.monotonic(), len(batch.parts)

    def _run(self) -> None:
        try:
            self.read()
        except StoppedError:
            pass
        except BaseException as error:  # raised again on the service's thread
            self.error = error
        self.finished.set()
        self.inbox.wake()
