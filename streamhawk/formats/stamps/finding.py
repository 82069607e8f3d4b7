"""Finding the stamp in a line of free text. Like the grammar, this works on shapes."""

import re
from functools import lru_cache
from typing import NamedTuple

from streamhawk.formats.stamps.spelling import stamp_at

REACH = 240  # the characters of a line among which its stamp must lie
_NUMBERS = {
    "epoch": re.compile(r"(?<![\w.])(0{10}(?:\.0+|(?:000){0,3}))(?!\w|\.0)"),
    "uptime": re.compile(r"^(?:<0+>)?\[ *(0+\.0+)\]"),
    "number": re.compile(r"^\s*(0+\.0+):?\s"),
}
# Not inside a word or a number.
_START = re.compile(r"(?<!0)0|(?<![^\W_])[^\W\d_]")
_TIME_OF_DAY = re.compile(r"0:0|0[.h_-]00[.m_-]00|0{6}")
_LONGEST_DATE = 40  # characters before the time of day, as in "Wednesday, 24th September 2024 at"


class Found(NamedTuple):
    """Where a stamp lies, and how many words come before the one in which it starts."""

    start: int
    end: int
    word: int


@lru_cache(maxsize=1 << 14)
def find_stamp(shape: str, kind: str, time_format: str | None = None) -> Found | None:
    """Return the first stamp of a kind: "datetime", "date", "clock", "epoch", "uptime" or a leading "number".

    With a ``time_format``, it is the first stamp in that spelling.

    >>> find_stamp("0.0.0.0 - - [00/Mar/0000:00:00:00 +0000] GET /", "datetime")
    Found(start=13, end=39, word=3)
    """
    if kind in _NUMBERS:
        if not (match := _NUMBERS[kind].search(shape)):
            return None
        return Found(*match.span(1), _words_before(shape, match.start()))
    if not (time_format or kind == "date" or _TIME_OF_DAY.search(shape)):
        return None
    done = 0
    for match in _START.finditer(shape):
        start = match.start()
        is_near = time_format or kind == "date" or _TIME_OF_DAY.search(shape, start, start + _LONGEST_DATE)
        if start >= done and is_near and (stamp := stamp_at(shape, start, time_format)):
            done, layout = stamp
            # After a number and a point, it is a part of a name, such as that of a rotated file.
            if (time_format or layout.kind == kind) and not shape.endswith("0.", 0, start):
                return Found(start, done, _words_before(shape, start))
    return None


def skeleton(stamp: str) -> str:
    """Return the first marks inside a stamp, which all stamps of one spelling share.

    >>> skeleton("14/Mar/2024:09:30:00"), skeleton("Mar  4 09:30:00.5")
    ('//:', '  :')
    """
    return re.sub(r"\w", "", " ".join(stamp.split()))[:3]


def _words_before(shape: str, position: int) -> int:
    return len(re.findall(r"[ \t]+", shape[:position]))
