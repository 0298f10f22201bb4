"""One bridge as another's remote."""

from pathlib import Path

import pytest

from harness import LAB_MAPPING, Lab, wait_for
from harness.bridge import ACCESS

NODES = 1000
PLANT = (Path(__file__).parent / "harness/plant.yaml").read_text(encoding="utf-8")
TRUSTING = [
    *ACCESS,
    *({"jid": jid, "allow": ["read", "control"]} for jid in ("*@localhost", "bridge2.localhost")),
]


def device_ids(bridge, **query):
    ids = []
    while True:
        page = bridge.rest.json("/api/v1/devices", limit=1000, **query)
        ids += [each["id"] for each in page["devices"]]
        if not page.get("next"):
            return ids
        query["cursor"] = page["next"]


def test_a_thousand_nodes_are_mirrored_by_subscription_and_controlled(
    lab: Lab, prosody, mosquitto, mqtt
):
    site = lab.bridge({"access": TRUSTING}, mapping=LAB_MAPPING, mqtt=mosquitto, xmpp=prosody)
    for number in range(NODES):
        mqtt.publish(f"lab/n{number}/json", {"t": number, "state": "OFF", "count": 2**62 + 1})
    wait_for(lambda: len(device_ids(site)) == NODES)
    remote = {"jid": site.jid, "id": "site", "poll": "1h"}
    office = lab.bridge({"remotes": [remote]}, xmpp=prosody, mode="component", name="bridge2")
    wait_for(lambda: len(device_ids(office)) == NODES, "every node", timeout=120)
    office.rest.wait_field("site/n999", "Count", 2**62 + 1)
    mirrored, original = office.rest.device("site/n999"), site.rest.device("n999")
    assert mirrored["interfaces"] == original["interfaces"]
    assert [each["name"] for each in mirrored["parameters"]] == ["Lamp"]

    for number in (0, 500, 999):
        mqtt.publish(f"lab/n{number}/json", {"t": -1.5})
        office.rest.wait_field(f"site/n{number}", "Temperature", -1.5)
    assert office.rest.control("site/n7", {"Lamp": True}).ok
    assert [each.json for each in mqtt.settled("lab/n7/set")] == [{"state": "ON"}]

    mqtt.publish("lab/newcomer/json", {"t": 3})
    office.rest.wait_field("site/newcomer", "Temperature", 3)
    mqtt.publish("lab/n8/status", "down")
    wait_for(lambda: device_ids(office, online="false") == ["site/n8"])
    site.stop()
    wait_for(lambda: device_ids(office, online="true") == [])


def test_commands_dates_and_times_reach_a_mirrored_device(lab: Lab, prosody, mosquitto, mqtt):
    site = lab.bridge({"access": TRUSTING}, mapping=PLANT, mqtt=mosquitto, xmpp=prosody)
    mqtt.publish("plant/boiler/json", {"cycles": 1, "serviced": "2020-01-01", "wake": "05:00:00"})
    site.rest.wait_field("boiler", "Cycles")
    office = lab.bridge(
        {"remotes": [{"jid": site.jid, "id": "site"}]}, xmpp=prosody, name="bridge2"
    )
    office.rest.wait_field("site/boiler", "Cycles")

    def run(command, arguments):
        path = office.rest.device_path("site/boiler", f"/commands/{command}")
        return office.rest.post(path, arguments)

    wait_for(lambda: office.rest.device("site/boiler")["commands"])
    assert office.rest.device("site/boiler")["commands"] == site.rest.device("boiler")["commands"]
    assert run("Restart", {}).status_code == 200
    assert run("Flush", {"Litres": 5}).status_code == 200
    assert "50" in run("Flush", {"Litres": 51}).text
    assert run("Explode", {}).status_code == 404
    sent = [each.json for each in mqtt.settled("plant/boiler/do")]
    assert sent == [{"restart": True}, {"flush": 5}]

    for bridge, device in ((site, "boiler"), (office, "site/boiler")):
        for wrong in ({"Serviced": "2027-02-29"}, {"Wake": "25:00:00"}, {"Wake": "2028-02-29"}):
            assert bridge.rest.control(device, wrong).status_code == 422
        for right in ({"Serviced": "2028-02-29"}, {"Wake": "06:30:15"}):
            assert bridge.rest.control(device, right).status_code == 200
    sent = [each.json for each in mqtt.settled("plant/boiler/set")]
    assert sent == [{"serviced": "2028-02-29"}, {"wake": "06:30:15"}] * 2


def test_bridges_that_watch_each_other_make_no_echo(lab: Lab, prosody, mosquitto, mqtt):
    """A ring of three, whose first and last also watch each other."""
    watched = {"bridge": ["bridge2", "bridge3"], "bridge2": ["bridge3"], "bridge3": ["bridge"]}
    bridges = {
        name: lab.bridge(
            {
                "access": TRUSTING,
                "remotes": [{"jid": f"{other}@localhost/main", "id": other} for other in others],
            },
            mapping=LAB_MAPPING.replace("lab/", f"{name}/"),
            mqtt=mosquitto,
            xmpp=prosody,
            name=name,
        )
        for name, others in watched.items()
    }
    paths = {
        "bridge": ["", "bridge2/", "bridge2/bridge3/", "bridge3/"],
        "bridge2": ["", "bridge3/", "bridge3/bridge/"],
        "bridge3": ["", "bridge/", "bridge/bridge2/"],
    }
    # By the time that each later device has gone round, an echo of the one before would have too.
    expected = {name: set() for name in bridges}
    for device in "xyz":
        for name in bridges:
            mqtt.publish(f"{name}/{device}/t", "1")
            expected[name] |= {path + device for path in paths[name]}
        wait_for(lambda: {name: set(device_ids(b)) for name, b in bridges.items()} == expected)

    bridges["bridge3"].restart()
    mqtt.publish("bridge3/x/t", "2")
    bridges["bridge"].rest.wait_field("bridge2/bridge3/x", "Temperature", 2)
    assert {name: set(device_ids(bridge)) for name, bridge in bridges.items()} == expected


# It names its device, so nothing in the id shows where the values have been.
COPY = """
  - name: copy
    device: copy
    read:
      - topic: ring/+/state
        fields:
          Temperature: { path: $.fields.Temperature.value, unit: °C }
"""


@pytest.mark.parametrize("first_hop", ["mqtt", "xmpp"])
def test_a_ring_of_export_and_remote_makes_no_echo(lab: Lab, prosody, first_hop):
    """One bridge maps the export of the other, which has the first as its remote."""
    broker = lab.mosquitto()
    options = {"mqtt": broker, "xmpp": prosody}
    mapper = lab.bridge({"access": TRUSTING}, mapping=LAB_MAPPING + COPY, **options)
    config = {
        "remotes": [{"jid": mapper.jid, "id": "far"}],
        "export": {"mqtt": {"prefix": "ring", "control": True}},
    }
    exporter = lab.bridge(config, mapping=LAB_MAPPING, name="bridge2", **options)
    mqtt = lab.mqtt_client(broker, "ring/#", "lab/+/set")

    if first_hop == "mqtt":
        assert exporter.rest.post("/ingest/lab/x", {"t": 5}).ok
        mapper.rest.wait_field("copy", "Temperature", 5)
    # This comes after the copy, so the listing that has it has both.
    assert mapper.rest.post("/ingest/lab/y", {"t": 7}).ok
    exporter.rest.wait_field("far/y", "Temperature", 7)
    wait_for(lambda: mapper.rest.metric("hibridge_dropped_total", reason="own_output"))
    own = ["x"] if first_hop == "mqtt" else []
    assert device_ids(exporter) == ["far/y", *own]
    assert device_ids(mapper) == (["copy", "y"] if own else ["y"])

    wait_for(lambda: exporter.rest.device("far/y")["parameters"])
    mqtt.publish("ring/far%2Fy/set", {"Lamp": True})
    assert mqtt.wait("lab/y/set")[0].json == {"state": "ON"}
