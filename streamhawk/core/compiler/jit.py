"""Compile a loop on first use, and keep the result on disk for as long as its sources stay the same.

numba's cache looks only at a function's own file, yet compiled code holds copies of the functions and constants that
it imports. So the name under which a loop is cached carries a digest of its module and of all that the module imports.
"""

import contextlib
import hashlib
import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^from (streamhawk[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Each loop that is kept on disk, with the start of its files' names, and that start without the digest.
_cached: dict[Any, tuple[str, str]] = {}


@cache
def _source(module: str) -> str:
    """The text of one of the package's modules. It is empty for any other name, or if only bytecode is installed."""
    path = files("streamhawk").joinpath(*f"{module.replace('.', '/')}.py".split("/")[1:])
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@cache
def digest(module: str) -> str:
    """A digest of a module's source, and of the package's modules that it imports, directly or not."""
    found, waiting = set(), {module}
    while waiting:
        found.add(name := waiting.pop())
        for origin, names in _IMPORT.findall(_source(name)):
            waiting |= {origin, *(f"{origin}.{member}" for member in re.findall(r"\w+", names))} - found
    return hashlib.sha256("".join(map(_source, sorted(found))).encode()).hexdigest()[:16]


def compiled(function: _Function) -> _Function:
    """Compile on first use. The loop runs without Python's lock, and is cached if any cache folder is writable."""
    module, name = function.__module__, function.__name__
    function.__qualname__ = f"{name}.{digest(module)}"
    try:
        loop = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return cast(_Function, numba.njit(function, nogil=True, error_model="numpy"))
    stem = module.rpartition(".")[2]
    _cached[loop] = f"{stem}.{function.__qualname__}-", f"{stem}.{name}"
    if not is_cached(loop):
        _remove_stale(loop)
    return cast(_Function, loop)


def inlined(function: _Function) -> _Function:
    """Compile into each loop that calls it. It must not allocate, since reference counting is off for speed."""
    return cast(_Function, cast(Any, numba.njit)(function, forceinline=True, error_model="numpy", _nrt=False))


def can_cache(loop: Any) -> bool:
    """Whether there is a folder in which the compiled loop can be kept."""
    return loop in _cached


def is_cached(loop: Any) -> bool:
    """Whether an earlier run has left this loop compiled from the present sources."""
    return can_cache(loop) and any(name.startswith(_cached[loop][0]) for name in _listing(loop.stats.cache_path))


@cache
def _listing(folder: str) -> list[str]:
    return [path.name for path in Path(folder).glob("*.nb[ic]")]


def _remove_stale(loop: Any) -> None:
    """Delete what other sources compiled to, so that a cache folder does not grow with each upgrade."""
    folder, stem = loop.stats.cache_path, _cached[loop][1]
    for name in _listing(folder):
        if name.startswith((f"{stem}.", f"{stem}-")):
            with contextlib.suppress(OSError):
                Path(folder, name).unlink()
