"""A bridge on both servers, with devices to play and users to call it."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .bridge import LAB_MAPPING
from .iot import FAMILIES, Iot
from .lab import Lab
from .mosquitto import Mosquitto
from .waiting import wait_for
from .xmpp_server import XmppServer

PLANT_MAPPING = (Path(__file__).parent / "plant.yaml").read_text(encoding="utf-8")

_marks = itertools.count()


class Site:
    """The bridge runs `lab.yaml` and `plant.yaml`."""

    def __init__(
        self,
        lab: Lab,
        server: XmppServer,
        broker: Mosquitto,
        config: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        files = {"lab.yaml": LAB_MAPPING, "plant.yaml": PLANT_MAPPING}
        config = {"mappings": list(files), **(config or {})}
        self.lab = lab
        self.server = server
        self.bridge = lab.bridge(config, files=files, mqtt=broker, xmpp=server, **options)
        self.mqtt = lab.mqtt_client(broker, "+/+/set", "+/+/do")
        self.alice = self.caller("alice")

    def caller(self, name: str, family: str = FAMILIES[0], **options: Any) -> Iot:
        return Iot(self.lab.user(self.server, name, **options), self.bridge.jid, family)

    def report(self, device: str, kind: str = "lab", **payload: Any) -> None:
        """Publish a reading, and wait until the bridge has it."""
        self.mqtt.publish(f"{kind}/{device}/json", payload)
        self.settle()

    def publish_all(self, messages: Iterable[tuple[str, Any]]) -> None:
        """Publish topics and payloads, never more at once than the broker queues."""
        for number, (topic, payload) in enumerate(messages, 1):
            self.mqtt.publish(topic, payload, qos=0, wait=False)
            if number % 500 == 0:
                self.settle()
        self.settle()

    def settle(self) -> None:
        """Wait until the bridge has all that was published: a marker goes through after it."""
        mark = next(_marks)
        self.mqtt.publish("lab/~marker/json", {"count": mark})
        self.bridge.rest.wait_field("~marker", "Count", mark)

    def set_online(self, device: str, online: bool, kind: str = "lab") -> None:
        self.mqtt.publish(f"{kind}/{device}/status", "up" if online else "down")
        wait_for(lambda: self.bridge.rest.device(device)["online"] is online, "availability")

    def sent(self, topic: str) -> list[Any]:
        """All that the bridge has published there, as JSON."""
        return [message.json for message in self.mqtt.settled(topic)]
