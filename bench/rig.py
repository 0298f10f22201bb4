"""The two gateways on the same job, the load, and what is read off a process."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import requests
import yaml

from harness import Bridge, Lab, Mosquitto, wait_for
from harness.bridge import binary
from harness.process import Process, free_port, program

DEVICES = 1000
PATIENCE = 1800


def mapping(families: int = 1, timed: bool = False) -> str:
    """Temperature, humidity and pressure from small JSON, once for each topic prefix."""
    fields: dict[str, Any] = {
        "Temperature": {"path": "$.t", "unit": "°C"},
        "Relative Humidity": {"path": "$.h", "unit": "%"},
        "Pressure": {"path": "$.p", "unit": "hPa"},
    }
    time = {"time": "$.ts"} if timed else {}
    mappings = [
        {
            "name": f"bench{n}",
            "device": "{id}",
            "interfaces": ["sensor:temperature", "sensor:humidity", "sensor:pressure"],
            "read": [{"topic": f"bench{n}/{{id}}/state", "fields": fields, **time}],
            "control": {"Lamp": {"topic": f"bench{n}/{{id}}/set", "type": "boolean"}},
        }
        for n in range(families)
    ]
    return yaml.safe_dump(json.loads(json.dumps({"mappings": mappings})), allow_unicode=True)


def load_command(broker: Mosquitto, messages: int, **options: object) -> list[str]:
    settings = {"port": broker.open_port, "messages": messages, "devices": DEVICES, **options}
    flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in settings.items()]
    return [str(binary().parent / "examples/load"), *flags]


def cpu_seconds(process: Process) -> float:
    """User and system time of all its threads, the ended ones too."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


class Gateway(Protocol):
    @property
    def process(self) -> Process: ...

    def handled(self) -> float:
        """How many messages it has taken in."""


@dataclass
class Hibridge:
    process: Bridge
    samples_per_message: int = 3

    def handled(self) -> float:
        return self.process.rest.metric("hibridge_samples_total") / self.samples_per_message


class NodeRed:
    """Node-RED mapping the same three fields into memory, with no editor and no storage."""

    MAP = """
        const id = msg.topic.split("/")[1], p = msg.payload, time = Date.now();
        const state = flow.get("state");
        state.devices[id] = {
            Temperature: { value: p.t, unit: "°C", time },
            "Relative Humidity": { value: p.h, unit: "%", time },
            Pressure: { value: p.p, unit: "hPa", time },
        };
        state.count++;
    """
    START = 'flow.set("state", { devices: {}, count: 0 });'
    COUNT = 'msg.payload = flow.get("state").count; return msg;'

    def __init__(self, lab: Lab, broker: Mosquitto, script: Path) -> None:
        self.process = lab.adopt(Process(lab.subfolder("node-red")))
        self.port = free_port()
        nodes: list[dict[str, Any]] = [
            {
                "id": "in",
                "type": "mqtt in",
                "topic": "bench0/+/state",
                "qos": "1",
                "datatype": "json",
                "broker": "broker",
                "wires": [["map"]],
            },
            {"id": "map", "type": "function", "func": self.MAP, "initialize": self.START},
            {"id": "get", "type": "http in", "url": "/count", "method": "get", "wires": [["sum"]]},
            {"id": "sum", "type": "function", "func": self.COUNT, "wires": [["out"]]},
            {"id": "out", "type": "http response"},
        ]
        flows = [
            {"id": "tab", "type": "tab"},
            {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": broker.port},
            *({"z": "tab", "x": 0, "y": 0, "wires": [], **node} for node in nodes),
        ]
        settings = {
            "uiHost": "127.0.0.1",
            "uiPort": self.port,
            "httpAdminRoot": False,
            "telemetry": {"enabled": False, "updateNotification": False},
        }
        folder = self.process.folder
        (folder / "flows.json").write_text(json.dumps(flows))
        (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
        self.process.spawn([program("node"), script, "--userDir", folder, "flows.json"])
        self.process.wait_log("Connected to broker", timeout=120)

    def handled(self) -> float:
        return float(requests.get(f"http://127.0.0.1:{self.port}/count", timeout=PATIENCE).text)


def feed(gateway: Gateway, broker: Mosquitto, messages: int, **options: object) -> None:
    """Publish, and wait until the gateway has handled every message."""
    goal = gateway.handled() + messages
    subprocess.run(load_command(broker, messages, **options), check=True, timeout=PATIENCE)
    wait_for(lambda: gateway.handled() >= goal, f"{messages} messages to be handled", PATIENCE)
