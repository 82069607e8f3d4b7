"""UDP packets, with faery sending over a loopback socket."""

import socket

import numpy as np
import pytest

from streamhawk.errors import InputError
from streamhawk.formats.camera import PACKET_LAYOUTS, PacketDecoder
from streamhawk.formats.options import ReadOptions

WIDE, NARROW = PACKET_LAYOUTS


@pytest.fixture
def send(faery):
    def over_loopback(events, layout=WIDE):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
            receiver.bind(("127.0.0.1", 0))
            receiver.settimeout(10)
            faery.events_stream_from_array(events, (64, 48)).to_udp(receiver.getsockname(), format=layout)
            return [receiver.recv(2**16) for _ in range(0, len(events), 100)]

    return over_loopback


@pytest.mark.parametrize("layout", PACKET_LAYOUTS)
def test_every_event_arrives_as_sent_even_past_32_bits(layout, send, make_events, pixels, per_pixel):
    events = make_events(1250, start=2**32 - 5000)
    datagrams = send(events, layout)
    decoder = PacketDecoder(per_pixel, layout)
    assert pixels(decoder.decode_many([datagram])[0] for datagram in datagrams) == events.tolist()
    chunk, errors = PacketDecoder(per_pixel, layout).decode_many(datagrams)
    assert (pixels([chunk]), errors) == (events.tolist(), [])


def test_packets_that_swap_places_at_the_wrap_keep_their_times(send, make_events, pixels, per_pixel):
    events = make_events(400)
    events["t"] += 2**32 - events["t"][250]
    datagrams = send(events, NARROW)
    chunk, _ = PacketDecoder(per_pixel, NARROW).decode_many([datagrams[i] for i in (0, 3, 1, 2)])
    assert sorted(pixels([chunk])) == sorted(events.tolist())


def test_bad_packets_are_refused_whole_and_the_others_go_on(send, make_events, pixels, per_pixel):
    events = make_events(500)
    events["x"][150] = 64
    events["t"][350] = 2**63
    datagrams = send(events)
    chunk, errors = PacketDecoder(per_pixel).decode_many([b"", b"12.5\n", *datagrams, b'{"t": 12.505}'])
    assert pixels([chunk]) == np.concatenate([events[:100], events[200:300], events[400:]]).tolist()
    expected = "5 bytes", "off the 64x48 sensor", f"stamp {2**63}", "polarity 125"
    assert all(text in str(error) for text, error in zip(expected, errors, strict=True))


def test_a_refused_packet_leaves_the_clock_alone(per_pixel):
    def packet(stamp, x):
        return np.array([stamp, x], "<u4").tobytes()

    decoder = PacketDecoder(per_pixel, NARROW)
    decoder.decode_many([packet(5, 0)])
    assert "off the 64x48 sensor" in str(decoder.decode_many([packet(3 * 2**30, 999)])[1][0])
    assert decoder.decode_many([packet(6, 0)])[0].times.astype(int).tolist() == [6]


@pytest.mark.parametrize(("sent", "expected"), [(WIDE, NARROW), (NARROW, WIDE)])
@pytest.mark.parametrize("count", [96, 100, 91])
def test_the_wrong_layout_is_refused(sent, expected, count, send, make_events, per_pixel):
    chunk, (error,) = PacketDecoder(per_pixel, expected).decode_many(send(make_events(count), sent))
    assert not len(chunk) and "format" in str(error)


def test_tiles_need_a_size_and_list_their_keys():
    with pytest.raises(InputError, match="--sensor 640x480"):
        PacketDecoder(ReadOptions(tiles="8x6"))
    with pytest.raises(InputError, match="not a packet layout"):
        PacketDecoder(ReadOptions(), "spif")
    chunk, _ = PacketDecoder(ReadOptions(tiles="2x1", region="0,0,9,9")).decode_many([])
    assert (len(chunk), chunk.keys.names) == (0, ("tile-x0-y0", "tile-x1-y0"))
