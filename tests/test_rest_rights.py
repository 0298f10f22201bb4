"""Every route against every kind of caller."""

from dataclasses import dataclass
from typing import Any

import pytest

from harness import LAB_MAPPING, TOKEN, Bridge, Lab, Mosquitto, MqttClient
from harness.samples import report

EVERYTHING = ["read", "control", "report", "admin"]
RIGHTS = {
    "nobody": [],
    "reporter": ["report"],
    "reader": ["read"],
    "controller": ["control"],
    "keeper": ["admin"],
    "operator": ["read", "control"],
    "owner": EVERYTHING,
}
ACCESS = [
    *({"token": name, "allow": allow} for name, allow in RIGHTS.items()),
    {"token": "tenant", "allow": EVERYTHING, "devices": ["secret"]},
    {"token": "neighbour", "allow": EVERYTHING, "devices": ["other-*"]},
    {"token": TOKEN, "allow": EVERYTHING},
]
COMMAND = """    commands:
      Wink: { topic: "lab/{id}/set", json: { wink: true } }
"""
OPEN = ["get /healthz", "get /readyz", "get /metrics"]
SAMPLE = {"topic": "a/b", "payload": "1"}


@dataclass(frozen=True)
class Route:
    needs: str
    """Any one of these rights; if none, any token."""
    scope: str
    """To which devices: `some`, `all`, the `device` in the path, or that of a `webhook`."""
    body: Any = None


ROUTES = {
    "get /api/v1/status": Route("", "some"),
    "get /api/v1/devices": Route("read", "some"),
    "get /api/v1/metrics": Route("read", "some"),
    "get /api/v1/alarms": Route("read", "some"),
    "get /api/v1/log": Route("read", "some"),
    "get /api/v1/events": Route("read", "some"),
    "get /api/v1/monitors": Route("read admin", "all"),
    "patch /api/v1/monitors/{name}": Route("admin", "all", {"level": "error"}),
    "post /api/v1/monitors/{name}/reset": Route("admin", "all"),
    "get /api/v1/mappings": Route("admin", "all"),
    "get /api/v1/mappings/schema": Route("admin", "all"),
    "get /api/v1/mappings/failures": Route("admin", "all"),
    "post /api/v1/mappings/try": Route("admin", "all", SAMPLE),
    "post /api/v1/mappings/draft": Route("admin", "all", SAMPLE),
    "post /ingest/{webhook}": Route("report", "webhook", {"t": 41}),
    "get /api/v1/devices/{id}": Route("read", "device"),
    "get /api/v1/devices/{id}/history": Route("read", "device"),
    "post /api/v1/devices/{id}/control": Route("control", "device", {"Lamp": True}),
    "post /api/v1/devices/{id}/commands/{name}": Route("control", "device"),
    "patch /api/v1/devices/{id}": Route("admin", "device", {"name": "Edited"}),
    "delete /api/v1/devices/{id}": Route("admin", "device"),
}


@pytest.fixture(scope="module")
def shared(module_lab: Lab, mosquitto: Mosquitto) -> Bridge:
    monitors = [{"name": "hot", "field": "Temperature", "above": "30 °C"}]
    config = {"access": ACCESS, "monitors": monitors}
    return module_lab.bridge(config, mapping=LAB_MAPPING + COMMAND, mqtt=mosquitto)


@pytest.fixture
def bridge(shared: Bridge) -> Bridge:
    """It has one device, `secret`, whose alarm is raised."""
    shared.rest.request("DELETE", shared.rest.device_path("secret"))
    report(shared, "secret", 40)
    return shared


def ask(bridge: Bridge, token: str | None, route: str, device: str = "secret") -> tuple[int, str]:
    """The status, with 200 for any success, and the body."""
    method, template = route.split()
    name = "hot" if "/monitors/" in template else "Wink"
    path = template.format(id=device, name=name, webhook=f"lab/{device}")
    body = ROUTES[route].body if route in ROUTES else None
    with bridge.rest.with_token(token).request(method, path, json=body, stream=True) as reply:
        endless = reply.headers.get("Content-Type") == "text/event-stream"
        return 200 if reply.ok else reply.status_code, "" if endless else reply.text


def expected(route: Route, rights: list[str], *, covers: bool, narrowed: bool) -> int:
    held = not route.needs or any(right in rights for right in route.needs.split())
    reaches = {"some": True, "all": not narrowed}.get(route.scope, covers)
    if held and reaches:
        return 200
    if route.scope != "device" or (route.needs == "read" and not held):
        return 403
    return 403 if covers and "read" in rights else 404


def test_the_walk_covers_every_route(shared: Bridge) -> None:
    paths = shared.rest.json("/openapi.json")["paths"]
    assert {f"{method} {path}" for path in paths for method in paths[path]} == {*ROUTES, *OPEN}


@pytest.mark.parametrize("token", [None, "", "wrong", TOKEN[:-1]])
def test_a_stranger_gets_only_the_open_routes(
    bridge: Bridge, mqtt: MqttClient, token: str | None
) -> None:
    replies = {route: ask(bridge, token, route) for route in [*OPEN, *ROUTES]}
    statuses = {route: status for route, (status, _) in replies.items()}
    assert statuses == dict.fromkeys(OPEN, 200) | dict.fromkeys(ROUTES, 401)
    assert not any("secret" in text for _, text in replies.values())
    assert len(bridge.rest.history("secret")) == 1
    assert mqtt.settled() == []


@pytest.mark.parametrize("name", [*RIGHTS, "tenant", "neighbour"])
def test_each_caller_gets_what_its_rights_allow(
    bridge: Bridge, mqtt: MqttClient, name: str
) -> None:
    rights, covers = RIGHTS.get(name, EVERYTHING), name != "neighbour"
    replies = {route: ask(bridge, name, route) for route in ROUTES}
    assert {route: status for route, (status, _) in replies.items()} == {
        key: expected(route, rights, covers=covers, narrowed=name not in RIGHTS)
        for key, route in ROUTES.items()
    }

    effective = rights if covers else []
    for listing in ("devices", "metrics", "alarms", "log"):
        assert ("secret" in replies[f"get /api/v1/{listing}"][1]) == ("read" in effective), listing
    assert len(mqtt.settled()) == (2 if "control" in effective else 0)
    if "admin" in effective:
        assert bridge.rest.device("secret") is None
    else:
        values = [sample["value"] for sample in bridge.rest.history("secret")]
        assert values == ([40, 41] if "report" in effective else [40])
        assert "Name" not in bridge.rest.fields("secret")


def test_a_device_out_of_reach_looks_like_none(bridge: Bridge) -> None:
    for route in (key for key, each in ROUTES.items() if each.scope in ("device", "webhook")):
        status, text = ask(bridge, "neighbour", route, "absent")
        assert ask(bridge, "neighbour", route) == (status, text.replace("absent", "secret"))
