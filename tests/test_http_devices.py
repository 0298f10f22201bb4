"""Webhooks, polling, and control by HTTP."""

import base64
import hashlib
import threading
import time
from collections.abc import Callable
from typing import Any
from urllib.request import parse_http_list, parse_keqv_list

import pytest

from harness import LAB_MAPPING, Lab, Reply, wait_for
from harness.bridge import ACCESS
from harness.certificates import Certificate
from harness.http_mock import Request

PLUGS = """
mappings:
  - name: plugs
    device: "{id}"
    read:
      - poll: plug/{id}
        path: /status
        fields:
          Power: { path: $.watts, unit: W }
    control:
      Lamp:
        http: { method: POST, path: "/relay?turn={value}" }
        json: { "on": $value }
        type: boolean
      Scene:
        http: { method: GET, path: "/scene/{value}" }
        type: string
"""

STATUS = Reply({"watts": 40})


def plug(name: str, url: str, **settings: object) -> dict[str, object]:
    return {"name": f"plug/{name}", "url": url, "interval": "100ms", **settings}


@pytest.fixture(scope="module")
def hooks(module_lab: Lab) -> Any:
    access = [
        *ACCESS,
        {"token": "only-for-the-garden", "allow": ["report"], "devices": ["garden-*"]},
        {"token": "only-for-reading", "allow": ["read"]},
    ]
    return module_lab.bridge({"access": access}, mapping=LAB_MAPPING)


def test_a_webhook_is_answered_once_its_reading_is_durable(hooks: Any) -> None:
    assert hooks.rest.post("/ingest/lab/sm%C3%A5%20hus", {"t": 21.5}).status_code == 204
    hooks.kill()
    hooks.start()
    assert hooks.rest.fields("små hus")["Temperature"]["value"] == 21.5


@pytest.mark.parametrize(
    ("token", "device", "status"),
    [
        (None, "garden-1", 401),
        ("only-for-reading", "garden-2", 403),
        ("only-for-the-garden", "kitchen", 403),
        ("only-for-the-garden", "garden-3", 204),
    ],
)
def test_a_webhook_needs_the_report_right_to_its_device(
    hooks: Any, token: str | None, device: str, status: int
) -> None:
    reply = hooks.rest.with_token(token).post(f"/ingest/lab/{device}", {"t": 1})
    assert reply.status_code == status
    assert (hooks.rest.device(device) is not None) == (status == 204)


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("elsewhere/a", b"{}", 404),
        ("lab/a", b'{"t": ', 422),
        ("lab/" + "a" * 600, b'{"t": 1}', 422),
        ("lab/a", b" " * 1_100_000, 413),
    ],
    ids=["unmatched", "broken", "long id", "oversized"],
)
def test_a_bad_webhook_is_explained(hooks: Any, path: str, body: bytes, status: int) -> None:
    reply = hooks.rest.post(f"/ingest/{path}", data=body)
    assert (reply.status_code, reply.json()["status"]) == (status, status)
    assert hooks.rest.device("a") is None


def behind_digest(reply: Reply, algorithm: str, nonces: list[str]) -> Callable[[Request], Reply]:
    """RFC 7616 for admin:s3cret, with the last of `nonces`."""

    def digest(*parts: str) -> str:
        return hashlib.new(algorithm.replace("-", ""), ":".join(parts).encode()).hexdigest()

    def route(request: Request) -> Reply:
        written = request.headers.get("Authorization", "").removeprefix("Digest ")
        got = parse_keqv_list(parse_http_list(written))
        target = request.path + (f"?{request.query}" if request.query else "")
        expected = digest(
            digest("admin", "plug", "s3cret"),
            *(nonces[-1], got.get("nc", ""), got.get("cnonce", ""), "auth"),
            digest(request.method, target),
        )
        if got.get("response") == expected:
            return reply
        offer = f'Digest qop="auth", realm="plug", nonce="{nonces[-1]}", algorithm={algorithm}'
        return Reply(status=401, headers={"WWW-Authenticate": offer})

    return route


def behind_header(expected: str) -> Callable[[Request], Reply]:
    return lambda it: STATUS if it.headers.get("Authorization") == expected else Reply(status=401)


def test_polls_with_each_kind_of_authentication(lab: Lab) -> None:
    certificate = Certificate.create(lab.subfolder("tls"), "127.0.0.1")
    mock, nonces = lab.http_mock(certificate), ["first"]
    login = {"username": "admin", "password": "s3cret"}
    basic = "Basic " + base64.b64encode(b"admin:s3cret").decode()
    cases = {
        "basic": ({"basic": login}, behind_header(basic)),
        "bearer": ({"bearer": "s3cret"}, behind_header("Bearer s3cret")),
        "md5": ({"digest": login}, behind_digest(STATUS, "MD5", nonces)),
        "sha": ({"digest": login}, behind_digest(STATUS, "SHA-256", nonces)),
        "wrong": ({"bearer": "s3cret-too"}, behind_header("Bearer s3cret")),
    }
    endpoints = []
    for name, (auth, route) in cases.items():
        mock.routes[f"/{name}/status"] = route
        endpoints.append(plug(name, f"{mock.url}/{name}", auth=auth, ca_file=certificate.cert))
    bridge = lab.bridge({"endpoints": endpoints}, mapping=PLUGS)
    for name in ("basic", "bearer", "md5", "sha"):
        bridge.rest.wait_field(name, "Power", 40)
    bridge.wait_log("401 Unauthorized")
    assert "s3cret" not in bridge.logs

    nonces.append("second")
    mock.routes["/sha/relay"] = behind_digest(Reply(), "SHA-256", nonces)
    assert bridge.rest.control("sha", {"Lamp": True}).ok


def test_control_is_one_request_under_the_endpoint_and_then_a_poll(lab: Lab) -> None:
    mock = lab.http_mock()
    mock.routes = {"/api/status": STATUS, "/api/relay": Reply()}
    endpoints = [plug("a", f"{mock.url}/api", interval="1h", jitter="1ms")]
    bridge = lab.bridge({"endpoints": endpoints}, mapping=PLUGS)
    bridge.rest.wait_field("a", "Power")
    mock.routes["/api/status"] = Reply({"watts": 60})
    assert bridge.rest.control("a", {"Lamp": True}).ok
    bridge.rest.wait_field("a", "Power", 60)
    sent = [(each.method, each.query, each.json) for each in mock.requests("/api/relay")]
    assert sent == [("POST", "turn=true", {"on": True})]

    mock.routes["/api/relay"] = Reply(status=500)
    assert bridge.rest.control("a", {"Lamp": False}).status_code == 502
    assert len(mock.requests("/api/relay")) == 2

    for scene in ("..", "../../reset", "a?b#c"):
        assert not bridge.rest.control("a", {"Scene": scene}).ok
    others = {each.path for each in mock.requests()} - set(mock.routes)
    assert others == {"/api/scene/a%3Fb%23c"}


def test_a_bad_device_reaches_no_other_host_and_delays_no_other_device(lab: Lab) -> None:
    mock, elsewhere, released = lab.http_mock(), lab.http_mock(), threading.Event()
    lab.callback(released.set)
    mock.routes = {
        "/slow/status": lambda _: Reply({"watts": released.wait()}),
        "/away/status": Reply(status=302, headers={"Location": f"{elsewhere.url}/status"}),
        "/huge/status": Reply(b" " * 9_000_000),
        "/moved/status": Reply(status=302, headers={"Location": "/new"}),
        "/new": STATUS,
    }
    endpoints = [
        plug("slow", f"{mock.url}/slow", timeout="10m"),
        plug("hasty", f"{mock.url}/slow", timeout="200ms"),
        plug("huge", f"{mock.url}/huge", interval="1m", jitter="1ms"),
        *(plug(name, f"{mock.url}/{name}") for name in ("away", "moved")),
    ]
    proxies = {"http_proxy": elsewhere.url, "HTTP_PROXY": elsewhere.url, "NO_PROXY": ""}
    bridge = lab.bridge({"endpoints": endpoints}, mapping=PLUGS, env=proxies)
    for complaint in ("redirects to another host", "larger than", "no answer came in time"):
        bridge.wait_log(complaint)
    mock.wait("/new", 5)
    assert [each["id"] for each in bridge.rest.json("/api/v1/devices")["devices"]] == ["moved"]
    assert elsewhere.requests() == []


def test_a_failing_device_is_spared_goes_offline_and_returns(lab: Lab) -> None:
    mock = lab.http_mock()
    mock.routes["/status"] = STATUS
    bridge = lab.bridge({"endpoints": [plug("a", mock.url)]}, mapping=PLUGS)
    bridge.rest.wait_field("a", "Power")
    bridge.stop()

    times: list[float] = []

    def busy(_: Request) -> Reply:
        times.append(time.monotonic())
        return Reply(status=503, headers={"Retry-After": "1"} if len(times) == 1 else {})

    # Another server, since the first may still hold a request of the bridge that has stopped.
    mock = lab.http_mock()
    mock.routes["/status"] = busy
    bridge.config["endpoints"] = [plug("a", mock.url)]
    bridge.start()
    wait_for(lambda: len(times) >= 4 and not bridge.rest.device("a")["online"], "offline")
    assert times[1] - times[0] >= 1, "Retry-After"
    assert times[3] - times[2] >= 0.3, "back-off"

    mock.routes["/status"] = STATUS
    wait_for(lambda: bridge.rest.device("a")["online"], "online")
