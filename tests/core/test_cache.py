"""Compiled code on disk never outlives a change to anything that went into it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamhawk

# The loop is in one file. It takes a function from a second, which takes a constant from a third.
FILES = {
    "probe_loop": "from streamhawk.core import (\n probe_part,\n)\n@compiled\ndef loop():\n return probe_part.part()",
    "probe_part": "from streamhawk.core.probe_value import VALUE\n@compiled\ndef part():\n    return VALUE",
    "probe_value": "VALUE = 1",
}
RUN = """
from streamhawk.core.compiler.jit import is_cached
from streamhawk.core.probe_loop import loop
print(is_cached(loop), loop(), sum(loop.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("own_folder", [False, True], ids=["beside the source", "in a folder that outlives upgrades"])
def test_a_change_in_another_file_compiles_again_and_leaves_no_litter(tmp_path, own_folder):
    core = tmp_path / "streamhawk" / "core"
    shutil.copytree(Path(streamhawk.__file__).parent, core.parent, ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in FILES.items():
        (core / f"{name}.py").write_text(f"from streamhawk.core.compiler.jit import compiled\n{text}\n")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if own_folder else {}

    def run():
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True).stdout

    assert (run(), run()) == ("False 1 0\n", "True 1 1\n")
    (core / "probe_value.py").write_text("VALUE = 2\n")
    assert run() == "False 2 0\n"
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_the_package_imports_itself_only_in_the_way_that_the_digest_follows():
    for path in Path(streamhawk.__file__).parent.rglob("*.py"):
        if "@compiled" in (text := path.read_text()) or "core" in path.parts:
            assert not [line for line in text.splitlines() if line.lstrip().startswith(("import streamhawk", "from ."))]
