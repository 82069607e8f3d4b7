"""From ``SOURCE`` to the reader of it."""

from pathlib import Path

from streamhawk.errors import InputError
from streamhawk.formats.messages import TOPIC
from streamhawk.live.addresses import ConnectOptions, is_url, parse_url
from streamhawk.live.incidents import Incidents
from streamhawk.live.sources.base import MessageOptions, Source
from streamhawk.live.sources.datagrams import Datagrams
from streamhawk.live.sources.files import EventFile
from streamhawk.live.sources.listener import Listener
from streamhawk.live.sources.pipes import Pipe

_NO_OPTIONS = ConnectOptions()


def choose_source(
    text: str,
    options: MessageOptions,
    incidents: Incidents,
    connection: ConnectOptions = _NO_OPTIONS,
    *,
    packets: str | None = None,
    persistent: bool = False,
) -> Source:
    """Make a source, without opening it. ``packets`` is the layout of a camera's datagrams."""
    address = parse_url(text) if is_url(text) else None
    if options.read.channel == TOPIC and not (address and address.is_mqtt):
        raise InputError(f"--channel {TOPIC} needs an MQTT source")
    if (options.read.gaps or options.read.sheet is not None) and (address or options.arrival_time):
        raise InputError("--gaps and --sheet are for the rows of a file or a pipe, and not for messages")
    if options.read.count is not None and address and options.read.mark is not None:
        raise InputError("a message cannot have both a --count and a --mark")
    if options.read.count is not None and not address and options.arrival_time:
        raise InputError("--count with --arrival-time needs a feed, and not a file or a pipe")
    if connection.send and not (address and address.scheme in ("ws", "wss")):
        raise InputError("--send needs a ws:// or wss:// source")
    if connection.header_file and not (address and address.is_web):
        raise InputError("--header-file needs a ws://, wss://, http:// or https:// source")
    if address and address.scheme == "udp":
        if packets is None and options.read.uses_pixels:
            from streamhawk.formats.camera import PACKET_LAYOUTS

            packets = PACKET_LAYOUTS[0]
        return Datagrams(address, options, incidents, packets)
    if packets is not None or (address and options.read.uses_pixels):
        raise InputError("a live camera sends UDP packets: use udp://HOST:PORT, or leave out the camera flags")
    if text == "-":
        return Pipe(None, options, incidents)
    if address is None:
        return (Pipe if Path(text).is_fifo() else EventFile)(Path(text), options, incidents)
    if address.scheme in ("ws", "wss"):
        from streamhawk.live.sources.websocket import WebSocket

        return WebSocket(address, options, incidents, connection)
    if address.is_web:
        from streamhawk.live.sources.http import HttpStream

        return HttpStream(address, options, incidents, connection)
    if not address.is_mqtt:
        return Listener(address, options, incidents)
    from streamhawk.live.sources.mqtt import Subscription

    return Subscription(address, options, incidents, connection, persistent=persistent)
