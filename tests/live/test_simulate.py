import json
import subprocess
import sys
import time

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.api.records import model_record
from streamhawk.cli import main
from tests.live.support import draw_events
from tests.support import free_port


@pytest.fixture
def simulate(capsys):
    def run(*arguments, status=0):
        assert main(["simulate", *map(str, arguments)]) == status
        out, log = capsys.readouterr()
        return log if status else out.splitlines()

    return run


def test_the_default_is_the_process_of_the_paper(simulate):
    lines = simulate("--duration", "2h", "--seed", 1)
    times = np.array(lines, float)
    assert (np.diff(times) >= 0).all()
    assert 7190 < times[-1] <= 7200
    assert len(times) / 7200 == pytest.approx(5, rel=0.1)
    assert simulate("--duration", 7200, "--seed", 1) == lines != simulate("--duration", 7200)


def test_a_model_is_picked_from_records(simulate, tmp_path):
    records = [model_record(sh.HawkesModel.exponential(c, [0.1], [1.0]), key) for key, c in (("a", 90), ("b", 0.9))]
    (path := tmp_path / "models.json").write_text("\n".join(map(json.dumps, records)))
    assert "pick one with --key" in simulate(path, "--duration", 100, status=2)
    messages = [json.loads(line) for line in simulate(path, "--duration", 100, "--key", "a", "--seed", 0)]
    assert len(messages) == pytest.approx(10_000, rel=0.05)
    assert messages[0]["key"] == "a"


def test_a_network_names_its_channels(simulate, tmp_path):
    model = sh.fit(draw_events(2000), channels=np.tile(["x", "y"], 1000), beta=4.0, order=1)
    (path := tmp_path / "model.json").write_text(json.dumps(model.to_dict(), indent=2))
    assert {json.loads(line)["channel"] for line in simulate(path, "--duration", 100, "--seed", 0)} == {
        "x",
        "y",
    }


def test_speed_holds_events_back_until_their_time(simulate):
    expected, began = simulate("--duration", 100, "--seed", 2), time.monotonic()
    assert simulate("--duration", 100, "--seed", 2, "--speed", 200) == expected
    assert time.monotonic() - began >= float(expected[-1]) / 200


def test_failures_take_one_line(simulate, tmp_path):
    assert "is 'streamhawk watch" in simulate("--duration", 9, "--to", f"tcp://:{free_port()}", status=1)
    assert "wildcards" in simulate("--duration", 9, "--to", f"mqtt://:{free_port()}/a/#", status=2)
    assert "--speed" in simulate("--duration", 9, "--speed", "nan", status=2)
    assert "--duration" in simulate(status=2)
    for content in (b"\xff{", b"[]", b'{"baseline": -1}'):
        (tmp_path / "model.json").write_bytes(content)
        assert simulate(tmp_path / "model.json", "--duration", 9, status=2).count("\n") == 1
    (tmp_path / "model.json").write_text('{}\n{"baseline": 1,}')
    assert "line 2 column" in simulate(tmp_path / "model.json", "--duration", 9, status=2)


def test_a_reader_that_leaves_is_no_error():
    command = [sys.executable, "-m", "streamhawk", "simulate", "--duration", "1y"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert float(process.stdout.readline()) > 0
        process.stdout.close()
        assert b"Error" not in process.stderr.read()
    assert process.returncode == 0
