"""Replicas as resources of one XMPP account."""

import pytest

from harness import Lab, wait_for
from harness.bridge import ACCESS
from xmpp_devices import Thermostat, now

LONG = 90


def replicas(lab: Lab, server, jid, sections, config=None):
    (nats,) = lab.nats(1)
    common = {"xmpp": server.client_config() | {"jid": jid}, **(config or {})}
    started = [
        lab.bridge({"cluster": {"nats": [nats.url], **section}, **common}, ready=False)
        for section in sections
    ]
    for each in started:
        each.wait_ready(timeout=LONG)
    return started


def priorities(user):
    """Of the bridge's resources that are available."""
    latest = {each.get("from"): each for each in user.presences()}
    return {
        jid.removeprefix("bridge@localhost/"): int(presence.findtext("{*}priority") or 0)
        for jid, presence in latest.items()
        if jid.startswith("bridge@localhost/") and presence.get("type") is None
    }


def report(user, to, value):
    field = f"<q n='Power' v='{value}' u='W' m='true'/>"
    user.send(
        f"<message to='{to}'><ts xmlns='urn:nf:iot:sd:1.0' v='{now()}'>{field}</ts></message>"
    )


@pytest.mark.parametrize("kind", ["prosody", "ejabberd"])
def test_the_holder_takes_messages_and_mirrors_remotes(lab: Lab, kind):
    server = getattr(lab, kind)()
    thermostat = Thermostat(lab, server, "thermostat")
    remotes = [{"jid": thermostat.user.bare, "id": "hall"}, {"jid": "bridge@localhost"}]
    sections = [{"replica": name} for name in "ab"]
    started = replicas(lab, server, "bridge@localhost", sections, {"remotes": remotes})
    bridges = dict(zip("ab", started, strict=True))
    admin = lab.user(server, "admin")
    admin.send("<presence type='subscribe' to='bridge@localhost'/>")
    wait_for(lambda: sorted(priorities(admin).values()) == [-1, 0], "one holder", LONG)
    follower, holder = sorted("ab", key=priorities(admin).get)

    bridges[follower].rest.wait_field("hall", "Temperature", 20.5)
    assert bridges[follower].rest.control("hall", {"Setpoint": 22}).ok
    report(admin, f"bridge@localhost/{follower}", 7)
    for each in started:
        each.rest.wait_field("admin@localhost", "Power", 7)

    bridges[holder].stop()
    wait_for(lambda: priorities(admin) == {follower: 0}, "the lease to move", LONG)
    wait_for(lambda: thermostat.subscription[0] == f"bridge@localhost/{follower}")
    thermostat.fire(18.0)
    bridges[follower].rest.wait_field("hall", "Temperature", 18.0)
    devices = bridges[follower].rest.json("/api/v1/devices")["devices"]
    assert [each["id"] for each in devices] == ["admin@localhost", "hall"]


def test_shards_given_one_resource_share_the_account_and_its_reports(lab: Lab):
    server = lab.prosody()
    shards = [{"name": "north"}, {"name": "south", "devices": ["reporter@*"]}]
    sections = [{"replica": "a", "shard": each["name"], "shards": shards} for each in shards]
    access = [*ACCESS, {"jid": "reporter@localhost", "allow": ["report"]}]
    _, south = replicas(lab, server, "bridge@localhost/main", sections, {"access": access})
    alice = lab.user(server, "alice")
    alice.send("<presence type='subscribe' to='bridge@localhost'/>")
    outcomes = [{"main": -1, "main-north.a": 0}, {"main": 0, "main-south.a": -1}]
    wait_for(lambda: priorities(alice) in outcomes, "both shards", LONG)
    report(lab.user(server, "reporter"), "bridge@localhost", 9)
    south.rest.wait_field("reporter@localhost", "Power", 9)
