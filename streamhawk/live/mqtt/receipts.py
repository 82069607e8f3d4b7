"""Recognise the messages that a broker sends again, by their packet ids and digests."""

import zlib

import numpy as np

# How many messages may wait for their acknowledgement.
WINDOW = 20_000
# Mosquitto 2.0.11 ignores the window once it has a backlog, and can then fall far behind in reading our
# acknowledgements. After a crash it sends all of those messages again.
_KEPT = 1 << 19
# Without stamps, only the packet id tells equal messages apart, and it comes round after 65,535.
_KEPT_WITHOUT_STAMPS = 1 << 15


def receipt(packet_id: int, topic: bytes, payload: bytes) -> int:
    """Fingerprint one delivery in 64 bits."""
    return packet_id << 48 | (len(payload) & 0xFFFF) << 32 | zlib.crc32(payload, zlib.crc32(topic))


def pack_receipts(receipts: list[int]) -> bytes:
    return np.array(receipts, "<u8").tobytes()


class Receipts:
    """The latest deliveries, which the broker may yet send again. They travel packed in bytes."""

    def __init__(self) -> None:
        self._packed = bytearray()

    def add(self, packed: bytes) -> None:
        self._packed += packed
        del self._packed[: -8 * _KEPT]

    def pack(self) -> bytes:
        return bytes(self._packed)


class Redeliveries:
    """A resumed session begins with the messages that were not acknowledged, in their old order."""

    def __init__(self, receipts: Receipts, *, stamped: bool) -> None:
        kept = np.frombuffer(receipts.pack(), "<u8")[0 if stamped else -_KEPT_WITHOUT_STAMPS :].tolist()
        self._known, self._last, self._stamped = set(kept), kept[-1:], stamped

    def has(self, mark: int, is_marked_duplicate: bool) -> bool:
        """Judge the next delivery of the connection."""
        if not self._known:
            return False
        # A broker that restarts from its disk resends without the DUP flag, so for stamped messages a match will do.
        is_old = mark in self._known and (is_marked_duplicate or self._stamped)
        if [mark] == self._last or not (is_old or is_marked_duplicate):
            self._known = set()
        return is_old
