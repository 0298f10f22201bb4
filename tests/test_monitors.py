"""Monitors, as REST shows them."""

import json
import time

import pytest
import requests

from harness import LAB_MAPPING, hibridge, wait_for
from harness.bridge import ACCESS
from harness.samples import report

READER = "token-that-reads-public-devices"
TOO_HOT = {"name": "too-hot", "field": "Temperature", "above": "86 °F", "clear": "28 °C"}


def only(name, **keys):
    """A monitor of the devices whose ids start with its name."""
    return {"name": name, "devices": [f"{name}*"], **keys}


MONITORS = [
    {**TOO_HOT, "devices": ["hot*", "public-*"]},
    only("cold", field="Temperature", below=2, level="critical"),
    only("open", field="Open", equal=True),
    only("label", field="Label", equal="jam"),
    only("count", field="Count", above=2**53),
    only("rate", field="Temperature", rate_above="9 °F/min", clear="1 °C/min", over="1m"),
    only("drain", field="Temperature", rate_below="-9 °F/min", clear="-1 °C/min", over="1m"),
    only("gone", offline=True),
    only("quiet", silent="1s"),
    only("slow", field="Temperature", above=30, **{"for": "1s"}),
    only("patient", field="Temperature", above=30, **{"for": "1h"}),
    only("doors", interface="security:door", field="Temperature", above=30),
    only("tuned", field="Temperature", above=30),
    only("unfit", field="Temperature", above="3 kg"),
]


@pytest.fixture(scope="module")
def bridge(module_lab, mosquitto):
    access = [*ACCESS, {"token": READER, "allow": ["read"], "devices": ["public-*"]}]
    config = {"monitors": MONITORS, "access": access}
    return module_lab.bridge(config, mapping=LAB_MAPPING, mqtt=mosquitto)


def log(bridge, **query):
    return bridge.rest.json("/api/v1/log", **query)["events"][::-1]


def story(bridge, device):
    return [(event["state"], event.get("value")) for event in log(bridge, device=device)]


def wait_story(bridge, device, *expected):
    def is_told():
        assert story(bridge, device) == list(expected)
        return True

    wait_for(is_told, f"the events of {device}")


def alarms(bridge, **query):
    return bridge.rest.json("/api/v1/alarms", **query)["alarms"]


def change(bridge, name, **settings):
    return bridge.rest.request("PATCH", f"/api/v1/monitors/{name}", json=settings)


def test_a_wobbling_value_raises_once_and_clears_once(bridge):
    report(bridge, "hot", 29, 30, 30.5, 29.5, 31, 28.5, 30.2)
    [alarm] = alarms(bridge, device="hot")
    assert alarm["message"] == "hot: Temperature is 30.5 °C, above 86 °F"
    assert (alarm["monitor"], alarm["level"], alarm["unit"]) == ("too-hot", "warning", "°C")
    report(bridge, "hot", 28, 29.9, 27)
    assert story(bridge, "hot") == [("raised", 30.5), ("cleared", 28)]
    assert alarms(bridge, device="hot") == []


def test_below_without_clear_has_no_band(bridge):
    report(bridge, "cold", 2, 1.9, -5, 2)
    assert story(bridge, "cold") == [("raised", 1.9), ("cleared", 2)]
    assert {event["monitor"] for event in log(bridge, level="critical")} == {"cold"}


@pytest.mark.parametrize(
    ("device", "key", "normal", "breach"),
    [
        ("open", "open", False, True),
        ("label", "label", "ok", "jam"),
        ("count", "count", 2**53, 2**53 + 1),
    ],
)
def test_other_types_are_compared_exactly(bridge, mqtt, device, key, normal, breach):
    for value in (normal, breach, breach, normal):
        mqtt.publish(f"lab/{device}/json", {key: value})
    wait_story(bridge, device, ("raised", breach), ("cleared", normal))


def test_a_rate_is_measured_over_its_window(bridge, mqtt):
    start = int(time.time()) - 3600
    for second, value in [(0, 20), (1, 22), (60, 24), (120, 30), (180, 33), (240, 33.5)]:
        mqtt.publish("lab/rate/json", {"t": value, "ts": start + second})
    wait_story(bridge, "rate", ("raised", 30), ("cleared", 33.5))


def test_a_falling_rate_ignores_a_rise_and_a_fall_at_its_threshold(bridge, mqtt):
    start = int(time.time()) - 3600
    for minute, value in enumerate([10, 30, 25, 19, 16, 15.5]):
        mqtt.publish("lab/drain/json", {"t": value, "ts": start + 60 * minute})
    wait_story(bridge, "drain", ("raised", 19), ("cleared", 15.5))


def test_a_late_sample_raises_nothing(bridge, mqtt):
    now = int(time.time())
    mqtt.publish("lab/hot-late/json", {"t": 20, "ts": now - 10})
    mqtt.publish("lab/hot-late/json", {"t": 99, "ts": now - 100})
    mqtt.publish("lab/hot-late/json", {"t": 31, "ts": now})
    wait_story(bridge, "hot-late", ("raised", 31))


def test_offline_and_back(bridge, mqtt):
    report(bridge, "gone", 20)
    for status in ("down", "down", "up"):
        mqtt.publish("lab/gone/status", status)
    wait_story(bridge, "gone", ("raised", None), ("cleared", None))


def test_silence_and_a_lasting_breach_raise_without_a_reading(bridge):
    report(bridge, "quiet", 20)
    report(bridge, "slow", 35)
    report(bridge, "patient", 35, 36)
    wait_story(bridge, "slow", ("raised", 35))
    wait_story(bridge, "quiet", ("raised", None))
    report(bridge, "quiet", 20)
    assert story(bridge, "quiet")[:2] == [("raised", None), ("cleared", None)]
    assert story(bridge, "patient") == []


def test_an_interface_selects_devices(bridge, mqtt):
    report(bridge, "doors", 35)
    assert story(bridge, "doors") == []
    mqtt.publish("lab/doors/json", {"open": False})
    wait_story(bridge, "doors", ("raised", 35))


def test_removing_a_device_ends_its_alarm(bridge):
    report(bridge, "hot-removed", 35)
    assert bridge.rest.request("DELETE", "/api/v1/devices/hot-removed").ok
    assert story(bridge, "hot-removed") == [("raised", 35), ("cleared", None)]


def test_a_threshold_that_cannot_be_compared_is_reported(bridge):
    report(bridge, "unfit", 35)
    bridge.wait_log('monitor "unfit" cannot compare 35 °C')
    assert bridge.rest.metric("hibridge_dropped_total", reason="not_comparable") > 0
    assert story(bridge, "unfit") == []


def test_a_narrow_reader_sees_only_its_devices(bridge):
    reader = bridge.rest.with_token(READER)
    headers = {"Authorization": f"Bearer {READER}"}
    with requests.get(
        f"{bridge.url}/api/v1/events", headers=headers, stream=True, timeout=30
    ) as stream:
        report(bridge, "hot-private", 35)
        report(bridge, "public-1", 35)
        lines = stream.iter_lines(chunk_size=1)
        assert b"event: alarm" in lines
        assert json.loads(next(lines).removeprefix(b"data: "))["device"] == "public-1"
    assert [each["device"] for each in reader.json("/api/v1/alarms")["alarms"]] == ["public-1"]
    assert [each["device"] for each in reader.json("/api/v1/log")["events"]] == ["public-1"]
    assert reader.get("/api/v1/monitors").status_code == 403
    assert reader.request("PATCH", "/api/v1/monitors/too-hot", json={}).status_code == 403
    assert bridge.rest.with_token(None).get("/api/v1/log").status_code == 401


def test_a_change_takes_effect_on_the_present_values(bridge):
    report(bridge, "tuned", 25)
    assert change(bridge, "tuned", threshold=20).json()["threshold"] == "20"
    wait_story(bridge, "tuned", ("raised", 25))
    assert change(bridge, "tuned", clear="25").status_code == 422
    assert change(bridge, "untuned", enabled=False).status_code == 404
    assert bridge.rest.post("/api/v1/monitors/tuned/reset").json()["changed"] is False
    wait_story(bridge, "tuned", ("raised", 25), ("cleared", 25))


def test_alarms_and_changes_outlast_a_kill_until_the_config_is_edited(lab):
    bridge = lab.bridge({"monitors": [TOO_HOT]}, mapping=LAB_MAPPING)
    report(bridge, "a", 35)
    assert change(bridge, "too-hot", threshold="40 °C").ok
    bridge.kill()
    bridge.start()
    report(bridge, "a", 45)
    report(bridge, "b", 35)
    assert [(each["device"], each["state"]) for each in log(bridge)] == [("a", "raised")]
    assert alarms(bridge) == log(bridge)

    bridge.config["monitors"] = [{**TOO_HOT, "above": "32 °C"}]
    bridge.restart()
    wait_story(bridge, "b", ("raised", 35))

    bridge.config["monitors"] = []
    bridge.restart()
    wait_story(bridge, "a", ("raised", 35), ("cleared", None))
    assert alarms(bridge) == []


def test_the_log_is_paged_and_bounded(lab, mosquitto, mqtt):
    config = {"monitors": [TOO_HOT], "events": {"keep": 500}}
    bridge = lab.bridge(config, mapping=LAB_MAPPING.replace("lab/", "paged/"), mqtt=mosquitto)
    for number in range(600):
        mqtt.publish("paged/a/t", str(20 if number % 2 else 35))
    wait_for(lambda: [each["sequence"] for each in log(bridge, limit=1)] == [600], "600 events")
    numbers, query = [], {"limit": 170}
    while query.get("cursor", True):
        page = bridge.rest.json("/api/v1/log", **query)
        numbers += [event["sequence"] for event in page["events"]]
        query["cursor"] = page["next"]
    assert numbers == list(range(600, 100, -1))


def test_the_bridge_watches_itself(lab):
    broker, quick = lab.mosquitto(), {"period": "100ms"}
    own = {
        "disk": {**quick, "threshold": 0},
        "memory": {**quick, "threshold": "0 %"},
        "load": {**quick, "threshold": -1},
        "errors": quick,
        "connections": {**quick, "threshold": "1s"},
        "dropouts": {**quick, "period": "500ms", "minimum": 2, "threshold": 30},
    }
    bridge = lab.bridge({"bridge_monitors": own}, mapping=LAB_MAPPING, mqtt=broker)

    def wait_states(name, *expected):
        def states():
            return [event["state"] for event in log(bridge, monitor=f"bridge:{name}")]

        wait_for(lambda: states()[-len(expected) :] == list(expected), f"{name} to be {expected}")

    for name in ("disk", "memory", "load"):
        wait_states(name, "raised")
    assert 0 < alarms(bridge, monitor="bridge:disk")[0]["value"] <= 100
    assert change(bridge, "bridge:disk", threshold="100 %", clear="100 %").ok
    assert change(bridge, "bridge:memory", enabled=False).ok
    wait_states("disk", "raised", "cleared")
    wait_states("memory", "raised", "cleared")

    mqtt = lab.mqtt_client(broker)
    for device in "abcd":
        report(bridge, device, 20)
    bridge.write("bridge.yaml", "not: a config")
    wait_states("errors", "raised", "cleared")
    for status, state in (("down", "raised"), ("up", "cleared")):
        for device in "abcd":
            mqtt.publish(f"lab/{device}/status", status)
        wait_states("dropouts", state)

    broker.stop()
    wait_states("connections", "raised")
    assert "mqtt" in alarms(bridge, monitor="bridge:connections")[0]["subject"]
    broker.start()
    wait_states("connections", "raised", "cleared")


@pytest.mark.parametrize(
    ("section", "complaint"),
    [
        ({"monitors": [{**TOO_HOT, "clear": "31 °C"}]}, "must not be above the threshold"),
        ({"monitors": [{**TOO_HOT, "clear": "3 kg"}]}, "cannot be compared"),
        ({"monitors": [{**TOO_HOT, "above": "30,5"}]}, "is no number"),
        ({"monitors": [{**TOO_HOT, "above": "30 C"}]}, "no unit of temperature"),
        ({"monitors": [{**TOO_HOT, "below": 1}]}, "exactly one of"),
        ({"monitors": [{"name": "x", "above": 1}]}, "name the `field`"),
        ({"monitors": [TOO_HOT, TOO_HOT]}, "two monitors are called"),
        ({"monitors": [{**TOO_HOT, "interface": "sensor:temprature"}]}, "did you mean"),
        ({"bridge_monitors": {"disk": {"threshold": "5 GB"}}}, "cannot be converted to %"),
        ({"notify": [{"jid": "a@b", "room": "c@d"}]}, "exactly one of"),
        ({"notify": [{"jid": "a@b"}]}, "needs the `xmpp` section"),
        ({"pubsub": {"events_node": "x"}}, "name the PubSub `service`"),
    ],
)
def test_a_mistake_is_named(lab, section, complaint):
    result = hibridge("check", "--config", lab.bridge(section, start=False).config_file)
    assert result.returncode != 0
    assert complaint in result.stderr


def test_a_section_whose_entries_are_commented_out_is_empty(lab):
    bridge = lab.bridge(start=False)
    blank = "monitors:\n  # - name: x\nnotify:\npubsub:\nbridge_monitors:\n  disk:\n"
    bridge.write("blank.yaml", bridge.config_file.read_text() + blank)
    result = hibridge("check", "--config", bridge.folder / "blank.yaml")
    assert result.returncode == 0, result.stderr
