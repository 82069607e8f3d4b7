"""faery's UDP packets: bare little-endian records, with no header, in one of two layouts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.camera.events import LATEST_STAMP, Counter, Events, microseconds
from streamhawk.formats.camera.tiles import Tiling
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.options import ReadOptions, parse_size

_RECORDS = {
    "t64_x16_y16_on8": np.dtype([("t", "<u8"), ("x", "<u2"), ("y", "<u2"), ("on", "u1")]),
    "t32_x16_y15_on1": np.dtype([("t", "<u4"), ("x", "<u2"), ("y_on", "<u2")]),
}
PACKET_LAYOUTS = tuple(_RECORDS)


class PacketDecoder:
    """Decodes the packets of one sender, in the order of their arrival. faery itself is not needed."""

    def __init__(self, options: ReadOptions, layout: str = PACKET_LAYOUTS[0]) -> None:
        if layout not in _RECORDS:
            raise InputError(f"{layout!r} is not a packet layout: use {' or '.join(PACKET_LAYOUTS)}")
        self._layout, self._record = layout, _RECORDS[layout]
        self._sensor = None if options.sensor is None else parse_size(options.sensor, "--sensor")
        self._tiling = Tiling(options, self._sensor)
        self._counter = Counter(32)

    def decode_many(self, datagrams: Sequence[bytes]) -> tuple[Chunk, list[InputError]]:
        """Return the events of the good packets as one chunk, and an error for each bad one, which changes nothing."""
        size = self._record.itemsize
        whole = [datagram for datagram in datagrams if len(datagram) % size == 0]
        errors = [
            self._error(f"has {len(datagram)} bytes, which is not a multiple of {size}")
            for datagram in datagrams
            if len(datagram) % size
        ]
        records = np.frombuffer(b"".join(whole), self._record)
        stamps, x = records["t"].copy(), records["x"].astype(np.uint32)
        if size == 8:
            both = records["y_on"].astype(np.uint32)
            y, on = both >> 1, both & 1
        else:
            y, on = records["y"].astype(np.uint32), records["on"].copy()

        is_bad = on > 1 if size == 8 else (on > 1) | (stamps > LATEST_STAMP)
        if self._sensor:
            is_bad |= (x >= self._sensor[0]) | (y >= self._sensor[1])
        if is_bad.any():
            # One impossible record means that the rest of its packet cannot be trusted either.
            packet_of = np.repeat(np.arange(len(whole)), [len(datagram) // size for datagram in whole])
            bad_packets, first = np.unique(packet_of[is_bad], return_index=True)
            errors += [self._record_error(stamps[i], x[i], y[i], on[i]) for i in np.flatnonzero(is_bad)[first]]
            keep = ~np.isin(packet_of, bad_packets)
            stamps, x, y, on = stamps[keep], x[keep], y[keep], on[keep]

        counts: NDArray[Any] = self._counter.unwrap(stamps) if size == 8 else stamps.view(np.int64)
        return self._tiling.chunk(Events(microseconds(counts), x, y, on != 0)), errors

    def _record_error(self, stamp: int, x: int, y: int, on: int) -> InputError:
        if on > 1 or int(stamp) > LATEST_STAMP:
            return self._error(f"has an event with the stamp {stamp} µs and the polarity {on}")
        assert self._sensor
        width, height = self._sensor
        return self._error(f"has the pixel ({x}, {y}), off the {width}x{height} sensor", "--sensor, and ")

    def _error(self, fault: str, also: str = "") -> InputError:
        return InputError(f"a packet {fault}: check {also}that the sender's format is {self._layout}")
