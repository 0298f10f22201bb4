"""A private Mosquitto."""

import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from .certificates import Certificate
from .process import Process, free_port, program


class Mosquitto(Process):
    """A broker with two listeners onto the same topics.

    `port` (and `url`) is for the bridge, and is guarded as the arguments say. `open_port` is
    always plain and anonymous, for the test's own clients. With `persistence`, sessions and
    retained messages outlive `restart()`. `options` are further lines of mosquitto.conf for `port`.
    """

    def __init__(
        self,
        folder: Path,
        *,
        users: Mapping[str, str] | None = None,
        tls: bool = False,
        client_certificates: bool = False,
        persistence: bool = False,
        options: str = "",
    ) -> None:
        super().__init__(folder)
        self.port = free_port()
        self.open_port = free_port()
        self.tls = tls or client_certificates
        self.url = f"{'mqtts' if self.tls else 'mqtt'}://127.0.0.1:{self.port}"
        lines = [
            "per_listener_settings true",
            "user root",  # Ignored for other users; as root it keeps our private folder readable.
            "set_tcp_nodelay true",
            "max_queued_messages 1000000",
            f"persistence {str(persistence).lower()}",
            f"persistence_location {folder}/",
            f"listener {self.open_port} 127.0.0.1",
            "allow_anonymous true",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {str(not users).lower()}",
        ]
        if users:
            passwords = folder / "passwords"
            passwords.write_text("".join(f"{name}:{word}\n" for name, word in users.items()))
            passwords.chmod(0o600)
            subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True)
            lines.append(f"password_file {passwords}")
        if self.tls:
            self.ca = Certificate.create(folder, "authority")
            self.ca_file = self.ca.cert
            own = Certificate.create(folder, "localhost", "127.0.0.1", issuer=self.ca)
            lines += [f"cafile {self.ca_file}", f"certfile {own.cert}", f"keyfile {own.key}"]
        if client_certificates:
            self.client_certificate = Certificate.create(folder, "client", issuer=self.ca)
            lines.append("require_certificate true")
        (folder / "mosquitto.conf").write_text("\n".join([*lines, options, ""]))

    def start(self) -> Self:
        self.spawn([program("mosquitto"), "-c", "mosquitto.conf"])
        self.wait_ports(self.open_port, self.port)
        return self

    def restart(self) -> None:
        self.stop()
        self.start()
