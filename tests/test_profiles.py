"""Profiles through a real broker: control, and discovery that outlives a restart."""

from harness import Lab, wait_for

PLUG = {
    "friendly_name": "hall/plug",
    "definition": {
        "exposes": [
            {
                "type": "switch",
                "features": [
                    {
                        "type": "binary",
                        "name": "state",
                        "property": "state",
                        "access": 7,
                        "value_on": "ON",
                        "value_off": "OFF",
                    }
                ],
            },
            {
                "type": "numeric",
                "name": "current",
                "property": "current",
                "access": 1,
                "unit": "mA",
            },
        ]
    },
}

BOILER = {
    "dev": {"ids": "boiler"},
    "o": {"name": "test"},
    "~": "cellar/boiler",
    "avty_t": "~/link",
    "cmps": {
        "t": {
            "p": "sensor",
            "stat_t": "~/data",
            "dev_cla": "temperature",
            "unit_of_meas": "°F",
            "val_tpl": "{{ value_json.t | float / 10 }}",
        },
        "s": {"p": "switch", "stat_t": "~/relay", "cmd_t": "~/relay/set"},
    },
}

# An NBIRTH with the writable boolean "Relay" as alias 1, false; then data that says only: alias 1, true.
BIRTH = bytes.fromhex("120d0a0552656c61791001200b70001800")
DATA = bytes.fromhex("1204100170011801")


def test_what_was_discovered_once_is_read_and_set_after_a_restart(lab: Lab) -> None:
    broker = lab.mosquitto()
    profiles = ["zigbee2mqtt", "homeassistant", "homie", "sparkplug", "tasmota", "shelly"]
    bridge = lab.bridge({"profiles": profiles}, mqtt=broker)
    mqtt = lab.mqtt_client(broker, "#")
    fan = {"nodes": {"motor": {"properties": {"power": {"datatype": "boolean", "settable": True}}}}}
    # None of the metadata is retained, so after the restart only the bridge's store has it.
    mqtt.publish("zigbee2mqtt/bridge/devices", [PLUG])
    mqtt.publish("homie/5/fan/$description", fan)
    mqtt.publish("spBv1.0/plant/NBIRTH/edge", BIRTH)
    mqtt.publish("homeassistant/device/boiler/config", BOILER)
    mqtt.publish("cellar/boiler/relay", "OFF", retain=True)
    mqtt.publish("heater/stat/POWER", "OFF")
    mqtt.publish("pump/status/switch:1", {"id": 1, "output": False})
    bridge.rest.wait_field("boiler", "Digital Output", False)
    bridge.rest.wait_field("pump", "Digital Output 2", False)

    bridge.restart()
    mqtt.publish("zigbee2mqtt/hall/plug", {"state": "OFF", "current": 40})
    mqtt.publish("homie/5/fan/motor/power", "false")
    mqtt.publish("spBv1.0/plant/NDATA/edge", DATA)
    mqtt.publish("cellar/boiler/data", {"t": "1405"})
    assert bridge.rest.wait_field("hall/plug", "Current", 40)["unit"] == "mA"
    assert bridge.rest.wait_field("boiler", "Temperature", 140.5)["unit"] == "°F"
    bridge.rest.wait_field("plant/edge", "Digital Output", True)
    mqtt.wait("spBv1.0/plant/NCMD/edge")

    for device, parameter, topic, sent in [
        ("hall/plug", "Digital Output", "zigbee2mqtt/hall/plug/set", b'{"state":"ON"}'),
        ("boiler", "Digital Output", "cellar/boiler/relay/set", b"ON"),
        ("fan", "Digital Output", "homie/5/fan/motor/power/set", b"true"),
        ("heater", "Digital Output", "heater/cmnd/POWER", b"ON"),
        ("pump", "Digital Output 2", "pump/rpc", b'"Switch.Set","params":{"id":1,"on":true}'),
        ("plant/edge", "Digital Output", "spBv1.0/plant/NCMD/edge", bytes.fromhex("200b7001")),
    ]:
        mqtt.clear()
        reply = bridge.rest.control(device, {parameter: True})
        assert reply.ok, reply.text
        mqtt.wait(topic)
        [message] = mqtt.settled()
        assert sent in message.payload
        assert not message.retain

    mqtt.publish("cellar/boiler/link", "offline")
    wait_for(lambda: not bridge.rest.device("boiler")["online"], "the boiler to go offline")


def test_retained_values_get_their_units_before_they_are_stored(lab: Lab) -> None:
    broker = lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    config = {"stat_t": "shed/sensor/temperature/state", "unit_of_meas": "°F"}
    for topic, payload in [
        ("shed/sensor/temperature/state", "50"),
        ("shed/sensor/humidity/state", "70"),
        ("homeassistant/sensor/shed/temperature/config", config),
        ("homie/freezer/probe/temperature", "5"),
        ("homie/freezer/probe/temperature/$datatype", "float"),
        ("homie/freezer/probe/temperature/$unit", "°F"),
    ]:
        mqtt.publish(topic, payload, retain=True)
    bridge = lab.bridge({"profiles": ["esphome", "homie"]}, mqtt=broker)

    # No config ever explains the humidity, so it is read last, by its name.
    bridge.rest.wait_field("shed", "Relative Humidity", 70)
    for device, value in [("shed", 50), ("freezer", 5)]:
        bridge.rest.wait_field(device, "Temperature", value)
        samples = bridge.rest.history(device, field="Temperature")
        assert [(sample["value"], sample["unit"]) for sample in samples] == [(value, "°F")]
    assert "urn:nfi:iot:hi:sensor:humidity:1.0" in bridge.rest.device("shed")["interfaces"]


def test_a_description_that_keeps_changing_takes_bounded_room(lab: Lab) -> None:
    broker = lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    bridge = lab.bridge({"profiles": ["homeassistant"]}, mqtt=broker)

    def announce(device, round_):
        options = ["eco", *(f"{round_}-{number}".ljust(200, "x") for number in range(200))]
        config = {"name": "Mode", "stat_t": f"{device}/mode", "cmd_t": f"{device}/set"}
        config |= {"ops": options, "dev": {"ids": device}}
        mqtt.publish(f"homeassistant/select/{device}/config", config)
        mqtt.publish(f"{device}/mode", "eco", retain=True)
        wait_for(lambda: options[1] in str(bridge.rest.device(device)), "the new options")

    announce("steady", "first")
    for round_ in range(600):
        announce("restless", round_)
    # It comes back after a sweep has deleted it.
    announce("restless", 0)
    assert bridge.rest.post("/api/v1/devices/restless/control", {"Mode": "eco"}).ok
    before = bridge.rest.json("/api/v1/devices")["devices"]
    bridge.stop()

    # The descriptions came to 24 MiB.
    assert sum(each.stat().st_size for each in bridge.folder.glob("data/**/*.redb")) < 20 << 20
    bridge.start()
    after = bridge.rest.json("/api/v1/devices")["devices"]
    assert [each["parameters"] for each in after] == [each["parameters"] for each in before]
    assert len(after) == 2
