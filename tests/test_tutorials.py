"""Each tutorial runs as it is written, and prints what it shows."""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from tests.support import PATIENCE, free_port, need, need_module, wait_until

TUTORIALS = sorted((Path(__file__).parents[1] / "docs/tutorials").glob("*.md"))
BLOCK = re.compile(r"^(<!-- keeps running -->\n)?```(sh|python|text)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def pattern(line):
    """Figures move a little with the processor, and "…" stands for anything."""
    parts = (r"\d[\d.,e-]*".join(map(re.escape, re.split(r"\d[\d.,]*", part))) for part in line.split("…"))
    return ".*".join(re.sub(r"(\\ )+", " *", part) for part in parts)


def stop(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGTERM)
    process.wait(PATIENCE)


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs(tutorial, tmp_path, monkeypatch):
    text, folders = tutorial.read_text("utf-8"), [Path(sys.executable).parent]
    if "mosquitto" in text:
        folders += [
            Path(need("mosquitto", "mosquitto")).parent,
            Path(need("mosquitto_pub", "mosquitto-clients")).parent,
        ]
    if "from river" in text:
        need_module("river")
    for port in ("1883", "8080"):
        text = text.replace(port, str(free_port()))
    monkeypatch.setenv("PATH", os.pathsep.join([*map(str, folders), os.environ["PATH"]]))
    monkeypatch.chdir(tmp_path)
    log, names = tmp_path / "output.log", {}
    with ExitStack() as stack:
        output = stack.enter_context(log.open("a", buffering=1, encoding="utf-8"))
        monkeypatch.setattr(sys, "stdout", output)
        for keeps_running, language, code in BLOCK.findall(text):
            if language == "python":
                exec(code, names)
            elif language == "sh":
                command = ["bash", "-ec", code]
                process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
                stack.callback(stop, process)
                assert keeps_running or process.wait(PATIENCE) == 0, log.read_text("utf-8")
            else:
                for line in code.splitlines():
                    wait_until(
                        lambda line=line: re.search(pattern(line), log.read_text("utf-8")),
                        lambda line=line: f"{line!r} is not in:\n{log.read_text('utf-8')}",
                    )
