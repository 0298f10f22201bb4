"""A private Prosody."""

import json
from pathlib import Path
from typing import Self

from .process import free_port, program
from .xmpp_server import XmppServer


class Prosody(XmppServer):
    """Prosody with stream management, PEP and HTTP upload. `options` is Lua for the global section."""

    upload = "upload.localhost"

    def __init__(self, folder: Path, options: str = "") -> None:
        super().__init__(folder)
        self.http_port = free_port()
        self.options = options
        self._accounts = folder / "data" / self.domain / "accounts"
        self._accounts.mkdir(parents=True)

    def account(self, name: str) -> str:
        # Prosody hashes a plain password at the first login; prosodyctl takes a second a call.
        escaped = "".join(chr(b) if bytes([b]).isalnum() else f"%{b:02x}" for b in name.encode())
        file = self._accounts / f"{escaped}.dat"
        if not file.exists():
            file.write_text(f'return {{ ["password"] = "{self.password}" }};\n')
        return f"{name}@{self.domain}"

    def start(self) -> Self:
        config = self.folder / "prosody.cfg.lua"
        config.write_text(self._config())
        self.spawn([program("prosody"), "--config", config, "-F"])
        self.wait_ports(self.port, self.direct_tls_port, self.component_port, self.http_port)
        return self

    def _config(self) -> str:
        components = "\n".join(
            f'Component "{name}.{self.domain}"\n  component_secret = "{self.password}"'
            for name in self.bridges
        )
        usual = f"""
run_as_root = true
data_path = "{self.folder}/data"
certificates = "{self.folder}"
log = {{ {{ levels = {{ min = "info" }}, to = "console" }} }}
admins = {{ {", ".join(map(json.dumps, self.admins))} }}
interfaces = {{ "127.0.0.1" }}
component_interfaces = {{ "127.0.0.1" }}
http_interfaces = {{ "127.0.0.1" }}
c2s_ports = {{ {self.port} }}
c2s_direct_tls_ports = {{ {self.direct_tls_port} }}
component_ports = {{ {self.component_port} }}
http_ports = {{ {self.http_port} }}
https_ports = {{ }}
network_settings = {{ nagle = false }}
modules_enabled = {{ "roster", "saslauth", "tls", "disco", "ping", "smacks", "pep" }}
modules_disabled = {{ "s2s" }}
authentication = "internal_hashed"
default_iteration_count = 4096
ssl = {{ certificate = "{self.certificate.cert}", key = "{self.certificate.key}" }}
"""
        # Prosody's warning of an option that is set twice crashes it if the file's path is long.
        replaced = {line.partition(" = ")[0] for line in self.options.splitlines()}
        kept = "\n".join(
            line for line in usual.splitlines() if line.partition(" = ")[0] not in replaced
        )
        return f"""{kept}
{self.options}

VirtualHost "{self.domain}"
Component "{self.pubsub}" "pubsub"
Component "{self.muc}" "muc"
  muc_room_locking = false
Component "{self.upload}" "http_file_share"
  http_host = "127.0.0.1"
  http_external_url = "http://127.0.0.1:{self.http_port}/"
  http_file_share_access = {{ "{self.domain}", {", ".join(map(json.dumps, self.admins))} }}
{components}
"""
