"""Limits of the sources, with no service taking from them."""

import os
import socket
import sys
import threading
import time
from contextlib import contextmanager, suppress

import pytest

from streamhawk.live.incidents import Incidents
from streamhawk.live.sources import base, listener
from streamhawk.live.sources.base import MessageOptions
from streamhawk.live.sources.choose import choose_source
from streamhawk.live.sources.lines import LineReader
from streamhawk.live.sources.pipes import Pipe
from tests.support import wait_until


@contextmanager
def listening(scheme, capacity=10**6):
    source = choose_source(f"{scheme}://127.0.0.1:0", MessageOptions(), Incidents())
    source.inbox.capacity = capacity
    source.open(None)
    source.start()
    try:
        yield source, ("127.0.0.1", int(source.name.rpartition(":")[2]))
    finally:
        source.stop()
        while not source.finished.is_set():
            source.inbox.take(0.05)
        source.close()


def taken(source):
    return [t for batch in source.inbox.take(0.05) for part in batch.parts for t in part.chunk.times.tolist()]


def test_a_full_queue_blocks_a_tcp_sender():
    with (
        listening("tcp", capacity=1000) as (source, place),
        socket.create_connection(place, timeout=1) as line,
    ):
        with pytest.raises(TimeoutError):
            for _ in range(1000):
                line.sendall((b"1.5" + b" " * 200 + b"\n") * 1000)
        assert source.inbox.weight < 100_000


def stop_while_behind(source, monkeypatch):
    """Stop a source whose inbox nobody empties, and return the number of events in it."""
    monkeypatch.setattr(base, "DRAIN_SECONDS", 0)
    wait_until(lambda: source.inbox.is_full)
    source.stop()
    source.finished.wait()
    return len(taken(source))


@pytest.mark.parametrize("last_bytes", [1 << 26, 1])
def test_a_stop_while_behind_takes_or_counts_all_that_has_arrived(last_bytes, monkeypatch, caplog):
    monkeypatch.setattr(listener, "_LAST_BYTES", last_bytes)
    with listening("tcp", capacity=1) as (source, place):
        for _client in range(20):
            with socket.create_connection(place) as line:
                line.sendall(b"1.5\n" * 5000)
            wait_until(lambda: source.inbox.is_full)
        n_taken, n_unread = stop_while_behind(source, monkeypatch), source.incidents.counts["unread"]
    assert n_taken + n_unread == 100_000
    assert (n_unread > 0) == (f"{n_unread:,} more had arrived" in caplog.text) == (last_bytes == 1)


@pytest.mark.parametrize("kind", ["tcp", "pipe"])
def test_an_endless_sender_is_behind_and_cannot_hold_up_a_stop(kind, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(listener, "_LAST_BYTES", 1 << 16)
    os.mkfifo(path := tmp_path / "pipe")
    source = choose_source("tcp://:0" if kind == "tcp" else str(path), MessageOptions(), Incidents())
    source.inbox.capacity = 1
    source.open(None)

    def send():
        line = socket.create_connection(("127.0.0.1", source.name.split(":")[2])) if kind == "tcp" else None
        with suppress(OSError), line or path.open("wb", 0) as end:
            while True:
                (end.sendall if line else end.write)((b"1.5" + b" " * 60 + b"\n") * 1000)

    (sender := threading.Thread(target=send)).start()
    source.start()
    wait_until(lambda: source.inbox.behind_for(time.monotonic()) > 0.5)
    assert stop_while_behind(source, monkeypatch) > 0
    source.close()
    sender.join()
    assert "had more to send" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of the kernel's drops")
def test_every_datagram_is_either_taken_or_counted():
    with listening("udp", capacity=1) as (source, place), socket.socket(type=socket.SOCK_DGRAM) as line:
        for _lot in range(2):
            for _ in range(10_000):
                line.sendto(b"1.5", place)
            wait_until(lambda: source.inbox.is_full)
        times = []
        wait_until(lambda: times.extend(taken(source)) or len(times) + source.incidents.counts["overflow"] == 20_000)
        assert source.incidents.counts["overflow"] > 0


def test_stalled_and_surplus_clients_are_cut_off(monkeypatch):
    monkeypatch.setattr(listener, "STALL_SECONDS", 0.1)
    monkeypatch.setattr(listener, "MAX_CLIENTS", 2)
    with listening("tcp") as (source, place):
        with socket.create_connection(place, timeout=60) as stalled:
            stalled.sendall(b"12")
            assert stalled.recv(1) == b""
        lines = [socket.create_connection(place, timeout=60) for _ in range(3)]
        lines[2].sendall(b"7\n")
        assert wait_until(lambda: taken(source)) == [7]
        assert lines[0].recv(1) == b""
        assert source.incidents.counts["stalled"] == 2
        for line in lines:
            line.close()


@pytest.mark.parametrize("size", [1, 2, 3, 7, 100])
def test_lines_are_the_same_however_the_bytes_arrive(size):
    data = b"1\r\n2\n\n" + b"9" * 30 + b"\n3\r4.5"
    source = choose_source("-", MessageOptions(max_message=10), Incidents())
    lines = LineReader(source, "here")
    for first in range(0, len(data), size):
        lines.feed(data[first : first + size])
        assert len(lines.rest) <= 10
    lines.feed(b"")
    source.hand_over()
    assert (taken(source), source.incidents.counts["oversized"]) == ([1, 2, 3, 4.5], 1)


@pytest.mark.parametrize(
    "data",
    [
        b"junk\n" * 6 + b"[" * 300_000 + b"\n1.5\n2.5\n",
        b"junk\n" * 6 + b"9" * 5_000_000 + b"\n1.5\n2.5\n",
        b'[\n{"t": 1.5},\n{"t": 2.5}\n]\n',
        b'{\n "t": [\n  1.5,\n  2.5\n ]\n}\n',
    ],
    ids=["nested", "endless", "array", "object"],
)
def test_a_pipe_tells_bad_messages_from_a_document(data, tmp_path):
    (path := tmp_path / "input").write_bytes(data)
    source = Pipe(path, MessageOptions(), Incidents())
    source.open(None)
    source.read()
    source.close()
    assert taken(source) == [1.5, 2.5]


def test_only_an_abandoned_unix_socket_is_replaced(tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "s"
    source = choose_source(f"unix://{path}", MessageOptions(), Incidents())
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(path))
        other.listen()
        with pytest.raises(Exception, match="in use"):
            source.open(None)
    source.open(None)
    source.close()
    path.write_text("mine")
    with pytest.raises(Exception, match="in use"):
        source.open(None)
    assert path.read_text() == "mine"
