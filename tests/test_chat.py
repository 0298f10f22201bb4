"""The bridge from an ordinary chat client: typed commands, ad-hoc commands, paging and uploads."""

import xml.etree.ElementTree as ET
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import pytest
import requests

from harness import (
    Bridge,
    Lab,
    Mosquitto,
    MqttClient,
    Prosody,
    Reply,
    User,
    error_condition,
    wait_for,
)

COMMANDS = "http://jabber.org/protocol/commands"
ITEMS = "http://jabber.org/protocol/disco#items"
RSM = "http://jabber.org/protocol/rsm"
JPEG = b"\xff\xd8\xff\xe0 a porch"
METERS = [f"meter-{number:02}" for number in range(55)]
MAPPING = """
mappings:
  - name: room
    device: "{id}"
    statistics: { period: 24h, functions: [min, mean] }
    read:
      - topic: room/{id}
        fields:
          Temperature: { path: $.t, unit: °C }
          Lamp: { path: $.lamp, type: boolean }
          Label: { path: $.label, type: string }
    control:
      Lamp: { topic: "room/{id}/set", type: boolean, json: { lamp: $value } }
      Night Lamp: { topic: "room/{id}/set", type: boolean, json: { night: $value } }
      Setpoint: { topic: "room/{id}/set", type: double, unit: °C, min: 5, max: 30, json: { to: $value } }
    commands:
      Blink:
        topic: room/{id}/set
        parameters: { Times: { type: int32, min: 1, max: 9 } }
        json: { blink: $Times }
"""
MONITORS = [{"name": "too-hot", "devices": ["*"], "field": "Temperature", "above": "30 °C"}]


@pytest.fixture(scope="module")
def bridge(module_lab: Lab, prosody: Prosody, mosquitto: Mosquitto) -> Bridge:
    camera = module_lab.http_mock()
    camera.routes = {"/still": Reply(JPEG), "/settings": Reply("password=hunter2")}
    cameras = {"porch": {"url": f"{camera.url}/still"}, "odd": {"url": f"{camera.url}/settings"}}
    config = {"monitors": MONITORS, "chat": {"cameras": cameras}}
    bridge = module_lab.bridge(config, mapping=MAPPING, mqtt=mosquitto, xmpp=prosody)
    devices = module_lab.mqtt_client(mosquitto)
    for device in [*METERS, "hall", "hall Night", "public-yard"]:
        devices.publish(f"room/{device}", {"t": 20, "lamp": False})
    devices.publish("room/oven", {"t": 200})
    for t in (20, 21, 21):
        devices.publish("room/living room", {"t": t, "lamp": False, "label": "a\nset hall <b>"})
    wait_for(lambda: bridge.rest.device("living room"), "the devices")
    wait_for(lambda: len(bridge.rest.history("living room", field="Temperature")) == 3, "samples")
    return bridge


@pytest.fixture(scope="module")
def alice(module_lab: Lab, prosody: Prosody) -> User:
    return module_lab.user(prosody, "alice", plugins=["xep_0030", "xep_0059"])


@pytest.fixture(scope="module")
def bob(module_lab: Lab, prosody: Prosody) -> User:
    return module_lab.user(prosody, "bob")


@pytest.fixture(scope="module")
def admin(module_lab: Lab, prosody: Prosody) -> User:
    return module_lab.user(prosody, "admin")


def say(user: User, bridge: Bridge, text: str) -> str:
    user.clear()
    user.chat(bridge.bare, text)
    return user.wait_message("{jabber:client}body").findtext("{*}body", "")


def sent(mqtt: MqttClient) -> list[tuple[str, object]]:
    return [(message.topic, message.json) for message in mqtt.settled("room/+/set")]


def download(url: str) -> requests.Response:
    with requests.Session() as session:
        session.trust_env = False
        return session.get(url, timeout=30)


class Session:
    """One run of an ad-hoc command. `iq` is the last reply."""

    def __init__(self, user: User, bridge: Bridge, node: str) -> None:
        self.user, self.to, self.node, self.id = user, bridge.jid, node, ""
        self.submit()

    def submit(self, action: str = "execute", **values: str) -> "Session":
        fields = "".join(
            f"<field var={quoteattr(name)}><value>{escape(value)}</value></field>"
            for name, value in values.items()
        )
        form = f"<x xmlns='jabber:x:data' type='submit'>{fields}</x>" if values else ""
        session = f"sessionid='{self.id}'" if self.id else ""
        command = f"<command xmlns='{COMMANDS}' node='{self.node}' action='{action}' {session}>"
        self.iq = self.user.iq(self.to, f"{command}{form}</command>", "set")
        if self.iq.get("type") == "result":
            self.id = self.iq[0].attrib["sessionid"]
        return self

    @property
    def status(self) -> str | None:
        return error_condition(self.iq) or self.iq[0].get("status")

    @property
    def note(self) -> str:
        return self.iq.findtext(".//{*}note", "")

    @property
    def options(self) -> list[str | None]:
        return [value.text for value in self.iq.findall(".//{*}option/{*}value")]

    @property
    def defaults(self) -> dict[str, str]:
        fields = self.iq.findall(".//{*}x/{*}field")
        return {field.attrib["var"]: field.findtext("{*}value", "") for field in fields}

    @property
    def rows(self) -> list[list[str | None]]:
        items = self.iq.findall(".//{*}item")
        return [[value.text for value in item.findall(".//{*}value")] for item in items]


def test_reading_by_chat(bridge: Bridge, alice: User) -> None:
    assert "set <device> <parameter> <value>" in say(alice, bridge, "Help")
    for line in ("read living room", "Read “living room”"):
        title, *fields = say(alice, bridge, line).splitlines()
        assert title == "» living room is online"
        assert sorted(field.partition(" (")[0] for field in fields) == [
            "Label: a set hall <b>",
            "Lamp: false",
            "Temperature: 21 °C",
        ]
    assert "Temperature, Mean: 20.67 °C" in say(alice, bridge, "stats living room")
    assert "set Setpoint: 5 to 30 °C" in say(alice, bridge, "controls hall")


def test_more_turns_the_page(bridge: Bridge, alice: User) -> None:
    pages = [say(alice, bridge, line) for line in ("devices METER", "more", "more")]
    lines = [line for page in pages for line in page.splitlines() if line.startswith("meter")]
    assert lines == [f"{meter}: online" for meter in METERS]
    assert "no more" in say(alice, bridge, "more")


def test_control_by_chat(bridge: Bridge, alice: User, mqtt: MqttClient) -> None:
    assert "out of range" in say(alice, bridge, "set hall Setpoint 99")
    assert "no such control" in say(alice, bridge, "set hall Fan on")
    assert "more than one way" in say(alice, bridge, "set hall Night Lamp on")
    for line in (
        'set "hall" Night Lamp on',
        "set living room lamp on",
        "set hall Setpoint 68 °F",
        "run hall blink Times=3",
    ):
        assert say(alice, bridge, line).startswith("Done"), line
    assert sent(mqtt) == [
        ("room/hall/set", {"night": True}),
        ("room/living room/set", {"lamp": True}),
        ("room/hall/set", {"to": 20}),
        ("room/hall/set", {"blink": 3}),
    ]


def test_the_access_rules_apply(
    lab: Lab, prosody: Prosody, bridge: Bridge, bob: User, mqtt: MqttClient
) -> None:
    stranger = lab.user(prosody, "mallory")
    stranger.chat(bridge.bare, "set hall Lamp on")
    assert Session(stranger, bridge, "read").status == "forbidden"
    assert say(bob, bridge, "devices").splitlines()[1:] == ["public-yard: online"]
    for verb in ("read", "stats", "history", "controls", "photo"):
        for hidden in ("hall", "porch"):
            absent = say(bob, bridge, f"{verb} absent")
            assert say(bob, bridge, f"{verb} {hidden}") == absent.replace("absent", hidden)
    assert "None." in say(bob, bridge, "alarms")
    assert "control right" in say(bob, bridge, "set public-yard Lamp on")
    assert "Sorry" in say(bob, bridge, "monitor too-hot off")
    for node in ("control", "monitor", "photo"):
        assert Session(bob, bridge, node).status == "forbidden"
    assert Session(bob, bridge, "read").options == ["public-yard"]
    assert "no device matches" in Session(bob, bridge, "read").submit(device="hall").note
    menu = bob.iq(bridge.jid, f"<query xmlns='{ITEMS}' node='{COMMANDS}'/>")
    assert [item.get("node") for item in menu[0]] == [
        "search",
        "read",
        "statistics",
        "history",
        "alarms",
    ]
    listed = bob.iq(bridge.jid, f"<query xmlns='{ITEMS}' node='devices'/>")
    assert [item.get("node") for item in listed[0]] == ["devices/public-yard"]
    assert stranger.messages() == []
    assert sent(mqtt) == []


def test_a_bot_that_answers_back_is_left_alone(bridge: Bridge, alice: User) -> None:
    say(alice, bridge, "help")
    alice.clear()
    for line in ["I am away"] * 6 + ["help"]:
        alice.chat(bridge.bare, line)
    alice.wait_message(lambda message: "Commands" in message.findtext("{*}body", ""))
    assert len(alice.messages()) == 4


def test_a_command_that_waited_on_the_server_is_not_run(
    bridge: Bridge, alice: User, mqtt: MqttClient
) -> None:
    alice.clear()
    delay = "<delay xmlns='urn:xmpp:delay' stamp='2020-01-01T00:00:00Z'/>"
    alice.send(
        f"<message to='{bridge.jid}' type='chat'><body>set hall Lamp on</body>{delay}</message>"
    )
    assert "arrived late" in alice.wait_message().findtext("{*}body", "")
    assert sent(mqtt) == []


def test_forms_search_and_read(bridge: Bridge, alice: User) -> None:
    search = Session(alice, bridge, "search").submit(text="meter")
    found = search.rows
    while search.status == "executing":
        found += search.submit("next").rows
    assert [row[0] for row in found] == METERS

    read = Session(alice, bridge, "read")
    assert read.options == [], "too many to list"
    assert read.submit(device="LIVING").options == ["living room"]
    assert read.submit(device="living room").status == "completed"
    assert ["Temperature", "21 °C"] in [row[:2] for row in read.rows]
    statistics = Session(alice, bridge, "statistics").submit(device="living room")
    assert ["Temperature, Min", "20 °C"] in statistics.rows


def test_a_form_controls_once(bridge: Bridge, alice: User, admin: User, mqtt: MqttClient) -> None:
    session = Session(alice, bridge, "control").submit(device="hall")
    assert session.options == ["Lamp", "Night Lamp", "Setpoint", "Run: Blink"]
    session.submit(control="Setpoint").submit(value="99")
    assert (session.status, "out of range" in session.note) == ("executing", True)

    thief = Session(admin, bridge, "control")
    thief.id = session.id
    assert thief.submit(value="7").iq.find(f".//{{{COMMANDS}}}bad-sessionid") is not None
    assert session.submit("complete", value="22").status == "completed"
    assert session.submit("complete", value="22").status == "bad-request"

    cancelled = Session(alice, bridge, "control").submit(device="hall").submit(control="Lamp")
    assert cancelled.defaults == {"value": "false"}
    assert cancelled.submit("cancel", value="1").status == "canceled"
    blink = Session(alice, bridge, "control").submit(device="hall").submit(control="Run: Blink")
    assert blink.submit(Times="2").status == "completed"
    assert sent(mqtt) == [("room/hall/set", {"to": 22}), ("room/hall/set", {"blink": 2})]


def test_alarms_and_changing_a_monitor(bridge: Bridge, alice: User, admin: User) -> None:
    def alarms() -> list[list[str | None]]:
        return [row for row in Session(alice, bridge, "alarms").rows if row[0] == "too-hot"]

    [alarm] = wait_for(alarms, "the oven's alarm")
    assert "oven" in str(alarm[1])
    assert "oven" in say(alice, bridge, "alarms")
    assert "admin right" in say(alice, bridge, "monitor too-hot off")

    form = Session(admin, bridge, "monitor").submit(monitor="too-hot")
    shown = form.defaults
    assert shown["threshold"] == "30 °C"
    assert form.submit(**{**shown, "threshold": "hot"}).status == "executing"
    assert form.submit(**{**shown, "threshold": "250 °C"}).status == "completed"
    wait_for(lambda: not alarms(), "the alarm to clear")
    assert "critical" in say(admin, bridge, "monitor too-hot level critical")
    assert "too-hot: Temperature above 250 °C, critical, enabled" in say(alice, bridge, "monitors")
    assert "above 30 °C" in say(admin, bridge, "monitor too-hot reset")
    wait_for(alarms, "the alarm to return")


def test_result_set_management(bridge: Bridge, alice: User) -> None:
    def page(selection: str) -> tuple[list[str], ET.Element]:
        query = (
            f"<query xmlns='{ITEMS}' node='devices'><set xmlns='{RSM}'>{selection}</set></query>"
        )
        *items, result = alice.iq(bridge.jid, query)[0]
        return [item.attrib["node"].removeprefix("devices/") for item in items], result

    everything = sorted([*METERS, "hall", "hall Night", "public-yard", "oven", "living room"])
    first, result = page("<max>2</max>")
    assert (first, result.findtext("{*}count")) == (everything[:2], str(len(everything)))
    last = result.findtext("{*}last")
    assert page(f"<max>3</max><after>{last}</after>")[0] == everything[2:5]
    assert page(f"<max>3</max><before>{last}</before>")[0] == everything[:1]
    assert page("<max>3</max><before/>")[0] == everything[-3:]
    assert page("<max>1</max><index>7</index>")[0] == everything[7:8]
    assert page("<max>0</max>")[0] == []

    async def iterate() -> list[str]:
        disco: Any = alice.client.plugin["xep_0030"]
        pages = await disco.get_items(bridge.jid, node="devices", iterator=True)
        return [item["name"] async for each in pages for item in each["disco_items"]]

    assert alice.run(iterate) == everything


def test_history_and_images_are_uploaded(bridge: Bridge, alice: User) -> None:
    url = say(alice, bridge, "history living room 1h")
    assert alice.messages()[0].findtext("{jabber:x:oob}x/{*}url") == url
    assert (
        download(url).content
        == bridge.rest.get(bridge.rest.device_path("living room", "/history?format=csv")).content
    )
    form = Session(alice, bridge, "history").submit(device="oven").submit(period="7d")
    assert ",Temperature,200,°C" in download(form.note).content.decode()
    blank = Session(alice, bridge, "history").submit(device="oven").submit(period="")
    assert blank.status == "completed"

    photo = download(say(alice, bridge, "photo porch"))
    assert (photo.content, photo.headers["Content-Type"]) == (JPEG, "image/jpeg")
    assert download(Session(alice, bridge, "photo").submit(device="porch").note).content == JPEG
    assert "no JPEG" in say(alice, bridge, "photo odd")


def test_as_a_component(
    lab: Lab, prosody: Prosody, mosquitto: Mosquitto, alice: User, mqtt: MqttClient
) -> None:
    bridge = lab.bridge(
        mapping=MAPPING.replace("room/", "shed/"),
        mqtt=mosquitto,
        xmpp=prosody,
        mode="component",
        name="bridge2",
    )
    mqtt.publish("shed/shed", {"t": 4})
    bridge.rest.wait_field("shed", "Temperature")
    assert Session(alice, bridge, "read").submit(device="shed").rows[0][:2] == [
        "Temperature",
        "4 °C",
    ]
    assert ",Temperature,4,°C" in download(say(alice, bridge, "history shed")).content.decode()
