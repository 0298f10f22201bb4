"""Logging in, being discovered, and presence, as a client and as a component."""

import base64
import hashlib
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest

from harness import Lab, error_condition, hibridge, wait_for
from harness.certificates import Certificate

PING = "<ping xmlns='urn:xmpp:ping'/>"
INFO = "http://jabber.org/protocol/disco#info"
ITEMS = "http://jabber.org/protocol/disco#items"
MODES = ["client", "component"]


def presence_from(bridge, kind=None):
    return lambda stanza: (
        stanza.get("from", "").partition("/")[0] == bridge.bare and stanza.get("type") == kind
    )


@pytest.fixture(scope="module", params=MODES)
def bridge(request, module_lab: Lab, prosody):
    return module_lab.bridge(xmpp=prosody, mode=request.param)


def test_version_and_time(bridge, alice):
    version = alice.iq(bridge.jid, "<query xmlns='jabber:iq:version'/>")
    assert version.findtext("{*}query/{*}name") == "hibridge"
    assert version.findtext("{*}query/{*}version") in hibridge("--version").stdout
    time = alice.iq(bridge.jid, "<time xmlns='urn:xmpp:time'/>")
    utc = datetime.fromisoformat(time.findtext("{*}time/{*}utc"))
    assert abs((datetime.now(UTC) - utc).total_seconds()) < 60
    assert datetime.strptime(time.findtext("{*}time/{*}tzo"), "%z")


def test_capabilities_are_the_hash_of_what_discovery_lists(bridge, alice):
    alice.send(f"<presence type='subscribe' to='{bridge.bare}'/>")
    caps = alice.wait_presence(presence_from(bridge)).find("{*}c")
    node = f"{caps.get('node')}#{caps.get('ver')}"
    query = alice.iq(bridge.jid, f"<query xmlns='{INFO}' node='{node}'/>")[0]
    assert query.get("node") == node
    identity = query.find("{*}identity")
    keys = ("category", "type", "{http://www.w3.org/XML/1998/namespace}lang", "name")
    features = sorted(each.get("var") for each in query.findall("{*}feature"))
    text = "".join(f"{part}<" for part in ["/".join(map(identity.get, keys)), *features])
    assert base64.b64encode(hashlib.sha1(text.encode()).digest()).decode() == caps.get("ver")
    assert {INFO, "urn:xmpp:ping", "urn:xmpp:time", "jabber:iq:version"} <= set(features)


@pytest.mark.parametrize(
    ("kind", "payload", "listed", "unlisted"),
    [
        ("get", PING, None, None),
        ("get", f"<query xmlns='{INFO}'/>", None, None),
        ("get", f"<query xmlns='{ITEMS}'/>", None, "forbidden"),
        ("get", f"<query xmlns='{INFO}' node='x'/>", "item-not-found", "forbidden"),
        ("get", f"<query xmlns='{ITEMS}' node='x'/>", "item-not-found", "forbidden"),
        ("get", "<query xmlns='jabber:iq:version'/>", None, "forbidden"),
        ("set", PING, "bad-request", "bad-request"),
        ("get", "<x xmlns='urn:example'/>", "service-unavailable", "service-unavailable"),
        ("set", "<query xmlns='jabber:iq:roster'/>", "service-unavailable", "service-unavailable"),
    ],
)
def test_every_iq_is_answered(bridge, alice, stranger, kind, payload, listed, unlisted):
    assert error_condition(alice.iq(bridge.jid, payload, kind)) == listed
    assert error_condition(stranger.iq(bridge.jid, payload, kind)) == unlisted


def test_a_stranger_gets_no_presence(bridge, stranger):
    stranger.send(f"<presence type='subscribe' to='{bridge.bare}'/>")
    stranger.wait_presence(presence_from(bridge, "unsubscribed"))
    stranger.send(f"<presence type='probe' to='{bridge.bare}'/>")
    stranger.sync(bridge.jid)
    assert not stranger.presences(presence_from(bridge))


@pytest.mark.parametrize("mode", MODES)
def test_presence_follows_the_bridge_and_the_right_to_read(lab: Lab, prosody, mode):
    entries = [{"jid": f"{name}-{mode}@localhost", "allow": ["read"]} for name in "abc"]
    bridge = lab.bridge({"access": entries}, xmpp=prosody, mode=mode, name="bridge2")
    stays, goes_live, goes_offline = users = [lab.user(prosody, f"{n}-{mode}") for n in "abc"]
    for user in users:
        user.send(f"<presence type='subscribe' to='{bridge.bare}'/>")
        user.wait_presence(presence_from(bridge))

    del entries[1]
    bridge.write_config()
    goes_live.wait_presence(presence_from(bridge, "unsubscribed"))

    bridge.stop()
    stays.wait_presence(presence_from(bridge, "unavailable"))
    for user in users:
        user.sync()
        user.clear()
    del entries[1]
    bridge.start()
    stays.wait_presence(presence_from(bridge))
    goes_offline.wait_presence(presence_from(bridge, "unsubscribed"))
    for user in (goes_live, goes_offline):
        user.sync(bridge.jid)
        assert not user.presences(presence_from(bridge))
    lab.user(prosody, f"a-{mode}").wait_presence(presence_from(bridge))


def test_direct_tls_and_the_default_resource(lab: Lab, prosody, alice):
    section = prosody.client_config("bridge2") | {
        "jid": "bridge2@localhost",
        "server": f"127.0.0.1:{prosody.direct_tls_port}",
        "tls": "direct",
    }
    lab.bridge({"xmpp": section})
    assert alice.iq("bridge2@localhost/hibridge", PING).get("type") == "result"


@pytest.mark.parametrize("mode", MODES)
def test_ejabberd(lab: Lab, ejabberd, mode):
    bridge = lab.bridge(xmpp=ejabberd, mode=mode)
    alice = lab.user(ejabberd, "alice")
    alice.send(f"<presence type='subscribe' to='{bridge.bare}'/>")
    alice.wait_presence(presence_from(bridge))
    assert alice.iq(bridge.jid, PING).get("type") == "result"


def test_a_failed_login_is_said_plainly(lab: Lab, prosody):
    client, component = prosody.client_config("bridge3"), prosody.component_config("bridge3")
    other = Certificate.create(lab.subfolder("other"), "localhost")
    cases = {
        "wrong password for bridge3@localhost": client | {"password": "not-the-password"},
        "wrong secret for the component": component | {"secret": "not-the-password"},
        "no component nobody.localhost": component | {"component": "nobody.localhost"},
        "certificate": client | {"ca_file": str(other.cert)},
        "refused the domain elsewhere": client | {"jid": "bridge3@elsewhere"},
        "does not speak TLS": client | {"tls": "direct"},
        "set `tls: direct`": client | {"server": f"127.0.0.1:{prosody.direct_tls_port}"},
    }
    for words, section in cases.items():
        bridge = lab.bridge({"xmpp": section}, ready=False, env={"RUST_LOG": "trace"})
        wait_for(lambda words=words, bridge=bridge: words in bridge.logs, words)
        assert bridge.rest.get("/readyz").status_code == 503
        assert "not-the-password" not in bridge.logs
        assert "<auth" not in bridge.logs
        bridge.kill()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", 'mechanism="SCRAM-SHA-1"'),
        ('disable_sasl_mechanisms = { "SCRAM-SHA-1", "SCRAM-SHA-1-PLUS" }', 'mechanism="PLAIN"'),
        ('authentication = "anonymous"', "no login by SCRAM or PLAIN"),
        (
            'modules_enabled = { "saslauth" }\nc2s_require_encryption = false',
            "the server offers no TLS",
        ),
    ],
    ids=["scram", "plain", "anonymous", "no TLS"],
)
def test_the_login_takes_the_best_mechanism_and_no_unsafe_one(lab: Lab, options, words):
    bridge = lab.bridge(xmpp=lab.prosody(options), ready=False, env={"RUST_LOG": "hibridge=debug"})
    wait_for(lambda: words in bridge.logs, words)
    bridge.wait_ready("mechanism" in words)


@pytest.mark.parametrize(
    ("options", "logs_in"),
    [
        ("", True),
        ("exporter_listed = false", True),
        ('exporter_label = "another channel"', False),
    ],
    ids=["listed", "unlisted", "mismatched"],
)
def test_the_login_is_bound_to_the_tls_channel(lab: Lab, options, logs_in):
    server = lab.prosody(
        f'plugin_paths = {{ "{Path(__file__).parent}/fixtures" }}\n'
        f'modules_enabled = {{ "roster", "saslauth", "tls", "tls_exporter" }}\n{options}'
    )
    bridge = lab.bridge(xmpp=server, ready=logs_in, env={"RUST_LOG": "hibridge=debug"})
    if not logs_in:
        bridge.wait_log("the server refused the login")
        assert "Authenticated as" not in server.logs
    assert set(re.findall('mechanism="(.*?)"', bridge.logs)) == {"SCRAM-SHA-1-PLUS"}
