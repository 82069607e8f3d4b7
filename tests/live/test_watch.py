"""The service as a process, on sockets, pipes and files."""

import gzip
import json
import os
import pty
import re
import socket
import subprocess
import sys

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamhawk.cli import main
from tests.live.support import draw_events
from tests.support import need_module

OPTIONS = {"beta": 4.0, "order": 3}
FIXED = ("--beta", "4", "--order", "3", "--on-change", "continue")
TCP = ("tcp://127.0.0.1:0", "--http", "127.0.0.1:0")


def lines(times, **fields):
    return "".join(f"{json.dumps({'t': t, **fields})}\n" for t in times.tolist()).encode()


@pytest.fixture
def run(capsys):
    """Run ``watch`` to its end in this process, and return the last models and the log."""

    def run(*arguments, status=0):
        assert main(["watch", *map(str, arguments)]) == status
        out, log = capsys.readouterr()
        return {r["key"]: r for r in map(json.loads, out.splitlines()) if r["type"] == "model"}, log

    return run


@pytest.mark.parametrize("scheme", ["tcp", "udp", "unix"])
def test_simulate_feeds_watch(scheme, watch, capsys, same_model, tmp_path_factory):
    url = f"unix://{tmp_path_factory.mktemp('s')}/s" if scheme == "unix" else f"{scheme}://127.0.0.1:0"
    service = watch(url, *FIXED)
    simulate = ["simulate", "--duration", "300", "--seed", "3"]
    assert main([*simulate, "--to", service.url]) == main(simulate) == 0
    same_model(service.stop()[None], np.array(capsys.readouterr().out.split(), float), **OPTIONS)
    assert not os.path.exists(url.removeprefix("unix://"))  # noqa: PTH110


def test_hostile_clients_do_not_disturb_a_stream(watch, same_model):
    service, times = watch(*TCP, "--max-message", 100_000, *FIXED), draw_events(2000)
    web = ("127.0.0.1", int(service.logged(r"^serving .*:(\d+)/")[1]))
    stalled = [socket.create_connection(place) for place in [service.place] * 20 + [web] * 80]
    stalled[0].sendall(b'{"t": 1')
    service.send(b"9" * 20_000_000 + b"\n" + lines(times[:1000], key="a"))
    service.send(b"\xff\n[[[\n\x1b[2J\n" * 1000 + lines(times[1000:], key="a"))
    service.reach(2000)
    assert (service.incidents("oversized"), service.incidents("malformed")) == (1, 3000)
    same_model(service.stop()["a"], times, **OPTIONS)
    assert len(service.log) < 8
    for line in stalled:
        line.close()


def test_http_serves_models_metrics_and_the_data_of_the_page(watch):
    service, key = watch(*TCP, "--every", "0.1"), '<script>"\\\n$x^2$'
    times = draw_events(3000)
    sides = np.random.default_rng(0).choice(["buy", "sell"], len(times)).tolist()
    service.send(lines(times, key=key) + json.dumps({"t": times.tolist(), "channel": sides}).encode())
    service.until(lambda: [record["n_events"] for record in service.json("/models")] == [3000, 3000])
    assert service.get("/healthz") == (200, "ok\n")
    assert [service.get(path)[0] for path in ("/../x", "/api/stream?key=nobody")] == [404, 404]

    metrics = {family.name: family for family in text_string_to_metric_families(service.get("/metrics")[1])}
    ratios = {sample.labels["key"]: sample.value for sample in metrics["streamhawk_branching_ratio"].samples}
    assert ratios[key] == pytest.approx(0.5, abs=0.1)

    query = "?key=" + "".join(f"%{byte:02X}" for byte in key.encode())
    assert [record["key"] for record in service.json(f"/models{query}")] == [key]
    service.until(lambda: service.json(f"/api/stream{query}")["history"]["clock"])
    stream = service.json(f"/api/stream{query}")
    (curve,) = stream["kernel"]["curves"]
    assert len(curve["low"]) == len(curve["value"]) == len(stream["kernel"]["lags"])
    assert stream["branching_interval"][0] < stream["branching_ratio"] < stream["branching_interval"][1]
    assert stream["intensity"] > 0
    assert stream["fit"] == stream["model"]["fit"]
    assert stream["fit"]["verdict"]
    network = service.json("/api/stream")
    assert network["network"]["channels"] == ["buy", "sell"]
    assert {curve["target"] for curve in network["kernel"]["curves"]} == {"buy", "sell"}
    assert [row["key"] for row in service.json("/api/overview")["streams"]] == [None, key]
    assert "api/overview" in service.get("/")[1]


def test_a_feed_that_is_all_refused_is_unhealthy_until_that_ends(watch):
    service = watch(*TCP, *FIXED)
    service.send(b"hello\x1b\n" * 5)
    service.logged("^warning: nearly every message is refused.*hello")
    status, text = service.get("/healthz")
    assert (status, "neither a number" in text, "\x1b" in text) == (503, True, False)
    assert "nearly every message" in service.json("/api/overview")["problem"]
    service.send(b"".join(lines(draw_events(20), key=key) for key in ("a\0\r\x1b", "a%00%0D%1B")))
    service.logged("^messages are taken again")
    service.reach(40)
    assert service.get("/healthz") == (200, "ok\n")
    labels = re.findall(r'events_total{key="(.*)"} 20', service.get("/metrics")[1])
    assert labels == ["a%00%0D%1B", "a%2500%250D%251B"]


def test_silence_needs_no_event_and_is_told_once_across_a_restart(watch, tmp_path):
    arguments = (*TCP, "--state", tmp_path, "--beta", 400, "--order", 2, "--on-change", "continue")
    service, times = watch(*arguments), draw_events(3000) / 100
    service.send(lines(times[:2000]))
    (alarm,) = service.until(lambda: service.records("alarm"))
    assert alarm["kind"] == "silence"
    assert alarm["time"] > times[1999]
    # The guess at the stream's time made nothing late.
    service.send(lines(times[2000:]))
    service.until(lambda: len(service.records("alarm")) == 2)
    assert service.stop()[None]["n_events"] == 3000
    service = watch(*arguments)
    service.until(lambda: service.json("/api/overview")["uptime"] > 3)
    assert service.json("/api/stream")["n_alarms"] == 2
    assert not service.records("alarm")


def test_downtime_is_a_pause_and_the_folder_is_locked(watch, run, tmp_path):
    service, times = watch(*TCP, "--state", tmp_path, *FIXED), draw_events(3000)
    service.send(lines(times[:1000]))
    service.reach(1000)
    assert "another streamhawk process" in run("tcp://:0", "--state", tmp_path, *FIXED, status=1)[1]
    assert "Address already in use" in run(service.url, status=1)[1]
    service.kill()
    service = watch(*TCP, "--state", tmp_path, *FIXED)
    service.send(lines(times[2000:]))
    record = service.stop()[None]
    assert record["n_events"] == 2000
    assert record["duration"] == pytest.approx(times[999] - times[0] + times[-1] - times[2000])
    assert not service.records("alarm")
    assert "learned with --beta 4" in run("tcp://:0", "--state", tmp_path, status=2)[1]


@pytest.mark.parametrize("form", ["messages", "table", "gzip"])
def test_standard_input(form, watch, same_model):
    times = draw_events(1000)
    table = ("id,time\n" + "".join(f"{i},{t!r}\n" for i, t in enumerate(times.tolist()))).encode()
    data = {"messages": b"junk\n" + lines(times)[:-1], "table": table, "gzip": gzip.compress(table)}[form]
    service = watch("-", *FIXED)
    service.process.stdin.write(data)
    service.process.stdin.close()
    same_model(service.finish()[None], times, **OPTIONS)


def test_gaps_on_standard_input_are_added_up(watch):
    service, times = watch("-", "--gaps", *FIXED), draw_events(1000)
    service.process.stdin.write("".join(f"{gap!r}\n" for gap in np.diff(times).tolist()).encode())
    service.process.stdin.close()
    assert service.finish()[None]["duration"] == pytest.approx(np.ptp(times), rel=0.01)


def test_sigterm_on_an_open_pipe_keeps_whole_lines_only(watch):
    service = watch("-", *FIXED)
    service.process.stdin.write(lines(draw_events(500)) + b"25")
    service.process.stdin.flush()
    assert service.stop()[None]["n_events"] == 500


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_a_file_is_read_on_from_where_it_ended(form, run, same_model, tmp_path):
    times, path = draw_events(3000), tmp_path / f"events.{form}"

    def write(times):
        table = "time\n" + "".join(f"{t!r}\n" for t in times[::-1].tolist())
        path.write_bytes(table.encode() if form == "csv" else lines(times))

    for count in (1000, 1000, 2000):
        write(times[:count])
        same_model(run(path, "--state", tmp_path / "state", *FIXED)[0][None], times[:count], **OPTIONS)
    write(times[2000:])
    assert run(path, "--state", tmp_path / "state", *FIXED)[0][None]["n_events"] == 3000


def test_a_file_with_channels_and_keys(run, tmp_path):
    rows = (f"{t!r},{'ab'[i % 2]},{'xyz'[i % 3]}\n" for i, t in enumerate(draw_events(3000).tolist()))
    (path := tmp_path / "events.csv").write_text("time,site,side\n" + "".join(rows))
    models, _ = run(path, "--key", "site", "--channel", "side", *FIXED)
    assert {key: (r["n_events"], r["channels"]) for key, r in models.items()} == dict.fromkeys(
        "ab", (1500, ["x", "y", "z"])
    )


def test_flags_override_the_config_file(run, same_model, tmp_path):
    times, config = draw_events(1000), tmp_path / "watch.toml"
    (tmp_path / "events").write_bytes(lines(times))
    config.write_text(f'source = "{tmp_path}/events"\nbeta = 9\norder = 3\nhalf_life = "10m"\njson = true\n')
    same_model(run("--config", config, "--beta", 4)[0][None], times, half_life=600, **OPTIONS)
    for text, cause in [
        ("bta = 1", "'bta' is not a setting"),
        ('every = "soon"', "not a duration"),
        ("=", "TOML"),
        ("order = false", "must not be true or false"),
        ('json = "yes"', "must be true or false"),
    ]:
        config.write_text(text)
        assert cause in run("-", "--config", config, status=2)[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "needs a SOURCE"),
        (["missing.csv"], "cannot read missing.csv"),
        (["tcp://127.0.0.1"], "needs a host and a port"),
        (["tcp://:0", "--order", "99"], "order must be"),
        (["tcp://:0", "--false-alarm", "2"], "false_alarm"),
        (["tcp://:0", "--half-life", "soon"], "not a duration"),
        (["tcp://:0", "--gaps"], "not for messages"),
        (["tcp://:0", "--count", "n", "--mark", "m"], "both"),
        (["tcp://:0", "--notify", "mqtt://127.0.0.1/a"], "http://"),
        (["tcp://:0", "--tiles", "8x6"], "udp://"),
        (["tcp://:0", "--publish", "tcp://:1"], "not a broker"),
        (["tcp://:0", "--state", __file__], "not a folder"),
    ],
)
def test_bad_usage_gives_one_line_and_status_2(arguments, cause, run):
    (line,) = [line for line in run(*arguments, status=2)[1].splitlines() if "compiling" not in line]
    assert cause in line


def test_help_needs_no_numerical_stack():
    probe = (
        "import atexit, sys; from streamhawk.cli import main;"
        "atexit.register(lambda: print('numpy' in sys.modules)); main(['watch', '--help'])"
    )
    out = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout
    assert "--half-life" in out
    assert out.endswith("False\n")


def test_a_terminal_gets_a_table_with_keys_as_text(tmp_path):
    (tmp_path / "events").write_bytes(lines(draw_events(1000), key="[red]<b>\x1b[9m"))
    leader, follower = pty.openpty()
    command = [sys.executable, "-m", "streamhawk", "watch", tmp_path / "events", *FIXED]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "140"}
    with subprocess.Popen(command, stdout=follower, stderr=follower, env=environment) as process:
        os.close(follower)
        shown = b""
        try:
            while data := os.read(leader, 65536):
                shown += data
        except OSError:  # how Linux ends a terminal
            pass
    os.close(leader)
    assert process.returncode == 0
    assert b"\x1b[9m" not in shown
    assert b'"type"' not in shown
    assert re.search(rb"\[red\]<b>.*1,?000", shown)


def test_a_camera_over_udp_names_the_tile_that_dies(watch):
    faery = need_module("faery")
    random = np.random.default_rng(0)
    events = np.zeros(6000, faery.EVENTS_DTYPE)
    events["t"] = np.sort(random.integers(0, 2_000_000, len(events)))
    events["x"], events["y"] = random.integers(0, 64, (2, len(events)))
    events = events[(events["t"] < 1_000_000) | (events["x"] < 32)]
    service = watch("udp://127.0.0.1:0", "--tiles", "2x1", "--sensor", "64x64", "--http", ":0")
    # In lots that fit the kernel's buffer, however slow the service is.
    for first in range(0, len(events), 1500):
        faery.events_stream_from_array(events[first : first + 1500], (64, 64)).to_udp(service.place)
        service.reach(min(first + 1500, len(events)))
    # A silence by the wall clock, as a slow machine makes between the lots, lies after the recording.
    alarms = service.until(lambda: [alarm for alarm in service.records("alarm") if alarm["time"] < 2])
    assert {(alarm["key"], alarm["kind"]) for alarm in alarms} == {("tile-x1-y0", "silence")}
    overview = service.json("/api/overview")
    assert (overview["grid"], overview["size"]) == ({"columns": 2, "rows": 1}, [64, 64])
    assert sum(record["n_events"] for record in service.stop().values()) == len(events)
