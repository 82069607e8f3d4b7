"""A connection of its own for an outbox, kept up by a thread."""

import threading
import time
from collections.abc import Callable
from contextlib import closing

from streamhawk.live.backoff import Backoff
from streamhawk.live.mqtt.client import BufferedClient
from streamhawk.live.mqtt.connection import BrokerError, Connector
from streamhawk.live.mqtt.outbox import Outbox
from streamhawk.live.sockets import Waker

_POLL_SECONDS = 0.1
_WAIT_SECONDS = 0.002


class Publisher:
    """``on_problem`` hears why the broker is away, and None when it is back. A first failure raises."""

    def __init__(self, connector: Connector, outbox: Outbox, on_problem: Callable[[str | None], object]) -> None:
        self._connector, self._outbox, self._on_problem = connector, outbox, on_problem
        self._closing = False
        client = self._connect()
        self._thread = threading.Thread(target=self._run, args=(client,), name="streamhawk-publisher", daemon=True)
        self._thread.start()

    def wait_until(self, n_left: int, patience: float) -> bool:
        """Wait until no more messages than that are left. False if none has gone for ``patience`` seconds."""
        fewest, deadline = len(self._outbox), time.monotonic() + patience
        while (left := len(self._outbox)) > n_left:
            if left < fewest:
                fewest, deadline = left, time.monotonic() + patience
            elif time.monotonic() > deadline:
                return False
            time.sleep(_WAIT_SECONDS)
        return True

    def close(self) -> None:
        self._closing = True
        self._outbox.wake()
        self._thread.join(BufferedClient.GOODBYE_SECONDS + 1)

    def _connect(self) -> BufferedClient:
        client = self._connector.connect()
        self._outbox.attach(client, self._connector.allowance)
        return client

    def _run(self, client: BufferedClient | None) -> None:
        with closing(Waker()) as waker:
            self._outbox.wake = waker.wake
            while client is not None:
                self._outbox.send()
                if self._closing:
                    client.say_goodbye()
                    return
                if not client.pump(_POLL_SECONDS, waker=waker):
                    self._outbox.detach()
                    self._on_problem(f"lost the connection to {self._connector.address.endpoint}")
                    client = self._reconnect()

    def _reconnect(self) -> BufferedClient | None:
        backoff = Backoff()
        while backoff.wait(lambda: self._closing):
            try:
                client = self._connect()
            except BrokerError as error:
                self._on_problem(str(error))
            else:
                self._on_problem(None)
                return client
        return None
