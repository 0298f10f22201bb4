"""The MQTT tree, control through it, and the HTTP export."""

import json
from typing import Any

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from harness import LAB_MAPPING, TOKEN, Lab, Mosquitto, Reply, wait_for

# Takes whatever it hears for a reading of a device named after the topic.
GREEDY = """
  - name: greedy
    device: "{topic}"
    read:
      - topic: PREFIX/{topic...}
        format: text
        fields: { Heard: { type: string } }
"""

FROM_EXPORT = """
  - name: collector
    device: "copy-{@.device}"
    read:
      - webhook: export
        each: $.readings[*]
        fields: { Temperature: { path: "@.value", unit: °C } }
"""


def retained(lab: Lab, broker: Mosquitto, topics: str = "#") -> dict[str, str]:
    client = lab.mqtt_client(broker, topics)
    return {each.topic: each.text for each in client.settled() if each.payload}


def exporting(lab: Lab, broker: Mosquitto, **tree: object) -> Any:
    return lab.bridge({"export": {"mqtt": tree}}, mapping=LAB_MAPPING, mqtt=broker)


def test_a_device_is_retained_under_its_encoded_id_in_the_chosen_units(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = exporting(lab, broker, prefix="site/a", units=["°F"], devices=["r*"])
    mqtt = lab.mqtt_client(broker, "site/#")
    mqtt.publish("lab/hidden/json", {"t": 1})
    mqtt.publish("lab/rød 5%/json", {"t": 20, "count": 2**53 + 1, "state": "ON"})
    base = "site/a/r%C3%B8d%205%25"
    mqtt.wait(f"{base}/state")

    topics = retained(lab, broker)
    assert topics.pop("site/a/status") == topics.pop(f"{base}/availability") == "online"
    description = json.loads(topics.pop(f"{base}/description"))
    fields = json.loads(topics.pop(f"{base}/state"))["fields"]
    assert topics == {}
    time = bridge.rest.fields("rød 5%")["Temperature"]["time"]
    assert fields["Temperature"] == {"value": 68, "unit": "°F", "time": time}
    assert fields["Count"]["value"] == 2**53 + 1
    assert description["interfaces"] == bridge.rest.device("rød 5%")["interfaces"]
    assert [each["name"] for each in description["parameters"]] == ["Lamp"]

    mqtt.publish("lab/rød 5%/status", "down")
    assert mqtt.wait(f"{base}/availability", 2)[-1].text == "offline"


def test_the_status_follows_the_bridge_and_the_tree_outlives_the_broker(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = exporting(lab, broker)
    mqtt = lab.mqtt_client(broker, "hibridge/#")
    assert bridge.rest.post("/ingest/lab/a", {"t": 5}).ok
    mqtt.wait("hibridge/a/state")
    bridge.kill()
    mqtt.wait("hibridge/status", 2)
    bridge.start()
    mqtt.wait("hibridge/status", 3)
    assert bridge.stop() == 0
    assert [each.text for each in mqtt.settled("hibridge/status")] == ["online", "offline"] * 2

    bridge.start()
    broker.restart()
    state = lab.mqtt_client(broker, "hibridge/#").wait("hibridge/a/state")[-1]
    assert state.json["fields"]["Temperature"]["value"] == 5


def test_topics_are_cleared_when_a_device_or_the_prefix_goes(lab: Lab) -> None:
    broker = lab.mosquitto()
    proxy = lab.proxy(broker.port)
    config = {
        "mqtt": [{"url": f"mqtt://{proxy.address}"}],
        "export": {"mqtt": {"prefix": "old", "home_assistant": True}},
    }
    bridge = lab.bridge(config, mapping=LAB_MAPPING)
    mqtt = lab.mqtt_client(broker, "#")
    for device in ("stays", "goes", "leaves"):
        assert bridge.rest.post(f"/ingest/lab/{device}", {"t": 5}).ok
        mqtt.wait(f"old/{device}/state")

    def mentions(word: str) -> list[str]:
        last = {each.topic: each.payload for each in mqtt.settled()}
        return [topic for topic, payload in last.items() if word in topic and payload]

    assert len(mentions("goes")) == 4
    assert bridge.rest.request("DELETE", bridge.rest.device_path("goes")).ok
    wait_for(lambda: not mentions("goes"), "the topics to be cleared")

    proxy.cut(refuse=True)
    assert bridge.rest.request("DELETE", bridge.rest.device_path("leaves")).ok
    bridge.stop()
    proxy.restore()
    bridge.config["export"] = {"mqtt": {"prefix": "new"}}
    bridge.start()
    mqtt.wait("new/stays/availability")
    leaves = ("state", "availability", "description")
    assert set(retained(lab, broker)) == {"new/status", *(f"new/stays/{it}" for it in leaves)}


def test_control_is_off_unless_configured(lab: Lab) -> None:
    broker = lab.mosquitto()
    config = {"export": {"mqtt": {}}, "mqtt": [{"url": broker.url, "subscribe": ["#"]}]}
    bridge = lab.bridge(config, mapping=LAB_MAPPING)
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    mqtt.publish("lab/a/json", {"state": "OFF"})
    bridge.rest.wait_field("a", "Lamp")
    mqtt.publish("hibridge/a/set", {"Lamp": True})
    wait_for(lambda: bridge.rest.metric("hibridge_dropped_total", reason="control_off") == 1)
    assert mqtt.settled() == []


def test_control_answers_with_its_outcome_and_is_never_stale(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = exporting(lab, broker, control=["a*"])
    mqtt = lab.mqtt_client(broker, "lab/+/set", "hibridge/+/result", "answers")
    for device in ("a b", "other"):
        mqtt.publish(f"lab/{device}/json", {"state": "OFF"})
        bridge.rest.wait_field(device, "Lamp")
    bridge.stop()
    mqtt.publish("hibridge/a%20b/set", {"Lamp": False}, retain=True)
    mqtt.publish("hibridge/a%20b/set", {"Lamp": False})
    bridge.start()

    request = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    request.ResponseTopic, request.CorrelationData = "answers", b"17"
    mqtt.paho.publish("hibridge/a%20b/set", '{"Lamp": true}', properties=request)
    answer = mqtt.wait("answers")[0]
    assert (answer.json["ok"], answer.properties.CorrelationData) == (True, b"17")

    refused = [
        ("a%20b", "ON", "JSON such as"),
        ("a%20b", {"Lamp": 7}, "Lamp"),
        ("other", {"Lamp": True}, "export.mqtt.control"),
        ("absent", {"Lamp": True}, "no device"),
    ]
    for number, (device, payload, complaint) in enumerate(refused):
        mqtt.publish(f"hibridge/{device}/set", payload)
        result = mqtt.wait("hibridge/+/result", number + 2)[-1].json
        assert not result["ok"]
        assert complaint in result["error"]
    assert [each.json for each in mqtt.settled("lab/#")] == [{"state": "ON"}]


@pytest.mark.parametrize("version", ["3.1.1", 5])
def test_bridges_that_watch_themselves_and_each_other_fall_quiet(lab: Lab, version: object) -> None:
    broker = lab.mosquitto()
    greedy = GREEDY.replace("PREFIX", "out")
    first, second = (
        lab.bridge(
            {
                "mqtt": [{"url": broker.url, "version": version}],
                "export": {"mqtt": {"prefix": f"out/{name}", "home_assistant": True}},
            },
            mapping=LAB_MAPPING + greedy,
        )
        for name in ("first", "second")
    )
    mqtt = lab.mqtt_client(broker, "#")
    assert first.rest.post("/ingest/lab/a", {"t": 5}).ok
    second.rest.wait_field("first/a/state", "Heard")

    def quiet() -> bool:
        """Whether nothing is exported while a few messages make the round of both bridges."""
        mqtt.clear()
        for bridge in (first, second) * 3:
            wait_for_intake(bridge)
        return not mqtt.settled("out/#")

    def wait_for_intake(bridge: Any) -> None:
        heard = bridge.rest.metric("hibridge_mqtt_received_total")
        mqtt.publish("lab/fence/status", "up")
        wait_for(lambda: bridge.rest.metric("hibridge_mqtt_received_total") > heard)

    wait_for(quiet, "the bridges to fall quiet", 20)
    ids = [each["id"] for each in first.rest.json("/api/v1/devices", limit=1000)["devices"]]
    assert not [each for each in ids if each.startswith("first/")]
    assert len(ids) < 20


def posted(mock: Any, path: str) -> list[Any]:
    return [row for request in mock.requests(path) for row in request.json["readings"]]


def test_http_export_keeps_its_queue_through_an_outage_and_a_crash(lab: Lab) -> None:
    mock = lab.http_mock()
    taken: list[Any] = []

    def take(request: Any) -> Reply:
        rows = request.json["readings"]
        if any(row["value"] == 3 for row in rows):
            return Reply(status=400)
        taken.extend(rows)
        return Reply()

    mock.routes = {"/shaky": Reply(status=503), "/steady": Reply()}
    targets = [
        {"name": "shaky", "url": f"{mock.url}/shaky", "auth": {"bearer": "s3cret"}},
        {"name": "steady", "url": f"{mock.url}/steady", "devices": ["b"], "units": ["K"]},
    ]
    bridge = lab.bridge({"export": {"http": targets}}, mapping=LAB_MAPPING)
    for value in range(6):
        assert bridge.rest.post("/ingest/lab/a", {"t": value}).ok
    assert bridge.rest.post("/ingest/lab/b", {"t": 10}).ok
    mock.wait("/steady")
    rows = [(it["device"], it["field"], it["value"], it["unit"]) for it in posted(mock, "/steady")]
    assert rows == [("b", "Temperature", 283.15, "K")]
    assert mock.wait("/shaky", 2)[0].headers["Authorization"] == "Bearer s3cret"

    bridge.kill()
    mock.routes["/shaky"] = take
    bridge.start()
    wait_for(lambda: len(taken) >= 6, "the queue to drain")
    assert [row["value"] for row in taken] == [0, 1, 2, 4, 5, 10]
    assert bridge.rest.metric("hibridge_dropped_total", stage="http_export") == 1


def test_http_export_does_not_take_a_login_page_for_delivery(lab: Lab) -> None:
    mock, login = lab.http_mock(), lab.http_mock()
    mock.routes["/in"] = Reply(status=303, headers={"Location": login.url})
    bridge = lab.bridge({"export": {"http": [{"url": f"{mock.url}/in"}]}}, mapping=LAB_MAPPING)
    assert bridge.rest.post("/ingest/lab/a", {"t": 1}).ok
    bridge.wait_log("redirects to another host")
    mock.routes["/in"] = Reply(status=303, headers={"Location": "/thanks"})
    mock.wait("/in", 2)
    assert bridge.rest.post("/ingest/lab/a", {"t": 2}).ok
    wait_for(lambda: [row["value"] for row in mock.requests()[-1].json["readings"]] == [2])
    assert login.requests() == mock.requests("/thanks") == []


def test_http_export_keeps_the_newest_when_its_queue_is_full(lab: Lab) -> None:
    mock = lab.http_mock()
    mock.routes["/in"] = Reply(status=503)
    export = {"http": [{"url": f"{mock.url}/in"}], "http_queue": 3}
    bridge = lab.bridge({"export": export}, mapping=LAB_MAPPING)
    for value in range(10):
        assert bridge.rest.post("/ingest/lab/a", {"t": value}).ok
    wait_for(lambda: bridge.rest.metric("hibridge_dropped_total", reason="queue_full") == 7)
    wait_for(lambda: [row["value"] for row in posted(mock, "/in")[-3:]] == [7, 8, 9])


def test_http_export_feeds_another_bridge_but_never_itself(lab: Lab) -> None:
    bridges = [lab.bridge(mapping=LAB_MAPPING + FROM_EXPORT, start=False) for _ in range(2)]
    targets = [{"url": f"{it.url}/ingest/export", "auth": {"bearer": TOKEN}} for it in bridges]
    for bridge in bridges:
        bridge.config["export"] = {"http": targets}
        bridge.start()
    first, second = bridges
    assert first.rest.post("/ingest/lab/a", {"t": 5}).ok
    second.rest.wait_field("copy-a", "Temperature", 5)
    wait_for(lambda: first.rest.metric("hibridge_dropped_total", reason="own_output") == 2)
    assert [each["id"] for each in first.rest.json("/api/v1/devices")["devices"]] == ["a"]
