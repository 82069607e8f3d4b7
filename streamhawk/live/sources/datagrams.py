"""Messages, or an event camera's packets, over UDP."""

import select
import socket
import struct
import sys
import time
from contextlib import suppress

from streamhawk.live.addresses import Address
from streamhawk.live.batch import Batch
from streamhawk.live.incidents import Incidents
from streamhawk.live.sockets import bind
from streamhawk.live.sources.base import DRAIN_SECONDS, POLL_SECONDS, MessageOptions, Source
from streamhawk.live.storage.journal import Journal

_BUFFER_BYTES = 32 << 20  # a wish: Linux grants up to net.core.rmem_max
_AT_ONCE = 2048
_SO_MEMINFO = 55


class Datagrams(Source):
    """UDP cannot push back: what finds no room, here or in the kernel, is counted, and makes a gap."""

    def __init__(self, address: Address, options: MessageOptions, incidents: Incidents, layout: str | None) -> None:
        super().__init__(str(address), options, incidents)
        self._address = address
        self._camera = None
        self._kernel_drops = 0
        if layout is not None:
            from streamhawk.formats.camera import PacketDecoder

            self._camera, self.is_camera = PacketDecoder(options.read, layout), True

    def open(self, journal: Journal) -> None:
        self._socket, address = bind(self._address, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        with suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        self.name = str(address)

    def read(self) -> None:
        packets: list[bytes] = []
        while not self.out_of_time:
            stopping = self.stopping
            select.select([self._socket], [], [], self.lingering() or POLL_SECONDS)
            arrived = self._receive()
            if self.inbox.is_full:
                self._dropped(len(arrived), "the service is behind")
            elif self._camera is not None:
                packets += arrived
            else:
                self._decode(arrived)
            if stopping and not arrived:
                break
            if not self.lingering():
                self._hand_over(packets)
        else:
            self._count_unread()
        self._hand_over(packets)

    def _count_unread(self) -> None:
        count, deadline = 0, time.monotonic() + DRAIN_SECONDS
        while (size := len(self._receive())) == _AT_ONCE and time.monotonic() < deadline:
            count += size
        self.leave_unread(self.name, count + size)

    def close(self) -> None:
        self._socket.close()

    def _receive(self) -> list[bytes]:
        datagrams: list[bytes] = []
        with suppress(BlockingIOError):
            while len(datagrams) < _AT_ONCE:
                datagrams.append(self._socket.recv(65536))
        return datagrams

    def _decode(self, datagrams: list[bytes]) -> None:
        for datagram in datagrams:
            if len(datagram) > self.options.max_message:
                self.refuse_oversized("in a datagram")
            else:
                lines = datagram.splitlines() if self.options.arrival_time else [datagram]
                self.decoder.add(lines, None, time.time_ns())

    def _hand_over(self, packets: list[bytes]) -> None:
        batch = Batch()
        if self._camera is not None and packets:
            chunk, errors = self._camera.decode_many(packets)
            batch = self.batch_of(chunk, all_channels=True)
            packets.clear()
            for error in errors:
                self.incidents.add("malformed", str(error))
        self.hand_over(batch)
        if sys.platform == "linux":
            with suppress(OSError, struct.error):
                drops = struct.unpack("9I", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
                self._dropped((drops - self._kernel_drops) % 2**32, "raise net.core.rmem_max")
                self._kernel_drops = drops

    def _dropped(self, count: int, cause: str) -> None:
        self.incidents.add("overflow", f"dropped {count:,} datagrams: {cause}", count)
        if count:
            self.after_gap = True
            self.inbox.note_backlog()
