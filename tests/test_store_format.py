"""Stored data opens for ever.

`fixtures/store-v1.tar.gz` is the data folder that `write` left behind with format version 1. It is
never made again: a later version adds a fixture of its own.
"""

import tarfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pytest

from harness import Bridge, Lab, wait_for

FIXTURES = Path(__file__).parent / "fixtures"
MAPPING = """
mappings:
  - name: all
    device: "{id}"
    interfaces: [sensor:temperature]
    read:
      - webhook: all/{id}
        time: $.ts
        fields:
          Temperature: { path: $.Temperature, unit: °C }
          Noise: { path: $.Noise, type: quantity }
          Open: { path: $.Open, type: boolean }
          Small: { path: $.Small, type: int32 }
          Large: { path: $.Large, type: int64 }
          Label: { path: $.Label, type: string }
          Mode: { path: $.Mode, type: enum }
          Day: { path: $.Day, type: date }
          Hour: { path: $.Hour, type: time }
          Moment: { path: $.Moment, type: datetime }
          Uptime: { path: $.Uptime, type: duration }
"""
MONITORS = [{"name": "warm", "devices": ["*"], "field": "Temperature", "above": 20}]
DEVICE = "küche 1"
COUNT = 100


def time_of(n: int) -> str:
    return datetime.fromtimestamp(1_750_000_000 + n * n, UTC).strftime("%Y-%m-%dT%H:%M:%S.125Z")


def readings(n: int) -> dict[str, Any]:
    return {
        "Temperature": (215 + n % 7) / 10,
        "Noise": (n + 1) / 7e3,
        "Open": n % 3 == 0,
        "Small": -n,
        "Large": 2**63 - 1 - n,
        "Label": f"<é {n // 2}>",
        "Mode": ["Heat", "Cool"][n % 2],
        "Day": f"{1950 + n}-02-28",
        "Hour": f"23:59:{n % 60:02}.5",
        "Moment": time_of(-n),
        "Uptime": f"PT{n + 1}H",
    }


def write(bridge: Bridge) -> None:
    """Leaves samples in a segment and in the journal, a forgotten device, an edit and an alarm."""

    def report(device: str, n: int) -> None:
        assert bridge.rest.post(f"/ingest/all/{device}", {"ts": time_of(n), **readings(n)}).ok

    bridge.start()
    report("forgotten", 0)
    assert bridge.rest.request("DELETE", bridge.rest.device_path("forgotten")).ok
    for n in range(1, COUNT - 1):
        report(DEVICE, n)
    wait_for(lambda: bridge.rest.metric("hibridge_store_compressed_samples"), "a segment")
    for n in (COUNT - 1, 0, 5):
        report(DEVICE, n)
    edit = bridge.rest.request("PATCH", bridge.rest.device_path(DEVICE), json={"name": "Kitchen"})
    assert edit.ok, edit.text
    bridge.kill()


def new_bridge(lab: Lab) -> Bridge:
    config = {"history": {"max_size": "64 KiB"}, "monitors": MONITORS}
    return lab.bridge(config, mapping=MAPPING, start=False)


@pytest.mark.parametrize("fixture", [None, "store-v1.tar.gz"])
def test_a_store_opens_whole(lab: Lab, fixture: str | None) -> None:
    bridge = new_bridge(lab)
    if fixture is None:
        write(bridge)
    else:
        with tarfile.open(FIXTURES / fixture) as archive:
            archive.extractall(bridge.folder, filter="data")
    rest = bridge.start().rest

    [device] = rest.json("/api/v1/devices")["devices"]
    assert device["id"] == DEVICE
    assert "urn:nfi:iot:hi:sensor:temperature:1.0" in device["interfaces"]
    fields = rest.fields(DEVICE)
    assert fields.pop("Name")["value"] == "Kitchen"
    assert fields["Temperature"]["unit"] == "°C"
    assert {name: field["value"] for name, field in fields.items()} == readings(COUNT - 1)
    assert {field["time"] for field in fields.values()} == {time_of(COUNT - 1)}
    assert [(each["time"], each["field"], each["value"]) for each in rest.history(DEVICE)] == [
        (time_of(n), name, readings(n)[name]) for n in range(COUNT) for name in fields
    ]
    alarms = rest.json("/api/v1/alarms")["alarms"]
    assert [alarm["device"] for alarm in alarms if alarm["monitor"] == "warm"] == [DEVICE]
