"""The XMPP link under outages, floods and stanzas that nobody should send."""

import base64
import socket
import ssl
import time

import pytest

from harness import LAB_MAPPING, Lab, error_condition, wait_for

PING = "<ping xmlns='urn:xmpp:ping'/>"
VERSION = "<query xmlns='jabber:iq:version'/>"
MODES = ["client", "component"]
DROPPED = "hibridge_dropped_total"


def lamp(device, on):
    value = str(on).lower()
    return f"<set xmlns='urn:nf:iot:ctr:1.0'><nd id='{device}'/><b n='Lamp' v='{value}'/></set>"


def section_for(server, mode, name):
    return (server.client_config if mode == "client" else server.component_config)(name)


def behind_proxy(lab: Lab, prosody, mosquitto, mode, name):
    """A bridge whose XMPP link goes through a proxy."""
    proxy = lab.proxy(prosody.port if mode == "client" else prosody.component_port)
    section = section_for(prosody, mode, name) | {"server": proxy.address, "keepalive": "1s"}
    bridge = lab.bridge({"xmpp": section}, mapping=LAB_MAPPING, mqtt=mosquitto)
    return bridge, proxy


@pytest.fixture(scope="module")
def prosody(module_lab: Lab):
    """It relays larger stanzas than the bridge reads."""
    return module_lab.prosody(
        'c2s_stanza_size_limit = 4 * 1024 * 1024\ncomponent_conflict_resolve = "kick_old"'
    )


@pytest.fixture(scope="module", params=MODES)
def linked(request, module_lab: Lab, prosody, mosquitto):
    return behind_proxy(module_lab, prosody, mosquitto, request.param, "bridge")


def test_no_stanza_costs_the_connection(linked, alice, stranger):
    bridge, proxy = linked
    connections = proxy.connections
    payloads = {
        f"<a xmlns='urn:x' b='{'x' * 100_000}'/>": "service-unavailable",
        f"<{'a' * 20_000} xmlns='urn:x'/>": "service-unavailable",
        f"<a xmlns='urn:x'>{'<b>' * 150}{'</b>' * 150}</a>": "policy-violation",
        f"<a xmlns='urn:x'>{'<b/>' * 12_000}</a>": "policy-violation",
        f"<a xmlns='urn:x'>{'x' * 1_500_000}</a>": "policy-violation",
        f"<a xmlns='urn:{'x' * 9_000}'/>": "policy-violation",
        "<a xmlns='urn:x'><xml:b/></a>": "bad-request",
    }
    with bridge.memory_cap():
        for payload, condition in payloads.items():
            assert error_condition(stranger.iq(bridge.jid, payload)) == condition, payload[:60]
            stranger.send(f"<message to='{bridge.jid}'>{payload}</message>")
    for stanza in (
        f"<iq type='get' id='{'x' * 300_000}' to='{bridge.jid}'>{PING}</iq>",
        f"<iq type='error' id='1' to='{bridge.jid}'/>",
        f"<iq type='result' id='alive-1' to='{bridge.jid}'/>",
        f"<message type='unheard-of' to='{bridge.jid}'><thread/><thread/></message>",
        f"<presence to='{bridge.jid}'><show>what</show><priority>9999</priority></presence>",
    ):
        stranger.send(stanza)
    stranger.sync(bridge.jid)
    assert alice.iq(bridge.jid, VERSION).get("type") == "result"
    assert proxy.connections == connections
    assert bridge.rest.metric(DROPPED, stage="xmpp", reason="too_deep") == 2


def test_an_account_that_only_looks_like_another_has_no_rights(linked, prosody, alice, mqtt):
    bridge, _ = linked
    mqtt.publish("lab/vault/json", {"state": "OFF"})
    bridge.rest.wait_field("vault", "Lamp", False)
    name = "\N{MODIFIER LETTER SMALL A}lice"
    prosody.account(name)
    login = base64.b64encode(f"\0{name}\0{prosody.password}".encode()).decode()
    header = (
        "<stream:stream to='localhost' version='1.0' xmlns='jabber:client'"
        " xmlns:stream='http://etherx.jabber.org/streams'>"
    )
    xmlns = "xmlns='urn:ietf:params:xml:ns:xmpp-"
    trust = ssl.create_default_context(cafile=prosody.ca_file)
    # slixmpp would fold the name too.
    plain = socket.create_connection(("127.0.0.1", prosody.direct_tls_port), timeout=10)
    with trust.wrap_socket(plain, server_hostname="localhost") as stream:
        for said, awaited in [
            (header, "</stream:features>"),
            (f"<auth {xmlns}sasl' mechanism='PLAIN'>{login}</auth>", "<success"),
            (header, "</stream:features>"),
            (f"<iq type='set' id='1'><bind {xmlns}bind'/></iq>", f"{name}@localhost/"),
            (f"<iq type='set' id='2' to='{bridge.jid}'>{lamp('vault', True)}</iq>", ""),
        ]:
            stream.sendall(said.encode())
            heard = b""
            while awaited.encode() not in heard:
                heard += stream.recv(4096) or pytest.fail(f"the stream ended after {heard!r}")
        wait_for(lambda: bridge.rest.metric(DROPPED, reason="ambiguous_sender") == 1, "the drop")
    assert alice.iq(bridge.jid, lamp("vault", False), "set").get("type") == "result"
    assert [each.json for each in mqtt.settled("lab/vault/set")] == [{"state": "OFF"}]


def test_no_device_text_costs_the_connection(linked, alice, mqtt):
    bridge, proxy = linked
    connections = proxy.connections
    label = "a\x00\x1b\uffff</stream:stream>&'\""
    mqtt.publish("lab/odd/json", {"label": label})
    bridge.rest.wait_field("odd", "Label", label)
    alice.clear()
    alice.iq(bridge.jid, "<req xmlns='urn:nf:iot:sd:1.0' id='1' m='true'><nd id='odd'/></req>")
    (field,) = wait_for(lambda: [f for s in alice.stanzas for f in s.findall(".//*[@n='Label']")])
    assert field.get("v").endswith("</stream:stream>&'\"")
    assert proxy.connections == connections


def test_a_flood_from_one_jid_starves_nobody(lab: Lab, linked, prosody, alice):
    bridge, proxy = linked
    connections = proxy.connections
    count = 1200
    flooders = [lab.user(prosody, name) for name in ("bob", "flooder")]
    for flooder in flooders:
        template = f"<iq type='get' id='{{}}' to='{bridge.jid}'>{VERSION}</iq>"
        flooder.send("".join(map(template.format, range(count))))
    assert alice.iq(bridge.jid, VERSION).get("type") == "result"
    listed, unlisted = flooders
    listed.wait_reply(str(count - 1))
    wait_for(lambda: bridge.rest.metric(DROPPED, stage="xmpp", reason="stranger_flood"))
    assert len(unlisted.stanzas) < count / 2
    assert proxy.connections == connections


def test_a_resumed_session_loses_nothing_and_repeats_nothing(
    lab: Lab, prosody, mosquitto, alice, mqtt
):
    bridge, proxy = behind_proxy(lab, prosody, mosquitto, "client", "bridge2")
    mqtt.publish("lab/once/json", {"state": "OFF"})
    bridge.rest.wait_field("once", "Lamp")
    alice.sync(bridge.jid)

    proxy.stall(downstream=False)
    unanswered = alice.send_iq(bridge.jid, lamp("once", True), "set")
    mqtt.wait("lab/once/set")
    proxy.stall()
    unheard = alice.send_iq(bridge.jid, lamp("once", False), "set")
    alice.sync()
    proxy.cut()
    proxy.restore()

    for request in (unanswered, unheard):
        assert alice.wait_reply(request).get("type") == "result"
    assert [each.json["state"] for each in mqtt.settled("lab/once/set")] == ["ON", "OFF"]
    alice.sync(bridge.jid)
    assert [each.get("id") for each in alice.stanzas].count(unanswered) == 1


def test_a_request_repeated_while_it_runs_is_run_once(lab: Lab, prosody, mosquitto, alice, mqtt):
    broker = lab.proxy(mosquitto.port)
    section = {"mqtt": [{"url": f"mqtt://{broker.address}"}]}
    bridge = lab.bridge(section, mapping=LAB_MAPPING, xmpp=prosody, name="bridge2")
    mqtt.publish("lab/twice/json", {"state": "OFF"})
    bridge.rest.wait_field("twice", "Lamp")
    broker.stall()
    alice.send(2 * f"<iq type='set' id='again' to='{bridge.jid}'>{lamp('twice', True)}</iq>")
    alice.sync(bridge.jid)
    broker.restore()
    assert alice.wait_reply("again").get("type") == "result"
    assert len(mqtt.settled("lab/twice/set")) == 1


def test_a_server_restart_is_recovered_from(lab: Lab):
    server = lab.prosody()
    bridges = [lab.bridge(xmpp=server, mode=mode) for mode in MODES]
    server.kill()
    for bridge in bridges:
        bridge.wait_ready(False)
        assert bridge.rest.get("/api/v1/devices").ok
    server.start()
    alice = lab.user(server, "alice")
    for bridge in bridges:
        bridge.wait_ready()
        alice.send(f"<presence type='subscribe' to='{bridge.bare}'/>")
        alice.wait_presence(lambda p, b=bridge: p.get("from") == b.jid and not p.get("type"))


def test_a_silent_link_runs_no_command_late_and_is_given_up(
    lab: Lab, prosody, mosquitto, alice, mqtt
):
    """Two links go on after a silence, and two stay silent until they are given up."""
    names = ("bridge2", "bridge3")
    pausing, dying = ([behind_proxy(lab, prosody, mosquitto, m, n) for m in MODES] for n in names)
    pairs = pausing + dying
    mqtt.publish("lab/late/json", {"state": "OFF"})
    for bridge, _ in pairs:
        bridge.rest.wait_field("late", "Lamp")
    for _, proxy in pairs:
        proxy.stall()
    late = [alice.send_iq(bridge.jid, lamp("late", True), "set") for bridge, _ in pairs]

    time.sleep(6.5)  # The outage itself: longer than keepalive and the five seconds of grace.
    for _, proxy in pausing:
        proxy.restore()
    for bridge, proxy in dying:
        bridge.wait_ready(False, timeout=60)
        assert "the server went silent" in bridge.logs
        proxy.restore()

    # The client resumes its session, and gets its command. The component's went with its socket.
    for request in late[:3]:
        assert error_condition(alice.wait_reply(request)) == "remote-server-timeout"
    for bridge, _ in pairs:
        bridge.wait_ready()
        off = lamp("late", False)
        wait_for(lambda b=bridge, off=off: alice.iq(b.jid, off, "set").get("type") == "result")
    assert [each.json for each in mqtt.settled("lab/late/set")] == 4 * [{"state": "OFF"}]
