"""What the readers that rest on other libraries share."""

import faulthandler
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

from streamhawk.errors import InputError, MissingExtraError, StreamhawkError

_Result = TypeVar("_Result")

_CHILD = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import _serve; _serve()"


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
        raise _damaged(format, reason) from None


def _damaged(format: str, reason: str) -> InputError:
    return InputError(f"its {format} data is truncated or damaged ({reason}): copy it again")


def read_apart(format: str, seconds: float, read: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call ``read`` in a process of its own, because some damage crashes its library, or stalls it past ``seconds``."""
    request = pickle.dumps(sys.path) + pickle.dumps((format, seconds, read, arguments))
    done = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=request, capture_output=True, check=False)
    if done.returncode:
        is_stalled = b"Timeout (" in done.stderr
        raise _damaged(
            format, f"reading it passed the limit of {seconds:.0f} s" if is_stalled else "its reader crashed"
        )
    if isinstance(result := pickle.loads(done.stdout), StreamhawkError):
        raise result
    return result


def _serve() -> None:
    format, seconds, read, arguments = pickle.load(sys.stdin.buffer)
    # This timer needs no interpreter lock, and it still runs if the parent has gone.
    faulthandler.dump_traceback_later(seconds, exit=True)
    try:
        with reading(format):
            result = pickle.dumps(read(*arguments))
    except StreamhawkError as error:
        result = pickle.dumps(error)
    faulthandler.cancel_dump_traceback_later()
    sys.stdout.buffer.write(result)
