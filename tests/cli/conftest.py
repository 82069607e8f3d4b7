import os
import pty
import subprocess
import sys
from contextlib import suppress
from typing import NamedTuple

import pytest

from streamhawk.cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys):
    """Run a command in this process."""
    return lambda *arguments: Run(main(list(map(str, arguments))), *capsys.readouterr())


@pytest.fixture
def on_terminal():
    """Run a command with "stdout" or "stderr" on a terminal of 80 columns, and the other on a pipe."""

    def run(stream, *arguments):
        screen, terminal = pty.openpty()
        plain = {name: value for name, value in os.environ.items() if "COLOR" not in name and "TTY_" not in name}
        process = subprocess.Popen(
            [sys.executable, "-m", "streamhawk", *map(str, arguments)],
            env=plain | {"TERM": "xterm", "COLUMNS": "80", "LINES": "40", "PYTHONUTF8": "1"},
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: terminal},
        )
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while part := os.read(screen, 65536):
                shown += part
        os.close(screen)
        out, err = (shown if piped is None else piped for piped in process.communicate())
        return Run(process.returncode, out.decode(), err.decode())

    return run
