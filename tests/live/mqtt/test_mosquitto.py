"""The service against a real Mosquitto."""

import asyncio
import json
import os
import random
import resource
import socket
import subprocess
import sys
import threading
import time
from contextlib import aclosing, closing
from pathlib import Path

import numpy as np
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamhawk import HawkesIdentifier, aio
from streamhawk.api import checkpoint
from streamhawk.cli import main
from streamhawk.live.addresses import ConnectOptions, parse_url
from streamhawk.live.incidents import Incidents
from streamhawk.live.mqtt.connection import Connector
from streamhawk.live.mqtt.outbox import Message, Outbox
from streamhawk.live.mqtt.publisher import Publisher
from streamhawk.live.sources import mqtt
from streamhawk.live.sources.base import MessageOptions
from streamhawk.live.sources.choose import choose_source
from streamhawk.live.storage.database import Database
from streamhawk.live.storage.journal import Journal
from streamhawk.live.storage.schema import Snapshot
from tests.live.support import draw_events
from tests.support import PATIENCE, free_port, need, need_module, wait_until

ROOT = Path(__file__).parents[3]
OPTIONS = {"beta": 4.0, "order": 3, "loss": "least-squares"}
FIXED = ("--beta", 4, "--order", 3, "--loss", "least-squares", "--on-change", "continue", "--http", ":0")


def stored_identifiers(folder):
    store = Database(folder)
    snapshots = [store.decode(data, Snapshot) for data in store.streams()]
    store.close()
    return {snapshot.summary.key: checkpoint.loads(snapshot.monitor).identifier for snapshot in snapshots}


def without_acknowledgements(folder):
    """The environment of a service whose acknowledgements never reach the broker."""
    (folder / "sitecustomize.py").write_text("import paho.mqtt.client as c\nc.Client.ack = lambda *_: 0\n")
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}


@pytest.mark.parametrize(("version", "numbered"), [("5", True), ("5", False), ("3.1.1", False)])
def test_five_kills_lose_no_event_and_count_none_twice(version, numbered, mosquitto, watch, tmp_path):
    broker, dice = mosquitto(), random.Random()
    # Whole ticks give equal payloads, which only their packet ids can tell apart.
    streams = {"plant/a": draw_events(6000, 1), "plant/b": np.floor(draw_events(6000, 2) * 4) / 4}
    messages = [
        (topic, json.dumps({"t": times[i], "seq": i} if numbered else times[i]))
        for i in range(6000)
        for topic, times in streams.items()
    ]
    arguments = (f"{broker.url}/plant/#", "--state", tmp_path, "--mqtt-version", version, *FIXED)
    for lot in range(5):
        service = watch(*arguments)
        before = service.json("/api/overview")["n_events"]
        sender = threading.Thread(target=broker.publish, args=(messages[lot * 2000 : (lot + 1) * 2000],))
        sender.start()
        service.reach(before + 1)
        time.sleep(dice.uniform(0, 0.15))
        service.kill()
        sender.join()
    broker.publish(messages[10_000:])
    service = watch(*arguments)
    service.reach(12_000)
    assert {key: record["n_events"] for key, record in service.stop().items()} == dict.fromkeys(streams, 6000)
    assert "late" not in service.text
    for key, stored in stored_identifiers(tmp_path).items():
        whole = HawkesIdentifier(**OPTIONS)
        whole.update_many(streams[key])
        for name in ("rate", "mean", "cross", "state", "gram"):
            expected = getattr(whole.statistics, name)
            np.testing.assert_allclose(getattr(stored.statistics, name), expected, rtol=1e-9, atol=1e-9)


def test_messages_that_were_stored_but_not_acknowledged_are_not_counted_again(mosquitto, watch, tmp_path):
    """The worst moment for a crash, made certain. Equal payloads leave only the packet ids to go by."""
    broker = mosquitto()
    arguments = (f"{broker.url}/door", "--state", tmp_path / "state", "--arrival-time", *FIXED)
    service = watch(*arguments, env=without_acknowledgements(tmp_path))
    broker.publish([("door", "OPEN")] * 300)
    service.reach(300)
    service.kill()
    broker.publish([("door", "OPEN")] * 200)
    service = watch(*arguments)
    service.reach(500)
    assert service.incidents("redelivered") == 300
    assert service.stop()["door"]["n_events"] == 500


def test_a_long_backlog_of_lost_acknowledgements_is_not_counted_again(mosquitto, watch, tmp_path):
    """Once it has a backlog, Mosquitto 2.0.11 sends this many ahead whatever the window."""
    broker, count = mosquitto("allow_anonymous true\nmax_queued_messages 1000000\nmax_inflight_messages 65535"), 60_000
    arguments = (f"{broker.url}/in", "--state", tmp_path / "state", "--mqtt-version", "3.1.1", *FIXED)
    payloads = list(map(repr, draw_events(count + 1000).tolist()))
    service = watch(*arguments, env=without_acknowledgements(tmp_path))
    broker.flood("in", payloads[:count])
    service.reach(count)
    service.kill()
    broker.flood("in", payloads[count:])
    service = watch(*arguments)
    service.reach(count + 1000)
    assert service.incidents("redelivered") == count
    assert service.stop()["in"]["n_events"] == count + 1000


def test_properties_that_paho_cannot_read_block_nothing(mosquitto, watch, tmp_path):
    broker, properties = mosquitto(), Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("note", "\ufeff" + "x" * 200)
    service = watch(f"{broker.url}/in", "--state", tmp_path, *FIXED)
    broker.client().publish("in", json.dumps(draw_events(100).tolist()), 1, properties=properties)
    service.reach(100)
    assert service.incidents("disconnected") == 0


def test_publishing_keeps_to_what_the_broker_allows(mosquitto, watch):
    broker = mosquitto("max_qos 0\nallow_anonymous true\nretain_available false\nmax_packet_size 3000")
    heard, times = broker.subscribe("out/model/#"), draw_events(2000).tolist()
    service = watch("tcp://:0", "--publish", f"{broker.url}/out", "--every", "0", *FIXED)
    service.send(json.dumps({"key": "large", "t": times, "channel": list("abcdefghijklmnopqrst" * 100)}).encode())
    service.logged("too large for the broker")
    service.send(json.dumps({"key": "small", "t": times}).encode())
    assert wait_until(lambda: heard)[0].topic == "out/model/small"
    assert service.incidents("disconnected") == 0


@pytest.mark.parametrize("setting", ["message_size_limit", "max_packet_size"])
@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_message_over_the_limit_jams_no_other_and_repeats_none(setting, version, mosquitto):
    broker, refusals = mosquitto(f"allow_anonymous true\n{setting} 3000"), []
    heard, outbox = broker.subscribe("#"), Outbox(refusals.append)
    for number in range(300):
        outbox.put(Message("large", b"x" * 5000) if number % 100 == 50 else Message("small", b"%d" % number))
    connector = Connector(parse_url(f"{broker.url}/"), ConnectOptions(mqtt_version=version))
    with closing(Publisher(connector, outbox, lambda problem: None)) as publisher:
        assert publisher.wait_until(0, PATIENCE)
    wait_until(lambda: len(heard) >= 297)
    assert [int(message.payload) for message in heard] == [number for number in range(300) if number % 100 != 50]
    # Under 3.1.1 Mosquitto acknowledges a message over message_size_limit, and drops it.
    assert len(refusals) == (0 if (setting, version) == ("message_size_limit", "3.1.1") else 3)
    assert all("message_size_limit" in reason for reason in refusals)


def test_publishing_does_not_evict_a_subscriber_whose_client_id_is_its_user_name(mosquitto, watch, tmp_path):
    broker, times = mosquitto("allow_anonymous true\nuse_username_as_clientid true"), draw_events(1500).tolist()
    broker.user = "sensor"
    heard, url = broker.subscribe("out/model/in"), broker.url.replace("//", "//hawk@")
    publish = ("--publish", f"{url.replace('127.0.0.1', 'localhost')}/out", "--every", "0")
    for first, last in ((0, 500), (1000, 1500)):
        service = watch(f"{url}/in", "--state", tmp_path, *publish, *FIXED)
        broker.publish(("in", repr(t)) for t in times[first:last])
        wait_until(lambda n=last: heard and json.loads(heard[-1].payload)["n_events"] == n)
        broker.publish([("in", json.dumps(times[last : last + 1]))])
        service.reach(min(last + 1, 1500))
        record = service.stop()["in"]
        wait_until(lambda record=record: json.loads(heard[-1].payload) == record)
        assert "lost the connection" not in service.text
        broker.publish(("in", repr(t)) for t in times[last + 1 : 1000])
    assert record["n_events"] == 1500


@pytest.mark.parametrize(
    ("old", "new", "version"), [("in/#", "in/door", "5"), ("in/door", "+/door", "5"), ("in/#", "+/door", "3.1.1")]
)
def test_an_old_subscription_adds_nothing_and_is_ended(old, new, version, mosquitto, watch, same_model, tmp_path):
    broker, times = mosquitto(), np.floor(draw_events(900) * 4) / 4
    settings = ["-p", str(broker.port), "-h", "127.0.0.1", "-i", "hawk", "-c", "-q", "1", "-E", "-t", old]
    subprocess.run([need("mosquitto_sub", "mosquitto-clients"), *settings], check=True)
    messages = [(topic, repr(t)) for t in times.tolist() for topic in ("in/door", "in/window")]
    broker.publish(messages[:200])
    service = watch(
        f"{broker.url}/{new}", "--client-id", "hawk", "--state", tmp_path, "--mqtt-version", version, *FIXED
    )
    broker.publish(messages[200:1000])
    service.reach(500)
    n_foreign = service.incidents("foreign")
    broker.publish(messages[1000:])
    service.reach(900)
    assert service.incidents("foreign") == n_foreign > 0
    models = service.stop()
    assert list(models) == ["in/door"]
    same_model(models["in/door"], times, **OPTIONS)


def test_a_shared_subscription_puts_a_warning_on_every_model(mosquitto, watch):
    broker = mosquitto()
    service = watch(f"{broker.url}/$share/hawks/in", *FIXED)
    broker.publish([("in", json.dumps(draw_events(500).tolist()))])
    service.reach(500)
    warning = service.stop()["in"]["warnings"][0]
    assert "subscription is shared" in warning
    assert warning in service.text


def test_a_broker_restart_is_survived(mosquitto, watch, same_model, tmp_path):
    broker, times = mosquitto(), draw_events(3000)
    service = watch(f"{broker.url}/in", "--state", tmp_path, "--publish", f"{broker.url}/out", *FIXED)
    broker.publish(("in", repr(t)) for t in times[:1500].tolist())
    broker.stop()
    service.until(lambda: service.get("/healthz")[0] == 503)
    broker.start()
    broker.publish(("in", repr(t)) for t in times[1500:].tolist())
    service.reach(3000)
    service.until(lambda: service.get("/healthz") == (200, "ok\n"))
    same_model(service.stop()["in"], times, **OPTIONS)
    retained = broker.subscribe("out/model/in")
    assert json.loads(wait_until(lambda: retained)[0].payload) == service.records("model")[-1]


def test_a_lost_session_is_a_pause(mosquitto, watch):
    broker, times = mosquitto("allow_anonymous true"), draw_events(2000)
    service = watch(f"{broker.url}/in", *FIXED)
    broker.publish(("in", repr(t)) for t in times[:800].tolist())
    service.reach(800)
    broker.stop()
    broker.start()
    service.logged("^connected again")
    broker.publish(("in", repr(t)) for t in times[1200:].tolist())
    service.reach(1600)
    observed = times[799] - times[0] + times[-1] - times[1200]
    assert service.stop()["in"]["duration"] == pytest.approx(observed)


def test_models_are_retained_alarms_published_and_neither_consumed(mosquitto, watch):
    broker, times = mosquitto(), draw_events(3000)
    broker.publish([("old", "1e6")], retain=True)
    alarms = broker.subscribe("hawk/alarm/#")
    arguments = ("--publish", f"{broker.url}/hawk", "--every", "0.1", "--time", "time", "--mqtt-version", "3.1.1")
    service = watch(f"{broker.url}/#", *arguments, *FIXED)
    burst = times[-1] + np.arange(1, 200) * 1e-3
    broker.publish([("in", json.dumps({"time": [*times, *burst], "key": "a+#\0"}))])
    burst_alarm = wait_until(lambda: [alarm for alarm in alarms if b'"burst"' in alarm.payload])[0]
    assert burst_alarm.topic == "hawk/alarm/a%2B%23%00"
    assert json.loads(burst_alarm.payload) in service.until(lambda: service.records("alarm"))
    service.until(lambda: service.records("model"))
    broker.publish([("in", "junk")])  # comes after our own records, so they have been heard by then
    service.until(lambda: service.incidents("malformed"))
    assert (service.incidents("malformed"), service.incidents("retained")) == (1, 1)
    assert list(last := service.stop()) == ["a+#\0"]
    models = broker.subscribe("hawk/model/#")
    assert wait_until(lambda: models)[0].retain
    assert json.loads(models[0].payload) == last["a+#\0"]


def test_bad_messages_are_acknowledged_and_other_streams_go_on(mosquitto, watch, same_model, tmp_path):
    broker, times = mosquitto(), draw_events(500)
    arguments = ("--state", tmp_path / "state", "--max-message", 100_000, "--max-keys", 2, "--mqtt-version", "3.1.1")
    service = watch(f"{broker.url}/#", *arguments, *FIXED)
    bad = [b"{", b"\xff\xfe", b'{"x":' + b"[" * 50_000, b'{"t": NaN}'] * 20 + [b"1" * 200_000]
    broker.publish([("good", repr(times[0].item())), ("../x", "1"), ("third", "1")])
    broker.publish([("good", payload) for payload in bad] + [("good", repr(t)) for t in times[1:].tolist()])
    service.reach(501)
    assert [service.incidents(reason) for reason in ("malformed", "oversized", "too_many_keys")] == [80, 1, 1]
    same_model(service.stop()["good"], times, **OPTIONS)
    assert len(service.log) < 10
    assert [path.name for path in tmp_path.rglob("*")] == ["state", "state.db"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit a running process")
def test_a_full_disk_stops_acknowledgements_and_loses_nothing(mosquitto, watch, same_model, tmp_path):
    broker, times = mosquitto(), draw_events(3000)
    arguments = (f"{broker.url}/in", "--state", tmp_path, *FIXED)
    service = watch(*arguments)

    def publish(first, last):
        broker.publish(("in", repr(t)) for t in times[first:last].tolist())

    def allow(size):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    publish(0, 1000)
    service.reach(1000)
    allow(1)
    publish(1000, 2000)
    service.logged("disk is full.*nothing is acknowledged")
    assert service.get("/healthz")[0] == 503
    allow(resource.RLIM_INFINITY)
    service.reach(2000)
    assert service.get("/healthz")[0] == 200
    allow(1)
    publish(2000, 3000)
    service.until(lambda: service.get("/healthz")[0] == 503)
    service.process.terminate()
    assert service.wait() == 1
    service = watch(*arguments)
    service.reach(3000)
    same_model(service.stop()["in"], times, **OPTIONS)


def test_topics_as_channels_and_a_changed_topic(mosquitto, watch, tmp_path):
    broker, times = mosquitto(), draw_events(1000).tolist()
    arguments = ("--state", tmp_path, "--channel", "@topic", *FIXED)
    watch(f"{broker.url}/old/#", *arguments).stop()
    service = watch(f"{broker.url}/new/+", *arguments)
    broker.publish([("old/x", "0"), *((f"new/{'ab'[i % 3 > 0]}", repr(t)) for i, t in enumerate(times))])
    service.reach(1000)
    record = service.stop()[None]
    assert (record["channels"], record["n_events"]) == (["new/a", "new/b"], 1000)


@pytest.fixture
def guarded(mosquitto, identity, tmp_path):
    """A broker with TLS and a password."""
    (certificate, key), users = identity, tmp_path / "users"
    subprocess.run([need("mosquitto_passwd", "mosquitto"), "-b", "-c", users, "ann", "s3cr@t"], check=True)
    broker = mosquitto(f"certfile {certificate}\nkeyfile {key}\npassword_file {users}")
    return f"127.0.0.1:{broker.port}", str(certificate)


def test_tls_with_a_password_from_the_environment_or_a_file(guarded, watch, tmp_path, capsys):
    endpoint, certificate = guarded
    environment = {**os.environ, "STREAMHAWK_MQTT_PASSWORD": "s3cr@t"}
    service = watch(f"mqtts://ann@{endpoint}/in", "--ca-file", certificate, *FIXED, env=environment)
    (tmp_path / "password").write_text("s3cr@t\n")
    login = ["--username", "ann", "--password-file", str(tmp_path / "password"), "--ca-file", certificate]
    assert main(["simulate", "--duration", "3000", "--to", f"mqtts://{endpoint}/in", *login]) == 0
    sent = int(capsys.readouterr().err.split("sent ")[1].split()[0].replace(",", ""))
    service.reach(sent)
    assert "s3cr" not in service.get("/api/overview")[1]
    assert service.stop()["in"]["n_events"] == sent
    assert "s3cr" not in service.text


def test_a_wrong_host_password_or_topic_gives_one_line(guarded, capsys):
    endpoint, certificate = guarded
    trust = ["--ca-file", certificate]
    for arguments, status, cause in [
        ([f"mqtt://ann:hunter2@127.0.0.1:{free_port()}/in"], 1, "Connection refused"),
        ([f"mqtts://ann:hunter2@{endpoint}/in", *trust], 1, "refused user 'ann'"),
        ([f"mqtts://ann:hunter2@{endpoint}/in", *trust, "--mqtt-version", "3.1.1"], 1, "refused user 'ann'"),
        ([f"mqtts://{endpoint}/in", *trust], 1, "no user name"),
        ([f"mqtts://ann:hunter2@{endpoint}/in"], 1, "certificate is not trusted"),
        ([f"mqtt://ann:hunter2@{endpoint}/in"], 1, "mqtts://"),
        ([f"mqtts://ann:hunter2@{endpoint}/a/#/b"], 2, "# must come last"),
        ([f"mqtts://ann:hunter2@{endpoint}"], 2, "names no topic"),
        ([f"mqtts://ann:1/hunter2@{endpoint}/in"], 2, "%2F"),
        ([f"mqqt://ann:hunter2@{endpoint}/in"], 2, "not an address"),
        (["-", f"mqtt://ann:hunter2@{endpoint}/in"], 2, "unrecognized"),
    ]:
        assert main(["watch", *arguments]) == status
        (line,) = [line for line in capsys.readouterr().err.splitlines() if "compiling" not in line]
        assert cause in line
        assert "hunter2" not in line


@pytest.mark.parametrize("tls", ["tlsv1.2", "tlsv1.3"])
def test_a_missing_client_certificate_is_named(tls, mosquitto, identity, capsys):
    certificate, key = map(str, identity)
    files = f"certfile {certificate}\nkeyfile {key}\ncafile {certificate}"
    broker = mosquitto(f"allow_anonymous true\n{files}\nrequire_certificate true\ntls_version {tls}")
    simulate = ["simulate", "--duration", "9", "--to", f"mqtts://127.0.0.1:{broker.port}/in", "--ca-file", certificate]
    assert main(simulate) == 1
    assert "--cert-file" in capsys.readouterr().err
    assert main([*simulate, "--cert-file", certificate, "--key-file", key]) == 0


@pytest.mark.parametrize("scheme", ["mqtt+ws", "mqtt+wss"])
def test_mqtt_over_websocket(scheme, mosquitto, identity, watch, same_model, capsys, tmp_path):
    port, times = free_port(), draw_events(3000)
    tls = "certfile {}\nkeyfile {}".format(*identity) * scheme.endswith("wss")
    listener = f"listener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n{tls}"
    broker = mosquitto(f"allow_anonymous true\nmax_queued_messages 100000\n{listener}")
    heard, url, trust = (
        broker.subscribe("out/model/in"),
        f"{scheme}://127.0.0.1:{port}",
        ("--ca-file", str(identity[0])),
    )
    service = watch(f"{url}/in", "--publish", f"{url}/out", "--state", tmp_path, *trust, *FIXED)
    broker.flood("in", list(map(repr, times[:2000].tolist())))
    broker.publish([("in", json.dumps(times[2000:].tolist()) + " " * 200_000)])
    service.reach(3000)
    same_model(record := service.stop()["in"], times, **OPTIONS)
    wait_until(lambda: heard and json.loads(heard[-1].payload) == record)
    assert main(["watch", f"mqtt+ws://127.0.0.1:{broker.port}/in"]) == 1
    assert "check the port" in capsys.readouterr().err


def test_aio_ignores_a_retained_message(mosquitto):
    aiomqtt = need_module("aiomqtt")
    broker, times = mosquitto(), 1e4 + draw_events(1000)
    broker.publish([("in", "9000")], retain=True)

    async def program():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            await client.subscribe("in", qos=1)
            await client.publish("in", json.dumps(times.tolist()), qos=1)
            async with aclosing(aio.models(client.messages, every=0, **OPTIONS)) as updates:
                return await anext(update.model async for update in updates if update.model)

    model = asyncio.run(asyncio.wait_for(program(), 600))
    assert model.n_events <= 1000
    assert model.duration <= np.ptp(times) + 1e-6


def test_a_topic_that_stays_empty_gives_a_hint(mosquitto, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "_HINT_SECONDS", 0)
    caplog.set_level("INFO", "streamhawk")
    source = choose_source(f"{mosquitto().url}/typo/#", MessageOptions(), Incidents())
    with closing(Database(None)) as store:
        source.open(Journal(store, {}))
    source.start()
    try:
        wait_until(lambda: "no message yet on 'typo/#'" in caplog.text)
    finally:
        source.stop()
        source.close()


def test_an_unknown_host_gives_one_line(monkeypatch, capsys):
    def not_found(*_):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", not_found)
    assert main(["watch", "mqtt://broker.invalid/in"]) == 1
    assert capsys.readouterr().err.endswith("1883: the host name was not found (Name or service not known)\n")


def test_the_aiomqtt_example(mosquitto):
    need_module("aiomqtt")
    broker, times = mosquitto(), draw_events(2000).tolist()
    command = [sys.executable, "-u", ROOT / "examples/aiomqtt_models.py", "127.0.0.1", str(broker.port), "in/#"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as example:
        try:
            assert example.stdout.readline().startswith("subscribed")
            broker.publish(("in/a", repr(t)) for t in times)
            line = next(line for line in example.stdout if "2000 events" in line)
        finally:
            example.kill()
    assert line.startswith("in/a")
    assert float(line.split()[-1]) == pytest.approx(0.5, abs=0.1)


def test_a_client_error_reaches_the_program_after_the_last_models(mosquitto):
    aiomqtt = need_module("aiomqtt")
    broker, counts = mosquitto(), []

    async def program():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            await client.subscribe("in", qos=1)
            await client.publish("in", json.dumps({"t": draw_events(500).tolist()}), qos=1)
            async for update in aio.models(client.messages, every=0, **OPTIONS):
                if update.model is not None:
                    counts.append(update.model.n_events)
                    broker.stop()

    with pytest.raises(aiomqtt.MqttError):
        asyncio.run(asyncio.wait_for(program(), 600))
    assert counts[1:] and counts[-1] == 500


def test_the_deployed_configuration_runs(mosquitto, watch, tmp_path):
    """Only the port and the paths differ from deploy/."""
    settings = (ROOT / "deploy/mosquitto.conf").read_text().splitlines()
    broker = mosquitto("\n".join(s for s in settings if not s.startswith(("listener", "persistence_location"))))
    config = (ROOT / "deploy/streamhawk.toml").read_text()
    for theirs, ours in (("1883", broker.port), ("/var/lib/streamhawk", tmp_path / "state"), ("9180", 0)):
        assert theirs in config
        config = config.replace(theirs, str(ours))
    (tmp_path / "streamhawk.toml").write_text(config)
    watch("--config", tmp_path / "streamhawk.toml").stop()
    # More than Mosquitto would queue by default, sent while the service is down, and kept over a restart.
    broker.flood("events/a", list(map(repr, draw_events(3000).tolist())))
    broker.stop()
    broker.start()
    service = watch("--config", tmp_path / "streamhawk.toml")
    service.reach(3000)
    assert service.stop()["events/a"]["n_events"] == 3000
