"""The level, program, host and message of a log's lines.

Each is a regular expression whose group ``value`` is the field, in the syntax that Python and Arrow share.
"""

import re

_UPPER = "TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERR|ERROR|SEVERE|CRIT|CRITICAL|ALERT|FATAL|EMERG|PANIC|LOG|FINE[RST]*"
_ANY_CASE = f"(?i:{_UPPER}|information|verbose|dbg|inf|wrn|ftl)"
_NAME = r"[A-Za-z_/][\w./$@()-]*"
_NEAR = r"^(?:\S*\s+){0,6}?"  # further on, a word is a part of the message
_THREAD = r"(?:\[[^\]]*\]\W+)?"
# For each field, the first of these that nearly all lines match. They see a line with a space for its stamp.
_PATTERNS = {
    "level": (
        rf"{_NEAR}(?:\S*?\W)??(?P<value>{_UPPER})\b",
        rf"{_NEAR}\S*?(?:[\[<:|]|level=\W?)(?P<value>{_ANY_CASE})\b",
        rf"{_NEAR}(?P<value>{_ANY_CASE})\b",
        r"^[\s\d]*\s(?P<value>[VDIWEF])[\s/]",
    ),
    "program": (
        rf"^\W*\S+\s+(?P<value>{_NAME})(?:\[\d+\])?(?: \([^)]*\))?:",
        rf"\b{_ANY_CASE}\W+{_THREAD}(?P<value>{_NAME})(?:\[\d+\])?(?::| - )",
        rf"^\W*(?P<value>{_NAME})\W+(?:{_UPPER})\b",
        rf"\b(?:{_UPPER}|[VDIWEF])\W+{_THREAD}(?P<value>{_NAME})",
        rf"^\W*\w[\w.-]*\s+(?P<value>{_NAME})\[\d+\]",
        rf"^\W*(?P<value>{_NAME})",
    ),
    "host": (r"^\W*(?P<value>\w[\w.:@/-]*)",),
    "message": (r"^[\s\]:|-]*(?P<value>.*)",),
}
_NEARLY_ALL = 0.8  # syslog's own remarks, such as "last message repeated 2 times", name no program


def has_levels(lines: list[str]) -> bool:
    """Whether most lines name a level, such as INFO."""
    return _share(_PATTERNS["level"][0], lines) > 0.5


def field_patterns(lines: list[str]) -> dict[str, str]:
    """Return the pattern of each field that these lines have."""
    found = {}
    for name, patterns in _PATTERNS.items():
        shares = {pattern: _share(pattern, lines) for pattern in patterns}
        best = next((p for p in patterns if shares[p] >= _NEARLY_ALL), max(patterns, key=shares.__getitem__))
        if shares[best]:
            found[name] = best
    # Where the level leads, the first word is no host.
    if "host" in found and _share(rf"^\W*{_ANY_CASE}\b", lines) > 0.5:
        del found["host"]
    return found


def word_pattern(position: int) -> str:
    """Return the pattern of a word, counted from 0."""
    return rf"^\s*(?:\S+\s+){{{position}}}(?P<value>\S+)"


def _share(pattern: str, lines: list[str]) -> float:
    return sum(map(bool, map(re.compile(pattern).search, lines))) / max(len(lines), 1)
