"""The alert rules and the dashboard, checked by promtool and against a running bridge."""

import json
import re
import subprocess
from pathlib import Path
from typing import Any

import pytest
import yaml

from harness import LAB_MAPPING, Lab, Mosquitto, MqttClient, Prosody, wait_for
from harness.bridge import ROOT

ALERTS = ROOT / "deploy/monitoring/alerts.yaml"
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
PANELS = json.loads((ALERTS.parent / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]

# An hour of a bridge that is well, a value a minute, in promtool's notation.
HEALTHY = {
    'up{job="hibridge"}': "1x60",
    'hibridge_link_up{link="store"}': "1x60",
    'hibridge_link_up{link="xmpp"}': "1x20 0 0 1x40",
    "hibridge_samples_total": "0+100x60",
    'hibridge_dropped_total{stage="mapping",reason="unmatched_topic"}': "0+100x60",
    'hibridge_dropped_total{stage="hub",reason="too_many_devices"}': "0x20 1x40",
    "hibridge_mappings_broken": "0x60",
    'hibridge_commit_seconds_bucket{le="1"}': "0+100x60",
    'hibridge_commit_seconds_bucket{le="10"}': "0+101x60",
    'hibridge_commit_seconds_bucket{le="+Inf"}': "0+101x60",
    "hibridge_maintenance_failures_total": "0x60",
    'hibridge_control_seconds_count{outcome="ok"}': "0+5x60",
    'hibridge_control_seconds_count{outcome="timeout"}': "0+1x60",
    'hibridge_event_backlog{target="pubsub"}': "0x50 3 0x10",
}
# What changes in it to raise each alert, and that one alone.
FAULTS = {
    "HibridgeDown": {'up{job="hibridge"}': "1x40 stale"},
    "HibridgeStoreFailing": {'hibridge_link_up{link="store"}': "1x55 0x5"},
    "HibridgeLinkDown": {'hibridge_link_up{link="xmpp"}': "1x50 0x10"},
    "HibridgeIntakeStopped": {"hibridge_samples_total": "0+100x10 1000x50"},
    "HibridgeDroppingData": {
        'hibridge_dropped_total{stage="hub",reason="too_many_devices"}': "0+1x60"
    },
    "HibridgeMappingsBroken": {"hibridge_mappings_broken": "0x50 1x10"},
    "HibridgeSlowDisk": {'hibridge_commit_seconds_bucket{le="1"}': "0+50x60"},
    "HibridgeUpkeepFailing": {"hibridge_maintenance_failures_total": "0x20 1x40"},
    "HibridgeControlFailing": {'hibridge_control_seconds_count{outcome="timeout"}': "0+9x60"},
    "HibridgeEventsWaiting": {'hibridge_event_backlog{target="pubsub"}': "0x30 3x30"},
}


def promtool(command: str, document: Any, folder: Path) -> None:
    file = folder / "document.yaml"
    file.write_text(yaml.safe_dump(document))
    subprocess.run(["promtool", command, "rules", file], check=True)


@pytest.mark.parametrize("alert", [None, *(rule["alert"] for rule in RULES)])
def test_each_fault_raises_its_alert_and_no_other(alert: str | None, tmp_path: Path) -> None:
    series = HEALTHY | (FAULTS[alert] if alert else {})
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "1h",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else [],
    }
    test = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [firing],
    }
    promtool("test", {"rule_files": [str(ALERTS)], "tests": [test]}, tmp_path)


def test_the_rules_and_the_queries_of_the_dashboard_parse(tmp_path: Path) -> None:
    queries = (query.replace("$__rate_interval", "1m") for query in QUERIES)
    recorded = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    promtool("check", {"groups": [{"name": "all", "rules": RULES + recorded}]}, tmp_path)


def test_a_bridge_has_every_metric_that_they_name(
    lab: Lab, prosody: Prosody, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    config = {"pubsub": {"service": prosody.pubsub}}
    bridge = lab.bridge(config, mapping=LAB_MAPPING, mqtt=mosquitto, xmpp=prosody)
    mqtt.publish("lab/desk/json", {"state": "ON", "t": "warm"})
    bridge.rest.wait_field("desk", "Lamp")
    bridge.rest.control("desk", {"Lamp": False})
    expressions = " ".join(QUERIES + [rule["expr"] for rule in RULES])
    # This one appears with the first failure.
    named = set(re.findall(r"hibridge_\w+", expressions)) - {"hibridge_maintenance_failures_total"}

    def none_is_missing() -> bool:
        text = bridge.rest.get("/metrics").text
        assert named - set(re.findall(r"^hibridge_\w+", text, re.MULTILINE)) == set()
        return True

    wait_for(none_is_missing, timeout=30)
