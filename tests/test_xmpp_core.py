"""The main job on each server and in each mode: MQTT devices read and switched over XMPP."""

from collections.abc import Iterator

import pytest

from harness import Lab, Mosquitto, error_condition
from harness.iot import FAMILIES, SOURCE, Iot, local_name, nodes, result, tag, values
from harness.site import Site

LAMP_ON = tag("b", n="Lamp", v=True)


@pytest.fixture(
    scope="module",
    params=[
        (server, mode) for server in ("prosody", "ejabberd") for mode in ("client", "component")
    ],
    ids="-".join,
)
def site(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory, mosquitto: Mosquitto
) -> Iterator[Site]:
    server, mode = request.param
    with Lab(tmp_path_factory.mktemp("core")) as lab:
        site = Site(lab, request.getfixturevalue(server), mosquitto, mode=mode)
        site.report("kitchen", t=21.5, h=40, open=False, state="OFF", count=2**53 + 1)
        site.report("public-hall", t=18, state="OFF")
        yield site


@pytest.mark.parametrize("family", FAMILIES)
def test_a_reading_is_the_same_over_xmpp_and_rest(site: Site, family: str) -> None:
    found = Iot(site.alice.user, site.bridge.jid, family).read("kitchen", m=True, s=True)
    assert values(found) == {
        "Temperature": "21.5",
        "Relative Humidity": "40",
        "Open": "false",
        "Lamp": "false",
        "Count": "9007199254740993",
    }
    assert (found[0].type, found[0].attributes["u"]) == ("q", "°C")
    over_rest = site.bridge.rest.fields("kitchen")["Temperature"]
    assert (over_rest["value"], over_rest["time"]) == (21.5, found[0].time)


@pytest.mark.parametrize("family", FAMILIES)
def test_switching_a_lamp_sends_exactly_one_message(site: Site, family: str) -> None:
    site.mqtt.clear()
    done = result(Iot(site.alice.user, site.bridge.jid, family).set(["kitchen"], LAMP_ON))
    assert done.tag == f"{{{family}:ctr:1.0}}resp"
    assert [(local_name(each), each.get("id") or each.get("n")) for each in done] == [
        ("nd", "kitchen"),
        ("p", "Lamp"),
    ]
    [message] = site.mqtt.settled()
    assert (message.topic, message.json, message.retain) == (
        "lab/kitchen/set",
        {"state": "ON"},
        False,
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_devices_are_nodes_with_interfaces(site: Site, family: str) -> None:
    alice = Iot(site.alice.user, site.bridge.jid, family)
    listed = alice.browse("getAllNodes", src=SOURCE)
    assert listed.tag == f"{{{family}:concentrator:1.0}}nodeInfos"
    assert {"kitchen", "public-hall"} <= {each.get("id") for each in listed}
    interfaces = result(alice.ask("get", "hi", "getInterfaces", id="public-hall"))
    assert interfaces.tag == f"{{{family}:hi:1.0}}interfaces"
    claimed = [each.attrib["ref"] for each in interfaces]
    assert claimed == site.bridge.rest.device("public-hall")["interfaces"]
    assert "urn:nfi:iot:hi:sensor:temperature:1.0" in claimed
    assert "urn:nfi:iot:hi:sensor:humidity:1.0" not in claimed


def test_a_stranger_and_a_reader_are_refused(site: Site) -> None:
    site.mqtt.clear()
    stranger, bob = site.caller("mallory"), site.caller("bob")
    assert stranger.refusal("get", "sd", "req", nodes("public-hall"), id="1") == "forbidden"
    assert error_condition(stranger.set(["public-hall"], LAMP_ON)) == "forbidden"
    assert values(bob.read("public-hall", m=True))["Temperature"] == "18"
    assert bob.refusal("get", "sd", "req", nodes("kitchen"), id="1") == "item-not-found"
    assert error_condition(bob.set(["public-hall"], LAMP_ON)) == "forbidden"
    assert site.mqtt.settled() == []


def test_events_and_fragments_arrive_as_messages(site: Site) -> None:
    site.report("attic", count=0)
    subscription = site.alice.subscribe(nodes("attic") + tag("f", n="Count", by=600))
    site.publish_all(
        ("lab/attic/json", {"count": count, "ts": 1_700_000_000 + count})
        for count in range(1, 1201)
    )
    site.report("attic", count=1201)
    assert site.alice.events(subscription, "Count", "1201") == ["1201"]
    history = [int(entry.value) for entry in site.alice.read("attic", h=True)]
    assert sorted(history) == list(range(1202))
