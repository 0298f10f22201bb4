"""Control by typed values and by forms, in the current protocol and in XEP-0323 and XEP-0325."""

from datetime import UTC, datetime, timedelta
from typing import Any

import pytest

from harness import Lab, Mosquitto, Prosody, User, error_condition, wait_for
from harness.iot import FAMILIES, Iot, form_fields, nodes, result, submit, tag
from harness.site import Site

RUN = tag("b", n="Running", v=True)


@pytest.fixture(scope="module")
def plant(module_lab: Lab, prosody: Prosody, mosquitto: Mosquitto) -> Site:
    site = Site(module_lab, prosody, mosquitto)
    site.report("boiler", "plant", running=False, setpoint=19.5, mode="a", pulses=2**63 - 1)
    site.report("spare", "plant", running=False, wake="06:30:00")
    site.report("lamp", state="OFF")
    return site


@pytest.fixture
def site(plant: Site) -> Site:
    plant.mqtt.clear()
    return plant


@pytest.fixture(scope="module")
def old(plant: Site) -> User:
    return plant.caller("alice", plugins=["xep_0323", "xep_0325"]).user


def merged(messages: list[dict[str, Any]]) -> dict[str, Any]:
    return {key: value for message in messages for key, value in message.items()}


def test_every_type_of_parameter_in_one_request(site: Site) -> None:
    settings = [
        ("b", "Running", "true", True),
        ("cl", "Tint", "FF8800", "FF8800"),
        ("d", "Serviced", "2024-02-29", "2024-02-29"),
        ("dt", "Started", "2024-03-01T08:00:00+01:00", "2024-03-01T07:00:00Z"),
        ("db", "Setpoint", "21.5", 21.5),
        ("dr", "Uptime", "PT90S", "PT1M30S"),
        ("e", "Mode", "Manual", "m"),
        ("i", "Cycles", "-3", -3),
        ("l", "Pulses", "9223372036854775807", 2**63 - 1),
        ("s", "Note", '"<&>', '"<&>'),
        ("t", "Wake", "06:30:00", "06:30:00"),
    ]
    result(
        site.alice.set(["boiler"], *(tag(kind, n=name, v=text) for kind, name, text, _ in settings))
    )
    assert merged(site.sent("plant/boiler/set")) == {
        name.lower(): sent for _, name, _, sent in settings
    }


def test_several_nodes_in_one_request(site: Site) -> None:
    result(site.alice.set(["boiler", "spare"], RUN))
    assert site.sent("plant/boiler/set") == site.sent("plant/spare/set") == [{"running": True}]


@pytest.mark.parametrize(
    "setting",
    [
        tag("s", n="Setpoint", v="68 °F"),
        tag("db", n="Setpoint", v=68, u="°F"),
        submit({"Setpoint": "68 °F"}),
    ],
)
def test_another_unit_is_converted(site: Site, setting: str) -> None:
    result(site.alice.set(["boiler"], setting))
    assert site.sent("plant/boiler/set") == [{"setpoint": 20}]


@pytest.mark.parametrize(
    ("setting", "parameter", "condition"),
    [
        (tag("db", n="Setpoint", v=31), "Setpoint", "bad-request"),
        (tag("db", n="Setpoint", v="NaN"), "Setpoint", "bad-request"),
        (tag("db", n="Setpoint", v=20, u="kg"), "Setpoint", "bad-request"),
        (tag("b", n="Setpoint", v=True), "Setpoint", "bad-request"),
        (tag("i", n="Cycles", v=2**31), "Cycles", "bad-request"),
        (tag("e", n="Mode", v="Turbo", t=""), "Mode", "bad-request"),
        (tag("cl", n="Tint", v="red"), "Tint", "bad-request"),
        (tag("b", n="Running", v=False), "Running", "bad-request"),
        (submit({"Setpoint": "4"}), "Setpoint", "bad-request"),
        (tag("b", n="Nothing", v=True), "Nothing", "item-not-found"),
    ],
)
def test_one_bad_value_stops_the_whole_request(
    site: Site, setting: str, parameter: str, condition: str
) -> None:
    reply = site.alice.set(["boiler"], RUN, setting)
    assert error_condition(reply) == condition
    [error] = reply.iterfind("{*}error/{urn:nfi:iot:ctr:1.0}paramError")
    assert (error.get("var"), bool(error.text)) == (parameter, True)
    assert site.mqtt.settled() == []


def test_one_bad_node_stops_the_whole_request(site: Site) -> None:
    assert error_condition(site.alice.set(["boiler", "nowhere"], RUN)) == "item-not-found"
    assert error_condition(site.alice.set(["boiler", "lamp"], RUN)) == "item-not-found"
    assert error_condition(site.alice.set([], RUN)) == "bad-request"
    assert site.alice.refusal("get", "ctr", "set", nodes("boiler") + RUN) == "bad-request"
    assert site.mqtt.settled() == []


def test_a_long_value_is_not_copied_for_countless_nodes(site: Site) -> None:
    reply = site.alice.set(["boiler"] * 1000, tag("s", n="Note", v="x" * 70_000))
    assert error_condition(reply) == "bad-request"
    assert "too much for so many nodes" in reply.findtext("{*}error/{*}text", "")


def test_success_means_that_the_device_confirmed(site: Site) -> None:
    site.mqtt.publish("valve/main/state", "false")
    site.settle()
    opening = tag("b", n="Open", v=True)
    assert error_condition(site.alice.set(["main"], opening)) == "remote-server-timeout"
    payload = tag("set", nodes("main") + opening, xmlns=site.alice.namespace("ctr"))
    pending = site.alice.user.send_iq(site.bridge.jid, payload, "set")
    site.mqtt.wait("valve/main/set", 2)
    site.mqtt.publish("valve/main/state", "true")
    result(site.alice.user.wait_reply(pending))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_form_has_values_validation_layout_and_groups(site: Site, family: str) -> None:
    alice = Iot(site.alice.user, site.bridge.jid, family)
    form = result(alice.ask("get", "ctr", "getForm", nodes("boiler")))
    fields = form_fields(form)
    assert len(fields) == 11
    setpoint = fields["Setpoint"]
    assert setpoint.findtext("{*}value") == "19.5"
    assert [each.attrib for each in setpoint.iterfind("{*}validate")] == [{"datatype": "xs:double"}]
    assert [each.attrib for each in setpoint.iterfind("{*}validate/{*}range")] == [
        {"min": "5", "max": "30"}
    ]
    assert [each.get("n") for each in setpoint.iterfind(f"{{{family}:ctr:1.0}}pGroup")] == [
        "Climate"
    ]
    assert [each.text for each in fields["Mode"].iterfind("{*}option/{*}value")] == [
        "Auto",
        "Manual",
    ]
    assert (fields["Running"].get("type"), fields["Running"].findtext("{*}value")) == (
        "boolean",
        "false",
    )
    page = form.iterfind("{http://jabber.org/protocol/xdata-layout}page[@label='Climate']/*")
    assert [each.get("var") for each in page] == ["Setpoint", "Mode"]


def test_the_form_of_several_nodes_has_what_they_share(site: Site) -> None:
    assert (
        form_fields(result(site.alice.ask("get", "ctr", "getForm", nodes("boiler", "lamp")))) == {}
    )
    assert (
        len(form_fields(result(site.alice.ask("get", "ctr", "getForm", nodes("boiler", "spare")))))
        == 11
    )


def test_a_form_sets_only_what_is_filled_in(site: Site) -> None:
    result(
        site.alice.set(
            ["boiler"], submit({"xdd session": "1", "Running": "1", "Cycles": "", "Mode": ""})
        )
    )
    assert site.sent("plant/boiler/set") == [{"running": True}]


def old_readout(
    site: Site, old: User, ids: list[str] | None, **options: Any
) -> list[dict[str, Any]]:
    """The calls that slixmpp's plugin makes, up to the one that ends the readout."""
    calls: list[dict[str, Any]] = []
    plugin = old.client.plugin["xep_0323"]
    old.run(
        lambda: plugin.request_data(
            old.jid, site.bridge.jid, lambda **call: calls.append(call), ids, **options
        )
    )
    wait_for(lambda: calls and calls[-1]["result"] in ("done", "failure"), "the readout's end")
    return calls


def old_values(calls: list[dict[str, Any]]) -> dict[tuple[str, str], str]:
    return {
        (call["nodeId"], f["name"]): f["value"] for call in calls for f in call.get("fields", [])
    }


def test_xep_0323_reads_through_slixmpp(site: Site, old: User) -> None:
    calls = old_readout(
        site, old, ["boiler"], fields=["Setpoint", "Pulses"], flags={"momentary": "true"}
    )
    assert [call["result"] for call in calls] == ["accepted", "fields", "done"]
    assert old_values(calls) == {
        ("boiler", "Setpoint"): "19.5",
        ("boiler", "Pulses"): str(2**63 - 1),
    }
    assert {field.get("unit") for field in calls[1]["fields"]} == {"°C", None}
    everything = old_values(old_readout(site, old, None))
    assert (everything["lamp", "Lamp"], everything["spare", "Wake"]) == ("false", "06:30:00")


def test_xep_0323_reports_an_offline_device_after_its_values(site: Site, old: User) -> None:
    site.report("shed", t=4)
    site.set_online("shed", False)
    calls = old_readout(site, old, ["shed"], fields=["Temperature"])
    site.set_online("shed", True)
    assert old_values(calls) == {("shed", "Temperature"): "4"}
    assert (calls[-1]["result"], calls[-1]["nodeId"]) == ("failure", "shed")
    assert "offline" in calls[-1]["error_msg"]


def test_xep_0323_cancels_through_slixmpp(site: Site, old: User) -> None:
    results: list[str] = []
    plugin = old.client.plugin["xep_0323"]
    flags = {"when": (datetime.now(UTC) + timedelta(hours=1)).isoformat()}
    session = old.run(
        lambda: plugin.request_data(
            old.jid,
            site.bridge.jid,
            lambda **call: results.append(call["result"]),
            ["lamp"],
            flags=flags,
        )
    )
    wait_for(lambda: results == ["queued"], "the readout to be queued")
    old.run(lambda: plugin.cancel_request(session))
    wait_for(lambda: results == ["queued", "cancelled"], "the readout to be cancelled")


def old_set(site: Site, old: User, fields: list[tuple[str, str, str]]) -> dict[str, Any]:
    calls: list[dict[str, Any]] = []
    plugin = old.client.plugin["xep_0325"]
    old.run(
        lambda: plugin.set_request(
            old.jid, site.bridge.jid, lambda **call: calls.append(call), fields, ["boiler"]
        )
    )
    return wait_for(lambda: calls, "the plugin's callback")[0]


def test_xep_0325_sets_through_slixmpp(site: Site, old: User) -> None:
    assert (
        old_set(site, old, [("Running", "boolean", "true"), ("Mode", "string", "Manual")])["result"]
        == "OK"
    )
    assert old_set(site, old, [("Setpoint", "double", "99")])["result"] == "FormError"
    assert old_set(site, old, [("Nothing", "int", "1")])["result"] == "NotFound"
    assert merged(site.sent("plant/boiler/set")) == {"running": True, "mode": "m"}


def test_xep_0325_sets_by_message_but_never_late_or_for_a_reader(site: Site, old: User) -> None:
    site.report("public-lamp", state="OFF")
    off = tag(
        "set",
        tag("node", nodeId="public-lamp") + tag("boolean", name="Lamp", value=False),
        xmlns="urn:xmpp:iot:control",
    )
    for name in ("bob", "mallory"):
        sender = site.caller(name).user
        sender.send(tag("message", off, to=site.bridge.jid))
        sender.sync(site.bridge.jid)
    old.send(
        tag(
            "message",
            off + tag("delay", xmlns="urn:xmpp:delay", stamp="2024-01-01T00:00:00Z"),
            to=site.bridge.jid,
        )
    )
    old.sync(site.bridge.jid)
    plugin = old.client.plugin["xep_0325"]
    old.run(
        lambda: plugin.set_command(
            old.jid, site.bridge.jid, [("Lamp", "boolean", "true")], ["public-lamp"]
        )
    )
    site.mqtt.wait("lab/public-lamp/set")
    assert site.sent("lab/public-lamp/set") == [{"state": "ON"}]


def test_xep_0325_has_forms(site: Site) -> None:
    asked = tag("getForm", tag("node", nodeId="boiler"), xmlns="urn:xmpp:iot:control")
    setpoint = form_fields(result(site.alice.user.iq(site.bridge.jid, asked)))["Setpoint"]
    assert [
        each.get("name") for each in setpoint.iterfind("{urn:xmpp:iot:control}parameterGroup")
    ] == ["Climate"]
