"""Numbered samples through crashes, cuts and floods.

`HIBRIDGE_KILLS=100` makes the long run, and `HIBRIDGE_SEED` repeats one.
`HIBRIDGE_FLOOD` sets the size of the flood; a large one needs a release build.
"""

import os
import random
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from typing import Any

import pytest

from harness import LAB_MAPPING, Lab, Mosquitto, MqttClient, wait_for
from harness.process import memory_mib
from harness.samples import counts

VERSIONS = ["3.1.1", 5]
KILLS = int(os.environ.get("HIBRIDGE_KILLS", "4"))
INVENTED = [("t", b"1"), ("status", b"down")]


def behind_proxy(lab: Lab, broker: Mosquitto, **settings: object) -> tuple[Any, Any]:
    proxy = lab.proxy(broker.port)
    brokers = [{"url": f"mqtt://{proxy.address}", **settings}]
    return lab.bridge({"mqtt": brokers}, mapping=LAB_MAPPING), proxy


def send(mqtt: MqttClient, numbers: Iterable[int]) -> None:
    """Samples with no time of their own, so that only the link can tell a redelivery."""
    for number in numbers:
        mqtt.publish("lab/meter/json", {"count": number}, wait=False)
    mqtt.settled()


def assert_each_once(bridge: Any, mqtt: MqttClient, total: int) -> None:
    send(mqtt, [total])
    bridge.rest.wait_field("meter", "Count", total)
    assert counts(bridge, "meter") == list(range(total + 1))


@contextmanager
def steady_samples(mqtt: MqttClient) -> Iterator[Iterator[int]]:
    """Send numbered samples for as long as the block lasts. The counter then has their total."""
    numbers, done = count(), threading.Event()

    def keep_sending() -> None:
        while not done.wait(0.002):
            mqtt.publish("lab/meter/json", {"count": next(numbers)}, wait=False)

    with ThreadPoolExecutor() as pool:
        sender = pool.submit(keep_sending)
        try:
            yield numbers
        finally:
            done.set()
        sender.result()


def flood(broker: Mosquitto, messages: Iterable[tuple[str, bytes]]) -> None:
    """QoS 0, faster than a client library goes. Returns once the broker has read them all."""
    packets = bytearray(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
    for topic, payload in messages:
        packets += bytes([0x30, 2 + len(topic) + len(payload), 0, len(topic)])
        packets += topic.encode() + payload
    with socket.create_connection(("127.0.0.1", broker.open_port)) as connection:
        connection.sendall(packets + b"\xe0\x00")
        while connection.recv(64):
            pass


@pytest.mark.parametrize("version", VERSIONS)
def test_kills_at_random_moments_lose_and_double_nothing(lab: Lab, version: object) -> None:
    seed = int(os.environ.get("HIBRIDGE_SEED") or random.randrange(10**6))
    print(f"HIBRIDGE_SEED={seed}")
    moments = random.Random(seed)
    broker = lab.mosquitto()
    bridge = lab.bridge({"mqtt": [{"url": broker.url, "version": version}]}, mapping=LAB_MAPPING)
    mqtt = lab.mqtt_client(broker)
    with steady_samples(mqtt) as numbers:
        for _ in range(KILLS):
            time.sleep(moments.uniform(0, 0.25))
            bridge.kill()
            bridge.start(ready=False)
    assert_each_once(bridge, mqtt, next(numbers))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("crash", [True, False])
def test_samples_whose_acknowledgements_were_lost_count_once(
    lab: Lab, version: object, crash: bool
) -> None:
    broker = lab.mosquitto()
    bridge, proxy = behind_proxy(lab, broker, version=version)
    mqtt = lab.mqtt_client(broker)
    send(mqtt, range(100))
    wait_for(lambda: proxy.sent.count(b"\x40\x02") >= 100, "the acknowledgements")
    proxy.stall(downstream=False)
    send(mqtt, range(100, 110))
    bridge.rest.wait_field("meter", "Count", 109)
    # A webhook is answered once all before it is durable.
    assert bridge.rest.post("/ingest/lab/fence", {"t": 1}).ok
    if crash:
        bridge.kill()
    proxy.cut()
    proxy.restore()
    if crash:
        bridge.start()
    assert_each_once(bridge, mqtt, 110)
    assert bridge.rest.metric("hibridge_dropped_total", reason="redelivered") == 10


def test_what_cannot_be_written_stays_with_the_broker(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=broker)
    bridge.limit_files(0)
    mqtt = lab.mqtt_client(broker)
    send(mqtt, range(200))
    bridge.rest.wait_field("meter", "Count", 199)
    bridge.wait_ready(False)
    bridge.kill()
    assert_each_once(bridge.start(), mqtt, 200)


def test_a_restarted_broker_delivers_what_it_kept(lab: Lab) -> None:
    broker = lab.mosquitto(persistence=True)
    bridge, proxy = behind_proxy(lab, broker)
    mqtt = lab.mqtt_client(broker)
    send(mqtt, range(50))
    proxy.cut(refuse=True)
    bridge.wait_ready(False)
    send(mqtt, range(50, 1500))
    broker.restart()
    proxy.restore()
    assert_each_once(bridge, lab.mqtt_client(broker), 1500)


def test_a_broker_that_lost_the_session_is_subscribed_to_again(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = lab.bridge(mapping=LAB_MAPPING, mqtt=broker)
    lab.mqtt_client(broker).publish("lab/a/json", {"count": 1, "state": "OFF"})
    bridge.rest.wait_field("a", "Count", 1)
    broker.kill()
    bridge.wait_ready(False)
    assert bridge.rest.control("a", {"Lamp": True}).status_code == 503

    broker.start()
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    bridge.wait_ready()
    # The same bytes under the same packet id, and yet a new sample.
    mqtt.publish("lab/a/json", {"count": 1, "state": "OFF"})
    wait_for(lambda: len(bridge.rest.history("a", field="Count")) == 2, "the second sample")
    assert mqtt.settled() == []


def test_a_silent_broker_is_noticed_and_gets_no_late_command(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge, proxy = behind_proxy(lab, broker, keep_alive="2s")
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    mqtt.publish("lab/a/json", {"state": "OFF"})
    bridge.rest.wait_field("a", "Lamp")
    proxy.stall()
    reply = bridge.rest.control("a", {"Lamp": True})
    assert (reply.status_code, "nothing was sent" in reply.text) == (503, True)
    bridge.wait_log("the broker does not answer")
    send(mqtt, range(20))

    proxy.restore()
    assert_each_once(bridge, mqtt, 20)
    assert mqtt.settled() == []


def test_a_command_whose_receipt_was_lost_is_not_sent_again(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge, proxy = behind_proxy(lab, broker)
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    mqtt.publish("lab/a/json", {"state": "OFF"})
    bridge.rest.wait_field("a", "Lamp")
    proxy.slow(delay=0.5)
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(bridge.rest.control, "a", {"Lamp": True})
        mqtt.wait("lab/a/set")
        proxy.cut()
        assert reply.result().status_code == 504
    proxy.restore()
    assert_each_once(bridge, mqtt, 0)
    assert len(mqtt.settled()) == 1


def test_a_flood_and_invented_ids_take_bounded_memory_and_starve_no_one(lab: Lab) -> None:
    broker = lab.mosquitto()
    bridge = lab.bridge({"limits": {"devices": 100}}, mapping=LAB_MAPPING, mqtt=broker)
    mqtt = lab.mqtt_client(broker, "lab/+/set")
    mqtt.publish("lab/meter/json", {"state": "OFF"})
    bridge.rest.wait_field("meter", "Lamp")
    before = memory_mib(bridge)
    size = int(os.environ.get("HIBRIDGE_FLOOD", "20000"))
    loud = [("lab/loud/t", b"21.5")] * size
    invented = [(f"lab/{n}/{leaf}", word) for n in range(size) for leaf, word in INVENTED]
    with steady_samples(mqtt) as numbers, ThreadPoolExecutor() as pool:
        flooding = pool.submit(flood, broker, loud + invented)
        bridge.rest.wait_field("loud", "Temperature")
        assert bridge.rest.control("meter", {"Lamp": True}).ok
        flooding.result()
    assert_each_once(bridge, mqtt, next(numbers))
    assert len(bridge.rest.json("/api/v1/devices", limit=1000)["devices"]) == 100
    assert bridge.rest.metric("hibridge_dropped_total", stage="hub") >= size - 100
    assert memory_mib(bridge) - before < 32
