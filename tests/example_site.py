"""Runs a folder's `bridge.yaml` and `lab.yaml` as written but for ports, and does the main job.

Usage: python tests/example_site.py FOLDER
"""

import json
import sys
import tempfile
from pathlib import Path

import yaml

from harness import TOKEN, Bridge, Lab, error_condition, wait_for
from harness.iot import Iot, result, tag, values
from xmpp_devices import Meter

PUBSUB = "http://jabber.org/protocol/pubsub"
LARGE = 2**63 - 1


class WrittenBridge(Bridge):
    text = ""

    def write_config(self) -> Path:
        return self.write("bridge.yaml", self.text)


def as_component(text: str, port: int) -> str:
    """The other `xmpp` section that the file names, with all its keys in reverse order."""
    config = yaml.safe_load(text)
    config["xmpp"] = {
        "component": "bridge.localhost",
        "secret": "${XMPP_SECRET}",
        "server": f"127.0.0.1:{port}",
    }
    backwards = json.loads(json.dumps(config), object_pairs_hook=lambda keys: dict(keys[::-1]))
    return yaml.safe_dump(backwards, sort_keys=False, allow_unicode=True)


def run(lab: Lab, example: Path, *, component: bool) -> None:
    server, broker = lab.prosody(), lab.mosquitto()
    server.account("bridge")
    secrets = {"XMPP_PASSWORD": server.password, "XMPP_SECRET": server.password, "API_TOKEN": TOKEN}
    bridge = lab.adopt(WrittenBridge(lab.subfolder("bridge"), {}, secrets))
    text = (example / "bridge.yaml").read_text(encoding="utf-8")
    for written, port in {8080: bridge.port, 1883: broker.open_port, 5222: server.port}.items():
        assert f"127.0.0.1:{written}\n" in text.replace(" ", "\n"), f"no port {written}"
        text = text.replace(f"127.0.0.1:{written}", f"127.0.0.1:{port}")
    bridge.text = as_component(text, server.component_port) if component else text
    bridge.write("lab.yaml", (example / "lab.yaml").read_text(encoding="utf-8"))
    bridge.write("localhost.crt", server.ca_file.read_text())
    bridge.start()

    address = "bridge.localhost" if component else "bridge@localhost/main"
    alice, bob, mallory = (
        Iot(lab.user(server, name), address) for name in ("alice", "bob", "mallory")
    )
    rest, mqtt = bridge.rest, lab.mqtt_client(broker, "#")

    def subscribes(caller: Iot) -> bool:
        request = tag("subscribe", node="hibridge/events", jid=caller.user.jid)
        reply = caller.user.iq(server.pubsub, tag("pubsub", request, xmlns=PUBSUB), "set")
        return not error_condition(reply)

    wait_for(lambda: subscribes(alice), "the events node")
    assert not subscribes(bob)
    assert not subscribes(mallory)

    # Readings of the mapping, the webhook and both profiles.
    mqtt.publish("lab/bench/json", {"t": 21.5, "state": "OFF", "count": LARGE})
    mqtt.publish("zigbee2mqtt/hall/sensor", {"temperature": 19})
    mqtt.publish("tele/plug/SENSOR", {"DS18B20": {"Temperature": 18}, "TempUnit": "C"})
    assert rest.post("/ingest/lab/public-yard", {"t": 4}).ok
    rest.wait_field("bench", "Count", LARGE)
    rest.wait_field("hall/sensor", "Temperature", 19)
    rest.wait_field("plug", "Temperature", 18)
    expected = {"Temperature": "21.5", "Lamp": "false", "Count": str(LARGE)}
    assert values(alice.read("bench", m=True)) == expected
    assert bob.node_ids("getAllNodes") == ["public-yard"]
    state = mqtt.wait("hibridge/bench/state")[-1]
    assert (state.retain, state.json["fields"]["Count"]["value"]) == (True, LARGE)

    # Control.
    lamp = tag("b", n="Lamp", v=True)
    assert error_condition(bob.set(["public-yard"], lamp)) == "forbidden"
    assert error_condition(mallory.set(["bench"], lamp))
    assert rest.with_token(None).control("bench", {"Lamp": True}).status_code == 401
    result(alice.set(["bench"], lamp))
    assert rest.control("bench", {"Lamp": False}).ok
    assert [each.json for each in mqtt.settled("lab/+/set")] == [{"state": "ON"}, {"state": "OFF"}]

    # The remote, which was absent until now.
    Meter(lab, server, "meter")
    rest.wait_field("roof/pv", "Temperature", 23.4, timeout=90)
    mqtt.wait("hibridge/roof%2Fpv/state")

    # The monitor, history and statistics, across a kill.
    assert rest.post("/ingest/lab/bench", {"t": 31}).ok
    bridge.kill()
    bridge.start()
    assert rest.post("/ingest/lab/bench", {"t": 27.5}).ok
    path = ".//{urn:xmpp:eventlog}log[@id='too-hot'][@object='bench']/{*}tag[@name='state']"
    events = alice.user.wait_messages(path, 2)
    states = [each.get("value") for event in events for each in event.iterfind(path)]
    assert states == ["raised", "cleared"]
    history = rest.history("bench", field="Temperature")
    assert [sample["value"] for sample in history] == [21.5, 31, 27.5]
    rest.wait_field("bench", "Temperature, Max", 31)


def main(example: Path) -> None:
    for component in (False, True):
        with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
            try:
                run(lab, example, component=component)
            except Exception:
                print(lab.processes[-1].logs, file=sys.stderr)
                raise
        print(f"The example works as a {'component' if component else 'client'}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
