"""The web console, in Chromium."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from playwright.sync_api import Browser, Locator, Page, expect, sync_playwright

from harness import DEADLINE, LAB_MAPPING, TOKEN, Bridge, Lab, Mosquitto, MqttClient
from harness.process import program

READER = "token-that-only-reads"
MARKUP = "<script>alert(1)<img src=x onerror=alert(2)>\"'&%41 #?"
OVEN = """
  - name: oven
    device: "{id}"
    read:
      - topic: oven/{id}
        fields:
          Heat: { path: $.heat, unit: °C }
    control:
      Heat: { topic: "oven/{id}/set", json: { heat: $value }, unit: °C, min: 50, max: 250 }
      Mode: { topic: "oven/{id}/set", json: { mode: $value }, type: enum, options: [bake, grill] }
      Serial: { topic: "oven/{id}/set", json: { serial: $value }, type: int64 }
      Light: { topic: "oven/{id}/set", json: { light: $value }, type: color }
      Start: { topic: "oven/{id}/set", json: { start: $value }, type: datetime }
      Timer: { topic: "oven/{id}/set", json: { timer: $value }, type: duration }
    commands:
      Beep: { topic: "oven/{id}/set", json: { beep: $Times }, parameters: { Times: { type: int32 } } }
"""

expect.set_options(timeout=DEADLINE * 1000)


@pytest.fixture(scope="module")
def bridge(module_lab: Lab, mosquitto: Mosquitto) -> Bridge:
    config = {
        "access": [
            {"token": TOKEN, "allow": ["read", "control", "admin"]},
            {"token": READER, "allow": ["read"]},
        ],
        "monitors": [{"name": "too-hot", "field": "Temperature", "above": "30 °C"}],
    }
    return module_lab.bridge(config, mapping=LAB_MAPPING + OVEN, mqtt=mosquitto)


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"))


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    """A page that fails its test by a script error, a breach of its policy or a foreign request."""
    with browser.new_context(locale="en-US", timezone_id="Europe/Oslo") as context:
        context.set_default_timeout(DEADLINE * 1000)
        opened = context.new_page()
        faults: list[str] = []
        opened.on("pageerror", lambda error: faults.append(str(error)))
        opened.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        opened.on("console", lambda said: "Policy" in said.text and faults.append(said.text))
        opened.on("request", lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url))
        yield opened
    assert faults == []


def sign_in(page: Page, bridge: Bridge, place: str = "", token: str = TOKEN) -> None:
    page.goto(f"{bridge.url}/#/{place}")
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")
    expect(page.get_by_text("Live", exact=True)).to_be_visible()


def rows(page: Page) -> Locator:
    return page.get_by_role("list", name="Devices").get_by_role("link")


def test_the_page_needs_no_token_and_has_a_strict_policy(bridge: Bridge) -> None:
    policy = bridge.rest.with_token(None).get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


def test_signing_in_and_out(page: Page, bridge: Bridge) -> None:
    page.goto(bridge.url)
    page.get_by_label("Token").fill("wrong")
    page.get_by_role("button", name="Sign in").click()
    expect(page.get_by_role("alert")).to_contain_text("does not know this token")
    page.goto(f"{bridge.url}/#token={TOKEN}")
    expect(page.get_by_role("heading", name="Devices")).to_be_visible()
    assert TOKEN not in page.url
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    assert page.evaluate("sessionStorage.length + localStorage.length") == 0


def test_the_list_follows_the_devices(page: Page, bridge: Bridge, mqtt: MqttClient) -> None:
    sign_in(page, bridge)
    page.get_by_label("Search devices").fill("ATTIC")
    mqtt.publish("lab/cellar/json", {"t": 9})
    mqtt.publish("lab/attic/json", {"t": 21.5})
    expect(rows(page)).to_contain_text(["21.5 °C"])
    mqtt.publish("lab/attic/json", {"t": 22, "count": 2**63 - 1})
    expect(rows(page)).to_contain_text(re.compile("22 °C.*9,223,372,036,854,775,807"))
    mqtt.publish("lab/attic/status", "down")
    expect(rows(page)).to_contain_text("Offline")
    page.get_by_role("button", name="Online").click()
    expect(page.get_by_text("No device matches.")).to_be_visible()
    page.get_by_role("button", name="All").click()
    page.get_by_label("Interface").select_option(label="sensor:temperature")
    expect(rows(page)).to_have_count(1)
    assert bridge.rest.request("DELETE", bridge.rest.device_path("attic")).ok
    expect(rows(page)).to_have_count(0)


def test_what_a_device_sends_stays_text(page: Page, bridge: Bridge, mqtt: MqttClient) -> None:
    name = MARKUP.replace("#", "")
    mqtt.publish(f"lab/{name}/json", {"t": 35, "label": MARKUP, "state": "OFF"})
    sign_in(page, bridge)
    rows(page).filter(has_text=name).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(name)
    expect(page.get_by_text(MARKUP, exact=True)).to_be_visible()
    page.get_by_role("button", name="On", exact=True).click()
    assert mqtt.wait(f"lab/{name}/set")[0].json == {"state": "ON"}
    page.get_by_role("link", name="Alarms").click()
    expect(page.get_by_role("region", name="Active").get_by_role("link", name=name)).to_be_visible()
    assert page.locator("main script, main img").count() == 0


def test_a_switch_shows_what_the_device_reports(
    page: Page, bridge: Bridge, mqtt: MqttClient
) -> None:
    mqtt.publish("lab/desk/json", {"state": "OFF"})
    sign_in(page, bridge, "devices/desk")
    on = page.get_by_role("form", name="Lamp").get_by_role("button", name="On")
    on.click()
    expect(page.get_by_text("Sent")).to_be_visible()
    assert [each.json for each in mqtt.settled("lab/desk/set")] == [{"state": "ON"}]
    expect(on).to_have_attribute("aria-pressed", "false")
    mqtt.publish("lab/desk/json", {"state": "ON"})
    expect(on).to_have_attribute("aria-pressed", "true")


def test_each_type_of_parameter_has_its_control(
    page: Page, bridge: Bridge, mqtt: MqttClient
) -> None:
    mqtt.publish("oven/oven", {"heat": 180})
    sign_in(page, bridge, "devices/oven")
    expect(page.get_by_role("slider")).to_have_value("180")
    page.get_by_role("combobox", name="Mode").select_option("grill")
    typed = {
        "Heat": "200.5",
        "Serial": "9007199254740993",
        "Light": "#ff8800",
        "Start": "2030-01-01T12:00:30",
        "Timer": "PT15M",
        "Times": "3",
    }
    for name, text in typed.items():
        page.locator(f"input[aria-label={name}]").fill(text)
    # What the device reports must not replace what is being typed.
    mqtt.publish("oven/oven", {"heat": 181})
    expect(page.get_by_text("181 °C")).to_be_visible()
    assert mqtt.settled("oven/oven/set") == []
    for name in ["Heat", "Mode", "Serial", "Light", "Start", "Timer", "Beep"]:
        page.get_by_role("form", name=name).get_by_role("button").click()
    sent = {
        key: value for each in mqtt.wait("oven/oven/set", 7) for key, value in each.json.items()
    }
    assert sent.pop("light").lstrip("#").lower() == "ff8800"
    assert sent == {
        "heat": 200.5,
        "mode": "grill",
        "serial": 9007199254740993,
        "start": "2030-01-01T11:00:30Z",
        "timer": "PT15M",
        "beep": 3,
    }

    timer = page.get_by_role("form", name="Timer")
    timer.get_by_role("textbox").fill("soon")
    timer.get_by_role("button").click()
    expect(timer.get_by_role("alert")).to_contain_text("Timer")


def test_a_reader_is_offered_no_controls(page: Page, bridge: Bridge, mqtt: MqttClient) -> None:
    mqtt.publish("lab/hall/json", {"state": "OFF"})
    sign_in(page, bridge, "devices/hall", READER)
    expect(page.get_by_text("actuator:lamp")).to_be_visible()
    assert page.get_by_role("form").count() == 0
    assert page.get_by_role("link", name="Workbench").count() == 0


def test_the_chart_shows_history(page: Page, bridge: Bridge, mqtt: MqttClient) -> None:
    now = datetime.now(UTC)
    for minutes, value in [(3000, -4), (120, 17.5), (30, 18.25), (1, 19)]:
        time = (now - timedelta(minutes=minutes)).isoformat()
        mqtt.publish("lab/shed/json", {"t": value, "ts": time})
    bridge.rest.wait_field("shed", "Temperature", 19)
    sign_in(page, bridge, "devices/shed")
    history = page.get_by_role("region", name="History")
    chart = history.get_by_role("group", name="Chart")
    for period, oldest in [("24 h", "17.5 °C"), ("1 h", "18.25 °C"), ("All", "-4 °C")]:
        before = chart.locator(".line").get_attribute("d") if period != "24 h" else ""
        history.get_by_role("button", name=period, exact=True).click()
        expect(chart.locator(".line")).not_to_have_attribute("d", before)
        chart.press("Home")
        expect(chart.get_by_role("status")).to_contain_text(oldest)
    with page.expect_download() as download:
        history.get_by_role("button", name="CSV").click()
    assert len(Path(download.value.path()).read_text().splitlines()) == 1 + 4
    expect(page.get_by_role("region", name="Statistics")).to_contain_text("Temperature, Max19 °C")


def test_an_alarm_comes_and_goes(page: Page, bridge: Bridge, mqtt: MqttClient) -> None:
    sign_in(page, bridge, "alarms")
    active, log = (
        page.get_by_role("region", name=name).get_by_role("listitem").filter(has_text="kiln")
        for name in ("Active", "Log")
    )
    mqtt.publish("lab/kiln/json", {"t": 40})
    expect(active).to_contain_text("too-hot")
    mqtt.publish("lab/kiln/json", {"t": 20})
    expect(active).to_have_count(0)
    expect(log).to_contain_text(["cleared", "too-hot"])


def test_the_workbench_turns_a_message_into_fields(
    page: Page, bridge: Bridge, mqtt: MqttClient
) -> None:
    sign_in(page, bridge, "workbench")
    mqtt.publish("oven/stray", {"humidity": 41.5})
    page.get_by_role("button", name="oven/stray").click()
    result = page.get_by_role("region", name="Result")
    expect(result).to_contain_text("41.5 %")
    editor = page.get_by_label("Mapping as YAML")
    mapping = LAB_MAPPING.replace("lab/{id}/json", "oven/{id}").replace("$.t,", "$.humidity,")
    editor.fill(mapping.replace("unit: °C", "unit: kg", 1))
    result.get_by_role("button", name="Line").click()
    assert "kg" in editor.evaluate("it => it.value.slice(it.selectionStart, it.selectionEnd)")
    editor.fill(mapping)
    expect(result).to_contain_text("41.5 °C")
    assert bridge.rest.device("stray") is None


def test_the_workbench_drafts_again_after_a_message_with_no_value(
    page: Page, bridge: Bridge
) -> None:
    sign_in(page, bridge, "workbench")
    draft = page.get_by_role("button", name="Draft from message")
    with page.expect_response("**/mappings/try"):
        page.get_by_label("Topic").fill("shed/probe")
    with page.expect_response("**/mappings/try"):
        draft.click()
    page.get_by_label("Payload").fill('{"humidity": 41.5}')
    draft.click()
    expect(page.get_by_label("Mapping as YAML")).to_have_value(re.compile("humidity"))


def test_every_page_fits_a_phone_in_light_and_dark(
    page: Page, bridge: Bridge, mqtt: MqttClient
) -> None:
    name = "long" * 30
    mqtt.publish(f"lab/{name}/json", {"t": 31, "state": "ON", "label": name})
    bridge.rest.wait_field(name, "Lamp")
    page.set_viewport_size({"width": 340, "height": 700})
    sign_in(page, bridge)
    for place, sign in [
        ("devices", "li"),
        (f"devices/{name}", ".line"),
        ("alarms", ".events li"),
        ("links", "[aria-label=Links] li"),
        ("workbench", "textarea"),
    ]:
        page.goto(f"{bridge.url}/#/{place}")
        expect(page.locator(f"main {sign}").first).to_be_attached()
        assert page.evaluate("document.documentElement.scrollWidth") <= 340, place
    body, light, dark = page.locator("body"), "rgb(244, 246, 248)", "rgb(13, 18, 24)"
    expect(body).to_have_css("background-color", light)
    page.emulate_media(color_scheme="dark")
    expect(body).to_have_css("background-color", dark)
    page.get_by_role("button", name="light and dark").click()
    page.reload()
    expect(body).to_have_css("background-color", light)


def test_outages_are_shown_and_outlived(
    page: Page, lab: Lab, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    link = lab.proxy(mosquitto.port)
    config = {"mqtt": [{"url": f"mqtt://{link.address}", "name": "plant"}]}
    bridge = lab.bridge(config, mapping=LAB_MAPPING)
    link.cut(refuse=True)
    bridge.wait_ready(False)
    sign_in(page, bridge, "links")
    expect(page.get_by_role("listitem").filter(has_text="plant")).to_contain_text("down")
    page.get_by_role("link", name="Devices").click()
    bridge.kill()
    expect(page.get_by_text("values may be old")).to_be_visible()
    link.restore()
    bridge.start()
    mqtt.publish("lab/again/json", {"t": 1})
    expect(rows(page)).to_contain_text("again")
    expect(page.get_by_text("values may be old")).to_be_hidden()


def test_a_replica_that_is_cut_off_says_so(page: Page, lab: Lab) -> None:
    link = lab.proxy(lab.nats()[0].port)
    bridge = lab.bridge({"cluster": {"nats": [f"nats://{link.address}"], "replica": "a"}})
    sign_in(page, bridge)
    banner = page.get_by_text("cut off from its cluster")
    expect(banner).to_be_hidden()
    link.cut(refuse=True)
    expect(banner).to_be_visible()


def test_ten_thousand_devices_by_keyboard(page: Page, lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=broker)
    devices = lab.mqtt_client(broker)
    for number in range(10_000):
        devices.publish(f"lab/sensor-{number}/t", "20", qos=0, wait=False)
    bridge.rest.wait_field("sensor-9999", "Temperature")
    sign_in(page, bridge)
    expect(page.get_by_text("10,000 devices")).to_be_visible()
    assert rows(page).count() < 50
    page.keyboard.press("ArrowDown")
    page.keyboard.press("End")
    page.keyboard.press("ArrowUp")
    focused = page.locator(":focus")
    expect(focused).to_contain_text("sensor-9998")
    devices.publish("lab/sensor-9998/t", "25")
    expect(focused).to_contain_text("25 °C")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("sensor-9998")
    page.go_back()
    expect(rows(page).filter(has_text="sensor-9998")).to_be_in_viewport()
    page.keyboard.press("/")
    page.keyboard.type("r-4242")
    expect(rows(page)).to_contain_text(["sensor-4242"])
    expect(page.get_by_text("1 of 10,000 devices")).to_be_visible()
