"""Logs, and OTLP as the official protobuf package decodes it."""

import json

from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from harness import LAB_MAPPING, Reply, hibridge
from harness.bridge import TOKEN

TRACE = "0af7651916cd43dd8448eb211c80319c"


def test_one_trace_follows_control_from_each_face_to_the_device(lab, mosquitto, prosody, mqtt):
    collector = lab.http_mock()
    collector.routes = {"/v1/traces": Reply(), "/v1/metrics": Reply()}
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": collector.url,
        "OTEL_EXPORTER_OTLP_HEADERS": "x-key=abc",
        "RUST_LOG": "trace",
    }
    bridge = lab.bridge(
        {"log": {"format": "json"}}, mapping=LAB_MAPPING, mqtt=mosquitto, xmpp=prosody, env=env
    )
    mqtt.publish("lab/desk/json", {"t": 20, "h": 40})
    bridge.rest.wait_field("desk", "Temperature")
    parent = {"traceparent": f"00-{TRACE}-b7ad6b7169203331-01"}
    assert bridge.rest.post("/api/v1/devices/desk/control", {"Lamp": True}, headers=parent).ok
    switch = "<set xmlns='urn:nfi:iot:ctr:1.0'><nd id='desk'/><b n='Lamp' v='false'/></set>"
    assert lab.user(prosody, "alice").iq(bridge.jid, switch, "set").get("type") == "result"
    assert bridge.rest.metric("hibridge_samples_total") == 2
    assert bridge.stop() == 0

    batches = [
        each
        for request in collector.requests("/v1/traces")
        for each in ExportTraceServiceRequest.FromString(request.body).resource_spans
    ]
    assert {
        a.value.string_value
        for b in batches
        for a in b.resource.attributes
        if a.key == "service.name"
    } == {"hibridge"}
    spans = {span.span_id: span for b in batches for scope in b.scope_spans for span in scope.spans}

    def lineage(span):
        return (
            [*lineage(spans[span.parent_span_id]), span.name]
            if span.parent_span_id in spans
            else [span.name]
        )

    over_rest, over_xmpp = sorted(
        (s for s in spans.values() if s.name == "send"), key=lambda s: s.start_time_unix_nano
    )
    assert over_rest.trace_id.hex() == TRACE
    assert lineage(over_rest) == ["POST /api/v1/devices/{id}/control", "control", "send"]
    assert lineage(over_xmpp) == ["xmpp_request", "control", "send"]

    last = collector.requests("/v1/metrics")[-1]
    assert last.headers["x-key"] == "abc"
    resource = ExportMetricsServiceRequest.FromString(last.body).resource_metrics[0]
    metrics = {metric.name: metric for metric in resource.scope_metrics[0].metrics}
    assert metrics["hibridge_samples_total"].sum.data_points[0].as_int == 2
    assert metrics["hibridge_control_seconds"].histogram.data_points[0].count == 2
    assert metrics["hibridge_link_up"].gauge.data_points

    sent = [
        line
        for line in map(json.loads, bridge.logs.splitlines())
        if line["message"] == "control sent"
    ]
    assert [line["spans"][-2]["caller"] for line in sent] == [
        "the token of access entry 4",
        "alice@localhost",
    ]
    assert TOKEN not in bridge.logs
    assert bridge.config["xmpp"]["password"] not in bridge.logs


def test_a_protocol_that_is_not_spoken_is_refused(lab):
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1",
        "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc",
    }
    result = hibridge("run", "--config", lab.bridge(start=False).config_file, env=env)
    assert result.returncode == 1
    assert "http/protobuf" in result.stderr
