"""Episodes as the service's outputs tell them, and counts that arrive as messages."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from prometheus_client import generate_latest

from streamhawk.formats.messages import MessageDecoder, Reports
from streamhawk.formats.messages.counts import FeedSpreader
from streamhawk.formats.options import ReadOptions
from streamhawk.live.incidents import Incidents
from streamhawk.live.outputs.metrics import registry_of
from streamhawk.live.outputs.notify import Notifier
from tests.live.support import Run, batches, draw_events
from tests.processes import Broker
from tests.support import wait_until

CALM = draw_events(2000)
BURST = CALM[-1] + np.linspace(0.1, 2, 300)
AFTER = BURST[-1] + draw_events(600, 1)


@pytest.mark.parametrize("crash", [False, True])
def test_an_open_episode_survives_a_restart_and_ends_once(tmp_path, crash):
    first = Run(batches(np.r_[CALM, BURST], 4, key="a"), state=tmp_path, crash=crash)
    (alarm,) = first.alarms
    assert alarm["start"] == pytest.approx(BURST[0], abs=2) and alarm["observed"] > 5 * alarm["expected"] > 0

    second = Run(state=tmp_path, crash=crash)
    (going,) = second.board.overview()["open"]
    assert (going["key"], going["time"], going["end"]) == ("a", alarm["time"], None) and going["observed"] >= 300
    metrics = generate_latest(registry_of(second.board)).decode()
    assert 'streamhawk_status{key="a",status="burst"} 1.0' in metrics
    assert 'streamhawk_key_alarms_total{key="a",kind="burst"} 1.0' in metrics

    third = Run(batches(AFTER, 3, key="a"), state=tmp_path)
    (end,) = third.ends
    assert second.alarms == third.alarms == first.ends == second.ends == [] and third.models["a"]["status"] == "ok"
    assert (end["type"], end["start"]) == ("end", alarm["start"]) and end["end"] == pytest.approx(
        BURST[-1], abs=5
    )  # a bin
    assert [own["end"] for own in third.board.alarms()] == [end["end"]]


def test_the_band_holds_the_usual_counts_and_not_a_burst():
    run = Run(batches(np.r_[CALM, BURST, AFTER], 3))
    band = run.keys.get(None).stream.monitor._counted(0.0).band(1000.0, 100)
    times = np.r_[CALM, BURST, AFTER]
    counts = np.searchsorted(times, band["ends"], "right") - np.searchsorted(times, band["starts"], "right")
    assert band["observed"] * (band["ends"] - band["starts"]) == pytest.approx(counts, abs=1.01)
    is_burst = (band["ends"] > BURST[0]) & (band["starts"] < BURST[-1])
    assert np.median(band["expected"]) == pytest.approx(2, rel=0.15) and band["expected"].max() < 3
    assert (band["observed"] > band["high"])[is_burst].any()
    assert np.mean(((band["observed"] >= band["low"]) & (band["observed"] <= band["high"]))[~is_burst]) > 0.95


@pytest.fixture
def hook():
    """A webhook that first gives each of its `answers`, and then takes whatever comes."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["content-length"])))
            status = server.answers.pop(0) if server.answers else 204
            server.taken += [body] * (status == 204)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.answers, server.taken, server.url = [], [], f"http://127.0.0.1:{server.server_port}/secret"
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def broker(tmp_path):
    yield (broker := Broker(tmp_path, None))
    broker.stop()


def test_notices_are_retried_in_order_and_a_refused_one_is_counted(hook, caplog):
    hook.answers += [503, 429, 204, 404]
    notifier = Notifier(hook.url, incidents := Incidents())
    notifier.open(None)
    for number in range(3):
        notifier.end(None, json.dumps(number))
    assert "it answered 503" in wait_until(lambda: incidents.problem)
    notifier.close()
    assert (hook.taken, incidents.counts["unnotified"], incidents.problem) == ([0, 2], 1, None)
    assert "secret" not in caplog.text


def test_a_dead_heartbeat_is_posted_and_so_is_its_return(hook, watch, broker):
    statuses = broker.subscribe("out/status/pump")
    place = ("--http", "127.0.0.1:0", "--notify", hook.url, "--publish", f"{broker.url}/out", "--every", "0.1")
    service = watch("tcp://127.0.0.1:0", "--beta", "4", "--order", "1", *place)
    service.send(json.dumps({"t": (np.arange(40) * 0.5).tolist(), "key": "pump"}).encode() + b"\n")
    (alarm,) = service.until(lambda: list(hook.taken))
    assert (alarm["type"], alarm["key"], alarm["kind"], alarm["observed"]) == ("alarm", "pump", "silence", 0)
    service.until(lambda: [model["status"] for model in service.json("/models")] == ["silence"])
    assert not re.search(r"^streamhawk_intensity", service.get("/metrics")[1], re.MULTILINE)
    service.until(lambda: [json.loads(message.payload)["status"] for message in statuses][-1:] == ["silence"])
    later = broker.subscribe("out/status/#")
    (kept,) = wait_until(lambda: list(later))
    assert kept.retain and json.loads(kept.payload)["episodes"][0]["start"] == alarm["start"]

    service.send(json.dumps({"t": (30 + np.arange(40) * 0.5).tolist(), "key": "pump"}).encode() + b"\n")
    end = service.until(lambda: hook.taken[1:])[0]
    assert (end["type"], end["time"]) == ("end", alarm["time"]) and end["end"] == pytest.approx(30, abs=0.6)
    service.stop()
    assert {record["type"] for record in map(json.loads, service.out)} == {"alarm", "model"}


def spread(messages):
    refused = []
    decoder = MessageDecoder(ReadOptions(count="n"), Reports(refuse=refused.append))
    spreader, parts = FeedSpreader("n", refused.append), []
    for message in messages:
        decoder.add([json.dumps(message).encode()])
        parts += [own for part in decoder.take() for own in spreader.spread(part)]
    return np.concatenate([part.chunk.times for part in parts]), refused


def test_counts_fill_their_intervals_and_leave_out_those_that_are_missing():
    counts = {0: 5, 60: 7, 120: 0, 180: 40, 600: 3, 660: 2}
    times, refused = spread({"t": t, "n": n} for t, n in counts.items())
    assert not refused and np.all(np.diff(times) >= 0)
    assert np.bincount((times // 60).astype(int)).tolist() == [counts.get(60 * k, 0) for k in range(12)]
    dates, _ = spread({"t": f"2024-05-01T10:0{minute}:00Z", "n": "4"} for minute in range(3))
    assert np.unique(dates.astype("M8[m]"), return_counts=True)[1].tolist() == [4, 4, 4]


def test_bad_and_repeated_counts_are_refused_and_jitter_keeps_the_order():
    good = [{"t": 60 * k + (k * 7) % 5, "n": 100} for k in range(20)]
    bad = [{"t": 1300, "n": n} for n in (-1, 1.5, 1e9, None, "many")]
    times, refused = spread([*good[:9], good[8], *bad, *good[9:]])
    assert len(times) == 2000 and np.all(np.diff(times) >= 0)
    assert len(refused) == 6 and all("count" in reason for reason in refused)


def test_a_feed_of_counts_is_learned(watch):
    service = watch("tcp://127.0.0.1:0", "--count", "n", "--beta", "4", "--order", "1")
    service.send(b"".join(b'{"t": %d, "n": 20}\n' % (10 * k) for k in range(50)))
    model = service.stop()[None]
    assert (model["n_events"], model["rate"]) == (1000, pytest.approx(2, rel=0.02))
