"""Let Schemathesis try the running bridge against its own description."""

import subprocess
import sys
import tempfile
from pathlib import Path

from harness import LAB_MAPPING, Lab
from harness.bridge import TOKEN

SETTINGS = """
[parameters]
"path.id" = "desk"
"path.webhook" = "lab/desk"

# A schema cannot say which parameters a device has, or which texts are cursors.
[checks.positive_data_acceptance]
enabled = false
"""


def main() -> int:
    with tempfile.TemporaryDirectory() as name, Lab(Path(name)) as lab:
        broker = lab.mosquitto()
        monitors = [{"name": "hot", "devices": ["*"], "field": "Temperature", "above": "25 °C"}]
        bridge = lab.bridge({"monitors": monitors}, mapping=LAB_MAPPING, mqtt=broker)
        reading = {"t": 30, "h": 40, "open": True, "state": "ON", "count": 7, "label": "a"}
        lab.mqtt_client(broker).publish("lab/desk/json", reading)
        bridge.rest.wait_field("desk", "Temperature")
        bridge.write("schemathesis.toml", SETTINGS)
        command = [
            "schemathesis",
            "run",
            f"{bridge.url}/openapi.json",
            "--seed=1",
            "--max-examples=25",
        ]
        command += [f"--header=Authorization: Bearer {TOKEN}", "--exclude-path=/api/v1/events"]
        # Forgetting comes last, or the other routes would find no device.
        runs = (["--exclude-method=DELETE"], ["--include-method=DELETE"])
        return max(
            subprocess.run(command + only, cwd=bridge.folder, check=False).returncode
            for only in runs
        )


if __name__ == "__main__":
    sys.exit(main())
