"""Mappings in a running bridge: intake, confirmed control, failures and reloading."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Lab, Reply, wait_for
from harness.bridge import ACCESS, Bridge
from harness.http_mock import HttpMock
from harness.mosquitto import Mosquitto
from harness.mqtt_client import MqttClient

MAPPING = """
mappings:
  - name: plugs
    interfaces: [auto]
    read:
      - topic: plug/{id}/state
        fields:
          Relative Humidity: { path: $.h }
          Temperature: { path: $.t, unit: °C }
          smoke: { path: $.smoke, alarm: "security:smoke" }
          leak: { path: $.leak, alarm: "security:water" }
          Digital Output {n}:
            path: $.relay{n:int}
            control: { topic: "plug/{id}/set/{n}", confirm: { timeout: 10s } }
          Level: { path: $.level, type: int32 }
    control:
      Level: { topic: "plug/{id}/level", confirm: { timeout: 300ms } }
    commands:
      Blink:
        topic: plug/{id}/rpc
        parameters: { Times: { type: int32, min: 1 } }
        json: { id: $request, times: $Times }
        confirm: { topic: "answers/{id}", when: { $.id: "{request}" }, error: $.error, timeout: 10s }
  - name: valves
    read:
      - poll: valve/{id}
        path: /status
        fields: { Flow: { path: $.flow, unit: l/min } }
    control:
      Open:
        type: boolean
        http: { path: "/set?open={value}" }
        confirm: { error: $.fault }
"""
READER = "token-of-a-reader-0123456789"


@pytest.fixture(scope="module")
def valve(module_lab: Lab) -> HttpMock:
    mock = module_lab.http_mock()
    mock.routes["/status"] = Reply({"flow": 2})
    return mock


@pytest.fixture(scope="module")
def bridge(module_lab: Lab, mosquitto: Mosquitto, valve: HttpMock) -> Bridge:
    config = {
        "access": [*ACCESS, {"token": READER, "allow": ["read", "control"]}],
        "endpoints": [{"name": "valve/v1", "url": valve.url}],
    }
    return module_lab.bridge(config, mapping=MAPPING, mqtt=mosquitto)


@pytest.fixture
def pool() -> Iterator[ThreadPoolExecutor]:
    with ThreadPoolExecutor() as executor:
        yield executor


def parameters(bridge: Bridge, device: str) -> list[str]:
    return [each["name"] for each in bridge.rest.device(device)["parameters"]]


def failure(bridge: Bridge, topic: str) -> dict[str, str]:
    def find() -> dict[str, str] | None:
        messages = bridge.rest.json("/api/v1/mappings/failures")["messages"]
        return next((each for each in messages if each["topic"] == topic), None)

    return wait_for(find, f"a failure on {topic}")


def test_control_succeeds_only_once_the_device_reports_the_state(
    bridge: Bridge, mqtt: MqttClient, pool: ThreadPoolExecutor
) -> None:
    mqtt.publish("plug/a/state", {"relay2": "OFF"})
    bridge.rest.wait_field("a", "Digital Output 2", False)
    pending = pool.submit(bridge.rest.control, "a", {"Digital Output 2": True})
    mqtt.wait("plug/a/set/2")

    mqtt.publish("plug/other/state", {"relay2": "ON"})
    mqtt.publish("plug/a/state", {"relay2": "OFF", "t": 1})
    bridge.rest.wait_field("a", "Temperature", 1)
    assert not pending.done()

    mqtt.publish("plug/a/state", {"relay2": "ON"})
    assert pending.result().status_code == 200
    assert [message.text for message in mqtt.settled("plug/a/set/#")] == ["true"]


def test_silence_is_a_timeout_and_nothing_is_sent_again(bridge: Bridge, mqtt: MqttClient) -> None:
    mqtt.publish("plug/mute/state", {"level": 1})
    bridge.rest.wait_field("mute", "Level", 1)
    assert bridge.rest.control("mute", {"Level": 5}).status_code == 504
    assert len(mqtt.settled("plug/mute/level")) == 1


def test_a_command_gets_the_reply_to_its_own_request(
    bridge: Bridge, mqtt: MqttClient, pool: ThreadPoolExecutor
) -> None:
    mqtt.publish("plug/b/state", {"t": 1})
    bridge.rest.wait_field("b", "Temperature")
    blink = bridge.rest.device_path("b", "/commands/Blink")
    assert "`Times` is missing" in bridge.rest.post(blink, {}).text

    pending = {times: pool.submit(bridge.rest.post, blink, {"Times": times}) for times in (1, 9)}
    ids = {each.json["times"]: each.json["id"] for each in mqtt.wait("plug/b/rpc", 2)}
    mqtt.publish("answers/b", {"id": ids[9], "error": "too often"})
    mqtt.publish("answers/b", {"id": ids[1]})
    assert pending[1].result().status_code == 200
    assert pending[9].result().status_code == 502
    assert "too often" in pending[9].result().text


def test_an_http_response_can_refuse(bridge: Bridge, valve: HttpMock) -> None:
    bridge.rest.wait_field("v1", "Flow", 2)
    valve.routes["/set"] = Reply({"fault": None})
    assert bridge.rest.control("v1", {"Open": True}).status_code == 200
    valve.routes["/set"] = Reply({"fault": "stuck"})
    assert "stuck" in bridge.rest.control("v1", {"Open": False}).text
    assert [request.query for request in valve.requests("/set")] == ["open=true", "open=false"]


def test_failures_are_listed_with_reasons_and_counted(bridge: Bridge, mqtt: MqttClient) -> None:
    counted = bridge.rest.metric("hibridge_dropped_total", reason="rejected_value")
    mqtt.publish("plug/c/state", {"h": 40})
    mqtt.publish("plug/c/state", {"h": 250, "t": 20})
    mqtt.publish("plug/d/state", b'{"temp":"\xb0"}')
    bridge.rest.wait_field("c", "Temperature", 20)
    assert bridge.rest.fields("c")["Relative Humidity"]["value"] == 40
    assert bridge.rest.metric("hibridge_dropped_total", reason="rejected_value") == counted + 1

    rejected, unmatched = failure(bridge, "plug/c/state"), failure(bridge, "plug/d/state")
    assert (rejected["kind"], rejected["device"]) == ("rejected", "c")
    assert "250 % is out of range" in rejected["reason"]
    assert unmatched["kind"] == "unmatched"
    assert "nothing is at $.h, $.t" in unmatched["reason"]
    assert bytes.fromhex(unmatched["payload_hex"]) == b'{"temp":"\xb0"}'


def test_the_workbench_is_for_admins_and_stores_nothing(bridge: Bridge) -> None:
    sample = {"topic": "new/e/json", "payload": '{"temperature": 3}'}
    draft = bridge.rest.post("/api/v1/mappings/draft", sample).json()["mapping"]
    [device] = bridge.rest.post("/api/v1/mappings/try", {**sample, "mapping": draft}).json()[
        "devices"
    ]
    assert (device["id"], device["fields"][0]["name"]) == ("e", "Temperature")
    assert bridge.rest.device("e") is None

    broken = {**sample, "mapping": draft.replace("path:", "pth:")}
    [mistake] = bridge.rest.post("/api/v1/mappings/try", broken).json()["diagnostics"]
    assert "pth" in broken["mapping"].splitlines()[mistake["line"] - 1]

    reader = bridge.rest.with_token(READER)
    assert {reader.get(f"/api/v1/mappings{tail}").status_code for tail in ("", "/failures")} == {
        403
    }
    assert {
        reader.post(f"/api/v1/mappings/{tail}", sample).status_code for tail in ("try", "draft")
    } == {403}


def test_alarms_and_parameters_outlive_a_restart(bridge: Bridge, mqtt: MqttClient) -> None:
    mqtt.publish("plug/f/state", {"leak": False, "relay1": True})
    bridge.rest.wait_field("f", "State", False)
    bridge.restart()
    assert parameters(bridge, "f") == ["Level", "Digital Output 1"]
    mqtt.publish("plug/f/state", {"smoke": True})
    bridge.rest.wait_field("f/smoke", "State", True)
    assert bridge.rest.fields("f")["State"]["value"] is False


def test_alarms_keep_their_nodes_while_their_mapping_is_away(
    lab: Lab, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    plugs = MAPPING.partition("          Digital Output")[0].replace("plug/", "away/")
    bridge = lab.bridge({"mappings": ["maps"]}, mqtt=mosquitto, start=False)
    file = bridge.write("maps/plugs.yaml", plugs)
    bridge.start()
    mqtt.publish("away/f/state", {"leak": False})
    bridge.rest.wait_field("f", "State", False)
    file.unlink()
    bridge.wait_log("the mappings were reloaded")
    file.write_text(plugs)

    def smoke_is_heard() -> bool:
        mqtt.publish("away/f/state", {"smoke": True})
        return bridge.rest.device("f/smoke") is not None

    wait_for(smoke_is_heard, "the second alarm on a node of its own")
    assert bridge.rest.fields("f")["State"]["value"] is False


def lab_mapping(extra: str = "") -> str:
    return f"""
mappings:
  - name: lab
    read:
      - {{ topic: "reload/{{id}}/n", fields: {{ N: {{ type: int32 }} }} }}
{extra}"""


def test_a_swapped_link_reloads_and_a_broken_edit_keeps_the_old(
    lab: Lab, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    bridge = lab.bridge({"mappings": ["maps"]}, mqtt=mosquitto, start=False)
    maps = bridge.folder / "maps"

    def swap(version: str, text: str) -> None:
        """As Kubernetes updates a ConfigMap's volume."""
        bridge.write(f"maps/..{version}/lab.yaml", text)
        (maps / "..next").symlink_to(f"..{version}")
        os.replace(maps / "..next", maps / "..data")

    swap("1", lab_mapping())
    (maps / "lab.yaml").symlink_to("..data/lab.yaml")
    bridge.start()
    mqtt.publish("reload/quiet/n", 0)
    bridge.rest.wait_field("quiet", "N")

    sent = 0

    def send_until(done: bool) -> bool:
        nonlocal sent
        sent += 1
        mqtt.publish("reload/busy/n", sent)
        return done

    swap(
        "2",
        lab_mapping(
            "      - { topic: 'more/{id}', fields: { M: {} } }\n    control: { N: { topic: 'reload/{id}/set' } }"
        ),
    )
    wait_for(lambda: send_until(parameters(bridge, "quiet") == ["N"]), "the new parameter")
    assert bridge.rest.control("quiet", {"N": 4}).status_code == 200
    assert mqtt.wait("reload/quiet/set")[0].text == "4"
    mqtt.publish("more/quiet", 7, retain=True)
    bridge.rest.wait_field("quiet", "M", 7)

    swap("3", lab_mapping("    contrl: {}"))
    errors = wait_for(
        lambda: send_until(True) and bridge.rest.json("/api/v1/mappings")["errors"], "the error"
    )
    assert "lab.yaml:6:5: unknown key `contrl`" in errors[0]
    assert "keeping the old mappings" in bridge.logs
    assert bridge.rest.metric("hibridge_mappings_broken") == 1
    assert parameters(bridge, "quiet") == ["N"]

    bridge.rest.wait_field("busy", "N", sent)
    assert [sample["value"] for sample in bridge.rest.history("busy")] == list(range(1, sent + 1))
