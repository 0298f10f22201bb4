"""Events and readings on the server's PubSub service, and events relayed from other nodes."""

import itertools
from xml.sax.saxutils import quoteattr

import pytest

from harness import LAB_MAPPING, error_condition, wait_for
from harness.bridge import ACCESS
from harness.samples import report

PUBSUB = "http://jabber.org/protocol/pubsub"
SERVICE = "pubsub.localhost"
TOO_HOT = {"name": "too-hot", "field": "Temperature", "above": "86 °F", "clear": "28 °C"}
_numbers = itertools.count()


@pytest.fixture
def node():
    return f"hibridge/events-{next(_numbers)}"


def start(lab, server, node, *, pubsub=None, config=None, **options):
    section = {"service": SERVICE, "events_node": node, **(pubsub or {})}
    config = {"monitors": [TOO_HOT], "pubsub": section, **(config or {})}
    bridge = lab.bridge(config, mapping=LAB_MAPPING, xmpp=server, **options)
    wait_link(bridge, "pubsub")
    return bridge


def wait_link(bridge, name):
    wait_for(lambda: bridge.rest.metric("hibridge_link_up", link=name), f"{name} to be up")


def ask(user, request, kind="set", namespace=PUBSUB):
    return user.iq(SERVICE, f"<pubsub xmlns='{namespace}'>{request}</pubsub>", kind)


def subscribe(user, node):
    """To the full JID, so that nothing is kept for a later test's user of the same name."""
    return not error_condition(ask(user, f"<subscribe node={quoteattr(node)} jid='{user.jid}'/>"))


def stored(user, node):
    return ask(user, f"<items node={quoteattr(node)}/>", "get")


def notified(user, node):
    path = f"{{*}}event/{{*}}items[@node={quoteattr(node)}]/{{*}}item"
    return [item for message in user.messages() for item in message.iterfind(path)]


def told(items):
    logs = [item.find("{urn:xmpp:eventlog}log") for item in items]
    return [(log.get("object"), log.find("{*}tag[@name='state']").get("value")) for log in logs]


def wait_told(user, node, *expected):
    """The last event shows that nothing else is still on its way before it."""
    wait_for(lambda: expected[-1] in told(notified(user, node)), f"the event {expected[-1]}")
    assert told(notified(user, node)) == list(expected)


@pytest.mark.parametrize("mode", ["client", "component"])
@pytest.mark.parametrize("server", ["prosody", "ejabberd"])
def test_readers_hear_one_raised_and_one_cleared_and_others_nothing(
    request, lab, node, server, mode
):
    server = request.getfixturevalue(server)
    bridge = start(lab, server, node, mode=mode)
    alice = lab.user(server, "alice")
    assert subscribe(alice, node)
    report(bridge, "freezer", 29, 30.5, 29.5, 31, 28.5, 30.1, 27, 29, 27.5)
    report(bridge, "a<&'b", 35)
    wait_told(alice, node, ("freezer", "raised"), ("freezer", "cleared"), ("a<&'b", "raised"))
    log = notified(alice, node)[0][0]
    assert (log.get("id"), log.get("type")) == ("too-hot", "Warning")
    assert log.findtext("{*}message") == "freezer: Temperature is 30.5 °C, above 86 °F"
    assert len(stored(alice, node).findall(".//{*}log")) == 3

    for name in ("mallory", "bob"):
        outsider = lab.user(server, name)
        assert not subscribe(outsider, node)
        assert error_condition(stored(outsider, node))


@pytest.mark.parametrize("server", ["prosody", "ejabberd"])
def test_members_follow_the_access_list_and_a_deleted_node_returns(request, lab, node, server):
    server = request.getfixturevalue(server)
    bridge = start(lab, server, node)
    alice, carol = lab.user(server, "alice"), lab.user(server, "carol")
    assert subscribe(alice, node)
    bridge.config["access"] = [{"jid": "carol@localhost", "allow": ["read"]}, ACCESS[-1]]
    bridge.write_config()
    wait_for(lambda: subscribe(carol, node), "carol to be let in")
    report(bridge, "a", 35)
    wait_told(carol, node, ("a", "raised"))
    assert error_condition(stored(alice, node))
    assert notified(alice, node) == []

    owner = lab.user(server, "bridge", available=False)
    assert not error_condition(ask(owner, f"<delete node='{node}'/>", namespace=f"{PUBSUB}#owner"))
    report(bridge, "b", 35)
    wait_for(
        lambda: told(stored(carol, node).findall(".//{*}item")) == [("b", "raised")], "a new node"
    )
    assert error_condition(stored(alice, node))


def test_one_of_a_listed_domain_is_let_in_once_known(lab, prosody, node):
    access = [{"jid": "*@localhost", "allow": ["read"]}]
    bridge = start(lab, prosody, node, config={"access": access})
    dave = lab.user(prosody, "dave")
    dave.send(f"<presence type='subscribe' to='{bridge.bare}'/>")
    wait_for(lambda: subscribe(dave, node), "dave to be let in")


def test_events_of_an_outage_come_once_and_in_order_after_a_kill(lab, node):
    server = lab.prosody()
    bridge = start(lab, server, node)
    alice = lab.user(server, "alice")
    assert not error_condition(ask(alice, f"<subscribe node='{node}' jid='{alice.bare}'/>"))
    report(bridge, "before", 35)
    wait_told(alice, node, ("before", "raised"))
    alice.close()
    server.stop()
    report(bridge, "during", 35, 20, 36)
    wait_for(lambda: bridge.rest.metric("hibridge_event_backlog") >= 3, "the backlog to show")
    bridge.kill()
    server.start()
    alice.connect()
    bridge.start()
    report(bridge, "during", 37)
    report(bridge, "after", 35)
    during = [("during", state) for state in ("raised", "cleared", "raised")]
    wait_told(alice, node, ("before", "raised"), *during, ("after", "raised"))


# A Prosody module that sees each request before the PubSub service does.
MEDDLER = """
local st = require "util.stanza";
local lost = false;
local function meddle(event)
    local text = tostring(event.stanza);
    if text:find("poison") then
        event.origin.send(st.error_reply(event.stanza, "modify", "not-acceptable"));
        return true;
    elseif text:find("unanswered") and not lost then
        lost = true;
        event.origin = { send = function() end };
    end
end
module:hook_global("server-started", function()
    module:context("pubsub.localhost"):hook("iq/host", meddle, 100);
end);
"""


def test_a_refused_item_blocks_nothing_and_a_lost_answer_doubles_nothing(lab, node):
    plugins = lab.subfolder("plugins")
    (plugins / "mod_meddler.lua").write_text(MEDDLER)
    server = lab.prosody(
        f'plugin_paths = {{ "{plugins}" }}\nComponent "meddler.localhost" "meddler"'
    )
    bridge = start(lab, server, node)
    alice = lab.user(server, "alice")
    assert subscribe(alice, node)
    report(bridge, "poison", 35)
    report(bridge, "unanswered", 35)
    wait_told(alice, node, ("unanswered", "raised"))
    assert bridge.rest.metric("hibridge_dropped_total", stage="pubsub", reason="refused") == 1
    assert bridge.rest.metric("hibridge_event_backlog", target="pubsub") == 1
    bridge.kill()
    bridge.start()
    report(bridge, "after", 35)
    wait_told(alice, node, ("unanswered", "raised"), ("after", "raised"))


def test_a_bridge_that_may_not_create_nodes_says_so(lab, prosody, node):
    config = {
        "xmpp": prosody.client_config("nobody"),
        "pubsub": {"service": SERVICE, "events_node": node},
    }
    lab.bridge(config).wait_log("let nobody@localhost create nodes there")


@pytest.mark.parametrize("server", ["prosody", "ejabberd"])
def test_readings_go_to_a_private_node_for_each_device(request, lab, node, server):
    server = request.getfixturevalue(server)
    prefix = f"{node}-devices"
    bridge = start(lab, server, node, pubsub={"readings": {"prefix": prefix, "every": "500ms"}})
    bob = lab.user(server, "bob")
    report(bridge, "private", 1)
    report(bridge, "public-1", 1)
    public = f"{prefix}/public-1"
    wait_for(lambda: subscribe(bob, public), "the device's node")
    assert not subscribe(bob, f"{prefix}/private")

    def values():
        path = "{urn:nfi:iot:sd:1.0}nd[@id='public-1']/{*}ts/{*}q[@n='Temperature']"
        return [item.find(path).get("v") for item in notified(bob, public)]

    report(bridge, "public-1", *range(2, 21))
    wait_for(lambda: "20" in values(), "the last value")
    assert len(values()) < 19
    assert bridge.rest.request("DELETE", "/api/v1/devices/public-1").ok
    wait_for(lambda: error_condition(stored(bob, public)) == "item-not-found", "the node to go")


def test_no_readings_node_outlives_its_device_or_its_config(lab, node):
    server, prefix = lab.prosody(), f"{node}-devices"
    bridge = start(lab, server, node, pubsub={"readings": {"prefix": prefix, "every": "100ms"}})
    alice = lab.user(server, "alice")
    devices = ["kept", "removed", "narrowed", "a b", "a\tb"]

    def wait_nodes(*expected):
        def listed():
            query = "<query xmlns='http://jabber.org/protocol/disco#items'/>"
            names = {item.get("node") for item in alice.iq(SERVICE, query).iterfind(".//{*}item")}
            assert names - {node} == set(expected)
            return True

        wait_for(listed, "the nodes")

    for device in devices:
        report(bridge, device, 1)
    wait_nodes(*(f"{prefix}/{device}".replace("\t", "␉") for device in devices))
    alice.close()
    server.stop()
    assert bridge.rest.request("DELETE", "/api/v1/devices/removed").ok
    bridge.kill()
    server.start()
    alice.connect()
    readings = bridge.config["pubsub"]["readings"]
    readings["devices"] = ["kept", "removed"]
    bridge.start()
    wait_nodes(f"{prefix}/kept")
    readings["prefix"] = "moved"
    bridge.restart()
    wait_nodes("moved/kept")
    del bridge.config["pubsub"]["readings"]
    bridge.restart()
    wait_nodes()


def events(bridge):
    return bridge.rest.json("/api/v1/log")["events"][::-1]


def test_two_bridges_relay_each_other_without_a_loop_or_a_gap(lab, prosody, node):
    access = [
        *ACCESS,
        *({"jid": f"{name}@localhost", "allow": ["read"]} for name in prosody.bridges),
    ]

    def relaying(own, other, name):
        relay = {"relay": [{"service": SERVICE, "node": other}]}
        return start(lab, prosody, own, pubsub=relay, config={"access": access}, name=name)

    near, far = relaying(node, f"{node}-far", "bridge"), relaying(f"{node}-far", node, "bridge2")
    wait_link(near, "relay 1")
    wait_link(far, "relay 1")
    report(far, "first", 35.5)
    wait_for(lambda: far.rest.metric("hibridge_dropped_total", reason="loop"), "the echo")
    near.stop()
    report(far, "missed", 36)
    wait_for(lambda: far.rest.metric("hibridge_event_backlog") == 0, "the event to leave")
    near.start()
    wait_for(lambda: len(events(near)) >= 2, "the missed event")
    keys = ("monitor", "device", "state", "value", "source")
    assert [[event[key] for key in keys] for event in events(near)] == [
        ["too-hot", "first", "raised", 35.5, SERVICE],
        ["too-hot", "missed", "raised", 36, SERVICE],
    ]
    assert [event["device"] for event in events(far)] == ["first", "missed"]


def test_an_item_that_returns_to_an_earlier_payload_is_relayed_again(lab, prosody, node):
    admin, door = lab.user(prosody, "admin"), f"{node}-door"
    assert not error_condition(ask(admin, f"<create node='{door}'/>"))
    bridge = start(lab, prosody, node, pubsub={"relay": [{"service": SERVICE, "node": door}]})
    wait_link(bridge, "relay 1")
    for state in ("open", "shut", "shut", "open", "jammed"):
        item = f"<item id='current'><door xmlns='urn:example'>{state}</door></item>"
        assert not error_condition(ask(admin, f"<publish node='{door}'>{item}</publish>"))
    wait_for(lambda: "jammed" in [event["message"] for event in events(bridge)], "the last item")
    assert [event["message"] for event in events(bridge)] == ["open", "shut", "open", "jammed"]


def test_a_tigase_event_bus_is_relayed_from_its_documented_stanzas(lab, prosody, node):
    bus, mallory = lab.user(prosody, "eventbus"), lab.user(prosody, "mallory")
    subscriptions = []

    def play_tigase(iq):
        if (request := iq.find("{*}pubsub/{*}subscribe")) is None:
            return None
        subscriptions.append(request.attrib)
        return ""

    def notify(sender, name, namespace):
        sender.send(
            f"<message to='bridge@localhost'><event xmlns='{PUBSUB}#event'>"
            f"<items node='{name}|{namespace}'><item>"
            f"<{name} xmlns='{namespace}' eventSource='monitor.example.org' eventTimestamp='1444216850'>"
            f"<root>/</root><usableSpace>12</usableSpace></{name}></item></items></event></message>"
        )
        sender.sync("bridge@localhost/main")

    bus.on_iq = play_tigase
    relay = {
        "service": bus.jid,
        "node": "*|tigase:monitor:event",
        "renew": "200ms",
        "level": "error",
    }
    bridge = start(lab, prosody, node, pubsub={"relay": [relay]})
    alice = lab.user(prosody, "alice")
    assert subscribe(alice, node)
    wait_for(lambda: len(subscriptions) >= 2, "the subscription to be renewed")
    assert subscriptions[0] == {"node": "*|tigase:monitor:event", "jid": "bridge@localhost"}

    notify(mallory, "ForgedEvent", "tigase:monitor:event")
    notify(bus, "OtherEvent", "tigase:demo")
    notify(bus, "DiskUsageMonitorEvent", "tigase:monitor:event")
    [item] = wait_for(lambda: notified(alice, node), "the relayed event")
    assert (item[0].get("id"), item[0].get("type")) == ("DiskUsageMonitorEvent", "Error")
    [event] = events(bridge)
    assert (event["message"], event["time"]) == ("root=/, usableSpace=12", "2015-10-07T11:20:50Z")
