"""`hibridge interfaces`, and interfaces of the user's own."""

import json

from harness import hibridge

OWN = """namespace: urn:example:hi
interfaces:
  sensor:ph:
    fields:
      Acidity: { mandatory: true, unit: pH, min: 0, max: 14 }
"""


def test_words_find_interfaces_by_their_fields():
    found = json.loads(hibridge("interfaces", "--json", "dew", "POINT").stdout)
    assert [each["name"] for each in found["interfaces"]] == ["sensor:dewPoint", "sensor:humidity"]


def test_an_id_shows_the_facts():
    shown = hibridge("interfaces", "urn:nf:iot:hi:sensor.humidity:1.0").stdout
    assert "urn:nfi:iot:hi:sensor:humidity:1.0" in shown
    assert "mandatory, quantity, momentary, in %, min 0, max 100" in shown


def test_a_misspelling_gets_a_suggestion():
    result = hibridge("interfaces", "temprature")
    assert result.returncode != 0
    assert "did you mean sensor:temperature?" in result.stderr


def test_a_file_of_own_interfaces_is_read_as_notepad_saves_it(tmp_path):
    file = tmp_path / "own.yaml"
    file.write_bytes(OWN.replace("\n", "\r\n").encode("utf-16"))
    assert "urn:example:hi:sensor:ph:1.0" in hibridge("interfaces", "-f", str(file), "acid").stdout
    file.write_text(OWN.replace("max: 14", "max: lots"))
    assert "own.yaml:5:" in hibridge("interfaces", "-f", str(file)).stderr


def test_quantities_convert():
    assert hibridge("interfaces", "--convert", "-40 °F", "degC").stdout == "-40 °C\n"
    assert "cannot convert" in hibridge("interfaces", "--convert", "1 kg", "m").stderr


POOL = """namespace: urn:example:hi
enumerations:
  pool:mode: [Off, Eco, Boost]
interfaces:
  pool:pump:
    fields:
      Acidity: { mandatory: true, unit: pH, min: 0, max: 14 }
      Mode: { enumeration: pool:mode, category: status }
    parameters:
      Speed: { type: int32, unit: rpm, min: 0, max: 3000 }
"""
PUMP = """mappings:
  - name: pump
    device: "{id}"
    interfaces: [pool:pump]
    read:
      - webhook: pump/{id}
        fields:
          Acidity: { path: $.ph }
          Mode: { path: $.mode }
    control:
      Speed: { topic: "pump/{id}/set", json: { rpm: $value } }
"""


def test_an_interface_of_the_user_governs_a_running_mapping(lab, mosquitto, mqtt):
    config, files = {"interfaces": ["pool.yaml"]}, {"pool.yaml": POOL}
    rest = lab.bridge(config, mapping=PUMP, files=files, mqtt=mosquitto).rest
    assert rest.post("/ingest/pump/p", {"ph": 15, "mode": "Eco"}).ok
    assert rest.device("p")["interfaces"] == []
    assert rest.post("/ingest/pump/p", {"ph": 7.2}).ok
    assert rest.device("p")["interfaces"] == ["urn:example:hi:pool:pump:1.0"]
    facts = ("type", "value", "unit", "categories")
    assert {name: [field[key] for key in facts] for name, field in rest.fields("p").items()} == {
        "Acidity": ["quantity", 7.2, "pH", ["momentary"]],
        "Mode": ["enum", "Eco", None, ["status"]],
    }
    assert rest.control("p", {"Speed": 3001}).status_code == 422
    assert rest.control("p", {"Speed": 3000}).ok
    assert [each.json for each in mqtt.settled("pump/p/set")] == [{"rpm": 3000}]
