"""What can be checked of deploy/ with no container engine and no running systemd."""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from streamhawk.cli.config import apply_config

DEPLOY = Path(__file__).parents[2] / "deploy"


def parse(command, *arguments):
    parser = argparse.ArgumentParser(allow_abbrev=False)
    import_module(f"streamhawk.cli.{command}").add_arguments(parser)
    if command == "watch":
        return apply_config(parser, DEPLOY / "streamhawk.toml", list(arguments))
    return parser.parse_args(arguments)


def test_the_compose_file_feeds_the_topic_that_it_watches():
    compose = (DEPLOY / "compose.yaml").read_text()
    commands = re.findall(r"command:\n((?: +- .*\n)+)", compose)
    watch, feed = (parse(*re.findall(r"- (.*)", command)) for command in commands)
    assert feed.to.startswith(watch.source.removesuffix("#"))
    assert f"state:{watch.state}\n" in compose
    assert f":{watch.config}:ro\n" in compose


def test_the_image_copies_files_that_exist():
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for line in re.findall(r"^COPY (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE):
        for name in line.split()[:-1]:
            assert (DEPLOY.parent / name).exists()
            assert f"!{name}" in allowed


def test_the_unit_is_valid(tmp_path):
    unit = (DEPLOY / "streamhawk.service").read_text()
    program, *arguments = shlex.split(re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1])
    assert f"StateDirectory={parse(*arguments).state.relative_to('/var/lib')}\n" in unit
    if checker := shutil.which("systemd-analyze"):
        (copy := tmp_path / "streamhawk.service").write_text(unit.replace(program, sys.executable))
        verdict = subprocess.run([checker, "verify", copy], capture_output=True, text=True, check=False)
        assert "streamhawk.service" not in verdict.stderr
