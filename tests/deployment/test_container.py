"""The image does the main job, and the files around it are sound."""

import shutil
import stat
import subprocess

import yaml

from harness import LAB_MAPPING, Lab, Mosquitto, MqttClient, Prosody, hibridge, wait_for
from harness.bridge import ROOT
from harness.container import Container, Image

DEPLOY = ROOT / "deploy"
SIZE_LIMIT = 30_000_000


def test_the_image_does_the_main_job(
    lab: Lab, image: Image, prosody: Prosody, mosquitto: Mosquitto, mqtt: MqttClient
) -> None:
    # By name and with a time zone: both need files that an empty image lacks.
    xmpp = {**prosody.client_config(), "server": f"localhost:{prosody.port}", "ca_file": "ca.crt"}
    bridge = lab.bridge(
        {
            "data_dir": "/data",
            "xmpp": xmpp,
            "mqtt": [{"url": f"mqtt://localhost:{mosquitto.port}"}],
        },
        mapping=LAB_MAPPING.replace("    read:", "    timezone: Asia/Tokyo\n    read:"),
        files={"ca.crt": prosody.ca_file.read_text()},
        start=False,
    )
    mounts = {"/etc/hibridge": bridge.folder}
    container = lab.adopt(Container(lab.subfolder("container"), image, bridge.port, mounts))
    kind, *health_check = image.config["Healthcheck"]["Test"]
    assert kind == "CMD"
    assert container.execute(*health_check).returncode == 1

    container.start()
    wait_for(lambda: container.rest.get("/readyz").ok)
    assert container.execute(*health_check).returncode == 0
    mqtt.publish("lab/desk/json", {"t": 21.5, "state": "OFF", "ts": "2025-06-01T09:00:00"})
    temperature = container.rest.wait_field("desk", "Temperature", 21.5)
    assert temperature["time"].startswith("2025-06-01T00:00:00")

    alice = lab.user(prosody, "alice")
    readout = "<req xmlns='urn:nfi:iot:sd:1.0' id='r' m='true'><nd id='desk'/></req>"
    alice.iq(bridge.jid, readout)
    wait_for(lambda: any(s.find(".//{*}q[@v='21.5']") is not None for s in alice.stanzas))
    switch = "<set xmlns='urn:nfi:iot:ctr:1.0'><nd id='desk'/><b n='Lamp' v='true'/></set>"
    assert alice.iq(bridge.jid, switch, "set").get("type") == "result"
    assert [each.json for each in mqtt.settled("lab/desk/set")] == [{"state": "ON"}]

    container.stop()
    container.start()
    assert container.rest.fields("desk")["Temperature"]["value"] == 21.5


def test_the_image_is_small_and_its_user_can_write_only_data(lab: Lab, image: Image) -> None:
    root = Container(lab.subfolder("container"), image, 0, {}).root
    files = {path.relative_to(root).as_posix(): path.lstat() for path in root.rglob("*")}
    assert image.config["User"] == "65532:65532"
    assert list(image.config["Volumes"]) == ["/data"]
    assert [
        name
        for name, about in files.items()
        if about.st_uid != 0 or (about.st_mode & 0o022 and not stat.S_ISLNK(about.st_mode))
    ] == ["data"]
    assert [name for name in files if "bin/" in name] == ["usr/bin/hibridge"]
    size = sum(about.st_size for about in files.values())
    print(f"the image holds {size / 1e6:.1f} MB")
    assert size < SIZE_LIMIT, "is HIBRIDGE_BIN a release build?"


def test_the_dockerfiles_pass_hadolint() -> None:
    subprocess.run(["hadolint", *DEPLOY.rglob("Dockerfile")], check=True)


def test_the_config_of_compose_loads_with_the_variables_that_it_is_given() -> None:
    service = yaml.safe_load((DEPLOY / "compose/compose.yaml").read_text())["services"]["hibridge"]
    env = {name: f"value-of-{name}" for name in service["environment"]}
    checked = hibridge("check", "--config", DEPLOY / "compose/hibridge/bridge.yaml", env=env)
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_systemd_accepts_the_unit_and_rates_it_as_hardened(lab: Lab) -> None:
    unit = lab.folder / "hibridge.service"
    text = (DEPLOY / unit.name).read_text()
    unit.write_text(text.replace("/usr/local/bin/hibridge", str(shutil.which("true"))))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    # It only warns of a misspelt setting.
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr
    rating = ["systemd-analyze", "security", "--offline=true", "--threshold=15", unit]
    subprocess.run(rating, check=True)
