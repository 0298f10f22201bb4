"""Event subscriptions: what triggers them, and what ends them."""

import time

import pytest

from harness import Lab, Mosquitto, Prosody, error_condition, wait_for
from harness.iot import FAMILIES, Iot, entries, nodes, result, tag, values
from harness.site import Site


@pytest.fixture(scope="module")
def site(module_lab: Lab, prosody: Prosody, mosquitto: Mosquitto) -> Site:
    return Site(module_lab, prosody, mosquitto)


def publish(site: Site, device: str, *temperatures: float) -> None:
    for temperature in temperatures:
        site.mqtt.publish(f"lab/{device}/t", str(temperature))
    site.settle()


def subscriptions(site: Site) -> float:
    return site.bridge.rest.metric("hibridge_xmpp_jobs", kind="subscription")


@pytest.mark.parametrize(
    ("rule", "readings", "expected"),
    [
        ({"by": 2}, [19, 20.5, 21, 17], ["20.5", "17"]),
        ({"up": 2}, [10, 19, 21, 5, 23.5], ["21", "23.5"]),
        ({"dn": 2}, [30, 17, 15], ["15"]),
        ({"up": 5, "dn": 1}, [22, 16.5, 20, 22], ["16.5", "22"]),
        ({"by": 0.1}, [18.05, 18.1, 18.2], ["18.1", "18.2"]),
        ({"by": 2, "v": 19.5}, [21, 17.25, 19, 20], ["17.25", "20"]),
        ({"by": 2, "v": 10}, [19, 21], ["18", "21"]),
        ({}, [18, 18.5, 18.5, 18], ["18.5", "18"]),
    ],
)
def test_steps(
    site: Site, rule: dict[str, float], readings: list[float], expected: list[str]
) -> None:
    publish(site, "room", 18)
    subscription = site.alice.subscribe(nodes("room") + tag("f", n="Temperature", **rule))
    publish(site, "room", *readings)
    assert site.alice.events(subscription, "Temperature", expected[-1]) == expected
    result(site.alice.ask("set", "events", "unsubscribe", id=subscription))


@pytest.mark.parametrize("family", FAMILIES)
def test_req_sends_a_first_event_and_get_is_accepted_too(site: Site, family: str) -> None:
    site.report("door", open=False, t=5)
    alice = Iot(site.alice.user, site.bridge.jid, family)
    watched = nodes("door") + tag("f", n="Open", v=0, by=1)
    result(alice.ask("get", "events", "subscribe", watched, id=family, s=True, req=True))
    site.report("door", open=True)
    assert alice.events(family, "Open", "true") == ["false", "true"]
    assert {each.name for each in entries(alice.said(family))} == {"Open"}
    result(alice.ask("get", "events", "unsubscribe", id=family))


def test_an_event_has_only_the_node_that_changed(site: Site) -> None:
    for device in ("left", "right"):
        site.report(device, t=1, h=50)
    subscription = site.alice.subscribe(nodes("left", "right"))
    site.report("right", t=2)
    site.alice.events(subscription, "Temperature", "2")
    found = entries(site.alice.said(subscription))
    assert {each.node for each in found} == {"right"}
    assert values(found) == {"Temperature": "2", "Relative Humidity": "50"}


def test_min_interval_delays_an_event_and_sends_the_latest(site: Site) -> None:
    publish(site, "busy", 0)
    began = time.monotonic()
    subscription = site.alice.subscribe(nodes("busy"), minInt="PT0.5S", req=True)
    publish(site, "busy", *range(1, 21))
    seen = site.alice.events(subscription, "Temperature", "20")
    assert 2 <= len(seen) <= 1 + (time.monotonic() - began) / 0.5


def test_max_interval_reports_without_a_change(site: Site) -> None:
    publish(site, "still", 7)
    began = time.monotonic()
    subscription = site.alice.subscribe(nodes("still"), maxInt="PT0.2S")
    wait_for(lambda: len(site.alice.said(subscription)) >= 2, "two events")
    assert time.monotonic() - began >= 0.4
    assert values(entries(site.alice.said(subscription))) == {"Temperature": "7"}
    result(site.alice.ask("set", "events", "unsubscribe", id=subscription))


def test_events_that_outlast_max_interval_still_bring_news(site: Site) -> None:
    site.publish_all(("lab/slow/json", {"label": str(n) * 5000}) for n in range(100, 130))
    site.report("slow", t=1)
    alice = site.caller("alice")
    subscription = alice.subscribe(nodes("slow"), h=True, maxAge="PT1H", maxInt="PT0.1S")
    wait_for(lambda: alice.said(subscription), "a first event")
    site.report("slow", t=2)

    def latest() -> list[str]:
        return [each.value for each in entries(alice.said(subscription)) if "m" in each.attributes]

    wait_for(lambda: "2" in latest(), "the new value")
    result(alice.ask("set", "events", "unsubscribe", id=subscription))


def test_max_age_bounds_the_history_in_an_event(site: Site) -> None:
    for age, count in ((7200, 1), (1800, 2), (60, 3)):
        site.report("meter", count=count, ts=int(time.time()) - age)
    watched = nodes("meter") + tag("f", n="Count")
    recent = site.alice.subscribe(watched, all=True, maxAge="PT1H", req=True)
    unbounded = site.alice.subscribe(watched, all=True, req=True)
    assert site.alice.events(recent, "Count", "3") == ["2", "3"]
    assert site.alice.events(unbounded, "Count", "3") == ["3"]
    only_history = site.alice.subscribe(watched, m=False, h=True)
    site.report("meter", count=4)
    assert site.alice.events(only_history, "Count", "4") == ["4"]


def test_a_statistic_can_trigger(site: Site) -> None:
    publish(site, "kiln", 100)
    subscription = site.alice.subscribe(
        nodes("kiln") + tag("f", n="Temperature, Max", up=50), all=True
    )
    publish(site, "kiln", 20, 120, 160)
    assert site.alice.events(subscription, "Temperature, Max", "160") == ["160"]


def test_going_offline_and_coming_back_are_events(site: Site) -> None:
    publish(site, "shed", 3)
    subscription = site.alice.subscribe(nodes("shed") + tag("f", n="Temperature", by=100))
    site.set_online("shed", False)
    site.set_online("shed", True)
    wait_for(lambda: len(site.alice.said(subscription)) == 2, "two events")
    assert [each.type for each in entries(site.alice.said(subscription))] == ["q", "err", "q"]


def test_the_same_id_replaces_but_only_for_the_same_caller(site: Site) -> None:
    publish(site, "twice", 0)
    other = site.caller("alice")
    for caller, step in ((site.alice, 1), (other, 1), (site.alice, 10)):
        caller.subscribe(nodes("twice") + tag("f", n="Temperature", by=step), id="same")
    publish(site, "twice", 5, 50)
    assert site.alice.events("same", "Temperature", "50") == ["50"]
    assert other.events("same", "Temperature", "50") == ["5", "50"]


@pytest.mark.parametrize("ending", ["unsubscribe", "presence", "bounce"])
def test_the_ends_of_a_subscription(site: Site, ending: str) -> None:
    publish(site, ending, 0)
    leaver, to = site.caller("alice"), site.bridge.jid
    ended = leaver.subscribe(nodes(ending))
    witness = site.alice.subscribe(nodes(ending))
    before = subscriptions(site)
    if ending == "unsubscribe":
        result(leaver.ask("set", "events", "unsubscribe", id=ended))
    elif ending == "presence":
        leaver.user.send(tag("presence", to=to, type="unavailable"))
    else:
        condition = tag("service-unavailable", xmlns="urn:ietf:params:xml:ns:xmpp-stanzas")
        leaver.user.send(
            tag("message", tag("error", condition, type="cancel"), to=to, type="error")
        )
    wait_for(lambda: subscriptions(site) == before - 1, "the subscription to end")
    publish(site, ending, 1)
    site.alice.events(witness, "Temperature", "1")
    leaver.user.sync(to)
    assert leaver.said(ended) == []


def test_the_number_of_subscriptions_is_limited_by_account(site: Site) -> None:
    publish(site, "public-many", 0)
    bob = site.caller("bob")
    asked = [
        tag("subscribe", nodes("public-many"), xmlns=bob.namespace("events"), id=n)
        for n in range(1024)
    ]
    for start in range(0, len(asked), 64):
        for sent in [bob.user.send_iq(bob.to, each, "set") for each in asked[start : start + 64]]:
            result(bob.user.wait_reply(sent))
    refused = site.caller("bob").ask("set", "events", "subscribe", nodes("public-many"), id="more")
    assert error_condition(refused) == "resource-constraint"
    bob.subscribe(nodes("public-many"), id="0")
    site.alice.subscribe(nodes("public-many"))


@pytest.mark.parametrize(
    ("inner", "attributes"),
    [
        (tag("f", n="T", by=-1), {}),
        ("", {"minInt": "soon"}),
        ("", {"minInt": "PT9S", "maxInt": "PT1S"}),
    ],
)
def test_a_bad_subscription_is_refused(site: Site, inner: str, attributes: dict[str, str]) -> None:
    assert (
        site.alice.refusal("set", "events", "subscribe", inner, id="1", **attributes)
        == "bad-request"
    )


def test_subscriptions_survive_our_reconnecting(
    lab: Lab, prosody: Prosody, mosquitto: Mosquitto
) -> None:
    proxy = lab.proxy(prosody.component_port)
    xmpp = {**prosody.component_config("bridge2"), "server": f"127.0.0.1:{proxy.port}"}
    site = Site(lab, prosody, mosquitto, {"xmpp": xmpp})
    publish(site, "remote", 1)
    subscription = site.alice.subscribe(nodes("remote"))
    proxy.cut()
    site.bridge.wait_ready(False)
    publish(site, "remote", 2, 3)
    proxy.restore()
    assert site.alice.events(subscription, "Temperature", "3") == ["3"], "what changed meanwhile"
    publish(site, "remote", 4)
    assert site.alice.events(subscription, "Temperature", "4") == ["3", "4"]


def test_subscriptions_stop_with_the_rights(
    lab: Lab, prosody: Prosody, mosquitto: Mosquitto
) -> None:
    site = Site(lab, prosody, mosquitto, name="bridge3")
    bob = site.caller("bob")
    for device in ("public-a", "public-b"):
        publish(site, device, 0)
    narrowed = site.alice.subscribe(nodes("public-a", "public-b"))
    withdrawn = bob.subscribe(nodes("public-a"))

    tokens = [entry for entry in site.bridge.config["access"] if "token" in entry]
    alice = {"jid": "alice@localhost", "allow": ["read"], "devices": ["public-b"]}
    site.bridge.config["access"] = [*tokens, alice]
    site.bridge.write_config()
    wait_for(lambda: subscriptions(site) == 1, "the access list to be reloaded")
    publish(site, "public-a", 1)
    publish(site, "public-b", 2)
    assert site.alice.events(narrowed, "Temperature", "2") == ["2"]
    bob.user.sync(site.bridge.jid)
    assert bob.said(withdrawn) == []
