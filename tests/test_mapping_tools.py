"""`hibridge check`, `map` and `learn`, and the manual's examples."""

import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from harness import LAB_MAPPING, hibridge
from harness.bridge import ROOT
from harness.mosquitto import Mosquitto
from harness.mqtt_client import MqttClient

CONFIG = "data_dir: data\nhttp:\n  listen: 127.0.0.1:1\nmappings: [lab.yaml]\n"


@pytest.fixture
def config(tmp_path: Path) -> Path:
    (tmp_path / "lab.yaml").write_text(LAB_MAPPING, encoding="utf-8")
    (tmp_path / "bridge.yaml").write_text(CONFIG, encoding="utf-8")
    return tmp_path / "bridge.yaml"


def manual_mappings() -> list[str]:
    manual = (ROOT / "docs/mappings.md").read_text(encoding="utf-8")
    manual += (ROOT / "docs/mapping-control.md").read_text(encoding="utf-8")
    return re.findall(r"```yaml\n(mappings:\n.*?)```", manual, re.DOTALL)


def test_check_is_offline_and_reports_every_mistake(config: Path) -> None:
    assert hibridge("check", "--config", config).stdout == "ok: 1 mapping, 0 examples\n"
    assert not (config.parent / "data").exists()

    broken = LAB_MAPPING.replace("unit: °C", "unit: kg", 1).replace("Open:", "Opened:")
    (config.parent / "lab.yaml").write_text(broken, encoding="utf-8")
    config.write_text(CONFIG.replace("lab.yaml", "lab.yaml, gone.yaml"), encoding="utf-8")
    result = hibridge("check", "--config", config)
    assert result.returncode == 1
    line = 1 + next(number for number, text in enumerate(broken.splitlines()) if "kg" in text)
    for words in (
        f"lab.yaml:{line}:",
        "unit of temperature",
        "needs the field `Open`",
        "gone.yaml",
        "3 mistakes",
    ):
        assert words in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_files_saved_on_windows_load_like_clean_ones(config: Path, encoding: str) -> None:
    command = ("map", "--config", str(config), "lab/a/t", "21.5")
    clean = hibridge(*command).stdout
    for file in (config, config.parent / "lab.yaml"):
        file.write_text(file.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert hibridge(*command).stdout == clean
    assert "21.5 °C" in clean


def test_map_shows_readings_or_the_closest_mapping(config: Path) -> None:
    result = hibridge("map", "-c", config, "--json", "lab/a/json", input='{"t": -4, "h": 250}')
    trial = json.loads(result.stdout)
    assert trial["devices"][0]["fields"] == [
        {"name": "Temperature", "type": "quantity", "value": -4, "unit": "°C"}
    ]
    assert "out of range" in trial["rejected"][0]

    result = hibridge("map", "-c", config, "--topic", "lab/a/jsn", "--payload", "{}")
    assert result.returncode == 1
    assert "`lab/{id}/json` of the mapping `lab`, but level 3 is `jsn`" in result.stdout


def test_learn_drafts_what_passes_check(
    config: Path, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    mqtt.publish("lab/known/t", 1, retain=True)
    mqtt.publish("farm/barn/json", {"temp": 21.5, "humidity": 40}, retain=True)
    mqtt.publish("farm/shed/json", {"temp": 3, "co2": 600}, retain=True)
    result = hibridge("learn", "-c", config, "--broker", mosquitto.url, "--count", "3")
    assert "# guess" in result.stdout, result.stderr
    assert "lab/" not in result.stdout

    draft = config.parent / "draft.yaml"
    draft.write_text(result.stdout, encoding="utf-8")
    assert hibridge("check", draft).stdout == "ok: 1 mapping, 1 example\n"
    assert re.search(
        r"CO2 +700", hibridge("map", "-m", draft, "farm/silo/json", '{"co2": 700}').stdout
    )


def test_the_manuals_mappings_pass_their_examples(tmp_path: Path) -> None:
    texts = manual_mappings()
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.yaml").write_text(text, encoding="utf-8")
    result = hibridge("check", tmp_path)
    assert result.stdout.startswith(f"ok: {len(texts)} mappings"), result.stderr
    assert len(texts) >= 5


def test_the_schema_takes_real_mappings_and_refuses_a_slip() -> None:
    validator = jsonschema.Draft7Validator(json.loads(hibridge("check", "--schema").stdout))
    validator.check_schema(validator.schema)
    profiles = [
        file.read_text(encoding="utf-8") for file in (ROOT / "mappings/profiles").glob("*.yaml")
    ]
    for text in [LAB_MAPPING, *profiles, *manual_mappings()]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(text), default=str)))
    assert not validator.is_valid(yaml.safe_load(LAB_MAPPING.replace("path:", "pth:")))
