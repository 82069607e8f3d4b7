"""Real processes for the tests: the service and Mosquitto, on loopback ports of their own."""

import getpass
import json
import re
import signal
import socket
import subprocess
import sys
import threading
import urllib.error
import urllib.request

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from tests.support import PATIENCE, free_port, need, wait_until


class Watch:
    """``streamhawk watch`` as a process."""

    def __init__(self, arguments, **popen):
        self.out, self.log = [], []
        command = [sys.executable, "-m", "streamhawk", "watch", *map(str, arguments)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **popen
        )
        self._readers = [
            threading.Thread(target=self._collect, args=pair, daemon=True)
            for pair in ((self.process.stdout, self.out), (self.process.stderr, self.log))
        ]
        for reader in self._readers:
            reader.start()

    @staticmethod
    def _collect(pipe, lines):
        with pipe:
            for line in pipe:
                lines.append(line.decode())

    @property
    def text(self):
        return "".join(self.log)

    def until(self, condition):
        def met():
            running = self._readers[1].is_alive()
            result = condition()
            assert result or running, f"the service has ended:\n{self.text}"
            return result

        return wait_until(met, lambda: self.text)

    def logged(self, pattern):
        return self.until(lambda: re.search(pattern, self.text, re.MULTILINE))

    @property
    def url(self):
        return self.logged(r"^ready: watching ([^\s,]+)")[1]

    @property
    def place(self):
        return "127.0.0.1", int(self.url.rpartition(":")[2])

    def send(self, data):
        with socket.create_connection(self.place) as line:
            line.sendall(data)

    def get(self, path):
        base = self.logged(r"^serving (\S+)/$")[1]
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(base + path, timeout=PATIENCE) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def json(self, path):
        return json.loads(self.get(path)[1])

    def incidents(self, reason):
        return float(re.search(rf'incidents_total{{reason="{reason}"}} (\S+)', self.get("/metrics")[1])[1])

    def reach(self, n_events):
        self.until(lambda: self.json("/api/overview")["n_events"] >= n_events)

    def records(self, kind):
        return [record for record in map(json.loads, self.out) if record["type"] == kind]

    def wait(self):
        status = self.process.wait(PATIENCE)
        for reader in self._readers:
            reader.join()
        return status

    def stop(self):
        """Send SIGTERM, and return the last model of each key."""
        self.process.send_signal(signal.SIGTERM)
        return self.finish()

    def finish(self):
        assert self.wait() == 0, self.text
        assert "Traceback" not in self.text
        return {record["key"]: record for record in self.records("model")}

    def kill(self):
        self.process.kill()
        self.wait()
        self.process.stdin.close()


class Broker:
    """Mosquitto, with a queue that never overflows in a test."""

    user = None  # of its clients

    def __init__(self, folder, settings):
        self.port, self.folder, self._clients = free_port(), folder, []
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._program = need("mosquitto", "mosquitto")
        usual = "allow_anonymous true\nmax_queued_messages 1000000\npersistence true\nset_tcp_nodelay true"
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\npersistence_location {folder}/\nlistener {self.port} 127.0.0.1\n"
            f"{usual if settings is None else settings}\n"
        )
        self.start()

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen([self._program, "-c", self.folder / "mosquitto.conf"], stderr=log)

        def listening():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        wait_until(listening)

    def stop(self):
        for client in self._clients:
            client.disconnect()
            client.loop_stop()
        self._clients = []
        self.process.terminate()
        self.process.wait(PATIENCE)

    def client(self):
        client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.username_pw_set(self.user)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        self._clients.append(client)
        return client

    def publish(self, messages, qos=1, retain=False):
        """Return once the broker has all of the (topic, payload) pairs."""
        client = self._clients[0] if self._clients else self.client()
        for sent in [client.publish(topic, payload, qos, retain) for topic, payload in messages]:
            sent.wait_for_publish(PATIENCE)

    def flood(self, topic, payloads):
        """Publish short messages at QoS 1 as bare packets, which is far faster than paho."""
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE) as line, line.makefile("rb") as answers:
            line.sendall(b"\x10\x0c\0\4MQTT\4\2\0\0\0\0")
            assert answers.read(4) == b"\x20\2\0\0"
            head = len(topic).to_bytes(2) + topic.encode()
            for first in range(0, len(payloads), 1000):
                bodies = [head + i.to_bytes(2) + p.encode() for i, p in enumerate(payloads[first : first + 1000], 1)]
                line.sendall(b"".join(bytes([0x32, len(body)]) + body for body in bodies))
                assert len(answers.read(4 * len(bodies))) == 4 * len(bodies)

    def subscribe(self, topic):
        """Return a list that fills with the messages."""
        client, messages, subscribed = self.client(), [], []
        client.on_message = lambda _client, _data, message: messages.append(message)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.subscribe(topic, 1)
        wait_until(lambda: subscribed)
        return messages
