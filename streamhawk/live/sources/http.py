"""A response that goes on: server-sent events, or one message on each line."""

import logging
import os
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import httpx

from streamhawk.live.batch import Batch
from streamhawk.live.sources.lines import LineReader
from streamhawk.live.sources.remote import ANSWER_SECONDS, Remote, ServerError, keep_alive
from streamhawk.live.sources.sse import EventStream
from streamhawk.live.storage.journal import Journal
from streamhawk.live.tls import cause_of

log = logging.getLogger("streamhawk")

# Nothing compressed, since a few bytes of that can unpack to any size.
_REQUEST = {
    "accept": "text/event-stream, application/x-ndjson, */*",
    "accept-encoding": "identity",
    "cache-control": "no-cache",
}
_FULL_READ = 1 << 16  # the most that httpx reads at once


class HttpStream(Remote):
    """Server-sent events resume from the last id, which a state folder keeps. Lines of a stated length are a file."""

    _last_id = b""
    _line: socket.socket | None = None

    def open(self, journal: Journal) -> None:
        self._feed = zlib.crc32(self.address.url.encode())
        if journal.last_event is not None and journal.last_event[0] == self._feed:
            self._last_id = journal.last_event[1]
        super().open(journal)

    def stop(self) -> None:
        super().stop()
        with suppress(OSError):  # a read then gives what has arrived, and does not wait for more
            if (line := self._line) is not None:
                line.shutdown(socket.SHUT_RD)

    def connect(self, headers: dict[str, str], resources: ExitStack) -> None:
        fields = [(name.encode(), value.encode()) for name, value in (_REQUEST | headers).items()]
        # With no stamps, what was missed would arrive as one burst.
        fields += [(b"last-event-id", self._last_id)] * bool(self._last_id and not self.options.arrival_time)
        timeout = httpx.Timeout(ANSWER_SECONDS).as_dict()
        # A transport follows no redirect and logs no address, as a client would.
        transport = resources.enter_context(httpx.HTTPTransport(verify=self.tls or True, trust_env=False))
        try:
            request = httpx.Request("GET", self.address.url, headers=fields, extensions={"timeout": timeout})
            self._response = response = transport.handle_request(request)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise ServerError(cause_of(error)) from None
        resources.callback(response.close)
        timeout["read"] = None  # the answer had to be prompt, but the feed may be quiet for any time
        if response.status_code not in (httpx.codes.OK, httpx.codes.NO_CONTENT):
            raise self.refusal(response.status_code, response.headers.get("retry-after"))
        self._kind = response.headers.get("content-type", "").partition(";")[0].strip().lower()
        if self._kind == "text/html":
            raise ServerError("it answered with a web page, and not with events: check the path")
        if response.headers.get("content-encoding", "identity").lower() != "identity":
            raise ServerError("it compresses its answer unasked: pipe 'curl -N --compressed' into 'streamhawk watch -'")
        descriptor = response.extensions["network_stream"].get_extra_info("socket").fileno()
        self._line = resources.enter_context(socket.socket(fileno=os.dup(descriptor)))
        keep_alive(self._line)
        self.retry_seconds = 0
        if self.stopping:
            self.stop()

    def follow(self) -> bool:
        if self._response.status_code == httpx.codes.NO_CONTENT:
            log.info("%s has no more events", self.name)
            return True
        if self._kind == "text/event-stream":
            self._follow_events()
            return False
        lines = LineReader(self, f"from {self.name}")
        for data in self._blocks():
            lines.feed(data)
            self.hand_over()
        headers = self._response.headers
        # If only the end of the connection ends the body, a last line with no break may have been cut short.
        if not self.stopping and ("content-length" in headers or "transfer-encoding" in headers):
            lines.feed(b"")
        return "content-length" in headers

    def _follow_events(self) -> None:
        events = EventStream(self.options.max_message, self._last_id)
        for data in self._blocks():
            payloads = []
            for event in events.feed(data):
                if event.data is None:
                    self.refuse_oversized(f"from {self.name}")
                elif self.is_new(event):
                    payloads.append(event.data)
            self.decoder.add(payloads, None, time.time_ns())
            self._last_id, self.retry_seconds = events.last_id, events.retry
            self.hand_over(Batch(last_event=(self._feed, self._last_id)))

    def _blocks(self) -> Iterator[bytes]:
        try:
            for data in filter(None, self._response.iter_raw()):
                if len(data) >= _FULL_READ:
                    self.inbox.note_backlog()
                yield data
                if not self.wait_for_room():
                    self.leave_unread(self.name)
                    return
        except httpx.HTTPError as error:
            raise ServerError(cause_of(error)) from None
