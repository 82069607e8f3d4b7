"""Send events as the messages that ``watch`` reads."""

import queue
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from streamhawk.errors import StreamhawkError
from streamhawk.live.addresses import Address, BrokerOptions, check_topic

Send = Callable[[bytes], object]

_BATCH = 1000
_DATAGRAM_BATCH = 40  # fits one Ethernet frame, with short labels
_DATAGRAM_SECONDS = 0.001  # UDP has no brake of its own
_PACE_SECONDS = 0.02
_IN_FLIGHT = 100
_PATIENCE_SECONDS = 60.0
_ABSENT = (ConnectionError, FileNotFoundError)


def send_events(
    chunks: Iterable[tuple[np.ndarray, np.ndarray]],
    channels: Sequence[Any] | None,
    *,
    to: Address | None,
    broker: BrokerOptions,
    key: str | None,
    speed: float | None,
) -> int:
    """Send chunks of (times, channel indices), and return how many events they held.

    Standard output gets one event on each line, and a feed gets numbered batches.
    """
    size = _DATAGRAM_BATCH if to is not None and to.scheme == "udp" else _BATCH
    encode, n_events = msgspec.json.Encoder().encode, 0
    named = {} if key is None else {"key": key}
    with _open(to, broker) as send:
        for seq, (times, codes) in enumerate(_paced(chunks, size, speed)):
            n_events += len(times)
            events: dict[str, list[Any]] = {"t": times.tolist()}
            if channels is not None:
                events["channel"] = [channels[code] for code in codes.tolist()]
            if to is not None:
                fields = {name: values if len(values) > 1 else values[0] for name, values in events.items()}
                send(encode({**fields, **named, "seq": seq}))
            elif channels is None and key is None:
                send(encode(events["t"])[1:-1].replace(b",", b"\n"))
            else:
                rows = (dict(zip(events, row, strict=True)) for row in zip(*events.values(), strict=True))
                send(b"\n".join(encode({**row, **named}) for row in rows))
    return n_events


def _paced(
    chunks: Iterable[tuple[np.ndarray, np.ndarray]], size: int, speed: float | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut the chunks into batches. With a speed, no event comes before its time."""
    began = None
    for times, codes in chunks:
        began, first = began or time.monotonic(), 0
        while first < len(times):
            last = first + size
            if speed is not None:
                if (wait := began + times[first] / speed - time.monotonic()) > 0:
                    time.sleep(min(max(wait, _PACE_SECONDS), 3600))
                last = min(last, int(np.searchsorted(times, (time.monotonic() - began) * speed, "right")))
            if last > first:
                yield times[first:last], codes[first:last]
                first = last


@contextmanager
def _open(to: Address | None, broker: BrokerOptions) -> Iterator[Send]:
    if to is None:
        yield _print
    elif to.is_mqtt:
        yield from _publishing(to, broker)
    else:
        try:
            yield from _sending(to)
        except OSError as error:
            hint = f": is 'streamhawk watch {to}' running?" if isinstance(error, _ABSENT) else ""
            raise StreamhawkError(f"cannot send to {to} ({error.strerror or error}){hint}") from None


def _print(lines: bytes) -> None:
    sys.stdout.write(f"{lines.decode()}\n")
    sys.stdout.flush()


def _sending(to: Address) -> Iterator[Send]:
    if to.scheme == "tcp":
        with socket.create_connection((to.host, to.port), timeout=10) as line:
            line.settimeout(None)
            yield lambda message: line.sendall(message + b"\n")
    elif to.scheme == "unix":
        with socket.socket(socket.AF_UNIX) as line:
            line.connect(to.path)
            yield lambda message: line.sendall(message + b"\n")
    else:
        family, kind, *_, place = min(socket.getaddrinfo(to.host, to.port, type=socket.SOCK_DGRAM))
        with socket.socket(family, kind) as line:
            line.connect(place)

            def send(message: bytes) -> None:
                line.send(message + b"\n")
                time.sleep(_DATAGRAM_SECONDS)

            yield send


def _publishing(to: Address, broker: BrokerOptions) -> Iterator[Send]:
    from paho.mqtt.client import Client

    from streamhawk.live.mqtt.connection import LONGEST_BACKOFF, BrokerError, Connector

    check_topic(to, wildcards=False)
    answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
    connector = Connector(to, broker, broker.client_id)
    client, allowance = connector.connect(Client, lambda _: None, persistent=False), connector.allowance
    qos = min(broker.qos, allowance.qos)
    client.on_publish = lambda _client, _data, _mid, reason, _more: answers.put(reason)
    client.reconnect_delay_set(1, LONGEST_BACKOFF)
    client.loop_start()
    in_flight = 0

    def settle(allowed: int) -> None:
        nonlocal in_flight
        while in_flight > allowed or not answers.empty():
            try:
                reason = answers.get(timeout=_PATIENCE_SECONDS)
            except queue.Empty:
                raise BrokerError(f"the broker at {to.endpoint} has stopped taking messages") from None
            if reason.is_failure:
                raise BrokerError(f"the broker refused the topic {to.path!r} ({reason}): check its ACL")
            in_flight -= 1

    def send(message: bytes) -> None:
        nonlocal in_flight
        if not allowance.fits(to.path, message):
            raise BrokerError(f"the broker takes no message of {len(message):,} bytes: see its max_packet_size")
        sent = client.publish(to.path, message, qos=qos)
        in_flight += bool(qos or not sent.rc)  # paho keeps nothing of QoS 0 while it is not connected
        settle(min(_IN_FLIGHT, allowance.in_flight - 1))

    try:
        yield send
        settle(0)
    finally:
        client.disconnect()
    client.loop_stop()
