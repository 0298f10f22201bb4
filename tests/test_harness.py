"""The harness keeps the promises that other tests lean on."""

import socket
from pathlib import Path

import pytest
import requests

from harness import Lab, MqttClient, Prosody, Reply, error_condition, wait_for
from harness.process import is_listening


def test_users_exchange_stanzas_over_a_restart(lab: Lab) -> None:
    server = lab.prosody()
    alice, meter = lab.user(server, "alice"), lab.user(server, "the-meter")
    assert error_condition(alice.iq(meter.jid, "<q xmlns='urn:x'/>")) == "feature-not-implemented"
    server.restart()
    for user in (alice, meter):
        user.close()
        user.connect()
    meter.on_iq = lambda _: "<answer xmlns='urn:x'/>"
    assert alice.iq(meter.jid, "<q xmlns='urn:x'/>").find("{urn:x}answer") is not None
    alice.chat(meter.bare, "<hello>")
    assert meter.wait_message("{*}body").findtext("{*}body") == "<hello>"


def test_prosody_offers_upload(lab: Lab, prosody: Prosody) -> None:
    request = "<request xmlns='urn:xmpp:http:upload:0' filename='a.txt' size='2'/>"
    slot = lab.user(prosody, "alice").iq(prosody.upload, request)[0]
    put, get = slot.findall("{*}put")[0], slot.findall("{*}get")[0]
    headers = {header.attrib["name"]: header.text or "" for header in put}
    assert requests.put(put.attrib["url"], b"hi", headers=headers, timeout=30).ok
    assert requests.get(get.attrib["url"], timeout=30).content == b"hi"


def test_the_capture_holds_what_others_send_in_the_schemas_family(
    lab: Lab, prosody: Prosody, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    admin = lab.user(prosody, "admin")
    monkeypatch.setenv("HIBRIDGE_CAPTURE", str(tmp_path))
    for action in (
        "<create node='n'/>",
        f"<subscribe node='n' jid='{admin.jid}'/>",
        "<publish node='n'><item><done xmlns='urn:nf:iot:sd:1.0' id='1'/></item></publish>",
    ):
        request = f"<pubsub xmlns='http://jabber.org/protocol/pubsub'>{action}</pubsub>"
        assert admin.iq(prosody.pubsub, request, "set").get("type") == "result"
    admin.wait_message(".//{*}done")
    assert "urn:nfi:iot:sd:1.0" in next(tmp_path.iterdir()).read_text()


def test_settled_has_everything_that_the_broker_took(mqtt: MqttClient) -> None:
    mqtt.publish("a/b", {"t": 1})
    assert [(each.json, each.retain) for each in mqtt.settled("a/+")] == [({"t": 1}, False)]


def test_a_guarded_broker_keeps_an_open_door_and_its_messages(lab: Lab) -> None:
    broker = lab.mosquitto(users={"u": "p"}, client_certificates=True, persistence=True)
    lab.mqtt_client(broker).publish("kept", "1", retain=True)
    broker.restart()
    assert lab.mqtt_client(broker, "#").wait("kept")[0].retain
    broker.kill()
    assert not is_listening(broker.port)


def test_the_proxy_stalls_and_cuts(lab: Lab) -> None:
    mock = lab.http_mock()
    mock.routes["/"] = Reply({"a": 1})
    proxy = lab.proxy(mock.port)
    url = f"http://{proxy.address}/"
    proxy.stall(upstream=False)
    with socket.create_connection(("127.0.0.1", proxy.port), 30) as client:
        client.sendall(b"GET / HTTP/1.0\r\n\r\n")
        wait_for(mock.requests)
        proxy.cut(refuse=True)
        assert client.recv(1) == b""
    with pytest.raises(requests.ConnectionError):
        requests.get(url, timeout=30)
    proxy.restore()
    assert requests.get(url, timeout=30).json() == {"a": 1}
