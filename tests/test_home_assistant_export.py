"""Discovery messages, used as Home Assistant uses them: by rendering their templates."""

import json
import re
from typing import Any

import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from harness import Lab, Mosquitto, MqttClient

MAPPING = """
mappings:
  - name: house
    device: "{id}"
    interfaces:
      [sensor:temperature, sensor:humidity, security:door, meter:electricity, actuator:lamp]
    read:
      - topic: house/{id}
        fields:
          Temperature: { path: $.t, unit: °C }
          Relative Humidity: { path: $.h, unit: "%" }
          Energy: { path: $.e, unit: kWh }
          Open: { path: $.open }
          Lamp: { path: $.lamp }
          Relay: { path: $.lamp, type: boolean }
          Setpoint: { path: $.t, unit: °C }
          Mode: { path: $.mode, type: string }
          'Odd "]) %} name': { path: $.mode, type: string }
    control:
      Lamp: { topic: "house/{id}/Lamp", text: $value }
      Relay: { topic: "house/{id}/Relay", text: $value, type: boolean }
      Setpoint: { topic: "house/{id}/Setpoint", text: $value, type: double, unit: °C, min: 5, max: 30 }
      Mode: { topic: "house/{id}/Mode", text: $value, type: string, options: [eco, boost] }
      Note: { topic: "house/{id}/Note", text: $value, type: string }
"""

READING = {"t": 20, "h": 40, "e": 12.5, "open": True, "lamp": False, "mode": "eco"}
DISCOVERY_TOPIC = re.compile(r"homeassistant/(\w+)/[\w-]+/[\w-]+/config", re.ASCII)


def render(template: str, **variables: object) -> str:
    return ImmutableSandboxedEnvironment().from_string(template).render(variables)


@pytest.fixture(scope="module")
def house(module_lab: Lab, mosquitto: Mosquitto) -> MqttClient:
    tree = {"home_assistant": True, "control": True, "units": ["°F"]}
    module_lab.bridge({"export": {"mqtt": tree}}, mapping=MAPPING, mqtt=mosquitto)
    client = module_lab.mqtt_client(mosquitto, "#")
    client.publish("house/første etasje", READING)
    client.wait("hibridge/+/state")
    return client


@pytest.fixture(scope="module")
def entities(house: MqttClient) -> dict[str, Any]:
    found = {}
    for message in house.settled("homeassistant/#"):
        topic = DISCOVERY_TOPIC.fullmatch(message.topic)
        assert topic
        assert message.retain
        found[message.json["name"]] = {**message.json, "component": topic[1]}
    return found


def shown(house: MqttClient, entity: Any) -> str:
    state = house.messages(entity["state_topic"])[-1].json
    return render(entity.get("value_template") or entity["state_value_template"], value_json=state)


def test_entities_share_a_device_and_its_availability(house: MqttClient, entities: Any) -> None:
    assert len({each["unique_id"] for each in entities.values()}) == len(entities) == 10
    assert len({json.dumps(each["device"]) for each in entities.values()}) == 1
    topics = [each["topic"] for each in entities["Lamp"]["availability"]]
    assert [house.messages(topic)[-1].text for topic in topics] == ["online", "online"]


@pytest.mark.parametrize(
    ("name", "kind", "state"),
    [
        ("Temperature", ("sensor", "temperature", "measurement", "°F"), "68.0"),
        ("Energy", ("sensor", "energy", "total_increasing", "kWh"), "12.5"),
        ("Relative Humidity", ("sensor", "humidity", "measurement", "%"), "40.0"),
        ("Open", ("binary_sensor", "door", None, None), "ON"),
        ('Odd "]) %} name', ("sensor", None, None, None), "eco"),
        ("Setpoint", ("number", None, None, "°F"), "68.0"),
        ("Mode", ("select", None, None, None), "eco"),
    ],
)
def test_a_field_has_its_class_and_shows_its_value(
    house: MqttClient, entities: Any, name: str, kind: tuple[str, ...], state: str
) -> None:
    keys = ("component", "device_class", "state_class", "unit_of_measurement")
    assert tuple(map(entities[name].get, keys)) == kind
    assert shown(house, entities[name]) == state


@pytest.mark.parametrize(("name", "component"), [("Lamp", "light"), ("Relay", "switch")])
def test_a_switch_shows_its_state_and_switches(
    house: MqttClient, entities: Any, name: str, component: str
) -> None:
    entity = entities[name]
    assert (entity["component"], shown(house, entity)) == (component, entity["payload_off"])
    house.publish(entity["command_topic"], entity["payload_on"])
    assert house.wait(f"house/+/{name}")[0].text == "true"


@pytest.mark.parametrize(
    ("name", "value", "sent"),
    [("Setpoint", 77, "25"), ("Mode", "boost", "boost"), ("Note", 'say "hi"', 'say "hi"')],
)
def test_a_command_template_sets_the_parameter(
    house: MqttClient, entities: Any, name: str, value: object, sent: str
) -> None:
    entity = entities[name]
    house.publish(entity["command_topic"], render(entity["command_template"], value=value))
    assert house.wait(f"house/+/{name}")[0].text == sent


def test_a_range_is_in_the_exported_unit(entities: Any) -> None:
    assert (entities["Setpoint"]["min"], entities["Setpoint"]["max"]) == (41, 86)


def test_a_value_in_error_or_missing_shows_as_unknown(entities: Any) -> None:
    template = entities["Temperature"]["value_template"]
    for fields in ({"Temperature": {"value": 85, "quality": ["error"]}}, {}):
        assert render(template, value_json={"fields": fields}) == "None"
