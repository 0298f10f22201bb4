"""Private NATS servers with JetStream."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import requests

from .process import Process, free_port, program
from .waiting import wait_for


class Nats(Process):
    """One server. `options` are further lines of its config."""

    def __init__(self, folder: Path, options: str = "") -> None:
        super().__init__(folder)
        self.port, self.route_port, self._monitor_port = free_port(), free_port(), free_port()
        self.url = f"nats://127.0.0.1:{self.port}"
        self._lines = [
            f"server_name: {folder.name}",
            f"listen: 127.0.0.1:{self.port}",
            f"http: 127.0.0.1:{self._monitor_port}",
            f"jetstream {{ store_dir: {json.dumps(str(folder))} }}",
            options,
        ]

    def join(self, servers: Sequence["Nats"]) -> None:
        routes = json.dumps([f"nats://127.0.0.1:{each.route_port}" for each in servers])
        self._lines.append(
            f"cluster {{ name: lab, listen: 127.0.0.1:{self.route_port}, routes: {routes} }}"
        )

    def start(self) -> Self:
        (self.folder / "nats.conf").write_text("\n".join([*self._lines, ""]))
        self.spawn([program("nats-server"), "-c", "nats.conf"])
        self.wait_ports(self.port, self._monitor_port)
        return self

    def jetstream(self) -> Any:
        """What the server's monitoring port says of JetStream and its streams."""
        with requests.Session() as session:
            session.trust_env = False
            return session.get(
                f"http://127.0.0.1:{self._monitor_port}/jsz?streams=true", timeout=10
            ).json()

    def stream(self, name: str) -> Any:
        accounts = self.jetstream().get("account_details", [])
        return next(
            s for account in accounts for s in account.get("stream_detail", []) if s["name"] == name
        )

    def wait_leader(self) -> None:
        wait_for(
            lambda: self.jetstream().get("meta_cluster", {}).get("leader"),
            "JetStream to elect a leader",
        )
