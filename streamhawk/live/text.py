"""Make outside text safe to show in a log."""

import re

# Greedy up to the last "@" of the word, since a password may itself hold "@" or "/".
_PASSWORD = re.compile(r"(://[^:/\s]*:)\S*@")


def hide_passwords(text: str) -> str:
    """Mask the password of any URL.

    >>> hide_passwords("cannot reach mqtt://ann:p@ss/word@broker/a")
    'cannot reach mqtt://ann:***@broker/a'
    """
    return _PASSWORD.sub(r"\1***@", text)


def one_line(text: str) -> str:
    r"""Spell out line breaks and control characters, which could forge a log line or drive a terminal.

    >>> print(one_line("a\nb\x1b[2J"))
    a\nb\x1b[2J
    """
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
