"""Starts things for a test, and takes them down after it."""

import itertools
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar

from .bridge import Bridge
from .certificates import Certificate
from .ejabberd import Ejabberd
from .http_mock import HttpMock
from .mosquitto import Mosquitto
from .mqtt_client import MqttClient
from .nats import Nats
from .process import Process
from .prosody import Prosody
from .proxy import Proxy
from .xmpp_server import XmppServer
from .xmpp_user import User

P = TypeVar("P", bound=Process)


class Lab(ExitStack):
    """A factory for servers, clients and bridges, all of which end with its `with` block."""

    open_labs: ClassVar[list["Lab"]] = []
    """For the report of a failed test."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.processes: list[Process] = []
        self._numbers = itertools.count(1)

    def __enter__(self) -> Self:
        self.open_labs.append(self)
        self.callback(self.open_labs.remove, self)
        return self

    def subfolder(self, name: str) -> Path:
        folder = self.folder / f"{name}-{next(self._numbers)}"
        folder.mkdir(parents=True)
        return folder

    def adopt(self, process: P) -> P:
        self.processes.append(process)
        self.callback(process.kill)
        return process

    def prosody(self, options: str = "") -> Prosody:
        return self.adopt(Prosody(self.subfolder("prosody"), options)).start()

    def ejabberd(self) -> Ejabberd:
        return self.adopt(Ejabberd(self.subfolder("ejabberd"))).start()

    def mosquitto(self, **options: Any) -> Mosquitto:
        return self.adopt(Mosquitto(self.subfolder("mosquitto"), **options)).start()

    def nats(self, count: int = 1, options: str = "") -> list[Nats]:
        """Servers with JetStream, which form a cluster if there are several."""
        servers = [self.adopt(Nats(self.subfolder("nats"), options)) for _ in range(count)]
        for server in servers:
            if count > 1:
                server.join(servers)
            server.start()
        if count > 1:
            servers[0].wait_leader()
        return servers

    def bridge(
        self,
        config: Mapping[str, Any] | None = None,
        *,
        mapping: str | None = None,
        mqtt: Mosquitto | None = None,
        xmpp: XmppServer | None = None,
        mode: Literal["client", "component"] = "client",
        name: str = "bridge",
        files: Mapping[str, str] | None = None,
        env: Mapping[str, str] | None = None,
        start: bool = True,
        ready: bool = True,
    ) -> Bridge:
        """A bridge on these servers. A section of `config` replaces the one that they imply.

        `mapping` is saved as `mapping.yaml`, and `files` beside it. Bridges that are on one XMPP
        server at once need different names, from `XmppServer.bridges`.
        """
        implied: dict[str, Any] = {}
        files = dict(files or {})
        if mapping is not None:
            files["mapping.yaml"] = mapping
            implied["mappings"] = ["mapping.yaml"]
        if mqtt is not None:
            implied["mqtt"] = [{"url": mqtt.url}]
        if xmpp is not None:
            section = xmpp.client_config if mode == "client" else xmpp.component_config
            implied["xmpp"] = section(name)
        bridge = self.adopt(Bridge(self.subfolder("bridge"), {**implied, **(config or {})}, env))
        for file, text in files.items():
            bridge.write(file, text)
        bridge.write_config()
        return bridge.start(ready=ready) if start else bridge

    def user(self, server: XmppServer, name: str, **options: Any) -> User:
        user = User(server, name, **options)
        self.callback(user.close)
        return user

    def mqtt_client(self, broker: Mosquitto, *filters: str) -> MqttClient:
        client = MqttClient(broker.open_port, *filters)
        self.callback(client.close)
        return client

    def proxy(self, target_port: int) -> Proxy:
        proxy = Proxy(target_port)
        self.callback(proxy.close)
        return proxy

    def http_mock(self, certificate: Certificate | None = None) -> HttpMock:
        mock = HttpMock(certificate)
        self.callback(mock.close)
        return mock
