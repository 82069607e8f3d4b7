"""Each command of docs/recipes.md, on the message that is shown above it, among others that are no events."""

import copy
import json
import re
import shlex
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.live.servers import HttpServer, WebSocketServer
from tests.live.support import draw_events

SECTIONS = re.findall(
    r"^## (.*?)\n.*?```json\n(.*?)```\s*```sh\n(.*?)```",
    (Path(__file__).parents[2] / "docs/recipes.md").read_text("utf-8"),
    re.DOTALL | re.MULTILINE,
)
TIMES = 1_714_564_800 + 20 * draw_events(1000)


def iso(t):
    return datetime.fromtimestamp(t, UTC).isoformat()


def paris(t):
    return datetime.fromtimestamp(int(t), ZoneInfo("Europe/Paris")).replace(tzinfo=None).isoformat()


def millis(t):
    return round(t * 1000)


# The key, the field of the time, how it is written, and the changes after which the message is no event.
FEEDS = {
    "Zigbee2MQTT": ("zigbee2mqtt/hall", "last_seen", iso, [("occupancy", False), ("occupancy", None)]),
    "Home Assistant": (
        "binary_sensor.door",
        "event_data.new_state.last_changed",
        iso,
        [("event_data.old_state.state", "on"), ("event_data.new_state", None), ("event_data", {"domain": "light"})],
    ),
    "Tasmota": ("E5D80E", "Time", paris, []),
    "Frigate": ("drive", "after.frame_time", float, [("type", "update"), ("type", "end")]),
    "Binance trades": ("BTCUSDT", "data.T", millis, []),
    "Coinbase trades": ("BTC-USD", "time", iso, [("type", "heartbeat")]),
    "Wikimedia": ("enwiki", "meta.dt", iso, [("bot", True), ("type", "log")]),
    "Kafka": ("ann", "ts", millis, []),
}


def changed(message, path, value):
    inner = message = copy.deepcopy(message)
    *parents, last = path.split(".")
    for parent in parents:
        inner = inner[parent]
    inner[last] = value
    return message


def test_every_recipe_is_run():
    assert [title for title, *_ in SECTIONS] == list(FEEDS)


@pytest.mark.parametrize(("title", "sample", "command"), SECTIONS, ids=[title for title, *_ in SECTIONS])
def test_a_recipe_counts_each_event_once(title, sample, command, mosquitto, server, watch):
    key, field, write, others = FEEDS[title]
    events = [changed(json.loads(sample), field, write(t)) for t in TIMES.tolist()]
    messages = [json.dumps(one) for event in events for one in (event, *(changed(event, *other) for other in others))]
    source, *flags = shlex.split(command.replace("\\\n", "").partition("streamhawk watch")[2])
    scheme, _, rest = source.partition("://")
    path = rest.partition("/")[2]
    if scheme == "mqtt":
        broker = mosquitto()
        service = watch(f"{broker.url}/{path}", *flags, "--http", ":0")
        broker.publish((path.replace("+", "hall"), message) for message in messages)
    elif scheme == "wss":
        feed = server(WebSocketServer, [messages], n_expected=flags.count("--send"))
        service = watch(f"{feed.url}/{path}", *flags, "--http", ":0")
    elif scheme == "https":
        feed = server(HttpServer, [[f"event: message\nid: [{i}]\ndata: {text}\n\n" for i, text in enumerate(messages)]])
        service = watch(f"{feed.url}/{path}", *flags, "--http", ":0")
    else:
        service = watch(source, *flags, "--http", ":0")
        service.process.stdin.write("".join(f"{message}\n" for message in messages).encode())
        service.process.stdin.flush()
    service.reach(len(TIMES))
    models = service.stop()
    assert {key: record["n_events"] for key, record in models.items()} == {key: len(TIMES)}
    assert models[key]["duration"] == pytest.approx(np.ptp(TIMES), abs=2)
    assert models[key]["branching_ratio"] == pytest.approx(0.5, abs=0.12)
    assert not re.search("refused|--where,|--time|missing|late events", service.text)
