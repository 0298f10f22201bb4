"""One bridge as another's remote."""

from harness import LAB_MAPPING, Lab, wait_for
from harness.bridge import ACCESS

NODES = 1000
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
