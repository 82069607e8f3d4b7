"""The command line.

Each command is a module with ``add_arguments(parser)`` and ``run(args)``. Only the chosen one is imported,
and it imports the numerical stack inside ``run``, so that help and usage errors come at once.
"""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from streamhawk import __version__
from streamhawk.errors import InputError, MissingExtraError, StreamhawkError
from streamhawk.live.addresses import hide_passwords
from streamhawk.views.text import one_line

COMMANDS = {
    "demo": "see a simulated feed learned, and an incident in it caught",
    "fit": "fit a model to a file of events",
    "watch": "keep a current model of every stream in a live feed",
    "simulate": "draw events from a model, to standard output or to a feed",
}

log = logging.getLogger("streamhawk")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


class _StandardError(logging.Handler):
    """Write each message as one safe line, to whatever stands in for standard error at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            sys.stderr.write(f"{prefix}{one_line(hide_passwords(record.getMessage()))}\n")
            sys.stderr.flush()
        except OSError:
            pass  # a log on a full disk must not stop the work


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 1 on failure, and 2 on bad usage or input."""
    if arguments is None:
        # The numerical stack makes half a million objects that never die. Walking them is a quarter of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    handler = _StandardError()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        _run(list(sys.argv[1:] if arguments is None else arguments))
        sys.stdout.flush()
    except (InputError, MissingExtraError) as error:
        log.error("%s", error)
        return 2
    except BrokenPipeError:
        # The reader has all it wants, as with `| head`. Python flushes again at exit: send that nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (StreamhawkError, OSError) as error:
        log.error("%s", error)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(handler)
    return 0


def explain_slow_start() -> None:
    """Say why the command is about to take long, if the compiled loops are not on disk yet."""
    from streamhawk.core.compiler import jit
    from streamhawk.core.design.filters import sweep

    if not jit.can_cache(sweep):
        log.info("compiling the numerical loops, as at every start: set NUMBA_CACHE_DIR to a folder that can keep them")
    elif not jit.is_cached(sweep):
        log.info("compiling the numerical loops for this machine: only the first start is slow")


def _run(arguments: list[str]) -> None:
    parser = _Parser(
        prog="streamhawk",
        description="Identify Hawkes processes from event files and live feeds.",
        epilog="'streamhawk COMMAND --help' lists the flags of a command.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streamhawk {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        for name, summary in COMMANDS.items()
    }
    if not arguments or arguments[0] not in COMMANDS:
        if arguments:
            parser.parse_args(arguments)
        parser.print_help(sys.stderr)
        parser.error("name a command first")
    command, chosen = import_module(f"streamhawk.cli.{arguments[0]}"), parsers[arguments[0]]
    command.add_arguments(chosen)
    args = chosen.parse_args(arguments[1:])
    if getattr(args, "config", None) is not None:
        from streamhawk.cli.config import apply_config

        args = apply_config(chosen, args.config, arguments[1:])
    command.run(args)
