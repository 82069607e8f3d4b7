"""paho's client, made fast enough to share an interpreter with the engine, and safe from its publishers.

The overrides are of private methods, so pyproject.toml bounds paho's version.
"""

import select
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.properties import VariableByteIntegers

from streamhawk.live.sockets import Waker

_BLOCK_BYTES = 1 << 16
_RECORD_BYTES = 1 << 14  # the most that TLS sends at once
# From sections 3.3.2.3 and 3.4.2.1 of MQTT 5. Every other property of a message is one string.
_SUBSCRIPTION_IDENTIFIER, _USER_PROPERTY, _NUMBER_BYTES = 0x0B, 0x26, {0x01: 1, 0x02: 4, 0x23: 2}
_PACKET_TOO_LARGE, _IMPLEMENTATION_SPECIFIC = 0x95, 0x83


class Delivery(NamedTuple):
    """A message from the broker. Its ``packet_id`` is 0 at QoS 0."""

    topic: bytes
    payload: bytes
    packet_id: int
    is_duplicate: bool
    is_retained: bool
    subscriptions: tuple[int, ...]  # the identifiers of those for which it was sent


class BufferedClient(Client):
    """A client that reads and acknowledges in blocks.

    paho makes three system calls for each message and one for each acknowledgement. Every call gives up the
    interpreter lock, so while another thread computes, intake would crawl.
    """

    GOODBYE_SECONDS = 2.0

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.on_delivery: Callable[[Delivery], object] = lambda delivery: None
        self.failure: Exception | None = None  # the first error of the connection, which paho would only log
        self.has_backlog = False  # whether the last read left more to read
        self._corked = self._may_fill = False
        self._incoming, self._read = b"", 0
        self._outgoing = bytearray()

    @property
    def has_unsent(self) -> bool:
        return bool(self._outgoing) or self.want_write()

    def pump(self, timeout: float, *, reading: bool = True, waker: Waker | None = None) -> bool:
        """Do one round of network work, and return whether the connection still stands."""
        if (line := self.socket()) is None:
            return False
        # TLS may have taken more from the socket than it has been asked for.
        is_pending = reading and hasattr(line, "pending") and line.pending() > 0
        watched: list[Any] = [end for end in (line if reading else None, waker) if end is not None]
        try:
            readable = select.select(watched, [line] * self.has_unsent, [], 0 if is_pending else timeout)[0]
            if waker is not None and waker in readable:
                waker.clear()
            self.has_backlog = False
            if is_pending or line in readable:
                self._may_fill = True
                self.loop_read()
                while self._read < len(self._incoming) and self.socket() is not None:
                    self.loop_read()
            self.loop_write()
            self._flush()
            self.loop_misc()
        except Exception as error:  # paho raises many kinds of error on a packet that it cannot read
            self.failure = self.failure or error
            self.hang_up()
            return False
        return self.socket() is not None

    def acknowledge(self, packet_ids: list[int]) -> None:
        self._corked = True
        for packet_id in packet_ids:
            self.ack(packet_id, 1)
        self._corked = False
        self._flush()

    def say_goodbye(self, is_waiting: Callable[[], object] = lambda: False) -> None:
        """Send what is left, go on while ``is_waiting``, and close. Messages that still come are left to the broker."""
        self.on_delivery, deadline = lambda delivery: None, time.monotonic() + self.GOODBYE_SECONDS
        while (self.has_unsent or is_waiting()) and time.monotonic() < deadline:
            if not self.pump(0.05, reading=bool(is_waiting())):
                return
        self.disconnect()
        self.hang_up()

    def hang_up(self) -> None:
        """Close the socket without a goodbye."""
        if (line := self.socket()) is not None:
            line.close()

    def _flush(self) -> None:
        """Send what the socket will take. A broken one shows itself at the next read."""
        try:
            while self._outgoing and (size := super()._sock_send(bytes(self._outgoing[:_RECORD_BYTES]))):
                del self._outgoing[:size]
        except BlockingIOError:
            pass
        except OSError as error:
            self.failure = self.failure or error

    def _fill(self) -> bytes:
        """Read up to one block. TLS and WebSocket give only one record or frame at a time."""
        block = bytearray()
        try:
            while len(block) < _BLOCK_BYTES and (data := super()._sock_recv(_BLOCK_BYTES)):
                block += data
        except OSError as error:
            if not isinstance(error, BlockingIOError):
                self.failure = error
            if not block:
                raise
        self.has_backlog = len(block) >= _BLOCK_BYTES
        return bytes(block)

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._read == len(self._incoming):
            if not self._may_fill:  # one block a round, or a flood would never let the round end
                raise BlockingIOError
            self._may_fill = False
            self._incoming, self._read = self._fill(), 0
        data = self._incoming[self._read : self._read + bufsize]
        self._read += len(data)
        return data

    def _sock_send(self, buf: Any) -> int:
        self._outgoing += buf
        if not self._corked:
            self._flush()
        return len(buf)

    def _handle_publish(self) -> MQTTErrorCode:
        """Leave out paho's reading of a message's MQTT 5 properties, which is half of its work.

        paho also hangs up on some that are valid, such as text with U+FEFF. The broker would send that message
        again on every connection, and so one publisher could block all others for ever.
        """
        flags, packet = self._in_packet["command"], bytes(self._in_packet["packet"])
        end = 2 + int.from_bytes(packet[:2])
        topic, packet_id = packet[2:end], 0
        subscriptions: tuple[int, ...] = ()
        if flags & 6:
            packet_id, end = int.from_bytes(packet[end : end + 2]), end + 2
        if self._protocol == MQTTv5:
            length, size = (packet[end], 1) if packet[end] < 128 else VariableByteIntegers.decode(packet[end : end + 4])
            end += size + length
            subscriptions = _subscription_identifiers(packet[end - length : end]) if length else ()
        self.on_delivery(Delivery(topic, packet[end:], packet_id, bool(flags & 8), bool(flags & 1), subscriptions))
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _handle_pubackcomp(self, cmd: Any) -> MQTTErrorCode:
        """Mosquitto refuses a large message with a code that MQTT 5 does not allow here, and paho would hang up."""
        packet = self._in_packet["packet"]
        if len(packet) > 2 and packet[2] == _PACKET_TOO_LARGE:
            packet[2] = _IMPLEMENTATION_SPECIFIC
        return super()._handle_pubackcomp(cmd)


@lru_cache(maxsize=4)  # most messages have the same few bytes here, but one may have megabytes
def _subscription_identifiers(properties: bytes) -> tuple[int, ...]:
    found, place = [], 0
    while place < len(properties):
        kind, place = properties[place], place + 1
        if kind == _SUBSCRIPTION_IDENTIFIER:
            identifier, size = VariableByteIntegers.decode(properties[place : place + 4])
            found.append(identifier)
            place += size
        elif kind in _NUMBER_BYTES:
            place += _NUMBER_BYTES[kind]
        else:
            for _string in range(2 if kind == _USER_PROPERTY else 1):
                place += 2 + int.from_bytes(properties[place : place + 2])
    return tuple(found)
