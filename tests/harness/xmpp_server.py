"""What every XMPP server under test offers."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

from .certificates import Certificate
from .process import Process, free_port


class XmppServer(Process, ABC):
    """The domain `localhost`, with STARTTLS, direct TLS, components, PubSub and group chat."""

    domain = "localhost"
    pubsub = "pubsub.localhost"
    muc = "rooms.localhost"
    password = "secret-of-the-tests"
    """Of every account and component."""
    bridges = ("bridge", "bridge2", "bridge3")
    """Each is an account `<name>@localhost` and a component `<name>.localhost`."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.port = free_port()
        self.direct_tls_port = free_port()
        self.component_port = free_port()
        self.certificate = Certificate.create(folder, "localhost", "*.localhost", "127.0.0.1")
        self.ca_file = self.certificate.cert

    @property
    def admins(self) -> list[str]:
        """Those who may create PubSub nodes."""
        names = (f"{name}{joint}{self.domain}" for name in self.bridges for joint in "@.")
        return [f"admin@{self.domain}", *names]

    @abstractmethod
    def start(self) -> Self: ...

    @abstractmethod
    def account(self, name: str) -> str:
        """Make sure that the account exists, and return its bare JID."""

    def restart(self) -> None:
        self.stop()
        self.start()

    def client_config(self, name: str = "bridge") -> dict[str, Any]:
        """The bridge's `xmpp` section, to log in as `<name>@localhost/main`."""
        return {
            "jid": f"{self.account(name)}/main",
            "password": self.password,
            "server": f"127.0.0.1:{self.port}",
            "ca_file": str(self.ca_file),
        }

    def component_config(self, name: str = "bridge") -> dict[str, Any]:
        """The bridge's `xmpp` section, to attach as `<name>.localhost`."""
        return {
            "component": f"{name}.{self.domain}",
            "secret": self.password,
            "server": f"127.0.0.1:{self.component_port}",
        }
