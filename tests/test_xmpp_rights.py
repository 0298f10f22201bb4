"""Every operation of the IoT protocols against every kind of caller."""

from dataclasses import dataclass

import pytest

from harness import TOKEN, Lab, Mosquitto, Prosody, error_condition, xml_text
from harness.iot import SOURCE, Iot, nodes, result, submit, tag
from harness.site import Site

EVERYTHING = ["read", "control", "report", "admin"]
RIGHTS = {
    "stranger": [],
    "reporter": ["report"],
    "reader": ["read"],
    "controller": ["control"],
    "operator": ["read", "control"],
    "keeper": ["read", "admin"],
    "owner": EVERYTHING,
}
ACCESS = [
    *({"jid": f"{name}@localhost", "allow": allow} for name, allow in RIGHTS.items() if allow),
    {"jid": "neighbour@localhost", "allow": EVERYTHING, "devices": ["other-*"]},
    {"token": TOKEN, "allow": EVERYTHING},
]
NODE = "target"
COMMANDS = "http://jabber.org/protocol/commands"


@dataclass(frozen=True)
class Operation:
    name: str
    needs: set[str]
    """Any one of these rights."""
    kind: str
    payload: str
    outcome: str | None = None
    """The error that a caller with the right gets."""


def operations(node: str) -> list[Operation]:
    def one(
        protocol: str,
        needs: str,
        kind: str,
        name: str,
        inner: str = "",
        outcome: str | None = None,
        **more: object,
    ) -> Operation:
        namespace = protocol if ":" in protocol else f"urn:nfi:iot:{protocol}:1.0"
        return Operation(
            name, set(needs.split()), kind, tag(name, inner, xmlns=namespace, **more), outcome
        )

    def get(needs: str, name: str, inner: str = "", **more: object) -> Operation:
        return one("concentrator", needs, "get", name, inner, None, **more)

    def put(
        needs: str, name: str, inner: str = "", outcome: str | None = None, **more: object
    ) -> Operation:
        return one("concentrator", needs, "set", name, inner, outcome, **more)

    named, old_named, form = nodes(node), tag("node", nodeId=node), submit({"Name": "Edited"})
    old_data, old_control, history = (
        "urn:xmpp:iot:sensordata",
        "urn:xmpp:iot:control",
        "hibridge.History",
    )
    return [
        one("sd", "read", "get", "req", named, id="1", m=True),
        one("sd", "read", "set", "cancel", id="1"),
        one("events", "read", "set", "subscribe", named, id="1", m=True),
        one("events", "read", "set", "unsubscribe", id="1"),
        one("hi", "read", "get", "getInterfaces", id=node),
        one("ctr", "control", "get", "getForm", named),
        one("ctr", "control", "set", "set", named + tag("b", n="Running", v=True)),
        one(old_data, "read", "get", "req", old_named, seqnr=1),
        one(old_data, "read", "get", "cancel", seqnr=1),
        one(old_control, "control", "get", "getForm", old_named),
        one(
            old_control,
            "control",
            "set",
            "set",
            old_named + tag("boolean", name="Running", value=True),
        ),
        get(" ".join(EVERYTHING), "getCapabilities"),
        get("read", "getAllDataSources"),
        get("read", "getRootDataSources"),
        *(
            get("read", name, src=SOURCE)
            for name in ("getChildDataSources", "getAllNodes", "getRootNodes")
        ),
        *(
            get("read", name, id=node)
            for name in (
                "containsNode",
                "getNode",
                "getNodeInheritance",
                "getChildNodes",
                "getAncestors",
            )
        ),
        *(get("read", name, named) for name in ("containsNodes", "getNodes")),
        put("read", "subscribe", src=SOURCE, ttl=60),
        put("read", "unsubscribe", src=SOURCE),
        get("read control", "getNodeCommands", id=node),
        get("read control", "getCommonNodeCommands", named),
        get("control", "getCommandParameters", id=node, command="Flush"),
        get("control", "getCommonCommandParameters", named, command="Flush"),
        put("control", "executeNodeCommand", id=node, command="Restart"),
        put("control", "executeCommonNodeCommand", named, command="Restart"),
        put("read", "executeNodeQuery", id=node, command=history, queryId="1"),
        put("read", "executeCommonNodeQuery", named, command=history, queryId="2"),
        put("read", "abortNodeQuery", "", "item-not-found", id=node, command=history, queryId="3"),
        put("read", "abortCommonNodeQuery", named, "item-not-found", command=history, queryId="3"),
        get("admin", "getNodeParametersForEdit", id=node),
        get("admin", "getCommonNodeParametersForEdit", named),
        put("admin", "setNodeParametersAfterEdit", form, id=node),
        put("admin", "setCommonNodeParametersAfterEdit", named + form),
        get("admin", "getAddableNodeTypes", id=node),
        get("admin", "getParametersForNewNode", id=node, type="hibridge.Folder"),
        put(
            "admin",
            "createNewNode",
            submit({"NodeId": "other-new"}),
            id=node,
            type="hibridge.Folder",
        ),
        *(
            put("admin", name, id=node)
            for name in ("moveNodeUp", "moveNodeDown", "registerSniffer")
        ),
        *(put("admin", name, named) for name in ("moveNodesUp", "moveNodesDown")),
        put("admin", "unregisterSniffer", "", "item-not-found", id=node, snifferId="1"),
        put("admin", "destroyNode", id=node),
    ]


@pytest.fixture(scope="module")
def plant(module_lab: Lab, prosody: Prosody, mosquitto: Mosquitto) -> Site:
    return Site(module_lab, prosody, mosquitto, {"access": ACCESS})


@pytest.fixture
def site(plant: Site) -> Site:
    for device in (NODE, "other-new"):
        plant.bridge.rest.request("DELETE", plant.bridge.rest.device_path(device))
    plant.report(NODE, "plant", running=False, note="private")
    plant.mqtt.clear()
    return plant


def walk(caller: Iot, node: str) -> list[str | None]:
    return [
        error_condition(caller.user.iq(caller.to, each.payload, each.kind))
        for each in operations(node)
    ]


def test_the_walk_covers_every_capability(site: Site) -> None:
    capabilities = {each.text for each in site.caller("owner").browse("getCapabilities")}
    assert capabilities == {
        each.name for each in operations(NODE) if ":concentrator:" in each.payload
    }


@pytest.mark.parametrize("name", RIGHTS)
def test_each_caller_gets_what_its_rights_allow(site: Site, name: str) -> None:
    caller, rights = site.caller(name), set(RIGHTS[name])
    names = [each.name for each in operations(NODE)]
    expected = [each.outcome if each.needs & rights else "forbidden" for each in operations(NODE)]
    assert list(zip(names, walk(caller, NODE), strict=True)) == list(
        zip(names, expected, strict=True)
    )
    assert len(site.mqtt.settled()) == (4 if "control" in rights else 0)
    assert (site.bridge.rest.device(NODE) is None) == ("admin" in rights)
    heard = "".join(xml_text(stanza) for stanza in caller.user.stanzas)
    assert ("private" in heard) == ("read" in rights)


def test_a_device_out_of_reach_looks_like_none(site: Site) -> None:
    neighbour = site.caller("neighbour")

    def replies(node: str) -> list[str]:
        answers = (
            neighbour.user.iq(neighbour.to, each.payload, each.kind) for each in operations(node)
        )
        return ["".join(map(xml_text, answer)).replace(node, "?") for answer in answers]

    assert replies(NODE) == replies("absent")
    assert site.mqtt.settled() == []
    assert "Name" not in site.bridge.rest.fields(NODE)


@pytest.mark.parametrize(("name", "shown"), [("controller", None), ("operator", "private")])
def test_an_ad_hoc_form_shows_a_value_only_to_a_reader(
    site: Site, name: str, shown: str | None
) -> None:
    user = site.caller(name).user
    session = ""
    for answers in ({"device": NODE}, {"control": "Note"}):
        command = tag("command", submit(answers), xmlns=COMMANDS, node="control", sessionid=session)
        reply = result(user.iq(site.bridge.jid, command, "set"))
        session = reply.attrib["sessionid"]
    [field] = reply.iterfind("{*}x/{*}field[@var='value']")
    assert field.findtext("{*}value") == shown


def test_an_id_that_xml_cannot_carry_is_controlled_without_read(site: Site) -> None:
    assert site.bridge.rest.post("/ingest/lab/bell%07", {"t": 1}).ok
    form = result(site.caller("controller").ask("get", "ctr", "getForm", nodes("bell␇")))
    assert form.findtext("{*}title") == "bell␇"


def test_an_unknown_operation_is_not_implemented(site: Site) -> None:
    owner = site.caller("owner")
    for protocol in ("sd", "events", "ctr", "hi", "concentrator"):
        assert owner.refusal("get", protocol, "teleport") == "feature-not-implemented"
