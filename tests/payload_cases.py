"""Plays a file of payload cases through the daemon and Mosquitto, and compares what REST then says.

Usage: python tests/payload_cases.py PAYLOADS.jsonl [MAPPING.yaml]

A line has a `profile`, the `messages` to publish, the `device` to read, and the fields to `expect`
and to find `absent`. Each profile gets a broker and a bridge of its own.
"""

import json
import math
import sys
import tempfile
import uuid
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from typing import Any

from harness import LAB_MAPPING, Lab, wait_for
from harness.bridge import Bridge
from harness.mqtt_client import MqttClient

Case = dict[str, Any]

# Each unit's dimension, and its factor and offset to that dimension's base. The bridge's own table is
# what is under test, so it is not asked.
UNITS: dict[str, tuple[str, float, float]] = {
    "°C": ("temperature", 1, 0),
    "°F": ("temperature", 5 / 9, -160 / 9),
    "Pa": ("pressure", 1, 0),
    "hPa": ("pressure", 100, 0),
    "kPa": ("pressure", 1000, 0),
    "mmHg": ("pressure", 133.322387415, 0),
    "W": ("power", 1, 0),
    "kW": ("power", 1000, 0),
    "J": ("energy", 1, 0),
    "Wh": ("energy", 3600, 0),
    "kWh": ("energy", 3.6e6, 0),
    "m/s": ("speed", 1, 0),
    "km/h": ("speed", 1 / 3.6, 0),
}


def in_base_unit(field: dict[str, Any]) -> tuple[str, float]:
    dimension, factor, offset = UNITS.get(field["unit"], (field["unit"], 1, 0))
    return dimension, field["value"] * factor + offset


def has_value(found: dict[str, Any], expected: dict[str, Any]) -> bool:
    if "unit" not in expected:
        is_flag = isinstance(expected["value"], bool)
        return found["value"] == expected["value"] and isinstance(found["value"], bool) == is_flag
    if not found.get("unit"):
        return False
    (dimension, value), (wanted_dimension, wanted) = in_base_unit(found), in_base_unit(expected)
    return dimension == wanted_dimension and math.isclose(value, wanted, rel_tol=1e-6, abs_tol=1e-9)


def differences(case: Case, fields: dict[str, Any]) -> list[str]:
    problems = [f"{name} should be absent" for name in case["absent"] if name in fields]
    for expected in case["expect"]:
        found = fields.get(expected["field"])
        if found is None:
            problems.append(f"{expected['field']} is not among {list(fields)}")
        elif not has_value(found, expected) or (
            "time" in expected
            and datetime.fromisoformat(found["time"]) != datetime.fromisoformat(expected["time"])
        ):
            problems.append(f"expected {expected}, found {found}")
    return problems


def catch_up(bridge: Bridge, devices: MqttClient) -> None:
    """Wait until the bridge has read all that was published so far."""
    marker = uuid.uuid4().hex
    devices.publish("lab/marker/json", {"label": marker})
    bridge.rest.wait_field("marker", "Label", marker)


def play(case: Case, bridge: Bridge, devices: MqttClient) -> list[str]:
    for message in case["messages"]:
        is_hex = "payload_hex" in message
        payload = bytes.fromhex(message["payload_hex"]) if is_hex else message["payload"]
        devices.publish(message["topic"], payload, retain=message["retain"])
        if message["topic"].endswith("/config"):
            # Discovery names further topics. The first round trip ends after the bridge has read
            # the config, and the second gives its subscription the time to reach the broker.
            catch_up(bridge, devices)
            catch_up(bridge, devices)
    catch_up(bridge, devices)
    try:
        wait_for(lambda: not differences(case, bridge.rest.fields(case["device"])), "the fields", 5)
    except (AssertionError, TimeoutError):
        return differences(case, bridge.rest.fields(case["device"]))
    return []


def play_profile(profile: str, cases: list[Case], mapping: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        broker = lab.mosquitto()
        profiles = [] if profile == "generic" else [profile]
        bridge = lab.bridge({"profiles": profiles}, mapping=mapping, mqtt=broker)
        devices = lab.mqtt_client(broker)
        results = ((case, play(case, bridge, devices)) for case in cases)
        return [f"{case['name']}: {'; '.join(problems)}" for case, problems in results if problems]


def main(arguments: list[str]) -> int:
    if len(arguments) not in (1, 2):
        sys.exit(__doc__)
    mapping = Path(arguments[1]).read_text("utf-8") if len(arguments) == 2 else LAB_MAPPING
    by_profile: dict[str, list[Case]] = defaultdict(list)
    for line in Path(arguments[0]).read_text("utf-8").splitlines():
        case = json.loads(line)
        by_profile[case["profile"]].append(case)
    with ThreadPoolExecutor(4) as pool:
        results = pool.map(lambda name: play_profile(name, by_profile[name], mapping), by_profile)
        failures = [failure for result in results for failure in result]
    total = sum(map(len, by_profile.values()))
    print(*failures, f"{total - len(failures)} of {total} payload cases pass", sep="\n")
    return 1 if failures or not total else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
