"""Other people's XMPP devices, brought to REST and MQTT."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Lab, hibridge, wait_for
from harness.bridge import ACCESS
from xmpp_devices import Cabinet, Meter, Thermostat, now

FAMILIES = ["nfi", "nf", "ieee"]
DROPPED = "hibridge_dropped_total"
PUBSUB = "http://jabber.org/protocol/pubsub"


def wait_online(bridge, device, online=True):
    wait_for(lambda: (bridge.rest.device(device) or {}).get("online") is online, device)


def reading(value, node=None):
    data = f"<ts v='{now()}'><q n='Power' v='{value}' u='W' m='true'/></ts>"
    data = f"<nd id='{node}'>{data}</nd>" if node else data
    return f"<resp xmlns='urn:nf:iot:sd:1.0' id='1'>{data}</resp>"


@pytest.mark.parametrize("mode", ["client", "component"])
def test_a_slixmpp_device_is_read_and_switched_through_rest_and_mqtt(
    lab: Lab, prosody, mosquitto, mqtt, mode
):
    meter = Meter(lab, prosody, f"meter-{mode}")
    config = {
        "remotes": [{"jid": meter.user.jid, "id": "roof", "poll": "200ms"}],
        "export": {"mqtt": {"prefix": mode, "control": True}},
    }
    bridge = lab.bridge(config, mqtt=mosquitto, xmpp=prosody, mode=mode)
    assert bridge.rest.wait_field("roof/pv", "Temperature", 23.4)["unit"] == "°C"
    meter.measure("Temperature", "24.5")
    bridge.rest.wait_field("roof/pv", "Temperature", 24.5)
    history = bridge.rest.history("roof/pv", field="Temperature")
    assert [sample["value"] for sample in history] == [23.4, 24.5]

    for values in ({"Relay": True}, {"Level": 40}, {"Beep": "twice"}):
        assert bridge.rest.control("roof/pv", values).ok
    bridge.rest.wait_field("roof/pv", "Relay", True)
    refused = bridge.rest.control("roof/pv", {"Horn": True})
    assert not refused.ok
    assert "Invalid field Horn" in refused.text

    def exported():
        return mqtt.wait(f"{mode}/roof%2Fpv/state")[-1].json["fields"]["Relay"]["value"]

    wait_for(exported)
    mqtt.publish(f"{mode}/roof%2Fpv/set", {"Relay": False})
    wait_for(lambda: exported() is False)
    assert meter.sets == [("Relay", "true"), ("Level", "40"), ("Beep", "twice"), ("Relay", "false")]

    meter.user.close()
    wait_online(bridge, "roof/pv", False)
    assert bridge.rest.control("roof/pv", {"Relay": True}).status_code == 503
    Meter(lab, prosody, f"meter-{mode}")
    bridge.rest.wait_field("roof/pv", "Temperature", 23.4)
    wait_online(bridge, "roof/pv")


@pytest.fixture(scope="module")
def thermostats(module_lab: Lab, prosody):
    return {family: Thermostat(module_lab, prosody, family, family) for family in FAMILIES}


@pytest.fixture(scope="module")
def cabinet(module_lab: Lab, prosody):
    return Cabinet(module_lab, prosody, "cabinet")


@pytest.fixture(scope="module")
def bridge(module_lab: Lab, prosody, thermostats, cabinet):
    statistics = {"period": "1h", "functions": ["max"]}
    remotes = [
        *(
            {"jid": each.user.jid, "id": family, "poll": "100ms", "statistics": statistics}
            for family, each in thermostats.items()
        ),
        {"jid": cabinet.user.jid, "id": "cabinet", "poll": "200ms"},
        {"jid": prosody.account("roamer"), "id": "roamer", "poll": "200ms"},
        {"jid": prosody.pubsub, "pubsub": "readings", "id": "feed", "poll": "200ms"},
        {"jid": "bridge2@localhost/main", "id": "myself"},
    ]
    access = [
        *ACCESS,
        {"jid": "nf@localhost", "allow": ["report"]},
        {"jid": "nfi@localhost", "allow": ["report"], "devices": ["nfi/garden"]},
        {"jid": "reporter@localhost", "allow": ["report"]},
        {"jid": "narrow@localhost", "allow": ["report"], "devices": ["*/garden"]},
    ]
    return module_lab.bridge({"remotes": remotes, "access": access}, xmpp=prosody, name="bridge2")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_device_with_events_is_subscribed_to(bridge, thermostats, family):
    thermostat = thermostats[family]
    bridge.rest.wait_field(family, "Temperature", 20.5)
    device = bridge.rest.device(family)
    assert "urn:nfi:iot:hi:sensor:temperature:1.0" in device["interfaces"]
    assert [(p["name"], p["min"], p["max"]) for p in device["parameters"]] == [("Setpoint", 5, 30)]
    assert "Broken" not in bridge.rest.fields(family)
    for temperature in (25.0, 21.0):
        thermostat.fire(temperature)
        bridge.rest.wait_field(family, "Temperature", temperature)
    bridge.rest.wait_field(family, "Temperature, Max", 25.0)
    assert "req" not in thermostat.names()
    assert bridge.rest.device(thermostat.user.bare) is None, "an event is no report"

    assert bridge.rest.control(family, {"Setpoint": 22.5}).ok
    assert "Unlucky" in bridge.rest.control(family, {"Setpoint": 13}).text
    assert not bridge.rest.control(family, {"Setpoint": 99}).ok
    assert not bridge.rest.control(family, {"Other": 1}).ok
    sets = [each for each in thermostat.requests if each.tag.endswith("}set")]
    assert [(each[0].tag, each[0].get("v")) for each in sets] == [
        (f"{{urn:{family}:iot:ctr:1.0}}db", value) for value in ("22.5", "13")
    ]


def test_only_the_jid_that_was_asked_can_answer(lab: Lab, prosody, bridge, thermostats):
    thermostat = thermostats["ieee"]
    bridge.rest.wait_field("ieee", "Temperature")
    forgers = [lab.user(prosody, name) for name in ("forger", "ieee")]
    answer = thermostat.user.on_iq

    def forge_first(iq):
        for forger in forgers:
            forger.send(f"<iq type='result' id='{iq.get('id')}' to='{bridge.jid}'/>")
        return thermostat.user.SILENT

    thermostat.user.on_iq = lambda iq: (forge_first if iq[0].tag.endswith("}set") else answer)(iq)
    with ThreadPoolExecutor() as pool:
        outcome = pool.submit(bridge.rest.control, "ieee", {"Setpoint": 20})
        wait_for(lambda: bridge.rest.metric(DROPPED, reason="wrong_sender") == 2)
        request = [each for each in thermostat.user.stanzas if each.find("{*}set") is not None][-1]
        thermostat.user.reply(request, "<error type='cancel'>Jammed</error>")
        assert "Jammed" in outcome.result().text
    thermostat.user.on_iq = answer

    for forger in forgers:
        forger.send(f"<message to='{bridge.jid}'>{thermostat.data('hibridge-0', 666)}</message>")
        forger.sync(bridge.jid)
    thermostat.fire(19.0)
    bridge.rest.wait_field("ieee", "Temperature", 19.0)
    assert 666 not in [sample["value"] for sample in bridge.rest.history("ieee")]


def test_a_concentrator_is_walked_and_a_failing_node_goes_offline(bridge, cabinet):
    places = {"a": "MeteringTopology:a", "b": "MeteringTopology:b", "Annex/a": "Annex:a"}
    for node, place in places.items():
        bridge.rest.wait_field(f"cabinet/{node}", "Place", place)
    assert bridge.rest.device("cabinet/Root") is None
    cabinet.failing.add("b")
    wait_online(bridge, "cabinet/b", False)
    assert bridge.rest.device("cabinet/a")["online"]
    cabinet.failing.clear()
    wait_online(bridge, "cabinet/b")


def test_a_node_that_only_takes_control_is_online_whenever_it_is_listed(bridge, cabinet):
    for listed in (True, False, True):
        cabinet.has_valve = listed
        cabinet.user.send(
            f"<message to='{bridge.jid}'><nodeUpdated xmlns='{cabinet.NS}'/></message>"
        )
        wait_online(bridge, "cabinet/valve", listed)


def test_a_command_whose_session_ends_is_not_said_to_be_unsent(lab: Lab, prosody):
    thermostat, proxy = Thermostat(lab, prosody, "cut-off"), lab.proxy(prosody.component_port)
    config = {
        "xmpp": prosody.component_config("bridge3") | {"server": proxy.address},
        "remotes": [{"jid": thermostat.user.jid, "id": "far"}],
    }
    bridge = lab.bridge(config)
    bridge.rest.wait_field("far", "Temperature")

    def act_unheard(_):
        proxy.cut(refuse=True)
        return thermostat.user.SILENT

    thermostat.user.on_iq = act_unheard
    reply = bridge.rest.control("far", {"Setpoint": 20})
    assert reply.status_code == 504
    assert "may or may not have acted" in reply.text


def test_a_bare_jid_is_followed_to_its_new_resource(lab: Lab, prosody, bridge):
    for resource, temperature in (("first", 1.0), ("second", 2.0)):
        thermostat = Thermostat(lab, prosody, "roamer", resource=resource)
        wait_for(lambda thermostat=thermostat: thermostat.subscription)
        thermostat.fire(temperature)
        bridge.rest.wait_field("roamer", "Temperature", temperature)
        wait_online(bridge, "roamer")
        thermostat.user.close()
        wait_online(bridge, "roamer", False)


def test_a_pubsub_node_is_followed(lab: Lab, prosody, bridge):
    admin = lab.user(prosody, "admin")

    def publish(payload):
        request = f"<pubsub xmlns='{PUBSUB}'><publish node='readings'><item>{payload}</item></publish></pubsub>"
        assert admin.iq(prosody.pubsub, request, "set").get("type") == "result"

    admin.iq(prosody.pubsub, f"<pubsub xmlns='{PUBSUB}'><create node='readings'/></pubsub>", "set")
    publish(reading(1, "x"))
    bridge.rest.wait_field("feed/x", "Power", 1)
    publish(reading(9, "other/feed/x"))
    publish(reading(9, "%" + "25" * 100_000))
    publish(reading(2, "x"))
    bridge.rest.wait_field("feed/x", "Power", 2)
    assert bridge.rest.device("feed/other/feed/x") is None, "an echo of our own device"
    assert bridge.rest.metric(DROPPED, reason="bad_node_id") == 1


def test_reports_need_the_right_and_stay_under_their_sender(lab: Lab, prosody, bridge):
    for name in ("stranger", "alice", "narrow", "reporter"):
        user = lab.user(prosody, name)
        for node in ("shed", None, "garden"):
            user.send(f"<message to='{bridge.bare}'>{reading(7, node)}</message>")
        user.sync(bridge.jid)
    bridge.rest.wait_field("reporter@localhost/garden", "Power", 7)
    ids = [each["id"] for each in bridge.rest.json("/api/v1/devices")["devices"]]
    assert [each for each in ids if "@" in each] == [
        "narrow@localhost/garden",
        "reporter@localhost",
        "reporter@localhost/garden",
        "reporter@localhost/shed",
    ]


def test_a_remote_that_reports_needs_the_right_to_the_id_that_a_namesake_gets(bridge, thermostats):
    for power, source in ((1, "A"), (2, "B"), (3, "A")):
        data = reading(power, "garden").replace("<nd ", f"<nd src='{source}' ")
        thermostats["nfi"].user.send(f"<message to='{bridge.jid}'>{data}</message>")
    bridge.rest.wait_field("nfi/garden", "Power", 3)
    assert bridge.rest.device("nfi/B/garden") is None


def test_a_bridge_does_not_mirror_itself(bridge):
    assert "is this bridge itself" in bridge.logs
    assert not bridge.rest.json("/api/v1/devices", q="myself")["devices"]


def test_a_remote_that_left_the_config_goes_offline(lab: Lab, prosody):
    thermostat = Thermostat(lab, prosody, "retired", events=False)
    bridge = lab.bridge({"remotes": [{"jid": thermostat.user.jid}]}, xmpp=prosody, name="bridge3")
    wait_online(bridge, "retired@localhost")
    bridge.config["remotes"] = None
    bridge.restart()
    wait_online(bridge, "retired@localhost", False)


@pytest.mark.parametrize(
    ("remotes", "words"),
    [
        ([{"jid": "a@b", "id": "x"}, {"jid": "c@d", "id": "x"}], "two remotes have the id `x`"),
        ([{"jid": "@"}], "is not a JID"),
        ([{"jid": "a@b", "pol": "1s"}], "pol"),
    ],
)
def test_a_wrong_remote_is_refused(lab: Lab, remotes, words):
    result = hibridge("run", "--config", lab.bridge({"remotes": remotes}, start=False).config_file)
    assert result.returncode != 0
    assert words in result.stderr
