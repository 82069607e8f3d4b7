"""How fast ``streamhawk watch`` takes events in, and how much memory it keeps. Linux only.

python benchmarks/live.py mqtt               beside a bare paho subscriber; needs mosquitto
python benchmarks/live.py tcp                beside a loop that only parses the same bytes
python benchmarks/live.py nested             nested fields and a filter beside plain messages, on both
python benchmarks/live.py keys [--soak 600]  memory with 1,000 keys

Every run is the real command with a state folder, timed until /metrics has counted the last event.
"""

import argparse
import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

import streamhawk as sh

PROCESS = sh.HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2, 6, 16])
FIXED = ("--beta", "5", "--order", "5")
WARM = 5000


def events(count: int, seed: int = 0) -> list[float]:
    return PROCESS.simulate(count / 5 * 1.1 + 500, seed=seed)[:count].round(7).tolist()


class Watch:
    def __init__(self, process: subprocess.Popen, log: Path) -> None:
        self.process = process
        while not (ready := re.search(r"^ready: watching ([^\s,]+)", log.read_text(), re.MULTILINE)):
            if process.poll() is not None:
                sys.exit(log.read_text())
            time.sleep(0.005)
        self.ready_at, self.url = time.perf_counter(), ready[1]
        self.web = re.findall(r"serving (\S+)", log.read_text())[0]

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", int(self.url.rpartition(":")[2])))

    def n_events(self) -> float:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{self.web}metrics") as answer:
            return sum(map(float, re.findall(r"^streamhawk_events_total\S+ (\S+)", answer.read().decode(), re.M)))

    def reach(self, count: int, step: float = 0.05) -> None:
        while self.n_events() < count:
            time.sleep(step)

    def processor_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def megabytes(self, field: str = "VmRSS") -> float:
        return int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) / 1000


@contextmanager
def watching(source: str, folder: Path, *flags: str) -> Iterator[Watch]:
    command = [sys.executable, "-m", "streamhawk", "watch", source, "--http", ":0", "--state", folder / "state"]
    with (folder / "log").open("w") as log, (folder / "out").open("w") as out:
        process = subprocess.Popen([*command, *flags], stdout=out, stderr=log)
    try:
        yield Watch(process, folder / "log")
    finally:
        process.terminate()
        process.wait()


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def broker(folder: Path) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "mosquitto.conf").write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 10000000\n"
    )
    program = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
    process = subprocess.Popen([program, "-c", folder / "mosquitto.conf"], stderr=subprocess.DEVNULL)
    try:
        time.sleep(1)
        yield port
    finally:
        process.terminate()
        process.wait()


def publish(port: int, messages: list[str]) -> None:
    """Send bare MQTT 3.1.1 packets at QoS 1, since paho would take longer over this than the whole benchmark."""
    with socket.create_connection(("127.0.0.1", port)) as line, line.makefile("rb") as answers:
        line.sendall(b"\x10\x0c\0\4MQTT\4\2\0\0\0\0")
        answers.read(4)
        for first in range(0, len(messages), 1000):
            lot = enumerate(messages[first : first + 1000], 1)
            bodies = [b"\0\x08events/a%b%b" % (packet_id.to_bytes(2), text.encode()) for packet_id, text in lot]
            line.sendall(b"".join(bytes([0x32, len(body)]) + body for body in bodies))
            answers.read(4 * len(bodies))


def bare_subscriber(port: int, count: int) -> float:
    """Join a lasting session, count messages, and return the seconds that it took."""
    client, heard = Client(CallbackAPIVersion.VERSION2, "bare", protocol=MQTTv5), []
    client.on_message = lambda _client, _data, _message: heard.append(None)
    client.on_subscribe = lambda *_: heard.append(None)
    properties = Properties(PacketTypes.CONNECT)
    properties.SessionExpiryInterval, properties.ReceiveMaximum = 3600, 30_000
    began = time.perf_counter()
    client.connect("127.0.0.1", port, clean_start=False, properties=properties)
    client.subscribe("events/#", 1)
    while len(heard) <= count:
        client.loop()
    seconds = time.perf_counter() - began
    client.disconnect()
    return seconds


def mqtt(count: int) -> None:
    """Both drain the same backlog, so that the publisher's speed limits neither."""
    times = events(count)
    with scratch() as folder, broker(folder) as port:
        url = f"mqtt://127.0.0.1:{port}/events/#"
        bare_subscriber(port, 0)
        with watching(url, folder):
            pass
        publish(port, [f'{{"t": {t}}}' for t in times])
        spent = time.process_time()
        bare = count / bare_subscriber(port, count)
        spent = time.process_time() - spent
        with watching(url, folder) as watch:
            before = watch.processor_seconds()
            watch.reach(count)
            ours, cost = count / (time.perf_counter() - watch.ready_at), watch.processor_seconds() - before
    print(f"MQTT, QoS 1, one event a message: {ours:,.0f}/s, {ours / bare:.0%} of bare paho's {bare:,.0f}/s")
    print(f"  target 70%; for a second of processor time, {count / cost:,.0f} against {count / spent:,.0f}")


def tcp(name: str, target: int, lines: list[str], count: int, warm: int, *flags: str) -> None:
    """The first line, of ``warm`` events, is not timed: it loads the solver and the compiled loops."""
    data = "".join(f"{line}\n" for line in lines[1:]).encode()
    began = time.perf_counter()
    for line in data.splitlines():
        json.loads(line)
    bare = count / (time.perf_counter() - began)
    with scratch() as folder, watching("tcp://127.0.0.1:0", folder, *flags) as watch, watch.connect() as line:
        line.sendall(f"{lines[0]}\n".encode())
        watch.reach(warm)
        time.sleep(4)
        began, before = time.perf_counter(), watch.processor_seconds()
        line.sendall(data)
        watch.reach(warm + count)
        ours, cost = count / (time.perf_counter() - began), watch.processor_seconds() - before
    print(f"TCP, {name}: {ours:,.0f} events/s, {ours / bare:.0%} of json.loads alone ({bare:,.0f}/s)")
    print(f"  target {target:,}/s; for a second of processor time, {count / cost:,.0f}")


def tcp_all(count: int) -> None:
    times, warm = events(2000 + 5 * count), 2000
    first = json.dumps({"t": times[:warm]})
    single = [first, *(f'{{"t": {t}}}' for t in times[warm : warm + count])]
    tcp("one event a line, default settings", 200_000, single, count, warm)
    batched = [first, *(json.dumps({"t": times[i : i + 1000]}) for i in range(warm, len(times), 1000))]
    tcp("batches of 1,000, fixed β and order", 2_000_000, batched, 5 * count, warm, *FIXED)
    tcp("the same, least squares", 2_000_000, batched, 5 * count, warm, *FIXED, "--loss", "least-squares")


def cost_on_mqtt(messages: list[str], count: int, *flags: str) -> float:
    """Return the service's processor seconds for ``count`` events, after the first few, which load the solver."""
    with (
        scratch() as folder,
        broker(folder) as port,
        watching(f"mqtt://127.0.0.1:{port}/events/#", folder, *flags) as watch,
    ):
        return cost_of(watch, partial(publish, port), messages, count)


def cost_on_tcp(messages: list[str], count: int, *flags: str) -> float:
    with scratch() as folder, watching("tcp://127.0.0.1:0", folder, *flags) as watch, watch.connect() as line:
        return cost_of(watch, lambda lines: line.sendall("\n".join([*lines, ""]).encode()), messages, count)


def cost_of(watch: Watch, send: Callable[[list[str]], object], messages: list[str], count: int) -> float:
    send(messages[:WARM])
    time.sleep(5)
    before = watch.processor_seconds()
    send(messages[WARM:])
    watch.reach(count, step=0.2)
    return watch.processor_seconds() - before


def nested(n_messages: int, n_lines: int) -> None:
    """Every message passes the filter, which is the dearest case. The best of three turns counts."""
    flags = ("--time", "data.at", "--key", "data.site", "--where", "data.kind=open")
    for name, cost, count in (("MQTT", cost_on_mqtt, n_messages), ("TCP", cost_on_tcp, n_lines)):
        times = events(count)
        plain = [f'{{"t": {t}}}' for t in times]
        deep = [f'{{"data": {{"at": {t}, "site": "door", "kind": "open"}}}}' for t in times]
        turns = [(cost(plain, count), cost(deep, count, *flags)) for _ in range(3)]
        flat, filtered = (count - WARM) / np.min(turns, axis=0)
        print(
            f"{name}, for a second of processor time: {filtered:,.0f} nested and filtered messages, {flat:,.0f} plain"
        )
        print(f"  a loss of {1 - filtered / flat:.0%}; target at most 33%")


def keys(n_keys: int, soak: float) -> None:
    """Every key is first taken past its warm-up, then gets five events a second."""
    warm, rate = 4500, 5
    times = events(warm + rate * int(soak))
    with scratch() as folder, watching("tcp://127.0.0.1:0", folder) as watch, watch.connect() as line:

        def send(first: int, last: int) -> None:
            stamps = json.dumps(times[first:last])
            line.sendall("".join(f'{{"key":"k{key}","t":{stamps}}}\n' for key in range(n_keys)).encode())

        began = time.perf_counter()
        send(0, warm)
        watch.reach(n_keys * warm, step=2)
        seconds = time.perf_counter() - began
        print(f"{n_keys:,} keys, {warm:,} events each: {seconds:.0f} s, {watch.megabytes():.0f} MB")
        began, sizes = time.perf_counter(), []
        for second in range(int(soak)):
            send(warm + rate * second, warm + rate * (second + 1))
            time.sleep(max(0, began + second + 1 - time.perf_counter()))
            sizes.append(watch.megabytes())
        watch.reach(n_keys * len(times), step=1)
        fifths = ", ".join(f"{part.mean():.0f}" for part in np.array_split(sizes, 5) if len(part))
        disk = sum(path.stat().st_size for path in (folder / "state").iterdir()) / 1e6
        print(f"soak of {soak:g} s, mean MB in each fifth: {fifths}; peak {watch.megabytes('VmHWM'):.0f} MB")
        print("  target: flat, and under 1,000 MB")
        print(f"behind at the end: {time.perf_counter() - began - soak:.1f} s; state folder: {disk:.0f} MB")
        began = time.perf_counter()
        watch.process.terminate()
        watch.process.wait()
        print(f"SIGTERM to exit, with a last model for every key: {time.perf_counter() - began:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("which", choices=("mqtt", "tcp", "nested", "keys"))
    parser.add_argument("--messages", type=int, default=200_000, help="for MQTT")
    parser.add_argument("--lines", type=int, default=2_000_000, help="for TCP")
    parser.add_argument("--keys", type=int, default=1000)
    parser.add_argument("--soak", type=float, default=20, metavar="SECONDS")
    args = parser.parse_args()
    monitor = sh.Monitor()  # so that compiling is not timed
    monitor.update_many(events(10_000))
    if args.which == "mqtt":
        mqtt(args.messages)
    elif args.which == "tcp":
        tcp_all(args.lines)
    elif args.which == "nested":
        nested(args.messages, args.lines)
    else:
        keys(args.keys, args.soak)


if __name__ == "__main__":
    main()
