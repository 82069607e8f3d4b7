"""A TOML file of flags."""

import argparse
import tomllib
from pathlib import Path

from streamhawk.errors import InputError

_OPPOSITES = {"--day-first": ["--month-first"], "--month-first": ["--day-first"]}


def apply_config(parser: argparse.ArgumentParser, path: Path, arguments: list[str]) -> argparse.Namespace:
    """Parse ``arguments`` on top of the file's settings, which are checked as the flags they stand for."""
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read --config {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"--config {path} is not UTF-8 text: save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"--config {path} is not valid TOML: {error}") from None
    source = settings.pop("source", None)
    flags = [flag for name, value in settings.items() for flag in _as_flags(parser, path, name, value)]
    try:
        defaults = parser.parse_args(flags)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    args = parser.parse_args(arguments, namespace=defaults)
    if args.source is None and source is not None:
        args.source = str(source)
    return args


def _as_flags(parser: argparse.ArgumentParser, path: Path, name: str, value: object) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    action = parser._option_string_actions.get(flag)
    if action is None or flag in ("--config", "--help") or isinstance(value, dict):
        raise InputError(f"{path}: {name!r} is not a setting: use the flags of '{parser.prog} --help'")
    if isinstance(value, bool) != (action.nargs == 0):
        raise InputError(f"{path}: {name!r} must {'be' if action.nargs == 0 else 'not be'} true or false")
    if isinstance(value, bool):
        return [flag] if value else _OPPOSITES.get(flag, [])
    if isinstance(value, list) and flag in ("--where", "--send"):
        return [f"{flag}={item}" for item in value]
    return [f"{flag}={','.join(map(str, value)) if isinstance(value, list) else value}"]
