"""Replicas and shards on real NATS servers."""

import shutil
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from harness import LAB_MAPPING, Reply, hibridge, wait_for
from harness.certificates import Certificate

HOT = {"name": "hot", "devices": ["oven*"], "field": "Temperature", "above": "50 °C"}
LONG = 60


def replica(lab, servers, name, broker, cluster=None, config=None, **options):
    section = {"nats": [each.url for each in servers], "replica": name, **(cluster or {})}
    config = {"cluster": section, "monitors": [HOT], **(config or {})}
    return lab.bridge(config, mapping=LAB_MAPPING, mqtt=broker, ready=False, **options)


def ready(*replicas):
    for each in replicas:
        wait_for(lambda each=each: answers(each, "/readyz"), "a replica to be ready", LONG)
    return replicas


def answers(bridge, path):
    # Taking over a snapshot restarts the daemon.
    try:
        return bridge.rest.get(path).ok
    except OSError:
        return False


def holder(*replicas):
    def subscribed(bridge):
        links = bridge.rest.json("/api/v1/status")["links"]
        return any(link["name"].startswith("mqtt") and link["up"] for link in links)

    return wait_for(
        lambda: next((each for each in replicas if subscribed(each)), None), "a holder", LONG
    )


def counts(bridge, device):
    return sorted(sample["value"] for sample in bridge.rest.history(device, field="Count"))


def alarm_log(bridge):
    wait_for(lambda: answers(bridge, "/api/v1/log"), "the holder to answer", LONG)
    events = bridge.rest.json("/api/v1/log", monitor="hot")["events"]
    return [(event["device"], event["state"]) for event in reversed(events)]


def test_a_server_and_a_replica_die_under_load(lab):
    servers, broker = lab.nats(3), lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    pair = ready(*(replica(lab, servers, name, broker, {"log_size": "20 kB"}) for name in "ab"))
    first = holder(*pair)
    (second,) = set(pair) - {first}
    sent, done = [], threading.Event()

    def load():
        while not done.is_set():
            # No payload time, so nothing but the session's own notes can tell a redelivery.
            mqtt.publish("lab/oven/json", {"count": len(sent), "t": 20 if len(sent) < 100 else 60})
            sent.append(len(sent))
            time.sleep(0.01)

    publisher = threading.Thread(target=load)
    publisher.start()
    try:
        wait_for(lambda: second.rest.fields("oven").get("Count", {}).get("value", 0) > 95, "load")
        leader = servers[0].stream("hibridge_main")["cluster"]["leader"]
        (doomed,) = (each for each in servers if each.folder.name == leader)
        doomed.kill()
        first.kill()
        holder(second)
        mark = len(sent)
        wait_for(
            lambda: second.rest.fields("oven")["Count"]["value"] > mark + 20, "more load", LONG
        )
    finally:
        done.set()
        publisher.join()

    survivor = next(each for each in servers if each is not doomed)
    wait_for(
        lambda: survivor.stream("hibridge_main")["state"]["first_seq"] > 1, "a trimmed log", LONG
    )
    third = replica(lab, servers, "c", broker)
    for each in ready(second, first.start(ready=False), third):
        each.rest.wait_field("oven", "Count", sent[-1])
        assert counts(each, "oven") == sent
        assert alarm_log(each) == [("oven", "raised")]
    assert "fetching the snapshot" in third.logs


def test_a_replica_catches_up_while_a_server_is_silent(lab):
    servers, broker = lab.nats(3), lab.mosquitto()
    first = holder(*ready(replica(lab, servers, "a", broker)))
    for value in range(150):
        assert first.rest.post("/ingest/lab/desk", {"t": value}).ok
    # One that leads nothing, if there is one, which spares the test an election.
    streams = [servers[0].stream(f"{kind}hibridge_main") for kind in ("", "KV_", "OBJ_")]
    leaders = [stream["cluster"]["leader"] for stream in streams]
    silent = min(servers, key=lambda each: leaders.count(each.folder.name))
    # It closes no connection, so the other servers go on passing it a share of the reads.
    silent.signal(signal.SIGSTOP)
    joiner = replica(lab, [each for each in servers if each is not silent], "b", broker)
    joiner.rest.wait_field("desk", "Temperature", 149)


def test_a_paused_holder_does_not_act_again(lab):
    servers, broker, hook = lab.nats(), lab.mosquitto(), lab.http_mock()
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    hook.routes["/alarm"] = Reply()
    config = {"notify": [{"webhook": {"url": hook.url + "/alarm"}}]}
    pair = ready(*(replica(lab, servers, name, broker, config=config) for name in "ab"))
    first = holder(*pair)
    (second,) = set(pair) - {first}
    mqtt.publish("lab/oven/json", {"count": 0, "t": 20})
    second.rest.wait_field("oven", "Count", 0)
    assert second.rest.control("oven", {"Lamp": True}).ok
    assert second.rest.post("/ingest/lab/posted", {"t": 5}).ok
    first.rest.wait_field("posted", "Temperature", 5)

    first.signal(signal.SIGSTOP)
    mqtt.publish("lab/oven/json", {"count": 1, "t": 60})
    assert second.rest.control("oven", {"Lamp": False}).status_code in (503, 504)
    holder(second)
    hook.wait("/alarm")
    first.signal(signal.SIGCONT)
    first.wait_log("is over")
    mqtt.publish("lab/oven/json", {"count": 2, "t": 20})
    for each in pair:
        each.rest.wait_field("oven", "Count", 2)
        assert counts(each, "oven") == [0, 1, 2]
    assert [request.json["state"] for request in hook.wait("/alarm", 2)] == ["raised", "cleared"]
    assert [message.json for message in mqtt.settled("lab/+/set")] == [{"state": "ON"}]


def test_a_holder_whose_store_fails_yields_the_lease(lab):
    servers, broker = lab.nats(), lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    first = holder(*ready(replica(lab, servers, "a", broker)))
    (second,) = ready(replica(lab, servers, "b", broker))
    mqtt.publish("lab/oven/json", {"count": 0, "t": 60})
    wait_for(lambda: first.rest.metric("hibridge_alarms") == 1, "the alarm")

    first.limit_files(4096)
    mqtt.publish("lab/oven/json", {"count": 1})
    holder(second)
    mqtt.publish("lab/oven/json", {"count": 2})
    second.rest.wait_field("oven", "Count", 2)
    assert [each.rest.metric("hibridge_alarms") for each in (first, second)] == [0, 1]

    first.limit_files()
    for each in ready(first, second):
        each.rest.wait_field("oven", "Count", 2)
        assert counts(each, "oven") == [0, 1, 2]
        assert alarm_log(each) == [("oven", "raised")]


def test_a_reading_under_way_at_sigterm_is_exported(lab):
    """The only replica stops, so no other remembers what the export has yet to see."""
    (server,), broker, sink = lab.nats(), lab.mosquitto(), lab.http_mock()
    sink.routes["/in"] = Reply()
    proxy = lab.proxy(server.port)
    nats, export = [f"nats://{proxy.address}"], {"http": [{"url": f"{sink.url}/in"}]}
    bridge = holder(*ready(replica(lab, [], "a", broker, {"nats": nats}, {"export": export})))

    with ThreadPoolExecutor(1) as sender:
        proxy.slow(0.05)
        posted = sender.submit(bridge.rest.post, "/ingest/lab/latecomer", {"t": 7})
        wait_for(lambda: b"latecomer" in proxy.sent, "the record to reach NATS")
        assert bridge.stop() == 0
        assert posted.result().ok
    proxy.restore()
    bridge.start()
    assert [row["value"] for row in sink.wait("/in")[0].json["readings"]] == [7]


def test_trimming_sweeps_up_a_broken_upload(lab):
    (server,), broker = lab.nats(), lab.mosquitto()
    holder(*ready(replica(lab, [server], "a", broker, {"log_size": "4 kB"})))

    def subjects():
        return server.stream("OBJ_hibridge_main")["state"].get("num_subjects")

    # What a holder leaves when it dies in an upload: a chunk that no object names.
    with socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(b"CONNECT {}\r\nPUB $O.hibridge_main.C.broken 1\r\nx\r\n")
        wait_for(lambda: subjects() == 1, "the chunk to be stored")
    lab.mqtt_client(broker).publish("lab/desk/json", {"label": "x" * 5000})
    wait_for(lambda: server.stream("hibridge_main")["state"]["first_seq"] > 1, "a trimmed log")
    assert subjects() == 2, "the chunks of one snapshot, and its description"


def test_a_broken_edit_of_the_mappings_stops_no_takeover(lab):
    servers, broker = lab.nats(), lab.mosquitto()
    first = holder(*ready(replica(lab, servers, "a", broker)))
    (second,) = ready(replica(lab, servers, "b", broker))
    second.write("mapping.yaml", "mappings: [")
    assert first.stop() == 0
    holder(second)
    assert second.rest.post("/ingest/lab/desk", {"t": 5}).ok
    wait_for(lambda: second.rest.metric("hibridge_mappings_broken") == 1, "the edit to be reported")


def test_a_replica_that_could_not_take_over_does_not_start(lab):
    cluster = {"nats": [each.url for each in lab.nats()], "replica": "a"}
    sound = lab.bridge({"cluster": cluster})
    config = {"cluster": {**cluster, "replica": "b"}, "notify": [{"jid": "alice@localhost"}]}
    refusal = hibridge("run", "--config", lab.bridge(config, start=False).config_file)
    assert refusal.returncode == 1
    assert "needs the `xmpp` section" in refusal.stderr
    assert sound.rest.metric("hibridge_cluster_holder") == 1


def test_without_a_quorum_reads_say_so_and_intake_waits(lab):
    servers, broker = lab.nats(3), lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    (bridge,) = ready(replica(lab, servers, "a", broker))
    holder(bridge)
    mqtt.publish("lab/desk/json", {"count": 0})
    bridge.rest.wait_field("desk", "Count", 0)
    assert "stale" not in bridge.rest.device("desk")

    for server in servers[1:]:
        server.kill()
    mqtt.publish("lab/desk/json", {"count": 1})
    wait_for(
        lambda: bridge.rest.device("desk").get("stale"), "the replica to know that it may be stale"
    )
    assert bridge.rest.get("/api/v1/devices").headers["Hibridge-Stale"] == "true"
    assert bridge.rest.get("/readyz?links=ignore").ok
    bridge.wait_ready(False)
    assert bridge.rest.post("/ingest/lab/desk", {"t": 1}).status_code == 503
    assert counts(bridge, "desk") == [0]

    for server in servers[1:]:
        server.start()
    bridge.rest.wait_field("desk", "Count", 1, LONG)
    ready(bridge)
    assert counts(bridge, "desk") == [0, 1]


def test_a_single_store_seeds_a_cluster_over_tls_with_a_login(lab):
    pair = Certificate.create(lab.subfolder("tls"), "localhost", "127.0.0.1")
    options = f'tls {{ cert_file: "{pair.cert}", key_file: "{pair.key}" }}\nauthorization {{ user: bridge, password: open-sesame }}'
    servers, broker = lab.nats(options=options), lab.mosquitto()
    login = {"username": "bridge", "password": "open-sesame", "ca_file": pair.cert}
    mqtt = lab.mqtt_client(broker)
    seed, outsider = (lab.bridge(mapping=LAB_MAPPING, mqtt=broker) for _ in range(2))
    mqtt.publish("lab/desk/json", {"count": 0})
    for each in (seed, outsider):
        each.rest.wait_field("desk", "Count", 0)
        each.stop()
        each.config["cluster"] = {"nats": [servers[0].url], "replica": each.folder.name, **login}
    # This waits in the session of the single bridge, which the cluster takes over.
    mqtt.publish("lab/desk/json", {"count": 1})
    ready(seed.start(ready=False))
    (joiner,) = ready(replica(lab, servers, "b", broker, login))
    joiner.rest.wait_field("desk", "Count", 1)
    assert counts(joiner, "desk") == [0, 1]

    outsider.start(ready=False).wait_log("not this cluster's")
    assert not outsider.rest.get("/readyz?links=ignore").ok
    assert counts(outsider, "desk") == [0]
    wrong = replica(lab, servers, "c", broker, {**login, "password": "guess-work"})
    wrong.wait_log("authorization violation")
    assert "guess-work" not in wrong.logs

    assert seed.stop() == 0
    holder(joiner)
    mqtt.publish("lab/desk/json", {"count": 2})
    joiner.rest.wait_field("desk", "Count", 2)


def test_a_replica_seeds_the_cluster_anew_when_nats_has_lost_its_data(lab):
    (server,), broker = lab.nats(), lab.mosquitto()
    mqtt = lab.mqtt_client(broker)
    (bridge,) = ready(replica(lab, [server], "a", broker))
    for count in range(5):
        mqtt.publish("lab/oven/json", {"count": count, "t": 20})
        bridge.rest.wait_field("oven", "Count", count)

    server.kill()
    shutil.rmtree(server.folder / "jetstream")
    mqtt.publish("lab/oven/json", {"count": 5, "t": 60})
    server.start()
    bridge.wait_log("with this store's data")
    (joiner,) = ready(replica(lab, [server], "b", broker))
    for each in (bridge, joiner):
        each.rest.wait_field("oven", "Count", 5, LONG)
        assert counts(each, "oven") == list(range(6))
    wait_for(lambda: alarm_log(joiner) == [("oven", "raised")], "the alarm")


SHARDS = [{"name": "ovens", "devices": ["oven-a*"]}, {"name": "east"}, {"name": "west"}]
DEVICES = ["oven-a", *(f"oven-{n}" for n in range(12))]


@pytest.fixture(scope="module")
def shards(module_lab, mosquitto):
    servers = module_lab.nats()
    names = [shard["name"] for shard in SHARDS]
    replicas = ready(
        *(
            replica(module_lab, servers, name, mosquitto, {"shard": name, "shards": SHARDS})
            for name in names
        )
    )
    mqtt = module_lab.mqtt_client(mosquitto)
    for each in replicas:
        holder(each)
    for number, device in enumerate(DEVICES):
        mqtt.publish(f"lab/{device}/json", {"count": number, "t": 60})
    return replicas


def pages(bridge, path, key):
    items, query = [], {}
    while True:
        page = bridge.rest.json(path, limit=5, **query)
        items += page[key]
        if not (cursor := page["next"]):
            return items
        query = {"cursor": cursor}


def test_each_device_is_kept_once_and_served_by_every_shard(shards):
    for each in shards:
        for number, device in enumerate(DEVICES):
            each.rest.wait_field(device, "Count", number)
            assert counts(each, device) == [number]
        assert [device["id"] for device in pages(each, "/api/v1/devices", "devices")] == sorted(
            DEVICES
        )
        assert each.rest.with_token("wrong").get("/api/v1/devices/oven-1").status_code == 401
    kept = [each.rest.metric("hibridge_samples_total") / 2 for each in shards]
    assert kept[0] == 1
    assert min(kept) > 0
    assert sum(kept) == len(DEVICES)
    wait_for(
        lambda: (
            sorted(alarm["device"] for alarm in pages(shards[0], "/api/v1/alarms", "alarms"))
            == sorted(DEVICES)
        ),
        "one alarm for each device",
    )


@pytest.mark.parametrize("name", ["devices", "alarms", "log"])
def test_a_merged_list_refuses_other_methods(shards, name):
    for method in "POST", "DELETE", "PATCH":
        assert shards[0].rest.request(method, f"/api/v1/{name}").status_code == 405


def test_closed_streams_free_their_places_on_other_shards(lab):
    servers, broker = lab.nats(), lab.mosquitto()
    sections = {name: {"shard": name, "shards": SHARDS[:2]} for name in ("ovens", "east")}
    replicas = ready(*(replica(lab, servers, name, broker, it) for name, it in sections.items()))
    ovens, east = (holder(each).rest for each in replicas)

    def status(rest):
        with rest.get("/api/v1/events", stream=True) as reply:
            return reply.status_code

    with ExitStack() as streams:
        # Each takes two of the 128 places on every shard.
        for _ in range(64):
            streams.enter_context(east.get("/api/v1/events", stream=True))
        assert status(ovens) == 429
    wait_for(lambda: status(ovens) == 200, "room for a stream", timeout=20)


def test_control_webhooks_and_live_data_cross_shards(shards, mqtt):
    east = shards[1].rest
    assert east.control("oven-a", {"Lamp": True}).ok
    assert [message.topic for message in mqtt.settled("lab/+/set")] == ["lab/oven-a/set"]
    with east.get("/api/v1/events?device=oven-a", stream=True) as reply:
        assert east.post("/ingest/lab/oven-a", {"t": 10}).ok
        assert east.fields("oven-a")["Temperature"]["value"] == 10
        names = (line for line in reply.iter_lines(chunk_size=None) if line.startswith(b"event: "))
        assert {next(names), next(names)} == {b"event: reading", b"event: alarm"}

    shards[0].stop()
    assert east.get("/api/v1/devices").status_code == 503
    assert east.get("/api/v1/devices/oven-a").status_code == 503
