"""A TOML file of flags."""

import argparse
import tomllib
from pathlib import Path

from streamhawk.errors import InputError


def apply_config(parser: argparse.ArgumentParser, path: Path, arguments: list[str]) -> argparse.Namespace:
    """Parse ``arguments`` on top of the file's settings, which are checked as the flags they stand for."""
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read --config {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"--config {path} is not valid TOML in UTF-8: {error}") from None
    source = settings.pop("source", None)
    known = set(vars(parser.parse_args([]))) - {"config"}
    flags = []
    for name, value in settings.items():
        flag = f"--{name.replace('_', '-')}"
        if name.replace("-", "_") not in known or isinstance(value, dict):
            raise InputError(f"{path}: {name!r} is not a setting: use the flags of '{parser.prog} --help'")
        if isinstance(value, bool):
            flags += [flag] if value else ["--month-first"] if flag == "--day-first" else []
        else:
            flags.append(f"{flag}={','.join(map(str, value)) if isinstance(value, list) else value}")
    try:
        defaults = parser.parse_args(flags)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    args = parser.parse_args(arguments, namespace=defaults)
    if args.source is None and source is not None:
        args.source = str(source)
    return args
