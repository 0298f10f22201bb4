"""A private ejabberd."""

from pathlib import Path
from typing import Any, Self

import yaml

from .bridge import Rest
from .process import free_port, program
from .waiting import wait_for
from .xmpp_server import XmppServer


class Ejabberd(XmppServer):
    """Debian's ejabberd, as a lone Erlang node: ejabberdctl would leave epmd running."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._api_port = free_port()
        self._api = Rest(f"http://127.0.0.1:{self._api_port}", None)

    def account(self, name: str) -> str:
        account = {"user": name, "host": self.domain, "password": self.password}
        reply = self._api.post("/api/register", account)
        if reply.status_code not in (200, 409):
            raise RuntimeError(f"ejabberd did not register {name}: {reply.text}")
        return f"{name}@{self.domain}"

    def start(self) -> Self:
        library = next(Path("/usr/lib").glob("*/ejabberd-*"), None)
        if library is None:
            raise RuntimeError("ejabberd is not installed: scripts/test installs it")
        config = self.folder / "ejabberd.yml"
        config.write_text(yaml.safe_dump(self._config()))
        starts = self.logs.count("is started in the node")
        no_busy_waiting = ["+S", "1", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"]
        database = ["-mnesia", "dir", f'"{self.folder}/data"']
        self.spawn(
            [program("erl"), "-noinput", *no_busy_waiting, *database, "-s", "ejabberd"],
            {
                "ERL_LIBS": str(library.parent),
                "EJABBERD_CONFIG_PATH": str(config),
                "EJABBERD_LOG_PATH": str(self.folder / "ejabberd.log"),
                "HOME": str(self.folder),
            },
        )

        def has_started() -> bool:
            self.require_running()
            return self.logs.count("is started in the node") > starts

        wait_for(has_started, "ejabberd to start", 120)
        return self

    def _config(self) -> dict[str, Any]:
        def listener(port: int, module: str, **options: Any) -> dict[str, Any]:
            return {"ip": "127.0.0.1", "port": port, "module": f"ejabberd_{module}", **options}

        limit = {"max_stanza_size": 262144}
        components = {f"{name}.{self.domain}": {"password": self.password} for name in self.bridges}
        return {
            "hosts": [self.domain],
            "certfiles": [str(self.certificate.cert), str(self.certificate.key)],
            "acme": {"auto": False},
            "auth_password_format": "scram",
            "s2s_access": "none",
            "listen": [
                listener(self.port, "c2s", starttls_required=True, **limit),
                listener(self.direct_tls_port, "c2s", tls=True, **limit),
                listener(self.component_port, "service", hosts=components, global_routes=False),
                listener(self._api_port, "http", request_handlers={"/api": "mod_http_api"}),
            ],
            "acl": {
                "admin": {
                    "user": [jid for jid in self.admins if "@" in jid],
                    "server": list(components),
                }
            },
            "access_rules": {"create_nodes": {"allow": "admin"}},
            "api_permissions": {"tests": {"who": {"ip": "127.0.0.1/8"}, "what": ["register"]}},
            "modules": {
                "mod_caps": {},
                "mod_disco": {},
                "mod_muc": {"host": self.muc},
                "mod_offline": {},
                "mod_ping": {},
                "mod_pubsub": {"access_createnode": "create_nodes", "plugins": ["flat", "pep"]},
                "mod_roster": {},
                "mod_stream_mgmt": {},
            },
        }
