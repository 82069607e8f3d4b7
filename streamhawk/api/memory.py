"""How much memory and how many cores a call may ask for."""

import contextlib
import math
import os
from pathlib import Path

# Where Linux states a container's limit, in the two versions of its control groups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_QUOTA = "/sys/fs/cgroup/cpu.max"


def usable_memory() -> float:
    """The bytes that the machine has, or fewer if a container or the process is limited. Infinity if none is known."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError, ImportError):
        import resource

        sizes += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(size for size in sizes if size > 0)


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if a container has a quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(ValueError, OSError, ZeroDivisionError):
        quota, period = map(int, Path(_QUOTA).read_text().split())
        cores = min(cores, max(round(quota / period), 1))
    return cores
