"""The Helm chart, rendered by Helm's own engine."""

import re
from typing import Any

import helm_python as helm
import kubernetes_validate
import pytest
import yaml

from harness import LAB_MAPPING, TOKEN, Lab, Mosquitto, MqttClient, free_port, wait_for
from harness.bridge import ROOT
from harness.container import Container, Image

CHART = ROOT / "helm/hibridge"
OLDEST_AND_NEWEST_KUBERNETES = ["1.25", "1.37"]

EVERYTHING = {
    "config": {"profiles": ["tasmota"]},
    "mappings": {"lab.yaml": LAB_MAPPING},
    "existingSecret": "secrets",
    "env": [{"name": "RUST_LOG", "value": "debug"}],
    "extraVolumes": [{"name": "ca", "configMap": {"name": "ca"}}],
    "extraVolumeMounts": [{"name": "ca", "mountPath": "/ca"}],
    "imagePullSecrets": [{"name": "registry"}],
    "persistence": {"storageClass": "fast"},
    "service": {"annotations": {"a": "b"}},
    "ingress": {"enabled": True, "host": "iot.example", "className": "c", "tlsSecretName": "t"},
    "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    "networkPolicy": {"enabled": True, "egress": [{"ports": [{"port": 1883}]}]},
    "podAnnotations": {"a": "b"},
    "podLabels": {"a": "b"},
    "priorityClassName": "high",
    "nodeSelector": {"site": "plant"},
    "tolerations": [{"key": "edge", "operator": "Exists"}],
}
EXISTING = {
    "existingConfigMap": "config",
    "existingMappingsConfigMap": "mappings",
    "persistence": {"existingClaim": "claim"},
}
SHARDED = {
    "replicas": 2,
    "cluster": {
        "nats": ["nats://nats:4222"],
        "shards": [{"name": "north", "devices": ["north-*"]}, {"name": "rest"}],
    },
    "shardConfig": {"north": {"profiles": ["shelly"]}},
}


def render(values: dict[str, Any], release: str = "home") -> dict[str, Any]:
    """The objects, by `Kind/name`."""
    with helm.Chart.load(CHART) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name=release, namespace="iot")
    texts = (text for name, text in files.items() if name.endswith(".yaml"))
    objects = (each for text in texts for each in yaml.safe_load_all(text) if each)
    return {f"{each['kind']}/{each['metadata']['name']}": each for each in objects}


def pod_of(objects: dict[str, Any], group: str = "home-hibridge") -> Any:
    return objects[f"StatefulSet/{group}"]["spec"]["template"]


def start_pod(
    lab: Lab,
    image: Image,
    values: dict[str, Any],
    secret: dict[str, str],
    pod_name: str = "home-hibridge-0",
) -> Container:
    """Do the kubelet's job: lay out the volumes, and run the image with the rendered arguments."""
    port = free_port()
    objects = render({**values, "containerPort": port})
    pod = pod_of(objects, pod_name.rpartition("-")[0])["spec"]
    (spec,) = pod["containers"]
    paths = {mount["name"]: mount["mountPath"] for mount in spec["volumeMounts"]}
    mounts = {}
    for volume in pod["volumes"]:
        files = secret
        if "configMap" in volume:
            files = objects["ConfigMap/" + volume["configMap"]["name"]]["data"]
        folder = mounts[paths[volume["name"]]] = lab.subfolder(volume["name"])
        (folder / "..2026_01_01").mkdir()
        (folder / "..data").symlink_to("..2026_01_01")
        for name, text in files.items():
            (folder / "..data" / name).write_text(text)
            (folder / name).symlink_to(f"..data/{name}")
    env = {each["name"]: each.get("value", pod_name) for each in spec["env"]}
    env |= secret if "envFrom" in spec else {}
    container = lab.adopt(Container(lab.subfolder("pod"), image, port, mounts, env))
    container.start(spec["args"])
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        path = spec[probe]["httpGet"]["path"]
        wait_for(lambda path=path: container.rest.with_token(None).get(path).ok, probe)
    return container


def run_test_hook(container: Container) -> int:
    hook = render({})["Pod/home-hibridge-test"]["spec"]["containers"][0]
    service = "http://home-hibridge:8080"
    arguments = [each.replace(service, container.rest.url) for each in hook["args"]]
    return container.execute("hibridge", *arguments).returncode


@pytest.mark.parametrize(
    "values",
    [
        {},
        EVERYTHING,
        EXISTING,
        {"persistence": {"enabled": False}},
        SHARDED,
        {**SHARDED, "antiAffinity": {"mode": "required"}},
    ],
)
def test_the_objects_are_valid(values: dict[str, Any]) -> None:
    assert helm.lint(CHART, values, strict=True)["errors"] == []
    objects = render(values)
    for each in objects.values():
        if each["kind"] != "ServiceMonitor":  # The Prometheus operator's, not Kubernetes' own.
            for version in OLDEST_AND_NEWEST_KUBERNETES:
                kubernetes_validate.validate(each, version, strict=True)
    for spec in (each["spec"] for each in objects.values() if each["kind"] == "StatefulSet"):
        pod = spec["template"]["spec"]
        claims = [claim["metadata"] for claim in spec.get("volumeClaimTemplates", [])]
        offered = [each["name"] for each in pod["volumes"] + claims]
        assert sorted(offered) == sorted(
            each["name"] for each in pod["containers"][0]["volumeMounts"]
        )


def test_each_shard_is_a_set_of_its_own_behind_one_service() -> None:
    objects = render({**SHARDED, "config": {"profiles": ["tasmota"]}})
    groups = {"home-hibridge-north": ["shelly"], "home-hibridge-rest": ["tasmota"]}

    def selected(labels: dict[str, str]) -> list[str]:
        pods = {group: pod_of(objects, group)["metadata"]["labels"] for group in groups}
        return [group for group, own in pods.items() if labels.items() <= own.items()]

    assert selected(objects["Service/home-hibridge"]["spec"]["selector"]) == list(groups)
    for group, profiles in groups.items():
        spec = objects[f"StatefulSet/{group}"]["spec"]
        ((apart,),) = spec["template"]["spec"]["affinity"]["podAntiAffinity"].values()
        budget = objects[f"PodDisruptionBudget/{group}"]["spec"]
        for selector in (
            spec["selector"],
            budget["selector"],
            apart["podAffinityTerm"]["labelSelector"],
        ):
            assert selected(selector["matchLabels"]) == [group]
        assert spec["replicas"] == 2
        config = yaml.safe_load(objects[f"ConfigMap/{group}-config"]["data"]["bridge.yaml"])
        assert config["profiles"] == profiles


def test_the_extras_are_off_until_asked_for() -> None:
    added = {name.partition("/")[0] for name in render(EVERYTHING).keys() - render({}).keys()}
    assert added == {"Ingress", "NetworkPolicy", "ServiceMonitor"}
    assert not any(name.startswith("ConfigMap") for name in render(EXISTING))


def test_selectors_find_the_bridge_and_not_the_test_pod() -> None:
    objects = render(EVERYTHING)
    service = objects["Service/home-hibridge"]
    selector = service["spec"]["selector"].items()
    assert selector <= pod_of(objects)["metadata"]["labels"].items()
    assert not selector <= objects["Pod/home-hibridge-test"]["metadata"]["labels"].items()
    monitor = objects["ServiceMonitor/home-hibridge"]["spec"]
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["endpoints"][0]["port"] == service["spec"]["ports"][0]["name"]


def test_a_config_change_restarts_the_pod_and_a_mapping_change_does_not() -> None:
    assert pod_of(render({})) != pod_of(render({"config": {"profiles": ["tasmota"]}}))
    assert pod_of(render({})) == pod_of(render({"mappings": {"lab.yaml": LAB_MAPPING}}))


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        ({}, ["1433 MiB"]),
        ({"persistence": {"size": "0.5G"}}, ["333 MiB"]),
        ({"persistence": {"size": "3Gi"}}, []),
        ({"persistence": {"size": "1Ti"}}, []),
        ({"persistence": {"existingClaim": "claim"}}, []),
        ({"config": {"history": {"max_age": "7d"}}}, ["1433 MiB"]),
        ({"config": {"history": {"max_size": "1 GiB"}}}, []),
    ],
)
def test_a_claim_that_history_would_fill_gets_a_warning(
    values: dict[str, Any], advice: list[str]
) -> None:
    with helm.Chart.load(CHART) as chart:
        notes = chart.render(values, name="home")["hibridge/templates/NOTES.txt"]
    assert re.findall("max_size: (.*)", notes) == advice
    config = yaml.safe_load(render(values)["ConfigMap/home-hibridge-config"]["data"]["bridge.yaml"])
    assert config.get("history") == values.get("config", {}).get("history")


def test_the_longest_release_name_fits() -> None:
    assert max(len(name.partition("/")[2]) for name in render(EVERYTHING, "r" * 53)) <= 63


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ({"replicaCount": 2}, "replicaCount"),
        ({"replicas": 2}, "need cluster.nats"),
        ({**SHARDED, "persistence": {"existingClaim": "one"}}, "only one pod"),
        ({**SHARDED, "config": {"xmpp": {"jid": "a@b/main"}}}, "no resource"),
        ({**SHARDED, "shardConfig": {"south": {}}}, "south"),
        ({**SHARDED, "fullnameOverride": "n" * 50}, "longer than"),
        ({"config": {"data_dir": "/tmp"}}, "data_dir"),
        ({"mappings": {"lab.txt": ""}}, "lab.txt"),
        ({"ingress": {"enabled": True}}, "ingress.host"),
        ({**EXISTING, "config": {"profiles": []}}, "not both"),
    ],
)
def test_mistaken_values_are_refused(values: dict[str, Any], complaint: str) -> None:
    with pytest.raises(helm.HelmError, match=complaint):
        render(values)


def test_the_pods_of_two_shards_form_a_cluster(
    lab: Lab, image: Image, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    values = {
        **SHARDED,
        "cluster": {**SHARDED["cluster"], "nats": [lab.nats(1)[0].url]},
        "config": {
            "mqtt": [{"url": mosquitto.url}],
            "access": [{"token": TOKEN, "allow": ["read"]}],
        },
        "mappings": {"lab.yaml": LAB_MAPPING},
    }
    names = ["home-hibridge-north-0", "home-hibridge-north-1", "home-hibridge-rest-0"]
    pods = [start_pod(lab, image, values, {}, name) for name in names]
    wait_for(lambda: all(pod.rest.get("/readyz").ok for pod in pods))
    for device in ("north-mast", "cellar"):
        mqtt.publish(f"lab/{device}/t", "5")
        for pod in pods:
            pod.rest.wait_field(device, "Temperature", 5)


def test_the_defaults_start_and_admit_no_one(lab: Lab, image: Image) -> None:
    container = start_pod(lab, image, {}, {})
    assert container.rest.get("/api/v1/devices").status_code == 401


def test_a_configured_pod_works_and_stays_in_its_service_without_the_broker(
    lab: Lab, image: Image, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    link = lab.proxy(mosquitto.port)
    link.cut(refuse=True)
    access = [{"token": "${API_TOKEN}", "allow": ["read"]}]
    values = {
        "existingSecret": "secrets",
        "config": {"mqtt": [{"url": f"mqtt://{link.address}"}], "access": access},
        "mappings": {"lab.yaml": yaml.safe_load(LAB_MAPPING)},
    }
    container = start_pod(lab, image, values, {"API_TOKEN": TOKEN})
    assert run_test_hook(container) == 1
    link.restore()
    wait_for(lambda: container.rest.get("/readyz").ok)
    assert run_test_hook(container) == 0
    mqtt.publish("lab/desk/json", {"state": "ON"})
    container.rest.wait_field("desk", "Lamp", True)
