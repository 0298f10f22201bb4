"""An MQTT client that plays the devices and records what the bridge sends them."""

import json
import socket
import uuid
from dataclasses import dataclass
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.subscribeoptions import SubscribeOptions

from .waiting import DEADLINE, wait_for


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    """As published."""
    properties: Any = None

    @property
    def text(self) -> str:
        return self.payload.decode()

    @property
    def json(self) -> Any:
        return json.loads(self.payload)


class MqttClient:
    """Records every message that matches `filters`, and comes back after a broker's restart."""

    def __init__(self, port: int, *filters: str) -> None:
        self._messages: list[Message] = []
        self._marker = f"harness/{uuid.uuid4().hex}"
        self._markers_seen: set[bytes] = set()
        self._filters = [self._marker, *filters]
        self._subscribed = False
        self.paho = paho.Client(CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        self.paho.reconnect_delay_set(1, 1)
        self.paho.on_connect = self._on_connect
        self.paho.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        self.paho.on_disconnect = lambda *_: setattr(self, "_subscribed", False)
        self.paho.on_message = self._on_message
        self.paho.connect("127.0.0.1", port)
        self.paho.loop_start()
        self.wait_connected()

    def _on_connect(self, *_: object) -> None:
        connection = self.paho.socket()
        if isinstance(connection, socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        options = SubscribeOptions(qos=1, retainAsPublished=True)
        self.paho.subscribe([(each, options) for each in self._filters])

    def _on_message(self, _client: object, _data: object, got: paho.MQTTMessage) -> None:
        if got.topic == self._marker:
            self._markers_seen.add(bytes(got.payload))
        else:
            message = Message(got.topic, bytes(got.payload), got.qos, got.retain, got.properties)
            self._messages.append(message)

    def wait_connected(self) -> None:
        wait_for(lambda: self._subscribed, "the broker to confirm our subscriptions")

    def publish(
        self, topic: str, payload: Any, *, qos: int = 1, retain: bool = False, wait: bool = True
    ) -> None:
        """Send text and bytes as they are and anything else as JSON; wait for the broker's receipt."""
        body = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        self.wait_connected()
        receipt = self.paho.publish(topic, body, qos, retain)
        if wait:
            receipt.wait_for_publish(DEADLINE)
            if not receipt.is_published():
                raise TimeoutError(f"the broker did not take the message on {topic}")

    def messages(self, topic_filter: str = "#") -> list[Message]:
        return [m for m in self._messages[:] if paho.topic_matches_sub(topic_filter, m.topic)]

    def wait(self, topic_filter: str, count: int = 1, timeout: float = DEADLINE) -> list[Message]:
        """Wait until at least `count` messages match, and return all that do."""
        what = f"{count} message(s) on {topic_filter}"
        wait_for(lambda: len(self.messages(topic_filter)) >= count, what, timeout)
        return self.messages(topic_filter)

    def settled(self, topic_filter: str = "#") -> list[Message]:
        """The messages once all that the broker has taken so far has arrived: for "exactly one"."""
        marker = uuid.uuid4().hex.encode()
        self.publish(self._marker, marker)
        wait_for(lambda: marker in self._markers_seen, "our own marker")
        return self.messages(topic_filter)

    def clear(self) -> None:
        self.settled()
        self._messages.clear()

    def close(self) -> None:
        self.paho.disconnect()
        self.paho.loop_stop()
