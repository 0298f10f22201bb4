"""The MQTT link: logins, versions, subscriptions and control."""

import socketserver
import threading
from typing import Any

import pytest

from harness import LAB_MAPPING, Lab, Mosquitto, MqttClient, hibridge, wait_for
from harness.samples import counts

VERSIONS = ["3.1.1", 5]

OVERLAPPING = """
mappings:
  - name: rooms
    device: "{id}"
    read:
      - topic: plant/{id}/count
        fields: { Count: { type: int64 } }
      - topic: plant/hall/{id}
        fields: { Level: { type: int64 } }
"""


def counting(topic: str) -> str:
    return f"""
mappings:
  - name: counters
    device: "{{id}}"
    read:
      - topic: {topic}
        fields: {{ Count: {{ type: int64 }} }}
    control:
      Count: {{ topic: "{topic}", text: $value, type: int64 }}
"""


@pytest.mark.parametrize("version", VERSIONS)
def test_reads_and_controls_over_tls_with_a_password_and_a_certificate(
    lab: Lab, version: object
) -> None:
    broker = lab.mosquitto(users={"bridge": "s3cret"}, client_certificates=True)
    settings = {
        "url": broker.url,
        "version": version,
        "username": "bridge",
        "password": "s3cret",
        "ca_file": broker.ca_file,
        "cert_file": broker.client_certificate.cert,
        "key_file": broker.client_certificate.key,
    }
    bridge = lab.bridge({"mqtt": [settings]}, mapping=LAB_MAPPING)
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    mqtt.publish("lab/a/json", {"t": 21.5, "state": "OFF"})
    bridge.rest.wait_field("a", "Temperature", 21.5)

    assert bridge.rest.control("a", {"Lamp": True}).ok
    assert [(each.json, each.retain) for each in mqtt.settled()] == [({"state": "ON"}, False)]
    assert f"(p{5 if version == 5 else 2}, c0" in broker.logs, "a persistent session"


def test_a_refused_connection_is_explained(lab: Lab) -> None:
    guarded = lab.mosquitto(users={"bridge": "right"}, tls=True)
    strict = lab.mosquitto(client_certificates=True)
    trusted = {"url": guarded.url, "ca_file": guarded.ca_file}
    cases = {
        "refused the user name or password": {**trusted, "username": "bridge", "password": "wr0ng"},
        "certificate is not trusted": {**trusted, "ca_file": strict.ca_file},
        "wants a client certificate": {"url": strict.url, "ca_file": strict.ca_file},
        "want mqtts://": {"url": f"mqtt://127.0.0.1:{guarded.port}"},
    }
    brokers = [{**each, "name": f"b{index}"} for index, each in enumerate(cases.values())]
    bridge = lab.bridge({"mqtt": brokers}, mapping=LAB_MAPPING, ready=False)
    for explanation in cases:
        bridge.wait_log(explanation)
    assert bridge.rest.get("/readyz").status_code == 503
    assert "wr0ng" not in bridge.logs


@pytest.mark.parametrize(
    ("brokers", "complaint"),
    [
        ([{"url": "http://me:hunter22@127.0.0.1"}], "mqtt://HOST"),
        ([{"url": "mqtt://127.0.0.1", "ca_file": "ca.crt"}], "need an mqtts://"),
        ([{"url": "mqtts://127.0.0.1", "ca_file": "bridge.yaml"}], "no PEM certificate"),
        ([{"url": "mqtt://127.0.0.1", "password": "hunter22"}], "needs a username"),
        ([{"url": "mqtt://127.0.0.1", "subscribe": ["a/#/b"]}], "not a topic filter"),
        ([{"url": "mqtt://127.0.0.1"}, {"url": "mqtt://127.0.0.1:1883"}], "give each a `name`"),
    ],
)
def test_bad_settings_are_refused(lab: Lab, brokers: list[Any], complaint: str) -> None:
    bridge = lab.bridge({"mqtt": brokers}, start=False)
    done = hibridge("check", "--config", bridge.config_file)
    assert done.returncode != 0
    assert complaint in done.stdout + done.stderr
    assert "hunter22" not in done.stdout + done.stderr


def test_control_goes_to_the_broker_that_the_device_is_on(lab: Lab) -> None:
    brokers = [lab.mosquitto(), lab.mosquitto()]
    bridge = lab.bridge({"mqtt": [{"url": each.url} for each in brokers]}, mapping=LAB_MAPPING)
    clients = [lab.mqtt_client(each, "lab/+/set") for each in brokers]
    for device, client in zip("ab", clients, strict=True):
        client.publish(f"lab/{device}/json", {"state": "OFF"})
        bridge.rest.wait_field(device, "Lamp")
        assert bridge.rest.control(device, {"Lamp": True}).ok
    sent = [[message.topic for message in client.settled()] for client in clients]
    assert sent == [["lab/a/set"], ["lab/b/set"]]


@pytest.mark.parametrize("version", VERSIONS)
def test_overlapping_filters_neither_double_nor_merge_samples(lab: Lab, version: object) -> None:
    broker = lab.mosquitto(options="allow_duplicate_messages true")
    bridge = lab.bridge({"mqtt": [{"url": broker.url, "version": version}]}, mapping=OVERLAPPING)
    mqtt = lab.mqtt_client(broker)
    for qos in (0, 1):
        for count in (7, 7, 7, 8):
            mqtt.publish("plant/hall/count", count, qos=qos)
    mqtt.publish("plant/last/count", 1)
    bridge.rest.wait_field("last", "Count")
    assert counts(bridge, "hall") == [7, 7, 7, 8] * 2


@pytest.mark.parametrize("version", VERSIONS)
def test_its_own_command_is_not_taken_for_a_reading(
    lab: Lab, mosquitto: Mosquitto, mqtt: MqttClient, version: object
) -> None:
    brokers = [{"url": mosquitto.url, "version": version}]
    bridge = lab.bridge({"mqtt": brokers}, mapping=counting("echo/{id}"))
    mqtt.publish("echo/a", 1)
    bridge.rest.wait_field("a", "Count", 1)
    assert bridge.rest.control("a", {"Count": 2}).ok
    mqtt.publish("echo/a", 2)
    mqtt.publish("echo/a", 3)
    bridge.rest.wait_field("a", "Count", 3)
    assert counts(bridge, "a") == [1, 2, 3]


def test_a_filter_that_no_mapping_needs_any_more_leaves_the_session(
    lab: Lab, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    proxy = lab.proxy(mosquitto.port)
    brokers = [{"url": f"mqtt://{proxy.address}"}]
    bridge = lab.bridge({"mqtt": brokers}, mapping=counting("first/{id}"))
    bridge.stop()
    bridge.write("mapping.yaml", counting("second/{id}"))
    bridge.start()
    mqtt.publish("first/a", 1)
    mqtt.publish("second/a", 2)
    bridge.rest.wait_field("a", "Count", 2)
    assert b"first/a" not in proxy.received

    bridge.write("mapping.yaml", counting("third/{id}"))
    wait_for(lambda: proxy.sent.count(b"second/+") == 2, "the reload to unsubscribe")
    mqtt.publish("third/a", 3)
    bridge.rest.wait_field("a", "Count", 3)


@pytest.mark.parametrize("version", VERSIONS)
def test_an_oversized_retained_message_is_skipped_on_one_connection(
    lab: Lab, version: object
) -> None:
    broker = lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    mqtt.publish("lab/huge/json", b" " * 9_000_000 + b'{"t": 1}', retain=True)
    mqtt.publish("lab/large/json", b" " * 500_000 + b'{"t": 2}', retain=True)
    bridge = lab.bridge({"mqtt": [{"url": broker.url, "version": version}]}, mapping=LAB_MAPPING)
    with bridge.memory_cap():
        mqtt.publish("lab/huge/json", b" " * 40_000_000)
        mqtt.publish("lab/small/json", {"t": 3})
        bridge.rest.wait_field("small", "Temperature", 3)
    bridge.rest.wait_field("large", "Temperature", 2)
    assert bridge.rest.device("huge") is None
    assert bridge.rest.metric("hibridge_dropped_total", stage="mqtt", reason="too_large") == 2
    assert bridge.rest.metric("hibridge_mqtt_connections_total") == 1


def test_the_brokers_refusal_of_a_command_reaches_the_caller(lab: Lab) -> None:
    rules = lab.subfolder("acl") / "rules"
    rules.write_text("topic read #\n")
    broker = lab.mosquitto(options=f"acl_file {rules}")
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=broker)
    lab.mqtt_client(broker).publish("lab/a/json", {"state": "OFF"})
    bridge.rest.wait_field("a", "Lamp")
    reply = bridge.rest.control("a", {"Lamp": True})
    assert (reply.status_code, "NotAuthorized" in reply.text) == (502, True)


def test_a_broker_without_acknowledgements_or_retention_is_served(lab: Lab) -> None:
    broker = lab.mosquitto(options="max_qos 0\nretain_available false")
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=broker)
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    mqtt.publish("lab/a/json", {"state": "OFF"})
    bridge.rest.wait_field("a", "Lamp")
    assert bridge.rest.control("a", {"Lamp": True}).ok
    assert [message.qos for message in mqtt.settled()] == [0]


class OldBroker(socketserver.StreamRequestHandler):
    """Speaks 3.1.1 alone and grants only `lab/+/t`, as a network server might."""

    def handle(self) -> None:
        while head := self.rfile.read(2):
            body = self.rfile.read(head[1])
            if head[0] == 0x10:
                self.wfile.write(b"\x20\x02\x00" + (b"\x00" if body[6] == 4 else b"\x01"))
            elif head[0] == 0x82 and b"lab/+/t" in body:
                self.wfile.write(b"\x90\x03" + body[:2] + b"\x01" + b"\x30\x0b\x00\x07lab/a/t21")
            elif head[0] == 0x82:
                self.wfile.write(b"\x90\x03" + body[:2] + b"\x80")
            elif head[0] == 0xE0:
                return


def test_an_old_and_strict_broker_is_served_as_far_as_it_allows(lab: Lab) -> None:
    server = lab.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), OldBroker))
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    lab.callback(server.shutdown)
    broker: dict[str, object] = {"url": f"mqtt://127.0.0.1:{server.server_address[1]}"}
    bridge = lab.bridge({"mqtt": [broker]}, mapping=LAB_MAPPING, ready=False)
    bridge.wait_log('refused the subscription to "lab/+/json"')
    bridge.rest.wait_field("a", "Temperature", 21)
    assert bridge.rest.get("/readyz").status_code == 503

    broker["subscribe"] = ["lab/+/t"]
    bridge.restart()
    assert bridge.rest.get("/readyz").ok
