"""``streamhawk demo``."""

import argparse

from streamhawk.cli import explain_slow_start
from streamhawk.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="draw other events (default: 1)")


def run(args: argparse.Namespace) -> None:
    if args.seed < 0:
        raise InputError(f"--seed {args.seed} must not be negative")

    from streamhawk.views.demo import tell

    explain_slow_start()
    tell(args.seed)
