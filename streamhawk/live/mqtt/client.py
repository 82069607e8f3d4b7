"""paho's client, made fast enough to share an interpreter with the engine, and safe from its publishers.

The overrides are of private methods, so pyproject.toml bounds paho's version.
"""

import select
import socket
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.properties import VariableByteIntegers


class BufferedClient(Client):
    """A client that reads and acknowledges in blocks.

    paho makes three system calls for each message and one for each acknowledgement. Every call gives up the
    interpreter lock, so while another thread computes, intake would crawl.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._corked = self._may_fill = False
        self._incoming, self._read = b"", 0
        self._outgoing = bytearray()

    @property
    def has_unsent(self) -> bool:
        return bool(self._outgoing) or self.want_write()

    def pump(self, timeout: float, *, reading: bool = True, wake: socket.socket | None = None) -> bool:
        """Do one round of network work, and return whether the connection still stands."""
        if (line := self.socket()) is None:
            return False
        watched: list[Any] = [end for end in (line if reading else None, wake) if end is not None]
        readable = select.select(watched, [line] * self.has_unsent, [], timeout)[0]
        if line in readable:
            self._may_fill = True
            self.loop_read()
            while self._read < len(self._incoming) and self.socket() is not None:
                self.loop_read()
        self.loop_write()
        self._flush()
        self.loop_misc()
        return self.socket() is not None

    def acknowledge(self, packet_ids: list[int]) -> None:
        self._corked = True
        for packet_id in packet_ids:
            self.ack(packet_id, 1)
        self._corked = False
        self._flush()

    def _flush(self) -> None:
        """Send what the socket will take. A broken one shows itself at the next read."""
        try:
            while self._outgoing:
                del self._outgoing[: super()._sock_send(bytes(self._outgoing[: 1 << 14]))]
        except OSError:
            pass

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._read == len(self._incoming):
            if not self._may_fill:  # one block a round, or a flood would never let the round end
                raise BlockingIOError
            self._may_fill = False
            self._incoming, self._read = super()._sock_recv(1 << 16), 0
        data = self._incoming[self._read : self._read + bufsize]
        self._read += len(data)
        return data

    def _sock_send(self, buf: Any) -> int:
        self._outgoing += buf
        if not self._corked:
            self._flush()
        return len(buf)

    def _handle_publish(self) -> MQTTErrorCode:
        """Skip a message's MQTT 5 properties, which are half of paho's work.

        paho also hangs up on some that are valid, such as text with U+FEFF. The broker would send that message
        again on every connection, and so one publisher could block all others for ever.
        """
        flags, packet = self._in_packet["command"], bytes(self._in_packet["packet"])
        end = 2 + int.from_bytes(packet[:2])
        message = MQTTMessage(topic=packet[2:end])
        message.dup, message.qos, message.retain = bool(flags & 8), flags >> 1 & 3, bool(flags & 1)
        if message.qos:
            message.mid, end = int.from_bytes(packet[end : end + 2]), end + 2
        if self._protocol == MQTTv5:
            end += sum(VariableByteIntegers.decode(packet[end : end + 4]))
        message.payload = packet[end:]
        if self.on_message is not None:
            self.on_message(self, None, message)
        return MQTTErrorCode.MQTT_ERR_SUCCESS
