"""The bridge under test, and its REST API."""

import json
import os
import resource
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import requests
import yaml

from .process import Process, free_port, memory_mib
from .waiting import DEADLINE, wait_for

ROOT = Path(__file__).resolve().parents[2]
LAB_MAPPING = (Path(__file__).parent / "lab.yaml").read_text(encoding="utf-8")
TOKEN = "token-of-the-tests-0123456789"
ACCESS = [
    {"jid": "alice@localhost", "allow": ["read", "control"]},
    {"jid": "bob@localhost", "allow": ["read"], "devices": ["public-*"]},
    {"jid": "admin@localhost", "allow": ["read", "control", "report", "admin"]},
    {"token": TOKEN, "allow": ["read", "control", "report", "admin"]},
]

_ANY = object()


def binary() -> Path:
    """`$HIBRIDGE_BIN`, or the debug build."""
    return Path(os.environ.get("HIBRIDGE_BIN") or ROOT / "target/debug/hibridge").absolute()


def hibridge(
    *arguments: str | Path, env: Mapping[str, str] | None = None, **options: Any
) -> subprocess.CompletedProcess[str]:
    """Run a subcommand to its end, whatever its status. `options` go to `subprocess.run`."""
    return subprocess.run(
        [binary(), *arguments],
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        check=False,
        **{"timeout": DEADLINE, **options},
    )


class Rest:
    """`requests` with a base URL and a token."""

    def __init__(self, url: str, token: str | None) -> None:
        self.url = url
        self._headers = {"Authorization": f"Bearer {token}"} if token is not None else {}

    def with_token(self, token: str | None) -> "Rest":
        return Rest(self.url, token)

    def request(self, method: str, path: str, **options: Any) -> requests.Response:
        options["headers"] = {**self._headers, **options.get("headers", {})}
        with requests.Session() as session:
            session.trust_env = False
            return session.request(method, self.url + path, **{"timeout": DEADLINE, **options})

    def get(self, path: str, **options: Any) -> requests.Response:
        return self.request("GET", path, **options)

    def post(self, path: str, json: Any = None, **options: Any) -> requests.Response:
        return self.request("POST", path, json=json, **options)

    def json(self, path: str, **query: Any) -> Any:
        """The body of a GET that must succeed."""
        reply = self.get(path, params=query)
        assert reply.status_code == 200, f"GET {path}: {reply.status_code} {reply.text}"
        return reply.json()

    @staticmethod
    def device_path(device: str, tail: str = "") -> str:
        return f"/api/v1/devices/{quote(device, safe='')}{tail}"

    def device(self, device: str) -> Any:
        """The device, or None if it is not there."""
        reply = self.get(self.device_path(device))
        assert reply.status_code in (200, 404), f"{reply.status_code} {reply.text}"
        return reply.json() if reply.ok else None

    def fields(self, device: str) -> dict[str, Any]:
        """The device's fields by name; empty if it is not there."""
        return {each["name"]: each for each in (self.device(device) or {}).get("fields", [])}

    def wait_field(
        self, device: str, name: str, value: object = _ANY, timeout: float = DEADLINE
    ) -> Any:
        """Wait until the field exists, with `value` if one is given, and return it."""

        def current() -> Any:
            fields = self.fields(device)
            assert name in fields, f"the fields are {list(fields)}"
            assert value is _ANY or fields[name]["value"] == value, fields[name]
            return fields[name]

        return wait_for(current, f"{name} of {device}", timeout)

    def history(self, device: str, **query: Any) -> list[Any]:
        """The samples of all pages."""
        samples: list[Any] = []
        while True:
            page = self.json(self.device_path(device, "/history"), **{"limit": 1000, **query})
            samples += page["samples"]
            if not page.get("next"):
                return samples
            query["cursor"] = page["next"]

    def control(self, device: str, values: Mapping[str, Any]) -> requests.Response:
        return self.post(self.device_path(device, "/control"), values)

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the metric's series that carry these labels; 0 if there is none."""
        wanted = [f'{key}="{value}"' for key, value in labels.items()]
        return sum(
            float(line.rpartition(" ")[2])
            for line in self.get("/metrics").text.splitlines()
            if line.startswith((name + " ", name + "{")) and all(each in line for each in wanted)
        )


class Bridge(Process):
    """`hibridge run` in a folder of its own. `config` and `env` may be changed between starts."""

    def __init__(
        self, folder: Path, config: Mapping[str, Any], env: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(folder)
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.rest = Rest(self.url, TOKEN)
        self.env = dict(env or {})
        self.config_file = folder / "bridge.yaml"
        self.config: dict[str, Any] = {"data_dir": "data", "access": ACCESS, **config}
        self.config["http"] = {"listen": f"127.0.0.1:{self.port}", **config.get("http", {})}

    @property
    def jid(self) -> str:
        """Where to send IQs: the full JID, or the component's domain."""
        xmpp = self.config["xmpp"]
        return str(xmpp.get("jid") or xmpp["component"])

    @property
    def bare(self) -> str:
        return self.jid.partition("/")[0]

    def write(self, name: str, text: str) -> Path:
        """Write a file beside the config, in one step, so that a reload never sees half of it."""
        file = self.folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        draft = self.folder / ".draft"
        draft.write_text(text, encoding="utf-8")
        return draft.replace(file)

    def write_config(self) -> Path:
        """Save `config`, less the sections that are None."""
        sections = {key: value for key, value in self.config.items() if value is not None}
        plain = json.loads(json.dumps(sections, default=str))
        return self.write(self.config_file.name, yaml.safe_dump(plain, allow_unicode=True))

    def start(self, *, ready: bool = True) -> Self:
        """Start, and wait for /readyz; with `ready=False`, only for the HTTP port."""
        # The signal would end it at `limit_files`.
        command: list[str | Path] = ["env", "--ignore-signal=XFSZ", binary()]
        self.spawn([*command, "run", "--config", self.write_config()], self.env)
        self.wait_ports(self.port)
        if ready:
            self.wait_ready()
        return self

    def limit_files(self, size: int = resource.RLIM_INFINITY) -> None:
        """Fail writes beyond this size of a file, as a full disk does; by default, none."""
        resource.prlimit(self.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    @contextmanager
    def memory_cap(self, spare: int = 32 << 20) -> Iterator[None]:
        """Within the block, taking `spare` more bytes than it has now ends the bridge."""
        cap = int(memory_mib(self, "VmData") * 2**20) + spare
        before = resource.prlimit(self.pid, resource.RLIMIT_DATA, (cap, resource.RLIM_INFINITY))
        yield
        resource.prlimit(self.pid, resource.RLIMIT_DATA, before)

    def wait_ready(self, ready: bool = True, timeout: float = DEADLINE) -> None:
        def has_state() -> bool:
            self.require_running()
            reply = self.rest.get("/readyz")
            assert reply.ok == ready, reply.text
            return True

        wait_for(has_state, f"the bridge to be {'ready' if ready else 'unready'}", timeout)

    def restart(self) -> None:
        self.stop()
        self.start()
