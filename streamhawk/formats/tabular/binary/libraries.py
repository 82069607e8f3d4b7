"""What the readers that rest on other libraries share."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from streamhawk.errors import InputError, MissingExtraError, StreamhawkError


def need(module: str, feature: str, extra: str) -> Any:
    """Import a library, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtraError._needed_for(feature, extra) from None


@contextmanager
def reading(format: str) -> Iterator[None]:
    """Report any failure of a library as damage. On a damaged file, their exceptions are of every type."""
    try:
        yield
    except BaseException as error:
        # A panic in Rust arrives as a BaseException whose class cannot be imported.
        is_failure = isinstance(error, Exception) or type(error).__name__ == "PanicException"
        if not is_failure or isinstance(error, StreamhawkError):
            raise
        reason = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"its {format} data is truncated or damaged ({reason}): copy it again") from None
