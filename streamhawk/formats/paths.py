"""Dotted paths, which name a field inside nested JSON."""

import re
from typing import Any

Steps = tuple[str | int, ...]


def resolve(value: Any, path: str) -> Steps | None:
    """Return the keys and positions that a dotted path takes through a value, or None if it leads nowhere.

    A key may have dots of its own, and the longest key that leads on is taken. A number counts in an array.

    >>> resolve({"log.origin": {"at": [4, 5]}}, "log.origin.at.1")
    ('log.origin', 'at', 1)
    """
    if type(value) is dict and path in value:
        return (path,)
    if type(value) is list:
        first, dot, rest = path.partition(".")
        if not re.fullmatch("[0-9]{1,9}", first) or int(first) >= len(value):
            return None
        inner = resolve(value[int(first)], rest) if dot else ()
        return None if inner is None else (int(first), *inner)
    end = len(path)
    while type(value) is dict and (end := path.rfind(".", 0, end)) >= 0:
        if path[:end] in value and (inner := resolve(value[path[:end]], path[end + 1 :])):
            return (path[:end], *inner)
    return None


def follow(values: list[Any], steps: Steps) -> list[Any]:
    """Take the same steps through each value. None stands for a field that is absent."""
    for step in steps:
        if isinstance(step, int):
            values = [v[step] if type(v) is list and step < len(v) else None for v in values]
        else:
            values = [v.get(step) if type(v) is dict else None for v in values]
    return values
