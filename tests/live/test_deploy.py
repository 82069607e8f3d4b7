"""What can be checked of deploy/ with no container engine and no running systemd."""

import argparse
import json
import re
import shlex
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from prometheus_client import generate_latest

from streamhawk.cli.config import apply_config
from streamhawk.live.incidents import REASONS
from streamhawk.live.outputs.metrics import registry_of
from tests.live.support import Run, batches, draw_events
from tests.support import need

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


def promtool(*arguments, text=None):
    command = [need("promtool", "prometheus"), *map(str, arguments)]
    verdict = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    assert verdict.returncode == 0, verdict.stdout + verdict.stderr


def test_the_alert_rules_fire_and_clear():
    promtool("check", "rules", DEPLOY / "prometheus-rules.yaml")
    promtool("test", "rules", Path(__file__).with_name("prometheus-rules.test.yaml"))


def test_the_dashboards_queries_parse(tmp_path):
    panels = json.loads((DEPLOY / "grafana-dashboard.json").read_text())["panels"]
    queries = [target["expr"].replace("$__rate_interval", "1m") for panel in panels for target in panel["targets"]]
    rules = [{"record": f"query{number}", "expr": query} for number, query in enumerate(queries)]
    (path := tmp_path / "rules.json").write_text(json.dumps({"groups": [{"name": "dashboard", "rules": rules}]}))
    promtool("check", "rules", path)


def test_the_rules_and_the_dashboard_ask_for_metrics_that_exist():
    metrics = generate_latest(registry_of(Run(batches(draw_events(300), 1)).board)).decode()
    asked = (DEPLOY / "prometheus-rules.yaml").read_text() + (DEPLOY / "grafana-dashboard.json").read_text()
    assert set(re.findall(r"streamhawk_\w+", asked)) <= set(re.findall(r"# TYPE (\w+)", metrics))
    assert set(re.search(r'reason=~"(.*)"', asked)[1].split("|")) <= set(REASONS)
    promtool("check", "metrics", text=metrics)
