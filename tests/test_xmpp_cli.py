"""`hibridge xmpp` and `hibridge completions`."""

import json
import os
import signal
import subprocess

import pytest

from harness import LAB_MAPPING, Lab, hibridge, wait_for
from harness.bridge import binary
from xmpp_devices import Meter


@pytest.fixture(scope="module")
def login(prosody):
    return {
        "XMPP_JID": prosody.account("alice"),
        "XMPP_PASSWORD": prosody.password,
        "XMPP_SERVER": f"127.0.0.1:{prosody.port}",
        "XMPP_CA_FILE": str(prosody.ca_file),
    }


@pytest.fixture(scope="module")
def bridge(module_lab: Lab, prosody, mosquitto):
    bridge = module_lab.bridge(mapping=LAB_MAPPING, mqtt=mosquitto, xmpp=prosody)
    client = module_lab.mqtt_client(mosquitto)
    client.publish("lab/hall/json", {"t": 18})
    client.publish("lab/hall/json", {"t": 21.5, "state": "OFF", "label": "a\x9b31m"})
    client.publish("lab/attic/json", {"t": 30})
    bridge.rest.wait_field("attic", "Temperature")
    return bridge


def lines(login, *arguments):
    result = hibridge("xmpp", *arguments, "--json", env=login)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_browse(bridge, login):
    nodes = lines(login, "browse", bridge.bare)
    assert [node["node"] for node in nodes] == ["attic", "hall"]
    offers = lines(login, "browse", bridge.jid, "--node", "hall")
    assert {(each["kind"], each["name"]) for each in offers} >= {
        ("parameter", "Lamp"),
        ("interface", "urn:nfi:iot:hi:sensor:temperature:1.0"),
    }


def test_read(bridge, login):
    fields = lines(login, "read", bridge.jid, "--field", "Temperature")
    assert [(each["node"], each["value"], each["unit"]) for each in fields] == [
        ("attic", 30, "°C"),
        ("hall", 21.5, "°C"),
    ]
    history = lines(login, "read", bridge.jid, "-n", "hall", "-f", "Temperature", "--from", "1h")
    assert [each["value"] for each in history] == [18, 21.5]
    table = hibridge("xmpp", "read", bridge.jid, "-n", "hall", env=login).stdout.splitlines()
    assert table[0].split() == ["TIME", "NODE", "FIELD", "VALUE"]
    assert any(line.split()[1:] == ["hall", "Temperature", "21.5", "°C"] for line in table)
    assert any(line.endswith(r"a\u{9b}31m") for line in table)


def test_set(bridge, login, mqtt):
    for wrong, words in (("Lamp=maybe", "maybe"), ("Lmap=true", 'only ["Lamp"]')):
        result = hibridge("xmpp", "set", bridge.jid, "-n", "hall", wrong, env=login)
        assert result.returncode == 1
        assert words in result.stderr
    assert lines(login, "set", bridge.jid, "-n", "hall", "Lamp=true")[0]["value"] is True
    assert [each.json for each in mqtt.settled("lab/hall/set")] == [{"state": "ON"}]


def test_a_slixmpp_device_with_a_bridges_account(lab: Lab, prosody, bridge):
    meter = Meter(lab, prosody, "meter")
    config = ["--config", bridge.config_file]
    assert lines({}, "set", meter.user.jid, "Level=40", *config)
    assert lines({}, "read", meter.user.bare, "-f", "Level", *config)[0]["value"] == 40
    assert "another program" not in bridge.logs


@pytest.mark.parametrize("subscribed", [True, False])
def test_watch(lab: Lab, prosody, bridge, login, mqtt, subscribed):
    meter = Meter(lab, prosody, "watched")
    target = [bridge.jid, "-n", "attic"] if subscribed else [meter.user.jid, "--poll", "100ms"]
    output = lab.folder / "output"
    command = [binary(), "xmpp", "watch", *target, "-f", "Temperature", "--json"]
    with (
        output.open("w") as file,
        subprocess.Popen(command, stdout=file, env=os.environ | login) as process,
    ):
        lab.callback(process.kill)
        try:
            wait_for(output.read_text)
            mqtt.publish("lab/attic/json", {"t": 31 if subscribed else 30})
            meter.measure("Temperature", "31")
            wait_for(lambda: output.read_text().count("\n") == 2)
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0
    values = [json.loads(line)["value"] for line in output.read_text().splitlines()]
    assert values == [30 if subscribed else 23.4, 31]
    wait_for(lambda: bridge.rest.metric("hibridge_xmpp_jobs", kind="subscription") == 0)


def test_failures_are_said_plainly(prosody, bridge, login):
    for changed, target, words in [
        ({"XMPP_PASSWORD": "wrong"}, [bridge.jid], "wrong password for alice@localhost"),
        ({"XMPP_JID": prosody.account("stranger")}, [bridge.jid], "forbidden"),
        ({}, [bridge.jid, "-n", "cellar"], 'no node "cellar"'),
        ({}, ["nobody@localhost/x"], "nobody@localhost/x is offline"),
        ({}, ["localhost"], "no IoT protocol"),
    ]:
        result = hibridge("xmpp", "read", *target, env=login | changed)
        assert (result.returncode, result.stdout) == (1, "")
        assert words in result.stderr


def test_completions_complete():
    script = hibridge("completions", "bash").stdout
    ask = (
        'COMP_WORDS=(hibridge xmpp br); COMP_CWORD=2; _hibridge hibridge br xmpp; echo "$COMPREPLY"'
    )
    assert subprocess.check_output(["bash"], input=f"{script}\n{ask}", text=True) == "browse\n"
