"""What readings do to a device: order, repeats, replays, silence and changed units."""

import time

import pytest

from harness import LAB_MAPPING, wait_for

MORE = """
  - name: other
    device: "{id}"
    expire_after: 2s
    read:
      - topic: other/{id}
        fields:
          Temperature: { unit: °F }
"""


@pytest.fixture(scope="module")
def bridge(module_lab, mosquitto):
    return module_lab.bridge(mapping=LAB_MAPPING + MORE, mqtt=mosquitto)


@pytest.fixture
def settle(bridge, mqtt):
    """Waits until the bridge has handled all that was published."""

    def wait():
        mark = time.time_ns()
        mqtt.publish("lab/marker/json", {"count": mark})
        bridge.rest.wait_field("marker", "Count", mark)

    return wait


def temperatures(bridge, device):
    return [sample["value"] for sample in bridge.rest.history(device, field="Temperature")]


def test_an_interface_is_claimed_once_its_fields_have_come(bridge, mqtt, settle):
    def claimed():
        return {
            each.split(":", 4)[4]
            for each in bridge.rest.device("grows")["interfaces"]
            if "statistics" not in each
        }

    mqtt.publish("lab/grows/status", "down")
    mqtt.publish("lab/grows/json", {"t": None})
    settle()
    assert bridge.rest.device("grows") is None
    bridge.restart()
    mqtt.publish("lab/grows/json", {"t": 1})
    settle()
    assert claimed() == {"sensor:temperature:1.0", "actuator:lamp:1.0"}
    assert bridge.rest.device("grows")["online"] is False
    mqtt.publish("lab/grows/json", {"open": False})
    settle()
    assert claimed() == {"sensor:temperature:1.0", "actuator:lamp:1.0", "security:door:1.0"}


def test_late_and_repeated_samples_across_a_kill(bridge, mqtt, settle):
    start = int(time.time()) - 600
    for offset, value in [(20, 2), (10, 1), (20, 2), (10, 1), (30, 3), (30, 4), (0, 0)]:
        mqtt.publish("lab/order/json", {"t": value, "ts": start + offset})
    for _ in range(50):
        mqtt.publish("lab/burst/t", "5", wait=False)
    settle()
    before = bridge.rest.fields("order")["Temperature"]
    assert before["value"] == 4
    assert temperatures(bridge, "burst") == [5] * 50

    bridge.kill()
    bridge.start()
    settle()
    assert bridge.rest.fields("order")["Temperature"] == before
    assert temperatures(bridge, "order") == [0, 1, 2, 4]
    assert temperatures(bridge, "burst") == [5] * 50


def test_silence_takes_a_device_offline_until_it_speaks(bridge, mqtt):
    for _ in range(2):
        mqtt.publish("other/quiet", "50")
        wait_for(lambda: (bridge.rest.device("quiet") or {}).get("online"), "it to be online")
        wait_for(lambda: not bridge.rest.device("quiet")["online"], "it to expire")


def test_history_keeps_each_sample_in_its_own_unit(bridge, mqtt, settle):
    for topic, value in [
        ("lab/units/t", "20"),
        ("other/units", "70"),
        ("lab/units/t", "22"),
        ("other/units", "72"),
    ]:
        mqtt.publish(topic, value)
        settle()
    bridge.restart()
    latest = bridge.rest.fields("units")["Temperature"]
    assert (latest["value"], latest["unit"]) == (72, "°F")
    samples = bridge.rest.history("units", field="Temperature")
    assert [(s["value"], s["unit"]) for s in samples] == [
        (20, "°C"),
        (70, "°F"),
        (22, "°C"),
        (72, "°F"),
    ]


def test_retained_replays_are_not_news(lab):
    broker = lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    for topic in ("lab/same/t", "lab/overtaken/t", "lab/changed/t", "other/dead"):
        mqtt.publish(topic, "10", retain=True)
    bridge = lab.bridge(mapping=LAB_MAPPING + MORE, mqtt=broker)
    first = bridge.rest.wait_field("same", "Temperature", 10)
    bridge.rest.wait_field("dead", "Temperature", 10)
    assert bridge.rest.device("dead")["online"] is False
    mqtt.publish("lab/overtaken/t", "11")
    bridge.rest.wait_field("overtaken", "Temperature", 11)

    bridge.stop()
    mqtt.publish("lab/changed/t", "12", qos=0, retain=True)
    mqtt.settled()
    bridge.start()
    mqtt.publish("lab/marker/t", "1")
    bridge.rest.wait_field("marker", "Temperature")
    assert bridge.rest.fields("same")["Temperature"] == first
    assert temperatures(bridge, "same") == [10]
    assert temperatures(bridge, "overtaken") == [10, 11]
    assert temperatures(bridge, "changed") == [10, 12]
    assert bridge.rest.device("dead")["online"] is False
