"""``streamhawk watch``."""

import argparse
import math
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamhawk.cli import explain_slow_start, flags, input_flags
from streamhawk.cli.broker_flags import add_broker_flags, broker_options
from streamhawk.errors import InputError

if TYPE_CHECKING:
    from streamhawk.live.service.loop import Service


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="?",
        metavar="SOURCE",
        help="mqtt[s]://HOST:PORT/TOPIC, mqtt+ws[s]://HOST:PORT/TOPIC, ws[s]://HOST/PATH, http[s]://HOST/PATH, "
        "tcp://HOST:PORT, udp://HOST:PORT, unix://PATH, a file, or -",
    )
    add("--state", type=Path, metavar="DIR", help="keep checkpoints here, and resume from them")
    add("--every", type=flags.duration, metavar="SECONDS", help="time between a key's models (default: 2)")
    add("--publish", metavar="URL", help="send models, statuses and alarms to mqtt[s]://HOST:PORT/TOPIC")
    add("--http", metavar="HOST:PORT", help="serve a live page, /healthz, /metrics, /models and /alarms")
    add("--json", action="store_true", help="write JSON Lines even on a terminal")
    add("--certificates", action="store_true", help="put in each record the proof that its kernel is non-negative")
    add("--config", type=Path, metavar="FILE.toml", help="read SOURCE and flags from a file")
    add = parser.add_argument_group("alarms").add_argument
    add("--false-alarm", type=float, metavar="P", help="chance of a false alarm per event (default: 1e-6)")
    add("--notify", metavar="URL", help="post each alarm, and the end of its episode, as JSON to http[s]://HOST/PATH")
    add("--on-change", choices=("restart", "continue"), help="after a lasting change (default: restart)")
    add = parser.add_argument_group("messages").add_argument
    add("--seq", metavar="FIELD", help="the field that numbers a key's messages (default: seq)")
    add("--arrival-time", action="store_true", help="take each message as one event, at the time it arrives")
    add("--packets", metavar="LAYOUT", help="read faery's UDP packets: t64_x16_y16_on8 or t32_x16_y15_on1")
    add("--max-message", type=flags.count, metavar="BYTES", help="refuse longer messages (default: 4 MiB)")
    add("--max-keys", type=flags.count, metavar="N", help="refuse further keys (default: 100000)")
    add(
        "--keys-in-memory",
        type=flags.count,
        metavar="N",
        help="move further keys to disk (default: as many as fit in 450 MB)",
    )
    add(
        "--idle",
        type=flags.positive_duration,
        metavar="SECONDS",
        help="move a quiet key to disk (default: 10m)",
    )
    add = parser.add_argument_group("WebSocket and HTTP").add_argument
    add("--send", action="append", metavar="TEXT", help="send this on each new WebSocket, to subscribe; may repeat")
    add("--header-file", type=Path, metavar="FILE", help="lines of 'Name: value' for the request, such as credentials")
    add_broker_flags(parser)
    input_flags.add_input_flags(parser)
    flags.add_identifier_flags(parser)


def run(args: argparse.Namespace) -> None:
    if args.source is None:
        raise InputError("watch needs a SOURCE, such as tcp://127.0.0.1:9000 (see 'streamhawk watch --help')")
    service = _assemble(args)
    explain_slow_start()
    # The reading thread gets the interpreter back only this often while another computes.
    sys.setswitchinterval(0.001)
    with _on_signals(service.stop):
        service.run()


def _assemble(args: argparse.Namespace) -> "Service":
    from streamhawk.keyed.recipe import Recipe
    from streamhawk.live.incidents import Incidents
    from streamhawk.live.outputs.board import Board
    from streamhawk.live.outputs.console import JsonLines, Table
    from streamhawk.live.service.keys import WATCH_LIMITS
    from streamhawk.live.service.loop import Service, Settings
    from streamhawk.live.service.output import Output
    from streamhawk.live.sources.base import MessageOptions
    from streamhawk.live.sources.choose import choose_source

    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(args, name) for name in names if getattr(args, name) is not None}

    limits = replace(WATCH_LIMITS, **given("max_keys", "keys_in_memory", "idle"))
    settings = Settings(
        recipe=Recipe(flags.identifier_options(args), **given("false_alarm", "on_change")),
        limits=limits if args.keys_in_memory is None else replace(limits, memory=math.inf),
        **given("state", "every", "certificates"),
    )
    incidents, broker = Incidents(), broker_options(args)
    source = choose_source(
        args.source,
        MessageOptions(read=input_flags.read_options(args), **given("seq", "arrival_time", "max_message")),
        incidents,
        broker,
        packets=args.packets,
        persistent=args.state is not None,
    )
    outputs: list[Output] = []
    if args.publish is not None:
        from streamhawk.live.outputs.mqtt import MqttOutput

        outputs.append(MqttOutput(args.publish, broker, source))
    if args.notify is not None:
        from streamhawk.live.outputs.notify import Notifier

        outputs.append(Notifier(args.notify, incidents, broker.ca_file))
    on_terminal = sys.stdout.isatty() and not args.json
    if on_terminal or args.http is not None:
        outputs.append(board := Board(source, with_curves=args.http is not None))
    if args.http is not None:
        from streamhawk.live.outputs.web import Web

        outputs.append(Web(args.http, board))
    outputs.append(Table(board) if on_terminal else JsonLines(source.stop))
    if args.pixels:
        from streamhawk.live.outputs.pixels import Pixels

        outputs.append(pixels := Pixels(source, tuple(outputs)))
        if on_terminal or args.http is not None:
            board.pixels = pixels
    return Service(source, settings, outputs)


@contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first signal stops in good order. A second Ctrl-C does not wait for the last models."""

    def handle(number: int, _frame: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
