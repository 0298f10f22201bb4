"""The REST API: devices, control, edits and live data."""

import json
import socket

import pytest
import requests

from harness import DEADLINE, LAB_MAPPING, wait_for
from harness.bridge import ACCESS, TOKEN
from harness.certificates import Certificate

TOKENS = {
    "public": {"allow": ["read", "control", "admin"], "devices": ["public-*"]},
    "switcher": {"allow": ["control"]},
}


@pytest.fixture(scope="module")
def bridge(module_lab, mosquitto):
    access = ACCESS + [{"token": name, **entry} for name, entry in TOKENS.items()]
    config = {"access": access, "http": {"cors": ["https://panel.example"]}}
    return module_lab.bridge(config, mapping=LAB_MAPPING, mqtt=mosquitto)


@pytest.fixture
def report(bridge, mqtt):
    def publish(device, t=20.5, **more):
        mqtt.publish(f"lab/{device}/json", {"t": t, **more})
        bridge.rest.wait_field(device, "Temperature", t)
        return bridge.rest.device_path(device)

    return publish


def ids(rest, **query):
    return [device["id"] for device in rest.json("/api/v1/devices", **query)["devices"]]


def assert_problem(reply, status):
    assert reply.status_code == status, reply.text
    assert reply.headers["Content-Type"] == "application/problem+json"
    assert reply.json()["status"] == status
    assert reply.json()["detail"]


def test_the_list_is_paged_and_filtered(bridge, report, mqtt):
    names = ["page a", "page é&=", "page?z"]
    report(names[0], open=True)
    report(names[1])
    report(names[2])
    mqtt.publish(f"lab/{names[2]}/status", "down")
    wait_for(lambda: ids(bridge.rest, q="PAGE", online="false") == names[2:], "one to go offline")

    first = bridge.rest.json("/api/v1/devices", q="page", limit=2)
    last = bridge.rest.json("/api/v1/devices", q="page", limit=2, cursor=first["next"])
    assert [device["id"] for device in first["devices"] + last["devices"]] == names
    assert last["next"] is None
    for door in ("security:door", "urn:nfi:iot:hi:security:door:1.0"):
        assert ids(bridge.rest, q="page", interface=door) == names[:1]
    for bad in ({"limit": 0}, {"online": "maybe"}, {"cursor": "!"}):
        assert_problem(bridge.rest.get("/api/v1/devices", params=bad), 400)


def test_a_blank_parameter_is_not_given(bridge, report):
    path = report("blank")
    for route, names in {
        "/api/v1/devices": ["interface", "online", "q", "limit", "cursor"],
        "/api/v1/log": ["device", "monitor", "level", "limit", "cursor"],
        path + "/history": ["field", "from", "to", "limit", "cursor", "step", "points", "format"],
    }.items():
        assert bridge.rest.json(route, **dict.fromkeys(names, "")) == bridge.rest.json(route)
    assert ids(bridge.rest, online="", q="blank") == ["blank"]


def test_an_oversized_request_is_refused_before_its_end(bridge):
    head = b"GET /healthz HTTP/1.1\r\nPadding: ".ljust(64 * 1024, b"x")
    gigabyte = (
        f"POST /ingest/lab/large HTTP/1.1\r\nHost: bridge\r\nAuthorization: Bearer {TOKEN}\r\n"
        f"Content-Length: {2**30}\r\n\r\n"
    )
    for start, status in ((head, b"431"), (gigabyte.encode() + b" " * (2**20 + 1), b"413")):
        connection = socket.create_connection(("127.0.0.1", bridge.port), DEADLINE)
        with connection, bridge.memory_cap():
            connection.sendall(start)
            assert connection.recv(12) == b"HTTP/1.1 " + status


def test_a_deeply_nested_payload_is_refused_on_both_ways_in(bridge, report, mqtt):
    nested = b'{"t": ' + b"[" * 400_000 + b"]" * 400_000 + b"}"
    with bridge.memory_cap():
        assert_problem(bridge.rest.post("/ingest/lab/nested", data=nested), 422)
        mqtt.publish("lab/nested/json", nested)
        report("after-nested")
    assert bridge.rest.device("nested") is None


def test_control_sends_one_message_or_none(bridge, report, mqtt):
    path = report("desk") + "/control"
    for values in ({"Lamp": "purple"}, {"Lamp": None}, {"Lamp": True, "Fan": 3}):
        reply = bridge.rest.post(path, values)
        assert_problem(reply, 422)
        assert [error["parameter"] for error in reply.json()["errors"]] == [list(values)[-1]]
    for body in (b"", b"[]", b"{", b"[" * 100_000):
        assert_problem(bridge.rest.request("POST", path, data=body), 400)
    assert_problem(bridge.rest.request("POST", path, data=b" " * (2**20 + 1)), 413)
    assert_problem(bridge.rest.control("nowhere", {"Lamp": True}), 404)
    assert mqtt.settled("lab/+/set") == []

    # As PowerShell writes it, and as `curl -d` labels it.
    assert bridge.rest.request("POST", path, data='{"Lamp": true}\r\n'.encode("utf-16")).ok
    assert [(m.json, m.retain) for m in mqtt.settled("lab/+/set")] == [({"state": "ON"}, False)]


def test_an_offline_device_is_sent_nothing(bridge, report, mqtt):
    report("asleep")
    mqtt.publish("lab/asleep/status", "down")
    wait_for(lambda: not bridge.rest.device("asleep")["online"], "it to go offline")
    assert_problem(bridge.rest.control("asleep", {"Lamp": True}), 503)
    assert mqtt.settled("lab/+/set") == []


def test_a_narrowed_token_sees_only_its_devices(bridge, report):
    report("public-hall")
    report("vault")
    public = bridge.rest.with_token("public")
    assert ids(public) == ["public-hall"]
    hidden, missing = (public.get(public.device_path(name)).text for name in ("vault", "nault"))
    assert hidden == missing.replace("nault", "vault")
    assert "vault" not in public.get("/api/v1/metrics").text
    assert public.control("public-hall", {"Lamp": True}).ok
    assert_problem(
        public.request("PATCH", public.device_path("public-hall"), json={"parent": "vault"}), 404
    )
    assert bridge.rest.with_token("switcher").control("vault", {"Lamp": True}).ok


def test_edits_and_forgetting_survive_a_kill(bridge, report):
    room, lamp, gone = report("room"), report("lamp"), report("gone")
    place = {"Location, Latitude": 59.33, "Location, Longitude": "18.07"}
    edit = {"name": "Läslampa", "parent": "room", "fields": place}
    assert bridge.rest.request("PATCH", lamp, json=edit).json()["parent"] == "room"
    for bad in (
        {"parent": "lamp"},
        {"fields": {"Temperature": 1}},
        {"fields": {"Location, Latitude": 91}},
    ):
        assert_problem(bridge.rest.request("PATCH", room, json=bad), 422)
    assert bridge.rest.request("DELETE", gone).status_code == 204

    bridge.kill()
    bridge.start()
    device = bridge.rest.device("lamp")
    assert device["parent"] == "room"
    assert {"urn:nfi:iot:hi:identity:name:1.0", "urn:nfi:iot:hi:identity:location:1.0"} < set(
        device["interfaces"]
    )
    assert bridge.rest.fields("lamp")["Location, Longitude"]["value"] == 18.07
    assert ids(bridge.rest, q="LÄS") == ["lamp"]
    assert bridge.rest.device("gone") is None
    report("gone", 7)
    assert [sample["value"] for sample in bridge.rest.history("gone", field="Temperature")] == [7]

    device = bridge.rest.request("PATCH", lamp, json={"name": None, "parent": None}).json()
    assert device["parent"] is None
    assert "urn:nfi:iot:hi:identity:name:1.0" not in device["interfaces"]


def events(reply):
    name = None
    for line in reply.iter_lines(chunk_size=None):
        key, _, value = line.decode().partition(": ")
        if key == "event":
            name = value
        elif key == "data":
            yield name, json.loads(value)


def test_live_data_follows_filters_and_rights(bridge, report, mqtt):
    query = {"device": "*live", "field": "Temperature"}
    with bridge.rest.with_token("public").get("/api/v1/events", params=query, stream=True) as reply:
        report("private-live", 1)
        report("public-other", 2)
        mqtt.publish("lab/public-live/json", {"h": 40})
        path = report("public-live", 3, h=41)
        mqtt.publish("lab/public-live/status", "down")
        stream = events(reply)
        name, data = next(stream)
        assert (name, data["device"]) == ("reading", "public-live")
        assert [(field["name"], field["value"]) for field in data["fields"]] == [("Temperature", 3)]
        assert next(stream) == ("availability", {"device": "public-live", "online": False})
        bridge.rest.request("DELETE", path)
        assert next(stream) == ("removed", {"device": "public-live"})


def test_a_subscriber_that_never_reads_delays_nobody_and_is_told(lab):
    broker = lab.mosquitto()
    bridge, devices = lab.bridge(mapping=LAB_MAPPING, mqtt=broker), lab.mqtt_client(broker)
    with bridge.rest.get("/api/v1/events?device=wordy", stream=True) as idle:
        # These fill the sockets' buffers, and the rest the backlog.
        for _ in range(800):
            devices.publish("lab/wordy/json", {"label": "x" * 16_000}, qos=0, wait=False)
        for _ in range(17_000):
            devices.publish("lab/busy/t", "1", qos=0, wait=False)
        devices.publish("lab/busy/t", "2")
        bridge.rest.wait_field("busy", "Temperature", 2)
        with bridge.rest.get("/api/v1/events", stream=True) as other:
            devices.publish("lab/busy/t", "3")
            assert next(events(other))[1]["fields"][0]["value"] == 3
        missed = next(data["missed"] for name, data in events(idle) if name == "lagged")
    assert bridge.rest.metric("hibridge_dropped_total", reason="slow_reader") >= missed > 0


def test_streams_are_limited_and_a_withdrawn_token_gives_its_own_up(lab):
    bridge = lab.bridge({"access": [*ACCESS, {"token": "leaver", "allow": ["read"]}]})
    leaver = bridge.rest.with_token("leaver")
    streams = [lab.enter_context(leaver.get("/api/v1/events", stream=True)) for _ in range(128)]
    assert_problem(bridge.rest.get("/api/v1/events"), 429)
    bridge.config["access"] = ACCESS
    bridge.write_config()

    def opens():
        with bridge.rest.get("/api/v1/events", stream=True) as reply:
            return reply.ok

    wait_for(opens, "room for a stream")
    assert [list(events(each)) for each in streams] == [[]] * 128


def test_a_replica_ends_the_stream_of_a_withdrawn_token_too(lab):
    bridge = lab.bridge({"cluster": {"nats": [lab.nats()[0].url], "replica": "a"}})
    with bridge.rest.get("/api/v1/events", stream=True, timeout=10) as reply:
        assert reply.ok
        bridge.config["access"] = []
        bridge.write_config()
        assert {name for name, _ in events(reply)} <= {"lagged"}


def test_an_unchanged_list_is_not_sent_again(bridge, report):
    report("tagged")
    path = "/api/v1/devices?q=tagged"
    known = {"If-None-Match": bridge.rest.get(path).headers["ETag"]}
    assert bridge.rest.get(path, headers=known).status_code == 304
    report("tagged", 21)
    assert bridge.rest.get(path, headers=known).status_code == 200


def test_readings_for_prometheus_keep_names_as_text(bridge, report):
    report('a"b\\', 1.5, count=2**53 + 1, label="words")
    lines = bridge.rest.get("/api/v1/metrics").text.splitlines()
    assert [line for line in lines if r'device="a\"b\\"' in line] == [
        r'hibridge_device_online{device="a\"b\\"} 1',
        r'hibridge_reading{device="a\"b\\",field="Temperature",unit="°C"} 1.5',
        r'hibridge_reading{device="a\"b\\",field="Count",unit=""} 9007199254740993',
    ]


def test_only_listed_origins_may_call(bridge):
    def allowed(origin):
        headers = {"Origin": origin, "Access-Control-Request-Method": "GET"}
        reply = bridge.rest.with_token(None).request("OPTIONS", "/api/v1/devices", headers=headers)
        return reply.headers.get("Access-Control-Allow-Origin")

    assert allowed("https://panel.example") == "https://panel.example"
    assert allowed("https://other.example") is None


def test_https(lab):
    pair = Certificate.create(lab.subfolder("tls"), "localhost", "127.0.0.1")
    bridge = lab.bridge(
        {"http": {"tls": {"cert_file": pair.cert, "key_file": pair.key}}}, ready=False
    )
    secure = type(bridge.rest)(bridge.url.replace("http:", "https:"), TOKEN)
    assert secure.get("/api/v1/devices", verify=pair.cert).json() == {"devices": [], "next": None}
    with pytest.raises(requests.ConnectionError):
        bridge.rest.get("/healthz")


def test_a_withdrawn_token_stops_working_without_a_restart(lab):
    bridge = lab.bridge()
    bridge.write(bridge.config_file.name, "access: [")
    bridge.wait_log("keeping the old access list")
    assert bridge.rest.get("/api/v1/devices").ok
    bridge.config["access"] = [{"token": "new", "allow": ["read"]}]
    bridge.write_config()
    wait_for(lambda: bridge.rest.get("/api/v1/devices").status_code == 401, "the old token to fail")
    assert bridge.rest.with_token("new").get("/api/v1/devices").ok


def test_sigterm_flushes_and_is_not_held_up_by_open_connections(lab, mosquitto, mqtt):
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=mosquitto)
    with (
        bridge.rest.get("/api/v1/events", stream=True) as reply,
        socket.create_connection(("127.0.0.1", bridge.port)),
    ):
        mqtt.publish("lab/last/t", "4.5", qos=0)
        stream = events(reply)
        assert "reading" in (name for name, data in stream if data.get("device") == "last")
        assert bridge.stop() == 0
        assert list(stream) == []
    assert "did not finish" not in bridge.logs
    assert bridge.start().rest.fields("last")["Temperature"]["value"] == 4.5
