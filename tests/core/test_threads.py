"""The engine's limit on BLAS threads holds in any thread, and is lifted after."""

import threading
from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401  It loads the BLAS that is to be limited.

from streamhawk.core.threads import _libraries, one_thread


def counts():
    return [library.get_num_threads() for library in _libraries()]


def test_the_last_thread_out_lifts_the_limit_that_the_first_set():
    before, entered, release = counts(), threading.Event(), threading.Event()

    def work():
        with one_thread():
            entered.set()
            release.wait(30)
            return counts()

    with ThreadPoolExecutor(1) as pool:
        with one_thread():
            overlapping = pool.submit(work)
            entered.wait(30)
        release.set()
        assert set(overlapping.result()) == {1}
        assert counts() == before
        assert set(pool.submit(work).result()) == {1}
    assert counts() == before
