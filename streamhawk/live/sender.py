"""Send events as the messages that ``watch`` reads."""

import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import msgspec
import numpy as np

from streamhawk.errors import StreamhawkError
from streamhawk.live.addresses import Address, ConnectOptions, check_topic

Send = Callable[[bytes], object]

_BATCH = 1000
_DATAGRAM_BATCH = 30  # fits one Ethernet frame, with marks and short labels
_DATAGRAM_SECONDS = 0.001  # UDP has no brake of its own
_PACE_SECONDS = 0.02
_IN_FLIGHT = 100
_PATIENCE_SECONDS = 60.0
_ABSENT = (ConnectionError, FileNotFoundError)


def send_events(
    chunks: Iterable[Sequence[np.ndarray]],
    channels: Sequence[Any] | None,
    *,
    to: Address | None,
    broker: ConnectOptions,
    key: str | None,
    speed: float | None,
) -> int:
    """Send chunks of times, channel indices and perhaps marks, and return how many events they held.

    Standard output gets one event on each line, and a feed gets numbered batches.
    """
    size = _DATAGRAM_BATCH if to is not None and to.scheme == "udp" else _BATCH
    encode, n_events = msgspec.json.Encoder().encode, 0
    named = {} if key is None else {"key": key}
    with _open(to, broker) as send:
        for seq, (times, codes, *marks) in enumerate(_paced(chunks, size, speed)):
            n_events += len(times)
            events: dict[str, list[Any]] = {"t": times.tolist()}
            if channels is not None:
                events["channel"] = [channels[code] for code in codes.tolist()]
            if marks:
                events["mark"] = marks[0].tolist()  # NaN is written as null
            if to is not None:
                fields = {name: values if len(values) > 1 else values[0] for name, values in events.items()}
                send(encode({**fields, **named, "seq": seq}))
            elif len(events) == 1 and key is None:
                send(encode(events["t"])[1:-1].replace(b",", b"\n"))
            else:
                rows = (dict(zip(events, row, strict=True)) for row in zip(*events.values(), strict=True))
                send(b"\n".join(encode({**row, **named}) for row in rows))
    return n_events


def _paced(chunks: Iterable[Sequence[np.ndarray]], size: int, speed: float | None) -> Iterator[list[np.ndarray]]:
    """Cut the chunks into batches. With a speed, no event comes before its time."""
    began = None
    for chunk in chunks:
        times, began, first = chunk[0], began or time.monotonic(), 0
        while first < len(times):
            last = first + size
            if speed is not None:
                if (wait := began + times[first] / speed - time.monotonic()) > 0:
                    time.sleep(min(max(wait, _PACE_SECONDS), 3600))
                last = min(last, int(np.searchsorted(times, (time.monotonic() - began) * speed, "right")))
            if last > first:
                yield [column[first:last] for column in chunk]
                first = last


@contextmanager
def _open(to: Address | None, broker: ConnectOptions) -> Iterator[Send]:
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


def _publishing(to: Address, broker: ConnectOptions) -> Iterator[Send]:
    from streamhawk.live.mqtt.connection import BrokerError, Connector
    from streamhawk.live.mqtt.outbox import Message, Outbox
    from streamhawk.live.mqtt.publisher import Publisher

    check_topic(to, wildcards=False)
    refusals: list[str] = []
    outbox = Outbox(refusals.append, broker.qos)
    publisher = Publisher(Connector(to, broker, broker.client_id), outbox, lambda problem: None)

    def settle(n_left: int) -> None:
        if not publisher.wait_until(n_left, _PATIENCE_SECONDS):
            raise BrokerError(f"the broker at {to.endpoint} has stopped taking messages")
        if refusals:
            raise BrokerError(refusals[0])

    def send(message: bytes) -> None:
        outbox.put(Message(to.path, message))
        settle(_IN_FLIGHT)

    with closing(publisher):
        yield send
        settle(0)
