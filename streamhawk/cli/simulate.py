"""``streamhawk simulate``."""

import argparse
import json
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamhawk.cli import explain_slow_start
from streamhawk.cli.broker_flags import add_broker_flags, broker_options
from streamhawk.cli.flags import positive_duration
from streamhawk.errors import InputError
from streamhawk.live.addresses import parse_url

log = logging.getLogger("streamhawk")

_NOT_BLANK = re.compile(r"\S")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        nargs="?",
        type=Path,
        metavar="MODEL.json",
        help="a model, or the output of 'fit --json' or 'watch' (default: baseline 1, branching ratio 0.8)",
    )
    add("--duration", type=positive_duration, required=True, metavar="D", help="how long, such as 800 or 2h")
    add("--seed", type=int, metavar="N", help="make the events repeatable")
    add("--to", metavar="URL", help="tcp://, udp://, unix:// or mqtt[s]:// (default: standard output)")
    add("--speed", type=float, metavar="X", help="units of time per second (default: as fast as possible)")
    add("--key", help="the key to give the events, and to pick from a file of several models")
    add_broker_flags(parser)


def run(args: argparse.Namespace) -> None:
    if args.speed is not None and not 0 < args.speed < math.inf:
        raise InputError(f"--speed {args.speed} must be above zero: 1 is real time")
    if args.seed is not None and args.seed < 0:
        raise InputError(f"--seed {args.seed} must not be negative")
    to = None if args.to in (None, "-") else parse_url(args.to)
    if to is not None and to.is_web:
        raise InputError(f"cannot send to {to}: use tcp://, udp://, unix:// or a broker")
    record = None if args.model is None else _last_record(args.model, args.key)

    from streamhawk.api.models import HawkesModel, load_model
    from streamhawk.live.sender import send_events

    model = HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2, 6, 16]) if record is None else load_model(record)
    explain_slow_start()
    chunks = (
        drawn if model._parameters.productivities else drawn[:2]
        for drawn in model._simulate_chunks(args.duration, args.seed)
    )
    channels = getattr(model, "channels", None)
    n_events = send_events(chunks, channels, to=to, broker=broker_options(args), key=args.key, speed=args.speed)
    if to is not None:
        log.info("sent %s events to %s", f"{n_events:,}", to)


def _last_record(path: Path, key: str | None) -> dict[str, Any]:
    try:
        text = path.read_bytes()
        try:
            records = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            records = list(_values_in(error.doc))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}): make a model with 'streamhawk fit FILE --json'") from None
    models = {
        str(record.get("key")): record
        for record in (records if isinstance(records, list) else [records])
        if isinstance(record, dict) and record.get("type") != "alarm"
    }
    if not models:
        raise InputError(f"{path} holds no model: make one with 'streamhawk fit FILE --json'")
    if len(models) > 1 and key not in models:
        raise InputError(f"{path} holds {len(models):,} models: pick one with --key, such as {next(iter(models))!r}")
    return models[key] if key in models else models.popitem()[1]


def _values_in(text: str) -> Iterator[Any]:
    """Read JSON Lines in place, so that an error has its true line and column."""
    decoder, position = json.JSONDecoder(), 0
    while start := _NOT_BLANK.search(text, position):
        value, position = decoder.raw_decode(text, start.start())
        yield value
