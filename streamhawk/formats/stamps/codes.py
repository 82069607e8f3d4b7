"""The codes of ``--time-format``, which are those of ``strptime``, as a form for shapes (see ``spelling``)."""

import re
from functools import lru_cache

from streamhawk.errors import InputError

_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y"}
# The field of each code that stands for digits, and how many it has when it is padded.
_DIGITS = {
    **{"Y": ("year", 4), "y": ("year", 2), "m": ("month", 2), "d": ("day", 2), "e": ("day", 2), "j": ("days", 3)},
    **{"G": ("year", 4), "V": ("week", 2), "u": ("weekday", 1)},
    **{"H": ("hour", 2), "I": ("hour", 2), "M": ("minute", 2), "S": ("second", 2)},
    **{f"{places}f": (f"count{places}", places) for places in range(1, 10)},
}
_OTHERS = {
    "f": "(?P<fraction>0+)",
    **dict.fromkeys("bBh", r"(?P<name>[^\W\d_]{3,10})"),
    **dict.fromkeys("aA", r"[^\W\d_]{2,12}"),
    "p": r"(?P<half>[ap])\.? ?m\.?",
    "z": r"(?:(?P<utc>z)|(?P<sign>[+-])(?P<zone_hour>00)(?::?(?P<zone_minute>00))?)",
    "Z": r"(?:(?P<place>[a-z]+/[a-z_/-]+)|(?P<zone>[a-z]{1,5}))",
    "%": "%",
}
_TOKEN = re.compile(r"[.,]%f|%-?[1-9]?.?|\s+|.", re.DOTALL)


@lru_cache(maxsize=16)
def form_of(time_format: str) -> str:
    """Return the regular expression that the shapes of such stamps match.

    >>> form_of("%Hh%M")
    '(?P<hour>0{1,2})h(?P<minute>0{1,2})'
    """
    tokens = _TOKEN.findall(re.sub("%.", lambda code: _SHORTHANDS.get(code[0], code[0]), time_format.strip()))
    codes = [token[1:].lstrip("-") if token[0] == "%" else None for token in tokens]
    form = ""
    for token, code, before in zip(tokens, codes, [None, *codes], strict=False):
        if code in _DIGITS:
            name, width = _DIGITS[code]
            # In a run of digits, only the first field can have lost its leading zero.
            form += f"(?P<{name}>0{{{width if before in _DIGITS or name == 'year' else 1},{width}}})"
        elif code is not None:
            if code not in _OTHERS:
                known = " ".join(f"%{code}" for code in (*_DIGITS, *_OTHERS) if len(code) == 1)
                raise InputError(f"--time-format has the unknown code {token!r}: use {known}")
            form += _OTHERS[code]
        elif token.endswith("%f"):
            form += f"(?:{re.escape(token[0])}{_OTHERS['f']})?"
        else:
            form += r"\s+" if token.isspace() else "0" if token in "0123456789" else re.escape(token)
    _check(time_format, form, set(codes))
    return form


def _check(time_format: str, form: str, codes: set[str | None]) -> None:
    try:
        fields = set(re.compile(form).groupindex)
    except re.error:
        raise InputError(f"--time-format {time_format!r:.80} has two codes for one part of the time") from None
    if not fields & {"year", "day", "days", "hour", "minute", "second"}:
        raise InputError(f"--time-format {time_format!r:.80} has no codes of a time, as '%d/%m/%Y %H:%M:%S' has")
    if "I" in codes and "p" not in codes:
        raise InputError("--time-format has %I, the hour from 1 to 12, but no %p: add it, or use %H")
    if {"year", "day"} <= fields and not fields & {"month", "name"}:
        raise InputError("--time-format has a year and a day, but no month: that is %m, and %M is the minute")
