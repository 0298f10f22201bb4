"""Readouts: types, filters, history, fragments, schedules."""

from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree as ET

import pytest

from harness import Lab, Mosquitto, Prosody, wait_for, xml_text
from harness.iot import entries, local_name, nodes, result, tag, values
from harness.site import Site

START = 1_700_000_000
SAMPLES = 3000


def moment(second: int) -> str:
    return datetime.fromtimestamp(START + second, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def from_now(seconds: float) -> str:
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


@pytest.fixture(scope="module")
def site(module_lab: Lab, prosody: Prosody, mosquitto: Mosquitto) -> Site:
    site = Site(module_lab, prosody, mosquitto)
    site.publish_all(
        ("lab/logger/json", {"count": second, "ts": START + second}) for second in range(SAMPLES)
    )
    for temperature in (10, 30, 20):
        site.report("room", t=temperature, state="ON")
    return site


def test_all_ten_types(site: Site) -> None:
    site.report(
        "boiler",
        "plant",
        running=True,
        serviced="2024-02-29",
        started="2024-03-01T08:00:00+01:00",
        uptime="PT1H30M",
        mode="a",
        cycles=-7,
        pulses=2**63 - 1,
        setpoint=19.25,
        note="fine",
        wake="06:30:00",
    )
    assert [(each.type, each.value) for each in site.alice.read("boiler", m=True)] == [
        ("b", "true"),
        ("d", "2024-02-29"),
        ("dt", "2024-03-01T07:00:00Z"),
        ("dr", "PT1H30M"),
        ("e", "Auto"),
        ("i", "-7"),
        ("l", "9223372036854775807"),
        ("q", "19.25"),
        ("s", "fine"),
        ("t", "06:30:00"),
    ]


def test_filters_by_node_field_and_category(site: Site) -> None:
    site.report("pump", "plant", cycles=3, serial="A1")
    assert values(site.alice.read("pump", i=True)) == {"Serial": "A1"}
    assert values(site.alice.read("pump", m=True)) == {"Cycles": "3"}
    assert values(site.alice.read("pump")) == {"Cycles": "3", "Serial": "A1"}
    both = site.alice.read("pump", "room", "pump", fields=["Cycles", "Lamp"], m=True)
    assert [(each.node, each.name) for each in both] == [("pump", "Cycles"), ("room", "Lamp")]
    assert site.alice.read(all=True) == [], "no node means no node"


def test_a_node_is_found_without_its_source_but_not_in_another(site: Site) -> None:
    assert entries(site.alice.fragments(tag("nd", id="room"), m=True))
    for wrong in ({"src": "Other"}, {"pt": "1"}):
        asked = tag("nd", id="room", **wrong)
        assert site.alice.refusal("get", "sd", "req", asked, id="1") == "item-not-found"


def test_an_unknown_node_costs_only_itself(site: Site) -> None:
    found = site.alice.read("nowhere", "room", fields=["Lamp"], m=True)
    assert [(each.node, each.type) for each in found] == [("nowhere", "err"), ("room", "b")]


def test_only_the_latest_value_of_a_controllable_field_has_ctr(site: Site) -> None:
    found = site.alice.read("room", fields=["Lamp", "Temperature"], all=True)
    assert [(each.name, "m" in each.attributes) for each in found if "ctr" in each.attributes] == [
        ("Lamp", True)
    ]


def test_all_has_each_sample_once_and_the_latest_last(site: Site) -> None:
    found = site.alice.read("room", fields=["Temperature"], all=True)
    flags = [(each.value, "".join(sorted({"h", "m"} & set(each.attributes)))) for each in found]
    assert flags == [("10", "h"), ("30", "h"), ("20", "hm")]


def test_statistics_are_peak_and_computed_fields(site: Site) -> None:
    assert values(site.alice.read("room", p=True, c=True)) == {
        "Temperature, Min": "10",
        "Temperature, Max": "30",
        "Temperature, Mean": "20",
    }
    assert values(site.alice.read("room", fields=["Temperature, Max"])) == {
        "Temperature, Max": "30"
    }


def test_an_offline_device_gives_an_error_beside_its_last_values(site: Site) -> None:
    site.report("shed", t=4)
    site.set_online("shed", False)
    value, error = site.alice.read("shed", m=True)
    assert (value.value, error.type) == ("4", "err")
    assert "offline" in error.value


def test_any_text_of_a_device_stays_text(site: Site) -> None:
    name = "<a b='c'>&\" é😀"
    site.report(name, label="</s>]]>\x00\x1b\uffff end")
    [label] = site.alice.read(name, m=True)
    assert (label.node, label.value) == (name, "</s>]]>␀␛\ufffd end")


def test_an_id_that_xml_cannot_carry_can_still_be_named(site: Site) -> None:
    assert site.bridge.rest.post("/ingest/lab/bell%07", {"t": 1}).ok
    assert "bell␇" in site.alice.node_ids("getAllNodes")
    assert values(site.alice.read("bell␇", m=True)) == {"Temperature": "1"}


def test_from_and_to_are_inclusive(site: Site) -> None:
    found = site.alice.read("logger", h=True, m=True, from_=moment(10), to=moment(12))
    assert [(each.time, each.value) for each in found] == [
        (moment(n), str(n)) for n in (10, 11, 12)
    ]


def test_history_is_fragmented_under_the_element_limit(site: Site) -> None:
    fragments = site.alice.fragments(nodes("logger"), h=True)
    assert [int(each.value) for each in entries(fragments)] == list(range(SAMPLES))
    assert [each.get("more") for each in fragments] == ["true"] * (len(fragments) - 1) + [None]
    assert max(len(list(each.iter())) for each in fragments) < 1024


def test_long_texts_are_fragmented_under_the_byte_limit(site: Site) -> None:
    texts = [f"{number}" + "<é" * 2000 for number in range(40)]
    for text in texts:
        site.mqtt.publish("lab/wordy/json", {"label": text})
    site.settle()
    fragments = site.alice.fragments(nodes("wordy"), h=True)
    assert [each.value for each in entries(fragments)] == texts
    assert max(len(xml_text(each).encode()) for each in fragments) < 64 * 1024


def test_a_stream_waits_for_its_reader_and_can_be_cancelled(site: Site) -> None:
    slow = site.caller("alice")
    pings: list[ET.Element] = []

    def hold(ping: ET.Element) -> str:
        pings.append(ping)
        return slow.user.SILENT

    slow.user.on_iq = hold
    started = result(slow.ask("get", "sd", "req", nodes("logger"), id="long", h=True))
    assert local_name(started) == "started"
    wait_for(lambda: pings, "the bridge to ask how far we have read")
    assert values(site.alice.read("room", m=True))["Temperature"] == "20", "others are served"

    result(slow.ask("set", "sd", "cancel", id="long"))
    received = len(slow.said("long"))
    slow.user.reply(pings[0])
    wait_for(lambda: site.bridge.rest.metric("hibridge_xmpp_jobs", kind="readout") == 0)
    slow.user.sync(site.bridge.jid)
    assert len(slow.said("long")) == received
    assert 0 < len(entries(slow.said("long"))) < SAMPLES


def test_a_scheduled_readout_has_the_values_of_its_time(site: Site) -> None:
    alice = site.alice
    site.report("oven", t=100)
    when = from_now(1.5)
    for request_id in ("dropped", "kept"):
        reply = alice.ask("get", "sd", "req", nodes("oven"), id=request_id, m=True, when=when)
        assert (local_name(result(reply)), result(reply).get("queued")) == ("accepted", "true")
    result(alice.ask("set", "sd", "cancel", id="dropped"))
    result(site.caller("admin").ask("set", "sd", "cancel", id="kept"))
    site.report("oven", t=200)
    in_time = from_now(0) < when

    [found] = entries(alice.wait_end("kept"))
    assert from_now(0) >= when
    assert len(alice.said("kept", "started")) == 1
    if in_time:
        assert found.value == "200"
        assert alice.said("dropped") == []


@pytest.mark.parametrize(
    "attributes",
    [
        {},
        {"id": "1", "from_": "yesterday"},
        {"id": "1", "m": "yes"},
        {"id": "1", "when": "2999-01-01T00:00:00Z"},
        {"id": "x" * 300},
    ],
)
def test_a_bad_request_is_refused(site: Site, attributes: dict[str, str]) -> None:
    assert site.alice.refusal("get", "sd", "req", nodes("room"), **attributes) == "bad-request"


def test_a_stream_that_an_outage_breaks_says_so(lab: Lab, prosody: Prosody) -> None:
    proxy = lab.proxy(prosody.component_port)
    xmpp = {**prosody.component_config("bridge2"), "server": f"127.0.0.1:{proxy.port}"}
    site = Site(lab, prosody, lab.mosquitto(), {"xmpp": xmpp})
    site.publish_all(("lab/wordy/json", {"label": str(n) * 4000}) for n in range(60))
    alice = site.alice
    alice.user.on_iq = lambda _ping: alice.user.SILENT
    result(alice.ask("get", "sd", "req", nodes("wordy"), id="long", h=True))
    wait_for(lambda: alice.said("long"), "a first fragment")
    proxy.cut()
    site.bridge.wait_ready(False)
    proxy.restore()
    *samples, ending = entries(alice.wait_end("long"))
    assert (len(samples) < 60, ending.type, "incomplete" in ending.value) == (True, "err", True)
