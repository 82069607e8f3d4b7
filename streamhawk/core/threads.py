"""Keep BLAS on one thread while the engine works.

The matrices are small, so BLAS's own threads cost more than they gain, and many times more when the cores are
busy with other streams.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
# One entry for each caller inside. The limit is process-wide, so the first sets it and the last lifts it.
_inside: list[list[int]] = []


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401 - it brings a BLAS of its own, which must be loaded to be found

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _limit(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # Newer threadpoolctl ignores every other thread until the one that set a limit lets go.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


@contextmanager
def one_thread() -> Iterator[None]:
    with _LOCK:
        _inside.append(_inside[0] if _inside else [library.get_num_threads() for library in _libraries()])
        if len(_inside) == 1:
            _limit([1] * len(_libraries()))
    try:
        yield
    finally:
        with _LOCK:
            before = _inside.pop()
            if not _inside:
                _limit(before)
