"""``--publish``: retained models and statuses, and alarms, on an MQTT broker."""

import json
import re
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from urllib.parse import quote

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm
from streamhawk.errors import InputError
from streamhawk.live.addresses import ConnectOptions, check_topic, parse_url
from streamhawk.live.mqtt.connection import BrokerError, Connector
from streamhawk.live.mqtt.outbox import Message, Outbox
from streamhawk.live.mqtt.publisher import Publisher
from streamhawk.live.service.episodes import episode_record
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.output import Output
from streamhawk.live.sources.base import Source
from streamhawk.live.sources.mqtt import Subscription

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


class MqttOutput(Output):
    """Never holds up intake. While the broker is away, each key's latest model and the alarms wait.

    If the source is the same broker under the same name, records go over the source's connection.
    """

    def __init__(self, url: str, options: ConnectOptions, source: Source) -> None:
        address = parse_url(url)
        if not address.is_mqtt:
            raise InputError(f"--publish {address} is not a broker: use mqtt://HOST/TOPIC")
        address = replace(address, path=address.path.rstrip("/") or "streamhawk")
        check_topic(address, wildcards=False)
        self._connector, self._incidents = Connector(address, options), source.incidents
        self._models, self._alarms = f"{address.path}/model", f"{address.path}/alarm"
        self._pixels, self._statuses = f"{address.path}/pixel", f"{address.path}/status"
        self._outbox = Outbox(partial(self._incidents.add, "unpublished"))
        self._publisher: Publisher | None = None
        self._carrier: Subscription | None = None
        if isinstance(source, Subscription):
            source.ignore(self._models, self._alarms, self._statuses)
            if self._connector.has_login_of(source.connector):
                self._carrier, source.outbox = source, self._outbox

    def open(self, keys: WatchedKeys) -> None:
        self._summaries = keys.summaries
        self._outbox.on_reconnect = self._offer_all
        if self._carrier is None:
            self._publisher = Publisher(self._connector, self._outbox, self._on_problem)
        self._offer_all()

    def model(self, key: Key, record: str, model: HawkesModel | NetworkModel | None) -> None:
        self._outbox.put(Message(self._models + topic_suffix(key), record.encode(), retain=True))

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        if len(self._outbox.queued) >= _MAX_ALARMS:
            self._incidents.add("unpublished", f"dropped an alarm: {_MAX_ALARMS:,} are waiting for the broker")
        else:
            self._outbox.put(Message(self._alarms + topic_suffix(key), record.encode()))

    def status(self, key: Key) -> None:
        """The model goes too, since its record holds the status."""
        summary = self._summaries[key]
        going = [episode_record(episode, key) for episode in summary.episodes if episode.end is None]
        record = json.dumps({"type": "status", "key": key, "status": summary.status, "episodes": going})
        self._outbox.put(Message(self._statuses + topic_suffix(key), record.encode(), retain=True))
        if summary.record is not None:
            self.model(key, summary.record, None)

    def pixel(self, record: str) -> None:
        if len(self._outbox.queued) >= _MAX_ALARMS:
            self._incidents.add("unpublished", f"dropped a pixel: {_MAX_ALARMS:,} records are waiting for the broker")
        else:
            self._outbox.put(Message(self._pixels, record.encode()))

    def close(self) -> None:
        if self._carrier is not None and self._carrier.has_left and len(self._outbox):
            # As the same client, or the broker might end the session that keeps the source's messages.
            with suppress(BrokerError):
                self._publisher = Publisher(self._carrier.connector, self._outbox, self._on_problem)
        if self._publisher is not None:
            with closing(self._publisher):
                self._publisher.wait_until(0, _CLOSE_SECONDS)
            self._incidents.add("unpublished", "the broker did not take the last records", len(self._outbox))
        elif self._carrier is not None and self._carrier.has_left:
            self._incidents.add("unpublished", "the broker was away for the last records", len(self._outbox))

    def _offer_all(self) -> None:
        """A broker that has restarted may have lost its retained messages."""
        for key in list(self._summaries):
            self.status(key)

    def _on_problem(self, problem: str | None) -> None:
        self._incidents.set_problem("publish", problem and f"cannot publish: {problem}")
        if problem is not None:
            self._incidents.add("disconnected", f"cannot publish: {problem}: trying again")
