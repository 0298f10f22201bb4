"""Shards as the concentrator's partitions: any replica answers for any device."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import pytest

from harness import LAB_MAPPING, Bridge, Lab, Mosquitto, Prosody, error_condition, wait_for
from harness.iot import SOURCE, Iot, entries, local_name, nodes, result, submit, tag

SHARDS = [{"name": "north", "devices": ["north-*", "public-north"]}, {"name": "south"}]
DEVICES = {"north-1": 1, "public-north": 2, "south-1": 3, "a-south": 4}
LAMP_ON = tag("b", n="Lamp", v=True)


class Plant:
    """Two shards. Callers ask the north, which keeps only its own devices."""

    def __init__(self, lab: Lab, server: Prosody, broker: Mosquitto, mode: str) -> None:
        self.lab, self.server, self.broker, self.mode = lab, server, broker, mode
        [self.nats] = lab.nats()
        self.mqtt = lab.mqtt_client(broker, "lab/+/set")
        self.north, self.south = self.replica("north", "north"), self.replica("south", "south")
        wait_for(lambda: all(map(self.takes_readings, (self.north, self.south))), "the shards")
        for device, count in DEVICES.items():
            self.report(device, count=count, state="OFF")
        self.alice = self.caller("alice")

    def replica(self, name: str, shard: str) -> Bridge:
        xmpp = self.server.component_config("bridge2")
        if self.mode == "client":
            xmpp = {**self.server.client_config(), "jid": f"bridge@localhost/{name}"}
        cluster = {"nats": [self.nats.url], "replica": name, "shard": shard, "shards": SHARDS}
        config = {"cluster": cluster, "xmpp": xmpp}
        return self.lab.bridge(config, mapping=LAB_MAPPING, mqtt=self.broker)

    @staticmethod
    def takes_readings(replica: Bridge) -> bool:
        links = replica.rest.json("/api/v1/status")["links"]
        return any(link["name"].startswith("mqtt") for link in links) and all(
            link["up"] for link in links
        )

    def caller(self, name: str, **options: Any) -> Iot:
        return Iot(self.lab.user(self.server, name, **options), self.north.jid)

    def report(self, device: str, **payload: Any) -> None:
        self.mqtt.publish(f"lab/{device}/json", payload)
        self.north.rest.wait_field(device, "Count", payload["count"])


@pytest.fixture(scope="module")
def plant(tmp_path_factory: pytest.TempPathFactory, prosody: Prosody) -> Iterator[Plant]:
    with Lab(tmp_path_factory.mktemp("plant")) as lab:
        yield Plant(lab, prosody, lab.mosquitto(), "client")


def counts(caller: Iot, *ids: str) -> dict[str, str]:
    """Each node's count, or `err`. A readout of several shards may end with `<done/>`."""
    request_id = str(len(caller.user.stanzas))
    asked = nodes(*ids) + tag("f", n="Count")
    first = result(caller.ask("get", "sd", "req", asked, id=request_id, m=True))
    if local_name(first) != "resp":
        wait_for(lambda: caller.said(request_id, "done"), "the readout's end")
    found = entries([first, *caller.said(request_id)])
    return {each.node: "err" if each.type == "err" else each.value for each in found}


def test_lists_are_merged_and_show_partitions(plant: Plant) -> None:
    alice = plant.alice
    assert [
        (each.get("id"), each.get("pt")) for each in alice.browse("getAllNodes", src=SOURCE)
    ] == [
        ("a-south", "south"),
        ("north-1", "north"),
        ("public-north", "north"),
        ("south-1", "south"),
    ]
    assert sorted(alice.node_ids("getRootNodes")) == sorted(DEVICES)
    asked = nodes("south-1", "north-9", "north-1", "south-9")
    assert [each.text for each in alice.browse("containsNodes", asked)] == [
        "true",
        "false",
        "true",
        "false",
    ]
    assert alice.browse("getNode", id="south-1", pt="south").get("pt") == "south"
    for wrong in ("north", "east"):
        assert (
            alice.refusal("get", "concentrator", "getNode", id="south-1", pt=wrong)
            == "item-not-found"
        )


@pytest.mark.parametrize("operation", ["getAllNodes", "getRootNodes"])
def test_pages_run_through_every_shard(plant: Plant, operation: str) -> None:
    seen: list[str] = []

    def page() -> list[str]:
        after = tag("after", seen[-1]) if seen else ""
        return plant.alice.node_ids(
            operation, tag("set", tag("max", "1") + after, xmlns="http://jabber.org/protocol/rsm")
        )

    while more := page():
        seen += more
    assert sorted(seen) == sorted(DEVICES)


def test_readouts_cross_shards_with_the_callers_rights(plant: Plant) -> None:
    assert counts(plant.alice, *DEVICES) == {device: str(n) for device, n in DEVICES.items()}
    bob = plant.caller("bob")
    assert counts(bob, "public-north", "south-1") == {"public-north": "2", "south-1": "err"}
    assert bob.refusal("get", "sd", "req", nodes("south-1"), id="1") == "item-not-found"
    assert bob.node_ids("getAllNodes") == ["public-north"]

    when = (datetime.now(UTC) + timedelta(seconds=0.3)).isoformat()
    result(plant.alice.ask("get", "sd", "req", nodes("south-1"), id="later", m=True, when=when))
    wait_for(lambda: plant.alice.said("later", "done"), "the scheduled readout")
    assert "3" in [each.value for each in entries(plant.alice.said("later"))]


def test_xep_0323_reads_every_shard(plant: Plant) -> None:
    old = plant.caller("alice", plugins=["xep_0323"]).user
    calls: list[dict[str, Any]] = []
    plugin = old.client.plugin["xep_0323"]
    old.run(
        lambda: plugin.request_data(old.jid, plant.north.jid, lambda **call: calls.append(call))
    )
    wait_for(lambda: calls and calls[-1]["result"] == "done", "the readout's end")
    assert {call["nodeId"] for call in calls if "nodeId" in call} == set(DEVICES)


def test_control_is_forwarded_but_never_split(plant: Plant) -> None:
    result(plant.alice.set(["south-1"], LAMP_ON))
    assert error_condition(plant.alice.set(["north-1", "south-1"], LAMP_ON)) == "not-allowed"
    wrong = plant.alice.set(["south-1"], tag("i", n="Lamp", v=2))
    assert wrong.find("{*}error/{*}paramError[@var='Lamp']") is not None
    assert [message.topic for message in plant.mqtt.settled()] == ["lab/south-1/set"]


def test_changes_queries_and_traffic_are_relayed(plant: Plant) -> None:
    admin = plant.caller("admin")
    result(admin.manage("subscribe", src=SOURCE, ttl=60, nodeUpdated=False))
    plant.report("south-new", count=7)
    result(admin.manage("setNodeParametersAfterEdit", submit({"Name": "New"}), id="south-new"))
    result(admin.manage("registerSniffer", id="south-new"))
    plant.report("south-new", count=8)
    assert admin.user.wait_message("{*}sniff").findtext("{*}sniff/{*}rx") == '{"count": 8}'
    result(
        admin.manage("executeNodeQuery", id="south-new", command="hibridge.History", queryId="q")
    )
    admin.user.wait_message("{*}queryProgress/{*}queryDone")
    assert [
        each.text for each in admin.user.wait_message(".//{*}record").iterfind(".//{*}long")
    ] == ["7", "8"]
    result(admin.manage("destroyNode", id="south-new"))
    admin.user.wait_message("{*}nodeRemoved[@pt='south']")
    assert admin.user.messages("{*}nodeAdded[@id='south-new']")
    assert not admin.user.messages("{*}nodeUpdated")


def test_a_shard_that_is_down_is_an_error_and_its_events_resume(lab: Lab, prosody: Prosody) -> None:
    plant = Plant(lab, prosody, lab.mosquitto(), "component")
    alice = plant.alice
    subscription = alice.subscribe(nodes("north-1", "south-1") + tag("f", n="Count"))
    plant.report("south-1", count=30)
    plant.report("north-1", count=10)
    alice.events(subscription, "Count", "30")
    assert sorted(alice.events(subscription, "Count", "10")) == ["10", "30"]

    plant.south.stop()
    assert (
        alice.refusal("get", "concentrator", "getAllNodes", src=SOURCE) == "recipient-unavailable"
    )
    assert counts(alice, "north-1", "south-1") == {"north-1": "10", "south-1": "err"}
    wait_for(
        lambda: "err" in [each.type for each in entries(alice.said(subscription))], "an error event"
    )
    plant.mqtt.publish("lab/south-1/json", {"count": 31})
    plant.south.start()
    alice.events(subscription, "Count", "31")

    result(alice.ask("set", "events", "unsubscribe", id=subscription))
    wait_for(lambda: plant.north.rest.metric("hibridge_xmpp_jobs") == 0, "the relay to end")


def test_a_follower_sniffs_through_the_holder_and_says_when_it_is_stale(plant: Plant) -> None:
    follower = plant.replica("north-b", "north")
    admin = Iot(plant.caller("admin").user, follower.jid)
    follower.rest.wait_field("north-1", "Count")
    result(admin.manage("registerSniffer", id="north-1"))
    plant.report("north-1", count=1)
    admin.user.wait_message("{*}sniff/{*}rx")

    plant.nats.kill()
    wait_for(lambda: any("stale" in each.value for each in admin.read("north-1", m=True)), "an err")
