"""Waiting, ports, and the programs and packages that a machine may lack."""

import os
import shutil
import socket
import time
from importlib import import_module
from importlib.util import find_spec

import pytest

# Long enough for a first compilation on a loaded machine. A passing test never waits it out.
PATIENCE = 240


def wait_until(condition, explain=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting: {explain()}"
        time.sleep(0.03)
    return result


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def unavailable(reason):
    """Skip the test or the module, or fail it if everything is required."""
    if os.environ.get("STREAMHAWK_REQUIRE_ALL") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def need(program, package):
    """Return the path of a program."""
    path = shutil.which(program, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    if path is None:
        unavailable(f"{program} is not installed: 'apt-get install {package}' or 'brew install {package}'")
    return path


def need_module(name):
    """Import a package of the test extra."""
    if find_spec(name) is None:
        unavailable(f'{name} is not installed: pip install ".[test]"')
    return import_module(name)
