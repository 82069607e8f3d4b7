"""A WebSocket, each of whose messages is one of ours."""

import logging
import socket
import time
from contextlib import ExitStack

from websockets.exceptions import ConnectionClosed, ConnectionClosedOK, InvalidStatus, WebSocketException
from websockets.frames import CloseCode
from websockets.sync.client import connect

from streamhawk.live.sources.base import POLL_SECONDS
from streamhawk.live.sources.remote import ANSWER_SECONDS, Remote, ServerError, keep_alive
from streamhawk.live.tls import cause_of

# A message that passes --max-message by up to this is skipped. A longer one can be refused only by hanging up.
_SLACK_BYTES = 4 << 20
_PONG_SECONDS = 60.0  # the answer to a ping waits behind the messages that we are too busy to read
_CLOSE_SECONDS = 1.0

# The library's log holds the headers and every message that is sent.
_NO_LOG = logging.Logger("streamhawk.websocket", logging.CRITICAL + 1)


class WebSocket(Remote):
    def connect(self, headers: dict[str, str], resources: ExitStack) -> None:
        address = self.address
        # Given a socket, the library follows no redirect, and so takes no credential to another server.
        line = resources.enter_context(socket.create_connection((address.host, address.port), ANSWER_SECONDS))
        line.settimeout(None)
        keep_alive(line)
        try:
            opening = connect(
                address.url,
                sock=line,
                ssl=self.tls,
                user_agent_header=headers.pop("user-agent"),
                additional_headers=headers,
                open_timeout=ANSWER_SECONDS,
                ping_timeout=_PONG_SECONDS,
                close_timeout=_CLOSE_SECONDS,
                max_size=self.options.max_message + _SLACK_BYTES,
                logger=_NO_LOG,
            )
            self._socket = resources.enter_context(opening)
            for text in self.connection.send:
                self._socket.send(text)
        except InvalidStatus as error:
            retry_after = error.response.headers.get_all("Retry-After")
            raise self.refusal(error.response.status_code, next(iter(retry_after), None)) from None
        except (WebSocketException, ValueError) as error:
            cause = "it redirects elsewhere: give that address" if "redirect" in str(error) else cause_of(error)
            raise ServerError(cause) from None
        self.retry_seconds = 0

    def follow(self) -> bool:
        try:
            while self.wait_for_room():
                stopping = self.stopping
                if not self._take_next(self.lingering() or POLL_SECONDS) and stopping:
                    return False
                if not self.lingering():
                    self.hand_over()
            self.leave_unread(self.name)
        except ConnectionClosedOK:
            pass
        except ConnectionClosed as error:
            if error.sent is not None and error.sent.code == CloseCode.MESSAGE_TOO_BIG:
                self.refuse_oversized(f"from {self.name}")
            raise ServerError(str(error)) from None
        return False

    def _take_next(self, timeout: float) -> bool:
        try:
            payload = self._socket.recv(timeout, decode=False)
        except TimeoutError:
            return False
        if len(payload) > self.options.max_message:
            self.refuse_oversized(f"from {self.name}")
        else:
            self.receive([payload], time.time_ns())
        return True
