"""``--publish``: retained models and alarms on an MQTT broker."""

import logging
import re
import threading
import time
from collections import deque
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from paho.mqtt.client import Client

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm
from streamhawk.errors import InputError
from streamhawk.live.addresses import BrokerOptions, check_topic, parse_url
from streamhawk.live.incidents import Incidents
from streamhawk.live.mqtt.connection import LONGEST_BACKOFF, Allowance, Connector
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.output import Output

log = logging.getLogger("streamhawk")

_WINDOW = 200  # records handed to paho at a time
_MAX_ALARMS = 10_000
_CLOSE_SECONDS = 5.0
_MAX_LEVELS = 100  # Mosquitto drops a client that publishes to more than 200


def topic_suffix(key: Key) -> str:
    """Keep a key's text and levels, but percent-encode whatever a topic cannot hold.

    >>> topic_suffix("plant/door 3"), topic_suffix("a+#%"), topic_suffix(None)
    ('/plant/door 3', '/a%2B%23%25', '')
    """
    if key is None:
        return ""
    special = "+#%/" if key.count("/") > _MAX_LEVELS else "+#%"
    return "/" + re.sub(
        r"(?s).", lambda m: m[0] if m[0].isprintable() and m[0] not in special else quote(m[0], safe=""), key
    )


class Publisher(Output):
    """Never holds up intake. While the broker is away, each key's latest model and the alarms wait."""

    def __init__(self, url: str, options: BrokerOptions, incidents: Incidents) -> None:
        address = parse_url(url)
        if not address.is_mqtt:
            raise InputError(f"--publish {address} is not a broker: use mqtt://HOST/TOPIC")
        address = replace(address, path=address.path.rstrip("/") or "streamhawk")
        check_topic(address, wildcards=False)
        self._connector, self._incidents = Connector(address, options), incidents
        self.topics = (f"{address.path}/model", f"{address.path}/alarm")
        self._models: dict[Key, str] = {}
        self._alarms: deque[tuple[Key, str]] = deque()
        self._in_flight = 0
        self._lock = threading.Lock()
        self._closing = False

    def open(self, keys: WatchedKeys) -> None:
        client = self._client = self._connector.connect(Client, lambda _: None, persistent=False)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = self._on_publish
        client.reconnect_delay_set(1, LONGEST_BACKOFF)
        if not self._connector.allowance.retain:
            log.warning("the broker keeps no retained messages, so a subscriber gets only new models")
        self._summaries = keys.summaries
        self._offer_all()
        client.loop_start()

    def model(self, key: Key, record: str, model: HawkesModel | NetworkModel | None) -> None:
        with self._lock:
            self._models[key] = record
        self._send()

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        if len(self._alarms) >= _MAX_ALARMS:
            self._incidents.add("unpublished", f"dropped an alarm: {_MAX_ALARMS:,} are waiting for the broker")
        else:
            self._alarms.append((key, record))
        self._send()

    def tick(self) -> None:
        self._send()

    def close(self) -> None:
        waiting, deadline = None, 0.0
        while (left := len(self._models) + len(self._alarms) + self._in_flight) and self._client.is_connected():
            if left != waiting:
                waiting, deadline = left, time.monotonic() + _CLOSE_SECONDS
            elif time.monotonic() > deadline:
                break
            self._send()
            time.sleep(0.01)
        self._incidents.add("unpublished", "the broker did not take the last records", left)
        self._closing = True
        self._client.disconnect()
        if not left:  # otherwise paho's thread would wait for them
            self._client.loop_stop()

    def _offer_all(self) -> None:
        """A broker that has restarted may have lost its retained messages."""
        with self._lock:
            for key, summary in list(self._summaries.items()):
                if summary.record is not None:
                    self._models[key] = summary.record

    def _send(self) -> None:
        """Only the service's thread publishes, which keeps each key's records in order."""
        allowance = self._connector.allowance
        while self._client.is_connected() and self._in_flight < min(_WINDOW, allowance.in_flight):
            with self._lock:
                if is_model := not self._alarms:
                    if not self._models:
                        return
                    key = next(iter(self._models))
                    record = self._models.pop(key)
                else:
                    key, record = self._alarms.popleft()
                topic = self.topics[not is_model] + topic_suffix(key)
                if not allowance.fits(topic, record):
                    detail = f"a record of {len(record):,} bytes is too large for the broker: see its max_packet_size"
                    self._incidents.add("unpublished", detail)
                    continue
                self._in_flight += allowance.qos
            self._client.publish(topic, record, qos=allowance.qos, retain=is_model and allowance.retain)

    def _on_publish(self, _client: Any, _data: Any, _mid: int, reason: Any, _more: Any) -> None:
        with self._lock:
            self._in_flight = max(self._in_flight - 1, 0)
        if reason.is_failure:
            self._incidents.add("unpublished", f"the broker refused a record ({reason}): check its ACL")

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, properties: Any) -> None:
        if not reason.is_failure:
            self._connector.allowance = Allowance.of(properties)
            self._incidents.set_problem("publish", None)
            self._offer_all()

    def _on_disconnect(self, *_: Any) -> None:
        if not self._closing:
            problem = f"cannot publish: lost the connection to {self._connector.address.endpoint}"
            self._incidents.set_problem("publish", problem)
            self._incidents.add("disconnected", f"{problem}: trying again")
