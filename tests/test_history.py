"""History over REST, retention, and the aggregate interfaces."""

import csv
import io
import random
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from harness import Bridge, Lab, wait_for

MAPPING = """
mappings:
  - name: station
    device: "{id}"
    interfaces: [sensor:temperature, meter:electricity, sensor:windDirection]
    statistics:
      period: 1h
      functions: [min, max, mean, average, median, stdDev, sum, consumption, history]
    read:
      - webhook: station/{id}
        time: $.ts
        fields:
          Temperature: { path: $.t, unit: °C }
          Energy: { path: $.e, unit: kWh }
          Power: { path: $.p, unit: W }
          Wind, Direction: { path: $.w, unit: ° }
          Count: { path: $.count, type: int64 }
          Label: { path: $.label, type: string }
"""
# A whole minute, ten minutes ago.
START = int(time.time()) // 60 * 60 - 600


@pytest.fixture(scope="module")
def bridge(module_lab: Lab) -> Bridge:
    return module_lab.bridge(mapping=MAPPING)


def report(bridge: Bridge, device: str, second: float | None, **values: object) -> None:
    stamp = {} if second is None else {"ts": iso(second)}
    reply = bridge.rest.post(f"/ingest/station/{device}", {**values, **stamp})
    assert reply.ok, reply.text


def iso(second: float) -> str:
    return datetime.fromtimestamp(START + second, UTC).isoformat().replace("+00:00", "Z")


def values(bridge: Bridge, device: str, **query: object) -> list[object]:
    return [sample["value"] for sample in bridge.rest.history(device, **query)]


def figures(bridge: Bridge, device: str, field: str) -> dict[str, object]:
    return {
        name.removeprefix(f"{field}, "): each["value"]
        for name, each in bridge.rest.fields(device).items()
        if name.startswith(f"{field}, ")
    }


def test_pages_hold_each_sample_once_and_oldest_first(bridge: Bridge) -> None:
    for second in (3, 0, 4, 1, 2, 2):
        report(bridge, "paged", second, t=20 + second, count=2**63 - 1 - second)
    whole = bridge.rest.json("/api/v1/devices/paged/history")
    assert whole["next"] is None
    assert whole["samples"][:2] == [
        {"field": "Temperature", "time": iso(0), "value": 20, "unit": "°C"},
        {"field": "Count", "time": iso(0), "value": 2**63 - 1, "unit": None},
    ]
    assert len(whole["samples"]) == 10
    for limit in (1, 3, 10):
        assert bridge.rest.history("paged", limit=limit) == whole["samples"]
    assert values(bridge, "paged", field="Temperature", to=iso(3), **{"from": iso(1)}) == [
        21,
        22,
        23,
    ]
    assert len(values(bridge, "paged", field=["Temperature", "Count"])) == 10
    assert values(bridge, "paged", field="Other") == []
    blank = bridge.rest.get("/api/v1/devices/paged/history?field=&from=&to=&limit=&cursor=")
    assert blank.json() == whole
    unescaped = bridge.rest.get(f"/api/v1/devices/paged/history?from={iso(4)[:-1]}+00:00")
    assert unescaped.json()["samples"] == whole["samples"][-2:]


@pytest.mark.parametrize("name", ["from", "to", "limit", "cursor", "step", "points", "format"])
def test_a_bad_parameter_is_named(bridge: Bridge, name: str) -> None:
    report(bridge, "any", 0, t=1)
    reply = bridge.rest.get("/api/v1/devices/any/history", params={name: "0"})
    assert reply.status_code == 400
    assert f"`{name}`" in reply.json()["detail"]


def test_history_needs_the_right_to_read_the_device(lab: Lab) -> None:
    narrow = {"token": "narrow-0123456789abcdef", "allow": ["read"], "devices": ["public-*"]}
    bridge = lab.bridge(mapping=MAPPING, start=False)
    bridge.config["access"] = [*bridge.config["access"], narrow]
    report(bridge.start(), "private", 0, t=1)
    for query in ("", "?format=csv", "?points=5"):
        path = f"/api/v1/devices/private/history{query}"
        assert bridge.rest.get(path).status_code == 200
        assert bridge.rest.with_token(str(narrow["token"])).get(path).status_code == 404
        assert bridge.rest.with_token(None).get(path).status_code == 401


def test_downsampling_keeps_peaks_and_north(bridge: Bridge) -> None:
    for second, t, w in ((0, 10, 350), (20, 50, 10), (59, 12, 0), (180, 7, 90)):
        report(bridge, "chart", second, t=t, w=w, label=f"at {second}")
    rows = bridge.rest.history("chart", field="Temperature", step="1m")
    assert [(r["time"], r["value"], r["min"], r["max"], r["count"]) for r in rows] == [
        (iso(0), 24, 10, 50, 3),
        (iso(180), 7, 7, 7, 1),
    ]
    assert values(bridge, "chart", field="Wind, Direction", step="1m") == [0, 90]
    assert values(bridge, "chart", field="Label", step="1m") == ["at 59", "at 180"]
    assert [r["count"] for r in bridge.rest.history("chart", field="Label", points=1)] == [4]
    assert bridge.rest.history("chart", points=2, limit=1) == bridge.rest.history("chart", points=2)


def test_csv_is_safe_in_a_spreadsheet(bridge: Bridge) -> None:
    labels = {
        "=1+1": "'=1+1",
        "@SUM(A1)": "'@SUM(A1)",
        "a;-2+3": "a;'-2+3",
        'say "hi",\nthen go': 'say "hi",\nthen go',
        **{str(n) + "x" * 4000: str(n) + "x" * 4000 for n in range(40)},
    }
    report(bridge, "sheet", 0, t=-3.5)
    for second, label in enumerate(labels, 1):
        report(bridge, "sheet", second, label=label)
    reply = bridge.rest.get("/api/v1/devices/sheet/history", headers={"Accept": "text/csv"})
    assert reply.headers["Content-Type"] == "text/csv; charset=utf-8"
    header, first, *rest = csv.reader(io.StringIO(reply.content.decode("utf-8-sig")))
    assert header == ["time", "field", "value", "unit"]
    assert first == [iso(0), "Temperature", "-3.5", "°C"]
    assert [row[2] for row in rest] == list(labels.values())
    spans = bridge.rest.get("/api/v1/devices/sheet/history?format=csv&step=1m&field=Temperature")
    assert spans.text.splitlines()[1] == f"{iso(0)},Temperature,-3.5,°C,-3.5,-3.5,1"


def test_all_aggregates_hold_through_late_samples_and_a_restart(lab: Lab) -> None:
    bridge = lab.bridge(mapping=MAPPING)
    for second, t in enumerate((4, 4, 4, 5, 5, 7, 9), 1):
        report(bridge, "s", second, t=t)
    assert figures(bridge, "s", "Temperature")["Min"] == 4
    report(bridge, "s", 0, t=2)
    report(bridge, "s", 0, t=2)
    report(bridge, "s", -3600, t=-100)
    expected = {"Min": 2, "Max": 9, "Mean": 5, "Average": 5, "Median": 4.5, "StdDev": 2}
    expected |= {"Sum": 40, "Consumption": 7}
    assert figures(bridge, "s", "Temperature") == expected
    assert bridge.rest.fields("s")["Temperature, Min"]["unit"] == "°C"
    bridge.kill()
    assert figures(bridge.start(), "s", "Temperature") == expected
    base = "urn:nfi:iot:hi:sensor:temperature"
    functions = "average consumption history max mean median min stdDev sum"
    assert bridge.rest.device("s")["interfaces"] == [
        f"{base}:1.0",
        *(f"{base}:statistics:{name}:1.0" for name in functions.split()),
    ]


def test_a_meter_that_resets(bridge: Bridge) -> None:
    for second, energy in enumerate((100.1, 110.2, 5, 15.3)):
        report(bridge, "meter", second, e=energy)
    assert figures(bridge, "meter", "Energy")["Consumption"] == 25.4
    claim = "urn:nfi:iot:hi:meter:electricity:statistics:{}:1.0".format
    assert claim("consumption") in bridge.rest.device("meter")["interfaces"]
    assert claim("mean") not in bridge.rest.device("meter")["interfaces"], "that is about Power"
    report(bridge, "meter", 4, p=40)
    assert claim("mean") in bridge.rest.device("meter")["interfaces"]


def test_wind_around_north(bridge: Bridge) -> None:
    for second, direction in enumerate((350, 20, 5)):
        report(bridge, "vane", second, w=direction)
    wind = figures(bridge, "vane", "Wind, Direction")
    assert [wind[name] for name in ("Mean", "Median", "Min", "Max")] == [5, 5, 350, 20]


def test_the_window_slides_without_new_samples(bridge: Bridge) -> None:
    report(bridge, "sliding", None, t=20)
    report(bridge, "sliding", time.time() - START - 3600 + 3, t=-5)
    assert values(bridge, "sliding") == [-5, 20]
    bridge.rest.wait_field("sliding", "Temperature, Min", 20)


def test_a_long_window_is_read_after_a_restart(lab: Lab) -> None:
    bridge = lab.bridge(mapping=MAPPING)
    with ThreadPoolExecutor(8) as callers:
        list(callers.map(lambda n: report(bridge, "long", n, count=n), range(250)))
        bridge.restart()
        sums = callers.map(lambda _: figures(bridge, "long", "Count")["Sum"], range(8))
        assert set(sums) == {sum(range(250))}


def history_bytes(bridge: Bridge) -> int:
    return sum(file.stat().st_size for file in bridge.folder.glob("data/store/*.segment"))


def test_old_history_leaves_the_disk_but_the_latest_value_stays(lab: Lab) -> None:
    bridge = lab.bridge({"history": {"max_age": "4s"}}, mapping=MAPPING)
    report(bridge, "old", None, t=21.5)
    wait_for(lambda: history_bytes(bridge) > 0, "a segment")
    wait_for(lambda: history_bytes(bridge) == 0, "the segment to go")
    bridge.restart()
    assert values(bridge, "old") == []
    assert bridge.rest.fields("old")["Temperature"]["value"] == 21.5


def test_the_size_limit_keeps_the_newest(lab: Lab) -> None:
    bridge = lab.bridge({"history": {"max_size": "64 KiB"}}, mapping=MAPPING)
    noise = random.Random(1)
    labels = [noise.randbytes(2000).hex() for _ in range(100)]
    for second, label in enumerate(labels):
        report(bridge, "big", second, label=label)
    wait_for(lambda: 0 < history_bytes(bridge) <= 64 * 1024, "history to shrink")
    kept = values(bridge, "big")
    assert 5 < len(kept) < 40
    assert kept == labels[-len(kept) :]
