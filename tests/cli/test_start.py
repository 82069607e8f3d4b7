"""What happens before a command can work: imports, and the compiled loops."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import streamhawk

# One small loop stands in for all, which take many seconds to compile.
COMPILE = """
import logging, numpy
from streamhawk.analysis.goodness import count_residual
from streamhawk.cli import explain_slow_start
logging.basicConfig(level="INFO")
explain_slow_start()
count_residual(counts := numpy.zeros(1000), 1.0)
print(counts.sum(), count_residual.py_func.__code__.co_filename)
"""


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "streamhawk", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}


@pytest.mark.parametrize("command", [[], ["demo"], ["fit"], ["watch"], ["simulate"]])
def test_help_imports_nothing_heavy(command):
    modules = imported(*command, "--help")
    assert "streamhawk" in modules and not modules & {"numpy", "numba", "scipy", "pyarrow", "rich", "paho"}


def test_no_command_is_bad_usage_and_shows_the_commands(run):
    status, out, err = run()
    assert (status, out) == (2, "") and "simulate" in err


def test_a_report_needs_none_of_the_extras(tmp_path):
    (path := tmp_path / "a.txt").write_text("\n".join(str(i**1.1) for i in range(50)))
    modules = imported("fit", path, "--report", tmp_path / "a.html")
    assert "numba" in modules and not modules & {"matplotlib", "river", "faery", "pyspark"}


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set in Linux's way")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_works_and_says_why_it_is_slow(tmp_path, has_home):
    package, cache = tmp_path / "streamhawk", tmp_path / "cache"
    shutil.copytree(Path(streamhawk.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not hold root back, but nobody can make a folder where a file is.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    cache.mkdir() if has_home else cache.touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
    done = subprocess.run(
        [sys.executable, "-c", COMPILE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.startswith(f"1.0 {package}"), done.stderr
    assert "compiling" in done.stderr
    assert ("only the first start" in done.stderr, "NUMBA_CACHE_DIR" in done.stderr) == (has_home, not has_home)
    assert bool(list(tmp_path.rglob("*.nbc"))) == has_home
