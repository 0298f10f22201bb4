"""One function for each row, or group of rows, of the benchmark's table."""

import re
import signal
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rig import (
    DEVICES,
    Gateway,
    Hibridge,
    NodeRed,
    cpu_seconds,
    feed,
    load_command,
    mapping,
)

from harness import LAB_MAPPING, Bridge, Lab, Mosquitto, wait_for
from harness.bridge import TOKEN
from harness.process import Process, memory_mib, program

RATE = 10_000
MESSAGES = 300_000
PROBES = 1000
EVENTS = "urn:nfi:iot:events:1.0"


@dataclass(frozen=True)
class Row:
    measure: str
    unit: str
    hibridge: float
    node_red: float | None = None


def cpu_per_message(gateway: Gateway, broker: Mosquitto, **options: object) -> float:
    """Microseconds, at a steady rate, after a warm-up in which every device appears."""
    feed(gateway, broker, 30_000, rate=RATE, **options)
    before = cpu_seconds(gateway.process)
    feed(gateway, broker, MESSAGES, rate=RATE, **options)
    return (cpu_seconds(gateway.process) - before) / MESSAGES * 1e6


def acknowledged_rate(gateway: Gateway, broker: Mosquitto) -> float:
    started = time.monotonic()
    feed(gateway, broker, 200_000, acknowledged=True)
    return 200_000 / (time.monotonic() - started)


def plain(
    lab: Lab, config: dict[str, Any] | None = None, **shape: Any
) -> tuple[Hibridge, Mosquitto]:
    broker = lab.mosquitto()
    bridge = lab.bridge(config, mapping=mapping(**shape), mqtt=broker)
    return Hibridge(bridge), broker


def intake(lab: Lab, node_red: Path) -> Iterator[Row]:
    def run(gateway: Gateway, broker: Mosquitto) -> list[float]:
        time.sleep(2)  # Start-up is over.
        idle = memory_mib(gateway.process, "VmRSS")
        own = memory_mib(gateway.process, "RssAnon")
        cpu = cpu_per_message(gateway, broker)
        figures = [cpu, memory_mib(gateway.process), idle, own, acknowledged_rate(gateway, broker)]
        gateway.process.stop()
        return figures

    ours = run(*plain(lab))
    broker = lab.mosquitto()
    theirs = run(NodeRed(lab, broker, node_red), broker)
    yield Row("CPU a message, QoS 0", "µs", ours[0], theirs[0])
    yield Row("Memory, 1,000 devices under load", "MiB", ours[1], theirs[1])
    yield Row("Memory, idle", "MiB", ours[2], theirs[2])
    yield Row("Memory, idle, without the program's own pages", "MiB", ours[3], theirs[3])
    yield Row("QoS 1 rate", "messages/s", ours[4], theirs[4])


def zigbee(lab: Lab, _: Path) -> Iterator[Row]:
    broker = lab.mosquitto()
    gateway = Hibridge(lab.bridge({"profiles": ["zigbee2mqtt"]}, mqtt=broker), 6)
    yield Row(
        "CPU a message, Zigbee2MQTT profile, six fields",
        "µs",
        cpu_per_message(gateway, broker, shape="zigbee"),
    )


def folder_bytes(folder: Path) -> int:
    return sum(file.stat().st_blocks * 512 for file in folder.rglob("*") if file.is_file())


def wait_quiet(bridge: Bridge) -> None:
    """Until it has no more compaction to do."""
    before = -1.0
    while (now := cpu_seconds(bridge)) - before > 0.03:
        before = now
        time.sleep(3)


def disk(lab: Lab, _: Path) -> Iterator[Row]:
    gateway, broker = plain(lab, timed=True)
    feed(gateway, broker, 3_000_000, shape="timed", rate=50_000)
    wait_quiet(gateway.process)
    yield Row(
        "Disk a sample, slowly changing",
        "bytes",
        folder_bytes(gateway.process.folder / "data") / 9_000_000,
    )


def rest(lab: Lab, _: Path) -> Iterator[Row]:
    gateway, broker = plain(lab)
    feed(gateway, broker, DEVICES)
    url = gateway.process.url + "/api/v1/devices/sensor-7"
    command = [program("wrk"), "-t1", "-c32", "-d10s", "-H", f"Authorization: Bearer {TOKEN}", url]
    report = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    rate = re.search(r"Requests/sec:\s*([\d.]+)", report)
    if rate is None or "Non-2xx" in report:
        raise RuntimeError(report)
    yield Row("REST reads of one device", "requests/s", float(rate[1]))


def subscription(name: str, device: str, step: float) -> str:
    return (
        f"<subscribe xmlns='{EVENTS}' id='{name}' m='true'>"
        f"<nd id='{device}'/><f n='Temperature' by='{step}'/></subscribe>"
    )


def latency(lab: Lab, _: Path) -> Iterator[Row]:
    """From one client's send to another's receipt, so both servers and both clients count too."""
    broker, server = lab.mosquitto(), lab.prosody()
    bridge = lab.bridge(mapping=mapping(), mqtt=broker, xmpp=server)
    device, user = lab.mqtt_client(broker, "bench0/probe/set"), lab.user(server, "alice")
    device.publish("bench0/probe/state", {"t": 0})
    bridge.rest.wait_field("probe", "Temperature")
    user.iq(bridge.jid, subscription("probe", "probe", 0.5), "set")
    arrived = threading.Event()

    def on_stanza(stanza: Any) -> Any:
        if stanza.name == "message":
            arrived.set()
        return stanza

    user.run(lambda: user.client.add_filter("in", on_stanza))
    device.paho.message_callback_add("bench0/probe/set", lambda *_: arrived.set())

    def p99(send: Callable[[int], object]) -> float:
        times = []
        for number in range(1, PROBES + 1):
            time.sleep(0.01)
            arrived.clear()
            started = time.perf_counter()
            send(number)
            if not arrived.wait(10):
                raise TimeoutError(f"probe {number} was lost")
            times.append((time.perf_counter() - started) * 1000)
        return statistics.quantiles(times, n=100)[98]

    switch = "<set xmlns='urn:nfi:iot:ctr:1.0'><nd id='probe'/><b n='Lamp' v='true'/></set>"
    note = f"<message to='{user.jid}'><body>21.5 °C</body></message>"
    with subprocess.Popen(load_command(broker, 120_000, rate=1000)) as background:
        try:
            wait_for(lambda: bridge.rest.device(f"sensor-{DEVICES - 1}"), "the background load")
            event = p99(lambda n: device.publish("bench0/probe/state", {"t": n}, qos=0, wait=False))
            control = p99(lambda _: user.send_iq(bridge.jid, switch, "set"))
            alone = p99(lambda _: user.send(note))
        finally:
            background.kill()
    yield Row("MQTT publish to XMPP event, p99", "ms", event)
    yield Row("XMPP control to MQTT, p99", "ms", control)
    yield Row("An XMPP message through Prosody with no bridge between, p99", "ms", alone)


def scaling(lab: Lab, _: Path) -> Iterator[Row]:
    def cost(pair: tuple[Hibridge, Mosquitto], **options: object) -> float:
        figure = cpu_per_message(pair[0], pair[1], **options)
        pair[0].process.stop()
        return figure

    def with_history(messages: int) -> tuple[Hibridge, Mosquitto]:
        pair = plain(lab)
        feed(*pair, messages, rate=50_000)
        return pair

    def with_subscriptions(count: int) -> tuple[Hibridge, Mosquitto]:
        broker, server = lab.mosquitto(), lab.prosody()
        gateway = Hibridge(lab.bridge(mapping=mapping(), mqtt=broker, xmpp=server))
        feed(gateway, broker, DEVICES)
        user = lab.user(server, "alice")
        for n in range(count):
            reply = user.iq(gateway.process.jid, subscription(f"s{n}", f"sensor-{n}", 50), "set")
            if reply.get("type") != "result":
                raise RuntimeError(f"subscription {n} was refused")
        return gateway, broker

    base = cost(plain(lab))
    yield Row(
        "Cost with 10,000 devices against 1,000", "×", cost(plain(lab), devices=10_000) / base
    )
    few = cost(plain(lab, families=10), families=10)
    yield Row(
        "Cost with 100 mappings against 10", "×", cost(plain(lab, families=100), families=100) / few
    )
    yield Row(
        "Cost with 200 subscriptions against 20",
        "×",
        cost(with_subscriptions(200)) / cost(with_subscriptions(20)),
    )
    yield Row(
        "Cost with 10 million stored samples against 1 million",
        "×",
        cost(with_history(3_300_000)) / base,
    )


def large(lab: Lab, _: Path) -> Iterator[Row]:
    gateway, broker = plain(lab)
    feed(gateway, broker, 2_000_000, devices=100_000, rate=20_000)
    yield Row("Memory, 100,000 devices under load", "MiB", memory_mib(gateway.process))
    for _round in range(8):
        feed(gateway, broker, 4_000_000, devices=100_000, rate=80_000)
    gateway.process.kill()
    started = time.monotonic()
    gateway.process.start()
    yield Row(
        "Ready after kill -9, 100,000 devices, 102 million samples", "s", time.monotonic() - started
    )


def cluster(lab: Lab, _: Path) -> Iterator[Row]:
    """Two replicas and three NATS servers."""
    servers, broker = lab.nats(3), lab.mosquitto()
    urls = [server.url for server in servers]
    holder, follower = (
        lab.bridge({"cluster": {"nats": urls, "replica": name}}, mapping=mapping(), mqtt=broker)
        for name in ("first", "second")
    )
    feed(Hibridge(follower), broker, 30_000, rate=RATE)
    parts: dict[str, Sequence[Process]] = {
        "the holder": [holder],
        "another replica": [follower],
        "three NATS servers": servers,
    }
    before = {name: sum(map(cpu_seconds, processes)) for name, processes in parts.items()}
    feed(Hibridge(follower), broker, MESSAGES, rate=RATE)
    for name, processes in parts.items():
        spent = sum(map(cpu_seconds, processes)) - before[name]
        yield Row(f"Cluster: CPU a message, {name}", "µs", spent / MESSAGES * 1e6)
    yield Row("Cluster: memory of a replica", "MiB", max(map(memory_mib, (holder, follower))))
    log = holder.rest.metric("hibridge_cluster_log_bytes")
    yield Row("Cluster: log a message", "bytes", log / (MESSAGES + 30_000))
    yield Row("Cluster: QoS 1 rate", "messages/s", acknowledged_rate(Hibridge(follower), broker))
    holder.kill()
    started = time.monotonic()
    feed(Hibridge(follower), broker, 1, acknowledged=True)
    yield Row("Cluster: intake resumes after the holder's kill -9", "s", time.monotonic() - started)


def takeover(lab: Lab, loss: int, stream: str) -> float:
    """Seconds from the loss of the holder and of the stream's leader until intake resumes."""
    servers, broker = lab.nats(3), lab.mosquitto()
    mqtt, urls = lab.mqtt_client(broker), [server.url for server in servers]
    holder, follower = (
        lab.bridge({"cluster": {"nats": urls, "replica": name}}, mapping=LAB_MAPPING, mqtt=broker)
        for name in ("first", "second")
    )
    wait_for(lambda: holder.rest.metric("hibridge_cluster_holder") == 1, "the first to hold")
    mqtt.publish("lab/desk/json", {"count": 0})
    follower.rest.wait_field("desk", "Count", 0)
    leader = servers[0].stream(stream)["cluster"]["leader"]
    holder.signal(loss)
    next(server for server in servers if server.folder.name == leader).signal(loss)
    started = time.monotonic()
    mqtt.publish("lab/desk/json", {"count": 1})
    follower.rest.wait_field("desk", "Count", 1)
    return time.monotonic() - started


def failover(lab: Lab, _: Path) -> Iterator[Row]:
    """A frozen process closes no connection, like a machine that has lost its power."""
    for how, loss in (("killed", signal.SIGKILL), ("frozen", signal.SIGSTOP)):
        seconds = []
        for stream in ("hibridge_main", "KV_hibridge_main") * 5:
            with Lab(lab.subfolder("run")) as run:
                seconds.append(takeover(run, loss, stream))
        for name, pick in (("least", min), ("median", statistics.median), ("most", max)):
            yield Row(f"Takeover, holder and NATS leader {how}: {name}", "s", pick(seconds))


MEASURES = {
    each.__name__: each
    for each in (intake, zigbee, disk, latency, rest, scaling, large, cluster, failover)
}
