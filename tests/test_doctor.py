"""`hibridge doctor` and `hibridge health`."""

import pytest

from harness import (
    LAB_MAPPING,
    Bridge,
    Certificate,
    Lab,
    Mosquitto,
    MqttClient,
    Prosody,
    Reply,
    free_port,
    hibridge,
    wait_for,
)

POLLED = """
  - name: plug
    device: "{id}"
    read:
      - poll: plug/{id}
        path: /status
        fields:
          Power: { path: $.w, unit: W }
"""
SENSOR = """<query xmlns='http://jabber.org/protocol/disco#info'>
  <feature var='urn:nfi:iot:sd:1.0'/></query>"""


def examine(bridge: Bridge) -> dict[str, str]:
    """Each subject's verdict and text. The exit status must agree with them."""
    done = hibridge("doctor", "--config", bridge.write_config())
    assert done.returncode == int("FAIL" in done.stdout), done.stdout + done.stderr
    assert "hunter2" not in done.stdout + done.stderr
    lines = (line for line in done.stdout.splitlines() if not line.startswith(" "))
    return {line[6:].split(": ")[0]: line for line in lines}


def failures(findings: dict[str, str]) -> set[str]:
    return {subject for subject, line in findings.items() if line.startswith("FAIL")}


def test_a_sound_setup_passes_and_is_left_untouched(
    lab: Lab, prosody: Prosody, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    web, meter = lab.http_mock(), lab.user(prosody, "meter")
    meter.on_iq = lambda _: SENSOR
    web.routes["/status"] = Reply({"w": 1})
    mqtt.publish("lab/desk/t", "20", retain=True)
    config = {
        "endpoints": [{"name": "plug/one", "url": web.url}],
        "export": {"http": [{"name": "cloud", "url": web.url + "/in"}]},
        "notify": [{"webhook": {"url": web.url + "/hook"}}],
        "pubsub": {"service": prosody.pubsub},
        "remotes": [{"jid": meter.jid, "id": "roof"}],
        "cluster": {"nats": [lab.nats(1)[0].url], "replica": "one"},
    }
    mapping = LAB_MAPPING + POLLED
    bridge = lab.bridge(config, mapping=mapping, mqtt=mosquitto, xmpp=prosody, start=False)
    findings = examine(bridge)
    assert failures(findings) == set()
    assert "lab/desk/t" in findings[f"mqtt 127.0.0.1:{mosquitto.port}"]
    tried = {"xmpp", "endpoint plug/one", "export cloud", f"notify {web.url}", "remote roof"}
    assert tried | {"pubsub pubsub.localhost", "cluster"} <= findings.keys()
    assert [(each.method, each.path) for each in web.requests()] == [("GET", "/status")]
    assert not (bridge.folder / "data").exists()


def test_every_fault_is_named_in_one_run(lab: Lab, prosody: Prosody) -> None:
    guarded, secure = lab.mosquitto(users={"bridge": "right"}), lab.mosquitto(tls=True)
    web, closed = lab.http_mock(), f"127.0.0.1:{free_port()}"
    web.routes["/status"] = Reply(status=401)
    mail = {"server": closed, "from": "a@localhost", "to": ["b@localhost"]}
    config = {
        "data_dir": "mapping.yaml/data",
        "mqtt": [
            {"name": "guarded", "url": guarded.url, "username": "bridge", "password": "hunter2"},
            {"name": "secure", "url": secure.url},
            {"name": "closed", "url": f"mqtt://{closed}"},
        ],
        "xmpp": {**prosody.client_config(), "password": "hunter2"},
        "endpoints": [{"name": "plug/one", "url": web.url + "?key=hunter2"}],
        "export": {"http": [{"name": "cloud", "url": f"http://{closed}/hunter2"}]},
        "notify": [{"email": mail}],
        "cluster": {"nats": [f"nats://{closed}"], "replica": "one"},
    }
    bridge = lab.bridge(config, mapping=LAB_MAPPING + POLLED, start=False)
    bridge.config["http"]["listen"] = f"127.0.0.1:{web.port}"
    findings = examine(bridge)
    expected = {
        "data_dir": "is not a folder",
        "http": "in use",
        "mqtt guarded": "password",
        "mqtt secure": "ca_file",
        "mqtt closed": "refused",
        "endpoint plug/one": "401",
        "export cloud": "refused",
        f"notify {closed}": "refused",
        "cluster": "no server let us in",
        "xmpp": "password",
    }
    assert failures(findings) == expected.keys()
    for subject, words in expected.items():
        assert words in findings[subject]


def test_faults_beyond_the_login_and_in_mappings(lab: Lab, prosody: Prosody) -> None:
    config = {
        "pubsub": {"service": prosody.muc},
        "remotes": [{"jid": "nobody@localhost/x", "id": "roof"}],
    }
    broken = LAB_MAPPING.replace("°C", "kg")
    findings = examine(lab.bridge(config, mapping=broken, xmpp=prosody, start=False))
    assert failures(findings) == {"mappings", "pubsub rooms.localhost", "remote roof"}
    assert "mapping.yaml:" in findings["mappings"]
    assert "offline" in findings["remote roof"]


@pytest.mark.parametrize("mode", ["client", "component"])
def test_a_running_bridge_keeps_its_connections(lab: Lab, mosquitto: Mosquitto, mode: str) -> None:
    server = lab.prosody('component_conflict_resolve = "kick_old"')
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=mosquitto, xmpp=server, mode=mode)
    findings = examine(bridge)
    assert failures(findings) == set()
    assert "is ready" in findings["http"]
    assert (
        lab.user(server, "alice").iq(bridge.jid, "<ping xmlns='urn:xmpp:ping'/>").get("type")
        == "result"
    )
    assert "is down" not in bridge.logs


def test_health_tells_a_dead_bridge_from_an_unready_one(lab: Lab) -> None:
    own = Certificate.create(lab.folder, "bridge.example")
    config = {
        "http": {"tls": {"cert_file": own.cert, "key_file": own.key}},
        "mqtt": [{"name": "away", "url": f"mqtt://127.0.0.1:{free_port()}"}],
    }
    bridge = lab.bridge(config, start=False)
    dead = hibridge("health", "--config", bridge.config_file)
    assert (dead.returncode, "refused" in dead.stderr) == (1, True)
    bridge.start(ready=False)
    wait_for(lambda: hibridge("health", "--config", bridge.config_file).returncode == 0)
    unready = hibridge("health", "--ready", "--url", f"https://127.0.0.1:{bridge.port}/")
    assert (unready.returncode, unready.stderr) == (1, "error: waiting for mqtt away\n")
