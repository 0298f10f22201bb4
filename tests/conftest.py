"""Fixtures. Those of module scope are shared by one file's tests, which run in one worker."""

from collections.abc import Generator, Iterator

import pytest

from harness import Ejabberd, Lab, Mosquitto, MqttClient, Prosody, User
from harness.container import Image

LOG_LINES_IN_A_REPORT = 40


@pytest.fixture
def lab(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Lab]:
    """What it starts ends with the test."""
    with Lab(tmp_path_factory.mktemp("lab")) as opened:
        yield opened


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Lab]:
    """What it starts ends with the file."""
    with Lab(tmp_path_factory.mktemp("module")) as opened:
        yield opened


@pytest.fixture(scope="module")
def prosody(module_lab: Lab) -> Prosody:
    return module_lab.prosody()


@pytest.fixture(scope="module")
def ejabberd(module_lab: Lab) -> Ejabberd:
    return module_lab.ejabberd()


@pytest.fixture(scope="module")
def mosquitto(module_lab: Lab) -> Mosquitto:
    return module_lab.mosquitto()


@pytest.fixture(scope="module")
def alice(module_lab: Lab, prosody: Prosody) -> User:
    """She may read and control, unless the test has an access list of its own."""
    return module_lab.user(prosody, "alice")


@pytest.fixture(scope="module")
def stranger(module_lab: Lab, prosody: Prosody) -> User:
    return module_lab.user(prosody, "stranger")


@pytest.fixture
def mqtt(lab: Lab, mosquitto: Mosquitto) -> MqttClient:
    """A client of `mosquitto` that records every topic."""
    return lab.mqtt_client(mosquitto, "#")


@pytest.fixture(scope="session")
def image(tmp_path_factory: pytest.TempPathFactory) -> Image:
    return Image(tmp_path_factory.mktemp("image"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Show the end of each program's log beside a failure."""
    report = yield
    if report.failed:
        for process in (each for opened in Lab.open_labs for each in opened.processes):
            tail = process.logs.splitlines()[-LOG_LINES_IN_A_REPORT:]
            report.sections.append((f"log of {process.folder}", "\n".join(tail)))
    return report
