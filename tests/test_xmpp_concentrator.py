"""The concentrator: browsing, managing nodes, commands, queries, changes and the sniffer."""

import base64
from datetime import UTC, datetime, timedelta
from typing import Any
from xml.etree import ElementTree as ET

import pytest

from harness import Lab, Mosquitto, Prosody, error_condition, wait_for
from harness.iot import (
    FAMILIES,
    SOURCE,
    Iot,
    form_fields,
    local_name,
    nodes,
    result,
    submit,
    tag,
    values,
)
from harness.site import Site

FOLDER = "hibridge.Folder"
HISTORY = "hibridge.History"


@pytest.fixture(scope="module")
def site(module_lab: Lab, prosody: Prosody, mosquitto: Mosquitto) -> Site:
    site = Site(module_lab, prosody, mosquitto)
    site.report("boiler", "plant", running=False, serial="A1")
    site.report("spare", "plant", running=False)
    site.report("public-hall", t=18)
    return site


@pytest.fixture(scope="module")
def admin(site: Site) -> Iot:
    return site.caller("admin")


def create(admin: Iot, node: str, parent: str = "", **fields: str) -> ET.Element:
    return admin.manage("createNewNode", submit({"NodeId": node, **fields}), id=parent, type=FOLDER)


def edit(admin: Iot, node: str, fields: dict[str, str]) -> ET.Element:
    return admin.manage("setNodeParametersAfterEdit", submit(fields), id=node)


def pushed(caller: Iot, path: str = "*") -> list[ET.Element]:
    """The concentrator's payloads in the messages so far."""
    path = f"{{{caller.namespace('concentrator')}}}{path}"
    return [each for message in caller.user.messages() for each in message.iterfind(path)]


def changes(caller: Iot, count: int) -> list[tuple[str, str]]:
    wait_for(lambda: len(pushed(caller)) >= count, f"{count} changes")
    return [(local_name(each), each.attrib["id"]) for each in pushed(caller)]


def test_there_is_one_source(site: Site) -> None:
    for operation in ("getAllDataSources", "getRootDataSources"):
        assert [each.get("src") for each in site.alice.browse(operation)] == [SOURCE]
    assert len(site.alice.browse("getChildDataSources", src=SOURCE)) == 0
    assert site.alice.refusal("get", "concentrator", "getAllNodes", src="Other") == "item-not-found"


def test_nodes_are_found_and_described(site: Site) -> None:
    alice = site.alice
    assert alice.browse("containsNode", id="boiler").text == "true"
    assert [each.text for each in alice.browse("containsNodes", nodes("no", "spare"))] == [
        "false",
        "true",
    ]
    assert [each.get("id") for each in alice.browse("getNodes", nodes("spare", "boiler"))] == [
        "spare",
        "boiler",
    ]
    assert alice.refusal("get", "concentrator", "getNode", id="no") == "item-not-found"
    boiler = alice.browse("getNode", id="boiler", parameters=True)
    assert (boiler.get("state"), boiler.get("isReadable"), boiler.get("isControllable")) == (
        "None",
        "true",
        "true",
    )
    serial, via = boiler
    assert (serial.get("id"), serial.get("value"), via.get("id")) == ("Serial", "A1", "Via")


def test_inheritance_names_what_get_all_nodes_filters_by(site: Site) -> None:
    thermometer = "urn:nfi:iot:hi:sensor:temperature:1.0"
    inheritance = site.alice.browse("getNodeInheritance", id="public-hall")
    assert [each.text for each in inheritance.iterfind("{*}baseClasses/*")] == [
        "hibridge.Device",
        "hibridge.Node",
    ]
    assert thermometer in [each.text for each in inheritance.iterfind("{*}interfaces/*")]
    derived = site.alice.node_ids("getAllNodes", tag("onlyIfDerivedFrom", thermometer))
    assert "public-hall" in derived
    assert "boiler" not in derived


def test_a_tree_is_built_walked_and_taken_down(site: Site, admin: Iot) -> None:
    assert [each.get("type") for each in admin.browse("getAddableNodeTypes", id="")] == [FOLDER]
    blank = form_fields(admin.browse("getParametersForNewNode", id="", type=FOLDER))
    assert blank["NodeId"].find("{*}required") is not None
    assert result(create(admin, "house", Name="Home")).get("displayName") == "Home"
    assert result(create(admin, "floor", "house")).get("parentId") == "house"
    assert error_condition(create(admin, "house")) == "conflict"
    assert error_condition(create(admin, "")) == "not-acceptable"
    site.report("public-desk", t=20)
    result(edit(admin, "public-desk", {"Parent": "floor"}))
    assert error_condition(edit(admin, "house", {"Parent": "public-desk"})) == "not-acceptable"

    assert admin.node_ids("getAncestors", id="public-desk") == ["public-desk", "floor", "house"]
    assert admin.node_ids("getChildNodes", id="house") == ["floor"]
    assert {"house", "floor", "public-desk"} & set(admin.node_ids("getRootNodes")) == {"house"}
    bob = site.caller("bob")
    assert bob.node_ids("getAncestors", id="public-desk") == ["public-desk"]
    assert bob.browse("getNode", id="public-desk").get("parentId") is None

    result(admin.manage("destroyNode", id="floor"))
    assert admin.browse("containsNode", id="floor").text == "false"
    assert "public-desk" in admin.node_ids("getRootNodes"), (
        "a folder does not take its devices along"
    )


def test_edits_become_identity_fields_and_can_be_taken_back(site: Site, admin: Iot) -> None:
    site.report("mast", t=2)
    place = {
        "Name": "Mast",
        "Location, Latitude": "59.3",
        "Location, Longitude": "18.1",
        "City": "Oslo",
    }
    assert result(edit(admin, "mast", place)).get("displayName") == "Mast"
    assert values(site.alice.read("mast", i=True)) == place
    assert "urn:nfi:iot:hi:identity:location:1.0" in site.bridge.rest.device("mast")["interfaces"]
    form = form_fields(admin.browse("getNodeParametersForEdit", id="mast"))
    assert form["City"].findtext("{*}value") == "Oslo"

    refused = edit(admin, "mast", {"Name": "Tower", "Location, Latitude": "91"})
    assert error_condition(refused) == "not-acceptable"
    assert [each.get("var") for each in refused.iterfind("{*}error/{*}x/{*}field[{*}error]")] == [
        "Location, Latitude"
    ]
    result(edit(admin, "mast", {"City": ""}))
    assert values(site.alice.read("mast", fields=["Name", "City"])) == {"Name": "Mast"}


def test_several_nodes_are_edited_together(site: Site, admin: Iot) -> None:
    for node in ("east", "west"):
        result(create(admin, node, Name=node))
    result(
        admin.manage(
            "setCommonNodeParametersAfterEdit", nodes("east", "west") + submit({"City": "Rome"})
        )
    )
    form = form_fields(admin.browse("getCommonNodeParametersForEdit", nodes("east", "west")))
    assert form["Name"].find("{urn:xmpp:xdata:dynamic}notSame") is not None
    assert form["City"].find("{urn:xmpp:xdata:dynamic}notSame") is None
    assert form["City"].findtext("{*}value") == "Rome"


def test_nodes_move_and_edits_outlive_a_restart(site: Site, admin: Iot) -> None:
    result(create(admin, "shelf", Name="Shelf"))
    for node in "abcd":
        result(create(admin, node, "shelf"))
    moves = [
        ("moveNodeUp", "c", "acbd"),
        ("moveNodeUp", "a", "acbd"),
        ("moveNodeDown", "a", "cabd"),
        ("moveNodesUp", "bd", "cbda"),
        ("moveNodesDown", "cda", "bcda"),
    ]
    for operation, moved, order in moves:
        target: dict[str, Any] = {"id": moved} if len(moved) == 1 else {}
        result(admin.manage(operation, "" if target else nodes(*moved), **target))
        assert "".join(admin.node_ids("getChildNodes", id="shelf")) == order
    site.bridge.restart()
    assert "".join(admin.node_ids("getChildNodes", id="shelf")) == "bcda"
    assert admin.browse("getNode", id="shelf").get("displayName") == "Shelf"


def test_commands_are_listed_checked_and_run(site: Site) -> None:
    alice = site.alice
    listed = {
        each.get("command"): each.get("type")
        for each in alice.browse("getNodeCommands", id="boiler")
    }
    assert listed == {"Restart": "Simple", "Flush": "Parameterized", HISTORY: "Query"}
    assert list(
        form_fields(alice.browse("getCommandParameters", id="boiler", command="Flush"))
    ) == ["Litres"]
    too_much = alice.manage(
        "executeNodeCommand", submit({"Litres": "51"}), id="boiler", command="Flush"
    )
    assert too_much.find("{*}error[@type='modify']/{*}x/{*}field/{*}error") is not None
    assert error_condition(alice.manage("executeNodeCommand", id="boiler", command="Flush"))
    assert (
        error_condition(alice.manage("executeNodeCommand", id="boiler", command="No"))
        == "item-not-found"
    )
    result(alice.manage("executeNodeCommand", id="boiler", command="Restart"))
    result(
        alice.manage("executeNodeCommand", submit({"Litres": "5"}), id="boiler", command="Flush")
    )
    assert site.sent("plant/boiler/do") == [{"restart": True}, {"flush": 5}]


def test_a_common_command_says_where_it_failed(site: Site) -> None:
    site.report("broken", "plant", running=False)
    site.set_online("broken", False, "plant")
    shared = site.alice.browse("getCommonNodeCommands", nodes("spare", "public-hall"))
    assert [each.get("command") for each in shared] == [HISTORY]
    outcome = result(
        site.alice.manage("executeCommonNodeCommand", nodes("spare", "broken"), command="Restart")
    )
    assert [(each.text, "offline" in each.get("error", "")) for each in outcome] == [
        ("true", False),
        ("false", True),
    ]
    assert (site.sent("plant/spare/do"), site.sent("plant/broken/do")) == ([{"restart": True}], [])


def test_the_authors_library_gets_its_own_spellings(site: Site) -> None:
    theirs = site.caller("alice", FAMILIES[1])
    assert "Parametrized" in [
        each.get("type") for each in theirs.browse("getNodeCommands", id="boiler")
    ]
    result(theirs.manage("executeNodeQuery", id="boiler", command=HISTORY, queryId="q"))
    wait_for(lambda: pushed(theirs, "queryProgress/{*}queryDone"), "the query's end")
    assert [each.get("seqNr") for each in pushed(theirs)] == ["1", "2", "3"]


def test_the_history_query_gives_a_table_and_can_be_aborted(site: Site) -> None:
    site.publish_all(
        ("lab/logger/json", {"count": count, "t": 1, "ts": 1_700_000_000 + count})
        for count in range(2000)
    )
    alice = site.caller("alice")
    asked = submit({"Field": "Count", "From": "2023-11-14T22:13:21Z", "To": "2023-11-14T22:23:20Z"})
    result(alice.manage("executeNodeQuery", asked, id="logger", command=HISTORY, queryId="q1"))
    wait_for(lambda: pushed(alice, "queryProgress/{*}queryDone"), "the query's end")
    counts = pushed(alice, "queryProgress/{*}newRecords/{*}record/{*}long")
    assert [each.text for each in counts] == [str(n) for n in range(1, 601)]

    alice.user.on_iq = lambda _ping: alice.user.SILENT
    result(
        alice.manage(
            "executeCommonNodeQuery", nodes("logger", "boiler"), command=HISTORY, queryId="q2"
        )
    )
    result(
        alice.manage(
            "abortCommonNodeQuery", nodes("logger", "boiler"), command=HISTORY, queryId="q2"
        )
    )
    wait_for(lambda: pushed(alice, "queryProgress[@queryId='q2']/{*}queryAborted"), "the abort")
    assert not pushed(alice, "queryProgress[@queryId='q2']/{*}queryDone")


def test_a_subscriber_hears_of_each_change_that_it_may_see(site: Site, admin: Iot) -> None:
    bob = site.caller("bob")
    result(bob.manage("subscribe", src=SOURCE, ttl=600, messages=True))
    site.report("secret", t=1)
    site.report("public-new", t=1)
    site.report("public-new", t=2)
    result(edit(admin, "public-new", {"Name": "New"}))
    site.set_online("public-new", False)
    expected = ["nodeAdded", "nodeUpdated", "nodeStatusChanged"]
    assert changes(bob, 3) == [(name, "public-new") for name in expected]
    status = pushed(bob)[2]
    assert (status.get("state"), "offline" in status.findtext("{*}message", "")) == (
        "ErrorUnsigned",
        True,
    )
    for operation, name in [
        ("moveNodeUp", "nodeMovedUp"),
        ("moveNodeDown", "nodeMovedDown"),
        ("destroyNode", "nodeRemoved"),
    ]:
        result(admin.manage(operation, id="public-new"))
        expected.append(name)
        assert changes(bob, len(expected)) == [(name, "public-new") for name in expected]


def test_a_source_subscription_is_narrowed_replayed_and_expires(site: Site, admin: Iot) -> None:
    def running() -> float:
        return site.bridge.rest.metric("hibridge_xmpp_jobs", kind="source_subscription")

    bob, before = site.caller("bob"), running()
    site.report("public-old", t=1)
    since = datetime.now(UTC).isoformat()
    result(admin.manage("destroyNode", id="public-old"))
    site.report("public-late", t=1)
    result(bob.manage("subscribe", src=SOURCE, ttl=600, getEventsSince=since))
    assert changes(bob, 2) == [("nodeRemoved", "public-old"), ("nodeAdded", "public-late")]

    result(bob.manage("unsubscribe", src=SOURCE, nodeRemoved=False))
    result(edit(admin, "public-late", {"Name": "Unheard"}))
    result(admin.manage("destroyNode", id="public-late"))
    assert changes(bob, 3)[2:] == [("nodeRemoved", "public-late")]
    result(bob.manage("subscribe", src=SOURCE, ttl=1))
    wait_for(lambda: running() == before, "the subscription to expire")


def test_a_sniffer_shows_raw_traffic_until_it_ends(site: Site) -> None:
    admin = site.caller("admin")
    site.report("lamp", state="OFF")
    sniffer = result(admin.manage("registerSniffer", id="lamp")).attrib["snifferId"]
    site.mqtt.publish("lab/lamp/json", '{"state": "OFF", "unmapped": 1}')
    site.mqtt.publish("lab/lamp/t", b"\xff\x00")
    site.report("public-hall", t=19)
    result(admin.set(["lamp"], tag("b", n="Lamp", v=True)))
    wait_for(lambda: pushed(admin, "sniff/{*}tx"), "the control message")
    assert [[(local_name(part), part.text) for part in each] for each in pushed(admin)] == [
        [("info", "lab/lamp/json"), ("rx", '{"state": "OFF", "unmapped": 1}')],
        [("info", "lab/lamp/t"), ("rxBin", base64.b64encode(b"\xff\x00").decode())],
        [("info", "lab/lamp/set"), ("tx", '{"state":"ON"}')],
    ]
    result(admin.manage("unregisterSniffer", id="lamp", snifferId=sniffer))
    site.report("lamp", state="ON")
    soon = (datetime.now(UTC) + timedelta(seconds=0.2)).isoformat()
    result(admin.manage("registerSniffer", id="lamp", expires=soon))
    wait_for(lambda: pushed(admin, "sniff/{*}expired"), "the sniffer to expire")
    assert len(pushed(admin)) == 4


def test_more_nodes_than_fit_a_stanza(lab: Lab, prosody: Prosody) -> None:
    site = Site(lab, prosody, lab.mosquitto(), name="bridge2")
    ids = [f"device-{number:04}" for number in range(1100)]
    site.publish_all((f"lab/{device}/t", "1") for device in ids)
    ids.append("~marker")
    alice = site.alice
    assert alice.refusal("get", "concentrator", "getAllNodes", src=SOURCE) == "resource-constraint"
    assert alice.refusal("get", "concentrator", "getNodes", nodes(*ids)) == "resource-constraint"

    paged: list[str] = []
    paging = "http://jabber.org/protocol/rsm"
    while page := alice.node_ids(
        "getAllNodes", tag("set", tag("after", paged[-1]) if paged else "", xmlns=paging)
    ):
        paged += page
    assert paged == ids

    walked = []
    for folded in alice.browse("getRootNodes", src=SOURCE):
        assert folded.get("hasChildren") == "true"
        walked += alice.node_ids("getChildNodes", id=folded.get("id"), pt=folded.get("pt"))
    assert walked == ids
    assert [each.node for each in alice.read(*ids, fields=["Temperature"], m=True)] == ids[:-1]
